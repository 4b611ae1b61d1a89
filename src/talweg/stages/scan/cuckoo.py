"""A variant of cuckoo search."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Search, Task, require
from talweg.stages.scan.population import Members, PopulationScan, confined, require_members


@dataclass(frozen=True)
class Cuckoo(PopulationScan):
    """Each nest keeps the better of its egg and one a Lévy flight away; then the worst nests are rebuilt.

    A flight is scaled by the nest's distance from the best one. A nest is rebuilt a random part of
    the difference between two others away. It is a variant of Yang and Deb (2009), NaBIC, 210: Yang's code has a
    ``step_size`` of 0.01, and rebuilds nests chosen at random.
    """

    nests: int = 15
    pa: float = 0.25  # the share of the nests that is rebuilt in each iteration
    exponent: float = 1.5  # a flight is longer than s with a chance that falls as s to minus this power
    step_size: float = 0.5  # the factor on a flight

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members("nests", self.nests, 3)
        require(0 <= self.pa <= 1, "pa", self.pa, "from 0 to 1")
        require(0.3 <= self.exponent <= 1.99, "exponent", self.exponent, "from 0.3 to 1.99")
        require(0 < self.step_size <= 100, "step_size", self.step_size, "above 0 and at most 100")

    @property
    def _rebuilt(self) -> int:
        return min(round(self.pa * self.nests), self.nests - 1)

    def size(self, dim: int, budget: int | None) -> int:
        return self.nests

    def calls(self, dim: int) -> int | None:
        return self.iterations and self.nests + self.iterations * (self.nests + self._rebuilt)

    def search(self, task: Task) -> Search:
        rng, points = task.rng, self.first_points(task)
        bests = Members(task, points)
        values = yield from bests.evaluate(0, points)
        for iteration in self.counted():
            flights = self.step_size * levy_steps(self.exponent, points.shape, rng) * (points - points[values.argmin()])
            found = yield (eggs := confined(points + flights, task))
            points, values = np.where((found <= values)[:, None], eggs, points), np.minimum(found, values)
            bests.offer(points, values)
            if self._rebuilt:
                worst = values.argsort(kind="stable")[-self._rebuilt :]
                one, other = points[rng.integers(self.nests, size=(2, worst.size))]
                points[worst] = confined(points[worst] + rng.random((worst.size, 1)) * (one - other), task)
                values[worst] = yield points[worst]
                bests.offer(points, values)
            bests.record(iteration, points, values)


def levy_steps(exponent: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Steps with the tail of the standard symmetric stable law. Source: Mantegna (1994), Phys. Rev. E 49, 4677."""
    above = math.gamma(1 + exponent) * math.sin(math.pi * exponent / 2)
    below = math.gamma((1 + exponent) / 2) * exponent * 2 ** ((exponent - 1) / 2)
    u, v = rng.standard_normal((2, *shape))
    return np.asarray(u * (above / below / np.abs(v)) ** (1 / exponent))
