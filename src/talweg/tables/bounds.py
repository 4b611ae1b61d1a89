"""Bounds from a table with a row for each parameter."""

from __future__ import annotations

import math
import os
import re
from typing import Any

import numpy as np

from talweg.tables.cells import folded
from talweg.tables.columns import Columns, header_of
from talweg.tables.entries import Entries
from talweg.tables.layouts import by_chosen_rows, unheaded_top
from talweg.tables.objects import is_frame, sheet_of, table_lines
from talweg.tables.sheets import Sheet
from talweg.tables.sources import Source, names_a_file
from talweg.tables.unused import unused_columns

_ROLES = ("name", "lower", "upper", "start", "scale", "type", "typical", "fixed", "label")
_LIMITS = ("lower", "upper")
_ENTRY = re.compile(r"(.+?)\[(\d{1,6}(?:, ?\d{1,6})*)\]")
_NO = ("false", "0", "no", "f", "n")


def read_bounds(given: Any) -> tuple[Any, list[str]]:
    """The bounds in a file or a DataFrame, as they would be written in Python, and the columns that were not used.

    Anything else is returned as it is.
    """
    if not (isinstance(given, str | os.PathLike) or is_frame(given) or names_a_file(given)):
        return given, []
    source = Source(given, "parameters", _ROLES)
    sheet = source.load(
        lambda sheet: bool(header_of(sheet, _LIMITS, source.columns) or by_chosen_rows(sheet, _ROLES, source.columns))
    )
    if not isinstance(sheet, Sheet):
        sheet = sheet_of(source.empty, table_lines(sheet, "lower") or _lines(sheet))
    table = Entries(_columns(sheet, source), "parameter")
    unused = unused_columns(table)
    lower, upper = (table.numbers(role, infinite=True) for role in _LIMITS)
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
        if not lower[i] <= entry.get("start", lower[i]) <= upper[i]:
            raise sheet.error(f"{name!r} starts at {entry['start']:g}, outside its bounds; correct either", row)
        entries[name] = entry
    table.record(list(entries), {"lower": lower, "upper": upper, **numbers})
    return _gathered(entries, sheet) if "name" in table.places else list(entries.values()), unused


def _lines(found: Any) -> list[list[Any]]:
    """``{"beta": [0, 1]}`` or ``{"beta": {"lower": 0, "upper": 1}}`` from a JSON or MATLAB file, or bare pairs."""
    if not isinstance(found, dict):
        return [list(row) for row in found if np.iterable(row)] if np.iterable(found) else []
    if all(isinstance(entry, dict) for entry in found.values()):
        return table_lines([{"name": name, **entry} for name, entry in found.items()], "lower") or []
    return [[name, *(entry if isinstance(entry, list | np.ndarray) else [entry])] for name, entry in found.items()]


def _columns(sheet: Sheet, source: Source) -> Columns:
    header = header_of(sheet, _LIMITS, source.columns) or unheaded_top(sheet)
    columns = by_chosen_rows(sheet, _ROLES, source.columns) or Columns(sheet, header, _ROLES, source.columns)
    numeric = [place for place in columns.spare() if columns.holds_numbers(place)]
    if not header.filled and len(numeric) == 2 and not columns.places.keys() & _LIMITS:
        columns.places |= dict(zip(_LIMITS, numeric, strict=True))
    if not columns.places.keys() >= set(_LIMITS):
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
    for key in ("scale", "type", "typical"):
        if len({entry.get(key) for entry in entries}) > 1:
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
