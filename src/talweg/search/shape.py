"""The slopes of the residuals about an optimum, from the calls already made there."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Track
from talweg.local import regression
from talweg.local.constants import WALL
from talweg.search.units import on_a_plateau

if TYPE_CHECKING:
    from talweg.search.context import Context

MOST_FITTED = 60  # parameters, for a regression of residuals
MISS = 0.3  # the share by which an optimum's local model may miss the answers in its basin
_SLACK = 0.01  # of the cube, for a parameter that happens to be right already, where there are no standard errors


class Shape(NamedTuple):
    """What the calls made so far show at the best point."""

    slopes: Array | None = None
    errors: Array | None = None  # how far each coordinate moves, the others following, before the value rises by a unit


def shape_at_best(context: Context) -> Shape:
    around = context.evidence.examination.surroundings
    if not (context.best.entry and context.is_linear):
        return Shape()
    near = context.lowest + max(context.tolerance, 1e-6 * abs(context.lowest))
    slopes = last_slopes(end for end in context.evidence.ends if context.value(end) <= near)
    if not context.unit:
        return Shape(slopes)
    if context.dim <= MOST_FITTED and (slopes is None or not around or around.texture != "smooth"):
        slopes = slopes if (found := regressed(context, context.unit)) is None else found
    if slopes is None or not is_full_rank(slopes):
        return Shape(slopes)
    return Shape(slopes, math.sqrt(context.unit) * np.linalg.norm(np.linalg.pinv(slopes, rtol=1e-12), axis=1))


class Bottom:
    """The linear model of the residuals at an optimum."""

    def __init__(self, context: Context, entry: int, slopes: Array, roughness: float) -> None:
        self.entry, self._ledger, self._point = entry, context.ledger, context.points([entry])[0]
        self._slopes, self._inverse, self._blur = slopes, np.linalg.pinv(slopes), math.sqrt(roughness)
        self._reach = np.linalg.norm(self._inverse, axis=1)
        self._errors = math.sqrt(context.unit) * self._reach if context.unit else _SLACK

    @classmethod
    def at(cls, context: Context, entry: int, slopes: Array | None, roughness: float = 0.0) -> Bottom | None:
        if slopes is None or not is_full_rank(slopes) or context.binds(entry):
            return None
        return cls(context, entry, slopes, roughness)

    def predicts(self, entry: int, point: Array) -> bool:
        """Whether it foresees the residuals of a call, and a Newton step from there would close in on every axis."""
        ledger = self._ledger
        centre, found = ledger.residuals[self.entry], ledger.residuals[entry]
        if ledger.scores[entry] < ledger.scores[self.entry]:
            return False
        away = point - self._point
        missed = found - centre - (expected := self._slopes @ away)
        size = math.sqrt(expected @ expected)
        if math.sqrt(missed @ missed) > MISS * size + self._blur:
            return False
        # A parameter that happens to be right already may miss by a little of what the others do.
        slack = np.minimum(MISS / 3 * size * self._reach, self._errors) + self._blur * self._reach
        return bool((np.abs(self._inverse @ missed) <= MISS * np.abs(away) + slack).all())


def last_slopes(ends: Iterable[Track]) -> Array | None:
    """From the differences with which one of these descents ended."""
    return next((end.slopes for end in ends if end.slopes is not None), None)


def regressed(context: Context, unit: float, part: slice = slice(None)) -> Array | None:
    """At the best point, along the cube's coordinates, from a ``part`` of the known calls."""
    known, entry = context.known(), context.best.entry
    offsets = (known.points - context.points([entry]))[part]
    near = np.linalg.norm(offsets, axis=1).argsort(kind="stable")
    values = known.values[part][near]
    is_penalty = on_a_plateau(values) & (values > context.lowest + WALL * unit)
    near = near[~is_penalty][: 60 * context.dim]
    residuals, centre = known.residuals[part], context.ledger.residuals[entry]
    changes = np.array([residuals[place] for place in near]).reshape(-1, centre.size) - centre
    return regression.about(offsets[near], changes, unit)


def is_full_rank(slopes: Array) -> bool:
    sizes = np.linalg.norm(slopes, axis=0)
    return bool(sizes.all() and np.linalg.matrix_rank(slopes / sizes, rtol=1e-5) == slopes.shape[1])
