"""The question's side of an objective: how a number, a likelihood or residuals become the value to minimise."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief
from talweg.objectives.answers import OBSERVATIONS, Answer, Malformed, Wants, described, named_answer, numbers
from talweg.objectives.conditions import Conditions
from talweg.tables.labels import leaves

if TYPE_CHECKING:
    from talweg.space.priors import Priors


class Reading(Protocol):
    kind: str  # value, likelihood, residuals or moments
    sign: float  # the user's value is sign * the value that is minimised
    conditions: Conditions | None  # the nonlinear constraints, which a problem sets on its own copy
    priors: Priors | None  # likewise

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        """Runs where the model does, so it knows nothing of the question but which long arrays are ``needed``."""

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        """The value to minimise and, for a sum of squares, the residuals. Raises ``Malformed``."""

    def form(self, answer: Answer, /) -> dict[str, object]:
        """What must be the same in every answer, by the word for it."""

    def outputs(self, answer: Answer, /) -> Mapping[str, float]:
        """The numbers that a constraint may name."""

    def slopes(self, answer: Answer, /) -> Array | None:
        """Of the residuals along a row's columns, if the answer holds a Jacobian."""

    def identity(self) -> Any:
        """All that shapes the value or the standard errors, as it was given: the same on every processor."""


def is_scalar(kind: str) -> bool:
    return kind in ("value", "likelihood")


@dataclass
class Value:
    """One number. This and the readings below may also come in a dict, under "value", beside other numbers."""

    sign: float = 1.0
    kind: str = "value"
    conditions: Conditions | None = None
    priors: Priors | None = None

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        returned, extras = split(returned, needed)
        _refuse_gradient(returned)
        array = numbers(returned, "a number")
        if array.size > 1:
            raise Malformed(
                f"returned a vector of {array.size} numbers, {described(returned)}, where one number is due; "
                "sum them, use least_squares for residuals, or set steps for rows of conditions"
            )
        return Answer(array, extras=extras) if extras else float(array[0])

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        return self.sign * _total(answer.numbers) + sum(answer.prior.tolist()), None

    def form(self, answer: Answer, /) -> dict[str, object]:
        return {"observations": int(answer.extras[OBSERVATIONS])} if OBSERVATIONS in answer.extras else {}

    def outputs(self, answer: Answer, /) -> Mapping[str, float]:
        return {name: number for name, number in answer.extras.items() if name != OBSERVATIONS}

    def slopes(self, answer: Answer, /) -> Array | None:
        return None

    def identity(self) -> Any:
        return self.kind, self.sign


@dataclass
class Likelihood(Value):
    """Minus a log-likelihood (the log-likelihood when maximising), whole or by observation."""

    kind: str = "likelihood"

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        returned, extras = split(returned, needed)
        _refuse_gradient(returned)
        terms = _vector(returned, "a number, or one for each observation,")
        extras |= {OBSERVATIONS: terms.size} if terms.size > 1 else {}
        return Answer(folded(terms, wants.terms or 1), extras=extras) if extras else _total(terms)


@dataclass
class Residuals(Value):
    """A vector whose sum of squares is the value."""

    kind: str = "residuals"

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        returned, extras = split(returned, needed)
        if _is_pair(returned) and not _is_number(returned[1]):
            advice = "if the second holds the slopes, set jacobian=True; else join them with np.concatenate"
            raise Malformed(f"returned a pair, {brief(returned)}, where a vector of residuals is due; {advice}")
        return Answer(_vector(returned, "a vector of residuals"), extras=extras)

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        return sum_of_squares(answer.numbers)

    def form(self, answer: Answer, /) -> dict[str, object]:
        return {"residuals": answer.numbers.size}

    def slopes(self, answer: Answer, /) -> Array | None:
        found = answer.jacobian
        return None if found is None or not np.isfinite(found).all() else found.reshape(answer.numbers.size, -1)


def split(returned: Any, needed: Container[str]) -> tuple[Any, dict[str, float]]:
    """What stands under "value", and the other numbers by name."""
    if not isinstance(returned, Mapping):
        return returned, {}
    if "value" not in returned:
        raise Malformed(f'returned {described(returned)} with no "value"; put the objective under that key')
    others = named_answer({name: item for name, item in returned.items() if name != "value"}, needed)
    value = returned["value"]
    if isinstance(value, Mapping):  # labels that mean nothing here, as R's arithmetic carries along
        value = [leaf for _, leaf in leaves(value)]
    return value, dict(zip(others.names or (), others.numbers.tolist(), strict=True))


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2


def _is_number(item: Any) -> bool:
    return not isinstance(item, list | tuple | Mapping) and np.ndim(item) == 0


def _refuse_gradient(returned: Any) -> None:
    """With one parameter, a value and its gradient look like two terms of a sum."""
    is_listed = isinstance(returned, list) and len(returned) == 2 and _is_number(returned[0]) > _is_number(returned[1])
    if _is_pair(returned) or is_listed:
        advice = "if the second is the gradient, set gradient=True; else return the value alone"
        raise Malformed(f"returned a pair, {brief(returned)}, where one value is due; {advice}")


def _vector(returned: Any, due: str) -> Array:
    """A term for each observation. A square table is what NumPy makes of a column minus a vector."""
    found = numbers(returned, due)
    long = [length for length in np.shape(returned) if length > 1]
    if len(set(long)) < len(long):
        cause = f"a column of shape ({max(long, key=long.count)}, 1) that was broadcast against a vector"
        advice = f"look for {cause}, or use .ravel() if every entry is meant"
        raise Malformed(f"returned an array of shape {np.shape(returned)} where {due} is due; {advice}")
    return found


@np.errstate(all="ignore")
def folded(terms: Array, count: int) -> Array:
    """At most ``count`` sums. Each takes its terms from all over the sample, which may be sorted."""
    if terms.size <= count:
        return terms
    sums = np.bincount(np.arange(terms.size) % count, terms) if count > 1 else terms.sum(keepdims=True)
    return np.asarray(sums, dtype=float)


@np.errstate(all="ignore")
def _total(terms: Array) -> float:
    return float(terms.sum())


@np.errstate(all="ignore")
def sum_of_squares(residuals: Array) -> tuple[float, Array]:
    return float(np.square(residuals).sum()), residuals
