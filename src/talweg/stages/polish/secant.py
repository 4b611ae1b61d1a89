"""The state of a quasi-Newton descent on finite differences."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Task
from talweg.stages.polish.faces import Faces, onto_faces

_FIRST_DIFFERENCE, _LONGEST_DIFFERENCE, _LONGEST_STEP = 1e-4, 1e-3, 0.3  # of the cube's side


class Descent:
    """The point, the factor ``basis``, and the ``slopes`` along its columns."""

    def __init__(self, task: Task) -> None:
        self.task, self.point, self.value = task, task.start, task.start_value
        self.basis, self.slopes = np.eye(task.dim), np.zeros(task.dim)
        self.bend = math.inf  # twice the second-order change that a difference should make
        self.drop = math.inf  # the last decrease
        self.moved: Array | None = None  # the last step, in terms of the basis
        # Of the last central differences: the columns that showed no change at all, and whether a call failed.
        self.ties, self.blocked = np.zeros(task.dim, dtype=bool), False
        self.peaked = False  # ... and whether both sides of a column were lower

    def differentiate(self, faces: Faces, *, central: bool) -> Generator[Array, Array, None]:
        one_sided = 0
        gradient = self.task.gradient and self.task.gradient(self.point)
        if gradient is not None and np.isfinite(gradient).all():
            slopes = gradient @ self.basis
        else:
            lengths = self._lengths()
            turn, one_sided = faces.frame(self.basis, lengths)
            if turn is not None:
                self.basis, self.slopes = self.basis @ turn, self.slopes @ turn
                self.moved = None if self.moved is None else np.asarray(np.linalg.solve(turn, self.moved), dtype=float)
                lengths = self._lengths()
            slopes = yield from (self._central(lengths, one_sided) if central else self._forward(lengths))
        if self.moved is not None:
            slopes = self._learn(self.moved, slopes - self.slopes, slopes)
        self.slopes, self.moved = slopes, None

    def turn_square(self) -> bool:
        """Take the same matrix's own axes as the columns. Skew ones can all point up the walls of a narrow valley."""
        if self.ties.any() or self.task.gradient or not np.isfinite(self.basis).all():
            return False
        axes, sizes, _ = np.linalg.svd(self.basis)
        self.basis = axes * np.maximum(sizes, 1e-8 * sizes[0])
        return True

    def _lengths(self) -> Array:
        sizes = np.abs(self.basis).max(axis=0)
        if self.bend == math.inf:
            return np.asarray(_FIRST_DIFFERENCE / sizes)
        length = math.sqrt(max(self.bend, 2500 * self.task.rounding * abs(self.value)))  # far above rounding
        return np.asarray(np.minimum(np.maximum(length * sizes, 1e-12), _LONGEST_DIFFERENCE) / sizes)

    def _points(self, lengths: Array) -> Array:
        return onto_faces((self.basis * lengths).T + self.point)

    def _forward(self, lengths: Array) -> Generator[Array, Array, Array]:
        rises = (yield self._points(lengths)) - self.value
        if rises.max() == math.inf:
            failed = rises == math.inf
            lengths = np.where(failed, -lengths, lengths)
            rises[failed] = (yield self._points(lengths)[failed]) - self.value
            rises[rises == math.inf] = 0
        return np.where(rises == 0, 0, rises / lengths - lengths / 2)

    def _central(self, lengths: Array, one_sided: int) -> Generator[Array, Array, Array]:
        """Slopes from a parabola along each column, which is then rescaled to the curvature found."""
        others = -lengths
        others[:one_sided] *= -2
        values = yield np.concatenate((self._points(lengths), self._points(others)))
        with np.errstate(all="ignore"):
            first, second = (values - self.value).reshape(2, -1) / (lengths, others)
            whole = np.isfinite(first + second)
            curvatures = np.where(whole, 2 * (first - second) / (lengths - others), 0)
            slopes = np.where(np.isfinite(first), first, np.where(np.isfinite(second), second, 0))
            slopes -= curvatures * lengths / 2
            self.ties, self.blocked = (first == 0) & (second == 0), not whole.all()
            self.peaked = bool(((first * lengths < 0) & (second * others < 0)).any())
            least = np.abs(slopes) * np.abs(self.basis).max(axis=0) / _LONGEST_STEP
            curvatures = np.maximum(np.abs(curvatures), least)
            scales = np.where((curvatures > 0) & (curvatures < np.inf), curvatures**-0.5, 1)
        self.basis, self.slopes = self.basis * scales, self.slopes * scales
        self.moved = None if self.moved is None else self.moved / scales
        return np.asarray(slopes * scales)

    def _learn(self, s: Array, y: Array, slopes: Array) -> Array:
        """The BFGS update in product form, S ← S (I + s vᵀ), with Powell's damping."""
        ss, sy = float(s.dot(s)), float(s.dot(y))
        if sy < 0.02 * ss:
            weight = (ss - 0.1 * ss) / (ss - sy)
            y, sy = weight * y + (1 - weight) * s, 0.1 * ss
        if not 0 < ss * sy < math.inf:
            return slopes
        if sy < ss:  # BFGS is slow to unlearn too high a curvature, so lower it in all directions
            scale = min(1.5, math.sqrt(ss / sy))
            self.basis, slopes, s, y, ss = self.basis * scale, slopes * scale, s / scale, y * scale, ss / scale**2
        v = s / math.sqrt(ss * sy) - y / sy
        self.basis = self.basis + self.basis.dot(s)[:, None] * v
        return np.asarray(slopes + s.dot(slopes) * v)

    def line_search(self, faces: Faces, z: Array, slope: float) -> Generator[Array, Array, bool]:
        """Move along ``z`` by parabolic fits. It is worth a few calls, as a gradient costs many."""
        step = self.basis.dot(z)
        size = float(np.abs(step).max())
        t, furthest = min(1.0, _LONGEST_STEP / size), 0.0
        taken, point, value = 0.0, self.point, self.value
        for _ in range(8):
            trial = onto_faces(self.point + t * step)
            found = float((yield trial[None])[0])
            bend = found - self.value - slope * t
            vertex = -slope * t * t / (2 * bend) if bend > 0 else math.inf
            if found < value:
                taken, point, value = t, trial, found
                if 0.6 * t < vertex < 1.6 * t:
                    break
                furthest = furthest or max(1.0, faces.reach(step))
                t = min(vertex, 5 * t, furthest, 1 / size)
                if t == taken:
                    break
            elif taken or t * size < 1e-13:
                break
            else:
                t = min(max(vertex, 0.1 * t), 0.5 * t)
        if taken:
            self.drop, self.moved = self.value - value, taken * z
            self.point, self.value = self.task.project(point[None])[0] if self.task.inequalities else point, value
        return taken > 0
