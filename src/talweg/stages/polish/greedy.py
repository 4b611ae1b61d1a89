"""The polish for discrete parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ROUNDING
from talweg.stages.base import Search, Stage, Task, Tracked
from talweg.stages.neighbours import KINDS, Move, every_move, make
from talweg.stages.polish.descents import polish_reals

Method = Callable[[Task], Search]

_LARGEST_BATCH = 64
_LEVELS = max(map(len, KINDS.values()))


@dataclass(frozen=True)
class Greedy(Stage):
    """Takes any move of a discrete parameter that helps, until none does, in turns with a polish of the reals.

    Larger neighbourhoods are searched only when the smaller ones are used up.
    Source: Mladenović and Hansen (1997), Comput. Oper. Res. 24, 1097.
    """

    def search(self, task: Task) -> Search:
        return in_turns(task, over_the_reals, descend)


def over_the_reals(task: Task) -> Search:
    return Tracked(task).run(polish_reals, smooth=True)


def in_turns(task: Task, polish: Method, *moves: Method) -> Search:
    """``polish`` the real parameters and make discrete ``moves``, until those gain nothing."""
    if not task.discrete:
        return (yield from polish(task))
    if not task.continuous.size:
        return (yield from descend(task))
    best = Tracked(task)
    while True:
        converged = yield from best.run(polish)
        before = best.value
        for method in moves:
            yield from best.run(method)
        if not is_gain(best.value, before):
            return converged


def descend(task: Task) -> Search:
    """Walk to a point that none of its discrete neighbours beats."""
    walk, level = _Walk(task), 0
    while level < _LEVELS:
        level = 0 if (yield from walk.sweep(level)) else level + 1
    return walk.value < np.inf


def is_gain(value: float, before: float) -> bool:
    """Whether a value is lower by more than rounding, which also tells one tour from its mirror image."""
    return value < before and before - value > ROUNDING * abs(value)


class _Walk:
    def __init__(self, task: Task) -> None:
        self._task, self.point, self.value = task, task.start, task.start_value
        self._gains = 0

    def _moves(self, level: int) -> Iterator[tuple[Move, ...]]:
        parts = self._task.discrete
        for part in (parts[i] for i in self._task.rng.permutation(len(parts))):
            for kind in KINDS[part.type][level : level + 1]:
                moves = every_move(part, kind, self.point)
                if part.type == "subset":  # in their own order, the first items would win every time
                    listed = list(moves)
                    moves = (listed[i] for i in self._task.rng.permutation(len(listed)))
                yield from zip(moves)
        if level == 1:  # two integers may only improve together
            for one, other in itertools.combinations([part for part in parts if part.type == "integer"], 2):
                yield from (((one, "step", i, 0), (other, "step", j, 0)) for i in (1, -1) for j in (1, -1))

    def sweep(self, level: int) -> Search:
        """Try each move of a level once; True if any helped. Batches grow for as long as none does."""
        moves, gains, size = self._moves(level), self._gains, self._task.width
        while batch := list(itertools.islice(moves, size)):
            points = np.repeat(self.point[None], len(batch), axis=0)
            for point, together in zip(points, batch, strict=True):
                for move in together:
                    make(move, point)
            values = yield points
            size = max(self._task.width, min(size + size // 4 + 1, _LARGEST_BATCH))
            if is_gain(value := float(values.min()), self.value):
                self._accept(points[values.argmin()], value)
                size = self._task.width
        return self._gains > gains

    def _accept(self, point: Array, value: float) -> None:
        self.point, self.value, self._gains = self._task.project(point[None])[0], value, self._gains + 1
        self._task.record(iteration=self._gains, current=self.point[None], current_value=value)
