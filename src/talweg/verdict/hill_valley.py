"""Ends that stopped short: a ridge lies between any two optima, so an end with none before the best is no optimum."""

from __future__ import annotations

import math

import numpy as np

from talweg.calls.lanes import Lane
from talweg.search.context import Context, given
from talweg.search.optima import Agreement

_ON_THE_WAY = np.array([0.02, 0.2, 0.6])  # shares of the way from an end to the best point


class HillValley:
    def __init__(self, context: Context) -> None:
        self._context, self._followed = context, set[int]()

    def untested(self, agreement: Agreement) -> list[int]:
        """The entries of ends that could change the verdict. Equal ones can have stopped short only for roughness."""
        context = self._context
        if context.space.discrete or context.binds(context.best.entry) or agreement.flat:
            return []
        there = {end for basin in agreement.top[: 1 if agreement.rough else None] for end in basin.ends}
        tied = {end for basin in agreement.top for end in basin.ends}
        due = (end for end in context.evidence.ends if end.done and (end in tied or not agreement.confirmed))
        return list(dict.fromkeys(end.best for end in due if end not in there and end.best not in self._followed))

    def gather(self, share: int) -> None:
        """Count for the best point each end from which the value falls to it."""
        context, best = self._context, self._context.best.entry
        if not (entries := self.untested(Agreement(context))[: max(0, share) // _ON_THE_WAY.size]):
            return
        scores, (point, *ends) = context.ledger.scores, context.points([best, *entries])
        way = np.concatenate([end + np.outer(_ON_THE_WAY, point - end) for end in ends])
        context.run("check", [Lane([job := given(context.space.from_cube(way))], share)])
        self._followed.update(entries)
        roughness = context.evidence.roughness
        for entry, values in zip(entries, job.answer.reshape(len(entries), -1) if job.done else (), strict=False):
            # The further from the optimum, the more the residuals magnify their roughness.
            allowed = math.sqrt(roughness * (roughness + scores[entry] - scores[best]))
            if values.max() < math.inf and (np.diff(values, prepend=scores[entry]) < allowed).all():
                for end in (moved := [end for end in context.evidence.ends if end.best == entry and end.done]):
                    end.best, end.joined = best, True
                context.evidence.count(moved)
