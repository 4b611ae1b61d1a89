"""The polishes that are settings of the one descent.

Each returns True at a minimum, False if it stalls, and None if it gives up far above the best value.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import FAR
from talweg.local.descent import POOR, WIDEST, End, Goal, Update, descend
from talweg.local.design import Calls
from talweg.local.model import LocalModel
from talweg.local.nearby import nearby
from talweg.local.secant import Secant
from talweg.local.site import Position
from talweg.local.step import Step
from talweg.stages.base import Search, Stage, Task, Tracked, require
from talweg.stages.evolution import evolve, usual_population
from talweg.stages.polish.site import TaskSite

Stop = Callable[[Position, Step], bool]

_ANSWERS = {"converged": True, "stalled": False, "outclassed": None, "stopped": False}
_AFAR = 0.02  # a radius beyond the teeth of a simulated moment
_WORTH_A_LOOK = 0.01  # of the value: a gain that differences should have seen
_NEGLIGIBLE = 1e-3  # of the value at the start, where there is no tolerance
_LEAPS = 0.4 * 0.4 ** np.arange(7)  # along a parameter that may act in steps, such as a threshold


def _never(position: Position, step: Step) -> bool:
    return False


def run(site: TaskSite, position: Position, update: Update, goal: Goal, stop: Stop = _never) -> Calls[End]:
    """A descent that keeps the task's history."""
    task, iterations = site.task, itertools.count()

    def watch(model: LocalModel, step: Step) -> bool:
        current, value = site.point_of(position.here.x)[None], position.here.value
        task.record(iteration=next(iterations), current=current, current_value=value, radius=position.radius)
        return stop(position, step)

    return (yield from descend(position, update, dataclasses.replace(goal, best_known=task.best_known, watch=watch)))


def by_regression(task: Task, radius: float, *, alone: bool, noise: float = 0.0, stop: Stop = _never) -> Calls[End]:
    site = TaskSite(task)
    position = Position(site, (yield from site.begin()), radius, noise)
    end = yield from run(site, position, nearby(position, alone=alone), Goal(task.tolerance), stop)
    # A worse start from which no step has helped may lie on a plateau.
    unmoved = task.best_known < end.point.value == task.start_value and end.status == "converged"
    return end._replace(status="stalled") if unmoved else end


def by_secants(
    task: Task, goal: Goal, *, value_alone: bool = False, guess: Array | None = None, stop: Stop = _never
) -> Search:
    """Differences say nothing where a call beside the point fails, or where the outputs move in steps."""
    site = TaskSite(task, value_alone=value_alone or bool(task.gradient and not task.jacobian), terms=True)
    position = Position(site, (yield from site.begin()), FAR)
    update = Secant(position, guess)

    def in_steps() -> bool:
        return bool(update.last and site.loss.linear and (update.last.changes == 0).all(axis=(0, 1)).mean() > 0.5)

    end = yield from run(site, position, update, goal, lambda *state: stop(*state) or in_steps())
    if end.model and site.loss.linear:
        task.keep(end.model.jacobian / site.pace(site.point_of(end.point.x)))
    if end.status != "converged" or not update.last:
        return _ANSWERS[end.status]
    still = ~np.nan_to_num(update.last.changes[..., : site.loss.size if site.loss.linear else 1]).any(axis=(0, 2))
    if update.last.blocked.any() or still.all():
        return False
    if still.any():
        ways = update.last.steps[still] / np.abs(update.last.steps[still]).max(axis=1, keepdims=True)
        leaps = yield from position.call(np.multiply.outer(np.r_[_LEAPS, -_LEAPS], ways).reshape(-1, task.dim))
        return min(point.value for point in leaps) >= end.point.value - 1e3 * task.rounding * abs(end.point.value)
    return True


def by_carried_slopes(task: Task, slopes: Array) -> Calls[End]:
    """Steps on slopes from elsewhere, for as long as they gain. Where those are NaN, differences are taken."""
    site = TaskSite(task)
    position = Position(site, (yield from site.begin()), FAR)
    update = yield from Secant.carrying(position, slopes * site.pace(task.start))
    goal, before, promised = Goal(task.tolerance or _NEGLIGIBLE * task.start_value), position.here.value, 0.0

    def is_spent(position: Position, step: Step) -> bool:
        nonlocal before, promised
        missed = before - position.here.value < POOR * promised
        before, promised = position.here.value, step.gain
        return missed or step.gain <= goal.tolerance

    return (yield from run(site, position, update, goal, is_spent))


@dataclass(frozen=True)
class Surrogate(Stage):
    """The descent on a regression: for slow models, since it learns from every call that is known."""

    radius: float = FAR  # at the start, as a share of the cube's side
    alone: bool = False  # learn from its own calls only: others' would draw it to their end, to no proof

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(0 < self.radius <= WIDEST, "radius", self.radius, f"above 0 and at most {WIDEST}")

    def search(self, task: Task) -> Search:
        return _ANSWERS[(yield from by_regression(task, self.radius, alone=self.alone)).status]


@dataclass(frozen=True)
class Bfgs(Stage):
    """The descent on differences of the value, or on its gradient."""

    tolerance: float = 1e-10  # it ends when the next step is shorter than this share of each parameter's size
    iterations: int | None = None

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")
        require(self.iterations is None or self.iterations >= 1, "iterations", self.iterations, "at least 1")

    def search(self, task: Task) -> Search:
        fresh = itertools.count()

        def spent(position: Position, step: Step) -> bool:
            return position.has_fresh_slopes and next(fresh) == self.iterations

        return by_secants(task, Goal(shortest=self.tolerance), value_alone=True, stop=spent)


@dataclass(frozen=True)
class LeastSquares(Stage):
    """The descent on differences of the residuals, or on their Jacobian; where they move in steps, on a regression."""

    derivative_free: bool | None = None  # by default, where small differences show no change or mislead
    tolerance: float = 1e-11  # it ends when the next step is shorter than this share of each parameter's size

    smooth: ClassVar[bool] = True
    needs_residuals: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")

    def search(self, task: Task) -> Search:
        best = Tracked(task)
        if not self.derivative_free:
            ended = yield from best.run(lambda task: by_secants(task, Goal(shortest=self.tolerance)))
            if self.derivative_free is False or ended is None:
                return ended
            if ended and (task.jacobian or task.gradient or not (yield from _sees_further(best))):
                return True
        return (yield from best.run(Surrogate(0.1, alone=True).search))


def _sees_further(best: Tracked) -> Calls[bool]:
    """Small differences may have been trapped on one tooth of a saw. Whether one model from afar leads lower."""
    dim, before = best.task.dim, best.value

    def enough(position: Position, step: Step) -> bool:
        calls = len(position.values) - 1
        return calls > dim or (calls == dim and step.gain < _WORTH_A_LOOK * position.here.value)

    yield from best.run(lambda task: by_regression(task, _AFAR, alone=True, stop=enough))
    return best.value < (1 - _WORTH_A_LOOK) * before


def polish_reals(task: Task) -> Search:
    """The descent on differences; where that stalls on a rough or flat objective, a small CMA-ES."""
    best = Tracked(task)
    ended = (yield from best.run(LeastSquares().search if task.residuals else _of_a_scalar)) if task.dim else True
    return (yield from best.run(without_slopes)) if ended is False and best.value < math.inf else ended


def _of_a_scalar(task: Task) -> Search:
    return by_secants(task, Goal(shortest=Bfgs.tolerance))


def without_slopes(task: Task) -> Search:
    return evolve(task, task.start, 0.07, usual_population(task.dim), Bfgs.tolerance, 1)
