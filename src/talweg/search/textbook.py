"""One pass of scan, anneal and polish, with fixed shares of the budget."""

from __future__ import annotations

from collections.abc import Callable

from talweg.search.archive import Archive, Start
from talweg.search.starts import distinct_candidates, given_starts
from talweg.search.trial import require_a_value
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.polish.auto import Auto
from talweg.stages.scan.samples import Halton

SHARES = {"scan": 4, "anneal": 3, "polish": 3}


class Textbook:
    """Scan; anneal from the best distinct candidates; polish where the chains ended."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._choices = archive, archive.problem.choices
        self._annealed: list[Start] = []

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        self._limit = self._archive.spent + budget
        self._annealed = []
        return [("scan", self._scan), ("anneal", self._anneal), ("polish", self._polish)]

    def _share(self, role: str) -> int:
        """What the stage asks for, else its part of what the later stages do not ask for."""
        problem, left = self._archive.problem, self._limit - self._archive.spent
        later = [name for name in list(SHARES)[list(SHARES).index(role) :] if not self._choices[name].skipped]
        if demand := problem.demand(role):
            if role == "scan" and demand <= self._archive.left:
                return demand
            return min(demand, left * 9 // 10 if later[1:] else left)
        free = max(left - sum(map(problem.demand, later)), left // 10)
        return free * SHARES[role] // sum(SHARES[name] for name in later if not problem.demand(name))

    def _scan(self) -> None:
        archive, choice, share = self._archive, self._choices["scan"], self._share("scan")
        runs = choice.starts or 1
        jobs = [archive.job(choice.stage or Halton(), share // runs, searches=runs) for _ in range(runs)]
        archive.spend("scan", jobs, share, runs)
        require_a_value(archive)

    def _candidates(self, count: int) -> list[Start]:
        """The top candidates, and any best point or previous optimum that is not among them."""
        archive = self._archive
        starts = distinct_candidates(archive, count) + [s for s in given_starts(archive) if s.origin is None]
        if not starts or min(archive.ledger.scores[start.entry] for start in starts) > archive.lowest:
            starts.append(archive.best)
        return starts

    def _anneal(self) -> None:
        archive, choice, share = self._archive, self._choices["anneal"], self._share("anneal")
        starts = self._candidates(choice.starts or archive.width)
        stage = choice.stage or Metropolis()
        jobs = [archive.job(stage, share // len(starts), start, searches=len(starts)) for start in starts]
        archive.spend("anneal", jobs, share, len(jobs))
        self._annealed = [Start(job.best, job.origin) for job in sorted(jobs, key=archive.value)]
        if self._choices["polish"].skipped:
            archive.ends += jobs

    def _polish(self) -> None:
        archive, choice, share = self._archive, self._choices["polish"], self._share("polish")
        starts = self._annealed[: choice.starts] or self._candidates(choice.starts or archive.width)
        jobs = [archive.job(choice.stage or Auto(), share, start, searches=len(starts)) for start in starts]
        archive.ends += jobs
        archive.spend("polish", jobs, share * 2 // 3, archive.width)
        # If the share cannot finish them all, it finishes the best.
        archive.spend("polish", sorted(jobs, key=archive.value), self._share("polish"), (archive.width + 3) // 4)
