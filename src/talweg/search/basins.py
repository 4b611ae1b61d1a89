"""The one test that ends a search early: a known optimum's local model predicts its answers.

For residuals that model is linear, and the test costs no call. For a scalar objective it is a power of the distance,
as a rule the square, at all scales of the way there.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.shape import MISS, Bottom, last_slopes
from talweg.stages.base import Search

_MOST_BASINS = 20
_NEAR = 5.0  # radii of the same point, within which a scalar objective is tested: from afar two optima look like one
_AT_HAND = 0.02  # the same, until it is known to be isolated: in a flat valley, one start in 500 comes so near another
_SHARES = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-4])  # of the way from the optimum
_NEXT_TEST = 0.1  # of the gap at the last


class Basins:
    """The optima that may end a search. To join a point of a flat valley would hide it, so each must be isolated."""

    def __init__(self, context: Context) -> None:
        self._context, self._bottoms, self._bowls = context, list[Bottom](), dict[int, float]()
        self._is_exact = False  # whether only rounding, or the like, separates values that count as the best
        self.entries: list[int] = []  # of all optima, best first

    def update(self, agreement: Agreement) -> None:
        """Take in the optima found since, between two runs of lanes. Searches that are going on know of them too."""
        context, found = self._context, self._context.evidence.examination
        optima = [basin for basin in agreement.basins if basin.converged][:_MOST_BASINS]
        exact = bool(agreement.basins[0].ends) and not (
            context.tolerance or context.evidence.noise or context.problem.conditions
        )
        self._lowest, self._tolerance = context.lowest, agreement.tolerance
        self._is_exact = exact and not context.space.discrete
        self.entries[:] = [basin.entry for basin in optima]
        for basin in optima if context.problem.conditions else ():  # rounding may move the round trip
            context.ledger.alias(context.space.from_cube(basin.point[None])[0], basin.entry)
        if context.space.discrete or context.evidence.noise:
            return
        self._bottoms, self._bowls, self._radius = [], {}, agreement.radius
        for basin in optima:
            is_best, is_top = basin is agreement.basins[0], basin in agreement.top
            if bottom := agreement.bottom if is_best else Bottom.at(context, basin.entry, last_slopes(basin.ends)):
                self._bottoms.append(bottom)
            elif not (context.binds(basin.entry) or (is_top and agreement.flat)):
                self._bowls[basin.entry] = _NEAR if basin.met > 1 or (is_top and found.kicked) else _AT_HAND
        self._points = context.points(list(self._bowls))

    @property
    def is_free(self) -> bool:
        """Whether just one optimum is known, and the test for its basin costs no call."""
        return len(self._bottoms) == len(self.entries) == 1

    def _drawing(self, entry: int) -> int:
        """The optimum whose linear model predicts the residuals of this entry; else ``NO_CALL``."""
        point = self._context.points([entry])[0] if self._bottoms else np.empty(0)
        return next((bottom.entry for bottom in self._bottoms if bottom.predicts(entry, point)), NO_CALL)

    def watch(self, job: Job) -> Job:
        """End a polish at the optimum that draws it, as soon as one does."""
        job.search = self._until_drawn(job, job.search)
        return job

    def _until_drawn(self, job: Job, search: Search) -> Search:
        values, checked, bars = None, NO_CALL, dict[int, float]()
        try:
            while True:
                if checked != (checked := job.best) and (
                    bottom := self._drawing(checked) or (yield from self._bowl(job, bars))
                ):
                    job.best, job.joined = bottom, self._bowls.get(bottom) != _AT_HAND
                    return True
                if self._is_level(job):
                    return True  # it needs no more digits; where it stands shows whether that is another point
                values = yield search.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        finally:
            search.close()

    def _is_level(self, job: Job) -> bool:
        """Whether it has come down to the best value. A drawn start that began there may be on a plateau."""
        level = self._is_exact and abs(self._context.value(job) - self._lowest) <= self._tolerance
        return level and not (job.drawn and job.best == job.start)

    def _bowl(self, job: Job, bars: dict[int, float]) -> Generator[Array, Array, int]:
        """The nearest optimum, if the value rises from it by one power of the distance.

        ``bars`` are the gaps below which each is worth a new test.
        """
        if not self._bowls:
            return NO_CALL
        context, best, steps = self._context, job.best, len(job.path)
        away = context.points([best]) - self._points
        radii = (np.abs(away) / self._radius).max(axis=1)
        bottom, point, way = (part[int(radii.argmin())] for part in (list(self._bowls), self._points, away))
        gap = context.ledger.scores[best] - (floor := context.ledger.scores[bottom])
        if not (radii.min() < self._bowls[bottom] and 0 < gap < bars.get(bottom, math.inf)):
            return NO_CALL
        bars[bottom] = _NEXT_TEST * gap
        shares = _SHARES[: max(2, (gap * _SHARES**2 > self._tolerance).sum())]
        rises = np.r_[gap, (yield point + np.outer(shares, way)) - floor]
        job.best = best  # these points are not the search's own
        del job.path[steps:]
        seen = max(3, (rises > self._tolerance).sum())
        if not ((rises[:seen] > 0) & (rises[:seen] < math.inf)).all():
            return NO_CALL
        powers = np.diff(np.log(rises[:seen])) / np.diff(np.log(np.r_[1, shares][:seen]))
        return bottom if np.ptp(powers) < MISS and powers.min() > 1 - MISS else NO_CALL
