"""How a vector of residuals errs from one sample to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from talweg.arrays import Array, Mask
from talweg.inference.linear import deviations, diagonal, or_one, plus_diagonal, times
from talweg.inference.tolerances import DIFFERENCED, SOLVED
from talweg.objectives.answers import NOTHING
from talweg.objectives.moments import Moments

_ALL = 1e-14  # of the largest singular value: a Jacobian's weak directions were all measured, and none is to be cut


@dataclass
class Sampling:
    """``omega`` is the residuals' covariance. Those of moments are ``root @ gaps``."""

    residuals: Array
    omega: Array
    root: Array = field(default_factory=NOTHING.copy)
    se: Array | None = None  # of the gaps, if their correlations are unknown
    hard: Mask = field(default_factory=lambda: NOTHING > 0)  # those that the estimate makes 0, at any cost
    degrees: float = math.inf  # of freedom, with which ``omega`` was estimated
    is_optimal: bool = False  # whether the weights are its inverse
    bias: Array | None = None  # the shift of the gaps that estimated weights amount to, if none could be closed
    shares: Array = field(default_factory=NOTHING.copy)  # what each observation adds to the residuals, for GMM

    @classmethod
    def of_regression(cls, residuals: Array, rank: int = 0) -> Sampling:
        """The noise is estimated from the residuals themselves, after ``rank`` parameters have been fitted."""
        return cls(residuals, np.full(residuals.size, residuals @ residuals / max(residuals.size - rank, 1)))

    @classmethod
    def of_targets(cls, residuals: Array, moments: Moments) -> Sampling:
        root, covariance = moments.root, moments.covariance
        assert covariance is not None
        omega = times(root, covariance) @ root.T if root.ndim == 2 else (covariance * root).T * root
        found = cls(residuals, omega, root, hard=moments.exact, degrees=moments.degrees, bias=moments.bias)
        if covariance.ndim == 1:
            found.se = np.sqrt(covariance)
        elif isinstance(moments.weights, str):
            found.is_optimal = moments.weights == "optimal"
        return found

    @property
    def count(self) -> int:
        return self.residuals.size

    @property
    def unit(self) -> float:
        """The rise in the sum of squares that a move of one standard error brings, roughly."""
        return float(diagonal(self.omega).mean())

    def spread(self, weights: Array) -> Array:
        """The covariance of ``weights @ residuals``."""
        return np.asarray(times(weights, self.omega) @ weights.T)

    def pace(self, slope: Array) -> float:
        """The standard errors that a unit step covers, along a line on which the outputs have this slope."""
        column = slope[: self.count]
        if not 0 < (length := float(np.linalg.norm(column))) < math.inf:
            return length
        noise = float(deviations(self.spread(column[None] / length))[0])
        return length / noise if noise else math.inf

    def influence(self, jacobian: Array) -> Array:
        """L, such that the estimate moves by ``-L @ d`` when the residuals move by ``d``."""
        if not self.hard.any():
            return np.asarray(np.linalg.pinv(jacobian, rtol=_ALL))
        hard, soft = jacobian[self.hard], jacobian[~self.hard]
        free, meeting = linalg.null_space(hard, SOLVED), np.linalg.pinv(hard, rtol=SOLVED)
        fitting = free @ np.linalg.pinv(soft @ free, rtol=_ALL)
        influence = np.empty(jacobian.shape[::-1])
        influence[:, ~self.hard], influence[:, self.hard] = fitting, meeting - fitting @ soft @ meeting
        return influence

    def times(self, factor: float) -> Sampling:
        """With variances that are so much larger."""
        return replace(self, omega=factor * self.omega, se=None if self.se is None else factor**0.5 * self.se)

    def with_errors(self, noise: Array, more: int) -> Sampling:
        """With independent ``noise`` in each residual, and ``more`` targets that have the variance 1 and are met."""
        omega = plus_diagonal(np.pad(self.omega, (0, more)), np.r_[noise, np.ones(more)])
        return Sampling(np.pad(self.residuals, (0, more)), omega)

    def j_test(self, jacobian: Array, gaps: Array) -> tuple[Array, int]:
        """For each column of ``gaps``, the part that no change of the estimate could close, against its covariance.

        This is chi-squared under any weights, and equals Hansen's J under the optimal ones.
        """
        certain, sizes = deviations(self.omega) == 0, or_one(deviations(self.omega))[:, None]
        jacobian, gaps = jacobian / sizes, gaps / sizes
        jacobian /= or_one(np.linalg.norm(jacobian, axis=0))
        if self.omega.ndim == 2:  # in the coordinates in which it is diagonal
            variances, vectors = np.linalg.eigh(self.omega / sizes.T / sizes)
            certain = variances < SOLVED
            whiten = vectors.T / np.sqrt(np.where(certain, 1, variances))[:, None]
            jacobian, gaps = whiten @ jacobian, whiten @ gaps
        binding = certain & (np.abs(jacobian).max(axis=1, initial=0) > DIFFERENCED)
        open_, rest = jacobian[~certain], gaps[~certain]
        if binding.any():  # what has no sampling error must be met
            rest = rest - open_ @ np.linalg.pinv(jacobian[binding], rtol=DIFFERENCED) @ gaps[binding]
            open_ = open_ @ linalg.null_space(np.linalg.qr(jacobian[binding], mode="r"), DIFFERENCED)
        ways, singular, _ = np.linalg.svd(open_, full_matrices=False)
        span = ways[:, singular > SOLVED * singular.max(initial=0)]
        return np.square(rest - span @ (span.T @ rest)).sum(axis=0), len(rest) - span.shape[1]
