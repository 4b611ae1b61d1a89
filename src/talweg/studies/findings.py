"""What a finished study shows, in the form that is printed, stored and logged."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from talweg.records import plain
from talweg.studies.scores import Goal, Score
from talweg.studies.study import Attempt, Study

FORMAT = 1


@dataclass(frozen=True)
class Conclusion:
    kind: str  # compare or tune
    study: Study
    goal: Goal
    scores: list[Score]
    conclusion: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    def row(self, run: Attempt) -> dict[str, Any]:
        return {
            "method": run.contender.label,
            "seed": run.seed,
            "value": self.study.sign * run.score,
            "nfev": run.nfev,
            "calls_needed": self.goal.calls_needed(run),
            "params": run.params,
            "verdict": run.verdict,
            "error": run.error,
        }

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON can hold it."""
        found = {
            "format": FORMAT,
            "kind": self.kind,
            "name": self.study.config.name,
            "budget": self.study.budget,
            "target": self.goal.target,
            "tolerance": self.goal.tolerance,
            "conclusion": self.conclusion,
            **self.details,
            "methods": self.scores,
            "runs": [self.row(run) for run in self.study.runs],
        }
        return dict(plain(found))
