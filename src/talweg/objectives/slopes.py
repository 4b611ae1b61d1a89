"""What a user's ``gradient`` or ``jacobian`` returned, as slopes along the columns of a row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import suggest
from talweg.objectives.answers import Answer, Malformed, described
from talweg.space.names import array_of
from talweg.space.parameters import Parameters


def gradient_of(returned: Any, parameters: Parameters) -> Array:
    found = _array(returned, "gradient") if not isinstance(returned, Mapping) else returned
    if isinstance(found, np.ndarray) and found.size not in (parameters.width, _cell_columns(parameters).size):
        advice = "; the slopes of residuals or moments go under jacobian" if found.size % parameters.width == 0 else ""
        raise Malformed(
            f"has a gradient of {found.size} numbers; return one for each of the {parameters.width} parameters{advice}"
        )
    return np.asarray(_lines(found if isinstance(found, Mapping) else found.ravel(), 1, parameters, "gradient")[0])


def jacobian_of(returned: Any, answer: Answer, parameters: Parameters) -> Array:
    """A line for each of the answer's numbers; NaN for a moment that a Jacobian by name leaves out."""
    count = answer.numbers.size
    if (
        hasattr(returned, "to_dict")
        and hasattr(returned, "columns")
        and answer.names
        and returned.index.dtype.kind != "i"
    ):
        by_name = set(returned.columns) <= set(parameters.names)
        returned = returned.to_dict("index") if by_name else dict(zip(returned.index, returned.to_numpy(), strict=True))
    if not (isinstance(returned, Mapping) and answer.names):
        return _lines(returned, count, parameters, "jacobian")
    places: dict[str, list[int]] = {}
    for place, name in enumerate(answer.names):
        for key in {name, array_of(name) or name}:
            places.setdefault(key, []).append(place)
    jacobian = np.full((count, parameters.width), math.nan)
    for name, given in returned.items():
        if str(name) not in places:
            raise Malformed(f"has a jacobian for {name!r}, which is none of its moments; {suggest(name, places)}")
        jacobian[places[str(name)]] = _lines(given, len(places[str(name)]), parameters, "jacobian")
    return jacobian


def _array(returned: Any, key: str) -> Array:
    try:
        if returned is not None:
            return np.array(returned.toarray() if hasattr(returned, "toarray") else returned, dtype=float)
    except (TypeError, ValueError):
        pass
    raise Malformed(f"has a {key} that returned {described(returned)}; return an array of numbers")


def _cell_columns(parameters: Parameters, names: Any = None) -> Any:
    """The column of each cell of these arguments. Two cells of a covariance share one."""
    spans, blocks = parameters.spans, parameters.blocks
    parts = (spans[n].start + blocks[n].places.ravel() if n in blocks else np.r_[spans[n]] for n in names or spans)
    return np.concatenate(list(parts))


def _lines(given: Any, count: int, parameters: Parameters, key: str) -> Array:
    """From a matrix, or from a dict by parameter in which one that is left out has no effect."""
    found, parts = np.zeros((count, parameters.width)), []
    if isinstance(given, Mapping):
        numeric = parameters.numeric_columns()
        for name, cells in given.items():
            if name not in numeric and name not in parameters.blocks:
                raise Malformed(f"has a {key} for {name!r}, which is no parameter; {suggest(name, numeric)}")
            parts.append(
                (
                    np.array([numeric[name]]) if name in numeric else _cell_columns(parameters, [name]),
                    _array(cells, key),
                )
            )
    else:
        matrix = _array(given, key)
        parts.append((np.arange(parameters.width) if matrix.size == found.size else _cell_columns(parameters), matrix))
    for columns, matrix in parts:
        is_turned = matrix.ndim == 2 and matrix.shape == (columns.size, count) and 1 < count != columns.size > 1
        if matrix.size != count * columns.size or is_turned:
            raise Malformed(
                f"has a {key} of shape {matrix.shape}; return {(count, columns.size)}, with a row for each number "
                "that the model returns and a column for each parameter"
            )
        np.add.at(found.T, columns, matrix.reshape(count, -1).T)
    return found
