"""The best point so far, and the scanned points from which searches may start."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from talweg.arrays import Array, Indices
from talweg.calls.lanes import Track
from talweg.calls.ledger import NO_CALL, Ledger
from talweg.local.constants import TINY
from talweg.search.units import on_a_plateau
from talweg.space.space import Space

EACH_POINT = "each point"  # the origin of a job whose points are all independent of one another
_POOL = 2000  # the best scanned points that are kept as candidates
_SAME_START = 1e-3  # of the cube: a candidate this near a better one adds nothing
_BLOCK = 500  # points whose distances to all others are held at once
_NEIGHBOURS = 300  # earlier searches whose starts and ends keep candidates away


class Start(NamedTuple):
    """An entry to search from. Starts are independent if their origins differ; None counts for nothing."""

    entry: int
    origin: str | None


class Candidates:
    def __init__(self, space: Space, ledger: Ledger) -> None:
        self._space, self._ledger = space, ledger
        self.best = Start(NO_CALL, None)
        self.pool = np.empty(0, dtype=np.int64)  # best first
        self.started_from: set[int] = set()
        self._origins: dict[int, str | None] = {}  # of the entries that were ever in the pool
        self._pinned = False
        self._swarmed = False  # whether it holds points that are not independent
        self._sample = np.empty(0)  # values at independent points

    @property
    def spread(self) -> float:
        """How far the better sampled values lie above the best: the objective's scale, whatever its tails."""
        lowest = self._ledger.scores[self.best.entry]
        above = self._sample[self._sample > lowest]
        return min(float(above[above.size // 4]) - lowest, 1 / TINY) if above.size else abs(lowest) or 1.0

    def take_in(self, entries: Indices, origin: str | None, *, scanned: bool = False) -> None:
        """Learn from newly settled entries. Those of a sample, or ``scanned`` by the user's method, may be starts."""
        if not entries.size:
            return
        values, most = self._ledger.values(entries), _POOL
        if values[best := int(values.argmin())] < self._ledger.scores[self.best.entry] and not self._pinned:
            self.best = self._start(int(entries[best]), origin)
        if origin == EACH_POINT:
            sample = values[:: 1 + values.size // most]
            self._sample = np.unique(np.r_[self._sample, sample[sample < self._ledger.barrier]])
        if origin == EACH_POINT or scanned:
            kept = np.flatnonzero(values <= np.partition(values, min(most, values.size) - 1)[:most].max())
            fresh = entries[kept[values[kept] < math.inf][: 2 * most]].tolist()
            self._origins |= dict.fromkeys(fresh, origin)
            self._swarmed |= origin != EACH_POINT
            pool = np.r_[self.pool, np.array([e for e in fresh if e not in self.started_from], dtype=np.int64)]
            self.pool = pool[self._ledger.values(pool).argsort(kind="stable")]

    def pin(self, best: Start) -> None:
        """Under noise the best point is an estimate, which no lucky call displaces."""
        self.best, self._pinned = best, True

    def use(self, starts: Sequence[int]) -> None:
        if starts:
            self.started_from.update(starts)
            self.pool = self.pool[~np.isin(self.pool, starts)]

    def at(self, entry: int) -> Start:
        """A scanned entry as a start; any other counts for nothing."""
        return self._start(entry, self._origins.get(entry))

    def _start(self, entry: int, origin: str | None) -> Start:
        """An independent point is named by its place, so that it counts once however many runs meet it."""
        if origin == EACH_POINT:
            origin = hashlib.blake2b(self._ledger.row(entry).tobytes(), digest_size=6).hexdigest()
        return Start(entry, origin)

    def distinct(self, count: int, ends: Sequence[Track], *, shun_plateaus: bool) -> list[Start]:
        """Up to ``count`` points of the pool from which nothing has started, the most promising first.

        A point whose nearest better neighbour is unusually far lies in a valley of its own, so those
        points come first, by value; the others follow. Better optima and earlier starts count as neighbours.
        A second point of one swarm comes last, since it is no independent start.
        """
        pool, top = self.pool, 4 * count + 100
        # Beyond the top, each origin's best: a converged swarm must not crowd out the rest.
        leaders = {self.at(entry).origin: entry for entry in pool[top:][::-1].tolist()} if self._swarmed else {}
        entries = [*pool[:top].tolist(), *list(reversed(leaders.values()))[:top]]
        if not entries:
            return []
        points, values = self._points(entries), self._ledger.values(entries)
        gaps = np.concatenate([_to_better(points, first) for first in range(0, len(points), _BLOCK)])
        usual = np.median(gaps[: max(20, len(entries) // 4)])
        distinct = gaps > _SAME_START
        known = [entry for job in ends[-_NEIGHBOURS:] for entry in (job.start, job.best)]
        to_known = cdist(points, self._points(known))
        to_known[values[:, None] <= self._ledger.values(known)] = np.inf
        gaps = np.minimum(gaps, to_known.min(axis=1, initial=np.inf))
        # Several points of one value lie on a plateau, which shows no way; a grid's ties are mere symmetry.
        level = on_a_plateau(values) & shun_plateaus
        order = np.argsort((gaps <= usual * 1.001) + 2 * level, kind="stable")
        starts = [self.at(entries[i]) for i in order[distinct[order]]]
        firsts = {start.origin: start for start in reversed(starts)}
        return sorted(starts, key=lambda start: firsts[start.origin] != start)[:count]

    def _points(self, entries: list[int]) -> Array:
        return self._space.to_cube(self._ledger.rows(entries))


def _to_better(points: Array, first: int) -> Array:
    """For a block of points, each one's distance to the nearest of those before it."""
    distances = cdist(points[first : first + _BLOCK], points[: first + _BLOCK])
    distances[np.arange(first, first + len(distances))[:, None] <= np.arange(distances.shape[1])] = np.inf
    return np.asarray(distances.min(axis=1))
