"""How a table is made to fit a printed page: which columns wrap, and where it is cut.

A bare tabular cannot measure itself, so widths are estimated, in ems of Computer Modern, and heights in lines.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from talweg.reporting import markup
from talweg.reporting.table import Column, Lines, Name, Number, Table, cut

GAP, _NARROW_GAP = 1.2, 0.8  # between two columns
_NARROWEST, _COMFORTABLE, _RAGGED = 8.5, 17.0, 2.0  # of a column whose text wraps; what its lines leave empty
_RULES, _HEADING = 1.5, 1.4  # in lines
_LONGEST_WORD = 18  # letters, in a title
_WIDTHS = dict.fromkeys(".,:;'!|[]il ", 0.29) | dict.fromkeys("()fjrst_", 0.39) | dict.fromkeys("mwMW%∞", 0.9)


class Page(NamedTuple):
    """That of the article class at 10 points, less two lines for a caption, as measured in one size of type."""

    width: float
    height: float
    notes: float  # the size of the notes' type, relative to the table's


NORMAL, SMALL = Page(34.5, 43, 0.85), Page(40, 54, 1)


class Piece(NamedTuple):
    """What one tabular holds."""

    table: Table
    titles: list[list[str]]  # each column's, in lines
    wraps: list[float | None]  # the width of each column that wraps
    gap: float
    width: float


def pieces(table: Table, page: Page) -> list[Piece]:
    """The columns are cut in parts that fit the page's width, and each part at its height."""
    parts = _parts(_with_room(table.visible, page.width), page.width)
    tables = [Table(part, table.notes if part is parts[-1] else [], table.panels) for part in parts]
    return [piece for part in tables for piece in _down(_across(part, page.width), page)]


def _with_room(columns: list[Column], room: float) -> list[Column]:
    """Less the dispensable ones, from the right, for as long as the table is too wide."""
    needs = [_need(column, room, _COMFORTABLE) for column in columns]
    kept = list(range(len(columns)))
    for place in reversed(range(len(columns))):
        if columns[place].dispensable and _total([needs[i] for i in kept]) > room:
            kept.remove(place)
    return [columns[place] for place in kept]


def _parts(columns: list[Column], room: float) -> list[list[Column]]:
    """As few as may be, of like sizes, and each with the first column."""
    first, *rest = columns
    needs = {id(column): _need(_narrowed(column), 0, _NARROWEST) for column in columns}
    for count in range(1, len(rest)):
        parts = [[first, *part] for part in cut(rest, count)]
        if all(_total([needs[id(column)] for column in part]) <= room for part in parts):
            return parts
    return [[first, column] for column in rest] or [columns]


def _across(table: Table, room: float) -> Piece:
    """Titles wrap first and the gaps shrink. Then intervals take two lines, and at last the text wraps."""
    columns, titles, gap = table.columns, [_title(column, room) for column in table.columns], GAP
    if _total(list(map(_column_width, columns, titles)), gap) > room:
        if _total([_need(column, 0, _COMFORTABLE) for column in columns]) > room:
            columns = list(map(_narrowed, columns))
        titles, gap = [_title(column, 0) for column in columns], _NARROW_GAP
    natural = list(map(_column_width, columns, titles))
    widths, floors = list(natural), [_need(column, 0, _NARROWEST) for column in columns]
    while _total(widths, gap) > room and (loose := [i for i, floor in enumerate(floors) if widths[i] > floor]):
        widest = max(loose, key=widths.__getitem__)
        widths[widest] = max(widths[widest] - 0.5, floors[widest])
    wraps = [width if width < whole else None for width, whole in zip(widths, natural, strict=True)]
    return Piece(replace(table, columns=columns), titles, wraps, gap, _total(widths, gap))


def _down(whole: Piece, page: Page) -> Iterator[Piece]:
    """A row stays whole, and so do the figures below the last rule, with the notes."""
    table = whole.table
    rows = zip(*(column.cells for column in table.columns), strict=True)
    heights = [_height(cells, whole.wraps) + _HEADING * (row in table.panels) for row, cells in enumerate(rows)]
    if table.notes:
        heights[-1] += page.notes * lines_of(" ".join(table.notes), whole.width / page.notes)
    last = max(table.panels, default=0)
    last = last if table.panels.get(last) == "" else len(heights) - 1
    room, first, used = page.height - _RULES - max(map(len, whole.titles)), 0, 0.0
    for row, height in enumerate([*heights[:last], sum(heights[last:])]):
        if used + height > room and row > first:
            yield whole._replace(table=_rows(table, first, row))
            first, used = row, _HEADING
        used += height
    yield whole._replace(table=replace(_rows(table, first, len(heights)), notes=table.notes))


def _rows(table: Table, first: int, stop: int) -> Table:
    headings = {row - first: heading for row, heading in table.panels.items() if first <= row < stop}
    earlier = [heading for row, heading in table.panels.items() if row < first]
    if earlier and earlier[-1]:
        headings.setdefault(0, f"{earlier[-1]} (continued)")
    columns = [replace(column, values=column.cells[first:stop], right=column.numeric) for column in table.columns]
    return Table(columns, panels=headings)


def _height(cells: Sequence[Lines], wraps: list[float | None]) -> int:
    """A name that wraps runs down beside the other cells' lines."""
    lines = [line for line in itertools.zip_longest(*cells[1:], fillvalue="") if any(line)]
    return max(lines_of("".join(cells[0]), wraps[0]), sum(max(map(lines_of, line, wraps[1:])) for line in lines))


def lines_of(text: str, width: float | None) -> int:
    return 1 if width is None or _width(text) <= width else math.ceil(_width(text) / (width - _RAGGED))


def _total(widths: list[float], gap: float = _NARROW_GAP) -> float:
    return sum(widths) + gap * len(widths[1:])


def _need(column: Column, title: float, text: float) -> float:
    """A column's width, if its title and its text wrap at these widths. A list of items may stand among figures."""
    widths = (_width(cell) if isinstance(cell, Number) else min(_width(cell), text) for cell in column.texts)
    return max([*widths, *map(_width, _title(column, title))])


def _narrowed(column: Column) -> Column:
    """A result's column, in which an interval or a remark of two words takes two lines."""
    if not column.right:
        return column
    return replace(column, values=[Lines(line for text in cell for line in _halves(text)) for cell in column.cells])


def _halves(text: str) -> list[str]:
    words = text.split(" ")
    if not words[1:] or not _NARROWEST / 2 < _width(text) < _COMFORTABLE:
        return [text]
    halves = " ".join(words[:-1]), words[-1]
    return [Number(half) if isinstance(text, Number) else half for half in halves]


def _width(text: str) -> float:
    if isinstance(text, Name) and text.label:
        text = re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[$_^{}]", "", text.label))
    extra = 1.5 * text.count("e") + 0.3 * text.count("-") if isinstance(text, Number) else 0
    return extra + sum(_WIDTHS.get(letter, 0.72 if letter.isupper() else 0.51) for letter in text)


def _column_width(column: Column, title: list[str]) -> float:
    return max(map(_width, [*column.texts, *title]))


def _title(column: Column, room: float) -> list[str]:
    """In several lines, if it is wider than ``room`` and than the figures below it."""
    room = max(room, _NARROWEST / 2, *map(_width, column.texts))
    lines = [""]
    for word in re.findall(f"[^ _]{{0,{_LONGEST_WORD}}}[ _]?", markup.printable(column.title)):
        if lines[-1] and word and _width((lines[-1] + word).strip()) > room:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]
