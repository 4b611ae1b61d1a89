"""The joint law of a result's estimates and its uncertain fixed values, for whatever is computed from them later."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from talweg.arrays import Array, Mask
from talweg.inference.intervals import degrees_of
from talweg.inference.linear import axes_of, deviations, or_one
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    from talweg.results.result import Result


def parameters_of(result: Result) -> Parameters:
    """A result lists a vector's entries as ``x0``, ``x1`` and so on."""
    tables = result.parameters
    is_vector = all(name == f"x{i}" and "bounds" in tables[name] for i, name in enumerate(tables))
    named = Parameters(tables)
    return Parameters(list(tables.values())) if is_vector and not named.blocks else named


class Joint:
    """A point is a row of the parameters, and then how far each ``uncertain`` fixed value has moved.

    A column without a standard error has no variance. Those that ought to have one are ``lacking``.
    """

    def __init__(self, result: Result) -> None:
        assert result.inference is not None
        self._result, self.inference = result, (inference := result.inference)
        self.parameters, self.uncertain = parameters_of(result), list(inference.fixed_se)
        self.fixed = list(result.settings["fixed"])
        owners, others = [p for p in self.parameters.all for _ in range(p.width)], len(self.uncertain)
        self.names = [owner.name for owner in owners] + self.uncertain
        self.centre = np.r_[self.parameters.row(result.params, "params"), np.zeros(others)]
        limits = [owner.limits for owner in owners] + [(-math.inf, math.inf)] * others
        self.lower, self.upper = np.array(limits, dtype=float).T
        earlier = [inference.degrees.get(name, math.inf) for name in self.uncertain]
        self.degrees = np.array([degrees_of(inference, owner.name) for owner in owners] + earlier, float)
        notes = [inference.notes.get(name, "fixed") for name in self.names]
        self.discrete = np.array([owner.type != "real" for owner in owners] + [False] * others)
        self.lacking = np.array([not note.startswith("fixed") for note in notes]) & ~self.discrete

        independent = {name: {name: error**2} for name, error in inference.fixed_se.items()}
        among = matrix(inference.fixed_covariance or independent, self.uncertain)
        pulls = matrix(inference.fixed_sensitivity, self.names[: len(owners)], self.uncertain)
        self.covariance = matrix(inference.covariance, self.names)
        self.covariance[:, len(owners) :] = (pulls := np.vstack([pulls, np.eye(others)])) @ among
        self.covariance[len(owners) :] = among @ pulls.T
        self.borrowed: Array = pulls @ among @ pulls.T  # the part of the covariance that the fixed values bring
        self.errors = deviations(self.covariance)

    def axes(self, columns: Mask) -> Array:
        """Independent moves of one standard error of some ``columns``, whatever the others do."""
        return axes_of(self.covariance * columns * columns[:, None])

    def widening(self, axes: Array, slopes: Array) -> Array:
        """The quoted standard errors over those that the covariance gives, for a column of ``slopes`` each.

        It is 1, but for the worst case: no one covariance is the worst for every quantity.
        """
        if self.inference.method != "worst_case" or not len(axes):
            return np.ones(slopes.shape[1])
        targets = [fit for fit in self._result.moments if fit.targeted]
        shocks = matrix(self.inference.sensitivity, self.names, [fit.name for fit in targets]) * [t.se for t in targets]
        shocks *= deviations(self.covariance - self.borrowed).max() / or_one(np.abs(shocks).sum(axis=1).max())
        units = or_one(self.errors)
        gradients = np.linalg.pinv(axes / units) @ np.nan_to_num(slopes) / units[:, None]
        worst = np.abs(shocks.T @ gradients).sum(axis=0) ** 2 + (gradients * (self.borrowed @ gradients)).sum(axis=0)
        usual = np.square(slopes).sum(axis=0)
        return np.asarray(np.sqrt(np.divide(worst, usual, out=np.ones(usual.size), where=usual > 0)))


def matrix(
    table: Mapping[str, Mapping[str, float]], rows: Sequence[str], columns: Sequence[str] | None = None
) -> Array:
    """A table by name as an array, with 0 where it has no number."""
    columns = rows if columns is None else columns
    cells = [table.get(row, {}).get(column, 0.0) for row in rows for column in columns]
    return np.asarray(np.nan_to_num(cells), dtype=float).reshape(len(rows), len(columns))
