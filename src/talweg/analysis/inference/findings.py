"""What the differences around the best point have shown."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from talweg.arrays import Array, Mask

NOT_IDENTIFIED = "not identified; fix a parameter, or add data that tell them apart"
SINGULAR = "the slopes vanish in some direction; the model may be unable to come nearer to its targets"
UNSTABLE = "differences at two step sizes disagree; make the model smoother, with more draws or a finer tolerance"
CRAMPED = "a bound or a failure of the model is too near to take differences"
NO_OPTIMUM = "the slopes say that the best point is not an optimum; let the search go on"


@dataclass
class Findings:
    """Matrices are over the columns of a row, and ``notes`` says which columns have no number and why."""

    covariances: dict[str, Array]  # by kind of standard error; the first is the one to quote
    notes: dict[int, str]
    disagreement: float  # between the two step sizes, as a share of the standard error
    shift: Array  # to where the differences put the optimum
    degrees: float = math.inf  # of the t distribution behind the intervals
    sensitivity: Array | None = None  # d column / d target
    j_test: tuple[float, int] = (math.nan, 0)  # the statistic and its degrees of freedom
    errors: Array = field(init=False)

    def __post_init__(self) -> None:
        self.errors = deviations(next(iter(self.covariances.values())))

    def stored(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.init}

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
