import copy
import dataclasses
import json
import math
import pickle
import shutil
import threading

import numpy as np
import pandas as pd
import pytest

import talweg
from talweg.cli.app import main
from talweg.results.unfinished import most_calls

BOUNDS = {"a": (0, 1), "n": {"bounds": (1, math.inf), "type": "integer"}}


def hill(a, n):
    if a > 0.8:
        raise ValueError("too steep")
    return 3 - (a - 0.3) ** 2 - math.log(n / 4) ** 2


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return talweg.maximize(hill, BOUNDS, budget=200, out=out), out


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "run")


def assert_same(one, other):
    assert one.to_dict() == other.to_dict()
    pd.testing.assert_frame_equal(one.history, other.history)
    assert one.traces.keys() == other.traces.keys()


def test_a_loaded_result_is_the_saved_one_and_outlives_its_folder(finished, run):
    loaded = talweg.load(run / "result.json")
    shutil.rmtree(run)
    assert_same(loaded, finished[0])


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_result_survives_a_copy_even_if_its_model_would_not(clone):
    lock = threading.Lock()
    result = talweg.minimize(lambda x: lock.locked() + x[0] ** 2, [(-1, 2)], budget=60)
    assert_same(clone(result), result)
    assert_same(clone(dataclasses.replace(clone(result))), result)


def test_a_killed_run_is_read_from_its_journal(finished, run):
    result = finished[0]
    (run / "result.json").unlink()
    with (run / "journal.jsonl").open("ab") as journal:
        journal.write(b'{"crc":"00000000","stage":"scan","x":[0.1')
    loaded = talweg.load(run)
    assert (loaded.stopped, loaded.verdict) == ("unfinished", "unconfirmed")
    assert (loaded.fun, loaded.nfev, loaded.nfailed) == (result.fun, result.nfev, result.nfailed)
    assert hill(**loaded.params) == result.fun
    assert loaded.history["stage"].value_counts().to_dict() == result.history["stage"].value_counts().to_dict()
    assert loaded.failures[0].message == "ValueError: too steep"


def test_a_running_run_beats_its_earlier_result_and_is_left_alone(tmp_path, capsys):
    seen, calls = [], []

    def watched(x):
        calls.append(x[0] ** 2)
        if len(calls) == 33:  # two of them check the stored answers
            journal = (tmp_path / "journal.jsonl").read_bytes()
            seen.append(talweg.load(tmp_path))
            with pytest.raises(SystemExit) as end:
                main(["report", str(tmp_path)])
            seen.extend([end.value.code, (tmp_path / "report.html").read_text("utf-8")])
            seen.append(journal == (tmp_path / "journal.jsonl").read_bytes())
        return calls[-1]

    talweg.minimize(watched, [(-1, 2)], budget=20, out=tmp_path)
    final = talweg.minimize(watched, [(-1, 2)], budget=80, out=tmp_path)
    so_far, code, page, untouched = seen
    assert (so_far.nfev, so_far.fun, so_far.stopped) == (30, min(calls[:32]), "unfinished")
    assert (code, untouched) == (0, True)
    assert "still going" in page
    assert "after 30 calls" in capsys.readouterr().out
    assert_same(talweg.load(tmp_path), final)


def test_a_torn_line_does_not_make_a_finished_run_look_unfinished(finished, run):
    with (run / "journal.jsonl").open("ab") as journal:
        journal.write(b'{"crc":"00000000","stage":"scan","x":[0.1')
    assert_same(talweg.load(run), finished[0])


def test_calls_in_blocks_are_counted(tmp_path):
    options = {"vectorized": True, "scan": {"method": "grid", "points": 101}, "budget": 10_400, "out": tmp_path}
    result = talweg.minimize(lambda x: np.sum(x**2, axis=1), [(-1, 2)] * 2, **options)
    assert b'"block"' in (tmp_path / "journal.jsonl").read_bytes()
    assert most_calls(tmp_path / "journal.jsonl") == result.nfev


def test_the_journal_stands_in_for_damaged_files(finished, run):
    (run / "history.parquet").write_bytes(b"half a file")
    assert talweg.load(run).verdict == finished[0].verdict
    assert len(talweg.load(run).history) == finished[0].nfev
    (run / "result.json").write_text("[]")
    assert talweg.load(run).fun == finished[0].fun


def test_what_cannot_be_loaded_is_explained(run):
    with pytest.raises(ValueError, match="there is no run in"):
        talweg.load(run / "elsewhere")
    (run / "result.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="upgrade talweg"):
        talweg.load(run)
    (run / "result.json").unlink()
    journal = run / "journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:2]))
    with pytest.raises(ValueError, match="has succeeded yet"):
        talweg.load(run)


@pytest.mark.parametrize("named", [True, False])
def test_a_killed_calibration_shows_its_moments_and_fit(tmp_path, named):
    def model(a):
        return {"square": a * a, "a": a, "cube": a**3} if named else [a, a * a, a**3]

    targets = {"a": (1.0, 0.1), "square": (1.2, 0.2), "cube": (5.0, 1.0)}
    settings = {"untargeted": ["cube"], "weights": "optimal", "simulation_ratio": 5, "budget": 15, "out": tmp_path}
    talweg.calibrate(model, {"a": (0, 3)}, targets, **settings)
    (tmp_path / "result.json").unlink()
    loaded = talweg.load(tmp_path)
    a, history = loaded.params["a"], loaded.history
    assert [(fit.name, fit.model, fit.target, fit.se, fit.targeted) for fit in loaded.moments] == [
        ("a", a, 1.0, 0.1, True),
        ("square", a * a, 1.2, 0.2, True),
        ("cube", a**3, 5.0, 1.0, False),
    ]
    assert history["a_"].equals(history["a"])
    assert history["square"].equals(history["a"] * history["a"])
    assert all(part in str(loaded) for part in ("cube†", "optimal", "is 5"))
    assert 'id="moments"' in loaded.report(tmp_path).read_text("utf-8")
