"""The default's annealing."""

from __future__ import annotations

import statistics

import numpy as np

from talweg.calls.lanes import Lane, dealt
from talweg.search.candidates import Start
from talweg.search.context import Context, given
from talweg.search.default.work import Work
from talweg.search.rules import RULES
from talweg.stages.anneal.sweep import MOST_SWEEPS, Sweep
from talweg.stages.base import Stage


class Annealing(Work):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._planned: dict[str | None, int] = {}  # by origin, the sweeps planned for its last chain
        self._separable = False

    @property
    def promising(self) -> bool:
        """Whether the parameters interact so little that the first real sweep should not wait for a polish."""
        return self._separable and not self._planned

    def test_interaction(self, share: int) -> None:
        """Trade half the coordinates of the best point and a sampled one: if they act apart, the values' sum stays."""
        context, limit = self.context, self.context.spent + share
        best, rng = context.best.entry, context.generator("interaction")[1]
        for other in context.candidates.pool[:2].tolist():
            half, ends = rng.permutation(context.dim) < context.dim // 2, context.points([best, other])
            trade = given(context.space.from_cube(np.where(half, ends, ends[::-1])))
            context.run("anneal", [Lane([trade], limit - context.spent)])
            low, high = context.ledger.scores[best], context.ledger.scores[other]
            miss = abs(float(trade.answer.sum()) - low - high) if trade.done else np.inf
            self._separable = miss < RULES.separable * (high - low)
            if not self._separable:
                return

    def chains(self, stage: Stage, share: int, count: int, *, from_best: bool) -> list[Start]:
        """Whole chains within this round, from the most promising starts."""
        context = self.context
        starts = ([context.best] * from_best + context.distinct_starts(count))[:count]
        self.ongoing = [self.job(stage, share // len(starts), start) for start in starts]
        context.spend("anneal", self.ongoing, share, count)
        ended, self.ongoing = self.ongoing, []
        if isinstance(stage, Sweep) and (interactions := [part for job in ended for part in job.answer or ()]):
            self._separable = statistics.median(interactions) < RULES.separable
        if context.problem.choices["polish"].skipped:
            context.evidence.count(ended)
        return [Start(job.best, job.origin) for job in ended]

    def first_sweeps(self, share: int) -> list[Start]:
        """A few sweeps take each start off the worst of its slopes, and show whether the parameters interact."""
        # Gauss-Newton needs so few calls that a longer delay would cost more than it saves.
        sweeps = 1 if self.context.problem.has_residuals else RULES.first_sweeps
        return self.chains(Sweep(0, sweeps=sweeps), share, self.lanes, from_best=False)

    def sweep(self, share: int, left: int, *, afresh: bool) -> list[Start]:
        """Sweep from the best point and, to reach it independently, ``afresh`` from new starts too.

        The sweep from the best point may go beyond ``share``, into the calls ``left`` in the round.
        """
        context, best, dim, began = self.context, self.context.best, self.context.dim, self.context.spent
        sweeps = max(RULES.fewest_sweeps, share // (3 * dim))
        if not self.leading and 4 * self._planned.get(best.origin, 0) <= min(sweeps, MOST_SWEEPS):
            self.ongoing.append(self.job(Sweep(0), sweeps * dim, best))
            self._planned[best.origin] = sweeps
        self.ongoing.sort(key=lambda job: job.origin != best.origin)
        if self.leading and self.narrow:
            context.spend("anneal", self.ongoing[:1], int(RULES.sweeps_share * left), 1)
        elif self.leading:
            share, afresh = max(share, min(left // 2, RULES.fewest_sweeps * dim * self.lanes)), True
        used = context.spent - began
        if afresh and (rest := min(share - used, (left - used) * 3 // 4)) > 0:
            starts = context.distinct_starts(min(self.lanes + rest // (30 * dim), RULES.most_starts * self.lanes))
            queue = [job for job in self.ongoing if not job.done]
            queue += [self.job(Sweep(0), RULES.fresh_sweeps * dim, start) for start in starts]
            for job in self.run("anneal", dealt(queue, rest, 1 if self.narrow else self.lanes)):
                self._planned[job.origin] = RULES.fresh_sweeps
        return self.harvest()
