"""Worker processes: the same result from any number, and a failure costs only its point."""

import os
import random
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from engine_kit import SLEEP, assert_identical, eventually, unsaved
from small_models import SQUARE, bowl, rugged

import talweg

EDGE = {"scan": {"method": "grid", "points": 2}, "anneal": None, "polish": {"starts": 1}}


def awkward(x):
    """Fails in places, draws from both global generators, and answers out of order."""
    time.sleep(0.002 * (x[1] > 0.5))
    if x[0] > 0.8:
        raise ValueError("no solution")
    return np.nan if x[1] > 0.9 else float(((x - 0.3 - np.random.random() * random.random() / 10) ** 2).sum())


@pytest.mark.parametrize("options", [{}, {"scan": "pso", "constraints": "x0 + x1 <= 1.5", "width": 3}], ids=str)
def test_the_result_does_not_depend_on_the_workers(options):
    alone = unsaved(awkward, SQUARE, budget=300, **options)
    assert alone.nfailed > 0
    for workers in (2, 4):
        assert_identical(unsaved(awkward, SQUARE, budget=300, workers=workers, **options), alone)


def test_a_notebook_function_travels_with_the_globals_that_it_uses():
    cell = {"__name__": "__main__"}
    exec("import numpy as np\ncentre = np.full(2, 0.3)\ndef loss(x):\n    return np.square(x - centre).sum()", cell)
    assert talweg.minimize(cell["loss"], SQUARE, workers=2).x == pytest.approx([0.3, 0.3], abs=1e-5)


@pytest.mark.parametrize("options", [{"budget": 400}, {"scan": {"method": "grid", "points": 150}}], ids=str)
def test_nor_does_it_for_a_vectorised_objective(options):
    def model(x):
        return np.where(x[:, 0] > 0.8, np.nan, ((x - 0.3) ** 2).sum(axis=1))

    alone = unsaved(model, SQUARE, vectorized=True, **options)
    assert_identical(unsaved(model, SQUARE, vectorized=True, workers=2, **options), alone)


def test_a_fast_model_that_draws_only_now_and_then_gives_one_result():
    def model(x):
        return rugged(x) + (np.random.random() if np.abs(x - 0.3).max() < 1e-3 else 0)

    assert_identical(unsaved(model, SQUARE, budget=400, workers=2), unsaved(model, SQUARE, budget=400))


def test_so_does_one_whose_draws_are_hidden_in_a_library():
    def model(x):
        return rugged(x) + (pd.Series(range(1000)).sample().item() if x.min() == x.max() == 1 else 0)

    grid = {"scan": {"method": "grid", "points": 30}, "anneal": None, "polish": None}
    assert_identical(unsaved(model, SQUARE, workers=2, **grid), unsaved(model, SQUARE, **grid))


def test_one_worker_is_the_callers_own_process_and_thread():
    places = set()
    talweg.minimize(lambda x: places.add((os.getpid(), threading.get_ident())) or bowl(x), SQUARE, budget=30)
    assert places == {(os.getpid(), threading.get_ident())}


def test_a_run_works_off_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(unsaved(bowl, SQUARE, budget=50, max_time=600)))
    thread.start()
    thread.join()
    assert results[0].nfev > 0


def test_a_model_that_hangs_is_ended_with_all_that_it_started(family, tmp_path):
    marked = os.environ | family.environment

    def model(x):
        if x[0] > 0.9 and x[1] > 0.9:
            subprocess.Popen(SLEEP, start_new_session=True, env=marked)
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(3600)
        return bowl(x)

    result = talweg.minimize(model, SQUARE, timeout=2, **EDGE)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert [(group.status, group.params) for group in result.failures] == [("timeout", {"x0": 1, "x1": 1})]
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
    eventually(lambda: not family.members(), 10)


@pytest.mark.parametrize(
    ("death", "said"),
    [
        (lambda: os._exit(3), "exit code 3"),
        (lambda: os.kill(os.getpid(), 9), "signal 9" if os.name == "posix" else "code 9"),
    ],
)
def test_a_point_that_kills_its_process_fails_alone(death, said):
    result = talweg.minimize(lambda x: death() if x[0] > 0.9 else bowl(x), SQUARE, workers=2, **EDGE)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert ((result.history.status == "crash") == (result.history.x0 > 0.9)).all()
    assert said in result.failures[0].message


def test_a_model_may_start_processes_of_its_own():
    def model(x):
        import multiprocessing

        with multiprocessing.Pool(1) as pool:
            return sum(pool.map(abs, x - 0.3))

    result = talweg.minimize(model, SQUARE, workers=2, budget=4)
    assert (result.nfev, result.nfailed) == (4, 0)


def test_a_worker_starts_without_the_heavy_libraries():
    def loaded(x):
        return {"count": float(len({"scipy", "pandas", "matplotlib", "pydantic"} & set(sys.modules)))}

    assert talweg.calibrate(loaded, SQUARE, {"count": 0}, timeout=600, budget=1).fun == 0


def test_what_a_worker_prints_is_not_lost(capfd):
    talweg.minimize(lambda x: print("called", file=sys.stdout) or 1.0, SQUARE, timeout=600, budget=3)
    assert capfd.readouterr().out.count("called") == 3


def test_a_model_that_cannot_travel_is_refused_in_words():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to a worker"):
        talweg.minimize(lambda x: lock.locked(), SQUARE, workers=2)


def test_a_model_that_cannot_be_loaded_ends_the_run():
    class Broken:
        def __call__(self, x):
            return 0

        def __reduce__(self):
            return __import__, ("no_such_solver",)

    with pytest.raises(talweg.RunError, match=r"could not load the model.*no_such_solver"):
        talweg.minimize(Broken(), SQUARE, timeout=600)


def test_more_workers_than_the_width_feeds_are_pointed_out():
    notes = []
    unsaved(bowl, SQUARE, notes, workers=2, width=1, budget=2)
    assert "set width = 2" in notes[0]


def test_the_width_follows_the_workers_and_another_number_pays_for_no_point_twice(tmp_path):
    def model(x):
        with (tmp_path / f"{os.getpid()}.log").open("a") as log:
            print(*x.tolist(), file=log)
        return rugged(x)

    widths = []
    for workers, budget in ((1, 100), (5, 250), (2, 400)):
        result = unsaved(model, SQUARE, out=tmp_path / "run", workers=workers, budget=budget)
        widths.append(result.settings["width"])
    points = [line for log in tmp_path.glob("*.log") for line in log.read_text().splitlines()]
    assert widths == [4, 5, 5] and not result.reused
    assert len(points) == result.nfev + 4  # two calls verify the model, each time it is resumed
    assert len(set(points)) >= result.nfev - 2  # the test for noise
