"""Nonlinear constraints on what a model returns, which the standard errors treat as equalities where they bind."""

from __future__ import annotations

import functools
import math

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker, Pay, changed, one_call
from talweg.local.design import Calls, differences
from talweg.objectives.answers import Answer, Malformed
from talweg.objectives.moments import Moments
from talweg.problem import Problem

_STEP = 1e-4  # of a parameter's size


class Ties:
    """Exact targets are none of them, since they have sampling errors; nor are cheap constraints, which cost no call.

    With the ``multipliers``, the objective and the ``gaps`` add up to the Lagrangian, whose Hessian along the
    constraints takes in their curvature.
    """

    def __init__(self, problem: Problem, row: Array, answer: Answer) -> None:
        self._problem, self._row, self._answer = problem, row, answer
        self.texts: list[str] = []
        self._places, self.multipliers = np.arange(0), np.empty(0)
        if problem.conditions:
            found, cheap = problem.conditions.measure(row, answer), problem.space.cheap
            first = int(problem.reading.exact.sum()) if isinstance(problem.reading, Moments) else 0
            last = found.gaps.size - (cheap.measure(row).gaps.size if cheap else 0)
            self._places = first + np.flatnonzero(found.binding[first:last])
            self.texts = [found.texts[place] for place in self._places]

    def read(self, row: Array, answer: Answer) -> Array:
        """The value to minimise, and then the gaps. NaN for a failure."""
        conditions, reading = self._problem.conditions, self._problem.reading
        try:
            if conditions and not answer.failure:
                return np.concatenate([[reading.score(answer)[0]], conditions.measure(row, answer).gaps[self._places]])
        except Malformed:
            pass
        return np.full(1 + self._places.size, math.nan)

    def term(self, row: Array, answer: Answer) -> float:
        """What the Lagrangian adds to the objective's change."""
        return float(self.multipliers @ (self.read(row, answer) - self.read(self._row, self._answer))[1:])

    def normals(self, ask: Asker) -> Calls[Array]:
        """The constraints' gradients, as far as the axes reach."""
        centre, axes, call = self.read(self._row, self._answer), ask.around.axes, functools.partial(ask, read=self.read)
        found = np.nan_to_num((yield from differences(call, centre, _STEP * axes, ask.around.room)).slopes.T) / _STEP
        self.multipliers = -np.linalg.lstsq(found[1:].T, found[0])[0]
        return np.asarray(found[1:] @ np.linalg.solve(axes @ axes.T, axes))

    def are_uncertain(self, pay: Pay) -> bool:
        """Whether one of them depends on an uncertain fixed value. These calls have been made."""
        uncertain, fixed = self._problem.uncertain, self._problem.settings.fixed
        moves, variances = uncertain.moves(fixed)
        found = pay(
            [one_call(0 * self._row, changed(uncertain.moved(fixed, m)), self.read) for m in moves[variances > 0]]
        )
        return any((np.abs(there[0] - self.read(self._row, self._answer))[1:] > 0).any() for there in found)
