"""The history of a calibration, which has a column for each moment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Indices
from talweg.calls.history import history_table, unlike
from talweg.calls.ledger import Ledger
from talweg.objectives.answers import Answer
from talweg.objectives.concentrated import Concentration
from talweg.objectives.moments import named_numbers
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd


def moments_in(answer: Answer, settings: Mapping[str, Any]) -> dict[str, float]:
    """By name, from a run's settings alone. Those of the first release do not list the targets."""
    unnamed = [f"moment[{place}]" for place in range(answer.numbers.size)]
    return named_numbers(answer, list(settings.get("targets") or answer.names or unnamed))


def full_history(ledger: Ledger, entries: Indices, parameters: Parameters, settings: Mapping[str, Any]) -> pd.DataFrame:
    """A moment whose name the table already has gets ``_`` added. Where a call gave no moments, they are NaN."""
    import pandas as pd

    table = history_table(ledger, entries, parameters)
    if settings["kind"] != "moments":
        return table
    alike: dict[Any, list[tuple[int, Answer]]] = defaultdict(list)
    targets = len(settings.get("targets", ()))
    for row, answer in enumerate(map(ledger.answers.get, entries.tolist())):
        if answer and (answer.names or answer.numbers.size == (targets or answer.numbers.size)):
            alike[answer.names, answer.numbers.size].append((row, answer))
    # Names are matched once for each form of answer: numbering an answer's places shows where each name points.
    places = [moments_in(Answer(np.arange(size, dtype=float), names), settings) for names, size in alike]
    solved = set(Concentration(parameters).names) - set(settings.get("targets", ()))
    places = [{name: place for name, place in found.items() if name not in solved} for found in places]
    columns = {name: column for column, name in enumerate(dict.fromkeys(name for found in places for name in found))}
    cells = np.full((len(entries), len(columns)), np.nan)
    for found, answers in zip(places, alike.values(), strict=True):
        into, out_of = np.array([columns[name] for name in found]), np.array(list(found.values()), dtype=np.intp)
        for row, answer in answers:
            cells[row, into] = answer.numbers[out_of]
    moments = pd.DataFrame(cells, columns=unlike(list(columns), set(map(str, table))), copy=False)
    return pd.concat([table, moments], axis=1)
