"""Each seed, question and thread has a true record of its own, and a failure to record says why."""

import http.server
import json
import random
import sys
import threading
import uuid

import numpy as np
import pandas as pd
import pytest
from flow_kit import GATED, SQUARE, prefect_client, project, task_runs, until

import talweg
from talweg.flows import orchestration, store

pytestmark = pytest.mark.slow

UNIT = {"a": (0, 1), "b": (0, 1)}


def moments(a, b):
    return {"sum": a + b, "gap": a - b}


def test_seeds_and_targets_each_get_a_run_that_points_to_its_own_files(tracked):
    def run(seed, total=1.0, **more):
        targets = pd.DataFrame({"name": ["sum", "gap"], "value": [total, 0.2], "se": [0.1, 0.1]})
        options = {"weights": "identity", "simulation_ratio": 5, "budget": 20, "seed": seed} | more
        return talweg.run(name="paper", model=moments, parameters=UNIT, targets=targets, **options)

    results, client = [run(0), run(1), run(1, 0.8), run(2, fresh=True)], store.open_client()
    assert len(client.search_runs([store.experiment_id(client, "paper")])) == 4
    for result, seed, total in zip(results, (0, 1, 1, 2), (1.0, 1.0, 0.8, 1.0), strict=True):
        data = client.get_run(result.mlflow_run_id).data
        assert (data.params["seed"], json.loads(data.params["targets.sum"])) == (str(seed), [total, 0.1])
        assert (data.params["weights"], float(data.params["simulation_ratio"])) == ("identity", 5)
        assert (data.metrics["nfev"], data.metrics["reused"]) == (result.nfev, result.reused)
        assert data.tags["mlflow.runName"].endswith(f"seed {seed}")
        assert talweg.load(data.tags["run_folder"]).mlflow_run_id == result.mlflow_run_id
    assert results[1].reused > 0 == results[3].reused


def test_each_entry_of_an_array_is_a_metric(tracked):
    parameters, targets = {"A": {"bounds": (0, 1), "shape": 2}}, {"x": (0.2, 0.1), "y": (0.7, 0.3)}
    given = {"parameters": parameters, "targets": targets, "budget": 40, "previous": {"A": [0.2, 0.4]}}
    result = talweg.run(model=lambda A: {"x": A[0], "y": A[1]}, **given)
    logged = store.open_client().get_run(result.mlflow_run_id).data.metrics
    keys = ("estimate.A_0", "estimate.A_1", "se.A_0", "se.A_1", "figure.drift")
    assert [logged[key] for key in keys] == pytest.approx([0.2, 0.7, 0.1, 0.3, 1], rel=0.05)


def test_a_model_that_draws_from_random_is_kept_from_the_draws_of_other_threads(tracked):
    def loss(a, b):
        first = random.random()
        threading.Event().wait(0.005)
        return (a - first) ** 2 + (b - random.random()) ** 2

    expected, done = talweg.minimize(loss, UNIT, budget=30), threading.Event()
    thread = threading.Thread(target=lambda: [random.random() for _ in iter(lambda: done.wait(0.002), True)])
    thread.start()
    try:
        assert talweg.run(objective=loss, parameters=UNIT, budget=30).history.equals(expected.history)
    finally:
        done.set()
    assert sys.modules["websockets.asyncio.connection"].random is sys.modules["prefect.utilities.math"].random is random


SEEDED = """
import time
import numpy as np

def loss(x, y):
    import helper
    first = np.random.random()
    time.sleep(0.002)
    return (x - helper.CENTRE) ** 2 + (y - first * np.random.random()) ** 2
"""


def test_runs_in_mapped_tasks_are_as_if_run_in_turn(tracked, prefect_url):
    import prefect

    configs = [project(tracked / str(centre), f"name = '{centre}'\nbudget = 60", SEEDED) for centre in (0.2, 0.7)]
    for config in configs:
        config.with_name("helper.py").write_text(f"CENTRE = {config.parent.name}")

    @prefect.flow
    def mine():
        return prefect.task(lambda config: talweg.run(config)).map(configs).result()

    with orchestration.connected(prefect_url):
        results = mine()
    for result, centre in zip(results, (0.2, 0.7), strict=True):

        def loss(x, y, centre=centre):
            return (x - centre) ** 2 + (y - np.random.random() * np.random.random()) ** 2

        assert result.history.equals(talweg.minimize(loss, {"x": (0, 1), "y": (0, 1)}, budget=60).history)
        assert store.open_client().get_run(result.mlflow_run_id).info.status == "FINISHED"
    assert len({result.prefect_flow_run_id for result in results} - {None}) == 2


def test_cancel_stops_a_scheduled_run_and_the_next_one_resumes_it(tracked, prefect_url):
    from prefect.states import Cancelling

    config, client = project(tracked, "budget = 60", GATED, SQUARE), store.open_client()

    def cancel():
        until((tracked / "waiting").exists, "the model")
        [ids] = tracked.glob("runs/bowl/*Z/tracking.json")
        with prefect_client(prefect_url) as prefect:
            prefect.set_flow_run_state(uuid.UUID(json.loads(ids.read_text())["prefect_flow_run_id"]), Cancelling())

    threading.Thread(target=cancel, daemon=True).start()
    with orchestration.connected(prefect_url):
        assert talweg.calibration_flow(config, series=True, seed=4, return_state=True).name == "Cancelled"
        [out] = tracked.glob("runs/bowl/*Z")
        first = talweg.load(out)
        assert (first.stopped, client.get_run(first.mlflow_run_id).info.status) == ("interrupted", "KILLED")
        (tracked / "go").touch()
        second = talweg.calibration_flow(config, series=True, seed=4)
    assert (list(tracked.glob("runs/bowl/*Z")), second.mlflow_run_id) == ([out], first.mlflow_run_id)
    assert second.settings["seed"] == 4 and second.history[: first.nfev].x.equals(first.history.x)


def test_tasks_whose_events_are_lost_are_recorded_all_the_same(tracked, prefect_url, monkeypatch):
    monkeypatch.setattr("prefect.events.worker.EventsWorker.send", lambda *arguments: None)
    monkeypatch.setattr(orchestration, "_EVENT_SECONDS", 0.1)
    result = talweg.run(project(tracked), budget=30)
    with prefect_client(prefect_url) as prefect:
        tasks = {task.name: task.state.name for task in task_runs(prefect, result.prefect_flow_run_id)}
    assert result.stages and all(tasks[f"{stage.name}, round {stage.round}"] == "Completed" for stage in result.stages)


class Unauthorised(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path.endswith("/health") else 401)
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_GET


def test_the_cause_of_a_failure_to_record_is_shown_whole(tracked, monkeypatch, caplog):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Unauthorised) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{server.server_port}/api")
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "./mlruns")
        result = talweg.run(project(tracked), budget=10)
        server.shutdown()
    assert (talweg.load("runs/bowl").nfev, result.prefect_flow_run_id, result.mlflow_run_id) == (
        result.nfev,
        None,
        None,
    )
    assert "401 Unauthorized" in caplog.text and "MLFLOW_ALLOW_FILE_STORE" in caplog.text
