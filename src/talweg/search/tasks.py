"""What a search method may read of the ledger."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL, Ledger
from talweg.objectives.readings import folded
from talweg.problem import Problem
from talweg.space.space import Space
from talweg.stages.base import Known, Search

MOST_FITTED_CALLS = 6000  # then differences take over, lest a cheap model wait for the fitting
_TWIN = 1e-13  # of a number, that its way to the cube and back may lose


class Readers:
    """The answers at points of the cube, for a search from the entry ``start``; a scan's is ``NO_CALL``."""

    def __init__(self, problem: Problem, ledger: Ledger, start: int, groups: int) -> None:
        self._problem, self._space, self._ledger = problem, problem.space, ledger
        self._start, self._groups = start, groups
        space = problem.space
        row = ledger.row(start) if start else next(iter(problem.starts), space.middle)
        self.point = space.to_cube(row[None])[0]
        # Rounding may take the round trip to a neighbour of the row, which is not worth a call.
        if start and (np.abs((twin := space.from_cube(self.point[None])[0]) - row) <= _TWIN * np.abs(row)).all():
            ledger.alias(twin, start)

    def _entry(self, point: Array) -> int:
        if self._start and (point == self.point).all():
            return self._start
        return self._ledger.index.get(self._space.from_cube(point[None]).tobytes(), NO_CALL)

    def residuals(self, point: Array) -> Array | None:
        return self._ledger.residuals.get(self._entry(point))

    def gradient(self, point: Array) -> Array | None:
        found = self._ledger.answer(self._entry(point)).gradient
        return None if found is None else self._space.cube_gradient(point, self._ledger.sign * found)

    def jacobian(self, point: Array) -> Array | None:
        found = self._problem.reading.slopes(self._ledger.answer(self._entry(point)))
        return None if found is None else self._space.cube_gradient(point, found)

    def terms(self, point: Array) -> Array | None:
        found = self._ledger.answer(self._entry(point)).numbers
        return self._ledger.sign * folded(found, self._groups) if found.size > 1 else None


def known_calls(space: Space, ledger: Ledger) -> Known:
    """Of very many, the best and the latest."""
    entries, half = ledger.known(), MOST_FITTED_CALLS // 2
    entries = entries[(ledger.values(entries) < math.inf) & ~np.isin(entries, list(ledger.repeats))]
    if len(entries) > MOST_FITTED_CALLS:
        best = ledger.values(entries).argsort(kind="stable")[:half]
        entries = entries[np.union1d(best, np.arange(len(entries))[-half:])]
    residuals = list(map(ledger.residuals.get, entries.tolist()))
    return Known(space.to_cube(ledger.rows(entries)), ledger.values(entries), residuals)


def by_the_priors(space: Space, search: Search) -> Search:
    """An even sample of the cube becomes one of the priors."""
    priors = space.parameters.priors
    assert priors
    values: Any = None
    with contextlib.suppress(StopIteration):
        while True:
            points = np.asarray(search.send(values))
            shares = np.full((len(points), space.lower.size), 0.5)
            shares[:, space.free] = points
            values = yield space.project(space.to_cube(priors.followed(space.from_cube(points), shares)))
