"""Nonlinear constraints on the parameters alone, which cost no call; and what any nonlinear constraint measures."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Mask
from talweg.errors import InputError, brief
from talweg.space.constraints import relations
from talweg.space.names import entry_names
from talweg.space.parameters import Parameters

TOLERANCE = 1e-6  # of a constraint's size: a gap this small counts as none
_LEAST_SIZE = 1e-6


class Measured(NamedTuple):
    """Constraints at one point: ``gaps`` must be at most 0, or 0 where ``equal``, give or take ``bands``."""

    texts: tuple[str, ...]
    gaps: Array
    equal: Mask
    sizes: Array
    bands: Array

    @classmethod
    def between(cls, texts: Sequence[str], low: Array, high: Array, equal: Any) -> Measured:
        """``low <= high``. A side of 0 says nothing of the units, so they are then taken to be near 1."""
        sizes = np.where((low == 0) | (high == 0), 1, np.maximum(np.maximum(abs(low), abs(high)), _LEAST_SIZE))
        return cls(tuple(texts), low - high, np.broadcast_to(equal, low.shape), sizes, TOLERANCE * sizes)

    @classmethod
    def joined(cls, parts: Sequence[Measured]) -> Measured:
        texts, *arrays = zip(*parts, strict=True)
        return cls(sum(texts, ()), *map(np.concatenate, arrays))

    @property
    def violations(self) -> Array:
        return np.where(self.equal, np.abs(self.gaps), np.maximum(self.gaps, 0))

    @property
    def met(self) -> bool:
        return bool((self.violations <= self.bands).all())

    @property
    def binding(self) -> Mask:
        return np.asarray(self.equal | (self.gaps >= -self.bands))


class Cheap:
    """SciPy's ``NonlinearConstraint``, or its older dicts, each with its place among the constraints."""

    def __init__(self, given: Mapping[int, Any], parameters: Parameters) -> None:
        self._parameters = parameters
        self.parts = {place: _read(item, place) for place, item in given.items()}
        self._functions = {place: self._of_a_row(part[0]) for place, part in self.parts.items()}
        self._counts: dict[int, int] = {}

    def _of_a_row(self, function: Callable[..., Any]) -> Callable[[Array], Any]:
        """It takes the vector, as in SciPy, unless it needs several arguments and all of them are parameters."""
        try:
            needed = [a.name for a in inspect.signature(function).parameters.values() if a.default is a.empty]
        except (TypeError, ValueError):
            return function
        if len(needed) < 2 or not set(needed) <= set(self._parameters.arguments):
            return function
        return lambda row: function(**{k: v for k, v in self._parameters.named(row).items() if k in needed})

    def names(self) -> list[str]:
        return [self._name(place) for place in self.parts]

    def _name(self, place: int) -> str:
        name = getattr(self.parts[place][0], "__name__", "")
        return f"{name}(x)" if name.isidentifier() else f"constraints[{place}](x)"

    def measure(self, row: Array) -> Measured:
        return Measured.joined([self._measure(place, row) for place in self.parts])

    def _measure(self, place: int, row: Array) -> Measured:
        _, lower, upper = self.parts[place]
        try:
            with np.errstate(all="ignore"):
                values = np.array(self._functions[place](row.copy()), dtype=float).ravel()
            if self._counts.setdefault(place, values.size) != values.size or lower.size not in (1, values.size):
                raise ValueError(f"it returned {values.size} numbers, which its limits or earlier calls do not match")
        except Exception as error:
            where = brief(self._parameters.named(row), 100)
            advice = "make it return numbers at every point within the bounds"
            raise InputError(
                f"{self._name(place)}: raised {error!r} at {where}; {advice}", ("constraints", place)
            ) from None
        texts, which, limits, signs, equal = _sides(self._name(place), values.size, tuple(lower), tuple(upper))
        return Measured.between(texts, signs * values[which], signs * limits, equal)

    def holds(self, row: Array) -> bool:
        """Whether the model may be called: no inequality fails."""
        found = self.measure(row)
        return bool((found.gaps[~found.equal] <= 0).all())


@functools.lru_cache(maxsize=256)
def _sides(name: str, count: int, lower: tuple[float, ...], upper: tuple[float, ...]) -> tuple[Any, ...]:
    """For each finite limit: its text, the value's place, the limit, the sign, and whether it is an equality."""
    limits = enumerate(zip(np.resize(lower, count), np.resize(upper, count), strict=True))
    found = [(place, *side) for place, pair in limits for side in relations(*pair)]
    values = entry_names(name, (count,) if count > 1 else ())
    texts = tuple(f"{values[place]} {relation} {limit:g}" for place, relation, limit in found)
    places, kinds, ends = np.array(found, dtype=object).reshape(-1, 3).T
    return texts, places.astype(int), ends.astype(float), np.where(kinds == ">=", -1.0, 1.0), kinds == "=="


def _read(item: Any, place: int) -> tuple[Callable[..., Any], Array, Array]:
    key, function = ("constraints", place), getattr(item, "fun", None)
    limits = getattr(item, "lb", None), getattr(item, "ub", None)
    if isinstance(item, Mapping) and item.get("type") in ("eq", "ineq") and callable(own := item.get("fun")):
        function = (lambda x: own(x, *item["args"])) if item.get("args") else own
        limits = 0, (0 if item["type"] == "eq" else np.inf)
    if not callable(function):
        advice = 'write text such as "alpha + beta <= 1", or give SciPy\'s LinearConstraint or NonlinearConstraint'
        raise InputError(f"constraints: found {brief(item)}; {advice}", key)
    try:
        lower, upper = np.broadcast_arrays(*(np.array(limit, dtype=float).ravel() for limit in limits))
    except (TypeError, ValueError):
        lower = upper = np.array([np.nan])
    if not (lower.size and ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()):
        raise InputError(
            f"NonlinearConstraint: found the limits {brief(limits)}; give lower ones, then upper ones", key
        )
    return function, lower, upper
