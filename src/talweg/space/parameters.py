"""All parameters, and the translation between rows and values by name."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, blamed, brief, listing, suggest
from talweg.space.blocks import Block
from talweg.space.kinds import MAX_COORDINATES, Parameter, is_list

if TYPE_CHECKING:
    from talweg.space.priors import Priors


class Parameters:
    """All parameters in order. ``by_name`` says whether the model takes keywords or one vector.

    ``arguments`` are the names that the model takes, of which ``blocks`` are arrays. ``all``, ``names`` and ``slices``
    are flat: they hold each entry of an array as a parameter of its own, such as ``P[0,1]``.
    """

    def __init__(self, bounds: Any) -> None:
        from talweg.space.declarations import declared  # a worker, which gets them ready made, needs no pydantic

        self.by_name = isinstance(bounds, Mapping)
        if not (self.by_name or is_list(bounds)) or len(bounds) == 0:
            raise InputError(
                f"parameters: found {brief(bounds)}; give each parameter's bounds, such as beta = [0.9, 0.999]",
                ("parameters",),
            )
        _check_count(len(bounds))
        entries = bounds.items() if self.by_name else ((f"x{i}", entry) for i, entry in enumerate(bounds))
        tables = {name: declared(name, entry) for name, entry in entries}
        self._arguments = {name: _started(table.argument(name), table.start) for name, table in tables.items()}
        self._marks = {name: {key: getattr(table, key) for key in _MARKS} for name, table in tables.items()}
        self.arguments, self.concentrated = list(tables), list(self._marked("concentrated"))
        self.blocks = {name: part for name, part in self._arguments.items() if isinstance(part, Block)}
        self.all: list[Parameter] = [entry for part in self._arguments.values() for entry in part.entries]
        self.names = [parameter.name for parameter in self.all]
        self.slices = _slices(self.all)
        self.spans = dict(zip(self.arguments, _slices(self._arguments.values()), strict=True))  # of each argument
        self.width = self.slices[-1].stop
        # The arguments that are not just the float in their first column.
        self._decoded = [
            (place, part, self.spans[name])
            for place, (name, part) in enumerate(self._arguments.items())
            if name in self.blocks or part.type != "real"
        ]
        self._firsts = np.array([span.start for span in self.spans.values()])
        self.warnings = [warning for block in self.blocks.values() for warning in block.warnings]
        self.unused: list[str] = []  # columns of the table that they came from
        self._check()
        self.priors = self._cut_priors() if self._marked("prior") else None

    def _marked(self, key: str) -> dict[str, Any]:
        return {name: marks[key] for name, marks in self._marks.items() if marks[key]}

    def _cut_priors(self) -> Priors | None:
        """An array's prior is that of each of its entries."""
        from talweg.space.priors import Prior, Priors  # SciPy is slow to import, and a worker needs none of it

        found: dict[int, Prior] = {}
        for name, prior in self._marked("prior").items():
            cut = functools.cache(functools.partial(Prior, prior))  # most entries of an array have the same bounds
            for column, entry in enumerate(self._arguments[name].entries, self.spans[name].start):
                if entry.limits[0] < entry.limits[1]:
                    with blamed(f"prior of {entry.name!r}", "parameters", name, "prior"):
                        found[column] = cut(*entry.limits)
        return Priors(found) if found else None

    def _check(self) -> None:
        _check_count(self.width)
        if not self.by_name and (self.blocks or not all(parameter.is_number for parameter in self.all)):
            found = "arrays, categories, subsets and permutations do not fit in a vector"
            raise InputError(f"parameters: {found}; name the parameters", ("parameters",))
        for name in self._arguments.keys() & {name for block in self.blocks.values() for name in block.names}:
            raise InputError(f"parameters: {name!r} is an array's entry too; rename it", ("parameters", name))

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        """Each parameter with its columns in a row."""
        return zip(self.all, self.slices, strict=True)

    @property
    def labels(self) -> dict[str, str]:
        """LaTeX, by flat name."""
        return _joined(self._arguments[name].labels(label) for name, label in self._marked("label").items())

    def numeric_columns(self) -> dict[str, int]:
        """The column of each number, under every name that it goes by."""
        found = {parameter.name: columns.start for parameter, columns in self if parameter.is_number}
        for name, block in self.blocks.items():
            found |= zip(block.names, (self.spans[name].start + block.places.ravel()).tolist(), strict=True)
        return found if self.by_name else found | {f"x[{i}]": i for i in range(self.width)}

    def values(self, row: Array) -> list[Any]:
        """A row as the model gets it: a value for each of the ``arguments``."""
        if not self._decoded:
            return row.tolist()  # type: ignore[no-any-return]
        values: list[Any] = row[self._firsts].tolist()
        for place, part, span in self._decoded:
            values[place] = part.value(row[span])
        return values

    def named(self, row: Array) -> dict[str, Any]:
        return dict(zip(self.arguments, self.values(row), strict=True))

    def entries(self, row: Array) -> dict[str, Any]:
        """A row by flat name."""
        cells = row.tolist()
        return {parameter.name: parameter.decode(cells[columns]) for parameter, columns in self}

    def stacked(self, rows: Array) -> list[Any]:
        """Many rows by argument, as a vectorised model gets them. The first axis counts the rows."""
        return [part.stacked(rows[:, self.spans[name]]) for name, part in self._arguments.items()]

    def columns(self, rows: Array) -> dict[str, Any]:
        """Many rows by flat name: an array for a number, a list for the other kinds."""
        return {parameter.name: parameter.stacked(rows[:, columns]) for parameter, columns in self}

    def flat(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values by argument as values by flat name. An array may come as nested lists."""
        return _joined(self.blocks[name].flat(x) if name in self.blocks else {name: x} for name, x in values.items())

    def nested(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of ``flat``. An entry that is missing from an array is NaN."""
        found = dict(values)
        for name, block in self.blocks.items():
            if any(entry.name in values for entry in block.entries):
                found[name] = np.array([values.get(entry.name, math.nan) for entry in block.entries])[block.places]
        return {name: found[name] for name in self.arguments if name in found}

    def points(self, x0: Any) -> list[Any]:
        """``x0`` is one point, or a list of them."""
        first = next(iter(x0), None) if is_list(x0) else None
        return list(x0) if isinstance(first, Mapping) or (is_list(first) and not self._begins_with_list(x0)) else [x0]

    def _begins_with_list(self, values: Any) -> bool:
        """Whether these are one point, although the first of them is a list."""
        if block := self.blocks.get(self.arguments[0]):
            is_first = len(values) == len(self.arguments) and _shape(values[0]) == block.shape
            return is_first or self._is_whole_array(values)
        return self.all[0].width > 1

    def _is_whole_array(self, values: Any) -> bool:
        return len(self.arguments) == len(self.blocks) == 1 and _shape(values) == self.blocks[self.arguments[0]].shape

    def row(self, values: Any, key: str, default: Array | None = None) -> Array:
        """The row for values given by name or in order, with arrays whole or flat; ``default`` fills in the rest."""
        if not isinstance(values, Mapping):
            values = values if is_list(values) and not self._is_whole_array(values) else [values]
            names = self.arguments if len(values) == len(self.arguments) else self.names
            if len(values) != len(names):
                raise InputError(f"{key}: found {len(values)} values; give one for each of {listing(names)}", (key,))
            values = dict(zip(names, values, strict=True))
        known: dict[str, tuple[Parameter | Block, slice]] = {part.name: (part, columns) for part, columns in self}
        known |= {name: (block, self.spans[name]) for name, block in self.blocks.items()}
        row = np.full(self.width, np.nan) if default is None else default.copy()
        for name, value in values.items():
            if name not in known:
                raise InputError(f"{key}: unknown parameter {name!r}; {suggest(name, known)}", (key, name))
            part, columns = known[name]
            row[columns] = _encode(part, value, (key, name))
        return row

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each parameter as a config's table would give it; ``Parameters`` reads this back."""
        tables = {name: part.describe() for name, part in self._arguments.items()}
        tables = {name: {key: x for key, x in table.items() if x is not None} for name, table in tables.items()}
        for key in _MARKS:
            for name, mark in self._marked(key).items():
                tables[name][key] = mark
        return tables


_MARKS = ("label", "concentrated", "prior")  # the keys of a table that play no part in the map from the cube


def _slices(parts: Iterable[Parameter | Block]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate((p.width for p in parts), initial=0))]


def _joined(tables: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: value for table in tables for name, value in table.items()}


def _shape(values: Any) -> tuple[int, ...] | None:
    try:
        return np.array(values, dtype=float).shape
    except (TypeError, ValueError):
        return None


def _check_count(count: int) -> None:
    if count > MAX_COORDINATES:
        raise InputError(
            f"parameters: found {count:,} parameters and items, above the limit of {MAX_COORDINATES:,}; fix some",
            ("parameters",),
        )


def _started(part: Parameter | Block, start: Any) -> Parameter | Block:
    return part if start is None else part.begun_at(_encode(part, start, ("parameters", part.name)))


def _encode(part: Parameter | Block, value: Any, key: tuple[str, ...]) -> list[float]:
    try:
        return part.encode(value)
    except (ValueError, TypeError) as error:
        reason = error if isinstance(error, ValueError) else "not a value it can take"
        raise InputError(f"start of {part.name!r}: {brief(value)} is {reason}; choose another", key) from None
