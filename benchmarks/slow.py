"""How often talweg and its peers solve a problem within the few calls that a slow model affords.

    pip install -r benchmarks/requirements.txt
    python benchmarks/slow.py                                  # every suite at its budgets
    python benchmarks/slow.py moments --per-parameter 25 --table
    python benchmarks/slow.py moments --options '{"anneal": null}' --no-peers
    python benchmarks/slow.py moments --batches                # successive batches, by width

talweg gets one call with the bounds and the budget, and is judged on the point that it returns. A peer is restarted
whenever it stops early, except under noise. The peers' results are kept in --cache and measured once. DFO-LS is
under the GPL and so not among the requirements; it takes part if you have installed it.
"""

import argparse
import contextlib
import importlib.util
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
import numpy as np
import pandas as pd
import slow_peers
from estimation import estimation
from joblib import Parallel, delayed

import talweg

COLUMNS = ["solver", "case", "seed", "budget", "gap", "verdict"]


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


def scalars(suite, seed, tolerance=None):
    """By default, solved once 99.9% of the way from the box's median value to the optimum is covered."""
    for case in suite(seed):
        points = np.random.default_rng(0).uniform(case.lower, case.upper, (301, case.lower.size))
        unit = tolerance or 1e-3 * (np.median([case.fun(point) for point in points]) - case.f_best)
        gap = partial(lambda value, best, unit: (value - best) / unit, best=case.f_best, unit=unit)
        yield Case(case.name, list(zip(case.lower, case.upper, strict=True)), case.fun, gap, talweg.minimize)


class Suite(NamedTuple):
    cases: Callable
    peers: dict
    budgets: tuple  # calls a parameter
    peer_seeds: int


SUITES = {
    "moments": Suite(moments, slow_peers.RESIDUAL, (10, 25, 100), 10),
    "noisy": Suite(partial(moments, noisy=True), slow_peers.NOISY, (100,), 3),
    "classic": Suite(partial(scalars, cases.classic), slow_peers.SCALAR, (20, 50), 3),
    "bbob5": Suite(partial(scalars, partial(cases.bbob, dimensions=(5,))), slow_peers.SCALAR, (20, 50), 3),
    "estimation": Suite(partial(scalars, estimation, tolerance=0.5), slow_peers.SCALAR, (20, 50), 3),
}


def run_talweg(case, per_parameter, seed, options):
    meter, budget = Meter(case, seed), per_parameter * len(case.bounds)
    try:
        result = case.solve(meter, case.bounds, budget=budget, seed=seed, **options)
    except talweg.RunError:  # every call failed
        return math.inf, ""
    assert result.nfev == len(meter.gaps) <= budget
    return gap_of(case, case.model(result.x)), result.verdict


def run_peer(peer, case, per_parameter, seed):
    """The gap of its best call; under noise, that of the point that it returns."""
    (lower, upper), dim, meter = np.array(case.bounds, dtype=float).T, len(case.bounds), Meter(case, seed)
    budget, rng = per_parameter * dim, np.random.default_rng([seed, zlib.crc32(case.name.encode())])

    def in_box(u):
        return np.clip(lower + u * (upper - lower), lower, upper)

    def is_over():
        return case.noise is None and (len(meter.gaps) >= budget or min(meter.gaps, default=2) <= 1)

    def fun(u):
        if is_over():
            raise Finished
        return case.for_peers(meter(in_box(u)))

    if case.noise is not None:
        return gap_of(case, case.model(in_box(peer(fun, dim, budget, rng)))), ""
    while not is_over():
        before = len(meter.gaps)
        try:
            peer(fun, dim, budget, rng)
        except (Finished, Exception):  # the peer's own failure, or Finished as compiled code rewraps it
            if len(meter.gaps) - before < 2 and not is_over():
                raise
    return min(meter.gaps), ""


def run(solver, suite, per_parameter, seed, options):
    peer = SUITES[suite].peers.get(solver)
    attempt = partial(run_peer, peer) if peer else partial(run_talweg, options=options)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return [
            (solver, case.name, seed, per_parameter, *attempt(case, per_parameter, seed))
            for case in SUITES[suite].cases(seed)
        ]


def measure(suite, arguments):
    budgets, path = arguments.per_parameter or SUITES[suite].budgets, arguments.cache / f"slow-{suite}.csv"
    rows = pd.read_csv(path).to_dict("split")["data"] if path.exists() and not arguments.no_peers else []
    known = {(solver, seed, budget) for solver, _, seed, budget, *_ in rows}
    seeds = {"talweg": arguments.seeds}
    peers = [name for name in SUITES[suite].peers if "dfols" not in name or importlib.util.find_spec("dfols")]
    seeds |= {} if arguments.no_peers else dict.fromkeys(peers, range(SUITES[suite].peer_seeds))
    for found in Parallel(arguments.jobs)(
        delayed(run)(solver, suite, budget, seed, arguments.options)
        for solver in seeds
        for seed in seeds[solver]
        for budget in budgets
        if (solver, seed, budget) not in known and (solver != "tranquilo_ls" or (seed < 5 and budget <= 25))  # slow
    ):
        rows += found
    trials = pd.DataFrame(rows, columns=COLUMNS)
    if not arguments.no_peers:
        path.parent.mkdir(parents=True, exist_ok=True)
        trials[trials.solver != "talweg"].to_csv(path, index=False)
    return trials[trials.budget.isin(budgets)]


def summarise(suite, trials, *, table):
    for within in (1, 10) if suite == "noisy" else (1,):
        by_case = trials.assign(solved=trials.gap <= within).pivot_table("solved", ["budget", "case"], "solver")
        by_case["hindsight"] = by_case.drop(columns="talweg").max(axis=1)
        shares = by_case if table else by_case.groupby("budget").mean()
        print(f"{suite}, within {within}\n{shares.dropna(axis=1, how='all').round(3).to_string()}")
    ours = trials[trials.solver == "talweg"]
    print(pd.crosstab(ours.verdict, (ours.gap <= 1).rename("solved")).to_string(), end="\n\n", flush=True)


def batches_until_solved(case, width, seed):
    """As a vectorised model sees them: all the points that can be called at once."""
    meter, sizes = Meter(case, seed), []

    def model(points):
        sizes.append(len(points))
        answers = np.array([meter(point) for point in points])
        if min(meter.gaps) <= 1:
            raise Finished
        return answers

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), contextlib.suppress(Finished):
        case.solve(model, case.bounds, budget=100 * len(case.bounds), seed=seed, width=width, vectorized=True)
    return sum(math.ceil(size / width) for size in sizes) if min(meter.gaps) <= 1 else math.inf


def batches(suite, seeds):
    rows = [
        (case.name, width, batches_until_solved(case, width, seed))
        for seed in seeds
        for case in SUITES[suite].cases(seed)
        for width in (1, 4, 16)
    ]
    medians = pd.DataFrame(rows, columns=["case", "width", "batches"]).pivot_table("batches", "case", "width", "median")
    print(medians.assign(ratio=(ratios := medians[16] / medians[1])).round(2).to_string())
    print(f"The median ratio of width 16 to width 1 is {ratios.median():.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--per-parameter", type=int, nargs="+", help="budgets")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(6000, 6020), help="talweg's")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords for talweg, as JSON")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--table", action="store_true", help="a row for each problem")
    parser.add_argument("--batches", action="store_true", help="count successive batches until solved, by width")
    parser.add_argument("--cache", type=Path, default=Path("build/peers"))
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for suite in arguments.suites:
        if arguments.batches:
            batches(suite, arguments.seeds)
        else:
            summarise(suite, measure(suite, arguments), table=arguments.table)


if __name__ == "__main__":
    main()
