"""Covariances and weights, put in the order of the targets and checked. A diagonal matrix is its diagonal alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing
from talweg.space.names import array_of
from talweg.tables import grids
from talweg.tables.cells import is_text, locate, readings, squeezed
from talweg.tables.columns import Columns, header_of
from talweg.tables.entries import Entries
from talweg.tables.headings import means
from talweg.tables.layouts import arranged
from talweg.tables.objects import (
    MATRICES,
    is_frame,
    is_list,
    is_square,
    sheet_of,
    table_lines,
    target_lines,
)
from talweg.tables.sheets import Sheet
from talweg.tables.sources import Source, record

MAX_DENSE = 5000  # targets: such a matrix takes 200 MB, and its eigenvalues a minute
_ROUNDING = 1e-3  # of a correlation: what saving a matrix with few digits can do to it
_SHOWN = 6  # rows and columns that `talweg check` prints


def read_matrix(given: Any, names: Sequence[str], key: str) -> Array:
    """A symmetric matrix with no negative eigenvalue. A list, or numbers by name, gives a diagonal one."""
    source = Source(given, key, ("name", "weight") if key == "weights" else ())
    if source.is_file and key == "covariance":
        require_room(len(names), key)
    found = source.load(lambda sheet: _fits(sheet, names, source), lambda sheet: _is_about_square(sheet, len(names)))
    sheet = found if isinstance(found, Sheet) else source.empty
    matrix, how = _from_sheet(found, names, source) if found is sheet else _from_object(found, names, source)
    if matrix.ndim == 2:
        matrix = _mirrored(matrix, sheet, names)
    record(sheet, how, _corner(matrix, names))
    return _checked(matrix, names, key)


def require_room(count: int, key: str) -> None:
    if count > MAX_DENSE:
        instead = "weights as a list" if key == "weights" else "standard errors alone, which have no limit"
        found = f"a full matrix for {count:,} targets is above the limit of {MAX_DENSE:,}"
        raise InputError(f"{key}: {found}; use fewer targets, or give {instead}", (key,))


def _corner(matrix: Array, names: Sequence[str]) -> Iterator[list[Any]]:
    yield ["name", "diagonal"] if matrix.ndim == 1 else ["", *names[:_SHOWN]]
    for name, row in zip(names, matrix, strict=True):
        yield [name, *np.atleast_1d(row)[:_SHOWN].tolist()]


def _from_object(found: Any, names: Sequence[str], source: Source) -> tuple[Array, str]:
    empty, labels = source.empty, None
    while source.is_file and isinstance(found, Mapping) and not locate(names, found) and "columns" not in found:
        listed = [list(item) for name, item in found.items() if means(name, "name", loosely=True) and is_list(item)]
        labels = next((item for item in listed if any(map(is_text, item))), labels)
        inner = [name for name in found if squeezed(name) in MATRICES[source.key][:-1]]
        inner = inner or [name for name, item in found.items() if is_square(item) or len(found) == 1]
        if len(inner) != 1 or (not is_list(found[inner[0]]) and not isinstance(found[inner[0]], Mapping)):
            if len(inner) > 1 and not is_square(found):
                raise empty.error(f"{listing(map(repr, inner))} could each be meant; {source.how_to(inner[0])}")
            break
        empty.place += f", variable {inner[0]!r}"
        found = found[inner[0]]
    if is_frame(found) and found.shape[1] > 1:
        require_room(len(names) if min(found.shape) >= len(names) else 0, source.key)
        is_a_list = means(found.columns[-1], "weight", "value") and not locate(names, found.columns)
        if found.shape[0] == found.shape[1] and all(dtype.kind in "fiu" for dtype in found.dtypes) and not is_a_list:
            return _ordered(found.to_numpy(float), list(found.columns), list(found.index), names, empty)
    if lines := table_lines(found, "weight"):
        return _from_sheet(sheet_of(empty, lines), names, source)
    if not hasattr(found, "items") or (
        not isinstance(found, Mapping) and not grids.are_names(list(found.keys()), names)
    ):
        array = _array(found, len(labels or names), empty)
        if labels and array.ndim == 2:
            return _ordered(array, labels, None, names, empty)
        places = grids.places(empty, names, labels, None, (len(array), len(array)))
        return (array[places[0]] if labels else array), places[2]
    are_arrays = source.key == "weights" and bool(locate(set(map(array_of, names)) - {""}, found.keys()))
    if not are_arrays and all(hasattr(row, "items") for _, row in found.items()):
        inside = list(dict.fromkeys(label for _, row in found.items() for label, _ in row.items()))
        lines = [["", *inside], *([name, *map(row.get, inside)] for name, row in found.items())]
    elif not are_arrays and is_square(found):
        lines = [[name, *row] for name, row in found.items()]
    elif source.key == "weights":
        lines = [line[:2] for line in target_lines({name: {"value": item} for name, item in found.items()}, empty)]
        lines[0] = ["name", "weight"]
    else:
        raise empty.error(f"found {brief(found)}; give a matrix, or standard errors with the targets")
    return _from_sheet(sheet_of(empty, lines), names, source)


def _array(given: Any, count: int, empty: Sheet) -> Array:
    if is_list(given) and len(given) and is_list(next(iter(given))):
        require_room(count, empty.key)
    try:
        array = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        array = np.array([np.nan])
    if not np.isfinite(array).all():
        raise empty.error(f"found {brief(given)}; give finite numbers, or a file's path")
    if array.shape not in ((count,), (count, count)):
        raise empty.error(f"found shape {array.shape}; the {count} targets need ({count}, {count})")
    return array


def _ordered(
    array: Array, top: grids.Labels, side: grids.Labels, names: Sequence[str], empty: Sheet
) -> tuple[Array, str]:
    if np.isinf(array).any():
        raise empty.error("it has an infinite entry; give finite numbers")
    down, across, how = grids.places(empty, names, top, side, (array.shape[0], array.shape[1]))
    return array[np.ix_(down, across)], how


def _listed(sheet: Sheet, names: Sequence[str], source: Source) -> tuple[Columns, str] | None:
    """Weights may also come as a list by name. In a matrix, "weight" would be the name of a moment."""
    for role in ("weight", "value") if sheet.key == "weights" else ():
        header = header_of(sheet, [role], source.columns)
        if header and (len(locate(names, header.cells)) < len(names) or header.cells == ["name", "weight"]):
            return Columns(sheet, header, ("name", role), source.columns), role
    return None


def _fits(sheet: Sheet, names: Sequence[str], source: Source) -> bool:
    if listed := _listed(sheet, names, source):
        return len(listed[0].header.cells) > 1 and (listed[1] == "weight" or not header_of(sheet, ["se"]))
    if header := grids.named_row(sheet, names):
        return len(grids.matched(names, header.cells)) == len(names)
    count = 0 if sheet.delimiter else sum(bool(readings(cell)) for row in sheet.rows for cell in row.cells)
    return count == len(names) ** 2 and _is_about_square(sheet, len(names))


def _is_about_square(sheet: Sheet, side: int) -> bool:
    counts = [count for row in sheet.rows if (count := sum(bool(readings(cell)) for cell in row.cells))]
    fits = {len(counts), max(counts, default=0)} <= {side, side + 1}
    return fits and not header_of(sheet, ["value"]) and not header_of(sheet, ["lower"])


def _from_sheet(sheet: Sheet, names: Sequence[str], source: Source) -> tuple[Array, str]:
    if (matrix := grids.from_pairs(sheet, names)) is not None:
        return matrix, "from a row for each pair of names"
    listed = _listed(sheet, names, source)
    if listed is None and sheet.key == "weights" and len(names) > 1:
        counts = [count for row in sheet.rows if (count := sum(bool(readings(cell)) for cell in row.cells))]
        if len(counts) == 1 or max(counts, default=0) == 1:  # one row or one column
            listed = arranged(sheet, {})[0], "value"
    if listed is None or listed[1] not in listed[0].places:
        require_room(len(names), sheet.key)
        return grids.from_sheet(sheet, names)
    columns, role = listed
    entries = Entries(columns, "moment")
    labels = list(entries.rows) if "name" in columns.places else None
    if labels is None and len(entries.rows) != len(names):
        raise sheet.error(f"found {len(entries.rows)} weights for {len(names)} targets; give one for each")
    down, _, how = grids.places(sheet, names, None, labels, (len(entries.rows),) * 2)
    return entries.numbers(role)[down], how


def _mirrored(matrix: Array, sheet: Sheet, names: Sequence[str]) -> Array:
    """Stata and many papers print one triangle only."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise sheet.error(f"the entry for {names[i]!r} and {names[j]!r} is empty; write a number")
    return matrix


def _checked(matrix: Array, names: Sequence[str], key: str) -> Array:
    diagonal = matrix if matrix.ndim == 1 else np.diag(matrix)
    for i in np.flatnonzero(diagonal < 0)[:1]:
        raise InputError(f"{key}: the entry for {names[i]!r} is {diagonal[i]:g}; it cannot be negative", (key,))
    if matrix.ndim == 1:
        return matrix
    scaled = standardised(matrix)[1]
    for i, j in np.argwhere(np.abs(scaled - scaled.T) > _ROUNDING)[:1]:
        found = f"{names[i]!r} and {names[j]!r} have {matrix[i, j]:g} one way and {matrix[j, i]:g} the other"
        raise InputError(f"{key}: {found}; make the matrix symmetric", (key,))
    matrix = (matrix + matrix.T) / 2
    if culprits := weakest(matrix, names, -_ROUNDING):
        found = f"the matrix is not positive semi-definite in {culprits}"
        raise InputError(f"{key}: {found}; check those entries, and save them with all their digits", (key,))
    return matrix


def standardised(matrix: Array) -> tuple[Array, Array]:
    """The roots of the diagonal (1 for a zero), and the matrix with them divided out, so that units do not count."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, 1.0)
    return scale, matrix / scale / scale[:, None]


def weakest(matrix: Array, names: Sequence[str], floor: float) -> str:
    """The moments that take part in eigenvalues below ``floor``, for a message; empty if there are none."""
    values, vectors = np.linalg.eigh(standardised(matrix)[1])
    shares = np.linalg.norm(vectors[:, values < floor], axis=1)
    return listing(repr(name) for name, share in zip(names, shares, strict=True) if share > 0.01 * shares.max())
