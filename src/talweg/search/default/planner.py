"""One round of the default: which work runs, and what each stage hands to the next."""

from __future__ import annotations

from collections.abc import Callable

from talweg.calls.lanes import Lane
from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.default.annealing import Annealing
from talweg.search.default.evolving import Evolving
from talweg.search.default.polishing import Polishing
from talweg.search.default.shares import Shares
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.scan.samples import Halton


class Planner:
    def __init__(self, context: Context, polisher: Polisher, annealing: Annealing) -> None:
        self._context, self._shares = context, Shares(context)
        self._evolving, self._annealing, self._polishing = Evolving(context), annealing, Polishing(context, polisher)
        self._handed: list[Start] = []  # to the polish
        self._limit = 0

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        self._first, self._limit = not (self._limit or self._context.evidence.ends), self._context.spent + budget
        self._shares.divide(budget, first=self._first)
        self._handed = self._context.given_starts() if self._first else []
        if self._context.stops_early and Agreement(self._context).value_confirmed:  # only further starts are missing
            self._shares.evolve, self._shares.sample = 0, min(self._shares.sample, RULES.least_starts)
            return [("scan", self._scan), ("polish", self._polish)]
        return [("scan", self._scan), ("anneal", self._anneal), ("polish", self._polish)]

    @property
    def _left(self) -> int:
        return self._limit - self._context.spent

    def _scan(self) -> None:
        context, shares = self._context, self._shares
        context.run("scan", [Lane([context.job(Halton(), shares.sample)], shares.sample)])
        before = context.lowest
        self._handed += self._evolving.spend(shares.evolve)
        shares.note("evolve", before)

    def _anneal(self) -> None:
        context, shares, annealing = self._context, self._shares, self._annealing
        choice, before = context.problem.choices["anneal"], context.lowest
        polished = not (self._first or self._polishing.leading)
        if stage := choice.stage or (Metropolis() if context.space.discrete else None):
            self._handed += annealing.chains(stage, shares.anneal, choice.starts or annealing.lanes, from_best=polished)
        elif self._first:
            self._handed += annealing.first_sweeps(self._left // 3)
        elif shares.finder == "anneal" or ((polished or annealing.promising) and not self._evolving.leading):
            busy, creep = (
                {job.origin for job in self._polishing.ongoing},
                before - RULES.creep * context.candidates.spread,
            )
            ends = annealing.sweep(shares.anneal, self._left, afresh=shares.fresh_chains)
            self._handed += [end for end in ends if end.origin not in busy or context.ledger.scores[end.entry] <= creep]
        if polished or (not self._first and context.lowest < before - RULES.leap * context.candidates.spread):
            shares.note("anneal", before)

    def _polish(self) -> None:
        context, before = self._context, self._context.lowest
        found_elsewhere = {context.best.origin, *(start.origin for start in self._handed)}
        self._polishing.spend(self._handed, self._left)
        found = context.best.origin not in found_elsewhere
        self._shares.note("polish", before, found=found, promising=self._polishing.leading)
