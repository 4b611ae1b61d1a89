"""Covariances and weights, put in the order of the targets and checked. A diagonal matrix is its diagonal alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing
from talweg.space.names import array_of
from talweg.tables import grids
from talweg.tables.cells import is_text, locate, squeezed
from talweg.tables.columns import Columns, header_of
from talweg.tables.entries import Entries
from talweg.tables.headings import means
from talweg.tables.layouts import arranged
from talweg.tables.objects import (
    MATRICES,
    Lines,
    array_lines,
    is_cell,
    is_frame,
    is_list,
    is_square,
    nested_lines,
    sheet_of,
    table_lines,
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
    if isinstance(found, Sheet):
        sheet, (matrix, how) = found, _from_sheet(found, names, source)
    else:
        sheet, (matrix, how) = source.empty, _from_object(found, names, source)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # Stata and many papers print one triangle only
    for index in np.argwhere(np.isnan(matrix))[:1]:
        raise sheet.error(f"the entry for {' and '.join(repr(names[i]) for i in index)} is empty; write a number")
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


def _variable(found: Any, names: Sequence[str], source: Source) -> tuple[Any, grids.Labels]:
    """The matrix among the variables of a file, and the names that stand beside it."""
    labels: grids.Labels = ()
    while isinstance(found, Mapping) and not locate([*names, "columns"], found):
        arrays = {name: item for name, item in found.items() if not is_cell(item)}
        listed = (list(item) for name, item in arrays.items() if means(name, "name", loosely=True) and is_list(item))
        labels = next((item for item in listed if any(map(is_text, item))), labels)
        inner = [name for name in arrays if squeezed(name) in MATRICES[source.key][:-1]]
        inner = inner or [name for name, item in arrays.items() if len(found) == 1 or is_square(item)]
        if len(inner) > 1 and not is_square(found):
            raise source.empty.error(f"{listing(map(repr, inner))} could each be meant; {source.how_to(inner[0])}")
        if len(inner) != 1:
            break
        source.empty.place += f", variable {inner[0]!r}"
        found = found[inner[0]]
    return found, labels


def _from_object(found: Any, names: Sequence[str], source: Source) -> tuple[Array, str]:
    """Numbers that fill an array stay one, since a sheet holds far fewer; anything else becomes a sheet."""
    found, labels = _variable(found, names, source) if source.is_file else (found, ())
    empty = source.empty
    if _is_dense(found, names):
        return _ordered(found.to_numpy(float), list(found.columns), list(found.index), names, empty)
    if lines := table_lines(found, "weight"):
        return _from_sheet(sheet_of(empty, lines), names, source)
    if isinstance(found, Mapping) or (hasattr(found, "items") and grids.are_names(list(found.keys()), names)):
        return _from_sheet(sheet_of(empty, _lines_by_name(found, names, empty)), names, source)
    return _ordered(_array(found, len(labels or names), empty), labels, (), names, empty)


def _is_dense(found: Any, names: Sequence[str]) -> bool:
    """Whether it is a square DataFrame of numbers, and no list of weights."""
    if not is_frame(found) or not 1 < found.shape[0] == found.shape[1]:
        return False
    is_a_list = means(found.columns[-1], "weight", "value") and not locate(names, found.columns)
    return all(dtype.kind in "fiu" for dtype in found.dtypes) and not is_a_list


def _lines_by_name(found: Any, names: Sequence[str], empty: Sheet) -> Lines:
    """The rows of a matrix; or weights, which are nested as the targets are."""
    are_weights = empty.key == "weights"
    are_arrays = are_weights and locate(set(map(array_of, names)) - {""}, found.keys())
    if not are_arrays and all(hasattr(row, "items") for _, row in found.items()):
        return nested_lines(dict(found.items()))
    if not are_arrays and is_square(found):
        return [[name, *row] for name, row in found.items()]
    if not are_weights:
        raise empty.error(f"found {brief(found)}; give a matrix, or standard errors with the targets")
    lines = (line[:2] for name, item in found.items() for line in array_lines(name, (), {"value": item}, empty))
    return [["name", "weight"], *lines]


def _array(given: Any, count: int, empty: Sheet) -> Array:
    try:
        array = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        array = np.array([np.nan])
    if np.isnan(array).any():
        raise empty.error(f"found {brief(given)}; give finite numbers, or a file's path")
    if array.shape not in ((count,), (count, count)):
        raise empty.error(f"found shape {array.shape}; the {count} targets need ({count}, {count})")
    return array


def _ordered(
    array: Array, top: grids.Labels, side: grids.Labels, names: Sequence[str], empty: Sheet
) -> tuple[Array, str]:
    if array.ndim == 2:
        require_room(len(names), empty.key)
    if np.isinf(array).any():
        raise empty.error("it has an infinite entry; give finite numbers")
    down, across, how = grids.places(empty, names, top, side, array.shape)
    return array[np.ix_(*(down, across)[: array.ndim])], how


def _listed(sheet: Sheet, names: Sequence[str], source: Source) -> Columns | None:
    """Weights may also come as a list by name. In a matrix, "weight" would be the name of a moment."""
    for role in ("weight", "value") if sheet.key == "weights" else ():
        header = header_of(sheet, [role], source.columns)
        if header and (len(locate(names, header.cells)) < len(names) or header.cells == ["name", "weight"]):
            return Columns(sheet, header, ("name", role), source.columns)
    return None


def _fits(sheet: Sheet, names: Sequence[str], source: Source) -> bool:
    if listed := _listed(sheet, names, source):
        return len(listed.header.cells) > 1 and ("weight" in listed.used or not header_of(sheet, ["se"]))
    if named := grids.matched(names, grids.named_row(sheet, names).cells):
        return len(named) == len(names)
    is_full = not sheet.delimiter and sum(row.count for row in sheet.numeric) == len(names) ** 2
    return is_full and _is_about_square(sheet, len(names))


def _shape(sheet: Sheet) -> tuple[int, int]:
    """Of its numbers."""
    return len(sheet.numeric), max((row.count for row in sheet.numeric), default=0)


def _is_about_square(sheet: Sheet, side: int) -> bool:
    return set(_shape(sheet)) <= {side, side + 1} and not any(header_of(sheet, [role]) for role in ("value", "lower"))


def _from_sheet(sheet: Sheet, names: Sequence[str], source: Source) -> tuple[Array, str]:
    if (matrix := grids.from_pairs(sheet, names)) is not None:
        return matrix, "from a row for each pair of names"
    columns = _listed(sheet, names, source)
    if not columns and sheet.key == "weights" and len(names) > 1 == min(_shape(sheet)):  # one row or one column
        columns = arranged(sheet, {})[0]
    if not columns or not (roles := columns.roles("weight") + columns.roles("value")):
        require_room(len(names), sheet.key)
        return grids.from_sheet(sheet, names)
    entries = Entries(columns, "moment")
    labels = list(entries.rows) if "name" in columns.used else []
    return _ordered(entries.numbers(roles[0]), (), labels, names, sheet)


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
