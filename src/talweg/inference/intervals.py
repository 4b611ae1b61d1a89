"""The quantiles behind intervals; and those that invert a profile, to the values at which the fit is not rejected."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from talweg.inference.sampling import Sampling
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.records import Inference

LEVEL = 0.95
_TAIL = (1 + LEVEL) / 2
CRITICAL = float(special.chdtri(1, 1 - LEVEL))  # the χ² units by which one restriction is rejected


def quantile(degrees: Any) -> Any:
    """Half an interval, in standard errors."""
    return special.stdtrit(degrees, _TAIL)


def f_tail(ratio: float, above: float, below: float) -> float:
    """The p-value of an F statistic, with so many degrees of freedom."""
    return float(special.fdtrc(above, below, ratio) if below < math.inf else special.chdtrc(above, above * ratio))


def hotelling(statistic: float, count: int, degrees: float) -> float:
    """The p-value of T², for ``count`` gaps whose covariance was estimated with so many ``degrees`` of freedom."""
    return f_tail(statistic / count * (1 - (count - 1) / degrees), count, degrees - count + 1)


def degrees_of(inference: Inference, name: str) -> float:
    """Of Student's t behind an interval. A regression of an earlier release shows them only by the interval's width."""
    error = inference.standard_errors[inference.method][name]
    if inference.method == "classical" and not inference.inverse_hessian and error > 0:
        return float(special.stdtridf(_TAIL, np.ptp(inference.intervals[name]) / 2 / error))
    return inference.degrees.get(name, math.inf)


def critical_rise(reading: Reading, inference: Inference | None, name: str, fun: float, degrees: int) -> float:
    """By how much the profile may exceed its least value within the interval; NaN where nothing says.

    A quadratic objective rises by ``d² / (2 H⁻¹)`` at a distance d, and the quoted interval ends at ``d = t se``.
    Without these figures it is the textbook's rise, or more if other parameters or the weights call for it. ``degrees``
    are those of a regression's residuals.
    """
    if inference is None:
        return math.nan
    errors = inference.standard_errors[inference.method]
    rises = {
        other: float(quantile(degrees_of(inference, other)) * errors[other]) ** 2 / (2 * row[other])
        for other, row in inference.inverse_hessian.items()
        if row[other] > 0 and errors[other] > 0
    }
    return rises.get(name) or float(np.fmax(max(rises.values(), default=math.nan), _textbook(reading, fun, degrees)))


def _textbook(reading: Reading, fun: float, degrees: int) -> float:
    """For targets, the largest that their weights could call for."""
    if reading.kind == "residuals":
        return fun / degrees * float(quantile(degrees)) ** 2 if degrees > 0 else math.nan
    if isinstance(reading, Gmm):
        return CRITICAL if reading.step > 1 else math.nan
    if not isinstance(reading, Moments):
        return CRITICAL / 2
    omega = Sampling.of_targets(reading.targets, reading).omega
    largest = omega.max() if omega.ndim == 1 else np.linalg.eigvalsh(omega)[-1]
    return float(CRITICAL * largest * (1 + 1 / (reading.simulation_ratio or math.inf))) or math.nan
