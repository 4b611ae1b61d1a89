"""Calls on a Dask cluster.

Each of a Dask worker's threads hands its calls to a child process, as the local pool does. So a call
can be ended at its time-out, has the global random state to itself, and cannot take the worker down.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import distributed

from talweg.calls.caller import Caller
from talweg.calls.shipping import Shipment
from talweg.calls.workers import Worker, too_narrow
from talweg.errors import InputError, RunError, brief
from talweg.objectives.answers import Answers, Failure, Reported, Request

if TYPE_CHECKING:
    from talweg.settings import Settings
from talweg.stages.base import NARROW

CONNECT_SECONDS = 5
SILENT_SECONDS = 120  # for which the scheduler may be silent, or an answer that is due may be missing
_FETCH_PAUSES = (0.1, 0.5, 2)  # seconds
_MOST_REOPENINGS = 3  # with no answer between them
_BROKEN = (OSError, concurrent.futures.CancelledError, type(None))  # how a task ends with its connection
_RESUME = "then run the same command again: the calls in the journal are kept"


class _Flight(NamedTuple):
    ticket: Hashable
    request: Request
    key: str  # of its task


class ClusterPool:
    """Dask reruns the calls of a worker that is lost. What a broken connection loses is fetched or run again here."""

    def __init__(self, caller: Caller, settings: Settings, notify: Callable[[str], None]) -> None:
        self._shipment, self._timeout = Shipment(caller, settings.threads, settings.data), settings.timeout
        self._cluster, self._notify = settings.cluster, notify
        self._flights: dict[concurrent.futures.Future[Answers], _Flight] = {}
        self._told, self._reopened = set[str](), 0
        self._open()
        self._width = settings.width or max(NARROW, self.slots)

    def _open(self) -> None:
        crew = _Crew(self._shipment, self._timeout)
        self._client = client = _connect(self._cluster)
        self._name, self._address, self._closed = crew.name, client.scheduler.address, threading.Event()
        try:
            client.register_plugin(_Janitor(crew.name, client.id))
            client.register_plugin(crew)
            self.slots = sum(client.nthreads().values())
        except Exception as error:
            self.close()
            raise RunError(
                f"the cluster at {self._address} could not take the model ({error!r}); "
                "install the same talweg[dask] where its scheduler and workers run"
            ) from None
        self._sound = time.monotonic()  # when the scheduler last answered, and owed no answer from before
        threading.Thread(target=self._watch, args=(client, self._closed), daemon=True).start()

    def _watch(self, client: Any, closed: threading.Event) -> None:
        owed: set[str] = set()
        while not closed.wait(1):
            with contextlib.suppress(Exception):  # `collect` notices the silence
                keys = [flight.key for flight in list(self._flights.values())]
                self.slots, idle = client.run_on_scheduler(_survey, keys)
                if not (owed := owed & idle):
                    owed, self._sound = idle, time.monotonic()

    def has_room(self) -> bool:
        # Calls that wait at the scheduler are what makes an adaptive cluster grow.
        return len(self._flights) < max(self.slots, self._width)

    def submit(self, ticket: Hashable, request: Request) -> None:
        key = f"call_model-{uuid.uuid4().hex}"
        try:
            task = self._client.submit(call_model, self._name, request, key=key)
            future = asyncio.run_coroutine_threadsafe(_fetched(task), self._client.loop.asyncio_loop)
        except Exception as error:  # `collect` deals with it
            (future := concurrent.futures.Future[Answers]()).set_exception(error)
        self._flights[future] = _Flight(ticket, request, key)

    def collect(self, seconds: float) -> list[tuple[Hashable, Answers]]:
        self._advise()
        done = concurrent.futures.wait(self._flights, seconds, concurrent.futures.FIRST_COMPLETED).done
        # Answers first: an error may end the run, and must not take them along.
        if answered := [future for future in done if not future.cancelled() and not future.exception()]:
            self._reopened = 0
            return [(self._flights.pop(future).ticket, future.result()) for future in answered]
        for future in done:
            error = None if future.cancelled() else future.exception()
            if isinstance(error, distributed.KilledWorker):
                ticket, request, _ = self._flights.pop(future)
                failure = Failure("crash", "every Dask worker that tried this point died")
                return [(ticket, Answers.failed(failure, len(request.rows)))]
            if isinstance(error, RunError):
                raise error
            if not isinstance(error, _BROKEN) and self._client.status == "running":
                raise RunError(f"the cluster could not run a call ({error!r}); mend it, {_RESUME}")
        if done or self._client.status != "running" or time.monotonic() > self._sound + SILENT_SECONDS:
            self._reopen()
        return []

    def _reopen(self) -> None:
        """The scheduler forgets the calls of a connection that has ended, so those in flight are made again."""
        self.close()
        lost = RunError(f"lost the Dask scheduler at {self._address}; start it again, {_RESUME}")
        self._reopened += 1
        if self._reopened > _MOST_REOPENINGS:
            raise lost
        try:
            self._open()
        except (InputError, RunError):
            raise lost from None
        flights, self._flights = self._flights, {}
        self._notify(f"The connection to the Dask scheduler broke; {len(flights)} calls in flight are made again")
        for ticket, request, _ in flights.values():
            self.submit(ticket, request)

    def _advise(self) -> None:
        state = "narrow" if self.slots > self._width else "" if self.slots else "empty"
        if state and state not in self._told:
            self._told.add(state)
            waiting = f"The cluster at {self._address} has no workers; waiting for one"
            self._notify(too_narrow(self.slots, self._width) if self.slots else waiting)

    def close(self) -> None:
        self._closed.set()
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)


async def _fetched(task: Any) -> Answers:
    """Dask asks for a finished answer once, and the connection that it asks on may have been dropped."""
    for pause in _FETCH_PAUSES:
        try:
            return await task  # type: ignore[no-any-return]
        except OSError:
            await asyncio.sleep(pause)
    return await task  # type: ignore[no-any-return]


def _survey(keys: list[str], dask_scheduler: Any) -> tuple[int, set[str]]:
    """On the scheduler: the number of slots, and the tasks on which it is doing nothing more, or never began."""
    states = {key: getattr(dask_scheduler.tasks.get(key), "state", "unknown") for key in keys}
    idle = {key for key, state in states.items() if state in ("memory", "erred", "unknown")}
    return sum(worker.nthreads for worker in dask_scheduler.workers.values()), idle


class _Client(distributed.Client):
    def start(self, **options: Any) -> None:
        """One that fails to connect would keep its thread, and stall the process when it is collected."""
        try:
            super().start(**options)  # type: ignore[no-untyped-call]
        except Exception:
            self.close(timeout=1)  # type: ignore[no-untyped-call]
            raise


def _connect(cluster: Any) -> Any:
    """A connection of the run's own, even if the user has one: its end is what dismisses the crews."""
    security = getattr(cluster, "security", None)
    address = getattr(getattr(cluster, "scheduler", None), "address", None) or cluster
    address = getattr(cluster, "scheduler_address", address)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f"cluster: found {brief(cluster)}; give an address such as tcp://host:8786, or an open Dask client",
            ("cluster",),
        )
    try:
        return _Client(address, timeout=CONNECT_SECONDS, security=security, set_as_default=False)  # type: ignore[no-untyped-call]
    except Exception as error:
        raise InputError(
            f"cluster: no Dask scheduler answers at {address} ({error}); start one, or correct the address",
            ("cluster",),
        ) from None


def call_model(crew: str, request: Request) -> Answers:
    """The task that Dask runs."""
    worker = distributed.get_worker()
    plugin: Any = worker.plugins.get(crew)
    if plugin is None and worker.status.name.startswith("clos"):
        raise distributed.Reschedule
    if plugin is None:
        raise RunError(f"the Dask worker {worker.address} no longer has the model; check the network, {_RESUME}")
    answers: Answers = plugin.call(request)
    return answers


class _Crew(distributed.WorkerPlugin):
    """One run's child processes on one Dask worker. Dask sends it once to each, also to those that join late."""

    def __init__(self, shipment: Shipment, timeout: float | None) -> None:
        self.name = f"talweg-{uuid.uuid4().hex}"
        self._shipment, self._timeout = shipment, timeout

    def setup(self, worker: distributed.Worker) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="talweg-", dir=worker.local_directory))
        self._package = self._shipment.unpack(self._scratch)
        self._idle: list[Worker] = []
        self._lock, self._dismissed = threading.Lock(), False

    def call(self, request: Request) -> Answers:
        with self._lock:
            child = self._idle.pop() if self._idle else None
        child = child or Worker(self._package, self._timeout)
        with contextlib.ExitStack() as unless_kept:
            unless_kept.callback(child.close)
            answers = child.poll(0)  # replaces one that died while idle
            while not answers and not self._dismissed:
                if child.idle:
                    child.submit(request)
                answers = child.poll(0.1)
            with self._lock:
                if self._dismissed or not answers:
                    raise distributed.Reschedule
                self._idle.append(child)
                unless_kept.pop_all()
        if isinstance(answers, Reported):
            answers.files = self._shipment.at_home(answers.files, self._scratch)
        return answers

    def teardown(self, worker: distributed.Worker) -> None:
        with self._lock:
            self._dismissed = True
        for child in self._idle:
            child.dismiss()
        for child in self._idle:
            child.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


class _Janitor(distributed.SchedulerPlugin):
    """Dismisses a run's crews once its client is gone, however that came about."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: distributed.Scheduler, client: str) -> None:
        if client == self._client:
            self._task = asyncio.create_task(self._dismiss(scheduler))

    async def _dismiss(self, scheduler: distributed.Scheduler) -> None:
        if self.name in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.name)
        scheduler.remove_plugin(self.name)
