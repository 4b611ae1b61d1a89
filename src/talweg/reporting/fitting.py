"""How a table is made to fit a printed page: which columns wrap, and where it is cut.

A bare tabular cannot measure itself, so widths are estimated, in ems of Computer Modern, and heights in lines.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talweg.reporting.cells import Lines, Name, Number
from talweg.reporting.table import Column, Table, across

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
    first, *rest = columns = _with_room(table, page.width)
    least = {column: _need(_narrowed(column), 0, _NARROWEST) for column in rest} | {first: _need(first, 0, _NARROWEST)}
    parts = replace(table, columns=columns).parts(lambda column: least[column] + _NARROW_GAP, page.width + _NARROW_GAP)
    return [piece for part in parts for piece in _down(_across(part, page.width), page)]


def _with_room(table: Table, room: float) -> list[Column]:
    """Less the dispensable ones, from the right, for as long as the table is too wide."""
    needs = {column: _need(column, room, _COMFORTABLE) for column in table.columns}
    for column in reversed(table.columns):
        if column.title in table.dispensable and _total([*needs.values()]) > room:
            del needs[column]
    return list(needs)


def _across(table: Table, room: float) -> Piece:
    """Titles wrap first and the gaps shrink. Then intervals take two lines, and at last the widest texts wrap."""
    columns, titles, gap = table.columns, [_title(column, room) for column in table.columns], GAP
    if _total(list(map(_column_width, columns, titles)), gap) > room:
        if _total([_need(column, 0, _COMFORTABLE) for column in columns]) > room:
            columns = [columns[0], *map(_narrowed, columns[1:])]
        titles, gap = [_title(column, 0) for column in columns], _NARROW_GAP
    natural, floors = list(map(_column_width, columns, titles)), [_need(column, 0, _NARROWEST) for column in columns]

    def capped(cap: float) -> list[float]:
        return [min(max(cap, floor), whole) for floor, whole in zip(floors, natural, strict=True)]

    caps = sorted({*natural, *floors})  # between these, the table's width is linear in the cap
    widths = capped(float(np.interp(room, [_total(capped(cap), gap) for cap in caps], caps)))
    wraps = [width if width < whole else None for width, whole in zip(widths, natural, strict=True)]
    return Piece(replace(table, columns=columns), titles, wraps, gap, _total(widths, gap))


def _down(whole: Piece, page: Page) -> Iterator[Piece]:
    """A row stays whole, and so do the figures below the last rule, with the notes."""
    table = whole.table
    heights = [_height(cells, whole.wraps) + _HEADING * (row in table.panels) for row, cells in enumerate(table.rows)]
    if table.footnote:
        heights[-1] += page.notes * lines_of(table.footnote, whole.width / page.notes)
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
    headings = {row - first: heading for row, heading in table.panels.items()}
    if earlier := headings.get(max((row for row in headings if row < 0), default=0)):
        headings.setdefault(0, f"{earlier} (continued)")
    return Table([replace(column, cells=column.cells[first:stop]) for column in table.columns], panels=headings)


def _height(cells: Sequence[Lines], wraps: list[float | None]) -> int:
    """A name that wraps runs down beside the other cells' lines."""
    beside = sum(max(map(lines_of, texts, wraps[1:])) for texts in across(cells[1:]))
    return max(lines_of("".join(cells[0]), wraps[0]), beside)


def lines_of(text: str, width: float | None) -> int:
    return 1 if width is None or _width(text) <= width else math.ceil(_width(text) / (width - _RAGGED))


def _total(widths: list[float], gap: float = _NARROW_GAP) -> float:
    return sum(widths) + gap * len(widths[1:])


def _need(column: Column, title: float, text: float) -> float:
    """A column's width, if its title and its text wrap at these widths. A list of items may stand among figures."""
    widths = (_width(cell) if isinstance(cell, Number) else min(_width(cell), text) for cell in column.texts)
    return max([*widths, *map(_width, _title(column, title))])


def _narrowed(column: Column) -> Column:
    """An interval or a remark of two words takes two lines."""
    return replace(column, cells=[tuple(line for text in cell for line in _halves(text)) for cell in column.cells])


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
    return extra + _letters(text)


@functools.lru_cache(maxsize=2**16)
def _letters(text: str) -> float:
    return sum(_WIDTHS.get(letter, 0.72 if letter.isupper() else 0.51) for letter in text)


def _column_width(column: Column, title: list[str]) -> float:
    return max(map(_width, [*column.texts, *title]))


def _title(column: Column, room: float) -> list[str]:
    """In several lines, if it is wider than ``room`` and than the figures below it."""
    room = max(room, _NARROWEST / 2, *map(_width, column.texts))
    lines = [""]
    for word in re.findall(f"[^ _]{{0,{_LONGEST_WORD}}}[ _]?", column.title)[:-1]:  # the last match is empty
        if lines[-1] and _width((lines[-1] + word).strip()) > room:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]
