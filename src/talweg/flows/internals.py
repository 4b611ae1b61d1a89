"""All that talweg uses of Prefect and MLflow beyond their public interfaces.

A release which moves one of these names costs time, tidiness or the UI, never a run.
tests/flow/test_internals.py says which name has moved.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import importlib
import importlib.util
import inspect
import logging
import operator
import os
import random
import sqlite3
import sys
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

NAMES = {  # and what happens without each
    "prefect.server.api.server:create_app": "the run goes on without Prefect's record, unless a server is configured",
    "prefect.events.worker:EventsWorker.drain_all": "Prefect sends its last events as the process exits",
    "prefect.events.worker:EventsWorker._instances": "the exit waits for a Prefect server that has died",
    "mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore": "a new store is built in place",
    "mlflow.server:app": "talweg ui does not start",
}
UI_VARIABLES = ("_MLFLOW_SERVER_FILE_STORE", "_MLFLOW_SERVER_REGISTRY_STORE", "_MLFLOW_SERVER_ARTIFACT_ROOT")
PREFECT_LOGGERS = ("prefect", "prefect._internal", "EventsWorker", "websockets")
_IN_THE_BACKGROUND = ("prefect.", "mlflow.", "websockets.", "urllib3.")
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


def leave_random_to_the_model() -> None:
    """Give another generator to those modules of Prefect, MLflow and their clients that are loaded by now.

    Their threads draw from ``random`` for pings and pauses, which would shift the draws of a call that is under way.
    """
    for name, module in sys.modules.copy().items():
        if name.startswith(_IN_THE_BACKGROUND) and getattr(module, "__dict__", {}).get("random") is random:
            vars(module)["random"] = _other_random()


@functools.cache
def _other_random() -> ModuleType:
    """A second copy of the module, with a state of its own."""
    assert random.__spec__ and random.__spec__.loader
    random.__spec__.loader.exec_module(copy := importlib.util.module_from_spec(random.__spec__))
    return copy


def follow_artifacts(store: Path, here: Path) -> None:
    """An SQLite store has the absolute path of its files, which are ``here`` if the project was moved or copied.

    MLflow has no call that changes it. Files that are kept elsewhere on purpose are neither here nor gone.
    """
    places = "select experiment_id, artifact_location from experiments where artifact_location like 'file:%/mlruns'"
    with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(store, 20)) as database, database:
        for number, old in database.execute(f"{places} and artifact_location != ?", [here.as_uri()]).fetchall():
            runs = database.execute("select run_uuid from runs where experiment_id = ?", [number]).fetchall()
            is_gone = not os.path.exists(Path(url2pathname(urlsplit(old).path)).parent)  # noqa: PTH110 (never raises)
            if is_gone or any((here / run).exists() for (run,) in runs):
                for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                    change = f"update {table} set {column} = replace({column}, ?, ?) where experiment_id = ?"
                    database.execute(change, [old, here.as_uri(), number])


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
    from uvicorn.middleware.wsgi import WSGIMiddleware  # type: ignore[attr-defined]

    os.environ.update(zip(UI_VARIABLES, (uri, uri, artifacts), strict=True))
    return WSGIMiddleware(find("mlflow.server:app"))
