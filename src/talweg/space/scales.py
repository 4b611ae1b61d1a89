"""Rising maps from [0, 1] onto a range of numbers. Each is analytic, so that a complex step gives its exact slope.

The fields may be arrays, so that one map serves many parameters at once.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices

# The cube's face stands for infinity; stopping this far short of it keeps every value finite.
_SHORT = 1e-9


class Linear(NamedTuple):
    lower: Any
    upper: Any

    def from_cube(self, u: Any) -> Any:
        return self.lower * (1 - u) + self.upper * u

    def to_cube(self, x: Array) -> Any:
        return (x - self.lower) / (self.upper - self.lower)


class Log(NamedTuple):
    lower: Any
    upper: Any

    def from_cube(self, u: Any) -> Any:
        return self.lower ** (1 - u) * self.upper**u

    def to_cube(self, x: Array) -> Any:
        return np.log(x / self.lower) / np.log(self.upper / self.lower)


class Vast(NamedTuple):
    """Each order of magnitude, on either side of 0, gets the same share. The fields are the asinh of the bounds."""

    first: Any
    last: Any

    def from_cube(self, u: Any) -> Any:
        return np.sinh(self.first * (1 - u) + self.last * u)

    def to_cube(self, x: Array) -> Any:
        return (np.arcsinh(x) - self.first) / (self.last - self.first)


class LogAbove(NamedTuple):
    """From ``lower`` up. The middle is ``2**power`` times that."""

    lower: Any
    power: Any

    def from_cube(self, u: Any) -> Any:
        return self.lower * (1 - u * (1 - _SHORT)) ** -self.power

    def to_cube(self, x: Array) -> Any:
        return (1 - (x / self.lower) ** (-1 / self.power)) / (1 - _SHORT)


class Positive(NamedTuple):
    middle: Any

    def from_cube(self, u: Any) -> Any:
        return self.middle * ((u + _SHORT) / (1 - u + _SHORT)) ** 2

    def to_cube(self, x: Array) -> Any:
        odds = np.sqrt(x / self.middle)
        return (odds * (1 + _SHORT) - _SHORT) / (1 + odds)


class Above(NamedTuple):
    """Half of the cube lies within ``size`` of the bound; likewise below, and about a ``middle``."""

    lower: Any
    size: Any

    def from_cube(self, u: Any) -> Any:
        return self.lower + self.size * u / (1 - u + _SHORT)

    def to_cube(self, x: Array) -> Any:
        return (x - self.lower) * (1 + _SHORT) / (x - self.lower + self.size)


class Below(NamedTuple):
    upper: Any
    size: Any

    def from_cube(self, u: Any) -> Any:
        return self.upper - self.size * (1 - u) / (u + _SHORT)

    def to_cube(self, x: Array) -> Any:
        return 1 - (self.upper - x) * (1 + _SHORT) / (self.upper - x + self.size)


class Open(NamedTuple):
    middle: Any
    size: Any

    def from_cube(self, u: Any) -> Any:
        return self.middle + self.size * np.tan((u - 0.5) * (np.pi - _SHORT))

    def to_cube(self, x: Array) -> Any:
        return 0.5 + np.arctan((x - self.middle) / self.size) / (np.pi - _SHORT)


Scale = Linear | Log | Vast | LogAbove | Positive | Above | Below | Open


def grouped(by_column: Mapping[int, Scale]) -> list[tuple[Scale, Indices]]:
    """One map of each kind, with the columns that it serves."""
    kinds: dict[Any, list[int]] = {}
    for column, scale in by_column.items():
        kinds.setdefault(type(scale), []).append(column)
    return [
        (kind(*np.array([by_column[column] for column in columns], dtype=float).T.copy()), np.array(columns))
        for kind, columns in kinds.items()
    ]
