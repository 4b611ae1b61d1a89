"""The tables of how the search went."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from talweg.reporting import notes
from talweg.reporting.cells import Number, cell
from talweg.reporting.digits import is_number, shown, shown_value, told_apart
from talweg.reporting.entries import flat
from talweg.reporting.table import Column, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_OPTIMA, MAX_COLUMNS = 10, 6


def optima(result: Result) -> Table:
    """The best optima, with the parameters in which they differ most."""
    best = result.optima[:MAX_OPTIMA]
    estimate, *points = flat(result, result.params, *(optimum.params for optimum in best))
    values = {name: [point[name] for point in points] for name in estimate}
    telling = sorted(_telling(values), key=list(values).index)
    # Points that lie very close together are told apart by whatever digit it takes.
    for rounding in (1e-6, 1e-9, 1e-12):
        texts = {name: told_apart(values[name], rounding=rounding) for name in telling}
        if len(set(zip(*texts.values(), strict=True))) == len(best):
            break
    columns = [
        Column.of("Rank", map(Number, range(1, len(best) + 1))),
        Column.of("Value", (Number(shown_value(optimum.fun)) for optimum in best)),
        Column.of("Starts", (Number(optimum.hits) for optimum in best)),
        *(Column.of(name, map(cell, values[name], texts[name])) for name in telling),
    ]
    remarks = (
        f"The best {len(best)} of {len(result.optima)} are listed." if len(result.optima) > len(best) else "",
        f"Of the {len(values)} parameters, these {len(telling)} differ most." if len(values) > len(telling) else "",
    )
    return Table(columns, remarks)


def _telling(values: dict[str, list[Any]]) -> list[str]:
    """First those that tell apart the points which look alike so far, then those that vary most."""
    chosen: list[str] = []
    looks, others = {name: told_apart(column) for name, column in values.items()}, list(values)

    def merit(name: str) -> tuple[int, float]:
        return len(set(zip(*(looks[other] for other in (*chosen, name)), strict=True))), _variety(values[name])

    for _ in range(min(len(values), MAX_COLUMNS)):
        chosen.append(max(others, key=merit))
        others.remove(chosen[-1])
    return chosen


def _variety(values: list[Any]) -> float:
    if not all(map(is_number, values)):
        return len(set(map(shown, values))) - 1
    return float((max(values) - min(values)) / (max(map(abs, values)) or 1))


def stages(result: Result) -> Table:
    """Each kind of stage over all rounds. The trial run and the checks take the rest of the calls."""
    import pandas as pd

    runs = pd.DataFrame(result.stages, columns=["name", "nfev", "fun"]).groupby("name", sort=False)
    best, remarks = runs["fun"].max() if result.settings["maximize"] else runs["fun"].min(), ""
    if notes.is_reweighted(result):
        best = result.history.groupby("stage", observed=True)["value"].min()
        remarks = "All values are under the last step's weights."
    rows = [
        {
            "Stage": stage_title(result, str(name)),
            "Methods": ", ".join(methods(result, str(name))),
            "Calls": Number(f"{calls:,}"),
            "Best value": Number(shown_value(float(best.get(name, math.nan)))),
        }
        for name, calls in runs["nfev"].sum().items()
    ]
    rest = result.nfev - sum(stage.nfev for stage in result.stages)
    return Table.of([*rows, {"Stage": "trial run and checks", "Calls": Number(f"{rest:,}")}], remarks)


def stage_title(result: Result, stage: str) -> str:
    """A stage that only swept the coordinates is not called annealing."""
    return "sweep" if methods(result, stage) == ["sweep"] else stage


def methods(result: Result, stage: str) -> list[str]:
    """The methods that a stage used, in the order of their first use."""
    used = (method for run in result.stages if run.name == stage for method in run.method.split(" + "))
    return [method for method in dict.fromkeys(used) if method]
