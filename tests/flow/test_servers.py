"""Against a real ``prefect server`` and a real ``mlflow server``: a schedule, their pages, and their deaths."""

import json
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
from flow_kit import (
    GATED,
    TALWEG,
    alive,
    answers,
    end,
    free_port,
    mlflow_server,
    prefect_client,
    project,
    started,
    until,
)

import talweg
from talweg.flows import store

CONFIG = """
model = "model.py:moments"
targets = "targets.csv"
[parameters]
a = [0, 1]
"""
# A run waits at its eighth call until there is a file "go". One that goes on leaves new targets for the next.
MODEL = """
import os, pathlib, time
HERE, calls = pathlib.Path(__file__).parent, []

def moments(a):
    calls.append(a)
    while len(calls) > 7 and not (HERE / "go").exists():
        (HERE / f"waiting-{os.getpid()}").touch()
        time.sleep(0.05)
    if (HERE / "go").exists():
        (HERE / "targets.csv").write_text("name,value,se\\nmean,0.25,0.01\\n")
    return {"mean": a}
"""


@pytest.fixture
def servers(tracked, tmp_path, prefect_url):
    """The two processes, and the environment that points to them. Prefect's home is the shared server's."""
    port = free_port()
    command = [sys.executable, "-m", "prefect", "server", "start", "--host=127.0.0.1", f"--port={port}"]
    env = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    with (
        started(command, tmp_path, env, subprocess.DEVNULL) as prefect,
        mlflow_server(tmp_path / "mlflow.db") as (mlflow, uri),
    ):
        until(lambda: answers(env["PREFECT_API_URL"] + "/health"), "Prefect's server")
        yield (prefect, mlflow), env | {"MLFLOW_TRACKING_URI": uri}


@pytest.mark.release
def test_scheduled_runs_resume_and_report_drift_and_a_run_outlives_its_servers(tab, tracked, servers, capfd):
    processes, env = servers
    scheduled_runs(tracked / "policy", env, tab)
    printed = "".join(capfd.readouterr())
    assert "View at" in printed and "hunter22" not in printed and "Traceback" not in printed, printed
    servers_die_mid_run(tracked, processes, env)


def scheduled_runs(folder, env, tab):
    folder.mkdir()
    (folder / "weekly.toml").write_text(CONFIG)
    (folder / "model.py").write_text(MODEL)
    (folder / "targets.csv").write_text("name,value,se\nmean,0.2,0.01\n")
    command = [*TALWEG, "serve", "weekly.toml", "--every=5s", "--timezone=Asia/Tokyo"]
    eager = env | {"PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    eager["PREFECT_API_URL"] = env["PREFECT_API_URL"].replace("//", "//me:hunter22@")
    with prefect_client(env["PREFECT_API_URL"]) as prefect, started(command, folder, eager, None) as serve:
        logged_as = cancel_in_the_browser_and_kill_the_next(folder, env, tab, prefect)

        def completed():
            assert serve.poll() is None
            runs = [run for run in prefect.read_flow_runs() if run.deployment_id and run.state.is_completed()]
            return sorted(runs, key=lambda run: run.start_time)[:2] if len(runs) > 1 else None

        flow_runs = until(completed, "two scheduled runs")
        children = psutil.Process(serve.pid).children(recursive=True)
        serve.send_signal(signal.SIGTERM)
        assert serve.wait() == 0
    until(lambda: not alive(children), "the runs to end", 10)
    assert flow_runs[0].end_time <= flow_runs[1].start_time

    first, second = map(talweg.load, sorted(folder.glob("runs/weekly/*Z"))[:2])
    assert first.mlflow_run_id == logged_as
    assert [first.prefect_flow_run_id, second.prefect_flow_run_id] == [str(run.id) for run in flow_runs]
    assert (first.params["a"], second.params["a"]) == pytest.approx((0.2, 0.25))
    assert second.settings["previous"] == first.params and first.mlflow_run_id != second.mlflow_run_id
    assert "drift" not in [check.name for check in first.checks]
    logged = store.open_client(env["MLFLOW_TRACKING_URI"]).get_run(second.mlflow_run_id).data.metrics
    assert (logged["check.drift"], logged["figure.drift"]) == (0, pytest.approx(5, rel=1e-3))


def cancel_in_the_browser_and_kill_the_next(folder, env, tab, prefect):
    mlflow, site = store.open_client(env["MLFLOW_TRACKING_URI"]), env["PREFECT_API_URL"].removesuffix("/api")

    def waiting(count):
        until(lambda: len(list(folder.glob("waiting-*"))) == count, "the model")
        [file] = folder.glob("runs/weekly/*Z/tracking.json")
        until(lambda: json.loads(file.read_text())["mlflow_run_id"], "the MLflow run")
        ids = json.loads(file.read_text())
        return ids["prefect_flow_run_id"], ids["mlflow_run_id"]

    def ends(flow_run, run):
        until(lambda: prefect.read_flow_run(flow_run).state.is_final(), "the flow run to end")
        until(lambda: mlflow.get_run(run).info.status == "KILLED", "the MLflow run to be closed")
        return prefect.read_flow_run(flow_run).state.name

    flow_run, run = waiting(1)
    deployment = prefect.read_flow_run(flow_run).deployment_id
    until(lambda: mlflow.get_run(run).data.metrics.get("nfev") == 7, "live figures")
    printed = subprocess.check_output([*TALWEG, "ui"], env=os.environ | env, text=True)
    tab.goto(re.search(r"http://127\.0\.0\.1:\S+", printed)[0])
    assert float(tab.locator(f'[row-id="{run}"] [col-id="metrics.`nfev`"]').inner_text()) == 7
    assert float(tab.locator(f'[row-id="{run}"] [col-id="metrics.`value`"]').inner_text()) >= 0

    tab.add_locator_handler(tab.get_by_role("button", name="Skip"), lambda skip: skip.click())  # a newsletter
    tab.goto(f"{site}/deployments/deployment/{deployment}/run")
    for field in ("The seed of the search", "The most calls of the model"):
        tab.get_by_text(field).wait_for()
    tab.goto(f"{site}/runs/flow-run/{flow_run}")
    tab.get_by_role("button", name="Cancel").click()
    tab.get_by_role("dialog").get_by_role("button", name="Confirm").click()
    tab.get_by_role("dialog").wait_for(state="hidden")
    tab.goto("about:blank")
    assert ends(flow_run, run) == "Cancelled"
    assert talweg.load(next(folder.glob("runs/weekly/*Z"))).stopped == "interrupted"

    cancelled = set(folder.glob("waiting-*"))
    flow_run, resumed = waiting(2)
    [mark] = set(folder.glob("waiting-*")) - cancelled
    until(lambda: mlflow.get_run(run).info.status == "RUNNING", "the MLflow run to be taken up")
    worker = psutil.Process(int(mark.name.partition("-")[2]))
    worker.parent().kill()
    until(lambda: not alive([worker]), "the worker to end with its run", 10)
    (folder / "go").touch()
    assert (resumed, ends(flow_run, run)) == (run, "Crashed")
    return run


def servers_die_mid_run(folder, processes, env):
    config, client = project(folder, "", GATED), store.open_client()
    experiment = store.experiment_id(client, "bowl")
    with started([*TALWEG, "run", config, "--json"], folder, env) as run:
        until((folder / "waiting").exists, "the model")
        until(lambda: client.search_runs([experiment], "metrics.best < 9"), "the MLflow run")
        for process in processes:
            end(process)
        (folder / "go").touch()
        output, errors = run.communicate(timeout=100)
    result = json.loads(output)
    assert (run.returncode, result["fun"]) == (0, pytest.approx(0, abs=1e-10))
    assert errors.count("warning: ") == 2 and "Traceback" not in errors, errors

    again = talweg.run(config)  # the same store, now without a server in front of it
    logged = client.get_run(result["mlflow_run_id"])
    assert (again.mlflow_run_id, again.nfev) == (result["mlflow_run_id"], result["nfev"])
    assert (logged.info.status, logged.data.metrics["best"]) == ("FINISHED", result["fun"])
