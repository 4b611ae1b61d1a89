"""What a user's ``gradient`` or ``jacobian`` returned, as slopes along the columns of a row."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import suggest
from talweg.objectives.answers import Answer, Malformed, Wants, described
from talweg.space.names import array_of
from talweg.space.parameters import Parameters


class Slopes:
    """Slopes along what is ``fixed`` are left out. A matrix has them where the model's ``arguments`` do."""

    def __init__(self, parameters: Parameters, fixed: Mapping[str, Any], arguments: Sequence[str] = ()) -> None:
        self._parameters, self._fixed = parameters, set(fixed)
        self._layouts = [np.arange(parameters.width), self._cells(parameters.spans)]
        if [name for name in arguments if name in parameters.spans] == list(parameters.spans):
            for kind in (float, Real):  # whole numbers, such as a grid's size, have no slope as a rule
                held = {n for n, value in fixed.items() if isinstance(value, kind) and not isinstance(value, bool)}
                parts = (self._cells([n]) if n in parameters.spans else [-1] * (n in held) for n in arguments)
                self._layouts.append(np.array([column for part in parts for column in part]))

    def added(self, found: float | Answer, key: str, given: Callable[[], Any]) -> float | Answer:
        """An answer with its gradient or Jacobian, unless the call failed."""
        answer = found if isinstance(found, Answer) else Answer(np.array([found]))
        if not (np.isfinite(answer.numbers).all() or (answer.names and np.isfinite(answer.numbers).any())):
            return found
        if key == "gradient":
            return answer._replace(gradient=self._gradient(given()))
        return answer._replace(jacobian=self._jacobian(given(), answer).ravel())

    def _gradient(self, returned: Any) -> Array:
        if hasattr(returned, "to_dict") and set(returned.index) <= {*self._parameters.names, *self._fixed}:
            returned = returned.to_dict()
        if isinstance(returned, Mapping):
            return np.asarray(self._lines(returned, 1, "gradient")[0])
        found, width = _array(returned, "gradient"), self._parameters.width
        if found.size not in map(len, self._layouts):
            advice = "; the slopes of residuals or moments go under jacobian" if found.size % width == 0 else ""
            raise Malformed(
                f"has a gradient of {found.size} numbers; return one for each of the {width} parameters{advice}"
            )
        return np.asarray(self._lines(found.ravel(), 1, "gradient")[0])

    def _jacobian(self, returned: Any, answer: Answer) -> Array:
        """A line for each of the answer's numbers; NaN for a moment that a Jacobian by name leaves out."""
        count, parameters = answer.numbers.size, self._parameters
        if hasattr(returned, "to_dict") and hasattr(returned, "columns"):
            by_name = set(returned.columns) <= {*parameters.names, *self._fixed}
            if answer.names and returned.index.dtype.kind != "i":
                rows = dict(zip(returned.index, returned.to_numpy(), strict=True))
                returned = returned.to_dict("index") if by_name else rows
            elif by_name:
                return self._lines(returned.to_dict("list"), count, "jacobian")
        if not (isinstance(returned, Mapping) and answer.names):
            return self._lines(returned, count, "jacobian")
        places: dict[str, list[int]] = {}
        for place, name in enumerate(answer.names):
            for key in {name, array_of(name) or name}:
                places.setdefault(key, []).append(place)
        jacobian = np.full((count, parameters.width), math.nan)
        for name, given in returned.items():
            if str(name) not in places:
                raise Malformed(f"has a jacobian for {name!r}, which is none of its moments; {suggest(name, places)}")
            jacobian[places[str(name)]] = self._lines(given, len(places[str(name)]), "jacobian")
        return jacobian

    def _cells(self, names: Any) -> Indices:
        """The column of each cell of these arguments. Two cells of a covariance share one."""
        spans, blocks = self._parameters.spans, self._parameters.blocks
        parts = (spans[n].start + blocks[n].places.ravel() if n in blocks else np.r_[spans[n]] for n in names)
        return np.concatenate(list(parts))

    def _lines(self, given: Any, count: int, key: str) -> Array:
        """From a matrix, or from a dict by parameter in which one that is left out has no effect."""
        parameters = self._parameters
        found, parts = np.zeros((count, parameters.width + 1)), []  # the last column takes what is left out
        if isinstance(given, Mapping):
            numeric = parameters.numeric_columns()
            for name in (name for name in given if name not in self._fixed):
                if name not in numeric and name not in parameters.blocks:
                    raise Malformed(f"has a {key} for {name!r}, which is no parameter; {suggest(name, numeric)}")
                columns = np.array([numeric[name]]) if name in numeric else self._cells([name])
                parts.append((columns, _array(given[name], key)))
        else:
            matrix = _array(given, key)
            parts.append((next((c for c in self._layouts if matrix.size == count * c.size), self._layouts[1]), matrix))
        for columns, matrix in parts:
            is_turned = matrix.ndim == 2 and matrix.shape == (columns.size, count) and 1 < count != columns.size > 1
            if matrix.size != count * columns.size or is_turned:
                raise Malformed(
                    f"has a {key} of shape {matrix.shape}; return {(count, columns.size)}, with a row for each number "
                    "that the model returns and a column for each parameter"
                )
            np.add.at(found.T, columns, matrix.reshape(count, -1).T)
        return found[:, :-1]


@dataclass(frozen=True)
class Paired:
    """Parses what a model returns as a pair: its answer, and its slopes, which go under ``key``."""

    parse: Callable[[Any, Wants], float | Answer]
    key: str
    slopes: Slopes

    def __call__(self, returned: Any, wants: Wants) -> float | Answer:
        if isinstance(returned, float) and not math.isfinite(returned):  # a failure has no slopes
            return returned
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise Malformed(f"returned {described(returned)}; with {self.key}=True, return the answer and its slopes")
        found = self.parse(returned[0], wants)
        if wants.fixed:  # they are not wanted, and may be along other values
            return found
        with_slopes = self.slopes.added(found, self.key, lambda: returned[1])
        return with_slopes if wants.gradient or self.key == "gradient" else found  # a Jacobian is much to store


def _array(returned: Any, key: str) -> Array:
    try:
        if returned is not None:
            return np.array(returned.toarray() if hasattr(returned, "toarray") else returned, dtype=float)
    except (TypeError, ValueError):
        pass
    raise Malformed(f"has a {key} that returned {described(returned)}; return an array of numbers")
