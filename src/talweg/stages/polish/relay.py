"""The default's polish while calls are dear: a regression finds the valley's floor, and differences its last digits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.local.descent import End, Goal
from talweg.local.site import Position
from talweg.local.step import Step
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.polish.descents import Bfgs, LeastSquares, Surrogate, by_regression, by_secants, without_slopes

# Beyond these, differences are the quicker way.
_MOST_CALLS, _LEAST_RADIUS = 18, 1e-3  # a parameter, besides some for each entry of the Hessian; and in the cube
_LEAST_GAIN = 1e-6  # of the spread, in a hurry
_SETTLED = 5e-4  # of the spread: a gain this small in two calls a parameter leaves only the last digits
_CONTRACTION = 0.3  # of each promise over the last, which Gauss-Newton beats on smooth residuals
_BENT = 0.2  # of their change: smooth residuals stray less from a line over a small part of a standard error
_MOST_RESTARTS, _RESTART_RADIUS = 6, 0.03


@dataclass(frozen=True)
class Relay(Stage):
    """For one number. Wide steps see through ripples; differences can then tell a minimum from a ledge."""

    radius: float
    alone: bool
    hurried: bool  # leave the last digits for later, and claim no minimum

    name: ClassVar[str] = "surrogate"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best, lately, most = Tracked(task), math.inf, (_MOST_CALLS + 2 * task.dim) * task.dim

        def is_slow(position: Position, step: Step) -> bool:
            nonlocal lately
            values = position.values
            lately = values[-min(len(values), 2 * task.dim + 1)] - values[-1]
            return position.radius < _LEAST_RADIUS or len(values) > most * position.site.batch**0.3

        end: End = yield from best.run(lambda task: by_regression(task, self.radius, alone=self.alone, stop=is_slow))
        # The best point known may lie in a valley narrower than any of those steps.
        unmoved = best.value == task.start_value <= task.best_known
        settled = end.status == "converged" or lately <= _SETTLED * task.spread
        if not unmoved and (end.status == "outclassed" or (self.hurried and settled)):
            return None
        goal, guess = Goal(self.hurried * _LEAST_GAIN * task.spread, shortest=Bfgs.tolerance), None
        if end.model:
            guess = end.model.curvature.within(np.asarray(np.linalg.inv(end.model.basis), dtype=float)).matrix
        ended = yield from best.run(lambda task: by_secants(task, goal, guess=guess))
        if self.hurried or ended is not False:
            return None if self.hurried else ended
        return (yield from best.run(without_slopes))


@dataclass(frozen=True)
class Finish(Stage):
    """For residuals: differences, for as long as they converge as they do on smooth ones.

    Among kinks, steps or a solver's noise it stops at once: there the last digits mean nothing, and cost most.
    """

    coarse: bool = True  # whether the start is known to be within the tolerance of a minimum
    rough: bool = False  # whether the model is known to be so

    name: ClassVar[str] = "least_squares"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best, promised, lapses = Tracked(task), math.inf, 0

        def is_rough(position: Position, step: Step) -> bool:
            """True slopes foresee a short step, gain what they promise, and promise much less the next time."""
            nonlocal promised, lapses
            if position.errors and position.errors[-1] > _BENT and promised < 10 * task.tolerance:
                return True
            if position.model and not position.model.reach and step.length < 0.05:
                gained = position.values[-min(len(position.values), task.dim + 3)] - position.here.value
                lapses += step.gain > _CONTRACTION * promised or (promised < math.inf and gained < 0.1 * promised)
                promised = step.gain
            return lapses > 2

        goal = Goal(1e-15 * task.tolerance, shortest=LeastSquares.tolerance)
        ended = not self.rough and (yield from best.run(lambda task: by_secants(task, goal, stop=is_rough)))
        settled = self.coarse
        for _ in range(_MOST_RESTARTS):
            if ended or (settled and task.start_value - best.value <= 10 * task.tolerance):
                return True
            # Among jumps a region that has closed in sees no way; a wider one may, with what is known by now.
            task, settled = task.at(best.point, best.value), True
            yield from best.run(Surrogate(_RESTART_RADIUS).search)
        return False
