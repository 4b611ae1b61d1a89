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
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import distributed

from talweg.calls.caller import Caller
from talweg.calls.shipping import Shipment
from talweg.calls.workers import Worker, too_narrow
from talweg.errors import InputError, RunError, brief
from talweg.objectives.answers import Answers, Failure, Request

if TYPE_CHECKING:
    from talweg.settings import Settings

CONNECT_SECONDS = 5
_RESUME = "then run the same command again: the calls in the journal are kept"


class ClusterPool:
    """Dask reruns the calls of a worker that is lost."""

    def __init__(self, caller: Caller, settings: Settings, notify: Callable[[str], None]) -> None:
        crew = _Crew(Shipment(caller, settings.threads, settings.data), settings.timeout)
        self._name, self._width, self._notify = crew.name, settings.width, notify
        self._client = client = _connect(settings.cluster)
        self._address = client.scheduler.address
        self._flights: dict[concurrent.futures.Future[Answers], tuple[Hashable, Request]] = {}
        self._closed, self._told = threading.Event(), set[str]()
        try:
            client.register_plugin(_Janitor(crew.name, client.id))
            client.register_plugin(crew)
            self._slots = sum(client.nthreads().values())
        except Exception as error:
            self.close()
            raise RunError(
                f"the cluster at {self._address} could not take the model ({error!r}); "
                "install the same talweg[dask] where its scheduler and workers run"
            ) from None
        self._executor = client.get_executor(pure=False)
        threading.Thread(target=self._count_slots, daemon=True).start()

    def _count_slots(self) -> None:
        while not self._closed.wait(1):
            with contextlib.suppress(Exception):  # `collect` reports a lost scheduler
                self._slots = sum(self._client.nthreads().values())

    def has_room(self) -> bool:
        # Calls that wait at the scheduler are what makes an adaptive cluster grow.
        return len(self._flights) < max(self._slots, self._width)

    def submit(self, ticket: Hashable, request: Request) -> None:
        try:
            future = self._executor.submit(call_model, self._name, request)
        except Exception:
            self._require_scheduler()
            raise
        self._flights[future] = ticket, request

    def collect(self, seconds: float) -> list[tuple[Hashable, Answers]]:
        self._advise()
        done = concurrent.futures.wait(self._flights, seconds, concurrent.futures.FIRST_COMPLETED).done
        finished = []
        # Answers first: an error ends the run, and must not take them along.
        for future in [future for future in done if not future.cancelled() and not future.exception()] or done:
            ticket, request = self._flights.pop(future)
            finished.append((ticket, self._answers(future, request)))
        if not done:
            self._require_scheduler()
        return finished

    def _answers(self, future: concurrent.futures.Future[Answers], request: Request) -> Answers:
        try:
            return future.result()
        except distributed.KilledWorker:
            failure = Failure("crash", "every Dask worker that tried this point died")
            return Answers.failed(failure, len(request.rows))
        except RunError:
            raise
        except Exception as error:
            self._require_scheduler()
            raise RunError(f"the cluster could not run a call ({error!r}); mend it, {_RESUME}") from None

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise RunError(f"lost the Dask scheduler at {self._address}; start it again, {_RESUME}") from None

    def _advise(self) -> None:
        state = "narrow" if self._slots > self._width else "" if self._slots else "empty"
        if state and state not in self._told:
            self._told.add(state)
            waiting = f"The cluster at {self._address} has no workers; waiting for one"
            self._notify(too_narrow(self._slots, self._width) if self._slots else waiting)

    def close(self) -> None:
        self._closed.set()
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)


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
