"""The result of a run that is going on, or was killed, from its journal alone. Nothing is written or locked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from talweg.calls import journal
from talweg.calls.history import STAGES, failure_groups, history_table
from talweg.calls.ledger import Ledger
from talweg.errors import InputError
from talweg.records import StageRun
from talweg.results.result import Result, held
from talweg.space.parameters import Parameters

MESSAGE = (
    "The run is still going, or it was killed: this is the best of the calls in its journal, and nothing has been "
    "checked. Wait for it to end, or run the same command again to resume."
)


def most_calls(path: Path) -> int:
    """The calls in a journal, if every line is intact. Parsing a million lines to count them would take seconds."""
    with path.open("rb") as file:
        return sum(map(_calls_in, file))


def _calls_in(line: bytes) -> int:
    if b'"block":' not in line[:60]:
        return b'"stage":' in line[:30]
    first = line.find(b'"values":"') + len(b'"values":"')
    return max(0, line.find(b'"', first) - first) * 3 // 4 // 8  # floats in base64


def from_journal(path: Path) -> Result:
    header = journal.read_header(path) or {}
    if "parameters" not in header:
        raise InputError(f"{path} does not begin as a journal does; run the same command again to resume")
    parameters = Parameters(header["parameters"])
    ledger = Ledger(parameters.width)
    stages, searches = journal.replay(path, ledger)
    if ledger.lowest == math.inf or not searches:
        calls = f"{ledger.nfailed:,} failed" if ledger.nfailed else "none has ended"
        raise InputError(f"no call in {path.parent} has succeeded yet ({calls}); wait for the run, or start it again")
    settings, entries = searches[-1]["settings"], np.arange(1, len(ledger) + 1)
    sign = -1.0 if settings["maximize"] else 1.0
    row = ledger.row(int(entries[ledger.values(entries).argmin()]))
    places = [(entry - 1, stage) for entry, stage in stages]
    return Result(
        x=row.copy(),
        params=parameters.named(row),
        fun=sign * ledger.lowest,
        nfev=len(ledger),
        nfailed=ledger.nfailed,
        verdict="unconfirmed",
        message=MESSAGE,
        stopped="unfinished",
        optima=[],
        unseen_share=math.nan,
        unidentified=[],
        checks=[],
        stages=list(_stage_runs(ledger, stages, settings, sign)),
        failures=failure_groups(ledger, entries, parameters),
        standard_errors={},
        inference=None,
        moments=[],
        warnings=[],
        parameters=header["parameters"],
        settings=settings,
        model_hash=header["model_hash"],
        versions=searches[-1]["versions"],
        _history=held(history_table(ledger, entries, places, parameters, sign)),
        _traces=dict,
    )


def _stage_runs(
    ledger: Ledger, stages: list[tuple[int, str]], settings: dict[str, Any], sign: float
) -> Iterator[StageRun]:
    """The journal does not number the rounds: one begins wherever the order of the stages starts over."""
    number, before = 0, len(STAGES)
    for (first, stage), (stop, _) in itertools.pairwise([*stages, (len(ledger) + 1, "")]):
        if stage in ("trial", "check"):
            continue
        number, before = number + (STAGES.index(stage) <= before), STAGES.index(stage)
        lowest = min(ledger.scores[first:stop])
        method = (settings[stage] or {}).get("method", "")
        yield StageRun(stage, method, stop - first, sign * lowest if lowest < math.inf else math.nan, number)
