"""The directions in which differences can be taken from the best point, in the user's own units."""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from talweg.arrays import Array
from talweg.space.kinds import Real
from talweg.space.space import Space

T = TypeVar("T")
Probe = Generator[Array, list[Array], T]
"""``outputs = yield steps``: for each step from the centre a vector, which is all NaN if the call failed."""

WIDEST = 0.25  # of a parameter's range: no difference reaches further
_INSIDE, _RETURNS = 1e-13, 40  # of its size, by which a curved inequality is kept; and steps back to it, at most
_SMALLEST = 0.01  # the size of a parameter near 0: of its range, or of 1 if that is less


class Line(NamedTuple):
    """The points ``centre + t * axis``. The other fields are values of t."""

    axis: Array
    up: float  # to the first bound or constraint
    down: float
    span: float  # at which some parameter has crossed its whole range
    size: float  # at which some parameter has changed by about its own size

    @property
    def room(self) -> float:
        """The longest step that can be taken both ways."""
        return min(self.up, self.down, WIDEST * self.span)

    @property
    def reach(self) -> float:
        """The longest step that can be taken one way."""
        return min(max(self.up, self.down), WIDEST * self.span)


class Neighbourhood:
    """``axes`` span the steps that keep every bound, equality and binding constraint as it is.

    ``exits`` lead away from a bound. ``constant`` and ``bound`` say, by name, why a parameter has no standard error.
    The parameters that are ``held`` stay where they are, each by the edge named. ``tied`` are the gradients of binding
    constraints that only calls can measure. The cheap nonlinear ones that bind are ``curved``, and steps follow them.
    """

    def __init__(
        self, space: Space, centre: Array, held: Mapping[str, str] | None = None, tied: Array | None = None
    ) -> None:
        self.centre, self._space = centre, space
        sides, held = _sides(space, centre), held or {}
        self.constant: dict[str, str] = {}
        self.bound = {name: f"on the {side} bound" for name, side in sides.items()}
        self.bound |= {name: f"on {edge}" for name, edge in held.items()}
        moving = np.ones(centre.size, dtype=bool)
        self.ranges = np.zeros(centre.size)  # 0 for a discrete or a fixed column
        leaving = np.zeros(centre.size)
        for parameter, columns in space.parameters:
            if parameter.type != "real" or parameter.limits[0] == parameter.limits[1]:
                self.constant[parameter.name] = "discrete" if parameter.type != "real" else "fixed by the bounds"
            elif isinstance(parameter, Real):
                self.ranges[columns] = _range(parameter, centre[columns])
                leaving[columns] = {"lower": 1, "upper": -1}.get(sides.get(parameter.name, ""), 0)
                moving[columns] = parameter.name not in self.bound
        self.sizes = np.clip(np.abs(centre), _SMALLEST * np.minimum(self.ranges, 1), self.ranges)
        constraints = space.region.constraints if space.region else []
        gaps, sizes = space.region.gaps(centre[None]) if space.region else np.empty((2, 1, 0))
        binds = np.array([c.relation == "==" for c in constraints], dtype=bool) | (gaps[0] >= -1e-7 * sizes[0])
        normals = np.array([c.coefficients for c in constraints]).reshape(-1, centre.size)
        self._normals, self._slack = normals[~binds], -gaps[0, ~binds]
        kept = np.vstack([normals[binds], self._curve(_along(normals[binds], self.sizes * moving))])
        kept = kept if tied is None else np.vstack([kept, tied])
        self.axes = _along(kept, self.sizes * moving)
        self.exits = np.diag(leaving * self.sizes)[(leaving != 0) & ~kept.any(axis=0) & (len(kept) == binds.sum())]
        for parameter, columns in space.parameters:
            if parameter.name in self.constant or parameter.name in self.bound:
                continue
            faces = [c for c, tight in zip(constraints, binds, strict=True) if tight and c.coefficients[columns.start]]
            if limit := next((c for c in faces if c.relation != "=="), None):
                self.bound[parameter.name] = f"on the constraint {limit.text}"
            elif not self.axes[:, columns].any():
                self.constant[parameter.name] = "fixed by the constraints"

    def _curve(self, axes: Array) -> Array:
        """The gradients of the cheap constraints that bind, as far as ``axes`` reach."""
        self.curved: list[str] = []
        if not (cheap := self._space.cheap) or not (found := cheap.measure(self.centre)).binding.any():
            return np.empty((0, self.centre.size))
        self._binds, self.curved = found.binding, [found.texts[i] for i in np.flatnonzero(found.binding)]
        self._aims = np.where(found.equal, found.gaps, np.minimum(found.gaps, -_INSIDE * found.sizes))[self._binds]
        steps = [min(1e-6 * line.size, line.room) for line in map(self.line, axes)]
        sides = [
            (self._off(self.centre + t * a) - self._off(self.centre - t * a)) / (2 * t)
            for a, t in zip(axes, steps, strict=True)
        ]
        slopes = np.nan_to_num(np.array(sides).reshape(len(axes), self._aims.size).T, posinf=0, neginf=0)
        self._back = np.linalg.pinv(slopes).T @ axes
        return np.asarray(slopes @ np.linalg.solve(axes @ axes.T, axes))

    def _off(self, row: Array) -> Array:
        assert self._space.cheap
        return np.asarray(self._space.cheap.measure(row).gaps[self._binds] - self._aims)

    def rows(self, steps: Array) -> Array:
        """The rows that steps lead to, less any rounding that would take them over a limit."""
        space = self._space
        rows = np.clip(self.centre + steps, space.lower, space.upper)
        for row in (row for row, step in zip(rows, steps, strict=True) if self.curved and step.any()):
            for _ in range(_RETURNS):
                move = np.nan_to_num(self._off(row), posinf=0, neginf=0) @ self._back
                row[:] = np.clip(row - move, space.lower, space.upper)
                if (np.abs(move) <= 1e-15 * self.sizes).all():
                    break
        return space.region.complete(rows) if space.region else rows

    def allows(self, step: Array) -> bool:
        return bool(self._space.allows(self.rows(step[None]))[0])

    def line(self, axis: Array) -> Line:
        moving = axis != 0
        span, size = (float((length[moving] / np.abs(axis[moving])).min()) for length in (self.ranges, self.sizes))
        return Line(axis, self._reach(axis), self._reach(-axis), span, size)

    def _reach(self, axis: Array) -> float:
        usage = np.r_[axis, -axis, self._normals @ axis]
        slack = np.r_[self._space.upper - self.centre, self.centre - self._space.lower, self._slack]
        return float((slack[usage > 0] / usage[usage > 0]).min(initial=math.inf))


def _sides(space: Space, centre: Array) -> dict[str, str]:
    """The parameters on a bound. A wide range is no reason to think a value near one."""
    sides, edges = {}, space.edges(centre)
    for parameter, columns in space.parameters:
        if side := edges.get(parameter.name):
            value, limit = centre[columns.start], parameter.limits[side == "upper"]
            if abs(value - limit) <= 1e-6 * max(abs(value), 1) or not math.isfinite(limit):
                sides[parameter.name] = side
    return sides


def _range(parameter: Real, value: Array) -> float:
    """The width of the bounds or, on a log scale or with an open side, its equivalent near ``value``."""
    here, middle = parameter.from_cube(np.r_[parameter.to_cube(value), 0.5] + 1e-30j).imag * 1e30
    return float(min(here, 4 * max(abs(value[0]), middle)))


def _along(normals: Array, sizes: Array) -> Array:
    """A basis of the steps orthogonal to ``normals``. A parameter that they leave alone keeps its own axis."""
    scaled = normals * sizes
    scaled = scaled[scaled.any(axis=1)]
    tied = scaled.any(axis=0)
    own = np.eye(sizes.size)[(sizes > 0) & ~tied]
    _, singular, turn = np.linalg.svd((scaled / np.abs(scaled).max(axis=1, keepdims=True))[:, tied])
    null = turn[(singular > 1e-10).sum() :]
    shared = np.zeros((len(null), sizes.size))
    shared[:, tied] = np.where(np.abs(null) > 1e-12, null, 0)
    return np.asarray(np.vstack([own, shared]) * sizes)


def together(probes: Sequence[Probe[T]]) -> Probe[list[T]]:
    """Run probes side by side, so that workers get all their steps as one batch."""
    answers: dict[int, T] = {}
    replies: dict[int, list[Array] | None] = dict.fromkeys(range(len(probes)))
    while replies:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = next(probes[i]) if reply is None else probes[i].send(reply)
            except StopIteration as end:
                answers[i] = end.value
        outputs = iter((yield np.vstack(list(asked.values()))) if asked else ())
        replies = {i: [next(outputs) for _ in steps] for i, steps in asked.items()}
    return [answers[i] for i in range(len(probes))]
