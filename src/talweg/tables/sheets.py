"""A table as rows of cells, whatever file it came from, and the numbers in it."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from talweg.errors import InputError, brief
from talweg.tables.cells import Unsaved, is_blank, is_missing, readings, tidy

MAX_CELLS = 2_000_000
TOP = 100  # rows in which headings are sought
_REMARK = re.compile(
    r"#(?!N/A|DIV/0|REF!|NUM!|VALUE!|NAME\?|NULL!)|% |//|```|\*+ ?p ?<|(sources?|notes?)\s*[:.]|sep=", re.IGNORECASE
)
_RULE = re.compile(r"[-=_+:─━]{3,}")
_NUMBERING = re.compile(r"^(panel|part|section|table|block)\s+[\d.]+|^\d+\.\s", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[Any]  # tidy text, or whatever else a workbook or a DataFrame holds; no blanks at the end
    width: int = 0  # as it was written, with those blanks

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not is_blank(cell)]

    @property
    def has_numbers(self) -> bool:
        return any(map(readings, self.cells))

    @property
    def hidden_numbers(self) -> list[str]:
        """Those in a row of one cell, which may be split in another way than the rest."""
        text = _NUMBERING.sub("", str(self.filled[0])) if len(self.filled) == 1 else ""
        return [word for word in re.split(r"[\s,;|]+", text) if readings(word)]


@dataclass
class Sheet:
    """The rows that hold something. ``key`` is the setting that gave them, and ``place`` their file."""

    key: str
    place: str
    rows: list[Row] = field(default_factory=list)
    delimiter: str = ""
    remarks: list[Row] = field(default_factory=list)  # comments and footnotes
    numbered: bool = True  # whether the user can find a row by its line
    as_written: bool = True  # whether someone may have put headings between its rows
    notes: list[str] = field(default_factory=list)  # whatever had to be assumed in reading it

    @classmethod
    def of(cls, key: str, place: str, lines: Iterable[tuple[int, Iterable[Any]]], delimiter: str = "") -> Sheet:
        sheet, count = cls(key, place, [], delimiter), 0
        for line, raw in lines:
            cells = [tidy(cell) for cell in raw]
            if (count := count + (width := len(cells)) + 1) > MAX_CELLS:
                raise sheet.error(f"it has more than {MAX_CELLS:,} cells; save the table alone in a new file")
            while cells and is_blank(cells[-1]):
                cells.pop()
            if cells:
                (sheet.remarks if _is_remark(cells) else sheet.rows).append(Row(line, cells, width))
        return sheet

    def holding(self, lines: Iterable[tuple[int, list[Any]]]) -> Sheet:
        """The same table in another layout."""
        return dataclasses.replace(self, rows=[Row(line, cells, len(cells)) for line, cells in lines], as_written=False)

    def error(self, message: str, row: Row | None = None) -> InputError:
        return InputError(self._placed(message, row), (self.key,))

    def note(self, message: str, row: Row | None = None) -> None:
        if (text := self._placed(message, row)) not in self.notes:
            self.notes.append(text)

    def _placed(self, message: str, row: Row | None) -> str:
        line = (
            f", {'line' if self.delimiter else 'row'} {row.line}"
            if row and row.line and self.place and self.numbered
            else ""
        )
        return f"{self.key}{self.place and ': '}{self.place}{line}: {message}"

    def beginning(self) -> str:
        return f"it begins with {brief(self.rows[0].cells)}" if self.rows else "it is empty"


class Numbers:
    """Reads a sheet's numbers. Only the cells that are ``used`` can show which mark is the decimal one."""

    def __init__(self, sheet: Sheet, used: Iterable[Any]) -> None:
        self._sheet, self._used = sheet, used

    def read(self, cell: Any, what: str, row: Row, *, optional: bool = False) -> float:
        """A finite number; NaN for an ``optional`` one that is missing."""
        meanings = readings(cell)
        if len(meanings) > 1 and meanings["."] != meanings[","]:
            if self._decimal_mark is None:
                either = " or ".join(f"{value:g}" for value in meanings.values())
                advice = "write it without a thousands separator, or with a fourth decimal"
                raise self._sheet.error(f"{what}, {cell!r}, could mean {either}; {advice}", row)
            return meanings[self._decimal_mark]
        if math.isfinite(value := next(iter(meanings.values()), math.nan)):
            return value
        if is_missing(cell):
            if optional:
                return math.nan
            raise self._sheet.error(f"{what} is {'empty' if cell == '' else repr(cell)}; write a number", row)
        if isinstance(cell, Unsaved):
            advice = "open the workbook in a spreadsheet program and save it, or paste the values"
            raise self._sheet.error(f"{what} is a formula with no saved value; {advice}", row)
        advice = "write a plain number" + " in the model's units" * ("%" in str(cell))
        raise self._sheet.error(f"{what} is {brief(cell if isinstance(cell, str) else str(cell))}; {advice}", row)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """For a number such as 1,234 that could be read both ways."""
        sheet, texts = self._sheet, [cell for cell in self._used if isinstance(cell, str) and readings(cell)]
        if proven := {mark for meanings in map(readings, texts) if len(meanings) == 1 for mark in meanings}:
            return proven.pop() if len(proven) == 1 else None
        commas = [text for text in texts if "," in text]
        if sheet.delimiter != ";":
            return None if commas else "."
        # Semicolons go with decimal commas, but one number alone is too little to go by.
        alike = sum("," in str(cell) and "," in readings(cell) for row in sheet.rows for cell in row.cells)
        if not commas or alike < 2 or any("." in text for text in texts):
            return None
        sheet.note(f"read {commas[0]!r} as {readings(commas[0])[',']:g}, since semicolons go with decimal commas")
        return ","


def _is_remark(cells: list[Any]) -> bool:
    """A comment, a footnote or a ruled line. ``# of firms, 120`` is none."""
    first = next(cell for cell in cells if not is_blank(cell))
    if not isinstance(first, str):
        return False
    return first == "#" or (bool(_REMARK.match(first) or _RULE.fullmatch(first)) and not any(map(readings, cells)))
