"""The rows of a table whose columns are settled: which of them count, and what they say."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array, Mask
from talweg.errors import InputError, brief, listing
from talweg.tables.cells import is_blank, is_missing, is_text, readings, squeezed
from talweg.tables.columns import Column, Columns, unenclosed
from talweg.tables.headings import is_numeric, kind_of, means
from talweg.tables.labels import label_text
from talweg.tables.sheets import Numbers, Row
from talweg.tables.sources import record

_SECTION = re.compile(r"(?i:panel|part|section|table|block)\s+\w|\(?([A-Za-z]|[IVX]+|\d+)[.):]\s+\w|.*:$")
_TOTAL = re.compile(r"(Grand |GRAND )?(Totals?|TOTALS?|Sum|SUM):?|Grand total")  # not total, which a model may return
FOOTER = re.compile(r"n|obs|observations|(adj|adjusted|pseudo)?r(2|sq|squared)")  # of a regression table
_YEAR = re.compile(r"(19|20)\d\d")
_SPLIT_NUMBER = re.compile(r"[+-]?\d+,(\d+|\d{3}\.\d+)")
_INFINITE = re.compile(r"([+−-]?)\s*(inf|infinity|∞|np\.inf)", re.IGNORECASE)


class Entries:
    """``rows`` by name, each of which stands for a ``thing``. Without a column of names, they are counted."""

    def __init__(self, columns: Columns, thing: str) -> None:
        self.columns, self.sheet, self.places = columns, columns.sheet, columns.places
        self.rows: dict[str, Row] = {}
        naming = [self.places[role] for role in columns.roles("name")]
        rows = _without_headings(columns) if naming else columns.body
        _require_in_place(columns, rows)
        for count, row in enumerate(rows):
            name = _name_of(row, naming) if naming else f"{thing}[{count}]"
            if not name:
                raise self.sheet.error(f"{brief(row.cells)} has no name; give it one, or remove it", row)
            if self.rows.setdefault(name, row) is not row:
                joined = self.sheet.how_to('name = ["...", "..."]')
                advice = f"remove one, or if several columns name a row together, write {joined}"
                raise self.sheet.error(f"{name!r} is listed twice; {advice}", row)
        if not rows:
            raise self.sheet.error(f"it lists no {thing}; add at least one")
        places = [place for role, place in self.places.items() if is_numeric(role)]
        *above, last = self.rows
        self.total = None
        if above and _TOTAL.fullmatch(last) and all(map(self._sums, places)):
            self.total = self.rows.popitem()[0]
        cells = (unenclosed(row.cell(place)) for row in self.rows.values() for place in places)
        self._numbers = Numbers(self.sheet, cells)

    def _sums(self, place: int) -> bool:
        """Whether the last cell of a column is empty, or the sum of those above it to the digits that people keep."""
        *parts, total = (readings(unenclosed(row.cell(place))) for row in self.rows.values())
        terms = {mark: [part.get(mark, part.get(".", 0.0)) for part in parts] for mark in total}
        return not total or any(abs(sum(terms[m]) - total[m]) <= 0.005 * sum(map(abs, terms[m])) for m in total)

    def error(self, name: str, message: str) -> InputError:
        return self.sheet.error(message, self.rows[name])

    def where(self, chosen: Mask) -> Iterator[tuple[int, str]]:
        """The places and the names of some rows."""
        return itertools.compress(enumerate(self.rows), chosen.tolist())

    def numbers(self, role: str, *, optional: bool = False, infinite: bool = False) -> Array:
        """NaN for ``optional`` ones that are missing, and for a column that is absent."""
        if role not in self.places:
            return np.full(len(self.rows), math.nan)
        place, found, kind = self.places[role], [], kind_of(role)
        for name, row in self.rows.items():
            cell = unenclosed(row.cell(place)) if kind == "se" else row.cell(place)
            if infinite and (endless := _INFINITE.fullmatch(str(cell))):
                found.append(float(f"{endless[1]}inf".replace("−", "-")))
            else:
                found.append(self._numbers.read(cell, f"the {kind} of {name!r}", row, optional=optional))
        return np.array(found)

    def sizes(self, role: str) -> Array:
        """A column of numbers that are not negative, or else is wholly NaN."""
        found, kind = self.numbers(role, optional=True), kind_of(role)
        for _, name in self.where(np.isnan(found) & ~np.isnan(found).all()):
            raise self.error(name, f"{name!r} has no {kind}; give one for every moment, or for none")
        for i, name in self.where(found < 0):
            raise self.error(name, f"the {kind} of {name!r} is {found[i]:g}; it cannot be negative")
        return found

    def texts(self, role: str) -> dict[str, str]:
        if role not in self.places:
            return {}
        cells = {name: row.cell(self.places[role]) for name, row in self.rows.items()}
        return {name: str(cell) for name, cell in cells.items() if not is_missing(cell)}

    def record(self, names: Sequence[str], found: Mapping[str, Array | None], layout: str = "") -> None:
        def rows() -> Iterator[list[Any]]:
            columns = {role: numbers.tolist() for role, numbers in found.items() if numbers is not None}
            yield ["name", *columns]
            yield from map(list, zip(names, *columns.values(), strict=True))

        used = sorted(self.columns.used.items(), key=lambda item: item[1].place)
        how = layout or ", ".join(f"{kind_of(role)} from {column}" for role, column in used)
        if self.total:
            how += f"; left out the row {self.total!r}"
        if unused := [str(column) for column in self.columns.spare() if not is_blank(column.heading)]:
            how += f"; not used: {listing(unused)}"
        record(self.sheet, how, rows())


def _name_of(row: Row, places: list[int]) -> str:
    if len(places) == 1:
        return str(row.cell(places[0]))
    return "_".join(label_text(cell) for cell in map(row.cell, places) if not is_blank(cell))


def _without_headings(columns: Columns) -> list[Row]:
    """The body without lines such as "Panel A", but with a name whose number was forgotten."""
    sheet, naming = columns.sheet, columns.used["name"]
    names = [str(row.cell(naming.place)) for row in columns.sample if row.has_numbers]
    has_sections, has_spaces = any(map(_SECTION.match, names)), " " in "".join(names)
    kept, skipped = [], []
    for row in columns.body:
        if row.has_numbers:
            kept.append(row)
            continue
        if sheet.as_written and row.hidden_numbers:
            advice = "separate its cells as in the other rows, or begin it with # if it is a remark"
            raise sheet.error(f"{brief(row.filled[0])} is one cell with numbers in it; {advice}", row)
        is_text_only = all(map(is_text, row.filled)) and (len(row.filled) == 1 or sheet.delimiter == " ")
        text = " ".join(row.filled) if is_text_only else ""
        if _SECTION.match(text) and not has_sections:
            continue  # too plain to be mentioned
        is_unlike = " " in text and (row.width < columns.header.width or not has_spaces)
        is_beside = all(is_blank(row.cell(column.place)) for column in columns.used.values())
        are_units = row is columns.body[0] and is_blank(row.cell(naming.place))
        if sheet.as_written and (is_unlike or is_beside or are_units):
            skipped.append(row)
        else:
            kept.append(row)
    if kept and sheet.as_written and _is_footer(kept[-1], naming, columns.used.get("se")):
        skipped.append(kept.pop())
    for row in skipped:
        sheet.note(f"skipped {brief(row.filled)}, which does not look like the other rows", row)
    return kept


def _is_footer(row: Row, names: Column, errors: Column | None) -> bool:
    """esttab ends with the count of observations."""
    lacks_its_error = errors is not None and errors.holds_numbers and is_blank(row.cell(errors.place))
    return lacks_its_error and bool(FOOTER.fullmatch(squeezed(row.cell(names.place))))


def _require_in_place(columns: Columns, rows: list[Row]) -> None:
    """Refuse a row whose cells may not stand under their headings."""
    sheet, due = columns.sheet, len(columns.header.cells)
    if not sheet.delimiter:
        headed = (column for column in columns.all if not is_blank(column.heading))
        places = [column.place for column in headed if not all(map(is_missing, column.cells))]
        for row in rows:
            if readings(row.cell(due)) and any(is_blank(row.cell(place)) for place in places):
                raise sheet.error(
                    f"{brief(row.cells)} seems shifted to the right; put each cell under its heading", row
                )
        return
    # If a row ends before one of these columns, the cell that it lacks could be any.
    telling = columns.spare() if sheet.delimiter == " " else columns.numeric()
    last = max((column.place for column in telling if column.place < due), default=-1)
    for row in rows:
        counts = f"found {len(row.cells)} cells under {due} headings"
        if len(row.cells) > due:
            raise sheet.error(
                f"{counts}; remove the rest, or quote what holds the separator (a decimal comma, perhaps)", row
            )
        if row.width <= last and row.has_numbers:
            raise sheet.error(f"{counts}, so they may have shifted; give each column a cell, if only NA", row)
    if sheet.delimiter == ",":
        _require_whole_numbers(columns, rows)


def _require_whole_numbers(columns: Columns, rows: list[Row]) -> None:
    """Refuse two cells that could be one number with a comma, in a row that looks a cell too long."""
    after = max(columns.places.values()) + 1
    narrowest = min((row.width for row in columns.sample), default=0)
    cells = [row.cell(after) for row in columns.sample]
    is_for_words = any(map(is_text, cells)) or means(columns.header.cell(after), "remark")
    strays = [row for row in columns.sample if readings(row.cell(after))]
    for row in rows:
        is_long = row.width > max(columns.header.width, narrowest)
        is_astray = is_for_words and readings(row.cell(after)) and strays in ([], [row])
        if is_long or (is_astray and not _YEAR.fullmatch(row.cell(after))):
            for pair in filter(_SPLIT_NUMBER.fullmatch, map(",".join, itertools.pairwise(row.cells[: after + 1]))):
                advice = "write a decimal point and no thousands separator, or give every row all its cells"
                raise columns.sheet.error(f"its cells may have shifted, if {pair!r} is one number; {advice}", row)
