"""Objectives that fail, misbehave or are badly scaled."""

import random
import sys

import numpy as np
import pytest
from engine_kit import EVERY_METHOD
from small_models import SQUARE, Spy, bowl

import talweg


def check(result, name):
    return next(check for check in result.checks if check.name == name)


def fail(error):
    raise error


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1j, np.ma.masked])
def test_a_value_that_is_no_number_is_counted_and_never_wins(bad):
    spy = Spy(lambda x: bad if x[0] > 0.6 else bowl(x))
    result = talweg.minimize(spy, SQUARE, budget=300)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert result.nfailed == sum(x[0] > 0.6 for x in spy.points) > 0
    assert ((result.history.status != "ok") == (result.history.x0 > 0.6)).all()
    assert "all where x0 >= 0.6" in check(result, "no_failures").message


@pytest.mark.parametrize("method", EVERY_METHOD, ids=str)
def test_every_method_survives_failures(method):
    result = talweg.minimize(lambda x: np.nan if x[0] > 0.6 else bowl(x), SQUARE, budget=500, **method)
    assert result.x == pytest.approx([0.3, 0.3], abs=0.01)


def test_each_error_is_kept_once_with_its_traceback_and_a_point():
    def model(x):
        if x[0] > 0.7:
            raise ArithmeticError(f"no steady state at {x[0]}")
        return sys.exit("gave up") if x[1] > 0.8 else bowl(x)

    result = talweg.minimize(model, SQUARE, budget=400)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    steady, gave_up = sorted(result.failures, key=lambda group: group.message)
    assert steady.count + gave_up.count == result.nfailed
    assert steady.params["x0"] > 0.7 and gave_up.params["x1"] > 0.8
    assert "raise ArithmeticError" in steady.traceback and "objective.py" not in steady.traceback


def test_an_error_that_cannot_be_printed_costs_only_its_point():
    class Mute(Exception):
        def __str__(self):
            raise TypeError

    result = talweg.minimize(lambda x: fail(Mute()) if x[0] > 0.6 else bowl(x), SQUARE, budget=100)
    assert result.failures[0].message.startswith("Mute")


@pytest.mark.parametrize(
    ("model", "why"), [(lambda x: np.inf, "infinite"), (lambda x: fail(KeyError("gamma")), "KeyError: 'gamma'")]
)
def test_a_model_that_always_fails_is_given_up_with_the_reason(model, why):
    spy = Spy(model)
    with pytest.raises(talweg.RunError, match=f"no point could be evaluated.*{why}"):
        talweg.minimize(spy, SQUARE, budget=100_000)
    assert 200 < len(spy.points) < 1000


@pytest.mark.parametrize(
    ("answer", "named"),
    [(None, "None"), ("0.5", "'0.5'"), ([1.0, 2.0], "vector of 2"), ({"a": 1}, "dict"), ([], "list")],
)
def test_a_wrong_kind_of_answer_stops_at_the_first_call(answer, named):
    spy = Spy(lambda x: answer)
    with pytest.raises(ValueError, match=named):
        talweg.minimize(spy, SQUARE, budget=100)
    assert len(spy.points) == 1


@pytest.mark.parametrize("model", [lambda x: None, lambda x: 1.0 * x, lambda x: "text"])
def test_a_wrong_kind_of_answer_stops_a_vectorised_run(model):
    spy = Spy(model)
    with pytest.raises(ValueError, match="returned"):
        talweg.minimize(spy, SQUARE, budget=100, vectorized=True)
    assert len(spy.points) == 1


def test_a_wrong_kind_of_answer_late_in_a_run_costs_only_its_point():
    result = talweg.minimize(lambda x: None if x[0] > 0.97 else bowl(x), SQUARE, scan={"method": "grid", "points": 5})
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert [group.status for group in result.failures] == ["malformed"]


def test_a_polish_on_a_penalty_plateau_does_not_claim_a_minimum():
    model = lambda x: 1e10 if x[0] > 0.6 else bowl(x)  # noqa: E731
    result = talweg.minimize(model, SQUARE, x0=[0.8, 0.8], scan=None, anneal=None, budget=300)
    assert result.fun < 1e-8 or (result.verdict == "unconfirmed" and not check(result, "polish_confirms").passed)


@pytest.mark.parametrize(
    ("transform", "reach"),
    [
        (lambda value: 1e-12 * value, 1e-5),
        (lambda value: 1e12 * value, 1e-5),
        (lambda value: 1e300 * value, 1e-5),
        (lambda value: 1e-300 * value, 1e-2),
        (lambda value: value + 1e6, 1e-4),
        (np.float32, 0.01),
        (lambda value: round(value, 4), 0.01),
        (lambda value: np.array([[value]]), 1e-5),
    ],
)
def test_the_scale_and_precision_of_values_do_not_matter(transform, reach):
    result = talweg.minimize(lambda x: transform(bowl(x)), SQUARE, budget=500)
    assert result.x == pytest.approx([0.3, 0.3], abs=reach)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_may_edit_its_argument(vectorized):
    def model(x):
        x -= 0.3
        return (x**2).sum(axis=-1)

    spy = Spy(model)
    result = talweg.minimize(spy, SQUARE, budget=200, vectorized=vectorized)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert sorted(result.history[["x0", "x1"]].to_numpy().tolist()) == sorted(np.vstack(spy.points).tolist())


@pytest.mark.parametrize("seed", range(3))
def test_nine_tenths_of_the_box_may_fail(seed):
    def model(x):
        return bowl(x) if (np.abs(x - 0.35) < 0.1 ** (1 / 4) / 2).all() else fail(RuntimeError())

    result = talweg.minimize(model, [(0, 1)] * 4, budget=1000, seed=seed)
    assert result.x == pytest.approx([0.3] * 4, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fails", "optimum"),
    [(lambda x: x[0] > 0.2, [0.2, 0.3]), (lambda x: x.sum() > 0.4, [0.2, 0.2])],
    ids=["upright", "slanted"],
)
def test_the_optimum_may_lie_at_the_edge_of_the_failing_region(fails, optimum, seed):
    result = talweg.minimize(lambda x: np.nan if fails(x) else bowl(x), SQUARE, budget=2000, seed=seed)
    assert result.x == pytest.approx(optimum, abs=2e-3)


def test_in_a_vectorised_batch_only_the_rows_that_raise_fail():
    def model(x):
        assert (x[:, 0] <= 0.9).all()
        return ((x - 0.3) ** 2).sum(axis=1)

    history = talweg.minimize(model, SQUARE, budget=300, vectorized=True).history
    assert ((history.status == "error") == (history.x0 > 0.9)).all() and (history.x0 > 0.9).any()


@pytest.mark.parametrize("draw", [np.random.normal, random.random, np.random.default_rng(1).normal])
def test_noise_is_reported_at_the_price_of_two_calls_and_averaged_out(draw):
    spy, mean = Spy(lambda x: bowl(x) + 0.01 * draw()), 0.01 * 0.5 * (draw is random.random)
    result = talweg.minimize(spy, SQUARE, budget=300)
    assert result.x == pytest.approx([0.3, 0.3], abs=0.02) and result.fun == pytest.approx(mean, abs=0.005)
    assert (
        not check(result, "deterministic").passed and "Fix the model's draws" in check(result, "deterministic").message
    )
    assert len(spy.points) - len(np.unique(spy.points, axis=0)) <= 2


def test_a_model_that_seeds_itself_is_not_noisy_and_leaves_the_callers_state_alone():
    def model(x):
        np.random.seed(7)
        return bowl(x) + np.random.random()

    np.random.seed(1)
    result = talweg.minimize(model, SQUARE, budget=200)
    assert check(result, "deterministic").passed
    assert np.random.random() == np.random.RandomState(1).random()
