"""The default polish, which picks its method from what the objective turns out to be."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.neighbours import KINDS, Move, every_move, make
from talweg.stages.polish.descents import polish_reals
from talweg.stages.polish.greedy import descend, in_turns, is_gain


@dataclass(frozen=True)
class Auto(Stage):
    """Gauss-Newton or BFGS first; where they stall on a rough or flat objective, a small CMA-ES.

    With discrete parameters, that takes turns with the greedy descent and with moves that are refitted.
    """

    def search(self, task: Task) -> Search:
        return in_turns(task, descend, _with_refits)


def _with_refits(task: Task) -> Search:
    """Try the nearest discrete moves, each followed by a polish of the reals that may be tied to it."""
    best = Tracked(task)
    for part in task.discrete:
        if part.type == "integer":
            for step in (1, -1):
                while (yield from _refit(best, (part, "step", step, 0))):
                    step *= 2
        elif part.type != "permutation":
            for move in every_move(part, KINDS[part.type][0], best.point):
                yield from _refit(best, move)


def _refit(best: Tracked, move: Move) -> Search:
    """True if the move, once the reals are polished, beats the best point."""

    def search(task: Task) -> Search:
        point = task.start.copy()
        make(move, point)
        point, cells = task.project(point[None])[0], move[0].coordinates
        if (point[cells] != task.start[cells]).any() and (value := float((yield point[None])[0])) < math.inf:
            rival = dataclasses.replace(task.at(point, value), best_known=min(task.best_known, task.start_value))
            yield from Tracked(rival).run(polish_reals, smooth=True)

    before = best.value
    yield from best.run(search)
    return is_gain(best.value, before)
