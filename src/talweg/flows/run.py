"""One run of a config: its folder, its stages as tasks, and its record in MLflow."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import random
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from talweg import files
from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config
from talweg.flows.drift import with_drift
from talweg.flows.metrics import Curves
from talweg.records import plain
from talweg.reporting.markup import markdown
from talweg.reporting.tables import estimates_markdown
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs.rehearsal import rehearse
from talweg.runs.session import Session

if TYPE_CHECKING:
    from prefect import State

    from talweg.flows.orchestration import FlowRun

# These draw from Python's global generator on their own threads, which would shift a model's draws.
_DRAWING = ("websockets.asyncio.connection", "websockets.client", "prefect.utilities.math", "urllib3.util.retry")


class Observer:
    """Whoever follows a run. This one logs its notes."""

    def note(self, text: str) -> None:
        logging.getLogger("talweg").info(text)

    def warn(self, text: str) -> None:
        logging.getLogger("talweg").warning(text)

    def watching(self, session: Session) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()


def default_folder(config: Config) -> Path:
    """``out``, or else ``runs/<name>``, with what a path cannot hold replaced."""
    name = re.sub(r'[<>:"/\\|?*]|^\.|[. ]$', "_", config.name).encode()[:200].decode(errors="ignore")
    out = config.problem.settings.out or Path("runs", name)
    return out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out


class TrackedRun:
    """Entering rehearses, opens the run folder and the MLflow run, and makes the trial; ``conclude`` does the rest."""

    result: Result

    def __init__(self, config: Config, observer: Observer) -> None:
        self.config, self._observer, self.out = config, observer, default_folder(config)
        self._seconds_left = config.problem.settings.max_time
        config.amend(out=self.out.absolute(), max_time=None)  # the clock is kept here, to leave out the start-up
        self.flow_run: FlowRun | None = None
        self.logged = False

    def __enter__(self) -> Self:
        config, observer, out = self.config, self._observer, self.out.absolute()
        with contextlib.ExitStack() as stack:
            stack.enter_context(config.located())
            for warning in config.problem.warnings:
                observer.warn(warning)
            rehearse(config.problem)
            from talweg.flows.tracking import Ids, Tracker

            self._earlier = Ids.read(out)
            self.session = session = stack.enter_context(Session(config.problem, observer.note))
            origin = {"format": 1, "path": str(config.path.absolute()), "overrides": plain_overrides(config)}
            files.write_whole(out / files.CONFIG, lambda path: path.write_text(json.dumps(origin)))
            self._curves = Curves(session.ledger)
            self.tracker = Tracker(config, out, self._curves, self._earlier, Ids.read(out))
            stack.push(self._abandon)
            stack.enter_context(observer.watching(session))
            with self._clock():
                session.trial()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def _abandon(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error:
            self.tracker.close(error, 1 if isinstance(error, KeyboardInterrupt) else 20)

    @contextlib.contextmanager
    def _clock(self) -> Iterator[None]:
        """The time in which the model is called."""
        for module in filter(None, map(sys.modules.get, _DRAWING)):
            vars(module)["random"] = random.Random()
        began = time.monotonic()
        with self.session.stopper.within(self._seconds_left):
            yield
        if self._seconds_left is not None:
            self._seconds_left -= time.monotonic() - began

    @property
    def patience(self) -> float:
        """Seconds to wait for a server, once the search has ended."""
        return 6 if self.session.stopper.reason == INTERRUPTED else 120

    def in_flow(self, *, own_server: bool = False) -> State[Any]:
        """Conclude inside a flow, and give the state in which the flow ends."""
        from prefect.states import Cancelled, Completed

        from talweg.flows import orchestration

        with self.session.stopper.listening():  # Prefect has taken SIGTERM
            self.flow_run = flow_run = orchestration.FlowRun(self.session.stopper)
            if self._earlier.prefect_flow_run_id not in (None, flow_run.id):
                orchestration.close_stale(self._earlier.prefect_flow_run_id)
            self.tracker.link(flow_run.id, (not own_server and flow_run.link) or orchestration.local_link(flow_run.id))
            result = self.conclude()
            flow_run.summarise(_summary(self.config.name, result), min(self.patience, 20))
        if result.stopped == INTERRUPTED:
            return Cancelled(message=f"Interrupted after {result.nfev:,} calls; the same command resumes.")
        return Completed(message=f"{result.verdict}: {result.fun:.10g} after {result.nfev:,} calls")

    def conclude(self) -> Result:
        """Search, save and log."""
        with self._clock():
            for step in self.session.steps():
                self.flow_run(*step) if self.flow_run else step.work()
        result = with_drift(self.session.result(), self.config.problem)
        self.result = result = dataclasses.replace(
            result,
            mlflow_run_id=self.tracker.run_id(self.patience),
            prefect_flow_run_id=self.flow_run.id if self.flow_run else None,
        )
        folder.save(result, self.out.absolute())
        self.session.raise_if_down(result)
        self.logged = self.tracker.close(result, self.patience)
        if not self.logged:
            self._observer.warn(
                f"MLflow at {re.sub('//[^/]*@', '//', self.tracker.uri)} did not take the whole run "
                f"({self.tracker.error}). The result is saved; run the same command again to log it."
            )
        return result


def plain_overrides(config: Config) -> dict[str, Any]:
    def stored(value: Any) -> Any:
        return str(value.absolute()) if isinstance(value, Path) else plain(value)

    return {key: stored(value) for key, value in config.overrides.items()}


def _summary(name: str, result: Result) -> str:
    lines = [
        f"# {markdown(name)}: {markdown(result.verdict)}",
        markdown(result.message),
        f"Best value {result.fun:.10g} after {result.nfev:,} calls. MLflow run: {result.mlflow_run_id or 'none'}.",
        estimates_markdown(result),
        *(f"- {markdown(check.message)}" for check in result.checks if not check.passed),
    ]
    return "\n\n".join(lines)
