"""How much sooner the answer comes with more workers.

python benchmarks/workers.py [clock] [sleeping]

clock: every call takes one unit of a simulated clock, and the solvers' own time is left out. The peers either take
their differences side by side, or run from another start on each worker; DFO-LS takes part if you have installed it.
sleeping: real workers, and a real Dask cluster. A call sleeps for 0.1 to 0.7 s, so two cores can stand in for many.
One worker's time is that of its own calls, and the workers' start-up is left out.
"""

import importlib.util
import math
import runpy
import tempfile
import time
import warnings
import zlib
from pathlib import Path
from unittest import mock

import drawing
import numpy as np
import pandas as pd
import peers
import solved
import timing
from scipy import optimize

import talweg
from talweg.calls.stopping import Stopper
from talweg.objectives.answers import Answers

WORKERS, SEEDS = (1, 2, 4, 8, 16), range(solved.FIRST_SEED, solved.FIRST_SEED + 3)
MOST = 100  # calls a parameter on one worker, after which a peer has failed
MEAN = 0.4  # seconds
ECONOMY = runpy.run_path(str(Path(__file__).parents[1] / "tests/slow_models.py"))["Economy"](10)
FIGURE = Path(__file__).parents[1] / "docs/workers.png"


class Clock:
    """A pool of workers on which each call takes one tick."""

    def __init__(self, caller, slots):
        self.caller, self.slots, self.running, self.ticks = caller, slots, [], 0

    def has_room(self):
        return len(self.running) < self.slots

    def submit(self, ticket, request):
        self.running.append((ticket, request))

    def collect(self, seconds):
        running, self.running, self.ticks = self.running, [], self.ticks + 1
        return [(ticket, self.caller.answer(request, Answers([], {}), Stopper())) for ticket, request in running]

    def close(self):
        pass


def talweg_on(case, workers, seed):
    """The ticks until a call solves the problem, and until the run ends with its verdict and standard errors."""
    meter, clocks, times = solved.Meter(case, seed), [], []

    def pool_for(caller, *args, **options):
        clocks.append(Clock(caller, workers))
        return clocks[0]

    def model(x):
        times.append(clocks[0].ticks)
        return meter(x)

    with mock.patch("talweg.runs.session.pool_for", pool_for):
        case.solve(model, case.bounds, workers=workers, seed=seed)
    return min((tick for tick, gap in zip(times, meter.gaps, strict=True) if gap <= 1), default=math.inf), times[-1]


def calls_until_solved(peer, case, seed):
    gaps = solved.gaps_of_peer(peer, case, MOST * len(case.bounds), seed)
    return len(gaps) if gaps[-1] <= 1 else math.inf


def differences_on(case, workers, seed):
    """SciPy's least_squares, with the calls of each Jacobian side by side."""
    saved = []

    def side_by_side(function, points):
        answers = list(map(function, points))
        saved.append(len(answers) - math.ceil(len(answers) / workers))
        return answers

    def peer(fun, dim, budget, rng):
        optimize.least_squares(*peers.begin(fun, dim, rng), bounds=(0, 1), ftol=1e-4, workers=side_by_side)

    return calls_until_solved(peer, case, seed) - sum(saved)


def rows_of(place, seed):
    case = list(solved.moments(seed))[place]
    names = ["least_squares", *(["DFO-LS"] if importlib.util.find_spec("dfols") else [])]
    rows = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        seeds = range(seed * max(WORKERS), (seed + 1) * max(WORKERS))
        starts = {name: [calls_until_solved(peers.RESIDUAL[name], case, own) for own in seeds] for name in names}
        for workers in WORKERS:
            ticks = dict(zip(("talweg", "talweg, to its verdict"), talweg_on(case, workers, seed), strict=True))
            ticks["least_squares, differences side by side"] = differences_on(case, workers, seed)
            ticks |= {f"{name}, a start on each worker": min(calls[:workers]) for name, calls in starts.items()}
            rows += [(solver, workers, count) for solver, count in ticks.items()]
    return rows


def clock():
    places = range(len(list(solved.moments(0))))
    found = [rows_of(place, seed) for place in places for seed in SEEDS]
    runs = pd.DataFrame([row for rows in found for row in rows], columns=["solver", "workers", "ticks"])
    groups = runs.groupby(["workers", "solver"], sort=False).ticks
    print("Median ticks\n", medians := groups.median().unstack().T)
    print("Share solved\n", groups.agg(lambda ticks: np.isfinite(ticks).mean()).unstack().T.round(2))
    drawing.time_on_workers(medians.T, FIGURE)


def fit(log=None, **options):
    moments = ECONOMY.moments

    def slow(x):
        time.sleep(MEAN * (0.25 + 1.5 * zlib.crc32(x.tobytes()) / 2**32))
        with log.open("a") as file:
            print(time.time(), file=file)
        return moments(x)

    return talweg.calibrate(slow if log else moments, ECONOMY.bounds, ECONOMY.targets(), seed=SEEDS[0], **options)


def report(name, alone, **options):
    with tempfile.TemporaryDirectory() as folder:
        result = fit(log := Path(folder, "ends"), **options)
        seconds = np.ptp(np.loadtxt(log)) + MEAN
    sooner = alone.nfev * MEAN / seconds
    print(f"{name}: {result.verdict}, {sooner:.1f} times sooner, with {result.nfev} calls for {alone.nfev}", flush=True)


def sleeping(workers=16):
    alone = fit()
    report(f"{workers} workers", alone, workers=workers)
    with timing.on_loopback(workers) as cluster:
        report(f"{workers} slots of a cluster", alone, cluster=cluster)


if __name__ == "__main__":
    for part in timing.chosen(clock, sleeping):
        part()
