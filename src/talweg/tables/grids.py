"""A matrix in a sheet: where its numbers and labels stand, and which row and column is each target's."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief, suggest
from talweg.tables.cells import (
    are_counts,
    are_numbered,
    folded,
    is_blank,
    is_entry,
    is_text,
    locate,
    readings,
    squeezed,
)
from talweg.tables.labels import paired
from talweg.tables.sheets import NO_ROW, TOP, Numbers, Row, Sheet

Labels = Sequence[Any]  # along one edge; empty if it has none


def matched(names: Sequence[str], labels: Labels) -> dict[str, Any]:
    """As ``locate``, and through what R and Stata make of a name: ``K.Y`` for ``K/Y``, ``X25`` for ``25``."""
    found = locate(names, labels)
    taken = set(map(str, found.values()))
    spare = [label for label in labels if is_text(label) and label not in taken]
    return found | locate((name for name in names if name not in found), spare, _mangled)


def _mangled(name: str) -> str:
    return re.sub(r"^x(?=\d)", "", squeezed(name)) or name


def places(
    sheet: Sheet, names: Sequence[str], top: Labels, side: Labels, shape: tuple[int, ...]
) -> tuple[list[int], list[int], str]:
    """Each target's row and column, and what decided that. Labels on one edge serve for both."""
    across, down = _places(sheet, names, top, "column"), _places(sheet, names, side, "row")
    if across and down:
        return down, across, "by the names along the top and down the side"
    if shape[0] != shape[-1]:
        raise sheet.error(f"found {shape[0]} rows and {shape[-1]} columns of numbers; make the table square")
    if across:
        return across, across, "by the names along the top"
    if down:
        return down, down, "by the names down the side"
    if shape[0] != len(names):
        advice = "give one for each, or label them with their names to pick some from a larger square"
        raise sheet.error(f"found {shape[0]} rows for {len(names)} targets; {advice}")
    return list(range(len(names))), list(range(len(names))), "in the order of the targets"


def are_names(labels: Labels, names: Sequence[str]) -> bool:
    """Not blanks, nor counts such as V1, V2 or 0, 1, unless those are the targets' names."""
    found = len(locate(names, labels))
    if are_counts(labels):
        return found == len(names)
    return found > 0 or not (all(map(is_blank, labels)) or are_numbered(labels))


def _places(sheet: Sheet, names: Sequence[str], labels: Labels, what: str) -> list[int]:
    """Where each name stands among the labels; nowhere if they are no names."""
    if not are_names(labels, names):
        return []
    texts = list(map(str, labels))
    where, counts = {text: place for place, text in enumerate(texts)}, Counter(texts)
    found = matched(names, texts) | paired(names, list(where))
    for name in names:
        if name not in found:
            spare = sorted(where.keys() - {"", *found.values()})
            advice = suggest(name, spare) if spare else "add one"
            if names[0] == "moment[0]":
                advice = "give the targets names too, since their order may not be this table's"
            raise sheet.error(f"no {what} is named {name!r}; {advice}")
        if counts[found[name]] > 1:
            raise sheet.error(f"two {what}s are named {name!r}; remove one")
    return [where[found[name]] for name in names]


def named_row(sheet: Sheet, names: Sequence[str]) -> Row:
    """The row, above or below the numbers, that names the most targets, if any does."""
    rows = (row for row in (*sheet.top, *sheet.rows[-1:]) if not row.has_numbers)
    return max([NO_ROW, *rows], key=lambda row: len(matched(names, row.cells)))


def from_sheet(sheet: Sheet, names: Sequence[str]) -> tuple[Array, str]:
    """The matrix in the targets' order, with NaN for empty cells, and how that order was found."""
    sheet = _without_comments(sheet, names)
    header = _header(sheet, names)
    rows = [row for row in sheet.rows if row is not header and any(map(is_entry, row.cells))]
    rows = [row for row in rows if row.line > header.line] or rows
    if not rows:
        raise sheet.error("it holds no numbers; give a square table with the targets' names along its top")
    columns = list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    numeric = _columns_of_entries(columns, header, names)
    top = _top(sheet, header, rows, numeric, names)
    side = _side(columns, numeric, names, is_headed=bool(matched(names, top)))
    down, across, how = places(sheet, names, top, side, (len(rows), len(numeric)))
    numbers = Numbers(sheet, (columns[numeric[j]][i] for i in down for j in across))
    matrix = [
        [
            numbers.read(columns[numeric[j]][i], f"the entry for {first!r} and {second!r}", rows[i], optional=True)
            for j, second in zip(across, names, strict=True)
        ]
        for i, first in zip(down, names, strict=True)
    ]
    return np.array(matrix), how


def _without_comments(sheet: Sheet, names: Sequence[str]) -> Sheet:
    """In a matrix, a line that begins with # is a remark even if it has numbers, unless it is a target's row."""
    comments = [row for row in sheet.top if str(row.cell(0)).startswith("#") and not locate(names, row.cells[:1])]
    kept = [row for row in sheet.rows if row not in comments]
    return dataclasses.replace(sheet, rows=kept, remarks=[*sheet.remarks, *comments])


def _header(sheet: Sheet, names: Sequence[str]) -> Row:
    """The row with the targets' names; or with numbers for labels; or with as many words as there are rows."""
    header = named_row(sheet, names)
    if header is not NO_ROW or len(sheet.numeric) < 2:
        return header
    first, second, *_ = rows = sheet.numeric
    count = len(rows) - 1
    has_corner = is_blank(first.cells[0]) and not is_blank(second.cells[0])
    if max(len(names), first.count) <= count and (has_corner or _are_numeric_labels(first.cells[-count:], names)):
        return first
    widest = max(len(row.cells) for row in rows)
    above = [NO_ROW, *(row for row in sheet.above(first) if len(row.filled) >= len(rows))][-1]
    return above if len(above.cells) <= widest + 1 else NO_ROW


def _are_numeric_labels(cells: Labels, names: Sequence[str]) -> bool:
    return are_counts(cells) or len(locate(names, cells)) == len(names)


def _columns_of_entries(columns: Sequence[Labels], header: Row, names: Sequence[str]) -> list[int]:
    """Those with numbers, even with a slip among them; but not names of which some or all are numbers."""
    numeric = [
        place
        for place, column in enumerate(columns)
        if any(map(is_entry, column)) and not matched(names, [cell for cell in column if is_text(cell)])
    ]
    if len(numeric) != len(columns[0]) + 1:
        return numeric
    corner = header.cell(numeric[0]) if len(header.cells) >= len(columns) else None
    is_one_number = len(numeric) == 2 and readings(",".join(str(columns[place][0]) for place in numeric))  # 0,25
    is_side = corner == "" or (_are_numeric_labels(columns[numeric[0]], names) and not is_one_number)
    return numeric[1:] if is_side and not matched(names, [corner]) else numeric


def _top(sheet: Sheet, header: Row, rows: list[Row], numeric: list[int], names: Sequence[str]) -> Labels:
    """The labels of the columns of entries. R and Stata write no corner before them."""
    longest = max(rows, key=lambda row: len(row.cells))
    is_headed = bool(matched(names, header.cells))
    if not is_headed and (header is NO_ROW or are_numbered(header.filled)):
        return _from_remarks(sheet, names, len(numeric))
    if len(header.filled) == len(header.cells) == len(rows) == len(numeric):
        return header.cells
    if is_headed and len(longest.cells) > len(header.cells):
        advice = "make the table square, and quote numbers with decimal commas"
        raise sheet.error(f"found {len(longest.cells)} cells where {len(header.cells)} are due; {advice}", longest)
    return list(map(header.cell, numeric))


def _side(columns: Sequence[Labels], numeric: list[int], names: Sequence[str], *, is_headed: bool) -> Labels:
    """The column that names the most targets; for want of that and of names on top, the labels on the left."""
    others = [columns[place] for place in sorted(set(range(len(columns))) - set(numeric))]
    best = max([(), *others], key=lambda column: len(matched(names, column)))
    left = (column for column in columns[: min(numeric, default=1)] if not all(map(is_blank, column)))
    return best if best or is_headed else next(left, ())


def _from_remarks(sheet: Sheet, names: Sequence[str], count: int) -> Labels:
    """The labels in a comment or a title, as ``np.savetxt(header="hours,wage")`` writes them."""
    for row in (*sheet.remarks[:TOP], *(row for row in sheet.top if not row.has_numbers)):
        text = (sheet.delimiter or ",").join(map(str, row.cells)).lstrip("#%/ ")
        for part in (text.partition(":")[2], text):  # "order: hours, wage"
            listed = re.sub(r"^[\[(](.*)[\])]$", r"\1", part.strip())
            labels = [label.strip(" '\"") for label in re.split("[,;\t]", listed)]
            if len(labels) == count > 1 and (matched(names, labels) or " " not in listed):
                return labels
            words = [word.strip("'\"") for word in listed.split()]
            if len(words) == count and len(matched(names, words)) == len(names):
                return words
        starts = (re.search(rf"(?<!\w){re.escape(folded(name))}(?!\w)", folded(text)) for name in names)
        order = [start.start() for start in starts if start]
        if len(order) == len(names) and order != sorted(order):
            advice = "put the names alone in the first row, in the order of the columns"
            raise sheet.error(f"{brief(text)} names the targets in another order than theirs; {advice}", row)
    return ()


def from_pairs(sheet: Sheet, names: Sequence[str]) -> Array | None:
    """The matrix of a table whose rows each end in two names and their entry; None for any other table."""
    rows = sheet.numeric
    if not all(len(row.cells) in (3, 4) and all(map(is_text, row.cells[-3:-1])) for row in rows):
        return None
    down, across = (matched(names, list({row.cells[side] for row in rows})) for side in (-3, -2))
    if not down or not across:
        return None
    place = {name: place for place, name in enumerate(names)}
    firsts, seconds = ({label: place[name] for name, label in found.items()} for found in (down, across))
    matrix, numbers = np.full((len(names),) * 2, np.nan), Numbers(sheet, (row.cells[-1] for row in rows))
    for row in rows:
        first, second, cell = row.cells[-3:]
        if first in firsts and second in seconds:
            what, at = f"the entry for {first!r} and {second!r}", (firsts[first], seconds[second])
            if not np.isnan(matrix[at]):
                raise sheet.error(f"{what} is listed twice; remove one", row)
            matrix[at] = numbers.read(cell, what, row)
    return matrix
