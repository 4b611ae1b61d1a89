"""How often the 95% intervals of ``calibrate`` cover the truth.

    python benchmarks/covering.py [--replications 500] [--only step] [--search global]

Each replication draws a new sample of log earnings, normal with mean 0.5 and deviation 1.2, takes
moments and their covariance from it, and calibrates both parameters by a local search. A
simulated model has its own new draws, and a noisy one makes them again at every call.
An interval that is withheld counts as a miss.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import talweg

TRUTH = {"mean": 0.5, "deviation": 1.2}
BOUNDS = {"mean": (-2, 3), "deviation": (0.2, 4)}
SAMPLE, BUDGET = 1000, 250
FIRST_SEED = 20_000
CUTS = np.array([-0.5, 0.25, 1.0, 2.0])


def smooth(pay):
    """Four terms for each observation, whose means are the moments."""
    return np.array([pay, pay**2, np.tanh(pay), np.cos(pay)])


def steps(pay):
    return pay < CUTS[:, None]


def mixed(pay):
    """Pay is seen only above a threshold: smooth between jumps, where small steps would mislead."""
    return np.array([pay > 0, pay * (pay > 0), pay**2 * (pay > 0)])


class Design(NamedTuple):
    terms: Callable
    ratio: int | None  # None: the model gives the population's moments
    weights: str
    fixed: bool = True  # whether the draws are the same at every call


DESIGNS = {
    "smooth, exact": Design(steps, None, "inverse_variance"),
    "smooth, S = 1": Design(smooth, 1, "inverse_variance"),
    "step, S = 1": Design(steps, 1, "inverse_variance"),
    "step, S = 1, optimal": Design(steps, 1, "optimal"),
    "step, S = 5": Design(steps, 5, "inverse_variance"),
    "jumps and slopes, S = 1": Design(mixed, 1, "optimal"),
    "noisy smooth, S = 1": Design(smooth, 1, "inverse_variance", fixed=False),
    "noisy step, S = 1": Design(steps, 1, "inverse_variance", fixed=False),
}


def replicate(design, seed, options):
    rng = np.random.default_rng(seed)
    data = design.terms(rng.normal(*TRUTH.values(), SAMPLE))
    draws = rng.standard_normal(SAMPLE * (design.ratio or 0))

    def model(mean, deviation):
        shocks = draws if design.fixed else rng.standard_normal(draws.size)
        return design.terms(mean + deviation * shocks).mean(axis=1) if design.ratio else ndtr((CUTS - mean) / deviation)

    return talweg.calibrate(
        model,
        BOUNDS,
        {f"moment {i}": value for i, value in enumerate(data.mean(axis=1))},
        covariance=np.cov(data) / SAMPLE,
        weights=design.weights,
        simulation_ratio=design.ratio,
        budget=BUDGET,
        seed=seed,
        **options,
    ).inference


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    parser.add_argument("--search", default="local", help='or "global", which takes far longer')
    options = parser.parse_args()
    search = {"search": options.search}
    print("| Moments | Mean covered | Deviation covered | Withheld | J rejects at 5% |\n|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        if options.only in name:
            runs = [replicate(design, seed, search) for seed in range(FIRST_SEED, FIRST_SEED + options.replications)]
            shares = [
                *([run.intervals[p][0] <= true <= run.intervals[p][1] for run in runs] for p, true in TRUTH.items()),
                [bool(run.notes) for run in runs],
                [run.j_pvalue < 0.05 for run in runs],
            ]
            print(f"| {name} |", *(f"{np.mean(share):.1%} |" for share in shares), flush=True)


if __name__ == "__main__":
    main()
