"""What the default's three kinds of work have in common."""

from __future__ import annotations

from talweg.calls.lanes import Job, Lane
from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.rules import RULES
from talweg.stages.base import Stage


def lanes_for(width: int, dim: int) -> int:
    """Local searches to run side by side. Each keeps about 1 + dim/5 points in flight."""
    return max(min(2, width), round((1.6 * width - 3.5) / (1 + dim / 5)))


class Work:
    """Searches of one kind. Those that a share cuts short stay ``ongoing``, and go on in the next round."""

    def __init__(self, context: Context) -> None:
        self.context, self.ongoing = context, list[Job]()
        self.lanes = lanes_for(context.width, context.dim)
        # A narrow run can give one search most of the calls; in a wide one, the workers would wait for it.
        self.narrow = self.lanes <= 2

    @property
    def leading(self) -> bool:
        """Whether the best point is from the line of descent of an ongoing search."""
        return any(job.origin == self.context.best.origin and not job.done for job in self.ongoing)

    def job(self, stage: Stage, budget: int, start: Start | None = None) -> Job:
        return self.context.job(stage, budget, start, searches=RULES.most_starts)

    def run(self, stage: str, lanes: list[Lane]) -> list[Job]:
        """Returns the jobs that are new among ``ongoing``. Those for which no share was left are dropped."""
        self.context.run(stage, lanes)
        known = set(self.ongoing)
        begun = [job for lane in lanes for job in lane.started if job not in known]
        self.ongoing += begun
        return begun

    def harvest(self) -> list[Start]:
        """Let go of the finished searches. Returns their ends, and the best point if an ongoing one holds it."""
        ripe = [job for job in self.ongoing if job.done or job.best == self.context.best.entry]
        self.ongoing = [job for job in self.ongoing if not job.done]
        return [Start(job.best, job.origin) for job in ripe if job.best != job.start]
