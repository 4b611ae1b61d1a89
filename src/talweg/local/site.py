"""What a descent needs of the problem, and where it stands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from talweg.arrays import Array
from talweg.local.design import Calls
from talweg.local.faces import Faces
from talweg.local.loss import Loss
from talweg.local.model import LocalModel
from talweg.local.step import Step


class Point(NamedTuple):
    """A call. A failed one has the value inf. ``excess`` is by how much it breaks the constraints, or 0."""

    x: Array
    value: float
    outputs: Array
    excess: float = 0.0


class Points(NamedTuple):
    """Calls that worked."""

    x: Array
    outputs: Sequence[Array]


class Site(Protocol):
    """Its coordinates are such that a step of 1 crosses the bounds, or is a long way for a parameter without any."""

    loss: Loss
    rng: np.random.Generator
    rounding: float  # the share of an output that may be rounding error

    @property
    def batch(self) -> int:
        """Points worth having in one batch, as things stand."""

    def call(self, points: Array, *, stepping: bool = False) -> Calls[list[Point]]:
        """Points may be moved to where the model may be called, and a step onto equalities that cost no call."""

    def project(self, points: Array) -> Array: ...

    def faces(self, x: Array, *, walls: bool = False) -> Faces:
        """With ``walls``, also the nonlinear inequalities beyond which the model is not called."""

    def sizes(self, x: Array) -> Array:
        """The step in each coordinate that changes its parameter by about its own size."""

    def widest(self, x: Array) -> float:
        """The longest step that makes sense: 1, or more once a parameter with no bound has gone far."""

    def slopes(self, point: Point) -> Array | None:
        """Those of the outputs, if the model gave them."""

    def known(self) -> Points | None:
        """Earlier calls to learn from. The same object for as long as there are no more."""


class Position:
    """The best point so far by its merit: the value, plus a ``price`` on the violation in the last model's units."""

    def __init__(self, site: Site, start: Point, radius: float, noise: float = 0.0) -> None:
        self.site, self.here, self.radius = site, start, radius
        self.noise = noise  # in a value; for residuals, the sum of their variances
        self.model: LocalModel | None = None
        self.multipliers, self.price = np.zeros(site.loss.equal.size), 0.0
        self.values = [start.value]  # the lowest so far, after each call
        self.rise = 0.0  # in the merit, if a step has just been tried; inf if the call failed
        self.errors: list[float] = []  # of each step's residuals, as a share of the change that was foreseen

    @property
    def deviation(self) -> float:
        """Of the value here, from call to call."""
        loss, noise = self.site.loss, self.noise
        return math.sqrt((4 * self.here.value + 2 * noise) * noise / loss.size) if loss.linear else noise

    @property
    def has_fresh_slopes(self) -> bool:
        """Whether the model's were taken here, and not carried along."""
        return self.model is not None and not self.model.reach

    def merit(self, point: Point) -> float:
        if not (self.price and self.model and point.value < np.inf):
            return point.value
        return point.value + self.price * self.model.violation(point.outputs)

    def promise(self, step: Step) -> float:
        """The fall in the merit."""
        return step.gain + self.price * step.mended

    def call(self, steps: Array, *, stepping: bool = False) -> Calls[list[Point]]:
        points = yield from self.site.call(self.here.x + steps, stepping=stepping)
        self.values += [self.values[-1]] * len(points)
        return points

    def outputs(self, steps: Array) -> Calls[Array]:
        """For the differencer."""
        return np.array([point.outputs for point in (yield from self.call(steps))])

    def move(self, point: Point) -> None:
        """Under constraints the merit's scale changes, so only its falls are added up."""
        fallen = self.values[-1] - (self.merit(self.here) - self.merit(point))
        self.values[-1] = min(self.values[-1], fallen if self.price else point.value)
        self.here = point
