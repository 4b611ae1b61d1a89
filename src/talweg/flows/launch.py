"""Starts a run from outside Prefect: finds or starts a server, and hands the run to the flow."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import threading
from types import ModuleType
from typing import Any

from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config, load_config
from talweg.errors import InputError, Interrupted, RunError, brief
from talweg.flows.network import bypass_proxy, cause
from talweg.flows.observers import Observer, default_observer
from talweg.flows.run import TrackedRun
from talweg.flows.server import Server, shared_server
from talweg.results.result import Result
from talweg.runs.profiles import attached

_IMPORTING = threading.Lock()  # Prefect's modules import each other, and two threads at once would meet half of one
_LONGEST_PARAMETER = 10_000  # characters; Prefect refuses a flow run with large parameters


def run_config(config: Config, observer: Observer) -> TrackedRun:
    """Run a config to its end or to a signal. A local server starts first: it takes longest."""
    bypass_proxy()
    with _IMPORTING:
        context = sys.modules.get("prefect.context")  # importing Prefect takes a second, which the server can use
    if context and context.FlowRunContext.get():
        with TrackedRun(config, observer) as run:
            _as_flow(run, observer, None, None)
        return run
    with contextlib.ExitStack() as stack:
        url = os.environ.get("PREFECT_API_URL") or (context and context.get_settings_context().settings.api.url)
        server = stack.enter_context(Server(url=url) if url else shared_server())
        # A wrong address should show before the trial, which may be long.
        connection = stack.enter_context(_orchestration().connected(url)) if url else None
        run = stack.enter_context(TrackedRun(config, observer))
        if not connection and not run.stopper.reason:
            orchestration = _orchestration()  # while the server is still starting
            try:
                if url := server.wait(lambda: run.stopper.reason):
                    connection = stack.enter_context(orchestration.connected(url, server.headers))
            except RunError as error:
                if not server.is_own:
                    raise
                observer.warn(f"The run goes on without Prefect's record: {error}.")
        if connection and not run.stopper.reason:
            _as_flow(run, observer, server, connection)
        else:
            run.conclude()
    return run


def _orchestration() -> ModuleType:
    with _IMPORTING:
        importlib.import_module("talweg.flows.calibration")
        return importlib.import_module("talweg.flows.orchestration")


def _as_flow(run: TrackedRun, observer: Observer, server: Server | None, connection: Any) -> None:
    """The search's own errors go to the caller. Prefect's are told: the search matters more than its record.

    There is no ``server`` within the user's own flow, whose connection is the user's to end.
    """
    orchestration = _orchestration()
    from prefect.exceptions import Abort, TerminationSignal

    from talweg.flows import calibration

    errors: list[BaseException] = []

    def body() -> Any:
        with orchestration.FlowRun(own_server=bool(server and server.is_own)) as flow_run:
            try:
                state = calibration.conduct(run, flow_run)
            except BaseException as error:
                errors.append(error)
                if isinstance(error, Interrupted | Exception):
                    return calibration.ended_by(error, run.config)
                raise
        if server and flow_run.lost:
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
    if flow_run := run.flow_run:
        if server and not (fault or flow_run.lost):
            flow_run.deliver()
        if server and (fault or flow_run.lost):
            connection.lost = flow_run.lost = True
        fault = flow_run.fault or fault
    if errors:
        raise errors[0]
    if fault and not flow_run:
        observer.warn(f"The run goes on without Prefect's record: its server did not take the flow run ({fault}).")
    elif fault:
        observer.warn(f"Prefect did not record the whole run ({fault}). No call is lost; the next run records it.")
    if not flow_run:
        run.conclude()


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
