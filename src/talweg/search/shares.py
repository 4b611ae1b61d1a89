"""The one rule that shares a round's calls between the drawn starts and the sources of guided ones."""

from __future__ import annotations

from talweg.search.context import Context
from talweg.search.guides import Guide, guides_for
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher

_LEAST_SHARE = 0.1  # of a round, for the drawn starts and for the guided ones
_FINDER = 3.0  # the factor on the weight of the guide that found the best value
_GAIN = 100  # tolerances, by which a guide must lower the best value to have found it


class Shares:
    """Each is given credit in calls, and pays from it. ``drawn`` is that of the drawn starts."""

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher, self._guides = context, polisher, guides_for(context, polisher)
        self._finder: Guide | None = None
        self._least_gain = self.drawn = 0.0

    def divide(self, calls: float, agreement: Agreement) -> None:
        """Guided starts get the share of the polishes that end at an optimum of their own.

        That is Good and Turing's estimate of what counting will not cover. Once the count is enough, they get most.
        """
        context, guides = self._context, [guide for guide in self._guides if guide.suits]
        guided, self._least_gain = 1 - _LEAST_SHARE, _GAIN * agreement.tolerance
        if context.may_draw and not agreement.confirmed:
            alone = sum(len(basin.ends) == 1 for basin in agreement.basins[len(agreement.top) :]) + (agreement.hits < 2)
            guided = min(guided, max(_LEAST_SHARE, alone / max(3, sum(end.done for end in context.evidence.ends))))
        weights = [guide.weight * (_FINDER if guide is self._finder else 1) for guide in guides]
        for guide, weight in zip(guides, weights, strict=True):
            # What it saved before starts met in a single valley is not spent on that.
            saved = min(guide.credit, 0) if guided == _LEAST_SHARE and len(agreement.optima) == 1 else guide.credit
            guide.credit = saved + calls * guided * weight / sum(weights)
        self.drawn = min(self.drawn, 0) + calls * (1 - guided)

    def due(self, role: str) -> list[Guide]:
        return [guide for guide in self._guides if guide.role == role and guide.suits and guide.is_due]

    def follow(self, guide: Guide, most: int) -> None:
        """Let a guide search, and queue its starts."""
        context = self._context
        before, lowest = context.spent, context.lowest
        starts = guide.search(most)
        guide.credit -= context.spent - before
        self._note_gain(guide, lowest)
        if context.polishes:
            guide.polishes += [self._polisher.add(start, radius) for start, radius in starts]

    def polish(self, most: int) -> None:
        """One stride of the polishes, each of which is charged to whoever asked for it."""
        context = self._context
        calls, lowest = {job: job.nfev for job in self._polisher.queue}, context.lowest
        self._polisher.run(most)
        self.drawn -= sum(job.nfev - before for job, before in calls.items() if job.drawn)
        if any(job.drawn and job.best == context.best.entry for job in calls):
            self._note_gain(None, lowest)
        for guide in self._guides:
            guide.credit -= sum(job.nfev - calls[job] for job in guide.polishes)
            if any(job.best == context.best.entry for job in guide.polishes):
                self._note_gain(guide, lowest)
            guide.polishes = [job for job in guide.polishes if not job.done]

    def _note_gain(self, guide: Guide | None, before: float) -> None:
        if self._context.lowest < before - self._least_gain:
            self._finder = guide
