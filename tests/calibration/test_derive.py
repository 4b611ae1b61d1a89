"""The intervals of derived quantities, against closed forms."""

import dataclasses
import functools
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import talweg

Z = stats.norm.ppf(0.975)
COVARIANCE = np.array([[1, 0.6], [0.6, 1]])
DRAWS = np.random.default_rng(0).normal(size=5000)


def normal(estimate, covariance, bounds=None, **options):
    """A result with these estimates and this covariance."""
    estimate, covariance = np.atleast_1d(estimate) * 1.0, np.atleast_2d(covariance)
    bounds = bounds or [(-50, 50)] * estimate.size
    return talweg.calibrate(lambda x: x, bounds, estimate, covariance=covariance, search="none", x0=estimate, **options)


def ends(result, function):
    return tuple(result.derive(function)[["low", "high"]].iloc[0])


def counted(function):
    def wrapped(x):
        wrapped.calls += 1
        return function(x)

    wrapped.calls = 0
    return wrapped


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "rising",
    [lambda r: 1 / (1 - r), lambda r: math.exp(200 * r), lambda r: -1 / math.log2(r), lambda r: special.ndtr(5 * r)],
)
def test_a_monotone_function_maps_the_ends(rising, unit):
    result = normal(0.93 * unit, (0.025 * unit) ** 2, [(0, 0.9999 * unit)])
    function = counted(lambda x: rising(x[0] / unit))
    assert ends(result, function) == pytest.approx([rising(0.93 - 0.025 * Z), rising(0.93 + 0.025 * Z)], rel=1e-4)
    assert function.calls <= 16


@pytest.mark.parametrize(
    ("bound", "expected"), [(0.999, (1 / 0.079, 1000)), (1, (1 / 0.079, math.inf)), (2, (-math.inf, math.inf))]
)
def test_a_pole_beyond_a_bound_on_it_and_within_it(bound, expected):
    row = normal(0.97, 0.025**2, [(0, bound)]).derive(lambda x: 1 / (1 - x.item())).iloc[0]
    assert (row.se, row.low, row.high) == pytest.approx((0.025 / 0.03**2, *expected), rel=1e-3)


def test_the_interval_of_a_ratio_is_fiellers():
    roots = np.sort(np.roots([2.5**2 - Z**2, -2 * (3 * 2.5 - 0.6 * Z**2), 9 - Z**2]))
    assert ends(normal([3, 2.5], COVARIANCE), lambda x: x[0] / x[1]) == pytest.approx(roots, rel=2e-3)
    assert ends(normal([0.2, 1.5], COVARIANCE), lambda x: x[0] / x[1]) == (-math.inf, math.inf)


def test_the_least_value_may_lie_inside_the_region():
    result = normal([0.3, 0.4], np.eye(2))
    assert ends(result, lambda x: x[0] ** 2) == (0, pytest.approx((0.3 + Z) ** 2))
    assert ends(result, lambda x: abs(x[0])) == (0, pytest.approx(0.3 + Z, rel=0.01))
    assert ends(result, lambda x: x @ x) == (0, pytest.approx((0.5 + Z) ** 2, rel=0.01))
    assert ends(result, lambda x: 1 + x[1] ** 2)[0] == pytest.approx(1)


def test_a_function_that_is_flat_or_rough_at_the_estimate():
    result = normal(0.3, 1)
    assert ends(result, lambda x: max(x[0] - 2, 0)) == pytest.approx((0, Z - 1.7))
    share = counted(lambda x: np.mean(x[0] / 10 > DRAWS))
    assert ends(result, share) == pytest.approx([np.mean((0.3 + side * Z) / 10 > DRAWS) for side in (-1, 1)], abs=1e-3)
    assert share.calls <= 20


def test_failures_are_left_out_and_named():
    with pytest.warns(UserWarning, match="fails in a part of the confidence region.*ValueError"):
        assert ends(normal(1, 1), lambda x: math.sqrt(x[0])) == pytest.approx((0, math.sqrt(1 + Z)), abs=0.01)
    with pytest.warns(UserWarning, match="fails near the estimate"):
        assert np.isnan(ends(normal(1, 1), lambda x: {1.0: 1.0}[x[0]])).all()


def test_the_region_keeps_to_the_limits_of_the_parameters_that_matter():
    result = normal([0.4, 0.5], 0.01 * COVARIANCE, [(0, 1), (0.45, 1)])
    assert ends(result, lambda x: x[0]) == pytest.approx(result.inference.intervals["x0"])
    assert ends(result, lambda x: x[1]) == (0.45, pytest.approx(0.5 + 0.1 * Z))
    corner = 0.45 + 0.4 + 0.1 * (-0.3 - 0.8 * math.sqrt(Z**2 - 0.25))
    assert ends(result, lambda x: x.sum())[0] == pytest.approx(corner, rel=1e-3)
    tied = normal([0.4, 0.5], 0.01 * COVARIANCE, constraints=["x[0] + x[1] <= 1"])
    assert ends(tied, lambda x: x.sum()) == pytest.approx((0.9 - Z * math.sqrt(0.032), 1))


def test_a_correlation_stays_below_one():
    seen, bounds = np.array([[1, 0.95], [0.95, 1]]), {"s": {"type": "covariance", "shape": 2, "bounds": (0.1, 9)}}
    targets = {"a": (1, 0.05), "b": (0.95, 0.05), "c": (1, 0.05)}
    result = talweg.calibrate(lambda s: s[np.triu_indices(2)], bounds, targets, x0={"s": seen}, search="none")
    assert 0.995 < ends(result, lambda s: s[0, 1] / math.sqrt(s[0, 0] * s[1, 1]))[1] <= 1


def test_the_entries_of_an_array_share_their_calls():
    loadings = np.random.default_rng(0).normal(size=(500, 5))
    linear = counted(loadings.dot)
    table = normal(np.ones(5), np.eye(5)).derive(linear)
    assert table["high"].tolist() == pytest.approx(loadings.sum(axis=1) + Z * np.linalg.norm(loadings, axis=1))
    assert linear.calls < 100

    responses, horizons = counted(lambda x: x[0] * x[1] ** horizons), np.arange(40)
    table, angles = normal([1, 0.8], 0.002 * COVARIANCE).derive(responses), np.linspace(0, 2 * np.pi, 2000)
    edge = [1, 0.8] + Z * np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.cholesky(0.002 * COVARIANCE).T
    values = edge[:, :1] * edge[:, 1:] ** horizons
    assert table[["low", "high"]].to_numpy() == pytest.approx(np.c_[values.min(axis=0), values.max(axis=0)], rel=0.02)
    assert responses.calls < 80


def test_each_quantity_has_the_fewest_degrees_among_its_own_parameters():
    result = normal([0, 0], COVARIANCE)
    result = dataclasses.replace(result, inference=dataclasses.replace(result.inference, degrees={"x0": 4, "x1": 30}))
    table = result.derive(lambda x: [x[0], x[1], x.sum()])
    assert (table["high"] / table["se"]).tolist() == pytest.approx(stats.t.ppf(0.975, [4, 30, 4]))


def test_a_regression_of_an_earlier_release_keeps_its_t():
    result = talweg.least_squares(lambda a: a - DRAWS[:5], {"a": (-5, 5)}, search="local", errors="classical")
    older = dataclasses.replace(result, inference=dataclasses.replace(result.inference, degrees={}, inverse_hessian={}))
    assert ends(older, lambda a: a) == pytest.approx(stats.ttest_1samp(DRAWS[:5], 0).confidence_interval(), rel=1e-5)


def test_correlated_fixed_values_from_a_first_step():
    targets = {"m": (2, 0.02), "n": (2.1, 0.02)}
    bounds = {"b": {"bounds": (-5, 5), "shape": 2}}
    first = talweg.calibrate(lambda b: [b.sum(), b[0] + 1.1 * b[1]], bounds, targets, search="local")
    second = talweg.calibrate(lambda k, b: [k + b.sum()], {"k": (-5, 5)}, {"o": (3, 0.02)}, fixed_from=first)
    table = second.derive(lambda k, b: [k, b.sum(), k + b.sum()])
    assert table["se"].tolist() == pytest.approx([0.02 * math.sqrt(2), 0.02, 0.02], rel=1e-4)
    assert second.test("b[0] + b[1] == 1.96").statistic == pytest.approx(4, rel=1e-3)


def test_the_worst_case_is_that_of_the_quantity_itself():
    targets = {"m": (1, 0.1), "n": (2, 0.2)}
    result = talweg.calibrate(lambda x: x, [(-5, 5)] * 2, targets, search="local", errors="worst_case")
    assert ends(result, lambda x: x[1] - x[0]) == pytest.approx((1 - 0.3 * Z, 1 + 0.3 * Z), rel=1e-4)
    assert result.test("x[0] == x1").statistic == pytest.approx(1 / 0.09, rel=1e-4)


def test_the_function_gets_what_the_model_gets():
    def model(a, wages, grid, tax):
        wages += 1  # each call has its own copy
        return [a * wages.sum() + grid[-1] * (1 - tax)]

    fixed = {"wages": np.zeros(2), "tax": 0.5}
    options = {"fixed": fixed, "fixed_se": {"tax": 0.1}, "setup": lambda tax: {"grid": np.array([0, 4 * tax])}}
    result = talweg.calibrate(model, {"a": (-5, 5)}, {"m": (3, 0.1)}, search="local", **options)
    for function in (model, lambda **given: model(**given)):
        assert result.derive(function).iloc[0][["estimate", "se"]].tolist() == pytest.approx([3, 0.1], rel=1e-3)
    assert result.derive(lambda grid: grid[-1])["se"].item() == pytest.approx(0.4)
    assert result.derive(functools.partial(model, tax=1))["estimate"].item() == pytest.approx(2, rel=1e-4)
    with pytest.raises(ValueError, match="needs 'grid'; a loaded or copied result lacks args and what setup made"):
        pickle.loads(pickle.dumps(result)).derive(lambda a, grid: a)

    result = talweg.least_squares(lambda x, y: x - y, [(-5, 5)], args=(DRAWS[:9],), search="local")
    assert result.derive(lambda x, y: x[0] - y.mean())["estimate"].item() == pytest.approx(0, abs=1e-6)
    assert result.derive(lambda x, k=1: k * x[0])["se"].item() == pytest.approx(result.standard_errors["x0"])
