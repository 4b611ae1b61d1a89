"""Default runs on twelve small estimation problems that the search was not designed around.

python benchmarks/unseen.py [first seed] [seeds]

The data are the same in every run: the seed is the search's. A run is right if it gives the expected verdict
within half a χ² unit of SciPy's optimum (three units where the objective jumps).
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import talweg

OUTCOMES = ("right", "unconfirmed", "wrong")


class Case(NamedTuple):
    form: str  # "likelihood", "residuals", "moments" or "simulated"
    model: object
    bounds: list
    truth: list
    expected: str = "agree"
    targets: object = None
    errors: object = None  # the targets' standard errors


def weibull_durations(rng):
    """Spells with a proportional hazard, censored at a fixed date."""
    regressors = np.column_stack([np.ones(400), rng.normal(size=400), rng.random(400) < 0.4])
    truth = [1.4, -2.5, 0.5, -0.7]
    spells = (rng.exponential(size=400) / np.exp(regressors @ truth[1:])) ** (1 / truth[0])
    ended, logs = spells < 10, np.log(np.minimum(spells, 10))

    def terms(x):
        index = regressors @ x[1:] + x[0] * logs
        return np.exp(index) - ended * (np.log(x[0]) + index - logs)

    return Case("likelihood", terms, [(0.2, 5), (-8, 3), (-3, 3), (-3, 3)], truth)


def inflated_counts(rng):
    """Negative binomial counts with an excess of zeros."""
    income, truth = rng.normal(size=500), [1.5, 0.4, 3, 0.25]
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + 0.4 * income))) * (rng.random(500) > 0.25)
    factorials = special.gammaln(counts + 1)

    def terms(x):
        level, slope, size, excess = x
        mean = np.exp(level + slope * income)
        logs = special.gammaln(counts + size) - special.gammaln(size) - factorials + np.log1p(-excess)
        logs += counts * np.log(mean / (size + mean)) - size * np.log1p(mean / size)
        return -np.where(counts == 0, np.logaddexp(np.log(excess), logs), logs)

    return Case("likelihood", terms, [(-2, 5), (-2, 2), (0.1, 30), (0.001, 0.9)], truth)


def cauchy_regression(rng):
    """A line with Cauchy errors of known scale, where two minorities follow other lines: several valleys."""
    regressor, lines = rng.normal(size=120), np.repeat([[2, 1.5], [-3, -2], [-5, 3]], [54, 40, 26], axis=0)
    outcome = lines[:, 0] + lines[:, 1] * regressor + 0.3 * rng.standard_cauchy(120)

    def terms(x):
        return np.log(0.3 * np.pi) + np.log1p(((outcome - x[0] - x[1] * regressor) / 0.3) ** 2)

    return Case("likelihood", terms, [(-10, 10), (-6, 6)], [2, 1.5])


def bass_diffusion(rng):
    """Yearly sales of a new product, from its market's size and the rates of innovation and imitation."""
    years, truth = np.arange(26), [5000, 0.015, 0.38]

    def sales(x):
        decay = np.exp(-(x[1] + x[2]) * years)
        return x[0] * np.diff((1 - decay) / (1 + x[2] / x[1] * decay))

    data = sales(truth) + 20 * rng.normal(size=25)
    return Case("residuals", lambda x: sales(x) - data, [(500, 50_000), (0.0005, 0.3), (0.01, 1.5)], truth)


def demand_peak(rng):
    """One peak fitted to a day's demand that has three: several valleys."""
    hours, truth = np.linspace(0, 24, 96), [10, 5, 19, 1]

    def demand(x):
        return x[0] + x[1] * np.exp(-0.5 * ((hours - x[2]) / x[3]) ** 2)

    data = demand(truth) + demand([0, 3.5, 7, 1.3]) + demand([0, 2.5, 13, 0.7]) + 0.3 * rng.normal(size=96)
    return Case("residuals", lambda x: demand(x) - data, [(0, 20), (0, 12), (0, 24), (0.2, 4)], truth)


def two_vintages(rng):
    """The value of two kinds of capital that depreciate at unlike rates. Their labels can be swapped."""
    ages, truth = np.linspace(0, 30, 80), [6, 0.7, 4, 0.08]

    def value(x):
        return x[0] * np.exp(-x[1] * ages) + x[2] * np.exp(-x[3] * ages)

    data = value(truth) + 0.05 * rng.normal(size=80)
    return Case("residuals", lambda x: value(x) - data, [(0, 15), (0.01, 2)] * 2, truth, "several_optima")


def smooth(rng, moments, bounds, truth, expected="agree"):
    """Targets measured with errors of 2%."""
    errors = 0.02 * np.abs(moments(truth))
    return Case("moments", moments, bounds, truth, expected, rng.normal(moments(truth), errors), errors)


def income_quantiles(rng):
    """Quantiles of a Singh-Maddala distribution."""
    ranks = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])

    def moments(x):
        return x[0] * ((1 - ranks) ** (-1 / x[2]) - 1) ** (1 / x[1])

    return smooth(rng, moments, [(5, 300), (0.8, 8), (0.3, 8)], [45, 2.2, 1.6])


def labour_flows(rng):
    """Yearly moves between work, unemployment and inactivity, and the steady state, from six monthly rates."""
    moves = ~np.eye(3, dtype=bool)

    def moments(x):
        monthly = np.zeros((3, 3))
        monthly[moves] = x
        monthly += np.diag(1 - monthly.sum(axis=1))
        steady = np.linalg.solve((np.eye(3) - monthly + 1).T, np.ones(3))
        return np.concatenate([np.linalg.matrix_power(monthly, 12)[moves], steady[1:]])

    return smooth(rng, moments, [(0.001, 0.45)] * 6, [0.01, 0.008, 0.1, 0.05, 0.02, 0.015])


def solow_growth(rng):
    """Output on the way to a steady state, and capital's share. Saving and productivity trade off along a ridge."""
    years = np.array([2, 5, 10, 20, 40, 80])

    def moments(x):
        saving, productivity, share, depreciation = x
        steady = productivity * (saving * productivity / depreciation) ** (share / (1 - share))
        remains, power = np.exp(-(1 - share) * depreciation * years), (1 - share) / share
        return np.append((steady**power * (1 - remains) + remains) ** (1 / power), share)

    bounds = [(0.05, 0.5), (0.5, 4), (0.15, 0.6), (0.01, 0.2)]
    return smooth(rng, moments, bounds, [0.22, 1.5, 0.35, 0.07], "not_identified")


def simulated(rng, draw, outcomes, bounds, truth):
    """Means over 400 units in the data, and over 1,200 with fixed draws in the model."""
    data, draws = outcomes(np.array(truth), draw(400)), draw(1200)
    errors = data.std(axis=1, ddof=1) / np.sqrt(400)
    return Case("simulated", lambda x: outcomes(x, draws).mean(axis=1), bounds, truth, "agree", data.mean(1), errors)


def menu_costs(rng):
    """A price is reset when its gap leaves a band, or when a free chance comes."""

    def outcomes(x, draws):
        drift, spread, band, chance = x
        gap, changes = 0, []
        for shock, luck in zip(*draws, strict=True):
            gap = gap + drift + spread * shock
            changes.append(gap * ((np.abs(gap) > band) | (luck < chance)))
            gap = gap - changes[-1]
        changes = np.array(changes)
        sizes = np.abs(changes)
        rows = changes > 0, changes < 0, sizes, sizes**2, (sizes > 0) & (sizes < 0.04), sizes > 0.12
        return np.array([row.mean(axis=0) for row in rows])

    def draw(size):
        return rng.normal(size=(8, size)), rng.random((8, size))

    bounds = [(-0.02, 0.04), (0.005, 0.15), (0.01, 0.3), (0, 0.6)]
    return simulated(rng, draw, outcomes, bounds, [0.008, 0.04, 0.09, 0.12])


def job_search(rng):
    """Offers arrive at random, and the first whose log wage clears a threshold is taken."""

    def outcomes(x, draws):
        arrival, mean, spread, threshold = x
        offers, offered = mean + spread * draws[0], draws[1] < arrival
        taken = offered & (offers > threshold)
        found, month = taken.any(axis=0), taken.argmax(axis=0)
        wage = found * (offers[month, np.arange(len(month))] - 2.2)
        return np.array([offered.mean(axis=0), found, found & (month < 2), wage, wage**2, found & (wage < 0)])

    def draw(size):
        return rng.normal(size=(6, size)), rng.random((6, size))

    return simulated(rng, draw, outcomes, [(0.05, 0.95), (1, 3), (0.1, 1.2), (1, 3)], [0.4, 2, 0.5, 1.9])


def market_entry(rng):
    """Three chains enter in turn where it pays, given size, costs, rivals and a common shock: eleven parameters."""

    def outcomes(x, draws):
        size, common, costs, shocks = draws[0], draws[1], draws[2:5], draws[5:]
        profits = x[:3, None] + x[3:6, None] * size - x[6:9, None] * costs + x[9] * common + shocks
        entered, rivals = np.zeros_like(profits), 0
        for chain in range(3):
            entered[chain] = profits[chain] > x[10] * rivals
            rivals = rivals + entered[chain]
        centred = entered - 0.5
        pairs, spillovers = centred * centred[[1, 2, 0]], centred[[1, 2, 2]] * costs[[0, 0, 1]]
        return np.vstack([entered, centred * size, centred * costs, pairs, spillovers])

    bounds = [(-2, 2)] * 3 + [(0, 2.5)] * 6 + [(0, 2), (0, 2.5)]
    truth = [0.2, 0.5, 0.6, 0.8, 0.5, 1, 0.9, 0.7, 0.5, 0.7, 0.8]
    return simulated(rng, lambda size: rng.normal(size=(8, size)), outcomes, bounds, truth)


PROBLEMS = (
    *(weibull_durations, inflated_counts, cauchy_regression),
    *(bass_diffusion, demand_peak, two_vintages),
    *(income_quantiles, labour_flows, solow_growth),
    *(menu_costs, job_search, market_entry),
)


def gaps(case, x):
    return case.model(x) if case.form == "residuals" else (case.model(x) - case.targets) / case.errors


def loss(case, x):
    """In χ² units, except for residuals, whose variance is known only once they are fitted."""
    return 2 * np.sum(case.model(x)) if case.form == "likelihood" else np.sum(gaps(case, x) ** 2)


def descents(case):
    """Where SciPy ends from the true parameters and from 30 random starts; with jumps, from the former alone."""
    truth, (lower, upper) = np.array(case.truth, dtype=float), np.transpose(case.bounds)
    rng, ends = np.random.default_rng(0), [truth]
    if case.form == "simulated":
        for step in (0.02, -0.05, 0.1):
            simplex = np.clip(np.vstack([truth, truth + step * np.diag(upper - lower)]), lower, upper)
            options = {"initial_simplex": simplex, "maxfev": 150 * len(truth)}
            fit = optimize.minimize(
                lambda x: loss(case, x), truth, method="Nelder-Mead", bounds=case.bounds, options=options
            )
            ends.append(fit.x)
        return ends
    for start in (truth, *rng.uniform(lower, upper, (30, len(truth)))):
        if case.form == "likelihood":
            fit = optimize.minimize(lambda x: loss(case, x), start, method="L-BFGS-B", bounds=case.bounds)
        else:
            fit = optimize.least_squares(lambda x: gaps(case, x), start, bounds=(lower, upper), x_scale=upper - lower)
        ends.append(fit.x)
    return ends


def ceiling(case):
    """The highest loss that counts as the optimum."""
    best = min(descents(case), key=lambda x: loss(case, x))
    lowest = loss(case, best)
    unit = lowest / (len(case.model(best)) - len(best)) if case.form == "residuals" else 1
    return lowest + unit * (3 if case.form == "simulated" else 0.5)


def solve(case, seed):
    if case.form == "likelihood":
        return talweg.minimize(case.model, case.bounds, likelihood=True, seed=seed)
    if case.form == "residuals":
        return talweg.least_squares(case.model, case.bounds, seed=seed)
    targets = {f"m{i}": pair for i, pair in enumerate(zip(case.targets, case.errors, strict=True))}
    return talweg.calibrate(case.model, case.bounds, targets, seed=seed)


def table(seeds):
    total = Counter()
    print("| Problem | Right | Unconfirmed | Wrong | Median calls |\n|---|---|---|---|---|")
    for number, problem in enumerate(PROBLEMS):
        case, name = problem(np.random.default_rng(number)), problem.__name__.replace("_", " ")
        highest, counts, calls = ceiling(case), Counter(), []
        for seed in seeds:
            result = solve(case, seed)
            value = loss(case, result.x)
            calls.append(result.nfev)
            if result.verdict == case.expected and value <= highest:
                counts["right"] += 1
                continue
            counts["unconfirmed" if result.verdict == "unconfirmed" else "wrong"] += 1
            print(
                f"{name}, {seed=}: {result.verdict}, {result.nfev} calls, loss {value:.6g}, allowed {highest:.6g}",
                file=sys.stderr,
            )
        print(f"| {name} |", " | ".join(str(counts[outcome]) for outcome in OUTCOMES), f"| {np.median(calls):,.0f} |")
        total += counts
    print(f"\nOf {total.total()} runs:", ", ".join(f"{total[outcome]} {outcome}" for outcome in OUTCOMES))


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 7000
    count = int(sys.argv[2]) if sys.argv[2:] else 3
    with warnings.catch_warnings(action="ignore"):
        table(range(first, first + count))
