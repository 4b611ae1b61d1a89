"""The search: rounds of scan, anneal and polish, and the checks of the best point. docs/algorithm.md explains it.

Nothing here plans by the budget, which only ends the rounds and leaves room for the closing calls. So a small budget's
calls are the beginning of a large one's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator
from typing import Protocol

from talweg.search.averaging import Averaging
from talweg.search.candidates import EACH_POINT
from talweg.search.context import Context, given
from talweg.search.draws import Draws
from talweg.search.guides import Guide, guides_for
from talweg.search.inheritance import Inheritance
from talweg.search.optima import Agreement
from talweg.search.polisher import FAR, NEAR, OWN, Polisher
from talweg.search.textbook import Textbook

Work = tuple[str, Callable[[], None]]  # a stage's name, and what runs it

_FIRST_ROUND, _GROWTH = 12, 1.5  # calls a parameter, and of each round over the last
_FINDER = 3.0  # the factor on the weight of the guide that found the best value
_LEAST_SHARE = 0.1  # of a round, for the drawn starts and for the guided ones
_AVERAGED = 0.7  # of a round under noise
_SPARED = 0.1  # of the budget
_GAIN = 100  # tolerances, by which a guide must lower the best value to have found it


class Checks(Protocol):
    def reserve(self) -> int:
        """Calls to keep back for the final checks."""

    def is_due(self, agreement: Agreement) -> bool: ...

    def examine(self, *, final: bool = False) -> None: ...


class Loop:
    """``agreement`` is the evidence as last read, and ``expected`` the calls by which it should then be enough."""

    def __init__(self, context: Context, polisher: Polisher, inheritance: Inheritance, checks: Checks) -> None:
        self._context, self._polisher, self._inheritance, self._checks = context, polisher, inheritance, checks
        problem = context.problem
        self._is_global, self._polishes = problem.settings.search == "global", not problem.choices["polish"].skipped
        self._count = 1 if problem.one_pass or not self._is_global else problem.settings.rounds
        self._guides, self._draws = guides_for(context, polisher), Draws(context, polisher)
        self._averaging, self._textbook = Averaging(context), Textbook(context, polisher)
        self._finder: Guide | None = None
        self._credit = self._size = 0.0  # of the drawn starts; and of the last round
        self.agreement: Agreement | None = None
        self.expected: int | None = None

    def stages(self) -> Generator[Work, None, str]:
        """The stages within the budget, and then the final checks; each must run before the next is asked for.

        Returns why they stopped.
        """
        while True:
            reason = (yield from self._rounds()) if self._context.searches else "finished"
            yield "check", self._close
            # The checks seldom need all that is kept for them, and the search may have the rest.
            if reason != "budget" or self._count or not (self._read() and self._left > 0):
                return reason

    def _rounds(self) -> Generator[Work, None, str]:
        context, done, idle = self._context, 0, 0
        self._read()
        while done != self._count and idle < _FIRST_ROUND:  # a guide may be saving up
            if self._is_over():
                return "confirmed"
            if self._left <= 0:
                return "budget"
            context.round, done, before = context.round + 1, done + 1, context.ledger.met()
            yield from (work for work in self._round(done) if not context.problem.choices[work[0]].skipped)
            idle = idle + 1 if before == context.ledger.met() else 0
        return "finished"

    def _round(self, number: int) -> Generator[Work, None, None]:
        context = self._context
        if self._count == 1:
            stages = self._textbook.round(self._left) if self._is_global else ()
            yield from (work for work in stages if work[0] != "polish")
            self._size = self._credit = context.left
            yield "polish", functools.partial(self._polish, any(work[0] == "polish" for work in stages))
            return
        self._size = max(_FIRST_ROUND * context.dim * (context.width if context.wide else 1), _GROWTH * self._size)
        if self._count:
            self._size = self._left / sum(_GROWTH**later for later in range(self._count - number + 1))
        self._share_out(first=self._polishes and not (context.evidence.ends or self._inheritance.pending))
        if number == 1 and not (context.evidence.ends or len(context.problem.starts) or context.wide):
            yield "scan", lambda: context.spend("scan", [given(context.space.middle[None], EACH_POINT)], self._left, 1)
        for role in ("scan", "anneal"):
            if due := [guide for guide in self._guides if guide.role == role and guide.suits and guide.is_due]:
                yield role, functools.partial(self._follow, due)
        yield "polish", self._polish

    def _share_out(self, *, first: bool) -> None:
        """The one rule that shares calls: guided starts get the share of polishes that end at a new optimum."""
        context, agreement = self._context, self.agreement
        assert agreement
        guides, guided = [guide for guide in self._guides if guide.suits], 1 - _LEAST_SHARE
        if context.may_draw and not agreement.confirmed:
            alone = sum(len(basin.ends) == 1 for basin in agreement.basins[len(agreement.top) :])
            unseen = (alone + (agreement.hits < 2)) / max(2, sum(end.done for end in context.evidence.ends))
            guided = min(guided, max(_LEAST_SHARE, unseen))
        weights = [guide.weight * (_FINDER if guide is self._finder else 1) for guide in guides]
        for guide, weight in zip(guides, weights, strict=True):
            guide.credit += self._size * guided * weight / sum(weights) * (not first)
        self._credit = min(self._credit, 0) + self._size * (1 - guided) * (not first)

    @property
    def _left(self) -> int:
        """Where the checks would take much of the budget, the polish that holds the best point comes before them."""
        context, reserve = self._context, self._checks.reserve()
        return context.left - (0 if self._polisher.leading and reserve > _SPARED * context.budget else reserve)

    def _read(self) -> Agreement:
        self.agreement = Agreement(self._context)
        self._polisher.basins.update(self.agreement)
        self._polisher.met = self.agreement.hits > 1 and len(self.agreement.optima) == 1
        if self.agreement.converged and self._context.stops_early and self._context.may_draw:
            waiting = sum(job.nfev for job in self._polisher.queue if job.drawn)
            self.expected = self._context.spent + max(
                0, math.ceil(self.agreement.drawn.expected * self._polisher.cost) - waiting
            )
        return self.agreement

    def _is_over(self) -> bool:
        """Whether more starts are unlikely to change the verdict, and the run may stop for that."""
        context, agreement = self._context, self.agreement
        assert agreement
        if not (context.stops_early or self._count == 1) or self._inheritance.pending:
            return False
        if context.averages:
            return self._averaging.is_precise and (agreement.confirmed or not self._context.may_draw)
        settled = agreement.confirmed or context.is_hopeless(agreement.drawn.starts)
        return settled and all(job.drawn for job in self._polisher.queue) and not self._checks.is_due(agreement)

    def _follow(self, guides: list[Guide]) -> None:
        context = self._context
        for guide in guides:
            if (share := min(math.ceil(guide.credit), self._left)) <= 0:
                continue
            before, lowest = context.spent, context.lowest
            starts = guide.search(share)
            guide.credit -= context.spent - before
            self._note_gain(guide, lowest)
            for start, radius in starts if self._polishes else ():
                guide.polishes.append(self._polisher.add(start, radius))
            self._read()

    def _note_gain(self, guide: Guide | None, before: float) -> None:
        assert self.agreement
        if self._context.lowest < before - _GAIN * self.agreement.tolerance:
            self._finder = guide

    def _polish(self, textbook: bool = False) -> None:
        context, polisher = self._context, self._polisher
        limit = context.spent + math.ceil(self._size * (1 - _AVERAGED * context.averages))
        if textbook and not context.averages:
            self._textbook.polish()
        self._inheritance.take_over(self._left)
        self._read()
        self._queue_given()
        while (left := min(limit - context.spent, self._left)) > 0 and not self._is_over():
            before = context.spent, len(polisher.queue), context.ledger.met()
            self._stride(left)
            if before == (context.spent, len(polisher.queue), context.ledger.met()):
                break
        if context.averages:
            self._averaging.refine(min(context.left, math.ceil(self._size * _AVERAGED)))
            self._read()

    def _queue_given(self) -> None:
        """The user's own starts; and the best point, unless a search has ended there or is at work on it."""
        context, polisher = self._context, self._polisher
        assert self.agreement
        own = {context.ledger.find(row) for row in context.problem.starts}
        first = not context.evidence.ends
        for start in context.given_starts() if self._is_global else ():
            polisher.add(start, OWN if start.entry in own else NEAR)
        at_work = polisher.leading or any(job.best == context.best.entry for g in self._guides for job in g.ongoing)
        ends = [end for end in self.agreement.basins[0].ends if end.converged or not context.problem.conditions]
        tried = any(end.start == context.best.entry for end in context.evidence.ends)
        if not (at_work or ends or tried or context.evidence.averaged):
            polisher.add(context.best, FAR if first and self._is_global and not context.ledger.reused else NEAR / 2)

    def _stride(self, left: int) -> None:
        """Check the best point if that is due; else keep the lanes filled with polishes for a while."""
        context, polisher, agreement = self._context, self._polisher, self.agreement
        assert agreement
        if not polisher.leading and self._checks.is_due(agreement):
            polisher.finish(agreement, self._left)
            self._checks.examine()
        else:
            self._draw(left)
            calls, lowest = {job: job.nfev for job in polisher.queue}, context.lowest
            polisher.run(min(left, self._left))
            self._credit -= sum(job.nfev - before for job, before in calls.items() if job.drawn)
            self._note_gain(None, lowest)
            for guide in self._guides:
                guide.credit -= sum(job.nfev - calls[job] for job in guide.polishes)
                if any(job.best == context.best.entry for job in guide.polishes):
                    self._note_gain(guide, lowest)
                guide.polishes = [job for job in guide.polishes if not job.done]
        self._read()
        self._queue_given()

    def _draw(self, share: int) -> None:
        """As many as their credit pays for, and fill the lanes; but no more than the run is sure to need."""
        context, polisher, agreement = self._context, self._polisher, self.agreement
        assert agreement
        if not self._context.may_draw or (context.averages and agreement.confirmed):
            return
        waiting = sum(bool(job.drawn) for job in polisher.queue)
        count = math.ceil(min(self._credit, share) / polisher.cost) - waiting
        if context.wide or (polisher.met and not agreement.confirmed):
            count = max(count, polisher.lanes - len(polisher.queue))
        if context.stops_early or self._count == 1:
            count = min(count, agreement.drawn.missing - self._draws.waiting)
        before = context.spent
        self._draws.add(count, share)
        self._credit -= context.spent - before

    def _close(self) -> None:
        """The last digits of the best point, its checks and its standard errors."""
        context = self._context
        if context.searches and self._polishes:
            agreement = self._read()
            self._polisher.finish(agreement, context.left - self._checks.reserve())
        self._checks.examine(final=True)
