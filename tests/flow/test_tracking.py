"""``talweg.run`` against a real Prefect server and a real MLflow store."""

import dataclasses
import json
import math

import pandas as pd
import pytest
from flow_kit import BOWL, free_port, prefect_client, project, task_runs
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.api import solve
from talweg.config import load_config
from talweg.flows import store
from talweg.flows.drift import with_drift
from talweg.flows.metrics import safe_keys


def curve(client, run_id, key):
    return sorted((point.step, point.value) for point in client.get_metric_history(run_id, key))


def test_a_run_is_recorded_in_both_and_equals_the_library(tracked, prefect_url):
    result = talweg.run(project(tracked / "project", "budget = 80\nseed = 3"), workers=2)
    bare = talweg.minimize(lambda x, y: (x - 0.3) ** 2 + (y - 0.3) ** 2, {"x": (0, 1), "y": (0, 1)}, budget=80, seed=3)
    pd.testing.assert_frame_equal(result.history, bare.history)
    assert talweg.load("runs/bowl").mlflow_run_id == result.mlflow_run_id

    with prefect_client(prefect_url) as prefect:
        assert prefect.read_flow_run(result.prefect_flow_run_id).state.is_completed()
        tasks = task_runs(prefect, result.prefect_flow_run_id)
        artifacts = [a.data for a in prefect.read_artifacts() if str(a.flow_run_id) == result.prefect_flow_run_id]
    assert {f"{stage.name}, round {stage.round}" for stage in result.stages} <= {task.name for task in tasks}
    assert all(task.state.is_completed() for task in tasks)
    assert result.verdict in artifacts[0] and result.mlflow_run_id in artifacts[0]

    client = store.open_client()
    run = client.get_run(result.mlflow_run_id)
    assert (run.info.status, client.get_experiment(run.info.experiment_id).name) == ("FINISHED", "bowl")
    assert run.info.run_name == f"{result.verdict} {result.fun:.7g}, seed 3"
    wanted = {"seed": "3", "budget": "80", "model_hash": result.model_hash, "version.talweg": talweg.__version__}
    assert wanted.items() <= run.data.params.items()
    assert {"value": result.fun, "estimate.x": result.x[0], "check.interior": 1}.items() <= run.data.metrics.items()
    assert run.data.tags["verdict"] == result.verdict
    assert run.data.tags["prefect_flow_run_url"].endswith(result.prefect_flow_run_id)
    for stage, values in result.history.groupby("stage", observed=True).value:
        assert curve(client, run.info.run_id, f"best.{stage}")[-1][1] == values.min()
    files = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert {"config.toml", "result.json", "history.parquet", "report.html"} <= files


@pytest.mark.slow
def test_one_journal_is_one_mlflow_run_whatever_the_names(tracked):
    names = ["<b>β_1 & 50%</b>", "=1+1"]
    model = "def loss(**at):\n    return sum((v - 0.3) ** 2 for v in at.values()) if at['=1+1'] < 0.8 else float('nan')"
    tables = "[parameters]\n" + "".join(f"'{name}' = [0, 1]\n" for name in names)
    config, client = project(tracked, "name = '../{x} <i>'", model, tables), store.open_client()
    first = talweg.run(config, budget=30)
    longer = talweg.run(config, budget=60)
    assert longer.mlflow_run_id == first.mlflow_run_id
    assert [path.name for path in (tracked / "runs").iterdir()] == ["_._{x} _i_"]
    run = client.get_run(first.mlflow_run_id)
    assert (run.data.params["budget"], run.data.tags["latest.budget"]) == ("30", "60")
    keys = json.loads(next(tracked.glob("mlruns/*/artifacts/metric_keys.json")).read_text())
    assert {name: run.data.metrics[f"estimate.{keys[name]}"] for name in names} == longer.params
    steps, values = zip(*curve(client, run.info.run_id, "best"), strict=True)
    assert len(set(steps)) == len(steps) and steps[-1] == longer.nfev
    assert list(values) == sorted(values, reverse=True)

    (tracked / "model.py").write_text(model + "  # a comment")
    assert talweg.run(config, budget=60).mlflow_run_id == first.mlflow_run_id
    (tracked / "model.py").write_text(model.replace("0.3", "0.4"))
    assert talweg.run(config, budget=10).mlflow_run_id != first.mlflow_run_id


def test_a_model_that_always_fails_is_a_failed_run(tracked):
    with pytest.raises(talweg.RunError, match="no point could be evaluated"):
        talweg.run(project(tracked, "budget = 20", "def loss(x, y):\n    raise ValueError('no equilibrium')"))
    client = store.open_client()
    [run] = client.search_runs([store.experiment_id(client, "bowl")])
    assert run.info.status == "FAILED" and "no equilibrium" in run.data.tags["mlflow.note.content"]
    assert run.info.run_name == "failed, seed 0"


def test_a_prefect_address_where_nothing_listens(tracked, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
    with pytest.raises(talweg.RunError, match=r"no Prefect server answers at .* unset PREFECT_API_URL"):
        talweg.run(project(tracked))


@pytest.mark.slow
def test_the_flow_can_be_called_from_another_and_fails_when_doubtful(tracked, prefect_url):
    import prefect

    from talweg.flows.orchestration import connected

    config = project(tracked, "max_time = 4", "import time\n" + BOWL.replace("return", "return time.sleep(0.4) or"))

    @prefect.flow
    def mine():
        doubtful = talweg.calibration_flow(config, strict=True, return_state=True)
        return {"state": doubtful.name, "type": doubtful.type.value, "result": talweg.calibration_flow(config)}

    with connected(prefect_url):
        found = mine()
    assert (found["state"], found["type"], found["result"].stopped) == ("Doubtful", "FAILED", "max_time")


def test_a_deleted_experiment_gives_way_to_a_new_one(tracked):
    client = store.open_client()
    client.delete_experiment(store.experiment_id(client, "bowl"))
    assert client.get_experiment(store.experiment_id(client, "bowl")).name == "bowl (2)"


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sets(st.text("aA_2/.[ %β̂=", min_size=1, max_size=4) | st.just("x" * 300), max_size=8))
def test_metric_keys_are_valid_and_distinct(names):
    from mlflow.utils.validation import _validate_metric

    keys = safe_keys(names)
    assert len({key.casefold() for key in keys.values()}) == len(names)
    for key in keys.values():
        _validate_metric(f"estimate.{key}", 1.0, 0, 0)


def test_drift_is_in_standard_errors_where_there_are_any(tmp_path):
    problem = load_config(project(tmp_path, "budget = 300\nprevious = {x = 0.33, y = 0.3}")).problem
    result = solve(problem)
    check = with_drift(result, problem).checks[-1]
    assert (check.name, check.passed, check.figure) == ("drift", True, pytest.approx(0.03))
    check = with_drift(dataclasses.replace(result, standard_errors={"x": 0.01, "y": math.nan}), problem).checks[-1]
    assert (check.passed, check.figure) == (False, pytest.approx(3))
    assert "x from 0.33 to 0.3 (3.00 standard errors)" in check.message
