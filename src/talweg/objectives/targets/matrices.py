"""Covariances and weights, put in the order of the targets and checked."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.objectives.targets.columns import Columns, frame_lines, header_of
from talweg.objectives.targets.sheets import Row, Sheet, folded, locate, read_sheet, readings

_ROUNDING = 1e-3  # of a correlation: what saving a matrix with few digits can do to it


def read_matrix(given: Any, names: Sequence[str], key: str) -> Array:
    """A symmetric matrix with no negative eigenvalue. A list, or numbers by name, gives a diagonal one."""
    if isinstance(given, str | os.PathLike):
        matrix = _from_sheet(read_sheet(Path(given), key, lambda sheet: _fits(sheet, names)), names)
    elif hasattr(given, "items") and not _is_unlabelled(given):
        matrix = _from_sheet(Sheet.of(key, "", enumerate(_lines(given, key))), names)
    else:
        matrix = _from_array(given, len(names), key)
    return _checked(matrix, names, key)


def _is_unlabelled(table: Any) -> bool:
    return all(axis.dtype.kind in "iu" for axis in getattr(table, "axes", ())) and not isinstance(table, Mapping)


def _lines(given: Any, key: str) -> list[list[Any]]:
    if hasattr(given, "columns"):
        return frame_lines(given)
    if all(isinstance(row, Mapping) for _, row in given.items()):
        return [["", *given], *([name, *map(row.get, given)] for name, row in given.items())]
    if key != "weights":
        raise InputError(f"{key}: found {brief(given)}; give a matrix, or standard errors with the targets", (key,))
    return [["name", "weight"], *map(list, given.items())]


def _from_array(given: Any, count: int, key: str) -> Array:
    try:
        array = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if not np.isfinite(array).all():
        raise InputError(f"{key}: found {brief(given)}; give finite numbers, or a file's path", (key,))
    if array.shape not in ((count,), (count, count)):
        raise InputError(f"{key}: found shape {array.shape}; the {count} targets need ({count}, {count})", (key,))
    return np.diag(array) if array.ndim == 1 else array


def _holds_numbers(row: Row, names: Sequence[str]) -> bool:
    return any(readings(cell) for cell in row.cells if cell not in names)


def _header(sheet: Sheet, names: Sequence[str]) -> Row | None:
    """The row without numbers that names the most targets, if any does."""
    rows = [row for row in sheet.rows[:100] if not _holds_numbers(row, names) and locate(names, row.cells)]
    return max(rows, key=lambda row: len(locate(names, row.cells)), default=None)


def _list_heading(sheet: Sheet, names: Sequence[str]) -> str | None:
    """Weights may also come as a list by name. In a matrix, "weight" would be the name of a moment."""
    for heading in ("weight", "value") if sheet.key == "weights" else ():
        if (header := header_of(sheet, heading)) and len(locate(names, header.cells)) < len(names):
            return heading
    return None


def _fits(sheet: Sheet, names: Sequence[str]) -> bool:
    if _list_heading(sheet, names):
        return True
    if header := _header(sheet, names):
        return len(locate(names, header.cells)) == len(names)
    return sum(bool(readings(cell)) for row in sheet.rows for cell in row.cells) == len(names) ** 2


def _from_sheet(sheet: Sheet, names: Sequence[str]) -> Array:
    if heading := _list_heading(sheet, names):
        listed = Columns(sheet, heading)
        return np.diag(listed.numbers(heading)[_places(sheet, names, list(listed.rows), "row")])
    header = _header(sheet, names)
    rows = [row for row in sheet.rows if row.line > (header.line if header else -1) and _holds_numbers(row, names)]
    if not rows:
        raise sheet.error("it holds no numbers; give a square table with the targets' names along its top")
    columns = ([row.cell(i) for row in rows] for i in range(max(len(row.cells) for row in rows)))
    side = next((column for column in columns if locate(names, column)), None)
    top = _top(sheet, header, rows, side or names)
    across = _places(sheet, names, top, "column")
    if side is None:  # then the rows come in the order of the columns
        side = [label for i, label in enumerate(top) if label != "" and any(readings(row.cell(i)) for row in rows)]
        if len(side) != len(rows):
            raise sheet.error(f"found {len(rows)} rows without names under {len(side)} columns; make the table square")
    matrix = np.empty((len(names), len(names)))
    for i, place in enumerate(_places(sheet, names, side, "row")):
        if len(rows[place].cells) > len(top):
            advice = "make the table square, and quote numbers with decimal commas"
            raise sheet.error(f"found {len(rows[place].cells)} cells where {len(top)} are due; {advice}", rows[place])
        for j, column in enumerate(across):
            what = f"the entry for {names[i]!r} and {names[j]!r}"
            matrix[i, j] = sheet.number(rows[place], column, what, optional=True)
    return _mirrored(matrix, sheet, names)


def _top(sheet: Sheet, header: Row | None, rows: list[Row], order: Sequence[Any]) -> list[Any]:
    """The label of each column. Without a header they come in ``order``."""
    margin = min(next(i for i, cell in enumerate(row.cells) if readings(cell)) for row in rows)
    if header:  # R writes no cell above the row names
        short = len(header.cells) == len(rows) and header.cells[0] != ""
        return [""] * (margin * short) + header.cells
    above = [row for row in sheet.rows if row.line < rows[0].line and len(row.cells) >= len(rows) > 1]
    if above and not re.fullmatch(r"(v|x|var|col)\d+", folded(above[-1].cells[-1])):
        return above[-1].cells  # names of the user's own, not V1, V2, ..., which match no target
    return [""] * margin + list(order)


def _places(sheet: Sheet, names: Sequence[str], labels: list[Any], what: str) -> list[int]:
    """Where among the labels each target is."""
    found = locate(names, labels)
    for name in names:
        if name not in found:
            spare = [str(label) for label in labels if label not in (*found.values(), "", "name")]
            raise sheet.error(f"no {what} is named {name!r}; {suggest(name, spare) if spare else 'add one'}")
        if labels.count(found[name]) > 1:
            raise sheet.error(f"two {what}s are named {name!r}; remove one")
    return [labels.index(found[name]) for name in names]


def _mirrored(matrix: Array, sheet: Sheet, names: Sequence[str]) -> Array:
    """Stata and many papers print one triangle only."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise sheet.error(f"the entry for {names[i]!r} and {names[j]!r} is empty; write a number")
    return matrix


def _checked(matrix: Array, names: Sequence[str], key: str) -> Array:
    for i in np.flatnonzero(np.diag(matrix) < 0)[:1]:
        raise InputError(f"{key}: the entry for {names[i]!r} is {matrix[i, i]:g}; it cannot be negative", (key,))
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
