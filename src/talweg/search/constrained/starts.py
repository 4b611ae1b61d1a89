"""Chooses starts, and runs the constrained polish from each in turn."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator

import numpy as np
from scipy.spatial.distance import cdist

from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.objectives.conditions import BARRIER
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.constrained.ends import HITS_FOR_EACH_TIE, LEAST_STARTS, Ends
from talweg.search.constrained.gaps import faintest, measured
from talweg.search.constrained.sampling import promising, spread_out
from talweg.search.constrained.sqp import Sqp, Texture
from talweg.search.context import Context, given
from talweg.search.textbook import Textbook
from talweg.space.restoration import restored

_FIRST_ROUND, _GROWTH = 4, 1.5  # searches in a round
_FOR_NAMED_STAGES = 0.6  # of the budget
_KICKS = (1.0, 0.35)  # of the way to a tied optimum, or of the longest kick
_LONGEST_KICK = 0.04
_PLENTY = 60  # calls a parameter: with fewer left, new starts gain more than a kick between ties that may be beaten
_FRUITLESS = 30  # starts without a feasible point, after which a run with no budget gives up
_MORE, _AIMED = 2, 6  # sampled points for each start: at random, and beyond one a parameter where they are aimed


class Starts:
    """``reserve`` gives the calls to keep back for what follows."""

    def __init__(self, context: Context, reserve: Callable[[], int]) -> None:
        self._context, self._reserve = context, reserve
        self.texture = Texture()
        self._unfinished: Job | None = None
        self._kicked: tuple[int, Array | None] | None = None  # from which entry, and the flat way that was found

    @property
    def _left(self) -> int:
        return self._context.left - self._reserve()

    @property
    def is_local(self) -> bool:
        return self._context.problem.settings.search != "global"

    def ends(self) -> Ends:
        return Ends(self._context, self.texture)

    def stages(self) -> Generator[tuple[str, Callable[[], None]], None, str]:
        """Each must run before the next is asked for. Returns why they stopped."""
        context, choices, count = self._context, self._context.problem.choices, float(_FIRST_ROUND)
        skipped = choices["polish"].skipped
        if not context.round and not self.is_local:
            context.round = 1
            for role, work in Textbook(context).round(int(self._left * (1 if skipped else _FOR_NAMED_STAGES))):
                if choices[role].stage or (skipped and not choices[role].skipped):
                    yield role, work
            context.round = 0
        rounds = 1 if self.is_local or context.problem.one_pass else context.problem.settings.rounds
        for _ in range(0 if skipped else rounds or 10**6):
            context.round, before = context.round + 1, context.ledger.met()
            if self._left > 0 and not (self.is_local or choices["scan"].skipped or self._is_over()):
                yield "scan", self._sample
            searches = 1 if self.is_local else choices["polish"].starts or int(count)
            if self._left > 0 and not self._is_over():
                yield "polish", functools.partial(self._polish, searches)
            if self._is_over():
                return "confirmed" if self.ends().confirmed else "finished"
            if self._left <= 0 or before == context.ledger.met():
                return "budget" if self._left <= 0 else "finished"
            count *= _GROWTH
        return "finished"

    def _is_over(self) -> bool:
        """Whether more starts are unlikely to change the verdict, and the run may stop for that."""
        if not self._context.stops_early or self.is_local:
            return False
        ends = self.ends()
        if ends.starts and faintest(self._context):
            return True
        if self._context.lowest >= BARRIER:
            return ends.starts >= _FRUITLESS
        each_tie = len(ends.top) == 1 or ends.hits >= HITS_FOR_EACH_TIE * len(ends.top)
        return ends.confirmed and (self.flat_way() is not None or (ends.starts >= LEAST_STARTS and each_tie))

    def _sample(self) -> None:
        context = self._context
        rows = spread_out(context, min(_MORE + context.dim // 2, 1 + self._left // 8))
        context.spend("scan", [given(rows, EACH_POINT)], self._left, 1)

    def _top_up(self, *, aimed: bool) -> None:
        """A few more candidates; if ``aimed`` and none in hand is feasible, several that promise to be."""
        context, ledger = self._context, self._context.ledger
        if aimed and not (ledger.values(context.candidates.pool) < BARRIER).any():
            rows = promising(context, min(_AIMED + context.dim, 1 + self._left // 4))
        else:
            rows = spread_out(context, _MORE)
        context.spend("scan", [given(rows, EACH_POINT)], self._left, 1)

    def _polish(self, searches: int) -> None:
        context = self._context
        for _ in range(searches):
            if self._left <= 0 or self._is_over():
                return
            if not self._unfinished:
                if not (start := self._next_start()):
                    return
                self._unfinished = self._job(start, Sqp.radius, [end.entry for end in self.ends().all])
            context.run("polish", [Lane([self._unfinished], self._left)])
            if not self._unfinished.done:
                return
            self._unfinished, ends = None, self.ends()
            can_spare = ends.confirmed or self._left > _PLENTY * context.dim
            if len(ends.top) > 1 and can_spare and not self.is_kicked():
                self._kick(ends)

    def _next_start(self) -> Start | None:
        """The user's own; the best point, if it is no optimum yet; and then one of the sample's.

        The most promising of those tend to lie in one part of the feasible set, so every other start goes where none
        has been, however infeasible that is.
        """
        context, ends, tracks = self._context, self.ends(), self._context.evidence.ends
        if own := [start for start in context.given_starts() if start.origin or self.is_local]:
            return own[0]
        has_room = not measured(context, context.best.entry).equal.any()
        is_far = len(tracks) % 2 == 1 and (len(tracks) > 1 or not has_room)
        if (tracks or (has_room and context.lowest >= BARRIER)) and not (context.problem.one_pass or self.is_local):
            self._top_up(aimed=has_room and not is_far)
        is_new = context.best.entry not in context.candidates.started_from and (not ends.top or not tracks)
        if is_new and (context.lowest < BARRIER or not tracks):
            return context.best
        if is_far and (pool := context.candidates.pool).size:
            visited = context.points([entry for track in tracks for entry in (track.start, track.best)])
            return context.candidates.at(int(pool[cdist(context.points(pool), visited).min(axis=1).argmax()]))
        return next(iter(context.distinct_starts(1)), None)

    def _job(self, start: Start, radius: float, optima: list[int]) -> Job:
        return self._context.polish(Sqp(self._context, self.texture, start.entry, optima, radius), self._left, start)

    def is_kicked(self) -> bool:
        """Whether it is known if the best value holds along some way."""
        if not self._kicked:
            return False
        scores = self._context.ledger.scores
        return scores[self._kicked[0]] <= self._context.lowest + self.ends().tolerance

    def flat_way(self) -> Array | None:
        """How a row can change and keep the best value."""
        return self._kicked[1] if self._kicked and self.is_kicked() else None

    def _kick(self, ends: Ends) -> None:
        """Start a little way towards the nearest tie. An isolated optimum draws the search back; a valley does not."""
        context, best = self._context, ends.top[0]
        nearest = min(ends.top[1:], key=lambda end: np.abs(end.point - best.point).max())
        way, flat = np.zeros(context.dim), None
        way[context.space.continuous] = (nearest.point - best.point)[context.space.continuous]
        length = min(_LONGEST_KICK * (3 if self.texture.rough else 1), 0.38 * np.abs(way).max())
        for share in _KICKS[: 1 if self.texture.rough else None] if length else ():
            point = restored(context.space, best.point + share * length * way / np.abs(way).max(), equalities=True)
            probe = given(context.space.from_cube(point[None]))
            context.run("check", [Lane([probe], self._left)])
            if not probe.best:
                return
            job = self._job(Start(probe.best, None), share * length, [best.entry])
            job.name = ""  # its end is no optimum of the run's
            context.run("check", [Lane([job], self._left)])
            if not job.done:
                return
            moved = np.abs(context.points([job.best])[0] - best.point).max() / (share * length)
            if not (0.2 < moved < 2 and context.value(job) <= best.value + ends.tolerance):
                flat = None
                break
            change = context.ledger.row(job.best) - context.ledger.row(best.entry)
            still = (
                np.abs(context.points([job.best])[0] - best.point)
                < (0.2 if self.texture.rough else 0.01) * moved * share * length
            )
            change[context.space.free[still & ~context.space.joint[context.space.free]]] = 0
            flat = change if flat is None else flat
        self._kicked = best.entry, flat
