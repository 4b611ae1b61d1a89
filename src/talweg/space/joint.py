"""Entries of an array that are tied to one another, and maps from the cube on which every point keeps the tie.

The maps are analytic, so that a complex step gives their exact slopes. Each entry depends on its own coordinate and on
those before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.space.kinds import Real

_LEAST_SHARE = 1e-12  # so that a model may take its logarithm
_LEAST_GAP = 1e-9  # between ordered entries, as a share of their range
_MOST_CORRELATION = 1 - 1e-6


class Joint(Protocol):
    columns: Indices  # of a row
    needed: Indices  # those of them that must have a coordinate of their own

    def from_cube(self, u: Any) -> Any: ...

    def to_cube(self, x: Array) -> Array: ...


def _shares(u: Any) -> Any:
    """Break a stick in one part more than there are coordinates. The middle of the cube gives equal parts."""
    later = np.arange(u.shape[1], 0, -1)
    kept = later * (1 - u) / (u + later * (1 - u))
    ones = np.ones((len(u), 1))
    return np.cumprod(np.hstack([ones, kept]), axis=1) * np.hstack([u / (u + later * (1 - u)), ones])


def _breaks(shares: Array) -> Array:
    """The inverse of ``_shares``. Where nothing is left to break, any coordinate will do."""
    shares = np.where(shares > 1e-15, shares, 0)
    rest = np.cumsum(shares[:, :0:-1], axis=1)[:, ::-1]
    own = shares[:, :-1] * np.arange(shares.shape[1] - 1, 0, -1)
    return np.asarray(np.divide(own, own + rest, out=np.full(own.shape, 0.5), where=own + rest > 0))


class Shares:
    """Entries that are at least ``lower``, and sum to ``total``. The last has no coordinate."""

    def __init__(self, columns: Indices, lower: Array, total: float) -> None:
        self.columns, self.needed = columns, columns[:-1]
        self._lower = np.maximum(lower, _LEAST_SHARE)
        self._spare = total - self._lower.sum()

    def from_cube(self, u: Any) -> Any:
        return self._lower + self._spare * _shares(u[:, :-1])

    def to_cube(self, x: Array) -> Array:
        return np.c_[_breaks((x - self._lower) / self._spare), np.zeros(len(x))]  # type: ignore[no-any-return]


class Ordered:
    """Rising entries within the range of ``entry``: the gaps between them are shares of that range."""

    def __init__(self, columns: Indices, entry: Real) -> None:
        self.columns = self.needed = columns
        self._entry, self._floor = entry, _LEAST_GAP * np.arange(columns.size)

    def from_cube(self, u: Any) -> Any:
        places = np.cumsum(_shares(u), axis=1)[:, :-1]
        return self._entry.from_cube(self._floor + (1 - self._floor[-1]) * np.where(places.real > 1, 1, places))

    def to_cube(self, x: Array) -> Array:
        places = (self._entry.to_cube(x) - self._floor) / (1 - self._floor[-1])
        return _breaks(np.diff(places, prepend=0, append=1, axis=1))


class Definite:
    """The upper triangle of a covariance, from its variances and its partial correlations.

    Any partial correlations within (-1, 1) give a positive definite matrix, through the columns of its Cholesky factor.
    """

    def __init__(self, columns: Indices, places: Indices, variances: Sequence[Real]) -> None:
        self.columns, self._places, self._variances = columns, places, variances
        fixed = [places[i, i] for i, entry in enumerate(variances) if entry.lower == entry.upper]
        self.needed = np.delete(columns, fixed)
        self._upper = np.triu_indices(len(places))

    def from_cube(self, u: Any) -> Any:
        square, side = u[:, self._places], len(self._places)
        variances = np.stack([entry.from_cube(square[:, i, i]) for i, entry in enumerate(self._variances)], axis=1)
        partial = np.triu((2 * square - 1) * _MOST_CORRELATION, 1)
        left = np.cumprod(np.sqrt(1 - partial**2), axis=1)
        factor = (partial + np.eye(side)) * np.concatenate([np.ones_like(left[:, :1]), left[:, :-1]], axis=1)
        factor = factor * np.sqrt(variances)[:, None, :]
        matrix = (factor[:, :, :, None] * factor[:, :, None, :]).sum(axis=1)
        matrix[:, range(side), range(side)] = variances
        return matrix[:, *self._upper]

    @np.errstate(all="ignore")
    def to_cube(self, x: Array) -> Array:
        rest, square = x[:, self._places], np.zeros((len(x), *self._places.shape))
        for i, entry in enumerate(self._variances):
            sizes = np.sqrt(np.diagonal(rest, axis1=1, axis2=2))
            partial = np.clip(np.nan_to_num(rest[:, i] / sizes / sizes[:, i, None]), -1, 1)
            square[:, i] = (partial / _MOST_CORRELATION + 1) / 2
            square[:, i, i] = entry.to_cube(x[:, self._places[i, i]])
            rest = rest - (partial * sizes)[:, :, None] * (partial * sizes)[:, None, :]
        return square[:, *self._upper]

    def least_eigenvalues(self, rows: Array) -> Array:
        """Of the matrix of correlations in each row."""
        matrices = rows[:, self.columns][:, self._places]
        sizes = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 1e-150))
        return np.asarray(np.linalg.eigvalsh(np.nan_to_num(matrices / sizes[:, :, None] / sizes[:, None, :]))[:, 0])

    def holds(self, rows: Array) -> Mask:
        return self.least_eigenvalues(rows) > 1e-14
