"""Standard errors are those of the model's slopes, however curved or rough it is, and whatever the search."""

import math

import numpy as np
import pytest
from scipy import special, stats

import talweg

TARGETS = {f"m{i}": (value, 0.1) for i, value in enumerate([1, 2, 3, 2, 1, 4])}
SEARCHES = [{}, {"search": "local"}, {"rounds": 1, "budget": 900}, {"polish": "bfgs", "budget": 900}]


def six(a, b):
    return [a, b, a + b, a * b, 1.1 * a**2, b**2]


def errors(result):
    return np.array(list(result.standard_errors.values()))


def check(result, name):
    return next(check for check in result.checks if check.name == name)


@pytest.mark.parametrize("options", SEARCHES)
@pytest.mark.parametrize(("moment", "target"), [(math.sinh, 0), (math.exp, 1), (lambda a: math.tanh(3 * a) / 3, 0)])
def test_curvature_over_a_standard_error_is_no_roughness(moment, target, options):
    result = talweg.calibrate(lambda a: [moment(a)], {"a": (-10, 10)}, {"m": (target, 1)}, x0=[0.4], **options)
    assert errors(result) == pytest.approx([1], rel=1e-3)
    assert check(result, "standard_errors").passed


@pytest.mark.parametrize("bound", [3, 100])
@pytest.mark.parametrize("se", [0.05, 0.3, 2])
def test_a_share_that_levels_off_within_a_standard_error_is_smooth(se, bound):
    result = talweg.calibrate(lambda a: [special.expit(5 * a)], {"a": (-bound, bound)}, {"m": (0.6, se)}, x0=[0.1])
    assert errors(result) == pytest.approx([se / (5 * 0.6 * 0.4)], rel=1e-3)


@pytest.mark.parametrize("seed", range(24))
def test_curved_moments_have_their_analytic_errors(seed):
    rng = np.random.default_rng(seed)
    count, scales = rng.integers(1, 5), 10 ** rng.uniform(-2, 3, 4)
    scales, inner = scales[:count], rng.normal(size=(count + 3, count))
    se, truth = 10 ** rng.uniform(-2, -0.3), rng.uniform(-0.3, 0.3, count)

    def model(x):
        return np.sinh(u := inner @ (x / scales)) + u**2 / 4

    def jacobian(x):
        return (np.cosh(u := inner @ (x / scales)) + u / 2)[:, None] * inner / scales

    targets = {f"m{i}": (m + se * rng.normal() / 2, se) for i, m in enumerate(model(truth * scales))}
    options = SEARCHES[seed % 4] | {"jacobian": jacobian if seed % 3 else None, "seed": seed}
    result = talweg.calibrate(model, [(-2 * s, 2 * s) for s in scales], targets, **options)
    assert errors(result) == pytest.approx(se * np.linalg.norm(np.linalg.pinv(jacobian(result.x)), axis=1), rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_a_small_samples_likelihood_has_its_analytic_errors(seed):
    rng = np.random.default_rng(seed)
    count = (2, 4, 8)[seed % 3]
    design = np.c_[np.ones(60), 1 + rng.normal(size=(60, count - 1))] / 10 ** rng.uniform(-1, 1, count)
    limits = 3 / np.abs(design).mean(axis=0)
    counts = rng.poisson(np.exp(design @ (limits * rng.uniform(-0.03, 0.03, count))))

    def terms(x):
        return np.exp(design @ x) - counts * (design @ x)

    def gradient(x):
        return (np.exp(design @ x) - counts) @ design

    objective, options = (terms, lambda x: terms(x).sum())[seed % 2], {"gradient": gradient if seed % 4 < 2 else None}
    result = talweg.minimize(
        objective, [(-s, s) for s in limits], likelihood=True, search="local", errors="hessian", **options
    )
    hessian = design.T * np.exp(design @ result.x) @ design
    assert errors(result) == pytest.approx(np.diag(np.linalg.inv(hessian)) ** 0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tolerance", [1e-6, 1e-4])
def test_a_solver_that_starts_from_its_last_answer(tolerance, seed):
    last = 0.0

    def model(a, b):
        nonlocal last
        x = last
        while abs((last := 0.9 * x + 0.1 * a) - x) > tolerance:
            x = last
        return six(last, b)

    result = talweg.calibrate(model, dict.fromkeys("ab", (0, 3)), TARGETS, seed=seed)
    assert errors(result) == pytest.approx([0.0313, 0.0234], rel=0.04)


@pytest.mark.parametrize("seed", range(2))
def test_simulated_shares_of_many_parameters(seed):
    """Every moment jumps, and a weak direction's slope is easily lost among the jumps."""
    rng = np.random.default_rng(seed)
    loadings, draws = rng.normal(size=(40, 10)) + 1.5, np.sort(rng.normal(size=(40, 5000)))

    def shares(x):
        return np.array([np.searchsorted(row, index) for row, index in zip(draws, loadings @ x, strict=True)]) / 5000

    targets = {f"m{i}": (0.5 + 0.02 * rng.normal(), 0.02) for i in range(40)}
    result = talweg.calibrate(shares, [(-0.3, 0.4)] * 10, targets, budget=400, simulation_ratio=math.inf)
    slopes = stats.norm.pdf(loadings @ result.x)[:, None] * loadings
    assert errors(result) == pytest.approx(0.02 * np.linalg.norm(np.linalg.pinv(slopes), axis=1), rel=0.12)
    assert check(result, "interior").passed


@pytest.mark.parametrize("budget", [250, 320, 500])
def test_a_probit_is_soon_found_and_has_errors_on_any_budget(budget):
    rng = np.random.default_rng(budget)
    design = np.c_[np.ones(1000), rng.normal(size=(1000, 9))]
    signed = design * np.sign(design @ rng.normal(0, 0.5, 10) + rng.normal(size=1000))[:, None]
    result = talweg.maximize(
        lambda x: special.log_ndtr(signed @ x), [(-3, 3)] * 10, likelihood=True, budget=budget, errors="hessian"
    )
    mills = stats.norm.pdf(index := signed @ result.x) / stats.norm.cdf(index)
    hessian = signed.T * (mills * (mills + index)) @ signed
    assert errors(result) == pytest.approx(np.diag(np.linalg.inv(hessian)) ** 0.5, rel=0.01)
    assert result.history.value[:120].max() > result.fun - 0.005


def test_a_quadratic_model_of_many_parameters_is_smooth():
    rng = np.random.default_rng(0)
    linear, square = rng.normal(size=(2, 60, 30))

    def model(x):
        return linear @ x + (square @ x) ** 2 / 10

    targets = {f"m{i}": (m + 0.05 * rng.normal(), 0.05) for i, m in enumerate(model(np.full(30, 0.3)))}
    result = talweg.calibrate(model, [(-2, 2)] * 30, targets, search="local")
    assert "the steepest slope" in check(result, "gradient_zero").message


@pytest.mark.parametrize("bounds", [(0, 1e4), (0, 1e8), (0, 1e12), (-1e8, 1e8), (-1e20, 1e20), (0, math.inf)])
def test_wider_bounds_change_no_conclusion(bounds):
    result = talweg.calibrate(six, dict.fromkeys("ab", bounds), TARGETS)
    assert result.verdict == "agree" and all(check.passed for check in result.checks)
    assert result.x == pytest.approx([0.978955, 2.003277], abs=1e-5)
    assert errors(result) == pytest.approx([0.0313, 0.0234], rel=0.01)


@pytest.mark.parametrize("kind", ["number", "moments"])
def test_an_edge_of_feasible_is_named_where_there_are_no_standard_errors(kind):
    options = {"feasible": lambda a, b: a < 1.5, "budget": 500}
    if kind == "number":
        result = talweg.minimize(lambda a, b: (a - 2) ** 2 + (b - 2) ** 2, dict.fromkeys("ab", (0, 3)), **options)
    else:
        result = talweg.calibrate(lambda a, b: [a, b], dict.fromkeys("ab", (0, 3)), {"p": 2, "q": 2}, **options)
    assert check(result, "interior").message.startswith("a is on the edge of `feasible`.")


def test_no_search_gives_the_fit_and_the_errors_at_the_start():
    result = talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), TARGETS, x0=[1, 2], search="none")
    slopes = np.array([[1, 0], [0, 1], [1, 1], [2, 1], [2.2, 0], [0, 4]])
    assert (result.params, result.fun) == ({"a": 1, "b": 2}, pytest.approx(1))
    assert errors(result) == pytest.approx(0.1 * np.linalg.norm(np.linalg.pinv(slopes), axis=1))
    assert result.nfev <= 2 * 2 + 8
    assert result.verdict == "unconfirmed" and not check(result, "gradient_zero").passed


def test_no_search_stays_at_its_start_whatever_is_known(tmp_path):
    best = talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), TARGETS, out=tmp_path)
    for x0 in ([1.5, 1], best.x):
        for _ in range(2):
            result = talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), TARGETS, x0=x0, search="none", out=tmp_path)
            assert result.x.tolist() == list(x0) and np.isfinite(errors(result)).all()
    assert all(check.passed for check in result.checks)


def test_no_search_needs_a_start_at_which_the_model_works():
    with pytest.raises(ValueError, match="give it as x0"):
        talweg.minimize(sum, [(0, 1)], search="none")
    with pytest.raises(talweg.RunError, match="all 1 calls failed"):
        talweg.minimize(lambda x: math.log(x[0] - 0.5), [(0, 1)], x0=[0.2], search="none")


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 9])  # on the last two, a step along the tread changes the last digit
def test_the_jumps_of_a_threshold_make_no_ties_and_no_ridge(seed):
    rng = np.random.default_rng(seed)
    q, z = rng.random(150), rng.normal(size=150)
    y = z + (q > 0.4) * 0.6 + rng.normal(size=150)
    result = talweg.least_squares(lambda x: x[0] * z + (q > x[2]) * x[1] - y, [(-5, 5), (-5, 5), (0.15, 0.85)])
    lowest = min(np.linalg.lstsq(np.c_[z, q > cut], y)[1][0] for cut in q[(q > 0.15) & (q < 0.85)])
    assert result.fun - lowest <= result.tolerance < 0.5
    assert result.verdict != "several_optima" and set(result.unidentified) <= {"x2"}  # it is flat between observations


@pytest.mark.parametrize("seed", [0, 13, 15, 21])  # on which the first starts lie on the plateau
def test_a_cliff_beside_a_plateau_is_no_roughness(seed):
    def model(a, b):
        u, v = np.expm1(np.minimum([20 * a, 20 * b], 100)) + np.array([a, b])
        return [u + v / 3, v - u / 5, u + v]

    result = talweg.calibrate(model, dict.fromkeys("ab", (-40, 100)), dict.fromkeys("pqr", (0, 0.1)), seed=seed)
    assert result.x == pytest.approx([0, 0], abs=0.001) and result.tolerance < 1
