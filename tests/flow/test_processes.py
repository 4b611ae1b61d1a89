"""``talweg run`` as a process: side by side, under signals, and as its servers die."""

import contextlib
import json
import os
import signal
import sqlite3
import uuid

import psutil
import pytest
from flow_kit import GATED, SQUARE, TALWEG, alive, prefect_client, project, started, task_runs, until

import talweg
from talweg.api import solve
from talweg.config import load_config
from talweg.flows import store

OWN_SERVER = {"PREFECT_API_URL": None}
CHATTY = """
import ctypes
print("loading")

def loss(x, y):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    return (x - 0.3) ** 2 + (y - 0.3) ** 2
"""


@pytest.mark.release
@pytest.mark.parametrize("repeat", range(int(os.environ.get("TALWEG_REPEATS", "1"))))
def test_four_runs_at_once_share_a_new_store_and_a_new_prefect_home(tmp_path, repeat):
    config, env = project(tmp_path / "project", model=CHATTY), {"PREFECT_HOME": tmp_path / "home"}
    options = [["--budget=12", "--strict"], ["--budget=40"], ["--budget=40", "--workers=2"], ["--budget=40"]]
    with contextlib.ExitStack() as stack:
        commands = [[*TALWEG, "run", config, "--json", f"--out=run{i}", *more] for i, more in enumerate(options)]
        runs = [stack.enter_context(started(command, tmp_path, env)) for command in commands]
        outputs, errors = zip(*(run.communicate() for run in runs), strict=True)
    assert [run.returncode for run in runs] == [3, 0, 0, 0], errors
    results = [json.loads(output, parse_constant=pytest.fail) for output in outputs]
    assert results[1]["x"] == results[2]["x"] == results[3]["x"]
    assert all("from C" in text and "from Python" in text for text in errors)
    assert [line for text in errors for line in text.splitlines() if "warning" in line.lower()] == []
    with contextlib.closing(sqlite3.connect(tmp_path / "home/prefect.db")) as database:  # its servers have ended
        for result in results:

            def rows(query, result=result):
                return database.execute(query, [str(uuid.UUID(result["prefect_flow_run_id"]))]).fetchall()

            assert rows("select state_name from flow_run where id = ?") == [("Completed",)]
            assert rows("select count(*) from artifact where flow_run_id = ?") == [(1,)]
            tasks = set(rows("select name, state_name from task_run where flow_run_id = ?"))
            assert {(f"{stage['name']}, round {stage['round']}", "Completed") for stage in result["stages"]} <= tasks
            assert {state for _, state in tasks} == {"Completed"}
    client = store.open_client(f"sqlite:///{tmp_path}/mlflow.db")
    found = {run.info.run_id: run.info.status for run in client.search_runs([store.experiment_id(client, "bowl")])}
    assert found == {result["mlflow_run_id"]: "FINISHED" for result in results}


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])  # test_anywhere.py presses Ctrl-C
def test_a_signal_leaves_nothing_behind_and_the_run_resumes(tracked, prefect_url, number):
    config, client = project(tracked, "budget = 50\ntimeout = 600", GATED), store.open_client()
    with started([*TALWEG, "run", "bowl.toml", "--fresh"], tracked, OWN_SERVER) as run:
        until((tracked / "waiting").exists, "the model")
        ids = json.loads((tracked / "runs/bowl/tracking.json").read_text())
        experiment = store.experiment_id(client, "bowl")
        until(
            lambda: client.search_runs([experiment], "metrics.best < 9 and metrics.value < 9 and metrics.nfev = 20"),
            "figures",
        )
        children = psutil.Process(run.pid).children(recursive=True)
        assert any("talweg.flows.server" in child.cmdline() for child in children)
        run.send_signal(number)
        printed = run.communicate()[0]
    until(lambda: not alive(children), "the server and the worker to end", 10)
    [logged] = client.search_runs([experiment])
    if number != signal.SIGKILL:
        assert (run.returncode, logged.info.status) == (130, "KILLED")
        assert printed.endswith("To resume:  talweg run bowl.toml\n")
        assert (talweg.load("runs/bowl").stopped, talweg.load("runs/bowl").nfev) == ("interrupted", 20)
    else:
        (tracked / "go").touch()
        resumed = talweg.run(config, timeout=None)
        assert resumed.mlflow_run_id == logged.info.run_id
        assert resumed.history.equals(solve(load_config(config, {"timeout": None}).problem).history)
    with prefect_client(prefect_url) as prefect:  # the shared server has the same database
        state = prefect.read_flow_run(ids["prefect_flow_run_id"]).state
        assert not any(task.state.is_running() for task in task_runs(prefect, ids["prefect_flow_run_id"]))
    assert state.name == ("Crashed" if number == signal.SIGKILL else "Cancelled")


SLOW_WHILE_MARKED = """
import os, time

def loss(x, y):
    while y == 7 and os.path.exists("slow"):
        time.sleep(0.1)
    return (x - 0.3) ** 2 + y
"""


@pytest.mark.slow
def test_a_batch_job_is_told_to_requeue_until_every_specification_has_ended(tmp_path):
    tables = f"{SQUARE}\n[specifications.Late]\nfixed = {{y = 7}}"
    config = project(tmp_path, "budget = 10", SLOW_WHILE_MARKED, tables)

    def code(*options):
        with started([*TALWEG, "run", config, "--requeue", *options], tmp_path, {}) as run:
            run.communicate()
        return run.returncode

    (tmp_path / "slow").touch()
    assert code("--max-time=3s") == 75
    (tmp_path / "slow").unlink()
    assert code() == 0
