"""SciPy's limited-memory quasi-Newton polish."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.local.design import as_outputs, at_once
from talweg.local.faces import Faces
from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.polish.scipy_adapter import FIRST_STEP, Evaluate, confirmed, recorder

_OUT_OF_ITERATIONS = 1  # SciPy's status


@dataclass(frozen=True)
class Lbfgsb(Stage):
    """L-BFGS-B on the user's gradient, or else on central differences that are evaluated as one batch.

    Source: Byrd, Lu, Nocedal and Zhu (1995), SIAM J. Sci. Comput. 16, 1190.
    """

    memory: int = 10  # the steps that the curvature is estimated from
    difference: float = 1e-6  # as a share of the cube's side
    iterations: int | None = None

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(1 <= self.memory <= 1000, "memory", self.memory, "from 1 to 1,000")
        require(1e-14 <= self.difference <= 0.1, "difference", self.difference, "from 1e-14 to 0.1")
        require(self.iterations is None or self.iterations >= 1, "iterations", self.iterations, "at least 1")

    def search(self, task: Task) -> Search:
        return confirmed(task, self._solve, self.difference)

    def _gradient(self, task: Task, evaluate: Evaluate, point: Array, value: float) -> Array:
        given = task.gradient and task.gradient(point)
        if given is not None and np.isfinite(given).all():
            return given

        def call(steps: Array) -> Array:
            return as_outputs(evaluate(np.clip(point + steps, 0, 1)))

        room, steps = Faces.of_box(point, 1 - point).room, self.difference * np.eye(task.dim)
        return np.asarray(np.nan_to_num(at_once(call, np.array([value]), steps, room).slopes[:, 0]) / self.difference)

    def _solve(self, task: Task, evaluate: Evaluate) -> bool:
        from scipy.optimize import minimize

        # The solver's first step is the gradient itself, so the objective's unit must not decide its length.
        unit = float(np.abs(self._gradient(task, evaluate, task.start, task.start_value)).max()) / FIRST_STEP
        if not 0 < unit < math.inf:
            return unit == 0

        def objective(point: Array) -> tuple[float, Array]:
            (value,) = evaluate(point[None])
            if value == math.inf:  # a wall that sends the line search back; infinity would end it
                away = point - task.start
                return float(away @ away), 2 * away
            return (value - task.start_value) / unit, self._gradient(task, evaluate, point, value) / unit

        found = minimize(
            objective,
            task.start,
            method="L-BFGS-B",
            jac=True,
            bounds=[(0, 1)] * task.dim,
            callback=recorder(task, lambda scaled: task.start_value + unit * scaled),
            options={
                "maxcor": self.memory,
                "maxiter": self.iterations or sys.maxsize,
                "maxfun": sys.maxsize,
                "ftol": 0,
                "gtol": 1e-12,
                "maxls": 10,
            },
        )
        return bool(found.status != _OUT_OF_ITERATIONS)
