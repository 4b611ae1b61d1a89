"""Chooses where a run's calls are made."""

from __future__ import annotations

from collections.abc import Callable

import joblib

from talweg.calls.backends import BackendPool
from talweg.calls.caller import Caller
from talweg.calls.packing import pack
from talweg.calls.workers import LocalPool, Pool, too_narrow
from talweg.errors import InputError
from talweg.settings import Settings


def pool_for(caller: Caller, settings: Settings, notify: Callable[[str], None], *, apart: bool = False) -> Pool | None:
    """None stands for this very thread. With ``apart``, a model that can be sent to a worker is called there."""
    if settings.backend is not None:
        return _on_backend(caller, settings)
    if settings.cluster is not None:
        try:
            from talweg.calls.cluster import ClusterPool
        except ImportError as error:
            advice = "install Dask with: pip install 'talweg[dask]'"
            raise InputError(f"cluster: {error}; {advice}", ("cluster",)) from None
        return ClusterPool(caller, settings, notify)
    needed = settings.workers > 1 or settings.timeout is not None or caller.objective.model.isolated
    if not (needed or apart):
        return None
    if settings.width and settings.workers > settings.width:
        notify(too_narrow(settings.workers, settings.width))
    try:
        package = pack(caller, settings.threads)
    except InputError:
        if needed:
            raise
        notify("The model cannot be sent to a worker, so it is called in this process")
        return None
    return LocalPool(package, settings.workers, settings.timeout)


def _on_backend(caller: Caller, settings: Settings) -> Pool:
    """joblib's own processes are shared by all runs, so they would keep an earlier one's folder and modules."""
    for key in ("timeout", "cluster"):
        if getattr(settings, key) is not None:
            raise InputError(f"backend: a joblib backend cannot be combined with {key}; remove either", (key,))
    workers = settings.workers if "workers" in settings.model_fields_set else None
    if settings.backend in ("loky", "multiprocessing"):
        return LocalPool(pack(caller, settings.threads), workers or joblib.cpu_count(), None)
    return BackendPool(caller, settings, workers or -1)
