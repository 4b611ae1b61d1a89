"""What a model is given and what it may return: further arguments, slopes, and answers that change their form."""

import os
import random
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from engine_kit import assert_identical, unsaved
from scipy.optimize import Bounds

import talweg
from talweg.objectives.moments import Moments

LINE = {"p": (0, 1)}


@pytest.mark.parametrize("convert", [pd.Series.copy, pd.Series.to_dict])
def test_a_choice_that_nobody_takes_fails_only_that_point(convert):
    draws = np.linspace(0.0005, 0.9995, 1000)

    def model(p):
        return convert(
            pd.Series(np.where(draws < 0.2, "a", np.where(draws < p, "b", "c"))).value_counts(normalize=True)
        )

    result = talweg.calibrate(model, {"p": (-1, 1)}, {"a": 0.2, "b": 0.3, "c": 0.5}, x0=[0.7], budget=150)
    assert result.params["p"] == pytest.approx(0.5, abs=2e-3)
    assert {group.status for group in result.failures} == {"changed"} and "'b'" in result.failures[0].message


@pytest.mark.parametrize(
    ("solve", "said"),
    [
        (talweg.least_squares, "2 residuals, where other calls returned 3"),
        (
            lambda model, *rest, **keys: talweg.minimize(lambda p: model(p) ** 2, *rest, likelihood=True, **keys),
            "2 obs",
        ),
    ],
)
def test_an_answer_that_loses_an_entry_does_not_win_by_it(solve, said):
    result = solve(lambda p: np.array([p - 0.3, p - 0.5, 1])[: 2 if p > 0.6 else 3], LINE, x0=[0.1], budget=100)
    assert result.params["p"] == pytest.approx(0.4, abs=1e-5) and said in result.failures[0].message


@pytest.mark.parametrize("wrap", [pd.DataFrame, dict])
def test_data_that_the_model_edits_in_place_stay_as_given(wrap):
    incomes = np.linspace(0, 1, 101)

    def model(p, data):
        data["income"] = np.minimum(data["income"], p)
        return {"mean": data["income"].mean()}

    data = wrap({"income": incomes.copy()})
    result = talweg.calibrate(model, LINE, {"mean": np.minimum(incomes, 0.605).mean()}, fixed={"data": data})
    assert result.params["p"] == pytest.approx(0.605, abs=1e-6) and (data["income"] == incomes).all()


def test_an_edit_that_cannot_be_undone_is_named():
    def model(p, calibration):
        calibration["r"] *= 1.01
        return (p - calibration["r"]) ** 2

    result = talweg.minimize(model, LINE, fixed={"calibration": {"r": 0.1}}, budget=30)
    assert any("'calibration' in place" in warning for warning in result.warnings)


def residuals(x):
    return np.array([x[0] ** 2 - 1, x[0] * x[1] - 2, x[1] - 2])


def slopes(x):
    return np.array([[2 * x[0], 0], [x[1], x[0]], [0, 1]])


@pytest.mark.parametrize(
    ("keys", "said"), [({"gradient": slopes}, "go under jacobian"), ({"jacobian": lambda x: slopes(x).T}, r"\(3, 2\)")]
)
def test_slopes_of_the_wrong_shape_are_refused_at_the_first_call(keys, said):
    calls = []
    with pytest.raises(ValueError, match=said):
        talweg.least_squares(lambda x: calls.append(x) or residuals(x), [(0, 5)] * 2, **keys)
    assert len(calls) == 1


def test_a_jacobian_saves_calls():
    plain, helped = (talweg.least_squares(residuals, [(0, 5)] * 2, jacobian=given) for given in (None, slopes))
    assert helped.x == pytest.approx([1, 2], abs=1e-7) and helped.nfev < plain.nfev


@pytest.mark.parametrize("workers", [1, 2])
def test_setup_runs_once_a_process_and_need_not_pickle(tmp_path, workers):
    def setup(folder):
        with (folder / str(os.getpid())).open("a") as file:
            file.write("x")
        return {"lock": threading.Lock(), "aim": np.random.uniform(0.2, 0.8), "unused": 0}

    def model(p, folder, lock, aim):
        with lock:
            return (p - aim) ** 2

    result = unsaved(model, LINE, setup=setup, fixed={"folder": tmp_path}, workers=workers, budget=60)
    assert result.params["p"] == pytest.approx(np.random.RandomState(0).uniform(0.2, 0.8), abs=1e-5)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"x"}


@pytest.mark.parametrize(
    ("setup", "said"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: 3, "return a dict"), (dict, "also needs 'aim'")]
)
def test_a_faulty_setup_stops_the_run(setup, said):
    with pytest.raises(ValueError, match=said):
        talweg.minimize(lambda p, aim: p, LINE, setup=setup)


def test_args_follow_the_vector_and_are_part_of_the_model(tmp_path):
    for aim in (0.2, 0.7):
        result = unsaved(lambda x, a, k: k * (x[0] - a) ** 2, [(0, 1)], args=(aim, 2), out=tmp_path, budget=60)
        assert result.x == pytest.approx([aim], abs=1e-6)
    with pytest.raises(ValueError, match="use fixed"):
        talweg.minimize(lambda p, a: p, LINE, args=(1,))


def test_a_function_may_gather_its_args():
    result = unsaved(lambda x, *args: (x[0] - sum(args)) ** 2, [(0, 1)], args=(0.2, 0.3), budget=60)
    assert result.x == pytest.approx([0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (([0, 0, 0], [5, 5, 2]), None),
        ((0, [5, 5, 2]), None),
        (Bounds(0, [9, 9, 2]), [1, 1, 1]),
        (Bounds(0, 2), [1, 1, 1]),
    ],
)
def test_scipys_bounds(bounds, x0):
    result = talweg.least_squares(lambda x: x - [1, -1, 3], bounds, x0=x0, budget=200)
    assert result.x == pytest.approx([1, 0, 2], abs=1e-6)


def test_two_lists_of_two_are_never_misread_in_silence():
    with pytest.warns(UserWarning, match="SciPy's"):
        talweg.least_squares(residuals, ([0, 0], [5, 10]), budget=20)
    for bounds, x0 in ((([0, 0], [5, 10]), [2, 1]), (([0.5, 0], [5, 10]), None), ((0, np.inf), [2, 1])):
        assert talweg.least_squares(residuals, bounds, x0=x0, budget=200).x == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize(
    ("key", "said"), [("maxiter", "use budget"), ("jac", "use gradient"), ("tol", "use tolerance")]
)
def test_scipys_keywords_get_their_equivalent(key, said):
    with pytest.raises(ValueError, match=said):
        talweg.minimize(sum, [(0, 1)], **{key: 1})


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"lags": 0}, "lags: this problem has no standard errors; set likelihood"),
        ({"jacobian": slopes}, "jacobian: it is for residuals or moments"),
        ({"gradient": True, "vectorized": True}, "gradient: a vectorised objective cannot have one"),
    ],
)
def test_settings_that_cannot_go_together_are_named(keys, said):
    with pytest.raises(ValueError, match=said):
        talweg.minimize(sum, [(0, 1)], **keys)


def test_a_row_of_a_jacobian_is_read_by_its_labels():
    def jacobian(a, b):
        return {"m": pd.Series({"b": 2.0, "a": 1.0}), "n": pd.Series({"b": 1.0})}

    bounds, targets = dict.fromkeys("ab", (0, 5)), {"m": (5, 0.1), "n": (2, 0.1)}
    result = talweg.calibrate(lambda a, b: {"m": a + 2 * b, "n": b}, bounds, targets, jacobian=jacobian, search="local")
    assert result.standard_errors == pytest.approx({"a": 0.05**0.5, "b": 0.1})


def test_runs_in_threads_are_as_if_in_turn():
    def model(x):
        first = np.random.normal()
        time.sleep(2e-4)  # lets the other threads in
        return (x[0] - 0.1 * (first + np.random.normal() + random.random())) ** 2

    def run(seed):
        return unsaved(model, [(-1, 1)], seed=seed, budget=60)

    with ThreadPoolExecutor(3) as pool:
        for together, alone in zip(list(pool.map(run, range(3))), map(run, range(3)), strict=True):
            assert_identical(together, alone)


def test_untargeted_rows_leave_the_weights_of_the_others():
    covariance = np.array([[4, 1, 0.5], [1, 2, 0.3], [0.5, 0.3, 1]])
    moments = Moments.of({"a": 0, "b": 0, "c": 0}, covariance, "optimal", untargeted="b")
    assert moments.root.T @ moments.root == pytest.approx(np.linalg.inv(covariance[::2, ::2]))
    with pytest.raises(ValueError, match="did you mean 'age_25'"):
        Moments.of({"age_25": 1, "b": 1}, untargeted=["age25"])


@pytest.mark.release
def test_independent_targets_take_memory_in_proportion_to_their_number():
    grid = np.linspace(0, 1, 20_000)
    tracemalloc.start()
    try:
        result = talweg.calibrate(lambda p: {"m": p * grid}, LINE, {"m": (0.4 * grid, 0.1)}, budget=40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.standard_errors["p"] == pytest.approx(0.1 / np.linalg.norm(grid), rel=1e-3)
    assert peak < 8 * grid.size**2 / 20
