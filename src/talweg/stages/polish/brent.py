"""The polish for one parameter."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.polish.scipy_adapter import FIRST_STEP, Evaluate, confirmed

_FIRST_BRACKET = 0.01  # of the cube's side


@dataclass(frozen=True)
class Brent(Stage):
    """Walks downhill until a minimum is bracketed; then SciPy's parabolic and golden-section steps close in.

    Source: Brent (1973), Algorithms for Minimization without Derivatives, chapter 5.
    """

    tolerance: float = 1e-10  # as a share of the cube's side

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.tolerance > 0, "tolerance", self.tolerance, "positive")

    def review(self, dim: int, budget: int | None) -> list[str]:
        if dim > 1:
            raise ValueError(f'method: brent searches one parameter, and there are {dim}; use "nelder_mead" or "auto"')
        return []

    def search(self, task: Task) -> Search:
        return confirmed(task, self._solve, 10 * self.tolerance, FIRST_STEP)

    def _solve(self, task: Task, evaluate: Evaluate) -> bool:
        from scipy.optimize import minimize_scalar

        middle, value, step = task.start, task.start_value, _FIRST_BRACKET
        while True:
            ends = np.clip(middle + np.array([[-step], [step]]), 0, 1)
            values = evaluate(ends)
            if values.min() >= value:
                break
            middle, value, step = ends[values.argmin()], values.min(), 1.6 * step
        iterations = itertools.count(1)

        def objective(offset: float) -> float:
            """Of the offset, because SciPy's tolerance grows with the size of the argument."""
            (found,) = evaluate(point := middle[None] + offset)
            task.record(iteration=next(iterations), current=point, current_value=found)
            return float(found)

        bracket = (ends - middle).ravel()
        return bool(minimize_scalar(objective, bounds=bracket, options={"xatol": self.tolerance}).success)
