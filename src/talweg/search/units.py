"""The units in which values are compared: χ² units where the problem has them, else the shape near the best point."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array, Mask
from talweg.calls.ledger import Ledger
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.problem import Problem
from talweg.space.space import Space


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


def local_spread(space: Space, ledger: Ledger, best: int) -> float:
    """What the value would rise by over the cube if it bent everywhere as it does near the ``best`` entry.

    A steep wall or a penalty far away plays no part. It is inf where no call lies near.
    """
    # Calls made shortly before or after it lie near it as a rule.
    entries, reach = ledger.known(), 30 + 10 * space.dim
    place = int(np.append(entries == best, True).argmax())
    entries = entries[max(0, place - reach) : place + reach]
    points = space.to_cube(ledger.rows(np.append(best, entries)))
    distances, rises = np.linalg.norm(points[1:] - points[0], axis=1), ledger.values(entries) - ledger.scores[best]
    near = np.flatnonzero(
        (distances > 1e-7) & (distances < 1e-2) & (rises > 0) & (rises < math.inf) & ~on_a_plateau(rises)
    )
    near = near[distances[near].argsort(kind="stable")[: 8 * space.dim]]
    with np.errstate(over="ignore"):
        bends = rises[near] / distances[near] ** 2
    return float(np.quantile(bends, 0.9)) if bends.size > 2 else math.inf


def on_a_plateau(values: Array) -> Mask:
    """Those that occur more than twice, as a penalty does."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ties[which] > 2)
