"""Each seed, question and thread has a true record of its own, and a failure to record says why."""

import http.server
import json
import random
import shutil
import statistics
import sys
import threading
import uuid

import numpy as np
import pandas as pd
import pytest
from flow_kit import GATED, SQUARE, prefect_client, project, task_runs, until

import talweg
from talweg.config import load_config
from talweg.flows import orchestration, store
from talweg.flows.observers import Observer
from talweg.flows.run import TrackedRun
from talweg.flows.series import continue_series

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
        curve = sorted((point.step, point.value) for point in client.get_metric_history(result.mlflow_run_id, "best"))
        assert (curve[0][0] == 0, curve[-1]) == (result.reused > 0, (result.nfev, result.fun))
        assert [value for _, value in curve] == sorted((value for _, value in curve), reverse=True)
    assert results[1].reused > 0 == results[3].reused


def test_a_figure_that_the_latest_result_lacks_does_not_stay(tracked):
    config, client = project(tracked), store.open_client()
    run_id = talweg.run(config, budget=10).mlflow_run_id
    client.log_metric(run_id, "check.earlier", 0)
    talweg.run(config, budget=20)
    assert np.isnan(client.get_run(run_id).data.metrics["check.earlier"])


def test_a_moved_or_copied_project_keeps_its_files_with_it(tracked, monkeypatch):
    config = project(tracked / "old")
    (tracked / "mlflow.db").rename(tracked / "old/mlflow.db")
    monkeypatch.chdir(tracked / "old")
    elsewhere = store.open_client().create_experiment("mine", (tracked / "mlruns").as_uri())
    first = talweg.run(config, budget=10)
    for carry, name in ((shutil.copytree, "my copy"), (shutil.move, "moved")):
        monkeypatch.chdir(carry(tracked / "old", tracked / name))
        second, client = talweg.run("bowl.toml", budget=10, seed=1), store.open_client()
        for result in (first, second):
            run = client.get_run(result.mlflow_run_id)
            assert run.info.artifact_uri.startswith((tracked / name).as_uri())
            assert "report.html" in [file.path for file in client.list_artifacts(result.mlflow_run_id)]
            assert talweg.load(run.data.tags["run_folder"]).mlflow_run_id == result.mlflow_run_id
        assert client.get_experiment(elsewhere).artifact_location == (tracked / "mlruns").as_uri()
    assert not (tracked / "old").exists()


def test_a_specification_stands_once_under_each_baseline_that_ran_it(tracked):
    def run(seed, known):
        tables = {"Known": {"fixed": {"b": known}, "seed": 7}}
        given = {"parameters": UNIT, "targets": {"sum": 1, "gap": 0.2}, "specifications": tables, "budget": 10}
        return talweg.run(name="paper", model=moments, seed=seed, **given).mlflow_run_id

    first, second, third = run(0, 0.5), run(1, 0.5), run(1, 0.25)
    client = store.open_client()
    children = client.search_runs([store.experiment_id(client, "paper")], "tags.specification like '%'")
    facts = [child.data.tags | child.data.params for child in children]
    found = [(fact["mlflow.parentRunId"], fact["fixed.b"], fact["specification"]) for fact in facts]
    assert found == [(third, "0.25", "Known"), (second, "0.5", "Known (replaced)"), (first, "0.5", "Known")]
    assert first != second == third and children[1].info.run_name.startswith("(replaced) Known")


STALLING = """
import os, time

def loss(x, y):
    if os.path.exists("slow"):
        with open("slow", "a") as file:
            file.write(".")
        time.sleep(600 * (os.path.getsize("slow") > 4))
    return x * x / y + y
"""


def test_a_series_goes_on_after_a_failed_specification_and_resumes_after_max_time(tracked):
    def run(**more):
        tables = SQUARE + "[specifications.Broken]\nfixed = {y = 0}"
        config = load_config(project(tracked, "budget = 20\nx0 = {x = 0.5, y = 0.5}", STALLING, tables), more)
        continue_series(config)
        with TrackedRun(config, Observer()) as made:
            made.conclude()
        return made

    first = run()
    (tracked / "slow").touch()
    cut = run(max_time=1)
    (tracked / "slow").unlink()
    resumed, last = run(), run()
    assert (bool(first.failure), cut.stopped, bool(resumed.failure)) == (True, "max_time", True)
    assert first.out < cut.out == resumed.out < last.out
    assert resumed.result.mlflow_run_id == cut.result.mlflow_run_id
    assert resumed.result.settings["previous"] == first.result.params
    assert last.result.settings["previous"] == resumed.result.params


def test_max_time_cuts_the_check_of_stored_answers(tracked):
    config = project(tracked, "budget = 20", STALLING)
    with TrackedRun(load_config(config), Observer()) as made:
        made.conclude()
    (tracked / "slow").write_text("....")
    with pytest.raises(talweg.RunError, match="max_time passed before the stored answers had been checked"):
        TrackedRun(load_config(config, {"budget": 40, "max_time": 0.5}), Observer()).__enter__()


def test_neither_record_holds_the_data_or_passwords_of_a_call_of_the_flow(tracked, prefect_url):
    config = project(tracked, "budget = 10", "def loss(x, y, wages, source):\n    return x + y")
    fixed = {"wages": np.array([31415.9265]), "source": "postgresql://me:hunter22@db.test/wages"}
    with orchestration.connected(prefect_url), prefect_client(prefect_url) as prefect:
        result = talweg.calibration_flow(config, {"fixed": fixed})
        stored = json.dumps(prefect.read_flow_run(result.prefect_flow_run_id).parameters)
    logged = store.open_client().get_run(result.mlflow_run_id).data
    stored += json.dumps([logged.params, logged.tags])
    assert "db.test" in stored and not [word for word in ("31415", "hunter22", str(tracked)) if word in stored]


def test_each_entry_of_an_array_is_a_metric(tracked):
    parameters, targets = {"A": {"bounds": (0, 1), "shape": 2}}, {"x": (0.2, 0.1), "y": (0.7, 0.3)}
    given = {"parameters": parameters, "targets": targets, "budget": 40, "previous": {"A": [0.2, 0.4]}}
    result = talweg.run(model=lambda A: {"x": A[0], "y": A[1]}, **given)
    logged = store.open_client().get_run(result.mlflow_run_id).data.metrics
    keys = ("estimate.A_0", "estimate.A_1", "se.A_0", "se.A_1", "figure.drift")
    assert [logged[key] for key in keys] == pytest.approx([0.2, 0.7, 0.1, 0.3, 1], rel=0.05)


def test_a_model_that_draws_inside_a_library_is_kept_from_the_draws_of_prefects_threads(tracked):
    from prefect.utilities.math import clamped_poisson_interval

    def draw():
        if tracking:  # as before a request is made again
            thread = threading.Thread(target=clamped_poisson_interval, args=[1])
            thread.start()
            thread.join()
        return statistics.NormalDist(0.5, 0.1).samples(1)[0]

    def loss(a, b):
        return (a - draw()) ** 2 + (b - draw()) ** 2

    tracking = False
    expected = talweg.minimize(loss, UNIT, budget=30)
    tracking = True
    assert talweg.run(objective=loss, parameters=UNIT, budget=30).history.equals(expected.history)
    before = random.getstate()
    sys.modules["websockets.asyncio.connection"].random.getrandbits(32)  # as for each ping
    assert random.getstate() == before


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
