"""The genetic algorithm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.stages.base import Search, Task, require
from talweg.stages.scan.population import Members, PopulationScan, require_members

_CONTESTANTS = 3


@dataclass(frozen=True)
class Genetic(PopulationScan):
    """Strings of bits are selected by fitness, crossed and mutated, and the best survive unchanged.

    Source: Goldberg (1989), Genetic Algorithms in Search, Optimization, and Machine Learning.
    """

    population: int | None = None  # by default 50, or fewer if that leaves under 20 iterations
    bits: int = 16  # of each parameter
    coding: Literal["gray", "binary"] = "gray"  # in Gray's code, neighbouring values differ in one bit
    selection: Literal["tournament", "roulette"] = "tournament"
    crossover: float = 0.9  # the chance that two parents are crossed
    crossover_points: int = 2
    mutation: float | None = None  # the chance that a bit flips; by default, one bit a string
    elite: int = 2  # the best members, which pass on as they are

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members("population", self.population, 2)
        require(1 <= self.bits <= 52, "bits", self.bits, "from 1 to 52")
        require(0 <= self.crossover <= 1, "crossover", self.crossover, "from 0 to 1")
        require(self.crossover_points >= 1, "crossover_points", self.crossover_points, "at least 1")
        require(self.mutation is None or 0 <= self.mutation <= 1, "mutation", self.mutation, "from 0 to 1")
        require(0 <= self.elite < (self.population or 50), "elite", self.elite, "0 or more, and below the population")

    def size(self, dim: int, budget: int | None) -> int:
        return self.population or max(10, self.elite + 1, min(50, budget // 20 if budget else 50))

    def search(self, task: Task) -> Search:
        genes = self.encode(self.first_points(task))
        members = Members(task, self.decode(genes))
        values = yield from members.evaluate(0, members.points)
        for iteration in self.counted():
            mothers, fathers = genes[self.parents(values, task.rng)]
            children = self.crossed(mothers, fathers, task.rng)
            children ^= task.rng.random(genes.shape) < (1 / genes.shape[1] if self.mutation is None else self.mutation)
            children[: self.elite] = genes[values.argsort(kind="stable")[: self.elite]]
            genes = children
            values = yield from members.evaluate(iteration, self.decode(genes))

    def encode(self, points: Array) -> Mask:
        levels = np.rint(points * (2**self.bits - 1)).astype(np.int64)
        if self.coding == "gray":
            levels ^= levels >> 1
        return np.asarray(levels[..., None] >> np.arange(self.bits)[::-1] & 1, dtype=bool).reshape(len(points), -1)

    def decode(self, genes: Mask) -> Array:
        digits = genes.reshape(len(genes), -1, self.bits)
        if self.coding == "gray":
            digits = np.logical_xor.accumulate(digits, axis=2)
        return np.asarray(digits @ 2.0 ** np.arange(self.bits)[::-1] / (2**self.bits - 1))

    def parents(self, values: Array, rng: np.random.Generator) -> Indices:
        """Two rows of members: each the best of three, or drawn in proportion to its lead over the worst."""
        size = values.size
        if self.selection == "tournament":
            ranks = rng.integers(size, size=(_CONTESTANTS, 2, size)).min(axis=0)
            return np.asarray(values.argsort(kind="stable")[ranks])
        valid = values < np.inf
        fitness = np.zeros(size)
        if valid.any():
            leads = values[valid].max() / 2 - values[valid] / 2  # halved, so that the difference cannot overflow
            fitness[valid] = leads / leads.max() if leads.any() else 1
        return rng.choice(size, (2, size), p=fitness / fitness.sum() if valid.any() else None)

    def crossed(self, mothers: Mask, fathers: Mask, rng: np.random.Generator) -> Mask:
        """Children that switch from one parent's bits to the other's at each cut."""
        size, length = mothers.shape
        cuts = np.zeros((size, length), dtype=bool)
        cuts[:, 1 : 1 + self.crossover_points] = rng.random((size, 1)) < self.crossover
        cuts[:, 1:] = rng.permuted(cuts[:, 1:], axis=1)
        return np.where(np.logical_xor.accumulate(cuts, axis=1), fathers, mothers)
