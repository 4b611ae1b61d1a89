"""The default's polish of one number, while calls are dear."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.polish.bfgs import Bfgs
from talweg.stages.polish.local import without_slopes
from talweg.stages.polish.surrogate import Walk

# Beyond these, differences are the quicker way.
_MOST_STEPS, _LEAST_RADIUS = 18, 1e-3  # a parameter, besides some for each entry of the Hessian; and in the cube
_LEAST_GAIN = 1e-7  # of the spread, in a hurry
_SETTLED = 5e-4  # of the spread: a gain this small in two calls a parameter leaves only the last digits


@dataclass(frozen=True)
class Relay(Stage):
    """Wide steps on a fitted quadratic, which see through ripples; then BFGS, which can tell a minimum from a ledge."""

    radius: float
    alone: bool
    hurried: bool  # leave the last digits for later, and claim no minimum

    name: ClassVar[str] = "surrogate"
    smooth: ClassVar[bool] = True

    def search(self, task: Task) -> Search:
        best, walk = Tracked(task), Walk(task, self.radius, alone=self.alone)
        ended = yield from best.run(lambda _: walk.run(_LEAST_RADIUS, (_MOST_STEPS + 2 * task.dim) * task.dim))
        lately = walk.values[-min(len(walk.values), 2 * task.dim + 1)] - walk.value
        # The best point known may lie in a valley narrower than any of those steps.
        unmoved = walk.value == task.start_value <= task.best_known
        if not unmoved and (ended is None or (self.hurried and (ended or lately <= _SETTLED * task.spread))):
            return None
        least = self.hurried * _LEAST_GAIN * task.spread
        ended = yield from best.run(lambda task: Bfgs().from_curvature(task, walk.hessian, least))
        if self.hurried or ended is not False:
            return None if self.hurried else ended
        return (yield from best.run(without_slopes))
