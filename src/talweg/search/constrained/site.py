"""A task with nonlinear constraints as a descent sees it: the true value and the gaps, in place of a rank."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.local.design import Calls, at_once
from talweg.local.faces import Faces
from talweg.local.site import Point
from talweg.objectives.answers import Answer
from talweg.objectives.conditions import excess
from talweg.search.constrained.gaps import measured
from talweg.search.context import Context
from talweg.space.restoration import cheap_slopes, restored
from talweg.stages.base import Task
from talweg.stages.polish.site import TaskSite


class ConstrainedSite(TaskSite):
    """``task`` has the real coordinates, and ``lift`` adds the others. ``entry`` is its start's, if known."""

    def __init__(self, context: Context, task: Task, lift: Callable[[Array], Array], entry: int) -> None:
        super().__init__(task)
        self._space, self._ledger, self._problem = context.space, context.ledger, context.problem
        self.lift, self._first, self._reals = lift, entry, context.space.continuous
        self.loss = dataclasses.replace(self.loss, equal=measured(context, self._entry(task.start)).equal)

    def _entry(self, point: Array) -> int:
        if self._first and (point == self.task.start).all():
            return self._first
        return self._ledger.index.get(self._space.from_cube(self.lift(point[None])).tobytes(), NO_CALL)

    def place(self, points: Array, *, stepping: bool) -> Array:
        whole = self.lift(self.to_cube(points))
        return np.array([restored(self._space, point, equalities=stepping) for point in whole])[:, self._reals]

    def ask(self, points: Array) -> Calls[Array]:
        return (yield self.lift(points))

    def _worked(self, x: Array, point: Array, value: float) -> Point:
        entry = self._entry(point)
        return self._point(x, self._ledger.row(entry), self._ledger.answer(entry))

    def _point(self, x: Array, row: Array, answer: Answer) -> Point:
        assert self._problem.conditions
        value, residuals = self._problem.reading.score(answer)
        found = self._problem.conditions.measure(row, answer)
        return Point(x, value, np.r_[[value] if residuals is None else residuals, found.gaps], excess(found))

    def faces(self, x: Array, *, walls: bool = False) -> Faces:
        faces, space = super().faces(x), self._space
        if not (walls and space.cheap):
            return faces
        whole = self.lift(point := self.point_of(x))
        found = space.cheap.measure(space.from_cube(whole[None])[0])
        normals = cheap_slopes(space, space.cheap, whole)[~found.equal][:, self._reals] * self.pace(point)
        return Faces(np.r_[faces.normals, normals], np.r_[faces.slack, np.maximum(-found.gaps[~found.equal], 0)])

    def slopes(self, point: Point) -> Array | None:
        """The model's own slopes give its answers nearby, and those the gaps, if the constraints name no more."""
        entry, problem = self._entry(self.point_of(point.x)), self._problem
        answer, row = self._ledger.answer(entry), self._ledger.row(entry)
        slopes, numbers = answer.gradient, answer.numbers.sum(keepdims=True)
        if problem.has_residuals:
            slopes, numbers = answer.jacobian, answer.numbers
        if slopes is None or (self._space.formulas and problem.reading.kind != "moments"):
            return None

        def outputs(steps: Array) -> Array:
            rows = self._space.from_cube(self.lift(self.to_cube(point.x + steps)))
            near = (answer._replace(numbers=n) for n in numbers + (rows - row) @ slopes.reshape(numbers.size, -1).T)
            return np.array([self._point(point.x, *pair).outputs for pair in zip(rows, near, strict=True)])

        faces = self.faces(point.x)
        steps = faces.frame(np.diag(1e-6 * self.sizes(point.x)))
        found = np.linalg.lstsq(steps, at_once(outputs, point.outputs, steps, faces.room).slopes)[0].T
        return np.asarray(found) if np.isfinite(found).all() else None
