"""A task as a descent sees it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ROUNDING
from talweg.local.design import Calls, or_zero
from talweg.local.faces import Faces
from talweg.local.loss import Loss, Squares, Terms
from talweg.local.site import Point, Points
from talweg.stages.base import Task

_BESIDE = 1e-12  # a point this near is as good as the start
_IMAGINARY = 1e-30  # the step of a complex-step derivative


class TaskSite:
    """Its coordinates are the cube's, but for the task's ``stretched`` ones, which are linear in their parameters.

    It reads any residuals, unless told to read the ``value_alone``, and a likelihood's ``terms`` if asked.
    """

    def __init__(self, task: Task, *, value_alone: bool = False, terms: bool = False) -> None:
        self.task, self.rng, self.rounding = task, task.rng, task.rounding
        residuals = task.residuals(task.start) if task.residuals and not value_alone else None
        self.loss: Loss = Loss() if residuals is None else Squares(residuals.size)
        self._terms = task.terms if terms else None
        starts = {i: float(axis.from_cube(task.start[i])) for i, axis in task.stretched.items()}
        self._units = {i: task.stretched[i].unit(value) for i, value in starts.items()}
        self._lower, self._upper = self._from_cube(np.array([np.zeros(task.dim), np.ones(task.dim)]))
        self._known: tuple[Any, Points | None] = None, None
        self._asked: dict[bytes, Array] = {}

    @property
    def batch(self) -> int:
        return self.task.batch()

    def _from_cube(self, points: Array) -> Array:
        points = points.copy()
        for i, unit in self._units.items():
            points[:, i] = self.task.stretched[i].from_cube(points[:, i]) / unit
        return points

    def to_cube(self, points: Array) -> Array:
        """What rounding left beside a face is put exactly on it."""
        points = np.minimum(np.maximum(points, self._lower), self._upper)
        low, high = points - self._lower < ROUNDING, self._upper - points < ROUNDING
        for i, unit in self._units.items():
            points[:, i] = self.task.stretched[i].to_cube(points[:, i] * unit)
        points[low], points[high] = 0, 1
        return np.asarray(points)

    def pace(self, point: Array) -> Array:
        """How fast each coordinate of the cube moves with the site's, at a point of the cube."""
        pace = np.ones(point.size)
        for i, unit in self._units.items():
            pace[i] = unit * _IMAGINARY / self.task.stretched[i].from_cube(complex(point[i], _IMAGINARY)).imag
        return pace

    def begin(self) -> Calls[Point]:
        """The start. Where the call there kept no terms or slopes, one beside it does."""
        task, point = self.task, self.task.start
        value, readers = task.start_value, (task.jacobian, task.gradient, self._terms)
        if any(reader and reader(point) is None for reader in readers):
            beside = task.project(point[None] + _BESIDE * np.where(point < 0.5, 1, -1))
            if (found := float((yield from self.ask(beside))[0])) < math.inf:
                point, value = beside[0], found
        if self._terms and (terms := self._terms(point)) is not None:
            self.loss = Terms(1 + terms.size)
        x = self._from_cube(point[None])[0]
        self._asked[x.tobytes()] = point
        return self.read(x, point, value)

    def read(self, x: Array, point: Array, value: float) -> Point:
        """The call at a ``point`` of the cube, which is ``x`` here."""
        if value < math.inf:
            return self._worked(x, point, value)
        return Point(x, value, np.full(self.loss.size + self.loss.equal.size, math.nan))

    def _worked(self, x: Array, point: Array, value: float) -> Point:
        if self.loss.linear:
            return Point(x, value, self.task.residuals(point))  # type: ignore[arg-type, misc]
        outputs = np.full(self.loss.size, math.nan)
        outputs[0] = value
        if self._terms and (terms := self._terms(point)) is not None and terms.size == outputs.size - 1:
            outputs[1:] = terms
        return Point(x, value, outputs)

    def place(self, points: Array, *, stepping: bool) -> Array:
        return self.task.project(self.to_cube(points))

    def ask(self, points: Array) -> Calls[Array]:
        return (yield points)

    def call(self, points: Array, *, stepping: bool = False) -> Calls[list[Point]]:
        placed = self.place(or_zero(points), stepping=stepping)
        values = yield from self.ask(placed)
        xs = self._from_cube(placed)
        if stepping:  # the way back to the cube may round otherwise
            self._asked |= {x.tobytes(): point for x, point in zip(xs, placed, strict=True)}
        return list(map(self.read, xs, placed, values.tolist()))

    def point_of(self, x: Array) -> Array:
        """In the cube, exactly as it was called."""
        return self._asked.get(x.tobytes(), self.to_cube(x[None])[0]) if self._units else x

    def project(self, points: Array) -> Array:
        return self._from_cube(self.task.project(self.to_cube(points)))

    def faces(self, x: Array, *, walls: bool = False) -> Faces:
        if not self.task.inequalities:
            return Faces.of_box(x - self._lower, self._upper - x)
        normals, slack = self.task.inequalities(point := self.point_of(x))
        return Faces.of_box(x - self._lower, self._upper - x, (normals * self.pace(point), slack))

    def sizes(self, x: Array) -> Array:
        point = self.point_of(x)
        return np.asarray(np.minimum(self.task.sizes(point) / self.pace(point), self._upper - self._lower))

    def widest(self, x: Array) -> float:
        return max([1.0, *(abs(x[i]) * 4 for i in self._units if self._upper[i] - self._lower[i] > 1)])

    def slopes(self, point: Point) -> Array | None:
        given, at = self.task.jacobian if self.loss.linear else self.task.gradient, self.point_of(point.x)
        if not given or (found := given(at)) is None or not np.isfinite(found).all():
            return None
        return np.atleast_2d(found) * self.pace(at)

    def known(self) -> Points | None:
        if self.task.known and (known := self.task.known()) is not self._known[0]:
            outputs = known.residuals if self.loss.linear else known.values[:, None]
            self._known = known, Points(self._from_cube(known.points), outputs)  # type: ignore[arg-type]
        return self._known[1]
