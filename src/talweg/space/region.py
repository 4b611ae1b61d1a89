"""The part of the box that linear constraints leave."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from talweg.arrays import Array, Mask
from talweg.errors import InputError, listing
from talweg.polytope import shortest_step
from talweg.space.blocks import Constraint

_ROUNDING = 4e-15  # of the size of a constraint's terms
_MOST_TERMS = 2**16  # of many rows, that are held at once


class Region:
    """Equalities fix some columns as functions of the ``free`` ones; inequalities bound those.

    On the free columns the region is ``normals @ x <= limits``, which takes in the bounds of
    the dependent columns.
    """

    def __init__(self, constraints: list[Constraint], lower: Array, upper: Array, whole: Mask) -> None:
        self._lower, self._upper, self._whole = lower, upper, whole
        self.constraints = constraints
        self._matrix = np.array([c.coefficients for c in constraints])
        self._equal = np.array([c.relation == "==" for c in constraints])
        margins = np.array([1e-9 * max(1, abs(c.limit)) * (c.relation == "<") for c in constraints])
        self._limits = np.array([c.limit for c in constraints]) - margins
        self.passes = lower.size  # of a projection on one face, before the general solver takes over
        self._eliminate()
        span = upper - lower
        self._units = np.where(np.isfinite(span), span, 1.0)[self.free]

        eye = np.eye(lower.size)[self.dependent]
        rows = np.vstack([self._matrix[~self._equal], eye, -eye])
        limits = np.r_[self._limits[~self._equal], upper[self.dependent], -lower[self.dependent]]
        normals = rows @ self._basis.T
        binding = np.isfinite(limits) & (np.abs(normals).max(axis=1, initial=0) > 1e-12 * np.abs(rows).max(axis=1))
        self.normals, self.limits = normals[binding], (limits - rows @ self._offset)[binding]
        self._soft = _ROUNDING * self.normals[:, ~whole[self.free]].any(axis=1)
        self._box, self._lengths = (lower[self.free], upper[self.free]), self._length(self.normals)
        self._has_whole = whole.any()
        self.witness = self._feasible_row()

    def _feasible_row(self) -> Array:
        """One row in the region, however thin that is; none if the solver runs out of time."""
        span = self._upper - self._lower
        units = np.where(np.isfinite(span) & (span > 0) & ~self._whole, span, 1.0)
        sizes = np.abs(self._matrix * units).max(axis=1)
        sizes[sizes == 0] = 1
        # A strict inequality between whole numbers must clear the solver's own tolerance.
        strict = np.array([c.relation == "<" and self._whole[c.coefficients != 0].all() for c in self.constraints])
        limits = self._limits / sizes - 1e-5 * strict
        found = optimize.milp(
            np.zeros(units.size),
            integrality=self._whole.astype(int),
            bounds=optimize.Bounds(self._lower / units, self._upper / units),
            constraints=optimize.LinearConstraint(
                self._matrix * units / sizes[:, None], np.where(self._equal, limits, -np.inf), limits
            ),
            options={"time_limit": 10},
        )
        rows = np.empty((0, units.size))
        if found.x is not None:  # feasible only within that tolerance, which a projection must make good
            rows = self.complete(np.clip(found.x * units, self._lower, self._upper)[None])
        if found.status == 2 or not self.holds(rows).all():
            texts = listing(dict.fromkeys(repr(c.text) for c in self.constraints))
            raise InputError(
                f"constraints: no feasible point: nothing within the bounds satisfies {texts}; loosen one of them",
                ("constraints",),
            )
        return rows

    def _eliminate(self) -> None:
        """Gauss-Jordan elimination, so that a row is ``offset + free columns @ basis``."""
        movable = self._lower < self._upper
        self._offset = np.where(movable, 0.0, self._lower)
        system = np.c_[self._matrix * movable, self._limits - self._matrix @ self._offset][self._equal]
        system /= np.abs(system[:, :-1]).max(axis=1, keepdims=True, initial=1e-300)
        pivots = {}
        for i, equation in enumerate(system):
            size = np.abs(equation[:-1])
            size[size < 1e-10] = 0
            if (size * ~self._whole).any():  # a real parameter can take up any remainder
                size *= ~self._whole
            if size.any():
                column = int(size.size - 1 - size[::-1].argmax())
                pivot = equation / equation[column]
                system -= np.outer(system[:, column], pivot)
                system[i] = pivot
                pivots[column] = i
        self.dependent = np.array(list(pivots), dtype=int)
        self.free = np.setdiff1d(np.flatnonzero(movable), self.dependent)
        solved = system[list(pivots.values())]
        self._basis = np.eye(movable.size)[self.free]
        self._basis[:, self.dependent] = -solved[:, self.free].T
        self._offset[self.dependent] = solved[:, -1]

    def pull_back(self, gradient: Array) -> Array:
        """A gradient over all columns as one over the free columns."""
        return self._basis @ gradient

    def complete(self, rows: Array) -> Array:
        """Move the free columns to the nearest feasible point, and derive the others from them."""
        free = rows.take(self.free, axis=1)
        slack = self._slack(free)
        if (outside := np.flatnonzero((slack < 0).any(axis=1))).size:
            moved, done = self._onto_one_face(free[outside], slack[outside])
            free[outside[done]] = moved[done]
            for i in outside[~done]:
                free[i] = self._project(free[i])
        # Not a matrix product, whose rounding would depend on the number of rows.
        for column in self.dependent:
            rows[:, column] = self._offset[column] + (free * self._basis[:, column]).sum(axis=1)
        rows[:, self.free] = free
        if self._has_whole:
            rows[:, self._whole] = np.rint(rows[:, self._whole]) + 0.0
        return rows.clip(self._lower, self._upper)

    def _slack(self, free: Array) -> Array:
        """Room left under each inequality, less a margin for rounding where a real parameter can give it."""
        sums, sizes = _sums(free, self.normals)
        return np.asarray(self.limits - sums - self._soft * sizes)

    def _onto_one_face(self, free: Array, slack: Array) -> tuple[Array, Mask]:
        """The projections on the face that each point breaks most, within the box; and where that is the answer.

        A column that meets its bound stays there, and the others go on (Michelot, 1986).
        """
        faces, rows = (slack / self._lengths).argmin(axis=1), np.arange(len(free))
        normals, lengths, moved = self.normals[faces], self._lengths[faces], free
        along = normals
        for _ in range(self.passes):
            depth = slack[rows, faces] - _ROUNDING / 4 * np.abs(moved * normals).sum(axis=1)
            aims = moved + (depth / lengths**2)[:, None] * along * self._units**2
            moved = aims.clip(*self._box)
            slack, going = self._slack(moved), (stopped := moved != aims).any(axis=1)
            if not going.any():
                break
            along = np.where(stopped | ~going[:, None], 0, along)
            lengths = np.where(along.any(axis=1), self._length(along), 1)
        stays_whole = ((moved == free) | ~self._whole[self.free]).all(axis=1)
        return moved, ~going & stays_whole & (slack >= 0).all(axis=1)

    def _length(self, normals: Array) -> Array:
        return np.asarray(np.sqrt(np.square(normals * self._units).sum(axis=1)))

    def _project(self, x: Array) -> Array:
        (lower, upper), whole = self._box, self._whole[self.free]
        eye = np.eye(x.size)
        faces = np.vstack([self.normals, eye, -eye]) * self._units
        # Whole numbers move in the first pass only; later passes mend their rounding and the solver's.
        for moving in (np.ones_like(whole), ~whole, ~whole):
            slack = self._slack(x[None])[0]
            if (slack >= 0).all():
                break
            step = shortest_step(faces * moving, np.r_[slack, upper - x, x - lower])
            if step is not None:
                moved = x + step * self._units
                dust = 1e-15 * np.abs(step * self._units).max()
                moved = np.where(moved < lower + dust, lower, np.where(moved > upper - dust, upper, moved))
                x = np.where(whole, np.rint(moved), moved)
        return x

    def gaps(self, rows: Array) -> tuple[Array, Array]:
        """By how much each row exceeds each constraint's limit, and the size of the terms in it."""
        sums, sizes = _sums(rows, self._matrix)
        return sums - self._limits, sizes + np.abs(self._limits)

    def holds(self, rows: Array) -> Mask:
        gaps, sizes = self.gaps(rows)
        return np.asarray(np.where(self._equal, np.abs(gaps) <= 1e-12 * sizes, gaps <= _ROUNDING * sizes).all(axis=1))


def _sums(rows: Array, matrix: Array) -> tuple[Array, Array]:
    """``rows @ matrix.T``, rounded alike for any number of rows; and the same of the terms' sizes."""
    if (len(rows) - 1) * matrix.size > _MOST_TERMS:
        sums, sizes = zip(*(_sums(half, matrix) for half in np.array_split(rows, 2)), strict=True)
        return np.concatenate(sums), np.concatenate(sizes)
    terms = rows[:, None, :] * matrix
    return terms.sum(axis=2), np.abs(terms).sum(axis=2)
