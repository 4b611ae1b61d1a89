"""A quadratic response surface, fitted by weighted regression to noisy calls about a point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import TINY

FARTHEST = 6.3  # radii, beyond which a call weighs under a thousandth
_REACH = 2.0  # radii, at which its weight has halved
_FULL_QUADRATIC = 16  # parameters, above which cross terms are left out
_MIDDLE = 0.3  # the squared distance within which calls show the noise alone
_RISE_OF_VALUES = 8  # standard deviations
_RISE_OF_RESIDUALS = 25  # variances of a residual; or all their variances


@dataclass(frozen=True)
class Surface:
    """Each output is ``level + z @ slopes + z @ bends @ z / 2``. Here the one output is the value itself."""

    level: Array
    slopes: Array
    bends: Array  # outputs by dim by dim
    variances: Array  # of each output's noise
    uncertainty: Array  # the covariance of the level and the slopes, for noise of variance 1
    misfit: float  # the variance about the surface, over that in the middle

    shrinkage: ClassVar[float] = 0.003  # of the bends towards 0
    steps: ClassVar[int] = 1  # of Newton's, that lead to its optimum

    @classmethod
    def fitted(cls, z: Array, outputs: Array) -> Self:
        """``z`` is in radii of the design."""
        dim, squares = z.shape[1], (z * z).sum(axis=1)
        weights = 1 / (1 + (squares / _REACH**2) ** 3)
        i, j = np.triu_indices(dim) if dim <= _FULL_QUADRATIC else np.diag_indices(dim)
        design = np.c_[np.ones(len(z)), z, z[:, i] * z[:, j]]
        prior = np.r_[1e-9, np.full(dim, 1e-3), np.full(i.size, cls.shrinkage)]
        influence = np.linalg.solve((design.T * weights) @ design + np.diag(prior), design.T * weights)
        mean = weights @ outputs / weights.sum()
        fitted = influence @ (outputs - mean)
        leverage = np.minimum((design * influence.T).sum(axis=1), 0.9)
        errors = (outputs - mean - design @ fitted) ** 2 / (1 - leverage)[:, None]
        variances = np.maximum(weights @ errors / weights.sum(), TINY)
        middle, scaled = squares < _MIDDLE, (errors / variances).mean(axis=1)
        told = middle.sum() * outputs.shape[1] > 20 and scaled[middle].any()
        misfit = float(np.average(scaled, weights=weights) / scaled[middle].mean()) if told else 1.0
        bends = np.zeros((outputs.shape[1], dim, dim))
        bends[:, i, j] = fitted[1 + dim :].T
        uncertainty = influence[: 1 + dim] @ influence[: 1 + dim].T
        bends += bends.transpose(0, 2, 1).copy()
        return cls(mean + fitted[0], fitted[1 : 1 + dim], bends, variances, uncertainty, misfit)

    def quadratic(self, z: Array) -> tuple[Array, Array, Array]:
        """The value's gradient and Hessian at ``z``, and the covariance that noise gives that gradient."""
        return (self.slopes.T + self.bends @ z)[0], self.bends[0], self.variances[0] * self.uncertainty[1:, 1:]

    @property
    def expected(self) -> float:
        """The mean of the value in the middle."""
        return float(self.level[0])

    @property
    def deviation(self) -> float:
        """Of one call's value there."""
        return math.sqrt(self.variances[0])

    @property
    def clear_rise(self) -> float:
        """From the middle of a design to its rim, for the slopes to stand out of the noise."""
        return _RISE_OF_VALUES * self.deviation

    def _chance_curvature(self, of_slopes: float) -> float:
        return math.sqrt(self.variances[0] * of_slopes)

    @property
    def is_isolated(self) -> bool:
        """Whether the least curvature stands well out of what noise alone would give it."""
        noise = self._chance_curvature(float(np.diag(self.uncertainty)[1:].max()))
        return bool(np.linalg.eigvalsh(self.quadratic(np.zeros(len(self.slopes)))[1])[0] > 10 * noise)


class ResidualSurface(Surface):
    """The outputs are residuals. Each one's bend is taken to be about its noise until the calls say otherwise."""

    shrinkage, steps = 1.0, 3

    def quadratic(self, z: Array) -> tuple[Array, Array, Array]:
        slopes = self.slopes.T + self.bends @ z
        level = self.level + (self.slopes.T + slopes) @ z / 2
        of_level, of_slopes = self.uncertainty[0, 0], self.uncertainty[1:, 1:]
        spread = of_level * (slopes.T * self.variances) @ slopes + (level**2 @ self.variances) * of_slopes
        return 2 * level @ slopes, 2 * slopes.T @ slopes, 4 * spread

    @property
    def expected(self) -> float:
        return float(self.level @ self.level + self.variances.sum())

    @property
    def deviation(self) -> float:
        return math.sqrt(4 * self.level**2 @ self.variances + 2 * self.variances @ self.variances)

    @property
    def clear_rise(self) -> float:
        return float(max(_RISE_OF_RESIDUALS * self.variances.mean(), self.variances.sum()))

    def _chance_curvature(self, of_slopes: float) -> float:
        return float(self.variances.sum() * of_slopes)
