"""The kinds of parameter. Each maps its part of the unit cube to numbers in a row, and back.

A *row* is a point as the journal and the history hold it: one float for each number or
category, and one for each item of a subset or a permutation.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from talweg.arrays import Array
from talweg.space import scales

MAX_COORDINATES = 2000
# Ranges, in sizes of their smallest value (1 at least): a wide one is no measure of a step, and a linear map of a vast
# one would leave that value few digits.
_WIDE, _VAST = 1e3, 1e9


class _Single:
    """A parameter that is no array, and so its own only entry."""

    name: str

    @property
    def entries(self) -> list[Any]:
        return [self]

    def decode(self, cells: list[float]) -> Any:
        raise NotImplementedError

    def value(self, cells: Array) -> Any:
        return self.decode(cells.tolist())

    def begun_at(self, cells: list[float]) -> Self:
        return dataclasses.replace(self, start=self.decode(cells))  # type: ignore[type-var]

    def labels(self, label: str) -> dict[str, str]:
        return {self.name: label}


@dataclass(frozen=True)
class Real(_Single):
    """A number. Where a side is open, half of the search lies within ``typical`` of the anchor."""

    name: str
    lower: float
    upper: float
    scale: str = "linear"
    start: Any = None
    typical: float | None = None

    type: ClassVar[str] = "real"
    width: ClassVar[int] = 1
    is_number: ClassVar[bool] = True

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def is_affine(self) -> bool:
        return isinstance(self.map, scales.Linear)

    @property
    def is_stretched(self) -> bool:
        return self.scale == "linear" and self._breadth > _WIDE

    @property
    def _breadth(self) -> float:
        return (self.upper - self.lower) / max(self.typical or 1, self.lower, -self.upper)

    def unit(self, value: float) -> float:
        if self.is_affine:
            return min(self.upper - self.lower, _WIDE * max(abs(value), self.typical or 1))
        anchor = 0 if isinstance(self.map, scales.Vast) else next(filter(math.isfinite, self.limits), 0)
        return 4 * max(abs(value), self._size(anchor))

    def _size(self, anchor: float) -> float:
        to_start = 0.0 if self.start is None else abs(self.start - anchor)
        return self.typical or to_start or max(1.0, abs(anchor))

    @functools.cached_property
    def map(self) -> scales.Scale:
        scale = self._onto(self.lower, self.upper)
        stand_in_for_none = isinstance(scale, scales.Linear) and self._breadth >= _VAST
        return scales.Vast(*map(math.asinh, self.limits)) if stand_in_for_none else scale

    def _onto(self, lower: float, upper: float) -> scales.Scale:
        if self.scale == "log":
            if math.isfinite(upper):
                return scales.Log(lower, upper)
            if lower == 0:
                return scales.Positive(self._size(0))
            return scales.LogAbove(lower, float(np.clip(math.log2(1 + self._size(lower) / lower), 1, 25)))
        if math.isfinite(upper - lower):
            return scales.Linear(lower, upper)
        if math.isfinite(lower):
            return scales.Above(lower, self._size(lower))
        if math.isfinite(upper):
            return scales.Below(upper, self._size(upper))
        return scales.Open(self.start or 0, self._size(0))

    def from_cube(self, u: Any) -> Any:
        return self.map.from_cube(u)

    def to_cube(self, x: Array) -> Any:
        return self.map.to_cube(x)

    def decode(self, cells: list[float]) -> Any:
        return cells[0]

    def stacked(self, cells: Array) -> Any:
        """Its values in many rows."""
        return cells[:, 0]

    def encode(self, value: Any) -> list[float]:
        if not (math.isfinite(value) and self.lower <= float(value) <= self.upper):
            raise ValueError(f"outside its bounds [{self.lower:g}, {self.upper:g}]")
        return [float(value)]

    def describe(self) -> dict[str, Any]:
        bounds = list(self.limits)
        return {"type": self.type, "bounds": bounds, "scale": self.scale, "typical": self.typical, "start": self.start}


@dataclass(frozen=True)
class Integer(Real):
    """A whole number. Each value gets the stretch of the range that rounds to it."""

    type: ClassVar[str] = "integer"
    is_affine: ClassVar[bool] = False
    is_stretched: ClassVar[bool] = False

    @functools.cached_property
    def map(self) -> scales.Scale:
        return self._onto(self.lower - 0.5, self.upper + 0.5)

    def from_cube(self, u: Any) -> Any:
        return np.rint(super().from_cube(u)) + 0.0  # adding zero turns -0.0 into 0.0

    def decode(self, cells: list[float]) -> Any:
        return int(cells[0])

    def stacked(self, cells: Array) -> Any:
        return cells[:, 0].astype(np.int64)

    def encode(self, value: Any) -> list[float]:
        cells = super().encode(value)
        if not cells[0].is_integer():
            raise ValueError("not a whole number")
        return cells


@dataclass(frozen=True)
class Categorical(_Single):
    """One of ``items``, which have no order."""

    name: str
    items: tuple[Any, ...]
    start: Any = None

    type: ClassVar[str] = "categorical"
    _key: ClassVar[str] = "choices"  # of the items, in its table
    is_number: ClassVar[bool] = False
    is_affine: ClassVar[bool] = False
    is_stretched: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return 1

    @property
    def limits(self) -> tuple[float, float]:
        return 0, len(self.items) - 1

    def from_cube(self, u: Any) -> Any:
        return np.floor(u * len(self.items))

    def to_cube(self, x: Array) -> Any:
        return (x + 0.5) / len(self.items)

    def decode(self, cells: list[float]) -> Any:
        return self.items[int(cells[0])]

    def encode(self, value: Any) -> list[float]:
        if value not in self.items:
            raise ValueError("not one of its choices")
        return [self.items.index(value)]

    def stacked(self, cells: Array) -> Any:
        return list(map(self.decode, cells.tolist()))

    def describe(self) -> dict[str, Any]:
        return {"type": self.type, self._key: list(self.items), "start": self.start}


@dataclass(frozen=True)
class Subset(Categorical):
    """Any number of ``items``, in their given order. An item is in where its coordinate exceeds 1/2."""

    type: ClassVar[str] = "subset"
    _key: ClassVar[str] = "items"

    @property
    def width(self) -> int:
        return len(self.items)

    @property
    def limits(self) -> tuple[float, float]:
        return 0, 1

    def from_cube(self, u: Any) -> Any:
        return u > 0.5

    def to_cube(self, x: Array) -> Any:
        return 0.25 + x / 2

    def decode(self, cells: list[float]) -> Any:
        return list(itertools.compress(self.items, cells))

    def encode(self, value: Any) -> list[float]:
        if any(item not in self.items for item in value):
            raise ValueError("not a subset of its items")
        return [float(item in value) for item in self.items]


@dataclass(frozen=True)
class Permutation(Categorical):
    """All ``items`` in some order. The rank of coordinate i picks the item in place i."""

    type: ClassVar[str] = "permutation"
    _key: ClassVar[str] = "items"

    @property
    def width(self) -> int:
        return len(self.items)

    def from_cube(self, u: Any) -> Any:
        return u.argsort(axis=1, kind="stable").argsort(axis=1)

    def decode(self, cells: list[float]) -> Any:
        return [self.items[int(cell)] for cell in cells]

    def encode(self, value: Any) -> list[float]:
        places = {item: float(place) for place, item in enumerate(self.items)}
        if len(value) != self.width or set(value) != places.keys():
            raise ValueError("not an ordering of all its items")
        return [places[item] for item in value]


Parameter = Real | Categorical


def is_list(value: Any) -> bool:
    """A Series is none: to read it in order would ignore its labels."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)
