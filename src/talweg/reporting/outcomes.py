"""What became of a specification."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from talweg.results.result import Result

BASELINE = "Baseline"
_CUT_SHORT = {
    "max_time": "ran out of time",
    "interrupted": "was interrupted",
    "outage": "failed half-way",
    "unfinished": "has not ended",
}
_WITHOUT_RESULT = {
    "failed": "failed",
    "max_time": "has no result, for lack of time",
    "interrupted": "has no result, since the run was interrupted",
    "unfinished": "has no result yet",
}
_STATUS = {
    "failed": "failed",
    "outage": "model failed",
    "max_time": "out of time",
    "interrupted": "interrupted",
    "unfinished": "not ended",
}


@dataclass(frozen=True)
class Outcome:
    """There may be both a ``result`` and an ``error``: that of a model which stopped working half-way."""

    result: Result | None = None
    report: str = ""  # its path from the baseline's folder
    stopped: str = "unfinished"  # as in a result; or "failed"
    error: str = ""

    @property
    def shortfall(self) -> str:
        """What kept it from its end, to follow its name in a sentence; nothing if it got there."""
        return (_CUT_SHORT if self.result else _WITHOUT_RESULT).get(self.stopped, "")

    @property
    def finished(self) -> Result | None:
        """Its result, if it got to its end."""
        return None if self.shortfall else self.result

    @property
    def status(self) -> str:
        """The same for a cell of a table."""
        return _STATUS.get(self.stopped, "complete")
