"""What a user's ``gradient`` or ``jacobian`` returned, as slopes along the columns of a row."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import suggest
from talweg.objectives.answers import Answer, Malformed, Wants, described, gave_up
from talweg.space.names import array_of
from talweg.space.parameters import Parameters

_DUE = {
    "gradient": "one for each of the {1} parameters; the slopes of residuals or moments go under jacobian",
    "jacobian": "({0}, {1}), with a row for each number that the model returns and a column for each parameter",
}


class Slopes:
    """Slopes along what is ``fixed`` are left out. A matrix has them where the model's ``arguments`` do."""

    def __init__(self, parameters: Parameters, fixed: Mapping[str, Any], arguments: Sequence[str] = ()) -> None:
        self._parameters, self._fixed, self._arguments = parameters, set(fixed), arguments
        numbers = {name for name, value in fixed.items() if isinstance(value, Real) and not isinstance(value, bool)}
        # Whole numbers, such as a grid's size, have no slope as a rule.
        self._held = [{name for name in numbers if isinstance(fixed[name], float)}, numbers]

    @functools.cached_property
    def _columns(self) -> dict[str, Indices]:
        """Of each number and each array, cell by cell. Two cells of a covariance share one."""
        spans, blocks = self._parameters.spans, self._parameters.blocks
        arrays = {name: spans[name].start + block.places.ravel() for name, block in blocks.items()}
        return {name: np.array([column]) for name, column in self._parameters.numeric_columns().items()} | arrays

    @functools.cached_property
    def _layouts(self) -> list[Indices]:
        """What the columns of a matrix may stand for, with -1 for a fixed value."""
        cells = {name: self._columns.get(name, np.r_[span]) for name, span in self._parameters.spans.items()}
        layouts = [np.arange(self._parameters.width), np.concatenate(list(cells.values()))]
        if [name for name in self._arguments if name in cells] == list(cells):
            for held in self._held:
                known: dict[str, Any] = dict.fromkeys(held, (-1,)) | cells
                layouts.append(np.array([column for name in self._arguments for column in known.get(name, ())]))
        return layouts

    def added(self, found: float | Answer, key: str, given: Callable[[], Any]) -> float | Answer:
        """An answer with its gradient or Jacobian, unless the call failed."""
        answer = Answer.of(found)
        if not (np.isfinite(answer.numbers).all() or (answer.names and np.isfinite(answer.numbers).any())):
            return found
        if key == "gradient":
            return answer._replace(gradient=self._lines(given(), 1, key)[0])
        return answer._replace(jacobian=self._jacobian(given(), answer).ravel())

    def _jacobian(self, returned: Any, answer: Answer) -> Array:
        """A line for each of the answer's numbers; NaN for a moment that a Jacobian by name leaves out."""
        has_labels = hasattr(returned, "iterrows") and returned.index.dtype.kind != "i"
        if not (answer.names and (has_labels or isinstance(returned, Mapping))):
            return self._lines(returned, answer.numbers.size, "jacobian")
        places = _places(answer.names)
        jacobian = np.full((answer.numbers.size, self._parameters.width), math.nan)
        for name, given in returned.iterrows() if has_labels else returned.items():
            if str(name) not in places:
                raise Malformed(f"has a jacobian for {name!r}, which is none of its moments; {suggest(name, places)}")
            jacobian[places[str(name)]] = self._lines(given, len(places[str(name)]), "jacobian")
        return jacobian

    def _lines(self, given: Any, count: int, key: str) -> Array:
        """From a matrix; or by parameter, from a dict or from pandas, where one that is left out has no effect."""
        found = np.zeros((count, self._parameters.width + 1))  # the last column takes what is left out
        for columns, matrix in self._parts(given, count, key):
            is_turned = matrix.shape == (columns.size, count) and 1 < count != columns.size > 1
            if matrix.size != count * columns.size or is_turned:
                due = _DUE[key].format(count, columns.size)
                raise Malformed(f"has a {key} of shape {matrix.shape}; return {due}")
            np.add.at(found.T, columns, matrix.reshape(count, -1).T)
        return found[:, :-1]

    def _parts(self, given: Any, count: int, key: str) -> Iterator[tuple[Indices, Array]]:
        """Matrices, each with the columns of a row that it is for."""
        is_labelled = hasattr(given, "iloc") and {*self._parameters.names, *self._fixed}.issuperset(given.keys())
        if not (is_labelled or isinstance(given, Mapping)):
            matrix = _array(given, key)
            yield next((c for c in self._layouts if matrix.size == count * c.size), self._layouts[1]), matrix
            return
        for name, slopes in given.items():
            if name in self._columns:
                yield self._columns[name], _array(slopes, key)
            elif name not in self._fixed:
                raise Malformed(f"has a {key} for {name!r}, which is no parameter; {suggest(name, self._columns)}")


@functools.lru_cache(maxsize=8)
def _places(names: tuple[str, ...]) -> dict[str, list[int]]:
    """Of each moment and each array of them."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        for key in {name, array_of(name)} - {""}:
            places.setdefault(key, []).append(place)
    return places


@dataclass(frozen=True)
class Paired:
    """Parses what a model returns as a pair: its answer, and its slopes, which go under ``key``."""

    parse: Callable[[Any, Wants], float | Answer]
    key: str
    slopes: Slopes

    def __call__(self, returned: Any, wants: Wants) -> float | Answer:
        if gave_up(returned):
            return float(returned)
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
