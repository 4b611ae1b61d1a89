"""Intervals that invert a profile: the values of a parameter at which the best fit is not rejected."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from talweg.analysis.inference.sampling import Sampling
from talweg.analysis.inference.summary import LEVEL
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.records import Inference


def critical_rise(reading: Reading, inference: Inference | None, name: str, fun: float, degrees: int) -> float:
    """By how much the profile may exceed its least value within the interval; NaN where nothing says.

    Under weights that are not optimal the rise is a multiple of a chi-squared variable: the ratio of the estimate's
    variance to what the weights alone imply. If that is unknown, the largest that it could be is taken.
    ``degrees`` are those of a regression's residuals.
    """
    if inference is None:
        return math.nan
    quantile, error = float(special.chdtri(1, 1 - LEVEL)), inference.standard_errors[inference.method][name]
    sampled = inference.standard_errors.get("without_fixed", {}).get(name, error)
    wider = (error / sampled) ** 2 if sampled > 0 else 1.0
    if reading.kind == "residuals":
        return wider * fun / degrees * float(special.fdtri(1, degrees, LEVEL)) if degrees > 0 else math.nan
    if not isinstance(reading, Moments):
        return wider * quantile / 2
    assert reading.covariance is not None
    slopes, root = np.array([inference.sensitivity[name][target] for target in reading.names]), reading.root
    if np.isfinite(slopes).all():
        inverse = np.divide(1, root, out=np.zeros(root.shape), where=root != 0) if root.ndim == 1 else None
        if implied := np.square(slopes @ np.linalg.pinv(root) if inverse is None else slopes * inverse).sum():
            return float(quantile * error**2 / implied)
    omega = Sampling.of_targets(reading.targets, root, reading.covariance).omega
    assert omega is not None
    largest = omega.max() if omega.ndim == 1 else np.linalg.eigvalsh(omega)[-1]
    return float(quantile * largest * (1 + 1 / (reading.simulation_ratio or math.inf))) or math.nan


def crossing(inside: tuple[float, float], outside: tuple[float, float]) -> float:
    """Between two points, each a value and its rise as a share of the critical one. A parabola is met exactly."""
    (near, low), (far, high) = ((at, math.sqrt(max(share, 0))) for at, share in (inside, outside))
    return near + (far - near) * ((1 - low) / (high - low) if high < math.inf else 0.5)


def end(points: Iterable[tuple[float, float]], side: int, limit: float) -> float:
    """The outermost value on a ``side`` that is not rejected. It is ``limit`` if no point beyond it is."""
    outwards = sorted(points, key=lambda point: side * point[0])
    last = max(place for place, (_, share) in enumerate(outwards) if share <= 1)
    return limit if last == len(outwards) - 1 else crossing(outwards[last], outwards[last + 1])
