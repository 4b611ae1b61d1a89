"""A matrix in a sheet: where its numbers and labels stand, and which row and column is each target's."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief, suggest
from talweg.tables.cells import Unsaved, are_counted, folded, is_blank, is_text, locate, readings, squeezed
from talweg.tables.labels import paired
from talweg.tables.sheets import TOP, Numbers, Row, Sheet

Labels = list[Any] | None


def matched(names: Sequence[str], labels: Sequence[Any]) -> dict[str, Any]:
    """As ``locate``, and through what R and Stata make of a name: ``K.Y`` for ``K/Y``, ``X25`` for ``25``."""
    found = locate(names, labels)
    if len(found) < len(names):
        taken = {str(label) for label in found.values()}
        spare: dict[str, list[Any]] = {}
        for label in (label for label in labels if is_text(label) and label not in taken):
            spare.setdefault(re.sub(r"^x(?=\d)", "", squeezed(label)), []).append(label)
        for name in (name for name in names if name not in found and squeezed(name)):
            found |= {name: alike[0]} if len(alike := spare.pop(squeezed(name), [])) == 1 else {}
    return found


def places(
    sheet: Sheet, names: Sequence[str], top: Labels, side: Labels, shape: tuple[int, int]
) -> tuple[list[int], list[int], str]:
    """Each target's row and column, and what decided that. Labels on one edge serve for both."""
    top, side = (labels if labels and are_names(labels, names) else None for labels in (top, side))
    if (top is None or side is None) and shape[0] != shape[1]:
        raise sheet.error(f"found {shape[0]} rows and {shape[1]} columns of numbers; make the table square")
    if top is None and side is None:
        if shape[0] != len(names):
            advice = "label its rows or columns with their names"
            raise sheet.error(f"found a square of {shape[0]} rows for {len(names)} targets; {advice}")
        return list(range(len(names))), list(range(len(names))), "in the order of the targets"
    across = _places(sheet, names, top, "column") if top else None
    down = _places(sheet, names, side, "row") if side else None
    edges = " and ".join(edge for edge, labels in (("along the top", top), ("down the side", side)) if labels)
    return down or across or [], across or down or [], f"by the names {edges}"


def are_names(labels: list[Any], names: Sequence[str]) -> bool:
    """Not blanks, nor counts such as V1, V2 or 0, 1, unless those are the targets' names."""
    found = len(locate(names, labels))
    if are_counted(labels, bare=True):
        return found == len(names)
    return not all(map(is_blank, labels)) and (found > 0 or not are_counted(labels))


def _places(sheet: Sheet, names: Sequence[str], labels: list[Any], what: str) -> list[int]:
    texts = {str(label): label for label in labels}
    found = matched(names, labels) | {name: texts[text] for name, text in paired(names, list(texts)).items()}
    where: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        where.setdefault(str(label), []).append(place)
    for name in names:
        if name not in found:
            spare = [str(label) for label in labels if label not in (*found.values(), "")]
            advice = suggest(name, spare) if spare else "add one"
            if names[0] == "moment[0]":
                advice = "give the targets names too, since their order may not be this table's"
            raise sheet.error(f"no {what} is named {name!r}; {advice}")
        if len(where[str(found[name])]) > 1:
            raise sheet.error(f"two {what}s are named {name!r}; remove one")
    return [where[str(found[name])][0] for name in names]


def named_row(sheet: Sheet, names: Sequence[str]) -> Row | None:
    """The row, above or below the numbers, that names the most targets, if any does."""
    rows = [row for row in (*sheet.rows[:TOP], *sheet.rows[-1:]) if not row.has_numbers and matched(names, row.cells)]
    return max(rows, key=lambda row: len(matched(names, row.cells)), default=None)


def _header(sheet: Sheet, names: Sequence[str]) -> Row | None:
    if header := named_row(sheet, names):
        return header
    numeric = [row for row in sheet.rows if row.has_numbers]
    if not numeric:
        return None
    first, count = numeric[0], len(numeric) - 1
    labels = first.cells[-count:] if count else []
    has_corner = bool(count) and is_blank(first.cells[0]) and not is_blank(numeric[1].cells[0])
    has_room = len(names) <= count <= len(first.cells) and not any(map(readings, first.cells[:-count]))
    if has_room and (has_corner or _are_numeric_labels(labels, names)):
        return first
    above = [row for row in sheet.rows if row.line < first.line and len(row.filled) >= len(numeric) > 1]
    return above[-1] if above and len(above[-1].cells) <= max(len(row.cells) for row in numeric) + 1 else None


def _without_comments(sheet: Sheet, names: Sequence[str]) -> Sheet:
    """In a matrix, a line that begins with # is a remark even if it has numbers, unless it is a target's row."""
    marked = (row for row in sheet.rows[:TOP] if str(row.cell(0)).startswith("#"))
    comments = [row for row in marked if not locate(names, row.cells[:1])]
    kept = [row for row in sheet.rows if row not in comments]
    return dataclasses.replace(sheet, rows=kept, remarks=[*sheet.remarks, *comments])


def _body(sheet: Sheet, header: Row | None) -> list[Row]:
    rows = [row for row in sheet.rows if row is not header and any(map(_is_entry, row.cells))]
    if not rows:
        raise sheet.error("it holds no numbers; give a square table with the targets' names along its top")
    return [row for row in rows if row.line > header.line] if header and rows[-1].line > header.line else rows


def _edges(sheet: Sheet, header: Row | None, rows: list[Row], names: Sequence[str]) -> tuple[list[int], Labels, Labels]:
    """The columns that hold entries, their labels, and those of the rows."""
    width = max(len(row.cells) for row in rows)
    columns = [[row.cell(place) for row in rows] for place in range(width)]
    numeric = [place for place, column in enumerate(columns) if _holds_entries(column, names)]
    headings = header.cells if header else []
    lacks_a_corner = headings and len(headings) == len(rows) == width - 1 and not is_blank(headings[0])
    if lacks_a_corner and (0 not in numeric or len(numeric) == width):  # as R writes it
        headings = ["", *headings]
    if (is_headed := bool(matched(names, headings))) and width > len(headings):
        advice = "make the table square, and quote numbers with decimal commas"
        longest = max(rows, key=lambda row: len(row.cells))
        raise sheet.error(f"found {width} cells where {len(headings)} are due; {advice}", longest)

    first = numeric[0] if numeric else 0
    has_spare = len(numeric) == len(rows) + 1 and not matched(names, headings[first : first + 1])
    if has_spare and (_are_numeric_labels(columns[first], names) or (headings and is_blank(headings[0]))):
        numeric = numeric[1:]
    sides = [place for place, column in enumerate(columns) if place not in numeric and not all(map(is_blank, column))]
    side = max((columns[place] for place in sides), key=lambda column: len(matched(names, column)), default=None)
    if not matched(names, side or []):  # then only labels on the left count, and only for want of better
        side = columns[sides[0]] if sides and sides[0] <= first and not is_headed else None

    top = [headings[place] if place < len(headings) else "" for place in numeric]
    if not is_headed and (not headings or are_counted([cell for cell in headings if not is_blank(cell)])):
        return numeric, _from_remarks(sheet, names, len(numeric)), side
    return numeric, top, side


def from_sheet(sheet: Sheet, names: Sequence[str]) -> tuple[Array, str]:
    """The matrix in the targets' order, with NaN for empty cells, and how that order was found."""
    sheet = _without_comments(sheet, names)
    header = _header(sheet, names)
    rows = _body(sheet, header)
    numeric, top, side = _edges(sheet, header, rows, names)
    down, across, how = places(sheet, names, top, side, (len(rows), len(numeric)))
    numbers = Numbers(sheet, (rows[i].cell(numeric[j]) for i in down for j in across))
    matrix = np.empty((len(names), len(names)))
    for i, row in enumerate(rows[place] for place in down):
        for j, place in enumerate(across):
            what = f"the entry for {names[i]!r} and {names[j]!r}"
            matrix[i, j] = numbers.read(row.cell(numeric[place]), what, row, optional=True)
    return matrix, how


def from_pairs(sheet: Sheet, names: Sequence[str]) -> Array | None:
    """The matrix of a table whose rows each end in two names and their entry; None for any other table."""
    rows = [row for row in sheet.rows if row.has_numbers]
    if not rows or not all(len(row.cells) in (3, 4) and all(map(is_text, row.cells[-3:-1])) for row in rows):
        return None
    found = matched(names, list({label for row in rows for label in row.cells[-3:-1]}))
    if any(not {row.cells[side] for row in rows} & set(found.values()) for side in (-3, -2)):
        return None
    where = {found[name]: place for place, name in enumerate(names) if name in found}
    matrix, numbers = np.full((len(names),) * 2, np.nan), Numbers(sheet, (row.cells[-1] for row in rows))
    for row in rows:
        first, second, cell = row.cells[-3:]
        if first in where and second in where:
            what = f"the entry for {first!r} and {second!r}"
            if not np.isnan(matrix[where[first], where[second]]):
                raise sheet.error(f"{what} is listed twice; remove one", row)
            matrix[where[first], where[second]] = numbers.read(cell, what, row)
    return matrix


def _is_entry(cell: Any) -> bool:
    return bool(readings(cell)) or isinstance(cell, Unsaved)


def _holds_entries(column: list[Any], names: Sequence[str]) -> bool:
    """Numbers, even with a slip among them; but not names of which some are numbers."""
    return any(map(_is_entry, column)) and not matched(names, [cell for cell in column if is_text(cell)])


def _are_numeric_labels(cells: list[Any], names: Sequence[str]) -> bool:
    return are_counted(cells, bare=True) or len(locate(names, cells)) == len(names)


def _from_remarks(sheet: Sheet, names: Sequence[str], count: int) -> Labels:
    """The labels in a comment or a title, as ``np.savetxt(header="hours,wage")`` writes them."""
    for row in (*sheet.remarks[:TOP], *(row for row in sheet.rows[:TOP] if not row.has_numbers)):
        text = (sheet.delimiter or ",").join(map(str, row.cells)).lstrip("#%/ ")
        parts = text.partition(":")[2].strip(), text  # "order: hours, wage"
        for part, separator in itertools.product(parts, (",", ";", "\t", None)):
            listed = part[1:-1] if part[:1] + part[-1:] in ("[]", "()") else part
            labels = [label.strip(" '\"") for label in listed.split(separator)]
            found = len(matched(names, labels))
            is_a_list = separator and count > 1 and (found or " " not in listed)
            if len(labels) == count and (found == len(names) or is_a_list):
                return labels
        starts = [re.search(rf"(?<!\w){re.escape(folded(name))}(?!\w)", folded(text)) for name in names]
        order = [start.start() for start in starts if start]
        if len(order) == len(names) and order != sorted(order):
            advice = "put the names alone in the first row, in the order of the columns"
            raise sheet.error(f"{brief(text)} names the targets in another order than theirs; {advice}", row)
    return None
