"""The kinds of parameter. Each maps its part of the unit cube to numbers in a row, and back.

A *row* is a point as the journal and the history hold it: one float for each number or
category, and one for each item of a subset or a permutation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from talweg.arrays import Array

# The cube's face stands for infinity; stopping this far short of it keeps every value finite.
_SHORT = 1e-9
# Ranges, in sizes of their smallest value (1 at least): a wide one is no measure of a step, and a linear map of a vast
# one would leave that value few digits.
_WIDE, _VAST = 1e3, 1e9


@dataclass(frozen=True)
class Real:
    """A number. Where a side is open, half of the search lies within ``typical`` of the anchor."""

    name: str
    lower: float
    upper: float
    scale: str = "linear"
    start: Any = None
    typical: float | None = None

    type: ClassVar[str] = "real"
    width: ClassVar[int] = 1

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def is_affine(self) -> bool:
        return self.type == "real" and self.scale == "linear" and self._breadth < _VAST

    @property
    def is_stretched(self) -> bool:
        return self.type == "real" and self.scale == "linear" and self._breadth > _WIDE

    @property
    def _breadth(self) -> float:
        return (self.upper - self.lower) / max(self.typical or 1, self.lower, -self.upper)

    @property
    def _is_vast(self) -> bool:
        """Its bounds stand in for none, so each order of magnitude gets the same share of the cube."""
        return self.is_stretched and not self.is_affine and math.isfinite(self.lower) and math.isfinite(self.upper)

    def unit(self, value: float) -> float:
        if self.is_affine:
            return min(self.upper - self.lower, _WIDE * max(abs(value), self.typical or 1))
        return 4 * max(abs(value), self._size(next(filter(math.isfinite, self.limits), 0) * (not self._is_vast)))

    def _reach(self) -> tuple[float, float]:
        """The ends of the continuous range that the cube covers."""
        return self.lower, self.upper

    def _size(self, anchor: float) -> float:
        to_start = 0.0 if self.start is None else abs(self.start - anchor)
        return self.typical or to_start or max(1.0, abs(anchor))

    def _power(self, lower: float) -> float:
        """The exponent that puts the middle of a log range with no upper bound at its start."""
        return float(np.clip(math.log2(1 + self._size(lower) / lower), 1, 25))

    def from_cube(self, u: Any) -> Any:
        """Analytic in ``u``, so that a complex step gives its exact slope."""
        lower, upper = self._reach()
        if self._is_vast:
            return np.sinh(math.asinh(lower) * (1 - u) + math.asinh(upper) * u)
        if math.isfinite(upper - lower):
            if self.scale == "log":
                return lower ** (1 - u) * upper**u
            return lower * (1 - u) + upper * u
        if self.scale == "log" and lower > 0:
            return lower * (1 - u * (1 - _SHORT)) ** -self._power(lower)
        if self.scale == "log":
            return self._size(0) * ((u + _SHORT) / (1 - u + _SHORT)) ** 2
        if math.isfinite(lower):
            return lower + self._size(lower) * u / (1 - u + _SHORT)
        if math.isfinite(upper):
            return upper - self._size(upper) * (1 - u) / (u + _SHORT)
        return (self.start or 0) + self._size(0) * np.tan((u - 0.5) * (np.pi - _SHORT))

    def to_cube(self, x: Array) -> Any:
        lower, upper = self._reach()
        if self._is_vast:
            return (np.arcsinh(x) - math.asinh(lower)) / (math.asinh(upper) - math.asinh(lower))
        if math.isfinite(upper - lower):
            if self.scale == "log":
                return np.log(x / lower) / math.log(upper / lower)
            return (x - lower) / (upper - lower)
        if self.scale == "log" and lower > 0:
            return (1 - (x / lower) ** (-1 / self._power(lower))) / (1 - _SHORT)
        if self.scale == "log":
            odds = np.sqrt(x / self._size(0))
            return (odds * (1 + _SHORT) - _SHORT) / (1 + odds)
        if math.isfinite(lower):
            return (x - lower) * (1 + _SHORT) / (x - lower + self._size(lower))
        if math.isfinite(upper):
            return 1 - (upper - x) * (1 + _SHORT) / (upper - x + self._size(upper))
        return 0.5 + np.arctan((x - (self.start or 0)) / self._size(0)) / (np.pi - _SHORT)

    def decode(self, cells: list[float]) -> Any:
        return cells[0]

    def encode(self, value: Any) -> list[float]:
        if not self.lower <= float(value) <= self.upper or not math.isfinite(value):
            raise ValueError(f"outside its bounds [{self.lower:g}, {self.upper:g}]")
        return [float(value)]


@dataclass(frozen=True)
class Integer(Real):
    """A whole number. Each value gets the stretch of the range that rounds to it."""

    type: ClassVar[str] = "integer"

    def _reach(self) -> tuple[float, float]:
        return self.lower - 0.5, self.upper + 0.5

    def from_cube(self, u: Any) -> Any:
        return np.rint(super().from_cube(u)) + 0.0  # adding zero turns -0.0 into 0.0

    def decode(self, cells: list[float]) -> Any:
        return int(cells[0])

    def encode(self, value: Any) -> list[float]:
        cells = super().encode(value)
        if not cells[0].is_integer():
            raise ValueError("not a whole number")
        return cells


@dataclass(frozen=True)
class Categorical:
    """One of ``items``, which have no order."""

    name: str
    items: tuple[Any, ...]
    start: Any = None

    type: ClassVar[str] = "categorical"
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


@dataclass(frozen=True)
class Subset(Categorical):
    """Any number of ``items``, in their given order. An item is in where its coordinate exceeds 1/2."""

    type: ClassVar[str] = "subset"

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
        return [item for item, chosen in zip(self.items, cells, strict=True) if chosen]

    def encode(self, value: Any) -> list[float]:
        if any(item not in self.items for item in value):
            raise ValueError("not a subset of its items")
        return [float(item in value) for item in self.items]


@dataclass(frozen=True)
class Permutation(Categorical):
    """All ``items`` in some order. The rank of coordinate i picks the item in place i."""

    type: ClassVar[str] = "permutation"

    @property
    def width(self) -> int:
        return len(self.items)

    def from_cube(self, u: Any) -> Any:
        return u.argsort(axis=1, kind="stable").argsort(axis=1)

    def decode(self, cells: list[float]) -> Any:
        return [self.items[int(cell)] for cell in cells]

    def encode(self, value: Any) -> list[float]:
        cells = [float(self.items.index(item)) for item in value if item in self.items]
        if len(value) != self.width or len(set(cells)) != self.width:
            raise ValueError("not an ordering of all its items")
        return cells


Parameter = Real | Categorical
