"""Array parameters. A row holds their entries, each of which is an ordinary number with bounds of its own."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import blamed, brief
from talweg.space.joint import Definite, Joint, Ordered, Shares
from talweg.space.kinds import MAX_COORDINATES, Real
from talweg.space.names import entry_names

if TYPE_CHECKING:
    from talweg.space.declarations import Numbers

_ROUNDED_SHARES = 5e-3  # by how much shares that were typed may miss a sum of 1
_LEAST_VARIANCE = 1e-12  # of the upper bound, in place of a lower bound of 0


class Constraint(NamedTuple):
    """``coefficients @ row`` is ``<=``, ``<`` or ``==`` the ``limit``."""

    text: str
    coefficients: Array
    relation: str
    limit: float


class Block:
    """An array of numbers that are free of one another. ``places`` says which of ``entries`` stands in each cell.

    All complaints are ``ValueError``.
    """

    def __init__(self, name: str, table: Numbers) -> None:
        self.name, self.type, self._scaling = name, table.type, table.scaling
        self.warnings: list[str] = []
        self.shape = self._shape(table)
        if math.prod(self.shape) > 2 * MAX_COORDINATES:
            found = f"its shape {list(self.shape)} is above the limit of {MAX_COORDINATES:,} entries"
            raise ValueError(f"{found}; fix some")
        self.places, self.names = self._places(), entry_names(name, self.shape)
        self._bounds = self._read_bounds(table.bounds)
        self._firsts = np.unique(self.places, return_index=True)[1]  # each entry's first cell
        self._dtype = np.int64 if self.type == "integer" else float
        self.entries = self._entries(table)
        self.width = len(self.entries)
        self.start: list[Any] | None = None

    def _shape(self, table: Numbers) -> tuple[int, ...]:
        if table.shape:
            return table.shape
        known = [table.start, *(table.bounds if has_arrays(table.bounds) else ())]
        shape = max((np.array(part, dtype=object).shape for part in known), key=len)
        if min(shape, default=0) == 0 or _could_be_pairs(table.bounds, shape):
            raise ValueError("the shape is not clear; give it, such as shape = 3 or shape = [3, 3]")
        return shape

    def _places(self) -> Indices:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def _bounded(self) -> tuple[int, ...]:
        """The shape that the bounds have."""
        return self.shape

    def _read_bounds(self, given: Any) -> tuple[Any, Any]:
        """Two arrays of the user's own objects."""
        shape, cells = self._bounded(), np.array(given if has_arrays(given) else [], dtype=object)
        if _could_be_pairs(given, shape):
            self.warnings.append(
                f"bounds of {self.name!r}: {brief(given)} is read as [lower bounds, upper bounds], not as a pair for "
                "each entry; give NumPy arrays, or one number on either side, to silence this"
            )
        elif cells.shape == (*shape, 2) != (2, *shape):
            given = cells[..., 0], cells[..., 1]
        try:
            lower, upper = (np.broadcast_to(np.array(side, dtype=object), shape) for side in given)
        except (TypeError, ValueError):
            advice = f"give [lower, upper], each a number or an array of shape {list(shape)}"
            raise ValueError(f"found {brief(given)}; {advice}") from None
        return lower, upper

    def _entries(self, table: Numbers) -> list[Real]:
        return self._numbers(self.names, table)

    def _numbers(self, names: tuple[str, ...], table: Numbers) -> list[Real]:
        """One for each pair of the bounds."""
        found = []
        for name, *pair in zip(names, *(side.flat for side in self._bounds), strict=True):
            with blamed(f"bounds of {name!r}", "parameters", self.name):
                found.append(table.number(name, pair))
        return found

    def begun_at(self, cells: list[float]) -> Self:
        self.start = self.value(np.array(cells)).tolist()
        self.entries = [entry.begun_at([cell]) for entry, cell in zip(self.entries, cells, strict=True)]
        return self

    def value(self, cells: Array) -> Any:
        """The array for the block's part of one row, or a stack of them for many."""
        return cells[..., self.places].astype(self._dtype, copy=False)

    stacked = value

    def flat(self, value: Any) -> dict[str, Any]:
        """By entry. The array may hold standard errors, which are no whole numbers."""
        cells = self.cells(value).tolist()
        if self.type == "integer" and all(map(float.is_integer, cells)):
            cells = list(map(int, cells))
        return {entry.name: cell for entry, cell in zip(self.entries, cells, strict=True)}

    def cells(self, value: Any) -> Array:
        """An array's entries, unchecked. None counts as NaN."""
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError("not an array of numbers") from None
        if array.shape not in ((), self.shape):
            raise ValueError(f"not of shape {list(self.shape)}")
        return np.broadcast_to(array, self.shape).ravel()[self._firsts]

    def encode(self, value: Any) -> list[float]:
        cells = self._checked(self.cells(value), value)
        return [entry.encode(cell)[0] for entry, cell in zip(self.entries, cells.tolist(), strict=True)]

    def _checked(self, cells: Array, value: Any) -> Array:
        return cells

    def describe(self) -> dict[str, Any]:
        sides = [np.where(np.equal(side, None), end, side).astype(float) for side, end in self._ends()]  # type: ignore[call-overload]
        bounds = [float(side.flat[0]) if (side == side.flat[0]).all() else side.tolist() for side in sides]
        table = {"type": self.type, "shape": list(self.shape), "bounds": bounds}
        if _could_be_pairs(bounds, self._bounded()):
            table["bounds"] = sides  # arrays, which are not mistaken for pairs
        return table | self._scaling | {"start": self.start}

    def _ends(self) -> Iterator[tuple[Any, float]]:
        return zip(self._bounds, (-math.inf, math.inf), strict=True)

    def labels(self, label: str) -> dict[str, str]:
        """The label of each entry: the array's, with a subscript."""
        stem = f"${{{label[1:-1]}}}" if re.fullmatch(r"\$[^$]*\$", label) else f"{label}$"
        return {entry.name: f"{stem}_{{{entry.name[len(self.name) + 1 : -1]}}}$" for entry in self.entries}

    def _lines(self, first: int) -> Iterator[tuple[str, Indices, list[Real]]]:
        """Along the last axis: the name, the columns and the entries of each line."""
        names = entry_names(self.name, self.shape[:-1])
        for name, places in zip(names, self.places.reshape(-1, self.shape[-1]), strict=True):
            yield name, first + places, [self.entries[place] for place in places]

    def ties(self, first: int, width: int) -> Iterator[Constraint]:
        """The linear constraints of its type, in a row of ``width`` columns where it begins at ``first``."""
        return iter(())

    def joints(self, first: int) -> Iterator[Joint]:
        """The groups of entries that have a map from the cube. The others are kept to their ties by projection."""
        return iter(())


class Simplex(Block):
    def _entries(self, table: Numbers) -> list[Real]:
        entries = super()._entries(table)
        entries = [dataclasses.replace(e, lower=max(e.lower, 0.0), upper=min(e.upper, 1.0)) for e in entries]
        lower, upper = np.array([entry.limits for entry in entries]).T.reshape(2, -1, self.shape[-1])
        if (lower > upper).any() or lower.sum(axis=1).max() > 1 + 1e-12 or upper.sum(axis=1).min() < 1 - 1e-12:
            raise ValueError("no shares within them sum to 1; widen them, or leave them out")
        return entries

    def _checked(self, cells: Array, value: Any) -> Array:
        lines = cells.reshape(-1, self.shape[-1])
        sums = lines.sum(axis=1, keepdims=True)
        if not (np.abs(sums - 1) <= _ROUNDED_SHARES).all():
            raise ValueError("not made of shares that sum to 1 along the last axis")
        return np.where(np.abs(sums - 1) < 1e-14, lines, lines / sums).ravel()

    def ties(self, first: int, width: int) -> Iterator[Constraint]:
        for name, columns, _ in self._lines(first):
            yield Constraint(f"{name} sums to 1", np.bincount(columns, minlength=width).astype(float), "==", 1.0)

    def joints(self, first: int) -> Iterator[Joint]:
        for _, columns, entries in self._lines(first):
            lower, upper = np.array([entry.limits for entry in entries]).T
            moving, spare = lower < upper, 1 - lower.sum()
            if moving.sum() > 1 and spare > 1e-9 and (upper - lower)[moving].min() >= spare - 1e-15:
                yield Shares(columns[moving], lower[moving], 1 - lower[~moving].sum())


class Increasing(Block):
    def _checked(self, cells: Array, value: Any) -> Array:
        if not (np.diff(cells.reshape(self.shape)) > 0).all():
            raise ValueError("not increasing along the last axis")
        return cells

    def ties(self, first: int, width: int) -> Iterator[Constraint]:
        for _, columns, entries in self._lines(first):
            for column, (low, high) in zip(columns, itertools.pairwise(entries), strict=False):
                coefficients = np.zeros(width)
                coefficients[column : column + 2] = 1, -1
                yield Constraint(f"{low.name} < {high.name}", coefficients, "<=" if _alike(entries) else "<", 0.0)

    def joints(self, first: int) -> Iterator[Joint]:
        for _, columns, entries in self._lines(first):
            if _alike(entries):
                yield Ordered(columns, entries[len(entries) // 2])


class Covariance(Block):
    """Its entries are those of the upper triangle, and its bounds those of the variances."""

    def _shape(self, table: Numbers) -> tuple[int, ...]:
        shape = super()._shape(table)
        if shape[1:] not in ((), shape[:1]):
            raise ValueError(f"found the shape {list(shape)}; a covariance is square, so give its side")
        return shape[0], shape[0]

    def _places(self) -> Indices:
        places, upper = np.zeros(self.shape, dtype=np.int64), np.triu_indices(self.shape[0])
        places[upper] = places.T[upper] = np.arange(upper[0].size)
        return places

    def _bounded(self) -> tuple[int, ...]:
        return self.shape[:1]

    def _entries(self, table: Numbers) -> list[Real]:
        side, variances = self.shape[0], []
        for entry in self._numbers(self.names[:: side + 1], table):
            if entry.lower < 0 or entry.upper <= 0:
                raise ValueError(f"found {list(entry.limits)}; they bound the variances, so begin at 0 or above")
            variances.append(dataclasses.replace(entry, lower=entry.lower or _LEAST_VARIANCE * min(entry.upper, 1)))
        entries = []
        for i, j in zip(*np.triu_indices(side), strict=True):
            most, name = math.sqrt(variances[i].upper * variances[j].upper), self.names[i * side + j]
            entries.append(variances[i] if i == j else Real(name, -most, most, typical=variances[i].typical))
        return entries

    def _checked(self, cells: Array, value: Any) -> Array:
        symmetric = np.allclose(self.value(cells), np.array(value, dtype=float), rtol=1e-8, atol=0)
        if not (symmetric and self.definite(0).holds(cells[None])[0]):
            raise ValueError("not symmetric and positive definite")
        return cells

    def definite(self, first: int) -> Definite:
        variances = [self.entries[place] for place in np.diag(self.places)]
        return Definite(first + np.arange(len(self.entries)), self.places, variances)

    def joints(self, first: int) -> Iterator[Joint]:
        yield self.definite(first)


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def has_arrays(bounds: Any) -> bool:
    return _is_array(bounds) and any(map(_is_array, bounds))


def _could_be_pairs(bounds: Any, shape: tuple[int, ...]) -> bool:
    """Whether two pairs make sense both ways: as lower and upper bounds, and as the bounds of two entries."""
    try:
        (a, b), (c, d) = bounds
        plain = shape == (2,) and all(isinstance(side, list | tuple) for side in bounds)
        return bool(plain and a < b <= d and a <= c < d and b != c)
    except (TypeError, ValueError):
        return False


def _alike(entries: list[Real]) -> bool:
    return len({entry.limits for entry in entries}) == 1 and entries[0].lower < entries[0].upper
