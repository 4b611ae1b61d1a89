"""GMM against the closed forms of linear instrumental variables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import talweg
from talweg.config import load_config
from talweg.objectives.answers import Malformed, Wants
from talweg.objectives.gmm import Gmm
from talweg.objectives.text import parse_answer

N = 600
RNG = np.random.default_rng(0)
Z, SHOCK, MARKETS = np.c_[np.ones(N), RNG.normal(size=(N, 4))], RNG.normal(size=N), np.arange(N) // 10
X = np.c_[np.ones(N), Z[:, 1:] @ [1, 0.6, -0.5, 0.3] + 0.7 * SHOCK + RNG.normal(size=N)]
Y = X @ [1, -2] + SHOCK * np.exp(Z[:, 1] / 2)
BOUNDS, G, TWO_STAGE = {"a": (-5, 5), "b": (-5, 5)}, Z.T @ X / N, np.linalg.inv(Z.T @ Z / N)


def conditions(a, b):
    return Z * (Y - X @ [a, b])[:, None]


def independent(rows):
    return rows.T @ rows


def clustered(rows):
    return independent(pd.DataFrame(rows).groupby(MARKETS).sum().to_numpy())


def newey_west(rows):
    return rows.T @ np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(N)] * 2)) / 4, 0) @ rows


def closed_form(steps, weights=None, filling=independent):
    """The estimate, its sandwich errors, and J."""

    def covariance(x):
        return filling((conditions(*x) - conditions(*x).mean(axis=0)) / N)

    weights = np.eye(5) if weights is None else weights
    for step in range(steps):
        bread = np.linalg.solve(G.T @ weights @ G, G.T @ weights)
        x = bread @ Z.T @ Y / N
        weights = np.linalg.inv(covariance(x)) if step < steps - 1 else weights
    gaps = conditions(*x).mean(axis=0)
    return x, np.diag(bread @ covariance(x) @ bread.T) ** 0.5, gaps @ weights @ gaps


def sandwich(result):
    return list(result.inference.standard_errors["sandwich"].values())


@pytest.mark.parametrize("search", ["global", "local"])
@pytest.mark.parametrize(("steps", "count"), [(1, 1), (2, 2), ("iterate", 50)])
@pytest.mark.parametrize("weights", [None, TWO_STAGE], ids=["identity", "two-stage"])
def test_linear_gmm(steps, count, weights, search):
    result, (x, errors, j) = (
        talweg.gmm(conditions, BOUNDS, steps, weights=weights, search=search),
        closed_form(count, weights),
    )
    assert result.verdict == ("agree" if search == "global" else "unconfirmed")
    assert result.x == pytest.approx(x, abs=1e-6)
    assert sandwich(result) == pytest.approx(errors, rel=1e-5)
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.01)
    assert (result.fun, result.inference.j_degrees) == (pytest.approx(j, rel=1e-4), 3)
    if steps != 1:
        assert result.inference.j_statistic == pytest.approx(j, rel=1e-4)
        assert result.inference.j_pvalue == pytest.approx(stats.chi2.sf(j, 3), abs=0.01)
    assert result.history.value.min() == result.fun


@pytest.mark.parametrize(("options", "filling"), [({"groups": MARKETS}, clustered), ({"lags": 3}, newey_west)])
def test_dependent_rows_shape_the_weights_and_the_errors(options, filling):
    result, (x, errors, j) = talweg.gmm(conditions, BOUNDS, **options), closed_form(2, filling=filling)
    assert result.x == pytest.approx(x, abs=1e-6)
    assert sandwich(result) == pytest.approx(errors, rel=1e-5)
    assert result.inference.j_statistic == pytest.approx(j, rel=1e-4)
    assert result.inference.j_pvalue > stats.chi2.sf(j, 3)


def test_names_and_slopes():
    def named(a, b):
        return pd.DataFrame(conditions(a, b), columns=list("cwxyz")), -G

    result = talweg.gmm(named, BOUNDS, jacobian=True)
    assert result.x == pytest.approx(closed_form(2)[0], abs=1e-6)
    assert [moment.name for moment in result.moments] == list(result.inference.sensitivity["b"]) == list("cwxyz")
    assert talweg.gmm(named, BOUNDS, jacobian=True, search="local").nfev < 25
    assert result.moments[0].se == pytest.approx(conditions(*result.x)[:, 0].std() / N**0.5)


def counted(limit=None):
    def model(a, b):
        if len(calls) == limit[0]:
            raise KeyboardInterrupt
        calls.append(1)
        return conditions(a, b)

    calls = []
    return model, calls


@pytest.mark.parametrize("steps", [2, "iterate"])
@pytest.mark.slow
def test_a_run_that_is_stopped_in_any_step_resumes_to_the_same_result(steps, tmp_path):
    whole, limit = talweg.gmm(conditions, BOUNDS, steps), [None]
    model, calls = counted(limit)
    for stop in np.linspace(8, whole.nfev - 2, 6).astype(int).tolist():
        calls.clear()
        limit[0] = stop
        with pytest.raises(talweg.Interrupted):
            talweg.gmm(model, BOUNDS, steps, out=tmp_path / str(stop))
        limit[0] = None
        result = talweg.gmm(model, BOUNDS, steps, out=tmp_path / str(stop))
        assert (result.nfev, result.fun, result.inference) == (whole.nfev, whole.fun, whole.inference)
        assert len(calls) <= whole.nfev + 2
    calls.clear()
    assert talweg.gmm(model, BOUNDS, steps, out=tmp_path / str(stop)).fun == whole.fun
    assert talweg.gmm(model, BOUNDS, steps, out=tmp_path / str(stop), errors="sandwich").fun == whole.fun
    assert len(calls) <= 4


def test_other_steps_start_from_the_stored_answers(tmp_path):
    first = talweg.gmm(conditions, BOUNDS, 1, out=tmp_path)
    second = talweg.gmm(conditions, BOUNDS, 2, out=tmp_path)
    assert second.x == pytest.approx(closed_form(2)[0], abs=1e-6)
    assert (second.verdict, second.reused) == ("agree", first.nfev)
    assert second.nfev < talweg.gmm(conditions, BOUNDS).nfev


@pytest.mark.parametrize("budget", [60, 300])
def test_a_budget_covers_all_steps(budget):
    result = talweg.gmm(conditions, BOUNDS, budget=budget)
    assert result.nfev <= budget
    assert result.x == pytest.approx(closed_form(2)[0], abs=0.1 / budget)
    assert sandwich(result) == pytest.approx(closed_form(2)[1], rel=0.01)


@pytest.mark.parametrize(("steps", "count"), [(2, 2), ("iterate", 50)])
@pytest.mark.parametrize("budget", [10, 20])
@pytest.mark.parametrize("source", ["out", "reuse"])
def test_a_step_that_was_cut_short_is_taken_up_again(steps, count, budget, source, tmp_path):
    short, (x, _, j) = talweg.gmm(conditions, BOUNDS, steps, budget=budget, out=tmp_path), closed_form(count)
    assert short.verdict == "unconfirmed"
    assert talweg.gmm(conditions, BOUNDS, steps, budget=budget, out=tmp_path).nfev == short.nfev
    result = talweg.gmm(conditions, BOUNDS, steps, **{source: tmp_path})
    assert (result.verdict, result.inference.j_statistic) == ("agree", pytest.approx(j, rel=1e-4))
    assert result.x == pytest.approx(x, abs=1e-6)
    again = talweg.gmm(conditions, BOUNDS, steps, **{source: tmp_path})
    assert (again.nfev, again.fun) == (result.nfev, result.fun)


def test_weights_from_a_step_that_was_cut_short_bring_no_agreement(monkeypatch):
    monkeypatch.setattr("talweg.runs.steps._SHARE", 0.01)
    result = talweg.gmm(conditions, BOUNDS, budget=300)
    assert (result.verdict, all(check.passed for check in result.checks)) == ("unconfirmed", True)
    assert "a larger budget takes it up again" in result.message
    assert result.inference.j_statistic == pytest.approx(closed_form(2)[2], rel=0.1)


def test_a_run_that_ended_in_the_first_step_is_not_called_two_step():
    with pytest.raises(talweg.Interrupted) as stop:
        talweg.gmm(counted([12])[0], BOUNDS)
    table = str(stop.value.result.table())
    assert "those of step 1" in table
    assert "optimal" not in table


def test_a_changed_file_of_weights_is_another_question(tmp_path):
    for weights in (np.eye(5), TWO_STAGE + np.eye(5)[0] * 9 * np.eye(5)):
        np.savetxt(tmp_path / "weights.csv", weights, delimiter=",")
        result = talweg.gmm(conditions, BOUNDS, 1, weights=tmp_path / "weights.csv", out=tmp_path / "run")
        assert result.x == pytest.approx(closed_form(1, weights)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "ours", "theirs", "what"),
    [
        (conditions, {"steps": 1, "weights": TWO_STAGE}, {"steps": 1, "weights": 2 * np.eye(5)}, "weights"),
        (conditions, {"groups": MARKETS}, {}, "groups"),
        (conditions, {"lags": 2}, {"lags": 3}, "lags"),
        (lambda a, b: conditions(a, b)[:, :3], {}, {}, "number of conditions"),
        (lambda a, b: conditions(a, b)[:500], {}, {}, "number of observations"),
    ],
)
def test_unlike_fits_are_not_compared(model, ours, theirs, what):
    free = talweg.gmm(model, BOUNDS, search="local", **ours)
    held = {"fixed": {"b": -2.1}, "search": "local"}
    assert free.test(talweg.gmm(model, {"a": (-5, 5)}, **held, **ours)).degrees == 1
    with pytest.raises(ValueError, match=f"differ in their {what}"):
        free.test(talweg.gmm(conditions, {"a": (-5, 5)}, **held, **theirs))


def test_rows_that_come_and_go_bring_no_agreement():
    result = talweg.gmm(lambda a, b: conditions(a, b)[: N - (a > 3)], BOUNDS, 1, x0={"a": 4, "b": 0}, budget=200)
    assert result.verdict == "unconfirmed"
    assert "Return as many at every point" in result.message


def test_a_row_that_is_nan_is_named():
    with pytest.raises(talweg.RunError, match=r"NaN in row 601 \(1 of 601"):
        talweg.gmm(lambda a, b: np.vstack([conditions(a, b), [np.nan] * 5]), BOUNDS, budget=20)


def test_a_programs_plain_text_has_a_row_to_a_line():
    assert Gmm.parse(parse_answer("1 2\n3 4\n\n5 9\n"), Wants()).numbers.tolist() == [3, 5]
    assert Gmm.parse(parse_answer("1\n3\n5\n"), Wants()).numbers.tolist() == [3]
    for text, message in [("1 2 3 4", "a single line"), ("1 2\n3 4\n5", "unequal lengths")]:
        with pytest.raises(Malformed, match=message):
            Gmm.parse(parse_answer(text), Wants())


def test_a_profile_keeps_the_last_weights():
    result = talweg.gmm(conditions, BOUNDS).profile("b")
    assert result.inference.profile_intervals["b"] == pytest.approx(result.inference.intervals["b"], rel=1e-3)


def test_a_config(tmp_path):
    np.savez(tmp_path / "data.npz", y=Y, x=X, z=Z)
    pd.DataFrame({"market": MARKETS, "y": Y}).to_csv(tmp_path / "data.csv", index=False)
    np.savetxt(tmp_path / "weights.csv", TWO_STAGE, delimiter=",")
    (tmp_path / "model.py").write_text(
        "import pathlib, numpy\nd = dict(numpy.load(pathlib.Path(__file__).with_name('data.npz')))\n"
        "def rows(a, b):\n    return d['z'] * (d['y'] - d['x'] @ [a, b])[:, None]\n"
    )
    (tmp_path / "talweg.toml").write_text(
        'conditions = "model.py:rows"\nweights = "weights.csv"\ngroups = { file = "data.csv", column = "market" }\n'
        "[parameters]\na = [-5, 5]\nb = [-5, 5]\n"
    )
    result = talweg.api.solve(load_config(tmp_path).problem)
    assert result.x == pytest.approx(closed_form(2, TWO_STAGE, clustered)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (conditions, {"groups": MARKETS % 4}, "4 clusters are too few to estimate optimal weights for 5 conditions"),
        (conditions, {"groups": MARKETS[1:]}, "599 labels, and the model returns 600 rows"),
        (conditions, {"steps": 3}, 'give 1, 2 or "iterate"'),
        (conditions, {"weights": np.eye(4)}, "weights"),
        (conditions, {"weights": "nowhere.csv"}, "^weights: nowhere.csv: cannot read"),
        (lambda a, b: np.c_[conditions(a, b), np.full(N, a - 1)], {}, "is the same in every row"),
        (conditions, {"weights": "optimal"}, "steps = 2 brings"),
        (lambda a, b: conditions(a, b).T, {}, "transpose"),
        (lambda a, b: conditions(a, b).mean(axis=0), {}, "for 2 parameters"),
        (lambda a, b: conditions(a, b)[:, [0, 1, 2, 2]], {}, "depend on one another"),
    ],
)
def test_bad_input_names_its_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        talweg.gmm(model, BOUNDS, **options)
