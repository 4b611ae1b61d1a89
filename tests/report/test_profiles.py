import json

import numpy as np
import pytest

import talweg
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


def test_profiles_of_a_normal_likelihood_under_their_own_budget(start, tmp_path, capsys):
    start(CONFIG)
    journal, calls = (tmp_path / "run/journal.jsonl").read_bytes(), tmp_path / "calls"
    assert report("--profile", "--budget", "50") == 0
    assert 0 < len(calls.read_text()) <= 50
    assert "larger --budget" in capsys.readouterr().out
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
    assert len(paid) == (tmp_path / "run/profiles/journal.jsonl").read_text().count('"stage"') + 2  # the checks

    assert report("--profile") == 0
    assert calls.read_text() == paid + ".."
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
