"""Tests, at a few calls each, of whether a search on one number is closing in on a known optimum."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.search.context import Context
from talweg.search.rules import RULES
from talweg.search.scales import value_tolerance

Test = Generator[Array, Array, bool]

_SCALES = np.array([3e-6, 1e-4, 3e-3, 0.03, 0.15])  # at which an optimum is tested for being a bowl
_ON_THE_WAY = (0.3, 0.6, 0.9)
_LEFT_OF_THE_WAY = (0.7, 0.45, 0.25, 0.1, 0.03, 0.01, 2e-3)
_LEAST_POWER = 0.9  # of the distance, in a convex rise; 1 but for wobbles
_RESOLVED = 100  # tolerances: a smaller rise may be the optimum's own imprecision


class Approach:
    """Each test takes the optimum's entry. One that has failed waits until the gap to that has fallen by much."""

    def __init__(self, context: Context, job: Job) -> None:
        self._context, self._job, self._scores = context, job, context.ledger.scores
        self._bars: dict[tuple[str, int], float] = defaultdict(lambda: np.inf)

    def _gap(self, bottom: int) -> float:
        return self._scores[self._job.best] - self._scores[bottom]

    def within_errors(self, bottom: int) -> Test:
        """From afar two optima look like one, so with χ² units a short test will do within a few standard errors."""
        gap, unit = self._gap(bottom), self._context.unit
        if not 0 < gap < min(self._bars["errors", bottom], RULES.longest_ray * unit):
            return False
        if gap < RULES.trail * unit:
            self._bars["errors", bottom] = RULES.next_trail * gap
            return (yield from self._onto_a_trail(bottom))
        self._bars["errors", bottom] = max(RULES.next_ray * gap, RULES.trail * unit)
        for share in (0.5, 0.1):
            if not abs((yield from self._rise(bottom, share)) / (share**2 * gap) - 1) < RULES.basin_miss:
                return False
        return True

    def in_a_bowl(self, bottom: int, point: Array, *, isolated: bool) -> Test:
        """Whether the optimum is close by, a plain bowl that far out, and the value falls steadily towards it.

        Only those that come very near count as having met, since along each axis a flat valley is a bowl too.
        """
        if not 0 < (gap := self._gap(bottom)) < self._bars["bowl", bottom]:
            return False
        here, inside = self._context.points([self._job.best])[0], np.abs(point - 0.5) < 0.5 - _SCALES[0]
        distance, self._bars["bowl", bottom] = np.abs(here - point).max(), RULES.next_trail * gap
        if (here != point)[~inside].any() or distance > (_SCALES[-1] if isolated else RULES.meeting_point):
            return False
        scales = _SCALES[: max(3, 1 + int(np.searchsorted(_SCALES, distance)))]
        axes = (np.eye(point.size) * np.where(point < 0.5, 1, -1))[inside]
        values = yield from self._aside(point + np.multiply.outer(scales, axes).reshape(-1, point.size))
        if not _is_plain(scales, values.reshape(len(scales), -1) - self._scores[bottom]):
            return False
        self._bars["bowl", bottom] = RULES.next_ray * gap
        falls = yield from self._falls(bottom, _ON_THE_WAY)
        self._job.joined = falls and len(scales) > 3
        return falls

    def down_its_valley(self, bottom: int) -> Test:
        """For a search that has long chosen its valley: the way to the optimum is convex, or a trail is at hand."""
        gap, first_gap = self._gap(bottom), self._scores[self._job.start] - self._scores[bottom]
        if not 0 < gap < min(self._bars["valley", bottom], RULES.long_fall * first_gap):
            return False
        self._bars["valley", bottom] = RULES.next_valley * gap
        return (yield from self._is_convex(bottom)) or (yield from self._onto_a_trail(bottom, RULES.trail_at_hand))

    def _is_convex(self, bottom: int) -> Test:
        rise, last = self._gap(bottom), 1.0
        for share in _LEFT_OF_THE_WAY:
            if share < 0.1 and rise < _RESOLVED * value_tolerance(self._context):
                break
            most, last = rise * (share / last) ** _LEAST_POWER, share
            if not 0 <= (rise := (yield from self._rise(bottom, share))) < most:
                return False
        return True

    def _onto_a_trail(self, bottom: int, reach: float = 1.0) -> Test:
        """Whether the value falls steadily to a point, at most half as high, that a search to the optimum passed."""
        context, level = self._context, self._scores[bottom] + self._gap(bottom) / 2
        paths = (end.path for end in context.evidence.ends if end.done and end.best == bottom)
        trail = [bottom, *(entry for path in paths for entry in path if self._scores[entry] <= level)]
        offsets = context.points(trail) - context.points([self._job.best])
        nearest = int(np.linalg.norm(offsets, axis=1).argmin())
        return float(np.abs(offsets[nearest]).max()) <= reach and (yield from self._falls(trail[nearest], (0.3, 0.7)))

    def _falls(self, entry: int, shares: tuple[float, ...]) -> Test:
        """Whether the value falls at each of these shares of the way to an entry, and stays above that one's."""
        (here, end), value = self._context.points([self._job.best, entry]), self._scores[self._job.best]
        for share in shares:
            (found,) = yield from self._aside((here + share * (end - here))[None])
            if not self._scores[entry] < found < value:
                return False
            value = found
        return True

    def _rise(self, bottom: int, share: float) -> Generator[Array, Array, float]:
        """Above the optimum, at this share of the way from there to the search."""
        end, here = self._context.points([bottom, self._job.best])
        (value,) = yield from self._aside((end + share * (here - end))[None])
        return float(value - self._scores[bottom])

    def _aside(self, points: Array) -> Generator[Array, Array, Array]:
        """Call points that are not the search's own."""
        job = self._job
        best, length = job.best, len(job.path)
        values = yield points
        job.best = best
        del job.path[length:]
        return values


def _is_plain(scales: Array, rises: Array) -> bool:
    """Whether the rise along each axis follows one power of the distance. A second optimum or a ledge would bend it."""
    if not ((rises > 0) & (rises < np.inf)).all():
        return False
    powers = np.diff(np.log(rises), axis=0) / np.diff(np.log(scales))[:, None]
    return bool((np.ptp(powers, axis=0) < RULES.bowl).all() and (powers > RULES.flattest_bowl).all())
