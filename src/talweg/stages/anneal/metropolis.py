"""Simulated annealing by the Metropolis rule."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from talweg.stages.anneal.proposals import DRAWN_AT_ONCE, Proposer, Shape
from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.functions import number_from
from talweg.stages.neighbours import Kind

_TOTAL_COOLING = 1e-4  # the last temperature of a geometric schedule over its first, unless a rate is given
_STAGE_COOLING = 0.9
_STAGES = (60, 120, 220)


@dataclass(frozen=True)
class Metropolis(Stage):
    """A random walk that accepts a rise with probability exp(−rise / T), while T follows a schedule.

    At a constant T and a fixed step size, its stationary density is proportional to exp(−f / T).
    Sources: Metropolis et al. (1953), J. Chem. Phys. 21, 1087; Kirkpatrick et al. (1983), Science 220, 671.
    """

    temperature: float | None = None  # at the start, in units of the objective; by default −Δ / ln(acceptance)
    acceptance: float = 0.1  # the chance, at the start, of accepting a typical rise Δ
    schedule: Literal["geometric", "constant", "staged"] | Callable[[int], float] = "geometric"
    cooling: float | None = None  # the factor on T after each step, or after each stage
    cooling_rate: float | None = None  # the same, written as 1 − cooling
    stage_steps: tuple[int, ...] | None = None  # the lengths of the stages; by default 60, 120 and 220
    stage_repeats: int = 5  # the stages of each length
    steps: int | None = None  # by default, the chain's share of the budget
    min_temperature: float = 0.0  # the chain stops below this
    patience: int | None = None  # it stops after so many steps without a new best
    proposal: Shape = "normal"
    step_size: float = 0.1  # at the start, as a share of the cube's side
    adaptive: bool | None = None  # whether the size follows the acceptance rate; by default, unless T is constant
    boundary: Literal["reflect", "clip"] = "reflect"
    moves: tuple[Kind, ...] = ()  # for subsets and permutations; by default all kinds

    def __post_init__(self) -> None:
        for name in ("temperature", "step_size", "steps", "patience", "stage_repeats"):
            found = getattr(self, name)
            require(found is None or 0 < found < math.inf, name, found, "positive and finite")
        require(0 < self.acceptance < 1, "acceptance", self.acceptance, "between 0 and 1")
        require(self.min_temperature >= 0, "min_temperature", self.min_temperature, "0 or more")
        require(self.cooling is None or 0 < self.cooling <= 1, "cooling", self.cooling, "above 0 and at most 1")
        rate, lengths = self.cooling_rate, self.stage_steps
        require(rate is None or 0 <= rate < 1, "cooling_rate", rate, "0 or more, and below 1")
        require(rate is None or self.cooling is None, "cooling_rate", rate, "left out when cooling is given")
        require(lengths is None or min(lengths, default=0) >= 1, "stage_steps", lengths, "a list of positive counts")
        require(lengths is None or self.schedule == "staged", "stage_steps", lengths, 'given with schedule = "staged"')
        if self.schedule not in ("geometric", "staged"):
            for name in ("cooling", "cooling_rate", *(["temperature"] if callable(self.schedule) else [])):
                require(getattr(self, name) is None, name, getattr(self, name), "left out with this schedule")
        if callable(self.schedule):
            number_from(self.schedule, "schedule", 1, least=0)

    def calls(self, dim: int) -> int | None:
        if self.schedule != "staged":
            return self.steps
        total = self.stage_repeats * sum(self.stage_steps or _STAGES)
        return min(total, self.steps or total)

    def _first_temperature(self, task: Task) -> float:
        # Sampled subsets or orders differ in all n items and neighbours in a few, so by 1/√n as much.
        items = max((part.coordinates.stop - part.coordinates.start for part in task.discrete), default=1)
        return self.temperature or -task.spread / math.sqrt(items) / math.log(self.acceptance)

    def _temperatures(self, task: Task) -> Iterator[float]:
        steps, schedule, first = self.calls(task.dim) or task.budget, self.schedule, self._first_temperature(task)
        if callable(schedule):
            return (number_from(schedule, "schedule", step + 1, least=0) for step in range(steps))
        factor = self.cooling if self.cooling_rate is None else 1 - self.cooling_rate
        if schedule == "staged":
            lengths = (length for length in self.stage_steps or _STAGES for _ in range(self.stage_repeats))
            stages = (stage for stage, length in enumerate(lengths) for _ in range(length))
            return (first * (factor or _STAGE_COOLING) ** stage for stage in itertools.islice(stages, steps))
        ratio = 1.0 if schedule == "constant" else factor or _TOTAL_COOLING ** (1 / steps)
        return (first * ratio**step for step in range(steps))

    def search(self, task: Task) -> Search:
        proposer = Proposer(task, self.proposal, self.step_size, self.moves, reflect=self.boundary == "reflect")
        adaptive = self.schedule != "constant" if self.adaptive is None else self.adaptive
        point = best = task.start[None]
        value = best_value = task.start_value
        improved = 0
        for step, temperature, luck in zip(itertools.count(1), self._temperatures(task), _exponentials(task.rng)):
            if temperature < self.min_temperature or step - improved > (self.patience or math.inf):
                return
            proposal = proposer.propose(point[0])[None]
            proposed_value = float((yield proposal)[0])
            # P(T·Exp(1) ≥ rise) = exp(−rise / T), with no overflow, and no inf − inf if both calls failed.
            if accepted := proposed_value <= value + temperature * luck:
                point, value = proposal, proposed_value
                if value < best_value:
                    best, best_value, improved = point, value, step
            if adaptive:
                proposer.adapt(accepted)
            task.record(
                step=step,
                temperature=temperature,
                accepted=accepted,
                current=point,
                current_value=value,
                proposed=proposal,
                proposed_value=proposed_value,
                best=best,
                best_value=best_value,
            )


def _exponentials(rng: np.random.Generator) -> Iterator[float]:
    while True:
        yield from rng.standard_exponential(DRAWN_AT_ONCE).tolist()
