"""How a call's outputs make the value to minimise, and what their slopes say of its curvature.

A call's outputs are ``size`` numbers of the loss's own, and then the gaps of any nonlinear constraints.

- A scalar says nothing of its curvature.
- A sum of squares ``r'r`` has the gradient ``2J'r`` and, but for the residuals' own bend, the Hessian ``2J'J``
  (Gauss and Newton).
- Minus a log-likelihood has a Hessian whose expectation is the covariance of the observations' scores, times their
  number (Berndt, Hall, Hall and Hausman, 1974). Sums of independent terms serve as well as the terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from talweg.arrays import Array, Mask


@dataclass(frozen=True)
class Loss:
    """A scalar objective. ``equal`` tells, for each constraint, whether its gap must be 0 or at most 0."""

    size: int = 1
    equal: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))

    linear: ClassVar[bool] = False  # whether the outputs are close to linear where the value is close to quadratic

    def value(self, outputs: Array) -> float:
        return float(outputs[0])

    def gradient(self, outputs: Array, jacobian: Array) -> Array:
        return np.asarray(jacobian[0])

    def root(self, jacobian: Array) -> Array | None:
        """A matrix R for which R'R is about the Hessian, if the slopes give one."""
        return None

    def violations(self, outputs: Array) -> Array:
        gaps = outputs[..., self.size :]
        return np.where(self.equal, np.abs(gaps), np.maximum(gaps, 0))


class Squares(Loss):
    """The outputs are residuals."""

    linear: ClassVar[bool] = True

    def value(self, outputs: Array) -> float:
        return float(outputs[: self.size] @ outputs[: self.size])

    def gradient(self, outputs: Array, jacobian: Array) -> Array:
        return np.asarray(2 * outputs[: self.size] @ jacobian[: self.size])

    def root(self, jacobian: Array) -> Array | None:
        return math.sqrt(2) * jacobian[: self.size]


class Terms(Loss):
    """The outputs are minus a log-likelihood, and then its terms, which are NaN where a call did not keep them."""

    def root(self, jacobian: Array) -> Array | None:
        scores = jacobian[1 : self.size]
        if len(scores) <= 2 * jacobian.shape[1] or not np.isfinite(scores).all():
            return None
        return np.asarray(scores - scores.mean(axis=0))
