import re

import numpy as np
import pytest

import talweg

SQUARE = {"a": (0, 1), "b": (0, 1)}


def failed(result):
    return {check.name for check in result.checks if not check.passed}


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: (a - 0.3) ** 2 + (b - 0.6) ** 2,
        lambda a, b: (a - 0.3) ** 2 + (b - 0.6) ** 2 + 1e6,
        lambda a, b: 1e-12 * ((a - 0.3) ** 2 + (b - 0.6) ** 2),
        lambda a, b: 1e8 * (2 * a - b) ** 2 + (a + b - 0.9) ** 2,
        lambda a, b: (a - 0.3) ** 4 + (b - 0.6) ** 2,
        lambda a, b: abs(a - 0.3) + abs(a + b - 0.9),
    ],
    ids=["bowl", "raised", "tiny", "narrow", "quartic", "kinked"],
)
def test_an_isolated_minimum_is_agreed(objective):
    result = talweg.minimize(objective, SQUARE)
    assert (result.verdict, failed(result)) == ("agree", set())
    assert result.x == pytest.approx([0.3, 0.6], abs=2e-3)
    assert result.optima[0].hits >= 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("objective", "names"),
    [
        (lambda a, b, c: (a + b - 1) ** 2 + (c - 0.5) ** 2, ["a", "b"]),
        (lambda a, b, c: (a * c - 0.2) ** 2 + (b - 0.5) ** 2 + 7, ["a", "c"]),
        (lambda a, b, c: (a - 0.2) ** 2 + (c - 0.5) ** 2, ["b"]),
        (lambda a, b, c: (a + b + c - 1) ** 2, ["a", "b", "c"]),
    ],
    ids=["line", "curve", "unused", "plane"],
)
def test_a_flat_direction_is_named(objective, names, seed):
    result = talweg.minimize(objective, SQUARE | {"c": (0, 1)}, budget=1500, seed=seed)
    assert (result.verdict, result.unidentified) == ("not_identified", names)
    assert all(name in result.message for name in names)


def test_equal_optima_are_all_listed():
    result = talweg.minimize(lambda a, b: np.sin(3 * np.pi * a) ** 2 + (b - 0.5) ** 2, {"a": (0.1, 0.9), "b": (0, 1)})
    assert result.verdict == "several_optima"
    assert sorted(optimum.params["a"] for optimum in result.optima[:2]) == pytest.approx([1 / 3, 2 / 3])


def test_a_slightly_worse_optimum_is_no_equal():
    result = talweg.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + 1e-5 * x[0], [(-2, 2)])
    assert result.verdict == "agree"
    assert [round(optimum.params["x0"]) for optimum in result.optima] == [-1, 1]


def test_too_small_a_budget_is_unconfirmed_and_says_what_to_try():
    result = talweg.minimize(lambda x: np.sum(x**2 - 10 * np.cos(7 * x)), [(-4, 5)] * 6, budget=200)
    assert result.verdict == "unconfirmed"
    assert "values_agree" in failed(result)
    assert 300 < int(re.search(r"budget of about ([\d,]+)", result.message)[1].replace(",", "")) < 1500


def test_one_swarm_counts_once():
    result = talweg.minimize(lambda a, b: (a - 0.3) ** 2 + (b - 0.6) ** 2, SQUARE, scan="pso", polish={"starts": 1})
    assert (result.verdict, result.optima[0].hits) == ("unconfirmed", 1)


def test_a_previous_optimum_is_no_independent_start():
    options = {"scan": None, "anneal": None, "x0": [0.9, 0.9], "previous": [0.31, 0.6]}
    assert talweg.minimize(lambda a, b: (a - 0.3) ** 2 + (b - 0.6) ** 2, SQUARE, **options).optima[0].hits == 1


def test_a_bound_is_reported_but_does_not_spoil_agreement():
    result = talweg.maximize(lambda a, b: a - (b - 0.5) ** 2, SQUARE)
    assert (result.verdict, failed(result), result.params["a"]) == ("agree", {"interior"}, 1)
    assert result.fun == result.optima[0].fun == result.history.value.max()


def test_without_a_polish_nothing_is_confirmed():
    result = talweg.minimize(lambda a, b: a**2 + b**2, SQUARE, polish=None, budget=500)
    assert result.verdict == "unconfirmed"
    assert "polish_confirms" in failed(result)


def test_the_unseen_share_falls_as_the_optima_are_found_again():
    def wavy(x):
        return np.sin(30 * x[0]) + x[0]

    few, many = (talweg.minimize(wavy, [(0, 3)], budget=budget) for budget in (100, 5000))
    assert many.unseen_share < 0.1 < few.unseen_share


def test_once_the_value_is_confirmed_starts_go_on_to_find_a_twin_close_by():
    def twins(x):
        u = np.array([2 * x[0] * (x[0] - 0.5), x[1]])
        return 50 + 900 * ((u + 0.3 * np.arcsinh(u)) ** 2).sum()

    verdicts = [talweg.minimize(twins, [(-80, 120), (-130, 70)], seed=seed).verdict for seed in range(3, 6)]
    assert verdicts == ["several_optima"] * 3


@pytest.mark.parametrize("seed", [0, 5, 40])  # a polish stops short, a kick goes across, two starts pass close by
def test_starts_that_end_early_hide_no_ridge(seed):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(5, 5)))[0][:4]

    def ridge(x):
        return 10 + np.sqrt((np.abs(turn @ (x - 1)) ** np.arange(2, 6)).sum())

    assert talweg.minimize(ridge, [(-5, 5)] * 5, budget=1000, seed=seed).verdict in ("not_identified", "unconfirmed")


@pytest.mark.parametrize("seed", range(5))
def test_no_polish_creeps_along_a_flat_bottom(seed):
    result = talweg.minimize(lambda a, b: (a - 0.3) ** 4 + (b - 0.6) ** 2, SQUARE, seed=seed)
    assert result.verdict == "agree" and result.nfev < 1000


@pytest.mark.parametrize("seed", range(3))
def test_the_treads_of_a_simulated_model_are_no_flat_direction(seed):
    """A standard error spans many treads, and more than the move by which flat directions are tested."""
    draws = np.random.default_rng(seed).normal(size=(3, 300))

    def shares(a, b):
        return [np.mean(a > draws[0]), np.mean(a + b > draws[1]), np.mean(b > draws[2])]

    targets = {"first": (0.54, 0.08), "both": (0.58, 0.08), "second": (0.54, 0.08)}
    assert talweg.calibrate(shares, dict.fromkeys("ab", (-1, 1)), targets, seed=seed).verdict == "agree"


@pytest.mark.parametrize("seed", range(3))
def test_the_jump_to_a_penalty_makes_no_two_values_equal(seed):
    def loss(a, b):
        return (a - 0.3) ** 2 + 2 * (b - 0.4) ** 2 if a + b >= 1 else 1e20

    result = talweg.minimize(loss, SQUARE, budget=1500, seed=seed)
    assert result.tolerance < 1e-3
    assert result.verdict in ("agree", "unconfirmed")


@pytest.mark.parametrize("steepness", [3, 25])
def test_a_flat_stretch_with_sloping_walls_is_no_tread(steepness):
    """Central differences across it see next to no slope, so that it seems short beside the standard error."""

    def moments(a, b):
        return [1 + steepness * max(0, abs(a - 0.5) - 0.1), b]

    result = talweg.calibrate(moments, SQUARE, {"m": (0, 1), "n": (0.5, 0.02)})
    assert (result.verdict, result.unidentified) == ("not_identified", ["a"])
