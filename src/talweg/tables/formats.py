"""Opens a file by what it holds, whatever its name: text, a workbook, or the data of Stata, MATLAB or Python."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import io
import itertools
import json
import re
import statistics
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from talweg.decoding import decoded
from talweg.errors import InputError, brief
from talweg.tables.cells import SCALE, Unsaved, readings
from talweg.tables.headings import means
from talweg.tables.sheets import TOP, Sheet

MAX_BYTES = 50_000_000  # of a file, and of a workbook once unpacked
_DELIMITERS = ",;\t| "
_JSON = re.compile(r'\s*(\{|\[\s*([\[{"\]]|[-\d.eE+,\s]+\]\s*$))')
_QUOTED_OR_ENTRY = re.compile(r'"([^"]*)"|(?<![^,\n])([^,"\n\[#]+\[\d+(?:, ?\d+)+\])(?= *(?:[,\n]|\Z))')
_LATEX = re.compile(r"(?m)^[^&\n]*&.*\\\\ *(\\\w+|\[.*\]|%.*)? *$|^[^&,;\n]*\s&\s+[-$(]*\d*\.\d")  # a tabular's row
_WIDE_GAP = re.compile(r"[ \t]{2,}")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "it is an old or a password-protected workbook; save it as plain .xlsx or as CSV",
    b"MATLAB 7.3": "it is a MATLAB file of version 7.3; save it with the option -v7",
    b"# Created by Octave": "it is in Octave's own format; save it with the option -v7",
    b"\x1f\x8b": "it is compressed, as R's .rds and .RData are; save the table as CSV",
}


class Workbook(dict[str, Sheet]):
    """The visible sheets by title."""


def opened(path: Path, empty: Sheet, fits: Callable[[Sheet], bool]) -> Any:
    """A ``Sheet`` for text, split in a way that ``fits`` if any does; a ``Workbook``; or the objects in the file."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise empty.error(f"cannot read it ({getattr(error, 'strerror', error)}); correct the path") from None
    if len(content) > MAX_BYTES:
        raise empty.error(f"it is larger than {MAX_BYTES // 10**6} MB; save the table alone in a new file")
    for start, complaint in _UNREAD.items():
        if content.startswith(start):
            raise empty.error(complaint)
    for signature, (kind, read) in _BINARY.items():
        if re.match(signature, content):
            with _reading(kind, empty):
                return read(io.BytesIO(content), empty)
    text = decoded(content)
    if "\0" in text:
        raise empty.error("it is neither text nor a known format; save it as CSV, .xlsx, .json, .dta, .mat or .parquet")
    text = re.sub(r"\r\n?", "\n", text)
    if _LATEX.search(text, endpos=10_000):
        raise empty.error("it is a table in LaTeX; save its numbers as CSV, with the columns' headings on top")
    if scale := SCALE.search(text):
        advice = "save them with writematrix, which keeps all digits"
        raise empty.error(f"its numbers stand under MATLAB's common factor {scale[1]}; {advice}")
    bare = re.sub(r"(?m)^ *(//|```).*", "", text)  # without comments, on the same lines
    return _json(bare, empty) if _JSON.match(bare) else _delimited(text, empty, fits)


@contextlib.contextmanager
def _reading(kind: str, empty: Sheet) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and encodings, which play no part
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library that reads it
        raise empty.error(f"cannot read it as {kind} ({brief(error)}); save it again, or as CSV") from None


def _delimited(text: str, empty: Sheet, fits: Callable[[Sheet], bool]) -> Sheet:
    text = re.sub(r'(?m)(^|[,;\t])="', r'\1"', text)  # Stata's esttab writes ="1,234"
    top = "".join(itertools.islice(io.StringIO(text), 2 * TOP))
    # Commas come after semicolons and tabs, since they may be decimal marks.
    delimiters = sorted((mark for mark in _DELIMITERS if mark in top), key=lambda mark: mark not in ";\t") or [","]
    for gaps, delimiter in ((_WIDE_GAP, "\t"), (re.compile("\t"), " ")):
        if "\t" in top and _is_aligned(_split(gaps.sub(delimiter, top), delimiter, empty), _split(top, "\t", empty)):
            return dataclasses.replace(_split(gaps.sub(delimiter, text), delimiter, empty), delimiter=" ")
    tried = []
    for delimiter in delimiters:
        tried.append(sheet := _split(top, delimiter, empty))
        # Tabs keep the place of an empty cell, which a title that happens to fit must not outweigh.
        if sheet.numeric and (delimiter != " " or "\t" not in top) and fits(sheet):
            break
    else:
        sheet = max(tried, key=_neatness)
    return _split(text, sheet.delimiter, empty)


def _is_aligned(spaced: Sheet, tabbed: Sheet) -> bool:
    """Whether tabs and spaces only line the columns up: the rows have equally many cells, but not as many tabs."""
    counts = {len(row.cells) for row in spaced.numeric}
    lines = {row.line for row in spaced.rows if {len(row.cells)} == counts}
    widths = {row.width for row in tabbed.rows if row.line in lines}
    are_whole = not any(";" in cell or cell.endswith(",") for row in spaced.rows for cell in row.cells)
    return are_whole and len(widths) > 1 and not any(row.hidden_numbers for row in spaced.rows[1:])


def _split(text: str, delimiter: str, empty: Sheet) -> Sheet:
    if delimiter == " ":
        text = re.sub(r"\t|(?<![^\W\d])\xa0|\xa0(?![^\W\d])", " ", text)  # between letters it binds a name
    if delimiter == "," and "[" in text:  # a name such as P[0,1], typed without quotes
        text = _QUOTED_OR_ENTRY.sub(r'"\1\2"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = ((reader.line_num, cells) for cells in reader)
        return empty.filled(lines, delimiter=delimiter, unit="line", as_written=True)
    except csv.Error as error:
        raise empty.error(f"line {reader.line_num} is not CSV ({error}); look for an unclosed quote") from None


def _neatness(sheet: Sheet) -> int:
    """The cells that are numbers, less those that another delimiter would have split."""
    cells = [cell for row in sheet.rows for cell in row.cells[:TOP]]
    return sum(1 if readings(cell) and cell[-1] != "," else -bool(re.search("[,;\t]", cell)) for cell in cells)


def _json(text: str, empty: Sheet) -> Any:
    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError(f"{statistics.mode(name for name, _ in pairs)!r} is listed twice")
        return found

    try:
        return json.loads(text, object_pairs_hook=table)
    except (ValueError, RecursionError) as error:
        raise empty.error(f"it is not valid JSON ({error}); correct that") from None


def _zipped(file: io.BytesIO, empty: Sheet) -> Any:
    archive = zipfile.ZipFile(file)
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise empty.error(f"it unpacks to more than {MAX_BYTES // 10**6} MB; save the table alone in a new file")
    if all(name.endswith(".npy") for name in archive.namelist()):
        return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))
    pages = _worksheets(file, data_only=True)
    if any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in archive.namelist()):
        # A library that writes formulas leaves their values empty, or 0, until a spreadsheet program computes them.
        idle = (None, "", 0) if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else (None, "")
        written = _worksheets(file, data_only=False)
        pages = {title: _marked(rows, written[title], idle) for title, rows in pages.items()}
    return Workbook(
        (title, empty.filled(enumerate(rows, 1), place=f"{empty.place}, sheet {title!r}", unit="row", as_written=True))
        for title, rows in pages.items()
    )


def _worksheets(file: io.BytesIO, *, data_only: bool) -> dict[str, Iterator[Any]]:
    """The rows of the visible ones."""
    import openpyxl

    pages = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
    for page in pages:
        page.reset_dimensions()  # some programs state them wrongly
    return {page.title: page.iter_rows(values_only=True) for page in pages if page.sheet_state == "visible"}


def _marked(values: Iterator[Any], written: Iterator[Any], idle: tuple[Any, ...]) -> Iterator[Iterator[Any]]:
    """The rows of ``values``, with a mark for each formula whose value is among the ``idle`` ones."""

    def marked(value: Any, cell: Any) -> Any:
        return Unsaved() if value in idle and str(getattr(cell, "text", cell)).startswith("=") else value

    return (map(marked, *rows) for rows in zip(values, written, strict=True))


def _numpy(file: io.BytesIO, empty: Sheet) -> Any:
    return np.load(file, allow_pickle=False)


def _stata(file: io.BytesIO, empty: Sheet) -> Any:
    import pandas as pd

    # Value labels stand for names, as after encode. Where numbers are due, or only some have one, they are remarks.
    table, labelled = (pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=it) for it in (False, True))
    for heading in labelled.select_dtypes("category"):
        is_whole = all(isinstance(label, str) for label in labelled[heading].dropna())
        if is_whole and not means(heading, "value", "se", "weight", "lower", "upper", "start", "typical"):
            table[heading] = labelled[heading]
    return table


def _parquet(file: io.BytesIO, empty: Sheet) -> Any:
    import pandas as pd

    return pd.read_parquet(file)


def _matlab(file: io.BytesIO, empty: Sheet) -> Any:
    import scipy.io

    variables = scipy.io.loadmat(file, simplify_cells=True)
    if any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in variables.values()):
        raise empty.error("it holds a MATLAB table or string; save a struct of numbers, or use writetable")
    return {name: value for name, value in variables.items() if not name.startswith("__")}


_BINARY = {  # by the pattern of their first bytes
    b"PK\x03\x04": ("a workbook", _zipped),
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": ("a Stata file", _stata),
    b"PAR1\x15": ("Parquet", _parquet),
    b"MATLAB 5": ("a MATLAB file", _matlab),
    b"\x93NUMPY": ("a NumPy file", _numpy),
}
