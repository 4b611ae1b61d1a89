"""Bounds as SciPy's solvers take them: all the lower ones, and then all the upper ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief
from talweg.space.kinds import is_list


def as_pairs(bounds: Any, x0: Any, *, least_squares: bool = False) -> tuple[Any, list[str]]:
    """A pair for each parameter, and any warning. Whatever is not in SciPy's form is left as it is.

    Two lists of two are pairs, unless they make no sense as such.
    """
    start = _floats(() if x0 is None else x0, np.empty(0))
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        if (pairs := _zipped(bounds.lb, bounds.ub, start)) is None:
            raise InputError(f"bounds: found {brief(bounds)}; give as many lower bounds as upper ones", ("parameters",))
        return pairs, []
    if not is_list(bounds) or len(bounds) != 2:
        return bounds, []
    lower, upper = (_floats(side, np.empty((0, 0))) for side in bounds)
    if lower.shape == upper.shape == (2,):
        return _either_way(bounds, np.array([lower, upper]), start, least_squares=least_squares)
    is_bare, is_uneven = lower.ndim == upper.ndim == start.size == 0, len({*lower.shape, *upper.shape}) > 1
    pairs = _zipped(lower, upper, start)
    return bounds if pairs is None or is_bare or is_uneven else pairs, []


def _floats(value: Any, otherwise: Array) -> Array:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return otherwise


def _zipped(lower: Array, upper: Array, start: Array) -> Array | None:
    """One number stands for all, and the start tells how many there are if neither side does."""
    count = max(lower.size, upper.size)
    count = np.atleast_1d(start).shape[-1] if count == 1 and start.size else count
    try:
        return np.column_stack([np.broadcast_to(lower, count), np.broadcast_to(upper, count)])
    except ValueError:
        return None


def _either_way(bounds: Any, ours: Array, start: Array, *, least_squares: bool) -> tuple[Any, list[str]]:
    """SciPy's form is likely for least squares, or as a tuple of lists; ours is likely as a list of tuples."""
    theirs = ours.T
    if not (theirs[:, 0] < theirs[:, 1]).all() or (ours == theirs).all():
        return bounds, []
    starts = start.reshape(-1, 2) if start.shape[-1:] == (2,) else np.empty((0, 2))
    fits = [_makes_sense(pairs, starts) for pairs in (ours, theirs)]
    form = type(bounds), *(isinstance(side, tuple) for side in bounds)
    is_likely, has_constant = least_squares or form == (tuple, False, False), (ours[:, 0] == ours[:, 1]).any()
    if fits == [False, True] and is_likely:
        return theirs, []
    is_doubtful = is_likely and has_constant if form == (list, True, True) else is_likely or has_constant
    if not (all(fits) and is_doubtful):
        return bounds, []
    return bounds, [
        f"bounds: {brief(bounds)} is read as a pair for each parameter, so the first lies in {ours[0].tolist()}. If it "
        "is SciPy's (lower, upper), write scipy.optimize.Bounds(lower, upper); if not, "
        + ("name the parameters" if has_constant else "write a list of tuples")
    ]


def _makes_sense(pairs: Array, starts: Array) -> bool:
    lower, upper = pairs.T
    holds_numbers = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    return bool(holds_numbers.all() and ((lower <= starts) & (starts <= upper)).all())
