"""Posteriors from economics, with reference answers.

The density is exp(-objective), or exp(-chi2 / 2), times the priors, each truncated to its bounds and renormalised.
It is zero where the model fails. Each stored reference pools two independent runs of tempered sequential Monte Carlo
from the prior, followed by importance sampling from a mixture of t distributions. That of ``large`` is computed here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import calibrations
import numpy as np
from calibrations import Array, Calibration, failure
from scipy import optimize, signal, special, stats

Random = np.random.RandomState  # the legacy generator's stream is the same in every numpy version
LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Reference:
    log_marginal: float
    rows: Sequence[tuple[float, float, float, float]]  # by parameter: the 5%, 50% and 95% quantiles, the deviation

    def errors(self, draws: Array, log_marginal: float | None) -> tuple[float, float]:
        """The quantiles' mean absolute error in deviations, and the log marginal's. What is missing is infinite."""
        rows = np.array(self.rows)
        found = np.quantile(draws, [0.05, 0.5, 0.95], axis=0).T if len(draws) else np.nan
        quantiles = float(np.mean(np.abs(found - rows[:, :3]) / rows[:, 3:]))
        marginal = math.inf if log_marginal is None else abs(log_marginal - self.log_marginal)
        return (math.inf if math.isnan(quantiles) else quantiles), (math.inf if math.isnan(marginal) else marginal)


@dataclass(frozen=True)
class Posterior:
    model: Callable[[Array], Array]  # terms of minus the log-likelihood, or moments; NaN where it fails
    parameters: Mapping[str, Mapping[str, Any]]
    reference: Reference
    calibration: Calibration | None = None  # holds the targets, if the model returns moments

    @property
    def name(self) -> str:
        return self.model.__name__

    @cached_property
    def bounds(self) -> Array:
        """A row of lower bounds and a row of upper bounds."""
        return np.array([entry["bounds"] for entry in self.parameters.values()], dtype=float).T

    @cached_property
    def priors(self) -> list[Any]:
        flat = [stats.uniform(low, high - low) for low, high in self.bounds.T]
        return [entry.get("prior", other) for entry, other in zip(self.parameters.values(), flat, strict=True)]

    @cached_property
    def _chances(self) -> Array:
        return np.array([prior.cdf(ends) for prior, ends in zip(self.priors, self.bounds.T, strict=True)]).T

    def prior_quantiles(self, shares: Array) -> Array:
        """The truncated priors' quantiles, for a row of shares per point."""
        chances = self._chances[0] + shares * (self._chances[1] - self._chances[0])
        return np.array([prior.ppf(column) for prior, column in zip(self.priors, chances.T, strict=True)]).T

    def log_priors(self, points: Array) -> Array:
        """Each truncated prior's log density, for a row per point within the bounds."""
        logs = np.array([prior.logpdf(column) for prior, column in zip(self.priors, points.T, strict=True)]).T
        return np.asarray(logs - np.log(self._chances[1] - self._chances[0]))

    def log_likelihood(self, x: Array) -> float:
        answer = self.model(x)
        value = answer.sum() if self.calibration is None else (self.calibration.residuals(answer) ** 2).sum() / 2
        return -float(value) if math.isfinite(value) else -math.inf


def flat(low: float, high: float) -> dict[str, Any]:
    return {"bounds": (low, high)}


def normal(mean: float, sd: float, low: float, high: float) -> dict[str, Any]:
    return {"bounds": (low, high), "prior": stats.norm(mean, sd)}


def beta(mean: float, sd: float, low: float = 0.001, high: float = 0.999) -> dict[str, Any]:
    size = mean * (1 - mean) / sd**2 - 1
    return {"bounds": (low, high), "prior": stats.beta(mean * size, (1 - mean) * size)}


def gamma(mean: float, sd: float, low: float, high: float) -> dict[str, Any]:
    return {"bounds": (low, high), "prior": stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)}


def inverse_gamma(mean: float, sd: float, low: float, high: float) -> dict[str, Any]:
    shape = 2 + (mean / sd) ** 2
    return {"bounds": (low, high), "prior": stats.invgamma(shape, scale=mean * (shape - 1))}


_QUARTERS = 80
_NOISE = np.array([0.1, 0.3, 0.4])  # the deviations of the measurement errors


def _state_space(x: Sequence[float]) -> tuple[Array, Array, Array, Array] | None:
    """Transition, loadings, means and shock deviations. States: last rate, last output, and the three shocks."""
    tau, kappa, hawk, dove, smooth, rho_g, rho_z, real, inflation, growth, sd_r, sd_g, sd_z = map(float, x)
    discount = 1 / (1 + real / 400)

    def mismatch(root: float) -> float:
        gap = 1 - discount * root
        rate = tau * (root - 1) * gap + root * kappa
        return rate * (root - smooth) - root * (1 - smooth) * (hawk * kappa + dove * gap)

    if mismatch(1) >= 0:  # the Taylor principle fails
        return None
    root = optimize.brentq(mismatch, 0, 1)
    rate = tau * (root - 1) * (1 - discount * root) + root * kappa
    on_rate = np.array([1 - discount * root, kappa, rate]) * root / rate  # the gap, inflation and the rate
    lead = np.array([[1, 1 / tau, 0], [0, discount, 0], [0, 0, 0]])
    now = np.array([[-1, 0, -1 / tau], [kappa, -1, 0], [(1 - smooth) * dove, (1 - smooth) * hawk, -1]])
    now[:, 2] += lead @ on_rate
    rule = np.zeros((3, 5))
    rule[:, 0], rule[:, 2] = on_rate, np.linalg.solve(now, [0, 0, -1])
    rule[:, 4] = np.linalg.solve(now + rho_z * lead, [-rho_z / tau, 0, 0])
    transition = np.diag([0, 0, 0, rho_g, rho_z])
    transition[0], transition[1] = rule[2], rule[0] + [0, 0, 0, 1, 0]
    loadings = np.array([rule[0] + [0, -1, 0, 1, 1], 4 * rule[1], 4 * rule[2]])
    means = np.array([growth, inflation, inflation + real + 4 * growth])
    return transition, loadings, means, np.array([0, 0, sd_r, sd_g, sd_z])


def _simulate_economy() -> Array:
    system = _state_space((2.5, 0.3, 1.1, 0.3, 0.7, 0.95, 0.85, 0.6, 3.2, 0.55, 0.25, 0.7, 0.3))
    assert system is not None
    transition, loadings, means, sd = system
    draws, state, rows = Random(10), np.zeros(5), []
    for _ in range(_QUARTERS):
        state = transition @ state + sd * draws.standard_normal(5)
        rows.append(means + loadings @ state + _NOISE * draws.standard_normal(3))
    return np.array(rows)


_ECONOMY, _IDENTITY = _simulate_economy(), np.eye(5)


def dsge(x: Array) -> Array:
    """An and Schorfheide's New Keynesian model by the steady-state Kalman filter. It fails if indeterminate.

    Data: growth, inflation and the interest rate. The posterior reaches the edge of determinacy.
    """
    if (system := _state_space(x)) is None:
        return failure(_QUARTERS)
    transition, loadings, means, sd = system
    power, information, variance = transition.T, loadings.T / _NOISE**2 @ loadings, np.diag(sd**2)
    for _ in range(10):  # each step doubles the Riccati equation's horizon
        inverse = np.linalg.inv(_IDENTITY + information @ variance)
        variance = variance + power.T @ variance @ inverse @ power
        information, power = information + power @ inverse @ information @ power.T, power @ inverse @ power
    precision = np.linalg.inv(loadings @ variance @ loadings.T + np.diag(_NOISE**2))
    gain, data = transition @ variance @ loadings.T @ precision, _ECONOMY - means
    states, step = np.zeros((_QUARTERS, 5)), (transition - gain @ loadings).T
    states[1:] = data[:-1] @ gain.T
    for lag in (1, 2, 4, 8, 16, 32, 64):  # the filter's recursion, by doubling too
        states[lag:] += states[:-lag] @ step
        step = step @ step
    news = data - states @ loadings.T
    return np.asarray(((news @ precision * news).sum(axis=1) + 3 * LOG_2PI - math.log(np.linalg.det(precision))) / 2)


def _simulate_returns() -> Array:
    variance, returns = 1.0, []
    for shock in Random(11).standard_t(7, 600) * (5 / 7) ** 0.5:
        returns.append(0.04 + variance**0.5 * shock)
        variance = 0.02 + (0.1 * shock**2 + 0.885) * variance
    return np.array(returns)


_RETURNS = _simulate_returns()
_FIRST_VARIANCE = _RETURNS.var()


def garch(x: Array) -> Array:
    """GARCH(1, 1) with t errors. It fails if the variance is not stationary, and the posterior leans on that edge."""
    mean, level, reaction, memory, freedom = map(float, x)
    if reaction + memory >= 1:
        return failure(_RETURNS.size)
    squares = (_RETURNS - mean) ** 2
    inflow = np.concatenate([[_FIRST_VARIANCE], level + reaction * squares[:-1]])
    scale = (freedom - 2) * signal.lfilter([1.0], [1.0, -memory], inflow)
    constant = math.lgamma(freedom / 2) - math.lgamma((freedom + 1) / 2) + math.log(math.pi) / 2
    return np.asarray(constant + np.log(scale) / 2 + (freedom + 1) / 2 * np.log1p(squares / scale))


_SCHOOLING, _WAGE_DRAWS = Random(12).standard_normal((2, 250))
_WAGES = np.where(
    Random(13).rand(250) < 0.6, 2.3 + 0.5 * _SCHOOLING + 0.35 * _WAGE_DRAWS, 1.6 + 0.05 * _SCHOOLING + 0.3 * _WAGE_DRAWS
)


def dual_labour_market(x: Array) -> Array:
    """Wages from two unobserved sectors. Swapping them gives a second mode, which the priors make the smaller."""
    share, level_1, return_1, sd_1, level_2, return_2, sd_2 = map(float, x)
    first = math.log(share / sd_1) - ((_WAGES - level_1 - return_1 * _SCHOOLING) / sd_1) ** 2 / 2
    second = math.log((1 - share) / sd_2) - ((_WAGES - level_2 - return_2 * _SCHOOLING) / sd_2) ** 2 / 2
    return np.asarray(LOG_2PI / 2 - np.logaddexp(first, second))


def _simulate_choices(seed: int, count: int, real: int, binary: int, rarest: float, size: float) -> tuple[Array, Array]:
    """Correlated traits after a constant, and a logit's choices with coefficients of about that ``size``."""
    draws = Random(seed)
    traits = draws.standard_normal((count, real + binary)) + 0.8 * draws.standard_normal((count, 1))
    traits[:, real:] = traits[:, real:] > np.linspace(0, rarest, binary)
    traits = np.c_[np.ones(count), traits * np.r_[np.geomspace(0.3, 3, real), np.ones(binary)]]
    return traits, 1.0 * (draws.rand(count) < special.expit(traits @ (size * draws.standard_normal(1 + real + binary))))


_TRAITS, _WORKS = _simulate_choices(14, 600, real=10, binary=7, rarest=1.8, size=0.4)


def logit(x: Array) -> Array:
    """Labour-force participation with correlated traits, some of them rare. The posterior is nearly normal."""
    index = _TRAITS @ x
    return np.asarray(np.logaddexp(0, index) - _WORKS * index)


CALIBRATIONS = {calibration.name: calibration for calibration in calibrations.PROBLEMS}

PROBLEMS = [
    Posterior(
        dsge,
        {
            "tau": gamma(2, 0.5, 0.1, 10), "kappa": gamma(0.3, 0.15, 0.005, 2), "hawk": gamma(1.5, 0.35, 0.5, 4),
            "dove": gamma(0.5, 0.25, 0.005, 3), "smooth": beta(0.5, 0.2), "rho_g": beta(0.8, 0.1),
            "rho_z": beta(0.66, 0.15), "real": gamma(0.8, 0.5, 0.005, 5), "inflation": gamma(4, 2, 0.1, 15),
            "growth": normal(0.4, 0.2, -1, 2), "sd_r": inverse_gamma(0.4, 0.4, 0.02, 5),
            "sd_g": inverse_gamma(1, 1, 0.02, 5), "sd_z": inverse_gamma(0.5, 0.5, 0.02, 5),
        },
        Reference(-355.25, [
            (1.314, 1.906, 2.683, 0.420), (0.2647, 0.3802, 0.5506, 0.0882), (1.076, 1.352, 1.694, 0.189),
            (0.152, 0.393, 0.793, 0.200), (0.6339, 0.7117, 0.7784, 0.0441), (0.7210, 0.8449, 0.9384, 0.0663),
            (0.8320, 0.8759, 0.9163, 0.0256), (0.334, 0.794, 1.340, 0.305), (2.486, 3.049, 3.549, 0.324),
            (0.243, 0.427, 0.596, 0.108), (0.1869, 0.2293, 0.2818, 0.0290), (0.6143, 0.7037, 0.8168, 0.0612),
            (0.2041, 0.2544, 0.3177, 0.0350),
        ]),
    ),
    Posterior(
        garch,
        {
            "mean": flat(-1, 1), "level": flat(0.0001, 1), "reaction": flat(0, 1), "memory": flat(0, 1),
            "freedom": gamma(15, 10, 2.1, 60),
        },
        Reference(-807.51, [
            (-0.0535, 0.0023, 0.0577, 0.0337), (0.0205, 0.0548, 0.1336, 0.0381), (0.0664, 0.1161, 0.1948, 0.0401),
            (0.6996, 0.8289, 0.9022, 0.0644), (5.12, 7.84, 13.74, 2.89),
        ]),
    ),
    Posterior(
        dual_labour_market,
        {
            "share": beta(0.5, 0.2),
            "level_1": normal(2.3, 1, -1, 5), "return_1": normal(0.35, 0.5, -2, 2),
            "sd_1": inverse_gamma(0.4, 0.3, 0.05, 2),
            "level_2": normal(1.7, 1, -1, 5), "return_2": normal(0.05, 0.5, -2, 2),
            "sd_2": inverse_gamma(0.4, 0.3, 0.05, 2),
        },
        Reference(-153.52, [
            (0.320, 0.618, 0.705, 0.132), (1.566, 2.273, 2.340, 0.310), (-0.033, 0.458, 0.519, 0.216),
            (0.2035, 0.3325, 0.3823, 0.0578), (1.546, 1.614, 2.320, 0.310), (-0.050, 0.006, 0.499, 0.216),
            (0.1896, 0.2392, 0.3671, 0.0588),
        ]),
    ),
    Posterior(  # a thin, curved ridge, along which one imprecise elasticity tells the bargaining power
        calibrations.search_and_matching,
        {
            "efficiency": flat(0.1, 2), "cost": gamma(0.4, 0.25, 0.02, 3), "leisure": beta(0.7, 0.15, 0.2, 0.99),
            "arrival": flat(0.005, 0.3), "sd": flat(0.01, 0.6), "power": beta(0.5, 0.2, 0.05, 0.95),
        },
        Reference(-18.12, [
            (0.576, 0.681, 1.032, 0.164), (0.1051, 0.1982, 0.3126, 0.0631), (0.7589, 0.7758, 0.7920, 0.0102),
            (0.03354, 0.04729, 0.06105, 0.00825), (0.0657, 0.0884, 0.1150, 0.0150), (0.3261, 0.4365, 0.5955, 0.0825),
        ]),
        CALIBRATIONS["search_and_matching"],
    ),
    Posterior(
        logit,
        {f"b{k}": normal(0, 2, -8, 8) for k in range(18)},
        Reference(-323.52, [
            (-0.143, 0.204, 0.554, 0.211), (-0.381, 0.125, 0.635, 0.309), (-0.740, -0.301, 0.133, 0.265),
            (0.474, 0.820, 1.176, 0.214), (-0.098, 0.170, 0.443, 0.165), (-0.637, -0.432, -0.233, 0.123),
            (0.621, 0.794, 0.978, 0.109), (-0.8376, -0.6893, -0.5508, 0.0873), (0.5516, 0.6601, 0.7769, 0.0687),
            (-0.4372, -0.3530, -0.2715, 0.0506), (-0.0984, -0.0368, 0.0234, 0.0370), (-0.805, -0.390, 0.016, 0.249),
            (-0.569, -0.166, 0.234, 0.244), (-0.242, 0.181, 0.605, 0.257), (-1.456, -0.978, -0.512, 0.287),
            (0.125, 0.647, 1.179, 0.320), (0.055, 0.641, 1.230, 0.357), (0.382, 1.094, 1.834, 0.443),
        ]),
    ),
]  # fmt: skip


_BORROWERS, _DEFAULTS = _simulate_choices(15, 700, real=20, binary=14, rarest=2.2, size=0.3)


def large_logit(x: Array) -> Array:
    """Default on loans, with 35 coefficients of correlated traits, some of them rare. It takes a row per point too."""
    index = x @ _BORROWERS.T
    return np.asarray(np.logaddexp(0, index) - _DEFAULTS * index)


@cache
def large(draws: int = 400_000, seed: int = 0) -> tuple[Posterior, float]:
    """The logit with t priors, and the effective draws of its reference: an importance sample from a t distribution."""
    parameters = {f"b{k}": {"bounds": (-8, 8), "prior": stats.t(3)} for k in range(35)}
    problem, rng = Posterior(large_logit, parameters, Reference(math.nan, [])), np.random.default_rng(seed)

    def weighted(centre: Array, shape: Array, count: int) -> tuple[Array, Array]:
        proposal = stats.multivariate_t(centre, shape, df=30, seed=rng)
        points = proposal.rvs(count)
        logs = -np.concatenate([large_logit(part).sum(axis=1) for part in np.array_split(points, count // 500)])
        logs += problem.log_priors(points).sum(axis=1) - proposal.logpdf(points)
        return points, np.where(np.abs(points).max(axis=1) < 8, logs, -np.inf)

    peak = optimize.minimize(lambda x: large_logit(x).sum() + x @ x / 2, np.zeros(35)).x  # under normal priors
    chances = special.expit(_BORROWERS @ peak)
    points, logs = weighted(
        peak, np.linalg.inv(_BORROWERS.T * chances * (1 - chances) @ _BORROWERS + np.eye(35)), 50_000
    )
    weights = special.softmax(logs)
    points, logs = weighted(weights @ points, np.cov(points.T, aweights=weights), draws)
    weights = special.softmax(logs)
    quantiles = np.quantile(points, [0.05, 0.5, 0.95], axis=0, weights=weights, method="inverted_cdf")
    deviations = np.sqrt(weights @ (points - weights @ points) ** 2)
    reference = Reference(special.logsumexp(logs) - math.log(draws), list(zip(*quantiles, deviations, strict=True)))
    return replace(problem, reference=reference), 1 / (weights @ weights)
