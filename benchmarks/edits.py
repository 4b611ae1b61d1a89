"""The calls that a run takes in a folder that holds a finished run of the model before an edit.

python benchmarks/edits.py [first seed] [seeds]

The model counts its own calls, so those that check stored answers and those for the standard errors are included.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import calibrations
import numpy as np
import pandas as pd

import talweg

TRADE = next(problem for problem in calibrations.PROBLEMS if problem.name == "eaton_kortum")
NAMES = [f"p{k}" for k in range(len(TRADE.bounds))]
TARGETS = {f"m{k}": pair for k, pair in enumerate(zip(TRADE.targets, TRADE.errors, strict=True))}
ANSWERS = []


def model(scale, **values):
    ANSWERS.append(scale * calibrations.eaton_kortum(np.array([values[name] for name in NAMES])))
    return ANSWERS[-1]


def fit(fixed, **options):
    """The result, and the chi-square of each call."""
    ANSWERS.clear()
    bounds = {name: ends for name, ends in zip(NAMES, TRADE.bounds, strict=True) if name not in fixed}
    result = talweg.calibrate(model, bounds, TARGETS, fixed={"scale": 1.0} | fixed, **options)
    return result, np.array([np.sum(TRADE.residuals(answer) ** 2) for answer in ANSWERS])


def measure(before, after, seed, folder):
    """Calls a parameter, but for the undone edit. The optimum is the best that any of the three runs found."""
    fit(before, seed=seed, out=folder / "global")
    shutil.copytree(folder / "global", folder / "local")
    local, local_calls = fit(after, seed=seed, out=folder / "local", search="local")
    guided, guided_calls = fit(after, seed=seed, out=folder / "global")
    whole, whole_calls = fit(after, seed=seed)
    undone, undone_calls = fit(before, seed=seed, out=folder / "global")
    best, size = min(local.fun, guided.fun, whole.fun), len(whole.params)

    def until_near(calls):
        return min(np.flatnonzero(calls < best + 0.1) + 1, default=np.inf) / size

    return {
        "to 0.1": until_near(guided_calls),
        "local": len(local_calls) / size,
        "to agree": len(guided_calls) / size,
        "whole, to 0.1": until_near(whole_calls),
        "whole, to agree": len(whole_calls) / size,
        "undone, in calls": len(undone_calls),
        "local's gap": local.fun - best,
        "local has errors": np.isfinite(list(local.standard_errors.values())).all(),
        "all agree": guided.verdict == whole.verdict == undone.verdict == "agree",
    }


def main(first=8000, count=5):
    rows = []
    for seed in range(first, first + count):
        place = 3 * seed % len(NAMES)
        held = {NAMES[place]: float(TRADE.truth[place])}
        edits = {"shifted": ({}, {"scale": 1.02}), "fixed": ({}, held), "freed": (held, {})}
        for name, (before, after) in edits.items():
            with tempfile.TemporaryDirectory() as folder:
                rows.append({"edit": name, "seed": seed} | measure(before, after, seed, Path(folder)))
    table = pd.DataFrame(rows).set_index(["edit", "seed"])
    edits = table.groupby("edit", sort=False)
    for title, part in (("Each run", table), ("Median", edits.median()), ("Most", edits.max())):
        print(f"\n{title}\n{part.to_string(float_format='{:.3g}'.format)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
