"""The calls that an ordinary model takes until talweg stops by itself, with its verdict and standard errors.

python benchmarks/confirming.py [first seed] [seeds]
"""

import runpy
import sys
from functools import cache
from pathlib import Path

import numpy as np

import talweg
from talweg.api import solve
from talweg.config import load_config

ROOT = Path(__file__).parents[1]
MODELS = runpy.run_path(str(ROOT / "tests/slow_models.py"))
EXAMPLE = runpy.run_path(str(ROOT / "configs/life_cycle/model.py"))


@cache
def survey_targets():
    return talweg.data_moments(EXAMPLE["survey"](), EXAMPLE["medians"], cluster="psu")


def life_cycle(seed, **options):
    model, bounds = EXAMPLE["model"], {"beta": (0.85, 1.02), "rho": (1.1, 8)}
    return talweg.calibrate(
        model, bounds, survey_targets(), weights="optimal", simulation_ratio=5, seed=seed, **options
    )


def sectors(seed, size, **options):
    economy = MODELS["Economy"](size, **options)
    return talweg.calibrate(economy.moments, economy.bounds, economy.targets(), seed=seed)


def gnp(seed):
    return solve(load_config(ROOT / "configs/gnp.toml", {"seed": seed, "out": None}).problem)


PROBLEMS = {
    "Life cycle": life_cycle,
    "Life cycle, local": lambda seed: life_cycle(seed, search="local", x0=[0.93, 4]),
    "Median wealth": lambda seed: talweg.calibrate(**MODELS["medians"](seed % 12), seed=seed),
    "Ten sectors": lambda seed: sectors(seed, 10),
    "Five sectors, warm": lambda seed: sectors(seed, 5, warm=True, tolerance=1e-8),
    "GNP": gnp,
}


def main(first=7000, count=12):
    print("| Model | Median calls | Most | `agree` | With standard errors |\n|---|---|---|---|---|")
    for name, fit in PROBLEMS.items():
        results = [fit(seed) for seed in range(first, first + count)]
        calls, agreed = [result.nfev for result in results], sum(result.verdict == "agree" for result in results)
        whole = sum(bool(result.inference and not result.inference.notes) for result in results)
        print(f"| {name} | {np.median(calls):,.0f} | {max(calls):,} | {agreed} of {count} | {whole} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
