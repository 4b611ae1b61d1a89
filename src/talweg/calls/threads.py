"""Holds a call to ``threads`` threads: the libraries that are loaded, and those that it loads or starts later."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_NUMBA = "NUMBA_NUM_THREADS"
VARIABLES = (  # joblib's, and Julia's
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *(_NUMBA, "NUMEXPR_NUM_THREADS", "JULIA_NUM_THREADS"),
)
_LOCK, _UNDO = threading.Lock(), contextlib.ExitStack()
_runs = 0  # that hold a limit in this process


def variables(threads: int) -> dict[str, str]:
    return dict.fromkeys(VARIABLES, str(threads))


@contextlib.contextmanager
def limited(threads: int) -> Iterator[None]:
    """For the user's own process. Of runs that overlap there, the first sets the limit and the last lifts it."""
    global _runs
    with _LOCK:
        if not _runs:
            _UNDO.enter_context(threadpool_limits(threads))
            for name, value in variables(threads).items():
                if name != _NUMBA:  # Numba raises if it changes once its threads have started
                    _UNDO.callback(_restore, name, os.environ.get(name))
                    os.environ[name] = value
        _runs += 1
    try:
        yield
    finally:
        with _LOCK:
            _runs -= 1
            if not _runs:
                _UNDO.close()


def _restore(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
