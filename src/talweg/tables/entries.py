"""The rows of a table whose columns are settled: which of them count, and what they say."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief, listing
from talweg.tables.cells import is_blank, is_missing, is_text, readings, squeezed
from talweg.tables.columns import Columns, is_numeric, unenclosed
from talweg.tables.headings import means
from talweg.tables.labels import label_text
from talweg.tables.sheets import Numbers, Row
from talweg.tables.sources import record

_SECTION = re.compile(r"(?i:panel|part|section|table|block)\s+\w|\(?([A-Za-z]|[IVX]+|\d+)[.):]\s+\w|.*:$")
_TOTAL = re.compile(r"(Grand |GRAND )?(Totals?|TOTALS?|Sum|SUM):?|Grand total")  # not total, which a model may return
FOOTER = re.compile(r"n|obs|observations|(adj|adjusted|pseudo)?r(2|sq|squared)")  # of a regression table
_YEAR = re.compile(r"(19|20)\d\d")
_INFINITE = re.compile(r"([+−-]?)\s*(inf|infinity|∞|np\.inf)", re.IGNORECASE)


class Entries:
    """``rows`` by name, each of which stands for a ``thing``. Without a column of names, they are counted."""

    def __init__(self, columns: Columns, thing: str) -> None:
        self.columns, self.sheet, self.header, self.places = columns, columns.sheet, columns.header, columns.places
        self.rows: dict[str, Row] = {}
        sheet, naming = self.sheet, [self.places[role] for role in columns.roles("name")]
        for row in self.columns.body:
            if self._is_no_entry(row):
                continue
            self._require_in_place(row)
            parts = [(label_text if naming[1:] else str)(row.cell(place)) for place in naming] or [
                f"{thing}[{len(self.rows)}]"
            ]
            if not (name := "_".join(filter(None, parts))):
                raise sheet.error(f"{brief(row.cells)} has no name; give it one, or remove it", row)
            if name in self.rows:
                joined = f'{sheet.key} = {{ file = "...", name = ["...", "..."] }}'
                advice = f"remove one, or if several columns name a row together, write {joined}"
                raise sheet.error(f"{name!r} is listed twice; {advice}", row)
            self.rows[name] = row
        if not self.rows:
            raise sheet.error(f"it lists no {thing}; add at least one")
        places = [place for role, place in self.places.items() if is_numeric(role)]
        *above, last = self.rows
        self.total = last if above and _TOTAL.fullmatch(last) and all(map(self._sums, places)) else None
        if self.total:
            del self.rows[self.total]
        self._numbers = Numbers(sheet, (unenclosed(row.cell(place)) for row in self.rows.values() for place in places))

    def _sums(self, place: int) -> bool:
        """Whether the last cell of a column is empty, or the sum of those above it to the digits that people keep."""
        *parts, total = (readings(unenclosed(row.cell(place))) for row in self.rows.values())
        terms = {mark: [part.get(mark, part.get(".", 0.0)) for part in parts] for mark in total}
        return not total or any(abs(sum(terms[m]) - total[m]) <= 0.005 * sum(map(abs, terms[m])) for m in total)

    def _is_no_entry(self, row: Row) -> bool:
        """A line such as "Panel A", and not a name whose number was forgotten. Only the plainest go unmentioned."""
        if (place := self.places.get("name")) is None:
            return False
        if self.sheet.as_written and not row.has_numbers and row.hidden_numbers:
            advice = "separate its cells as in the other rows, or begin it with # if it is a remark"
            raise self.sheet.error(f"{brief(row.filled[0])} is one cell with numbers in it; {advice}", row)
        if row.has_numbers:  # esttab ends with the count of observations
            lacks_se = (
                "se" in self.places
                and is_blank(row.cell(self.places["se"]))
                and self.columns.holds_numbers(self.places["se"])
            )
            skipped = lacks_se and row is self.columns.body[-1] and bool(FOOTER.fullmatch(squeezed(row.cell(place))))
        elif not all(isinstance(cell, str) for cell in row.cells):
            return False
        else:
            names = [str(other.cell(place)) for other in self.columns.sample if other.has_numbers]
            is_alone = all(map(is_text, row.filled)) and (len(row.filled) == 1 or self.sheet.delimiter == " ")
            text = " ".join(row.filled)
            if is_alone and _SECTION.match(text) and not any(map(_SECTION.match, names)):
                return True
            is_unlike = " " in text and (row.width < self.header.width or not any(" " in name for name in names))
            is_beside = all(is_blank(row.cell(other)) for other in self.places.values())
            are_units = row is self.columns.body[0] and is_blank(row.cell(place))
            skipped = (is_alone and is_unlike) or is_beside or are_units
        if skipped := skipped and self.sheet.as_written:
            self.sheet.note(f"skipped {brief(row.filled)}, which does not look like the other rows", row)
        return skipped

    def _require_in_place(self, row: Row) -> None:
        """Refuse a row whose cells may not stand under their headings."""
        header, delimiter = self.header, self.sheet.delimiter
        counts = f"found {len(row.cells)} cells under {len(header.cells)} headings"
        if delimiter and len(row.cells) > len(header.cells):
            advice = "remove the rest, or quote what holds the separator (a decimal comma, perhaps)"
            raise self.sheet.error(f"{counts}; {advice}", row)
        if len(row.cells) > len(header.cells) and readings(row.cell(len(header.cells))):
            blanks = (p for p, cell in enumerate(header.cells) if not is_blank(cell) and is_blank(row.cell(p)))
            if any(self.columns.holds_numbers(place) or self.columns.holds_text(place) for place in blanks):
                raise self.sheet.error(
                    f"{brief(row.cells)} seems shifted to the right; put each cell under its heading", row
                )
        if delimiter and row.width < len(header.cells) and row.has_numbers:
            unused = [place for place in range(row.width, len(header.cells)) if place not in self.places.values()]
            if any(self.columns.holds_numbers(place) or delimiter == " " for place in unused):
                raise self.sheet.error(f"{counts}, so they may have shifted; give each column a cell, if only NA", row)
        if delimiter == "," and (pair := self._split_number(row)):
            advice = "write a decimal point and no thousands separator, or give every row all its cells"
            raise self.sheet.error(f"its cells may have shifted, if {pair!r} is one number; {advice}", row)

    def _split_number(self, row: Row) -> str | None:
        """Two cells that could be one number with a comma, in a row that looks a cell too long."""
        last = max(self.places.values())
        pairs = (f"{left},{right}" for left, right in itertools.pairwise(row.cells[: last + 2]))
        pair = next((pair for pair in pairs if re.fullmatch(r"[+-]?\d+,(\d+|\d{3}\.\d+)", pair)), None)
        if pair is None or (
            row.width > self.header.width and any(other.width < row.width for other in self.columns.sample)
        ):
            return pair
        others = [other.cell(last + 1) for other in self.columns.sample if other is not row]
        for_words = any(map(is_text, others)) or means(self.header.cell(last + 1), "remark")
        is_astray = readings(row.cell(last + 1)) and not _YEAR.fullmatch(row.cell(last + 1))
        return pair if is_astray and for_words and not any(map(readings, others)) else None

    def numbers(self, role: str, *, optional: bool = False, infinite: bool = False) -> Array:
        place, found, kind = self.places[role], [], role.partition(" ")[0]
        for name, row in self.rows.items():
            cell = unenclosed(row.cell(place)) if kind == "se" else row.cell(place)
            if infinite and (endless := _INFINITE.fullmatch(str(cell))):
                found.append(math.inf if endless[1] in ("", "+") else -math.inf)
            else:
                found.append(self._numbers.read(cell, f"the {kind} of {name!r}", row, optional=optional))
        return np.array(found)

    def sizes(self, role: str) -> Array | None:
        """A column of numbers that are not negative; None if it is absent or wholly empty."""
        if role not in self.places or np.isnan(found := self.numbers(role, optional=True)).all():
            return None
        role = role.partition(" ")[0]
        for (name, row), size in zip(self.rows.items(), found.tolist(), strict=True):
            if math.isnan(size):
                raise self.sheet.error(f"{name!r} has no {role}; give one for every moment, or for none", row)
            if size < 0:
                raise self.sheet.error(f"the {role} of {name!r} is {size:g}; it cannot be negative", row)
        return found

    def texts(self, role: str) -> dict[str, str]:
        place = self.places.get(role)
        cells = {} if place is None else {name: row.cell(place) for name, row in self.rows.items()}
        return {name: str(cell) for name, cell in cells.items() if not is_missing(cell)}

    def record(self, names: Sequence[str], found: Mapping[str, Array | None], layout: str = "") -> None:
        def heading(place: int) -> str:
            return f"column {place + 1}" if is_blank(self.header.cell(place)) else repr(self.header.cell(place))

        def rows() -> Iterator[list[Any]]:
            columns = {role: numbers.tolist() for role, numbers in found.items() if numbers is not None}
            yield ["name", *columns]
            yield from map(list, zip(names, *columns.values(), strict=True))

        places = sorted(self.places.items(), key=lambda item: item[1])
        how = layout or ", ".join(f"{role.partition(' ')[0]} from {heading(place)}" for role, place in places)
        unused = [heading(place) for place in self.columns.spare() if not is_blank(self.header.cell(place))]
        how += f"; left out the row {self.total!r}" * bool(self.total)
        record(self.sheet, how + f"; not used: {listing(unused)}" * bool(unused), rows())
