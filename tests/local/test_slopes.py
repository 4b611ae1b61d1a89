"""The model's own slopes, and steps in the parameters' own units."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import talweg

AB = dict.fromkeys("ab", (0, 3))
TARGETS = {"p": (1, 0.1), "q": (2, 0.1), "r": (6.2, 0.1)}


def model(a, k, b, points):
    return [a, b, k * a * b]


def test_an_open_bound_does_not_send_a_step_to_infinity():
    bounds = dict.fromkeys("ab", (-math.inf, math.inf))
    result = talweg.least_squares(lambda a, b: [(a - 600) / 270, b - 1.3], bounds, x0=[15, 0.2], search="local")
    assert result.x == pytest.approx([600, 1.3])
    assert result.history.a.abs().max() < 2000 and result.nfev <= 45


@pytest.mark.parametrize("limit", [2, 5, math.inf])
def test_a_gradient_serves_the_checks_too(limit):
    result = talweg.minimize(
        optimize.rosen, [(-limit, limit)] * 13, x0=[0.5] * 13, gradient=optimize.rosen_der, search="local"
    )
    assert result.x == pytest.approx(np.ones(13)) and result.nfev <= 100
    assert next(check.passed for check in result.checks if check.name == "identified")


def test_a_jacobian_saves_calls_of_the_whole_search():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(12, 8))
    targets = {f"m{i}": (m + 0.1 * rng.normal(), 0.1) for i, m in enumerate(mixing @ np.exp(rng.uniform(-1, 1, 8)))}
    plain, helped = (
        talweg.calibrate(lambda x: mixing @ np.exp(x), [(-2, 2)] * 8, targets, jacobian=jacobian)
        for jacobian in (None, lambda x: mixing * np.exp(x))
    )
    assert plain.verdict == helped.verdict == "agree"
    assert helped.nfev <= min(200, plain.nfev - 1)
    assert helped.standard_errors == pytest.approx(plain.standard_errors, rel=1e-3)


@pytest.mark.parametrize(("solve", "sign"), [(talweg.minimize, 1), (talweg.maximize, -1)])
@pytest.mark.parametrize("whole", [True, False])
def test_a_likelihood_may_return_its_gradient_as_a_pair(solve, sign, whole):
    data = 1.5 + np.random.default_rng(0).normal(size=100)

    def pair(mean):
        terms = sign * (data - mean) ** 2 / 2
        return terms.sum() if whole else terms, sign * (mean - data).sum()

    result = solve(pair, {"mean": (-5, 5)}, likelihood=True, gradient=True, search="local", errors="hessian")
    assert (result.params["mean"], result.standard_errors["mean"]) == pytest.approx((data.mean(), 0.1))
    assert ("sandwich" in result.inference.standard_errors) != whole and result.nfev < 15


def test_moments_may_return_their_jacobian_as_a_pair_from_a_config(tmp_path):
    from talweg.api import solve
    from talweg.config import load_config

    code = "def model(a, b):\n    return {'p': a, 'q': b, 'r': 3 * a * b}, [[1, 0], [0, 1], [3 * b, 3 * a]]\n"
    (tmp_path / "model.py").write_text(code, encoding="utf-8")
    config = 'model = "model.py:model"\njacobian = true\nsearch = "local"\nparameters = { a = [0, 3], b = [0, 3] }\n'
    (tmp_path / "fit.toml").write_text(f"{config}targets = {{ p = [1, 0.1], q = [2, 0.1], r = [6.2, 0.1] }}", "utf-8")
    result = solve(load_config(tmp_path / "fit.toml", {"out": None}).problem)
    plain = talweg.calibrate(model, AB, TARGETS, fixed={"k": 3.0, "points": 9}, search="local")
    assert result.standard_errors == pytest.approx(plain.standard_errors) and result.nfev < plain.nfev / 1.5


def test_a_pair_that_is_none_is_named_at_the_first_call():
    with pytest.raises(ValueError, match="with gradient=True, return the answer and its slopes"):
        talweg.minimize(lambda x: float(x @ x), [(0, 1)] * 2, gradient=True)


@pytest.mark.parametrize(
    "form",
    [
        lambda matrix: matrix,
        lambda matrix: np.c_[matrix, np.zeros(3)],
        lambda matrix: dict(zip("akb", matrix.T, strict=True)),
        lambda matrix: pd.DataFrame(matrix, columns=list("akb"))[["b", "a", "k"]],
    ],
)
def test_slopes_along_a_fixed_value_are_left_out(form):
    def jacobian(a, k, b, points):
        return form(np.array([[1, 0, 0], [0, 0, 1], [k * b, a * b, k * a]]))

    options = {"fixed": {"k": 3.0, "points": 9}, "search": "local"}
    plain, helped = (talweg.calibrate(model, AB, TARGETS, jacobian=given, **options) for given in (None, jacobian))
    assert helped.standard_errors == pytest.approx(plain.standard_errors)
    assert helped.inference.caveat == "" and helped.nfev < plain.nfev / 1.5


def test_a_gradient_by_label_is_read_by_label():
    def gradient(a, b):
        return pd.Series({"b": 20 * (b - 2), "a": 2 * (a - 1)})

    result = talweg.minimize(lambda a, b: (a - 1) ** 2 + 10 * (b - 2) ** 2, AB, gradient=gradient, search="local")
    assert result.x == pytest.approx([1, 2]) and result.nfev < 25


def test_a_wrong_gradient_costs_calls_and_is_named():
    data = np.random.default_rng(0).normal(size=(100, 2))
    result = talweg.minimize(
        lambda x: ((data - x) ** 2).sum() / 2,
        [(-3, 4)] * 2,
        likelihood=True,
        gradient=lambda x: 130 * (x - data.mean(axis=0) - 0.3),
        search="local",
    )
    assert result.x == pytest.approx(data.mean(axis=0), abs=1e-6)
    assert list(result.standard_errors.values()) == pytest.approx([0.1, 0.1])
    assert "gradient does not agree" in result.inference.caveat
