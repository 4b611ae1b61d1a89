"""What inference reads of a call, and the stored calls in that form."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from talweg.analysis.inference.sampling import Sampling
from talweg.arrays import Array
from talweg.local.loss import Loss, Squares, Terms
from talweg.objectives.answers import OBSERVATIONS, Answer, Malformed
from talweg.objectives.moments import Moments
from talweg.search.context import Context

_DRAWN_ANEW = 0.3  # of the simulation's variance: more noise than this shows that its draws are not fixed


def at_the_estimate(context: Context) -> Answer:
    """The best call's answer. Under noise it is the expected one, with the slopes of the search's regression."""
    answer, averaged = context.ledger.answer(context.best.entry), context.evidence.averaged
    if "numbers" not in averaged:
        return answer
    return answer._replace(
        numbers=averaged["numbers"], jacobian=averaged["slopes"] @ np.linalg.pinv(averaged["axes"]).T
    )


class Outputs:
    """The value and a likelihood's terms; or the residuals and then, for moments, every moment. All NaN for a failure.

    They come from raw answers, since the values that a search is sent may hold a penalty.
    """

    def __init__(self, context: Context) -> None:
        self._reading, self._ledger = context.problem.reading, context.ledger
        self._averaged = context.evidence.averaged
        self.has_exact = isinstance(self._reading, Moments) and bool(self._reading.exact.any())
        if isinstance(self._reading, Moments) and self.has_exact:
            self._reading = _with_exact(self._reading)
        self._moments = self._reading if isinstance(self._reading, Moments) else None
        answer = at_the_estimate(context)
        self._names, self._terms = answer.names, int(answer.extras.get(OBSERVATIONS, 0))
        self.centre, residuals = self._read(answer), self._reading.score(answer)[1]
        self.loss: Loss = Terms(1 + self._terms) if residuals is None else Squares(residuals.size)

    def _read(self, answer: Answer) -> Array:
        value, residuals = self._reading.score(answer)
        if not math.isfinite(value):
            raise Malformed
        if residuals is None:
            whole = answer.numbers.size == self._terms
            return np.append(value, self._reading.sign * answer.numbers if whole else np.full(self._terms, math.nan))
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
        whole = outputs is not None and outputs.size == self.centre.size
        return outputs if whole and outputs is not None else np.full(self.centre.size, math.nan)

    def sampling(self) -> Sampling:
        if not (moments := self._moments) or moments.covariance is None:
            return Sampling(self.centre[: self.loss.size])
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

    def latest(self, count: int) -> Array:
        """How the outputs of the last calls differ from the centre's."""
        ledger = self._ledger
        entries = [entry for entry in ledger.known()[-count:].tolist() if entry not in ledger.nudged]
        changes = np.array([self.of(ledger.answer(entry)) for entry in entries]) - self.centre
        return np.asarray(changes[np.isfinite(changes[:, 0])])


def _with_exact(moments: Moments) -> Moments:
    """With a residual for each exact target, of a size like that of the others. Its weight changes no result."""
    assert moments.covariance is not None
    unit = Sampling.of_targets(moments.targets, moments.root, moments.covariance).unit or 1
    errors = np.sqrt(moments.covariance if moments.covariance.ndim == 1 else np.diag(moments.covariance))
    errors = np.where(errors > 0, errors, 0.01 * np.where(moments.targets != 0, np.abs(moments.targets), 1))
    weights = moments.exact * math.sqrt(unit) / errors
    return dataclasses.replace(moments, root=moments.root + (weights if moments.root.ndim == 1 else np.diag(weights)))
