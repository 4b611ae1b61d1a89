"""Every output names its standard errors and its estimator."""

import dataclasses
import html
import json
import re

import numpy as np
import pytest

import talweg
from talweg import plots
from talweg.flows import metrics
from talweg.reporting import exhibits, search_tables

RNG = np.random.default_rng(0)
GROUPS, Z = np.repeat(np.arange(30), 5), np.c_[np.ones(150), RNG.normal(size=(150, 2))]
X = Z @ [1, 1, 0.5] + RNG.normal(size=150)
Y = 1 + 2 * X + RNG.normal(size=150)
BOUNDS, QUICK = {"a": (-5, 5), "b": (0, 5)}, {"search": "local", "budget": 200}
TARGETS = {"mean": (1.0, 0.1), "share": (0.8, 0.03)}


def residuals(a, b):
    return Y - a - b * X


def squares(bounds=BOUNDS, **settings):
    return talweg.least_squares(residuals, bounds, **QUICK, **settings)


def likelihood(reduce, bounds=BOUNDS, **settings):
    return talweg.minimize(lambda a, b: reduce(residuals(a, b) ** 2 / 2), bounds, likelihood=True, **QUICK, **settings)


def gmm(**settings):
    return talweg.gmm(lambda a, b: Z * residuals(a, b)[:, None], BOUNDS, **QUICK, **settings)


def simulated(**settings):
    def model(mu, seed=0):
        draws = mu + np.random.default_rng(seed).normal(size=100)
        return {"mean": draws.mean(), "share": (draws > 0).mean()}

    return talweg.calibrate(model, {"mu": (0, 2)}, TARGETS, budget=300, **settings)


def flowing(text):
    return " ".join(html.unescape(str(text)).replace("\\", "").split())


def outputs(result):
    texts = [result, result.table(), result._repr_html_(), result.appendix(), talweg.table({"A": result})]
    return list(map(flowing, texts))


@pytest.mark.parametrize(
    ("estimate", "kind", "words"),
    [
        (squares, "HC3", "robust to heteroskedasticity (HC3)"),
        (lambda: squares(errors="classical"), "classical", "classical least-squares formula"),
        (lambda: squares(groups=GROUPS), "clustered", "clustered (30 clusters), with a small-sample"),
        (lambda: squares(groups=GROUPS, errors="sandwich"), "clustered, uncorrected", "(30 clusters), with no small"),
        (lambda: squares(lags=1), "Newey-West", "Newey-West (1 lag)"),
        (lambda: squares(lags=2, groups=GROUPS), "Driscoll-Kraay", "Driscoll-Kraay (30 periods, 2 lags)"),
        (lambda: likelihood(np.asarray), "robust", "robust to misspecification"),
        (lambda: likelihood(np.sum), "Hessian", "from the inverse Hessian"),
        (lambda: likelihood(np.sum, BOUNDS | {"b": (0, 1.5)}), "Hessian", "do not hold b fixed at its bound"),
        (gmm, "robust", "robust to heteroskedasticity"),
        (lambda: simulated(errors="worst_case", simulation_ratio=2), "worst case", "largest that any correlations"),
        (simulated, "sandwich", "is assumed to be 1"),
        (lambda: simulated(draws="seed"), "sandwich", "by redrawing the simulation"),
    ],
)
def test_every_output_names_the_kind(estimate, kind, words):
    result = estimate()
    for text in outputs(result):
        assert words in text
    assert kind in result.table(format="csv").splitlines()[1]
    assert metrics.tags(result)["se_kind"] == kind
    assert ("Student's t" in result.table()) == bool(result.inference.degrees)
    assert ("Worst-case" in result.table()) == (kind == "sandwich")


def test_columns_that_differ_each_say_theirs():
    plain = talweg.minimize(lambda a: a**2, {"a": (-1, 1)}, budget=10)
    text = flowing(talweg.table({"A": squares(), "B": squares(groups=GROUPS), "C": plain}))
    assert "| Standard errors | HC3 | clustered | |" in text
    assert "A: standard errors are robust" in text
    assert "B: standard errors are clustered" in text


def test_a_result_of_an_older_release_prints(tmp_path):
    squares(errors="classical", out=tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    for key in ("groups", "lags", "draws", "errors", "degrees", "simulation", "fixed_covariance"):
        stored["settings"].pop(key, None)
        stored["inference"].pop(key, None)
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert all("classical" in text for text in outputs(talweg.load(tmp_path)))


@pytest.mark.parametrize(("steps", "name"), [(1, "one-step"), (2, "two-step"), ("iterate", "iterated")])
def test_gmm_speaks_of_conditions_and_not_of_targets(steps, name):
    result = gmm(steps=steps)
    for text in (*outputs(result), flowing(result.table("moments"))):
        assert f"{name} GMM" in text
        assert "Hansen's J" in text
        assert not re.search("[Tt]arget|Data|Gmm", text)
    assert "3 moment conditions" in result.appendix()
    assert metrics.figures(result)["j_statistic"] == result.inference.j_statistic


def test_the_report_of_gmm_has_values_of_the_last_step_alone(tmp_path):
    result = gmm()
    values = [float(text) for text in search_tables.stages(result).columns[-1].texts if text]
    assert min(values) == pytest.approx(result.fun, rel=1e-4)
    page = exhibits.write(result, tmp_path, with_figures=False).read_text("utf-8")
    assert "Which conditions drive" in page
    assert "could not be drawn" not in page
    assert len(plots.moments(result).axes) == 1


def test_an_f_test_is_named_and_a_chi_squared_one_is_not():
    result = gmm(groups=GROUPS)
    assert "from an F distribution" in result.appendix()
    textbook = dataclasses.replace(result.inference, j_statistic=0.0, j_pvalue=1.0)
    assert "F distribution" not in dataclasses.replace(result, inference=textbook).appendix()


def test_a_concentrated_parameter_is_an_estimate_with_no_axis():
    def model(a, b):
        a = np.mean(Y - b * X) if a is None else a
        return {"value": residuals(a, b), "a": a} if b < 4 else np.nan

    result = talweg.least_squares(model, BOUNDS | {"a": {"bounds": (-5, 5), "concentrated": True}}, budget=150)
    assert all(re.search("concentrated (a )?out", text) for text in outputs(result))
    assert "over 2 parameters" in result.appendix()
    assert metrics.figures(result)["se.a"] == pytest.approx(squares().standard_errors["a"], rel=1e-3)
    assert [axes.get_xlabel() for axes in plots.landscape(result).axes] == ["b"]
