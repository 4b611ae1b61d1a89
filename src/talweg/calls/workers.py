"""Worker processes, started by joblib's loky context. Each can be ended without touching its neighbours."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Hashable
from pathlib import Path
from typing import Protocol

from joblib.externals.loky.backend import get_context

from talweg import system
from talweg.calls.packing import Package
from talweg.calls.serving import serve
from talweg.errors import RunError
from talweg.objectives.answers import Answers, Failure, Request

_STARTING = threading.Lock()
_FAREWELL = 1.5  # seconds for a persistent program to end by itself, and give back its licence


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
        f"set width = {workers} to use them all"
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
        with _STARTING, system.children_ignoring_ctrl_c():
            parent = multiprocessing.current_process()
            daemonic, parent.daemon = parent.daemon, False
            try:
                self._process.start()
            except OSError as error:
                self.connection.close()  # which leaves `close` nothing to do
                raise RunError(f"cannot start a worker process: {error.strerror}; use fewer workers") from None
            finally:
                parent.daemon = daemonic
        self._tree = system.Tree(self._process.pid)
        theirs.close()
        lifeline.close()
        self._sent = self._loaded = self._has_program = False
        self.request: Request | None = None
        self.deadline, self._farewell = math.inf, 0.0

    @property
    def idle(self) -> bool:
        return self._loaded and self.request is None

    def submit(self, request: Request) -> None:
        self.request, self.deadline = request, time.monotonic() + self._timeout
        with contextlib.suppress(OSError):  # a dead worker shows in the next poll
            self.connection.send(request)

    def poll(self, seconds: float | None) -> Answers | None:
        """Take in what the process says within ``seconds``, or has said for certain; the answers to its request."""
        try:
            if seconds is None or system.readable([self.connection], seconds):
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
        elif isinstance(message, float):  # the time-out counts from now, with so many more seconds
            self.deadline, self._has_program = time.monotonic() + self._timeout + message, True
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

    def dismiss(self) -> None:
        """Ask an idle worker to end its persistent program, which ``close`` then waits for."""
        if self._has_program and self.idle:
            self._has_program, self._farewell = False, time.monotonic() + _FAREWELL
            with contextlib.suppress(OSError):
                self.connection.send(None)

    def close(self) -> None:
        if not self.connection.closed:
            self.dismiss()
            with contextlib.suppress(OSError):
                while (left := self._farewell - time.monotonic()) > 0 and not system.readable([self.connection], left):
                    pass
            self._tree.end()
            self._process.join()
            shutil.rmtree(self._scratch, ignore_errors=True)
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
        readable = system.readable([worker.connection for worker in self._workers], seconds)
        now = time.monotonic()
        if patrol := now >= min(deadline, self._next_patrol):
            self._next_patrol = now + 0.5
        finished = []
        for worker in self._workers:
            if patrol or worker.connection in readable:
                answers = worker.poll(None if worker.connection in readable else 0)
                if answers:
                    finished.append((self._tickets.pop(worker), answers))
        return finished

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        for worker in self._workers:
            worker.close()
