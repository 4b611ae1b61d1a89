"""Tables with a row for each name: which row heads them, and which column is which."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from talweg.errors import brief, listing, suggest
from talweg.tables.cells import are_counts, is_blank, is_missing, is_text, readings, squeezed
from talweg.tables.headings import LIKELY, is_numeric, kind_of, means, rank
from talweg.tables.sheets import NO_ROW, TOP, Row, Sheet

Chosen = Mapping[str, str | int]  # a heading, or a number from 1, by role

_NONE: Chosen = {}
_ENCLOSED = re.compile(r"\((.*)\)|\[(.*)\]")


def header_of(sheet: Sheet, needed: Sequence[str], chosen: Chosen = _NONE) -> Row | None:
    """The row that heads the ``needed`` columns. One that also heads names comes before a title such as "Data"."""

    def heads(cell: Any, role: str) -> bool:
        if role not in chosen:
            return means(cell, role, loosely=role == "name")
        return isinstance(chosen[role], str) and squeezed(cell) == squeezed(chosen[role])

    rows = sorted([*sheet.top, *(uncommented(row, sheet) for row in sheet.remarks[:TOP])], key=lambda row: row.line)
    rows = [row for row in rows if all(any(heads(cell, role) for cell in row.cells) for role in needed)]
    for row in rows:
        if any(heads(cell, "name") and not means(cell, *needed) for cell in row.cells):
            return row
    if chosen.keys().isdisjoint(needed):
        rows = [row for row in rows if not row.has_numbers]  # in "target, 0.5" the word is a name
    return min((row for row in rows if _is_no_title(row, sheet)), key=lambda row: len(row.cells) == 1, default=None)


def _is_no_title(row: Row, sheet: Sheet) -> bool:
    """Not "Data" above "Mean, S.e.", nor a sentence that spaces have split."""
    below = next((other for other in sheet.rows[len(sheet.above(row)) + 1 :] if len(other.filled) > 1), None)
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


def unheaded_top(sheet: Sheet) -> Row:
    """The row above the first numbers if it could head them, and else an empty row in its place."""
    first = next((row for row in sheet.rows if _holds_a_value(row)), NO_ROW)
    above = [NO_ROW, *sheet.above(first)]
    width = max(len(row.cells) for row in [first, *sheet.rows[len(above) :][:TOP]])
    wide, before = [NO_ROW, *(row for row in above if len(row.cells) > 1)][-1], above[-1]
    if max(width - 1, 1) <= len(wide.cells) <= width or any(means(cell, "name") for cell in wide.cells):
        return wide
    if before.line == first.line - 1 and len(before.hidden_numbers) >= width - 1 > 0:
        return Row(before.line - 1, [""] * width, width)  # no title, but a row that is split otherwise
    if len(before.cells) == width == 1 or before.cells == ["x"]:  # as R heads a vector
        return before
    if (len(before.cells), before.width) == (1, width) and " " not in str(before.cell(0)):
        sheet.note(f"skipped {brief(before.cell(0))}, which has no number", before)
    return Row(first.line - 1, [""] * width, width)


def _holds_a_value(row: Row) -> bool:
    """A number, or what stands where one is missing. But pandas heads a Series without a name with 0."""
    first, *others = map(str, row.cells)
    if others == ["0"] and (not first or means(first, "name")):
        return False
    return row.has_numbers or is_missing(row.cells[-1]) or str(row.cells[-1]).startswith("#")


@dataclass(eq=False)
class Column:
    place: int
    heading: Any
    cells: list[Any]  # the first ones

    def __str__(self) -> str:
        return f"column {self.place + 1}" if is_blank(self.heading) else repr(self.heading)

    @property
    def key(self) -> Any:
        """What a setting calls it."""
        return self.place + 1 if is_blank(self.heading) else self.heading

    @cached_property
    def holds_text(self) -> bool:
        return any(map(is_text, self.cells))

    @cached_property
    def holds_numbers(self) -> bool:
        return any(map(readings, self.cells))

    @cached_property
    def counts_rows(self) -> bool:
        """Whether it is the row numbers that R and pandas write."""
        return squeezed(self.heading) in ("", "index", "unnamed0", "x", "id", "row") and are_counts(self.cells)


class Columns:
    """``all`` the columns under a ``header``, and those that are ``used``, by role.

    ``body`` has the rows below the header, and ``sample`` its first ones.
    """

    def __init__(self, sheet: Sheet, header: Row, roles: Sequence[str], chosen: Chosen = _NONE) -> None:
        self.sheet, self.header = sheet, header
        self.body = [row for row in sheet.rows if row.line > header.line and row.cells != header.cells]
        self.sample = [row for row in self.body[:TOP] if len(row.filled) > 1] or self.body[:TOP]
        width = max(len(row.cells) for row in (header, *self.sample))
        self.all = [Column(i, header.cell(i), [row.cell(i) for row in self.sample]) for i in range(width)]
        if self._lacks_a_corner():
            self.header = Row(header.line, ["", *header.cells], header.width + 1)
            self.all = [Column(column.place, self.header.cell(column.place), column.cells) for column in self.all]
        self.used = {role: self._chosen(kind_of(role), key) for role, key in chosen.items()}
        self._assign(roles)

    @property
    def places(self) -> dict[str, int]:
        return {role: column.place for role, column in self.used.items()}

    def roles(self, kind: str) -> list[str]:
        """Of the columns that serve as ``kind``: "name", "name 2" and so on."""
        return [role for role in self.used if kind_of(role) == kind]

    def spare(self) -> list[Column]:
        used = set(self.used.values())
        return [column for column in self.all if column not in used]

    def numeric(self) -> list[Column]:
        """The spare ones that hold numbers."""
        return [column for column in self.spare() if column.holds_numbers]

    def unused(self) -> list[str]:
        """The headings of further columns that hold numbers only."""
        others = (column for column in self.spare() if not is_blank(column.heading) and not column.counts_rows)
        return [str(column.heading) for column in others if all(map(readings, map(unenclosed, column.cells)))]

    def _lacks_a_corner(self) -> bool:
        """R's ``write.table`` has no heading above its row names. A decimal comma also makes rows longer."""
        header = self.header
        if {row.width for row in self.sample} != {header.width + 1} or is_blank(header.cell(0)):
            return False
        if min(len(row.cells) for row in self.sample) <= len(header.cells):
            return False
        first = self.all[0]
        names = [self.all[i + 1] for i, cell in enumerate(header.cells) if means(cell, "name", loosely=True)]
        if first.holds_text:
            return all(column.cells == first.cells for column in names[:1])
        are_whole = all(str(cell).isdigit() for cell in first.cells)
        return are_whole and (self.sheet.delimiter in " \t" or any(column.holds_text for column in names))

    def _chosen(self, role: str, key: str | int) -> Column:
        if isinstance(key, int):
            if not 1 <= key <= len(self.all):
                raise self.sheet.error(f"{role} = {key}, but it has no such column; the first is 1", self.header)
            return self.all[key - 1]
        found = [column for column in self.all if str(column.heading) == key]
        found = found or [column for column in self.all if squeezed(column.heading) == squeezed(key)]
        if not found:
            advice = suggest(key, map(str, self.header.filled))
            raise self.sheet.error(f"{role} = {key!r}, but no column has that heading; {advice}", self.header)
        if found[1:]:
            raise self.sheet.error(f"two columns are headed {key!r}; give its number, from 1", self.header)
        return found[0]

    def _ranked(self, role: str) -> list[Column]:
        """The spare columns whose headings may mean ``role``, the surest first."""
        found = (column for column in self.spare() if means(column.heading, role, loosely=True))
        return sorted(found, key=lambda column: rank(column.heading, role))

    def _assign(self, roles: Sequence[str]) -> None:
        for role in (role for role in roles if role not in (*self.used, "name", "label")):
            ranked = self._ranked(role)
            if is_numeric(role):
                numeric = [column for column in ranked if column.holds_numbers]
                ranked = numeric or [c for c in ranked if rank(c.heading, role) < LIKELY or not c.holds_text]
            self._take(role, [column for column in ranked if means(column.heading, role)] or ranked)
        if "name" not in self.used:
            self._take("name", self._names())
        if "label" in set(roles) - set(self.used):
            self._take("label", self._ranked("label")[:1])

    def _take(self, role: str, ranked: list[Column]) -> None:
        """The first, unless a rival is as good."""
        if not ranked:
            return
        best, *rivals = ranked
        if rivals:
            how = f"name the right one, as in {self.sheet.how_to(f'{role} = {quoted(rivals[0].key)}')}"
            if squeezed(best.key) == squeezed(rivals[0].key):
                raise self.sheet.error(f"two columns are headed {best}; remove one", self.header)
            if rank(best.heading, role) >= LIKELY:
                found = f"the columns {listing(repr(column.key) for column in ranked)} could each hold the {role}"
                if role == "name":
                    found, how = f"{found}s", f"{how}, or all together, name = {quoted([c.key for c in ranked])}"
                raise self.sheet.error(f"{found}; {how}", self.header)
            self.sheet.note(f"took the {role} from the column {best}, not {rivals[0]}; to be sure, {how}")
        self.used[role] = best

    def _names(self) -> list[Column]:
        """The best column for them; or several, if nothing tells them apart."""
        ranked = self._ranked("name")
        if plain := [column for column in ranked if rank(column.heading, "name") < LIKELY]:
            return [column for column in plain if squeezed(column.heading) == squeezed(plain[0].heading)]
        likely = [column for column in ranked if means(column.heading, "name")]
        # A column of words comes before one of numbers, which may be a frame's old row numbers or a t statistic.
        found = sorted([*self._margin(), *likely], key=lambda column: (not column.holds_text, column.holds_numbers))
        found = [column for column in (*found, *ranked) if column.holds_text] + found
        if found := [column for column in found if not column.counts_rows]:
            return found[:1]
        texts = [column for column in self.spare() if column.holds_text and not means(column.heading, "remark")]
        return [column for column in texts if not column.holds_numbers] or texts[:1]

    def _margin(self) -> list[Column]:
        """R and pandas leave the heading over the row names empty. They stand next to the numbers, or are text."""
        first = min(self.places.values(), default=len(self.header.cells) - 1) if self.header.filled else 0
        unheaded = [column for column in reversed(self.all[:first]) if is_blank(column.heading)]
        return [column for column in unheaded if column.holds_text or (column.place == first - 1 and any(column.cells))]


def quoted(keys: Any) -> str:
    """As a config has them."""
    return json.dumps(keys, ensure_ascii=False, default=str)


def unenclosed(cell: Any) -> Any:
    """Without the parentheses in which papers print a standard error."""
    return cell[1:-1].strip() if isinstance(cell, str) and _ENCLOSED.fullmatch(cell) else cell
