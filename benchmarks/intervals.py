"""How often the 95% intervals cover the truth where the textbook's do not apply.

    python benchmarks/intervals.py [--replications 500] [--only weak]

Each replication draws a new sample and estimates by a local search. An interval that is withheld counts as a
miss. Beside each kind stands what the textbook would quote for the same estimate.
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import talweg

MEAN, DEVIATION, SAMPLE = 0.5, 1.2, 1000
BOUNDS = {"mean": (-2, 3), "deviation": (0.2, 4)}
CUTS = np.array([-0.5, 0.25, 1.0, 2.0])
FIRST_SEED = 20_000


def shares(mean, deviation, error=0.0):
    """Of log earnings below each cut, when they are measured with an error of this deviation."""
    below = ndtr((CUTS - mean) / math.hypot(deviation, error))
    return {f"below {cut}": share for cut, share in zip(CUTS, below, strict=True)} | {
        "top": ndtr((mean - 2.5) / deviation)
    }


def sampled(rng, error=0.0):
    terms = rng.normal(MEAN, math.hypot(DEVIATION, error), SAMPLE) < CUTS[:, None]
    return dict(zip(shares(0, 1), terms.mean(axis=1), strict=False)), np.cov(terms) / SAMPLE


def within(interval, truth):
    return interval[0] <= truth <= interval[1]


def near(estimate, error, truth):
    return abs(estimate - truth) <= 1.959964 * error


def beside(result, name, truth, kind):
    """Whether the quoted interval covers, and whether that of a textbook's kind does."""
    found = result.inference
    error = found.standard_errors.get(kind, {}).get(name, math.nan)
    return within(found.intervals[name], truth), near(result.params[name], error, truth)


def heteroskedastic(rng):
    """An Engel curve from 200 households, whose errors are proportional to income."""
    income = rng.lognormal(0, 0.5, 200)
    spending = 2 * income**0.8 + 0.4 * income * rng.normal(size=income.size)
    result = talweg.least_squares(
        lambda level, elasticity: level * income**elasticity - spending,
        {"level": (0.1, 10), "elasticity": (0, 2)},
        search="local",
    )
    return {"Least squares: 200 errors that grow with income": beside(result, "elasticity", 0.8, "classical")}


def overdispersed(rng):
    """Visits to a doctor are negative binomial, with a variance of the mean plus half its square."""
    illness = rng.normal(size=300)
    visits = rng.negative_binomial(2, 2 / (2 + np.exp(1.2 + 0.4 * illness)))

    def poisson(level, slope):
        return np.exp(level + slope * illness) - visits * (level + slope * illness)

    result = talweg.minimize(poisson, {"level": (-2, 4), "slope": (-2, 2)}, likelihood=True, search="local")
    return {"A Poisson likelihood: 300 overdispersed counts": beside(result, "slope", 0.4, "hessian")}


def median(rng):
    """The terms of a Laplace likelihood, whose scale is right for the density of the errors at their median."""
    schooling = rng.normal(size=500)
    pay = 1 + 0.5 * schooling + rng.normal(0, (2 / math.pi) ** 0.5, schooling.size)
    result = talweg.minimize(
        lambda level, slope: np.abs(pay - level - slope * schooling),
        {"level": (-2, 4), "slope": (-2, 2)},
        likelihood=True,
        search="local",
    )
    return {"A likelihood with kinks: a median regression on 500 people": beside(result, "slope", 0.5, "hessian")}


def clustered_gmm(rng):
    """Demand in 40 markets of 10 shops. Half of the variance of each instrument and of the shock is the market's."""
    market = np.repeat(np.arange(40), 10)
    shock, *costs = (rng.normal(size=(5, 40))[:, market] + rng.normal(size=(5, market.size))) / 2**0.5
    price = 0.5 * sum(costs) + 0.5 * shock + rng.normal(size=market.size)
    sales, instruments = 2 - price + shock, np.column_stack([np.ones(market.size), *costs])
    result = talweg.gmm(
        lambda level, slope: instruments * (sales - level - slope * price)[:, None],
        {"level": (-5, 5), "slope": (-5, 5)},
        groups=market,
        search="local",
    )
    return {"Two-step GMM: 5 conditions, 40 clusters": beside(result, "slope", -1, "sandwich")}


def few_clusters(rng):
    """Mean log earnings in 12 years, from 30 regions whose shocks persist."""
    years, shocks = np.arange(12), 0.1 * rng.normal(size=(30, 12))
    regions = pd.DataFrame(MEAN + 0.02 * years + shocks @ np.linalg.cholesky(0.7 ** abs(years - years[:, None])).T)
    targets = talweg.data_moments(regions, lambda data: data.to_numpy().mean(axis=0), replications=500, workers=1)
    result = talweg.calibrate(
        lambda start, growth: start + growth * years,
        {"start": (-2, 3), "growth": (-0.2, 0.2)},
        targets,
        weights="optimal",
        search="local",
    )
    return {"Optimal weights: 12 moments, 30 clusters": beside(result, "growth", 0.02, "sandwich")}


def neighbour(rng):
    """Autocovariances of earnings. The permanent variance is half a standard error above its bound of 0."""
    decay, error = 0.85 ** np.arange(6), 0.002
    observed = 0.0015 + 0.05 * decay + error * rng.normal(size=decay.size)
    result = talweg.calibrate(
        lambda permanent, persistent: permanent + persistent * decay,
        {"permanent": (0, 0.2), "persistent": (0, 0.2)},
        observed,
        covariance=error**2 * np.eye(decay.size),
        search="local",
    )
    return {"A parameter whose neighbour is often on its bound": beside(result, "persistent", 0.05, "sandwich")}


def undeclared(rng):
    """The textbook takes the simulated shares for exact ones."""
    (targets, covariance), draws = sampled(rng), rng.normal(size=SAMPLE)

    def simulated(mean, deviation):
        return (mean + deviation * draws < CUTS[:, None]).mean(axis=1)

    results = (
        talweg.calibrate(simulated, BOUNDS, targets, covariance=covariance, simulation_ratio=ratio, search="local")
        for ratio in (None, math.inf)
    )
    covered = [within(result.inference.intervals["mean"], MEAN) for result in results]
    return {"Simulated shares, S = 1, with neither `draws` nor `simulation_ratio`": covered}


def derived(rng):
    def level(mean, deviation):
        return math.exp(mean + deviation**2 / 2)

    targets, covariance = sampled(rng)
    result = talweg.calibrate(shares, BOUNDS, targets, covariance=covariance, search="local")
    top, row = result.moments[-1], result.derive(level).iloc[0]
    return {
        "`derive`: mean earnings in levels": (within((row.low, row.high), level(MEAN, DEVIATION)), None),
        "`model_se`: an untargeted share": (near(top.model, top.model_se, shares(MEAN, DEVIATION)["top"]), None),
    }


def fixed(rng):
    """The size of the measurement error comes from another study."""
    targets, covariance = sampled(rng, 0.8)
    options = {"fixed": {"error": rng.normal(0.8, 0.08)}, "fixed_se": {"error": 0.08}, "search": "local"}
    result = talweg.calibrate(shares, BOUNDS, targets, covariance=covariance, **options)
    found, estimate = result.inference, result.params["deviation"]
    plain = found.standard_errors.get("without_fixed", {}).get("deviation", math.nan)
    row = result.derive(lambda deviation, error: (deviation / math.hypot(deviation, error)) ** 2).iloc[0]
    return {
        "`fixed_se`: the deviation of earnings, with measurement error of a size from another study": (
            within(found.intervals["deviation"], DEVIATION),
            near(estimate, plain, DEVIATION),
        ),
        "`fixed_se` and `derive`: the reliability of measured earnings": (
            within((row.low, row.high), 1.44 / 2.08),
            None,
        ),
    }


def worst_case(rng):
    """Four waves of a panel with correlation 0.95, of which only the standard errors are published."""
    pay = MEAN + DEVIATION * (0.95**0.5 * rng.normal(size=SAMPLE) + 0.05**0.5 * rng.normal(size=(4, SAMPLE)))
    targets = {f"wave {t}": (wave.mean(), wave.std() / SAMPLE**0.5) for t, wave in enumerate(pay)}
    result = talweg.calibrate(lambda mean: [mean] * 4, {"mean": (-2, 3)}, targets, search="local")
    errors = result.inference.standard_errors
    covered = [near(result.params["mean"], errors[kind]["mean"], MEAN) for kind in ("worst_case", "sandwich")]
    return {"`worst_case`: targets with correlation 0.95": covered}


def weak(rng):
    """A weak instrument (its expected t statistic is 0.7) and errors with correlation 0.99. The effect is 1."""
    instrument, shock, other = rng.normal(size=(3, SAMPLE))
    treatment = 0.7 / SAMPLE**0.5 * instrument + shock
    terms = instrument * np.array([treatment, treatment + 0.99 * shock + (1 - 0.99**2) ** 0.5 * other])
    result = talweg.calibrate(
        lambda strength, effect: [strength, strength * effect],
        {"strength": (-0.3, 0.3), "effect": (-10, 10)},
        dict(zip(("first stage", "reduced form"), terms.mean(axis=1), strict=True)),
        covariance=np.cov(terms) / SAMPLE,
        weights="optimal",
        search="local",
        x0=[terms[0].mean(), 0],
    )
    found = result.profile("effect").inference
    covered = [within(intervals["effect"], 1) for intervals in (found.profile_intervals, found.intervals)]
    return {"Profile: a weak instrument": covered}


DESIGNS = [heteroskedastic, overdispersed, median, clustered_gmm, few_clusters, neighbour, undeclared]
DESIGNS += [derived, fixed, worst_case, weak]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Interval | Covered | The textbook's |\n|---|---|---|")
    for design in DESIGNS:
        if options.only in design.__name__:
            seeds = range(FIRST_SEED, FIRST_SEED + options.replications)
            runs = [design(np.random.default_rng(seed)) for seed in seeds]
            for name in runs[0]:
                own, usual = zip(*(run[name] for run in runs), strict=True)
                other = "" if usual[0] is None else f"{np.mean(usual):.1%}"
                print(f"| {name} | {np.mean(own):.1%} | {other} |", flush=True)


if __name__ == "__main__":
    main()
