"""``[posterior]`` in a tracked run."""

import json
import math
import subprocess

import pandas as pd
import pytest
from flow_kit import CONFIGS, TALWEG, prefect_client, project, task_runs

import talweg
from talweg.api import solve
from talweg.config import load_config
from talweg.flows import store

# Once the posterior has a journal of some length, the file "trap" interrupts the run, or with "wait" stalls it.
MODEL = """
import pathlib, signal, time
HERE = pathlib.Path(__file__).parent

def loss(x, y):
    with (HERE / "calls").open("a") as file:
        file.write(".")
    if (HERE / "trap").exists():
        if any(path.stat().st_size > 8000 for path in HERE.glob("runs/bowl/posterior/journal.jsonl")):
            time.sleep(600) if (HERE / "wait").exists() else signal.raise_signal(signal.SIGINT)
    return 50 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)
"""
TABLES = '[parameters]\nx = {prior = {family = "beta", mean = 0.5, sd = 0.2}}\ny = [0, 1]\n[posterior]\nbudget = 900\n'
SPECIFICATION = "[specifications.known]\nfixed = {y = 0.6}\n"


def command(*words):
    return subprocess.run([*TALWEG, *map(str, words)], capture_output=True, text=True, timeout=200, check=False)


def calls(folder):
    return (folder / "calls").stat().st_size


@pytest.mark.slow
def test_it_is_a_task_that_resumes_after_ctrl_c_and_is_logged(tracked, prefect_url):
    config, client = project(tracked, "likelihood = true", MODEL, TABLES + SPECIFICATION), store.open_client()
    (tracked / "trap").touch()
    with pytest.raises(talweg.Interrupted) as stop:
        talweg.run(config)
    cut = talweg.load("runs/bowl").posterior
    assert 0 < cut.nfev == stop.value.result.posterior.nfev < 900 and "was stopped after" in cut.message
    assert client.get_run(stop.value.result.mlflow_run_id).info.status == "KILLED"

    (tracked / "trap").unlink()
    before, result = calls(tracked), talweg.run(config)
    known = talweg.load("runs/bowl/specifications/known")
    assert (result.posterior.reliable, result.posterior.nfev, list(known.posterior.draws)) == (True, 900, ["x"])
    assert calls(tracked) - before == pytest.approx(900 - cut.nfev + known.nfev + 900, abs=10)  # some verify the model
    assert "Log marginal likelihood" in (tracked / "runs/bowl/exhibits/specifications.md").read_text(encoding="utf-8")
    assert talweg.load("runs/bowl")._specifications["known"].result.posterior.nfev == 900

    tasks = {task.name for task in task_runs(prefect_client(prefect_url), result.prefect_flow_run_id)}
    assert {"posterior", "known: posterior"} <= tasks
    run = client.get_run(result.mlflow_run_id)
    assert (run.info.status, run.data.tags["posterior"]) == ("FINISHED", "reliable")
    assert (run.data.tags["estimate_kind"], run.data.tags["se_kind"]) == ("posterior mode", "Laplace")
    assert run.data.metrics["posterior.q95.x"] == result.posterior.summary["95%"]["x"]
    assert run.data.metrics["posterior.log_marginal"] == result.posterior.log_marginal
    draws = pd.read_parquet(client.download_artifacts(result.mlflow_run_id, "posterior/draws.parquet"))
    pd.testing.assert_frame_equal(draws, result.posterior.draws)

    further = talweg.run(config, budget=result.nfev + 300, posterior=False, specifications={})
    run = client.get_run(further.mlflow_run_id)
    assert (further.posterior, run.data.tags["posterior"]) == (None, "none")
    assert math.isnan(run.data.metrics["posterior.q95.x"])


@pytest.mark.slow
def test_a_run_that_the_clock_cuts_is_queued_again_and_ends_as_a_whole_one(tracked):
    config = project(tracked, "likelihood = true", MODEL, TABLES)
    talweg.run(config, posterior=False)
    (tracked / "trap").touch()
    (tracked / "wait").touch()
    cut = command("run", config, "--max-time=8s", "--requeue")
    assert cut.returncode == 75 and "! The posterior is not reliable" in cut.stdout and "Out of time" in cut.stdout
    (tracked / "trap").unlink()
    done = command("run", config, "--workers=2", "--requeue", "--strict", "--json")
    assert done.returncode == 0 and "posterior: 900 of 900 calls" in done.stderr
    assert json.loads(done.stdout)["posterior"] == solve(load_config(config).problem).sample(900).to_dict()["posterior"]


@pytest.mark.slow
def test_strict_fails_with_too_few_calls_and_check_counts_them(tracked):
    config = project(tracked, "likelihood = true", MODEL, TABLES.replace("900", "50"))
    assert "and 50 for the posterior" in command("check", config).stdout
    done = command("run", config, "--strict")
    assert done.returncode == 3 and "Verdict: agree" in done.stdout and "The posterior is not reliable" in done.stdout


@pytest.mark.slow
def test_the_taylor_rule_has_the_posterior_of_a_long_chain():
    config = load_config(CONFIGS / "taylor.toml")
    result = solve(config.problem).sample(*config.posterior)
    assert (result.verdict, result.posterior.reliable) == ("agree", True)
    # The means and deviations of two million steps of random-walk Metropolis.
    means, deviations = [0.8835, 1.3991, 1.0675, 3.0762, 0.4356], [0.0209, 0.2031, 0.2353, 0.4134, 0.0318]
    assert (result.posterior.summary["mean"] - means).div(deviations).abs().max() < 0.1
    assert result.posterior.summary["sd"].tolist() == pytest.approx(deviations, rel=0.1)
