"""How often talweg and its peers solve a problem within a budget of calls.

    pip install -r benchmarks/requirements.txt
    python benchmarks/solved.py                                     # every suite at its budgets
    python benchmarks/solved.py moments --per-parameter 25 --table
    python benchmarks/solved.py moments --options '{"anneal": null}' --seeds 1 2 3
    python benchmarks/solved.py --peers                             # measures the peers' rows that peers.csv lacks

talweg gets one call with the bounds and the budget, and is judged on the point that it returns. A peer is restarted
whenever it stops early, and is judged on its best call; under noise it runs once, and is judged as talweg is. Counts of
calls do not depend on the machine, so the peers' are kept in peers.csv. DFO-LS is under the GPL, and so is not among
the requirements: install it to measure it again.
"""

import argparse
import json
import math
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import calibrations
import cases
import drawing
import numpy as np
import pandas as pd
import peers
from estimation import estimation
from joblib import Parallel, delayed

import talweg

FIRST_SEED = 7000  # talweg's; no default was chosen on these
PEERS = Path(__file__).with_name("peers.csv")
KEYS = ["suite", "solver", "budget"]


class Case(NamedTuple):
    name: str
    bounds: list
    model: Callable
    gap: Callable  # of an answer from the optimum, in tolerances; at most 1 is solved
    solve: Callable  # calls talweg with a model, the bounds and the options
    for_peers: Callable = float
    noise: np.ndarray | None = None  # the deviation of fresh noise in each moment


class Finished(BaseException):
    """Ends a peer's run. Not an Exception, so that no solver swallows it."""


class Meter:
    """The model as a solver sees it; keeps the true gap of each call."""

    def __init__(self, case, seed):
        self.case, self.gaps, self._draws = case, [], np.random.default_rng([seed, 1])

    def __call__(self, x):
        answer = self.case.model(np.asarray(x, dtype=float))
        self.gaps.append(gap_of(self.case, answer))
        return answer if self.case.noise is None else answer + self._draws.normal(0, self.case.noise)


def gap_of(case, answer):
    return math.inf if math.isnan(gap := float(case.gap(answer))) else gap


def moments(seed, *, noisy=False):
    """Solved within one χ² unit of the best known loss."""
    for problem in calibrations.PROBLEMS:
        targets = {f"m{i}": pair for i, pair in enumerate(zip(problem.targets, problem.errors, strict=True))}
        solve, noise = partial(talweg.calibrate, targets=targets), problem.errors if noisy else None
        yield Case(problem.name, list(problem.bounds), problem.model, problem.gap, solve, problem.residuals, noise)


def most_of_the_way(case):
    """Solved once 99.9% of the way from the box's median value to the optimum is covered."""
    points = np.random.default_rng(0).uniform(case.lower, case.upper, (301, case.lower.size))
    return 1e-3 * (np.median([case.fun(point) for point in points]) - case.f_best)


def scalars(suite, tolerance, seed):
    for case in suite(seed):
        gap = partial(lambda value, best, unit: (value - best) / unit, best=case.f_best, unit=tolerance(case))
        yield Case(case.name, list(zip(case.lower, case.upper, strict=True)), case.fun, gap, talweg.minimize)


class Suite(NamedTuple):
    cases: Callable
    peers: dict
    budgets: tuple  # calls a parameter
    seeds: int
    peer_seeds: int


def tight(suite, seeds):
    return Suite(partial(scalars, suite, lambda case: case.tol), peers.GLOBAL, (200, 2000), seeds, seeds)


BBOB5, FEW = partial(cases.bbob, dimensions=(5,)), (5, 10, 20, 50)
SUITES = {
    "moments": Suite(moments, peers.RESIDUAL, (3, 5, 10, 25, 50, 100), 10, 10),
    "noisy": Suite(partial(moments, noisy=True), peers.NOISY, (100,), 6, 3),
    "classic": Suite(partial(scalars, cases.classic, most_of_the_way), peers.SCALAR, FEW, 6, 3),
    "bbob5": Suite(partial(scalars, BBOB5, most_of_the_way), peers.SCALAR, FEW, 4, 3),
    "estimation": Suite(partial(scalars, estimation, lambda case: 0.5), peers.SCALAR, FEW, 6, 3),
    "classic-tight": tight(cases.classic, 5),
    "bbob-tight": tight(cases.bbob, 2),
    "estimation-tight": tight(estimation, 5),
}


def run_talweg(case, budgets, seed, options):
    """The gap and the verdict at each budget."""
    for per_parameter in budgets:
        meter, budget = Meter(case, seed), per_parameter * len(case.bounds)
        try:
            result = case.solve(meter, case.bounds, budget=budget, seed=seed, **options)
        except talweg.RunError:  # every call failed
            yield math.inf, ""
        else:
            assert result.nfev == len(meter.gaps) <= budget
            yield gap_of(case, case.model(result.x)), result.verdict


def gaps_of_peer(peer, case, budget, seed):
    """The gap of each call until one solves the problem; under noise, only that of the point that it returns."""
    (lower, upper), dim, meter = np.array(case.bounds, dtype=float).T, len(case.bounds), Meter(case, seed)
    rng = np.random.default_rng([seed, zlib.crc32(case.name.encode())])

    def in_box(u):
        return np.clip(lower + u * (upper - lower), lower, upper)

    def is_over():
        return case.noise is None and meter.gaps and (len(meter.gaps) >= budget or meter.gaps[-1] <= 1)

    def fun(u):
        if is_over():
            raise Finished
        return case.for_peers(meter(in_box(u)))

    if case.noise is not None:
        return [gap_of(case, case.model(in_box(peer(fun, dim, budget, rng))))]
    while not is_over():
        before = len(meter.gaps)
        try:
            peer(fun, dim, budget, rng)
        except (Finished, Exception):  # the peer's own failure, or Finished as compiled code rewraps it
            if len(meter.gaps) - before < 2 and not is_over():
                raise
    return meter.gaps


def run_peer(peer, case, budgets, seed):
    gaps = []
    for budget in reversed([per_parameter * len(case.bounds) for per_parameter in budgets]):
        if not gaps or peer in peers.PLAN_BY_BUDGET:
            calls = gaps_of_peer(peer, case, budget, seed)
        gaps.insert(0, (min(calls[:budget]), ""))
    return gaps


def run(suite, solver, budgets, seed, options=None):
    attempt = (
        partial(run_talweg, options=options) if solver == "talweg" else partial(run_peer, SUITES[suite].peers[solver])
    )
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return [
            (suite, solver, budget, case.name, *outcome)
            for case in SUITES[suite].cases(seed)
            for budget, outcome in zip(budgets, attempt(case, budgets, seed), strict=True)
        ]


def trials(suite, solver, budgets, seeds, arguments):
    runs = Parallel(arguments.jobs)(delayed(run)(suite, solver, budgets, seed, arguments.options) for seed in seeds)
    return pd.DataFrame([row for rows in runs for row in rows], columns=[*KEYS, "case", "gap", "verdict"])


def shares(trials):
    """A row for each solver and budget: its runs of each problem, and how many of them solved it, in the suite's order.

    Under noise there is a second row, for those within ten tolerances.
    """
    noisy = trials[trials.suite == "noisy"]
    trials = pd.concat([trials, noisy.assign(suite="noisy, within 10", gap=noisy.gap / 10)])
    cases = trials.assign(solved=trials.gap <= 1).groupby([*KEYS, "case"], sort=False).solved.agg(["size", "sum"])
    rows = cases.groupby(KEYS, sort=False)
    return rows.agg(runs=("size", "first"), solved=("sum", lambda counts: " ".join(map(str, counts)))).reset_index()


def measure_peers(suite, arguments):
    for solver in SUITES[suite].peers:
        known = pd.read_csv(PEERS)
        if not ((known.suite == suite) & (known.solver == solver)).any():
            budgets, seeds = SUITES[suite].budgets, SUITES[suite].peer_seeds
            if (suite, solver) == ("moments", "tranquilo"):  # it takes long between calls
                budgets, seeds = [budget for budget in budgets if budget <= 25], 5
            found = shares(trials(suite, solver, budgets, range(seeds), arguments))
            found.to_csv(PEERS, mode="a", header=False, index=False)


def by_case(rows):
    """The share solved, with a column for each solver."""
    rows = rows.assign(solved=rows.solved.str.split()).explode("solved")
    rows = rows.assign(case=rows.groupby(KEYS).cumcount(), share=rows.solved.astype(int) / rows.runs)
    return rows.pivot_table("share", ["suite", "budget", "case"], "solver", sort=False).dropna(subset="talweg")


def summarise(table):
    print("| Suite | Calls a parameter | talweg | Best peer | Hindsight |\n|---|---|---|---|---|")
    for (suite, budget), part in table.groupby(["suite", "budget"]):
        others = part.drop(columns="talweg")
        best = f"{others.mean().max():.2f} {others.mean().fillna(0).idxmax()}"
        print(f"| {suite} | {budget:,} | {part.talweg.mean():.2f} | {best} | {others.max(axis=1).mean():.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--per-parameter", type=int, nargs="+", help="budgets")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords for talweg, as JSON")
    parser.add_argument("--peers", action="store_true", help="measure the peers instead")
    parser.add_argument("--table", action="store_true", help="talweg's share of each problem")
    parser.add_argument("--plot", type=Path, help="draw the share solved against calls")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    if arguments.peers:
        for suite in arguments.suites:
            measure_peers(suite, arguments)
        return
    found = []
    for name in arguments.suites:
        budgets = arguments.per_parameter or SUITES[name].budgets
        seeds = arguments.seeds or range(FIRST_SEED, FIRST_SEED + SUITES[name].seeds)
        found.append(trials(name, "talweg", budgets, seeds, arguments))
    ours = pd.concat(found, ignore_index=True)
    solved = (ours.gap <= 1).rename("solved")
    if arguments.table:
        print(solved.groupby([ours.suite, ours.case, ours.budget], sort=False).mean().unstack().round(2).to_string())
    table = by_case(pd.concat([shares(ours), pd.read_csv(PEERS)], ignore_index=True))
    summarise(table)
    print(pd.crosstab([ours.suite, ours.verdict], solved).to_string())
    if arguments.plot:
        drawing.shares_solved(table.groupby(["suite", "budget"]).mean(), arguments.plot)


if __name__ == "__main__":
    main()
