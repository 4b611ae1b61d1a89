"""How a vector of residuals errs from one sample to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from talweg.arrays import Array, Mask

_RANK = 1e-9  # a singular value or a variance that counts as 0, where each column's or row's own is 1


def times(weights: Array, matrix: Array) -> Array:
    """``weights @ matrix``, where a vector stands for a diagonal matrix."""
    return np.asarray(weights * matrix if matrix.ndim == 1 else weights @ matrix)


@dataclass
class Sampling:
    """The residuals are ``root @ gaps``, and ``omega`` is their covariance. A vector stands for a diagonal matrix.

    A regression has neither, since its noise is estimated from the ``residuals`` themselves.
    """

    residuals: Array
    omega: Array | None = None
    root: Array | None = None
    se: Array | None = None  # of the gaps, if their correlations are unknown
    hard: Mask | None = None  # the residuals that the estimate makes 0, whatever that costs the others
    degrees: float = math.inf  # of freedom, with which ``omega`` was estimated
    is_optimal: bool = False  # whether the weights are its inverse
    bias: Array | None = None  # the shift of the gaps that estimated weights amount to, if none could be closed
    shares: Array | None = None  # what each observation adds to the residuals, for GMM

    @classmethod
    def of_targets(cls, residuals: Array, root: Array, covariance: Array, hard: Mask | None = None) -> Sampling:
        if root.ndim == 2:
            omega = times(root, covariance) @ root.T
        else:
            omega = covariance * root * (root if covariance.ndim == 1 else root[:, None])
        return cls(residuals, omega, root, np.sqrt(covariance) if covariance.ndim == 1 else None, hard)

    @property
    def count(self) -> int:
        return self.residuals.size

    @property
    def unit(self) -> float:
        """The rise in the sum of squares that a move of one standard error brings, roughly."""
        if self.omega is None:
            return float(np.mean(self.residuals**2))
        return float(np.mean(self.omega if self.omega.ndim == 1 else np.diag(self.omega)))

    def spread(self, weights: Array, rank: int = 0) -> Array:
        """The covariance of ``weights @ residuals``, after ``rank`` parameters have been fitted."""
        if self.omega is not None:
            return np.asarray(times(weights, self.omega) @ weights.T)
        return np.asarray(self.residuals @ self.residuals / max(self.count - rank, 1) * weights @ weights.T)

    def pace(self, slope: Array) -> float:
        """The standard errors that a unit step covers, along a line on which the outputs have this slope."""
        column = slope[: self.count]
        if not 0 < (length := float(np.linalg.norm(column))) < math.inf:
            return length
        noise = math.sqrt(max(self.spread(column[None] / length)[0, 0], 0))
        return length / noise if noise else math.inf

    def influence(self, jacobian: Array) -> Array:
        """L, such that the estimate moves by ``-L @ d`` when the residuals move by ``d``."""
        if self.hard is None or not self.hard.any():
            return np.asarray(np.linalg.pinv(jacobian, rtol=1e-14))
        hard, soft = jacobian[self.hard], jacobian[~self.hard]
        free, meeting = linalg.null_space(hard, _RANK), np.linalg.pinv(hard, rtol=_RANK)
        fitting = free @ np.linalg.pinv(soft @ free, rtol=1e-14)
        influence = np.empty(jacobian.shape[::-1])
        influence[:, ~self.hard], influence[:, self.hard] = fitting, meeting - fitting @ soft @ meeting
        return influence

    def times(self, factor: float) -> Sampling:
        """With variances that are so much larger."""
        omega, se = self.omega, self.se
        return replace(
            self, omega=None if omega is None else factor * omega, se=None if se is None else factor**0.5 * se
        )

    def with_noise(self, variances: Array) -> Sampling:
        """With a further independent error in each residual."""
        if self.omega is None:
            return self
        return replace(self, omega=self.omega + (variances if self.omega.ndim == 1 else np.diag(variances)))

    def with_targets(self, variances: Array) -> Sampling:
        """With further independent targets, which are met."""
        omega = self.omega
        if omega is not None:
            omega = np.concatenate([omega, variances]) if omega.ndim == 1 else linalg.block_diag(omega, *variances)
        return Sampling(np.concatenate([self.residuals, np.zeros(variances.size)]), omega)

    def j_test(self, jacobian: Array, gaps: Array) -> tuple[Array, int]:
        """For each column of ``gaps``, the part that no change of the estimate could close, against its covariance.

        This is chi-squared under any weights, and equals Hansen's J under the optimal ones.
        """
        if self.omega is None:
            return np.empty(0), 0
        sizes = np.sqrt(np.maximum(self.omega if self.omega.ndim == 1 else np.diag(self.omega), 0))
        certain = sizes == 0
        sizes[certain] = 1
        jacobian, gaps, omega = jacobian / sizes[:, None], gaps / sizes[:, None], self.omega
        lengths = np.linalg.norm(jacobian, axis=0)
        jacobian /= np.where(lengths > 0, lengths, 1)
        if omega.ndim == 2:  # in the coordinates in which it is diagonal
            variances, vectors = np.linalg.eigh(omega / sizes / sizes[:, None])
            certain = variances < _RANK
            whiten = vectors.T / np.sqrt(np.where(certain, 1, variances))[:, None]
            jacobian, gaps = whiten @ jacobian, whiten @ gaps
        binding = certain & (np.abs(jacobian).max(axis=1, initial=0) > 1e-6)
        open_, rest = jacobian[~certain], gaps[~certain]
        if binding.any():  # what has no sampling error must be met
            rest = rest - open_ @ np.linalg.pinv(jacobian[binding], rtol=1e-6) @ gaps[binding]
            open_ = open_ @ linalg.null_space(np.linalg.qr(jacobian[binding], mode="r"), 1e-6)
        span = linalg.orth(open_, _RANK) if open_.size else np.empty((len(rest), 0))
        return np.square(rest - span @ (span.T @ rest)).sum(axis=0), len(rest) - span.shape[1]
