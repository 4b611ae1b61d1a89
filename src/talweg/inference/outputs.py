"""What inference reads of a call, and the stored calls in that form."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.calls.ledger import NO_CALL, NUDGED, repeat_tag
from talweg.inference.sampling import Sampling
from talweg.local.loss import Loss, Squares, Terms
from talweg.objectives.answers import ALL_TERMS, OBSERVATIONS, Answer, Malformed, Wants
from talweg.objectives.gmm import Gmm, shares_of
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.search.context import Context, given

_ROWS = Wants(repeat=NUDGED * 2**30, rows=True)
TERMS_AGAIN = Wants(repeat=_ROWS.repeat, terms=ALL_TERMS)  # at a point whose call kept only their sum
_DRAWN_ANEW = 0.3  # of the simulation's variance: more noise than this shows that its draws are not fixed


def at_the_estimate(context: Context, entry: int = NO_CALL) -> Answer:
    """That of an entry, by default the best. Under noise it is the expected one, with the regression's slopes."""
    answer, averaged = context.ledger.answer(entry or context.best.entry), context.evidence.averaged
    if "numbers" not in averaged:
        return answer
    return answer._replace(
        numbers=averaged["numbers"], jacobian=averaged["slopes"] @ np.linalg.pinv(averaged["axes"]).T
    )


def moments_of(context: Context, entry: int) -> Moments | None:
    """The targets, if there are any. Those of GMM have a covariance once the rows of the ``entry`` are known."""
    if not isinstance(reading := context.problem.reading, Gmm):
        return reading if isinstance(reading, Moments) else None
    answer, dependence = with_rows(context, entry), context.problem.dependence
    covariance = None if answer.rows is None else dependence.covariance_of_sum(shares_of(answer))
    return reading.moments(answer, covariance)


def with_rows(context: Context, entry: int, limit: int = 0) -> Answer:
    """An answer with its rows of conditions, if that call has been made or can be within the ``limit``."""
    ledger, row = context.ledger, context.ledger.row(entry)
    if limit > context.spent:
        context.run("check", [Lane([given(row[None], wants=_ROWS)], 1)])
    again = ledger.index.get(row.tobytes() + repeat_tag(_ROWS.repeat), NO_CALL)
    return ledger.answer(again if ledger.settled[again] and ledger.answer(again).rows is not None else entry)


class Outputs:
    """The value and a likelihood's terms; or the residuals and then, for moments, every moment. All NaN for a failure.

    The values of the ``solved`` parameters come last. All come from raw answers, since the values that a search is sent
    may hold a penalty.
    """

    def __init__(self, context: Context, entry: int) -> None:
        problem, self._ledger, self._averaged = context.problem, context.ledger, context.evidence.averaged
        self._problem, moments = problem, moments_of(context, entry)
        self.has_exact = bool(moments and moments.exact.any())
        self._moments = _with_exact(moments) if moments and self.has_exact else moments
        self._reading: Reading = self._moments or problem.reading
        self._rows = with_rows(context, entry) if isinstance(problem.reading, Gmm) else None
        answer, self.solved = at_the_estimate(context, entry), len(problem.concentration.names)
        self._names, self._terms = answer.names, int(answer.extras.get(OBSERVATIONS, 0))
        self.centre, residuals = self._read(answer), self._reading.score(answer)[1]
        self.loss: Loss = Terms(1 + self._terms) if residuals is None else Squares(residuals.size)

    def _read(self, answer: Answer) -> Array:
        return np.concatenate([self._own(answer), self._problem.concentration.values(answer)])

    def _own(self, answer: Answer) -> Array:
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
        """For GMM it takes the rows to be independent, so that the differences are the same for any groups or lags."""
        residuals = self.centre[: self.loss.size]
        if not (moments := self._moments) or moments.covariance is None:
            return Sampling(residuals)
        if moments.priors:  # Laplace's: each residual, a prior's too, has the variance 1
            return Sampling(residuals, np.ones(residuals.size))
        if self._rows:
            shares = shares_of(self._rows) @ moments.root.T
            return Sampling(residuals, shares.T @ shares, moments.root, shares=shares)
        sampling = Sampling.of_targets(residuals, moments.root, moments.covariance, moments.exact)
        sampling.degrees, sampling.bias = moments.degrees, moments.bias
        sampling.is_optimal = isinstance(moments.weights, str) and moments.weights == "optimal" and sampling.se is None
        simulated = 0.0 if self._problem.settings.draws else 1 / (moments.simulation_ratio or math.inf)
        if "residual_variances" in (averaged := self._averaged):
            of_one_call = averaged["residual_variances"].mean() * (averaged["deviation"] / averaged["value_se"]) ** 2
            simulated *= of_one_call < _DRAWN_ANEW * simulated * sampling.unit  # else they have been averaged out
        return sampling.times(1 + simulated)

    def final(self, sampling: Sampling, *, jumps: bool) -> tuple[Sampling, str]:
        """The one for the quoted errors, and how it allows for simulation. Moments that jump are simulated."""
        reading, dependence = self._problem.reading, self._problem.dependence
        if isinstance(reading, Gmm) and (shares := sampling.shares) is not None:
            is_optimal = reading.covariance is not None
            is_inverse = is_optimal and not reading.cut_short  # else J takes the form that holds under any weights
            omega = np.eye(sampling.count) if is_inverse else dependence.covariance_of_sum(shares)
            degrees = dependence.degrees(len(shares)) * dependence.balance
            return dataclasses.replace(sampling, omega=omega, degrees=degrees, is_optimal=is_optimal), ""
        if not isinstance(reading, Moments) or self._problem.settings.draws or reading.priors:
            return sampling, ""
        if reading.simulation_ratio:
            return sampling, "given" * (reading.simulation_ratio < math.inf)
        return (sampling.times(2), "assumed") if jumps else (sampling, "")

    def slopes(self, answer: Answer) -> Array | None:
        """Of the outputs, along the columns of a row, if the model gave them."""
        if self.solved or answer.jacobian is None or (found := self._reading.slopes(answer)) is None:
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
