"""Points from which constrained searches may start."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.search.constrained.gaps import measured
from talweg.search.context import Context
from talweg.space.restoration import restored

_DRAWS = 2000  # among which those that promise to be feasible are chosen
_MOST_FITTED_PARAMETERS, _MOST_FITTED_CALLS = 12, 400


def spread_out(context: Context, count: int) -> Array:
    """The rows of a Latin hypercube, moved onto the constraints that cost no call."""
    rng, shape = context.generator("sample")[1], (count, context.dim)
    return _rows(context, (rng.random(shape).argsort(axis=0) + rng.random(shape)) / count)


def promising(context: Context, count: int) -> Array:
    """Random rows that quadratics, fitted to the inequalities, expect to be feasible or nearly so.

    Where little of the box is feasible, searches from outside all enter that part by its edge, and miss what lies
    within. The objective plays no part, so these are as independent as any other starts.
    """
    ledger = context.ledger
    entries = [entry for entry in ledger.known()[:_MOST_FITTED_CALLS].tolist() if ledger.scores[entry] < math.inf]
    points = context.points(entries)
    kept = np.unique(points.round(3), axis=0, return_index=True)[1]  # differences would count one point many times
    if context.dim > _MOST_FITTED_PARAMETERS or kept.size < 2 * context.dim + 2:
        return spread_out(context, count)
    gaps = np.array([measured(context, entries[place]).gaps for place in kept])
    gaps /= np.median(np.abs(gaps), axis=0) + 1e-3 * np.abs(gaps).max(axis=0) + 1e-300
    weights = 1 / (1 + np.abs(gaps).max(axis=1, keepdims=True))  # the fit matters most where the gaps are small
    fitted = np.linalg.lstsq(weights * _terms(points[kept]), weights * gaps, rcond=1e-8)[0]
    drawn = context.space.project(context.generator("sample")[1].random((_DRAWS, context.dim)))
    violations = np.maximum(_terms(drawn) @ fitted, 0).sum(axis=1)
    return _rows(context, drawn[violations.argsort(kind="stable")[:count]])


def _terms(points: Array) -> Array:
    centred = np.c_[np.ones(len(points)), points - 0.5]
    first, second = np.triu_indices(centred.shape[1])
    return np.asarray(centred[:, first] * centred[:, second])


def _rows(context: Context, points: Array) -> Array:
    space = context.space
    return space.from_cube(
        np.array([restored(space, point, equalities=True) for point in points]) if space.cheap else points
    )
