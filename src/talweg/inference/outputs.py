"""What inference reads of a call, and the stored calls in that form."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.calls.ledger import NO_CALL, NUDGED, repeat_tag
from talweg.objectives.answers import ALL_TERMS, OBSERVATIONS, Answer, Malformed, Wants
from talweg.objectives.gmm import Gmm, shares_of
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.search.context import Context, given

_ROWS = Wants(repeat=NUDGED * 2**30, rows=True)
TERMS_AGAIN = Wants(repeat=_ROWS.repeat, terms=ALL_TERMS)  # at a point whose call kept only their sum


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
    """The residuals, and then the values of the ``solved`` parameters. All NaN for a failure.

    They come from raw answers, since the values that a search is sent may hold a penalty.
    """

    def __init__(self, context: Context, answer: Answer, reading: Reading) -> None:
        self._ledger, self._concentration, self._reading = context.ledger, context.problem.concentration, reading
        self._answer, self.solved = answer, len(self._concentration.names)
        self.centre = self._read(answer)

    def _read(self, answer: Answer) -> Array:
        value, residuals = self._reading.score(answer)
        if not math.isfinite(value):
            raise Malformed
        return np.concatenate([self._own(answer, value, residuals), self._concentration.values(answer)])

    def _own(self, answer: Answer, value: float, residuals: Array | None) -> Array:
        assert residuals is not None
        return residuals

    def of(self, answer: Answer) -> Array:
        try:
            if not answer.failure and (outputs := self._read(answer)).size == self.centre.size:
                return outputs
        except Malformed:
            pass
        return np.full(self.centre.size, math.nan)

    def slopes(self, answer: Answer) -> Array | None:
        """Along the columns of a row, if the model gave them."""
        return None if self.solved or answer.jacobian is None else self._reading.slopes(answer)

    def latest(self, count: int) -> Array:
        """How the outputs of the last calls differ from the centre's."""
        ledger = self._ledger
        entries = [entry for entry in ledger.known()[-count:].tolist() if entry not in ledger.nudged]
        changes = np.array([self.of(ledger.answer(entry)) for entry in entries]) - self.centre
        return np.asarray(changes[np.isfinite(changes[:, 0])])


class MomentOutputs(Outputs):
    """With every moment after the residuals."""

    def _own(self, answer: Answer, value: float, residuals: Array | None) -> Array:
        numbers, names = answer.numbers, self._answer.names
        if answer.names != names:
            found = dict(zip(answer.names or (), numbers.tolist(), strict=False))
            numbers = np.array([found.get(name, math.nan) for name in names or ()])
        return np.concatenate([super()._own(answer, value, residuals), numbers])

    def slopes(self, answer: Answer) -> Array | None:
        found = super().slopes(answer)
        return (
            None if found is None else np.vstack([found, np.asarray(answer.jacobian).reshape(answer.numbers.size, -1)])
        )


class TermOutputs(Outputs):
    """With the value and a likelihood's terms in place of residuals. The terms are NaN if a call did not keep them."""

    @property
    def terms(self) -> int:
        return int(self._answer.extras.get(OBSERVATIONS, 0))

    def _own(self, answer: Answer, value: float, residuals: Array | None) -> Array:
        whole = answer.numbers.size == self.terms
        return np.append(value, self._reading.sign * answer.numbers if whole else np.full(self.terms, math.nan))
