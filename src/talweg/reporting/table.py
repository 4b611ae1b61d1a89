"""A table, and its forms: LaTeX, CSV, Markdown and plain text."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from talweg.errors import InputError, suggest
from talweg.reporting import markup
from talweg.reporting.digits import is_number, shown

SUFFIXES = {"latex": "tex", "csv": "csv", "markdown": "md"}
_WIDEST_PADDING = 64


class Number(str):
    """Figures that are already rounded, such as ``(0.004)``. They are set as mathematics, to the right."""


class Name(str):
    """A name, for which LaTeX alone gets the ``label``, as it is written."""

    label: str | None

    def __new__(cls, name: str, label: str | None = None) -> Name:
        self = super().__new__(cls, markup.printable(name))
        self.label = label
        return self


class Lines(tuple[str, ...]):
    """A cell of several lines, such as an estimate above its standard error."""


@dataclass(frozen=True)
class Column:
    """``key`` heads the column in CSV, which keeps every digit; ``title`` heads it for a reader."""

    key: str
    title: str
    values: Sequence[Any]
    show: Callable[[Any], str] = shown
    dispensable: bool = False  # LaTeX leaves it out if the page is too narrow
    right: bool = False  # a result's: shown, and set like figures, even if it has none

    @functools.cached_property
    def cells(self) -> list[Lines]:
        return [value if isinstance(value, Lines) else Lines([self._cell(value)]) for value in self.values]

    def _cell(self, value: Any) -> str:
        if isinstance(value, Number | Name):
            return value
        return Number(self.show(value)) if is_number(value) else self.show(value)

    @functools.cached_property
    def texts(self) -> list[str]:
        return [line for cell in self.cells for line in cell]

    @functools.cached_property
    def numeric(self) -> bool:
        return self.right or any(isinstance(text, Number) and text for text in self.texts)


class Row(NamedTuple):
    """A line of cells, or else the heading of a panel."""

    cells: Sequence[str]
    heading: str | None = None


@dataclass(frozen=True)
class Table:
    """A reader sees only the columns that have something in them. CSV has all of ``data``, or else of ``columns``."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    panels: dict[int, str] = field(default_factory=dict)  # the heading above a row; an empty one is a rule
    data: Callable[[], list[Column]] | None = None

    @property
    def visible(self) -> list[Column]:
        return [column for column in self.columns if any(column.texts) or (column.right and column.values)]

    def lines(self, columns: Sequence[Column], cell: Callable[[str], str] = str) -> Iterator[Row]:
        """The titles, then the panels' headings and each line of each row, with ``cell`` applied."""
        yield Row([cell(markup.printable(column.title)) for column in columns])
        for place, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
            if place in self.panels:
                yield Row([], self.panels[place])
            for line in itertools.zip_longest(*cells, fillvalue=""):
                if any(line):
                    yield Row([cell(text) for text in line])

    def padded(self, columns: Sequence[Column], cell: Callable[[str], str] = str) -> list[Row]:
        rows = list(self.lines(columns, cell))
        texts = zip(*(row.cells for row in rows if row.cells), strict=True)
        widths = [max(3, min(_WIDEST_PADDING, max(map(len, column)))) for column in texts]
        pads = [str.rjust if column.numeric else str.ljust for column in columns]
        return [Row([p(c, w) for p, c, w in zip(pads, cells, widths, strict=False)], head) for cells, head in rows]

    def form(self, name: str) -> str:
        if not isinstance(name, str) or name not in SUFFIXES:
            raise InputError(f"there is no format {name!r}; {suggest(name, SUFFIXES)}")
        return str(getattr(self, name)())

    def text(self) -> str:
        rows = (heading or "  ".join(cells).rstrip() for cells, heading in self.padded(self.visible))
        return "\n".join([*rows, *map(markup.filled, self.notes)]) + "\n"

    def text_in_parts(self) -> str:
        """For a table with any number of columns: cut to the terminal's width, with the first column in each part."""
        (first, *rest), room = self.visible, markup.terminal_width()
        parts = [[first]]
        for column in rest:
            if parts[-1][1:] and sum(map(_text_width, [*parts[-1], column])) - 2 > room:
                parts.append([first])
            parts[-1].append(column)
        tables = [Table(part, self.notes if part is parts[-1] else [], self.panels) for part in parts]
        return "\n".join(table.text() for table in tables)

    def markdown(self) -> str:
        head, *body = self.padded(self.visible, markup.markdown)
        rule = ["-" * (len(h) - 1) + (":" if c.numeric else "-") for h, c in zip(head.cells, self.visible, strict=True)]
        rows = [cells or [f"**{heading}**", *[""] * len(rule[1:])] for cells, heading in body if cells or heading]
        lines = [f"| {' | '.join(row)} |" for row in (head.cells, rule, *rows)]
        return "\n".join(lines + (["", markup.markdown(" ".join(self.notes))] if self.notes else [])) + "\n"

    def csv(self) -> str:
        file, columns = io.StringIO(), self.data() if self.data else self.columns
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(markup.spreadsheet(column.key) for column in columns)
        writer.writerows(zip(*(map(_csv_cell, column.values) for column in columns), strict=True))
        return file.getvalue()

    def latex(self) -> str:
        from talweg.reporting.tabular import tabular

        return tabular(self)


def cut(columns: list[Column], count: int) -> list[list[Column]]:
    """In so many parts of like sizes."""
    return [columns[len(columns) * n // count : len(columns) * (n + 1) // count] for n in range(count)]


def _text_width(column: Column) -> int:
    return 2 + max(3, *map(len, [column.title, *column.texts]))


def _csv_cell(value: Any) -> str:
    if not is_number(value):
        return markup.spreadsheet(shown(value, 17))
    # A spreadsheet would run "-inf" as a formula; an open bound is an empty cell, as it is null in JSON.
    return str(value) if math.isfinite(value) else ""
