"""Tells a constrained polish what the ledger holds on a point, beyond its rank."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.objectives.answers import NOTHING, Answer
from talweg.objectives.conditions import MET
from talweg.search.context import Context
from talweg.space.cheap import TOLERANCE, Measured
from talweg.space.restoration import cheap_slopes, restored
from talweg.stages.constrained.linearised import Look
from talweg.stages.constrained.oracle import Texture

_TELLING = 100  # times its tolerance: a constraint that varies less over the box holds or fails by its units alone
_EARLY_CALLS = 30
_ROUNDING = 1e-13  # a gap that never exceeds this belongs to an identity


def measured(context: Context, entry: int) -> Measured:
    """The constraints at an entry whose call worked."""
    assert context.problem.conditions
    return context.problem.conditions.measure(context.ledger.row(entry), context.ledger.answer(entry))


def faintest(context: Context) -> tuple[str, float] | None:
    """A constraint whose units are too small for its tolerance, with the largest gap that the first calls showed."""
    entries = [
        entry for entry in context.ledger.known()[:_EARLY_CALLS].tolist() if context.ledger.scores[entry] < math.inf
    ]
    if len(entries) < 2 or np.ptp(context.points(entries), axis=0).max() < 0.1:
        return None
    found = measured(context, entries[0])
    reach = np.abs([measured(context, entry).gaps for entry in entries]).max(axis=0)
    places = np.flatnonzero((found.sizes == 1) & (reach < _TELLING * TOLERANCE) & (reach > _ROUNDING))
    cheap = context.space.cheap.measure(context.ledger.row(entries[0])).gaps.size if context.space.cheap else 0
    places = places[places < reach.size - cheap]  # the calls were placed so as to meet the cheap ones
    return (found.texts[places[0]], float(reach[places[0]])) if places.size else None


class LedgerOracle:
    """For one search from the entry ``start``. ``optima`` lists the entries at which it may end early."""

    def __init__(self, context: Context, texture: Texture, start: int, optima: list[int]) -> None:
        self._space, self._ledger, self._problem = context.space, context.ledger, context.problem
        self.texture, self.tolerance = texture, context.problem.settings.tolerance or 0.0
        points = context.points([start, *optima])
        self._entries = dict(zip((point.tobytes() for point in points), (start, *optima), strict=True))
        self._ends = [(point, self._ledger.scores[entry]) for point, entry in zip(points[1:], optima, strict=True)]
        for point, entry in zip(points[1:], optima, strict=True):  # rounding may take the round trip to a neighbour
            self._ledger.alias(self._space.from_cube(point[None])[0], entry)

    def _entry(self, point: Array) -> int:
        entry = self._entries.get(point.tobytes())
        return entry or self._ledger.index.get(self._space.from_cube(point[None]).tobytes(), NO_CALL)

    def look(self, point: Array) -> Look | None:
        entry = self._entry(point)
        if self._ledger.scores[entry] == math.inf:
            return None
        return self._look(self._ledger.row(entry), self._ledger.answer(entry))

    def _look(self, row: Array, answer: Answer) -> Look:
        assert self._problem.conditions
        value, residuals = self._problem.reading.score(answer)
        found = self._problem.conditions.measure(row, answer)
        solved = bool((found.violations <= MET * found.sizes * found.equal).all())
        return Look(value, NOTHING if residuals is None else residuals, found.gaps, found.equal, found.met, solved)

    def guess(self, point: Array, near: Array) -> list[Look] | None:
        entry, problem = self._entry(point), self._problem
        answer, row = self._ledger.answer(entry), self._ledger.row(entry)
        slopes = answer.jacobian if problem.has_residuals else answer.gradient
        if slopes is None or (self._space.formulas and problem.reading.kind != "moments"):
            return None
        numbers = answer.numbers if problem.has_residuals else answer.numbers.sum(keepdims=True)
        slopes = slopes.reshape(numbers.size, -1)
        rows = self._space.from_cube(near)
        looks = [self._look(other, answer._replace(numbers=numbers + slopes @ (other - row))) for other in rows]
        return looks if all(np.isfinite(look.outputs).all() for look in looks) else None

    def restored(self, point: Array, *, equalities: bool) -> Array:
        return restored(self._space, point, equalities=equalities)

    def walls(self, point: Array) -> tuple[Array, Array]:
        space = self._space
        normals, slack = space.inequalities(point)
        if not space.cheap:
            return normals, slack
        found = space.cheap.measure(space.from_cube(point[None])[0])
        slopes = cheap_slopes(space, space.cheap, point)[~found.equal]
        return np.vstack([normals, slopes]), np.r_[slack, np.maximum(-found.gaps[~found.equal], 0)]

    def ends(self) -> list[tuple[Array, float]]:
        return self._ends
