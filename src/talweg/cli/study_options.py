"""The options that ``talweg compare`` and ``talweg tune`` share."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from cyclopts import Parameter

from talweg.cli import given


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """How a study is run and reported.

    Parameters
    ----------
    budget
        The most calls in one run. By default the config's, or else 500 a parameter.
    target
        The known optimum. By default the best value of any run.
    tolerance
        How near to the target a success comes. By default 1e-6, or that share of a target beyond 1.
    alone
        Skip the stages that a method does not name.
    workers
        Processes that call the model side by side.
    out
        The study's folder. By default runs/NAME.study.
    json
        Print the findings as JSON, and nothing else, on standard output.
    """

    budget: int | None = None
    target: float | None = None
    tolerance: float | None = None
    alone: bool = False
    workers: int | None = None
    out: Path | None = None
    json: bool = False

    @property
    def overrides(self) -> dict[str, int]:
        return given(budget=self.budget, workers=self.workers)


USUAL = StudyOptions()
