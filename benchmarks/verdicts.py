"""The verdict against the truth, on generated problems whose truth is known, with no budget given.

python benchmarks/verdicts.py [first seed] [seeds]
"""

import sys
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

import talweg

TRUTHS = {
    "unique": "agree",
    "worse valley": "agree",
    "steep walls": "agree",
    "kinks": "agree",
    "steps": "agree",
    "several optima": "several_optima",
    "ridge": "not_identified",
    "flat stretch": "not_identified",
}
FORMS = ("value", "likelihood", "moments")
VERDICTS = ("agree", "several_optima", "not_identified", "unconfirmed")


class Case(NamedTuple):
    residuals: object  # in standard errors
    bounds: list
    lowest: float  # their least sum of squares


def generate(kind, seed, *, wide):
    """Two to four parameters of unlike sizes, whose standard errors are about a fiftieth of their plausible ranges."""
    rng = np.random.default_rng([seed, list(TRUTHS).index(kind)])
    dim = rng.integers(2, 5)
    units = 10 ** rng.uniform(-2, 2, dim)
    centre, place = rng.normal(size=dim) * units, rng.uniform(0.3, 0.7, dim)
    mix = np.linalg.qr(rng.normal(size=(dim + 2, dim + 2)))[0]
    slopes, rest = mix[:, :dim] * rng.uniform(15, 40, dim), mix[:, dim] * rng.uniform(0, 1.5)
    turn, bend = np.eye(dim) + 0.2 * rng.uniform(-1, 1, (dim, dim)), rng.uniform(0, 0.5, dim)
    teeth, lowest = rng.uniform(100, 300, dim), rest @ rest + (kind == "flat stretch")

    def residuals(x):
        u, extra = (x - centre) / units, 0.0
        if kind in ("worse valley", "several optima"):
            extra, u[0] = 4 * np.tanh(2 * u[0]) * (kind == "worse valley"), u[0] * (u[0] - 0.5) * 2
        elif kind == "ridge":
            u[0], u[1] = u[0] + u[1] + 0.3 * np.sin(2 * u[1]), 0
        elif kind == "flat stretch":
            extra, u[0] = 1 + 25 * max(0, abs(u[0]) - 0.2), 0
        elif kind == "steep walls":
            u = np.expm1(np.minimum(12 * u, 100)) / 24 + u / 2
        elif kind == "kinks":
            u = u + 0.4 * np.arcsin(np.sin(teeth * u)) / teeth
        elif kind == "steps":
            u = np.round(u * teeth) / teeth
        u = turn @ u
        return slopes @ (u + bend * np.arcsinh(u)) + rest + extra * mix[:, dim + 1]

    width = 2 * units * (100 if wide else 1)
    return Case(residuals, list(zip(centre - place * width, centre + (1 - place) * width, strict=True)), lowest)


def solve(case, form, seed):
    """The result, and how many χ² units it lies above the optimum."""
    if form == "moments":
        targets = {f"m{i}": (0, 1) for i in range(len(case.bounds) + 2)}
        result = talweg.calibrate(case.residuals, case.bounds, targets, seed=seed)
    else:
        scale = 0.5 if form == "likelihood" else 10.0 ** (seed % 7 - 3)
        options = {"seed": seed, "likelihood": form == "likelihood"}
        result = talweg.minimize(lambda x: scale * (np.sum(case.residuals(x) ** 2) + 50), case.bounds, **options)
    return result, np.sum(case.residuals(result.x) ** 2) - case.lowest


def runs(seeds):
    for seed in seeds:
        for kind in TRUTHS:
            for wide in (False, True):
                for form in FORMS:
                    yield kind, wide, form, seed, *solve(generate(kind, seed, wide=wide), form, seed)


def table(seeds):
    counts, calls, right = defaultdict(Counter), defaultdict(list), Counter()
    for kind, wide, form, seed, result, gap in runs(seeds):
        counts[kind][result.verdict] += 1
        calls[kind].append(result.nfev)
        right[result.verdict] += (true := result.verdict == TRUTHS[kind] and gap < 0.5)
        if not true:
            print(
                f"{kind}, {form}, {wide=}, {seed=}: {result.verdict}, {result.nfev} calls, gap {gap:.2g}",
                file=sys.stderr,
            )
    print("| Truth |", " | ".join(f"`{verdict}`" for verdict in VERDICTS), "| Median calls |")
    for kind, said in counts.items():
        print(
            f"| {kind} |", " | ".join(str(said[verdict]) for verdict in VERDICTS), f"| {np.median(calls[kind]):,.0f} |"
        )
    for verdict in VERDICTS[:3]:
        print(f"{verdict}: right in {right[verdict]} of {sum(said[verdict] for said in counts.values())}")


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (7000, 5))
    with warnings.catch_warnings(action="ignore"):
        table(range(first, first + count))
