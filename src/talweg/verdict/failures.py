"""Failed calls that may hide a better point, and so leave any verdict unconfirmed.

Where the model has no solution, no optimum can lie. One can where it has a bug, or where talweg turned down its answer.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from talweg.objectives.concentrated import OUTSIDE
from talweg.records import FailureGroup
from talweg.search.context import Context

# An IndexError is not among them: a solution that leaves its grid raises it too.
_BUGS = (NameError, UnboundLocalError, AttributeError, TypeError, KeyError, ImportError, ModuleNotFoundError)
_BUG_NAMES = {error.__name__ for error in (*_BUGS, SyntaxError, IndentationError)}
# A journal keeps only a failure's kind and its message.
_OTHER_SAMPLE = re.compile(r"returned \d+ (rows|residuals|observations), where other calls returned \d+")
_SOLVED = re.compile(rf"solved for (.+) = \S+{OUTSIDE}")


def doubted(context: Context, edges: Collection[str], groups: Sequence[FailureGroup]) -> dict[str, str]:
    """The verdict and its message, if they are in doubt. ``edges`` are the parameters that failures hold."""
    message = _bug(groups) or _turned_down(context, edges)
    return {"verdict": "unconfirmed", "message": message} if message else {}


def _bug(groups: Sequence[FailureGroup]) -> str:
    for group in groups:
        # A negative number to a fractional power is complex, and most functions refuse it with a TypeError.
        if group.message.partition(":")[0] in _BUG_NAMES and "complex" not in group.message:
            return (
                f"The model raised {group.message.rstrip('.')}, which looks like a bug, so a better point may lie "
                "where it did. Mend it; or raise ValueError, if the model has no solution there."
            )
    return ""


def _turned_down(context: Context, edges: Collection[str]) -> str:
    ledger, entries = context.ledger, context.ledger.entries()
    failed = [e for e in entries[ledger.values(entries) == np.inf].tolist() if ledger.failure(e).kind == "changed"]
    outside: dict[int, str] = {}
    for entry in failed:
        if other := _OTHER_SAMPLE.match(message := ledger.failure(entry).message):
            advice = "Return as many at every point, with 0 for an observation that drops out."
            return f"The model {other[0]}, so only points with the first count were compared. {advice}"
        if solved := _SOLVED.match(message):
            outside[entry] = solved[1]
    if not outside:
        return ""
    # Beyond such an edge, a better fit may have the parameter on its bound, where the model never puts it.
    gaps = np.abs(ledger.rows(list(outside)) - ledger.row(context.best.entry))
    whole = [columns.start for parameter, columns in context.problem.parameters if parameter.type != "real"]
    if not (edges or (gaps[:, whole].max(axis=1, initial=0) == 1).any()):
        return ""
    name = list(outside.values())[gaps.max(axis=1).argmin()]
    return (
        f"The best point borders on those where the model solves for {name} outside its bounds, so a better one may "
        "have it on a bound. Search that parameter, or widen its bounds."
    )
