"""The map between the unit cube, where all searching happens, and the user's parameters."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array, Mask
from talweg.errors import InputError
from talweg.space.blocks import Constraint, Covariance
from talweg.space.cheap import Cheap
from talweg.space.constraints import Formula, linear_texts, parse_constraints
from talweg.space.kinds import Integer
from talweg.space.parameters import Parameters
from talweg.space.region import Region
from talweg.space.restoration import restored
from talweg.space.scales import grouped
from talweg.stages.base import Discrete

_NEARLY_SINGULAR = 1e-5  # an eigenvalue of a covariance's correlations
_ON_A_BOUND = 1e-7  # of the range, and of the bound's size
_ON_ZERO = 1e-9  # which has no size; a variance, say, may be far smaller than 1 and still clear of it
_ON_THE_FACE = 1e-12  # of the cube, where it stands for infinity


class Space:
    """The cube has a coordinate for each column of a row that neither bounds nor linear equalities fix.

    Linear constraints, and those of array types, make the ``region``. Nonlinear ones on the parameters are ``cheap``.
    ``formulas`` name what the model returns, so only a call can tell if they hold; ``outputs`` are such names.
    """

    def __init__(
        self,
        parameters: Parameters,
        constraints: Sequence[Any] = (),
        fixed: Mapping[str, Any] | None = None,
        feasible: Callable[[Array], Any] | None = None,
        outputs: Collection[str] | None = None,
    ) -> None:
        self.parameters, self._feasible = parameters, feasible
        self._owners: list[Any] = [parameter for parameter in parameters.all for _ in range(parameter.width)]
        self.lower, self.upper = np.array([owner.limits for owner in self._owners], dtype=float).T.copy()
        whole = np.array([owner.type != "real" for owner in self._owners])
        linear = self._sort(constraints, fixed or {}, outputs)
        blocks = [(block, parameters.spans[name].start) for name, block in parameters.blocks.items()]
        ties = [tie for block, first in blocks for tie in block.ties(first, parameters.width)]
        self.region = Region(ties + linear, self.lower, self.upper, whole) if ties + linear else None
        self.free = self.region.free if self.region else np.flatnonzero(self.lower < self.upper)
        self.dim = self.free.size
        self.continuous = np.flatnonzero(~whole[self.free])
        self._definite = {block.name: block.definite(first) for block, first in blocks if isinstance(block, Covariance)}
        self.guarded = bool(self.region or feasible or self.cheap or self._definite)

        joints = [joint for block, first in blocks for joint in block.joints(first)]
        self._joints = [j for j in joints if np.array_equal(np.intersect1d(j.columns, self.free), j.needed)]
        self.joint = np.zeros(self.lower.size, dtype=bool)  # the columns that other coordinates than their own move
        for joint in self._joints:
            self.joint[joint.columns] = True
        loose = any(((tie.coefficients != 0) & ~self.joint & (self.lower < self.upper)).any() for tie in ties)
        self._projects = bool(linear or loose)
        self.has_faces = bool(self._projects and self.region and self.region.limits.size)  # beyond the cube's own

        affine = np.array([owner.is_affine for owner in self._owners])
        self._origin = np.where(affine, self.lower, 0.0)
        self._span = np.where(affine & (self.lower < self.upper), self.upper - self.lower, 1.0)
        while (short := affine & (self._origin + self._span < self.upper)).any():  # the face must reach the bound
            self._span[short] = np.nextafter(self._span[short], np.inf)
        own = np.zeros(self.lower.size, dtype=bool)  # the columns that one coordinate moves, and no other
        own[self.free] = ~self.joint[self.free]
        self._curved = grouped(
            {column: self._owners[column].map for column in np.flatnonzero(own & ~affine & ~whole).tolist()}
        )
        self._stepped = [(p, columns) for p, columns in parameters if own[columns.start] and whole[columns.start]]
        self.discrete = tuple(self._discrete(p, columns) for p, columns in self._stepped)
        self._straight = np.where(whole, 0.0, self._span)  # the slopes, but for the curved columns
        owners = {i: self._owners[self.free[i]] for i in np.flatnonzero(own[self.free]).tolist()}
        self.stretched: dict[int, Any] = {i: owner for i, owner in owners.items() if owner.is_stretched}
        # The model is not called on a bound that its prior rules out, such as 0 for a standard deviation.
        self._least, self._most = self.lower.copy(), self.upper.copy()
        if priors := parameters.priors:
            self._least[priors.columns], self._most[priors.columns] = np.array([p.possible for p in priors.all]).T

    def as_digested(self) -> Space:
        """With the rows that stored digests rest on, to the last bit: on any bound, and made in the slow ways."""
        twin = copy.copy(self)
        twin._least, twin._most, twin.region = self.lower, self.upper, copy.copy(self.region)
        twin._curved = [(self._owners[i].map, np.array([i])) for _, columns in self._curved for i in columns]
        if twin.region:
            twin.region.passes = 1
        return twin

    def _sort(
        self, given: Sequence[Any], fixed: Mapping[str, Any], outputs: Collection[str] | None
    ) -> list[Constraint]:
        """Sets ``texts``, ``formulas`` and ``cheap``, and returns the linear constraints."""
        self.texts: list[str] = []
        others = {}
        for place, item in enumerate(given):
            if isinstance(item, str):
                self.texts.append(item)
            elif hasattr(item, "A"):
                self.texts += linear_texts(item, self.parameters, place)
            else:
                others[place] = item
        parsed = parse_constraints(self.texts, self.parameters, fixed, outputs)
        self.formulas = [item for item in parsed if isinstance(item, Formula)]
        self.cheap = Cheap(others, self.parameters) if others else None
        return [item for item in parsed if isinstance(item, Constraint)]

    def _discrete(self, parameter: Any, columns: slice) -> Discrete:
        first = int(np.searchsorted(self.free, columns.start))
        coordinates = slice(first, first + parameter.width)
        if not isinstance(parameter, Integer):
            return Discrete(parameter.type, coordinates, len(parameter.items))

        def shift(u: float, steps: int) -> float:
            return float(parameter.to_cube(np.clip(parameter.from_cube(u) + steps, *parameter.limits)))

        return Discrete("integer", coordinates, parameter.upper - parameter.lower + 1, shift)

    def from_cube(self, points: Array) -> Array:
        """New rows for ``(n, dim)`` points. Whatever the points hold, the rows lie within the bounds."""
        if self.dim < self.lower.size:
            cube = np.zeros((len(points), self.lower.size))
            cube[:, self.free] = points
            points = cube
        rows = np.multiply(points, self._span, order="C")
        rows += self._origin
        for scale, places in self._curved:
            rows[:, places] = scale.from_cube(np.fmin(np.fmax(points.take(places, axis=1), 0), 1))
        for parameter, columns in self._stepped:
            # A permutation needs only ranks, which clipping would tie.
            part = points[:, columns]
            rows[:, columns] = parameter.from_cube(part if parameter.width > 1 else np.fmin(np.fmax(part, 0), 1))
        for joint in self._joints:
            rows[:, joint.columns] = joint.from_cube(np.fmin(np.fmax(points[:, joint.columns], 0), 1))
        if self.region:
            rows = self.region.complete(np.fmin(np.fmax(rows, self.lower), self.upper))
        np.fmax(rows, self._least, out=rows)
        np.fmin(rows, self._most, out=rows)
        return rows

    def to_cube(self, rows: Array) -> Array:
        points = (rows - self._origin) / self._span
        points[rows == self.upper] = 1
        maps: list[Any] = [*self._curved, *self._stepped, *((joint, joint.columns) for joint in self._joints)]
        for part, columns in maps:
            points[:, columns] = part.to_cube(rows[:, columns])
        return np.clip(points[:, self.free], 0, 1)

    def project(self, points: Array) -> Array:
        """The points at which the model is really called, as far as bounds and constraints move them."""
        return self.to_cube(self.from_cube(points)) if self._projects else np.minimum(np.maximum(points, 0), 1)

    def allows(self, rows: Array) -> Mask:
        allowed = self.region.holds(rows) if self.region else np.ones(len(rows), dtype=bool)
        for matrix in self._definite.values():
            allowed &= matrix.holds(rows)
        if self.cheap:
            allowed[allowed] = [self.cheap.holds(row) for row in rows[allowed]]
        if self._feasible:
            for i in np.flatnonzero(allowed):
                allowed[i] = self._ask(rows[i].copy())
        return allowed

    def _ask(self, row: Array) -> bool:
        assert self._feasible is not None
        try:
            return bool(self._feasible(row))
        except Exception as error:
            raise InputError(
                f"feasible: raised {error!r} at {self.parameters.named(row)}; return True or False at every point",
                ("feasible",),
            ) from None

    def slopes(self, point: Array) -> Array:
        """How fast each free column grows with its coordinate; 0 for a discrete one."""
        return np.diag(self._jacobian(point)).copy() if self._joints else self._own_slopes(point)

    def sizes(self, point: Array) -> Array:
        """The step in each coordinate that changes its column by its own size, or by 1 if that is more."""
        sizes = np.maximum(np.abs(self.from_cube(point[None])[0, self.free]), 1)
        return np.asarray(sizes / np.maximum(np.abs(self.slopes(point)), 1e-100))

    def _jacobian(self, point: Array) -> Array:
        """Of the free columns, along the coordinates."""
        jacobian, whole = np.diag(self._own_slopes(point)), np.zeros(self.lower.size)
        whole[self.free] = np.clip(point, 0, 1)
        for joint in self._joints:
            own, places = np.isin(joint.columns, joint.needed), np.searchsorted(self.free, joint.needed)
            moved = joint.from_cube(whole[joint.columns] + 1e-30j * np.eye(own.size)[own])
            jacobian[np.ix_(places, places)] = moved[:, own].imag.T * 1e30
        return jacobian

    def _along_cube(self, slopes: Array, point: Array) -> Array:
        return slopes @ self._jacobian(point) if self._joints else slopes * self._own_slopes(point)

    def _own_slopes(self, point: Array) -> Array:
        slopes = self._straight.copy()
        for scale, columns in self._curved:
            slopes[columns] = scale.from_cube(point[np.searchsorted(self.free, columns)] + 1e-30j).imag * 1e30
        return slopes[self.free]

    def cube_gradient(self, point: Array, gradient: Array) -> Array:
        """A gradient with respect to a row, or a matrix with one in each line, as one with respect to the cube."""
        return self._along_cube(self.region.pull_back(gradient.T).T if self.region else gradient[..., self.free], point)

    def inequalities(self, point: Array) -> tuple[Array, Array]:
        """The constraints near a point of the cube, as ``normals @ step <= slack``."""
        if not (self.region and self.has_faces):
            return np.empty((0, self.dim)), np.empty(0)
        normals, free = self.region.normals, self.from_cube(point[None])[0, self.free]
        return self._along_cube(normals, point), np.maximum(self.region.limits - normals @ free, 0)

    def restore(self, rows: Array) -> Array:
        """The rows, with those that break a cheap inequality moved just inside it, where that can be done."""
        rows = rows.copy()
        for row in rows:
            if self.cheap and not self.cheap.holds(row):
                row[:] = self.from_cube(restored(self, self.to_cube(row[None])[0])[None])[0]
        return rows

    @functools.cached_property
    def middle(self) -> Array:
        """A row well inside the bounds and the linear constraints."""
        cloud = np.full((1, self.dim), 0.5)
        if self._projects:
            cloud = self.project(np.random.default_rng(0).random((20 + 2 * self.dim, self.dim)))
        return np.asarray(self.from_cube(cloud.mean(axis=0, keepdims=True))[0])

    def edges(self, row: Array) -> dict[str, str]:
        """The real parameters that lie on a bound, each with its side. A wide range brings no value nearer to one."""
        sides, least = {}, np.where(self.joint, _ON_A_BOUND, _ON_ZERO)  # a joint map keeps its entries a little apart
        for parameter, columns in self.parameters:
            if parameter.type == "real" and parameter.limits[0] < parameter.limits[1]:
                value, u = row[columns.start], parameter.to_cube(row[columns])[0]
                side, limit = ("upper", parameter.limits[1]) if u > 0.5 else ("lower", parameter.limits[0])
                is_near = abs(value - limit) <= max(_ON_A_BOUND * abs(limit), least[columns.start])
                if is_near and min(u, 1 - u) <= (_ON_A_BOUND if math.isfinite(limit) else _ON_THE_FACE):
                    sides[parameter.name] = side
        return sides

    def binding(self, row: Array) -> list[str]:
        """The inequalities that hold with no room to spare."""
        least = {name: matrix.least_eigenvalues(row[None])[0] for name, matrix in self._definite.items()}
        texts = [f"{name} is positive definite" for name in least if least[name] < _NEARLY_SINGULAR]
        if self.region is None:
            return texts
        gaps, sizes = self.region.gaps(row[None])
        tight = gaps[0] >= -1e-7 * sizes[0]
        pairs = zip(self.region.constraints, tight, strict=True)
        return texts + list(dict.fromkeys(c.text for c, binds in pairs if binds and c.relation != "=="))
