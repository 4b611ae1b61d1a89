"""The question's side of an objective: how a number, a likelihood or residuals become the value to minimise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from talweg.arrays import Array
from talweg.objectives.answers import Answer, Malformed, Wants, described, numbers


class Reading(Protocol):
    kind: str  # value, likelihood, residuals or moments
    sign: float  # the user's value is sign * the value that is minimised

    @staticmethod
    def parse(returned: Any, wants: Wants, /) -> float | Answer:
        """Runs where the model does, so it must not depend on the question."""

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        """The value to minimise and, for a sum of squares, the residuals. Raises ``Malformed``."""

    def identity(self) -> Any:
        """All that shapes the value or the standard errors, as it was given: the same on every processor."""


def is_scalar(kind: str) -> bool:
    return kind in ("value", "likelihood")


@dataclass
class Value:
    """One number."""

    sign: float = 1.0
    kind: str = "value"

    @staticmethod
    def parse(returned: Any, wants: Wants, /) -> float | Answer:
        array = numbers(returned, "a number")
        if array.size > 1:
            raise Malformed(
                f"returned a vector of {array.size} numbers, {described(returned)}, where one number is due; "
                "sum them, or use least_squares for residuals"
            )
        return float(array[0])

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        return self.sign * _total(answer.numbers), None

    def identity(self) -> Any:
        return self.kind, self.sign


@dataclass
class Likelihood(Value):
    """Minus a log-likelihood (the log-likelihood when maximising), whole or by observation."""

    kind: str = "likelihood"

    @staticmethod
    def parse(returned: Any, wants: Wants, /) -> float | Answer:
        terms = numbers(returned, "a number, or one for each observation,")
        return Answer(terms) if wants.terms and terms.size > 1 else _total(terms)


@dataclass
class Residuals(Value):
    """A vector whose sum of squares is the value."""

    kind: str = "residuals"

    @staticmethod
    def parse(returned: Any, wants: Wants, /) -> float | Answer:
        return Answer(numbers(returned, "a vector of residuals"))

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        return sum_of_squares(answer.numbers)


@np.errstate(all="ignore")
def _total(terms: Array) -> float:
    return float(terms.sum())


@np.errstate(all="ignore")
def sum_of_squares(residuals: Array) -> tuple[float, Array]:
    return float(np.square(residuals).sum()), residuals
