"""Bounds, the budget and constraints, as the model meets them."""

import math

import numpy as np
import pytest
from engine_kit import EVERY_METHOD
from scipy import stats
from scipy.optimize import rosen
from small_models import SQUARE, Spy, bowl

import talweg


def solved(function, bounds, **options):
    """The result, and the calls as the model saw them."""
    calls = []
    result = talweg.minimize(lambda **values: calls.append(values) or function(**values), bounds, **options)
    return result, calls


@pytest.mark.parametrize("method", [{}, *EVERY_METHOD], ids=str)
def test_an_optimum_in_a_corner_is_met_exactly_from_inside(method):
    spy = Spy(lambda x: ((x + 1) ** 2).sum())
    result = talweg.minimize(spy, SQUARE, budget=400, **method)
    assert result.x.tolist() == [0, 0]
    assert np.min(spy.points) >= 0 and np.max(spy.points) <= 1


@pytest.mark.parametrize("constraints", [None, "rho + sd <= 1"])
def test_the_model_is_not_called_on_a_bound_that_its_prior_rules_out(constraints):
    bounds = {"rho": {"prior": stats.beta(5, 2)}, "sd": {"prior": {"family": "inv_gamma", "mean": 1, "sd": 1}}}
    result, calls = solved(
        lambda rho, sd: 80 * math.log(sd) + 0.1 * (1 + rho**2) / sd**2, bounds, likelihood=True, constraints=constraints
    )
    assert (result.verdict, result.nfailed) == ("agree", 0)
    assert all(call["sd"] > 0 and 0 < call["rho"] < 1 for call in calls)


def test_a_bound_with_a_positive_prior_density_is_reached():
    bounds = {"a": {"bounds": (0, 1), "prior": stats.norm()}}
    assert talweg.minimize(lambda a: a, bounds, likelihood=True, budget=100).params == {"a": 0}


@pytest.mark.parametrize("upper", [1, math.inf])
def test_a_small_variance_is_not_on_its_bound(upper):
    result = talweg.minimize(
        lambda v: 100 * (math.log(v) + 5e-8 / v), {"v": (0, upper)}, likelihood=True, x0=[6e-8], search="local"
    )
    assert result.standard_errors["v"] == pytest.approx(5e-9, rel=0.02)


def test_the_budget_covers_everything():
    spy = Spy(rosen)
    result = talweg.minimize(spy, [(-5, 5)] * 10, budget=50)
    assert result.nfev == len(spy.points) == len(result.history) <= 50


def test_equal_bounds_fix_a_parameter():
    assert talweg.minimize(bowl, [(0, 1), (0.5, 0.5)], budget=200).x == pytest.approx([0.3, 0.5], abs=1e-6)


def test_a_space_of_one_point_takes_one_call():
    result = talweg.minimize(bowl, SQUARE, constraints=["x0 + x1 == 1", "x0 == 3*x1"])
    assert (result.x.tolist(), result.nfev) == ([0.75, 0.25], 1)


@pytest.mark.parametrize("method", [{}, *EVERY_METHOD], ids=str)
def test_the_model_is_never_called_beyond_an_inequality(method):
    spy = Spy(bowl)
    result = talweg.minimize(spy, SQUARE, constraints="x[0] + x[1] <= 0.4", budget=500, **method)
    assert result.x == pytest.approx([0.2, 0.2], abs=1e-2 if "polish" in method else 1e-5)
    assert max(x[0] + x[1] for x in spy.points) <= 0.4


@pytest.mark.parametrize(
    "constraints", [["x[0] + x[1] >= 3"], ["x0 == 0.2", "x0 == 0.3"], ["x0 < x1", "x1 < x0"], ["1 <= 0"], ["x0 > 1"]]
)
def test_an_empty_region_is_refused_before_any_call(constraints):
    spy = Spy(bowl)
    with pytest.raises(ValueError, match="no feasible point"):
        talweg.minimize(spy, SQUARE, constraints=constraints)
    assert not spy.points


def test_an_integer_is_always_an_int_within_its_bounds():
    bounds = {"n": {"bounds": [0.5, 3.5], "type": "integer"}, "y": (0, 1)}
    result, calls = solved(lambda n, y: (n - 9) ** 2 + (y - 0.3) ** 2, bounds, budget=300)
    assert result.params == pytest.approx({"n": 3, "y": 0.3}, abs=1e-6)
    assert {(type(call["n"]), call["n"]) for call in calls} == {(int, 1), (int, 2), (int, 3)}


@pytest.mark.parametrize("target", [[0.1, 0.2, 0.3, 0.4], [0.9, 0.1, 0, 0], [0.05] * 6 + [0.35] * 2])
def test_shares_sum_to_one(target):
    pull = np.array(target) + 0.1 * np.sign(target) - 0.1 * np.equal(target, 0)
    spy = Spy(lambda x: ((x - pull) ** 2).sum())
    total = " + ".join(f"x{i}" for i in range(len(target)))
    result = talweg.minimize(spy, [(0, 1)] * len(target), constraints=f"{total} == 1", budget=1000)
    assert result.x == pytest.approx(target, abs=1e-5)
    assert result.verdict == "agree"
    assert np.abs(np.sum(spy.points, axis=1) - 1).max() < 1e-12 and np.min(spy.points) >= 0


@pytest.mark.parametrize("side", [5, math.inf])
@pytest.mark.parametrize("sign", ["<", "<="])
def test_ordered_thresholds_pool_where_their_targets_cross(side, sign):
    result, calls = solved(
        lambda a, b, c: (a + 1) ** 2 + (b - 2) ** 2 + (c - 1) ** 2,
        dict.fromkeys("abc", (-side, side)),
        constraints=f"a {sign} b {sign} c",
        budget=1000,
    )
    assert result.x == pytest.approx([-1, 1.5, 1.5], abs=1e-4)
    assert all(c["a"] < c["b"] < c["c"] if sign == "<" else c["a"] <= c["b"] <= c["c"] for c in calls)


def test_constraints_mix_log_scales_fixed_values_and_pinned_parameters():
    bounds = {"k": {"bounds": [1e-3, 1e3], "scale": "log"}, "λ": (0, math.inf), "pin": (2, 2)}
    result, calls = solved(
        lambda k, λ, pin, cap: -math.log(k) - 2 * math.log(λ + 1e-300),
        bounds,
        fixed={"cap": 8},
        constraints="k + λ + pin ≤ cap",
        budget=1000,
    )
    assert result.x == pytest.approx([2, 4, 2], abs=1e-4)
    assert all(call["k"] + call["λ"] + call["pin"] <= 8 for call in calls)


@pytest.mark.parametrize(
    ("constraint", "holds", "optimum"),
    [
        ("p + q == 7", lambda p, q, y: p + q == 7, (5, 2, 0.3)),
        ("2*p + 3*q == 12", lambda p, q, y: 2 * p + 3 * q == 12, (6, 0, 0.3)),
        ("p < q", lambda p, q, y: p < q, (4, 5, 0.3)),
        ("p + y <= 6.2", lambda p, q, y: p + y <= 6.2, (6, 3, 0.2)),
        ("p + y == 4.5", lambda p, q, y: p + y == 4.5, (4, 3, 0.5)),
    ],
)
def test_constraints_on_integers(constraint, holds, optimum):
    whole = {"bounds": [0, 9], "type": "integer"}
    result, calls = solved(
        lambda p, q, y: (p - 6) ** 2 + (q - 3) ** 2 + (y - 0.3) ** 2,
        {"p": whole, "q": whole, "y": (0, 1)},
        constraints=constraint,
        budget=800,
    )
    assert result.x == pytest.approx(optimum, abs=1e-5)
    assert all(holds(**call) for call in calls)


def test_a_feasibility_function_keeps_the_model_inside_a_disc():
    spy = Spy(lambda x: -x.sum())
    result = talweg.minimize(spy, SQUARE, feasible=lambda x: x @ x <= 0.5, budget=1500)
    assert result.fun == pytest.approx(-1, abs=1e-4)
    assert all(x @ x <= 0.5 for x in spy.points) and result.nfailed == 0


def test_a_small_feasible_set_is_found_without_spending_calls():
    result = talweg.minimize(bowl, SQUARE, feasible=lambda x: np.abs(x - 0.31).max() < 0.02, budget=200)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-4)


@pytest.mark.parametrize(
    ("feasible", "said"), [(lambda x: False, "no feasible point"), (lambda x: 1 / 0, "ZeroDivision")]
)
def test_a_feasibility_function_that_admits_nothing_is_bad_input(feasible, said):
    with pytest.raises(ValueError, match=said):
        talweg.minimize(bowl, SQUARE, feasible=feasible)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_the_units_of_a_nonlinear_constraint_do_not_move_the_optimum(unit):
    def model(a, b):
        return {"value": (a - 1) ** 2 + (b - 1) ** 2, "excess": unit * (a * a + b * b - 1)}

    result = talweg.minimize(model, dict.fromkeys("ab", (-2, 2)), constraints="excess <= 0")
    assert result.x == pytest.approx([0.5**0.5] * 2, abs=5e-5)


def test_a_start_that_breaks_a_constraint_is_moved_with_a_warning():
    spy = Spy(bowl)
    with pytest.warns(UserWarning, match="nearest feasible point"):
        talweg.minimize(spy, SQUARE, constraints="x0 + x1 <= 1", x0=[1, 1], budget=10)
    assert spy.points[0] == pytest.approx([0.5, 0.5])


def test_limits_are_refused_with_their_size():
    with pytest.raises(ValueError, match="2,001 parameters"):
        talweg.minimize(bowl, [(0, 1)] * 2001)
    with pytest.raises(ValueError, match=r"(?i)halton"):
        talweg.minimize(bowl, [(0, 1)] * 20, scan={"method": "grid", "points": 10})
