"""talweg's own processor time beside a peer's or a plain loop's, each the least of several runs.

python benchmarks/speed.py [default] [grid] [fitting]
"""

import time

import numpy as np
import timing
from cases import rastrigin
from scipy import optimize

import talweg


def least(function, *args, repeats=5, **options):
    return min(timing.seconds(function, *args, clock=time.process_time, **options) for _ in range(repeats))


def default():
    """On Rastrigin's function, whose own time is included."""
    for dim, calls in ((2, 5000), (10, 50_000), (100, 50_000)):
        box = [(-5.12, 5.12)] * dim
        ours = least(talweg.minimize, rastrigin, box, budget=calls, seed=7000, repeats=3)
        theirs = least(optimize.dual_annealing, rastrigin, box, maxfun=calls, maxiter=10**6, rng=7000, repeats=3)
        print(f"{dim} parameters: {1e6 * ours / calls:.0f} µs a call, dual_annealing {1e6 * theirs / calls:.0f}")


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=1)


def plain_grid():
    axis, best = np.linspace(0, 1, 6), np.inf
    for first in range(0, 6**8, 65_536):
        index = np.unravel_index(np.arange(first, min(first + 65_536, 6**8)), (6,) * 8)
        best = min(best, bowl(axis[np.column_stack(index)]).min())
    return best


def grid():
    options, plain = {"vectorized": True, "scan": {"method": "grid", "points": 6}}, least(plain_grid)
    for name, stages in (("with annealing and polish", {}), ("alone", {"anneal": None, "polish": None})):
        ours = least(talweg.minimize, bowl, [(0, 1)] * 8, **options, **stages)
        print(f"A grid of 6^8, {name}: {ours:.2f} s, a plain loop {plain:.2f}: ratio {ours / plain:.1f}")


def fitting(calls=3000):
    """30 parameters and 200 moments with many valleys, so that the search never rests."""
    rng = np.random.default_rng(0)
    mix, truth = rng.normal(size=(200, 30)), rng.uniform(-1, 1, 30)
    observed = np.sin(mix @ truth) + 0.05 * rng.normal(size=200)
    targets = {f"m{i}": (value, 0.05) for i, value in enumerate(observed)}
    ours = least(talweg.calibrate, lambda x: np.sin(mix @ x), [(-1, 1)] * 30, targets, budget=calls, repeats=1)
    made, began = [], time.process_time()
    while len(made) < calls:
        optimize.least_squares(
            lambda x: made.append(x) or np.sin(mix @ x) - observed, rng.uniform(-1, 1, 30), bounds=(-1, 1)
        )
    theirs = (time.process_time() - began) / len(made)
    print(f"30 parameters, 200 moments: {1e3 * ours / calls:.2f} ms a call, least_squares {1e3 * theirs:.2f}")


if __name__ == "__main__":
    for measure in timing.chosen(default, grid, fitting):
        measure()
