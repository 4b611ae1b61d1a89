"""A table as rows of cells, whatever file it came from, and the numbers in it."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from talweg.errors import InputError, brief
from talweg.tables.cells import Unsaved, is_blank, is_missing, readings, tidy

MAX_CELLS = 2_000_000
TOP = 100  # rows in which headings are sought
_REMARK = re.compile(
    r"#(?!N/A|DIV/0|REF!|NUM!|VALUE!|NAME\?|NULL!)|% |//|```|\*+ ?p ?<|(sources?|notes?)\s*[:.]|sep=", re.IGNORECASE
)
_RULE = re.compile(r"[-=_+:─━]{3,}")
_NUMBERING = re.compile(r"^(panel|part|section|table|block)\s+[\d.]+|^\d+\.\s", re.IGNORECASE)


@dataclass
class Row:
    line: int
    cells: list[Any]  # tidy text, or whatever else a workbook or a DataFrame holds; no blanks at the end
    width: int = 0  # as it was written, with those blanks

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not is_blank(cell)]

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(readings, self.cells))

    @cached_property
    def count(self) -> int:
        """Of its numbers."""
        return sum(bool(readings(cell)) for cell in self.cells)

    @property
    def hidden_numbers(self) -> list[str]:
        """Those in a row of one cell, which may be split in another way than the rest."""
        text = _NUMBERING.sub("", str(self.filled[0])) if len(self.filled) == 1 else ""
        return [word for word in re.split(r"[\s,;|]+", text) if readings(word)]


NO_ROW = Row(0, [])


@dataclass
class Sheet:
    """The rows that hold something. ``key`` is the setting that gave them, and ``place`` their file."""

    key: str
    place: str
    rows: list[Row] = field(default_factory=list)
    delimiter: str = ""
    remarks: list[Row] = field(default_factory=list)  # comments and footnotes
    unit: str = ""  # "line" or "row", if the user can find one by its number
    as_written: bool = False  # whether someone may have put headings between its rows
    notes: dict[str, None] = field(default_factory=dict)  # whatever had to be assumed in reading it, each once

    def filled(self, lines: Iterable[tuple[int, Iterable[Any]]], **traits: Any) -> Sheet:
        """A sheet from the same file, with these cells by line."""
        rows: list[Row] = []
        remarks: list[Row] = []
        count = 0
        for line, raw in lines:
            cells = list(map(tidy, raw))
            if (count := count + (width := len(cells)) + 1) > MAX_CELLS:
                raise self.error(f"it has more than {MAX_CELLS:,} cells; save the table alone in a new file")
            while cells and is_blank(cells[-1]):
                cells.pop()
            if cells:
                row = Row(line, cells, width)
                (remarks if _is_remark(row) else rows).append(row)
        return dataclasses.replace(self, rows=rows, remarks=remarks, notes={}, **traits)

    def holding(self, lines: Iterable[tuple[int, list[Any]]], **traits: Any) -> Sheet:
        """The same table in another layout."""
        rows = [Row(line, cells, len(cells)) for line, cells in lines]
        return dataclasses.replace(self, rows=rows, as_written=False, **traits)

    @property
    def top(self) -> list[Row]:
        return self.rows[:TOP]

    @cached_property
    def numeric(self) -> list[Row]:
        return [row for row in self.rows if row.has_numbers]

    def above(self, row: Row) -> list[Row]:
        return list(itertools.takewhile(lambda other: other.line < row.line, self.rows))

    def error(self, message: str, row: Row = NO_ROW) -> InputError:
        return InputError(self._placed(message, row), (self.key,))

    def note(self, message: str, row: Row = NO_ROW) -> None:
        self.notes[self._placed(message, row)] = None

    def _placed(self, message: str, row: Row) -> str:
        line = f", {self.unit} {row.line}" if self.unit and row.line else ""
        return f"{self.key}: {self.place}{line}: {message}" if self.place else f"{self.key}: {message}"

    def how_to(self, keys: str) -> str:
        """The setting with these keys, as a config has it."""
        return f'{self.key} = {{ file = "...", {keys} }}'

    def beginning(self) -> str:
        return f"it begins with {brief(self.rows[0].cells)}" if self.rows else "it is empty"


class Numbers:
    """Reads a sheet's numbers. Only the cells that are ``used`` can show which mark is the decimal one."""

    def __init__(self, sheet: Sheet, used: Iterable[Any]) -> None:
        self._sheet, self._used = sheet, used

    def read(self, cell: Any, what: str, row: Row, *, optional: bool = False) -> float:
        """A finite number; NaN for an ``optional`` one that is missing."""
        meanings = readings(cell)
        if len(values := set(meanings.values())) > 1:
            if self._decimal_mark is None:
                either = " or ".join(f"{value:g}" for value in meanings.values())
                advice = "write it without a thousands separator, or with a fourth decimal"
                raise self._sheet.error(f"{what}, {cell!r}, could mean {either}; {advice}", row)
            return meanings[self._decimal_mark]
        if math.isfinite(value := next(iter(values), math.nan)):
            return value
        if optional and is_missing(cell):
            return math.nan
        raise self._sheet.error(f"{what} is {_complaint(cell)}", row)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """For a number such as 1,234 that could be read both ways."""
        sheet, texts = self._sheet, [cell for cell in self._used if isinstance(cell, str) and readings(cell)]
        if proven := {mark for meanings in map(readings, texts) if len(meanings) == 1 for mark in meanings}:
            return proven.pop() if len(proven) == 1 else None
        marks = set("".join(texts)) & {".", ","}
        if sheet.delimiter != ";":
            return None if "," in marks else "."
        # Semicolons go with decimal commas, but one number alone is too little to go by.
        alike = [cell for row in sheet.rows for cell in row.cells if "," in cell and "," in readings(cell)]
        if "." in marks or len(alike) < 2:
            return None
        example = next(text for text in texts if "," in text)
        sheet.note(f"read {example!r} as {readings(example)[',']:g}, since semicolons go with decimal commas")
        return ","


def _complaint(cell: Any) -> str:
    """What stands where a number is due, and what to do."""
    if is_blank(cell):
        return "empty; write a number"
    if isinstance(cell, Unsaved):
        return (
            "a formula with no saved value; open the workbook in a spreadsheet program and save it, or paste the values"
        )
    return f"{brief(str(cell))}; write a plain number" + (" in the model's units" if "%" in str(cell) else "")


def _is_remark(row: Row) -> bool:
    """A comment, a footnote or a ruled line. ``# of firms, 120`` is none."""
    first = str(next(itertools.dropwhile(is_blank, row.cells)))
    return first == "#" or (bool(_REMARK.match(first) or _RULE.fullmatch(first)) and not row.has_numbers)
