"""``backend=``: joblib runs the calls."""

import importlib
import os
import sys
import threading

import joblib
import numpy as np
import pytest
from engine_kit import assert_identical, unsaved
from joblib.parallel import ThreadingBackend
from small_models import SQUARE, bowl

import talweg


def awkward(x):
    if x[0] > 0.8:
        raise ValueError("no solution")
    first = np.random.random()
    threading.Event().wait(0.001)  # two threads would mix up the draws
    return bowl(x - first * np.random.random() / 10)


@pytest.mark.parametrize("backend", ["threading", "loky", "sequential"])
def test_a_backend_gives_the_same_result(backend):
    assert_identical(
        unsaved(awkward, SQUARE, budget=60, workers=2, backend=backend), unsaved(awkward, SQUARE, budget=60)
    )


def test_threads_share_what_cannot_be_pickled_and_run_side_by_side():
    lock, running, most = threading.Lock(), [], []

    def model(x):
        with lock:
            running.append(None)
            most.append(len(running))
        threading.Event().wait(0.01)
        running.pop()
        return bowl(x)

    assert unsaved(model, SQUARE, budget=80, workers=3, backend="threading").nfailed == 0
    assert 1 < max(most) <= 3


def test_a_registered_backend_makes_every_call(monkeypatch):
    tasks = []

    class Counting(ThreadingBackend):
        supports_retrieve_callback = False  # the least that a backend may offer

        def submit(self, func, callback=None):
            tasks.append(func)
            return self._get_pool().apply_async(func, callback=callback)

        apply_async = submit  # its name before joblib 1.5

    monkeypatch.setitem(joblib.parallel.BACKENDS, "counting", Counting)
    assert unsaved(bowl, SQUARE, budget=20, workers=2, backend="counting").nfev == len(tasks) > 0


@pytest.mark.parametrize(("backend", "workers"), [("loky", 2), ("loky", 1), ("multiprocessing", 2)])
def test_a_point_that_kills_a_backends_worker_fails_alone(backend, workers):
    grid = {"scan": {"method": "grid", "points": 2}, "anneal": None, "polish": None, "budget": 9}
    options = grid | {"workers": workers, "backend": backend}
    result = unsaved(lambda x: os._exit(1) if x.min() == 1 else bowl(x), SQUARE, **options)
    assert [(group.status, group.count, group.params) for group in result.failures] == [
        ("crash", 1, {"x0": 1, "x1": 1})
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"backend": "threads"}, "did you mean 'threading'"), ({"backend": "loky", "timeout": 5}, "with timeout")],
)
def test_what_a_backend_cannot_do_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        talweg.minimize(bowl, SQUARE, **options)


def test_a_backends_workers_keep_neither_the_folder_nor_the_modules_of_an_earlier_run(tmp_path, monkeypatch):
    for centre in (0.25, 0.625):
        (folder := tmp_path / str(centre)).mkdir()
        (folder / "height").write_text(str(centre))
        (folder / "edited.py").write_text(f"f = lambda x: (x[0] - {centre}) ** 2 + float(open('height').read())")
        (folder / "outer.py").write_text("import edited\ndef f(x):\n    return edited.f(x)")
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.syspath_prepend(folder)
            result = unsaved(importlib.import_module("outer").f, [(0, 1)], budget=30, workers=1, backend="loky")
        del sys.modules["outer"], sys.modules["edited"]
        assert (result.x[0], result.fun) == pytest.approx((centre, centre), abs=1e-3)
