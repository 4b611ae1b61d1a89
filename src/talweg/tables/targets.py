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
from talweg.tables.cells import is_blank
from talweg.tables.columns import Columns, header_of
from talweg.tables.entries import Entries
from talweg.tables.labels import entry_name
from talweg.tables.layouts import BIASES, ROLES, arranged, might_hold_targets
from talweg.tables.objects import is_square, sheet_of, target_lines, unwrapped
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
    sheet = source.load(lambda sheet: _fits(sheet, source), might_hold_targets)
    passed: dict[str, Any] = {}
    if is_object := not isinstance(sheet, Sheet):
        held, passed = unwrapped(sheet, source.empty) if source.is_file else (sheet, {})
        sheet = sheet_of(source.empty, target_lines(held, source.empty))
    columns, layout = arranged(sheet, source.columns)
    if "value" not in columns.places:
        raise sheet.error("the column of values holds no number; write some", columns.header)
    has_arrays = "value" in source.listed
    if has_arrays and "name" not in source.columns and (place := columns.places.pop("name", None)) is not None:
        cells = columns.column(place)  # a column of text labels the entries only if it tells them apart
        columns.places |= {"name": place} if len(set(cells) - {""}) == len(cells) else {}
    named = has_arrays or _settle_names(columns)
    entries = Entries(columns, "moment")
    names = _array_names(entries) if has_arrays else tuple(entries.rows)
    values = np.concatenate([entries.numbers(role) for role in columns.roles("value")])
    se, variances, weights = (_sizes(entries, kind, kind in source.listed) for kind in _SIZES)
    if variances is not None and "se" in source.columns:
        raise sheet.error("both se and variance are named; keep one")
    se = se if variances is None else np.sqrt(variances)
    heading = columns.header.cell(columns.places["value"])
    if "value" not in source.columns and columns.unused() and marks_rows(heading, values.tolist()):
        advice = f'name the column of values, as in targets = {{ file = "...", value = "{columns.unused()[0]}" }}'
        raise sheet.error(f"the column {heading!r} may only mark rows in or out; {advice}", columns.header)
    outranked = {"weight": weights is not None and "weights" in settled, "se": variances is not None}
    idle = [str(columns.header.cell(columns.places[r])) for r in outranked if outranked[r] and r in columns.places]
    idle += unused_columns(entries, settled)
    if se is None and "se" not in columns.places and (unused := columns.unused()):
        sheet.note(f"ignored the column {listing(map(repr, unused))}; standard errors go under 'se'")
    if "se" in columns.places and se is None and not is_object:
        sheet.note("its column of standard errors is empty, so the targets have none")
    if others := [title for title, other in source.others.items() if might_hold_targets(other)]:
        taken = listing(repr(columns.header.cell(place)) for place in sorted(columns.places.values()))
        doubt = f"read the columns {taken}, and not the sheet {listing(map(repr, others))}"
        sheet.note(f"{doubt}; to be sure, {source.how_to(others[0])}")
    if unread := [repr(name) for name, item in passed.items() if not (is_square(item) and len(item) == len(names))]:
        sheet.note(f"did not read the variable {listing(unread)}; standard errors go under 'se'")
    layout = layout or "by name" * (is_object and list(columns.header.cells) == list(ROLES[:5]))
    entries.record(names, {"value": values, "se": se, "weight": weights}, layout)
    labels = {} if has_arrays else entries.texts("label")
    found = Targets(names, values, se, weights, tuple(sheet.notes), labels, None, named, tuple(idle), entries.total)
    return dataclasses.replace(found, degrees=_degrees(entries), bias=_biases(entries))


def _degrees(entries: Entries) -> float:
    """The least in the column, which errs on the side of wide intervals. One cell may speak for all."""
    if "degrees" not in entries.places:
        return math.inf
    found = entries.numbers("degrees", optional=True, infinite=True)
    for (name, row), degrees in zip(entries.rows.items(), found.tolist(), strict=True):
        if degrees <= 0:
            advice = "give a positive number, such as the number of clusters less 1"
            raise entries.sheet.error(f"{name!r} has {degrees:g} degrees of freedom; {advice}", row)
    return float(np.nanmin(np.append(found, math.inf)))


def _biases(entries: Entries) -> dict[str, Array]:
    found = {scheme: entries.numbers(role) for scheme, role in BIASES.items() if role in entries.places}
    if found and len(entries.columns.roles("value")) > 1:
        raise entries.sheet.error("a column of biases serves one column of values; remove it, or name only one")
    return found


def _array_names(entries: Entries) -> tuple[str, ...]:
    """Each column of values is an array under its heading. Its entries have the rows' names, or are counted."""
    columns = entries.columns
    labels = list(entries.rows) if "name" in columns.places else list(map(str, range(len(entries.rows))))
    stems = [str(columns.header.cell(columns.places[role])) for role in columns.roles("value")]
    if "" in stems or len(set(stems)) < len(stems):
        raise entries.sheet.error("the columns of values name the arrays; give each a heading of its own")
    return tuple(entry_name(stem, [label]) for stem in stems for label in labels)


def _sizes(entries: Entries, kind: str, is_listed: bool) -> Array | None:
    """From a column for each column of values, or from one for all."""
    count, found = len(entries.columns.roles("value")), [entries.sizes(role) for role in entries.columns.roles(kind)]
    if not (filled := [column for column in found if column is not None]):
        return None
    if count != len(filled) and is_listed:
        advice = "name one for each, in the same order"
        raise entries.sheet.error(f"{kind} has {len(filled)} columns of numbers, and value has {count}; {advice}")
    return np.concatenate(filled * (count // len(filled)))


def _fits(sheet: Sheet, source: Source) -> bool:
    header = header_of(sheet, ["value"], source.columns)
    return header is not None and (len(header.cells) > 1 or not sheet.delimiter)


def _settle_names(columns: Columns) -> bool:
    """Whether the rows have names. Whole numbers before the values, such as ages, serve if the model uses them."""
    if "name" in columns.places:
        return True
    before = [place for place in columns.spare() if place < columns.places["value"] and columns.holds_numbers(place)]
    for place in before[-1:]:
        cells = [str(cell) for cell in columns.column(place) if not is_blank(cell)]
        if all(cell.isdigit() for cell in cells) and len(set(cells)) == len(columns.column(place)):
            columns.places["name"] = place
    return False
