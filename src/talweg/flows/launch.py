"""Starts a run from outside Prefect: finds or starts a server, and hands the run to the flow."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import threading
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config, load_config
from talweg.errors import InputError, Interrupted, RunError, brief
from talweg.flows.network import bypass_proxy, cause
from talweg.flows.observers import Observer, default_observer
from talweg.flows.run import TrackedRun
from talweg.flows.server import Server, shared_server
from talweg.results.result import Result
from talweg.runs.profiles import attached

if TYPE_CHECKING:
    from talweg.flows.orchestration import Connection

_IMPORTING = threading.Lock()  # Prefect's modules import each other, and two threads at once would meet half of one
_LONGEST_PARAMETER = 10_000  # characters; Prefect refuses a flow run with large parameters


def run_config(config: Config, observer: Observer) -> TrackedRun:
    """Run a config to its end or to a signal. A local server starts first: it takes longest."""
    bypass_proxy()
    with _IMPORTING:
        context = sys.modules.get("prefect.context")  # importing Prefect takes a second, which the server can use
    if context and context.FlowRunContext.get():
        with TrackedRun(config, observer) as run:
            _as_flow(run, observer, None)
        return run
    with contextlib.ExitStack() as stack:
        if url := os.environ.get("PREFECT_API_URL") or (context and context.get_settings_context().settings.api.url):
            connection = stack.enter_context(_orchestration().connected(url))  # a wrong address shows before the trial
            run, is_own = stack.enter_context(TrackedRun(config, observer)), False
        else:
            server = stack.enter_context(shared_server())
            run = stack.enter_context(TrackedRun(config, observer))
            connection, is_own = _await(server, run, observer, stack), server.is_own
        if connection and not run.stopper.reason:
            _as_flow(run, observer, connection, own_server=is_own)
        else:
            run.conclude()
    return run


def _await(server: Server, run: TrackedRun, observer: Observer, stack: contextlib.ExitStack) -> Connection | None:
    """None if the run was stopped meanwhile, or talweg's own server does not start."""
    if run.stopper.reason:
        return None
    connected = _orchestration().connected  # Prefect is imported while the server is still starting
    try:
        if url := server.wait(lambda: run.stopper.reason):
            return cast("Connection", stack.enter_context(connected(url, server.headers)))
    except RunError as error:
        if not server.is_own:
            raise
        observer.warn(f"The run goes on without Prefect's record: {error}.")
    return None


def _orchestration() -> ModuleType:
    with _IMPORTING:
        importlib.import_module("talweg.flows.calibration")
        return importlib.import_module("talweg.flows.orchestration")


def _as_flow(run: TrackedRun, observer: Observer, connection: Connection | None, *, own_server: bool = False) -> None:
    """The search's own errors go to the caller. Prefect's are told: the search matters more than its record.

    Within the user's own flow there is no ``connection``: that is the user's to end.
    """
    orchestration = _orchestration()
    from prefect.exceptions import Abort, TerminationSignal

    from talweg.flows import calibration

    errors: list[BaseException] = []

    def body() -> Any:
        with orchestration.FlowRun(own_server=own_server) as flow_run:
            try:
                state = calibration.conduct(run, flow_run)
            except BaseException as error:
                errors.append(error)
                if isinstance(error, Interrupted | Exception):
                    return calibration.ended_by(error, run.config)
                raise
        if connection and flow_run.lost:
            raise Abort  # leaves the flow without the calls that would each wait for the server
        return state

    overrides = run.config.problem.disclosure.settings(run.config.overrides)
    overrides = {key: value for key, value in overrides.items() if len(str(value)) < _LONGEST_PARAMETER}
    fault = ""
    try:
        calibration.call_with(body, run.config, overrides)
    except (TerminationSignal, KeyboardInterrupt):
        run.stopper.reason = INTERRUPTED
    except (Exception, Abort) as error:
        fault = cause(error)
    if run.flow_run:
        if connection:
            run.flow_run.deliver(connection, failed=bool(fault))
        fault = run.flow_run.fault or fault
    if errors:
        raise errors[0]
    if not run.flow_run:
        if fault:
            observer.warn(f"The run goes on without Prefect's record: its server did not take the flow run ({fault}).")
        run.conclude()
    elif fault:
        observer.warn(f"Prefect did not record the whole run ({fault}). No call is lost; the next run records it.")


def run(config: str | os.PathLike[str] | None = None, **overrides: Any) -> Result:
    """Run a calibration as a Prefect flow, tracked in MLflow, and return its result.

    Keywords replace the top-level keys of a TOML config: ``run("gnp.toml", seed=1, budget=5000)``. Without a
    config they are all there is, and may be Python objects:
    ``run(name="growth", model=moments, parameters={"beta": (0.9, 1)}, targets=table)``.

    The run folder is ``out``, or else ``runs/<name>``, and the same call resumes from it. For one seed the result is
    that of ``minimize`` or ``calibrate``. With ``specifications`` it is the baseline's.

    Raises ``ValueError`` for bad input, ``RunError`` if the run cannot go on, and ``Interrupted`` after a signal.
    """
    if not isinstance(config, str | os.PathLike | None):
        raise InputError(
            f"config: found {brief(config)}; give the path of a TOML file, or only keywords, "
            'as in run(objective=loss, parameters={"beta": (0, 1)})'
        )
    observer = default_observer()
    finished = run_config(load_config(config, overrides), observer)
    observer.note(f"Report: {finished.report}")
    if finished.failure:
        raise finished.failure
    if finished.stopped == INTERRUPTED:
        raise Interrupted(f"interrupted; the best so far is in {finished.out}; the same call resumes", finished.result)
    return attached(finished.result, finished.config.problem)
