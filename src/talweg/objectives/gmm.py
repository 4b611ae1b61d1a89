"""The generalised method of moments: how rows of conditions become the value to minimise, step by step."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief
from talweg.objectives.answers import OBSERVATIONS, Answer, Failure, Malformed, Wants, described, gave_up, numbers
from talweg.objectives.dependence import Dependence
from talweg.objectives.identity import digest, file_digest
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Value, split, sum_of_squares
from talweg.objectives.targets.weights import power, scheme_named
from talweg.objectives.text import Lines
from talweg.space.names import entry_names
from talweg.tables.matrices import read_matrix, weakest
from talweg.tables.sources import Source

_SINGULAR = 1e-10  # an eigenvalue of the correlations
_SETTLED, _MOST_STEPS = 1e-5, 30  # the relative change of the weights at which iterating ends; and its limit


@dataclass(eq=False)
class Gmm(Value):
    """The value is ``g'Wg`` for the conditions' means ``g``, and the residuals are ``root @ g``.

    From the second ``step`` on, W is the inverse of the means' ``covariance`` at the last step's estimate, so that the
    value is Hansen's J. If that step had not found its optimum, ``cut_short`` is the budget that was too small.
    """

    steps: int | str = 2
    weights: Any = None  # the first step's, as given: only an answer shows how many conditions there are
    kind: str = "moments"
    step: int = 1
    covariance: Array | None = None
    cut_short: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.steps, bool) or self.steps not in (1, 2, "iterate"):
            raise InputError(f'steps: found {brief(self.steps)}; give 1, 2 or "iterate"', ("steps",))
        if (scheme := scheme_named(self.weights)) not in (None, "identity"):
            advice = "give a matrix for the first step, or none; steps = 2 brings the optimal ones"
            raise InputError(f"weights: {scheme!r} needs targets; {advice}", ("weights",))
        self.weights = None if scheme else self.weights
        source = Source(self.weights, "weights", ("name", "weight"))
        try:
            self._file = [file_digest(Path(source.given))] if source.is_file else []
        except OSError as error:
            raise source.empty.error(f"cannot read it ({error.strerror}); correct the path") from None
        self.root: Array | None = None
        self.first_root: Array | None = None
        self.first_digest = ""  # of the first step's weights, once they are read

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        if gave_up(returned):
            return float(returned)
        extras: dict[str, float] = {}
        if isinstance(returned, Mapping) and "value" in returned:
            returned, extras = returned["value"], split({**returned, "value": 0}, needed)[1]
        rows, names = _table(returned)
        with np.errstate(all="ignore"):
            means = rows.mean(axis=0)
        if np.isnan(means).any() and 0 < (blank := np.isnan(rows).any(axis=1)).sum() < len(rows):
            found = f"the conditions were NaN in row {blank.argmax() + 1} ({blank.sum()} of {len(rows)} rows)"
            return Answer(failure=Failure("nan", f"{found}; if data are missing there, drop those observations"))
        return Answer(
            means, names, extras=extras | {OBSERVATIONS: len(rows)}, rows=rows.ravel() if wants.rows else None
        )

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            return sum_of_squares(self._root(answer) @ answer.numbers)

    def _root(self, answer: Answer) -> Array:
        if OBSERVATIONS not in answer.extras:
            raise Malformed("returned moments, where rows of conditions are due")
        if self.first_root is None:
            names = _names(answer)
            try:
                matrix = np.ones(len(names)) if self.weights is None else read_matrix(self.weights, names, "weights")
            except InputError as error:
                raise Malformed(f"returned {len(names)} conditions; the fault is in their {error}") from None
            self.first_digest = digest(matrix.tolist())
            self.first_root = np.diag(np.sqrt(matrix)) if matrix.ndim == 1 else power(matrix, 0.5)
        if answer.numbers.size != len(self.first_root):
            raise Malformed(f"returned {answer.numbers.size} conditions; return {len(self.first_root)}")
        return self.first_root if self.root is None else self.root

    def form(self, answer: Answer, /) -> dict[str, object]:
        return {"rows": int(answer.extras[OBSERVATIONS]), "its conditions": _names(answer)}

    def slopes(self, answer: Answer, /) -> Array | None:
        found = answer.jacobian
        if found is None or not np.isfinite(found).all():
            return None
        return np.asarray(self._root(answer) @ found.reshape(answer.numbers.size, -1))

    def identity(self) -> Any:
        return "gmm", self.steps, self.weights, *self._file

    def describe(self) -> dict[str, Any]:
        return {"weights": "identity" if self.weights is None else "matrix", "steps": self.steps}

    def moments(self, answer: Answer, covariance: Array | None) -> Moments:
        """The same question, as one of targets that are 0 and have this covariance."""
        names, zeros = _names(answer), np.zeros(answer.numbers.size)
        weights = "identity" if self.covariance is None else "optimal"
        return Moments(names, zeros, weights, self._root(answer), covariance, None, zeros > 0, listed=names)

    @property
    def goes_on(self) -> bool:
        return self.step < (_MOST_STEPS if self.steps == "iterate" else int(self.steps))

    def begin(self, step: int, covariance: Array | None) -> None:
        self.step, self.covariance = step, covariance
        self.root = None if covariance is None else power(covariance, -0.5)

    def check(self, answer: Answer, dependence: Dependence, parameters: int) -> None:
        """That there are conditions enough, and units enough to estimate optimal weights from."""
        units, count = dependence.units(int(answer.extras[OBSERVATIONS])), answer.numbers.size
        if count < parameters:
            advice = "return a row for each observation, with at least as many columns as there are free parameters"
            raise InputError(
                f"the model returned {count} conditions for {parameters} parameters; {advice}", ("objective",)
            )
        if self.steps != 1 and units <= count:
            key, noun = ("steps", "observations") if dependence.groups is None else ("groups", "clusters")
            found = f"{units:,} {noun} are too few to estimate optimal weights for {count:,} conditions"
            raise InputError(f"{key}: {found}; use steps = 1, or fewer conditions", (key,))

    def advance(self, answer: Answer, dependence: Dependence) -> None:
        """To the next step, from an answer with its rows. Once the weights stay as they are, that step is the last."""
        covariance = dependence.covariance_of_sum(shares := shares_of(answer))
        for place in np.flatnonzero(np.ptp(shares, axis=0) == 0):
            found = f"there are no optimal weights, since {_names(answer)[place]!r} is the same in every row"
            raise InputError(f"steps: {found}; make it a constraint, or drop it")
        if culprits := weakest(covariance, _names(answer), _SINGULAR):
            advice = "drop one of them, or use steps = 1"
            raise InputError(f"steps: there are no optimal weights, since {culprits} depend on one another; {advice}")
        change = np.inf if self.root is None else self.root @ covariance @ self.root.T - np.eye(len(covariance))
        if np.abs(change).max() > _SETTLED:
            self.begin(self.step + 1, covariance)
        else:
            self.step = _MOST_STEPS


def shares_of(answer: Answer) -> Array:
    """What each observation adds to the means' error. Centring keeps J's power against a false model (Hall, 2000)."""
    assert answer.rows is not None
    rows = answer.rows.reshape(-1, answer.numbers.size)
    return np.asarray((rows - answer.numbers) / len(rows))


def _names(answer: Answer) -> tuple[str, ...]:
    return answer.names or ()


def _table(returned: Any) -> tuple[Array, tuple[str, ...]]:
    """An array, a DataFrame, or a dict of columns."""
    due = "a row for each observation and a column for each condition"
    if isinstance(returned, Lines):
        if len(returned.widths) == 1 or len(set(returned.widths)) > 1:
            found = "a single line" if len(returned.widths) == 1 else "lines of unequal lengths"
            raise Malformed(f"gave {found} of plain text; write {due} to {{output}}, a row to a line, or give JSON")
        returned = np.reshape(returned, (len(returned.widths), -1))
    is_named = isinstance(returned, Mapping) or getattr(getattr(returned, "columns", None), "dtype", int) != int  # noqa: E721
    names = tuple(map(str, returned)) if is_named else ()
    if isinstance(returned, Mapping):
        columns = [numbers(column, f"a column for {name!r}") for name, column in returned.items()]
        if len({column.size for column in columns}) != 1:
            raise Malformed(f"returned columns of unequal lengths; return {due}, with any other numbers beside 'value'")
        returned = np.column_stack(columns)
    cells, shape = numbers(returned, due), np.shape(returned)
    if len(shape) not in (1, 2) or shape[0] ** 2 <= cells.size:
        advice = "transpose it" if len(shape) == 2 and 1 < shape[0] < shape[1] else "do not average over them"
        raise Malformed(f"returned {described(returned)} of shape {shape}; return {due}: {advice}")
    return cells.reshape(shape[0], -1), names or entry_names("condition", (cells.size // shape[0],))
