"""The curvature of the objective and of each constraint, learnt from how their slopes change."""

from __future__ import annotations

import numpy as np

from talweg.arrays import Array
from talweg.stages.constrained.linearised import Linearised, Step

_ALIGNED = 0.1  # a cosine, below which a rank-one update is unsafe
_MOST_BENT = 0.5  # of a step, by which following the constraints may change it
_MOST_ENTRIES = 5_000_000  # of all matrices; beyond that the constraints are taken to be linear


class Curvature:
    """One matrix for each function, by symmetric rank-one updates, which learn a quadratic exactly.

    A matrix is shrunk whenever it proves too large, as it does on the way down from a steep wall. For a sum of squares
    the objective's holds only what Gauss-Newton leaves out.
    """

    def __init__(self, first: Linearised, radius: float) -> None:
        dim, count = first.gradient.size, first.look.gaps.size
        self._size = float(np.linalg.norm(first.gradient)) / radius or 1.0
        self._each = np.zeros((1 + count * (count * dim * dim <= _MOST_ENTRIES), dim, dim))
        self._is_new = True

    def plain(self) -> Array:
        """A multiple of the identity, as large as the Lagrangian's curvature along the last step."""
        return np.asarray(self._size * np.eye(self._each.shape[1]))

    def forget(self) -> None:
        self._each[:], self._is_new = 0, True

    def at(self, here: Linearised, multipliers: Array) -> Array:
        """The Hessian of the Lagrangian, made positive definite."""
        hessian = np.tensordot(np.r_[1, multipliers][: len(self._each)], self._each, 1)
        hessian += 2 * here.jacobian.T @ here.jacobian
        if self._is_new and not here.jacobian.size:
            return self.plain()
        values, vectors = np.linalg.eigh(hessian)
        if values[0] < 0:  # across a binding constraint the curvature may have any sign
            held = (here.constraints / here.units[:, None])[multipliers != 0]
            values, vectors = np.linalg.eigh(hessian - 10 * values[0] * held.T @ held)
        floor = 1e-12 * np.abs(values).max() or 1e-6 * self._size
        return np.asarray(vectors * np.maximum(np.abs(values), floor) @ vectors.T)

    def step(self, here: Linearised, hessian: Array, radius: float) -> Step:
        """The best step, bent to follow the constraints where that changes it little."""
        step = here.step(hessian, radius)
        if self._each[1:].any():
            bent = here.step(hessian, radius, here.look.gaps + self._each[1:] @ step.move @ step.move / 2).move
            if np.linalg.norm(bent - step.move) < _MOST_BENT * np.linalg.norm(step.move):
                return step._replace(move=bent)
        return step

    def carried(self, slopes: Array, move: Array, change: Array) -> Array:
        """The slopes after a move over which the outputs changed so, as far as they can be told without calls."""
        slopes, count = slopes.copy(), len(self._each)
        missed = change - slopes @ move
        missed[:count] = 2 * missed[:count] - self._each @ move @ move
        slopes[:count] += self._each @ move
        return slopes + np.outer(missed, move / (move @ move))

    @np.errstate(all="ignore")
    def learn(self, old: Linearised, new: Linearised, move: Array, multipliers: Array) -> None:
        own = (
            2 * new.look.residuals @ (new.jacobian - old.jacobian) if new.jacobian.size else new.gradient - old.gradient
        )
        changes, unit = np.vstack([own, new.constraints - old.constraints]), move / (move @ move)
        size = float(np.linalg.norm(np.r_[1, multipliers] @ changes) / np.linalg.norm(move))
        if not (np.isfinite(size) and np.isfinite(changes).all()):
            return
        self._size, self._is_new = size or self._size, False
        for matrix, change in zip(self._each, changes, strict=False):
            if matrix.any():
                matrix *= min(1, np.linalg.norm(change) / (np.linalg.norm(matrix @ move) or 1e-300))
            else:
                matrix += np.eye(move.size) * (change @ unit)
            miss = change - matrix @ move
            if abs(miss @ move) > _ALIGNED * np.linalg.norm(miss) * np.linalg.norm(move):
                matrix += np.outer(miss, miss / (miss @ move))
            else:  # Powell's symmetric update, the least change that fits
                matrix += np.outer(miss, unit) + np.outer(unit, miss) - (miss @ move) * np.outer(unit, unit)
