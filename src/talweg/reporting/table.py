"""A table, and its forms: LaTeX, CSV, Markdown and plain text."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from talweg.errors import InputError, suggest
from talweg.reporting import markup
from talweg.reporting.cells import Cell, Lines, Number
from talweg.reporting.digits import is_number, shown
from talweg.reporting.notes import paragraph

SUFFIXES = {"latex": "tex", "csv": "csv", "markdown": "md"}
_WIDEST_PADDING = 64


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    cells: list[Lines]
    numeric: bool

    @classmethod
    def of(cls, title: str, given: Iterable[Cell]) -> Column:
        cells = [(cell,) if isinstance(cell, str) else cell for cell in given]
        return cls(markup.printable(title), cells, any(isinstance(line, Number) for cell in cells for line in cell))

    @functools.cached_property
    def texts(self) -> list[str]:
        return [line for cell in self.cells for line in cell]


class Line(NamedTuple):
    """A text for each column, or else the heading of a panel."""

    texts: Sequence[str]
    heading: str | None = None


@dataclass(frozen=True)
class Table:
    """The ``columns`` are for a reader. CSV has the ``data``, with every digit: the keys, and then the records."""

    columns: list[Column]
    notes: Sequence[str] = ()  # on a terminal, each begins a line
    panels: dict[int, str] = field(default_factory=dict)  # the heading above a row; an empty one is a rule
    data: Callable[[], Iterable[Sequence[Any]]] = list
    dispensable: Collection[str] = ()  # the titles of the columns that LaTeX leaves out if the page is too narrow

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Cell]], *notes: str, **others: Any) -> Table:
        """From cells by their column's title. A column with nothing in it is left out."""
        titles = dict.fromkeys(title for row in rows for title in row)
        columns = (Column.of(title, (row.get(title, "") for row in rows)) for title in titles)
        return cls([column for column in columns if any(column.texts)], notes, **others)

    @property
    def rows(self) -> list[tuple[Lines, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def footnote(self) -> str:
        return paragraph(*self.notes)

    def parts(self, width: Callable[[Column], float], room: float) -> list[Table]:
        """As few as fit the room, of like sizes. Each has the first column, and the last has the notes."""
        first, *rest = self.columns
        room, widths = room - width(first), list(map(width, rest))
        for count in range(1, max(1, len(rest)) + 1):
            spans = list(itertools.pairwise(len(rest) * n // count for n in range(count + 1)))
            if all(sum(widths[start:stop]) <= room for start, stop in spans):
                break
        *others, last = (Table([first, *rest[start:stop]], panels=self.panels) for start, stop in spans)
        return [*others, replace(last, notes=self.notes)]

    def padded(self, written: Callable[[str], str] = str) -> list[Line]:
        """The titles, then the panels' headings and the lines of each row, with each text as it is ``written``."""
        lines = [Line([written(column.title) for column in self.columns])]
        for place, row in enumerate(self.rows):
            if place in self.panels:
                lines.append(Line([], self.panels[place]))
            lines += (Line(list(map(written, texts))) for texts in across(row))
        columns = itertools.zip_longest(*(line.texts for line in lines), fillvalue="")
        widths = [max(3, min(_WIDEST_PADDING, max(map(len, texts)))) for texts in columns]
        pads = [str.rjust if column.numeric else str.ljust for column in self.columns]
        return [Line([p(t, w) for p, t, w in zip(pads, texts, widths, strict=False)], head) for texts, head in lines]

    def form(self, name: str) -> str:
        if name not in list(SUFFIXES):
            raise InputError(f"there is no format {name!r}; {suggest(name, SUFFIXES)}")
        return str(getattr(self, name)())

    def text(self) -> str:
        lines = (heading or "  ".join(texts).rstrip() for texts, heading in self.padded())
        notes = (line for note in self.notes for line in markup.filled(note).splitlines())
        return "\n".join([*lines, *notes]) + "\n"

    def text_in_parts(self) -> str:
        """For a table with any number of columns: cut to the terminal's width."""
        return "\n".join(part.text() for part in self.parts(_text_width, markup.terminal_width() + 2))

    def markdown(self) -> str:
        (head, _), *body = self.padded(markup.markdown)
        rule = ["-" * (len(h) - 1) + (":" if c.numeric else "-") for h, c in zip(head, self.columns, strict=True)]
        rows = [texts or [f"**{heading}**", *[""] * len(rule[1:])] for texts, heading in body if heading != ""]
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *rows)]
        return "\n".join([*lines, "", markup.markdown(self.footnote)]).rstrip() + "\n"

    def csv(self) -> str:
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(map(_csv_cell, record) for record in self.data())
        return file.getvalue()

    def latex(self) -> str:
        from talweg.reporting.tabular import tabular

        return tabular(self)


def across(cells: Iterable[Lines]) -> Iterator[tuple[str, ...]]:
    """The lines of a row that have something in them."""
    return (texts for texts in itertools.zip_longest(*cells, fillvalue="") if any(texts))


def _text_width(column: Column) -> int:
    return 2 + max(3, *map(len, [column.title, *column.texts]))


def _csv_cell(value: Any) -> str:
    if not is_number(value):
        return markup.spreadsheet(shown(value, 17))
    # A spreadsheet would run "-inf" as a formula; an open bound is an empty cell, as it is null in JSON.
    return str(value) if math.isfinite(value) else ""
