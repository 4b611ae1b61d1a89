"""Where MLflow keeps its runs."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from talweg import system
from talweg.flows import internals
from talweg.flows.network import bypass_proxy

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SQLITE = "sqlite:///"
_OPENING = threading.Lock()  # MLflow's tables are built by Alembic, which keeps its state in a module


def tracking_uri() -> str:
    """``MLFLOW_TRACKING_URI``, or else ``mlflow.db`` in the current folder."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    return _address(file.absolute()) if (file := store_file(uri)) else uri


def _address(file: Path) -> str:
    """Only what a URL would misread is escaped, so that the address stays legible."""
    return _SQLITE + file.as_posix().translate({ord(letter): quote(letter) for letter in "%?#"})


def store_file(uri: str) -> Path | None:
    """The file of an SQLite store."""
    return Path(unquote(uri.removeprefix(_SQLITE))) if uri.startswith(_SQLITE) and "?" not in uri else None


def open_client(uri: str | None = None) -> MlflowClient:
    """A client of the store. MLflow takes no lock as it builds one, or migrates one of an older version."""
    bypass_proxy()
    uri = uri or tracking_uri()
    with _OPENING, contextlib.ExitStack() as stack:
        from mlflow import MlflowClient

        if file := store_file(uri):
            file.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(PermissionError):  # another's store may be read
                stack.enter_context(system.file_lock(file.with_name(f".{file.name}.lock")))
            internals.follow_artifacts(file, artifacts(file)) if _exists(file) else _create(file)
        client = MlflowClient(uri)
    internals.leave_random_to_the_model()
    return client


def artifacts(file: Path) -> Path:
    return file.absolute().parent / "mlruns"


def _exists(file: Path) -> bool:
    return file.exists() and file.stat().st_size > 0


def _create(file: Path) -> None:
    """Under another name, since a store that is cut short cannot be opened again."""
    part = file.with_name(f"{file.name}.part{os.getpid()}")
    for stale in file.parent.glob("*.part*"):
        if re.fullmatch(rf"{re.escape(file.name)}\.part\d+(-journal|-wal|-shm)?", stale.name):
            stale.unlink()
    if internals.build_store(_address(part), artifacts(file).as_uri()):
        part.replace(file)


def experiment_id(client: MlflowClient, name: str, number: int = 1) -> str:
    """The experiment of that name, made if need be. A deleted one keeps its name, so the next is ``name (2)``."""
    from mlflow.exceptions import MlflowException

    file = store_file(client.tracking_uri)
    title = name if number == 1 else f"{name} ({number})"
    experiment = client.get_experiment_by_name(title)
    if experiment is None:
        try:
            return client.create_experiment(title, artifacts(file).as_uri() if file else None)
        except MlflowException:  # another run may have made it meanwhile
            if (experiment := client.get_experiment_by_name(title)) is None:
                raise
    active = experiment.lifecycle_stage == "active"
    return str(experiment.experiment_id) if active else experiment_id(client, name, number + 1)


def experiments(client: MlflowClient) -> dict[str, str]:
    """The names of all, by their ids."""
    pages = [client.search_experiments()]
    while pages[-1].token:
        pages.append(client.search_experiments(page_token=pages[-1].token))
    return {experiment.experiment_id: experiment.name for page in pages for experiment in page}


def log(
    client: MlflowClient,
    run_id: str,
    params: Mapping[str, object] = {},
    tags: Mapping[str, str] = {},
    points: Iterable[tuple[str, float, int]] = (),
) -> None:
    """In one request. A point is a metric's key, its value and its step."""
    from mlflow.entities import Metric, Param, RunTag

    now = int(time.time() * 1000)
    client.log_batch(
        run_id,
        metrics=[Metric(key, float(value), now, step) for key, value, step in points],
        params=[Param(key, str(value)) for key, value in params.items()],
        tags=[RunTag(*item) for item in tags.items()],
        synchronous=True,
    )


def close_runs_of(flow_run_id: str) -> None:
    """End the runs that a flow run has left running."""
    client = open_client()
    wanted = f"tags.prefect_flow_run_id = '{flow_run_id}' and attributes.status = 'RUNNING'"
    for run in client.search_runs(list(experiments(client)), wanted):
        client.set_terminated(run.info.run_id, "KILLED")
