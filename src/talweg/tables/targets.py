"""The targets of a calibration, from a file or from Python."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import listing
from talweg.tables.columns import Columns, header_of, quoted
from talweg.tables.entries import Entries
from talweg.tables.labels import entry_name
from talweg.tables.layouts import BIASES, ROLES, arranged, might_hold_targets
from talweg.tables.objects import FIELDS, is_square, sheet_of, target_lines, unwrapped
from talweg.tables.sheets import Sheet
from talweg.tables.sources import Source
from talweg.tables.unused import marks_rows, unused_columns

_SIZES = ("se", "variance", "weight")


@dataclass(frozen=True)
class Targets:
    names: tuple[str, ...]
    values: Array
    se: Array | None
    weights: Array | None
    warnings: tuple[str, ...]
    labels: Mapping[str, str] = field(default_factory=dict)  # LaTeX, by name
    covariance: Array | None = None  # where it came with the values
    named: bool = True  # if not, the names only count, and the targets follow the order of the model's answer
    unused: tuple[str, ...] = ()  # the headings of the table's other columns
    total: str | None = None  # the name of a last row that was left out, since it sums the others
    degrees: float = math.inf  # of freedom, with which the standard errors or the covariance were estimated
    # By scheme: the shift in the targets that weights estimated from the same sample amount to, to second order,
    # if every target were an overidentifying restriction.
    bias: Mapping[str, Array] = field(default_factory=dict)

    def only(self, places: Sequence[int] | Indices) -> Targets:
        kept = np.asarray(places, dtype=int)
        shares = {"optimal": len(kept) / len(self.names)}  # that bias is a sum over the targets
        return dataclasses.replace(
            self,
            names=tuple(self.names[place] for place in kept),
            values=self.values[kept],
            se=None if self.se is None else self.se[kept],
            weights=None if self.weights is None else self.weights[kept],
            covariance=None if self.covariance is None else self.covariance[np.ix_(kept, kept)],
            bias={scheme: shift[kept] * shares.get(scheme, 1) for scheme, shift in self.bias.items()},
        )


def read_targets(given: Any, settled: Container[str] = ()) -> Targets:
    """From a file's path, a DataFrame, an array, ``data_moments``, or values or ``(value, se)`` pairs by name.

    ``settled`` has those of the settings weights and untargeted that the user gave.
    """
    if isinstance(ready := getattr(given, "_targets", None), Targets):
        return ready
    source = Source(given, "targets", (*ROLES, "variance"), ("name", "value", *_SIZES))
    found = source.load(lambda sheet: _fits(sheet, source), might_hold_targets)
    sheet, passed = (found, {}) if isinstance(found, Sheet) else _from_object(found, source)
    columns, layout = arranged(sheet, source.columns)
    is_by_name = columns.header.cells == ["name", *FIELDS]  # a dict, under headings of ours
    if "value" not in columns.used:
        raise sheet.error("the column of values holds no number; write some", columns.header)
    has_arrays = "value" in source.listed
    named = has_arrays or "name" in columns.used
    _settle_names(columns, source)
    entries = Entries(columns, "moment")
    names = _array_names(entries) if has_arrays else tuple(entries.rows)
    values = np.concatenate([entries.numbers(role) for role in columns.roles("value")])
    se, variances, weights = (_sizes(entries, kind, source) for kind in _SIZES)
    outranked = []
    if weights is not None and "weights" in settled:
        outranked.append("weight")
    if variances is not None:
        if "se" in source.columns:
            raise sheet.error("both se and variance are named; keep one")
        se = np.sqrt(variances)
        outranked += columns.roles("se")
    if "value" not in source.columns:
        _require_no_marks(columns, values)
    idle = [str(columns.used[role].heading) for role in outranked] + unused_columns(entries, settled)
    if se is None:
        _note_no_errors(columns, is_written=sheet is found)
    if others := [title for title, other in source.others.items() if might_hold_targets(other)]:
        doubt = f"read the columns {listing(map(str, sorted(columns.used.values(), key=lambda c: c.place)))}"
        sheet.note(f"{doubt}, and not the sheet {listing(map(repr, others))}; to be sure, {source.how_to(others[0])}")
    if unread := [repr(name) for name, item in passed.items() if not (is_square(item) and len(item) == len(names))]:
        sheet.note(f"did not read the variable {listing(unread)}; standard errors go under 'se'")
    entries.record(names, {"value": values, "se": se, "weight": weights}, "by name" if is_by_name else layout)
    labels = {} if has_arrays else entries.texts("label")
    table = Targets(names, values, se, weights, tuple(sheet.notes), labels, None, named, tuple(idle), entries.total)
    return dataclasses.replace(table, degrees=_degrees(entries), bias=_biases(entries))


def _fits(sheet: Sheet, source: Source) -> bool:
    header = header_of(sheet, ["value"], source.columns)
    return header is not None and (len(header.cells) > 1 or not sheet.delimiter)


def _from_object(found: Any, source: Source) -> tuple[Sheet, dict[str, Any]]:
    """Its table, and the variables of its file that were passed over."""
    found, passed = unwrapped(found, source.empty) if source.is_file else (found, {})
    return sheet_of(source.empty, target_lines(found, source.empty)), passed


def _settle_names(columns: Columns, source: Source) -> None:
    """Text labels the entries of arrays only if it tells them apart.

    Whole numbers before a single column of values, such as ages, are names if the model uses them.
    """
    used = columns.used
    if "value" in source.listed:
        if "name" in used.keys() - source.columns and not _are_distinct(used["name"].cells):
            del used["name"]
    elif "name" not in used:
        before = [column for column in columns.numeric() if column.place < used["value"].place]
        if before and _are_distinct(before[-1].cells) and all(str(cell).isdigit() for cell in before[-1].cells):
            used["name"] = before[-1]


def _are_distinct(cells: list[Any]) -> bool:
    return len(set(map(str, cells)) - {""}) == len(cells)


def _require_no_marks(columns: Columns, values: Array) -> None:
    """A column "targeted" could hold the values, but not if they are 0 and 1 and another could."""
    column = columns.used["value"]
    if (others := columns.unused()) and marks_rows(column.heading, values.tolist()):
        advice = f"name the column of values, as in {columns.sheet.how_to(f'value = {quoted(others[0])}')}"
        raise columns.sheet.error(f"the column {column} may only mark rows in or out; {advice}", columns.header)


def _note_no_errors(columns: Columns, *, is_written: bool) -> None:
    if "se" in columns.used:
        if is_written:
            columns.sheet.note("its column of standard errors is empty, so the targets have none")
    elif unused := columns.unused():
        columns.sheet.note(f"ignored the column {listing(map(repr, unused))}; standard errors go under 'se'")


def _degrees(entries: Entries) -> float:
    """The least in the column, which errs on the side of wide intervals. One cell may speak for all."""
    found = entries.numbers("degrees", optional=True, infinite=True)
    for i, name in entries.where(found <= 0):
        advice = "give a positive number, such as the number of clusters less 1"
        raise entries.error(name, f"{name!r} has {found[i]:g} degrees of freedom; {advice}")
    return float(np.nanmin(np.append(found, math.inf)))


def _biases(entries: Entries) -> dict[str, Array]:
    found = {scheme: entries.numbers(role) for scheme, role in BIASES.items() if role in entries.places}
    if found and "value 2" in entries.places:
        raise entries.sheet.error("a column of biases serves one column of values; remove it, or name only one")
    return found


def _array_names(entries: Entries) -> tuple[str, ...]:
    """Each column of values is an array under its heading. Its entries have the rows' names, or are counted."""
    columns = entries.columns
    labels = list(entries.rows) if "name" in columns.used else list(map(str, range(len(entries.rows))))
    stems = [str(columns.used[role].heading) for role in columns.roles("value")]
    if not _are_distinct(stems):
        raise entries.sheet.error("the columns of values name the arrays; give each a heading of its own")
    return tuple(entry_name(stem, [label]) for stem in stems for label in labels)


def _sizes(entries: Entries, kind: str, source: Source) -> Array | None:
    """From a column for each column of values, or from one for all."""
    count, found = len(entries.columns.roles("value")), map(entries.sizes, entries.columns.roles(kind))
    if not (filled := [column for column in found if not np.isnan(column).all()]):
        return None
    if count != len(filled) and kind in source.listed:
        advice = "name one for each, in the same order"
        raise entries.sheet.error(f"{kind} has {len(filled)} columns of numbers, and value has {count}; {advice}")
    return np.concatenate(filled * (count // len(filled)))
