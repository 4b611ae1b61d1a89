"""Bounds as SciPy's solvers take them: all the lower ones, and then all the upper ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief


def as_pairs(bounds: Any, x0: Any, *, least_squares: bool = False) -> tuple[Any, list[str]]:
    """A pair for each parameter, and any warning. Whatever is not in SciPy's form is left as it is.

    Two lists of two are pairs, unless they make no sense as such.
    """
    is_object = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    sides = (bounds.lb, bounds.ub) if is_object else bounds
    if not isinstance(sides, list | tuple | np.ndarray):
        return bounds, []
    try:
        lower, upper = (np.array(side, dtype=float) for side in sides)
        start = np.array(x0 if isinstance(x0, list | tuple | np.ndarray | float | int) else (), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return bounds, []
    count = max(lower.size, upper.size)
    count = start.shape[-1] if count == 1 and start.size else count
    if is_object and (lower.ndim > 1 or {lower.size, upper.size} - {1, count}):
        raise InputError(f"bounds: found {brief(bounds)}; give as many lower bounds as upper ones", ("parameters",))
    are_pairs = lower.shape == upper.shape == (2,)
    is_bare = not (lower.ndim or upper.ndim or start.size)
    is_uneven = lower.ndim == upper.ndim == 1 and lower.size != upper.size
    if not is_object and (max(lower.ndim, upper.ndim) > 1 or is_bare or is_uneven):
        return bounds, []
    theirs = np.c_[np.broadcast_to(lower, count), np.broadcast_to(upper, count)]
    if is_object or not are_pairs:
        return theirs, []
    ours = theirs.T
    if not (theirs[:, 0] < theirs[:, 1]).all() or (ours == theirs).all():
        return bounds, []
    starts = start.reshape(-1, 2) if start.shape[-1:] == (2,) else np.empty((0, 2))
    fits = [_makes_sense(pairs, starts) for pairs in (ours, theirs)]
    has_constant = bool((ours[:, 0] == ours[:, 1]).any())
    is_usual = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    is_scipys = isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds)
    if fits == [False, True] and (least_squares or is_scipys):
        return theirs, []
    is_doubtful = least_squares and has_constant if is_usual else least_squares or has_constant or is_scipys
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
