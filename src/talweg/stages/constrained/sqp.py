"""The polish under nonlinear constraints: descents over the real parameters, and moves of the discrete ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Search, Stage, Task
from talweg.stages.constrained.descent import Descent
from talweg.stages.constrained.differences import SIZES
from talweg.stages.constrained.oracle import Account, Calls, Oracle
from talweg.stages.neighbours import KINDS, Move, every_move, make


@dataclass(frozen=True)
class Sqp(Stage):
    """Each move of a discrete parameter is followed by a descent of its own, since it may break a constraint."""

    name: ClassVar[str] = "sqp"
    oracle: Oracle
    radius: float = 0.3  # of the first step, as a share of the cube's side

    def search(self, task: Task) -> Search:
        account = Account(task, self.oracle)
        converged, improved = (yield from self._descents(account, task.start)), True
        while improved:
            improved = False
            for move in _moves(task, account.point):
                point, before = account.point.copy(), account.rank
                make(move, point)
                point = self.oracle.restored(point, equalities=True)
                if (point != account.point)[move[0].coordinates].any() and (yield from account.call(point[None]))[0]:
                    found = yield from self._descents(account, point, passed=before)
                    if account.rank < before - 1e-9 * abs(before):
                        improved, converged = True, found
        return converged

    def _descents(self, account: Account, start: Array, passed: float = np.inf) -> Calls[bool]:
        """A descent may pass a better feasible point than it ends at. It then goes on from there, more carefully."""
        for radius in (self.radius, self.radius / 10, self.radius / 100):
            look = self.oracle.look(start)
            if not (look and account.task.continuous.size):
                return bool(look and look.met)
            descent = Descent(account, start, look, radius)
            converged = yield from descent.run()
            best, start = self.oracle.look(account.point), account.point
            is_elsewhere = np.abs(start - descent.point).max() > 10 * SIZES[descent.rung] + 1e-3
            if not (best and best.met and is_elsewhere and account.rank < passed):
                return converged
            if descent.look.met and descent.look.value <= best.value + descent.negligible:
                return converged
        return False


def _moves(task: Task, point: Array) -> Iterator[Move]:
    """Where each costs a descent, only the nearest."""
    for part in task.discrete:
        kinds = KINDS[part.type][: 1 if task.continuous.size else None]
        moves = [move for kind in kinds for move in every_move(part, kind, point)]
        yield from moves[-4:] if part.type == "integer" and task.continuous.size else moves
