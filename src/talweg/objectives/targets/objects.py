"""DataFrames, dicts, lists and arrays as the rows of a table. They also come out of JSON and MATLAB files."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from talweg.errors import brief, suggest
from talweg.objectives.targets.cells import are_counted, is_text, squeezed
from talweg.objectives.targets.headings import means
from talweg.objectives.targets.sheets import Sheet

MATRICES = {
    "covariance": ("covariance", "cov", "vcov", "varcov", "covmat", "covariancematrix", "v", "sigma", "omega", "s"),
    "weights": ("weights", "weight", "w", "weightingmatrix", "weightmatrix"),
}
_FIELDS = ("value", "se", "weight", "label")


def sheet_of(empty: Sheet, lines: Iterable[Iterable[Any]]) -> Sheet:
    return dataclasses.replace(Sheet.of(empty.key, empty.place, enumerate(lines, 1)), numbered=False, as_written=False)


def is_frame(given: Any) -> bool:
    return hasattr(given, "columns") and hasattr(given, "index")


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (hasattr(given, "__array__") and np.ndim(given) > 0)


def frame_lines(frame: Any) -> list[list[Any]]:
    """A DataFrame as it would be saved; with its index, unless that only counts the rows."""
    lines = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    if frame.index.dtype.kind in "iu" and list(frame.index) == list(range(len(frame))):
        return lines
    return [[label, *line] for label, line in zip(["", *frame.index], lines, strict=True)]


def table_lines(given: Any, needed: str) -> list[list[Any]] | None:
    """A table as a DataFrame, as a list of records, or as a dict of columns one of which is ``needed``."""
    if is_frame(given):
        return frame_lines(given)
    if isinstance(given, list) and given and all(isinstance(item, Mapping) for item in given):
        headings = list(dict.fromkeys(heading for item in given for heading in item))
        return [["" if h == "_row" else h for h in headings], *([item.get(h) for h in headings] for item in given)]
    if not isinstance(given, Mapping):
        return None
    if given.keys() == {"schema", "data"}:  # pandas' "table"
        return table_lines(given["data"], needed)
    if all(isinstance(given.get(key), list) for key in ("columns", "data")) and all(map(is_list, given["data"])):
        index = given.get("index")  # pandas' "split"
        if not isinstance(index, list) or len(index) != len(given["data"]):
            return [given["columns"], *given["data"]]
        return [["", *given["columns"]], *([name, *row] for name, row in zip(index, given["data"], strict=True))]
    main = next((key for key in given if means(key, needed)), None)
    main = main or next((key for key in given if means(key, needed, loosely=True) and _is_column(given[key])), None)
    if main is None:
        return None
    if isinstance(column := given[main], Mapping):
        tables = {
            key: item for key, item in given.items() if isinstance(item, Mapping) and item.keys() <= column.keys()
        }
        if (
            not means(main, needed)
            or all(means(key, *_FIELDS) for key in column)
            or not all(map(_is_cell, column.values()))
        ):
            return None
        return [["", *tables], *([name, *(item.get(name) for item in tables.values())] for name in column)]
    columns = {key: list(item) for key, item in given.items() if _is_column(item) and _is_column(column)}
    if not any(
        means(key, "se", "upper") or (means(key, "name", loosely=True) and any(map(is_text, item)))
        for key, item in columns.items()
    ):
        return None
    columns = {key: item for key, item in columns.items() if len(item) == len(column) or means(key, "name", "se")}
    longest = max(map(len, columns.values()))
    return [
        list(columns),
        *map(list, zip(*(item + [None] * (longest - len(item)) for item in columns.values()), strict=True)),
    ]


def _is_cell(item: Any) -> bool:
    return not is_list(item) and not isinstance(item, Mapping)


def _is_column(item: Any) -> bool:
    return is_list(item) and not isinstance(item, tuple) and all(map(_is_cell, item))


def target_lines(given: Any, empty: Sheet) -> Iterable[list[Any]]:
    if lines := table_lines(given, "value"):
        return lines
    if hasattr(given, "_asdict"):
        given = given._asdict()
    if hasattr(given, "items"):
        is_counted = not isinstance(given, Mapping) and are_counted(list(given.keys()), bare=True)
        return [
            ["" if is_counted else "name", *_FIELDS],
            *_entries(dict(given.items()) if isinstance(given, Mapping) else given, empty),
        ]
    if is_list(given) and len(given):
        if all(isinstance(item, list | tuple) and 2 <= len(item) <= 3 and is_text(item[0]) for item in given):
            return [["name", "value", "se"], *map(list, given)]
        if isinstance(given, tuple) and len(given) == 2 and is_list(given[0]):
            values, errors = given
            return [["value", "se"], *(line[1:3] for line in _flat("targets", {"value": values, "se": errors}, empty))]
        if isinstance(given, list) and all(isinstance(item, tuple) and len(item) == 2 for item in given):
            return [["value", "se"], *map(list, given)]
        array = np.squeeze(_array(given, "it", empty))
        if array.ndim > 1:
            advice = "give one number for each moment, or a pair (values, standard errors), or a dict by name"
            raise empty.error(f"found an array of shape {array.shape}; {advice}")
        return [["value"], *(["NaN" if value != value else value] for value in array.ravel().tolist())]
    raise empty.error(
        f"found {brief(given)}; give a file's path, a DataFrame, or a dict of values or (value, se) pairs"
    )


def _entries(given: Any, empty: Sheet) -> Iterator[list[Any]]:
    """Two numbers are a value and its standard error, unless the other targets have none."""
    entries = [(name, entry, _fields(name, entry, empty)) for name, entry in given.items()]
    without_errors = any(fields is not None and fields.get("se") is None for _, _, fields in entries)
    with_errors = any(fields is not None and fields.get("se") is not None for _, _, fields in entries)
    as_arrays = not with_errors and (
        without_errors
        or any(f is None and isinstance(se := list(entry)[1], Real) and se < 0 for _, entry, f in entries)
    )
    for name, entry, fields in entries:
        yield from _flat(
            name, fields or ({"value": entry} if as_arrays else dict(zip(_FIELDS, entry, strict=False))), empty
        )


def _fields(name: Any, entry: Any, empty: Sheet) -> dict[str, Any] | None:
    """None for a list of two numbers, which could be either."""
    if isinstance(entry, Mapping):
        fields = {"value": None}
        for key, item in entry.items():
            role = next((role for role in _FIELDS if means(key, role, loosely=True)), None)
            if role is None and not isinstance(item, str):
                raise empty.error(f"{name!r} has the unknown key {key!r}; {suggest(key, _FIELDS)}")
            if role and fields.get(role) is not None:
                raise empty.error(f"{name!r} has two keys for its {role}; remove one")
            fields |= {role: item} if role else {}
        return fields
    if isinstance(entry, tuple) and len(entry) == 2:
        return {"value": entry[0], "se": entry[1]}
    is_pair = is_list(entry) and len(entry) == 2 and not hasattr(entry, "items") and all(map(_is_cell, entry))
    return None if is_pair else {"value": entry}


def _flat(name: Any, fields: Mapping[str, Any], empty: Sheet) -> Iterator[list[Any]]:
    """A row for each entry of an array, named ``profile[0]`` or ``P[0,1]``."""
    if not any(map(is_list, fields.values())):
        yield [name, *(item.item() if isinstance(item, np.ndarray) else item for item in map(fields.get, _FIELDS))]
        return
    values, *others = (_array(fields.get(role), f"the {role} of {name!r}", empty) for role in _FIELDS)
    if not values.size:
        raise empty.error(f"{name!r} is an empty array; remove it")
    for role, array in zip(_FIELDS[1:], others, strict=True):
        if array.size > 1 and array.shape != values.shape:
            raise empty.error(
                f"{name!r} has values of shape {values.shape}, but its {role} has {array.shape}; make them alike"
            )
    label = fields.get("label")
    columns = [np.resize(array, values.size).tolist() for array in (values, *others)]
    for index, *cells in zip(np.ndindex(values.shape), *columns, strict=True):
        suffix = f"[{','.join(map(str, index))}]" * (values.size > 1)
        yield [f"{name}{suffix}", *cells[:3], f"{label}{suffix}" if isinstance(label, str) else cells[3]]


def _array(given: Any, what: str, empty: Sheet) -> Any:
    try:
        array = np.array(given, dtype=object)
    except ValueError:
        array = np.array([[]], dtype=object)[:0]
    if not all(map(_is_cell, array.flat)):
        raise empty.error(f"{what} has rows of different lengths; make them alike")
    return array


def unwrapped(found: Any, empty: Sheet) -> Any:
    """The targets among the variables of a file, without a covariance or weights that were saved beside them."""
    while isinstance(found, Mapping) and not table_lines(found, "value"):
        matrices = (*MATRICES["covariance"], *MATRICES["weights"])
        found = {name: item for name, item in found.items() if squeezed(name) not in matrices or not is_square(item)}
        inner = [name for name in found if means(name, "value") or squeezed(name) == "moments"]
        inner = [
            name
            for name in inner
            if not _is_cell(found[name]) and (len(found) == 1 or squeezed(name) in ("targets", "moments"))
        ]
        if len(found) == 1 and not inner:
            [(name, item)] = found.items()
            is_struct = isinstance(item, Mapping) and (
                table_lines(item, "value") or not any(means(key, "value") for key in item)
            )
            is_records = isinstance(item, list) and all(isinstance(record, Mapping) for record in item)
            inner = [name] if is_struct or is_records or (isinstance(item, np.ndarray) and item.ndim == 1) else []
        if len(inner) != 1:
            break
        empty.place += f", variable {inner[0]!r}"
        found = found[inner[0]]
    return found


def is_square(item: Any) -> bool:
    rows = list(item.values()) if isinstance(item, Mapping) else item
    return is_list(rows) and len(rows) > 1 and all(not _is_cell(row) and len(row) == len(rows) for row in rows)
