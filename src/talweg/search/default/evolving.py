"""The default's scan of rugged objectives: runs of CMA-ES, each with twice the population of the last."""

from __future__ import annotations

from talweg.calls.lanes import dealt
from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.default.work import Work
from talweg.stages.evolution import usual_population
from talweg.stages.scan.cmaes import Cmaes


class Evolving(Work):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._usual, self._runs = usual_population(context.dim), 0
        self.lanes = max(1, round((3 * context.width - 8) / self._usual))

    def spend(self, share: int) -> list[Start]:
        limit, found = self.context.spent + share, []
        while (left := limit - self.context.spent) > 0:
            doublings = (min(run // self.lanes, 8) for run in range(self._runs, self._runs + 3 * self.lanes))
            fresh = [self.job(Cmaes(self._usual * 2**doubling, restarts=0), left) for doubling in doublings]
            self._runs += len(self.run("scan", dealt(self.ongoing + fresh, left, self.lanes)))
            found += self.harvest()
            if left == limit - self.context.spent:
                break
        return found
