"""Bounds and linear inequalities as a local method meets them: which steps from a point stay within them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from talweg.arrays import Array

RANK = 1e-10  # a singular value of directions of length 1, below which they count as dependent


@functools.lru_cache(maxsize=2)
def _box_normals(dim: int) -> Array:
    return np.concatenate([-np.eye(dim), np.eye(dim)])


class Faces(NamedTuple):
    """A step is allowed if ``normals @ step <= slack``."""

    normals: Array
    slack: Array

    @classmethod
    def of_box(cls, below: Array, above: Array, *others: tuple[Array, Array]) -> Faces:
        """With so much room ``below`` and ``above`` in each coordinate."""
        normals, slack = zip((_box_normals(below.size), np.concatenate([below, above])), *others, strict=True)
        return cls(np.concatenate(normals), np.maximum(np.concatenate(slack), 0))

    def within(self, basis: Array) -> Faces:
        """For moves that stand for the steps ``basis @ move``."""
        return Faces(self.normals @ basis, self.slack)

    def room(self, steps: Array) -> Array:
        """The largest multiple of a step that is allowed, or of each row of several."""
        usage = steps @ self.normals.T
        rounding = RANK * np.abs(steps).max(axis=-1, keepdims=True) * np.abs(self.normals).max(axis=1)
        towards = usage > rounding  # else it runs along the face
        return np.asarray(np.where(towards, self.slack / np.where(towards, usage, 1), np.inf).min(axis=-1))

    def frame(self, steps: Array) -> Array:
        """Rows that span what ``steps`` do, of which each runs along all near faces, or leaves just one of them."""
        usage = self.normals @ steps.T
        near = 2 * np.abs(usage).max(axis=1) > self.slack
        if not near.any():
            return steps
        normals = usage[near] / np.linalg.norm(usage[near], axis=1, keepdims=True)
        turn, triangle, _ = linalg.qr(normals.T, pivoting=True, check_finite=False)
        k = int((np.abs(np.diag(triangle)) > RANK).sum())
        inward = -np.linalg.inv(triangle[:k, :k].T)
        turn[:, :k] = turn[:, :k] @ (inward / np.linalg.norm(inward, axis=0))
        return np.asarray(turn.T @ steps)
