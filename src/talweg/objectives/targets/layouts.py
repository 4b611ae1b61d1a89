"""The layouts in which targets are saved, each turned into columns with a row for each moment."""

from __future__ import annotations

import itertools
import re
from typing import Any

from talweg.errors import brief, listing
from talweg.objectives.targets.cells import are_counted, is_blank, is_missing, is_text, readings, squeezed
from talweg.objectives.targets.columns import Chosen, Columns, header_of, uncommented
from talweg.objectives.targets.entries import FOOTER
from talweg.objectives.targets.headings import means
from talweg.objectives.targets.sheets import TOP, Row, Sheet

ROLES = ("name", "value", "se", "weight", "label")
_WITH_PARENTHESES = re.compile(r"([^()]*)\(([^()]+)\)\**")
_SAYS_SE = re.compile(r"(standard|std\.?) err|\bs\.?e\b", re.IGNORECASE)
_OWN_ERROR = re.compile(r"(.+)[_. ]se|se[_. ](.+)", re.IGNORECASE)


def arranged(sheet: Sheet, chosen: Chosen) -> tuple[Columns, str]:
    """The columns, and the layout in words unless it is the usual one."""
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
    if not chosen and (turned := _turned(sheet, numeric)):
        return Columns(turned, turned.rows[0], ROLES), "a column for each moment"
    return _unheaded(sheet, chosen), ""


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


def _turned(sheet: Sheet, numeric: list[Row]) -> Sheet | None:
    """A column for each moment: one row of values, or rows whose first cells say what they hold."""
    if not numeric or len(numeric) > TOP:
        return None
    labelled = [row for row in numeric if means(row.cell(0), "value", "se", "weight")]
    if any(means(row.cell(0), "value") for row in labelled) and len(labelled) >= len(numeric) - 1:
        rows, headings = labelled, [row.cell(0) for row in labelled]
    elif len(numeric) == 1:
        rows, headings, labelled = numeric, ["value"], []
    else:
        return None
    first, names = rows[0], _names_above(sheet, rows[0], has_corner=bool(labelled))
    if any(means(name, "se") for name in names) or (is_text(first.cell(0)) and len(first.cells) <= 2):
        return None  # the usual layout, with one moment
    if not names and any(map(is_text, first.cells[bool(labelled) :])):
        return None
    start = bool(labelled) or (bool(names) and _starts_with_its_own_name(sheet, first, names[0]))
    places = [i for i in range(start, max(len(names), len(first.cells))) if i < len(names) or not names]
    places = [i for i in places if not (is_blank(first.cell(i)) and is_blank(Row(0, names).cell(i)))]
    places = [i for i in places if not (is_text(first.cell(i)) and names and means(names[i], "remark"))]
    if len(names) < len(first.cells) and len(names) > 1:
        raise sheet.error(f"found {len(first.cells)} cells under {len(names)} headings; give each a name", first)
    if not names or are_counted([str(names[i]).removeprefix("V") for i in places], bare=True):
        table = [[row.cell(i) for row in rows] for i in places]
    else:
        table = [[names[i], *(row.cell(i) for row in rows)] for i in places]
        table, headings = (table, headings) if labelled else _paired(table, headings)
        headings = ["name", *headings]
    return sheet.holding([(0, headings), *((first.line, cells) for cells in table)])


def _names_above(sheet: Sheet, first: Row, *, has_corner: bool) -> list[Any]:
    above = [row for row in sheet.rows if row.line < first.line and not all(map(is_missing, row.cells))]
    above = above or [uncommented(row, sheet) for row in sheet.remarks if row.line == first.line - 1]
    names = above[-1].cells if above else []
    if names and len(names) == len(first.cells) - 1 and (has_corner or (sheet.delimiter, first.cells[0]) == (" ", "1")):
        return ["", *names]  # R's write.table
    return names if len(names) > 1 or len(first.cells) == 1 else []  # else a title


def _starts_with_its_own_name(sheet: Sheet, row: Row, heading: Any) -> bool:
    """Whether the first cell is a row's number, or a word such as "USA", and no moment."""
    cell = row.cell(0)
    if is_blank(heading) or squeezed(heading) == "index":
        return is_text(cell) or is_blank(cell) or str(cell) in ("0", "1")
    if is_word := is_text(cell) and re.fullmatch(r"(?i)(?!inf$)[^\W\d]\D*", cell) is not None:
        sheet.note(f"skipped the column {heading!r}, which holds {cell!r}", row)
    return is_word


def _paired(table: list[list[Any]], headings: list[Any]) -> tuple[list[list[Any]], list[Any]]:
    """With ``wage_se`` as the standard error of ``wage``."""
    names = {name for name, _ in table}
    owners = {name: found[1] or found[2] for name in names if (found := _OWN_ERROR.fullmatch(str(name)))}
    errors = {owners[name]: cell for name, cell in table if owners.get(name) in names}
    if not errors:
        return table, headings
    return [[name, cell, errors.get(name, "")] for name, cell in table if owners.get(name) not in names], [
        "value",
        "se",
    ]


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
        if chosen or columns.places.keys() & {"name", "se"} or not any(map(columns.holds_numbers, rivals)):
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
        example = f'{sheet.key} = {{ file = "...", value = {headings[0]!r} }}'.replace("'", '"')
        found = f"the columns {listing(map(repr, headings))} could each hold the values"
        raise sheet.error(
            f"{found}; head them value and se, or name them, as in {example}", header if header.filled else None
        )
    raise sheet.error(f"{sheet.beginning()}; give it the columns name, value and, if known, se")
