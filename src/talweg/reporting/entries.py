"""A result's parameters one number at a time, as tables and figures list them: an array has a row for each entry."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from talweg.reporting.notes import concentrated_names
from talweg.reporting.table import Name
from talweg.space.kinds import Real
from talweg.space.parameters import Parameters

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


def flat(result: Result, *points: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each point by the names ``A[0]`` and ``P[0,1]``."""
    return list(map(Parameters(result.parameters).flat, points))


def entries(result: Result) -> list[Entry]:
    parameters, found = Parameters(result.parameters), []
    values, errors, labels = parameters.flat(result.params), parameters.flat(result.standard_errors), parameters.labels
    for parameter in parameters.all:
        name, limits = parameter.name, parameter.limits if isinstance(parameter, Real) else (math.nan, math.nan)
        error, identified = errors.get(name, math.nan), name not in result.unidentified
        found.append(Entry(name, labels.get(name), values[name], error, *limits, identified))
    return found


def searched(result: Result) -> set[str]:
    """The entries that are neither fixed nor concentrated."""
    solved = concentrated_names(result)
    concentrated = flat(result, {name: result.params[name] for name in solved})[0]
    return {entry.name for entry in entries(result) if not entry.is_fixed and entry.name not in concentrated}


def fixed_values(result: Result) -> dict[str, Any]:
    return dict(result.settings.get("fixed", {}))


def fixed_entry(result: Result, name: str) -> Entry | None:
    """A value under ``fixed`` as a parameter whose bounds meet. A result does not hold the entries of a fixed array."""
    given, errors = fixed_values(result), result.inference.fixed_se if result.inference else {}
    if not {name, name.partition("[")[0]} & given.keys():
        return None
    return Entry(name, None, given.get(name, math.nan), errors.get(name, math.nan), 0, 0, identified=True)


def fixed_numbers(result: Result) -> dict[str, float]:
    """The values under ``fixed`` that are numbers."""
    given = fixed_values(result)
    return {name: value for name, value in given.items() if isinstance(value, int | float) and value is not bool(value)}
