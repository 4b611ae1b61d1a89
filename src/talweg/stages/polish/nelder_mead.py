"""The simplex polish."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.polish.scipy_adapter import FIRST_STEP, Evaluate, confirmed, recorder


@dataclass(frozen=True)
class NelderMead(Stage):
    """SciPy's Nelder-Mead, with the coefficients that Gao and Han fitted to the number of parameters.

    Sources: Nelder and Mead (1965), Comput. J. 7, 308; Gao and Han (2012), Comput. Optim. Appl. 51, 259.
    """

    step_size: float = FIRST_STEP  # the first simplex's edge, as a share of the cube's side
    tolerance: float = 1e-9  # it ends when the simplex is smaller than this

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(0 < self.step_size <= 0.5, "step_size", self.step_size, "above 0 and at most 0.5")
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")

    def search(self, task: Task) -> Search:
        return confirmed(task, self._solve, 10 * self.tolerance, self.step_size)

    def _solve(self, task: Task, evaluate: Evaluate) -> bool:
        from scipy.optimize import minimize

        edges = np.diag(np.where(task.start > 0.5, -self.step_size, self.step_size))
        simplex = np.vstack([task.start, task.start + edges])
        evaluate(simplex)  # as one parallel batch; the solver then gets them for nothing
        options = {"initial_simplex": simplex, "xatol": self.tolerance, "fatol": math.inf, "adaptive": task.dim > 2}
        found = minimize(
            lambda point: evaluate(point[None])[0],
            task.start,
            method="Nelder-Mead",
            bounds=[(0, 1)] * task.dim,
            callback=recorder(task),
            options=options | {"maxiter": math.inf, "maxfev": math.inf},
        )
        return bool(found.success)
