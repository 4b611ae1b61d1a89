"""The bounded quasi-Newton polish."""

from __future__ import annotations

import functools
import itertools
import math
from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array, Mask
from talweg.stages.base import Search, Stage, Task, Tracked, require
from talweg.stages.polish.faces import Faces
from talweg.stages.polish.secant import Descent


@dataclass(frozen=True)
class Bfgs(Stage):
    """BFGS with a full matrix, kept as a factor: the inverse Hessian is S Sᵀ.

    Differences are taken along the columns of S, where the curvature is near 1, so they stay accurate
    in the narrowest valley. They are forward ones until those stall, then central. Each step
    minimises the quadratic model within the bounds and inequalities.
    """

    tolerance: float = 1e-10  # it ends when the next step is shorter than this share of the cube's side
    iterations: int | None = None

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")
        require(self.iterations is None or self.iterations >= 1, "iterations", self.iterations, "at least 1")

    def search(self, task: Task) -> Search:
        """Returns True at a minimum, False if it stalls, and None if it gives up far above the best value."""
        return self.from_curvature(task, None)

    def from_curvature(self, task: Task, hessian: Array | None, least: float = 0.0) -> Search:
        """A guess at the Hessian lends its axes to the first differences, which then measure the bend along each.

        It ends once a step promises less than ``least``.
        """
        while math.isfinite(task.start_value):
            state = Descent(task)
            if hessian is not None and np.isfinite(hessian).all():
                state.basis, hessian = np.linalg.eigh(hessian)[1], None
            converged = yield from self._descend(state, least)
            if not converged or not _unseen(state).any():
                return converged
            # Differences cannot see a parameter that acts in steps, such as a threshold.
            leaps = Tracked(task.at(state.point, state.value))
            yield from leaps.run(functools.partial(_leaps, directions=state.basis[:, _unseen(state)]))
            if leaps.value == state.value:
                return True
            task = task.at(leaps.point, leaps.value)
        return False

    def _descend(self, state: Descent, least: float) -> Search:
        task, stalls, careful, turned = state.task, 0, True, True
        recent = deque[float](maxlen=10 + task.dim)
        for iteration in range(self.iterations) if self.iterations else itertools.count():
            faces = Faces(task, state.point)
            yield from state.differentiate(faces, central=careful)
            z = faces.nearest(state.basis, -state.slopes)
            step, slope = state.basis.dot(z), float(state.slopes.dot(z))
            task.record(iteration=iteration, current=state.point[None], current_value=state.value)
            if not math.isfinite(slope):
                return False
            gain, size, above = -slope - z.dot(z) / 2, np.abs(step).max(), state.value - task.best_known
            # A valley that is clearly not the best one is not worth finishing.
            enough = max(task.rounding * abs(state.value), 1e-22 * _height(state), 1e-7 * above, least)
            if gain <= enough or size < self.tolerance:
                if careful and (turned or not state.turn_square()):
                    return None if state.peaked and gain < 1e-7 * above else _is_smooth(state)
                turned = careful or state.turn_square()
                careful, state.bend = True, min(state.bend, 1e-5 * max(gain, enough))
                continue
            if (yield from state.line_search(faces, z, slope)):
                careful, state.bend = stalls > 0 and state.drop < 0.1 * gain, 1e-5 * state.drop
                turned &= state.drop <= 1e3 * enough
                stalls = stalls + 1 if state.drop < 1e-3 * gain or state.drop <= enough else 0
            else:
                stalls += careful
                careful, state.bend = True, min(1e-3 * state.bend, 1e-8 * gain)
            recent.append(state.value)
            lately = recent[0] - state.value if len(recent) == recent.maxlen else math.inf
            if lately < 0.02 * above:
                return None
            if _creeps(state, lately):
                return not state.blocked
            if stalls >= 3:
                return _is_smooth(state) and bool(
                    gain < max(1e-9, 10 * task.rounding) * abs(state.value) or size < 1e-8
                )
        return False


def _height(state: Descent) -> float:
    """The rise over the cube at the least curvature found: unlike the spread, it takes no notice of steep walls."""
    return min(state.task.spread, float(np.abs(state.basis).max()) ** -2) if state.bend < math.inf else 0.0


def _creeps(state: Descent, lately: float) -> bool:
    """Whether many steps gained less than 1e-11 up the steepest wall would cost, as near a flat-bottomed 0."""
    if not (lately < 1e-22 * state.task.spread and np.isfinite(state.basis).all()):
        return False
    return bool(lately * np.linalg.norm(state.basis, -2) ** 2 < 1e-22)


def _is_smooth(state: Descent) -> bool:
    """Ties that appear on the way are a sign of steps, unless the decreases have come down to rounding."""
    stepped = state.ties.all() or (state.ties & ~_unseen(state)).any()
    return bool(
        not state.blocked
        and (
            not stepped
            or state.drop
            < max(1e-11 * min(state.task.spread, 1e6 * _height(state)), state.task.rounding * abs(state.value))
        )
    )


def _unseen(state: Descent) -> Mask:
    """The columns that have shown no change from the start, and so are still whole axes."""
    return np.asarray(
        state.ties & (np.abs(state.basis).max(axis=0) >= 1) & (np.count_nonzero(state.basis, axis=0) == 1)
    )


def _leaps(task: Task, directions: Array) -> Search:
    """Steps of all sizes, both ways along each column."""
    sizes = np.outer([1, -1], 0.4 * 0.4 ** np.arange(7)).ravel()
    units = directions.T / np.abs(directions).max(axis=0)[:, None]
    yield task.start + (sizes[:, None, None] * units).reshape(-1, task.dim)
