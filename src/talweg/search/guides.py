"""The sources of guided starts. They find optima, small valleys above all, and prove nothing."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from talweg.calls.lanes import Job, Lane
from talweg.calls.ledger import NO_CALL
from talweg.local.constants import FAR, NEAR
from talweg.search.candidates import Start
from talweg.search.context import Context, given
from talweg.search.polisher import TRACED, Polisher
from talweg.search.shape import MOST_FITTED
from talweg.stages.anneal.emulated import Emulated
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.anneal.sweep import Sweep
from talweg.stages.evolution import usual_population
from talweg.stages.scan.cmaes import Cmaes
from talweg.stages.scan.samples import Halton

_RUGGED = 3.0  # the weight of a guide that finds what no descent would
_SWEEPS = 20  # that are planned; they go on beyond that while they find new bests
_APART = 0.01  # the share by which joint moves may miss the sum of their parts
_POINTS_A_START = 3
_MOST_CHAINS = 4  # on the emulator in one round, each of which costs a fit
_EMULATED = 100  # calls a parameter, after which the fits cost more time than they save


class Guide:
    """It is given ``credit`` in calls each round, and pays from that for its own calls and its starts' polishes."""

    role: ClassVar[str]
    weight: ClassVar[float] = 1.0
    price: ClassVar[int] = 0  # calls a parameter, with fewer of which it would achieve nothing
    radius: ClassVar[float] = NEAR  # at first, of its starts' polishes
    is_fresh: ClassVar[bool] = False  # whether those must learn from their own calls alone

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self.context, self.polisher, self.credit = context, polisher, 0.0
        self.ongoing: list[Job] = []
        self.polishes: list[Job] = []  # of its starts, until they end

    @property
    def suits(self) -> bool:
        return True

    @property
    def is_due(self) -> bool:
        return self._free > (0 if self.ongoing else self.price * self.context.dim)

    @property
    def _free(self) -> float:
        return self.credit - self.polisher.cost * len(self.polishes)

    def search(self, share: int) -> list[Start]:
        """Spend its credit, but at most ``share`` calls. Returns the starts to polish."""
        raise NotImplementedError

    def _within(self, share: int) -> int:
        return min(share, math.ceil(self.credit))

    def _starts(self) -> int:
        return round(self._free / self.polisher.cost)

    def _go_on(self, share: int) -> list[Start]:
        """Run the ongoing searches. Returns the ends of those that have finished."""
        self.context.spend(self.role, self.ongoing, share, len(self.ongoing))
        ended = [job for job in self.ongoing if job.done]
        self.ongoing = [job for job in self.ongoing if not job.done]
        return [Start(job.best, job.origin) for job in ended if job.best != job.start]

    def _lanes(self, batch: int) -> int:
        """For searches that each ask for so many points at a time."""
        return math.ceil(self.context.width / batch)


class Sample(Guide):
    """The best points of a Halton sample, among those far from any better point or known optimum."""

    role, radius, is_fresh = "scan", FAR, True

    @property
    def is_due(self) -> bool:
        return self._starts() > 0

    def search(self, share: int) -> list[Start]:
        context, starts, share = self.context, self._starts(), self._within(share)
        if context.polishes:
            share = min(share, max(_POINTS_A_START * starts, context.batch))
        context.run("scan", [Lane([context.job(Halton(), share)], share)])
        return context.distinct_starts(starts)


class Evolution(Guide):
    """Runs of CMA-ES, each with twice the population of the last: for rugged, rotated and stepped objectives."""

    role, weight, price = "scan", _RUGGED, 100
    _runs = 0

    @property
    def suits(self) -> bool:
        return all(part.type == "integer" for part in self.context.space.discrete)

    def search(self, share: int) -> list[Start]:
        context, limit, found = self.context, self.context.spent + self._within(share), []
        lanes = self._lanes(usual := usual_population(context.dim))
        while (left := limit - context.spent) > 0:
            while len(self.ongoing) < lanes:
                stage, self._runs = Cmaes(usual * 2 ** min(self._runs // lanes, 8), restarts=0), self._runs + 1
                self.ongoing.append(context.job(stage, left, searches=TRACED))
            found += self._go_on(left)
            if left == limit - context.spent:
                break
        return found


class Emulation(Guide):
    """Annealing on an emulator, from the top candidates. Only a chain's end costs a call."""

    role = "anneal"

    @property
    def suits(self) -> bool:
        context = self.context
        return context.dim <= MOST_FITTED and context.spent < _EMULATED * context.dim and not context.problem.conditions

    def search(self, share: int) -> list[Start]:
        context, count = self.context, min(2 * self._starts() + 1, _MOST_CHAINS)
        tops = [context.best, *context.distinct_starts(count)][:count]
        found = [context.job(Emulated(), 1, Start(top.entry, None), searches=TRACED) for top in tops]
        for job in found:
            job.best = NO_CALL  # its end is wanted, even if its start is better
        context.spend("anneal", found, share, count)
        found = sorted((job for job in found if context.value(job) < math.inf), key=context.value)
        return [Start(job.best, None) for job in found[: self._starts()]]


class Sweeps(Guide):
    """Each axis is searched from end to end, from the best point and then from fresh ones.

    It goes first if a scalar objective's parameters prove to act apart, since it then finds what no descent would.
    """

    role, weight, price = "anneal", _RUGGED, 30
    _swept, _is_tested = math.inf, False

    @property
    def is_due(self) -> bool:
        return super().is_due or (self.credit > 0 and not (self._is_tested or self.context.problem.has_residuals))

    def search(self, share: int) -> list[Start]:
        context, planned = self.context, _SWEEPS * self.context.dim
        if not (self._is_tested or super().is_due):
            self._is_tested = True
            if not self._act_apart(share):
                return []
            self.credit += planned
        if missing := self._lanes(context.dim) - len(self.ongoing):
            fresh = [context.best] * (context.lowest < self._swept) + context.distinct_starts(missing)
            planned, self._swept = max(planned, int(self.credit) // 3), context.lowest
            self.ongoing += [context.job(Sweep(0), planned, start, searches=TRACED) for start in fresh[:missing]]
        return self._go_on(self._within(share))

    def _act_apart(self, share: int) -> bool:
        """Trade half the coordinates of the best point and a sampled one: if they act apart, the values' sum stays."""
        context, entries = self.context, [self.context.best.entry, *self.context.candidates.pool[:1].tolist()]
        half = context.generator("interaction")[1].permutation(context.dim) < context.dim // 2
        ends, values = context.points(entries), context.ledger.values(entries)
        context.spend("anneal", [trade := given(context.space.from_cube(np.where(half, ends, ends[::-1])))], share, 1)
        return trade.done and abs(trade.answer.sum() - values.sum()) < _APART * np.ptp(values)


class Chains(Guide):
    """Whole chains of the annealing that the user named, or of Metropolis's for discrete parameters."""

    role, weight, price = "anneal", 2.0, 5

    def search(self, share: int) -> list[Start]:
        context, choice, share = self.context, self.context.problem.choices["anneal"], self._within(share)
        count, stage = choice.starts or max(2, context.width // 2), choice.stage or Metropolis()
        starts = [context.best, *context.distinct_starts(count)][:count]
        jobs = [context.job(stage, share // len(starts), start, searches=TRACED) for start in starts]
        context.spend("anneal", jobs, share, count)
        return [Start(job.best, job.origin) for job in jobs if job.best != job.start]


def guides_for(context: Context, polisher: Polisher) -> list[Guide]:
    choices = context.problem.choices
    annealing = [Chains] if choices["anneal"].stage or context.space.discrete else [Emulation, Sweeps]
    return [kind(context, polisher) for kind in (Sample, Evolution, *annealing) if not choices[kind.role].skipped]
