"""The descent over real parameters that the default polish and the checks share."""

from __future__ import annotations

from talweg.stages.base import Search, Task, Tracked
from talweg.stages.evolution import evolve, usual_population
from talweg.stages.polish.bfgs import Bfgs
from talweg.stages.polish.least_squares import LeastSquares


def polish_reals(task: Task) -> Search:
    """Gauss-Newton where residuals are known, else BFGS; whatever stalls hands on, at last to a small CMA-ES."""
    best = Tracked(task)
    for method in (LeastSquares(), Bfgs()):
        if task.residuals or not method.needs_residuals:
            ended = yield from best.run(method.search)
            if ended is not False:
                return ended
    return (yield from best.run(without_slopes))


def without_slopes(task: Task) -> Search:
    return evolve(task, task.start, 0.07, usual_population(task.dim), 1e-10, 1)
