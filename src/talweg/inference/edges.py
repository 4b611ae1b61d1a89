"""Edges that no bound or constraint declares: of a penalty, of failures, or of ``feasible``.

At an optimum the value rises on both sides, with the square of the step. Against an edge it leaps on one side, and on
the open side it rises in proportion to the step, however short.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.tolerances import TINY
from talweg.local.design import Calls

AT_EDGE = 3e-4  # of a parameter's size: a search ends nearer than this to an edge that holds it
_FELT = 0.02  # χ² units: the rise at which steps stop growing
_LEAP = 30  # times the rise on the open side, and χ² units at least: no jump of a simulated moment is so high
_BENT = 1 / 3  # of the rise on the open side, by which it may miss twice that of half the step
FEASIBLE = "the edge of `feasible`"


def refused(around: Neighbourhood) -> Array:
    """The steps just beside the point that are not allowed. They cost no call, so no budget hides them."""
    steps = np.r_[around.axes, -around.axes]
    steps *= np.minimum(AT_EDGE, around.room(steps))[:, None]
    return np.asarray(steps[[not around.allows(step) for step in steps]])


def binding_edges(ask: Asker, rise: Callable[[Array], float]) -> Calls[list[tuple[Array, str]]]:
    """The axes on which the objective falls towards a wall, each with that wall in words.

    ``rise`` turns outputs into the objective's rise over the centre, in χ² units; NaN for a failure.
    """

    def rises(steps: Array) -> Calls[Array]:
        found = [rise(outputs) for outputs in (yield from ask(steps))]
        return np.nan_to_num(found, nan=math.inf, posinf=math.inf)

    around, axes = ask.around, ask.around.axes
    room = np.minimum(around.room(axes), around.room(-axes))
    lengths, sides, due = np.minimum(AT_EDGE, room), np.zeros((2, len(axes))), room > 0
    while due.any():
        steps = (axes * lengths[:, None])[due]
        sides[:, due] = (yield from rises(np.r_[steps, -steps])).reshape(2, -1)
        due &= (sides.max(axis=0) <= _FELT) & (lengths < room)
        growth = np.clip(np.sqrt(2 * _FELT / np.maximum(sides.max(axis=0), TINY)), 2, 30)
        lengths = np.where(due, np.minimum(lengths * growth, room), lengths)
    shut, open_ = sides.max(axis=0), sides.min(axis=0)
    leaps = (open_ > 0) & (shut > _LEAP * np.maximum(open_, 1))
    towards = (axes * (lengths * np.where(sides[0] > sides[1], 1, -1))[:, None])[leaps]
    # The first step may span many standard errors, if a parameter is tiny. Only a short one shows the slope there.
    away = -towards * np.minimum(2 * _FELT / open_[leaps], 1)[:, None]
    whole, half = (yield from rises(np.r_[away, away / 2])).reshape(2, -1)
    held = np.abs(2 * half - whole) < _BENT * whole
    return [(step, _wall(around, step, rise)) for step, rise in zip(towards[held], shut[leaps][held], strict=True)]


def _wall(around: Neighbourhood, step: Array, rise: float) -> str:
    if not around.allows(step):
        return FEASIBLE
    return (
        f"the edge of {'a penalty, where the objective jumps' if rise < math.inf else 'a region where the model fails'}"
    )
