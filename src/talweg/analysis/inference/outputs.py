"""What inference reads of a call, and the stored calls in that form."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from talweg.analysis.inference.neighbourhood import Neighbourhood
from talweg.analysis.inference.sampling import Sampling
from talweg.arrays import Array
from talweg.objectives.answers import Answer, Malformed
from talweg.objectives.moments import Moments
from talweg.search.context import Context

_NEAR = 150  # chi-squared units above the best, within which stored calls are regressed on
_DRAWN_ANEW = 0.3  # of the simulation's variance: more noise than this shows that its draws are not fixed
_LATEST = 1000  # calls that are scored again, where constraints have ranked them
_MOST_NUMBERS = 1_000_000  # in a regression, unless it needs more


def at_the_estimate(context: Context) -> Answer:
    """The best call's answer. Under noise it is the expected one, with the slopes of the search's regression."""
    answer, averaged = context.ledger.answer(context.best.entry), context.evidence.averaged
    if "numbers" not in averaged:
        return answer
    return answer._replace(
        numbers=averaged["numbers"], jacobian=averaged["slopes"] @ np.linalg.pinv(averaged["axes"]).T
    )


class Outputs:
    """A likelihood's terms; or the residuals and then, for moments, every moment. All NaN for a failure.

    They come from raw answers, since the values that a search is sent may hold a penalty.
    """

    def __init__(self, context: Context) -> None:
        self._reading, self._ledger = context.problem.reading, context.ledger
        self._averaged = context.evidence.averaged
        if isinstance(self._reading, Moments) and self._reading.exact.any():
            self._reading = _with_exact(self._reading)
        self._moments = self._reading if isinstance(self._reading, Moments) else None
        answer = at_the_estimate(context)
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
        sampling = Sampling.of_targets(
            self.centre[: len(moments.names)], moments.root, moments.covariance, moments.exact
        )
        simulated = 1 / (moments.simulation_ratio or math.inf)
        if "residual_variances" in (averaged := self._averaged):
            of_one_call = averaged["residual_variances"].mean() * (averaged["deviation"] / averaged["value_se"]) ** 2
            simulated *= of_one_call < _DRAWN_ANEW * simulated * sampling.unit  # else they have been averaged out
        return sampling.times(1 + simulated)

    def slopes(self, answer: Answer) -> Array | None:
        """Of the outputs, along the columns of a row, if the model gave them."""
        if answer.jacobian is None or (found := self._reading.slopes(answer)) is None:
            return None
        return np.vstack([found, answer.jacobian.reshape(answer.numbers.size, -1)]) if self._moments else found

    def stored(self, around: Neighbourhood, sampling: Sampling, *, latest: bool = False) -> tuple[Array, Array]:
        """Stored calls near the centre, or the ``latest`` of them, as moves along the axes and changes of outputs."""
        ledger, axes = self._ledger, around.axes
        entries = ledger.known()[-(6 * len(axes) + 4) * latest :]
        entries = entries[np.isfinite(ledger.values(entries)) & ~np.isin(entries, list(ledger.nudged))]
        units = np.where(around.ranges > 0, around.sizes, 1)
        steps = (ledger.rows(entries) - around.centre) / units
        moves = steps @ np.linalg.pinv(axes / units)
        lengths = np.linalg.norm(steps, axis=1)
        along = (np.linalg.norm(moves @ axes / units - steps, axis=1) <= 1e-6 * lengths) & (lengths > 1e-11)
        entries, moves = entries[along], moves[along]
        values = ledger.values(entries)
        if self._reading.conditions:  # which rank the calls by how far they break them
            entries, moves = entries[-_LATEST:], moves[-_LATEST:]
            values = np.array([self._reading.score(ledger.answer(entry))[0] for entry in entries.tolist()])
        order = values.argsort(kind="stable")
        near = int((values - sampling.residuals @ sampling.residuals < _NEAR * sampling.unit).sum())
        least = 3 * len(axes) + 6
        order = order[: max(near, least)]
        most = max(min(20 * len(axes) + 40, _MOST_NUMBERS // self.centre.size), least)
        order = order[np.unique(np.linspace(0, order.size - 1, min(most, order.size)).astype(int))]
        changes = np.array([self.of(ledger.answer(entry)) for entry in entries[order].tolist()])
        changes = changes.reshape(-1, self.centre.size) - self.centre
        telling = np.abs(changes[:, : sampling.count]).max(axis=1, initial=0) > 0  # not failed, nor on the same step
        return moves[order][telling], changes[telling]


def _with_exact(moments: Moments) -> Moments:
    """With a residual for each exact target, of a size like that of the others. Its weight changes no result."""
    assert moments.covariance is not None
    unit = Sampling.of_targets(moments.targets, moments.root, moments.covariance).unit or 1
    errors = np.sqrt(moments.covariance if moments.covariance.ndim == 1 else np.diag(moments.covariance))
    errors = np.where(errors > 0, errors, 0.01 * np.where(moments.targets != 0, np.abs(moments.targets), 1))
    weights = moments.exact * math.sqrt(unit) / errors
    return dataclasses.replace(moments, root=moments.root + (weights if moments.root.ndim == 1 else np.diag(weights)))
