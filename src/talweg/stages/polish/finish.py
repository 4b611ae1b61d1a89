"""The last digits of a fit whose search has already come within the tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.stages import local_fit
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.polish.faces import Faces, onto_faces
from talweg.stages.polish.least_squares import DIFFERENCE, LeastSquares
from talweg.stages.polish.surrogate import Surrogate

_MOST_STEPS, _MOST_RESTARTS, _RESTART_RADIUS = 12, 6, 0.03
_LONGEST = 0.1  # a step this long so near the end comes of slopes that vanish, as on top of a hump
_CONTRACTION = 0.3  # of each step's promise over the last, where the residuals are smooth


@dataclass(frozen=True)
class Finish(Stage):
    """Gauss-Newton on small differences, for as long as it converges as it does on smooth residuals.

    Among kinks, steps or a solver's noise it stops at once: there the last digits mean nothing, and cost most.
    """

    coarse: bool = True  # whether the start is known to be within the tolerance of a minimum

    name: ClassVar[str] = "least_squares"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best = Tracked(task)
        ended = yield from best.run(_converge)
        if ended is None:
            ended = yield from best.run(LeastSquares(derivative_free=False).search)
        settled = self.coarse
        for _ in range(_MOST_RESTARTS):
            if ended or (settled and task.start_value - best.value <= 10 * task.tolerance):
                return True
            # Among jumps a region that has closed in sees no way; a wider one may, with what is known by now.
            task, settled = task.at(best.point, best.value), True
            yield from best.run(Surrogate(_RESTART_RADIUS).search)
        return False


def _converge(task: Task) -> Search:
    """True at a minimum, False if the residuals prove rough, and None if the way is long or a call fails."""
    assert task.residuals
    point, value, promised, rough = task.start, task.start_value, np.inf, 0
    for _ in range(_MOST_STEPS):
        faces, residuals = Faces(task, point), task.residuals(point)
        turn, _ = faces.frame(np.eye(task.dim), DIFFERENCE)
        around = task.project(onto_faces(point + DIFFERENCE * (np.eye(task.dim) if turn is None else turn.T)))
        values = yield around
        if values.max() == np.inf or residuals is None:
            return None
        rises = np.array([task.residuals(near) for near in around]) - residuals
        jacobian = np.linalg.lstsq(around - point, rises, rcond=1e-12)[0].T
        gradient, hessian = 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian
        hessian += 1e-12 * np.diag(np.diag(hessian))  # along a ridge the step is then the shortest one
        step = local_fit.step_within(gradient, hessian, _LONGEST, faces.usage(np.eye(task.dim)), faces.slack)
        gain = -float(gradient @ step + step @ hessian @ step / 2)
        if not jacobian.any(axis=0).all() and (rises == 0).all(axis=0).mean() > 0.5:
            return False
        if gain <= max(1e-12 * value, 1e-16 * task.tolerance):
            return True
        if (rough := rough + (gain > _CONTRACTION * promised)) > 1:
            return None
        promised, before, trial = gain, value, task.project(onto_faces(point + step)[None])
        (found,) = yield trial
        if found == np.inf:
            return None
        if abs((value - found) / gain - 1) > 0.1:  # large residuals bend the value more than Gauss-Newton knows
            bend = found - value - gradient @ step
            share = np.clip(-(gradient @ step) / (2 * bend), 0.05, 3) if 0 < bend < np.inf else 0.3
            (second,) = yield (other := task.project(onto_faces(point + share * step)[None]))
            expected = value + share * (gradient @ step) + share**2 * bend
            rough += 2 * (not abs(second - expected) <= 0.05 * abs(value - expected))
            trial, found = (other, second) if second < found else (trial, found)
        if found < value:
            point, value = trial[0], float(found)
        if value == before or rough > 1:
            if gain <= 1e-9 * value:
                return True
            return None if np.linalg.norm(step) > _LONGEST / 2 else False
        if gain <= 1e-10 * value or value <= 1e-16 * task.tolerance:
            return True
    return None
