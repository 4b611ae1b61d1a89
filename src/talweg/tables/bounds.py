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
from talweg.tables.columns import Columns, header_of, unheaded_top
from talweg.tables.entries import Entries
from talweg.tables.layouts import by_chosen_rows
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
    sheet = source.load(lambda sheet: by_chosen_rows(sheet, _ROLES, source.columns) or _header(sheet, source))
    if not isinstance(sheet, Sheet):
        sheet = sheet_of(source.empty, table_lines(sheet, "lower") or table_lines(sheet, "prior") or _lines(sheet))
    table = Entries(_columns(sheet, source), "parameter")
    unused = unused_columns(table)
    for name in _marked(table, "fixed"):
        raise table.error(name, f"{name!r} is marked as fixed; remove its row, and give its value under fixed")
    numbers = {role: table.numbers(role, optional=True, infinite=True) for role in (*_LIMITS, *_PRIOR[1:])}
    numbers |= {role: table.numbers(role, optional=True) for role in ("start", "typical")}
    priors = _priors(table, numbers["prior_mean"], numbers["prior_sd"])
    _complete(table, numbers["lower"], numbers["upper"], numbers["start"], priors)
    limits = zip(numbers["lower"].tolist(), numbers["upper"].tolist(), strict=True)
    settings: dict[str, dict[str, Any]] = {  # each by the names that have it
        "bounds": dict(zip(table.rows, limits, strict=True)),
        **{
            role: {name: float(numbers[role][i]) for i, name in table.where(~np.isnan(numbers[role]))}
            for role in ("start", "typical")
        },
        **{role: {name: folded(text) for name, text in table.texts(role).items()} for role in ("scale", "type")},
        "label": table.texts("label"),
        "prior": priors,
        "concentrated": dict.fromkeys(_marked(table, "concentrated"), True),
    }
    entries = {name: {key: found[name] for key, found in settings.items() if name in found} for name in table.rows}
    table.record(list(entries), {role: found for role, found in numbers.items() if not np.isnan(found).all()})
    return _gathered(entries, sheet) if "name" in table.places else list(entries.values()), unused


def _marked(table: Entries, role: str) -> list[str]:
    """The names that say yes in a column."""
    marks = table.texts(role)
    for name, mark in marks.items():
        if folded(mark) not in (*_YES, *_NO):
            raise table.error(name, f"{name!r} has {mark!r} under {role}; write true or false, or leave it empty")
    return [name for name, mark in marks.items() if folded(mark) in _YES]


def _priors(table: Entries, means: Array, deviations: Array) -> dict[str, dict[str, Any]]:
    """By name, for the rows whose prior is not flat."""
    named, priors = table.texts("prior"), {}
    families = [named.get(name, "flat") for name in table.rows]
    blank = np.column_stack([[folded(family) == "flat" for family in families], np.isnan(means), np.isnan(deviations)])
    for i, name in table.where(blank.sum(axis=1) < len(_PRIOR)):
        if blank[i].any():
            advice = "give its prior, prior_mean and prior_sd, or leave all three empty for a flat prior"
            raise table.error(name, f"{name!r} has no {_PRIOR[blank[i].argmax()]}; {advice}")
        try:
            priors[name] = described({"family": families[i], "mean": float(means[i]), "sd": float(deviations[i])})
            frozen(priors[name])
        except ValueError as error:
            raise table.error(name, f"the prior of {name!r}: {error}") from None
    return priors


def _complete(table: Entries, lower: Array, upper: Array, start: Array, priors: dict[str, dict[str, Any]]) -> None:
    """Put the end of its prior's range in place of an empty bound, and check the bounds."""
    for end, (side, limits) in enumerate(zip(_LIMITS, (lower, upper), strict=True)):
        for i, name in table.where(np.isnan(limits)):
            if name not in priors:
                cause = f"{name!r} has no prior, so it needs its {side} bound"
                raise table.error(name, f"the {side} of {name!r} is empty, and {cause}; write inf for none")
            limits[i] = frozen(priors[name]).support()[end]
    for i, name in table.where(lower > upper):
        raise table.error(name, f"{name!r} has lower {lower[i]:g} above upper {upper[i]:g}; swap them")
    for i, name in table.where((start < lower) | (start > upper)):
        raise table.error(name, f"{name!r} starts at {start[i]:g}, outside its bounds; correct either")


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
    numeric = columns.numeric()
    if not header.filled and len(numeric) == 2 and not columns.used.keys() & _LIMITS:
        columns.used |= dict(zip(_LIMITS, numeric, strict=True))
    # With priors the bounds may be absent; but numbers under another heading may be them.
    if not columns.used.keys() >= set(_LIMITS) and ("prior" not in columns.used or numeric):
        setting = sheet.how_to('lower = "...", upper = "..."')
        advice = f"give it the columns name, lower, upper and perhaps start, or name its columns or rows: {setting}"
        raise sheet.error(f"{sheet.beginning()}; {advice}")
    return columns


def _gathered(entries: dict[str, dict[str, Any]], sheet: Sheet) -> dict[str, Any]:
    """The rows ``A[0]``, ``A[1]`` become one array ``A``."""
    groups: dict[str, dict[tuple[int, ...], dict[str, Any]]] = {}
    for name, entry in entries.items():
        found = _ENTRY.fullmatch(name)
        stem, index = (found[1], tuple(map(int, found[2].split(",")))) if found else (name, ())
        groups.setdefault(stem, {})[index] = entry
    return {name: group[()] if list(group) == [()] else _array(name, group, sheet) for name, group in groups.items()}


def _array(name: str, group: dict[tuple[int, ...], dict[str, Any]], sheet: Sheet) -> dict[str, Any]:
    shape = tuple(max(axis) + 1 for axis in zip(*group, strict=False))
    if len({len(index) for index in group}) > 1 or math.prod(shape) != len(group):
        raise sheet.error(f"the rows of {name!r} do not fill an array; give each entry once, counting from {name}[0]")
    entries = [group[index] for index in sorted(group)]
    for key in ("scale", "type", "typical", "prior", "concentrated"):
        if any(entry.get(key) != entries[0].get(key) for entry in entries):
            raise sheet.error(f"the entries of {name!r} differ in their {key}; give all the same")
    lower, upper = (np.reshape([entry["bounds"][side] for entry in entries], shape) for side in (0, 1))
    array = entries[0] | {"shape": shape, "bounds": (lower, upper)}
    array.pop("label", None)
    if starts := [entry["start"] for entry in entries if "start" in entry]:
        if len(starts) < len(entries):
            raise sheet.error(f"only some entries of {name!r} have a start; give one for each, or for none")
        array["start"] = np.reshape(starts, shape).tolist()
    return array
