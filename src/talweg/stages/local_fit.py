"""Models of the objective near a point, fitted to whatever calls lie about it.

What a Taylor expansion leaves out is taken for a Gaussian process whose variance grows with the distance x from the
point: ``(x·x')²`` for the second order and ``(x·x')³`` for the third. The slopes are then the generalised least-squares
estimate. Near calls weigh most, calls in a line reveal its bend, and no pattern of points makes the fit singular.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from talweg.arrays import Array

_OWN_SHARE = 0.1  # of a call's remainder that no other call shares
# Nearer than this many radii, calls weigh no more: simulated moments jump, and rounding is everywhere.
_NEAREST_FOR_RESIDUALS, _NEAREST_FOR_VALUES = 0.45, 0.1
_BEND_OF_RESIDUALS = 0.5  # the distance in the cube over which third-order terms overtake second-order ones
_BEND_OF_VALUES = 6.5  # the same in radii, for a third order against the change in the Hessian


class Fit(NamedTuple):
    """``value + gradient @ step + step @ hessian @ step / 2``.

    The slope along ``blind`` is the least known: as well as if the nearest call that way were ``reach`` away.
    """

    gradient: Array
    hessian: Array
    blind: Array
    reach: float


def of_residuals(offsets: Array, rises: Array, residuals: Array, radius: float) -> Fit:
    """Gauss-Newton's model. ``rises`` has, for each of the ``offsets``, the change in the residuals."""
    jacobian, blind, reach = slopes_of(offsets, rises, radius)
    return Fit(2 * residuals @ jacobian, 2 * jacobian.T @ jacobian, blind, reach)


def slopes_of(offsets: Array, rises: Array, radius: float) -> tuple[Array, Array, float]:
    """The Jacobian, its least known direction and the reach along that."""
    x, bend = offsets / radius, (_BEND_OF_RESIDUALS / radius) ** 2
    inner, squares = x @ x.T, (x * x).sum(axis=1)
    own = _OWN_SHARE * squares**2 * (1 + squares / bend)
    slopes, _, blind, reach = _regress(x, rises, inner**2 * (1 + inner / bend), own, _NEAREST_FOR_RESIDUALS**4, radius)
    return slopes.T / radius, blind, reach * radius


def of_values(offsets: Array, rises: Array, hessian: Array, radius: float) -> Fit:
    """A quadratic whose Hessian stays as near to the last one as the calls allow, as in Powell's NEWUOA."""
    x, hessian, bend = offsets / radius, hessian * radius**2, _BEND_OF_VALUES**2
    inner, squares = x @ x.T, (x * x).sum(axis=1)
    own = _OWN_SHARE * squares**3 / bend * (1 + squares / bend)
    rest = rises - ((x @ hessian) * x).sum(axis=1) / 2
    shared = inner**2 * (1 + inner / bend)
    slopes, weights, blind, reach = _regress(x, rest[:, None], shared, own, _NEAREST_FOR_VALUES**6 / bend, 0.3)
    return Fit(slopes[:, 0] / radius, (hessian + 2 * (x.T * weights) @ x) / radius**2, blind, reach * radius)


def _regress(
    x: Array, rises: Array, shared: Array, own: Array, floor: float, prior: float
) -> tuple[Array, Array, Array, float]:
    """The slopes, each call's weight in the first column's remainder, the least known direction and its deviation."""
    count, dim = x.shape
    covariance = shared + floor
    covariance.flat[:: count + 1] = covariance.diagonal() * (1 + 1e-11) + own + floor
    scales = covariance.diagonal() ** -0.5
    root = cholesky(covariance * scales * scales[:, None], lower=True, check_finite=False)
    whitened = solve_triangular(root, np.hstack([x, rises]) * scales[:, None], lower=True, check_finite=False)
    design, data = whitened[:, :dim], whitened[:, dim:]
    information, axes = np.linalg.eigh(design.T @ design)
    information = np.maximum(information, 0) + 0.01 * prior**2  # a slope that no call shows is taken for 0
    slopes = (axes / information) @ (axes.T @ (design.T @ data))
    weights = scales * solve_triangular(
        root, data[:, 0] - design @ slopes[:, 0], lower=True, trans=1, check_finite=False
    )
    return slopes, weights, axes[:, 0], float(information[0] ** -0.5)


def step_within(gradient: Array, hessian: Array, radius: float, normals: Array, slack: Array) -> Array:
    """About the lowest point of the quadratic within the radius, where ``normals @ step <= slack``.

    A face that the step meets is followed from there on.
    """
    step, free, met = np.zeros(gradient.size), np.eye(gradient.size), list[int]()
    while free.size:
        left = max(radius**2 - float(step @ step), 0.1 * radius**2) ** 0.5
        move = free @ _within_ball((gradient + hessian @ step) @ free, free.T @ hessian @ free, left)
        usage, room = normals @ move, np.maximum(slack - normals @ step, 0)
        usage[met] = 0
        if not (over := usage > room + 1e-13).any():
            return step + move
        shares = np.where(over, room / np.where(over, usage, 1), np.inf)
        met.append(int(shares.argmin()))
        step = step + shares[met[-1]] * move
        free = np.linalg.svd(normals[met])[2][len(met) :].T
    return step


def _within_ball(gradient: Array, hessian: Array, radius: float) -> Array:
    """Moré and Sorensen's Newton iteration on the damping."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    size = max(float(np.abs(curvatures).max()), float(np.abs(slopes).max()) / radius)
    if not 0 < size < np.inf:
        return np.zeros(gradient.size)
    slopes, curvatures = slopes / size, curvatures / size
    damping = max(0, -curvatures[0]) * (1 + 1e-9) + 1e-13
    for _ in range(30):
        step = slopes / (curvatures + damping)
        if (length := float(step @ step) ** 0.5) <= 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (curvatures + damping)))
    return np.asarray(-axes @ step)
