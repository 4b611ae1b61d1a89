"""The one rule that shares a round's calls between the drawn starts and the sources of guided ones."""

from __future__ import annotations

from talweg.search.context import Context
from talweg.search.guides import Guide, guides_for
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher

_LEAST_SHARE = 0.1  # of a round, for the drawn starts and for the guided ones


class Shares:
    """Each is given credit in calls, and pays from it. ``drawn`` is that of the drawn starts."""

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher, self._guides = context, polisher, guides_for(context, polisher)
        self.drawn = 0.0

    def divide(self, calls: float, agreement: Agreement) -> None:
        """Guided starts get the share of the polishes that end at an optimum of their own.

        That is Good and Turing's estimate of what counting will not cover. Once the count is enough, they get most.
        """
        context, guides = self._context, [guide for guide in self._guides if guide.suits]
        guided, weights = 1 - _LEAST_SHARE, sum(guide.weight for guide in guides)
        if context.may_draw and not agreement.confirmed:
            alone = sum(len(basin.ends) == 1 for basin in agreement.basins[len(agreement.top) :]) + (agreement.hits < 2)
            guided = min(guided, max(_LEAST_SHARE, alone / max(3, sum(end.done for end in context.evidence.ends))))
        for guide in guides:
            # What it saved before starts met in a single valley is not spent on that.
            saved = min(guide.credit, 0) if guided == _LEAST_SHARE and len(agreement.optima) == 1 else guide.credit
            guide.credit = saved + calls * guided * guide.weight / weights
        self.drawn = min(self.drawn, 0) + calls * (1 - guided)

    def due(self, role: str) -> list[Guide]:
        return [guide for guide in self._guides if guide.role == role and guide.suits and guide.is_due]

    def follow(self, guide: Guide, most: int) -> None:
        """Let a guide search, and queue its starts."""
        context = self._context
        before = context.spent
        starts = guide.search(most)
        guide.credit -= context.spent - before
        if context.polishes:
            guide.polishes += [self._polisher.add(start, guide.radius, alone=guide.is_fresh) for start in starts]

    def polish(self, most: int) -> None:
        """One stride of the polishes, each of which is charged to whoever asked for it."""
        calls = {job: job.nfev for job in self._polisher.queue}
        self._polisher.run(most)
        self.drawn -= sum(job.nfev - before for job, before in calls.items() if job.drawn)
        for guide in self._guides:
            guide.credit -= sum(job.nfev - calls[job] for job in guide.polishes)
            guide.polishes = [job for job in guide.polishes if not job.done]
