"""The columns of a table that were not used. One that would change the estimate is refused, and the rest are listed."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Any

from talweg.tables.cells import folded, is_missing, readings, squeezed
from talweg.tables.columns import Column, quoted
from talweg.tables.entries import Entries

_WEIGHS = re.compile(r"[afip]?(weight(s|ing)?|wgh?ts?|wts?)|w|importance|precision")
_MARKS = re.compile(
    r"(un|non)?target(ed)?|used?|(in|ex)cluded?|active|enabled|keep|drop|omit|skip|ignore|flag|sample|select(ed)?"
    r"|match(ed)?|fit(ted)?|free|vary|fix(ed)?|estimated?|calibrated?"
)
_PRIOR = re.compile(r"prior[a-z]*|p?shape|family|dist|distr(ib(ution)?)?|density")
_FLAGS = {"0", "1", "true", "false", "t", "f", "yes", "no", "y", "n", "x", "✓", "✔", "in", "out", "on", "off"}
_LEFT_OUT = {  # in any cell, or over a panel
    "targets": re.compile(r"\b((un|non|not)[- ]?targeted|^excluded$)", re.IGNORECASE),
    "parameters": re.compile(r"^(fixed|calibrated)$", re.IGNORECASE),
}
_INSTEAD = {
    "targets": "list the rows that are left out under the setting untargeted, or remove the marks",
    "parameters": "remove the marks and the rows that are not estimated, and give their values under the setting fixed",
}


def unused_columns(entries: Entries, settled: Container[str] = ()) -> list[str]:
    """Their headings. ``settled`` has the settings that the user gave, which outrank such columns."""
    sheet, header = entries.sheet, entries.columns.header
    spare = (column for column in entries.columns.spare() if not column.counts_rows)
    found = {column: [row.cell(column.place) for row in entries.rows.values()] for column in spare}
    found = {column: cells for column, cells in found.items() if not all(map(is_missing, cells))}
    if "untargeted" not in settled:
        _require_no_marks(entries, found)
    for column, cells in found.items():
        if sheet.key == "targets" and "weights" not in settled and _weighs_rows(column.heading, cells):
            advice = f"use it with {sheet.how_to(f'weight = {quoted(column.key)}')}, or choose other weights"
            raise sheet.error(f"the column {column} seems to weigh the rows; {advice}", header)
        if sheet.key == "parameters" and _says(column.heading, _PRIOR):
            cause = f"the column {column} seems to give priors, of which only prior, prior_mean and prior_sd are read"
            raise sheet.error(f"{cause}; give it one of those headings, or remove it", header)
    return [str(column.heading) or str(column) for column in found]


def _require_no_marks(entries: Entries, spare: dict[Column, list[Any]]) -> None:
    sheet, advice = entries.sheet, _INSTEAD[entries.sheet.key]
    for column, cells in spare.items():
        if marks_rows(column.heading, cells):
            raise sheet.error(f"the column {column} marks rows in or out; {advice}", entries.columns.header)
    for row in entries.columns.body:
        cells = [row.cell(column.place) for column in spare] if row.has_numbers else row.cells
        for cell in filter(_LEFT_OUT[sheet.key].search, map(str, cells)):
            raise sheet.error(f"{cell!r} marks rows in or out; {advice}", row)


def marks_rows(heading: Any, cells: list[Any]) -> bool:
    marks = {"" if is_missing(cell) else folded(cell) for cell in cells}
    return len(marks) > 1 and marks <= {"", *_FLAGS} and _says(heading, _MARKS)


def _weighs_rows(heading: Any, cells: list[Any]) -> bool:
    return _says(heading, _WEIGHS) and len(set(map(folded, cells))) > 1 and any(map(readings, cells))


def _says(heading: Any, words: re.Pattern[str]) -> bool:
    """Whether a heading is one of the ``words``, or has one, as ``is_targeted`` and ``priorMean`` do."""
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(heading))
    return any(words.fullmatch(part.lower()) for part in (*parts, squeezed(heading)))
