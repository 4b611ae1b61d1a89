"""The default standard errors, and those by groups and lags, against statsmodels and closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import talweg
from talweg.disclosure import Disclosure
from talweg.objectives.dependence import Dependence
from talweg.objectives.identity import digest

RNG = np.random.default_rng(0)
X = np.c_[np.ones(300), RNG.normal(size=(300, 2))]
STATES = RNG.integers(30, size=300)
Y = X @ [1, 0.5, -0.3] + RNG.normal(size=30)[STATES] + np.exp(X[:, 1] / 2) * RNG.normal(size=300)
COUNTS = RNG.poisson(np.exp(X @ [1, 0.4, -0.2]) * RNG.gamma(2, 0.5, 300))
BOUNDS, LOCAL = [(-5, 5)] * 3, {"search": "local"}


def errors(result, kind=None):
    return np.array(list(result.inference.standard_errors[kind or result.inference.method].values()))


def regression(**options):
    return talweg.least_squares(lambda b: X @ b - Y, BOUNDS, **LOCAL, **options)


def poisson(weights=1.0, **options):
    terms = lambda b: weights * (np.exp(X @ b) - COUNTS * (X @ b))  # noqa: E731
    return talweg.minimize(terms, [(-2, 2)] * 3, likelihood=True, **LOCAL, **options)


def test_a_regression_quotes_hc3_and_keeps_the_textbook_kinds():
    result, model = regression(), sm.OLS(Y, X)
    assert result.inference.method == "robust"
    for ours, theirs in {"robust": "HC3", "sandwich": "HC0", "classical": "nonrobust"}.items():
        assert errors(result, ours) == pytest.approx(model.fit(cov_type=theirs).bse, rel=1e-5)
    quantile = stats.t.ppf(0.975, result.inference.degrees["x1"])
    assert np.ptp(result.inference.intervals["x1"]) == pytest.approx(2 * quantile * errors(result)[1])
    assert 10 < result.inference.degrees["x1"] <= 297


def test_clustered_errors_are_the_jackknife():
    result = regression(groups=[f"state {state}" for state in STATES])
    plain = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": STATES, "use_correction": False})
    without = np.array([np.linalg.lstsq(X[s != STATES], Y[s != STATES])[0] for s in range(30)]) - plain.params
    assert result.inference.method == "clustered"
    assert errors(result, "sandwich") == pytest.approx(plain.bse, rel=1e-5)
    assert errors(result) == pytest.approx(np.sqrt(29 / 30 * np.square(without).sum(axis=0)), rel=1e-5)
    assert errors(result, "robust") == pytest.approx(errors(regression()))
    assert max(result.inference.degrees.values()) <= 29


def test_newey_west_errors_by_observation_and_by_period():
    result = regression(lags=4)
    plain = sm.OLS(Y, X).fit(cov_type="HAC", cov_kwds={"maxlags": 4}).bse
    assert result.inference.method == "newey_west"
    assert errors(result, "sandwich") == pytest.approx(plain, rel=1e-5)
    assert errors(result) == pytest.approx(plain, rel=0.04)
    panel = sm.OLS(Y, X).fit(cov_type="hac-groupsum", cov_kwds={"time": STATES, "maxlags": 2, "use_correction": False})
    assert errors(regression(groups=STATES, lags=2), "sandwich") == pytest.approx(panel.bse, rel=1e-5)


@pytest.mark.parametrize("given", [False, True])
def test_a_likelihood_quotes_the_sandwich_with_each_terms_leverage(given):
    result = poisson(gradient=(lambda b: (np.exp(X @ b) - COUNTS) @ X) if given else None)
    fit = sm.GLM(COUNTS, X, sm.families.Poisson()).fit(cov_type="HC0")
    bread, means = np.linalg.inv(X.T * fit.mu @ X), fit.mu
    moves = X @ bread * ((COUNTS - means) / (1 - means * (X @ bread * X).sum(axis=1)))[:, None]
    assert errors(result, "sandwich") == pytest.approx(fit.bse, rel=1e-3)
    assert errors(result) == pytest.approx(np.linalg.norm(moves, axis=0), rel=1e-3)


def test_a_clustered_likelihood():
    fit = sm.GLM(COUNTS, X, sm.families.Poisson())
    plain = fit.fit(cov_type="cluster", cov_kwds={"groups": STATES, "use_correction": False}).bse
    result = poisson(groups=STATES)
    assert errors(result, "sandwich") == pytest.approx(plain, rel=1e-3)
    assert (errors(result) > plain).all()


@pytest.mark.parametrize("factor", [1 / 300, 1e-5, 5000])
def test_rescaling_the_terms_changes_nothing(factor):
    result, plain = poisson(factor), poisson()
    assert result.x == pytest.approx(plain.x, abs=2e-3)
    assert result.inference.intervals["x1"] == pytest.approx(plain.inference.intervals["x1"], rel=5e-3)


def test_survey_weights():
    weights = 1000 * np.exp(np.random.default_rng(1).normal(size=300) / 2)
    result = talweg.least_squares(lambda b: weights**0.5 * (X @ b - Y), BOUNDS, **LOCAL)
    assert errors(result) == pytest.approx(sm.WLS(Y, X, weights).fit(cov_type="HC3").bse, rel=1e-5)
    fit = sm.GLM(COUNTS, X, sm.families.Poisson(), var_weights=weights).fit(cov_type="HC0")
    assert errors(poisson(weights)) == pytest.approx(fit.bse, rel=0.1)


def test_cells_of_counts_are_no_sample():
    def cells(p):
        return -np.array([125, 18, 20, 34]) * np.log([2 + p, 1 - p, 1 - p, p])

    result = talweg.minimize(cells, {"p": (0.01, 0.99)}, likelihood=True, **LOCAL)
    assert (result.inference.method, result.standard_errors["p"]) == ("hessian", pytest.approx(0.05147, rel=1e-3))


@pytest.mark.parametrize("kind", ["least squares", "likelihood"])
def test_what_rests_on_one_cluster_is_withheld(kind):
    def gaps(a, treated, b):
        return a + treated * (STATES == 3) + b * X[:, 1] - Y

    options = {"bounds": dict.fromkeys(["a", "treated", "b"], (-9, 9)), "groups": STATES, **LOCAL}
    if kind == "likelihood":
        result = talweg.minimize(lambda a, treated, b: gaps(a, treated, b) ** 2 / 2, likelihood=True, **options)
    else:
        result = talweg.least_squares(gaps, **options)
    assert list(result.inference.notes) == ["treated"]
    assert "single observation or cluster" in result.inference.notes["treated"]
    assert np.isnan(errors(result)).tolist() == [False, True, False]


DESIGN = np.vander(np.arange(10.0), 3, increasing=True)
LIMITED = {"a": (0, 1), "b": (0, 0.1), "c": (0, 0.01)}
FREE = 0.0023 * np.linalg.norm(np.linalg.pinv(DESIGN), axis=1)


@pytest.mark.parametrize("limit", [{}, {"constraints": "c >= 0.001 * a"}], ids=["bound", "inequality"])
@pytest.mark.parametrize("kind", ["moments", "likelihood"])
def test_the_neighbour_of_a_limit_errs_as_if_there_were_none(kind, limit):
    data = DESIGN @ [0.1, 0.01, -0.00005]
    if kind == "moments":
        model, targets = lambda a, b, c: DESIGN @ [a, b, c], {f"m{i}": (x, 0.0023) for i, x in enumerate(data)}
        result = talweg.calibrate(model, LIMITED, targets, **LOCAL, **limit)
    else:
        loss = lambda a, b, c: np.square((DESIGN @ [a, b, c] - data) / 0.0023).sum() / 2  # noqa: E731
        result = talweg.minimize(loss, LIMITED, likelihood=True, **LOCAL, **limit)
    held = result.inference.standard_errors["sandwich" if kind == "moments" else "hessian"]["b"]
    assert result.standard_errors["b"] == pytest.approx(FREE[1], rel=1e-3)
    assert held < FREE[1] / 3
    assert math.isnan(result.standard_errors["c"])


def test_few_clusters_behind_optimal_weights():
    age = np.arange(20) / 20
    rng = np.random.default_rng(0)
    states = pd.DataFrame(1 + 0.5 * age + 0.3 * rng.normal(size=(50, 1)) + 0.5 * rng.normal(size=(50, 20)))
    targets = talweg.data_moments(states, lambda data: data.to_numpy().mean(0), replications=500, workers=1)
    found = talweg.calibrate(
        lambda a, b: a + b * age, {"a": (0, 2), "b": (-1, 2)}, targets, weights="optimal"
    ).inference
    v, j = targets.degrees, found.j_statistic
    factor = (found.standard_errors["robust"]["b"] / found.standard_errors["sandwich"]["b"]) ** 2
    assert factor == pytest.approx((v + j) / (v - 18), rel=0.1)
    assert found.degrees["b"] == pytest.approx(v - 18, rel=0.25)
    assert found.j_pvalue == pytest.approx(stats.f.sf(j * (v - 17) / (18 * v), 18, v - 17))


@pytest.mark.parametrize("token", [1e-10, 1e-7])
@pytest.mark.parametrize("target", [3.3, 0.0])
def test_a_token_error_of_an_exact_target_is_none(token, target):
    def fit(se):
        targets = {"a": (1, 0.1), "b": (2, 0.1), "sum": (target, se)}
        model = lambda a, b: {"a": a, "b": b, "sum": a + b - 3.3 + target}  # noqa: E731
        return talweg.calibrate(model, dict.fromkeys("ab", (0, 3)), targets, exact="sum", **LOCAL).inference

    found = fit(token)
    assert found.standard_errors["sandwich"] == pytest.approx(dict.fromkeys("ab", 0.1 / 2**0.5), rel=1e-4)
    assert (found.j_statistic, found.j_degrees) == (pytest.approx(4.5, rel=1e-3), 1)


@pytest.mark.parametrize("change", [{"errors": "hessian"}, {"groups": STATES}, {"lags": 3}])
@pytest.mark.parametrize("source", ["out", "reuse"])
def test_other_errors_on_a_finished_run_repeat_no_search(change, source, tmp_path):
    calls = []

    def terms(b):
        calls.append(1)
        return np.exp(X @ b) - COUNTS * (X @ b)

    first = talweg.minimize(terms, [(-2, 2)] * 3, likelihood=True, out=tmp_path)
    calls.clear()
    stored = {"out": tmp_path} if source == "out" else {"reuse": first}
    again = talweg.minimize(terms, [(-2, 2)] * 3, likelihood=True, **stored, **change)
    assert len(calls) <= 4
    assert (again.verdict, again.fun) == (first.verdict, first.fun)
    assert errors(again) == pytest.approx(errors(poisson(**change)), rel=1e-3)
    assert again.inference.method != first.inference.method


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("id,state\n{rows}\n", "state"),
        ("\ufeffOur sample\n\nID;State\n{semicolons}\n\n", "state"),
        ("id\tstate\r\n{tabs}\r\n", "state"),
    ],
)
def test_groups_from_a_file(text, column, tmp_path):
    lines = "\n".join(f"{i},s{state}" for i, state in enumerate(STATES))
    forms = {"rows": lines, "semicolons": lines.replace(",", ";"), "tabs": lines.replace(",", "\t")}
    (tmp_path / "data.csv").write_text(text.format(**forms), encoding="utf-8")
    result = regression(groups={"file": tmp_path / "data.csv", "column": column})
    assert errors(result) == pytest.approx(errors(regression(groups=STATES)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": STATES[:290]}, "found 290 labels, and the model returns 300 residuals"),
        ({"groups": ["all"] * 300}, "one group"),
        ({"groups": [1, None, *STATES[2:]]}, "observation 2 is missing"),
        ({"groups": "state"}, "a file and its column"),
        ({"groups": np.c_[STATES, STATES]}, "2 columns of labels"),
        ({"groups": [f"wave {state}" for state in STATES], "lags": 2}, "sort the observations by period"),
        ({"groups": [f"2000.{1 + state}" for state in STATES], "lags": 2}, "order of those such as"),
        ({"lags": 400}, "400 for 300 periods"),
        ({"lags": -1}, "lags"),
        ({"errors": "clustered"}, "needs groups"),
        ({"errors": "hessian"}, "'robust', 'sandwich'.* 'classical'"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        regression(**options)


def test_errors_that_a_problem_cannot_have():
    with pytest.raises(ValueError, match="groups: it needs the likelihood's terms"):
        talweg.minimize(lambda b: np.square(X @ b - Y).sum(), BOUNDS, likelihood=True, groups=STATES)
    with pytest.raises(ValueError, match="data_moments cluster"):
        talweg.calibrate(lambda a: [a], {"a": (0, 1)}, {"m": (0.5, 0.1)}, groups=STATES)
    with pytest.raises(ValueError, match="no standard errors"):
        talweg.minimize(lambda a: a * a, {"a": (0, 1)}, errors="robust")


@pytest.mark.parametrize(
    "spelt",
    [
        lambda t: str(np.datetime64("1999-07") + t) + "-01",
        lambda t: str(2000 + t / 4),
        lambda t: str(2000 + t / 4).replace(".", ","),
        lambda t: str(float(t)),
        lambda t: str(t - 15),
    ],
)
def test_periods_in_text_go_by_their_values(spelt, tmp_path):
    labels = [spelt(state) for state in STATES]
    (tmp_path / "data.csv").write_text("id;period\n" + "".join(f"{i};{label}\n" for i, label in enumerate(labels)))
    for given in (labels, {"file": tmp_path / "data.csv", "column": "period"}):
        assert Dependence.of(given, 2).groups.tolist() == STATES.tolist()


def test_other_periods_go_by_their_blocks_or_their_categories():
    assert Dependence.of(["May", "May", "June", "July"], 1).groups.tolist() == [0, 0, 1, 2]
    months = pd.Categorical(["June", "May", "July", "May"], ["May", "June", "July"], ordered=True)
    assert Dependence.of(months, 1).groups.tolist() == [1, 0, 2, 0]


def test_labels_are_not_stored():
    disclosure = Disclosure(None, [], digest)
    assert "PATIENT" not in str(disclosure.settings({"groups": ("PATIENT1", "PATIENT2")}))
    assert "PATIENT" not in disclosure.toml('groups = ["PATIENT1", "PATIENT2"]\n')


def test_a_sum_with_a_parameter_on_its_bound_is_not_called_robust():
    bounds = [(-5, 5), (-5, 0.2), (-5, 5)]
    result = talweg.minimize(lambda b: np.square(X @ b - Y).sum() / 2, bounds, likelihood=True, **LOCAL)
    assert result.inference.method == "released_hessian"
    assert errors(result)[[0, 2]] == pytest.approx(np.diag(np.linalg.inv(X.T @ X))[[0, 2]] ** 0.5, rel=1e-3)
    assert "from the inverse Hessian" in str(result.table())


@pytest.mark.parametrize("groups", [None, STATES])
def test_a_noisy_likelihood_says_that_its_errors_are_not_robust(groups):
    noise = np.random.default_rng(0)

    def terms(m):
        return (Y - m - 0.002 * noise.normal()) ** 2 / 2

    found = talweg.minimize(terms, {"m": (-5, 5)}, likelihood=True, budget=300, groups=groups).inference
    assert "if the model is noisy, fix its draws" in (found.caveat if groups is None else found.notes["m"])


def test_fits_with_priors_or_other_data_are_not_compared():
    def fit(count, bounds, **fixed):
        def terms(a, b):
            return (Y - a - b * X[:, 1])[:count] ** 2 / 2

        return talweg.minimize(terms, bounds, likelihood=True, fixed=fixed, **LOCAL)

    free = fit(300, {"a": (-5, 5), "b": (-5, 5)})
    with pytest.raises(ValueError, match="number of observations"):
        free.test(fit(290, {"a": (-5, 5)}, b=0))
    with pytest.raises(ValueError, match="priors have no such test"):
        free.test(fit(300, {"a": {"prior": stats.norm()}}, b=0))


def test_a_median_regression_keeps_its_scores_and_allows_for_its_noisy_curvature():
    """Each term's score is ± its regressors, which wide differences blunt. Few terms have a kink near the estimate."""
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    design, bounds = np.c_[np.ones(500), x], [(-2, 4), (-2, 2)]
    found = talweg.minimize(lambda b: np.abs(1 + noise - design @ b), bounds, likelihood=True, search="local").inference
    expected = np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    assert list(found.standard_errors["outer_product"].values()) == pytest.approx(expected, rel=0.01)
    assert 10 < found.degrees["x1"] < 100


@pytest.mark.parametrize("beyond", [np.nan, 1e4], ids=["fails", "penalty"])
@pytest.mark.parametrize("kind", ["moments", "likelihood"])
def test_the_neighbour_of_a_parameter_on_an_edge_errs_as_without_the_edge(kind, beyond):
    def gaps(a, b):
        return np.array([a - 0.4, a + b - 1]) + (0 if a >= 0.5 else beyond)

    bounds, options = dict.fromkeys("ab", (0, 1)), {"x0": [0.500001, 0.5], "search": "local"}
    if kind == "moments":
        result = talweg.calibrate(gaps, bounds, {"m": (0, 0.1), "n": (0, 0.1)}, **options)
    else:
        result = talweg.minimize(lambda a, b: 50 * np.sum(gaps(a, b) ** 2), bounds, likelihood=True, **options)
    assert "on the edge" in result.inference.notes["a"]
    assert result.standard_errors["b"] == pytest.approx(0.1 * 2**0.5, rel=1e-3)
