"""Prefect's client side, set up so that a server that dies costs the search nothing."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any, Self
from uuid import UUID

import prefect
from prefect import settings
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.client.schemas.objects import StateType
from prefect.context import FlowRunContext, TaskRunContext
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.states import Completed, Crashed, Failed
from prefect.utilities.urls import url_for

from talweg.calls.stopping import INTERRUPTED, Stopper
from talweg.calls.threads import Shared
from talweg.disclosure import masked
from talweg.errors import RunError
from talweg.files import POSTERIOR
from talweg.flows import internals
from talweg.flows.network import cause
from talweg.runs.session import Step

FLOW_NAME = "talweg"
_LOCAL_UI = "http://127.0.0.1:4200"  # where "prefect server start" shows the runs of a local server
_REQUEST_SECONDS = 20
_RETRIES = 3  # a server on SQLite refuses a write while another is under way; the pauses add up to 14 s
_EVENT_SECONDS = 5  # without news of a task, after which it is written directly


class Connection:
    lost = False


@contextlib.contextmanager
def connected(url: str, headers: Mapping[str, str] = {}) -> Iterator[Connection]:
    """Use the server at ``url`` quietly, and with little patience unless the user has asked for more."""
    defaults: dict[Any, Any] = {
        settings.PREFECT_CLIENT_MAX_RETRIES: _RETRIES,
        settings.PREFECT_API_REQUEST_TIMEOUT: _REQUEST_SECONDS,
        settings.PREFECT_LOGGING_TO_API_ENABLED: False,
    }
    with settings.temporary_settings(reaching(url, headers), set_defaults=defaults), _quietly() as connection:
        require_answer(url)
        yield connection


def reaching(url: str, headers: Mapping[str, str]) -> dict[Any, Any]:
    """Prefect's settings for a server. Custom headers alone go with every request and every WebSocket."""
    usual = settings.get_current_settings().client.custom_headers
    return {settings.PREFECT_API_URL: url, settings.PREFECT_CLIENT_CUSTOM_HEADERS: {**usual, **headers}}


@Shared
def _quietly() -> Iterator[Connection]:
    debugging = settings.get_current_settings().debug_mode
    loggers = [] if debugging else list(map(logging.getLogger, internals.PREFECT_LOGGERS))
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    connection = Connection()
    try:
        yield connection
    finally:
        internals.drop_events() if connection.lost else internals.send_events()
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate


@contextlib.contextmanager
def _impatient_client(seconds: float) -> Iterator[Any]:
    once = settings.temporary_settings({settings.PREFECT_CLIENT_MAX_RETRIES: 0})
    with once, prefect.get_client({"timeout": seconds}, sync_client=True) as client:
        yield client


def require_answer(url: str) -> None:
    try:
        with _impatient_client(_REQUEST_SECONDS) as client:
            silence = client.api_healthcheck()
    except Exception as error:
        advice = "check the variables that name a proxy or a certificate"
        raise RunError(f"Prefect's client cannot be set up ({cause(error)}); {advice}") from None
    if silence:
        raise RunError(
            f"no Prefect server answers at {masked(url)} ({cause(silence)}); "
            "start it, or unset PREFECT_API_URL so that talweg starts its own"
        )


class FlowRun:
    """The flow run that is under way. While it is entered, Cancel in Prefect's UI stops what it ``guards``."""

    def __init__(self, *, own_server: bool = False) -> None:
        context = FlowRunContext.get()
        assert context and context.flow_run
        self._run, self.id = context.flow_run, str(context.flow_run.id)
        self.link = masked((not own_server and url_for(self._run)) or f"{_LOCAL_UI}/runs/flow-run/{self.id}")
        self.fault = ""  # why the record is not whole
        self.lost = self.cancelled = False  # whether the server was gone at the end, and whether it said Cancel
        self._tasks: dict[UUID, tuple[Any, Any, Any]] = {}  # each task, its run, and the state in which that ended
        self._stoppers: list[Stopper] = []
        self._done = threading.Event()

    def __enter__(self) -> Self:
        watch = contextvars.copy_context().run
        threading.Thread(target=watch, args=(self._watch,), name="talweg-cancel", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()

    def guards(self, stopper: Stopper) -> None:
        self._stoppers.append(stopper)
        if self.cancelled:
            stopper.stop(INTERRUPTED)

    def _watch(self) -> None:
        """Prefect itself ends only the runs of deployments. Cancelling the flow that called this one counts too."""
        began = time.monotonic()
        with contextlib.suppress(Exception), _impatient_client(_REQUEST_SECONDS) as client:
            while not (self.cancelled or self._done.wait(min(10, 1 + (time.monotonic() - began) / 60))):
                with contextlib.suppress(Exception):  # `summarise` tells of a server that is gone
                    self._look(client)

    def _look(self, client: Any) -> None:
        runs = [client.read_flow_run(self._run.id)]
        if task := self._run.parent_task_run_id:
            with contextlib.suppress(ObjectNotFound):  # a task reaches the server late
                runs += map(client.read_flow_run, filter(None, [client.read_task_run(task).flow_run_id]))
        if any(run.state_type in (StateType.CANCELLING, StateType.CANCELLED) for run in runs):
            self.cancelled = True
            for stopper in self._stoppers:
                stopper.stop(INTERRUPTED)

    def task(self, step: Step, prefix: str = "") -> None:
        """Run a stage as a task."""

        def work() -> object:
            context = TaskRunContext.get()
            assert context
            self._tasks[context.task_run.id] = task, context.task_run, Failed()
            outcome = step.work()
            self._tasks[context.task_run.id] = task, context.task_run, Completed()
            return outcome

        title = literal(prefix + step.stage + f", round {step.round}" * (step.stage != POSTERIOR))
        options: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False, "retries": 0}
        task = prefect.task(name=step.stage, task_run_name=title, **options)(work)
        try:
            task()
        except TerminationSignal:  # SIGTERM came while Prefect had the signal
            self._stoppers[-1].reason = INTERRUPTED

    def summarise(self, markdown: str, patience: float) -> None:
        try:
            self.lost = True
            with _impatient_client(min(patience, _REQUEST_SECONDS)) as client:
                self._look(client)
            self.lost = False
            create_markdown_artifact(markdown, description="Result")
        except Exception as error:
            self.fault = cause(error)

    def deliver(self, connection: Connection, *, failed: bool) -> None:
        """Tasks reach the server as events, in the background. Those that it drops, or never gets, are written."""
        try:
            self.lost = self.lost or failed or self._write_missing()  # as far as events go
        except Exception as error:
            self.fault, self.lost = cause(error), True
        connection.lost |= self.lost

    def _write_missing(self) -> bool:
        """Whether there were any."""
        with prefect.get_client(sync_client=True) as client:
            missing, deadline = set(self._tasks), time.monotonic() + _EVENT_SECONDS
            while missing and time.monotonic() < deadline:
                if ended := missing & {task.id for task in _tasks(client, self._run.id) if _has_ended(task)}:
                    missing, deadline = missing - ended, time.monotonic() + _EVENT_SECONDS
                else:
                    time.sleep(0.1)
            for task, run, state in map(self._tasks.__getitem__, missing):
                client.create_task_run(task, self._run.id, run.dynamic_key, id=run.id, name=run.name)
                client.set_task_run_state(run.id, state, force=True)
        return bool(missing)


def literal(name: str) -> str:
    """Prefect reads the name of a run as a template."""
    return name.replace("{", "{{").replace("}", "}}")


def _has_ended(run: Any) -> bool:
    return bool(run.state and run.state.is_final())


def _tasks(client: Any, flow_run_id: UUID) -> list[Any]:
    found: list[Any] = []
    within = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run_id]))
    while page := client.read_task_runs(flow_run_filter=within, offset=len(found)):
        found += page
    return found


def close_stale(flow_run_id: str) -> None:
    """Mark a flow run as crashed if its process was killed, which leaves it running for ever."""
    with contextlib.suppress(Exception), prefect.get_client(sync_client=True) as client:  # it may be another server's
        if not _has_ended(client.read_flow_run(run := UUID(flow_run_id))):
            message = "Its process or its server ended; a later run took over the run folder."
            client.set_flow_run_state(run, Crashed(message=message), force=True)
            for task in _tasks(client, run):
                if not _has_ended(task):
                    client.set_task_run_state(task.id, Crashed(message=message), force=True)
