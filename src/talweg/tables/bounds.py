"""Bounds from a table with a row for each parameter."""

from __future__ import annotations

import math
import os
import re
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.space.families import described, frozen
from talweg.tables.cells import folded
from talweg.tables.columns import Columns, header_of
from talweg.tables.entries import Entries
from talweg.tables.layouts import by_chosen_rows, unheaded_top
from talweg.tables.objects import is_frame, sheet_of, table_lines
from talweg.tables.sheets import Row, Sheet
from talweg.tables.sources import Source, names_a_file
from talweg.tables.unused import unused_columns

_LIMITS, _PRIOR = ("lower", "upper"), ("prior", "prior_mean", "prior_sd")
_ROLES = ("name", *_LIMITS, "start", "scale", "type", "typical", "fixed", "concentrated", *_PRIOR, "label")
_ENTRY = re.compile(r"(.+?)\[(\d{1,6}(?:, ?\d{1,6})*)\]")
_NO, _YES = ("false", "0", "no", "f", "n"), ("true", "1", "yes", "t", "y", "x", "✓", "✔")


def read_bounds(given: Any) -> tuple[Any, list[str]]:
    """The bounds in a file or a DataFrame, as they would be written in Python, and the columns that were not used.

    Anything else is returned as it is.
    """
    if not (isinstance(given, str | os.PathLike) or is_frame(given) or names_a_file(given)):
        return given, []
    source = Source(given, "parameters", _ROLES)
    sheet = source.load(lambda sheet: bool(_header(sheet, source) or by_chosen_rows(sheet, _ROLES, source.columns)))
    if not isinstance(sheet, Sheet):
        sheet = sheet_of(source.empty, table_lines(sheet, "lower") or table_lines(sheet, "prior") or _lines(sheet))
    table = Entries(_columns(sheet, source), "parameter")
    unused = unused_columns(table)
    priors, solved = _priors(table), _concentrated(table)
    lower, upper = _limits(table, priors)
    numbers: dict[str, Any] = {
        role: table.numbers(role, optional=True) for role in ("start", "typical") if role in table.places
    }
    texts = {role: table.texts(role) for role in ("scale", "type", "label")}
    fixed, entries = table.texts("fixed"), {}
    for i, (name, row) in enumerate(table.rows.items()):
        if folded(fixed.get(name, "no")) not in _NO:
            raise sheet.error(f"{name!r} is marked as fixed; remove its row, and give its value under fixed", row)
        if lower[i] > upper[i]:
            raise sheet.error(f"{name!r} has lower {lower[i]:g} above upper {upper[i]:g}; swap them", row)
        entry: dict[str, Any] = {"bounds": (float(lower[i]), float(upper[i]))}
        entry |= {role: float(found[i]) for role, found in numbers.items() if not math.isnan(found[i])}
        entry |= {
            role: found[name] if role == "label" else folded(found[name])
            for role, found in texts.items()
            if name in found
        }
        entry |= {key: found[name] for key, found in (("prior", priors), ("concentrated", solved)) if name in found}
        if not lower[i] <= entry.get("start", lower[i]) <= upper[i]:
            raise sheet.error(f"{name!r} starts at {entry['start']:g}, outside its bounds; correct either", row)
        entries[name] = entry
    figures = {role: _column(table, role) for role in _PRIOR[1:] if priors}
    table.record(list(entries), {"lower": lower, "upper": upper, **numbers, **figures})
    return _gathered(entries, sheet) if "name" in table.places else list(entries.values()), unused


def _column(table: Entries, role: str) -> Array:
    """NaN where a cell is empty, or the whole column is absent."""
    if role not in table.places:
        return np.full(len(table.rows), math.nan)
    return table.numbers(role, optional=True, infinite=True)


def _priors(table: Entries) -> dict[str, dict[str, Any]]:
    """By name, for the rows whose prior is not flat."""
    families, priors = table.texts("prior"), {}
    means, deviations = (_column(table, role).tolist() for role in _PRIOR[1:])
    for (name, row), mean, sd in zip(table.rows.items(), means, deviations, strict=True):
        family = families.get(name, "flat")
        blank = folded(family) == "flat", math.isnan(mean), math.isnan(sd)
        if all(blank):
            continue
        if any(blank):
            advice = "give its prior, prior_mean and prior_sd, or leave all three empty for a flat prior"
            raise table.sheet.error(f"{name!r} has no {_PRIOR[blank.index(True)]}; {advice}", row)
        try:
            priors[name] = described({"family": family, "mean": mean, "sd": sd})
            frozen(priors[name])
        except ValueError as error:
            raise table.sheet.error(f"the prior of {name!r}: {error}", row) from None
    return priors


def _limits(table: Entries, priors: dict[str, dict[str, Any]]) -> tuple[Array, Array]:
    """One that is empty is the end of the prior's range."""
    if not priors and table.places.keys() >= set(_LIMITS):
        return table.numbers("lower", infinite=True), table.numbers("upper", infinite=True)
    given = np.column_stack([_column(table, role) for role in _LIMITS])
    for (name, row), pair in zip(table.rows.items(), given, strict=True):
        if name in priors:
            pair[:] = np.where(np.isnan(pair), frozen(priors[name]).support(), pair)
        elif np.isnan(pair).any():
            side = _LIMITS[np.isnan(pair).argmax()]
            raise table.sheet.error(f"{name!r} has no prior, so it needs its {side} bound; write inf for none", row)
    return given[:, 0], given[:, 1]


def _concentrated(table: Entries) -> dict[str, bool]:
    marks = table.texts("concentrated")
    for name in (name for name, mark in marks.items() if folded(mark) not in (*_YES, *_NO)):
        found = f"{name!r} has {marks[name]!r} under concentrated"
        raise table.sheet.error(f"{found}; write true or false, or leave it empty", table.rows[name])
    return {name: True for name, mark in marks.items() if folded(mark) in _YES}


def _lines(found: Any) -> list[list[Any]]:
    """``{"beta": [0, 1]}`` or ``{"beta": {"lower": 0, "upper": 1}}`` from a JSON or MATLAB file, or bare pairs."""
    if not isinstance(found, dict):
        return [list(row) for row in found if np.iterable(row)] if np.iterable(found) else []
    if all(isinstance(entry, dict) for entry in found.values()):
        return table_lines([{"name": name, **entry} for name, entry in found.items()], "lower") or []
    return [[name, *(entry if isinstance(entry, list | np.ndarray) else [entry])] for name, entry in found.items()]


def _header(sheet: Sheet, source: Source) -> Row | None:
    return header_of(sheet, _LIMITS, source.columns) or header_of(sheet, ["prior"], source.columns)


def _columns(sheet: Sheet, source: Source) -> Columns:
    header = _header(sheet, source) or unheaded_top(sheet)
    columns = by_chosen_rows(sheet, _ROLES, source.columns) or Columns(sheet, header, _ROLES, source.columns)
    numeric = [place for place in columns.spare() if columns.holds_numbers(place)]
    if not header.filled and len(numeric) == 2 and not columns.places.keys() & _LIMITS:
        columns.places |= dict(zip(_LIMITS, numeric, strict=True))
    # With priors the bounds may be absent; but numbers under another heading may be them.
    if not columns.places.keys() >= set(_LIMITS) and ("prior" not in columns.places or numeric):
        setting = 'parameters = { file = "...", lower = "...", upper = "..." }'
        advice = f"give it the columns name, lower, upper and perhaps start, or name its columns or rows: {setting}"
        raise sheet.error(f"{sheet.beginning()}; {advice}")
    return columns


def _gathered(entries: dict[str, dict[str, Any]], sheet: Sheet) -> dict[str, Any]:
    """The rows ``A[0]``, ``A[1]`` become one array ``A``."""
    groups: dict[str, dict[tuple[int, ...], dict[str, Any]]] = {}
    for name, entry in entries.items():
        found = _ENTRY.fullmatch(name)
        index = tuple(map(int, found[2].split(","))) if found else ()
        groups.setdefault(found[1] if found else name, {})[index] = entry
    return {name: group[()] if list(group) == [()] else _array(name, group, sheet) for name, group in groups.items()}


def _array(name: str, group: dict[tuple[int, ...], dict[str, Any]], sheet: Sheet) -> dict[str, Any]:
    shape = tuple(max(axis) + 1 for axis in zip(*group, strict=False))
    if len({len(index) for index in group}) > 1 or math.prod(shape) != len(group):
        raise sheet.error(f"the rows of {name!r} do not fill an array; give each entry once, counting from {name}[0]")
    entries = [group[index] for index in sorted(group)]
    for key in ("scale", "type", "typical", "prior", "concentrated"):
        if any(entry.get(key) != entries[0].get(key) for entry in entries):
            raise sheet.error(f"the entries of {name!r} differ in their {key}; give all the same")
    starts = [entry["start"] for entry in entries if "start" in entry]
    if 0 < len(starts) < len(entries):
        raise sheet.error(f"only some entries of {name!r} have a start; give one for each, or for none")
    lower, upper = (np.reshape([entry["bounds"][side] for entry in entries], shape) for side in (0, 1))
    table = {key: value for key, value in entries[0].items() if key != "label"} | {
        "shape": shape,
        "bounds": (lower, upper),
    }
    return table | ({"start": np.reshape(starts, shape).tolist()} if starts else {})
