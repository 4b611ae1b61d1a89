import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import talweg
from talweg import origin
from talweg.api import solve
from talweg.cli.app import main
from talweg.config import load_config

PRECISION = np.array([[4.0, 1.5, 0.0], [1.5, 2.0, 0.5], [0.0, 0.5, 1.0]])
MODEL = f"""
import numpy as np

def log_likelihood(a, b, c):
    with open("calls", "a") as calls:
        calls.write(".")
    gap = np.array([a - 1, b + 2, c - 3])
    return 7 - gap @ np.array({PRECISION.tolist()}) @ gap / 2

def counted(a, n):
    return (a - n) ** 2 + (n - 3) ** 2
"""
CONFIG = """
objective = "model.py:log_likelihood"
maximize = true
likelihood = true
budget = 1500
[parameters]
a = [-10, 10]
b = [-inf, inf]
c = { bounds = [0.01, 100], scale = "log" }
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)

    def run(config):
        (tmp_path / "talweg.toml").write_text(config)
        solve(load_config(tmp_path, {"out": "run"}).problem)
        record = {"format": 1, "path": str(tmp_path / "talweg.toml"), "overrides": {}}
        (tmp_path / "run/config.json").write_text(json.dumps(record))
        (tmp_path / "calls").write_text("")

    return run


def report(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["report", "run", *arguments])
    return end.value.code


@pytest.mark.slow
def test_profiles_of_a_normal_likelihood_under_their_own_budget(start, tmp_path, capsys):
    start(CONFIG)
    journal, calls = (tmp_path / "run/journal.jsonl").read_bytes(), tmp_path / "calls"
    assert report("--profile", "--budget", "50") == 0
    assert 0 < len(calls.read_text()) <= 50 + 2
    assert "a larger budget" in capsys.readouterr().out
    assert not talweg.load("run").profiles["converged"].all()

    assert report("--profile") == 0
    table = talweg.load("run").profiles
    assert table["converged"].all()
    for name, mean, variance in zip("abc", (1, -2, 3), np.diag(np.linalg.inv(PRECISION)), strict=True):
        rows = table[table["parameter"] == name]
        assert len(rows) == 9
        assert rows["value"].tolist() == pytest.approx((7 - (rows["at"] - mean) ** 2 / variance / 2).tolist(), abs=1e-5)
    assert (tmp_path / "run/journal.jsonl").read_bytes() == journal
    paid = calls.read_text()
    found = talweg.load("run").inference
    for name in "abc":
        assert found.profile_intervals[name] == pytest.approx(found.intervals[name], abs=1e-4)

    assert report("--profile") == 0
    assert len(calls.read_text()) <= len(paid) + 2  # the check of the stored answers
    assert 'id="profiles"' in (tmp_path / "run/report.html").read_text("utf-8")


def test_an_integer_is_profiled_at_whole_numbers_within_the_constraints(start):
    start("""
        objective = "model.py:counted"
        budget = 400
        constraints = ["a <= 4"]
        parameters = { a = [0, 10], n = { bounds = [1, 6], type = "integer" } }
    """)
    assert report("--profile", "--budget", "2000") == 0
    table = talweg.load("run").profiles
    rows = table[table["parameter"] == "n"]
    assert rows["at"].tolist() == [1, 2, 3, 4, 5, 6]
    assert rows["value"].tolist() == pytest.approx([4, 1, 0, 1, 4 + 1, 9 + 4], abs=1e-6)
    assert table.loc[table["parameter"] == "a", "at"].max() <= 4


def test_a_profile_that_beats_the_result_says_so(start, capsys):
    start(CONFIG.replace("1500", "8"))
    assert report("--profile", "--budget", "600") == 0
    assert "found a better value" in capsys.readouterr().out


def test_profiles_need_the_model_that_made_the_run(start, tmp_path, capsys):
    start(CONFIG.replace("1500", "8"))
    (tmp_path / "talweg.toml").rename(tmp_path / "moved.toml")
    assert report("--profile") == 2
    assert "--config" in capsys.readouterr().err
    (tmp_path / "moved.toml").write_text(CONFIG.replace("[-10, 10]", "[-9, 9]"))
    assert report("--profile", "--config", "moved.toml") == 2
    assert "changed since the run" in capsys.readouterr().err
    assert report("--profile", "--budget", "0") == report("--budget", "5") == 2
    assert not (tmp_path / "calls").read_text()


LOCAL = {"scan": None, "anneal": None, "budget": 400}
CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("weights", ["identity", "optimal"])
def test_in_a_linear_model_profile_intervals_are_the_usual_ones_under_any_weights(weights):
    calls, targets = [], {"m": (1, 0.1), "n": (2, 0.3), "o": (0, 0.02)}

    def model(a, b):
        calls.append((a, b))
        return [a + b, a + 3 * b, a - b]

    result = talweg.calibrate(model, {"a": (-9, 9), "b": (-9, 9)}, targets, weights=weights, **LOCAL)
    profiled = result.profile("a")
    assert profiled.inference.profile_intervals == {"a": pytest.approx(result.inference.intervals["a"], rel=1e-5)}
    paid = len(calls)
    assert profiled.profile("a").profiles.equals(profiled.profiles)
    assert len(calls) <= paid + 2  # the check of the stored answers
    assert list(profiled.profile("b").inference.profile_intervals) == ["a", "b"]
    with pytest.raises(ValueError, match="'c' is no free"):
        result.profile("c")
    assert np.isnan(result.profile("a", budget=3).inference.profile_intervals["a"]).all()


@pytest.mark.parametrize("strength", [3.0, 1.5])
def test_the_interval_of_a_ratio_is_fiellers(strength):
    """With a denominator that may be 0, no value far out on either side is rejected."""
    bounds, targets = {"k": (-10, 10), "b": (-30, 30)}, {"m": (strength, 1), "n": (3, 1)}
    result = talweg.calibrate(lambda k, b: [k, k * b], bounds, targets, x0=[1, 1], **LOCAL).profile("b")
    roots = np.sort(np.roots([strength**2 - CRITICAL, -6 * strength, 9 - CRITICAL]))
    expected = roots if strength**2 > CRITICAL else (-30, 30)
    assert result.inference.profile_intervals["b"] == pytest.approx(expected, rel=0.005)


def test_an_estimate_on_a_bound_has_a_profile_interval():
    result = talweg.calibrate(
        lambda a, b: [a, b], {"a": (0, 50), "b": (0, 1)}, {"m": (-0.1, 0.1), "n": (0.5, 1)}, **LOCAL
    )
    upper = 0.1 * np.sqrt(1 + CRITICAL) - 0.1
    assert result.profile("a").inference.profile_intervals["a"] == pytest.approx((0, upper), rel=0.005)


def test_the_interval_of_a_share_inverts_the_likelihood_ratio():
    counts, bounds = np.array([2, 10, 28]), {"p": {"type": "simplex", "shape": 3}}
    result = talweg.maximize(lambda p: special.xlogy(counts, p).sum(), bounds, likelihood=True, **LOCAL).profile("p")
    for place, count in enumerate(counts):

        def excess(share, count=count):
            return 2 * np.subtract(*stats.binom.logpmf(count, 40, [count / 40, share])) - CRITICAL

        ends = optimize.brentq(excess, 1e-9, count / 40), optimize.brentq(excess, count / 40, 1 - 1e-9)
        assert result.inference.profile_intervals[f"p[{place}]"] == pytest.approx(ends, rel=0.005)


def test_profiles_ask_for_a_value_that_the_run_folder_withholds(tmp_path, monkeypatch, capsys):
    (project := tmp_path / "project").mkdir()
    monkeypatch.chdir(project)
    Path("model.py").write_text("def loss(a, url=''):\n    return (a - len(url) / 100) ** 2\n")
    Path("talweg.toml").write_text(text := 'objective = "model.py:loss"\nbudget = 8\nparameters = { a = [0, 1] }\n')
    config = load_config("talweg.toml", {"out": "run", "fixed": {"url": (url := "mysql://ann:hunter2@db")}})
    solve(config.problem)
    origin.write(config, Path("run"), "loss", None)
    assert json.loads(Path("run/config.json").read_text())["path"] == "../talweg.toml"
    monkeypatch.chdir(project.rename(tmp_path / "moved") if os.name == "posix" else project)
    assert report("--profile") == 2
    assert "does not store fixed.url; give a config with the run's values as --config" in capsys.readouterr().err
    Path("whole.toml").write_text(f'{text}fixed.url = "{url}"\n')
    assert report("--profile", "--budget", "12", "--config", "whole.toml") == 0
    assert len(talweg.load("run").profiles)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("limits", [(0, 1e3, "linear"), (1e-9, 1e9, "log"), (1e-7, np.inf, "linear")])
@pytest.mark.parametrize("loss", [lambda v: v - np.log(v), lambda v: (np.log(v) + 1 / v) / 2], ids=["rate", "variance"])
def test_the_ends_of_skewed_profiles_on_any_scale(loss, limits, unit):
    """One event, and one normal draw: either likelihood is flat on one side and a wall on the other."""
    bounds = {"v": {"bounds": (limits[0] * unit, limits[1] * unit), "scale": limits[2]}}
    with np.errstate(all="ignore"):
        result = talweg.minimize(lambda v: loss(np.float64(v) / unit), bounds, likelihood=True, x0=[unit], **LOCAL)
        found = result.profile().inference.profile_intervals["v"]
    ends = [optimize.brentq(lambda v: loss(v) - loss(1) - CRITICAL / 2, 1, far) for far in (1e-6, 1e3)]
    assert np.divide(found, unit) == pytest.approx(ends, rel=0.005)


@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_the_profile_of_a_linear_regression_follows_the_quoted_errors(errors):
    x, noise = np.random.default_rng(0).normal(size=(2, 15))
    bounds = {"a": (-9, 9), "b": (-9, 9)}
    found = talweg.least_squares(lambda a, b: a + (b - noise) * x, bounds, errors=errors, **LOCAL).profile().inference
    for name in "ab":
        assert found.profile_intervals[name] == pytest.approx(found.intervals[name], rel=1e-4)


def test_a_concentrated_parameter_follows_the_profiles_of_the_others_and_has_none():
    def model(b, a):
        b = (2 + 3.3 - a) / 2 if b is None else b
        return {"m": a, "n": b, "o": a + b, "b": b}

    bounds = {"b": {"bounds": (-9, 9), "concentrated": True}, "a": (-9, 9)}
    result = talweg.calibrate(model, bounds, {"m": (1, 0.1), "n": (2, 0.1), "o": (3.3, 0.1)}, **LOCAL)
    assert result.profile().inference.profile_intervals == {
        "a": pytest.approx(result.inference.intervals["a"], rel=1e-4)
    }
    with pytest.raises(ValueError, match="'b' is concentrated"):
        result.profile("b")
