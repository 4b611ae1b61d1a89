"""By how much two values may differ and still count as equal."""

from __future__ import annotations

import math

from talweg.local.constants import DEVIATIONS, ROUNDING
from talweg.search.context import Context

_CLIFF = 1e3  # χ² units
_OF_THE_VALUE, _OF_A_UNIT = 1e-9, 1e-10  # the shares that a descent on differences leaves
_AT_MOST = 1e-6  # of the spread, or of a χ² unit: no more is put down to rounding, however large the value


def rounding(context: Context) -> float:
    """By how much the values of searches that end at one smooth optimum may differ."""
    size, spread, unit = abs(context.lowest), context.spread, context.unit
    error = max(min(_OF_THE_VALUE * size, _AT_MOST * spread), ROUNDING * size, ROUNDING * spread)
    if unit:  # however steep the walls, a fixed share of a χ² unit is no rounding
        error = min(max(error, _OF_A_UNIT * unit), max(_AT_MOST * unit, ROUNDING * size))
    return max(error, 2 * context.rounding * size)


def precision(context: Context) -> float:
    """The same, with roughness and noise."""
    # Jumps that dwarf both the best value and its sampling error are a cliff, and excuse no gap between two values.
    most = max(_CLIFF * context.unit, abs(context.lowest)) if context.unit else math.inf
    blurs = [end.blur for end in context.evidence.ends if end.blur and context.value(end) <= context.lowest + end.blur]
    return max(rounding(context), DEVIATIONS * context.evidence.noise, min(context.evidence.roughness, most), *blurs)


def value_tolerance(context: Context) -> float:
    """Values this close to the best count as equal to it."""
    return max(precision(context), context.tolerance)
