"""Whether the standard errors of docs/life_cycle.md are right, from new surveys and new simulated people.

python benchmarks/life_cycle.py [replications]
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import talweg

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "configs/life_cycle/model.py"))
NAMES, panel, draws = (EXAMPLE[name] for name in ("NAMES", "panel", "draws"))
TRUTH, BOUNDS = {"beta": 0.96, "rho": 3.0}, {"beta": (0.85, 1.02), "rho": (1.1, 8)}
FIRST_SEED = 10_000


def rise(beta, rho, shocks):
    return panel(beta, rho, shocks, pension=0.6)[0].mean() / panel(beta, rho, shocks)[0].mean() - 1


def replicate(seed):
    """The estimates and standard errors of beta, rho, the MPC and the effect of the pension cut."""
    shocks = draws(2 * seed, 2000)

    def model(beta, rho):
        wealth, mpc = panel(beta, rho, shocks)
        return dict(zip(NAMES, np.median(wealth, axis=1), strict=True)) | {"mpc": mpc}

    targets = talweg.data_moments(EXAMPLE["survey"](seed), EXAMPLE["medians"], cluster="psu", replications=300)
    result = talweg.calibrate(model, BOUNDS, targets, weights="optimal", simulation_ratio=5, search="local")
    mpc, effect = result.moments[-1], result.derive(lambda beta, rho: rise(beta, rho, shocks)).iloc[0]
    return [*result.x, mpc.model, effect.estimate], [*result.standard_errors.values(), mpc.model_se, effect.se]


def main(replications=100):
    many = draws(0, 400_000)
    truth = [*TRUTH.values(), panel(**TRUTH, shocks=many)[1], rise(**TRUTH, shocks=many)]
    estimates, errors = np.array([replicate(FIRST_SEED + i) for i in range(replications)]).transpose(1, 2, 0)
    print("| | Truth | Deviation of the estimates | Median standard error | Covered |\n|---|---|---|---|---|")
    for name, true, found, error in zip(("β", "ρ", "MPC", "Rise in wealth"), truth, estimates, errors, strict=True):
        covered = np.mean(np.abs(found - true) <= 1.959964 * error)
        print(f"| {name} | {true:.4g} | {found.std():#.2g} | {np.nanmedian(error):#.2g} | {covered:.1%} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
