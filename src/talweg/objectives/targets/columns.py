"""Tables with a row for each moment: the targets, and weights by name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing
from talweg.objectives.targets.sheets import Row, Sheet, folded, read_sheet, readings

# Headings without their spaces and punctuation. Where a table has two of a kind, the earlier one counts.
_HEADINGS = {
    "name": ("name", "moment", "names", "moments", "momentname"),
    "value": ("value", "target", "values", "targets", "data"),
    "se": ("se", "stderr", "stderror", "standarderror", "standarderrors"),
    "weight": ("weight", "weights"),
}


@dataclass(frozen=True)
class Targets:
    names: tuple[str, ...]
    values: Array
    se: Array | None
    weights: Array | None
    warnings: tuple[str, ...]


class Columns:
    """A sheet's columns by their meaning, below the first row that has headings for names and for ``needed``."""

    def __init__(self, sheet: Sheet, needed: str) -> None:
        self.sheet = sheet
        header = header_of(sheet, needed)
        if header is None:
            found = f"it begins with {brief(sheet.rows[0].cells)}" if sheet.rows else "it is empty"
            due = "name, value and, if known, se" if needed == "value" else f"name and {needed}"
            raise sheet.error(f"{found}; give it the columns {due}")
        self.header, self.places = header, _places(header)
        headings = [_heading(cell) for cell in header.cells]
        for place in self.places.values():
            if headings[place] and headings.count(headings[place]) > 1:
                raise sheet.error(f"two columns are headed {header.cells[place]!r}; remove one", header)
        self.rows: dict[str, Row] = {}
        for row in sheet.rows:
            if row.line > header.line and row.cells != header.cells:
                self._add(row)
        if not self.rows:
            raise sheet.error("it lists no moment; add at least one")

    def _add(self, row: Row) -> None:
        name = str(row.cell(self.places["name"]))
        if self.sheet.delimiter and len(row.cells) > len(self.header.cells):
            advice = "remove the rest, or quote what holds the separator (a decimal comma, perhaps)"
            raise self.sheet.error(
                f"found {len(row.cells)} cells under {len(self.header.cells)} headings; {advice}", row
            )
        if not name:
            raise self.sheet.error(f"{brief(row.cells)} has no name; give it one, or remove it", row)
        if name in self.rows:
            raise self.sheet.error(f"{name!r} is listed twice; remove one", row)
        self.rows[name] = row

    def numbers(self, column: str) -> Array:
        place = self.places[column]
        return np.array([self.sheet.number(row, place, f"the {column} of {n!r}") for n, row in self.rows.items()])

    def sizes(self, column: str) -> Array | None:
        """A column of numbers that are not negative; None if it is absent or wholly empty."""
        if column not in self.places:
            return None
        place, sheet = self.places[column], self.sheet
        found = [sheet.number(row, place, f"the {column} of {n!r}", optional=True) for n, row in self.rows.items()]
        if np.isnan(found).all():
            return None
        for (name, row), size in zip(self.rows.items(), found, strict=True):
            if np.isnan(size):
                raise sheet.error(f"{name!r} has no {column}; give one for every moment, or for none", row)
            if size < 0:
                raise sheet.error(f"the {column} of {name!r} is {size:g}; it cannot be negative", row)
        return np.array(found)

    def unused(self) -> list[str]:
        """The headings of further columns that hold numbers."""
        others = (i for i, cell in enumerate(self.header.cells) if cell != "" and i not in self.places.values())
        return [str(self.header.cells[i]) for i in others if all(readings(row.cell(i)) for row in self.rows.values())]


def _heading(cell: Any) -> str:
    return re.sub(r"[\W_]", "", folded(cell))


def _places(row: Row) -> dict[str, int]:
    headings = [_heading(cell) for cell in row.cells]
    places = {
        column: headings.index(known[0])
        for column, spellings in _HEADINGS.items()
        if (known := [spelling for spelling in spellings if spelling in headings])
    }
    # R and pandas leave the heading over the row names empty.
    if places and "name" not in places and (first := min(places.values())) and not headings[first - 1]:
        places["name"] = first - 1
    return places


def header_of(sheet: Sheet, needed: str) -> Row | None:
    return next((row for row in sheet.rows[:100] if {"name", needed} <= _places(row).keys()), None)


def read_targets(given: Any) -> Targets:
    """From a file's path, a DataFrame, or values or ``(value, se)`` pairs by name."""
    if isinstance(given, str | os.PathLike):
        sheet = read_sheet(Path(given), "targets", lambda sheet: header_of(sheet, "value") is not None)
    else:
        sheet = Sheet.of("targets", "", enumerate(_lines(given)))
    columns = Columns(sheet, "value")
    values, se = columns.numbers("value"), columns.sizes("se")
    notes = []
    if "se" not in columns.places and (unused := columns.unused()):
        notes.append(f"targets: ignored the column {listing(map(repr, unused))}; standard errors go under 'se'")
    return Targets(tuple(columns.rows), values, se, columns.sizes("weight"), tuple(notes))


def frame_lines(frame: Any) -> list[list[Any]]:
    """A DataFrame as it would be saved; with its index, unless that only counts the rows."""
    lines = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    if frame.index.dtype.kind in "iu":
        return lines
    return [[label, *line] for label, line in zip(["", *frame.index], lines, strict=True)]


def _lines(given: Any) -> Iterator[list[Any]]:
    if hasattr(given, "columns") and hasattr(given, "index"):
        yield from frame_lines(given)
        return
    if not hasattr(given, "items"):
        advice = "give a file's path, a DataFrame, or a dict of values or (value, se) pairs"
        raise InputError(f"targets: found {brief(given)}; {advice}", ("targets",))
    yield ["name", "value", "se"]
    for name, entry in given.items():
        if isinstance(entry, Mapping) and entry.keys() <= {"value", "se"}:
            entry = entry.get("value"), entry.get("se")
        cells = entry.tolist() if isinstance(entry, np.ndarray) else entry
        cells = cells if isinstance(cells, list | tuple) else [cells]
        if len(cells) > 2:
            raise InputError(f"targets: {name!r} is {brief(entry)}; give a value or a (value, se) pair", ("targets",))
        yield [name, *cells]
