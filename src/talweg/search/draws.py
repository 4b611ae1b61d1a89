"""The drawn starts: points spread evenly over the space, which are polished in their order whatever their values."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context, given
from talweg.search.polisher import Polisher
from talweg.space.restoration import restored
from talweg.stages.scan.samples import Sobol

_BLOCK = 256  # points of one sequence
_MOST_REFUSED = 64  # blocks in a row with no point that is feasible and new


class Draws:
    """Where the model fails no search can start, so shares of starts are those of the rest of the space."""

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher, self._rows = context, polisher, deque[np.ndarray]()

    @property
    def waiting(self) -> int:
        """The drawn starts that are not counted yet: the first that has not ended, and all after it."""
        ranks = [end.drawn for end in self._context.evidence.ends if end.drawn]
        first = min((job.drawn for job in self._polisher.queue if job.drawn), default=math.inf)
        return sum(rank >= first for rank in ranks)

    def add(self, count: int, share: int) -> None:
        """Queue so many polishes, as far as ``share`` calls find points that work."""
        context, limit = self._context, self._context.spent + share
        rank = max((end.drawn for end in context.evidence.ends), default=0)
        while (wanted := min(count, limit - context.spent)) > 0 and self._has(wanted):
            rows, before = np.array([self._rows.popleft() for _ in range(wanted)]), context.spent
            context.spend("polish", [given(rows, EACH_POINT)], wanted, 1)
            for entry in map(context.ledger.find, rows):
                if context.ledger.scores[entry] < math.inf:
                    rank, count = rank + 1, count - 1
                    self._polisher.add(Start(entry, f"drawn {context.marker}.{rank}"), drawn=rank)
            limit -= wanted * (context.spent == before)  # lest a small space of known failures be drawn for ever

    def _has(self, count: int) -> bool:
        context, space = self._context, self._context.space
        for _ in range(_MOST_REFUSED + count // _BLOCK):
            if len(self._rows) >= count:
                break
            points = next(context.job(Sobol(_BLOCK), _BLOCK).search)
            rows = space.from_cube(points)
            if space.cheap and not (rows := rows[space.allows(rows)]).size:  # too thin to be hit by chance
                rows = space.from_cube(np.array([restored(space, point, equalities=True) for point in points[:count]]))
            self._rows.extend(rows[space.allows(rows)])
        return len(self._rows) >= count
