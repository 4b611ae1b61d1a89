"""The default's polish: the searches race, and fresh starts take the place of those that end."""

from __future__ import annotations

from talweg.search.archive import Start, dealt
from talweg.search.default.work import Work
from talweg.search.optima import Agreement
from talweg.search.starts import distinct_candidates
from talweg.stages.polish.auto import Auto

_MOST_STARTS = 100  # a lane, in one pass


class Polishing(Work):
    def spend(self, handed: list[Start], share: int) -> None:
        """Polish what the other stages ``handed`` over, what is ongoing, and fresh starts."""
        archive, lanes, dim = self.archive, self.lanes, self.archive.dim
        choice, limit = archive.problem.choices["polish"], archive.spent + share
        stage, polished = choice.stage or Auto(), {job.start for job in archive.ends}
        jobs = [self.job(stage, share, start) for start in dict.fromkeys(handed) if start.entry not in polished]
        self.ongoing += jobs
        archive.ends += jobs
        # Between passes the searches are ranked anew.
        passes, allowed = 3 if self.narrow else 1, choice.starts or share
        while (left := limit - archive.spent) > 0:
            share = min(max(left // max(1, passes), lanes * dim), left, 16 * dim * _MOST_STARTS * lanes)
            costs = [job.nfev for job in archive.ends[-20:] if job.done] or [9 * dim]
            cheapest = max(2 * dim, 2 * sum(costs) // (3 * len(costs)))
            starts = distinct_candidates(archive, min(allowed, lanes + min(share // cheapest, _MOST_STARTS * lanes)))
            self.ongoing.sort(key=archive.value)
            queues = dealt(self.ongoing + [self.job(stage, share, start) for start in starts], share, lanes)
            if len(queues) == 2 and self.leading:
                queues[0].share, queues[1].share = share - share // 5, share // 5
            begun = self.run("polish", queues)
            archive.ends += begun
            self.harvest()
            passes, allowed = passes - 1, allowed - len(begun)
            if left == limit - archive.spent or (archive.problem.settings.stops_early and Agreement(archive).settled):
                break
