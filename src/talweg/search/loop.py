"""The search: rounds of scan, anneal and polish, and the checks of the best point. docs/algorithm.md explains it.

Nothing in the default rounds plans by the budget, which only ends them and leaves room for the closing calls. So a
small budget's calls are the beginning of a large one's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Protocol

from talweg.local.constants import ACROSS_JUMPS, FAR, NEAR
from talweg.search.averaging import Averaging
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context, given
from talweg.search.draws import Draws
from talweg.search.inheritance import Inheritance
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.shares import Shares
from talweg.search.textbook import Textbook
from talweg.stages.scan.samples import Halton

Work = tuple[str, Callable[[], None]]  # a stage's name, and what runs it

_FIRST_ROUND, _GROWTH = 12, 1.5  # calls a parameter, and of each round over the last
_IDLE_ROUNDS = 12  # without a call, after which no guide can be saving up any more
_MOST_AT_ONCE = 100  # drawn starts
_AVERAGED = 0.7  # of a round under noise
_OWN = ACROSS_JUMPS / 10  # the first radius about the user's own start, whose valley may be narrow
_FRUITLESS = 30  # starts that find no point within the constraints, after which the search ends
_SPARED = 0.1  # of the budget: checks that take no more come before any polish


class Checks(Protocol):
    def reserve(self) -> int:
        """Calls to keep back for the final checks."""

    def is_due(self, agreement: Agreement) -> bool: ...

    def examine(self, *, final: bool = False) -> None: ...


class Loop:
    """The textbook's one pass and a local search are a single round of it.

    ``expected`` are the calls after which it is likely to stop by itself, once that can be told.
    """

    _agreement: Agreement  # the evidence, as last read

    def __init__(self, context: Context, polisher: Polisher, inheritance: Inheritance, checks: Checks) -> None:
        self._context, self._polisher, self._inheritance, self._checks = context, polisher, inheritance, checks
        problem = context.problem
        self._is_global = problem.settings.search == "global"
        self._count = 1 if problem.one_pass or not self._is_global else problem.settings.rounds
        self._shares, self._draws = Shares(context, polisher), Draws(context, polisher)
        self._averaging, self._textbook = Averaging(context), Textbook(context, polisher)
        self._size = 0.0  # of the round, in calls
        self.expected: int | None = None

    def stages(self) -> Generator[Work, None, str]:
        """The stages within the budget, and then the final checks; each must run before the next is asked for.

        Returns why they stopped. The checks may leave calls over, or find a better point, and then the rounds go on.
        """
        context = self._context
        while True:
            before = context.spent
            reason = (yield from self._rounds()) if context.searches else "finished"
            yield "check", self._close
            if reason == "finished" or self._count or before == context.spent:
                return reason
            self._read()
            if stop := self._reason_to_stop():
                return stop

    def _reason_to_stop(self) -> str | None:
        if self._is_over():
            return "confirmed"
        return "budget" if self._left <= 0 else None

    def _rounds(self) -> Generator[Work, None, str]:
        context, done, idle = self._context, 0, 0
        self._read()
        while done != self._count and idle < _IDLE_ROUNDS:
            if stop := self._reason_to_stop():
                return stop
            context.round, done, before = context.round + 1, done + 1, context.ledger.met()
            stages = self._one_pass() if self._count == 1 else self._round(done)
            yield from (work for work in stages if not context.problem.choices[work[0]].skipped)
            idle = idle + 1 if before == context.ledger.met() else 0
        return "finished"

    def _one_pass(self) -> Iterator[Work]:
        """The stages that the user named, and then drawn starts until they are enough."""
        stages = dict(self._textbook.round(self._left) if self._is_global else ())
        chosen = stages.pop("polish", None)
        yield from stages.items()
        self._size = self._shares.drawn = self._context.left
        yield "polish", functools.partial(self._polish, None if self._context.averages else chosen)

    def _round(self, number: int) -> Iterator[Work]:
        context = self._context
        self._size = max(_FIRST_ROUND * context.dim * context.batch, _GROWTH * self._size)
        if self._count:
            self._size = self._left / sum(_GROWTH**later for later in range(self._count - number + 1))
        # Nothing delays the first descent.
        if context.evidence.ends or not context.polishes:
            closing = context.stops_early and self._agreement.confirmed  # only checks are missing
            self._shares.divide(self._size * (not closing), self._agreement)
        elif not self._inheritance.pending:
            yield from self._first_scan()
        for role in ("scan", "anneal"):
            if self._shares.due(role) and self._left > 0:
                yield role, functools.partial(self._follow, role)
        yield "polish", self._polish

    def _first_scan(self) -> Iterator[Work]:
        context = self._context
        if context.problem.conditions:  # they often have no slope in the middle, where symmetric bounds put 0
            yield "scan", lambda: context.spend("scan", [context.job(Halton(), context.dim)], self._left, 1)
        elif not (len(context.problem.starts) or context.leads or context.wide):
            yield "scan", lambda: context.spend("scan", [given(context.space.middle[None], EACH_POINT)], self._left, 1)

    @property
    def _may_stop(self) -> bool:
        """Whether the run ends once its starts are enough, and not with its budget."""
        return self._context.stops_early or self._count == 1

    @property
    def _left(self) -> int:
        """Where the checks would take much of the budget, they wait for a search's first optimum."""
        context, reserve = self._context, self._checks.reserve()
        waits = reserve > _SPARED * context.budget and not (self._polisher.basins.entries or context.adopted)
        return context.left - (0 if waits else reserve)

    def _read(self) -> Agreement:
        context, polisher = self._context, self._polisher
        self._agreement = agreement = Agreement(context)
        polisher.learn(agreement)
        if agreement.converged and context.stops_early and context.may_draw:
            made = sum(job.nfev for job in polisher.queue if job.drawn)
            self.expected = context.spent + max(0, math.ceil(agreement.drawn.expected * polisher.cost) - made)
        return agreement

    def _is_over(self) -> bool:
        """Whether more starts are unlikely to change the verdict, and the run may stop for that."""
        context, agreement = self._context, self._agreement
        if not self._may_stop or self._inheritance.pending:
            return False
        if context.averages:
            return self._averaging.is_precise and (agreement.confirmed or not context.may_draw)
        counted = agreement.confirmed or (not context.is_feasible and agreement.drawn.starts >= _FRUITLESS)
        if not (counted and all(job.drawn for job in self._polisher.queue)):
            return False
        return not self._checks.is_due(agreement) and self._draws.nearby(agreement) is None

    def _follow(self, role: str) -> None:
        for guide in self._shares.due(role):
            if (left := self._left) > 0:
                self._shares.follow(guide, left)
        self._read()

    def _polish(self, chosen: Callable[[], None] | None = None) -> None:
        context, polisher = self._context, self._polisher
        limit = context.spent + math.ceil(self._size * (1 - _AVERAGED * context.averages))
        if chosen:
            chosen()
        self._inheritance.take_over(self._left)
        self._queue_given()
        state = None  # in a small discrete space, starts soon cost no call and show nothing new
        while state != (
            state := (context.ledger.met(), len(polisher.queue), min(len(context.evidence.ends), _MOST_AT_ONCE))
        ):
            if (left := min(limit - context.spent, self._left)) > 0 and not self._is_over():
                self._stride(left)
                self._queue_given()
        if context.averages:
            self._averaging.refine(min(context.left, math.ceil(self._size * _AVERAGED)))
            self._read()

    def _queue_given(self) -> None:
        """The user's own starts; and the best point, unless a search has ended there or is at work on it."""
        context, polisher, basin = self._context, self._polisher, self._read().basins[0]
        own, is_first = set(map(context.ledger.find, context.problem.starts)), not context.evidence.ends
        for start in context.given_starts() if self._is_global else ():
            polisher.add(start, _OWN if start.entry in own else NEAR)
        reached = basin.converged or (basin.ends and not context.problem.conditions)
        tried = any(end.start == basin.entry for end in context.evidence.ends)
        if not (polisher.leading or reached or tried or context.evidence.averaged):
            is_fresh = is_first and self._is_global and not context.ledger.reused
            polisher.add(context.best, FAR if is_fresh else ACROSS_JUMPS)

    def _stride(self, left: int) -> None:
        """Check the best point if that is due; else keep the lanes filled with polishes for a while."""
        context, polisher, agreement = self._context, self._polisher, self._agreement
        if not polisher.leading and self._checks.is_due(agreement) and not polisher.finish(agreement):
            before = context.evidence.examination
            self._checks.examine()
            # The wide steps over a rough model may show a way on, which starts that end early would never take.
            if context.may_draw and context.evidence.examination is not before and self._read().rough:
                polisher.add(Start(context.best.entry, None), ACROSS_JUMPS, watched=False)
        elif (sides := self._draws.nearby(agreement)) is not None:
            self._draws.add_nearby(sides, self._left)
        else:
            self._draw(left)
            self._shares.polish(min(left, self._left))

    def _draw(self, most: int) -> None:
        """As many as their credit pays for, or as fill the lanes; but no more than the run is sure to need."""
        context, polisher, agreement = self._context, self._polisher, self._agreement
        if not context.may_draw or (context.averages and agreement.confirmed):
            return
        count = math.ceil(min(self._shares.drawn, most) / polisher.cost) - sum(job.drawn > 0 for job in polisher.queue)
        if context.wide or (len(agreement.optima) == 1 and agreement.converged and not agreement.confirmed):
            count = max(count, polisher.lanes - len(polisher.queue))
        if self._may_stop:
            count = min(count, agreement.drawn.missing - self._draws.waiting)
        before = context.spent
        self._draws.add(min(count, _MOST_AT_ONCE), most)
        self._shares.drawn -= context.spent - before

    def _close(self) -> None:
        """The last digits of the best point, its checks and its standard errors."""
        context = self._context
        if context.searches and context.polishes and (job := self._polisher.finish(self._read())):
            context.spend("polish", [job], context.left - self._checks.reserve(), 1)
        self._checks.examine(final=True)
