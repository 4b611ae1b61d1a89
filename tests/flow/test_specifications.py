"""``[specifications.NAME]``: one command, one store, one table."""

import re
from urllib.parse import unquote

import pandas as pd
import pytest
from flow_kit import prefect_client, task_runs

import talweg
from talweg.cli.app import main
from talweg.flows import store

pytestmark = pytest.mark.slow

CONFIG = """
model = "model.py:moments"
targets = {low = [0.2, 0.1], high = [0.5, 0.2], slope = [0.7, 0.1]}
[parameters]
a = [0, 1]
b = [0, 1]
[specifications."Equal / weights"]
weights = "identity"
[specifications.Known]
fixed = {b = 0.5}
"""
MODEL = """
import pathlib, signal
HERE = pathlib.Path(__file__).parent

def moments(a, b):
    if b == 0.5 and a < 0.3 and (HERE / "stop").exists():
        signal.raise_signal(signal.SIGINT)
    return {"low": a, "high": a, "slope": b}

CALLS = []

def licensed(a, b):
    CALLS.append(a)
    if len(CALLS) > 10:
        raise RuntimeError(f"no licence in {HERE / 'key.dat'}")
    return moments(a, b)
"""


@pytest.fixture
def config(tracked):
    (tracked / "model.py").write_text(MODEL)
    (tracked / "paper.toml").write_text(CONFIG)
    return tracked / "paper.toml"


def test_specifications_share_answers_nest_in_mlflow_and_resume(tracked, config, prefect_url):
    home, client = tracked / "runs/paper", store.open_client()
    (tracked / "stop").touch()
    with pytest.raises(talweg.Interrupted) as stop:
        talweg.run(config)
    (tracked / "stop").unlink()
    baseline = talweg.run(config)
    equal, known = (talweg.load(home / "specifications" / name) for name in ("Equal _ weights", "Known"))

    assert (baseline.mlflow_run_id, baseline.nfev) == (stop.value.result.mlflow_run_id, stop.value.result.nfev)
    weighted_mean = (0.2 / 0.1**2 + 0.5 / 0.2**2) / (1 / 0.1**2 + 1 / 0.2**2)
    assert [found.params["a"] for found in (baseline, equal, known)] == pytest.approx(
        [weighted_mean, 0.35, weighted_mean], abs=0.01
    )
    assert (equal.reused > baseline.nfev / 2, known.reused, list(known.params)) == (True, 0, ["a"])

    runs = {run.info.run_id: run for run in client.search_runs([store.experiment_id(client, "paper")])}
    parents = {number: run.data.tags.get("mlflow.parentRunId") for number, run in runs.items()}
    top = baseline.mlflow_run_id
    assert parents == {top: None, equal.mlflow_run_id: top, known.mlflow_run_id: top}
    assert {run.info.status for run in runs.values()} == {"FINISHED"}
    assert runs[equal.mlflow_run_id].data.params["weights"] == "identity"
    assert "exhibits/specifications.tex" in [file.path for file in client.list_artifacts(top, "exhibits")]
    with prefect_client(prefect_url) as prefect:
        assert any(task.name.startswith("Known: ") for task in task_runs(prefect, baseline.prefect_flow_run_id))

    assert pd.read_csv(home / "exhibits/specifications.csv").to_string().count("Known")
    page = (home / "report.html").read_text(encoding="utf-8")
    assert "Equal / weights" in page
    links = re.findall('href="(specifications/.*?)"', page)
    assert [(home / unquote(link)).is_file() for link in links] == [True, True]


def test_one_that_fails_does_not_stop_the_others(tracked, config):
    tables = {"Wrong": {"targets": {"absent": 1}}, "Right": {"targets": {"low": 0.4, "slope": 0.1}}}
    with pytest.raises(ValueError, match=r"(?s)specification 'Wrong'.*absent.*The other results are in"):
        talweg.run(config, specifications=tables, budget=30)
    table = pd.read_csv(tracked / "runs/paper/exhibits/specifications.csv", index_col="statistic")
    assert table.loc["run", ["Wrong", "Right"]].tolist() == ["failed", "complete"]


def test_the_command_prints_all_results_and_then_fails(tracked, config, capsys):
    config.write_text(CONFIG.replace('weights = "identity"', 'model = "model.py:licensed"'))
    with pytest.raises(SystemExit, match="1"):
        main(["run", str(config)])
    printed = capsys.readouterr()
    assert re.search(r"Run +complete +model failed +complete", printed.out)
    assert "specification 'Equal / weights': The model stopped working" in printed.err
    page = (tracked / "runs/paper/report.html").read_text(encoding="utf-8")
    assert "but 1 specification failed" in page
    assert "no licence in key.dat" in page
    assert str(tracked) not in page
