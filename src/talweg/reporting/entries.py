"""A result's parameters one number at a time, as tables and figures list them: an array has a row for each entry."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from talweg.reporting.table import Name

if TYPE_CHECKING:
    from talweg.results.result import Result


class Entry(NamedTuple):
    name: str
    label: str | None
    value: Any
    se: float
    lower: float  # NaN for a kind that has no bounds
    upper: float
    identified: bool

    @property
    def title(self) -> Name:
        return Name(self.name, self.label)

    @property
    def is_fixed(self) -> bool:
        return self.lower == self.upper

    @property
    def on_a_bound(self) -> bool:
        return not self.is_fixed and self.value in (self.lower, self.upper)

    @property
    def remark(self) -> str:
        if self.is_fixed or not self.identified:
            return "fixed" if self.is_fixed else "not identified"
        return "on a bound" if self.on_a_bound else ""


def flat(values: Mapping[str, Any]) -> dict[str, Any]:
    """By the names ``A[0]`` and ``P[0,1]``."""
    return {key: item for name, value in values.items() for key, item in _items(name, value).items()}


def _items(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, np.ndarray):
        return {name: value}
    return {f"{name}[{','.join(map(str, index))}]": item.item() for index, item in np.ndenumerate(value)}


def entries(result: Result) -> list[Entry]:
    errors, found = flat(result.standard_errors), []
    for name, value in result.params.items():
        table, items = result.parameters[name], _items(name, value)
        lowers, uppers = _limits(table, np.shape(value) if isinstance(value, np.ndarray) else ())
        for (key, item), lower, upper in zip(items.items(), lowers, uppers, strict=True):
            label = entry_label(table.get("label"), key.removeprefix(name))
            identified = key not in result.unidentified and name not in result.unidentified
            found.append(Entry(key, label, item, errors.get(key, math.nan), lower, upper, identified))
    return found


def entry_label(label: str | None, index: str) -> str | None:
    """``$A$`` and ``[0,1]`` make ``$A$[0,1]``."""
    return f"{label}{index}" if label else None


def _limits(table: Mapping[str, Any], shape: tuple[int, ...]) -> list[list[float]]:
    if "bounds" not in table:
        return [[end] * math.prod(shape) for end in ((0.0, 1.0) if table["type"] == "simplex" else (math.nan,) * 2)]
    limits = []
    for given, far in zip(table["bounds"], (-math.inf, math.inf), strict=True):
        ends = np.array(given, dtype=float)  # JSON holds an open side as null
        ends = np.where(np.isnan(ends), far, ends)
        if table.get("type") == "covariance":  # the bounds are those of the variances
            ends = np.where(np.eye(shape[0], dtype=bool), ends, math.nan)
        limits.append(np.broadcast_to(ends, shape).ravel().tolist())
    return limits


def fixed_numbers(result: Result) -> dict[str, float]:
    """The values under ``fixed`` that are numbers."""
    given = result.settings.get("fixed", {})
    return {name: value for name, value in given.items() if isinstance(value, int | float) and value is not bool(value)}
