"""The user's bounds, checked, and the translation between rows and values by name."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.space.kinds import Categorical, Integer, Parameter, Permutation, Real, Subset

MAX_COORDINATES = 2000
_NUMBER_KEYS = ("type", "bounds", "start", "scale", "typical")
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "real": (Real, _NUMBER_KEYS),
    "integer": (Integer, _NUMBER_KEYS),
    "categorical": (Categorical, ("type", "choices", "start")),
    "subset": (Subset, ("type", "items", "start")),
    "permutation": (Permutation, ("type", "items", "start")),
}


class Parameters:
    """All parameters in order. ``by_name`` says whether the model takes keywords or one vector."""

    def __init__(self, bounds: Any) -> None:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
            bounds = np.c_[bounds.lb, bounds.ub]
        self.by_name = isinstance(bounds, Mapping)
        if not (self.by_name or _is_list(bounds)) or len(bounds) == 0:
            raise InputError(
                f"parameters: found {brief(bounds)}; give each parameter's bounds, such as beta = [0.9, 0.999]",
                ("parameters",),
            )
        _check_count(len(bounds))
        entries = bounds.items() if self.by_name else ((f"x{i}", entry) for i, entry in enumerate(bounds))
        tables = {name: dict(entry) if isinstance(entry, Mapping) else {"bounds": entry} for name, entry in entries}
        self.labels = {name: _label(name, table.pop("label")) for name, table in tables.items() if "label" in table}
        self.all = [_parameter(name, table) for name, table in tables.items()]
        self.names = [parameter.name for parameter in self.all]
        ends = list(itertools.accumulate((parameter.width for parameter in self.all), initial=0))
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.width = ends[-1]
        _check_count(self.width)
        self._all_real = all(parameter.type == "real" for parameter in self.all)
        if not self.by_name and any(isinstance(parameter, Categorical) for parameter in self.all):
            raise InputError(
                "parameters: categories, subsets and permutations do not fit in a vector; name the parameters",
                ("parameters",),
            )

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        """Each parameter with its columns in a row."""
        return zip(self.all, self.slices, strict=True)

    def named(self, row: Array) -> dict[str, Any]:
        cells = row.tolist()
        if self._all_real:
            return dict(zip(self.names, cells, strict=True))
        return {parameter.name: parameter.decode(cells[columns]) for parameter, columns in self}

    def columns(self, rows: Array) -> dict[str, Any]:
        """Many rows by name: an array for a number, a list for the other kinds."""
        table: dict[str, Any] = {}
        for parameter, columns in self:
            if isinstance(parameter, Real):
                cells = rows[:, columns.start]
                table[parameter.name] = cells.astype(np.int64) if isinstance(parameter, Integer) else cells
            else:
                table[parameter.name] = [parameter.decode(cells) for cells in rows[:, columns].tolist()]
        return table

    def row(self, values: Any, key: str, default: Array | None = None) -> Array:
        """The row for values given by name or in order; ``default`` fills in names left out."""
        if not isinstance(values, Mapping):
            values = values if _is_list(values) else [values]
            if len(values) != len(self.names):
                raise InputError(
                    f"{key}: found {len(values)} values; give one for each of {listing(self.names)}", (key,)
                )
            values = dict(zip(self.names, values, strict=True))
        for name in values:
            if name not in self.names:
                raise InputError(f"{key}: unknown parameter {name!r}; {suggest(name, self.names)}", (key, name))
        row = np.full(self.width, np.nan) if default is None else default.copy()
        for parameter, columns in self:
            if parameter.name in values:
                row[columns] = _encode(parameter, values[parameter.name], (key, parameter.name))
        return row

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each parameter as a config's table would give it; ``Parameters`` reads this back."""
        described = {}
        for parameter in self.all:
            table: dict[str, Any] = {"type": parameter.type}
            if isinstance(parameter, Real):
                table |= {"bounds": list(parameter.limits), "scale": parameter.scale, "typical": parameter.typical}
            else:
                table[_KINDS[parameter.type][1][1]] = list(parameter.items)
            table |= {"start": parameter.start, "label": self.labels.get(parameter.name)}
            described[parameter.name] = {key: value for key, value in table.items() if value is not None}
        return described


def _is_list(value: Any) -> bool:
    return (
        np.ndim(value) > 0
        if isinstance(value, np.ndarray)
        else (isinstance(value, Sequence) and not isinstance(value, str | bytes))
    )


def _check_count(count: int) -> None:
    if count > MAX_COORDINATES:
        raise InputError(
            f"parameters: found {count:,} parameters and items, above the limit of {MAX_COORDINATES:,}; fix some",
            ("parameters",),
        )


def _encode(parameter: Parameter, value: Any, key: tuple[str, ...]) -> list[float]:
    try:
        return parameter.encode(value)
    except (ValueError, TypeError) as error:
        reason = error if isinstance(error, ValueError) and not isinstance(value, str) else "not a value it can take"
        raise InputError(f"start of {parameter.name!r}: {brief(value)} is {reason}; choose another", key) from None


def _label(name: str, label: Any) -> str:
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        advice = r"give one line of LaTeX, as in r'$\beta$' in Python or '$\beta$' in a config"
        raise InputError(f"label of {name!r}: found {brief(label)}; {advice}", ("parameters", name, "label"))
    return label


def _parameter(name: Any, table: dict[str, Any]) -> Parameter:
    key = ("parameters", name)
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"parameters: found the name {brief(name)}; use some text", ("parameters",))
    kind_name = table.get("type", "categorical" if "choices" in table else "real")
    if not isinstance(kind_name, str) or kind_name not in _KINDS:
        raise InputError(f"type of {name!r}: found {brief(kind_name)}; {suggest(kind_name, _KINDS)}", key)
    kind, keys = _KINDS[kind_name]
    for found in table:
        if found not in keys:
            raise InputError(
                f"parameter {name!r}: unknown key {found!r}; {suggest(found, (*keys, 'label'))}", (*key, found)
            )
    try:
        parameter: Parameter = (
            _number(kind, name, table) if issubclass(kind, Real) else kind(name, _items(table.get(keys[1])))
        )
    except ValueError as error:
        raise InputError(f"{keys[1]} of {name!r}: {error}", key) from None
    if table.get("start") is None:
        return parameter
    return dataclasses.replace(parameter, start=parameter.decode(_encode(parameter, table["start"], key)))


def _float(value: Any, if_none: float) -> float:
    if value is None:
        return if_none
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"{brief(value)} is not a number; write one, or inf for no bound")
    return number


def _number(kind: type[Real], name: str, table: dict[str, Any]) -> Real:
    pair: Any = table.get("bounds")
    if not _is_list(pair) or len(pair) != 2:
        raise ValueError(f"found {brief(pair)}; give two numbers, [lower, upper] (a constant goes under fixed)")
    lower, upper = _float(pair[0], -math.inf), _float(pair[1], math.inf)
    if lower > upper:
        raise ValueError(f"lower {lower} is above upper {upper}; swap them")
    if lower == math.inf or upper == -math.inf:
        raise ValueError(f"no number lies in [{lower}, {upper}]; make one side finite")
    if kind is Integer:
        lower, upper = float(np.ceil(lower)) + 0.0, float(np.floor(upper)) + 0.0
        if lower > upper:
            raise ValueError(f"no whole number lies in {list(pair)}; widen them")
    if any(1e150 < abs(end) < math.inf for end in (lower, upper)):
        raise ValueError(f"{list(pair)} reaches beyond 1e150; write inf for no bound")
    scale = table.get("scale", "linear")
    if scale not in ("linear", "log"):
        raise ValueError(f"unknown scale {brief(scale)}; {suggest(scale, ['linear', 'log'])}")
    if scale == "log" and (lower < 0 or (lower == 0 and (upper < math.inf or kind is Integer))):
        raise ValueError(f"a log scale needs a lower bound above 0, found {lower}; raise it, or drop the scale")
    typical = _float(table.get("typical"), 1.0)
    if not 0 < typical < math.inf:
        raise ValueError(f"the typical size is {typical}; make it a positive number")
    return kind(name, lower, upper, scale, typical=typical if "typical" in table else None)


def _items(items: Any) -> tuple[Any, ...]:
    if isinstance(items, int) and not isinstance(items, bool):
        items = range(items)
    if not _is_list(items) or len(items) == 0:
        raise ValueError(f"found {brief(items)}; give a list, or a count n for 0 to n - 1")
    if len(items) > MAX_COORDINATES:
        raise ValueError(f"found {len(items):,}, above the limit of {MAX_COORDINATES:,}; leave some out")
    plain = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    for place, item in enumerate(plain):
        if not isinstance(item, str | int | float | None):
            raise ValueError(f"found {brief(item)}; use text or numbers, and look the object up in the model")
        if item in plain[:place]:
            raise ValueError(f"{brief(item)} is listed twice; remove one")
    return plain
