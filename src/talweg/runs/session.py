"""One run of a problem, from opening its folder to its result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from talweg.errors import InputError, Interrupted, RunError
from talweg.calls.caller import Caller, global_random_state, restore_global_random_state
from talweg.calls.evaluator import OVERDRAWN, Evaluator
from talweg.calls.ledger import Ledger
from talweg.calls.packing import pack
from talweg.calls.stopping import INTERRUPTED, Stop, Stopper
from talweg.calls.workers import LocalPool, Pool, too_narrow
from talweg.search.archive import Archive
from talweg.runs.resume import Past, reopen
from talweg.search.rounds import Rounds
from talweg.search.trial import require_a_value, try_out
from talweg.problem import Problem
from talweg.results import folder
from talweg.calls.history import failure_groups, history_table
from talweg.records import StageRun, plain
from talweg.results.result import Result
from talweg.settings import Settings
from talweg.analysis.verdict.examiner import Examiner
from talweg.analysis.verdict.judgement import judge
from talweg.versions import versions

Runner = Callable[[str, int, Callable[[], StageRun | None]], Any]
"""Runs ``(stage, round, work)`` by calling ``work`` once, on this thread. The flow makes it a task."""


class Status(NamedTuple):
    """A glance at a run, safe to take from another thread."""

    stage: str
    round: int
    calls: int
    failed: int
    best: float  # as the user sees it; NaN until a call succeeds


class Session:
    """``with Session(problem) as session``: then ``trial()``, ``search()``, and ``finish()`` or ``result()``.

    Once the run is stopped by a signal or the clock, the remaining steps do nothing, and the result
    is the best so far. ``notify`` gets notes for the user, such as that the run is resumed.
    """

    def __init__(self, problem: Problem, notify: Callable[[str], None] = lambda note: None) -> None:
        self.problem, self._notify = problem, notify
        self.stopper = Stopper()
        self._stages: list[StageRun] = []
        self._ended = "finished"
        # Taken before any call, since a model may change the current folder, its data or its fixed arguments.
        self._out = problem.settings.out and problem.settings.out.absolute()
        self._identity: dict[str, Any] = {"settings": plain(problem.describe()), "model_hash": problem.model_hash}

    def __enter__(self) -> Self:
        problem, settings = self.problem, self.problem.settings
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.stopper.listening())
            stack.enter_context(self.stopper.within(settings.max_time))
            self.past, journal = Past(Ledger(problem.parameters.width), [problem.budget], settings.seed), None
            if settings.out:
                stack.enter_context(folder.locked(settings.out))
                self.past, journal = reopen(settings.out, problem, self._notify)
                stack.callback(journal.close)
            if pool := self._pool():
                stack.callback(pool.close)
            self.ledger = self.past.ledger
            self.resumed = len(self.ledger)  # calls that the journal held
            caller = Caller(problem.objective, self.past.draws, thrifty=not pool)
            budget = max(problem.budget, self.resumed)  # a lowered one allows no call, but must allow the replay
            self.evaluator = Evaluator(problem.space, caller, self.ledger, self.stopper, budget)
            self.evaluator.pool, self.evaluator.journal = pool, journal
            self.archive = Archive(problem, self.ledger, self.evaluator)
            stack.callback(self.archive.close)
            self.archive.budget = self.past.budgets[0]
            self._examiner = Examiner(self.archive)
            self._rounds = Rounds(self.archive, self._examiner)
            self._adopt(self.past.given)
            stack.callback(restore_global_random_state, global_random_state())
            stack.enter_context(threadpool_limits(settings.threads))  # as in a worker, so that sums round alike
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    def _pool(self) -> Pool | None:
        settings, objective = self.problem.settings, self.problem.objective
        caller = Caller(objective, self.past.draws)
        if settings.cluster is not None:
            return _cluster_pool(caller, settings, self._notify)
        if settings.workers == 1 and settings.timeout is None and not objective.model.isolated:
            return None
        if settings.workers > settings.width:
            self._notify(too_narrow(settings.workers, settings.width))
        return LocalPool(pack(caller, settings.threads), settings.workers, settings.timeout)

    def _adopt(self, count: int) -> None:
        """Settle those of the journal's first ``count`` entries that the search has not asked for."""
        stages = [*self.past.stages, (self.resumed + 1, "")]
        for (first, stage), (stop, _) in itertools.pairwise(stages):
            place = len(self.ledger.order)
            self.ledger.settle_entries(np.arange(first, min(stop, count + 1)))
            self.archive.take_in(stage, place, None)

    def status(self) -> Status:
        ledger, sign = self.ledger, self.problem.objective.reading.sign
        best = sign * ledger.lowest if ledger.lowest < math.inf else math.nan
        return Status(self.evaluator.stage, self._rounds.number, len(ledger), ledger.nfailed, best)

    def trial(self, points: int = 4) -> None:
        with contextlib.suppress(Stop):
            self._step(None, "trial", 0, lambda: try_out(self.archive, points))

    def search(self, runner: Runner | None = None) -> None:
        with contextlib.suppress(Stop):
            for budget in self.past.budgets:
                self.archive.budget = budget
                self._ended = self._rounds.spend(functools.partial(self._step, runner))

    def _step(self, runner: Runner | None, stage: str, number: int, work: Callable[[], None]) -> None:
        archive = self.archive

        def summarised() -> StageRun | None:
            before = len(self.ledger.order)
            archive.worked.clear()
            with self.stopper.listening(), contextlib.suppress(Stop):
                work()
            if stage in ("trial", "check") or not archive.worked:
                return None
            methods = " + ".join(dict.fromkeys(job.method for job in archive.worked))
            lowest = min(map(archive.value, archive.worked))
            fun = self.problem.objective.reading.sign * lowest if lowest < math.inf else math.nan
            self._stages.append(StageRun(stage, methods, len(self.ledger.order) - before, fun, number))
            return self._stages[-1]

        if not self.stopper.reason:
            runner(stage, number, summarised) if runner else summarised()
        if self.stopper.reason:
            raise Stop

    def result(self) -> Result:
        """The result as it stands. Raises if no call has succeeded."""
        problem, archive, ledger, reason = self.problem, self.archive, self.ledger, self.stopper.reason
        self._adopt(self.resumed)
        if archive.lowest == math.inf and reason == INTERRUPTED:
            raise Interrupted("interrupted before any call had succeeded")
        if archive.lowest == math.inf and reason not in ("", OVERDRAWN):
            raise RunError("max_time passed before any call had succeeded; allow more time")
        require_a_value(archive)
        sign, row, entries = problem.objective.reading.sign, ledger.row(archive.best.entry), ledger.entries()
        stopped = reason or self._ended
        return Result(
            x=row.copy(),
            params=problem.parameters.named(row),
            fun=sign * archive.lowest,
            nfev=len(ledger),
            nfailed=ledger.nfailed,
            stopped=stopped,
            **judge(archive, self._examiner, stopped),
            stages=list(self._stages),
            failures=failure_groups(ledger, entries, problem.parameters),
            warnings=problem.warnings,
            parameters=plain(problem.parameters.describe()),
            **self._identity,
            versions=versions(),
            _history=functools.partial(history_table, ledger, entries, archive.stages, problem.parameters, sign),
            _traces=archive.traces.tables,
        )

    def finish(self, result: Result | None = None) -> Result:
        """Save the result in the run folder, if there is one. Raises ``Interrupted`` after a signal."""
        result, out = result or self.result(), self.problem.settings.out
        if self._out:
            folder.save(result, self._out)
        if result.stopped == INTERRUPTED:
            kept = f"the best so far is saved in {out}; the same call resumes" if out else "give out= to keep the calls"
            raise Interrupted(f"interrupted after {result.nfev:,} calls at {result.fun:.10g}; {kept}", result)
        return result


def _cluster_pool(caller: Caller, settings: Settings, notify: Callable[[str], None]) -> Pool:
    try:
        from talweg.calls.cluster import ClusterPool
    except ImportError as error:
        raise InputError(f"cluster: {error}; install Dask with: pip install 'talweg[dask]'", ("cluster",)) from None
    return ClusterPool(caller, settings, notify)
