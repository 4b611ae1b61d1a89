"""Starts a run from outside Prefect: finds or starts a server, and wraps the run in a flow."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from typing import Any

from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config, load_config
from talweg.errors import Interrupted
from talweg.flows.run import Observer, TrackedRun, plain_overrides
from talweg.flows.server import Server
from talweg.results.result import Result


def run_config(config: Config, observer: Observer) -> TrackedRun:
    """Run a config to its end or to a signal. A local server starts first: it takes longest."""
    context = sys.modules.get("prefect.context")  # importing Prefect takes a second, which the server can use
    if context and context.FlowRunContext.get():
        with TrackedRun(config, observer) as run:
            _as_flow(run, observer, None)
        return run
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(Server(url=context.get_settings_context().settings.api.url if context else None))
        if early := server.url:  # a wrong address should show before the trial, which may be long
            stack.enter_context(_connected(early))
        run = stack.enter_context(TrackedRun(config, observer))
        stopper = run.session.stopper
        if not early and not stopper.reason:
            importlib.import_module("talweg.flows.orchestration")  # while the server is still starting
            if url := server.wait(lambda: stopper.reason):
                stack.enter_context(_connected(url))
        if stopper.reason:
            run.conclude()
        else:
            _as_flow(run, observer, server)
    return run


def _connected(url: str) -> contextlib.AbstractContextManager[None]:
    from talweg.flows.orchestration import connected

    return connected(url)


def _as_flow(run: TrackedRun, observer: Observer, server: Server | None) -> None:
    """The search's own errors go to the caller. Prefect's do not: the search matters more than its record.

    There is no ``server`` within the user's own flow, whose connection is the user's to end.
    """
    import prefect
    from prefect.exceptions import Abort, TerminationSignal

    from talweg.flows import orchestration

    errors: list[BaseException] = []
    title = run.config.name.replace("{", "{{").replace("}", "}}")

    @prefect.flow(name=orchestration.FLOW_NAME, flow_run_name=title, persist_result=False, retries=0, log_prints=False)
    def calibrate(config: str, overrides: dict[str, Any]) -> Any:
        try:
            state = run.in_flow(own_server=bool(server and server.is_own))
        except BaseException as error:
            errors.append(error)
            raise
        if server and run.flow_run and run.flow_run.lost:
            raise Abort  # leaves the flow without the calls that would each wait for the server
        return state

    overrides = {key: value for key, value in plain_overrides(run.config).items() if len(str(value)) < 10_000}
    recorded = False
    try:
        calibrate(str(run.config.path.absolute()), overrides, return_state=True)
        recorded = True
    except (TerminationSignal, KeyboardInterrupt):
        run.session.stopper.reason = INTERRUPTED
    except (Exception, Abort):
        pass
    if server and run.flow_run:
        recorded = run.flow_run.deliver(min(run.patience, 60) if recorded else 0)
    if errors:
        raise errors[0]
    if not run.flow_run:
        run.conclude()
    if not recorded and run.result.stopped != INTERRUPTED:
        observer.warn("The Prefect server did not record the whole run. No call is lost; the next run records it.")


def run(config: str | os.PathLike[str], **overrides: Any) -> Result:
    """Run a TOML config as a Prefect flow, tracked in MLflow, and return its result.

    Keywords replace the config's top-level keys: ``run("gnp.toml", seed=1, budget=5000)``. The run
    folder is ``out``, or else ``runs/<name>``, and the same call resumes from it. For one seed the result is
    that of ``minimize`` or ``calibrate``.

    Raises ``ValueError`` for bad input, ``RunError`` if the run cannot go on, and ``Interrupted`` after a signal.
    """
    finished = run_config(load_config(config, overrides), Observer())
    if finished.result.stopped == INTERRUPTED:
        raise Interrupted(f"interrupted; the best so far is in {finished.out}; the same call resumes", finished.result)
    return finished.result
