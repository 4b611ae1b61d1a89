"""Edges that no bound or constraint declares: of a penalty, of failures, or of ``feasible``."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from talweg.analysis.inference.neighbourhood import Line, Neighbourhood, Probe, together
from talweg.arrays import Array

_FELT = 0.02  # chi-squared units: the rise at which steps stop growing
_WALL = 30  # times the rise on the open side
_LINEAR = 3  # a rise grows twofold with its step on a slope, and fourfold at an optimum


def binding_edges(around: Neighbourhood, rise: Callable[[Array], float]) -> Probe[list[tuple[Array, str]]]:
    """The axes on which the objective falls towards a wall, each with that wall in words.

    ``rise`` turns outputs into the objective's rise over the centre, in chi-squared units; NaN for a failure.
    """
    walls = yield from together([_wall(around, around.line(axis), rise) for axis in around.axes])
    return [(axis, wall) for axis, wall in zip(around.axes, walls, strict=True) if wall]


def _wall(around: Neighbourhood, line: Line, rise: Callable[[Array], float]) -> Probe[str]:
    step = min(3e-4 * line.size, line.room)
    while True:
        sides = np.outer([step, -step], line.axis)
        rises = np.nan_to_num([rise(outputs) for outputs in (yield sides)], nan=math.inf, posinf=math.inf)
        if rises.max() > _FELT or step >= line.room:
            break
        step = min(step * np.clip(math.sqrt(2 * _FELT / max(rises.max(), 1e-300)), 2, 30), line.room)
    shut, open_ = rises.argmax(), rises.min()
    if not 0 < _WALL * open_ < rises[shut]:
        return ""
    (half,) = yield sides[1 - shut, None] / 2
    if not open_ / _LINEAR < rise(half) < open_ / 1.5:
        return ""
    if rises[shut] < math.inf:
        return "the edge of a penalty, where the objective jumps"
    return "the edge of a region where the model fails" if around.allows(sides[shut]) else "the edge of `feasible`"
