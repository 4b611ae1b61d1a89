"""The units in which values are compared: χ² units where the problem has them, else the shape near the best point."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.problem import Problem

if TYPE_CHECKING:
    from talweg.search.context import Context

_CLIFF = 1e3  # χ² units
_SHARE_OF_A_UNIT = 0.01  # of a χ² unit, which is a tenth of a standard error


def chi_square_unit(problem: Problem) -> float:
    """By how much the value rises a standard error away from its optimum; 0 if that is not known.

    Under weights that do not follow the targets' precision, it is that of the target which counts least.
    """
    reading = problem.reading
    if isinstance(reading, Gmm):
        return float(reading.covariance is not None)
    if not isinstance(reading, Moments):
        return 0.5 if reading.kind == "likelihood" else 0.0
    if reading.covariance is None:
        return 0.0
    root, covariance = reading.root, reading.covariance
    if root.ndim == 1:
        variances = root**2 * (covariance if covariance.ndim == 1 else np.diag(covariance))
    else:
        variances = ((root * covariance if covariance.ndim == 1 else root @ covariance) * root).sum(axis=1)
    return float(variances[variances > 0].min(initial=math.inf)) if variances.any() else 0.0


def local_spread(context: Context) -> float:
    """What the value would rise by over the cube if it bent everywhere as it does near the best point.

    A steep wall or a penalty far away plays no part. Where no call lies near, the sample's spread stands in.
    """
    ledger, best = context.ledger, context.best.entry
    entries = context.entries_about(best)
    distances = np.linalg.norm(context.points(entries) - context.points([best]), axis=1)
    rises = ledger.values(entries) - context.lowest
    _, which, ties = np.unique(rises, return_inverse=True, return_counts=True)  # a penalty is one value many times
    near = np.flatnonzero(
        (distances > 1e-7) & (distances < 1e-2) & (rises > 0) & (rises < math.inf) & (ties[which] < 3)
    )
    near = near[distances[near].argsort(kind="stable")[: 8 * context.dim]]
    with np.errstate(over="ignore"):
        bends = rises[near] / distances[near] ** 2
    return min(context.candidates.spread, float(np.quantile(bends, 0.9)) if bends.size > 2 else math.inf)


def rounding(context: Context) -> float:
    """By how much the values of searches that end at one smooth optimum may differ."""
    size, spread = abs(context.lowest), context.spread
    error = max(min(1e-9 * size, 1e-6 * spread), 1e-14 * size, 1e-14 * spread)
    if context.unit:  # however steep the walls, a fixed share of a χ² unit is no rounding
        error = min(max(error, 1e-10 * context.unit), max(1e-6 * context.unit, 1e-14 * size))
    return max(error, 2 * context.rounding * size)


def precision(context: Context) -> float:
    """The same, with roughness and noise."""
    # Jumps that dwarf both the best value and its sampling error are a cliff, and excuse no gap between two values.
    most = max(_CLIFF * context.unit, abs(context.lowest)) if context.unit else math.inf
    blurs = [end.blur for end in context.evidence.ends if end.blur and context.value(end) <= context.lowest + end.blur]
    return max(rounding(context), 3 * context.evidence.noise, min(context.evidence.roughness, most), *blurs)


def value_tolerance(context: Context) -> float:
    """Values this close to the best count as equal to it."""
    return max(precision(context), context.tolerance)


def asked_tolerance(problem: Problem, unit: float) -> float:
    return problem.settings.tolerance or _SHARE_OF_A_UNIT * unit
