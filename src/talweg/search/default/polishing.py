"""The default's polish: the searches race, and fresh starts take the place of those that end."""

from __future__ import annotations

from talweg.calls.lanes import dealt
from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.default.work import Work
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES


class Polishing(Work):
    def __init__(self, context: Context, polisher: Polisher) -> None:
        super().__init__(context)
        self._polisher = polisher

    def spend(self, handed: list[Start], share: int) -> None:
        """Polish what the other stages ``handed`` over, what is ongoing, and fresh starts."""
        context, lanes, dim = self.context, self.lanes, self.context.dim
        choice, limit = context.problem.choices["polish"], context.spent + share
        make, polished = self._polisher.maker(share, RULES.lead_radius), {job.start for job in context.evidence.ends}
        jobs = [make(start) for start in dict.fromkeys(handed) if start.entry not in polished]
        self.ongoing += jobs
        context.evidence.count(jobs)
        # Between passes the searches are ranked anew.
        passes, allowed = 3 if self.narrow else 1, choice.starts or share
        while (left := limit - context.spent) > 0:
            share = min(max(left // max(1, passes), lanes * dim), left, 16 * dim * RULES.most_starts * lanes)
            costs = [job.nfev for job in context.evidence.ends[-20:] if job.done] or [9 * dim]
            cheapest = max(2 * dim, 2 * sum(costs) // (3 * len(costs)))
            count = min(allowed, lanes + min(share // cheapest, RULES.most_starts * lanes))
            if context.stops_early and (agreement := Agreement(context)).value_confirmed and len(agreement.top) == 1:
                count = min(count, max(0, RULES.least_starts - agreement.starts - len(self.ongoing)))
            starts = context.distinct_starts(count)
            self.ongoing.sort(key=context.value)
            queues = dealt(self.ongoing + list(map(self._polisher.maker(share), starts)), share, lanes)
            if len(queues) == 2 and self.leading:
                queues[0].share, queues[1].share = share - share // 5, share // 5
            begun = self.run("polish", queues)
            self.harvest()
            self._polisher.finish(limit - context.spent)
            passes, allowed = passes - 1, allowed - len(begun)
            if left == limit - context.spent or (context.stops_early and Agreement(context).settled):
                break
