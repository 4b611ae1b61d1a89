"""All that talweg uses of Prefect and MLflow beyond their public interfaces.

A release which moves one of these names costs time, tidiness or the UI, never a run.
tests/flow/test_internals.py says which name has moved.
"""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import inspect
import logging
import operator
import os
import warnings
from typing import Any

NAMES = {  # and what happens without each
    "prefect.server.api.server:create_app": "the run goes on without Prefect's record, unless a server is configured",
    "prefect.events.worker:EventsWorker.drain_all": "Prefect sends its last events as the process exits",
    "prefect.events.worker:EventsWorker._instances": "the exit waits for a Prefect server that has died",
    "mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore": "a new store is built in place",
    "mlflow.server:app": "talweg ui does not start",
}
UI_VARIABLES = ("_MLFLOW_SERVER_FILE_STORE", "_MLFLOW_SERVER_REGISTRY_STORE", "_MLFLOW_SERVER_ARTIFACT_ROOT")
PREFECT_LOGGERS = ("prefect", "prefect._internal", "EventsWorker", "websockets")
CHANGED = (ImportError, AttributeError, TypeError)  # how a name that has moved or changed shows


def find(name: str) -> Any:
    assert name in NAMES
    module, _, attribute = name.partition(":")
    return operator.attrgetter(attribute)(importlib.import_module(module))


def prefect_app(*, complete: bool) -> Any:
    """Prefect's server as an ASGI application. Only a ``complete`` one has a UI and runs schedules."""
    return find("prefect.server.api.server:create_app")(ephemeral=not complete, final=True)


def send_events() -> None:
    """End the thread that sends Prefect's events, which would go on using a server that is about to end."""
    with contextlib.suppress(*CHANGED):
        if inspect.iscoroutine(draining := find("prefect.events.worker:EventsWorker.drain_all")(timeout=1)):
            draining.close()  # in a notebook, where it does not wait


def drop_events() -> None:
    """Prefect would hold up the exit for seconds on each event that a dead server has not taken."""
    logging.getLogger("prefect._internal.concurrency").setLevel(logging.CRITICAL)  # it would report the drop
    with contextlib.suppress(*CHANGED):
        for worker in list(find("prefect.events.worker:EventsWorker._instances").values()):
            if isinstance(task := worker._task, asyncio.Task):
                task.get_loop().call_soon_threadsafe(task.cancel)


def build_store(uri: str, artifacts: str) -> bool:
    """Make MLflow's tables and let go of the file, as its client never does. Whether that could be done."""
    try:
        find("mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore")(uri, artifacts).engine.dispose()
    except CHANGED:
        return False
    return True


def mlflow_app(uri: str, artifacts: str) -> Any:
    """MLflow's UI and tracking API as an ASGI application. It reads these variables as it is imported.

    This is what ``mlflow server`` gives gunicorn. What it gives uvicorn adds the Assistant, which runs shell commands.
    """
    from uvicorn.middleware.wsgi import WSGIMiddleware

    os.environ.update(zip(UI_VARIABLES, (uri, uri, artifacts), strict=True))
    with warnings.catch_warnings(action="ignore"):  # about the libraries' own dependencies
        return WSGIMiddleware(find("mlflow.server:app"))
