"""The targets of a calibration, from a file or from Python."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import listing
from talweg.objectives.targets.cells import is_blank
from talweg.objectives.targets.columns import Columns, header_of
from talweg.objectives.targets.entries import Entries
from talweg.objectives.targets.layouts import ROLES, arranged, might_hold_targets
from talweg.objectives.targets.objects import is_square, sheet_of, target_lines, unwrapped
from talweg.objectives.targets.sheets import Sheet
from talweg.objectives.targets.sources import Source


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

    def only(self, places: Sequence[int] | Indices) -> Targets:
        kept = np.asarray(places, dtype=int)
        return dataclasses.replace(
            self,
            names=tuple(self.names[place] for place in kept),
            values=self.values[kept],
            se=None if self.se is None else self.se[kept],
            weights=None if self.weights is None else self.weights[kept],
            covariance=None if self.covariance is None else self.covariance[np.ix_(kept, kept)],
        )


def read_targets(given: Any) -> Targets:
    """From a file's path, a DataFrame, an array, ``data_moments``, or values or ``(value, se)`` pairs by name."""
    if isinstance(ready := getattr(given, "_targets", None), Targets):
        return ready
    source = Source(given, "targets", ROLES)
    sheet = source.load(lambda sheet: _fits(sheet, source), might_hold_targets)
    passed: dict[str, Any] = {}
    if is_object := not isinstance(sheet, Sheet):
        found, passed = unwrapped(sheet, source.empty) if source.is_file else (sheet, {})
        sheet = sheet_of(source.empty, target_lines(found, source.empty))
    columns, layout = arranged(sheet, source.columns)
    if "value" not in columns.places:
        raise sheet.error("the column of values holds no number; write some", columns.header)
    named = _settle_names(columns)
    entries = Entries(columns, "moment")
    names, values, se, weights = (
        tuple(entries.rows),
        entries.numbers("value"),
        entries.sizes("se"),
        entries.sizes("weight"),
    )
    if "se" not in columns.places and (unused := columns.unused()):
        sheet.note(f"ignored the column {listing(map(repr, unused))}; standard errors go under 'se'")
    if "se" in columns.places and se is None and not is_object:
        sheet.note("its column of standard errors is empty, so the targets have none")
    if others := [title for title, other in source.others.items() if might_hold_targets(other)]:
        taken = listing(repr(columns.header.cell(place)) for place in sorted(columns.places.values()))
        doubt = f"read the columns {taken}, and not the sheet {listing(map(repr, others))}"
        sheet.note(f"{doubt}; to be sure, {source.how_to(others[0])}")
    if unread := [repr(name) for name, item in passed.items() if not (is_square(item) and len(item) == len(names))]:
        sheet.note(f"did not read the variable {listing(unread)}; standard errors go under 'se'")
    layout = layout or "by name" * (is_object and list(columns.header.cells) == ["name", *ROLES[1:]])
    entries.record(names, {"value": values, "se": se, "weight": weights}, layout)
    return Targets(names, values, se, weights, tuple(sheet.notes), entries.texts("label"), named=named)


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
