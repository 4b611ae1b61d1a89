"""The default's polish while calls are dear: a regression finds the valley's floor, and differences its last digits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ACROSS_JUMPS, WALL
from talweg.local.descent import CLOSED_IN, LUCK, End, Goal
from talweg.local.site import Position
from talweg.local.step import Step
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.polish.descents import (
    Bfgs,
    LeastSquares,
    Surrogate,
    by_carried_slopes,
    by_regression,
    by_secants,
    polish_reals,
    without_slopes,
)

# Beyond these, differences are the quicker way.
_MOST_CALLS, _LEAST_RADIUS = 18, 1e-3  # a parameter, besides some for each entry of the Hessian; and in the cube
_CONTENDER = 1e-4  # of the spread: an end this near the best value may prove equal to it
_CONTRACTION = 0.3  # of each promise over the last, which Gauss-Newton beats on smooth residuals
_BENT = 0.2  # of their change: smooth residuals stray less from a line over a small part of a standard error
_MOST_RESTARTS = 6


@dataclass(frozen=True)
class Relay(Stage):
    """Wide steps see through ripples and roughness; differences can then tell a minimum from a ledge."""

    radius: float
    alone: bool

    name: ClassVar[str] = "surrogate"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        return self._of_residuals(task) if task.residuals else self._of_a_scalar(task)

    def _of_residuals(self, task: Task) -> Search:
        """Without a tolerance, only its last digits can tell whether an end is as good as the best."""
        best = Tracked(task)
        ended = yield from best.run(Surrogate(self.radius, self.alone).search)
        if task.tolerance or ended is None or best.value > task.best_known + _CONTENDER * task.spread:
            return ended
        return (yield from best.run(polish_reals))

    def _of_a_scalar(self, task: Task) -> Search:
        best, most = Tracked(task), (_MOST_CALLS + 2 * task.dim) * task.dim

        def is_slow(position: Position, step: Step) -> bool:
            return position.radius < _LEAST_RADIUS or len(position.values) > most * position.site.batch**0.3

        end: End = yield from best.run(lambda task: by_regression(task, self.radius, alone=self.alone, stop=is_slow))
        goal, guess = Goal(shortest=Bfgs.tolerance), None
        if end.model:
            guess = end.model.curvature.within(np.asarray(np.linalg.inv(end.model.basis), dtype=float)).matrix
        ended = yield from best.run(lambda task: by_secants(task, goal, guess=guess))
        return (yield from best.run(without_slopes)) if ended is False else ended


@dataclass(frozen=True, eq=False)
class Carried(Stage):
    """From a like model's optimum: steps on its ``slopes``, for one call each, and then on its own."""

    slopes: Array

    name: ClassVar[str] = "least_squares"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best = Tracked(task)
        yield from best.run(lambda task: by_carried_slopes(task, self.slopes))
        return (yield from best.run(Finish(coarse=False, digits=False).search if task.tolerance else polish_reals))


@dataclass(frozen=True)
class Noisy(Stage):
    """Wide steps, which end where their gains are lost in the noise."""

    noise: float
    alone: bool

    name: ClassVar[str] = "surrogate"

    def search(self, task: Task) -> Search:
        end = yield from by_regression(task, Surrogate.radius, alone=self.alone, noise=self.noise)
        return end.status == "converged"


@dataclass(frozen=True)
class Finish(Stage):
    """For residuals: differences, for as long as they converge as they do on smooth ones.

    Among kinks, steps or a solver's noise it stops at once: there the last digits mean nothing, and cost most.
    Against an edge of failures or of a penalty every step stalls wherever it first touches, so CMA-ES follows that.
    """

    coarse: bool = True  # whether the start is known to be within the tolerance of a minimum
    digits: bool = True  # else it ends with the first step that promises less than the tolerance

    name: ClassVar[str] = "least_squares"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best, promised, lapses = Tracked(task), math.inf, 0
        wall, is_blocked = math.inf, False

        def stops(position: Position, step: Step) -> bool:
            nonlocal wall, is_blocked
            is_blocked = position.rise > wall
            wall = WALL * max(step.gain, task.tolerance) if step.length < CLOSED_IN else math.inf
            return is_blocked or is_rough(position, step)

        def is_rough(position: Position, step: Step) -> bool:
            """True slopes foresee a short step, and promise much less the next time."""
            nonlocal promised, lapses
            if not self.digits and promised <= task.tolerance:
                return True
            if position.errors and position.errors[-1] > _BENT and promised < LUCK * task.tolerance:
                return True
            if position.has_fresh_slopes and step.length < ACROSS_JUMPS:
                lapses += step.gain > _CONTRACTION * promised
                promised = step.gain
            return lapses > 2

        goal = Goal(1e-7 * task.tolerance, shortest=LeastSquares.tolerance)
        ended = yield from best.run(lambda task: by_secants(task, goal, stop=stops))
        if is_blocked:
            return (yield from best.run(without_slopes))
        settled, ended = self.coarse, ended or (not self.digits and promised <= task.tolerance)
        for _ in range(_MOST_RESTARTS):
            if ended or (settled and task.start_value - best.value <= LUCK * task.tolerance):
                return True
            # Among jumps a region that has closed in sees no way; a wider one may, with what is known by now.
            task, settled = task.at(best.point, best.value), True
            yield from best.run(Surrogate(ACROSS_JUMPS).search)
        return False
