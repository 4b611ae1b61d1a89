"""Other samplers. Each runs once, and is read at several budgets of calls, its search for the mode included."""

import math
from collections.abc import Sequence

import numpy as np
from bayesian import LOG_2PI, Posterior, Random
from calibrations import Array
from scipy import interpolate, optimize, special, stats

Estimate = tuple[Array, float | None]  # equally weighted draws, and the log marginal if the method gives one


class Density:
    """The log posterior for the peers. It counts calls of the model; a point beyond the bounds costs none."""

    def __init__(self, problem: Posterior) -> None:
        self.problem, self.calls = problem, 0
        self.low, self.width = problem.bounds[0], problem.bounds[1] - problem.bounds[0]
        grid = np.linspace(1e-12, 1 - 1e-12, 20_001)  # a spline is much faster than SciPy's densities
        self._log_priors = interpolate.CubicSpline(grid, problem.log_priors(self.low + self.width * grid[:, None]))

    def __call__(self, x: Array) -> float:
        shares = (x - self.low) / self.width
        if not 0 <= shares.min() <= shares.max() <= 1:
            return -math.inf
        self.calls += 1
        return self.problem.log_likelihood(x) + float(self._log_priors(shares).trace())

    def mode(self, rng: np.random.Generator) -> Array:
        """BFGS in the logits of the bounds, from a point in the priors' middle halves at which the model works."""
        while self(start := self.problem.prior_quantiles(rng.uniform(0.25, 0.75, self.low.size))) == -math.inf:
            pass
        found = optimize.minimize(
            lambda z: min(-self(self.low + self.width * special.expit(z)), 1e8),
            special.logit((start - self.low) / self.width),
            method="BFGS",
            options={"gtol": 1e-2, "maxiter": 100},
        )
        return np.asarray(self.low + self.width * special.expit(found.x))

    def inverse_hessian_root(self, mode: Array) -> Array:
        """By central differences. No direction is left wider than the priors, so a bad Hessian does not end a run."""
        size = mode.size
        spread = np.ptp(self.problem.prior_quantiles(np.outer([0.16, 0.84], np.ones(size))), axis=0) / 2
        steps, centre, hessian = np.diag(1e-3 * spread), self(mode), np.zeros((size, size))
        own = [2 * centre - self(mode + step) - self(mode - step) for step in steps]
        for i in range(size):
            hessian[i, i] = own[i]
            for j in range(i):
                both = 2 * centre - self(mode + steps[i] + steps[j]) - self(mode - steps[i] - steps[j])
                hessian[i, j] = hessian[j, i] = (both - own[i] - own[j]) / 2
        values, vectors = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0) / 1e-6)
        return np.asarray(spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1)))


def harmonic_mean(draws: Array, logs: Array) -> float:
    """Geweke's modified harmonic mean, averaged over truncations from 0.1 to 0.9."""
    size, gaps, covariance = draws.shape[1], draws - draws.mean(axis=0), np.cov(draws.T)
    distance = (gaps @ np.linalg.pinv(covariance) * gaps).sum(axis=1)
    ratios = -(distance + size * LOG_2PI + np.linalg.slogdet(covariance)[1]) / 2 - logs
    shares = np.arange(1, 10) / 10
    sums = [special.logsumexp(np.where(distance < cut, ratios, -np.inf)) for cut in stats.chi2.ppf(shares, size)]
    return float(np.mean(np.log(shares * len(draws)) - sums))


def metropolis(problem: Posterior, budgets: Sequence[int], seed: int) -> list[Estimate]:
    """A random walk from the mode with the inverse Hessian, as in Dynare, read at each budget.

    Kinder than Dynare's defaults: one chain, a scale tuned in the first steps, and only a fifth dropped.
    """
    density, rng = Density(problem), np.random.default_rng(seed)
    x = density.mode(rng)
    root, log, scale, rows = density.inverse_hessian_root(x), density(x), 2.38 / x.size**0.5, []
    while density.calls < max(budgets):
        proposal = x + scale * root @ rng.standard_normal(x.size)
        if accepted := (proposed := density(proposal)) - log > -rng.exponential():
            x, log = proposal, proposed
        if len(rows) < 40 * x.size:
            scale *= math.exp((accepted - 0.25) / (10 + len(rows)) ** 0.6)
        rows.append((density.calls, log, *x))
    table = np.array(rows).reshape(-1, x.size + 2)
    chains = [table[table[:, 0] <= budget] for budget in budgets]
    kept = [chain[len(chain) // 5 :] for chain in chains]
    return [(c[:, 2:], harmonic_mean(c[:, 2:], c[:, 1]) if len(c) > 2 * x.size else None) for c in kept]


def ensemble(problem: Posterior, budgets: Sequence[int], seed: int) -> list[Estimate]:
    """emcee's default move, from a small ball at the mode as in its tutorial, with the first third dropped."""
    import emcee

    density, rng = Density(problem), np.random.default_rng(seed)
    mode = density.mode(rng)
    walkers = max(32, 2 * mode.size + 2)
    ball = mode + 1e-3 * density.width * rng.standard_normal((walkers, mode.size))
    start = emcee.State(density.low + np.abs(ball - density.low), random_state=Random(seed).get_state())
    steps, spent = [], []
    for state in emcee.EnsembleSampler(walkers, mode.size, density).sample(start, iterations=None, store=False):
        if density.calls > max(budgets):
            break
        steps.append(state.coords.copy())
        spent.append(density.calls)
    ends = np.searchsorted(spent, budgets, side="right")
    return [(np.array(steps[end // 3 : end]).reshape(-1, mode.size), None) for end in ends]


def nested(problem: Posterior, budgets: Sequence[int], seed: int) -> list[Estimate]:
    """nautilus, from the prior. It has 200 live points, since its default of 2,000 is meant for far more calls."""
    import nautilus

    def log_likelihoods(points: Array) -> Array:
        return np.array([problem.log_likelihood(x) for x in points])

    size, rng, found = len(problem.parameters), np.random.default_rng(seed), []
    sampler = nautilus.Sampler(problem.prior_quantiles, log_likelihoods, size, n_live=200, vectorized=True, seed=seed)
    for budget in budgets:
        sampler.run(n_like_max=budget, n_eff=math.inf)
        points, log_weights, _ = sampler.posterior()
        found.append((rng.choice(points, 100_000, p=special.softmax(log_weights)), sampler.log_z))
    return found
