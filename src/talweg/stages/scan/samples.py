"""Scans that spread points over the cube without looking at their values."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Search, Stage, Task, require

CHUNK = 65_536


@dataclass(frozen=True)
class Random(Stage):
    """Plain Monte Carlo search: independent uniform points."""

    points: int | None = None  # by default, the scan's share of the budget

    independent: ClassVar[bool] = True
    engine: ClassVar[str] = ""  # a class of scipy.stats.qmc

    def __post_init__(self) -> None:
        require(self.points is None or self.points >= 1, "points", self.points, "at least 1")

    def calls(self, dim: int) -> int | None:
        return self.points

    def search(self, task: Task) -> Search:
        total = self.points or task.budget
        engine = None
        if self.engine:
            from scipy.stats import qmc  # takes most of a second to import

            engine = getattr(qmc, self.engine)(task.dim, seed=task.rng)
        for done in range(0, total, CHUNK):
            count = min(CHUNK, total - done)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Sobol's balance at counts other than powers of two
                points = engine.random(count) if engine else task.rng.random((count, task.dim))
            yield inside(points, task)


def inside(points: Array, task: Task) -> Array:
    """Spread infeasible points through the feasible region; projection would pile them on its faces."""
    if task.inequalities is None:
        return points
    real = task.continuous
    projected = task.project(points)
    outside = np.abs(projected - points)[:, real].max(axis=1, initial=0) > 1e-9
    middle = task.project(task.rng.random((20, task.dim))).mean(axis=0)
    depth = task.rng.random((len(points), 1)) ** (1 / task.dim)
    projected[:, real] = (middle + depth * (projected - middle))[:, real]
    return np.where(outside[:, None], projected, points)


@dataclass(frozen=True)
class Central(Random):
    """Random points from the middle of each range: bounds are set around what is plausible, and fail at the rim."""

    name: ClassVar[str] = "random"

    def search(self, task: Task) -> Search:
        yield inside(0.2 + 0.6 * task.rng.random((self.points or task.budget, task.dim)), task)


@dataclass(frozen=True)
class Halton(Random):
    """The scrambled Halton sequence. Source: Halton (1960), Numer. Math. 2, 84."""

    engine: ClassVar[str] = "Halton"


@dataclass(frozen=True)
class Sobol(Random):
    """The scrambled Sobol' sequence, best balanced when ``points`` is a power of two."""

    engine: ClassVar[str] = "Sobol"


@dataclass(frozen=True)
class LatinHypercube(Random):
    """One point in each of ``points`` slices of every axis (for each 65,536 points, beyond that many)."""

    engine: ClassVar[str] = "LatinHypercube"
