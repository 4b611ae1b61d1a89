"""Calls against error in sampling a posterior, for talweg and its peers; and how much sooner with more workers.

    python benchmarks/posterior.py [small] [large] [peers] [workers]

A run is solved if the 5%, 50% and 95% quantiles are within 0.1 posterior deviations on average, and the log marginal
within 0.3. Independent draws need to number about 300 for that. emcee gives no marginal, so only its quantiles count.
"""

import tempfile
import time
import warnings
import zlib
from pathlib import Path

import bayesian
import numpy as np
import pandas as pd
import posterior_peers
import timing

import talweg

FIRST_SEED = 8000
PEERS = {
    "Metropolis": posterior_peers.metropolis,
    "emcee": posterior_peers.ensemble,
    "nautilus": posterior_peers.nested,
}
SMALLEST = [problem for problem in bayesian.PROBLEMS if len(problem.parameters) <= 7]
COLUMNS = ["sampler", "problem", "budget", "seed", "quantiles", "marginal", "reliable"]
MEAN = 0.4  # seconds that a call sleeps


def mode(problem, model, **options):
    parameters = {name: dict(entry) for name, entry in problem.parameters.items()}
    if (calibration := problem.calibration) is None:
        return talweg.minimize(model, parameters, likelihood=True, **options)
    targets = {f"m{k}": pair for k, pair in enumerate(zip(calibration.targets, calibration.errors, strict=True))}
    return talweg.calibrate(model, parameters, targets, **options)


def run_talweg(problem, per_parameter, seed):
    """The search for the mode may take half of the calls, and sampling gets the rest."""
    names, calls = list(problem.parameters), 0
    budget = per_parameter * len(names)

    def model(**values):
        nonlocal calls
        calls += 1
        return problem.model(np.array([values[name] for name in names], dtype=float))

    result = mode(problem, model, budget=budget // 2, seed=seed, workers=1)
    posterior = result.sample(budget=budget - calls, seed=seed).posterior
    assert calls <= budget, f"{problem.name}: {calls} calls, of {budget}"
    errors = problem.reference.errors(posterior.draws[names].to_numpy(dtype=float), posterior.log_marginal)
    return *errors, bool(posterior.reliable)


def runs(sampler, problems, budgets, seeds):
    """Rows of ``COLUMNS``. The budgets are in calls a parameter."""
    for problem in problems:
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            if sampler == "talweg":
                outcomes = [run_talweg(problem, budget, seed) for budget in budgets]
            else:
                found = PEERS[sampler](problem, [budget * len(problem.parameters) for budget in budgets], seed)
                outcomes = [(*problem.reference.errors(*estimate), False) for estimate in found]
            for budget, outcome in zip(budgets, outcomes, strict=True):
                yield sampler, problem.name, budget, seed, *outcome


def show(title, rows):
    print(f"\n{title}\n| Sampler | Calls a parameter | Runs | Quantiles | Log marginal | Solved | Reliable | Wrongly |")
    print("|---" * 8 + "|")
    for (sampler, budget), part in pd.DataFrame(rows, columns=COLUMNS).groupby(["sampler", "budget"], sort=False):
        solved = (part.quantiles <= 0.1) & ((part.marginal <= 0.3) | (sampler == "emcee"))
        wrongly = part.reliable & ((part.quantiles > 0.25) | (part.marginal > 1))
        errors = f"{part.quantiles.median():.3f} | {part.marginal.median():.3f}"
        shares = f"{solved.mean():.2f} | {part.reliable.mean():.2f} | {wrongly.mean():.2f}"
        print(f"| {sampler} | {budget:,} | {len(part)} | {errors} | {shares} |", flush=True)


def small():
    rows = [*runs("talweg", bayesian.PROBLEMS, [100, 300], 5), *runs("talweg", bayesian.PROBLEMS, [1000], 3)]
    show("Five posteriors", rows)
    show("The three smallest", [row for row in rows if row[1] in {problem.name for problem in SMALLEST}])


def large():
    problem, effective = bayesian.large()
    rows = runs("talweg", [problem], [100, 300, 1000], 3)
    show(f"35 parameters, against a reference of {effective:,.0f} effective draws", rows)


def peers():
    budgets = [100, 300, 1000, 3000]
    for title, problems in (("Five posteriors", bayesian.PROBLEMS), ("35 parameters", bayesian.large()[:1])):
        show(title, [row for peer in ("Metropolis", "emcee") for row in runs(peer, problems, budgets, 3)])
    show("The three smallest", runs("nautilus", SMALLEST, budgets, 2))


def workers(count=16):
    """One worker's time is that of a run without sleep, plus the sleeps."""
    problem = next(problem for problem in bayesian.PROBLEMS if problem.name == "garch")
    garch = problem.model

    def timed(log, count):
        def model(**values):
            x = np.array(list(values.values()))
            if log.exists():  # only while sampling
                start, pause = time.time(), MEAN * (0.25 + 1.5 * zlib.crc32(x.tobytes()) / 2**32)
                time.sleep(pause)
                with log.open("a") as file:
                    print(start, time.time(), pause, file=file)
            return garch(x)

        result = mode(problem, model, seed=FIRST_SEED, workers=count)
        if count > 1:
            log.touch()
        start = time.time()
        result.sample()
        return time.time() - start

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "calls")
        own, seconds = timed(log, 1), timed(log, count)
        starts, ends, pauses = np.loadtxt(log).T
    alone, span = own + pauses.sum(), ends.max() - starts.min()
    print(f"\n{len(pauses):,} calls take {alone:.0f} s with one worker, of which {own:.1f} s are not sleep.")
    print(f"{count} workers: {seconds:.1f} s, {alone / seconds:.1f} times sooner.")
    print(f"From the first call to the last: {span:.1f} s, {alone / span:.1f} times sooner.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in timing.chosen(small, large, peers, workers):
        part()
