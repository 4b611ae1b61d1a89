"""How often talweg and its peers reach a known optimum within a budget of calls.

    pip install -r benchmarks/requirements.txt
    python benchmarks/calls.py                                # every suite at both budgets
    python benchmarks/calls.py classic --per-parameter 200 --table
    python benchmarks/calls.py --options '{"anneal": null}'   # the default less a part
    python benchmarks/calls.py path/to/suite.py               # a module with PROBLEMS, a dict of Case

talweg gets one call of `minimize` with the bounds and the budget. A peer is restarted whenever it
stops early. Counts do not depend on the machine, so the peers' are kept in --cache and measured once.
"""

import argparse
import contextlib
import json
import math
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cases import bbob, classic
from estimation import estimation
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from peers import PEERS

import talweg

SUITES = {"classic": classic, "bbob": bbob, "estimation": estimation}
MAX_RESTARTS = 5000


class Finished(BaseException):
    """Ends a peer's run. Not an Exception, so that no solver swallows it."""


class Meter:
    """The objective as a solver sees it: it counts the calls and notes the first success."""

    def __init__(self, case, budget=None):
        self.case, self.budget, self.calls, self.solved_at = case, budget, 0, math.inf

    @property
    def over(self):
        return self.budget is not None and (self.calls >= self.budget or self.solved_at < math.inf)

    def __call__(self, x):
        if self.over:
            raise Finished
        self.calls += 1
        value = float(self.case.fun(np.asarray(x, dtype=float)))
        if value <= self.case.f_best + self.case.tol:
            self.solved_at = min(self.solved_at, self.calls)
        return value


def attempt(solver, case, budget, seed, options):
    """The calls until the first success, and talweg's verdict."""
    if solver == "talweg":
        meter = Meter(case)
        result = talweg.minimize(meter, np.c_[case.lower, case.upper], budget=budget, seed=seed, **options)
        assert result.nfev == meter.calls <= budget
        return meter.solved_at if case.fun(result.x) <= case.f_best + case.tol else math.inf, result.verdict
    meter = Meter(case, budget)
    for restart in range(MAX_RESTARTS):
        try:
            PEERS[solver](meter, case.lower, case.upper, budget, seed * MAX_RESTARTS + restart)
        except (Finished, Exception):  # the peers' own failures, and Finished as C code rewraps it
            if not meter.calls:  # it is not installed, or is broken
                raise
        if meter.over:
            break
    return meter.solved_at, ""


def cases_of(suite, seed):
    return SUITES[suite](seed) if suite in SUITES else list(runpy.run_path(suite)["PROBLEMS"].values())


def run(solver, suite, per_parameter, seed, options):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return [
            (solver, case.name, seed, *attempt(solver, case, per_parameter * case.lower.size, seed, options))
            for case in cases_of(suite, seed)
        ]


def measure(suite, per_parameter, arguments):
    seeds = arguments.seeds or range(3 if suite == "bbob" else 5)
    path = arguments.cache / f"{Path(suite).stem}-{per_parameter}.csv"
    columns = ["solver", "case", "seed", "evaluations", "verdict"]
    peers = pd.DataFrame(columns=columns[:4])
    with contextlib.suppress(FileNotFoundError):
        peers = pd.read_csv(path)
    known = set(zip(peers.solver, peers.seed, strict=True))
    solvers = ["talweg", *([] if arguments.no_peers else PEERS)]
    runs = Parallel(arguments.jobs)(
        delayed(run)(solver, suite, per_parameter, seed, arguments.options)
        for solver in solvers
        for seed in seeds
        if (solver, seed) not in known
    )
    trials = pd.concat([peers, pd.DataFrame([row for rows in runs for row in rows], columns=columns)])
    path.parent.mkdir(parents=True, exist_ok=True)
    trials[trials.solver != "talweg"].to_csv(path, columns=columns[:4], index=False)
    trials = trials[trials.seed.isin(seeds) & trials.solver.isin(solvers)]
    sizes = {case.name: case.lower.size for case in cases_of(suite, 0)}
    cost = trials.evaluations.astype(float) / trials.case.map(sizes)
    return trials.assign(suite=Path(suite).stem, budget=per_parameter, cost=cost, solved=cost < math.inf)


def summarise(trials, *, table):
    by_case = trials.pivot_table("solved", ["budget", "suite", "case"], "solver")
    shares = by_case.groupby(["budget", "suite"]).mean()
    if by_case.shape[1] > 1:
        best = by_case.drop(columns="talweg").max(axis=1)
        shares["hindsight"] = best.groupby(["budget", "suite"]).mean()
        behind = (best - by_case.talweg)[best - by_case.talweg > 0.3]
        print("A peer solves at least 0.3 more:", ", ".join(f"{case} at {budget}" for budget, _, case in behind.index))
    shares.loc[("", "mean"), :] = shares.mean()
    print((by_case if table else shares).round(3).to_string())
    ours = trials[trials.solver == "talweg"]
    print(pd.crosstab([ours.budget, ours.verdict], ours.solved, margins=True).to_string())


def draw(trials, path):
    trials = trials[trials.budget == trials.budget.max()]
    costs = np.geomspace(5, trials.budget.max(), 200)
    cells = trials.suite.nunique() + 1  # the last holds the legend
    rows = math.ceil(cells / 3)
    figure = Figure(figsize=(11, 3 * rows), layout="constrained")
    *panels, key = figure.subplots(rows, math.ceil(cells / rows), sharey=True).ravel()
    for axes, (suite, of_suite) in zip(panels, trials.groupby("suite", sort=False), strict=False):
        for solver, runs in of_suite.groupby("solver"):
            style = {"color": "black", "linewidth": 2.4} if solver == "talweg" else {"linewidth": 1.2}
            axes.plot(costs, [(runs.cost <= cost).mean() for cost in costs], label=solver.replace("_", " "), **style)
        axes.set(title=suite, xscale="log", ylim=(0, 1.02), xlabel="calls a parameter")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in (*panels[trials.suite.nunique() :], key):
        axes.axis("off")
    figure.supylabel("share of runs solved")
    key.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--per-parameter", type=int, nargs="+", default=[200, 2000], help="budgets")
    parser.add_argument("--seeds", type=int, nargs="+", help="default: 0 to 4, and 0 to 2 for bbob")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of minimize, as JSON")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--table", action="store_true", help="a row for each problem")
    parser.add_argument("--plot", type=Path, help="draw the share solved against calls")
    parser.add_argument("--cache", type=Path, default=Path("build/peers"))
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    measured = [measure(suite, budget, arguments) for budget in arguments.per_parameter for suite in arguments.suites]
    trials = pd.concat(measured, ignore_index=True)
    summarise(trials, table=arguments.table)
    if arguments.plot:
        draw(trials, arguments.plot)


if __name__ == "__main__":
    main()
