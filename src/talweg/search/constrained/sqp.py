"""The polish under nonlinear constraints: descents over the real parameters, and moves of the discrete ones."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.local.descent import End, Goal
from talweg.local.design import Calls, differences
from talweg.local.nearby import Nearby
from talweg.local.secant import Secant
from talweg.local.site import Position
from talweg.local.step import Step
from talweg.objectives.conditions import BARRIER
from talweg.search.constrained.site import ConstrainedSite
from talweg.search.context import Context
from talweg.space.restoration import restored
from talweg.stages.base import Search, Stage, Task, Tracked, real_part
from talweg.stages.neighbours import KINDS, Move, every_move, make
from talweg.stages.polish.descents import run

_NEAR_THE_BEST, _NEAR_ANOTHER, _AIMED = 0.03, 0.1, 0.2  # the last: by how much of the way a step may miss an optimum
_ACROSS_STEPS = 0.02  # a step that spans the steps of a simulated model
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
        context = self.context
        best = Tracked(dataclasses.replace(task, known=None, best_known=math.inf))
        converged, improved = (yield from self._descents(best, task.start)), True
        while improved:
            improved = False
            for move in _moves(task, best.point):
                point, before = best.point.copy(), best.value
                make(move, point)
                point = restored(context.space, point, equalities=True)
                if (point != best.point)[move[0].coordinates].any():
                    found = yield from self._descents(best, point, passed=before)
                    if best.value < before - 1e-9 * abs(before):
                        improved, converged = True, found
        return converged

    def _descents(self, best: Tracked, start: Array, passed: float = math.inf) -> Calls[bool]:
        """A descent may pass a better feasible point than it ends at. It then goes on from there, more carefully."""
        for radius in (self.radius, self.radius / 10, self.radius / 100):
            converged, end, rank = yield from best.run(self._from(start, radius))
            start = best.point
            elsewhere = np.abs(start - end).max() > 1e-3 + 3 * _ACROSS_STEPS * bool(self.texture.rough)
            if not (elsewhere and best.value < min(passed, BARRIER, rank - self.texture.roughness)):
                return bool(converged)
        return False

    def _from(self, start: Array, radius: float) -> Callable[[Task], Search]:
        def search(whole: Task) -> Search:
            """Whether it ended at a feasible optimum, where, and with what rank."""
            rank = whole.start_value if (start == whole.start).all() else float((yield start[None])[0])
            task, lift = real_part(whole.at(start, rank))
            if not (task.dim and rank < math.inf):
                return rank < BARRIER, start, rank
            entry = self.start if (start == self.context.points([self.start])).all() else NO_CALL
            site = ConstrainedSite(self.context, task, lift, entry)
            end, optimum = yield from self._descend(site, radius)
            point = lift(site.point_of(end.point.x)) if optimum is None else optimum
            rank = float((yield point[None])[0])
            return rank < BARRIER and (end.status == "converged" or optimum is not None), point, rank

        return search

    def _descend(self, site: ConstrainedSite, radius: float) -> Calls[tuple[End, Array | None]]:
        """On differences, and where those see nothing or mislead, on a regression."""
        position, texture, reached = Position(site, (yield from site.begin()), radius), self.texture, list[Array]()
        scores = self.context.ledger.scores
        site.task.best_known = lowest = scores[self.optima[0]] if self.optima else math.inf
        goal = Goal((self.context.problem.settings.tolerance or 0) / 10, shortest=1e-9)

        def is_drawn(position: Position, step: Step) -> bool:
            """Whether a known optimum is near, and the step points at it."""
            assert position.model
            x = position.here.x
            here, there = site.lift(site.to_cube(np.array([x, x + position.model.basis @ step.move])))
            for place, point in enumerate(
                self.context.points(self.optima) if step.length < 0.9 * position.radius else ()
            ):
                distance = np.abs(point - here).max()
                if distance <= (_NEAR_ANOTHER if place else _NEAR_THE_BEST):
                    reached.extend([point] * bool(np.abs(point - there).max() <= _AIMED * distance))
            return bool(reached)

        end = End("stalled", position.here, None)
        if not texture.rough:
            update = Secant(position)
            if texture.rough is None:
                yield from update.model()
                texture.rough = yield from _has_steps(position, update)
            end = end if texture.rough else (yield from run(site, position, update, goal, is_drawn))
        error = _PRECISION * (abs(position.here.value) + (np.abs(end.model.gradient).sum() if end.model else 0))
        if end.status == "stalled" and (texture.rough or position.here.excess < _ACROSS_STEPS):
            position.radius = radius if texture.rough else _ACROSS_STEPS
            end = yield from run(site, position, Nearby(position, alone=True), goal, is_drawn)
            if end.model and end.status != "stopped":
                error = max(error, np.linalg.norm(end.model.gradient) * _ACROSS_STEPS / 10)
                end = end._replace(status="converged")
        if not reached and not end.point.excess > _ACROSS_STEPS and end.point.value <= lowest + error:
            texture.roughness = max(float(error), texture.roughness * (end.point.value >= lowest - texture.roughness))
        return end, next(iter(reached), None)


def _has_steps(position: Position, update: Secant) -> Calls[bool]:
    """Whether some output that stands still in the finest differences moves in wider ones."""
    if not update.last or not (still := ~update.last.changes.any(axis=0)).any():
        return False
    steps = update.last.steps / np.abs(update.last.steps).max(axis=1, keepdims=True) * _ACROSS_STEPS / 2
    room = position.site.faces(position.here.x, walls=True).room
    wide = np.abs((yield from differences(position.outputs, position.here.outputs, steps, room, central=False)).slopes)
    return bool((still & (wide > _MOVES * np.fmax.reduce(wide))).any())


def _moves(task: Task, point: Array) -> Iterator[Move]:
    """Where each costs a descent, only the nearest."""
    for part in task.discrete:
        kinds = KINDS[part.type][: 1 if task.continuous.size else None]
        moves = [move for kind in kinds for move in every_move(part, kind, point)]
        yield from moves[-4:] if part.type == "integer" and task.continuous.size else moves
