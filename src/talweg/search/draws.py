"""The drawn starts: points spread evenly over the space, which are polished in their order whatever their values."""

from __future__ import annotations

import itertools
import math
from collections import deque

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import DEVIATIONS, FAR, TINY
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.stopping import needed
from talweg.space.restoration import restored
from talweg.stages.scan.samples import Sobol

_BLOCK = 256  # points of one sequence
_FIRST_STEP = 0.05  # of the cube's diagonal
_OWN_SIZES = 2  # from an optimum to the rim of its own box; such a size is at least a few standard errors
_TOO_WIDE = 20  # times that distance: a range that the drawn starts cover too thinly
_MOST_REFUSED = 64  # blocks in a row with no point that is feasible and new


class Draws:
    """Where the model fails no search can start, so shares of starts are those of the rest of the space."""

    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher, self._rows = context, polisher, deque[Array]()

    @property
    def waiting(self) -> int:
        """The drawn starts that are not counted yet: the first that has not ended, and all after it."""
        ranks = [end.drawn for end in self._context.evidence.ends if end.drawn]
        first = min((job.drawn for job in self._polisher.queue if job.drawn), default=math.inf)
        return sum(rank >= first for rank in ranks)

    def add(self, count: int, share: int) -> None:
        """Queue so many polishes, as far as ``share`` calls find points that work.

        Gauss-Newton begins with short steps, lest it leap out of a small valley before it has seen it.
        """
        context, limit = self._context, self._context.spent + share
        radius = min(FAR, _FIRST_STEP * math.sqrt(context.dim)) if context.problem.has_residuals else FAR
        rank = max((end.drawn for end in context.evidence.ends), default=0)
        while (wanted := min(count, limit - context.spent)) > 0 and self._has(wanted):
            before, rows = context.spent, [self._rows.popleft() for _ in range(wanted)]
            if context.wide and not all(map(context.entry_at, rows)):  # some will fail, and the workers are there
                rows_ahead = itertools.islice(self._rows, max(0, context.width - wanted))
                context.working("polish", np.array([*rows, *rows_ahead]), EACH_POINT, limit - before)
            for entry in context.working("polish", np.array(rows), EACH_POINT, wanted):
                rank, count = rank + 1, count - 1
                self._polisher.add(Start(entry, f"drawn {context.marker}.{rank}"), radius, drawn=rank, alone=True)
            limit -= wanted * (context.spent == before)  # lest a small space of known failures be drawn for ever

    def nearby(self, agreement: Agreement) -> Array | None:
        """Half the sides of a box about the optimum, on its own scale, if starts there are due.

        Bounds that are orders of magnitude too wide leave a valley beside the optimum next to no share of the draws.
        """
        context, found, point = self._context, self._context.evidence.examination, agreement.basins[0].point
        if found.nearby or not found.surroundings or agreement.flat or not context.may_draw:
            return None
        real, slopes = context.space.continuous, np.abs(context.space.slopes(point))
        sizes = np.abs(context.ledger.row(context.best.entry)[context.space.free])[real] / (slopes[real] + TINY)
        errors = np.resize(found.errors or 0, context.dim)[real]
        sides = np.zeros(context.dim)
        sides[real] = _OWN_SIZES * np.maximum(sizes, DEVIATIONS * errors)
        sides[sides > 1 / _TOO_WIDE] = 0
        return sides if sides.any() else None

    def add_nearby(self, sides: Array, share: int) -> None:
        """They are guided starts, since the optimum chose them."""
        context = self._context
        shares = 2 * next(context.job(Sobol(needed(1)), needed(1)).search) - 1
        rows = context.space.from_cube(context.points([context.best.entry]) + sides * shares)
        for entry in context.working("polish", rows, None, share):
            self._polisher.add(Start(entry, None), FAR * float(sides.max()), alone=True)
        context.evidence.examination.nearby = share >= len(rows)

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
