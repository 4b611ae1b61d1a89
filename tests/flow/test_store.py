"""MLflow stores that are large, or older than the installed MLflow."""

import contextlib
import shutil
import sqlite3
import sys

import pytest
from flow_kit import started

from talweg.flows import store, ui


def test_the_runs_of_every_experiment_are_found(tmp_path, empty_store, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(empty_store, "mlflow.db")
    client = store.open_client()
    run = client.create_run(store.experiment_id(client, "oldest"), tags={"prefect_flow_run_id": "lost"}).info.run_id
    with contextlib.closing(sqlite3.connect("mlflow.db")) as database, database:
        rows = [(f"newer {number}", 2**45) for number in range(1100)]
        database.executemany(
            "insert into experiments (name, creation_time, lifecycle_stage) values (?, ?, 'active')", rows
        )
    store.close_runs_of("lost")
    assert client.get_run(run).info.status == "KILLED"
    assert list(ui._pages(store.tracking_uri())) == ["oldest"]


@pytest.mark.release
def test_three_processes_open_an_older_store_at_once(tmp_path):
    import sqlalchemy
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config
    from mlflow.store.tracking.dbmodels.initial_models import Base

    uri = f"sqlite:///{tmp_path}/mlflow.db"
    Base.metadata.create_all(sqlalchemy.create_engine(uri))
    command.upgrade(_get_alembic_config(uri), "+20")
    code = "from talweg.flows import store; print(store.experiment_id(store.open_client(), 'bowl'))"
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(started([sys.executable, "-c", code], tmp_path)) for _ in range(3)]
        outputs, errors = zip(*(run.communicate() for run in runs), strict=True)
    assert outputs == ("1\n",) * 3, errors
