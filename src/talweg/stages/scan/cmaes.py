"""The covariance matrix adaptation evolution strategy."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.evolution import evolve, usual_population


@dataclass(frozen=True)
class Cmaes(Stage):
    """CMA-ES with the active update, restarted from a random point with a doubled population.

    Sources: Hansen (2016), arXiv:1604.00772; Auger and Hansen (2005), IEEE CEC, for the restarts.
    """

    population: int | None = None  # of the first run; by default 4 + 3 ln(parameters)
    step_size: float = 0.2  # at the start, as a share of the cube's side
    restarts: int | None = None  # by default, until the share of the budget is spent
    tolerance: float = 1e-11  # a run ends when its steps are shorter than this

    def __post_init__(self) -> None:
        require(self.population is None or self.population >= 4, "population", self.population, "at least 4")
        require(0 < self.step_size <= 1, "step_size", self.step_size, "above 0 and at most 1")
        require(self.restarts is None or self.restarts >= 0, "restarts", self.restarts, "0 or more")
        require(self.tolerance >= 0, "tolerance", self.tolerance, "0 or more")

    def search(self, task: Task) -> Search:
        population = self.population or usual_population(task.dim)
        for run in itertools.count() if self.restarts is None else range(self.restarts + 1):
            mean = task.rng.uniform(0.1, 0.9, task.dim)
            yield from evolve(task, mean, self.step_size, population * 2 ** min(run, 9), self.tolerance)
