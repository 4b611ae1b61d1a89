"""Concentrated parameters, first steps and redrawn simulations, against closed forms."""

import math
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import talweg
from talweg.config import load_config

LOCAL, SOLVED = {"search": "local"}, {"bounds": (-9, 9), "concentrated": True}
TARGETS = {"a": (1, 0.1), "b": (2, 0.1), "sum": (3.3, 0.1)}
RNG = np.random.default_rng(0)
T = np.linspace(0, 2, 80)
Y = 0.5 + 2 * np.exp(-1.5 * T) + 0.05 * (1 + T) * RNG.normal(size=80)


def sums(a, b):
    b = (2 + 3.3 - a) / 2 if b is None else b
    return {"a": a, "b": b, "sum": a + b}


def test_a_concentrated_parameter_is_an_estimate_like_any_other(tmp_path):
    given = []

    def model(a, b):
        given.append(b)
        return sums(a, b)

    result = talweg.calibrate(model, {"b": SOLVED, "a": (0, 3)}, TARGETS, out=tmp_path, x0={"a": 1, "b": 1})
    assert result.params == pytest.approx({"b": 2.1, "a": 1.1})
    assert result.optima[0].params == result.params == talweg.load(tmp_path).params
    assert result.standard_errors == pytest.approx(dict.fromkeys("ab", 0.1 * (2 / 3) ** 0.5))
    assert result.inference.covariance["a"]["b"] == pytest.approx(-0.01 / 3)
    assert (result.inference.j_degrees, result.inference.j_pvalue) == (1, pytest.approx(stats.chi2.sf(3, 1)))
    assert result.derive(lambda a, b: a + b).se.item() == pytest.approx(0.1 * (2 / 3) ** 0.5)
    assert result.history.b.to_numpy()[:5] == pytest.approx((5.3 - result.history.a[:5]) / 2)
    assert [b for b in given if b is not None] == pytest.approx([2.1, 2.1], abs=1e-3)
    assert (result.verdict, result.nfailed) == ("agree", 0)


def test_one_that_hits_a_target_errs_as_under_an_exact_target():
    def model(a, b):
        b = 3.3 - a if b is None else b
        return {"value": [a, b, a + b], "b": b}

    result = talweg.calibrate(model, {"a": (0, 3), "b": SOLVED}, TARGETS, **LOCAL)
    exact = talweg.calibrate(sums, dict.fromkeys("ab", (0, 3)), TARGETS, exact="sum", **LOCAL)
    assert result.standard_errors == pytest.approx(exact.standard_errors, rel=1e-4)
    assert result.inference.j_statistic == pytest.approx(3)


def test_one_that_clears_a_market_follows_the_others():
    def model(a, price):
        price = a**2 if price is None else price
        return {"sales": a + price, "price": price}

    result = talweg.calibrate(model, {"a": (0, 3), "price": SOLVED}, {"sales": (2, 0.1)}, **LOCAL)
    assert result.standard_errors == pytest.approx({"a": 0.1 / 3, "price": 0.2 / 3}, rel=1e-4)


def test_linear_coefficients_of_a_regression():
    def gaps(rate, linear):
        design = np.c_[np.ones(80), np.exp(-rate * T)]
        linear = np.linalg.lstsq(design, Y)[0] if linear is None else linear
        return {"value": design @ linear - Y, "linear": linear}

    array = {"bounds": (-99, 99), "shape": 2}
    result = talweg.least_squares(gaps, {"rate": (0.1, 5), "linear": array | {"concentrated": True}})
    whole = talweg.least_squares(gaps, {"rate": (0.1, 5), "linear": array}, x0=result.params, **LOCAL)
    for kind, errors in whole.inference.standard_errors.items():
        assert result.inference.standard_errors[kind] == pytest.approx(errors, rel=1e-4)
    assert result.standard_errors["linear"].shape == result.params["linear"].shape == (2,)


@pytest.mark.parametrize("total", [np.sum, np.asarray])
def test_the_variance_of_a_likelihood(total):
    def terms(rate, sd):
        gaps = Y - 0.5 - 2 * np.exp(-rate * T)
        sd = np.mean(gaps**2) ** 0.5 if sd is None else sd
        return {"value": total(np.log(sd) + (gaps / sd) ** 2 / 2), "sd": sd}

    result = talweg.minimize(terms, {"rate": (0.1, 5), "sd": SOLVED}, likelihood=True, **LOCAL)
    whole = talweg.minimize(terms, {"rate": (0.1, 5), "sd": (0.01, 9)}, likelihood=True, x0=result.x, **LOCAL)
    for kind, errors in whole.inference.standard_errors.items():
        assert result.inference.standard_errors[kind] == pytest.approx(errors, rel=0.03 if kind == "robust" else 1e-3)


@pytest.mark.parametrize("steps", [1, 2])
def test_a_coefficient_that_gmm_leaves_to_two_stage_least_squares(steps):
    rng = np.random.default_rng(1)
    z, shock = np.c_[np.ones(500), rng.normal(size=(500, 3))], rng.normal(size=500)
    price = 1 + z[:, 1:].sum(axis=1) + shock
    y, first = 1 - price + shock * np.exp(z[:, 1]), np.linalg.inv(z.T @ z)
    own = price @ z @ first / (price @ z @ first @ z.T @ price)

    def conditions(a, b):
        b = own @ z.T @ (y - a) if b is None else b
        return {"value": z * (y - a - b * price)[:, None], "b": b}

    result = talweg.gmm(conditions, {"a": (-5, 5), "b": SOLVED}, steps, weights=first)
    rest = np.eye(4) - np.outer(z.T @ price, own)  # what the model's solving leaves of a change in the sums
    rows = [
        conditions(a, None)["value"]
        for a in (talweg.gmm(conditions, {"a": (-5, 5), "b": SOLVED}, 1, weights=first).x[0], result.x[0])
    ]
    slope, weights = rest @ z.sum(axis=0), first if steps == 1 else np.linalg.inv(np.cov(rows[0].T))
    on_a = slope @ weights @ rest / (slope @ weights @ slope)
    moves = np.array([on_a, own - own @ z.sum(axis=0) * on_a]) @ (rows[1] - rows[1].mean(axis=0)).T
    assert list(result.inference.standard_errors["sandwich"].values()) == pytest.approx(np.linalg.norm(moves, axis=1))
    assert result.inference.j_degrees == 2


def test_a_program_gets_null_and_then_numbers(tmp_path):
    (tmp_path / "model.py").write_text(
        "import json, sys\np = json.load(open(sys.argv[1]))\na = p['a']\n"
        "b = (5.3 - a) / 2 if p['b'] is None else p['b']\nprint(json.dumps({'a': a, 'b': b, 'sum': a + b}))\n"
    )
    given = {"command": [sys.executable, "-S", str(tmp_path / "model.py"), "{parameters}"], "targets": TARGETS}
    config = load_config(None, given | {"parameters": {"a": (0, 3), "b": SOLVED}, **LOCAL})
    assert talweg.api.solve(config.problem).standard_errors["b"] == pytest.approx(0.1 * (2 / 3) ** 0.5)


def test_a_model_that_ignores_the_number_gets_no_error_for_it():
    result = talweg.calibrate(lambda a, b: sums(a, None), {"a": (0, 3), "b": SOLVED}, TARGETS, **LOCAL)
    assert "when the model is given a number" in result.inference.notes["b"]
    assert math.isnan(result.standard_errors["b"])


@pytest.mark.parametrize(
    ("model", "bounds", "message"),
    [
        (lambda a, b: [a, 2, a + 2], {"a": (0, 3), "b": SOLVED}, "did not return the concentrated parameter 'b'"),
        (lambda a: sums(a, None), {"a": (0, 3), "b": SOLVED}, "does not take 'b'"),
        (sums, {"a": SOLVED, "b": SOLVED}, "all are concentrated"),
        (sums, {"a": (0, 3), "b": SOLVED | {"type": "integer"}}, "only real numbers"),
        (sums, {"a": (0, 3), "b": SOLVED | {"bounds": (5, 9)}}, "solved for b = .*, outside its bounds"),
    ],
)
def test_bad_concentrated_parameters(model, bounds, message):
    with pytest.raises((ValueError, talweg.RunError), match=message):
        talweg.calibrate(model, bounds, TARGETS, budget=50)


def first_step(**options):
    targets = {"one": (2, 0.02), "other": (2.1, 0.02)}
    return talweg.calibrate(
        lambda p, q: [p + q, p + 1.1 * q], dict.fromkeys("pq", (-3, 3)), targets, **LOCAL, **options
    )


@pytest.mark.parametrize("stored", [False, True])
def test_a_first_step_keeps_its_correlations(stored, tmp_path):
    first = first_step(out=tmp_path)
    options = {"fixed_from": tmp_path if stored else first, **LOCAL}
    result = talweg.calibrate(lambda k, p, q: [k + p + q], {"k": (0, 3)}, {"m": (3, 0.02)}, **options)
    assert (result.params["k"], result.standard_errors["k"]) == pytest.approx((1, 0.02 * 2**0.5))
    assert result.inference.fixed_sensitivity["k"] == pytest.approx({"p": -1, "q": -1})
    assert result.inference.standard_errors["without_fixed"]["k"] == pytest.approx(0.02)
    assert result.derive(lambda k, p, q: k + p + q).se.item() == pytest.approx(0.02, rel=1e-3)


def test_a_first_step_with_an_array_that_setup_takes_and_a_likelihood():
    targets = {"one": (2, 0.02), "other": (2.1, 0.02), "third": (0, 1)}
    bounds = {"v": {"bounds": (-3, 3), "shape": 2}, "unused": (-1, 1)}
    first = talweg.calibrate(lambda v, unused: [v.sum(), v @ [1, 1.1], unused], bounds, targets, **LOCAL)
    result = talweg.minimize(
        lambda k, v, total: (k + total - 3) ** 2 / (2 * 0.02**2),
        {"k": (0, 3)},
        likelihood=True,
        setup=lambda v: {"total": v.sum()},
        fixed_from=first,
        **LOCAL,
    )
    assert result.standard_errors["k"] == pytest.approx(0.02 * 2**0.5, rel=1e-4)
    assert (list(result.inference.fixed_se), result.nfailed) == (["v[0]", "v[1]"], 0)


def test_bad_first_steps(tmp_path):
    plain = talweg.minimize(lambda p: p * p, {"p": (-1, 1)}, budget=20)
    for source, message in [(plain, "no standard errors"), (tmp_path, "fixed_from: "), (3, "give a result")]:
        with pytest.raises(ValueError, match=message):
            talweg.calibrate(lambda k, p: [k + p], {"k": (0, 3)}, {"m": (3, 0.02)}, fixed_from=source)
    with pytest.raises(ValueError, match=r"none of its estimates \(p.* q\) is used"):
        talweg.calibrate(lambda k: [k], {"k": (0, 3)}, {"m": (3, 0.02)}, fixed_from=first_step())


def test_draws_measure_the_simulations_error():
    seeds = []

    def model(mean, seed):
        seeds.append(seed)
        return [mean + noise for noise in 0.2 * np.random.default_rng(seed).normal(size=2)]

    result = talweg.calibrate(model, {"mean": (-3, 3)}, {"x": (1, 0.1), "y": (1.3, 0.1)}, draws="seed")
    used = list(dict.fromkeys(seeds))
    noises = np.array([model(0, seed) for seed in used])
    assert (len(used), seeds.count(used[0])) == (21, result.nfev - 20 + 1)
    assert result.standard_errors["mean"] ** 2 == pytest.approx(0.005 + noises.mean(axis=1).var(ddof=1))
    gap = (0.3 - np.diff(noises[0]).item()) ** 2 / (0.02 + np.diff(noises).var(ddof=1))
    assert result.inference.j_statistic == pytest.approx(gap)
    assert (result.inference.simulation, result.verdict) == ("redrawn", "agree")
    assert 20 < result.inference.degrees["mean"] < 100


def test_draws_that_the_model_lacks_or_ignores():
    with pytest.raises(ValueError, match="draws: the model does not take 'seed'"):
        talweg.calibrate(lambda a: [a], {"a": (0, 3)}, {"m": (1, 0.1)}, draws="seed")
    result = talweg.calibrate(lambda a, seed: [a], {"a": (0, 3)}, {"m": (1, 0.1)}, draws="seed", **LOCAL)
    assert "same answer for any seed" in result.inference.caveat


@pytest.mark.parametrize(
    ("coarsen", "simulation"),
    [
        (lambda a: np.mean(stats.uniform.rvs(size=1000, random_state=0) < a), "assumed"),
        (lambda a: round(a, 5), ""),
        (lambda a: np.interp(a, [0, 0.401, 1], [0, 0.401, 1.1]), ""),
    ],
    ids=["simulated", "tolerance", "kink"],
)
def test_only_jumps_of_some_size_are_taken_for_simulation(coarsen, simulation):
    result = talweg.calibrate(lambda a: [coarsen(a)], {"a": (0, 1)}, {"share": (0.4, 0.015)}, **LOCAL)
    assert result.inference.simulation == simulation
    assert result.standard_errors["a"] == pytest.approx(0.015 * (2**0.5 if simulation else 1), rel=0.2)
    assert ("simulation_ratio" in result.inference.caveat) == bool(simulation)


def line(a, b):
    a = (Y - b * T).mean() if a is None else a
    return {"value": Y - a - b * T, "a": a}


def squares(a, b):
    return (found := line(a, b)) | {"value": found["value"] ** 2 / 2}


@pytest.mark.parametrize("constraint", ["a <= 0.8", "a + b == 3", optimize.NonlinearConstraint(lambda x: x[0], 0, 1)])
def test_a_constraint_on_a_concentrated_parameter_is_refused(constraint):
    with pytest.raises(ValueError, match=r"'a'.* search"):
        talweg.least_squares(line, {"a": SOLVED, "b": (-9, 9)}, constraints=[constraint])


@pytest.mark.parametrize(("upper", "verdict"), [(1.5, "unconfirmed"), (2.2, "agree")])
@pytest.mark.parametrize("kind", ["residuals", "likelihood", "value"])
def test_a_bound_that_holds_a_concentrated_parameter_brings_no_agreement(kind, upper, verdict):
    bounds = {"a": SOLVED | {"bounds": (-9, upper)}, "b": (-9, 9)}
    if kind == "residuals":
        result = talweg.least_squares(line, bounds)
    elif kind == "likelihood":
        result = talweg.minimize(squares, bounds, likelihood=True)
    else:
        result = talweg.minimize(lambda a, b: (got := squares(a, b)) | {"value": got["value"].sum()}, bounds)
    assert result.nfailed
    assert (result.verdict, "Search that parameter" in result.message) == (verdict, upper < 2)


@pytest.mark.parametrize("b", [(-5, -1), {"bounds": (-5, 5), "type": "integer"}])
@pytest.mark.parametrize("groups", [None, np.arange(80) // 4])
def test_a_concentrated_likelihood_with_nothing_else_to_move(b, groups):
    ours, searched = (
        talweg.minimize(squares, {"a": a, "b": b}, likelihood=True, groups=groups, budget=300)
        for a in (SOLVED, (-9, 9))
    )
    assert ours.inference.method == searched.inference.method != "hessian"
    assert ours.standard_errors["a"] == pytest.approx(searched.standard_errors["a"], rel=0.01)


def step(model, name, error, **options):
    return talweg.calibrate(model, {name: (-9, 9)}, {"m": (1, error)}, **LOCAL, **options)


def test_chained_steps_keep_their_covariance():
    first = first_step()
    second = step(lambda c, p: [c - p - 1], "c", 0.3, fixed_from=first)
    sibling = step(lambda e, q: [e - q], "e", 0.4, fixed_from=first)
    for order in ([first, second], [second, first]):  # d is p + q, but for the own errors of two steps
        result = step(lambda d, c, q: [d - c - q], "d", 0.1, fixed_from=order)
        assert result.standard_errors["d"] ** 2 == pytest.approx(0.02**2 + 0.3**2 + 0.1**2)
    result = step(lambda d, c, e, p: [d - c - e], "d", 0.1, fixed_from=[second, sibling, first])
    assert result.standard_errors["d"] ** 2 == pytest.approx(0.02**2 + 0.3**2 + 0.4**2 + 0.1**2)


def test_a_fixed_value_that_two_steps_share():
    given = {"fixed": {"p": 1.0}, "fixed_se": {"p": 0.5}}
    first = step(lambda c, p: [c - p], "c", 0.3, **given)
    result = step(lambda d, c, p: [d - c + p], "d", 0.4, fixed_from=first, **given)
    assert result.standard_errors["d"] == pytest.approx(0.5)


def test_a_first_step_keeps_its_degrees_of_freedom():
    first = talweg.least_squares(lambda p: Y - p, {"p": (-9, 9)}, groups=np.arange(80) // 20, **LOCAL)
    result = step(lambda c, p: [c - p + 1], "c", 1e-5, fixed_from=first)
    assert result.inference.intervals["c"] == pytest.approx(first.inference.intervals["p"], rel=1e-5)
    assert result.derive(lambda p: p).low.item() == pytest.approx(first.inference.intervals["p"][0], rel=1e-3)


def test_a_constraint_cannot_ignore_an_uncertain_value():
    def fit(constraint):
        bounds, given = dict.fromkeys("cd", (-5, 5)), {"fixed": {"p": 1.0}, "fixed_se": {"p": 0.1}}
        model = lambda c, d, p: {"t": d - c, "gap": c - p, "own": c - 1}  # noqa: E731
        return talweg.calibrate(model, bounds, {"t": (0, 0.01)}, constraints=constraint, **given, **LOCAL)

    with pytest.raises(ValueError, match="ignore the error of 'p'"):
        fit("c == p")
    assert "depends on an uncertain fixed value" in fit("gap == 0").inference.notes["d"]
    assert fit("own == 0").standard_errors["d"] == pytest.approx(0.01)


@pytest.mark.parametrize("kind", ["conditions", "residuals", "likelihood"])
@pytest.mark.parametrize("shared", [False, True])
def test_draws_add_only_what_the_rows_do_not_show(kind, shared):
    data, columns = np.random.default_rng(1).normal(size=400), np.c_[np.ones(400), np.linspace(-1, 1, 400)]

    def gaps(m, seed):
        draws = np.random.default_rng(seed).normal(size=400)
        return data - m - (draws.mean() if shared else draws)

    def variance(seed, **options):
        options |= {"fixed": {"seed": seed}, **LOCAL}
        if kind == "conditions":
            result = talweg.gmm(lambda m, seed: columns * gaps(m, seed)[:, None], {"m": (-5, 5)}, **options)
        elif kind == "residuals":
            result = talweg.least_squares(gaps, {"m": (-5, 5)}, **options)
        else:
            result = talweg.minimize(lambda m, seed: gaps(m, seed) ** 2 / 2, {"m": (-5, 5)}, likelihood=True, **options)
        return result.standard_errors["m"] ** 2

    found = np.mean([variance(seed, draws="seed") for seed in range(10, 18)])
    assert found == pytest.approx((data.var() + 1) / 400, rel=0.15)
