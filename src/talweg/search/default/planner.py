"""One round of the default: which work runs, and what each stage hands to the next."""

from __future__ import annotations

from collections.abc import Callable

from talweg.calls.lanes import Lane
from talweg.search.archive import Archive, Start
from talweg.search.default.annealing import Annealing
from talweg.search.default.evolving import Evolving
from talweg.search.default.polishing import Polishing
from talweg.search.default.shares import Shares
from talweg.search.starts import given_starts
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.scan.samples import Halton


class Planner:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._shares = archive, Shares(archive)
        self._evolving, self._annealing, self._polishing = Evolving(archive), Annealing(archive), Polishing(archive)
        self._handed: list[Start] = []  # to the polish
        self._limit = 0

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        self._first, self._limit = not self._limit, self._archive.spent + budget
        self._shares.divide(budget, first=self._first)
        self._handed = given_starts(self._archive) if self._first else []
        return [("scan", self._scan), ("anneal", self._anneal), ("polish", self._polish)]

    @property
    def _left(self) -> int:
        return self._limit - self._archive.spent

    def _scan(self) -> None:
        archive, shares = self._archive, self._shares
        archive.run("scan", [Lane([archive.job(Halton(), shares.sample)], shares.sample)])
        before = archive.lowest
        self._handed += self._evolving.spend(shares.evolve)
        shares.note("evolve", before)

    def _anneal(self) -> None:
        archive, shares, annealing = self._archive, self._shares, self._annealing
        choice, before = archive.problem.choices["anneal"], archive.lowest
        polished = not (self._first or self._polishing.leading)
        if stage := choice.stage or (Metropolis() if archive.space.discrete else None):
            self._handed += annealing.chains(stage, shares.anneal, choice.starts or annealing.lanes, from_best=polished)
        elif self._first:
            self._handed += annealing.first_sweeps(self._left // 3)
        elif shares.finder == "anneal" or ((polished or annealing.promising) and not self._evolving.leading):
            # Creeping along the valley in which a polish is at work is no reason to start another.
            busy, creep = {job.origin for job in self._polishing.ongoing}, before - 1e-4 * archive.spread
            ends = annealing.sweep(shares.anneal, self._left, afresh=shares.fresh_chains)
            self._handed += [end for end in ends if end.origin not in busy or archive.ledger.scores[end.entry] <= creep]
        # Any method gains on a point that is not yet polished, so only a leap counts then.
        if polished or (not self._first and archive.lowest < before - 1e-2 * archive.spread):
            shares.note("anneal", before)

    def _polish(self) -> None:
        archive, before = self._archive, self._archive.lowest
        found_elsewhere = {archive.best.origin, *(start.origin for start in self._handed)}
        self._polishing.spend(self._handed, self._left)
        found = archive.best.origin not in found_elsewhere
        self._shares.note("polish", before, found=found, promising=self._polishing.leading)
