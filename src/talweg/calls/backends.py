"""Calls on a joblib backend, through ``joblib.Parallel`` alone, so that any registered one serves."""

from __future__ import annotations

import contextlib
import copy
import functools
import pickle
import queue
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

from talweg.calls.caller import Caller
from talweg.calls.packing import Package, pack, pickled
from talweg.calls.stopping import Stopper
from talweg.errors import InputError, RunError, suggest
from talweg.objectives.answers import Answers, Request
from talweg.settings import Settings

_DEPTH = 4  # requests of one batch for each worker; a backend may hold back their answers until the last is in
_Job = tuple[Hashable, Request]
_LOADED = threading.local()  # in a backend's worker: the last run's name and its caller


class BackendPool:
    """A thread hands the backend all that has been submitted, as one batch, and then the next."""

    def __init__(self, caller: Caller, settings: Settings, jobs: int) -> None:
        self._name, self._closed = settings.backend, threading.Event()
        try:
            with joblib.parallel_config(backend=self._name):
                backend = joblib.parallel.get_active_backend()[0]
                workers = max(1, joblib.effective_n_jobs(jobs))
        except (ValueError, KeyError, ImportError) as error:
            known = joblib.parallel.BACKENDS | joblib.parallel.EXTERNAL_BACKENDS
            advice = f"it says: {error}" if self._name in known else f"register it, or {suggest(self._name, known)}"
            raise InputError(f"backend: joblib cannot use {self._name!r}; {advice}", ("backend",)) from None
        self._room, shares = _DEPTH * workers, getattr(backend, "supports_sharedmem", False)
        streams = getattr(backend, "supports_return_generator", False)
        self._parallel = joblib.Parallel(jobs, backend, "generator_unordered" if streams else "list", batch_size=1)
        self._call: Callable[[Request], Answers]
        self._copies: list[Caller] = []
        if not shares:
            self._call = functools.partial(_call_apart, uuid.uuid4().hex, pack(caller, settings.threads))
        else:
            self._call = functools.partial(self._call_here, caller, threading.local())
        self._waiting: list[_Job] = []
        self._flying = 0
        self._batches = queue.SimpleQueue[list[_Job]]()
        self._finished = queue.SimpleQueue[tuple[Hashable, Answers] | BaseException]()
        threading.Thread(target=self._work, name="talweg-joblib", daemon=True).start()

    def has_room(self) -> bool:
        return not self._flying and len(self._waiting) < self._room

    def submit(self, ticket: Hashable, request: Request) -> None:
        self._waiting.append((ticket, request))

    def collect(self, seconds: float) -> list[tuple[Hashable, Answers]]:
        if self._waiting:
            self._flying += len(self._waiting)
            self._batches.put(self._waiting)
            self._waiting = []
        try:
            found = self._finished.get(timeout=seconds)
        except queue.Empty:
            return []
        if isinstance(found, BaseException):
            raise RunError(
                f"the joblib backend {self._name!r} could not run a call ({type(found).__name__}: {found}); "
                "mend it or remove backend, then run the same command again"
            ) from None
        self._flying -= 1
        return [found]

    def close(self) -> None:
        """A backend's calls in flight cannot be ended, so they are left to finish."""
        self._closed.set()
        self._batches.put([])

    def _work(self) -> None:
        try:
            with self._parallel:
                while batch := self._batches.get():
                    for number, answers in self._parallel(self._tasks(batch)):
                        self._finished.put((batch[number][0], answers))
        except BaseException as error:
            self._finished.put(error)
        for caller in self._copies:
            getattr(caller.objective.model, "close", list)()

    def _tasks(self, batch: list[_Job]) -> Iterator[Any]:
        for number, (_, request) in enumerate(batch):
            if not self._closed.is_set():
                yield joblib.delayed(_numbered)(self._call, number, request)

    def _call_here(self, caller: Caller, own: threading.local, request: Request) -> Answers:
        """Threads share a function and its data. Each gets its own copy of a program, which may stay alive."""
        if not hasattr(own, "caller"):
            own.caller = pickle.loads(pickled(caller)) if caller.objective.model.isolated else copy.copy(caller)
            self._copies.append(own.caller)
        answers: Answers = own.caller.answer(request, Answers([], {}), Stopper())
        return answers


def _numbered(call: Callable[[Request], Answers], number: int, request: Request) -> tuple[int, Answers]:
    return number, call(request)


def _call_apart(run: str, package: Package, request: Request) -> Answers:
    if getattr(_LOADED, "run", None) != run:
        with contextlib.suppress(AttributeError):
            _LOADED.caller.objective.model.close()
        _LOADED.caller, threads = package()
        _LOADED.run = run
        threadpool_limits(threads)
    answers: Answers = _LOADED.caller.answer(request, Answers([], {}), Stopper())
    return answers
