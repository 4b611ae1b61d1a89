"""The directions in which differences can be taken from the best point, in the user's own units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from talweg.arrays import Array, Mask
from talweg.inference.linear import involved, or_one
from talweg.inference.tolerances import DIFFERENCED, ROUNDING, SOLVED, TINY
from talweg.local.design import at_once
from talweg.local.faces import Faces
from talweg.space.blocks import Constraint
from talweg.space.kinds import Real
from talweg.space.space import Space

WIDEST = 0.25  # of a parameter's range: no difference reaches further
_INSIDE, _RETURNS = 1e-13, 40  # of its size, by which a curved inequality is kept; and steps back to it, at most
_SMALLEST = 0.01  # the size of a parameter near 0: of its range, or of 1 if that is less


class Neighbourhood:
    """``axes`` span the steps that keep every bound, equality and binding constraint as it is.

    ``exits`` lead away from a bound, and ``releases`` from one bound, edge or linear inequality each.
    ``constant`` and ``bound`` say, by name, why a parameter has no standard error.
    The parameters that are ``held`` stay where they are, each by the edge named; ``inward`` has the signs by which they
    leave it. ``tied`` are the gradients of binding constraints that only calls can measure. The cheap nonlinear ones
    that bind are ``curved``, and steps follow them.
    """

    def __init__(
        self,
        space: Space,
        centre: Array,
        held: Mapping[str, str],
        tied: Iterable[Array] = (),
        inward: Array | float = 0,
    ) -> None:
        self.centre, self._space = centre, space
        sides = space.edges(centre)
        self.constant: dict[str, str] = {}
        self.bound = {name: f"on the {side} bound" for name, side in sides.items()}
        self.bound |= {name: f"on {edge}" for name, edge in held.items()}
        self.ranges = np.zeros(centre.size)  # 0 for a discrete or a fixed column
        leaving, free = np.zeros(centre.size), dict[str, int]()
        for parameter, columns in space.parameters:
            if parameter.type != "real":
                self.constant[parameter.name] = "discrete"
            elif parameter.limits[0] == parameter.limits[1]:
                self.constant[parameter.name] = "fixed by the bounds"
            else:
                assert isinstance(parameter, Real)
                self.ranges[columns] = _range(parameter, centre[columns])
                leaving[columns] = {"lower": 1, "upper": -1}.get(sides.get(parameter.name, ""), 0)
                free[parameter.name] = columns.start
        free = {name: column for name, column in free.items() if name not in self.bound}
        moving = np.isin(np.arange(centre.size), list(free.values()))
        self.sizes = np.clip(np.abs(centre), _SMALLEST * np.minimum(self.ranges, 1), self.ranges)
        self.units = or_one(self.sizes)

        rules, (gaps, sizes) = list[Constraint](), np.empty((2, 1, 0))
        if space.region:
            rules, (gaps, sizes) = space.region.constraints, space.region.gaps(centre[None])
        equal = np.array([rule.relation == "==" for rule in rules], dtype=bool)
        binds = equal | (gaps[0] >= -1e-7 * sizes[0])
        normals = np.array([rule.coefficients for rule in rules]).reshape(-1, centre.size)
        widest = np.where(self.ranges > 0, WIDEST * self.ranges, math.inf)
        below, above = np.minimum([centre - space.lower, space.upper - centre], widest)
        self._faces = Faces.of_box(below, above, (normals[~binds], -gaps[0, ~binds])).within(np.diag(self.units))

        nonlinear = np.vstack([self._curve(_along(normals[binds], self.sizes * moving)), *tied])
        kept = np.vstack([normals[binds], nonlinear])
        self.axes = _along(kept, self.sizes * moving)
        self.exits = np.diag(leaving * self.sizes)[(leaving != 0) & ~kept.any(axis=0) & (not len(nonlinear))]
        stopped = (away := leaving + inward) != 0
        is_limit = np.r_[~equal[binds], np.zeros(len(nonlinear), dtype=bool), stopped[stopped]]
        self.releases = _releases(np.vstack([kept, -np.diag(away)[stopped]]), is_limit, moving | stopped, self.sizes)
        for name, column in free.items():
            if (limits := binds & ~equal & (normals[:, column] != 0)).any():
                self.bound[name] = f"on the constraint {rules[limits.argmax()].text}"
            elif not self.axes[:, column].any():
                self.constant[name] = "fixed by the constraints"

    def _curve(self, axes: Array) -> Array:
        """The gradients of the cheap constraints that bind, as far as ``axes`` reach."""
        self.curved: list[str] = []
        if not (cheap := self._space.cheap) or not (found := cheap.measure(self.centre)).binding.any():
            return np.empty((0, self.centre.size))
        self._binds, self.curved = found.binding, [found.texts[i] for i in np.flatnonzero(found.binding)]
        self._aims = np.where(found.equal, found.gaps, np.minimum(found.gaps, -_INSIDE * found.sizes))[self._binds]

        def off(steps: Array) -> Array:
            return np.array([self._off(self.centre + step) for step in steps])

        slopes = at_once(off, self._off(self.centre), DIFFERENCED * axes, self.room).slopes.T / DIFFERENCED
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        self._back = np.linalg.pinv(slopes).T @ axes
        return np.asarray(slopes @ np.linalg.solve(axes @ axes.T, axes))

    def _off(self, row: Array) -> Array:
        assert self._space.cheap
        return np.asarray(self._space.cheap.measure(row).gaps[self._binds] - self._aims)

    def rows(self, steps: Array) -> Array:
        """The rows that steps lead to, less any rounding that would take them over a limit."""
        space = self._space
        rows = np.clip(self.centre + steps, space.lower, space.upper)
        for place in np.flatnonzero(steps.any(axis=1)) if self.curved else ():
            for _ in range(_RETURNS):
                move = np.nan_to_num(self._off(rows[place]), posinf=0, neginf=0) @ self._back
                rows[place] = np.clip(rows[place] - move, space.lower, space.upper)
                if (np.abs(move) <= 1e-15 * self.sizes).all():
                    break
        return space.region.complete(rows) if space.region else rows

    def allows(self, step: Array) -> bool:
        return bool(self._space.allows(self.rows(step[None]))[0])

    def moved_by(self, steps: Array) -> list[str]:
        """The names of the parameters."""
        moving = involved(steps, self.sizes, DIFFERENCED)
        return [parameter.name for parameter, columns in self._space.parameters if moving[columns.start]]

    def room(self, steps: Array) -> Array:
        """The largest multiple of each step that keeps the limits, and is not too wide for a difference."""
        return self._faces.room(steps / self.units)


def _range(parameter: Real, value: Array) -> float:
    """The width of the bounds or, on a log scale or with an open side, its equivalent near ``value``."""
    if parameter.is_stretched and not parameter.is_affine:
        return parameter.unit(float(value[0]))
    here, middle = parameter.from_cube(np.r_[parameter.to_cube(value), 0.5] + 1e-30j).imag * 1e30
    return float(min(here, 4 * max(abs(value[0]), middle)))


def _releases(normals: Array, is_limit: Mask, free: Mask, sizes: Array) -> Array:
    """For each of the outward ``normals`` that is a limit's, a step that leaves it and keeps the others, if one can."""
    scaled = normals * sizes * free
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), TINY)
    steps = -np.linalg.pinv(scaled).T
    alone = np.isclose(steps @ scaled.T, -np.eye(len(scaled)), atol=SOLVED).all(axis=1)
    return np.asarray(np.where(np.abs(steps) > ROUNDING, steps, 0)[is_limit & alone] * sizes)


def _along(normals: Array, sizes: Array) -> Array:
    """A basis of the steps orthogonal to ``normals``. A parameter that they leave alone keeps its own axis."""
    scaled = normals * sizes
    scaled = scaled[scaled.any(axis=1)]
    tied = scaled.any(axis=0)
    own = np.eye(sizes.size)[(sizes > 0) & ~tied]
    _, singular, turn = np.linalg.svd((scaled / np.abs(scaled).max(axis=1, keepdims=True))[:, tied])
    null = turn[(singular > SOLVED).sum() :]
    shared = np.zeros((len(null), sizes.size))
    shared[:, tied] = np.where(np.abs(null) > ROUNDING, null, 0)
    return np.asarray(np.vstack([own, shared]) * sizes)
