"""Wald tests and comparisons of fits, against statsmodels and closed forms."""

import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import talweg

RNG = np.random.default_rng(0)
X = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
Y = X @ [1, 0.3, 0.1] + RNG.normal(size=60) * (0.5 + np.abs(X[:, 1]))
COUNTS = RNG.poisson(np.exp(X @ [0.5, 0.2, 0]) * RNG.gamma(2, 0.5, 60))
LOADINGS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 2, -1.0]])
SE = np.array([0.1, 0.2, 0.05, 0.3, 0.1])
TARGETS = dict(zip("vwxyz", zip([1, 0.3, 0.05, 1.5, 0.3], SE, strict=True), strict=True))


def bounds(fixed=()):
    return {name: (-5, 5) for name in "abc" if name not in fixed}


def regression(fixed=None, **options):
    return talweg.least_squares(
        lambda a, b, c: X @ [a, b, c] - Y, bounds(fixed or ()), fixed=fixed, search="local", **options
    )


def poisson(fixed=None, **options):
    def terms(a, b, c):
        return COUNTS * (X @ [a, b, c]) - np.exp(X @ [a, b, c])

    return talweg.maximize(terms, bounds(fixed or ()), fixed=fixed, likelihood=True, search="local", **options)


def moments(fixed=None, targets=TARGETS, **options):
    free = bounds(fixed or ())
    return talweg.calibrate(lambda a, b, c: LOADINGS @ [a, b, c], free, targets, fixed=fixed, search="local", **options)


def figures(test):
    return test.statistic, test.degrees, test.pvalue


def test_both_tests_of_a_classical_regression_are_the_f_test():
    result, theirs = regression(errors="classical"), sm.OLS(Y, X).fit().f_test("x1 = x2, const = 1")
    expected = pytest.approx((2 * theirs.fvalue, 2, theirs.pvalue), rel=1e-5)
    assert figures(result.test("b == c", "a = 1")) == expected
    assert figures(result.test(["b == c", "2*c == 2*b", "a == 1"])) == expected
    assert figures(result.test(regression({"a": 1}, constraints=["b == c"]))) == expected
    assert str(result.test("b == c", "a = 1")).startswith(
        f"Wald test of b == c, a = 1: {2 * theirs.fvalue:.4g} on 2 deg"
    )


@pytest.mark.parametrize("fit", [regression, poisson, moments])
def test_one_restriction_agrees_with_the_interval(fit):
    result = fit()
    assert result.test(f"b == {result.inference.intervals['b'][1]}").pvalue == pytest.approx(0.05)


def test_a_likelihood_under_the_textbooks_assumptions():
    result, theirs = poisson(errors="hessian"), sm.Poisson(COUNTS, X).fit(disp=False)
    wald = theirs.wald_test("x1 = 0, x2 = 0", scalar=True)
    assert figures(result.test("b == c == 0")) == pytest.approx((wald.statistic, 2, wald.pvalue), rel=1e-3)
    found = result.test(poisson({"b": 0, "c": 0}))
    assert figures(found) == pytest.approx((theirs.llr, 2, theirs.llr_pvalue), rel=1e-4)


def test_with_estimated_errors_the_statistic_is_hotellings():
    result = moments()
    few = dataclasses.replace(
        result, inference=dataclasses.replace(result.inference, degrees={"a": 3, "b": 9, "c": 20})
    )
    found = few.test("b == 0", "c == 0")
    assert found.pvalue == pytest.approx(stats.f.sf(found.statistic * 8 / 18, 2, 8))


def test_formulas_arrays_and_fixed_values():
    targets, options = {"m": (2, 0.1), "n": (4, 0.2)}, {"fixed": {"k": 0.4, "r": 2.3}, "fixed_se": {"r": 0.2}}
    result = talweg.calibrate(lambda b, k, r: b, {"b": {"bounds": (1, 9), "shape": 2}}, targets, **options)
    assert result.test("b[0] / b[1] == k").statistic == pytest.approx(0.01 / (2 * 0.025**2), rel=1e-4)
    assert result.test("b[0] == r").statistic == pytest.approx(0.09 / 0.05, rel=1e-4)
    assert figures(result.test("b == 3"))[:2] == pytest.approx((125, 2), rel=1e-4)


@pytest.mark.parametrize("options", [{"weights": "optimal"}, {"weights": "identity", "simulation_ratio": 1}])
def test_in_a_linear_model_the_distance_test_of_one_restriction_is_walds(options):
    result, restricted = moments(**options), moments(constraints=["b == 2*c"], **options)
    expected = (restricted.fun - result.fun, 1, result.test("b == 2*c").pvalue)
    assert figures(result.test(restricted)) == pytest.approx(expected, rel=1e-4)


def test_the_distance_test_keeps_its_size_under_any_weights():
    result, restricted = moments(weights="identity"), moments({"b": 0, "c": 0}, weights="identity")
    gaps = np.random.default_rng(0).normal(size=(100_000, 5)) * SE
    rises = sum(sign * np.square(gaps @ np.linalg.qr(LOADINGS[:, :k])[0]).sum(axis=1) for sign, k in [(1, 3), (-1, 1)])
    at_the_margin = dataclasses.replace(restricted, fun=result.fun + np.quantile(rises, 0.95))
    assert result.test(at_the_margin).pvalue == pytest.approx(0.05, abs=0.005)


def test_a_restricted_model_in_other_terms():
    result, options = moments(weights="identity"), {"weights": "identity", "search": "local"}
    held = talweg.calibrate(lambda a, b: LOADINGS @ [a, b, 0], bounds("c"), TARGETS, **options)
    assert result.test(held).pvalue == pytest.approx(result.test("c == 0").pvalue, rel=1e-4)
    tied = talweg.calibrate(lambda a, b: LOADINGS @ [a, b, b], bounds("c"), TARGETS, **options)
    assert result.test(tied).pvalue >= result.test("b == c").pvalue


def test_two_steps_of_gmm():
    def fit(fixed):
        instruments = np.c_[X, X[:, 1] * X[:, 2]]
        return talweg.gmm(lambda a, b, c: instruments * (Y - X @ [a, b, c])[:, None], bounds(fixed), fixed=fixed)

    result, restricted = fit({}), fit({"c": 0})
    assert result.test(restricted).pvalue == pytest.approx(result.test("c == 0").pvalue, abs=0.1)
    assert figures(result.test(dataclasses.replace(restricted, fun=result.fun - 0.1))) == (0, 1, 1)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        (["a <= b"], "is an inequality"),
        (["a == bb"], "'bb' .* did you mean 'b'"),
        (["exp(a) == 1"], "cannot be read"),
        (["a == 1", "a == 2"], "contradict"),
        (["c == 1"], "held it fixed"),
        (["a / c == 1"], "gives no number"),
        (["1 == 1"], "mere numbers"),
        ([], "nothing to test"),
        ([3], "found 3"),
    ],
)
def test_texts_that_are_refused(restrictions, message):
    with pytest.raises(ValueError, match=message):
        moments({"c": 0}).test(*restrictions)


def test_results_that_are_refused():
    result, restricted = moments(), moments({"c": 0})
    bound = talweg.calibrate(lambda a, b: LOADINGS @ [a, b, 0], {"a": (2, 3), "b": (-5, 5)}, TARGETS)
    for first, second, message in [
        (result, result, "no fewer free parameters"),
        (restricted, result, "swap the two"),
        (result, regression({"c": 0}), "differ in their kind"),
        (result, moments({"c": 0}, weights="identity"), "differ in their weights"),
        (moments(weights=np.eye(5)), moments({"c": 0}, weights=np.diag(SE)), "differ in their weights"),
        (result, moments({"c": 0}, TARGETS | {"v": (2, 0.1)}), "differ in their targets"),
        (restricted, moments({"b": 0, "c": 1.0}), "differ in their fixed c"),
        (moments(constraints=["a == b"]), moments({"b": 0, "c": 0}), "a direction that this one holds"),
        (result, dataclasses.replace(restricted, fun=result.fun - 1), "fits better"),
        (result, bound, "a has no standard error in the restricted result"),
        (bound, "a == 2", "a has no standard error: on the lower bound"),
        (talweg.minimize(lambda a: a * a, {"a": (-1, 1)}, budget=9), "a == 0", "has no standard errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.test(second)


@pytest.mark.parametrize(
    ("distinct", "repeats"),
    [
        (["a == b"], ["a / b == 1"]),
        (["a / b == 1"], ["b == a", "a**3 == b**3"]),
        (["a == 0.5"], ["1 / a == 2"]),
        (["a * b == 0.4", "c == 0"], ["a == 0.4 / b + c"]),
        (["a == 1", "b / a == 0.5"], ["b == 0.5"]),
    ],
)
def test_a_restriction_that_follows_from_others_counts_once_in_any_form(distinct, repeats):
    result = moments()
    assert result.test(*distinct).degrees == len(distinct)
    assert figures(result.test(*distinct, *repeats)) == pytest.approx(figures(result.test(*distinct)), rel=1e-5)


def test_a_restriction_that_is_an_inequality_is_refused_where_it_binds():
    def fit(fixed, *constraints):
        def model(a, b, c):
            return dict(zip(TARGETS, LOADINGS @ [a, b, c], strict=True)) | {"product": a * b}

        return talweg.calibrate(model, bounds(fixed), TARGETS, fixed=fixed, constraints=constraints, search="local")

    with pytest.raises(ValueError, match="held by an inequality, in product >= 1"):
        fit({}).test(fit({}, "product >= 1"))
    slack = fit({}).test(fit({"c": 0}, "product <= 9"))
    assert figures(slack) == pytest.approx(figures(moments().test(moments({"c": 0}))), rel=1e-4)
