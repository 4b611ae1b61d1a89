"""One polish from the user's start, for those who have a good one."""

from __future__ import annotations

from collections.abc import Callable

from talweg.calls.lanes import Job
from talweg.search.context import Context
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES


class Local:
    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher = context, polisher

    def round(self, budget: int) -> list[tuple[str, Callable[[], None]]]:
        return [("polish", lambda: self._polish(self._context.spent + budget))]

    def _polish(self, limit: int) -> None:
        """Reused answers may hold a better point elsewhere, and then that is polished: it is the one returned."""
        context = self._context
        jobs = [end for end in context.evidence.ends if isinstance(end, Job) and not end.done]
        if not jobs and all(end.best != context.best.entry for end in context.evidence.ends):
            jobs = [self._polisher.maker(limit - context.spent, RULES.lead_radius)(context.best)]
        context.spend("polish", jobs, limit - context.spent, 1)
        self._polisher.finish(limit - context.spent)
