"""The result of a run that is going on, or was killed, from its journal alone. Nothing is written or locked."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Indices
from talweg.calls import store
from talweg.calls.history import failure_groups, stage_runs
from talweg.calls.ledger import Ledger
from talweg.calls.moment_columns import full_history, moments_in
from talweg.errors import InputError
from talweg.objectives.answers import Answer
from talweg.objectives.conditions import BARRIER
from talweg.records import Check, MomentFit
from talweg.results.result import Result
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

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
    if not header.keys() >= {"parameters", "settings"}:
        raise InputError(f"{path} does not begin as a journal does; run the same command again to resume")
    parameters = Parameters(header["parameters"])
    ledger = stored.ledger(parameters.width)
    entries = np.arange(ledger.reused + 1, len(ledger.scores))
    if ledger.values(entries).min(initial=math.inf) == math.inf:
        calls = f"{ledger.nfailed:,} failed" if ledger.nfailed else "none has ended"
        raise InputError(f"no call in {path.parent} has succeeded yet ({calls}); wait for the run, or start it again")
    settings, best = header["settings"], int(entries[ledger.values(entries).argmin()])
    # For a call that broke a constraint, the journal holds its rank and not its value.
    ceiling = BARRIER if settings.get("constraints") or settings.get("exact") else math.inf
    row, is_feasible = ledger.row(best), ledger.scores[best] < ceiling
    return Result(
        x=row.copy(),
        params=parameters.named(row),
        fun=ledger.sign * ledger.scores[best] if is_feasible else math.nan,
        nfev=len(ledger),
        nfailed=ledger.nfailed,
        verdict="unconfirmed",
        message=MESSAGE,
        stopped="unfinished",
        optima=[],
        unseen_share=math.nan,
        unidentified=[],
        checks=[] if is_feasible else [Check("feasible", False, math.nan, "No call has met the constraints yet.")],
        stages=list(stage_runs(ledger, settings, len(ledger))),
        failures=failure_groups(ledger, entries, parameters),
        standard_errors={},
        inference=None,
        moments=_fits(ledger.answer(best), settings) if settings["kind"] == "moments" else [],
        warnings=[],
        parameters=header["parameters"],
        settings=settings,
        model_hash=header["model_hash"],
        versions=header["versions"],
        reused=ledger.reused,
        _history=functools.partial(_history, ledger, entries, parameters, settings, ceiling),
        _traces=dict,
    )


def _history(
    ledger: Ledger, entries: Indices, parameters: Parameters, settings: dict[str, Any], ceiling: float
) -> pd.DataFrame:
    table = full_history(ledger, entries, parameters, settings)
    scores = ledger.values(entries)
    if (broke := (scores >= ceiling) & (scores < math.inf)).any():
        table["status"] = table["status"].astype(str).mask(broke, "infeasible").astype("category")
        table["value"] = table["value"].mask(broke)
    return table


def _fits(answer: Answer, settings: dict[str, Any]) -> list[MomentFit]:
    targets, labels = settings.get("targets", {}), settings.get("labels", {})
    aside, exact = set(settings.get("untargeted", ())), set(settings.get("exact", ()))
    fits = []
    for name, model in moments_in(answer, settings).items():
        target, se = (math.nan if figure is None else figure for figure in targets.get(name, (None, None)))
        fits.append(
            MomentFit(name, model, target, se, math.nan, name not in aside, name in exact, labels.get(name, ""))
        )
    return fits
