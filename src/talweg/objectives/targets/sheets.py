"""CSV and Excel files as rows of cells, however they were saved."""

from __future__ import annotations

import csv
import io
import itertools
import math
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from talweg.errors import InputError, brief, listing
from talweg.objectives.text import decoded

MAX_BYTES = 50_000_000  # of a file, and of a workbook once unpacked
MAX_CELLS = 2_000_000
_DELIMITERS = ",;\t| "
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:[%s]\d{3})+"
_NOTATIONS = {
    mark: re.compile(rf"(?:(?:{_GROUPED % group})(?:[{mark}]\d*)?|[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:e[+-]?\d+)?)")
    for mark, group in ((".", ", '’"), (",", ". '’"))
}
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-")
_REMARK = re.compile(r"#|(sources?|notes?)\s*[:.]", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[Any]  # tidy text, or whatever else a workbook or a DataFrame holds; no blanks at the end

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


def tidy(cell: Any) -> Any:
    """A cell without stray spaces and invisible marks; an empty one is ``""``."""
    if isinstance(cell, str):
        return re.sub("[\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell)).strip()
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else cell


def folded(name: Any) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def locate(names: Iterable[str], labels: Iterable[Any]) -> dict[str, Any]:
    """The label for each name that has one: the same text, or else the only one that folds alike."""
    names, by_text = list(names), {str(label): label for label in labels}
    spare: dict[str, list[Any]] = {}
    for text in by_text.keys() - set(names):
        spare.setdefault(folded(text), []).append(by_text[text])
    found = {}
    for name in names:
        if name in by_text:
            found[name] = by_text[name]
        elif len(alike := spare.pop(folded(name), [])) == 1:
            found[name] = alike[0]
    return found


@dataclass
class Sheet:
    """The rows that hold something. ``key`` is the setting that gave them, and ``place`` their file."""

    key: str
    place: str
    rows: list[Row]
    delimiter: str = ""

    @classmethod
    def of(cls, key: str, place: str, lines: Iterable[tuple[int, Iterable[Any]]], delimiter: str = "") -> Sheet:
        sheet, count = cls(key, place, [], delimiter), 0
        for line, raw in lines:
            cells = [tidy(cell) for cell in raw]
            if (count := count + len(cells) + 1) > MAX_CELLS:
                raise sheet.error(f"it has more than {MAX_CELLS:,} cells; save the table alone in a new file")
            while cells and _is_blank(cells[-1]):
                cells.pop()
            if cells and not _is_remark(cells):
                sheet.rows.append(Row(line, cells))
        return sheet

    def error(self, message: str, row: Row | None = None) -> InputError:
        line = f", {'line' if self.delimiter else 'row'} {row.line}" if row and self.place else ""
        return InputError(f"{self.key}{self.place and ': '}{self.place}{line}: {message}", (self.key,))

    def number(self, row: Row, column: int, what: str, *, optional: bool = False) -> float:
        """A finite number; NaN for an ``optional`` one that is missing."""
        cell = row.cell(column)
        if isinstance(cell, str) and cell.casefold() in _MISSING:
            if optional:
                return math.nan
            raise self.error(f"{what} is {'empty' if cell == '' else repr(cell)}; write a number", row)
        meanings = readings(cell)
        if len(set(meanings.values())) > 1:
            if self._decimal_mark is None:
                either = " or ".join(f"{value:g}" for value in meanings.values())
                advice = "write it without a thousands separator, or with a fourth decimal"
                raise self.error(f"{what}, {cell!r}, could mean {either}; {advice}", row)
            return meanings[self._decimal_mark]
        value = next(iter(meanings.values()), math.nan)
        if not math.isfinite(value):
            advice = "write a plain number" + " in the model's units" * ("%" in str(cell))
            raise self.error(f"{what} is {brief(cell if isinstance(cell, str) else str(cell))}; {advice}", row)
        return value

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the other numbers prove, for one such as 1,234 that could be read both ways."""
        texts = (cell for row in self.rows for cell in row.cells if isinstance(cell, str))
        marks = {mark for meanings in map(readings, texts) if len(meanings) == 1 for mark in meanings}
        if not marks and self.delimiter != ";":
            commas = any(
                isinstance(cell, str) and "," in cell and readings(cell) for r in self.rows for cell in r.cells
            )
            return None if commas else "."
        return marks.pop() if len(marks) == 1 else None


def readings(cell: Any) -> dict[str, float]:
    """What a cell means, by the decimal marks under which it is a number."""
    if isinstance(cell, bool) or not isinstance(cell, str | numbers.Real):
        return {}
    if not isinstance(cell, str):
        return {".": float(cell)}
    text = folded(cell).replace("−", "-").replace("–", "-")
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(text)
    }


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell


def _is_remark(cells: list[Any]) -> bool:
    """A comment or a footnote. ``# of firms, 120`` is neither."""
    first = next(cell for cell in cells if not _is_blank(cell))
    return isinstance(first, str) and bool(_REMARK.match(first)) and not any(map(readings, cells))


def read_sheet(path: Path, key: str, fits: Callable[[Sheet], bool]) -> Sheet:
    """The worksheet, or the way to split the text, that ``fits``; failing that, the likeliest."""
    empty = Sheet(key, str(path), [])
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise empty.error(f"cannot read it ({getattr(error, 'strerror', error)}); correct the path") from None
    if len(content) > MAX_BYTES:
        raise empty.error(f"it is larger than {MAX_BYTES // 10**6} MB; save the table alone in a new file")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise empty.error("it is an old or a password-protected workbook; save it as plain .xlsx or as CSV")
    if content.startswith(b"PK\x03\x04"):
        return _choose_worksheet(_worksheets(content, empty), fits, empty)
    text = decoded(content)
    if "\0" in text:
        raise empty.error("it is neither text nor a workbook; save it as CSV or .xlsx")
    tried = []
    for sheet in _splittings(text, empty):
        if fits(sheet):
            return sheet
        tried.append(sheet)
    return max(tried, key=lambda sheet: sum(len(row.cells) > 1 for row in sheet.rows))


def _splittings(text: str, empty: Sheet) -> Iterator[Sheet]:
    # Commas come after semicolons and tabs, since they may be decimal marks.
    for delimiter in sorted(_DELIMITERS, key=lambda mark: mark not in ";\t" or mark not in text):
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            yield Sheet.of(empty.key, empty.place, ((reader.line_num, cells) for cells in reader), delimiter)
        except csv.Error as error:
            raise empty.error(f"line {reader.line_num} is not CSV ({error}); look for an unclosed quote") from None


def _worksheets(content: bytes, empty: Sheet) -> dict[str, Sheet]:
    import openpyxl

    sheets = {}
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise empty.error(f"it unpacks to more than {MAX_BYTES // 10**6} MB; save the table alone in a new file")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which play no part
            for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                if page.sheet_state == "visible":
                    page.reset_dimensions()  # some programs state them wrongly
                    lines = zip(itertools.count(1), page.iter_rows(values_only=True))
                    sheets[page.title] = Sheet.of(empty.key, f"{empty.place}, sheet {page.title!r}", lines)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise empty.error(f"cannot read it as a workbook ({brief(error)}); save it as .xlsx or as CSV") from None
    return sheets


def _choose_worksheet(sheets: dict[str, Sheet], fits: Callable[[Sheet], bool], empty: Sheet) -> Sheet:
    for title, sheet in sheets.items():
        if folded(title) == empty.key:
            return sheet
    fitting = [title for title, sheet in sheets.items() if fits(sheet)]
    if len(fitting) > 1:
        titles = listing(map(repr, fitting))
        raise empty.error(f"the sheets {titles} could each be meant; name the right one {empty.key!r}")
    return sheets[fitting[0]] if fitting else next((sheet for sheet in sheets.values() if sheet.rows), empty)
