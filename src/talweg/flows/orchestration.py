"""Prefect's client side, set up so that a server that dies costs the search nothing."""

from __future__ import annotations

import contextlib
import inspect
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any
from uuid import UUID

import prefect
from prefect import settings
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.context import FlowRunContext
from prefect.events.worker import EventsWorker
from prefect.exceptions import TerminationSignal
from prefect.states import Crashed
from prefect.utilities.urls import url_for

from talweg.calls.stopping import INTERRUPTED, Stopper
from talweg.errors import RunError
from talweg.records import StageRun

FLOW_NAME = "talweg"
_LOCAL_UI = "http://127.0.0.1:4200"  # where "prefect server start" shows the runs of a local server
_NOISY = ("prefect", "prefect._internal", "EventsWorker", "websockets")


@contextlib.contextmanager
def connected(url: str) -> Iterator[None]:
    """Use the server at ``url`` quietly, and with little patience unless the user has asked for more."""
    defaults: dict[Any, Any] = {
        settings.PREFECT_CLIENT_MAX_RETRIES: 1,
        settings.PREFECT_API_REQUEST_TIMEOUT: 20,
        settings.PREFECT_LOGGING_TO_API_ENABLED: False,
    }
    with settings.temporary_settings({settings.PREFECT_API_URL: url}, set_defaults=defaults), _quiet():
        require_answer(url)
        yield


def require_answer(url: str) -> None:
    if error := _silence(20):
        raise RunError(
            f"no Prefect server answers at {url} ({type(error).__name__}); "
            "start it, or unset PREFECT_API_URL so that talweg starts its own"
        )


def _silence(seconds: float) -> Exception | None:
    """Why the server does not answer within so many seconds, if it does not."""
    once = settings.temporary_settings({settings.PREFECT_CLIENT_MAX_RETRIES: 0})
    with once, prefect.get_client({"timeout": seconds}, sync_client=True) as client:
        return client.api_healthcheck()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    loggers = [] if settings.get_current_settings().debug_mode else list(map(logging.getLogger, _NOISY))
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate


class FlowRun:
    """The flow run that is under way. Calling it runs a stage as a task."""

    def __init__(self, stopper: Stopper) -> None:
        context = FlowRunContext.get()
        assert context and context.flow_run
        self._stopper, self._id, self._tasks = stopper, context.flow_run.id, 0
        self.id = str(self._id)
        self.link = url_for(context.flow_run) or ""
        self.lost = False  # whether the server was gone at the end

    def __call__(self, stage: str, number: int, work: Callable[[], StageRun | None]) -> None:
        options: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False, "retries": 0}
        task = prefect.task(name=stage, task_run_name=f"{stage}, round {number}", **options)(lambda: work())
        self._tasks += 1
        try:
            task()
        except TerminationSignal:  # SIGTERM came while Prefect had the signal
            self._stopper.reason = INTERRUPTED

    def summarise(self, markdown: str, patience: float) -> None:
        self.lost = _silence(patience) is not None
        if not self.lost:
            with contextlib.suppress(Exception):  # the next run writes it again
                create_markdown_artifact(markdown, description="Result")

    def deliver(self, patience: float) -> bool:
        """Wait until the server has stored the tasks, which reach it in the background.

        If it has not, what is left is dropped: Prefect would hold up the exit for seconds on each item.
        """
        deadline = time.monotonic() + patience
        with contextlib.suppress(Exception), prefect.get_client(sync_client=True) as client:
            while time.monotonic() < deadline:
                if sum(bool(task.state and task.state.is_final()) for task in _tasks(client, self._id)) >= self._tasks:
                    if inspect.iscoroutine(draining := EventsWorker.drain_all(timeout=1)):  # in a notebook
                        draining.close()
                    return True
                time.sleep(0.2)
        self.lost = True
        logging.getLogger("prefect._internal.concurrency").setLevel(logging.CRITICAL)  # it would report the drop
        for worker in list(EventsWorker._instances.values()):  # type: ignore[misc]
            if worker._loop and worker._task:
                worker._loop.call_soon_threadsafe(worker._task.cancel)
        return False


def local_link(flow_run_id: str) -> str:
    return f"{_LOCAL_UI}/runs/flow-run/{flow_run_id}"


def _tasks(client: Any, flow_run_id: UUID) -> list[Any]:
    found: list[Any] = []
    within = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run_id]))
    while page := client.read_task_runs(flow_run_filter=within, offset=len(found)):
        found += page
    return found


def close_stale(flow_run_id: str) -> None:
    """Mark a flow run as crashed if its process was killed, which leaves it running for ever."""
    with contextlib.suppress(Exception), prefect.get_client(sync_client=True) as client:  # it may be another server's
        state = client.read_flow_run(run := UUID(flow_run_id)).state
        if state and not state.is_final():
            message = "Its process or its server ended; a later run took over the run folder."
            client.set_flow_run_state(run, Crashed(message=message), force=True)
            for task in _tasks(client, run):
                if not task.state.is_final():
                    client.set_task_run_state(task.id, Crashed(message=message), force=True)
