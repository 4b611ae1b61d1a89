"""The polish under nonlinear constraints: descents over the real parameters, and moves of the discrete ones."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.local.constants import ACROSS_JUMPS, NEAR
from talweg.local.descent import End, Goal
from talweg.local.design import Calls, differences
from talweg.local.nearby import nearby
from talweg.local.secant import Secant
from talweg.local.site import Position
from talweg.local.step import Step
from talweg.search.constrained.site import ConstrainedSite
from talweg.search.context import Context
from talweg.space.restoration import restored
from talweg.stages.base import Search, Stage, Task, Tracked, real_part
from talweg.stages.polish.auto import with_refits
from talweg.stages.polish.descents import run

_AIMED = 0.2  # of the way to an optimum, by which a step may miss it
_SAME_END = 1e-3  # of the cube
_MOVES = 0.05  # of an output's largest slope: one this large cannot vanish in the finest differences of a smooth model
_PRECISION = 1e-8  # of the value, and of its change across the cube: ends that differ by less are equal


@dataclass
class Texture:
    """What a search has learnt of the model."""

    rough: bool | None = None  # whether it moves in steps
    roughness: float = 0.0  # by how much the values at the ends of searches may differ


@dataclass(frozen=True)
class Sqp(Stage):
    """A search from the entry ``start``, which may end early at one of the ``optima``, the best of which is first.

    Each move of a discrete parameter is followed by a descent of its own, since it may break a constraint.
    """

    name: ClassVar[str] = "sqp"
    context: Context
    texture: Texture
    start: int
    optima: list[int]
    radius: float  # of the first step, as a share of the cube's side

    def search(self, task: Task) -> Search:
        def place(points: Array) -> Array:
            return np.array([restored(self.context.space, point, equalities=True) for point in points])

        best = Tracked(dataclasses.replace(task, known=None))
        converged = yield from best.run(lambda task: with_refits(task, self._polish, place))
        return converged and best.value < self.context.ledger.barrier

    def _polish(self, whole: Task) -> Search:
        """Whether it ended at a feasible optimum. One that has passed a better point elsewhere has not."""
        entry = self.start if (whole.start == self.context.points([self.start])).all() else NO_CALL
        if not entry and (yield whole.start[None])[0] == math.inf:
            return False
        site, best = ConstrainedSite(self.context, *real_part(whole), entry), Tracked(whole)
        end, optimum = yield from best.run(lambda task: self._descend(site))
        point = site.lift(site.point_of(end.point.x)) if optimum is None else optimum
        rank = float((yield point[None])[0])
        elsewhere = np.abs(best.point - point).max() > (2 * ACROSS_JUMPS if self.texture.rough else _SAME_END)
        if elsewhere and best.value < rank - self.texture.roughness:
            return False
        return rank < self.context.ledger.barrier and (end.status == "converged" or optimum is not None)

    def _descend(self, site: ConstrainedSite) -> Calls[tuple[End, Array | None]]:
        """On differences, and where those see nothing or mislead, on a regression."""
        position, texture, reached = Position(site, (yield from site.begin()), self.radius), self.texture, list[Array]()
        scores = self.context.ledger.scores
        site.task.best_known = lowest = scores[self.optima[0]] if self.optima else math.inf
        goal = Goal((self.context.problem.settings.tolerance or 0) / 10, shortest=1e-9)

        def is_drawn(position: Position, step: Step) -> bool:
            """Whether a known optimum is near, and the step points at it."""
            assert position.model
            x = position.here.x
            here, there = site.lift(site.to_cube(np.array([x, x + position.model.basis @ step.move])))
            optima = self.context.points(self.optima)
            distances, misses = np.abs(optima - here).max(axis=1), np.abs(optima - there).max(axis=1)
            near = distances <= np.where(np.arange(len(optima)), NEAR, ACROSS_JUMPS)  # the best must be nearer
            if step.length < 0.9 * position.radius:
                reached.extend(optima[near & (misses <= _AIMED * distances)])
            return bool(reached)

        end = End("stalled", position.here, None)
        if not texture.rough:
            update = Secant(position)
            if texture.rough is None:
                yield from update.model()
                texture.rough = yield from _has_steps(position, update)
            end = end if texture.rough else (yield from run(site, position, update, goal, is_drawn))
        error = _PRECISION * (abs(position.here.value) + (np.abs(end.model.gradient).sum() if end.model else 0))
        if end.status == "stalled" and (texture.rough or position.here.excess < ACROSS_JUMPS):
            position.radius = self.radius if texture.rough else ACROSS_JUMPS
            end = yield from run(site, position, nearby(position, alone=True), goal, is_drawn)
            if end.model and end.status != "stopped":
                error = max(error, np.linalg.norm(end.model.gradient) * ACROSS_JUMPS / 10)
                end = end._replace(status="converged")
        if not reached and not end.point.excess > ACROSS_JUMPS and end.point.value <= lowest + error:
            texture.roughness = max(float(error), texture.roughness * (end.point.value >= lowest - texture.roughness))
        return end, next(iter(reached), None)


def _has_steps(position: Position, update: Secant) -> Calls[bool]:
    """Whether some output that stands still in the finest differences moves in wider ones."""
    if not update.last or not (still := ~update.last.changes.any(axis=0)).any():
        return False
    steps = update.last.steps / np.abs(update.last.steps).max(axis=1, keepdims=True) * ACROSS_JUMPS / 2
    room = position.site.faces(position.here.x, walls=True).room
    wide = np.abs((yield from differences(position.outputs, position.here.outputs, steps, room, central=False)).slopes)
    return bool((still & (wide > _MOVES * np.fmax.reduce(wide))).any())
