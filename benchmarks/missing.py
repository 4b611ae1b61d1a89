"""How often `agree` misses a hidden valley, against the share of starts that its message says could be missed.

python benchmarks/missing.py [first seed] [seeds]

The message holds if a valley that draws more than the stated share is missed at most one time in twenty,
so the last column should stay under 5%. Both columns are shares of all the runs in their row.
"""

import itertools
import re
import sys
import warnings
from typing import NamedTuple

import numpy as np

import talweg

SHARES = (0.02, 0.05, 0.1, 0.2, 0.32, 0.4)
SHAPES = ("slab", "corner", "half-space")
FORMS = ("value", "residuals")
# A low bowl lies wholly under the decoy's floor, so any call in its region gives it away.
# A steep one is as curved as the decoy, and only a descent is sure to show that its floor is lower.
WALLS = ("low", "steep")
KINDS = tuple(itertools.product(SHAPES, WALLS, FORMS))
STATEMENT = re.compile(r"draws under ([\d.]+)% of all starts")


class Case(NamedTuple):
    residuals: object
    inside: object  # whether points lie in the hidden valley's region
    dim: int


def region(shape, share, dim, rng):
    """A convex part of the unit cube with this volume, as a function that is negative inside it."""
    if shape == "slab":
        axis, middle = rng.integers(dim), rng.uniform(share / 2, 1 - share / 2)
        return lambda x: np.abs(x[..., axis] - middle) - share / 2
    if shape == "corner":
        corner = rng.integers(2, size=dim)
        return lambda x: np.abs(x - corner).max(axis=-1) - share ** (1 / dim)
    normal = rng.normal(size=dim)
    normal /= np.linalg.norm(normal)
    edge = np.quantile(rng.random((100_000, dim)) @ normal, share)
    return lambda x: x @ normal - edge


def generate(shape, walls, share, seed):
    """Both bowls are round and the region is convex, so the way down from a point inside it never leaves it."""
    rng = np.random.default_rng([seed, SHARES.index(share)])
    dim = rng.integers(2, 6)
    distance, points = region(shape, share, dim, rng), rng.uniform(0.02, 0.98, (20_000, dim))
    distances = distance(points)
    decoy = rng.choice(points[distances > 0.3 * distances.max()])
    hidden = rng.choice(points[distances < 0.3 * distances.min()])
    slope = rng.uniform(10, 30)
    hidden_slope = slope if walls == "steep" else 2.5 / np.sqrt(dim)

    def residuals(x):  # the floors are 1 and 9
        return np.append(hidden_slope * (x - hidden), 1) if distance(x) < 0 else np.append(slope * (x - decoy), 3)

    return Case(residuals, lambda x: distance(x) < 0, dim)


def solve(case, form, seed):
    bounds = [(0, 1)] * case.dim
    if form == "residuals":
        return talweg.least_squares(case.residuals, bounds, seed=seed)
    return talweg.minimize(lambda x: np.sum(case.residuals(x) ** 2), bounds, seed=seed)


def table(seeds):
    print("| Hidden share | Runs | `agree` in the decoy | and the share exceeds the stated one |\n|---|---|---|---|")
    for share in SHARES:
        missed = contradicted = 0
        for seed in seeds:
            shape, walls, form = KINDS[seed % len(KINDS)]
            case = generate(shape, walls, share, seed)
            result = solve(case, form, seed)
            if result.verdict != "agree" or case.inside(result.x):
                continue
            missed += 1
            statement = STATEMENT.search(result.message)  # an `agree` without one admits to missing nothing
            if share > (float(statement[1]) / 100 if statement else 0):
                contradicted += 1
                print(f"{share=}, {shape}, {walls}, {form}, {seed=}: {result.message}", file=sys.stderr)
        print(f"| {share:.0%} | {len(seeds)} | {missed / len(seeds):.1%} | {contradicted / len(seeds):.1%} |")


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 7000
    count = int(sys.argv[2]) if sys.argv[2:] else 60
    with warnings.catch_warnings(action="ignore"):
        table(range(first, first + count))
