"""The local model: the outputs at a centre, their slopes, the value's curvature, and how far all that is known."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import TINY
from talweg.local.loss import Loss


class Curvature(NamedTuple):
    """A symmetric matrix, as its eigenvalues in rising order and their vectors in the columns of ``axes``.

    Made from a root, it keeps eigenvalues that are 1e-30 of the largest, where the matrix itself would lose them
    below 1e-16.
    """

    sizes: Array
    axes: Array

    @classmethod
    def of_matrix(cls, matrix: Array) -> Curvature:
        return cls(*np.linalg.eigh(matrix))

    @classmethod
    def of_root(cls, root: Array) -> Curvature:
        """Of ``root.T @ root``."""
        if (short := root.shape[1] - len(root)) > 0:
            root = np.vstack([root, np.zeros((short, root.shape[1]))])
        _, singular, turn = np.linalg.svd(root, full_matrices=False)
        return cls(singular[::-1] ** 2, turn[::-1].T)

    @classmethod
    def of_residuals(cls, jacobian: Array) -> Curvature:
        """Gauss-Newton's, for the sum of their squares."""
        return cls.of_root(math.sqrt(2) * jacobian)

    @property
    def root(self) -> Array:
        """With any negative eigenvalue turned positive."""
        return np.asarray((self.axes * np.sqrt(np.abs(self.sizes))).T)

    @property
    def matrix(self) -> Array:
        return np.asarray((self.axes * self.sizes) @ self.axes.T)

    def times(self, move: Array) -> Array:
        return np.asarray(self.axes @ (self.sizes * (move @ self.axes)))

    def along(self, moves: Array) -> Array:
        """The second derivative along a move, or along each row of several."""
        return np.asarray(np.square(moves @ self.axes) @ self.sizes)

    def within(self, basis: Array) -> Curvature:
        """In the coordinates of the columns of ``basis``."""
        if (self.sizes >= 0).all():
            return Curvature.of_root(self.root @ basis)
        return Curvature.of_matrix(basis.T @ self.matrix @ basis)


@dataclass(frozen=True)
class LocalModel:
    """A move in the model's own coordinates leads to ``centre + basis @ move``.

    ``curvature`` is that of the value or, under constraints, of the Lagrangian. The slope along ``weakest`` is the
    least known: as well as if the nearest call that way were ``reach`` away, which is 0 for differences at the centre.
    ``roughness`` is by how much the value strays from any smooth function, be it for noise, steps, kinks, a solver's
    tolerance or single precision.
    """

    loss: Loss
    outputs: Array
    basis: Array
    jacobian: Array
    curvature: Curvature
    weakest: Array | None = None
    reach: float = 0.0
    roughness: float = 0.0

    @functools.cached_property
    def gradient(self) -> Array:
        return self.loss.gradient(self.outputs, self.jacobian)

    @functools.cached_property
    def units(self) -> Array:
        """Of the constraints: each one's slope, so that a violation is a distance and none counts for its units."""
        lengths = np.linalg.norm(self.jacobian[self.loss.size :], axis=1)
        return np.where(lengths > 0, lengths, np.abs(self.outputs[self.loss.size :]) + TINY)

    @np.errstate(over="ignore")  # a constraint that is flat and met has next to no unit
    def violation(self, outputs: Array) -> float:
        return float(np.linalg.norm(self.loss.violations(outputs) / self.units))

    def gain(self, move: Array) -> float:
        return -float(self.gradient @ move + self.curvature.along(move) / 2)

    def missed(self, move: Array, outputs: Array) -> Array:
        """What the model did not foresee of the ``outputs`` that a move led to."""
        miss = outputs - self.outputs - self.jacobian @ move
        miss[0] -= 0 if self.loss.linear else self.curvature.along(move) / 2
        return np.asarray(miss)

    def rebased(self, basis: Array) -> LocalModel:
        """Along other steps, which must lie within its own."""
        sizes = np.linalg.norm(self.basis, axis=0)
        turn = np.linalg.lstsq(self.basis / sizes, basis)[0] / sizes[:, None]
        return dataclasses.replace(
            self, basis=basis, jacobian=self.jacobian @ turn, curvature=self.curvature.within(turn)
        )

    def shifted(self, miss: Array) -> LocalModel:
        return dataclasses.replace(self, outputs=self.outputs + miss)
