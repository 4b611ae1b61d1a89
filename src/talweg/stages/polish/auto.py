"""The default polish, which picks its method from what the objective turns out to be."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from talweg.arrays import Array
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.neighbours import KINDS, Move, every_move, make
from talweg.stages.polish.greedy import Method, descend, in_turns, is_gain, over_the_reals


@dataclass(frozen=True)
class Auto(Stage):
    """Gauss-Newton or BFGS first; where they stall on a rough or flat objective, a small CMA-ES.

    With discrete parameters, that takes turns with the greedy descent and with moves that are refitted.
    """

    def search(self, task: Task) -> Search:
        return with_refits(task, over_the_reals, task.project)


def with_refits(task: Task, polish: Method, place: Callable[[Array], Array]) -> Search:
    """Besides the greedy moves it tries the nearest ones, each with a ``polish`` of the reals that may be tied to it.

    ``place`` takes moved points to where the model may be called.
    """

    def refit(move: Move, task: Task) -> Search:
        point = task.start.copy()
        make(move, point)
        point, cells = place(point[None])[0], move[0].coordinates
        if (point[cells] != task.start[cells]).any() and (value := float((yield point[None])[0])) < math.inf:
            rival = dataclasses.replace(task.at(point, value), best_known=min(task.best_known, task.start_value))
            yield from polish(rival)

    def gains(best: Tracked, move: Move) -> Search:
        before = best.value
        yield from best.run(functools.partial(refit, move))
        return is_gain(best.value, before)

    def nearest_moves(task: Task) -> Search:
        best = Tracked(task)
        for part in task.discrete:
            if part.type == "integer":
                for step in (1, -1):
                    while (yield from gains(best, (part, "step", step, 0))):
                        step *= 2
            elif part.type != "permutation":
                for move in every_move(part, KINDS[part.type][0], best.point):
                    yield from gains(best, move)

    return in_turns(task, polish, descend, nearest_moves)
