"""Whether a point is plainly on its way to a known optimum, so that a search from it need not go on."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL
from talweg.search import shape
from talweg.search.context import Context
from talweg.search.optima import Agreement, standard_errors
from talweg.search.rules import RULES
from talweg.stages.base import Search

_MOST_BASINS = 20
_SCALES = np.array([3e-6, 1e-4, 3e-3, 0.03, 0.15])  # at which an optimum of one number is tested for being a bowl
_ON_THE_WAY = (0.3, 0.6, 0.9)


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
        if context.space.discrete or context.evidence.noise or not context.evidence.ends:
            return
        agreement = Agreement(context)
        # A worse valley is polished less finely, so it is believed only once two searches have met in it.
        basins = [basin for basin in agreement.basins if basin.converged and (basin.met > 1 or basin in agreement.top)]
        basins = basins[:_MOST_BASINS]
        around = context.evidence.examination.surroundings
        for basin in basins if context.problem.has_residuals else ():
            slopes = shape.fine_slopes(context, basin.entry)
            if basin is agreement.basins[0] and context.slopes is not None and around:
                slopes = (
                    None
                    if standard_errors(context) is None
                    else slopes
                    if around.texture == "smooth"
                    else context.slopes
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
        scores = self._context.ledger.scores
        values, checked, bar, bowl_bar = None, NO_CALL, dict[int, float](), dict[int, float]()
        try:
            while True:
                if checked != (checked := job.best) and (self._isolated or self._bowls):
                    bottom = self.drawing(job.best)
                    if not bottom and self._context.unit and (nearest := self._nearest(job.best)):
                        # The test costs calls, so after a failure it waits until the gap has fallen by much.
                        gap = scores[job.best] - scores[nearest]
                        if 0 < gap < bar.setdefault(nearest, RULES.longest_ray * self._context.unit):
                            near = gap < RULES.trail * self._context.unit
                            test = self._onto_a_trail if near else self._along_ray
                            bar[nearest] = (RULES.next_trail if near else RULES.next_ray) * gap
                            bar[nearest] = max(bar[nearest], RULES.trail * self._context.unit * (not near))
                            bottom = yield from test(job, nearest)
                    if bottom:
                        job.best, job.joined = bottom, True
                        return True
                    if bottom := (yield from self._in_a_bowl(job, bowl_bar)):
                        job.best = bottom
                        return True
                values = yield search.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        finally:
            search.close()

    def _in_a_bowl(self, job: Job, bar: dict[int, float]) -> Generator[Array, Array, int]:
        """A best optimum close by, if it is a plain bowl that far out and the value falls steadily towards it.

        Only those that come very near count as having met, since along each axis a flat valley is a bowl too.
        """
        context, scores = self._context, self._context.ledger.scores
        for bottom, point in self._bowls.items():
            if not 0 < (gap := scores[job.best] - scores[bottom]) < bar.get(bottom, np.inf):
                continue
            here, inside = context.points([job.best])[0], np.abs(point - 0.5) < 0.5 - _SCALES[0]
            distance, bar[bottom] = np.abs(here - point).max(), RULES.next_trail * gap
            if (here != point)[~inside].any() or distance > _SCALES[-1 if bottom in self._isolated else 2]:
                continue
            scales = _SCALES[: max(3, 1 + int(np.searchsorted(_SCALES, distance)))]
            axes = (np.eye(context.dim) * np.where(point < 0.5, 1, -1))[inside]
            values = yield from _aside(job, point + np.multiply.outer(scales, axes).reshape(-1, context.dim))
            if _is_plain(scales, values.reshape(len(scales), -1) - scores[bottom]):
                bar[bottom] = RULES.next_ray * gap
                if (yield from self._falls(job, bottom, _ON_THE_WAY)):
                    job.joined = len(scales) > 3
                    return bottom
        return NO_CALL

    def _nearest(self, entry: int) -> int:
        if not self._isolated:
            return NO_CALL
        distances = np.abs(self._points - self._context.points([entry])).max(axis=1)
        nearest = self._isolated[int(distances.argmin())]
        by_slopes = any(bottom.entry == nearest for bottom in self._bottoms)
        return NO_CALL if by_slopes else nearest

    def _onto_a_trail(self, job: Job, bottom: int) -> Generator[Array, Array, int]:
        """The optimum, if the value falls steadily to a point, at most half as high, that a search has passed."""
        context, scores = self._context, self._context.ledger.scores
        level, here = (scores[job.best] + scores[bottom]) / 2, context.points([job.best])[0]
        paths = (end.path for end in context.evidence.ends if end.done and end.best == bottom)
        trail = [bottom, *(entry for path in paths for entry in path if scores[entry] <= level)]
        points = context.points(trail)
        nearest = trail[int(np.linalg.norm(points - here, axis=1).argmin())]
        return bottom if (yield from self._falls(job, nearest, (0.3, 0.7))) else NO_CALL

    def _falls(self, job: Job, entry: int, shares: tuple[float, ...]) -> Generator[Array, Array, bool]:
        """Whether the value falls at each of these shares of the way to an entry, and stays above that one's."""
        (here, end), scores = self._context.points([job.best, entry]), self._context.ledger.scores
        value = scores[job.best]
        for share in shares:
            (found,) = yield from _aside(job, (here + share * (end - here))[None])
            if not scores[entry] < found < value:
                return False
            value = found
        return True

    def _along_ray(self, job: Job, bottom: int) -> Generator[Array, Array, int]:
        """The optimum, if the value falls to it along one parabola: halfway there, and all but there.

        From afar two optima look like one, so this is tried only within a few standard errors.
        """
        context, best = self._context, job.best
        (end, here), floor = context.points([bottom, best]), context.ledger.scores[bottom]
        gap = context.ledger.scores[best] - floor
        for share in (0.5, 0.1):
            (value,) = yield from _aside(job, (end + share * (here - end))[None])
            if not abs((value - floor) / (share**2 * gap) - 1) < RULES.basin_miss:
                return NO_CALL
        return bottom


def _is_plain(scales: Array, rises: Array) -> bool:
    """Whether the rise along each axis follows one power of the distance. A second optimum or a ledge would bend it."""
    if not ((rises > 0) & (rises < np.inf)).all():
        return False
    powers = np.diff(np.log(rises), axis=0) / np.diff(np.log(scales))[:, None]
    return bool((np.ptp(powers, axis=0) < RULES.bowl).all() and (powers > RULES.bowl).all())


def _aside(job: Job, points: Array) -> Generator[Array, Array, Array]:
    """Call points that are not the search's own."""
    best, length = job.best, len(job.path)
    values = yield points
    job.best = best
    del job.path[length:]
    return values
