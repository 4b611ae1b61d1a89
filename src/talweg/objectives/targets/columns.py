"""Tables with a row for each name: which column is which, and which rows count."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief, listing, suggest
from talweg.objectives.targets.cells import are_counted, is_blank, is_missing, is_text, readings, squeezed
from talweg.objectives.targets.headings import LIKELY, LOOSE, means, rank
from talweg.objectives.targets.sheets import TOP, Numbers, Row, Sheet
from talweg.objectives.targets.sources import record

Chosen = Mapping[str, str | int]  # a heading, or a number from 1, by role

_NONE: Chosen = {}
_WORDS = ("name", "label", "scale", "type", "fixed")  # the roles that hold no numbers
_SECTION = re.compile(r"(?i:panel|part|section|table|block)\s+\w|\(?([A-Za-z]|[IVX]+|\d+)[.):]\s+\w|.*:$")
_ENCLOSED = re.compile(r"\((.*)\)|\[(.*)\]")
FOOTER = re.compile(r"n|obs|observations|(adj|adjusted|pseudo)?r(2|sq|squared)")  # of a regression table
_YEAR = re.compile(r"(19|20)\d\d")
_INFINITE = re.compile(r"([+−-]?)\s*(inf|infinity|∞|np\.inf)", re.IGNORECASE)


def header_of(sheet: Sheet, needed: Sequence[str], chosen: Chosen = _NONE) -> Row | None:
    """The row that heads the ``needed`` columns. One that also heads names comes before a title such as "Data"."""

    def heads(row: Row, role: str) -> bool:
        if isinstance(heading := chosen.get(role), str):
            return squeezed(heading) in map(squeezed, row.cells)
        return role not in chosen and any(means(cell, role) for cell in row.cells)

    rows = sorted(
        [*sheet.rows[:TOP], *(uncommented(row, sheet) for row in sheet.remarks[:TOP])], key=lambda row: row.line
    )
    rows = [row for row in rows if all(heads(row, role) for role in needed)]
    for row in rows:
        others = [cell for cell in row.cells if not means(cell, *needed)]
        if len(row.cells) > 1 and ("name" in chosen or any(means(cell, "name", loosely=True) for cell in others)):
            return row
    # In "target, 0.5" the word is a name; and "Data" above "Mean, S.e." is a title.
    rows = [row for row in rows if not row.has_numbers or any(role in chosen for role in needed)]
    rows.sort(key=lambda row: len(row.cells) == 1)
    return next((row for row in rows if _stands_above_its_table(row, sheet)), None)


def _stands_above_its_table(row: Row, sheet: Sheet) -> bool:
    below = next((other for other in sheet.rows if other.line > row.line and len(other.filled) > 1), None)
    if below is None:
        return True
    if sheet.delimiter == " " and abs(len(below.cells) - len(row.cells)) > 1:
        return False
    return len(row.filled) > 1 or bool(readings(below.cell(len(row.cells) - 1)))


def uncommented(row: Row, sheet: Sheet) -> Row:
    """NumPy's ``savetxt`` puts its header in a comment."""
    first = str(row.cells[0]).lstrip("#% ")
    if not first and sheet.delimiter == " ":
        return Row(row.line, row.cells[1:], row.width - 1)
    return Row(row.line, [first, *row.cells[1:]], row.width)


class Columns:
    """The rows below ``header`` by name, and the columns by role. Without a column of names, rows are counted."""

    def __init__(self, sheet: Sheet, header: Row, roles: Sequence[str], chosen: Chosen = _NONE) -> None:
        self.sheet, self.header = sheet, header
        self._body = [row for row in sheet.rows if row.line > header.line and row.cells != header.cells]
        self._sample = [row for row in self._body[:TOP] if len(row.filled) > 1] or self._body[:TOP]
        if self._lacks_a_corner():
            self.header = Row(header.line, ["", *header.cells], header.width + 1)
        self.places = {role: self._chosen(role, column) for role, column in chosen.items()}
        self._assign(roles)
        self.rows: dict[str, Row] = {}

    def column(self, place: int) -> list[Any]:
        return [row.cell(place) for row in self._sample]

    def holds_text(self, place: int) -> bool:
        return any(map(is_text, self.column(place)))

    def holds_numbers(self, place: int) -> bool:
        return any(map(readings, self.column(place)))

    def spare(self) -> list[int]:
        width = max(len(row.cells) for row in (self.header, *self._sample))
        return [place for place in range(width) if place not in self.places.values()]

    def counts_rows(self, place: int) -> bool:
        """Whether a column is the row numbers that R and pandas write."""
        heading = self.header.cell(place)
        unheaded = is_blank(heading) or squeezed(heading) in ("index", "unnamed0", "x", "id", "row")
        return unheaded and are_counted(self.column(place), bare=True)

    def _lacks_a_corner(self) -> bool:
        """R's ``write.table`` has no heading above its row names. A decimal comma also makes rows longer."""
        cells = self.header.cells
        if (
            not self._sample
            or is_blank(self.header.cell(0))
            or any(row.width != self.header.width + 1 for row in self._sample)
        ):
            return False
        if any(len(row.cells) <= len(cells) for row in self._sample):
            return False
        named = [place for place, cell in enumerate(cells) if means(cell, "name", loosely=True)]
        if self.holds_text(0):
            return not named or self.column(0) == self.column(named[0] + 1)
        whole = all(str(cell).isdigit() for cell in self.column(0))
        return whole and (self.sheet.delimiter in " \t" or any(self.holds_text(place + 1) for place in named))

    def _chosen(self, role: str, column: str | int) -> int:
        headings = [str(cell) for cell in self.header.cells]
        if isinstance(column, int):
            if not 1 <= column <= max(len(row.cells) for row in (self.header, *self._sample)):
                raise self.sheet.error(f"{role} = {column}, but it has no such column; the first is 1", self.header)
            return column - 1
        places = [i for i, heading in enumerate(headings) if heading == column]
        places = places or [i for i, heading in enumerate(headings) if squeezed(heading) == squeezed(column)]
        if not places:
            advice = suggest(column, filter(None, headings))
            raise self.sheet.error(f"{role} = {column!r}, but no column has that heading; {advice}", self.header)
        if places[1:]:
            raise self.sheet.error(f"two columns are headed {column!r}; give its number, from 1", self.header)
        return places[0]

    def _ranked(self, role: str) -> list[tuple[int, int]]:
        ranks = ((rank(self.header.cell(place), role), place) for place in self.spare())
        return sorted((found, place) for found, place in ranks if found is not None)

    def _assign(self, roles: Sequence[str]) -> None:
        for role in (role for role in roles if role not in (*self.places, "name", "label")):
            ranked = self._ranked(role)
            if role not in _WORDS:
                numeric = [(found, place) for found, place in ranked if self.holds_numbers(place)]
                ranked = numeric or [
                    (found, place) for found, place in ranked if found < LIKELY or not self.holds_text(place)
                ]
            if ranked:
                self._take(
                    role, [(found, place) for found, place in ranked if (found < LOOSE) == (ranked[0][0] < LOOSE)]
                )
        if "name" not in self.places and (place := self._names()) is not None:
            self.places["name"] = place
        if "label" in roles and "label" not in self.places and (ranked := self._ranked("label")):
            self.places["label"] = ranked[0][1]

    def _take(self, role: str, ranked: list[tuple[int, int]]) -> None:
        headings = [self.header.cell(place) for _, place in ranked]
        if len(ranked) > 1:
            how = f'name the right one, as in {self.sheet.key} = {{ file = "...", {role} = "{headings[1]}" }}'
            if squeezed(headings[0]) == squeezed(headings[1]):
                raise self.sheet.error(f"two columns are headed {headings[0]!r}; remove one", self.header)
            if ranked[0][0] >= LIKELY:
                found = f"the columns {listing(map(repr, headings))} could each hold the {role}"
                raise self.sheet.error(f"{found}; {how}", self.header)
            self.sheet.note(f"took the {role} from the column {headings[0]!r}, not {headings[1]!r}; to be sure, {how}")
        self.places[role] = ranked[0][1]

    def _names(self) -> int | None:
        ranked = self._ranked("name")
        if ranked and ranked[0][0] < LIKELY:
            self._take("name", [pair for pair in ranked if pair[0] == ranked[0][0]])
            return ranked[0][1]
        texts = [place for place in self.spare() if self.holds_text(place)]
        first = min(self.places.values(), default=len(self.header.cells))
        # R and pandas leave the heading over the row names empty.
        unheaded = [p for p in self.spare() if p < first and is_blank(self.header.cell(p)) and any(self.column(p))]
        preferred = (
            sorted(
                (place for place in unheaded[::-1] if place in texts and self.header.filled), key=self.holds_numbers
            ),
            [place for found, place in ranked if found < LOOSE and place in texts],
            [
                place
                for place in unheaded
                if place == first - 1 and not self.counts_rows(place) and not is_blank(self.header.cell(first))
            ],
            [place for _, place in ranked if place in texts],
            [place for found, place in ranked if found < LOOSE and not self.counts_rows(place)],
        )
        if found := next(filter(None, preferred), None):
            return found[0]
        texts = [place for place in texts if not means(self.header.cell(place), "remark")]
        texts = [place for place in texts if not self.holds_numbers(place)] or texts[:1]
        if len(texts) > 1:
            headings = [self.header.cell(place) or place + 1 for place in texts]
            how = f'head the right one "name", or write {self.sheet.key} = {{ file = "...", name = {texts[0] + 1} }}'
            raise self.sheet.error(
                f"the columns {listing(map(repr, headings))} could each hold the names; {how}", self.header
            )
        return texts[0] if texts else None

    def read(self, thing: str) -> None:
        """Find the rows, once the columns are settled. ``thing`` is what a row stands for."""
        sheet, place = self.sheet, self.places.get("name")
        for row in self._body:
            if self._is_no_entry(row):
                continue
            self._require_in_place(row)
            name = f"{thing}[{len(self.rows)}]" if place is None else str(row.cell(place))
            if not name:
                raise sheet.error(f"{brief(row.cells)} has no name; give it one, or remove it", row)
            if name in self.rows:
                raise sheet.error(f"{name!r} is listed twice; remove one", row)
            self.rows[name] = row
        if not self.rows:
            raise sheet.error(f"it lists no {thing}; add at least one")
        places = [place for role, place in self.places.items() if role not in _WORDS]
        self._numbers = Numbers(sheet, (_bare(row.cell(place)) for row in self.rows.values() for place in places))

    def _is_no_entry(self, row: Row) -> bool:
        """A line such as "Panel A", and not a name whose number was forgotten. Only the plainest go unmentioned."""
        if (place := self.places.get("name")) is None:
            return False
        if row.has_numbers:  # esttab ends with the count of observations
            lacks_se = (
                "se" in self.places and is_blank(row.cell(self.places["se"])) and self.holds_numbers(self.places["se"])
            )
            skipped = lacks_se and row is self._body[-1] and bool(FOOTER.fullmatch(squeezed(row.cell(place))))
        elif not all(isinstance(cell, str) for cell in row.cells):
            return False
        else:
            names = [str(other.cell(place)) for other in self._sample if other.has_numbers]
            is_alone = all(map(is_text, row.filled)) and (len(row.filled) == 1 or self.sheet.delimiter == " ")
            text = " ".join(row.filled)
            if is_alone and _SECTION.match(text) and not any(map(_SECTION.match, names)):
                return True
            is_unlike = " " in text and (row.width < self.header.width or not any(" " in name for name in names))
            is_beside = all(is_blank(row.cell(other)) for other in self.places.values())
            are_units = row is self._body[0] and is_blank(row.cell(place))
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
            if any(self.holds_numbers(place) or self.holds_text(place) for place in blanks):
                raise self.sheet.error(
                    f"{brief(row.cells)} seems shifted to the right; put each cell under its heading", row
                )
        if delimiter and row.width < len(header.cells) and row.has_numbers:
            unused = [place for place in range(row.width, len(header.cells)) if place not in self.places.values()]
            if any(self.holds_numbers(place) or delimiter == " " for place in unused):
                raise self.sheet.error(f"{counts}, so they may have shifted; give each column a cell, if only NA", row)
        if delimiter == "," and (pair := self._split_number(row)):
            advice = "write a decimal point and no thousands separator, or give every row all its cells"
            raise self.sheet.error(f"its cells may have shifted, if {pair!r} is one number; {advice}", row)

    def _split_number(self, row: Row) -> str | None:
        """Two cells that could be one number with a comma, in a row that looks a cell too long."""
        last = max(self.places.values())
        pairs = (f"{left},{right}" for left, right in itertools.pairwise(row.cells[: last + 2]))
        pair = next((pair for pair in pairs if re.fullmatch(r"[+-]?\d+,(\d+|\d{3}\.\d+)", pair)), None)
        if pair is None or (row.width > self.header.width and any(other.width < row.width for other in self._sample)):
            return pair
        others = [other.cell(last + 1) for other in self._sample if other is not row]
        for_words = any(map(is_text, others)) or means(self.header.cell(last + 1), "remark")
        is_astray = readings(row.cell(last + 1)) and not _YEAR.fullmatch(row.cell(last + 1))
        return pair if is_astray and for_words and not any(map(readings, others)) else None

    def numbers(self, role: str, *, optional: bool = False, infinite: bool = False) -> Array:
        place, found = self.places[role], []
        for name, row in self.rows.items():
            cell = _bare(row.cell(place)) if role == "se" else row.cell(place)
            if infinite and (endless := _INFINITE.fullmatch(str(cell))):
                found.append(math.inf if endless[1] in ("", "+") else -math.inf)
            else:
                found.append(self._numbers.read(cell, f"the {role} of {name!r}", row, optional=optional))
        return np.array(found)

    def sizes(self, role: str) -> Array | None:
        """A column of numbers that are not negative; None if it is absent or wholly empty."""
        if role not in self.places or np.isnan(found := self.numbers(role, optional=True)).all():
            return None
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

    def unused(self) -> list[str]:
        """The headings of further columns that hold numbers."""
        others = (p for p in self.spare() if not is_blank(self.header.cell(p)) and not self.counts_rows(p))
        return [str(self.header.cell(p)) for p in others if all(readings(_bare(cell)) for cell in self.column(p))]

    def record(self, names: Sequence[str], found: Mapping[str, Array | None], layout: str = "") -> None:
        def heading(place: int) -> str:
            return f"column {place + 1}" if is_blank(self.header.cell(place)) else repr(self.header.cell(place))

        def rows() -> Iterator[list[Any]]:
            columns = {role: numbers.tolist() for role, numbers in found.items() if numbers is not None}
            yield ["name", *columns]
            yield from map(list, zip(names, *columns.values(), strict=True))

        places = sorted(self.places.items(), key=lambda item: item[1])
        how = layout or ", ".join(f"{role} from {heading(place)}" for role, place in places)
        unused = [heading(place) for place in self.spare() if not is_blank(self.header.cell(place))]
        record(self.sheet, how + f"; not used: {listing(unused)}" * bool(unused), rows())


def _bare(cell: Any) -> Any:
    """Without the parentheses in which papers print a standard error."""
    enclosed = isinstance(cell, str) and _ENCLOSED.fullmatch(cell)
    return (enclosed[1] or enclosed[2] or "").strip() if enclosed else cell
