"""How a budget is cut into rounds, and when they stop."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator
from typing import Protocol

from talweg.search.context import Context
from talweg.search.default.annealing import Annealing
from talweg.search.default.averaging import Averaging
from talweg.search.default.opening import Opening
from talweg.search.default.planner import Planner
from talweg.search.default.work import lanes_for
from talweg.search.inheritance import Inheritance
from talweg.search.local import Local
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES
from talweg.search.textbook import Textbook

Work = tuple[str, Callable[[], None]]  # a stage's name, and what runs it


class Plans(Protocol):
    def round(self, budget: int) -> list[Work]: ...


class Checks(Protocol):
    def reserve(self) -> int:
        """Calls to keep back for the final checks."""

    def is_due(self) -> bool: ...

    def examine(self, *, final: bool = False) -> None: ...


class Rounds:
    """Each round is followed by the checks that its result calls for. Inherited leads get rounds of their own."""

    def __init__(self, context: Context, polisher: Polisher, inheritance: Inheritance, checks: Checks) -> None:
        self._context, self._inheritance, self._checks = context, inheritance, checks
        problem, self._polisher = context.problem, polisher
        self._count = (
            1 if problem.settings.search != "global" else problem.settings.rounds or (1 if problem.one_pass else None)
        )
        annealing = Annealing(context)
        self._planner: Plans = Textbook(context) if problem.one_pass else Planner(context, polisher, annealing)
        self._planner = Local(context, polisher) if problem.settings.search != "global" else self._planner
        self._opening = None if self._count else Opening(context, polisher, annealing)
        self._averaging: Averaging | None = None
        self._grown = 0

    def stages(self) -> Generator[Work, None, str]:
        """The stages within the budget, and then the final checks; each must run before the next is asked for.

        Returns why they stopped.
        """
        reason = (yield from self._search()) if self._context.searches else "finished"
        yield "check", functools.partial(self._checks.examine, final=True)
        return reason

    def _search(self) -> Generator[Work, None, str]:
        context, checks, done = self._context, self._checks, 0
        while done != self._count:
            if not self._averaging and Averaging.suits(context):
                self._averaging = Averaging(context)
            if context.stops_early and self._is_settled():
                return "confirmed"
            left, before = (
                context.left - (0 if self._averaging else checks.reserve()),
                (context.ledger.met(), self._inheritance.pending),
            )
            if left <= 0:
                return "budget"
            context.round, opening = context.round + 1, None
            if self._averaging:
                done += 1
                yield from self._averaging.round(
                    left if self._count or not context.stops_early else min(left, RULES.noisy_round * context.dim)
                )
            elif self._inheritance.pending and not context.problem.choices["polish"].skipped:
                yield "polish", functools.partial(self._inheritance.follow, left)
            else:
                done += 1
                opening = self._opening if self._opening and self._opening.lasts else None
                stages = opening.round(left) if opening else self._planner.round(self._size(left, done))
                yield from (work for work in stages if not context.problem.choices[work[0]].skipped)
            if self._count != done and checks.is_due():
                yield "check", checks.examine
            if before == (context.ledger.met(), self._inheritance.pending):
                if not opening:
                    break
                self._opening = None  # its few points may all have been infeasible
        return "finished"

    def _is_settled(self) -> bool:
        if self._averaging:
            return self._averaging.settled
        settled = Agreement(self._context).settled and self._context.problem.settings.search == "global"
        return settled and not self._polisher.unfinished and not self._checks.is_due()

    def _size(self, left: int, done: int) -> int:
        if self._count:
            return round(left / sum(RULES.growth**later for later in range(self._count - done + 1)))
        dim, self._grown = self._context.dim, self._grown + 1
        lanes = max(2, lanes_for(self._context.width, dim))
        size = int(RULES.first_round * dim * lanes * RULES.growth ** (self._grown - 1))
        return left if left < RULES.last_round * size else size
