"""talweg's own time and memory, each as a ratio within one run. Use an idle machine with two cores or more.

python benchmarks/speed.py [overhead] [grid] [scaling] [store] [workers] [busy] [large] [fitting]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from cases import rastrigin, rosenbrock
from scipy import optimize

import talweg
from talweg.problem import Problem, scalar_reading
from talweg.runs.session import Session
from talweg.settings import Settings
from talweg.space.parameters import Parameters

BOX = [(-5.12, 5.12)] * 10


def timed(function, *args, **options):
    began = time.perf_counter()
    answer = function(*args, **options)
    return time.perf_counter() - began, answer


def apart(function, *args):
    """Run in a new process, whose peak memory is then the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    if sys.platform == "linux":  # there ru_maxrss starts at the parent's
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def overhead():
    talweg.minimize(rastrigin, BOX, budget=500)  # the imports
    ours, theirs = [], []
    for seed in range(7):
        seconds, result = timed(talweg.minimize, rastrigin, BOX, budget=50_000, seed=seed)
        ours.append(1e6 * seconds / result.nfev)
        seconds, result = timed(optimize.dual_annealing, rastrigin, BOX, maxfun=50_000, maxiter=10**6, rng=seed)
        theirs.append(1e6 * seconds / result.nfev)
    ratio = np.median(np.divide(ours, theirs))
    return f"{np.median(ours):.1f} µs a call, dual_annealing {np.median(theirs):.1f}: ratio {ratio:.2f}"


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=1)


def plain_grid():
    axis, best = np.linspace(0, 1, 6), np.inf
    for first in range(0, 6**8, 65_536):
        index = np.unravel_index(np.arange(first, min(first + 65_536, 6**8)), (6,) * 8)
        best = min(best, bowl(axis[np.column_stack(index)]).min())
    return best


def our_grid(points=6):
    scan = {"method": "grid", "points": points}
    return timed(talweg.minimize, bowl, [(0, 1)] * 8, vectorized=True, scan=scan)[0]


def grid_and_memory():
    our_grid(2)
    return our_grid(), peak_megabytes()


def grid():
    (seconds, megabytes), plain = apart(grid_and_memory), min(timed(plain_grid)[0] for _ in range(3))
    return f"{seconds:.2f} s, a plain loop {plain:.2f}: ratio {seconds / plain:.1f}; peak {megabytes:.0f} MB"


def cost_of(budget):
    talweg.minimize(rastrigin, BOX, budget=500)
    before = peak_megabytes()
    return timed(talweg.minimize, rastrigin, BOX, budget=budget)[0], peak_megabytes() - before


def scaling():
    small, large = apart(cost_of, 50_000), apart(cost_of, 500_000)
    return (
        f"10 times 50,000 calls: {large[0] / small[0]:.1f} times the time, {large[1] / small[1]:.1f} the added memory"
    )


def written(folder, calls):
    with Session(stored_problem(folder, calls)) as session:
        session.trial()
        session.search()


def stored_problem(folder, calls):
    settings = Settings.of({"budget": calls, "out": folder})
    return Problem(rastrigin, Parameters(BOX), scalar_reading(settings, maximize=False), settings)


def opened(folder, calls):
    before, began = peak_megabytes(), time.process_time()
    with Session(stored_problem(folder, calls)):
        return time.process_time() - began, peak_megabytes() - before


def store():
    costs = []
    for calls in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            apart(written, folder, calls)
            costs.append(apart(opened, folder, calls))
    (seconds, megabytes), (time_ratio, memory_ratio) = costs[1], np.divide(costs[1], costs[0])
    ratios = f"{time_ratio:.1f} and {memory_ratio:.1f} times those of 100,000"
    return f"a million calls open in {seconds:.0f} s and {megabytes:.0f} MB, {ratios}"


def spinning(x):
    until = time.process_time() + 0.02
    while time.process_time() < until:
        pass
    return rastrigin(x)


def workers():
    one, two = (timed(talweg.minimize, spinning, BOX[:4], budget=3000, workers=count)[0] for count in (1, 2))
    return f"{one:.1f} s with one worker, {two:.1f} s with two: ratio {one / two:.2f}"


def nap(x):
    return 0.05 * np.random.default_rng(np.asarray(x, dtype=float).view(np.uint64)).lognormal(0, 0.5)


def sleeping(x):
    time.sleep(nap(x))
    return rastrigin(x)


def busy():
    seconds, result = timed(talweg.minimize, sleeping, BOX, budget=10_000, width=16, workers=16)
    slept = sum(map(nap, np.ascontiguousarray(result.history[list(result.params)])))
    return f"16 workers were {slept / 16 / seconds:.0%} busy over {seconds:.0f} s, their start included"


def large():
    seconds, result = timed(talweg.minimize, rosenbrock, [(-3, 3)] * 100, budget=200_000)
    solved = int(np.argmax(result.history.value < 1e-6)) + 1 if result.fun < 1e-6 else None
    return f"100-parameter Rosenbrock: below 1e-6 at call {solved}; {1e6 * seconds / result.nfev:.0f} µs a call"


def fitting():
    """30 parameters and 200 moments with many valleys, so that the search never rests; the model's time is left out."""
    rng, in_model = np.random.default_rng(0), []
    mix, truth = rng.normal(size=(200, 30)), rng.uniform(-1, 1, 30)

    def model(x):
        began, moments = time.process_time(), np.sin(mix @ x)
        in_model.append(time.process_time() - began)
        return moments

    targets = {f"m{i}": (value, 0.05) for i, value in enumerate(model(truth) + 0.05 * rng.normal(size=200))}
    costs = []
    for budget in (750, 3000):
        began, _ = time.process_time(), in_model.clear()
        calls = talweg.calibrate(model, [(-1, 1)] * 30, targets, budget=budget).nfev
        costs.append(1e3 * (time.process_time() - began - sum(in_model)) / calls)
    return f"{costs[1]:.1f} ms a call over 3,000 calls, {costs[0]:.1f} over 750"


if __name__ == "__main__":
    known = {
        function.__name__: function for function in (overhead, grid, scaling, store, workers, busy, large, fitting)
    }
    for name in sys.argv[1:] or known:
        print(f"{name:9} {known[name]()}", flush=True)
