"""Holds a call to ``threads`` threads, and lets runs in several threads share what belongs to the process."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_NUMBA = "NUMBA_NUM_THREADS"
_VARIABLES = (  # joblib's, and Julia's
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *(_NUMBA, "NUMEXPR_NUM_THREADS", "JULIA_NUM_THREADS"),
)


class Shared(Generic[T]):
    """Turns a generator into a context manager that the first of overlapping users enters and the last leaves."""

    def __init__(self, generator: Callable[..., Iterator[T]]) -> None:
        self._manager = contextlib.contextmanager(generator)
        self._lock, self._stack, self._users = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def __call__(self, *arguments: Any) -> Iterator[T]:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._manager(*arguments))
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


def variables(threads: int) -> dict[str, str]:
    """For libraries that are loaded later, and for programs."""
    return dict.fromkeys(_VARIABLES, str(threads))


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Finding them takes longer than a small run, so it is done again only once more ``modules`` are imported."""
    return ThreadpoolController()


@Shared
def limited(threads: int) -> Iterator[None]:
    """For the user's own process. Once Numba is imported its variable is left alone: it raises if that changes."""

    def changeable(values: dict[str, str]) -> dict[str, str]:
        return {name: value for name, value in values.items() if name != _NUMBA or "numba" not in sys.modules}

    limits = changeable(variables(threads))
    before = {name: os.environ[name] for name in limits if name in os.environ}
    os.environ.update(limits)
    try:
        with _libraries(len(sys.modules)).limit(limits=threads):
            yield
    finally:
        for name in changeable(limits):
            os.environ.pop(name, None)
        os.environ.update(changeable(before))
