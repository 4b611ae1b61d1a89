"""What the population scans share: their first points, their count of iterations, and their memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Stage, Task, require
from talweg.stages.scan.samples import Halton, Random, inside

MAX_MEMBERS = 10_000


@dataclass(frozen=True)
class PopulationScan(Stage):
    """A scan that evaluates a first population, and then improves it iteration by iteration."""

    init: Literal["random", "halton", "grid"] = "random"  # where the first members lie
    iterations: int | None = None  # after the first population; by default, until the share of the budget is spent

    def __post_init__(self) -> None:
        require(self.iterations is None or self.iterations >= 1, "iterations", self.iterations, "at least 1")

    def size(self, dim: int, budget: int | None) -> int:
        """The number of members. ``budget`` is None when the iterations are fixed."""
        raise NotImplementedError

    def calls(self, dim: int) -> int | None:
        return self.iterations and self.size(dim, None) * (self.iterations + 1)

    def first_points(self, task: Task) -> Array:
        count = self.size(task.dim, None if self.iterations else task.budget)
        if self.init == "grid":
            return inside(_grid_cells(count, task), task)
        return next((Halton if self.init == "halton" else Random)(count).search(task))

    def counted(self) -> Iterable[int]:
        return range(1, self.iterations + 1) if self.iterations else itertools.count(1)


def require_members(name: str, count: int | None, least: int) -> None:
    require(count is None or least <= count <= MAX_MEMBERS, name, count, f"from {least} to {MAX_MEMBERS:,}")


def _grid_cells(count: int, task: Task) -> Array:
    """The centres of ``count`` cells of the coarsest grid that has so many."""
    side = max(2, math.ceil(count ** (1 / task.dim) - 1e-9))
    told = min(task.dim, 40)  # so many axes tell the cells apart, and their number fits an integer
    cells = task.rng.integers(side, size=(count, task.dim))
    cells[:, :told] = np.transpose(np.unravel_index(task.rng.choice(side**told, count, replace=False), [side] * told))
    return (cells + 0.5) / side


def confined(points: Array, task: Task) -> Array:
    """The nearest feasible points. Discrete coordinates are not rounded, so that they keep their drift."""
    points = np.minimum(np.maximum(points, 0), 1)
    if task.inequalities:
        real = task.continuous
        points[:, real] = task.project(points)[:, real]
    return points


class Members:
    """The best point that each place in a population has held. Its arrays are replaced, never changed."""

    def __init__(self, task: Task, points: Array) -> None:
        self._task, self.numbers = task, np.arange(len(points))
        self.points, self.values = points, np.full(len(points), math.inf)
        self.leader = 0

    def evaluate(self, iteration: int, points: Array, **columns: object) -> Generator[Array, Array, Array]:
        """Get a value for each member's new position, keep the personal bests, and record the iteration."""
        values = yield points
        self.offer(points, values)
        self.record(iteration, points, values, **columns)
        return values

    def offer(self, points: Array, values: Array) -> None:
        kept = values <= self.values  # a tie moves too, or a member could never cross a plateau
        self.points, self.values = np.where(kept[:, None], points, self.points), np.minimum(values, self.values)
        self.leader = int(self.values.argmin())

    def record(self, iteration: int, points: Array, values: Array, **columns: object) -> None:
        self._task.record(
            iteration=iteration,
            member=self.numbers,
            position=points,
            value=values,
            personal_best=self.points,
            personal_best_value=self.values,
            best=self.points[self.leader : self.leader + 1],
            best_value=self.values[self.leader],
            **columns,
        )
