"""The verdict on ordinary models: its units are the problem's own, never those of the box."""

import re

import numpy as np
import pytest
from scipy import optimize, special
from slow_models import Economy, medians

import talweg
from talweg.cli.starter.python.model import moments as growth

SEEDS = range(3)


def check(result, name):
    return next(check for check in result.checks if check.name == name)


def poisson(seed):
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 65, 300)
    counts = rng.poisson(np.exp(-1 + 0.04 * age))
    return lambda a, b: counts * (a + b * age) - np.exp(a + b * age)


def wages(seed):
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 65, 300)
    wage = np.exp(-1 + 0.04 * age) + 0.5 * rng.normal(size=300)
    return lambda a, b: -2 * (wage - np.exp(a + b * age)) ** 2


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("likelihood", [True, False])
@pytest.mark.parametrize("model", [poisson, wages])
def test_steep_walls_do_not_blur_the_optimum(model, likelihood, seed):
    terms = model(seed)
    narrow, wide = (
        talweg.maximize(lambda a, b: terms(a, b).sum(), {"a": (-5, 5), "b": (0, top)}, likelihood=likelihood, seed=seed)
        for top in (1, 5)
    )
    assert (narrow.verdict, wide.verdict) == ("agree", "agree")
    assert wide.params == pytest.approx(narrow.params, rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("edge", [0.5, 0.8])
def test_a_huge_penalty_makes_no_equal_optima(edge, seed):
    def loss(a, b):
        return 1e20 if a + b > 2 * edge else (a**2 - 0.09) ** 2 + 0.01 * a + (b - 0.2) ** 2

    result = talweg.minimize(loss, {"a": (-0.5, 1.5), "b": (0, 2)}, seed=seed)
    assert result.verdict == "agree" and result.params["a"] < 0


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("top", [1, 50, 500])
def test_wide_bounds_hide_no_flat_stretch(top, seed):
    def model(b, k):
        return {"sum": max(b, -0.5) + k, "k": k, "square": k**2}

    targets = {"sum": (0.48, 0.02), "k": (1, 0.01), "square": (1, 0.01)}
    result = talweg.calibrate(model, {"b": (-1, top), "k": (0, 2)}, targets, seed=seed)
    assert (result.verdict, result.unidentified) == ("not_identified", ["b"])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("top", [2, 200])
def test_wide_bounds_hide_no_second_optimum(top, seed):
    targets = {"square": (0.09, 0.01), "k": (1, 0.01)}
    bounds = {"b": (-top, 1.3 * top), "k": (0, 2)}
    result = talweg.calibrate(lambda b, k: {"square": b**2, "k": k}, bounds, targets, seed=seed)
    assert result.verdict == "several_optima"
    assert sorted(optimum.params["b"] for optimum in result.optima) == pytest.approx([-0.3, 0.3], abs=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_flat_valley_is_one_optimum(seed):
    bounds = {"beta": (0.9, 0.999), "delta": (0.005, 0.3), "alpha": (0.1, 0.6)}
    targets = {"capital_output": (3.0, 0.1), "labour_share": (0.64, 0.01)}
    result = talweg.calibrate(growth, bounds, targets, fixed={"growth": 0.02}, budget=1500, seed=seed)
    assert (result.verdict, result.unidentified, len(result.optima)) == ("not_identified", ["beta", "delta"], 1)
    assert result.unseen_share < 0.1


@pytest.mark.parametrize("sample", [2, 3])
def test_kinked_moments_are_agreed_in_few_calls(sample):
    result = talweg.calibrate(**medians(sample))
    assert result.verdict == "agree" and result.nfev <= 200
    for name, truth in {"share": 0.15, "rate": 0.1}.items():
        assert abs(result.params[name] - truth) < 3 * result.standard_errors[name]


def test_a_solvers_tolerance_is_no_noise():
    economy = Economy(5, warm=True, tolerance=1e-8)
    result = talweg.calibrate(economy.moments, economy.bounds, economy.targets())
    assert result.verdict == "agree" and result.nfev <= 300
    assert result.x == pytest.approx(economy.truth, abs=1e-5)
    assert check(result, "deterministic").passed and "tolerance" in check(result, "deterministic").message


def test_a_missed_target_is_named():
    bounds, targets = {"a": (0, 1), "b": (0, 2)}, {"variance": 0.4, "b": 1}
    result = talweg.calibrate(lambda a, b: {"variance": a * (1 - a), "b": b}, bounds, targets)
    assert not check(result, "targets_met").passed
    assert "variance" in check(result, "targets_met").message and "variance" in str(result)


@pytest.mark.parametrize("seed", [*SEEDS, 8])  # on which the last calls move the best point a little along the edge
@pytest.mark.parametrize("edge", ["penalty", "failures", "feasible"])
def test_an_edge_that_binds_is_followed_and_named(edge, seed):
    def outside(a, b, c):
        return a + b**2 / 2 < 1

    def likelihood(a, b, c):
        inside = -50 * ((a - 0.6) ** 2 + (b - 0.5) ** 2 + (c - 0.3) ** 2)
        return inside if not outside(a, b, c) else -1e8 if edge == "penalty" else np.nan

    options = {"feasible": lambda a, b, c: not outside(a, b, c)} if edge == "feasible" else {}
    result = talweg.maximize(likelihood, dict.fromkeys("abc", (0, 2)), likelihood=True, seed=seed, **options)
    assert result.x == pytest.approx([0.8031, 0.6275, 0.3], abs=2e-4)
    assert result.standard_errors["c"] == pytest.approx(0.1, rel=0.01)
    assert not check(result, "interior").passed and edge[:4] in check(result, "interior").message


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("beyond", [np.nan, 1e10], ids=["failures", "penalty"])
def test_moments_follow_an_oblique_edge_to_its_best_point(beyond, seed):
    def moments(a, b):
        return np.array([a, b, a + b, a * b, 1.1 * a * a, b * b])

    values = [1, 2, 3, 2, 1, 4]
    best = optimize.minimize_scalar(lambda a: np.sum((moments(a, 2.9 - a) - values) ** 2), bounds=(0, 2)).x
    result = talweg.calibrate(
        lambda a, b: moments(a, b) if a + b < 2.9 else np.full(6, beyond),
        dict.fromkeys("ab", (0, 3)),
        {f"m{i}": (value, 0.1) for i, value in enumerate(values)},
        seed=seed,
    )
    assert result.verdict == "agree" and result.x == pytest.approx([best, 2.9 - best], abs=1e-3)


def test_single_precision_is_named_and_costs_little():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 10))
    signed = z * np.sign(z @ np.linspace(-1, 1, 10) + rng.logistic(size=2000))[:, None]

    def fit(kind):
        data = signed.astype(kind)
        return talweg.maximize(
            lambda x: special.log_expit(data @ x.astype(kind)).sum(),
            [(-5, 5)] * 10,
            gradient=lambda x: special.expit(-data @ x.astype(kind)) @ data,
            likelihood=True,
        )

    single, double = fit(np.float32), fit(np.float64)
    assert (single.verdict, double.verdict) == ("agree", "agree") and single.nfev < 2 * double.nfev
    assert single.standard_errors == pytest.approx(double.standard_errors, rel=0.02)
    assert "single" in check(single, "precision").message


def test_the_advised_budget_is_about_what_it_takes():
    def run(budget):
        return talweg.minimize(lambda x: (x[0] - 1) ** 2 + np.cosh(x[1] - x[0]), [(-3, 4)] * 2, budget=budget)

    advised = int(re.search(r"budget of about (\d+)", run(45).message)[1])
    assert run(advised).verdict == "agree" and run(advised // 2).verdict == "unconfirmed"


def test_a_tolerance_says_which_values_are_equal():
    def tilted(x):
        return (x[0] ** 2 - 1) ** 2 + 1e-3 * x[0]

    verdicts = [talweg.minimize(tilted, [(-2, 2)], tolerance=tolerance).verdict for tolerance in (1e-4, 1e-2)]
    assert verdicts == ["agree", "several_optima"]


def test_a_local_search_stays_in_its_valley_and_claims_no_more():
    targets = {"square": (1, 0.05), "level": (0.5, 1)}
    result = talweg.calibrate(
        lambda a: {"square": a**2, "level": a}, {"a": (-2, 2)}, targets, x0=[-1.4], search="local"
    )
    assert result.params["a"] == pytest.approx(-1, abs=0.01) and result.nfev < 30
    assert result.standard_errors["a"] == pytest.approx(0.025, rel=0.01)
    assert result.verdict == "unconfirmed" and "local" in result.message


@pytest.mark.parametrize("seed", SEEDS)
def test_only_a_search_that_converged_is_an_optimum(seed):
    result = talweg.minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [(-80, 120)] * 2, seed=seed)
    assert (result.verdict, len(result.optima)) == ("agree", 1)
