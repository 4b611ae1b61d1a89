"""The sandwich: the covariance of an estimate that errs by ``bread @ scores.sum(axis=0)``.

The plain one fills in the scores' outer products, by observation, by group or over lags. In samples it is too narrow,
for two reasons, which the corrected one mends.

- The fit leans towards each unit. So a unit's score counts by how far the estimate would move without it, to first
  order: the jackknife, known as HC3 and CR3 (MacKinnon, Nielsen and Webb, 2023).
- A variance that rests on a few large scores is itself uncertain. Satterthwaite's (1946) degrees of freedom for
  Student's t, from the spread of the squared scores, allow for that.

Neither changes when the scores are rescaled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Indices
from talweg.inference.tolerances import ROUNDING, TINY
from talweg.objectives.dependence import Dependence

_ALONE = 1e-4  # a unit whose leverage is so near to 1 settles some direction by itself


class Kind(NamedTuple):
    """A kind of standard error. Where its ``degrees`` of freedom are 0, the data cannot support one."""

    covariance: Array
    degrees: Array

    @classmethod
    def of(cls, covariance: Array, degrees: float = math.inf) -> Kind:
        return cls(covariance, np.full(len(covariance), float(degrees)))


def sandwiches(bread: Array, scores: Array, roots: Array | None, dependence: Dependence) -> dict[str, Kind]:
    """The corrected ones, as asked and for independent observations, and then the plain one.

    An observation's share of the Hessian is the outer product of its row of ``roots``, if those are known. Else a
    group's share is taken to be that of its scores' outer products.
    """
    kinds = {way.kind: _corrected(bread, scores, roots, way) for way in (dependence, Dependence())}
    return kinds | {"sandwich": Kind.of(dependence.covariance(dependence.summed(scores) @ bread.T))}


def _corrected(bread: Array, scores: Array, roots: Array | None, dependence: Dependence) -> Kind:
    (count, rank), grouped = scores.shape, dependence.groups is not None
    units = dependence.units(count)
    if roots is None and grouped:
        roots = scores
    if roots is None or not rank or np.linalg.matrix_rank(roots) < rank:
        moves, unsupported = dependence.summed(scores) @ bread.T, np.zeros(len(bread), dtype=bool)
        factor = units / (units - 1) * (count - 1) / max(count - rank, 1)
    else:
        basis, triangle = np.linalg.qr(roots)
        bread, scores = bread @ triangle.T, scores @ np.linalg.inv(triangle)
        sums, alone = _without_each(basis, dependence.summed(scores), dependence)
        sizes, ways = np.linalg.eigh(scores.T @ scores)
        alone = np.vstack([alone, ways.T[sizes < ROUNDING * sizes.max(initial=0)]])
        unsupported = np.square(bread @ alone.T).sum(axis=1) > _ALONE * np.square(bread).sum(axis=1)
        moves, factor = sums @ bread.T, (units - 1) / units if grouped else 1.0
    squares = np.square(moves / (np.abs(moves).max(axis=0) + TINY))
    degrees = 2 * units * squares.mean(axis=0) ** 2 / np.maximum(squares.var(axis=0), TINY)
    most = min(dependence.degrees(count), count - rank)
    degrees = np.where(squares.any(axis=0), np.minimum(degrees, most), most)
    return Kind(factor * dependence.covariance(moves), np.where(unsupported, 0, degrees))


def _without_each(basis: Array, sums: Array, dependence: Dependence) -> tuple[Array, Array]:
    """``(I − Q'Q)⁻¹ s`` for each unit's rows Q of the ``basis`` and its score s; and where that fails."""
    sums, alone = sums.copy(), [np.empty((0, basis.shape[1]))]
    for units, leverages, ways in _leverages(basis, dependence):
        whole = leverages > 1 - _ALONE
        gains = np.where(whole, 0, leverages / np.maximum(1 - leverages, _ALONE))
        sums[units] += np.einsum("uw,uwp->up", gains * np.einsum("uwp,up->uw", ways, sums[units]), ways)
        alone.append(ways[whole])
    return sums, np.vstack(alone)


def _leverages(basis: Array, dependence: Dependence) -> Iterator[tuple[Indices, Array, Array]]:
    """Units of one size at a time, with the eigenvalues and the vectors of each one's Q'Q."""
    if dependence.groups is None:
        sizes = np.linalg.norm(basis, axis=1, keepdims=True)
        yield np.arange(len(basis)), sizes**2, (basis / (sizes + TINY))[:, None]
        return
    order, counts = dependence.groups.argsort(kind="stable"), np.bincount(dependence.groups)
    for count in np.unique(counts):
        units = np.flatnonzero(counts == count)
        members = order[(counts.cumsum() - counts)[units, None] + np.arange(count)]
        _, singular, ways = np.linalg.svd(basis[members], full_matrices=False)
        yield units, singular**2, ways
