"""What the differences around the best point have shown."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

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

    shift: Array  # of the estimate, along a joined row
    cost: float  # the rise of the objective, in chi-squared units
    outputs: Array  # their change
    rows: Array | None = None  # the change of each observation's residual, conditions or score, where that is at hand

    def times(self, factor: float) -> Response:
        """To a change that is so much larger."""
        return Response(factor * self.shift, factor**2 * self.cost, factor * self.outputs)


@dataclass(kw_only=True)
class _Kept:
    notes: dict[int, str] = field(default_factory=dict)  # why a column has no standard error
    doubts: list[str] = field(default_factory=list)  # sentences on what the standard errors cannot be trusted for

    def stored(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        found = cls(**stored)
        found.notes = {int(column): note for column, note in found.notes.items()}  # JSON has only text as keys
        return found


@dataclass
class Findings(_Kept):
    """The search and the verdict go by these. They are the same whichever kind of standard error is quoted."""

    errors: Array  # the textbook's, for each column of a row
    shift: Array  # to where the differences put the optimum
    disagreement: float = 0.0  # between the two step sizes, as a share of the standard error
    rough: bool = False  # whether the differences had to be wide
    regressed: int = 0  # the stored calls that stood in for differences


@dataclass
class Quoted(_Kept):
    """What the result says. Arrays are over a joined row: the searched columns, and then the concentrated ones."""

    method: str
    errors: dict[str, Array]  # by kind
    covariance: Array
    degrees: Array  # of the t distribution behind each interval
    inverse_hessian: Array
    sensitivity: Array | None = None  # d column / d target
    j_test: tuple[float, int, float] = (math.nan, 0, math.nan)  # the statistic, its degrees of freedom and its p-value
    output_errors: Array = field(default_factory=lambda: np.empty(0))  # of the model's moments
    responses: Array | None = None  # d column / d value, a row for each uncertain fixed value
    rivals: dict[str, float] = field(default_factory=dict)  # for each uncertain integer, a value that fits as well
    simulation: str = ""


def noted(columns: Mask, note: str) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(columns).tolist(), note)


def joined(moves: Array, changes: Array, solved: int) -> Array:
    """Moves of the searched columns, with those of the concentrated ones: the last of the outputs' ``changes``."""
    return np.concatenate([moves, changes[..., changes.shape[-1] - solved :]], axis=-1)
