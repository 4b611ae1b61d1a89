"""Nonlinear constraints: the share of runs solved within few calls, and how often `agree` is right.

    python benchmarks/constrained.py [first seed] [seeds]

The problems and their optima are from the CEC 2006 set (g..) and from Hock and Schittkowski, 1981 (hs..). Each returns
its value, the numbers that must be at most 0, and those that must be 0. A run has solved one if it ends within 0.1% of
the optimum, with no violation above 1e-4.
"""

import math
import sys

import numpy as np

import talweg

PROBLEMS = {}


def problem(bounds, best):
    return lambda model: PROBLEMS.setdefault(model.__name__, (model, bounds, best))


@problem([(-10, 10)] * 10, 24.3062091)
def g07(a, b, c, d, e, f, g, h, i, j):
    value = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2
    below = [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return value + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45, below, []


@problem([(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4981)
def g05(a, b, c, d):
    zero = [
        1000 * (math.sin(-c - 0.25) + math.sin(-d - 0.25)) + 894.8 - a,
        1000 * (math.sin(c - 0.25) + math.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (math.sin(d - 0.25) + math.sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], zero


@problem([(100, 10_000)] + [(1000, 10_000)] * 2 + [(10, 1000)] * 5, 7049.248)
def g10(a, b, c, d, e, f, g, h):
    below = [0.0025 * (d + f) - 1, 0.0025 * (e + g - d) - 1, 0.01 * (h - e) - 1]
    below += [
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * (d - g),
        1250000 + c * (e - h) - 2500 * e,
    ]
    return a + b + c, below, []


@problem([(-1, 1)] * 2, 0.75)
def g11(a, b):
    return a**2 + (b - 1) ** 2, [], [b - a**2]


@problem([(0, 10)] * 3, 961.715172)
def g15(a, b, c):
    return 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [], [a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56]


@problem([(-5, 0.5), (-5, 5)], 306.5)
def hs15(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, [1 - a * b, -a - b**2], []


@problem([(-5, 5)] * 4, -1)
def hs39(a, b, c, d):
    return -a, [], [b - a**3 - c**2, a**2 - b - d**2]


@problem([(-10, 10)] * 4, -44)
def hs43(a, b, c, d):
    below = [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, below, []


@problem([(1e-5, 1000)] * 3, 6299.842428)
def hs64(a, b, c):
    return 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c, [4 / a + 32 / b + 120 / c - 1], []


@problem([(-4, 4)] * 5, 0.0787768209)
def hs79(a, b, c, d, e):
    zero = [a + b**2 + c**3 - 2 - 3 * math.sqrt(2), b - c**2 + d + 2 - 2 * math.sqrt(2), a * e - 2]
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4, [], zero


def attempt(model, bounds, best, calls, seed):
    """Whether a run with so many calls a parameter solved the problem, and whether it said `agree`."""

    def named(x):
        value, below, zero = model(*x)
        return {"value": value, "below": [*below, -1], "zero": zero}

    constraints = ["below <= 0", "zero == 0"] if model(*np.mean(bounds, axis=1))[2] else "below <= 0"
    result = talweg.minimize(named, bounds, constraints=constraints, budget=calls * len(bounds), seed=seed)
    value, below, zero = model(*result.x)
    return max([*below, *np.abs(zero)]) <= 1e-4 and value <= best + 1e-3 * abs(best), result.verdict == "agree"


def main(first=7000, count=5):
    for calls in (50, 200):
        runs = {name: [attempt(*case, calls, first + i) for i in range(count)] for name, case in PROBLEMS.items()}
        solved, agreed = np.array(list(runs.values())).transpose(2, 0, 1)
        print(
            f"{calls} calls a parameter:",
            *(f"{name} {share:.2f}" for name, share in zip(runs, solved.mean(axis=1), strict=True)),
        )
        print(
            f"  solved {solved.mean():.2f}; agree {agreed.sum()} of {agreed.size}, wrongly {(agreed & ~solved).sum()}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
