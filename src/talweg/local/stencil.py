"""Differences over a distance in standard errors, and the local model that they make.

Standard errors need the slopes of residuals, or a likelihood's curvature. Call either the *signal*. Steps are in the
ground's coordinates, in which 1 changes a parameter by its own size.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from talweg.arrays import Array, Mask
from talweg.local.constants import TINY
from talweg.local.design import Calls, Differences, differences
from talweg.local.loss import Loss
from talweg.local.model import Curvature, LocalModel

_RESIZINGS, _MOST_RESIZED = 6, 30  # together they reach from a rounding error to the bounds


class Ground(Protocol):
    """The surroundings of the point. Rows of outputs are NaN for a failed call."""

    loss: Loss
    centre: Array  # the outputs there
    dim: int
    rounding: float  # the share of an output that may be rounding error
    shortest: float  # of the steps that stand for a standard error

    def call(self, steps: Array) -> Calls[Array]: ...

    def values(self, steps: Array) -> Calls[Array]:
        """The first output alone, which is less to keep."""

    def room(self, steps: Array) -> Array: ...

    def pace(self, signals: Array) -> Array:
        """The standard errors that a step covers, for each row of signals."""


class Stencil:
    """``cramped`` collects the steps along which no differences could be taken."""

    def __init__(self, ground: Ground) -> None:
        self.ground, self.loss, self.linear = ground, ground.loss, ground.loss.linear
        self.size = ground.loss.size if self.linear else 1  # the outputs that have a say in the signal
        self.power = 1 if self.linear else 2  # of the step, in the signal
        self.cramped = np.empty((0, ground.dim))
        self.bent: Differences | None = None  # the latest differences that gave a scalar's curvature

    def along(self, steps: Array) -> Calls[Differences]:
        return differences(self.ground.call, self.ground.centre, steps, self.ground.room)

    def signals(self, found: Differences) -> Array:
        return (found.slopes if self.linear else found.bends)[:, : self.size]

    def foreseen(self, model: LocalModel, steps: Array) -> Array:
        """The signals that a model expects."""
        along = model.rebased(steps.T)
        return along.jacobian[: self.size].T if self.linear else np.diag(along.curvature.matrix)[:, None]

    def moves(self, found: Differences) -> Mask:
        return np.asarray(found.changes[..., : self.size].any(axis=(0, 2)))

    def stays(self, found: Differences) -> Mask:
        """On either side."""
        return np.asarray(~found.changes[..., : self.size].any(axis=2).all(axis=0))

    def lengthened(self, steps: Array, signals: Array) -> Array:
        """Each to one standard error, but no shorter than makes sense and no longer than there is room for."""
        ground, sizes = self.ground, np.abs(steps).max(axis=1)
        room = np.maximum(ground.room(steps), ground.room(-steps))
        factors = np.maximum(1 / (ground.pace(signals) + TINY), ground.shortest / sizes)
        return np.asarray(steps * np.minimum(factors, room)[:, None])

    def principal(self, model: LocalModel) -> Array:
        """Rows of about one standard error, the weakest first."""
        steps = (model.basis @ model.curvature.axes).T
        return self.lengthened(steps, self.foreseen(model, steps))

    def sized(self, steps: Array, distance: float, slack: float) -> Calls[Differences]:
        """Differences over about this distance. One that has had to grow never shrinks, lest it slip between jumps."""
        ground, grown = self.ground, np.zeros(len(steps), dtype=bool)
        found = yield from self.along(steps)
        for _ in range(_RESIZINGS):
            covered = ground.pace(self.signals(found)) * found.taken * self.moves(found)
            least = min(distance, 1) * ground.shortest / np.abs(found.steps).max(axis=1)
            short = (covered <= distance / slack) & (found.taken == 1)
            long = (covered > distance * slack) & ~grown & (least < 0.5)
            if not (due := short | long).any():
                break
            factors = np.clip(distance / (covered + TINY), 1 / _MOST_RESIZED, _MOST_RESIZED) * found.taken
            again = yield from self.along((found.steps * np.maximum(factors, least * long)[:, None])[due])
            found, grown = found.with_rows(due, again), grown | short
        return found

    def completed(self, found: Differences, *, both: bool) -> Calls[LocalModel]:
        """The model along the steps that worked. For a scalar, the bend along a sum of two has their cross term."""
        ground, whole = self.ground, np.isfinite(self.signals(found)).all(axis=1)
        self.cramped = np.r_[self.cramped, found.steps[~whole]]
        if self.linear:
            return self.model(found.steps[whole], found.slopes[whole])
        self.bent = found
        # The second point of a one-sided difference is half way, where two steps at once still have room.
        shares = found.offsets[1, whole, None] * np.where(found.offsets[1, whole, None] < 0, -1, 1)
        steps, slopes = shares * found.steps[whole], shares * found.slopes[whole]
        hessian = np.diag(shares[:, 0] ** 2 * found.bends[whole, 0])
        i, j = np.triu_indices(len(steps), 1)
        sums, own = steps[i] + steps[j], hessian[i, i] + hessian[j, j]
        bends = np.full((2, i.size), np.nan)
        for side, sign in enumerate((1, -1)):
            if (due := (ground.room(sign * sums) >= 1) & (both | np.isnan(bends[0]))).any():
                rises = (yield from ground.values(sign * sums[due])) - ground.centre[0]
                bends[side, due] = 2 * (rises - sign * (slopes[i, 0] + slopes[j, 0])[due])
        seen = np.isfinite(bends).sum(axis=0)
        hessian[i, j] = hessian[j, i] = (np.nansum(bends, axis=0) - seen * own) / np.maximum(2 * seen, 1)
        self.cramped = np.r_[self.cramped, sums[seen == 0]]
        return self.model(steps, slopes, hessian)

    def model(self, steps: Array, slopes: Array, hessian: Array | None = None) -> LocalModel:
        """In a basis along the steps in which each one's own curvature is 1."""
        if hessian is None:
            root = self.loss.root(slopes.T)
            assert root is not None
            sizes = _units(np.linalg.norm(root, axis=0))
            curvature = Curvature.of_root(root / sizes)
        else:
            sizes = _units(np.sqrt(np.abs(np.diag(hessian))))
            curvature = Curvature.of_matrix(hessian / sizes / sizes[:, None])
        return LocalModel(self.loss, self.ground.centre, steps.T / sizes, slopes.T / sizes, curvature)

    def roots(self, basis: Array) -> Array:
        """Along the ``basis``, a row for each output whose outer product is about its own Hessian. NaN if unknown.

        A likelihood's term that depends on one index has its slopes along such a row, which settles the signs.
        """
        if not (found := self.bent):
            return np.full((self.ground.centre.size, basis.shape[1]), np.nan)
        whole = np.isfinite(found.bends[:, 0])
        steps, roots = found.steps[whole], (np.sign(found.slopes) * np.sqrt(np.maximum(found.bends, 0)))[whole]
        sizes = np.linalg.norm(steps, axis=1, keepdims=True)
        return np.asarray((roots / sizes).T @ np.linalg.lstsq((steps / sizes).T, basis)[0])

    def nothing(self, roughness: float = 0.0) -> LocalModel:
        """The model with no directions."""
        centre, curvature = self.ground.centre, Curvature(np.empty(0), np.empty((0, 0)))
        basis, jacobian = np.empty((self.ground.dim, 0)), np.empty((centre.size, 0))
        return LocalModel(self.loss, centre, basis, jacobian, curvature, roughness=roughness)


def _units(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1)
