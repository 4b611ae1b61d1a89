"""Bounds and inequalities as a local method meets them: which steps from a point stay feasible."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from talweg.arrays import Array
from talweg.polytope import shortest_step
from talweg.stages.base import Task


class Faces:
    """The cube's faces and the user's inequalities, seen from ``point``."""

    def __init__(self, task: Task, point: Array) -> None:
        self.point = point
        self._normals, self.slack = None, np.concatenate((point, 1 - point))
        if task.inequalities:
            self._normals, slack = task.inequalities(point)
            self.slack = np.concatenate((self.slack, slack))

    def usage(self, steps: Array) -> Array:
        """How much of each face's slack a step takes, or each column of a matrix of steps."""
        if self._normals is None:
            return np.concatenate((-steps, steps))
        return np.concatenate((-steps, steps, self._normals @ steps))

    def reach(self, step: Array) -> float:
        """The largest multiple of a step that stays feasible."""
        usage = self.usage(step)
        towards = usage > 1e-10 * np.abs(step).max()
        return float((self.slack[towards] / usage[towards]).min(initial=np.inf))

    def nearest(self, basis: Array, wish: Array) -> Array:
        """The ``z`` nearest to ``wish`` for which the step ``basis @ z`` is feasible."""
        left = self.slack - self.usage(basis.dot(wish))
        if left.min() >= 0:
            return wish
        change = shortest_step(self.usage(basis), left)
        return np.zeros_like(wish) if change is None else wish + change

    def frame(self, basis: Array, lengths: Array | float) -> tuple[Array | None, int]:
        """Directions for differences of the given lengths along the columns of ``basis``.

        Returns ``(turn, k)``. Each of the first k columns of ``basis @ turn`` leaves one near face and
        runs along the others; the rest run along all of them, both ways. ``turn`` is None if no face is near.
        """
        usage = self.usage(basis)
        near = np.abs(usage * lengths).max(axis=1) * 2 > self.slack
        if not near.any():
            return None, 0
        normals = usage[near] / np.linalg.norm(usage[near], axis=1, keepdims=True)
        turn, triangle, _ = linalg.qr(normals.T, pivoting=True, check_finite=False)
        k = int((np.abs(np.diag(triangle)) > 1e-9).sum())
        inward = -np.linalg.inv(triangle[:k, :k].T)
        turn[:, :k] = turn[:, :k] @ (inward / np.linalg.norm(inward, axis=0))
        return turn, k


def onto_faces(points: Array) -> Array:
    """Put what rounding left beside a face of the cube exactly on it."""
    points[points < 1e-14] = 0
    points[points > 1 - 1e-14] = 1
    return points
