"""What the differences around the best point have shown."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Mask

NOT_IDENTIFIED = "not identified; fix a parameter, or add data that tell them apart"
SINGULAR = "the slopes vanish in some direction; the model may be unable to come nearer to its targets"
UNSTABLE = "differences at two step sizes disagree; make the model smoother, with more draws or a finer tolerance"
CRAMPED = "a bound or a failure of the model is too near to take differences"
DROWNED = "the noise hides how the fit changes in some direction; raise the budget, or fix the model's draws"
NO_OPTIMUM = "the slopes say that the best point is not an optimum; let the search go on"


class Response(NamedTuple):
    """What a change in something that was held does, once the estimate has adjusted to it."""

    shift: Array  # of the estimate
    cost: float  # the rise of the objective, in chi-squared units
    outputs: Array  # their change


@dataclass
class Findings:
    """Matrices are over the columns of a row, and ``notes`` says which columns have no number and why."""

    covariances: dict[str, Array]  # by kind of standard error; the first is the one to quote
    notes: dict[int, str]
    disagreement: float  # between the two step sizes, as a share of the standard error
    shift: Array  # to where the differences put the optimum
    rough: bool = False  # whether the differences had to be wide
    degrees: float = math.inf  # of the t distribution behind the intervals
    sensitivity: Array | None = None  # d column / d target
    j_test: tuple[float, int] = (math.nan, 0)  # the statistic and its degrees of freedom
    worst_case: Array | None = None  # the largest standard errors that correlations of the targets could bring
    output_errors: Array = field(default_factory=lambda: np.empty(0))  # of the residuals, and then of the moments
    responses: dict[str, Array] = field(default_factory=dict)  # d column / d value, for each under ``fixed_se``
    rivals: dict[str, float] = field(default_factory=dict)  # for each uncertain integer, a value that fits as well
    doubts: list[str] = field(default_factory=list)  # sentences on what the standard errors cannot be trusted for
    regressed: int = 0  # the stored calls that stood in for differences

    @property
    def errors(self) -> Array:
        return deviations(next(iter(self.covariances.values())))

    def widen(self, response: Response, variance: float) -> None:
        """Allow for an error in something that was held, which is independent of the sample's."""
        more = variance * np.outer(response.shift, response.shift)
        self.covariances = {kind: matrix + more for kind, matrix in self.covariances.items()}
        self.output_errors = np.hypot(self.output_errors, math.sqrt(variance) * response.outputs)
        if self.worst_case is not None:
            self.worst_case = np.hypot(self.worst_case, deviations(more))

    def stored(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Findings:
        found = cls(**stored)
        found.notes = {int(column): note for column, note in found.notes.items()}  # JSON has only text as keys
        return found


def deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def involved(directions: Array, units: Array, share: float) -> Mask:
    """The columns that make up more than ``share`` of some direction, each measured in its own ``units``."""
    scaled = directions / np.where(units > 0, units, 1)
    return np.asarray((np.abs(scaled) > share * np.linalg.norm(scaled, axis=1, keepdims=True)).any(axis=0))


def noted(columns: Mask, note: str) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(columns).tolist(), note)
