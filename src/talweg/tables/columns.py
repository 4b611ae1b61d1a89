"""Tables with a row for each name: which column is which."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from talweg.errors import listing, suggest
from talweg.tables.cells import are_counted, is_blank, is_text, readings, squeezed
from talweg.tables.headings import LIKELY, LOOSE, means, rank
from talweg.tables.sheets import TOP, Row, Sheet

Chosen = Mapping[str, str | int]  # a heading, or a number from 1, by role

_NONE: Chosen = {}
_WORDS = ("name", "label", "scale", "type", "fixed", "concentrated", "prior")  # the roles that hold no numbers
_ENCLOSED = re.compile(r"\((.*)\)|\[(.*)\]")


def is_numeric(role: str) -> bool:
    return role.partition(" ")[0] not in _WORDS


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
    """The ``places`` of the columns by role. ``body`` has the rows below ``header``, and ``sample`` its first ones."""

    def __init__(self, sheet: Sheet, header: Row, roles: Sequence[str], chosen: Chosen = _NONE) -> None:
        self.sheet, self.header = sheet, header
        self.body = [row for row in sheet.rows if row.line > header.line and row.cells != header.cells]
        self.sample = [row for row in self.body[:TOP] if len(row.filled) > 1] or self.body[:TOP]
        if self._lacks_a_corner():
            self.header = Row(header.line, ["", *header.cells], header.width + 1)
        self.places = {role: self._chosen(role, column) for role, column in chosen.items()}
        self._assign(roles)

    def column(self, place: int) -> list[Any]:
        return [row.cell(place) for row in self.sample]

    def roles(self, kind: str) -> list[str]:
        """Of the columns that serve as ``kind``: "name", "name 2" and so on."""
        return [role for role in self.places if role.partition(" ")[0] == kind]

    def holds_text(self, place: int) -> bool:
        return any(map(is_text, self.column(place)))

    def holds_numbers(self, place: int) -> bool:
        return any(map(readings, self.column(place)))

    def spare(self) -> list[int]:
        width = max(len(row.cells) for row in (self.header, *self.sample))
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
            not self.sample
            or is_blank(self.header.cell(0))
            or any(row.width != self.header.width + 1 for row in self.sample)
        ):
            return False
        if any(len(row.cells) <= len(cells) for row in self.sample):
            return False
        named = [place for place, cell in enumerate(cells) if means(cell, "name", loosely=True)]
        if self.holds_text(0):
            return not named or self.column(0) == self.column(named[0] + 1)
        whole = all(str(cell).isdigit() for cell in self.column(0))
        return whole and (self.sheet.delimiter in " \t" or any(self.holds_text(place + 1) for place in named))

    def _chosen(self, role: str, column: str | int) -> int:
        headings, role = [str(cell) for cell in self.header.cells], role.partition(" ")[0]
        if isinstance(column, int):
            if not 1 <= column <= max(len(row.cells) for row in (self.header, *self.sample)):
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
            if is_numeric(role):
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
            setting = f'{self.sheet.key} = {{ file = "...", name = {texts[0] + 1} }}'
            how = f"write {setting} for one of them, or name = {[place + 1 for place in texts]} for all together"
            raise self.sheet.error(
                f"the columns {listing(map(repr, headings))} could each hold the names; {how}", self.header
            )
        return texts[0] if texts else None

    def unused(self) -> list[str]:
        """The headings of further columns that hold numbers."""
        others = (p for p in self.spare() if not is_blank(self.header.cell(p)) and not self.counts_rows(p))
        return [str(self.header.cell(p)) for p in others if all(readings(unenclosed(cell)) for cell in self.column(p))]


def unenclosed(cell: Any) -> Any:
    """Without the parentheses in which papers print a standard error."""
    enclosed = isinstance(cell, str) and _ENCLOSED.fullmatch(cell)
    return (enclosed[1] or enclosed[2] or "").strip() if enclosed else cell
