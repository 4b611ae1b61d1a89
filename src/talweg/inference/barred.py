"""Calls that talweg itself turned down, though the model answered. Where they shape the optimum, it is in doubt."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from talweg.objectives.concentrated import OUTSIDE
from talweg.search.context import Context

_OTHER_SAMPLE = re.compile(r"returned \d+ (rows|residuals|observations), where other calls returned \d+")
_SOLVED = re.compile(rf"solved for (.+) = \S+{OUTSIDE}")


def doubted(context: Context, edges: Collection[str]) -> dict[str, Any]:
    """The verdict and its message, if so. ``edges`` are the parameters that failures hold."""
    ledger, entries = context.ledger, context.ledger.entries()
    failed = [e for e in entries[ledger.values(entries) == np.inf].tolist() if ledger.failure(e).kind == "changed"]
    for other in filter(None, (_OTHER_SAMPLE.match(ledger.failure(entry).message) for entry in failed)):
        advice = "Return as many at every point, with 0 for an observation that drops out."
        return _doubt(f"The model {other[0]}, so only points with the first count were compared. {advice}")
    outside = {entry: found[1] for entry in failed if (found := _SOLVED.match(ledger.failure(entry).message))}
    if not outside:
        return {}
    # Unsearched such an edge, a better fit may have the parameter on its bound, where the model never puts it.
    gaps = np.abs(ledger.rows(list(outside)) - ledger.row(context.best.entry))
    whole = [columns.start for parameter, columns in context.problem.parameters if parameter.type != "real"]
    steps = gaps[:, whole].max(axis=1, initial=0)
    if not (edges or (steps == 1).any()):
        return {}
    name = list(outside.values())[gaps.max(axis=1).argmin()]
    return _doubt(
        f"The best point borders on those where the model solves for {name} outside its bounds, so a better one may "
        "have it on a bound. Search that parameter, or widen its bounds."
    )


def _doubt(message: str) -> dict[str, Any]:
    return {"verdict": "unconfirmed", "message": message}
