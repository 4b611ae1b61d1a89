"""Standard errors against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats

import talweg
from talweg.inference.survey import Survey

UNIT = (0, 1)
AB, ABC = dict.fromkeys("ab", UNIT), dict.fromkeys("abc", UNIT)
DRAWS = np.random.default_rng(0).standard_normal(10_000)
SAMPLE = 1 + 2 * np.random.default_rng(1).standard_t(8, 400)
LOADINGS = np.array([[1, 0.5], [0.2, -1], [2, 1.5], [0, 1]])
COVARIANCE = 1e-4 * (np.diag([1, 2, 3, 4]) + 0.7)
OBSERVED = LOADINGS @ [0.3, 0.6] + [0.01, -0.02, 0.015, 0.02]
TARGETS = dict(zip("wxyz", OBSERVED, strict=True))


def errors(result):
    return np.array(list(result.standard_errors.values()))


def check(result, name):
    return next(check for check in result.checks if check.name == name)


def each(*values, se=0.01):
    return {f"m{i}": (value, se) for i, value in enumerate(values)}


def linear(**options):
    return talweg.calibrate(LOADINGS.dot, [UNIT] * 2, TARGETS, covariance=COVARIANCE, **({"budget": 200} | options))


@pytest.mark.parametrize(
    ("weights", "matrix", "ratio"),
    [
        ("identity", np.eye(4), None),
        (None, np.diag(1 / np.diag(COVARIANCE)), 4),
        ("optimal", np.linalg.inv(COVARIANCE), 1),
    ],
)
def test_sandwich_sensitivity_and_j_test_of_a_linear_model(weights, matrix, ratio):
    result = linear(weights=weights, simulation_ratio=ratio)
    found, factor = result.inference, 1 + 1 / ratio if ratio else 1
    sensitivity = np.linalg.solve(LOADINGS.T @ matrix @ LOADINGS, LOADINGS.T @ matrix)
    covariance = factor * sensitivity @ COVARIANCE @ sensitivity.T
    assert result.x == pytest.approx(sensitivity @ OBSERVED)
    assert errors(result) == pytest.approx(np.sqrt(np.diag(covariance)))
    assert found.covariance["x0"]["x1"] == pytest.approx(covariance[0, 1])
    assert list(found.sensitivity["x1"].values()) == pytest.approx(sensitivity[1])
    assert found.intervals["x0"] == pytest.approx(stats.norm.interval(0.95, result.x[0], errors(result)[0]))
    # In a linear model, J under any weights is the minimum under the optimal ones.
    whiten = np.linalg.inv(np.linalg.cholesky(factor * COVARIANCE))
    hansen = np.linalg.lstsq(whiten @ LOADINGS, whiten @ OBSERVED)[1][0]
    assert (found.j_statistic, found.j_degrees) == (pytest.approx(hansen), 2)
    assert found.j_pvalue == pytest.approx(stats.chi2.sf(hansen, 2))


def test_a_model_that_misses_its_targets_fails_the_j_test():
    result = talweg.calibrate(lambda a: [a, a], {"a": UNIT}, each(0.4, 0.5), budget=100)
    assert result.inference.j_statistic == pytest.approx(50)
    assert not check(result, "j_test").passed


def test_shares_that_sum_to_one_count_once():
    covariance = 1e-4 * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    targets = {"in": 0.4, "out": 0.6, "other": 0.41}
    result = talweg.calibrate(lambda a: [a, 1 - a, a], {"a": UNIT}, targets, covariance=covariance, budget=100)
    assert result.standard_errors["a"] == pytest.approx(0.01 * math.sqrt(5) / 3)
    assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(0.5), 1)


@pytest.mark.parametrize("budget", [100, 400])
def test_a_step_shaped_moment_has_its_true_standard_error_not_zero(budget):
    result = talweg.calibrate(
        lambda p: {"share": np.mean(p > DRAWS)}, {"p": (-3, 3)}, {"share": (0.6, 0.01)}, budget=budget
    )
    assert result.params["p"] == pytest.approx(0.253, abs=0.03)
    assert result.standard_errors["p"] == pytest.approx(0.01 / stats.norm.pdf(0.253), rel=0.06)


def test_jumps_count_although_the_moment_is_smooth_between_them():
    """The slope of E[(1 + p) 1(z < p)] at 0 is 0.9, of which tiny steps would see 0.5."""
    result = talweg.calibrate(lambda p: [(1 + p) * np.mean(p > DRAWS)], {"p": (-1, 1)}, each(0.5), budget=200)
    assert result.standard_errors["p"] == pytest.approx(2**0.5 * 0.01 / 0.899, rel=0.1)  # taken to be simulated


def test_rough_slopes_of_nearly_collinear_parameters():
    draws = np.random.default_rng(0).standard_normal(100_000)  # the density of 10,000 is a tenth off the normal's

    def model(a, b):
        return [np.mean(a + b > draws), np.mean(a + 0.7 * b > draws[::-1])]

    bounds = dict.fromkeys("ab", (-2, 2))
    result = talweg.calibrate(
        model, bounds, each(*model(0.0, 0.0), se=0.005), x0=[0, 0], budget=300, simulation_ratio=math.inf
    )
    inverse = np.linalg.inv(stats.norm.pdf(0) * np.array([[1, 1], [1, 0.7]]))
    assert errors(result) == pytest.approx(0.005 * np.linalg.norm(inverse, axis=1), rel=0.12)


@pytest.mark.parametrize(
    ("coarsen", "se", "tolerance"),
    [(float, 10, 1e-6), (float, 1e-9, 1e-6), (np.float32, 0.01, 1e-3), (lambda x: round(x, 4), 0.01, 1e-2)],
)
def test_steps_suit_the_precision_of_the_model_and_of_the_target(coarsen, se, tolerance):
    result = talweg.calibrate(lambda a: [coarsen(math.exp(a))], {"a": (-3, 3)}, each(1.65, se=se), budget=200)
    assert result.standard_errors["a"] == pytest.approx(se / 1.65, rel=tolerance)


def test_only_the_sum_of_two_parameters_is_identified():
    result = talweg.calibrate(lambda a, b: [a + b, 2 * (a + b)], AB, each(0.6, 1.2))
    assert (result.verdict, result.unidentified) == ("not_identified", ["a", "b"])
    assert np.isnan(errors(result)).all()
    assert "a, b: not identified" in check(result, "standard_errors").message


@pytest.mark.parametrize(
    ("model", "targets", "x0"),
    [
        (lambda a, b, c: [a * b, math.exp(a * b), c], (0.2, 1.2, 0.5), [0.5, 0.38, 0.5]),
        (lambda a, b, c: [a * b, a * b, c], (0.25, 0.25, 0.5), [1, 0.25, 0.5]),  # at the end of the ridge
        (lambda a, b, c: [np.mean(a + 2 * b > DRAWS), np.mean(a + 2 * b > DRAWS + 1), c], (0.8, 0.43, 0.5), [0.3] * 3),
    ],
)
def test_a_parameter_beside_a_ridge_keeps_its_standard_error(model, targets, x0):
    result = talweg.calibrate(
        model, ABC, each(*targets), x0=x0, scan=None, anneal=None, budget=400, simulation_ratio=math.inf
    )
    assert errors(result) == pytest.approx([math.nan, math.nan, 0.01], nan_ok=True, rel=1e-3)
    assert math.isnan(result.inference.covariance["a"]["c"])
    assert math.isnan(result.inference.sensitivity["a"]["m0"])


@pytest.mark.parametrize("hump", [lambda a: a * (1 - a), lambda a: np.sin(3 * a) / 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_top_of_a_hump_below_its_target_is_no_ridge(hump, seed):
    result = talweg.calibrate(lambda a, b: [hump(a), b], AB, each(0.3, 0.5), budget=600, seed=seed)
    assert result.unidentified == []
    assert errors(result) == pytest.approx([math.nan, 0.01], nan_ok=True)
    assert "slopes vanish" in result.inference.notes["a"]


@pytest.mark.parametrize(
    ("targets", "constraints", "expected", "note"),
    [
        ((1.5, 0.3, 0.5), [], [math.nan, 0.01, 0.01], "on the upper bound"),
        ((1e-5, 0.3, 0.5), [], [0.01] * 3, None),
        ((0.6, 0.36, 0.5), ["a + b == 1"], [0.01 / math.sqrt(2)] * 2 + [0.01], None),
        ((0.6, 0.6, 0.5), ["a + b <= 1"], [math.nan, math.nan, 0.01], "on the constraint a + b <= 1"),
        ((0.5, 0.499, 0.5), ["a + b <= 1"], [0.01] * 3, None),
    ],
)
def test_bounds_and_constraints_are_kept(targets, constraints, expected, note):
    result = talweg.calibrate(lambda a, b, c: [a, b, c], ABC, each(*targets), constraints=constraints, budget=300)
    assert errors(result) == pytest.approx(expected, nan_ok=True)
    assert result.inference.notes.get("a") == note
    assert result.history[["a", "b", "c"]].stack().between(0, 1).all()
    assert not constraints or (result.history["a"] + result.history["b"] <= 1 + 1e-12).all()


def test_errors_are_in_the_users_units_whatever_the_kind_of_bound():
    bounds = {
        "rate": {"bounds": (1e-6, 1e3), "scale": "log"},
        "level": (-math.inf, math.inf),
        "lags": {"bounds": (1, 5), "type": "integer"},
        "held": (1, 1),
    }

    def model(rate, level, lags, held):
        return [math.log(rate), level / 100, lags]

    result = talweg.calibrate(model, bounds, each(-5, 3, 2), x0=[0.01, 290, 2, 1], scan=None, anneal=None, budget=300)
    assert errors(result) == pytest.approx([0.01 * math.exp(-5), 1, math.nan, math.nan], nan_ok=True)
    assert check(result, "standard_errors").passed


def test_steps_shrink_where_the_model_fails_nearby():
    result = talweg.calibrate(lambda a: [a if a < 0.501 else math.nan], {"a": UNIT}, each(0.5), budget=200)
    assert result.standard_errors["a"] == pytest.approx(0.01)


def test_a_single_jump_has_no_slope():
    result = talweg.calibrate(lambda a: [(a > 0.5) + a], {"a": UNIT}, each(0.4999), x0=[0.4999], budget=200)
    assert math.isnan(result.standard_errors["a"])
    assert "two step sizes disagree" in result.inference.notes["a"]


def test_a_small_budget_is_named_and_a_larger_one_resumes(tmp_path):
    small = linear(budget=12, out=tmp_path)
    assert small.nfev <= 12
    assert "budget was too small" in check(small, "standard_errors").message
    assert not check(small, "standard_errors").passed
    assert errors(linear(out=tmp_path)) == pytest.approx(errors(linear()))


def test_an_interrupted_run_has_its_moments_but_no_standard_errors():
    calls = iter(range(10))

    def model(a):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return [a**3]

    with pytest.raises(talweg.Interrupted) as caught:
        talweg.calibrate(model, {"a": UNIT}, each(0.5))
    result = caught.value.result
    assert result.moments[0].model == result.params["a"] ** 3
    assert "stopped" in result.inference.notes["a"]


def test_workers_do_not_change_the_inference():
    assert linear(workers=2).inference == linear().inference


@pytest.mark.parametrize("start", [0, 1000])
def test_classical_errors_of_a_regression_even_if_it_is_ill_conditioned(start):
    x, y = start + np.linspace(0, 1, 12), SAMPLE[:12]
    line = stats.linregress(x, y)
    result = talweg.least_squares(
        lambda a, b: y - a - b * x, {"a": (-1e4, 1e4), "b": (-10, 10)}, budget=400, errors="classical"
    )
    assert errors(result) == pytest.approx([line.intercept_stderr, line.stderr])
    assert result.inference.intervals["b"] == pytest.approx(stats.t.interval(0.95, 10, line.slope, line.stderr), 1e-4)


def test_a_system_of_equations_has_no_standard_errors_and_no_failed_check():
    result = talweg.least_squares(lambda a, b: [a - 0.2, b - 0.3], AB, budget=100)
    assert np.isnan(errors(result)).all()
    assert "standard_errors" not in [check.name for check in result.checks]


def test_no_number_is_given_far_from_the_optimum():
    scan = {"method": "grid", "points": 4}
    result = talweg.least_squares(
        lambda a: a - 0.5 + 0.01 * DRAWS[:99], {"a": UNIT}, scan=scan, anneal=None, polish=None
    )
    assert "not an optimum" in result.inference.notes["a"]


def normal(mean, sd):
    return np.log(sd) + ((SAMPLE - mean) / sd) ** 2 / 2


def likelihood(function, bounds, x0, solve=talweg.minimize):
    return solve(function, bounds, likelihood=True, x0=x0, scan=None, anneal=None, budget=2000, errors="hessian")


@pytest.mark.parametrize(("solve", "sign"), [(talweg.minimize, 1), (talweg.maximize, -1)])
def test_the_three_kinds_for_a_normal_likelihood_on_fat_tailed_data(solve, sign):
    result = likelihood(
        lambda mean, sd: sign * normal(mean, sd), {"mean": (-5, 5), "sd": (0.1, math.inf)}, [0, 1], solve
    )
    sd, z = SAMPLE.std(), stats.zscore(SAMPLE)
    inverse, scores = np.diag([1, 0.5]) * sd**2 / z.size, np.array([z, z**2 - 1]) / sd
    outer = scores @ scores.T
    kinds = {"hessian": inverse, "outer_product": np.linalg.inv(outer), "sandwich": inverse @ outer @ inverse}
    for kind, covariance in kinds.items():
        assert list(result.inference.standard_errors[kind].values()) == pytest.approx(np.diag(covariance) ** 0.5, 1e-5)
    assert result.standard_errors == result.inference.standard_errors["hessian"]


@pytest.mark.parametrize("coarsen", [float, np.float32, lambda total: round(total, 3)])
def test_a_total_alone_gives_the_hessian_kind_even_when_rounded(coarsen):
    result = likelihood(lambda mean, sd: coarsen(normal(mean, sd).sum()), {"mean": (-5, 5), "sd": (0.1, 9)}, [1, 2])
    assert list(result.inference.standard_errors) == ["hessian"]
    assert errors(result) == pytest.approx(SAMPLE.std() / np.sqrt([400, 800]), rel=0.02)


def test_a_simulated_likelihood_made_of_steps():
    def probit(p):
        return -240 * np.log(np.mean(p > DRAWS)) - 160 * np.log(np.mean(p <= DRAWS))

    expected = math.sqrt(0.24 / 400) / stats.norm.pdf(0.253)
    assert likelihood(probit, {"p": (-2, 2)}, [0.25]).standard_errors["p"] == pytest.approx(expected, rel=0.1)


def test_an_ill_conditioned_likelihood_is_still_identified():
    design = np.c_[np.ones(400), np.linspace(1000, 1001, 400)]
    best = np.linalg.lstsq(design, SAMPLE)[0]
    result = likelihood(lambda b: (SAMPLE - design @ b) ** 2 / 2, [(-1e4, 1e4), (-10, 10)], best)
    assert errors(result) == pytest.approx(np.linalg.norm(np.linalg.pinv(design), axis=1), rel=1e-3)


@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_a_ridge_in_a_likelihood_spares_the_other_parameters(combine):
    result = likelihood(
        lambda a, b, sd: normal(combine(a, b), sd), dict.fromkeys(("a", "b", "sd"), (0.1, 5)), [0.7, 0.6, 2]
    )
    assert errors(result) == pytest.approx([math.nan, math.nan, SAMPLE.std() / math.sqrt(800)], nan_ok=True, rel=1e-4)
    assert result.inference.notes["a"].startswith("not identified")


def local(model, bounds, targets, x0, **options):
    return talweg.calibrate(model, bounds, targets, x0=x0, scan=None, anneal=None, **({"budget": 600} | options))


@pytest.fixture
def costs(monkeypatch):
    """The calls of each survey of a best point, which serves the local checks too."""
    spent, run = [], Survey.run

    def counted(self, **options):
        before = self._context.spent
        done = run(self, **options)
        spent.append(self._context.spent - before)
        return done

    monkeypatch.setattr(Survey, "run", counted)
    return spent


@pytest.mark.parametrize("width", [1, 100])
def test_smooth_moments_take_two_calls_a_parameter_whatever_the_bounds(costs, width):
    mixing = np.random.default_rng(0).normal(size=(8, 6))
    result = local(lambda x: mixing @ x**2, [(0, 2 * width)] * 6, each(*mixing.sum(axis=1)), [1.01] * 6)
    assert errors(result) == pytest.approx(0.005 * np.linalg.norm(np.linalg.pinv(mixing), axis=1))
    assert costs[-1] <= 2 * 6 + 4


@pytest.mark.parametrize("width", [1, 100])
def test_kinked_moments_take_six_calls_a_parameter_whatever_the_bounds(costs, width):
    def model(a, b):
        return [np.median(a * np.exp(DRAWS[:2001]) + b * (1 + DRAWS[-2001:]) * k) for k in (0.1, 3)]

    result = local(model, dict.fromkeys("ab", (-3 * width, 3 * width)), each(*model(1, 1), se=0.03), [1, 1])
    slopes = np.array([np.subtract(model(*1 + step), model(*1 - step)) / 0.2 for step in 0.1 * np.eye(2)]).T
    assert errors(result) == pytest.approx(0.03 * np.linalg.norm(np.linalg.inv(slopes), axis=1), rel=0.15)
    assert costs[-1] <= 6 * 2 + 8  # the line that tells how rough they are


def test_a_smooth_likelihood_takes_one_hessian(costs):
    design = np.random.default_rng(0).normal(size=(400, 5))
    outcome = design.sum(axis=1) + DRAWS[:400]
    result = likelihood(lambda b: (outcome - design @ b) ** 2 / 2, [(-50, 50)] * 5, [1] * 5)
    assert errors(result) == pytest.approx(np.linalg.norm(np.linalg.pinv(design), axis=1), rel=1e-5)
    assert costs[-1] <= 5 * (5 + 3) + 4  # the centre's terms, the line that tests it, and Newton's step


def test_a_small_budget_goes_to_the_search_and_its_calls_give_rough_errors():
    result = linear(budget=14, x0=[0.5, 0.5], scan=None, anneal=None)
    assert errors(result) == pytest.approx(errors(linear()), rel=0.01)
    assert result.inference.caveat == "" or "regression on" in result.inference.caveat


def test_the_budget_that_is_advised_is_one_and_does(tmp_path):
    def run(budget):
        bounds, start = {"mean": (-5, 5), "sd": (0.1, 9)}, [SAMPLE.mean(), SAMPLE.std()]
        return talweg.minimize(normal, bounds, likelihood=True, x0=start, budget=budget, out=tmp_path)

    advised = int((short := run(8)).inference.notes["sd"].split()[-1])
    assert f"budget of about {advised} calls" in short.message  # one budget, for the verdict and the errors alike
    assert np.isfinite(errors(run(advised))).all()


@pytest.mark.parametrize("wall", ["penalty", "fails", "feasible"])
@pytest.mark.parametrize("kind", ["likelihood", "moments"])
def test_an_edge_that_binds_is_named_and_spares_the_parameter_that_does_not_touch_it(kind, wall):
    def inside(a, b, c):
        return a + b**2 / 2 >= 1

    def gaps(a, b, c):
        beyond = {"penalty": 1e4, "fails": math.nan, "feasible": 0}[wall]
        return np.array([a - 0.6, b - 0.5, c - 0.3]) + (0 if inside(a, b, c) else beyond)

    options = {"x0": [0.80313, 0.62750, 0.3], "scan": None, "anneal": None, "budget": 1500}
    options |= {"feasible": inside} if wall == "feasible" else {}
    if kind == "moments":
        result = talweg.calibrate(gaps, ABC, each(0, 0, 0, se=0.1), **options)
    else:
        result = talweg.maximize(lambda **x: -50 * (gaps(**x) ** 2).sum(), ABC, likelihood=True, **options)
    assert errors(result) == pytest.approx([math.nan, math.nan, 0.1], nan_ok=True, rel=1e-3)
    assert "on the edge" in result.inference.notes["a"]
    assert wall in result.inference.notes["b"]


@pytest.mark.parametrize("total", [np.sum, np.asarray])
def test_single_precision_is_named_and_allowed_for(total):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 4)).astype(np.float32)
    signs = np.where(rng.logistic(size=2000) < design.sum(axis=1) / 2, 1, -1).astype(np.float32)
    result = likelihood(
        lambda b: total(np.logaddexp(0, -signs * (design @ b.astype(np.float32)))), [(-5, 5)] * 4, [0.5] * 4
    )
    chances = special.expit(design @ result.x)
    information = design.T * (chances * (1 - chances)) @ design
    assert errors(result) == pytest.approx(np.diag(np.linalg.inv(information)) ** 0.5, rel=0.01)
    assert "single precision" in check(result, "precision").message
    assert "precision" not in [found.name for found in linear().checks]


@pytest.mark.parametrize(("target", "met"), [(0.4, False), (0.2, True)])
def test_a_missed_target_is_named_though_it_has_no_standard_error(target, met):
    result = local(lambda a, b: {"hump": a * (1 - a), "b": b - 0.5}, AB, {"hump": target, "b": 0}, [0.3, 0.3])
    assert check(result, "targets_met").passed == met
    assert ("hump (0.25 against 0.4)" in check(result, "targets_met").message) != met


@pytest.mark.parametrize(("loading", "uncertain"), [(0.005, True), (1, False)])
def test_an_integer_counts_in_the_j_test_and_in_its_neighbours_errors(loading, uncertain):
    bounds = {"a": (-9, 9), "n": {"bounds": (1, 20), "type": "integer"}}
    result = local(lambda a, n: [a + 0.1 * n, loading * n, 0], bounds, each(1, 5 * loading, 0.01), [0.5, 5])
    assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(1), 1)
    assert result.standard_errors["a"] == pytest.approx(math.hypot(0.01, 0.1 * 0.01 / loading * uncertain))
    assert ("uncertain" in result.inference.notes["n"]) == uncertain


def test_an_uncertain_integer_in_a_likelihood():
    bounds = {"a": (-9, 9), "n": {"bounds": (1, 20), "type": "integer"}}
    result = likelihood(lambda a, n: ((a + 0.1 * n - 1) / 0.01) ** 2 / 2 + ((n - 5) / 2) ** 2 / 2, bounds, [0.5, 5])
    assert result.standard_errors["a"] == pytest.approx(math.hypot(0.01, 0.2), rel=1e-4)
    assert not check(result, "integers").passed


def test_every_moment_has_a_standard_error_even_a_stepped_one_that_is_not_targeted():
    def model(a):
        return {"m0": 2 * a, "square": a**2, "share": np.mean(a > DRAWS), "none": math.nan}

    found = {fit.name: fit.model_se for fit in local(model, {"a": (-2, 2)}, each(1, se=0.1), [0.4]).moments}
    assert [found["m0"], found["square"]] == pytest.approx([0.1, 0.05])
    assert found["share"] == pytest.approx(0.05 * stats.norm.pdf(0.5), rel=0.1)
    assert math.isnan(found["none"])


@pytest.mark.parametrize(("size", "bounds"), [(1e-6, (0, math.inf)), (1e-6, UNIT), (3e-7, (-math.inf, math.inf))])
def test_a_tiny_parameter_is_on_no_edge(size, bounds):
    """The first steps span many standard errors, over which the likelihood of a variance is a slope and a wall."""
    with np.errstate(all="ignore"):
        result = talweg.minimize(
            lambda v: (np.log(v) + size / np.float64(v)) / 2,
            {"v": bounds},
            likelihood=True,
            search="local",
            x0=[1.3 * size],
        )
    assert check(result, "interior").passed
    assert result.standard_errors["v"] == pytest.approx(2**0.5 * size, rel=0.02)


@pytest.mark.parametrize("budget", range(8, 20, 2))
def test_stored_calls_give_no_errors_along_a_ridge(budget):
    result = talweg.calibrate(lambda a, b: [a + b, 2 * (a + b)], AB, each(0.6, 1.21), budget=budget)
    assert np.isnan(errors(result)).all()
