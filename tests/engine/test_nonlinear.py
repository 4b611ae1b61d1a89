"""Nonlinear constraints and exact targets, against published optima and closed forms."""

import math

import numpy as np
import pytest
from engine_kit import assert_identical, unsaved
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize

import talweg
from talweg.local.faces import Faces
from talweg.local.model import Curvature
from talweg.local.step import lowest

BOX = {"a": (-2, 2), "b": (-2, 2)}
HS71 = [1, 4.7429996, 3.8211500, 1.3794083]  # Hock and Schittkowski (1981), problem 71


def hs71(x):
    return {"value": x[0] * x[3] * x[:3].sum() + x[2], "product": x.prod(), "radius": x @ x}


def on_a_disc(a, b):
    return {"value": a + b, "r": a * a + b * b}


def check(result, name):
    return next(check for check in result.checks if check.name == name)


@pytest.mark.parametrize("seed", range(20))
def test_the_quadratic_programme_is_that_of_scipy(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normals, start = (rng.normal(size=shape) for shape in ((6, 4), 4, (7, 4), 4))
    hessian, limits = root.T @ root, normals @ start + np.r_[0, rng.random(6)]
    x, multipliers = lowest(gradient, Curvature.of_root(root), Faces(normals, limits), 1e6, start, 1)
    kept = LinearConstraint(normals[:1], limits[0], limits[0]), LinearConstraint(normals[1:], ub=limits[1:])
    expected = scipy_minimize(lambda z: z @ hessian @ z / 2 + gradient @ z, start, constraints=kept, tol=1e-13).x
    assert x == pytest.approx(expected, abs=1e-5)
    assert hessian @ x + gradient + multipliers @ normals == pytest.approx(np.zeros(4), abs=1e-9)


def test_constraints_on_what_the_model_returns():
    result = talweg.minimize(hs71, [(1, 5)] * 4, constraints=["product >= 25", "radius == 40"])
    assert (result.verdict, result.fun) == ("agree", pytest.approx(17.0140173, abs=1e-6))
    assert result.x == pytest.approx(HS71, abs=1e-4)
    assert result.x.prod() >= 25 - 1e-9 and result.x @ result.x == pytest.approx(40, abs=1e-7)
    assert "product >= 25 binds" in check(result, "interior").message
    infeasible = result.history[result.history.status == "infeasible"]
    assert infeasible.value.min() < result.fun and infeasible.value.max() < 500 and not result.nfailed


def test_the_model_is_not_called_where_a_cheap_inequality_fails():
    calls = []
    limits = NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40])
    result = talweg.minimize(lambda x: calls.append(x) or hs71(x)["value"], [(1, 5)] * 4, constraints=limits)
    assert result.verdict == "agree" and result.x == pytest.approx(HS71, abs=1e-4)
    assert min(x.prod() for x in calls) >= 25 and len(calls) == result.nfev


@pytest.mark.slow
def test_a_region_too_thin_to_hit_by_chance_is_found():
    ball = NonlinearConstraint(lambda x: ((x - 3) ** 2).sum(), 0, 1e-2)
    result = talweg.minimize(lambda x: x.sum(), [(-10, 10)] * 4, constraints=ball, budget=300)
    assert result.x == pytest.approx([2.95] * 4, abs=1e-5)


def test_scipys_linear_constraint_and_dicts_mix_with_the_others():
    line = LinearConstraint([[1, -1]], 0.2, np.inf)
    circle = {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)}
    result = talweg.maximize(lambda a, b: a + b, BOX, constraints=[line, circle])
    assert result.params == pytest.approx({"a": 0.8, "b": 0.6}, abs=1e-6) and result.fun == pytest.approx(1.4)
    assert result.settings["constraints"][0] == "a - 1.0*b >= 0.2"


def test_without_a_feasible_point_the_result_says_by_how_much():
    result = talweg.minimize(on_a_disc, BOX, constraints="r >= 9")
    assert result.verdict == "unconfirmed" and "r >= 9 by 1." in result.message
    assert (check(result, "feasible").passed, check(result, "feasible").figure) == (False, pytest.approx(1))
    assert np.abs(result.x) == pytest.approx([2, 2]) and result.fun == result.x.sum()


def test_equal_optima_and_a_flat_arc_are_told_apart():
    two = talweg.minimize(lambda a, b: {"value": a * b, "r": a * a + b * b}, BOX, constraints="r == 2")
    assert (two.verdict, two.fun) == ("several_optima", pytest.approx(-1))
    arc = lambda a, b, c: {"value": a * a + b * b + (c - 0.3) ** 2, "r": a * a + b * b}  # noqa: E731
    flat = talweg.minimize(arc, BOX | {"c": (0, 1)}, constraints="r >= 1")
    assert (flat.verdict, set(flat.unidentified) <= {"a", "b"}) == ("not_identified", True)


def test_formulas_mix_outputs_arrays_parameters_and_fixed_values():
    def model(a, b, cap):
        return {"value": -a - b, "k": a * a + 1, "y": 2.0, "excess": np.array([b - 1, b - 0.5])}

    result = talweg.minimize(model, BOX, fixed={"cap": 1}, constraints=["k/y <= cap + b", "excess <= 0"], budget=200)
    assert result.x == pytest.approx([math.sqrt(2), 0.5], abs=1e-6)


def test_a_misspelt_name_costs_one_call():
    calls = []
    with pytest.raises(ValueError, match=r"no 'radious'.*did you mean 'radius'"):
        talweg.minimize(lambda x: calls.append(x) or hs71(x), [(1, 5)] * 4, constraints="radious == 40")
    assert len(calls) == 1


def test_a_constraint_in_tiny_units_is_not_taken_to_hold():
    result = talweg.minimize(lambda a, b: {"value": a + b, "z": 1e-9 * (a * a + b * b - 1)}, BOX, constraints="z == 0")
    assert result.verdict != "agree" or result.x == pytest.approx([-math.sqrt(0.5)] * 2, abs=1e-4)


def test_an_integer_is_chosen_with_the_constraint_in_view():
    bounds = {"n": {"bounds": (1, 9), "type": "integer"}, "y": (0, 10)}
    result = talweg.minimize(lambda n, y: {"value": n + 2 * y, "q": n * y}, bounds, constraints="q >= 18", budget=600)
    assert result.params == pytest.approx({"n": 6, "y": 3}, abs=1e-6)


def test_failures_and_a_solvers_tolerance_do_not_stop_it():
    def model(a, b):
        assert a < 1
        return {name: value + 1e-7 * math.sin(1e9 * (a + 2 * b)) for name, value in on_a_disc(a, b).items()}

    result = talweg.minimize(model, BOX, constraints="r <= 1", budget=600)
    assert result.x == pytest.approx([-math.sqrt(0.5)] * 2, abs=2e-3) and check(result, "feasible").passed


def linear(a, b):
    return {"sum": a + b, "a": a, "b": b, "gap": a - b}


TARGETS = {"sum": (1, 0.05), "a": (0.2, 0.1), "b": (0.6, 0.1)}


def test_an_exact_target_is_hit_and_its_error_carried():
    result = talweg.calibrate(linear, BOX, TARGETS | {"gap": (5, 0.1)}, exact="sum", untargeted=["gap"])
    assert result.verdict == "agree" and result.x == pytest.approx([0.3, 0.7], abs=1e-7)
    assert result.fun == pytest.approx(2)
    assert result.standard_errors["a"] == pytest.approx(math.sqrt(0.05**2 + 2 * 0.1**2) / 2, rel=1e-3)
    assert (result.settings["exact"], result.settings["untargeted"]) == (["sum"], ["gap"])


def test_all_targets_may_be_exact_and_a_jacobian_saves_calls():
    model, targets = (lambda a, b: {"m": a**3 + a, "n": a + b}), {"m": 2, "n": 0.5}
    slopes = lambda a, b: {"m": {"a": 3 * a * a + 1}, "n": [1, 1]}  # noqa: E731
    plain, helped = (talweg.calibrate(model, BOX, targets, exact=["m", "n"], jacobian=j) for j in (None, slopes))
    for result in (plain, helped):
        assert result.verdict == "agree" and result.x == pytest.approx([1, -0.5], abs=1e-7)
    assert helped.nfev < 0.7 * plain.nfev


def test_a_simulated_share_can_be_an_exact_target():
    draws = np.random.default_rng(0).normal(size=20_000)

    def model(a, b):
        return {"share": (a + b + draws > 0).mean(), "a": a, "b": b}

    result = talweg.calibrate(model, BOX, {"share": (0.7, 0.01), "a": (0, 0.1), "b": (0.2, 0.1)}, exact="share")
    total = -np.quantile(draws, 0.3)
    assert result.x == pytest.approx([total / 2 - 0.1, total / 2 + 0.1], abs=0.01)
    assert model(*result.x)["share"] == pytest.approx(0.7, abs=1.01e-4) and result.verdict == "agree"


def test_it_resumes_and_its_answers_serve_other_questions(tmp_path):
    options = {"constraints": "r <= 1", "budget": 150}
    assert_identical(unsaved(on_a_disc, BOX, out=tmp_path, **options), unsaved(on_a_disc, BOX, out=tmp_path, **options))
    wider = talweg.minimize(on_a_disc, BOX, constraints="r <= 2", reuse=tmp_path)
    assert wider.reused >= 140 and wider.x == pytest.approx([-1, -1], abs=1e-6)
    free = talweg.minimize(on_a_disc, BOX, reuse=tmp_path)
    assert (free.fun, free.history.value.max() <= 4) == (-4, True)


def test_workers_a_named_scan_and_a_local_search():
    options = {"constraints": "r <= 1", "budget": 120}
    assert_identical(unsaved(on_a_disc, BOX, workers=2, **options), unsaved(on_a_disc, BOX, **options))
    for other in ({"scan": {"method": "grid", "points": 5}}, {"search": "local", "x0": [1, 0]}):
        result = talweg.minimize(on_a_disc, BOX, **options, **other)
        assert result.x == pytest.approx([-math.sqrt(0.5)] * 2, abs=1e-5)
    assert result.verdict == "unconfirmed" and result.nfev < 60
