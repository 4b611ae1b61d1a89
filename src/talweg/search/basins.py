"""Whether a point is plainly on its way to a known optimum, so that a search from it need not go on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.rules import RULES
from talweg.stages.base import Search

_MOST_BASINS = 8


class _Bottom(NamedTuple):
    entry: int
    point: Array
    jacobian: Array
    inverse: Array


class Basins:
    """The linear models of the residuals at the optima found so far, fitted to the calls nearest to each."""

    def __init__(self, context: Context) -> None:
        self._context, self._bottoms = context, list[_Bottom]()
        ledger, dim = context.ledger, context.dim
        if not context.problem.has_residuals or context.space.discrete or context.evidence.noise:
            return
        entries = ledger.known()
        entries = entries[ledger.values(entries) < np.inf]
        points = context.points(entries)
        for basin in [basin for basin in Agreement(context).basins if basin.converged][:_MOST_BASINS]:
            distances = np.linalg.norm(points - basin.point, axis=1)
            near = np.flatnonzero((distances > 1e-9) & (distances < 1e-3))
            near = near[distances[near].argsort(kind="stable")[: 5 * dim]]
            centre = ledger.residuals[basin.entry]
            rises = [ledger.residuals[entry] for entry in entries[near].tolist()]
            if len(near) < dim or any(rise.shape != centre.shape for rise in rises):
                continue
            lengths = distances[near, None]
            slopes, _, rank, _ = np.linalg.lstsq(
                (points[near] - basin.point) / lengths, (rises - centre) / lengths, 1e-2
            )
            if rank == dim == np.linalg.matrix_rank(slopes, rtol=1e-6):
                self._bottoms.append(_Bottom(basin.entry, basin.point, slopes.T, np.linalg.pinv(slopes.T)))

    def drawing(self, entry: int) -> int:
        """The optimum on which a Newton step from this entry would close in, in every parameter; else ``NO_CALL``."""
        ledger = self._context.ledger
        for bottom in self._bottoms:
            centre, found = ledger.residuals[bottom.entry], ledger.residuals[entry]
            if ledger.scores[entry] < ledger.scores[bottom.entry] or found.shape != centre.shape:
                continue
            away = self._context.points([entry])[0] - bottom.point
            expected = bottom.jacobian @ away
            missed, size = found - centre - expected, np.linalg.norm(expected)
            # A parameter that happens to be right already may miss by a little of what the others do.
            slack = np.minimum(0.1 * size * np.linalg.norm(bottom.inverse, axis=1), RULES.same_point)
            closes_in = (np.abs(bottom.inverse @ missed) <= RULES.basin_miss * np.abs(away) + slack).all()
            if closes_in and np.linalg.norm(missed) <= RULES.basin_miss * size:
                return bottom.entry
        return NO_CALL

    def watch(self, job: Job) -> Job:
        """End a polish at the optimum that draws it, as soon as one does."""
        if self._bottoms:
            job.search = self._until_drawn(job, job.search)
        return job

    def _until_drawn(self, job: Job, search: Search) -> Search:
        values, checked = None, job.best
        while True:
            if checked != (checked := job.best) and (bottom := self.drawing(job.best)):
                job.best = bottom
                search.close()
                return True
            try:
                points = search.send(values)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            values = yield points
