"""The layouts in which targets are saved, each turned into columns with a row for each moment."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

from talweg.errors import brief, listing
from talweg.tables.cells import are_counts, is_blank, is_missing, is_text, readings, squeezed
from talweg.tables.columns import Chosen, Columns, header_of, quoted, uncommented, unheaded_top
from talweg.tables.entries import FOOTER
from talweg.tables.headings import is_numeric, means
from talweg.tables.sheets import NO_ROW, TOP, Row, Sheet

BIASES = {scheme: f"bias_{scheme}" for scheme in ("optimal", "inverse_variance")}  # the columns, by scheme of weights
ROLES = ("name", "value", "se", "weight", "label", "degrees", *BIASES.values())
_WIDE = "a column for each moment"
_WITH_PARENTHESES = re.compile(r"([^()]*)\(([^()]+)\)\**")
_SAYS_SE = re.compile(r"(standard|std\.?) err|\bs\.?e\b", re.IGNORECASE)
_OWN_ERROR = re.compile(r"[_. ]se$|^se[_. ]", re.IGNORECASE)


def arranged(sheet: Sheet, chosen: Chosen) -> tuple[Columns, str]:
    """The columns, and the layout in words unless it is the usual one."""
    if columns := by_chosen_rows(sheet, ROLES, chosen):
        return columns, _WIDE
    header = header_of(sheet, ["value"], chosen)
    if not chosen:
        if place := _place_of_parentheses(sheet, header or NO_ROW):
            return _headed(sheet, _from_parentheses(sheet, place)), "standard errors from the parentheses"
        if not header and _has_a_row_of_values(sheet):
            return _transposed(sheet, 0, ROLES, {}), _WIDE
        if len(sheet.numeric) == 1 and _is_no_header(sheet, header) and (lines := _from_one_row(sheet)):
            return _headed(sheet, lines), _WIDE
    columns = Columns(sheet, header or unheaded_top(sheet), ROLES, chosen)
    if not header and not _has_values(columns, chosen):
        _take_the_only_numbers(columns)
    return columns, ""


def _headed(sheet: Sheet, lines: list[tuple[int, list[Any]]]) -> Columns:
    """From lines that hold a value; or a name, a value and perhaps a standard error."""
    width = max((len(cells) for _, cells in lines), default=1)
    header = list(ROLES[:width]) if width > 1 else ["value"]
    return Columns(sheet.holding(lines), Row(0, header, width), ROLES)


def might_hold_targets(sheet: Sheet) -> bool:
    """Whether it has numbers, and not the square of a covariance."""
    rows = sheet.numeric[:TOP]
    names = {row.filled[0] for row in rows if is_text(row.filled[0])}
    is_square = max((row.count for row in rows), default=0) == len(rows) > 1
    return bool(rows) and not (is_square and any(names <= set(map(str, row.cells)) for row in sheet.top))


# A column for each name, and a row for each role


def by_chosen_rows(sheet: Sheet, roles: Sequence[str], chosen: Chosen) -> Columns | None:
    """Such a table, if the headings that the user chose begin its rows."""
    wanted = {squeezed(item) for role, item in chosen.items() if is_numeric(role) and isinstance(item, str)}
    if not wanted or any(not row.has_numbers and wanted <= set(map(squeezed, row.cells)) for row in sheet.top):
        return None
    for place in range(3):  # row numbers or an empty column may come first
        if wanted & {squeezed(row.cell(place)) for row in sheet.numeric[:TOP] if is_text(row.cell(place))}:
            return _transposed(sheet, place, roles, chosen)
    return None


def _has_a_row_of_values(sheet: Sheet) -> bool:
    """Whether all rows of numbers but one begin with a heading, and one with that of the values."""
    headings = [row.cell(0) for row in sheet.numeric if len(row.cells) > 2]
    known = sum(means(heading, "value", "se", "weight") for heading in headings)
    return known >= len(sheet.numeric) - 1 and any(means(heading, "value") for heading in headings)


def _transposed(sheet: Sheet, place: int, roles: Sequence[str], chosen: Chosen) -> Columns:
    """The cells at ``place`` become the headings, and the top row the names."""
    first = next(row for row in sheet.numeric if is_text(row.cell(place)))
    rows = [row.cells for row in sheet.rows[len(sheet.above(first)) :] if len(row.cells) > place + 1]
    names = _names_above(sheet, first)
    if set(map(len, rows)) == {len(names) + 1}:  # R's write.table has no corner
        names = ["", *names]
    if _are_given(names[place + 1 :]):
        rows, chosen = [names, *rows], {"name": 1, **chosen}
    lines = itertools.zip_longest(*(cells[place:] for cells in rows), fillvalue="")
    filled = [list(cells) for cells in lines if not all(map(is_blank, cells))]
    turned = sheet.holding(enumerate(filled), unit="")
    return Columns(turned, [*turned.rows, NO_ROW][0], roles, chosen)


def _names_above(sheet: Sheet, first: Row) -> list[Any]:
    comments = [uncommented(row, sheet) for row in sheet.remarks if row.line == first.line - 1]
    rows = [row for row in sheet.above(first) if not all(map(is_missing, row.cells))]
    names = [NO_ROW, *comments, *rows][-1].cells
    return names if len(names) >= min(len(first.cells), 2) else []  # else a title


def _are_given(names: list[Any]) -> bool:
    """Not absent, nor the counts that pandas and R put in their place."""
    return bool(names) and not are_counts(str(name).removeprefix("V") for name in names)


# A single row of numbers


def _is_no_header(sheet: Sheet, header: Row | None) -> bool:
    """Whether there is none, or it may as well list moments of which one is called, say, "target"."""
    if header is None:
        return True
    columns = Columns(sheet, header, ROLES)
    return "name" not in columns.used and bool(columns.unused())


def _from_one_row(sheet: Sheet) -> list[tuple[int, list[Any]]]:
    """A line for each cell; none for the usual table with one moment, which has a name or a column of errors."""
    row = sheet.numeric[0]
    names = _names_above(sheet, row)
    if not names:
        return [] if any(map(is_text, row.cells)) else [(row.line, [cell]) for cell in row.filled]
    if (sheet.delimiter, row.cells[0], len(row.cells)) == (" ", "1", len(names) + 1):  # R's write.table has no corner
        names = ["", *names]
    pairs, first = list(itertools.zip_longest(names, row.cells, fillvalue="")), str(row.cells[0])
    if squeezed(names[0]) in ("", "index") and (first in ("", "0", "1") or (len(names) > 2 and is_text(first))):
        del pairs[0]  # the row's own number or name
    elif is_text(first) and not first.startswith("#"):
        return []
    of_errors = [name for name in names if means(name, "se") or _OWN_ERROR.search(str(name))]
    if len(of_errors) == 1 and means(of_errors[0], "se"):
        return []
    if 1 < len(names) < len(row.cells):
        raise sheet.error(f"found {len(row.cells)} cells under {len(names)} headings; give each a name", row)
    pairs = [(name, cell) for name, cell in pairs if f"{name}{cell}" and not (is_text(cell) and means(name, "remark"))]
    if not _are_given([name for name, _ in pairs]):
        return [(row.line, [cell]) for _, cell in pairs]
    return [(row.line, cells) for cells in _with_own_errors([(str(name), cell) for name, cell in pairs])]


def _with_own_errors(pairs: list[tuple[str, Any]]) -> list[list[Any]]:
    """``wage_se`` is the standard error of ``wage``."""
    known = dict(pairs)
    owners = {name: owner for name in known if (owner := _OWN_ERROR.sub("", name, count=1)) != name and owner in known}
    errors = {owner: [known[name]] for name, owner in owners.items()}
    return [[name, cell, *errors.get(name, [])] for name, cell in pairs if name not in owners]


# A paper's table


def _enclosing(cell: Any) -> tuple[str, str]:
    """The two numbers of ``0.5 (0.1)``. The first is empty for ``(0.1)``, and both for anything else."""
    found = _WITH_PARENTHESES.fullmatch(str(cell))
    value, error = map(str.strip, found.groups()) if found else ("", "")
    return (value, error) if readings(error) and not is_text(value) else ("", "")


def _place_of_parentheses(sheet: Sheet, header: Row) -> int | None:
    """The column whose values have standard errors in parentheses, beside or below them."""
    if any(means(cell, "se") and "(" not in cell[1:] for cell in header.cells):
        return None
    places: dict[int, Row] = {}
    for above, row in itertools.pairwise([NO_ROW, *sheet.top]):
        for place, (value, error) in enumerate(map(_enclosing, row.cells[1:]), 1):
            if value or (error and is_blank(row.cells[0]) and readings(above.cell(place))):
                places.setdefault(place, row)
    if header.cells:
        places = {i: row for i, row in places.items() if means(str(header.cell(i)).partition("(")[0], "value")}
    if not places:
        return None
    place, row = next(iter(places.items()))
    texts = (str(cell) for row in (*sheet.rows, *sheet.remarks) if not row.has_numbers for cell in row.cells)
    if len(places) > 1:
        advice = "keep one column of values"
    elif not _SAYS_SE.search(" ".join(texts)):
        advice = 'add the line "Standard errors in parentheses"'
    else:
        return place
    found = f"{brief(row.cell(place))} could be a standard error, a t statistic or more"
    raise sheet.error(f"{found}; {advice}, or give standard errors a column headed se", row)


def _from_parentheses(sheet: Sheet, place: int) -> list[tuple[int, list[Any]]]:
    """Its lines, without the count of observations at its foot."""
    lines: list[tuple[int, list[Any]]] = []
    for row in sheet.rows:
        cell, name = row.cell(place), next(itertools.dropwhile(is_blank, row.cells[:place]), "")
        value, error = _enclosing(cell)
        if value:
            lines.append((row.line, [name, value, error]))
        elif is_blank(name):
            if error and lines:
                lines[-1][1].append(error)
        elif readings(cell) or (lines and not is_blank(cell)):
            lines.append((row.line, [name, cell]))
    return [(line, cells) for line, cells in lines if len(cells) > 2 or not FOOTER.fullmatch(squeezed(cells[0]))]


# No heading says "value"


def _has_values(columns: Columns, chosen: Chosen) -> bool:
    """A heading such as "mean" or "b" is too little to go by if other columns could hold them."""
    if "value" not in columns.used:
        return False
    telling = {"se"} if squeezed(columns.used["value"].heading) == "b" else {"name", "se"}
    only_counts = all(str(cell).isdigit() for column in columns.numeric() for cell in column.cells)
    return bool(chosen or columns.used.keys() & telling or only_counts)


def _take_the_only_numbers(columns: Columns) -> None:
    sheet, used = columns.sheet, columns.used
    used.pop("value", None)
    if "name" in used and not used["name"].holds_text and not columns.numeric():
        del used["name"]  # a bare column headed "moment"
    numeric = columns.numeric()
    if len(numeric) > 1 and any(columns.header.cells) and numeric[0].counts_rows:
        del numeric[0]
    if len(numeric) > 1:
        keys = [column.key for column in numeric]
        advice = f"name one, as in {sheet.how_to(f'value = {quoted(keys[0])}')}"
        advice += f", or several as arrays, value = {quoted(keys[:2])}"
        if "name" in used and columns.header.filled:
            advice += f"; if each column is a moment, name a row, value = {quoted(used['name'].cells[0])}"
        found = f"the columns {listing(map(repr, keys))} could each hold the values"
        raise sheet.error(f"{found}; {advice}; se or variance are named alike", columns.header)
    if not numeric or means(numeric[0].heading, "model", "spread"):
        raise sheet.error(f"{sheet.beginning()}; give it the columns name, value and, if known, se")
    used["value"] = numeric[0]
    if len(str(numeric[0].heading)) > 2 and "name" in used:
        sheet.note(f"took the values from the column {numeric[0]}, its only one that could hold them")
