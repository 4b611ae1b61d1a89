"""What the finished stages have found, and the making of new searches from it."""

from __future__ import annotations

import bisect
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls.evaluator import Evaluator
from talweg.calls.history import Traces
from talweg.calls.lanes import Job, Lane
from talweg.calls.ledger import NO_CALL, Ledger
from talweg.problem import Problem
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.table import method_name

EACH_POINT = "each point"  # the origin of a job whose points are all independent of one another
_POOL = 2000  # the best scanned points that are kept as candidates


class Start(NamedTuple):
    """An entry to search from. Starts are independent if their origins differ; None counts for nothing."""

    entry: int
    origin: Hashable


class Archive:
    """Everything here follows from the settled entries, so it is the same for any number of workers."""

    def __init__(self, problem: Problem, ledger: Ledger, evaluator: Evaluator) -> None:
        self.problem, self.space, self.ledger, self._evaluator = problem, problem.space, ledger, evaluator
        self.width, self.dim = problem.settings.width, problem.space.dim
        self.budget = problem.budget
        self.traces = Traces(self.space, problem.objective.reading.sign)
        self.stages: list[tuple[int, str]] = []  # the places in the settled order where a stage begins
        self.ends: list[Job] = []  # the searches whose end points count as optima
        self.worked: list[Job] = []  # the jobs run since this list was last cleared
        self.best = Start(NO_CALL, None)
        self.pool = np.empty(0, dtype=np.int64)  # candidates from the scans, best first
        self.started_from: set[int] = set()  # entries, which then leave the pool
        self.swarmed = False  # whether the pool holds points that are not independent
        self.stepped = False  # whether the objective moves in steps near the best point
        self.roughness = 0.0  # by how much steps or kinks there make the values of converged searches differ
        self.open_ended = False  # whether a larger budget brings more starts
        self.repeated = False  # whether the test for noise was made
        self.noise = 0.0  # by how much a repeated call differed
        self._origins: list[tuple[int, Hashable]] = []  # by the place where each job's entries begin
        self._places: dict[int, int] = {}  # of the entries in the pool
        self._sample = np.empty(0)  # values at independent points
        self._jobs = 0
        self._searches = weakref.WeakSet[Search]()

    def close(self) -> None:
        """End the searches that are still suspended; some hold a thread."""
        for search in list(self._searches):
            search.close()

    @property
    def spent(self) -> int:
        return len(self.ledger.order)

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def lowest(self) -> float:
        return self.ledger.scores[self.best.entry]

    @property
    def spread(self) -> float:
        """How far the better sampled values lie above the best: the objective's scale, whatever its tails."""
        above = self._sample[self._sample > self.lowest]
        return min(float(above[above.size // 4]) - self.lowest, 1e300) if above.size else abs(self.lowest) or 1.0

    def value(self, job: Job) -> float:
        return self.ledger.scores[job.best]

    def points(self, entries: Indices | list[int]) -> Array:
        return self.space.to_cube(self.ledger.rows(entries))

    def run(self, stage: str, lanes: Sequence[Lane]) -> None:
        """Run lanes, and take in what they found even if they are stopped."""
        try:
            self._evaluator.run(stage, lanes)
        finally:
            for job in (job for lane in lanes for job in lane.started):
                first = self.spent
                self.ledger.settle(job.charged)
                job.charged.clear()
                job.nfev += self.spent - first
                self.worked.append(job)
                self.take_in(stage, first, job.origin)
            if starts := [job.start for lane in lanes for job in lane.started if job.start]:
                self.started_from.update(starts)
                self.pool = self.pool[~np.isin(self.pool, starts)]

    def take_in(self, stage: str, first: int, origin: Hashable) -> None:
        """Learn from the entries settled from place ``first`` on."""
        entries = self.ledger.entries(first)
        if not entries.size:
            return
        if not self.stages or self.stages[-1][1] != stage:
            self.stages.append((first, stage))
        self._origins.append((first, origin))
        values = self.ledger.values(entries)
        if values[best := int(values.argmin())] < self.lowest:
            self.best = Start(int(entries[best]), self._origin_at(first + best))
        if origin == EACH_POINT:
            sample = values[:: 1 + values.size // _POOL]
            self._sample = np.sort(np.r_[self._sample, sample[sample < math.inf]])
        if origin == EACH_POINT or (stage == "scan" and self.problem.choices["scan"].stage):
            kept = np.flatnonzero(values <= np.partition(values, min(_POOL, values.size) - 1)[:_POOL].max())
            kept = kept[values[kept] < math.inf][: 2 * _POOL]
            self._places |= zip(entries[kept].tolist(), (first + kept).tolist(), strict=True)
            self.swarmed |= origin != EACH_POINT
            pool = np.r_[self.pool, entries[kept]]
            self.pool = pool[self.ledger.values(pool).argsort(kind="stable")]

    def _origin_at(self, place: int) -> Hashable:
        origin = self._origins[bisect.bisect_right(self._origins, place, key=lambda span: span[0]) - 1][1]
        return ("point", place) if origin == EACH_POINT else origin

    def candidate(self, entry: int) -> Start:
        """A scanned entry as a start; any other counts for nothing."""
        return Start(entry, self._origin_at(self._places[entry]) if entry in self._places else None)

    def job(self, stage: Stage, budget: int, start: Start | None = None, *, searches: int = 1) -> Job:
        """A search by ``stage``: a scan if there is no ``start``. It shares its trace's limit among ``searches``."""
        method = method_name(stage)
        task = self.task(budget, start)
        task.record = self.traces.recorder(method, self._jobs, searches)
        search = Tracked(task).run(stage.search, smooth=True) if stage.smooth and task.discrete else stage.search(task)
        self._searches.add(search)
        if start is None:
            return Job(search, method, origin=EACH_POINT if stage.independent else ("scan", self._jobs))
        return Job(search, method, start.entry, start.origin, best=start.entry)

    def errand(self, search: Callable[[Task], Search], start: Start | None = None) -> Job:
        """A search that is no method: its points count for nothing in the agreement."""
        return Job(search(self.task(self.left, start)), best=start.entry if start else NO_CALL)

    def task(self, budget: int, start: Start | None) -> Task:
        space, problem, ledger = self.space, self.problem, self.ledger
        self._jobs += 1
        row = ledger.row(start.entry) if start else problem.starts[0] if len(problem.starts) else space.middle
        point = space.to_cube(row[None])[0]
        if start:  # rounding may take the round trip to a neighbour of the row, which is not worth a call
            twin = space.from_cube(point[None])
            if (np.abs(twin[0] - row) <= 1e-13 * np.abs(row)).all():
                ledger.index.setdefault(twin.tobytes(), start.entry)

        def detail(name: str, at: Array) -> Any:
            if start and (at == point).all():
                return ledger.detail(start.entry, name)
            return ledger.detail(ledger.index.get(space.from_cube(at[None]).tobytes(), NO_CALL), name)

        def gradient(at: Array) -> Array | None:
            found = detail("gradient", at)
            return None if found is None else space.cube_gradient(at, found)

        return Task(
            dim=self.dim,
            rng=np.random.default_rng([problem.settings.seed, self._jobs]),
            budget=max(1, budget),
            start=point,
            start_value=ledger.scores[start.entry] if start else math.inf,
            width=self.width,
            spread=self.spread,
            best_known=self.lowest,
            discrete=space.discrete,
            project=space.project,
            inequalities=space.inequalities if space.region and space.region.limits.size else None,
            residuals=(lambda at: detail("residuals", at)) if problem.objective.has_residuals else None,
            gradient=gradient if problem.objective.gradient else None,
        )

    def spend(self, stage: str, jobs: Sequence[Job], share: int, lanes: int) -> None:
        """Deal jobs to lanes that split ``share``; what a lane leaves goes to the jobs not yet done."""
        limit = self.spent + min(share, self.left)
        while (jobs := [job for job in jobs if not job.done]) and (left := limit - self.spent) > 0:
            self.run(stage, dealt(jobs, left, lanes))


def dealt(jobs: Sequence[Job], share: int, lanes: int) -> list[Lane]:
    """Lanes with equal shares, which take the jobs in turn."""
    lanes = max(0, min(lanes, len(jobs), share))
    return [Lane(jobs[i::lanes], (share + lanes - 1 - i) // lanes) for i in range(lanes)]
