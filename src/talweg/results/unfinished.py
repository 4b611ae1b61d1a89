"""The result of a run that is going on, or was killed, from its journal alone. Nothing is written or locked."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from talweg.calls import store
from talweg.calls.history import failure_groups, history_table, stage_runs
from talweg.errors import InputError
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
    if b'"stage":"reused"' in line[:40]:
        return 0
    if b'"block":' not in line[:60]:
        return b'"stage":' in line[:30]
    first = line.find(b'"values":"') + len(b'"values":"')
    return max(0, line.find(b'"', first) - first) * 3 // 4 // 8  # floats in base64


def from_journal(path: Path) -> Result:
    stored = store.read(path)
    header = stored.run
    if "parameters" not in header:
        raise InputError(f"{path} does not begin as a journal does; run the same command again to resume")
    parameters = Parameters(header["parameters"])
    ledger = stored.ledger(parameters.width)
    entries = np.arange(ledger.reused + 1, len(ledger.scores))
    if ledger.values(entries).min(initial=math.inf) == math.inf or "settings" not in header:
        calls = f"{ledger.nfailed:,} failed" if ledger.nfailed else "none has ended"
        raise InputError(f"no call in {path.parent} has succeeded yet ({calls}); wait for the run, or start it again")
    settings, best = header["settings"], int(entries[ledger.values(entries).argmin()])
    row = ledger.row(best)
    return Result(
        x=row.copy(),
        params=parameters.named(row),
        fun=ledger.sign * ledger.scores[best],
        nfev=len(ledger),
        nfailed=ledger.nfailed,
        verdict="unconfirmed",
        message=MESSAGE,
        stopped="unfinished",
        optima=[],
        unseen_share=math.nan,
        unidentified=[],
        checks=[],
        stages=list(stage_runs(ledger, settings, len(ledger))),
        failures=failure_groups(ledger, entries, parameters),
        standard_errors={},
        inference=None,
        moments=[],
        warnings=[],
        parameters=header["parameters"],
        settings=settings,
        model_hash=header["model_hash"],
        versions=header["versions"],
        _history=held(history_table(ledger, entries, parameters)),
        _traces=dict,
    )
