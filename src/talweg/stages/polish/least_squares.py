"""The polish for objectives that are sums of squares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.polish.faces import Faces, onto_faces

DIFFERENCE = 1e-7  # of the cube's side


@dataclass(frozen=True)
class LeastSquares(Stage):
    """Gauss-Newton steps within a trust region, on a linear model of the residuals.

    The model's slopes come from small differences. For residuals that are step functions, such as
    simulated shares, it interpolates points as far apart as the region is wide, and each step's own
    call renews one of them. Source of that variant: Cartis and Roberts (2019), Math. Prog. Comp. 11, 631.
    """

    derivative_free: bool | None = None  # by default, where small differences show no change or mislead
    tolerance: float = 1e-11  # it ends when the next step is shorter than this share of the cube's side

    smooth: ClassVar[bool] = True
    needs_residuals: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")

    def search(self, task: Task) -> Search:
        fit = _Fit(task)
        if not self.derivative_free:
            converged = yield from fit.with_differences(self.tolerance, watchful=self.derivative_free is None)
            if self.derivative_free is False or not (
                fit.rough or (not fit.given and (yield from fit.gains_from_afar()))
            ):
                return converged
        return (yield from fit.with_interpolation(self.tolerance))


class _Fit:
    """The best point so far, with its residuals."""

    def __init__(self, task: Task) -> None:
        self.task, self.point, self.value = task, task.start, task.start_value
        assert task.residuals
        self._lookup = task.residuals
        found = self._lookup(task.start)
        assert found is not None
        self.residuals = found
        self.rough = False
        self.given = False  # whether the last slopes were the user's own

    def _call(self, points: Array) -> Generator[Array, Array, tuple[Array, Array, Array]]:
        """The points as they were evaluated, their values, and their residuals (NaN for a failure)."""
        values = yield (points := onto_faces(points))
        rows = np.full((len(points), self.residuals.size), np.nan)
        for i, point in enumerate(points):
            found = self._lookup(point)
            if found is not None and found.size == self.residuals.size:
                rows[i] = found
        return self.task.project(points), np.where(np.isnan(rows[:, 0]), np.inf, values), rows

    def _around(self, length: float) -> Generator[Array, Array, tuple[Array, Array, Array]]:
        """A point at ``length`` in each of some feasible directions that span the space."""
        dim = self.task.dim
        turn, _ = Faces(self.task, self.point).frame(np.eye(dim), length / 2)
        steps = length * (np.eye(dim) if turn is None else turn.T)
        points, values, rows = yield from self._call(self.point + steps)
        for factor in (-1, 0.1):
            if (failed := values == np.inf).any():
                points[failed], values[failed], rows[failed] = yield from self._call(
                    self.point + factor * steps[failed]
                )
        rows[values == np.inf] = self.residuals
        return points, values, rows

    def _slopes(self, points: Array, rows: Array) -> Array:
        """The Jacobian of the linear model through the best point and these."""
        return np.asarray(np.linalg.lstsq(points - self.point, rows - self.residuals, rcond=1e-12)[0].T)

    def _differences(self, *, central: bool, watchful: bool) -> Generator[Array, Array, Array | None]:
        """The Jacobian; if ``watchful``, None where most residuals do not move at all."""
        points, _, rows = yield from self._around(DIFFERENCE * (10 if central else 1))
        if watchful and (rows == self.residuals).all(axis=0).mean() > 0.5:
            return None
        if central:
            more, values, more_rows = yield from self._call(2 * self.point - points)
            whole = (values < np.inf) & (np.abs(more + points - 2 * self.point).max(axis=1) < 1e-13)
            points, rows = np.r_[points, more[whole]], np.r_[rows, more_rows[whole]]
        return self._slopes(points, rows)

    def with_differences(self, tolerance: float, *, watchful: bool) -> Search:
        """Levenberg-Marquardt steps, bent to follow a curved valley when the straight one fails."""
        radius, slow, central = 0.2, 0, False
        for iteration in itertools.count():
            jacobian = self.task.jacobian(self.point) if self.task.jacobian else None
            self.given = jacobian is not None
            if jacobian is None:
                jacobian = yield from self._differences(central=central, watchful=watchful and not iteration)
            if jacobian is None:
                self.rough = True
                return False
            model = _Model(self, jacobian)
            self.task.record(iteration=iteration, current=self.point[None], current_value=self.value, radius=radius)
            before, enough = self.value, max(1e-14 * self.value, 1e-6 * (self.value - self.task.best_known))
            promised = model.step(1.0)[1]
            while self.value == before:
                step, gain = model.step(radius)
                size = float(np.linalg.norm(step))
                if gain <= enough or size < tolerance:
                    break
                ratio = yield from self._try(model, step, gain)
                radius = size / 3 if ratio < 0.1 else min(1, max(radius, 2.5 * size)) if ratio > 0.6 else size
            if self.value == before:
                if central or self.given or 0 < promised <= enough > 1e-14 * self.value:
                    dead = not model.jacobian.any(axis=0).all()
                    level = promised <= max(enough, 1e-9 * self.value) or self._is_level(model)
                    self.rough = dead or not level
                    return not self.rough
                central, radius = True, max(radius, 1e-4)
            slow = slow + 1 if before - self.value < 1e-4 * (self.value - self.task.best_known) else 0
            if slow > 3:
                return None  # it crawls, far above the best value
        return False

    def gains_from_afar(self) -> Generator[Array, Array, bool]:
        """Whether wide differences find a way down. Simulated moments trap small ones on the teeth of a saw."""
        before = self.value
        points, _, rows = yield from self._around(0.02)
        model = _Model(self, self._slopes(points, rows))
        step, gain = model.step(0.05)
        if gain > 1e-2 * before:
            yield from self._try(model, step, gain)
        return self.value < 0.99 * before

    def _is_level(self, model: _Model) -> bool:
        """Whether the residuals are at right angles to the model, or as small as rounding leaves them."""
        step, gain = model.step(1e-7)
        return bool(gain <= 1e-11 * self.value or np.linalg.norm(step) < 1e-9)

    def _try(self, model: _Model, step: Array, gain: float) -> Generator[Array, Array, float]:
        """Take a step if it helps; the decrease as a share of the one promised."""
        origin, value, residuals = self.point, self.value, self.residuals
        for _ in range(3):
            points, values, rows = yield from self._call((origin + step)[None])
            if values[0] < self.value:
                self.point, self.value, self.residuals = points[0], float(values[0]), rows[0]
            if values[0] == np.inf or value - self.value > 0.6 * gain:
                break
            # What the linear model missed is second order, and a small correction can absorb it.
            missed = rows[0] - residuals - model.jacobian @ (points[0] - origin)
            bent = model.corrected(missed)
            expected = residuals + missed + model.jacobian @ bent
            if np.linalg.norm(bent - step) > np.linalg.norm(step) or expected @ expected > self.value - 0.2 * gain:
                break
            step = bent
        return (value - self.value) / gain

    def with_interpolation(self, tolerance: float) -> Search:
        radius = floor = 0.1
        points, values, rows = yield from self._around(radius)
        misses = fruitless = 0
        at_floor = self.value
        for iteration in itertools.count():
            if values[best := int(values.argmin())] < self.value:
                points[best], self.point = self.point, points[best].copy()
                rows[best], self.residuals = self.residuals, rows[best].copy()
                values[best], self.value = self.value, float(values[best])
            self.task.record(iteration=iteration, current=self.point[None], current_value=self.value, radius=radius)
            offsets = points - self.point
            lagrange, distances = np.linalg.pinv(offsets), np.linalg.norm(offsets, axis=1)
            step, gain = _Model(self, (lagrange @ (rows - self.residuals)).T).step(radius)
            size, ratio = float(np.linalg.norm(step)), -1.0
            if gain > 0 and size > floor / 10:
                new = yield from self._call((self.point + step)[None])
                ratio = (self.value - new[1][0]) / gain
                if new[1][0] < np.inf and size > floor / 2:
                    out = (np.abs(step @ lagrange) * np.maximum(1, (distances / radius) ** 4)).argmax()
                    points[out], values[out], rows[out] = new[0][0], new[1][0], new[2][0]
                elif ratio > 0:
                    self.point, self.value, self.residuals = new[0][0], float(new[1][0]), new[2][0]
            wide = radius > floor
            radius = min(0.5, max(radius, 2 * size)) if ratio > 0.7 else max(floor, radius / 2, size * (ratio > 0.1))
            if ratio > 0.1:
                misses = 0
                continue
            offsets = points - self.point
            distances = np.linalg.norm(offsets, axis=1)
            if distances[far := int(distances.argmax())] > 3 * radius and misses < 3 * self.task.dim:
                misses += 1
                yield from self._renew(
                    np.linalg.pinv(offsets)[:, far].astype(float), radius, (points, values, rows), far
                )
            elif not wide and ratio <= 0:
                gained = at_floor - self.value > max(0, 1e-2 * (self.value - self.task.best_known))
                fruitless = 0 if gained else fruitless + 1
                if floor < tolerance or fruitless >= 3 or (rows == self.residuals).all():
                    return floor < 0.05
                floor, radius, at_floor, misses = floor / 3, floor / 2, self.value, 0
        return False

    def _renew(self, direction: Array, radius: float, known: tuple[Array, Array, Array], out: int) -> Search:
        """Replace a distant point by a near one, in the direction that the others leave open."""
        direction = direction if direction.any() else self.task.rng.normal(size=direction.size)
        options = self.task.project(self.point + np.outer([1, -1], radius * direction / np.linalg.norm(direction)))
        order = np.argsort(-np.abs((options - self.point) @ direction).round(12), kind="stable")
        for option in options[order]:
            new = yield from self._call(option[None])
            if new[1][0] < np.inf:
                for kept, found in zip(known, new, strict=True):
                    kept[out] = found[0]
                return


class _Model:
    """``residuals + jacobian @ step`` around the fit's point, and the steps that minimise it."""

    def __init__(self, fit: _Fit, jacobian: Array) -> None:
        self.jacobian, self._residuals, self._faces = jacobian, fit.residuals, Faces(fit.task, fit.point)
        dim = jacobian.shape[1]
        self._padding = np.zeros(max(0, dim - len(jacobian)))
        padded = np.r_[jacobian, np.zeros((self._padding.size, dim))]
        self._left, self._singular, self._right = np.linalg.svd(padded, full_matrices=False)
        self._damping = 0.0

    def step(self, radius: float) -> tuple[Array, float]:
        """The best feasible step of about ``radius`` or less, and the decrease that it promises."""
        if not 1e-130 < self._singular[0] < 1e150:
            return np.zeros(self._singular.size), 0.0
        found = self._step(radius, 1e-14)
        if self._singular[-1] < 1e-9 * self._singular[0]:  # along a ridge, rounding can spoil a step that meets a face
            damping, safer = self._damping, self._step(radius, 1e-6)
            if safer[1] > found[1]:
                return safer
            self._damping = damping
        return found

    def _step(self, radius: float, least: float) -> tuple[Array, float]:
        self._damping = (least * self._singular[0]) ** 2
        step = self.corrected(0)
        if np.linalg.norm(step) > radius:
            low = self._damping
            high = max(low, float(np.linalg.norm(self._residuals @ self.jacobian)) / radius)
            for _ in range(30):
                self._damping = math.sqrt(low) * math.sqrt(high)
                size = np.linalg.norm(step := self.corrected(0))
                if 0.8 * radius < size < 1.1 * radius:
                    break
                low, high = (self._damping, high) if size > radius else (low, self._damping)
        change = self.jacobian @ step
        return step, float(-change @ (2 * self._residuals + change))

    def corrected(self, missed: Array | float) -> Array:
        """The step at the last damping, had the residuals been larger by ``missed``."""
        scale = (self._singular**2 + self._damping) ** -0.5
        basis = self._right.T * scale
        wish = -scale * self._singular * (np.r_[self._residuals + missed, self._padding] @ self._left)
        return np.asarray(basis @ self._faces.nearest(basis, wish))
