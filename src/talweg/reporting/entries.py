"""A result's parameters one number at a time, as tables and figures list them: an array has a row for each entry."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from talweg.disclosure import Disclosure
from talweg.reporting.cells import Name
from talweg.reporting.digits import is_number
from talweg.reporting.notes import concentrated_names, inference_of
from talweg.space.kinds import Real
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    from talweg.results.result import Result

FIXED = "fixed"
_UNKNOWN = (math.nan, math.nan)


class Entry(NamedTuple):
    """All that is known of one number. What is not is NaN."""

    name: str
    value: Any
    se: float
    remark: str
    label: str = ""
    bounds: tuple[float, float] = _UNKNOWN
    worst_case: float = math.nan
    interval: tuple[float, float] = _UNKNOWN
    profile: tuple[float, float] = _UNKNOWN

    @property
    def title(self) -> Name:
        return Name(self.name, self.label)

    @property
    def is_fixed(self) -> bool:
        return self.remark == FIXED

    @property
    def on_a_bound(self) -> bool:
        return not self.is_fixed and self.value in self.bounds


def flat(result: Result, *points: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each point by the names ``A[0]`` and ``P[0,1]``."""
    return list(map(Parameters(result.parameters).flat, points))


def entries(result: Result) -> list[Entry]:
    parameters, found, worst = Parameters(result.parameters), inference_of(result), worst_case(result)
    values, errors, labels = parameters.flat(result.params), parameters.flat(result.standard_errors), parameters.labels

    def entry(name: str, bounds: tuple[float, float]) -> Entry:
        if bounds[0] == bounds[1]:
            remark = FIXED
        elif name in result.unidentified:
            remark = "not identified"
        else:
            remark = "on a bound" if values[name] in bounds else ""
        return Entry(
            *(name, values[name], errors.get(name, math.nan), remark, labels.get(name, ""), bounds),
            worst_case=worst.get(name, math.nan),
            interval=found.intervals.get(name, _UNKNOWN),
            profile=found.profile_intervals.get(name, _UNKNOWN),
        )

    return [entry(p.name, p.limits if isinstance(p, Real) else _UNKNOWN) for p in parameters.all]


def worst_case(result: Result) -> dict[str, float]:
    """The errors that stand beside the quoted ones."""
    found = inference_of(result)
    errors = found.standard_errors.get("worst_case", {}) if found.method != "worst_case" else {}
    return {name: error for name, error in errors.items() if math.isfinite(error)}


def on_a_bound(result: Result) -> list[str]:
    return [entry.name for entry in entries(result) if entry.on_a_bound]


def searched(result: Result) -> set[str]:
    """The entries that are neither fixed nor concentrated."""
    (concentrated,) = flat(result, {name: result.params[name] for name in concentrated_names(result)})
    return {entry.name for entry in entries(result) if not entry.is_fixed} - concentrated.keys()


def fixed_values(result: Result) -> dict[str, Any]:
    """Of an array, a result holds only a description. One of an earlier release may hold passwords and paths."""
    given = result.settings.get("fixed", {})
    shown = Disclosure(None, given, repr).value
    return {name: shown(value, name) if isinstance(value, str) else value for name, value in given.items()}


def fixed_entries(result: Result) -> list[Entry]:
    errors = inference_of(result).fixed_se
    return [Entry(name, value, errors.get(name, math.nan), FIXED) for name, value in fixed_values(result).items()]


def fixed_numbers(result: Result) -> list[Entry]:
    return [entry for entry in fixed_entries(result) if is_number(entry.value)]
