"""One run of a config: its folder, its stages as tasks, its record in MLflow, and then its specifications."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from talweg import files, origin
from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME, OVERDRAWN
from talweg.config import Config
from talweg.disclosure import masked
from talweg.errors import InputError, Interrupted, RunError
from talweg.flows import internals
from talweg.flows.drift import with_drift
from talweg.flows.observers import Observer
from talweg.ownership import OwnFiles
from talweg.reporting import posterior
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs import sampling
from talweg.runs.rehearsal import rehearse
from talweg.runs.session import Session, Step
from talweg.specifications import CUT_SHORT, Specifications

if TYPE_CHECKING:
    from talweg.flows.orchestration import FlowRun
    from talweg.flows.tracking import Tracker

_DRAWING = threading.RLock()  # Matplotlib's settings and fonts belong to the process, which runs may share


class TrackedRun:
    """Entering rehearses, opens the run folder and the MLflow run, and makes the trial; ``conclude`` does the rest.

    Specifications that fail leave their error in ``failure``, for the caller to raise once it has shown the other
    results. If ``apart``, even one worker is a process of its own.
    """

    result: Result
    stopped: str  # why the result ended, or why its posterior or a specification was cut short

    def __init__(
        self, config: Config, observer: Observer, flow_run: FlowRun | None = None, *, apart: bool = False
    ) -> None:
        self.config, self._observer, self.out = config, observer, config.folder
        self.flow_run, self.name, self._prefix = flow_run, config.name, ""
        self._seconds_left: float = config.problem.settings.max_time or math.inf
        self._folder = self.out.absolute()
        config.amend(out=self._folder, max_time=None)  # the clock is kept here, to leave out the start-up
        self.session, self._apart = Session(config.problem, observer.note, apart=apart), apart
        self.stopper = self.session.stopper
        self.saved: Result | None = None
        self.failure: InputError | RunError | None = None
        self.logged = False

    def __enter__(self) -> Self:
        config, observer, out, session = self.config, self._observer, self._folder, self.session
        with contextlib.ExitStack() as stack:
            stack.enter_context(config.located())
            for warning in config.problem.warnings:
                observer.warn(warning)
            with _DRAWING:
                rehearse(config.problem)
                from talweg.flows.tracking import Ids
            internals.leave_random_to_the_model()
            before = Ids.read(out)
            if self.flow_run:
                self.flow_run.guards(self.stopper)
            with self._clock():  # stored answers are checked by calls
                stack.enter_context(session)
            self.earlier_flow_runs = {ids.prefect_flow_run_id or "" for ids in (before, Ids.read(out))} - {""}
            self.tracker = self._open_records()
            if self.flow_run:
                self.tracker.link(self.flow_run.id, self.flow_run.link)
            self.tracker.start()
            stack.push(self._abandon)
            self._watching = stack.enter_context(contextlib.ExitStack())
            self._watching.enter_context(observer.watching(session))
            with self._clock():
                session.trial()
            self._stack = stack.pop_all()
        return self

    def _open_records(self) -> Tracker:
        from talweg.flows.tracking import Tracker

        origin.write(self.config, self._folder, self.name, None)
        return Tracker(self.config, self.session, self._folder)

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def _abandon(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error:
            self.tracker.close(error, 6 if isinstance(error, KeyboardInterrupt) else 20)

    @contextlib.contextmanager
    def _clock(self) -> Iterator[None]:
        """The time in which the model is called."""
        began = time.monotonic()
        with self.stopper.within(self._seconds_left if self._seconds_left < math.inf else None):
            yield
        self._spend(time.monotonic() - began)

    def _spend(self, seconds: float) -> None:
        self._seconds_left -= seconds

    @property
    def report(self) -> Path:
        return OwnFiles(self.out).path(files.REPORT)

    @property
    def patience(self) -> float:
        """Seconds to wait for a server, once the search has ended."""
        return 6 if self.stopper.reason == INTERRUPTED else 120

    @property
    def doubt(self) -> str:
        """The first verdict that is not agree, posterior that is not reliable, or specification that has no result."""
        if doubt := _doubt(self.result, self.config):
            return doubt
        for name, outcome in self.result._specifications.items():
            if not outcome.result:
                return f"specification {name!r} has no result"
            if doubt := _doubt(outcome.result, self.config.specifications[name]):
                return f"specification {name!r}, {doubt}"
        return ""

    def join(self, flow_run: FlowRun) -> None:
        """For a flow that began after the trial."""
        if not self.flow_run:
            internals.leave_random_to_the_model()
            self.flow_run = flow_run
            flow_run.guards(self.stopper)
            self.tracker.link(flow_run.id, flow_run.link)

    def conclude(self) -> None:
        """Search, sample, save and log; and then the same for each specification."""
        with self._clock():
            for step in self.session.steps():
                self._take(step)
        self._watching.close()
        specifications = Specifications(self.config, self._folder)
        self.result = result = dataclasses.replace(
            with_drift(self.session.result(), self.config.problem),
            name=self.name,
            mlflow_run_id=self.tracker.run_id(self.patience),
            prefect_flow_run_id=self.flow_run.id if self.flow_run else None,
            _specifications=specifications.outcomes,
        )
        self.stopped = result.stopped
        with _DRAWING:
            folder.save_specifications(specifications.outcomes, self._folder)
            folder.save(result, self._folder)
        self.saved = result
        self.session.raise_if_down(result)
        if self.config.posterior:
            self._sample(*self.config.posterior)
        self.logged = self.tracker.close(dataclasses.replace(self.result, stopped=self.stopped), self.patience)
        if not self.logged:
            self._warn_of_mlflow()
        if specifications.outcomes:
            self.session.release()
            self._run(specifications)

    def _warn_of_mlflow(self) -> None:
        self._observer.warn(
            f"MLflow at {masked(self.tracker.uri)} did not take the whole run ({self.tracker.error}). "
            "The result is saved; once that is mended, the same command logs it without a new search."
        )

    def _take(self, step: Step) -> None:
        self.flow_run.task(step, self._prefix) if self.flow_run else step.work()

    def _sample(self, budget: int, seed: int) -> None:
        """The search's result is saved by now, so that nothing which goes wrong here can cost it."""
        searched, stopper = self.result, self.stopper

        def work() -> None:
            options = {"notify": lambda note: self._observer.note(f"Posterior. {note}"), "apart": self._apart}
            problem, watch = self.config.problem, self._observer.watching
            try:
                self.result = sampling.sample(problem, searched, self._folder, budget, seed, watch, stopper, **options)
            except Interrupted as stop:
                self.result = stop.result or searched
            except RunError:
                if stopper.reason not in CUT_SHORT:
                    raise

        if stopper.reason == OVERDRAWN:  # the search's budget is not the sampler's
            stopper.reason = ""
        if not (self._halted() or stopper.reason):
            self.session.release()
            with self._clock():
                self._take(Step(sampling.STAGE, 0, work))
        if self.result is not searched:
            with _DRAWING:
                folder.save(self.result, self._folder)
            self.saved = self.result
        found = self.result.posterior
        if stopper.reason in CUT_SHORT and not (found and (found.nfev, found.seed) == (budget, seed)):
            self.stopped = stopper.reason

    def _run(self, specifications: Specifications) -> None:
        specifications.run(lambda config: _Specification(config, self), self._halted, self._observer.note)
        self.stopped, self.failure = specifications.cut_short or self.stopped, specifications.failure(self.out)
        if self.stopped == INTERRUPTED:
            self.stopper.reason = INTERRUPTED
        with _DRAWING:
            folder.save_specifications(specifications.outcomes, self._folder, self.result)
        if self.logged and not self.tracker.log_again(self.patience):
            self._observer.warn(f"MLflow did not take the table of specifications ({self.tracker.error}).")

    def _halted(self) -> str:
        if self._seconds_left <= 0:
            self.stopper.stop(OUT_OF_TIME)
        return self.stopper.reason if self.stopper.reason in CUT_SHORT else ""


class _Specification(TrackedRun):
    """It is nested in its baseline's records, and runs on the baseline's clock as well as its own."""

    def __init__(self, config: Config, baseline: TrackedRun) -> None:
        super().__init__(config, baseline._observer, baseline.flow_run, apart=baseline._apart)
        self._baseline, self.name, self._prefix = baseline, f"{baseline.name}: {config.name}", f"{config.name}: "
        self._seconds_left = min(self._seconds_left, baseline._seconds_left)

    def _open_records(self) -> Tracker:
        from talweg.flows.tracking import NestedTracker

        origin.write(self.config, self._folder, self.name, self.config.name)
        return NestedTracker(self.config, self.session, self._folder, self._baseline.tracker)

    def _spend(self, seconds: float) -> None:
        super()._spend(seconds)
        self._baseline._spend(seconds)

    def _warn_of_mlflow(self) -> None:
        if self._baseline.logged:  # else it has been said
            super()._warn_of_mlflow()


def _doubt(result: Result, config: Config) -> str:
    if result.verdict != "agree":
        return f"{result.verdict}: {result.message}"
    if config.posterior and not result.posterior:
        return "The posterior has not been sampled yet."
    return posterior.warning(result)
