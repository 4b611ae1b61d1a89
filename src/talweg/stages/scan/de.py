"""Differential evolution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array, Indices
from talweg.stages.base import Search, Task, require
from talweg.stages.scan.population import Members, PopulationScan, confined, require_members


@dataclass(frozen=True)
class DifferentialEvolution(PopulationScan):
    """rand/1/bin: each agent is crossed with a + weight·(b − c) of three others, and keeps the better point.

    Source: Storn and Price (1997), J. Global Optim. 11, 341.
    """

    population: int | None = None  # by default 10 a parameter, or fewer if that leaves under 50 iterations
    weight: float | tuple[float, float] = (0.5, 1.0)  # a pair is a range to draw from in each iteration
    crossover: float = 0.9  # the chance that a coordinate comes from the mutant; one always does

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members("population", self.population, 4)
        low, high = self._weights
        require(0 <= low <= high <= 2, "weight", self.weight, "from 0 to 2, or a rising pair of such numbers")
        require(0 <= self.crossover <= 1, "crossover", self.crossover, "from 0 to 1")

    @property
    def _weights(self) -> tuple[float, float]:
        return self.weight if isinstance(self.weight, tuple) else (self.weight, self.weight)

    def size(self, dim: int, budget: int | None) -> int:
        return self.population or max(10, min(10 * dim, 200, budget // 50 if budget else 200))

    def search(self, task: Task) -> Search:
        agents = Members(task, self.first_points(task))
        yield from agents.evaluate(0, agents.points)
        for iteration in self.counted():
            yield from agents.evaluate(iteration, confined(self.trials(agents.points, task.rng), task))

    def trials(self, points: Array, rng: np.random.Generator) -> Array:
        size, dim = points.shape
        base, plus, minus = points[three_others(size, rng)]
        mutants = base + rng.uniform(*self._weights) * (plus - minus)
        # Half-way to a bound that was crossed: clipped agents would lose their differences on the face.
        bounded = np.minimum(np.maximum(mutants, 0), 1)
        mutants = np.where(bounded == mutants, mutants, (points + bounded) / 2)
        crossed = rng.random((size, dim)) < self.crossover
        crossed[np.arange(size), rng.integers(dim, size=size)] = True
        return np.where(crossed, mutants, points)


def three_others(size: int, rng: np.random.Generator) -> Indices:
    """Column i holds three different agents, none of them i, with every such triple equally likely."""
    others = (rng.random((3, size)) * [[size - 1], [size - 2], [size - 3]]).astype(np.int64)
    first, second, third = others
    third += third >= second
    others[1:] += others[1:] >= first
    return (others + np.arange(1, size + 1)) % size
