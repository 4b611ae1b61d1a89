"""What a constrained polish needs to know beyond the ranks of its points, and its account of the calls."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from talweg.arrays import Array
from talweg.stages.base import Task
from talweg.stages.constrained.linearised import Look

T = TypeVar("T")
Calls = Generator[Array, Array, T]


@dataclass
class Texture:
    """What the searches of one run have learnt of the model, and tell the next."""

    rung: int | None = None  # of the differences that it needs; above 0 if it moves in steps
    roughness: float = 0.0  # by how much the values at the ends of searches may differ


class Oracle(Protocol):
    texture: Texture
    tolerance: float  # the user's, or 0

    def look(self, point: Array) -> Look | None:
        """At the start, or at a point that was yielded; None if the call failed or was not made."""

    def guess(self, point: Array, near: Array) -> list[Look] | None:
        """The looks at points ``near`` one, by the user's own slopes, if those cover everything."""

    def restored(self, point: Array, *, equalities: bool) -> Array:
        """A point close by that keeps the constraints which cost no call."""

    def walls(self, point: Array) -> tuple[Array, Array]:
        """The inequalities beyond which the model is not called, as ``normals @ step <= slack``."""

    def ends(self) -> list[tuple[Array, float]]:
        """The optima that are known, with their values, best first."""


class Account:
    """Counts a search's calls, and keeps its best point."""

    def __init__(self, task: Task, oracle: Oracle) -> None:
        self.task, self.oracle, self.left = task, oracle, task.budget
        self.point, self.rank = task.start, task.start_value

    def call(self, points: Array) -> Calls[list[Look | None]]:
        ranks = yield points
        self.left -= len(points)
        if (lowest := float(ranks.min())) < self.rank:
            self.point, self.rank = points[ranks.argmin()], lowest
        return [self.oracle.look(point) for point in points]
