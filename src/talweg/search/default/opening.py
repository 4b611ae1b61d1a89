"""The default's first rounds, for models whose every call counts: a few starts at a time, each taken to its end."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from talweg.calls.lanes import Job, Lane, dealt
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context, given
from talweg.search.default.annealing import Annealing
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES
from talweg.stages.anneal.emulated import Emulated
from talweg.stages.scan.samples import Halton


class Opening:
    def __init__(self, context: Context, polisher: Polisher, annealing: Annealing) -> None:
        self._context, self._polisher, self._annealing = context, polisher, annealing
        self._rounds = 0
        self._annealed: list[Start] = []
        self.ongoing: list[Job] = []

    @property
    def lasts(self) -> bool:
        """Where polishes keep finding new optima, other methods get their turn after some calls a parameter."""
        context, choices = self._context, self._context.problem.choices
        if (
            not self._polisher.frugal
            or choices["anneal"].stage
            or choices["polish"].skipped
            or choices["polish"].starts
        ):
            return False
        calls = RULES.opening_of_residuals if context.problem.has_residuals else RULES.opening_of_values
        agreement = Agreement(context)
        easy = agreement.basins[0].converged and not agreement.rivals
        return (
            context.spent < calls * context.dim
            or bool(self.ongoing)
            or easy
            or agreement.hits > max(1, agreement.rivals // 3)
        )

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        self._rounds, self._limit = self._rounds + 1, self._context.spent + budget
        ends = len(self._context.evidence.ends)  # rounds grow, lest an easy problem take hundreds of them
        self._starts = max(self._lanes, math.ceil(self._rounds / 3), ends // 2 * (not self._context.stops_early))
        return [("scan", self._scan), ("anneal", self._anneal), ("polish", self._polish)]

    @property
    def _left(self) -> int:
        return max(0, self._limit - self._context.spent)

    @property
    def _lanes(self) -> int:
        """A search alone learns most from the others. Several run at once only where the budget can finish them all."""
        context = self._context
        if context.wide:
            return max(1, context.width // (context.dim + 4))
        return max(1, min(context.width, self._rounds - 1, context.left // (RULES.calls_of_a_start * context.dim)))

    def _scan(self) -> None:
        context = self._context
        if self._rounds == 1 and not context.evidence.ends:
            if not len(context.problem.starts) and not context.wide:  # the trial has filled a wide batch already
                context.spend("scan", [given(context.space.middle[None], EACH_POINT)], self._left, 1)
            count = 0
        else:
            rivals = Agreement(context).rivals
            count = max(self._starts * (RULES.points_a_start if rivals else 1), context.width * context.wide)
        if count := min(count, self._left // 3):
            context.run("scan", [Lane([context.job(Halton(), count)], count)])
        limit, count = context.spent + min(RULES.most_points_a_start * self._starts, self._left // 4), max(4, count)
        while context.spent + count <= limit and self._on_a_wall():
            before = context.spent
            context.run("scan", [Lane([context.job(Halton(), count)], count)])
            limit -= count * (context.spent == before)

    def _on_a_wall(self) -> bool:
        """Whether a start of this round lies orders of magnitude too high, as where an exponential explodes."""
        context = self._context
        heights = context.ledger.values(context.candidates.pool[: self._starts + 2]) - context.lowest
        if context.problem.has_residuals or len(heights) < (self._starts if context.evidence.ends else 3):
            return False
        if context.evidence.ends:
            return bool(heights[self._starts - 1] > RULES.wall * context.spread)
        return bool(heights[2] > RULES.wall * heights[1] > 0)

    def _anneal(self) -> None:
        """Once the emulator knows of an optimum, the chains' ends are no independent starts."""
        context, self._annealed = self._context, []
        if self._rounds == 1 and context.wide:  # a whole batch would wait for one call
            return
        if self._rounds == 2 and not context.problem.has_residuals and self._sweep():
            return
        if (context.evidence.ends and not (Agreement(context).rivals or context.hurried)) or self.ongoing:
            return
        count = min(self._starts, max(self._lanes, RULES.most_chains))
        tops = [context.best, *context.distinct_starts(count)][:count]
        tops = [Start(top.entry, None) for top in tops] if context.evidence.ends else tops
        emulations = max(RULES.emulations, context.budget // (RULES.calls_an_emulation * context.dim))
        for _ in range(emulations if context.hurried and not context.problem.has_residuals else 1):
            jobs = [context.job(Emulated(), 1, top, searches=RULES.most_starts) for top in tops]
            for job in jobs:
                job.best = 0
            context.spend("anneal", jobs, self._left, len(jobs))
            self._annealed += [Start(job.best, job.origin) for job in jobs if context.value(job) < math.inf]
        self._annealed.sort(key=lambda start: context.ledger.scores[start.entry])

    def _sweep(self) -> bool:
        """Where the parameters act apart, each axis is searched from end to end. Whether that found a better point."""
        context, before = self._context, self._context.lowest
        if self._left < RULES.fewest_sweeps * context.dim:
            return False
        self._annealing.test_interaction(self._left)
        if self._annealing.promising:
            ends = self._annealing.sweep(0, self._left, afresh=False)
            if context.lowest < before - RULES.creep * context.candidates.spread:
                for job in (job for job in self.ongoing if job in context.evidence.ends):
                    context.evidence.drop(job)
                self._annealed, self.ongoing = ends, []
        return bool(self._annealed)

    def _first_starts(self) -> list[tuple[Start, float]]:
        """Each with its radius: the user's own, and then the best point."""
        context = self._context
        own = {context.ledger.find(row) for row in context.problem.starts}
        chosen = context.given_starts()
        starts = {start.entry: start for start in (*chosen, context.best, *context.distinct_starts(self._starts))}
        first = list(starts.values())[: max(self._lanes, len(chosen) + (context.best not in chosen))]
        return [(start, RULES.own_radius if start.entry in own else RULES.first_radius) for start in first]

    def _later_starts(self) -> list[tuple[Start, float]]:
        """Where the annealing ended, and fresh ones. In a hurry among rival optima, the former alone."""
        context = self._context
        annealed = [(start, room) for start in self._annealed if (room := self._room(start))][: self._starts]
        if annealed and context.hurried and (self._rounds == 2 or Agreement(context).rivals):
            return annealed
        return annealed + [(start, RULES.first_radius) for start in context.distinct_starts(self._starts)]

    def _polish(self) -> None:
        context, polisher, first = self._context, self._polisher, not self._context.evidence.ends
        starts = self._first_starts() if first else [] if self.ongoing else self._later_starts()
        if first and not context.problem.has_residuals and len(starts) <= self._lanes:
            # Sweeps may leap where it crawls.
            share = min(RULES.calls_of_a_start * context.dim, math.ceil(RULES.first_share * context.budget))
            self._limit = min(self._limit, context.spent + share)
        while (starts or self.ongoing) and self._left and not (context.stops_early and Agreement(context).settled):
            while starts and len(self.ongoing) < self._lanes:
                start, radius = starts.pop(0)
                self.ongoing.append(polisher.maker(self._left, radius)(start))
            context.run("polish", dealt(self.ongoing, self._left, self._lanes))
            self.ongoing = [job for job in self.ongoing if not job.done]
            if self._finish_is_due():
                polisher.finish(self._left)
            if self._only_checks_are_missing():
                break

    def _only_checks_are_missing(self) -> bool:
        """Starts that ended early have not shown the optimum isolated, and the budget may not cover more of both."""
        context = self._context
        if context.hurried or context.unit or context.evidence.examination.surroundings:
            return False
        agreement = Agreement(context)
        return agreement.value_confirmed and agreement.basins[0].met < 2

    def _room(self, start: Start) -> float:
        """The radius for a search from a chain's end: short of the known optima, and 0 if it is at one."""
        context = self._context
        optima = context.points([end.best for end in context.evidence.ends])
        distance = float(np.linalg.norm(optima - context.points([start.entry]), axis=1).min())
        if start.entry == context.best.entry:
            return min(RULES.lead_radius, max(distance / 3, RULES.own_radius))
        return 0 if distance < RULES.same_valley * math.sqrt(context.dim) else min(RULES.annealed_radius, distance / 3)

    def _finish_is_due(self) -> bool:
        """A small budget is better spent on other valleys, until little of it is left."""
        context = self._context
        if context.hurried and not context.problem.has_residuals:
            return context.left < RULES.finishing * context.dim + 2
        return not Agreement(context).exploring and (
            context.stops_early
            or context.spent > RULES.finish_after * context.dim
            or self._left < 10 * context.dim
            or Agreement(context).hits > 1
        )
