"""Worker processes from joblib's loky backend. Each can be ended without touching its neighbours."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import os
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Hashable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Protocol

from joblib.externals.loky.backend import get_context

from talweg.calls.packing import Package
from talweg.calls.serving import end_worker, serve
from talweg.errors import RunError
from talweg.objectives.answers import Answers, Failure, Request

_STARTING = threading.Lock()


class Pool(Protocol):
    """Somewhere to run requests side by side."""

    def has_room(self) -> bool: ...

    def submit(self, ticket: Hashable, request: Request) -> None: ...

    def collect(self, seconds: float) -> list[tuple[Hashable, Answers]]:
        """What has finished, after waiting up to ``seconds`` for something to."""

    def close(self) -> None:
        """End all calls at once."""


def too_narrow(workers: int, width: int) -> str:
    return (
        f"{workers} calls can run at once, but width = {width} keeps only about {width} in flight after the scan; "
        f"set width = {workers} or more to use them all"
    )


class Worker:
    """One process that holds the objective. It is replaced when it dies or overruns its time."""

    def __init__(self, package: Package, timeout: float | None) -> None:
        self._package, self._timeout = package, timeout or math.inf
        self._start()

    def _start(self) -> None:
        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        self._scratch = Path(tempfile.gettempdir(), f"talweg-{uuid.uuid4().hex}")
        self._process = context.Process(target=serve, args=(theirs, lifeline, os.getpid(), self._scratch))
        # A daemonic process, such as a Dask worker, may have no children lest it orphan them. Ours end with it.
        with _STARTING:
            parent = multiprocessing.current_process()
            daemonic, parent.daemon = parent.daemon, False
            try:
                self._process.start()
            except OSError as error:
                self.connection.close()  # which leaves `close` nothing to do
                raise RunError(f"cannot start a worker process: {error.strerror}; use fewer workers") from None
            finally:
                parent.daemon = daemonic
        theirs.close()
        lifeline.close()
        self._sent = self._loaded = False
        self.request: Request | None = None
        self.deadline = math.inf

    @property
    def idle(self) -> bool:
        return self._loaded and self.request is None

    def submit(self, request: Request) -> None:
        self.request, self.deadline = request, time.monotonic() + self._timeout
        with contextlib.suppress(OSError):  # a dead worker shows in the next poll
            self.connection.send(request)

    def poll(self, readable: bool) -> Answers | None:
        """Take in what the process has said; the answers if that ends a request."""
        try:
            if readable:
                return self._receive()
            if not self._process.is_alive():  # a child of the model may hold the pipe open
                raise EOFError
        except (EOFError, OSError):
            self._process.join(0.5)
            code = self._process.exitcode or 0
            if code == -signal.SIGTERM:  # a batch system signals each process in turn: let ours arrive first
                time.sleep(0.5)
            how = f"signal {-code}" if code < 0 else f"exit code {code}"
            if not self._loaded:
                raise RunError(f"a worker process died ({how}) while loading the model; check its imports") from None
            return self._replace(Failure("crash", f"the worker process died ({how})"))
        if time.monotonic() > self.deadline:
            return self._replace(Failure("timeout", f"no answer within the timeout of {self._timeout:g} s"))
        return None

    def _receive(self) -> Answers | None:
        message = self.connection.recv()
        if not self._sent:
            self.connection.send(self._package)
            self._sent = True
        elif isinstance(message, str):
            raise RunError(f"a worker process could not load the model: {message}; make it importable there")
        else:
            self._loaded, self.request, self.deadline = True, None, math.inf
        return message if isinstance(message, Answers) else None

    def _replace(self, failure: Failure) -> Answers | None:
        request = self.request
        self.close()
        self._start()
        return request and Answers.failed(failure, len(request.rows))

    def close(self) -> None:
        if not self.connection.closed:
            end_worker(self._process.pid, self._scratch)
            self._process.join()
            self.connection.close()
            self._lifeline.close()


class LocalPool:
    """Workers on this machine, each with one request at a time."""

    def __init__(self, package: Package, count: int, timeout: float | None) -> None:
        self._workers: list[Worker] = []
        with contextlib.ExitStack() as unless_all_start:
            unless_all_start.callback(self.close)
            self._workers.extend(Worker(package, timeout) for _ in range(count))
            unless_all_start.pop_all()
        self._tickets: dict[Worker, Hashable] = {}
        self._next_patrol = 0.0

    def has_room(self) -> bool:
        return any(worker.idle for worker in self._workers)

    def submit(self, ticket: Hashable, request: Request) -> None:
        worker = next(worker for worker in self._workers if worker.idle)
        self._tickets[worker] = ticket
        worker.submit(request)

    def collect(self, seconds: float) -> list[tuple[Hashable, Answers]]:
        deadline = min(worker.deadline for worker in self._workers)
        seconds = max(0.0, min(seconds, deadline - time.monotonic()))
        readable = wait([worker.connection for worker in self._workers], seconds)
        now = time.monotonic()
        if patrol := now >= min(deadline, self._next_patrol):
            self._next_patrol = now + 0.5
        finished = []
        for worker in self._workers:
            if patrol or worker.connection in readable:
                answers = worker.poll(worker.connection in readable or worker.connection.poll())
                if answers:
                    finished.append((self._tickets.pop(worker), answers))
        return finished

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
