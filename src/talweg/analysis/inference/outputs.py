"""What inference reads of a call, and the stored calls in that form."""

from __future__ import annotations

import math

import numpy as np

from talweg.analysis.inference.neighbourhood import Neighbourhood
from talweg.analysis.inference.sampling import Sampling
from talweg.arrays import Array
from talweg.calls.ledger import Ledger
from talweg.objectives.answers import Answer, Malformed
from talweg.objectives.moments import Moments
from talweg.problem import Problem

_NEAR = 150  # chi-squared units above the best, within which stored calls are regressed on
_MOST_NUMBERS = 1_000_000  # in a regression, unless it needs more


class Outputs:
    """A likelihood's terms; or the residuals and then, for moments, every moment. All NaN for a failure.

    They come from raw answers, since the values that a search is sent may hold a penalty.
    """

    def __init__(self, problem: Problem, ledger: Ledger, entry: int) -> None:
        self._reading, self._ledger, self._entry = problem.reading, ledger, entry
        self._moments = self._reading if isinstance(self._reading, Moments) else None
        answer = ledger.answer(entry)
        self._names, self._size = answer.names, answer.numbers.size
        self.centre = self._read(answer)

    def _read(self, answer: Answer) -> Array:
        value, residuals = self._reading.score(answer)
        if not math.isfinite(value):
            raise Malformed
        if residuals is None:
            return self._reading.sign * answer.numbers
        if not self._moments:
            return residuals
        if answer.names == self._names:
            return np.concatenate([residuals, answer.numbers])
        found = dict(zip(answer.names or (), answer.numbers.tolist(), strict=False))
        return np.concatenate([residuals, [found.get(name, math.nan) for name in self._names or ()]])

    def of(self, answer: Answer) -> Array:
        try:
            outputs = None if answer.failure else self._read(answer)
        except Malformed:
            outputs = None
        whole = outputs is not None and (outputs.size == self.centre.size or self._reading.kind == "likelihood")
        return outputs if whole and outputs is not None else np.full(self.centre.size, math.nan)

    def sampling(self) -> Sampling:
        if not (moments := self._moments):
            return Sampling(self.centre)
        assert moments.covariance is not None
        factor = 1 + 1 / (moments.simulation_ratio or math.inf)
        return Sampling.of_targets(self.centre[: len(moments.names)], moments.root, factor * moments.covariance)

    def stored(self, around: Neighbourhood, sampling: Sampling) -> tuple[Array, Array]:
        """Stored calls near the centre, as moves along the axes and changes of the outputs."""
        ledger, axes = self._ledger, around.axes
        entries = ledger.known()
        entries = entries[np.isfinite(ledger.values(entries))]
        units = np.where(around.ranges > 0, around.sizes, 1)
        steps = (ledger.rows(entries) - around.centre) / units
        moves = steps @ np.linalg.pinv(axes / units)
        lengths = np.linalg.norm(steps, axis=1)
        along = (np.linalg.norm(moves @ axes / units - steps, axis=1) <= 1e-6 * lengths) & (lengths > 1e-11)
        entries, moves = entries[along], moves[along]
        order = ledger.values(entries).argsort(kind="stable")
        near = int((ledger.values(entries) - ledger.scores[self._entry] < _NEAR * sampling.unit).sum())
        least = 3 * len(axes) + 6
        order = order[: max(near, least)]
        most = max(min(20 * len(axes) + 40, _MOST_NUMBERS // self.centre.size), least)
        order = order[np.unique(np.linspace(0, order.size - 1, min(most, order.size)).astype(int))]
        changes = np.array([self.of(ledger.answer(entry)) for entry in entries[order].tolist()])
        changes = changes.reshape(-1, self.centre.size) - self.centre
        telling = np.abs(changes[:, : sampling.count]).max(axis=1, initial=0) > 0  # not failed, nor on the same step
        return moves[order][telling], changes[telling]
