"""Errors that speak of the model's code, and not of its parameters.

Where the model has no solution, no optimum can lie. Where it has a bug, one can, and no search would see it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from talweg.records import FailureGroup

# An IndexError is not among them: a solution that leaves its grid raises it too.
_BUGS = (NameError, UnboundLocalError, AttributeError, TypeError, KeyError, ImportError, ModuleNotFoundError)
_NAMES = {error.__name__ for error in (*_BUGS, SyntaxError, IndentationError)}


def doubted(failures: Sequence[FailureGroup]) -> dict[str, Any]:
    """The verdict and its message, if some calls met a bug."""
    for group in failures:
        # A negative number to a fractional power is complex, and most functions refuse it with a TypeError.
        if group.message.partition(":")[0] in _NAMES and "complex" not in group.message:
            message = (
                f"The model raised {group.message.rstrip('.')}, which looks like a bug, so a better point may lie "
                "where it did. Mend it; or raise ValueError, if the model has no solution there."
            )
            return {"verdict": "unconfirmed", "message": message}
    return {}
