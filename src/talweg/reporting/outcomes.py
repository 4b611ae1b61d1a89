"""What became of a specification."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from talweg.results.result import Result

BASELINE = "Baseline"


@dataclass(frozen=True)
class Outcome:
    """There may be both a ``result`` and an ``error``: that of a model which stopped working half-way."""

    result: Result | None = None
    folder: str = ""  # from the baseline's
    stopped: str = "unfinished"  # as in a result; or "failed"
    error: str = ""
