"""The columns and index levels of a DataFrame that say which rows belong together, and when they were observed."""

from __future__ import annotations

from typing import Any

import numpy as np

from talweg.arrays import Indices
from talweg.errors import InputError, brief, suggest

_TIMES = ("date", "year", "quarter", "month", "week", "day", "period", "time", "t")
_STEPS = 3  # distinct ones between periods that are numbered, as 19994 and 20001 are; durations have more


def all_keys(data: Any) -> list[Any]:
    """The names of the columns and of the index's levels."""
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return [*data.columns[~data.columns.duplicated(keep=False)], *levels]


def checked_keys(data: Any, given: Any, argument: str) -> list[Any]:
    keys = [] if given is None else given if isinstance(given, list) else [given]
    known = all_keys(data)
    for name in keys:
        if not isinstance(name, str | int | tuple) or name not in known:
            advice = suggest(name, map(str, known)) if isinstance(name, str) else "give the name of a column"
            raise InputError(f"{argument}: the data have no single column {brief(name)}; {advice}", (argument,))
        if missing := int(column(data, name).isna().sum()):
            raise InputError(f"{argument}: {name!r} is missing in {missing:,} rows; fill or drop them", (argument,))
    return keys


def column(data: Any, name: Any) -> Any:
    return data[name] if name in data.columns else data.index.get_level_values(name)


def groups(data: Any, keys: list[Any]) -> Indices:
    """Each row's group, numbered in the order of the keys' values."""
    found: Indices = np.zeros(len(data), dtype=np.intp)
    for name in keys:
        found = pairs(found, column(data, name).factorize(sort=True)[0])
    return found


def pairs(outer: Indices, inner: Indices) -> Indices:
    """A number for each distinct pair of codes, in their order."""
    return np.unique(outer * (inner.max() + 1) + inner, return_inverse=True)[1]


def is_nested(inner: Indices, outer: Indices) -> bool:
    """Whether each code of ``inner`` occurs with only one of ``outer``."""
    owners = np.zeros(inner.max() + 1, dtype=np.intp)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def holds_dates(values: Any) -> bool:
    return values.dtype.kind == "M" or str(values.dtype).startswith("period")


def counts_time(name: Any, values: Any) -> bool:
    """Whether a column holds dates, or is named as if it did and is no measurement."""
    if str(name).lower() not in _TIMES:
        return holds_dates(values)
    if values.dtype.kind not in "iuf":
        return True
    return len(np.unique(np.diff(np.unique(values.dropna())).round(3))) <= _STEPS


def codes_of(values: Any) -> Indices | None:
    """The rank of each value, and -1 where it is missing; None if the values have no order."""
    try:
        return np.asarray(values.factorize(sort=True)[0])
    except TypeError:
        return None
