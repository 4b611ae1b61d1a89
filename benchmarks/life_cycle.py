"""How often the 95% intervals of docs/life_cycle.md cover the truth, over new surveys and new simulated people.

    python benchmarks/life_cycle.py [replications]

The search is a local one. An interval that is withheld counts as a miss.
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import talweg

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "configs/life_cycle/model.py"))
model, panel, draws = (EXAMPLE[name] for name in ("model", "panel", "draws"))
TRUTH, BOUNDS = {"beta": 0.96, "rho": 3.0}, {"beta": (0.85, 1.02), "rho": (1.1, 8)}
ROWS = ("β", "ρ", "MPC, ± 1.96 `model_se`", "MPC, by `derive`", "Rise in wealth, by `derive`")
FIRST_SEED = 20_000


def quantities(beta, rho, shocks):
    """The MPC, and the effect of the pension cut."""
    wealth, mpc = panel(beta, rho, shocks)
    return {"mpc": mpc, "rise": panel(beta, rho, shocks, pension=0.6)[0].mean() / wealth.mean() - 1}


def replicate(seed):
    """For each row: the estimate, its standard error, and the ends of its interval."""
    targets = talweg.data_moments(EXAMPLE["survey"](seed), EXAMPLE["medians"], cluster="psu", workers=1)
    people = {"draws": "seed", "fixed": {"seed": 2 * seed}}
    result = talweg.calibrate(model, BOUNDS, targets, weights="optimal", search="local", **people)
    mpc = next(moment for moment in result.moments if moment.name == "mpc")
    error = np.nan if mpc.model_se is None else mpc.model_se
    derived = result.derive(lambda beta, rho, seed: quantities(beta, rho, draws(seed, EXAMPLE["SIMULATED"])))
    return [
        *([result.params[name], result.standard_errors[name], *result.inference.intervals[name]] for name in TRUTH),
        [mpc.model, error, mpc.model - 1.959964 * error, mpc.model + 1.959964 * error],
        *derived[["estimate", "se", "low", "high"]].to_numpy(),
    ]


def main(replications=150):
    mpc, rise = quantities(**TRUTH, shocks=draws(0, 400_000)).values()
    runs = np.array([replicate(FIRST_SEED + i) for i in range(replications)]).transpose(1, 2, 0)
    print("| | Truth | Deviation of the estimates | Median standard error | Withheld | Covered |")
    print("|---|---|---|---|---|---|")
    for name, true, (found, error, low, high) in zip(ROWS, [*TRUTH.values(), mpc, mpc, rise], runs, strict=True):
        withheld, covered = np.isnan(low + high).mean(), np.mean((low <= true) & (true <= high))
        spread = f"{found.std():#.2g} | {np.nanmedian(error):#.2g}"
        print(f"| {name} | {true:.4g} | {spread} | {withheld:.1%} | {covered:.1%} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
