"""Priors and posteriors against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import talweg
from talweg.space.families import FAMILIES, described, frozen
from talweg.space.priors import Prior

RNG = np.random.default_rng(0)
X = np.c_[np.ones(40), 1 + RNG.normal(size=(40, 2))]
Y = X @ [0.5, 1, -1] + RNG.normal(size=40)
NORMAL = {name: {"prior": stats.norm(0.3, 0.8)} for name in "abc"}
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(3) / 0.64)
MEAN = COVARIANCE @ (X.T @ Y + 0.3 / 0.64)
MARGINAL = stats.multivariate_normal(X.sum(axis=1) * 0.3, np.eye(40) + 0.64 * X @ X.T).logpdf(Y)


def terms(a, b, c):
    return (np.square(Y - X @ [a, b, c]) + math.log(2 * math.pi)) / 2


def conjugate(kind="likelihood", **options):
    if kind == "likelihood":
        return talweg.minimize(terms, NORMAL, likelihood=True, **options)
    if kind == "maximised":
        slopes = lambda a, b, c: (Y - X @ [a, b, c]) @ X  # noqa: E731
        return talweg.maximize(
            lambda a, b, c: -terms(a, b, c).sum(), NORMAL, likelihood=True, gradient=slopes, **options
        )
    slopes = {"jacobian": lambda a, b, c: X} if kind == "slopes" else {}
    return talweg.calibrate(lambda a, b, c: X @ [a, b, c], NORMAL, Y, covariance=np.eye(40), **slopes, **options)


def misses(posterior, law):
    """Of a parameter's mean, deviation and quantiles, in their stated errors."""
    exact = np.array([law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])])
    return (posterior[:5] - exact) / posterior[5:]


@pytest.mark.parametrize("kind", ["likelihood", "maximised", "moments", "slopes"])
def test_a_conjugate_normal_model(kind):
    result = conjugate(kind).sample(budget=1200)
    found, constant = result.posterior, 20 * math.log(2 * math.pi) * (kind in ("moments", "slopes"))
    assert (result.verdict, result.inference.method, result.inference.j_degrees) == ("agree", "hessian", 0)
    assert result.x == pytest.approx(MEAN, abs=1e-5)
    assert list(result.standard_errors.values()) == pytest.approx(np.diag(COVARIANCE) ** 0.5, rel=1e-3)
    assert abs(found.log_marginal - constant - MARGINAL) < 3 * found.log_marginal_error < 0.1
    for row, mean, variance in zip(found.summary.to_numpy(), MEAN, np.diag(COVARIANCE), strict=True):
        assert np.abs(misses(row, stats.norm(mean, variance**0.5))).max() < 3
    assert (found.reliable, found.nfev, found.failing_share) == (True, 1200, 0)
    assert found.draws.mean().to_numpy() == pytest.approx(found.summary["mean"].to_numpy(), abs=0.01)


@pytest.mark.slow
def test_the_monte_carlo_errors_are_those_between_seeds():
    bounds = {"p": {"prior": stats.beta(2, 3)}, "rate": {"prior": stats.gamma(2)}}
    loss = lambda p, rate: 4 * rate - 3 * math.log(rate + 1e-300) - math.log(p * (1 - p) ** 7 + 1e-300)  # noqa: E731
    result, laws = talweg.minimize(loss, bounds, likelihood=True), (stats.beta(3, 10), stats.gamma(5, scale=1 / 5))
    marginal = special.betaln(3, 10) - special.betaln(2, 3) + special.gammaln(5) - 5 * math.log(5)
    runs = [result.sample(budget=300, seed=seed).posterior for seed in range(16)]
    gaps = np.array([[misses(row, law) for row, law in zip(run.summary.to_numpy(), laws, strict=True)] for run in runs])
    assert result.x == pytest.approx([2 / 11, 4 / 5], abs=1e-5)
    assert 0.4 < np.sqrt(np.mean(gaps**2)) < 1.2
    assert 0.3 < np.sqrt(np.mean([((run.log_marginal - marginal) / run.log_marginal_error) ** 2 for run in runs])) < 1.4


@pytest.mark.parametrize("lower", [0.0, 0.6, 7.0])
def test_a_prior_that_the_bounds_cut_is_renormalised(lower):
    bounds = {"a": {"bounds": (lower, math.inf), "prior": stats.norm(0, 1)}}
    found = talweg.minimize(lambda a: (a - 1) ** 2 / 2, bounds, likelihood=True).sample(budget=800).posterior
    law = stats.truncnorm((lower - 0.5) * 2**0.5, math.inf, 0.5, 0.5**0.5)
    marginal = -0.25 - math.log(2) / 2 + stats.norm.logsf(lower, 0.5, 0.5**0.5) - stats.norm.logsf(lower)
    assert np.abs(misses(found.summary.to_numpy()[0], law)).max() < 3
    assert abs(found.log_marginal - marginal) < 3 * found.log_marginal_error
    assert found.draws.a.min() >= lower


def test_modes_get_their_shares_and_failures_none():
    def loss(a, b):
        if b > 2:
            raise ValueError("indeterminate")
        return (
            -np.logaddexp(math.log(0.7) + stats.norm.logpdf(a, -2, 0.1), math.log(0.3) + stats.norm.logpdf(a, 2, 0.3))
            + b**2 * 8
        )

    found = talweg.minimize(loss, dict.fromkeys("ab", (-4, 4)), likelihood=True).sample(budget=1500).posterior
    assert [mode.share for mode in found.modes] == pytest.approx([0.7, 0.3], abs=0.03)
    assert found.log_marginal == pytest.approx(math.log((math.pi / 8) ** 0.5 / 64), abs=0.05)
    assert abs(found.failing_share - 0.25) < 3 * found.failing_share_error
    assert found.reliable


def test_every_draw_was_called_and_the_budget_holds():
    called = set()

    def loss(a, b, c):
        called.add((a, b, c))
        return terms(a, b, c)

    result = talweg.minimize(loss, NORMAL, likelihood=True, constraints="a <= b")
    called.clear()
    found = result.sample(budget=200).posterior
    assert len(called) == found.nfev == 200
    assert set(found.draws.itertuples(index=False, name=None)) <= called
    assert (found.draws.a <= found.draws.b).all()
    assert not found.reliable and "a budget of about" in found.message


def test_it_is_not_reliable_unless_the_search_agreed():
    found = conjugate(search="local").sample(budget=1000).posterior
    assert found.effective_draws > 400
    assert not found.reliable and "a mode may be missing" in found.message


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.slow
def test_a_stopped_run_resumes_and_a_larger_budget_goes_on(stored, tmp_path):
    calls, stop = [], [None]

    def loss(a, b, c):
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        calls.append(1)
        return terms(a, b, c)

    result = talweg.minimize(loss, NORMAL, likelihood=True, out=tmp_path if stored else None)
    calls.clear()
    stop[0] = 90
    with pytest.raises(talweg.Interrupted) as caught:
        result.sample(budget=200)
    stop[0], result = None, result if stored else caught.value.result
    larger = result.sample(budget=200).sample(budget=500).posterior
    assert len(calls) == 500
    assert larger.draws.equals(conjugate().sample(budget=500).posterior.draws)


def test_workers_change_nothing():
    assert (
        conjugate(workers=2).sample(budget=150).posterior.draws.equals(conjugate().sample(budget=150).posterior.draws)
    )


def test_the_scan_follows_the_priors():
    bounds = {"a": {"bounds": (0, 100), "prior": stats.gamma(4, scale=0.25)}, "b": (0, 1)}
    history = talweg.minimize(
        lambda a, b: b, bounds, likelihood=True, scan={"method": "halton", "points": 200}, budget=400
    ).history
    scan = history[history.stage == "scan"]
    assert stats.kstest(scan.a, stats.gamma(4, scale=0.25).cdf).statistic < 0.05
    assert stats.kstest(scan.b, "uniform").statistic < 0.05


def test_correlated_targets_and_simulation_enter_the_likelihood():
    covariance, bounds = np.array([[1, 0.8], [0.8, 4]]), {"m": {"prior": {"family": "normal", "mean": 0, "sd": 1}}}
    result = talweg.calibrate(lambda m: [m, m], bounds, [1, 3], covariance=covariance, simulation_ratio=1)
    precision = np.linalg.inv(2 * covariance)
    assert result.standard_errors["m"] == pytest.approx((1 + precision.sum()) ** -0.5)
    assert result.params["m"] == pytest.approx(precision.sum(axis=0) @ [1, 3] / (1 + precision.sum()))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(FAMILIES), st.floats(0.05, 0.9), st.floats(0.05, 0.3), st.floats(-6, 6))
def test_a_family_has_its_mean_and_deviation_and_probits_go_both_ways(family, mean, share, probit):
    prior = described({"family": family, "mean": mean, "sd": share * mean})
    law = frozen(prior)
    assert (law.mean(), law.std()) == pytest.approx((mean, share * mean), rel=1e-6)
    cut = Prior(prior, float(law.ppf(0.2)), float(law.support()[1]))
    assert cut.probits(cut.values(np.array([probit]))) == pytest.approx([probit], abs=1e-4)


def test_dynares_inverse_gamma_is_of_a_deviation():
    law = frozen(described({"family": "INV_GAMMA_PDF", "mean": 0.1, "sd": math.inf}))
    assert law.cdf(0.1) == pytest.approx(stats.invgamma(1, scale=0.01 / math.pi).cdf(0.01))


def fit(entry, **options):
    return talweg.minimize(lambda a: a * a, {"a": entry}, **{"likelihood": True, "budget": 60} | options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fit({"bounds": (2, 3), "prior": stats.beta(2, 2)}), "no mass within the bounds"),
        (lambda: fit({"bounds": (90, 99), "prior": stats.norm()}), "no mass within the bounds"),
        (
            lambda: fit({"prior": {"family": "beta", "mean": 0.5, "sd": 0.6}}),
            "cannot have the sd 0.6; give one below 0.5",
        ),
        (lambda: fit({"prior": {"family": "gamma", "mean": -1, "sd": 1}}), "cannot have the mean -1"),
        (lambda: fit({"prior": {"family": "bta", "mean": 0.5, "sd": 0.1}}), "'beta'"),
        (lambda: fit({"prior": stats.poisson(3)}), "give one such as"),
        (lambda: fit({"prior": stats.norm()}, likelihood=False), "needs a likelihood"),
        (lambda: fit((0, math.inf)).sample(), "'a' is unbounded, so it can have no flat prior"),
        (lambda: fit((0, 1), likelihood=False).sample(), "needs a likelihood"),
        (lambda: fit({"bounds": (0, 5), "type": "integer"}).sample(), "no plain real number"),
        (lambda: fit((0, 1)).sample(budget=0), "budget: found 0"),
        (lambda: talweg.calibrate(lambda a: [a], {"a": (0, 1)}, [0.5], budget=30).sample(), "without standard errors"),
        (lambda: conjugate("moments", weights=np.diag(np.arange(1, 41.0))), "weights: with priors"),
        (lambda: conjugate(lags=2), "lags: with priors"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
