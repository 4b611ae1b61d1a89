"""Whether a point is plainly on its way to a known optimum, so that a search from it need not go on."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL
from talweg.search import shape
from talweg.search.approach import Approach
from talweg.search.context import Context
from talweg.search.optima import Agreement, standard_errors
from talweg.search.rules import RULES
from talweg.stages.base import Search

_MOST_BASINS = 20


class _Bottom(NamedTuple):
    entry: int
    point: Array
    jacobian: Array
    inverse: Array
    blur: float  # by how much kinks and steps move the residuals there


class Basins:
    """The linear models of the residuals at the optima found so far, fitted to the calls nearest to each."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.update()

    def update(self) -> None:
        """Take in the optima found since, between stages. Searches that are going on then know of them too."""
        context, self._bottoms = self._context, list[_Bottom]()
        self._isolated: list[int] = []
        self._bowls: dict[int, Array] = {}  # the best optima of one number, and their points
        self._rival = np.inf  # the value of the best of the others
        self._cost_of_meeting = 0.0
        self._confirmed = False
        if context.space.discrete or context.evidence.noise or not context.evidence.ends:
            return
        agreement = Agreement(context)
        self._confirmed = agreement.value_confirmed
        # A worse valley is polished less finely, so it is believed only once two searches have met in it.
        basins = [basin for basin in agreement.basins if basin.converged and (basin.met > 1 or basin in agreement.top)]
        basins = basins[:_MOST_BASINS]
        around = context.evidence.examination.surroundings
        for basin in basins if context.problem.has_residuals else ():
            slopes = shape.last_slopes(basin.ends)
            if basin is agreement.basins[0] and context.shape.slopes is not None and around:
                slopes = (
                    None
                    if standard_errors(context) is None
                    else slopes
                    if around.texture == "smooth"
                    else context.shape.slopes
                )
            if slopes is not None and shape.is_full_rank(slopes):
                blur = min(around.roughness, context.unit) ** 0.5 if around and basin is agreement.basins[0] else 0.0
                inverse = np.asarray(np.linalg.pinv(slopes), dtype=float)
                self._bottoms.append(_Bottom(basin.entry, basin.point, slopes, inverse, blur))
        # To join a point of a flat valley would hide the valley, so the best must first be known to be isolated.
        fitted, flat = {bottom.entry for bottom in self._bottoms}, agreement.flat or len(agreement.top) > 1
        distinct = context.evidence.examination.kicked and not agreement.flat
        self._isolated = [
            basin.entry
            for basin in basins
            if basin.entry in fitted or (basin.met > 1 and not (flat and basin in agreement.top and not distinct))
        ]
        self._points = context.points(self._isolated)
        if not (context.problem.has_residuals or agreement.flat or context.space.has_faces):
            self._bowls = {basin.entry: basin.point for basin in basins if basin in agreement.top}
            self._rival = min((basin.value for basin in agreement.optima if basin not in agreement.top), default=np.inf)
            self._cost_of_meeting = RULES.meeting * max((end.nfev for end in agreement.basins[0].ends), default=0)

    def drawing(self, entry: int) -> int:
        """The optimum on which a Newton step from this entry would close in, in every parameter; else ``NO_CALL``."""
        ledger = self._context.ledger
        for bottom in self._bottoms:
            centre, found = ledger.residuals[bottom.entry], ledger.residuals[entry]
            if ledger.scores[entry] < ledger.scores[bottom.entry] or found.shape != centre.shape:
                continue
            away = self._context.points([entry])[0] - bottom.point
            expected = bottom.jacobian @ away
            missed, size = found - centre - expected, np.linalg.norm(expected)
            errors = np.sqrt(self._context.unit) * np.linalg.norm(bottom.inverse, axis=1)
            # A parameter that happens to be right already may miss by a little of what the others do.
            slack = np.minimum(
                0.1 * size * np.linalg.norm(bottom.inverse, axis=1), errors if errors.any() else RULES.same_point
            )
            slack += bottom.blur * np.linalg.norm(bottom.inverse, axis=1)
            closes_in = (np.abs(bottom.inverse @ missed) <= RULES.basin_miss * np.abs(away) + slack).all()
            if closes_in and np.linalg.norm(missed) <= RULES.basin_miss * size + bottom.blur:
                return bottom.entry
        return NO_CALL

    def watch(self, job: Job) -> Job:
        """End a polish at the optimum that draws it, as soon as one does."""
        job.search = self._until_drawn(job, job.search)
        return job

    def _until_drawn(self, job: Job, search: Search) -> Search:
        approach, values, checked, calls = Approach(self._context, job), None, NO_CALL, 0
        try:
            while True:
                if checked != (checked := job.best) and (
                    bottom := (yield from self._destination(job, approach, calls))
                ):
                    job.best = bottom
                    return True
                values = yield search.send(values)  # type: ignore[arg-type]
                calls += len(values)
        except StopIteration as end:
            return end.value
        finally:
            search.close()

    def _destination(self, job: Job, approach: Approach, calls: int) -> Generator[Array, Array, int]:
        """The optimum for which a search may be counted after so many ``calls``; else ``NO_CALL``."""
        context, bottom = self._context, self.drawing(job.best)
        if not bottom and context.unit and (nearest := self._nearest(job.best)):
            bottom = nearest if (yield from approach.within_errors(nearest)) else NO_CALL
        if bottom:
            job.joined = True
            return bottom
        for bottom, point in self._bowls.items():
            if job.best == bottom and job.start != bottom and not context.hurried:  # as in a corner
                return bottom
            if (yield from approach.in_a_bowl(bottom, point, isolated=bottom in self._isolated)):
                return bottom
        # Once the value is confirmed, starts serve to find other valleys, and from afar two look like one.
        long = calls > RULES.long_search * context.dim and not (context.hurried or self._confirmed)
        if long and len(self._bowls) == 1 and context.value(job) < self._rival:
            [bottom] = self._bowls
            # Two searches that meet show the optimum isolated; where that is out of reach, a kick has to.
            if bottom in self._isolated or context.left < self._cost_of_meeting:
                job.joined = yield from approach.down_its_valley(bottom)
        return bottom if job.joined else NO_CALL

    def _nearest(self, entry: int) -> int:
        if not self._isolated:
            return NO_CALL
        distances = np.abs(self._points - self._context.points([entry])).max(axis=1)
        nearest = self._isolated[int(distances.argmin())]
        by_slopes = any(bottom.entry == nearest for bottom in self._bottoms)
        return NO_CALL if by_slopes else nearest
