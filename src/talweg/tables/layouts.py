"""The layouts in which targets are saved, each turned into columns with a row for each moment."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

from talweg.errors import brief, listing
from talweg.tables.cells import are_counted, is_blank, is_missing, is_text, readings, squeezed
from talweg.tables.columns import Chosen, Columns, header_of, is_numeric, uncommented
from talweg.tables.entries import FOOTER
from talweg.tables.headings import means
from talweg.tables.sheets import TOP, Row, Sheet

BIASES = {scheme: f"bias_{scheme}" for scheme in ("optimal", "inverse_variance")}  # the columns, by scheme of weights
ROLES = ("name", "value", "se", "weight", "label", "degrees", *BIASES.values())
_WITH_PARENTHESES = re.compile(r"([^()]*)\(([^()]+)\)\**")
_SAYS_SE = re.compile(r"(standard|std\.?) err|\bs\.?e\b", re.IGNORECASE)
_OWN_ERROR = re.compile(r"(.+)[_. ]se|se[_. ](.+)", re.IGNORECASE)


def arranged(sheet: Sheet, chosen: Chosen) -> tuple[Columns, str]:
    """The columns, and the layout in words unless it is the usual one."""
    if columns := by_chosen_rows(sheet, ROLES, chosen):
        return columns, "a column for each moment"
    header = header_of(sheet, ["value"], chosen)
    has_errors = header and any(means(cell, "se") and "(" not in cell[1:] for cell in header.cells)
    if not chosen and not has_errors and (place := _place_of_parentheses(sheet, header)):
        unfolded = _from_parentheses(sheet, place)
        return Columns(unfolded, unfolded.rows[0], ROLES), "standard errors from the parentheses"
    numeric = [row for row in sheet.rows if row.has_numbers] if len(sheet.rows) < TOP else sheet.rows
    if header:
        columns = Columns(sheet, header, ROLES, chosen)
        if "name" in columns.places or len(numeric) > 1 or chosen or not columns.unused():
            return columns, ""
    labelled = [row for row in numeric if means(row.cell(0), "value", "se", "weight") and len(row.cells) > 2]
    if not chosen and any(means(row.cell(0), "value") for row in labelled) and len(labelled) >= len(numeric) - 1:
        return _transposed(sheet, 0, ROLES, {}), "a column for each moment"
    if not chosen and len(numeric) == 1 and (turned := _one_row(sheet, numeric[0])):
        return Columns(turned, turned.rows[0], ROLES), "a column for each moment"
    return _unheaded(sheet, chosen), ""


def by_chosen_rows(sheet: Sheet, roles: Sequence[str], chosen: Chosen) -> Columns | None:
    """A table with a column for each name, if the headings that the user chose begin its rows."""
    wanted = {squeezed(item) for role, item in chosen.items() if is_numeric(role) and isinstance(item, str)}
    top = sheet.rows[:TOP]
    if not wanted or any(not row.has_numbers and wanted <= set(map(squeezed, row.cells)) for row in top):
        return None
    for place in range(3):  # row numbers or an empty column may come first
        if wanted & {squeezed(row.cell(place)) for row in top if row.has_numbers and is_text(row.cell(place))}:
            return _transposed(sheet, place, roles, chosen)
    return None


def _transposed(sheet: Sheet, place: int, roles: Sequence[str], chosen: Chosen) -> Columns:
    """The cells at ``place`` become the headings, and the top row the names."""
    first = next(row for row in sheet.rows if row.has_numbers and is_text(row.cell(place)))
    rows = [row.cells for row in sheet.rows if row.line >= first.line and len(row.cells) > place + 1]
    names = _names_above(sheet, first)
    if names and all(len(cells) == len(names) + 1 for cells in rows):  # R's write.table has no corner
        names = ["", *names]
    if names and not are_counted([str(name).removeprefix("V") for name in names[place + 1 :]], bare=True):
        rows, chosen = [names, *rows], {"name": 1, **chosen}
    lines = itertools.zip_longest(*(cells[place:] for cells in rows), fillvalue="")
    turned = sheet.holding((line, list(cells)) for line, cells in enumerate(lines) if not all(map(is_blank, cells)))
    turned.numbered = False
    return Columns(turned, turned.rows[0], roles, chosen)


def might_hold_targets(sheet: Sheet) -> bool:
    """Whether it has numbers, and not the square of a covariance."""
    counts = [count for row in sheet.rows[:TOP] if (count := sum(bool(readings(cell)) for cell in row.cells))]
    names = {str(row.filled[0]) for row in sheet.rows[:TOP] if row.has_numbers}
    is_square = max(counts, default=0) == len(counts) > 1 and (
        not any(map(is_text, names)) or any(names <= set(map(str, row.cells)) for row in sheet.rows[:TOP])
    )
    return bool(counts) and not is_square


def _enclosing(cell: Any) -> tuple[str, str] | None:
    """The two numbers of ``0.5 (0.1)``; the first is empty for ``(0.1)``."""
    found = _WITH_PARENTHESES.fullmatch(cell) if isinstance(cell, str) else None
    if found is None or not readings(found[2]) or (found[1] and not readings(found[1].strip())):
        return None
    return found[1].strip(), found[2]


def _place_of_parentheses(sheet: Sheet, header: Row | None) -> int | None:
    """The column whose values have standard errors in parentheses, beside or below them."""
    places: dict[int, Row] = {}
    for above, row in itertools.pairwise([Row(0, []), *sheet.rows[:TOP]]):
        for place, cell in enumerate(row.cells[1:], 1):
            is_below = is_blank(row.cells[0]) and readings(above.cell(place))
            is_headed = header is None or means(str(header.cell(place)).partition("(")[0], "value")
            if (found := _enclosing(cell)) and (found[0] or is_below) and is_headed:
                places.setdefault(place, row)
    texts = (cell for row in (*sheet.rows, *sheet.remarks) if not row.has_numbers for cell in row.cells)
    for place, row in places.items():
        if len(places) > 1 or not _SAYS_SE.search(" ".join(filter(is_text, texts))):
            found_text = f"{brief(row.cell(place))} could be a standard error, a t statistic or more"
            advice = "keep one column of values" if len(places) > 1 else 'add the line "Standard errors in parentheses"'
            raise sheet.error(f"{found_text}; {advice}, or give standard errors a column headed se", row)
    return next(iter(places), None)


def _from_parentheses(sheet: Sheet, place: int) -> Sheet:
    """A paper's table, without the count of observations at its foot."""
    lines: list[tuple[int, list[Any]]] = []
    for row in sheet.rows:
        cell, name = row.cell(place), next((cell for cell in row.cells[:place] if not is_blank(cell)), "")
        if (found := _enclosing(cell)) and found[0]:
            lines.append((row.line, [name, *found]))
        elif found and is_blank(name) and lines:
            lines[-1][1].append(found[1])
        elif not is_blank(name) and (readings(cell) or (lines and not is_blank(cell))):
            lines.append((row.line, [name, cell]))
    kept = [(line, cells) for line, cells in lines if len(cells) > 2 or not FOOTER.fullmatch(squeezed(cells[0]))]
    return sheet.holding([(0, ["name", "value", "se"]), *kept])


def _one_row(sheet: Sheet, row: Row) -> Sheet | None:
    """A column for each moment, with ``wage_se`` as the standard error of ``wage``."""
    names = _names_above(sheet, row)
    if len(names) == len(row.cells) - 1 > 0 and (sheet.delimiter, row.cells[0]) == (" ", "1"):  # R's write.table
        names = ["", *names]
    has_corner = bool(names) and squeezed(names[0]) in ("", "index") and str(row.cells[0]) in ("", "0", "1")
    has_corner |= len(names) > 2 and is_blank(names[0]) and is_text(row.cells[0])
    is_named = is_text(row.cells[0]) and not has_corner and not str(row.cells[0]).startswith("#")
    if is_named or any(means(name, "se") for name in names) or (not names and any(map(is_text, row.cells))):
        return None  # the usual layout, with one moment
    if 1 < len(names) < len(row.cells):
        raise sheet.error(f"found {len(row.cells)} cells under {len(names)} headings; give each a name", row)
    pairs = [
        (name, cell)
        for name, cell in list(itertools.zip_longest(names, row.cells, fillvalue=""))[has_corner:]
        if not (is_blank(name) and is_blank(cell)) and not (is_text(cell) and means(name, "remark"))
    ]
    if not names or are_counted([str(name).removeprefix("V") for name, _ in pairs], bare=True):
        return sheet.holding([(0, ["value"]), *((row.line, [cell]) for _, cell in pairs)])
    owners = {name: found[1] or found[2] for name, _ in pairs if (found := _OWN_ERROR.fullmatch(str(name)))}
    errors = {owners[name]: cell for name, cell in pairs if owners.get(name) in names}
    lines = [[name, cell, errors.get(name, "")] for name, cell in pairs if owners.get(name) not in names]
    width = 2 + bool(errors)
    return sheet.holding([(0, list(ROLES[:width])), *((row.line, cells[:width]) for cells in lines)])


def _names_above(sheet: Sheet, first: Row) -> list[Any]:
    above = [row for row in sheet.rows if row.line < first.line and not all(map(is_missing, row.cells))]
    above = above or [uncommented(row, sheet) for row in sheet.remarks if row.line == first.line - 1]
    names = above[-1].cells if above else []
    return names if len(names) > 1 or len(first.cells) == 1 else []  # else a title


def unheaded_top(sheet: Sheet) -> Row:
    """The row above the first numbers if it could head them, and else an empty row in its place."""
    first = next((row for row in sheet.rows if _holds_a_value(row) and not _heads_a_series(row)), None)
    if first is None:
        return Row(0, [])
    above = [row for row in sheet.rows if row.line < first.line and len(row.cells) > 1]
    width = max(len(row.cells) for row in sheet.rows[:TOP] if row.line >= first.line)
    if above and (width - 1 <= len(above[-1].cells) <= width or any(means(c, "name") for c in above[-1].cells)):
        return above[-1]
    before = [row for row in sheet.rows if row.line < first.line][-1:]
    if before and before[0].line == first.line - 1 and len(before[0].hidden_numbers) >= width - 1 > 0:
        return Row(before[0].line - 1, [""] * width, width)  # no title, but a row that is split otherwise
    if before and (width == 1 or before[0].cells == ["x"]) and len(before[0].cells) == 1:
        return before[0]
    if before and before[0].width == width and len(before[0].cells) == 1 and " " not in str(before[0].cells[0]):
        sheet.note(f"skipped {brief(before[0].cells[0])}, which has no number", before[0])
    return Row(first.line - 1, [""] * width, width)


def _holds_a_value(row: Row) -> bool:
    """A number, or what stands where one is missing."""
    return row.has_numbers or is_missing(row.cells[-1]) or str(row.cells[-1]).startswith("#")


def _heads_a_series(row: Row) -> bool:
    """pandas heads a Series without a name with 0."""
    return len(row.cells) == 2 and str(row.cells[1]) == "0" and (is_blank(row.cells[0]) or means(row.cells[0], "name"))


def _unheaded(sheet: Sheet, chosen: Chosen) -> Columns:
    """No heading says "value": then there must be just one column that could hold it."""
    columns = Columns(sheet, header := unheaded_top(sheet), ROLES, chosen)
    if "value" in columns.places:
        rivals = [place for place in columns.spare() if not all(str(cell).isdigit() for cell in columns.column(place))]
        telling = {"se"} if squeezed(header.cell(columns.places["value"])) == "b" else {"name", "se"}
        if chosen or columns.places.keys() & telling or not any(map(columns.holds_numbers, rivals)):
            return columns
        del columns.places["value"]  # a heading such as "b" is too little to go by
    header = columns.header
    numeric = [place for place in columns.spare() if columns.holds_numbers(place)]
    name = columns.places.get("name")
    if not numeric and name is not None and not columns.holds_text(name) and columns.holds_numbers(name):
        numeric = [columns.places.pop("name")]  # a bare column headed "moment"
    if len(numeric) > 1 and any(header.cells) and columns.counts_rows(numeric[0]):
        numeric = numeric[1:]
    if len(numeric) == 2 and name is None and is_blank(header.cell(numeric[0])) and header.filled:
        columns.places["name"] = numeric.pop(0)
    if len(numeric) == 1 and not means(heading := header.cell(numeric[0]), "model", "spread"):
        columns.places["value"] = numeric[0]
        if len(str(heading)) > 2 and "name" in columns.places:
            sheet.note(f"took the values from the column {heading!r}, its only one that could hold them")
        return columns
    if len(numeric) > 1:
        headings = [header.cell(place) if header.filled else place + 1 for place in numeric]
        first, both = (json.dumps(some, ensure_ascii=False, default=str) for some in (headings[0], headings[:2]))
        advice = (
            f'name one, as in {sheet.key} = {{ file = "...", value = {first} }}, or several as arrays, value = {both}'
        )
        if name is not None and header.filled:
            advice += f'; if each column is a moment, name a row, value = "{columns.column(name)[0]}"'
        found = f"the columns {listing(map(repr, headings))} could each hold the values"
        raise sheet.error(f"{found}; {advice}; se or variance are named alike", header if header.filled else None)
    raise sheet.error(f"{sheet.beginning()}; give it the columns name, value and, if known, se")
