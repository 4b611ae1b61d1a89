"""Standard errors of arrays, under constraints, with uncertain fixed values, and of derived quantities."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, stats

import talweg

LOCAL = {"scan": None, "anneal": None, "budget": 3000}
LOADINGS = np.array([[1, 0.5], [0.2, -1], [2, 1.5], [0, 1]])
PULL = np.array([1, -2, 0.5, 3])  # of the fixed value
SE = np.array([0.01, 0.02, 0.03, 0.015])
OBSERVED = LOADINGS @ [0.3, 0.6] + PULL * 0.04 + [0.01, -0.02, 0.015, 0.02]
TARGETS = {name: (value, se) for name, value, se in zip("wxyz", OBSERVED, SE, strict=True)}
SENSITIVITY = np.linalg.pinv(LOADINGS / SE[:, None]) / SE
COVARIANCE = SENSITIVITY * SE**2 @ SENSITIVITY.T
AB = dict.fromkeys("ab", (-2, 2))


def model(a, b, r):
    return dict(zip("wxyz", LOADINGS @ [a, b] + PULL * r, strict=True)) | {"sum": a + b + r}


def linear(function=model, **options):
    return talweg.calibrate(function, AB, TARGETS, **(LOCAL | {"fixed": {"r": 0.04}} | options))


def errors(result, kind=None):
    return np.array(list(result.inference.standard_errors[kind or result.inference.method].values()))


def test_worst_case_errors_are_given_only_where_correlations_are_unknown():
    assert errors(linear(simulation_ratio=1), "worst_case") == pytest.approx(np.abs(SENSITIVITY) @ SE * math.sqrt(2))
    assert "worst_case" not in linear(covariance=np.diag(SE**2) + 1e-6).inference.standard_errors


def test_uncertain_fixed_values_widen_everything_and_are_paid_for_once(tmp_path):
    calls = []

    def counted(a, b, r):
        calls.append((a, b, r))
        return model(a, b, r)

    result, pull = linear(counted, fixed_se={"r": 0.005}), -SENSITIVITY @ PULL
    assert len(calls) == result.nfev
    assert sorted({r for *_, r in calls}) == pytest.approx([0.035, 0.04, 0.045])
    assert result.x == pytest.approx(linear().x)
    assert [row["r"] for row in result.inference.fixed_sensitivity.values()] == pytest.approx(pull)
    assert errors(result) == pytest.approx(np.hypot(errors(linear()), 0.005 * pull))
    assert errors(result, "without_fixed") == pytest.approx(errors(linear()))
    total = math.sqrt(COVARIANCE.sum() + (0.005 * (pull.sum() + 1)) ** 2)
    assert result.moments[-1].model_se == pytest.approx(total)
    assert result.derive(lambda a, b, r: a + b + r)["se"].item() == pytest.approx(total)
    whiten = np.linalg.inv(np.linalg.cholesky(np.diag(SE**2) + np.outer(PULL, PULL) * 0.005**2))
    hansen = np.linalg.lstsq(whiten @ LOADINGS, whiten @ (OBSERVED - 0.04 * PULL))[1][0]
    assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(hansen), 2)

    first = linear(fixed_se={"r": 0.005}, out=tmp_path)
    (tmp_path / "result.json").unlink()
    again = linear(fixed_se={"r": 0.005}, out=tmp_path)
    assert (again.nfev, again.inference.standard_errors) == (first.nfev, first.inference.standard_errors)
    assert talweg.load(tmp_path).inference.fixed_sensitivity == first.inference.fixed_sensitivity


def test_an_uncertain_fixed_value_in_a_likelihood():
    def value(a, b, r):
        return ((LOADINGS @ [a, b] + PULL * r - OBSERVED) / SE) ** 2 / 2

    result = talweg.minimize(value, AB, likelihood=True, fixed={"r": 0.04}, fixed_se={"r": 0.005}, **LOCAL)
    assert errors(result) == pytest.approx(np.hypot(np.diag(COVARIANCE) ** 0.5, 0.005 * SENSITIVITY @ PULL), rel=1e-5)


def test_a_fixed_value_that_cannot_move_is_named():
    result = linear(lambda a, b, r: model(a, b, r if r == 0.04 else math.nan), fixed_se={"r": 0.005})
    assert "fails when r moves" in result.inference.caveat


def test_derived_quantities_by_the_delta_method(tmp_path):
    linear(out=tmp_path)
    result, draws = talweg.load(tmp_path), np.random.default_rng(0).standard_normal(200_000)
    a, b = result.x
    table = result.derive(
        lambda a, b: {"ratio": a / b, "pair": [a, 2 * b], "share": np.mean(draws < a), "steep": math.exp(40 * a)}
    )
    slopes = np.array([[1 / b, -a / b**2], [1, 0], [0, 2], [stats.norm.pdf(a), 0], [40 * math.exp(40 * a), 0]])
    expected = np.diag(slopes @ COVARIANCE @ slopes.T) ** 0.5
    assert table.index.tolist() == ["ratio", "pair[0]", "pair[1]", "share", "steep"]
    assert table["se"].tolist() == pytest.approx(expected, rel=0.05)
    assert table["se"].iloc[[0, 1, 2, 4]].tolist() == pytest.approx(expected[[0, 1, 2, 4]], rel=1e-5)
    assert tuple(table.loc["pair[0]", ["low", "high"]]) == pytest.approx(result.inference.intervals["a"])
    with pytest.raises(ValueError, match="needs 'c'"):
        result.derive(lambda c: c)
    with pytest.raises(ValueError, match="returned None"):
        result.derive(lambda a: None)


def test_nothing_is_derived_from_a_parameter_without_a_standard_error():
    result = talweg.calibrate(lambda x: x, [(0, 1)] * 2, {"m": (2, 0.1), "n": (0.5, 0.1)}, **LOCAL)
    with pytest.warns(UserWarning, match="for first, since x0 has none: on the upper bound"):
        table = result.derive(lambda x: {"first": x[0], "second": x[1]})
    assert table["se"].tolist() == pytest.approx([math.nan, 0.1], nan_ok=True)


def test_a_transition_matrix_from_counts():
    counts = np.array([[60, 30, 10], [20, 150, 30], [5, 15, 80]])
    shares, bounds = counts / counts.sum(axis=1, keepdims=True), {"P": {"type": "simplex", "shape": (3, 3)}}
    result = talweg.maximize(lambda **p: (counts * np.log(p["P"])).sum(), bounds, likelihood=True, **LOCAL)
    expected = np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True))
    assert result.standard_errors["P"] == pytest.approx(expected, rel=1e-3)
    assert result.derive(lambda **p: p["P"][0, :2].sum())["se"].item() == pytest.approx(expected[0, 2], rel=1e-3)


def test_the_entries_of_a_covariance_matrix():
    data = np.random.default_rng(0).normal(size=(300, 3)) @ [[1, 0.5, 0], [0, 1, -0.4], [0, 0, 2]]
    seen = data.T @ data / 300

    def log_likelihood(sigma):
        return -150 * (np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, seen)))

    bounds = {"sigma": {"type": "covariance", "shape": 3, "bounds": (0.1, 10)}}
    result = talweg.maximize(log_likelihood, bounds, likelihood=True, **LOCAL)
    expected = np.sqrt((seen**2 + np.outer(np.diag(seen), np.diag(seen))) / 300)
    assert result.standard_errors["sigma"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("correlated", [0, 5e-5])
def test_an_exact_target_passes_on_its_whole_error(correlated):
    covariance = np.diag(SE**2) + correlated * (1 - np.eye(4))
    weights = np.diag(np.r_[0, SE[1:] ** -2])
    system = np.block([[LOADINGS.T @ weights @ LOADINGS, LOADINGS[:1].T], [LOADINGS[:1], np.zeros((1, 1))]])
    sensitivity = np.linalg.solve(system, np.vstack([LOADINGS.T @ weights, np.eye(4)[0]]))[:2]
    options = {"covariance": covariance} if correlated else {}
    result = linear(exact=["w"], x0=sensitivity @ (OBSERVED - 0.04 * PULL), **options)
    assert errors(result) == pytest.approx(np.diag(sensitivity @ covariance @ sensitivity.T) ** 0.5)
    assert (result.moments[0].exact, result.moments[0].model_se) == (True, pytest.approx(SE[0]))
    free = linear(**options).inference
    assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(free.j_statistic), 2)


@pytest.mark.parametrize("kind", ["moments", "likelihood"])
@pytest.mark.parametrize(
    "constraint",
    ["length == 1", "length <= 1", *(optimize.NonlinearConstraint(lambda x: x @ x, low, 1) for low in (1, -np.inf))],
)
def test_errors_along_a_circle(kind, constraint):
    """The point of a circle nearest to (0.9, 1.2). In a likelihood, the circle's curvature adds to the information."""
    options = LOCAL | {"x0": [0.6, 0.8 - 1e-15], "constraints": [constraint], "polish": None}
    if kind == "moments":
        targets = {"m": (0.9, 0.1), "n": (1.2, 0.1)}
        result = talweg.calibrate(lambda a, b: {"m": a, "n": b, "length": a * a + b * b}, AB, targets, **options)
        assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(25, rel=1e-3), 1)
    else:

        def value(a, b):
            return {"value": 50 * ((a - 0.9) ** 2 + (b - 1.2) ** 2), "length": a * a + b * b}

        result = talweg.minimize(value, AB, likelihood=True, **options)
    assert errors(result) == pytest.approx(np.array([0.08, 0.06]) / (1.5**0.5 if kind == "likelihood" else 1), rel=1e-3)
    assert "as binding" in result.inference.caveat


@pytest.mark.parametrize("factor", [1, 1.2])
def test_a_jacobian_saves_the_differences_unless_it_is_wrong(factor):
    result = linear(jacobian=lambda a, b, r: factor * np.vstack([LOADINGS, [1, 1]]))
    assert errors(result) == pytest.approx(np.diag(COVARIANCE) ** 0.5)
    assert ("jacobian does not agree" in result.inference.caveat) == (factor != 1)


def test_many_independent_targets_need_no_square_matrix():
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(size=(6000, 2)), rng.normal(size=6000)
    targets = {f"m{i}": (value, 1.0) for i, value in enumerate(noise.tolist())}
    tracemalloc.start()
    result = talweg.calibrate(loadings.dot, [(-1, 1)] * 2, targets, **(LOCAL | {"budget": 80}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 4
    assert errors(result) == pytest.approx(np.linalg.norm(np.linalg.pinv(loadings), axis=1))
    assert result.inference.j_statistic == pytest.approx(np.linalg.lstsq(loadings, noise)[1][0])
    assert result.inference.j_degrees == 5998


@pytest.mark.parametrize("kind", ["moments", "likelihood"])
def test_noise_that_was_averaged_out_widens_the_errors_a_little(kind):
    rng = np.random.default_rng(0)

    def noisy(a, b, r):
        return LOADINGS @ [a, b] + PULL * r + SE * rng.normal(size=4)

    def value(a, b, r):
        return np.sum(((LOADINGS @ [a, b] + PULL * r - OBSERVED) / SE) ** 2) / 2 + 0.3 * rng.normal()

    options = {"fixed": {"r": 0.04}, "budget": 400}
    if kind == "moments":
        result, exact = talweg.calibrate(noisy, AB, TARGETS, simulation_ratio=1, **options), linear()
        assert [fit.model for fit in result.moments] == pytest.approx(
            [fit.model for fit in exact.moments[:4]], abs=0.01
        )
        assert result.inference.j_statistic == pytest.approx(exact.inference.j_statistic, abs=1.5)
    else:
        result = talweg.minimize(value, AB, likelihood=True, **options)
    assert errors(result) == pytest.approx(1.02 * np.diag(COVARIANCE) ** 0.5, rel=0.12)
    assert "check" not in result.history["stage"].iloc[-2:].tolist()
