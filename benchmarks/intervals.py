"""How often the 95% intervals beyond the usual ones cover the truth.

    python benchmarks/intervals.py [--replications 1000] [--only weak]

Each replication draws a new sample, takes moments from it, and calibrates by a local search. An interval that
is withheld counts as a miss. Beside each kind stands what would be quoted without it.
"""

import argparse
import math
import warnings

import numpy as np
from scipy.special import ndtr

import talweg

MEAN, DEVIATION, SAMPLE = 0.5, 1.2, 1000
BOUNDS = {"mean": (-2, 3), "deviation": (0.2, 4)}
CUTS = np.array([-0.5, 0.25, 1.0, 2.0])
FIRST_SEED = 10_000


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
        "`fixed_se`: the deviation": (
            within(found.intervals["deviation"], DEVIATION),
            near(estimate, plain, DEVIATION),
        ),
        "`fixed_se` and `derive`: the reliability": (within((row.low, row.high), 1.44 / 2.08), None),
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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Interval | Covered | The usual interval |\n|---|---|---|")
    for design in (derived, fixed, worst_case, weak):
        if options.only in design.__name__:
            seeds = range(FIRST_SEED, FIRST_SEED + options.replications)
            runs = [design(np.random.default_rng(seed)) for seed in seeds]
            for name in runs[0]:
                own, usual = zip(*(run[name] for run in runs), strict=True)
                beside = "" if usual[0] is None else f"{np.mean(usual):.1%}"
                print(f"| {name} | {np.mean(own):.1%} | {beside} |", flush=True)


if __name__ == "__main__":
    main()
