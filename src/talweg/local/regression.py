"""Slopes and curvature from whatever calls lie about a point.

What a Taylor expansion leaves out is taken for a Gaussian process whose variance grows with the distance x from the
point: ``(x·x')²`` for the second order and ``(x·x')³`` for the third. The slopes are then the generalised least-squares
estimate, and its covariance says which is least known. Near calls weigh most, calls in a line reveal its bend, and no
pattern of points makes the fit singular. For a scalar objective the Hessian stays as near to the last one as the calls
allow, as in Powell's NEWUOA (2006).

Offsets are in radii of the region that the model is for.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from talweg.arrays import Array

_OWN_SHARE = 0.1  # of a call's remainder that no other call shares, which keeps the fit from chasing any one
# Nearer than this many radii, calls weigh no more: simulated moments jump, and rounding is everywhere.
_NEAREST_FOR_LINES, _NEAREST_FOR_BOWLS = 0.45, 0.1
_BEND_OF_BOWLS = 6.5  # radii, over which third-order terms overtake the change in the Hessian


class Fit(NamedTuple):
    """``slopes`` has a row for each output. That along ``weakest`` is known as if from one call ``reach`` away."""

    slopes: Array
    weakest: Array
    reach: float
    hessian: Array | None = None


def lines(x: Array, changes: Array, bend: float) -> Fit:
    """For outputs that are about linear, and whose third-order terms overtake the second ``bend`` radii away."""
    inner, squares = x @ x.T, (x * x).sum(axis=1)
    own = _OWN_SHARE * squares**2 * (1 + squares / bend**2)
    return _regress(x, changes, inner**2 * (1 + inner / bend**2), own, _NEAREST_FOR_LINES**4, 0.05 / bend)[0]


def bowl(x: Array, rises: Array, hessian: Array) -> Fit:
    """For a scalar objective, whose Hessian was last thought to be this."""
    inner, squares, bend = x @ x.T, (x * x).sum(axis=1), _BEND_OF_BOWLS**2
    own, rest = _OWN_SHARE * squares**3 / bend * (1 + squares / bend), rises - ((x @ hessian) * x).sum(axis=1) / 2
    fit, weights = _regress(x, rest[:, None], inner**2 * (1 + inner / bend), own, _NEAREST_FOR_BOWLS**6 / bend, 0.03)
    return fit._replace(hessian=hessian + 2 * (x.T * weights) @ x)


def _regress(x: Array, changes: Array, shared: Array, own: Array, floor: float, prior: float) -> tuple[Fit, Array]:
    """Also each call's weight in the first output's remainder. A slope that no call shows is 0 ± 1/prior."""
    count, dim = x.shape
    covariance = shared + floor
    covariance.flat[:: count + 1] = covariance.diagonal() * (1 + 1e-11) + own + floor
    scales = covariance.diagonal() ** -0.5
    root = cholesky(covariance * scales * scales[:, None], lower=True, check_finite=False)
    whitened = solve_triangular(root, np.hstack([x, changes]) * scales[:, None], lower=True, check_finite=False)
    design, data = whitened[:, :dim], whitened[:, dim:]
    information, axes = np.linalg.eigh(design.T @ design)
    information = np.maximum(information, 0) + prior**2
    slopes = (axes / information) @ (axes.T @ (design.T @ data))
    left = data[:, 0] - design @ slopes[:, 0]
    weights = scales * solve_triangular(root, left, lower=True, trans=1, check_finite=False)
    return Fit(slopes.T, axes[:, 0], float(information[0] ** -0.5)), weights


def nearest(squares: Array, count: int) -> list[int]:
    """By their squared distances, but for the point itself. Where a search has closed in, one call stands for all."""
    order = np.argsort(squares, kind="stable")
    distances = np.sqrt(squares[order])
    apart = np.diff(distances, prepend=0) > 1e-4 * np.minimum(distances, 1)
    apart |= np.abs(distances - 1) < 1e-9  # calls along the axes are equally far, but not at one place
    return list(order[apart & (distances > 1e-3)][:count].tolist())


def balanced(sizes: Array) -> Array:
    """Scaled to a product of 1, so that a region which they stretch keeps its volume."""
    return np.asarray(sizes / np.exp(np.log(sizes).mean()))


def about(offsets: Array, changes: Array, unit: float) -> Array | None:
    """Residuals' slopes on the scale of their standard errors, from calls at these offsets. None if they are too few.

    ``unit`` is the sum of the squared ``changes`` one standard error away. Where searches have closed in, hundreds of
    calls may lie on one spot, and they show only what lies between the jumps of a simulated moment.
    """
    dim, order = offsets.shape[1], np.linalg.norm(offsets, axis=1).argsort(kind="stable")
    with np.errstate(all="ignore"):
        moved = np.square(changes[order]).sum(axis=1) / unit
        order = order[(moved > 0.01) & (moved < math.inf)][: min(12 * dim, 300)]
        if order.size < dim:
            return None
        offsets, changes, metric = offsets[order], changes[order], np.ones(dim)
        for _ in range(2):  # the second time with each axis in its own units
            radius = float(np.sort(np.linalg.norm(offsets * metric, axis=1))[min(2 * dim, order.size) - 1])
            try:
                slopes = lines(offsets * metric / radius, changes, 0.5 / radius).slopes * metric / radius
            except np.linalg.LinAlgError:
                return None
            sizes = np.linalg.norm(slopes, axis=0)
            metric = balanced(np.maximum(sizes, 1e-3 * sizes.max()))
    return slopes if np.isfinite(slopes).all() else None
