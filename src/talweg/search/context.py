"""What every part of a search shares, and the making and running of its jobs."""

from __future__ import annotations

import functools
import math
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls import precision
from talweg.calls.evaluator import Evaluator
from talweg.calls.history import Traces
from talweg.calls.lanes import Job, Lane, Track, dealt
from talweg.calls.ledger import NO_CALL
from talweg.objectives.answers import OBSERVATIONS, Wants
from talweg.problem import Problem
from talweg.search.candidates import EACH_POINT, Candidates, Start
from talweg.search.evidence import Evidence, Leads
from talweg.search.shape import MOST_FITTED, Shape, shape_at_best
from talweg.search.tasks import Readers, by_the_priors, known_calls
from talweg.search.units import chi_square_unit, local_spread
from talweg.stages.base import NARROW, Known, Search, Stage, Task, Tracked
from talweg.stages.table import method_name

_GROUPS = 50  # a parameter
_SHARE_OF_A_UNIT = 0.01  # of a χ² unit, which is a tenth of a standard error
_TELLING_CALLS = 40  # that show whether the model computes in single precision
_SPARE_CALLS = 8  # beyond a lane's share, for the controls that tell an outage


class Context:
    """Everything here follows from the settled entries, so it is the same for any number of workers.

    ``adopted`` counts the calls that were taken over from a search that could not be retraced, and ``marker`` tells
    that occasion from any other.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, adopted: int = 0, marker: int = 0) -> None:
        self.problem, self.space, self.ledger, self._evaluator = problem, problem.space, evaluator.ledger, evaluator
        self.width, self.dim, self.adopted = problem.width, problem.space.dim, adopted
        self.marker, self._unit = marker, chi_square_unit(problem)
        # Each is worked out again only once its arguments have changed.
        space, ledger, latest = self.space, self.ledger, functools.lru_cache(maxsize=1)
        self._known = latest(lambda spent: known_calls(space, ledger))
        self._spread = latest(lambda best, spent: min(self.candidates.spread, local_spread(space, ledger, best)))
        self._shape = latest(lambda best, spent: shape_at_best(self))
        self._is_single = latest(lambda calls: precision.is_single(ledger))
        self.budget, self.stops_early, self.round = problem.budget, problem.settings.stops_early, 0
        self.candidates, self.evidence = Candidates(self.space, self.ledger), Evidence(self.space, self.ledger)
        self.leads: Leads | None = None
        self.traces = Traces(self.space, self.ledger.sign)
        self.after_batch: Callable[[Sequence[Job]], None] = lambda jobs: None
        self.after_polish: Callable[[Job], None] = lambda job: None
        self._made: Counter[tuple[int, str]] = Counter()  # searches, by round and kind
        self._searches = weakref.WeakSet[Search]()

    def close(self) -> None:
        """End the searches that are still suspended; some hold a thread."""
        for search in list(self._searches):
            search.close()

    @property
    def unit(self) -> float:
        """One χ² unit. It is smaller once a likelihood's terms have proved to be scaled down."""
        return self._unit * float(self.evidence.estimate.get("scale", 1))

    @property
    def tolerance(self) -> float:
        return self.problem.settings.tolerance or _SHARE_OF_A_UNIT * self.unit

    @property
    def spent(self) -> int:
        return len(self.ledger.order)

    @property
    def left(self) -> int:
        return max(0, self.budget - self.spent)

    @property
    def searches(self) -> bool:
        return bool(self.dim) and self.problem.settings.search != "none"

    @property
    def polishes(self) -> bool:
        return not self.problem.choices["polish"].skipped

    @property
    def may_draw(self) -> bool:
        """Whether there are drawn starts: not in a local search, or where the user asks for no scan or one polish."""
        choices = self.problem.choices
        barred = choices["scan"].skipped or choices["polish"].skipped or choices["polish"].starts == 1
        return self.problem.settings.search == "global" and not barred

    @property
    def is_linear(self) -> bool:
        """Whether there are residuals whose slopes describe an optimum."""
        return self.problem.has_residuals and bool(self.dim) and not (self.space.discrete or self.evidence.noise)

    @property
    def averages(self) -> bool:
        """Whether the model is noisy, and the noise is to be averaged out."""
        problem = self.problem
        chosen = any(choice.stage or choice.skipped for choice in problem.choices.values())
        fits = self.dim <= MOST_FITTED and not (self.space.discrete or problem.conditions)
        return bool(self.evidence.noise) and fits and not chosen

    @property
    def is_feasible(self) -> bool:
        return self.lowest < self.ledger.barrier

    def binds(self, entry: int) -> bool:
        """Whether a nonlinear constraint binds, or is broken, at an entry whose call worked."""
        conditions = self.problem.conditions
        return bool(conditions and conditions.measure(self.ledger.row(entry), self.ledger.answer(entry)).binding.any())

    @property
    def wide(self) -> bool:
        """Whether time counts for more than calls, so that each batch is worth filling."""
        return self.width > NARROW

    @property
    def batch(self) -> int:
        """The points to ask for at once, where one would do."""
        return self.width if self.wide else 1

    @property
    def best(self) -> Start:
        return self.candidates.best

    @property
    def lowest(self) -> float:
        return self.ledger.scores[self.candidates.best.entry]

    @property
    def spread(self) -> float:
        return self._spread(self.best.entry, self.spent)

    @property
    def rounding(self) -> float:
        """The share of a value that may be rounding error. The first answers settle it."""
        return 2 * precision.EPSILON if self._is_single(min(self.spent, _TELLING_CALLS)) else Task.rounding

    @property
    def shape(self) -> Shape:
        return self._shape(self.best.entry, self.spent)

    @property
    def groups(self) -> int:
        """The sums in which a polish wants a likelihood's terms: enough to tell the curvature to a quarter or so."""
        problem, many = self.problem, self.ledger.answer(self.best.entry).extras.get(OBSERVATIONS, 0) > 2 * self.dim
        needless = problem.has_residuals or problem.settings.gradient or problem.conditions
        return _GROUPS * self.dim if many and not needless else 0

    def known(self) -> Known:
        """The same object until a further call is settled."""
        return self._known(self.spent)

    @property
    def expected(self) -> float:
        """The value to report for the best point."""
        if self.problem.conditions:
            return self.ledger.score_of(self.ledger.answer(self.best.entry))
        return float(self.evidence.averaged.get("value", self.lowest))

    def value(self, track: Track) -> float:
        return self.ledger.scores[track.best]

    def whole(self, entry: int) -> Array:
        """Its row, with the parameters that the model solved for."""
        return self.problem.concentration.whole(self.ledger.row(entry), self.ledger.answer(entry))

    def points(self, entries: Indices | list[int]) -> Array:
        return self.space.to_cube(self.ledger.rows(entries))

    def distinct_starts(self, count: int) -> list[Start]:
        return self.candidates.distinct(count, self.evidence.ends, shun_plateaus=not self.problem.one_pass)

    def given_starts(self) -> list[Start]:
        """Another model's optima, the user's own starts and a previous optimum, unless a search has begun there."""
        problem, ledger = self.problem, self.ledger
        previous = [] if problem.previous is None else [problem.previous]
        rows = [*(self.leads.rows if self.leads else ()), *problem.starts, *previous]
        valid = [entry for entry in dict.fromkeys(map(self.entry_at, rows)) if ledger.scores[entry] < np.inf]
        return [self.candidates.at(entry) for entry in valid if entry not in self.candidates.started_from]

    def run(self, stage: str, lanes: Sequence[Lane]) -> None:
        """Run lanes, and take in what they found even if they are stopped."""
        spare = min(_SPARE_CALLS, max(0, self.left - sum(lane.share for lane in lanes)) // max(len(lanes), 1))
        for lane in lanes:
            lane.anchor, lane.spare = self.best.entry, spare
            if stage == "polish":
                lane.ended = self.after_polish
        try:
            self._evaluator.run(stage, lanes)
        finally:
            jobs = [job for lane in lanes for job in lane.started]
            scanned = stage == "scan" and self.problem.choices["scan"].stage is not None
            for job in jobs:
                before = self.spent
                self.candidates.take_in(self.ledger.settle(job.charged), job.origin, scanned=scanned)
                job.charged.clear()
                job.nfev += self.spent - before
            self.candidates.use([job.start for job in jobs if job.start])
            self.evidence.note(jobs, stage)
            self.after_batch(jobs)

    def spend(self, stage: str, jobs: Sequence[Job], share: int, lanes: int) -> None:
        """Deal jobs to lanes that split ``share``; what a lane leaves goes to the jobs not yet done."""
        limit = self.spent + min(share, self.left)
        while (jobs := [job for job in jobs if not job.done]) and (left := limit - self.spent) > 0:
            self.run(stage, dealt(jobs, left, lanes))

    def entry_at(self, row: Array) -> int:
        """``NO_CALL`` unless the search may read it."""
        entry = self.ledger.find(row)
        return entry if self.ledger.settled[entry] else NO_CALL

    def working(self, stage: str, rows: Array, origin: str | None, share: int) -> list[int]:
        """Call rows within a share. Returns the entries of those that worked."""
        self.spend(stage, [given(rows, origin)], share, 1)
        return [entry for entry in map(self.entry_at, rows) if self.ledger.scores[entry] < math.inf]

    def job(
        self, stage: Stage, budget: int, start: Start | None = None, *, searches: int = 1, tolerance: float = 0.0
    ) -> Job:
        """A search by ``stage``: a scan if there is no ``start``. It shares its trace's limit among ``searches``."""
        method = method_name(stage)
        name, task = self._task(method, budget, start.entry if start else NO_CALL, self.groups)
        task.tolerance = max(task.tolerance, tolerance)
        task.record = self.traces.recorder(method, self.marker + self._made.total(), searches)
        search = Tracked(task).run(stage.search, smooth=True) if stage.smooth and task.discrete else stage.search(task)
        self._searches.add(search)
        if start:
            job = Job(search, method, name=name, origin=start.origin, start=start.entry, best=start.entry)
            job.batch, task.keep, task.batch = self.batch, functools.partial(setattr, job, "slopes"), lambda: job.batch
            return job
        if not stage.independent:
            return Job(search, method, name=name, origin=f"{self.problem.settings.seed} {name}")
        search = by_the_priors(self.space, search) if self.space.parameters.priors else search
        return Job(search, method, origin=EACH_POINT)

    def polish(self, stage: Stage, budget: int, start: Start, **options: Any) -> Job:
        job = self.job(stage, budget, start, **options)
        job.wants = Wants(gradient=True, terms=self.groups)
        return job

    def probe(self, search: Callable[[Task], Search], start: Start, wants: Wants) -> Job:
        """A search that is no method: its points count for nothing in the agreement."""
        return Job(search(self._task("probe", self.left, start.entry)[1]), wants=wants, best=start.entry)

    def task_at_best(self) -> Task:
        return self._task("probe", self.left, self.best.entry)[1]

    def generator(self, kind: str) -> tuple[str, np.random.Generator]:
        """A name and random numbers by round, kind and index, so that one search more shifts no other kind's."""
        self._made[self.round, kind] += 1
        index = self._made[self.round, kind]
        # One pass is retraced as far as it can be; further rounds must not repeat the starts of those adopted.
        seeds = [self.problem.settings.seed, self.round, zlib.crc32(kind.encode()), index]
        name = f"{self.marker}.{self.round}.{kind}.{index}"
        return name, np.random.default_rng(seeds if self.problem.one_pass else [*seeds, self.marker])

    def _task(self, kind: str, budget: int, start: int, groups: int = 0) -> tuple[str, Task]:
        space, problem, readers = self.space, self.problem, Readers(self.problem, self.ledger, start, groups)
        name, rng = self.generator(kind)
        return name, Task(
            dim=self.dim,
            rng=rng,
            budget=max(1, budget),
            start=readers.point,
            start_value=self.ledger.scores[start],
            width=self.width,
            spread=self.candidates.spread,
            best_known=self.lowest,
            discrete=space.discrete,
            project=space.project,
            inequalities=space.inequalities if space.has_faces else None,
            residuals=readers.residuals if problem.has_residuals else None,
            gradient=readers.gradient if problem.settings.gradient else None,
            jacobian=readers.jacobian if problem.settings.jacobian else None,
            known=self.known,
            tolerance=self.tolerance,
            rounding=self.rounding,
            terms=readers.terms if groups else None,
            stretched=space.stretched,
            sizes=space.sizes,
        )


def given(rows: Array, origin: str | None = None, wants: Wants | None = None) -> Job:
    """A job that calls these rows, and answers with their values."""

    def search() -> Search:
        return (yield rows)

    return Job(search(), origin=origin, in_rows=True, wants=wants or Wants())
