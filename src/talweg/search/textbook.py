"""One pass of scan, anneal and polish, with fixed shares of the budget."""

from __future__ import annotations

import math
from collections.abc import Callable

from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.polisher import Polisher
from talweg.search.trial import require_a_value
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.polish.auto import Auto
from talweg.stages.scan.samples import Halton

SHARES = {"scan": 4, "anneal": 3, "polish": 3}


class Textbook:
    """Scan; anneal from the best distinct candidates; polish where the chains ended."""

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher, self._choices = context, polisher, context.problem.choices
        self._annealed: list[Start] = []
        self._resumed = False

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        self._limit = self._context.spent + budget
        self._annealed = []
        steps = [("scan", self._scan), ("anneal", self._anneal), ("polish", self.polish)]
        # An adopted pass goes on from the stage that it had reached.
        ledger, roles = self._context.ledger, list(SHARES)
        begun = [stage for first, _, stage in ledger.spans() if first - ledger.reused <= self._context.adopted]
        reached, self._resumed = [roles.index(stage) for stage in begun if stage in roles and not self._resumed], True
        return steps[max(reached, default=0) :]

    def _share(self, role: str) -> int:
        """What the stage asks for, else its part of what the later stages do not ask for."""
        problem, left = self._context.problem, self._limit - self._context.spent
        later = [name for name in list(SHARES)[list(SHARES).index(role) :] if not self._choices[name].skipped]
        if demand := problem.demand(role):
            if role == "scan" and demand <= self._context.left:
                return demand
            return min(demand, left * 9 // 10 if later[1:] else left)
        free = max(left - sum(map(problem.demand, later)), left // 10)
        return free * SHARES[role] // sum(SHARES[name] for name in later if not problem.demand(name))

    def _scan(self) -> None:
        context, choice, share = self._context, self._choices["scan"], self._share("scan")
        runs = choice.starts or 1
        jobs = [context.job(choice.stage or Halton(), share // runs, searches=runs) for _ in range(runs)]
        context.spend("scan", jobs, share, runs)
        require_a_value(context)

    def _candidates(self, role: str) -> list[Start]:
        """The top candidates, and any best point or previous optimum that is not among them."""
        context = self._context
        starts = context.distinct_starts(self._choices[role].starts or context.width)
        starts += [start for start in context.given_starts() if start.origin is None]
        if context.ledger.values([start.entry for start in starts]).min(initial=math.inf) > context.lowest:
            starts.append(context.best)
        return starts

    def _anneal(self) -> None:
        context, choice, share = self._context, self._choices["anneal"], self._share("anneal")
        starts = self._candidates("anneal")
        stage = choice.stage or Metropolis()
        jobs = [context.job(stage, share // len(starts), start, searches=len(starts)) for start in starts]
        context.spend("anneal", jobs, share, len(jobs))
        self._annealed = [Start(job.best, job.origin) for job in sorted(jobs, key=context.value)]
        if not context.polishes:
            context.evidence.count(jobs)

    def polish(self) -> None:
        context, choice, share = self._context, self._choices["polish"], self._share("polish")
        starts = self._annealed[: choice.starts] or self._candidates("polish")
        if context.problem.conditions and not choice.stage:
            for start in starts:
                self._polisher.add(start)
            return
        jobs = [context.polish(choice.stage or Auto(), share, start, searches=len(starts)) for start in starts]
        context.evidence.count(jobs)
        context.spend("polish", jobs, share * 2 // 3, context.width)
        # If the share cannot finish them all, it finishes the best.
        context.spend("polish", sorted(jobs, key=context.value), self._share("polish"), (context.width + 3) // 4)
        if not ((best := min(jobs, key=context.value)).done or context.problem.demand("polish")):
            self._polisher.queue.append(best)
        for job in jobs if context.problem.conditions else ():  # by ranks alone, it may have stuck at a constraint
            job.converged = False
