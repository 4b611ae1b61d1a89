"""DataFrames, dicts, lists and arrays as the rows of a table. They also come out of JSON and MATLAB files."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from talweg.errors import brief, listing, suggest
from talweg.tables.cells import are_counted, is_text, squeezed
from talweg.tables.headings import means
from talweg.tables.labels import Labels, axes_of, branches, entry_name, label_text, leaves, paired
from talweg.tables.sheets import Sheet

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
    if any(means(key, "se", "upper") for key in given):
        given = {key: dict(item.items()) if _is_labelled(item) else item for key, item in given.items()}
    keys = sorted((key for key in given if means(key, needed, loosely=True)), key=lambda key: not means(key, needed))
    for key in keys[:1]:
        if _is_column(given[key]):
            return _from_lists(given, len(given[key]))
        if isinstance(given[key], Mapping) and (means(key, needed) or any(means(other, "se") for other in given)):
            return _from_dicts(given, given[key])
    return None


def _from_lists(given: Mapping[Any, Any], length: int) -> list[list[Any]] | None:
    """``{"name": [...], "value": [...]}``. Without names or standard errors, the lists are arrays of moments."""
    columns = {key: list(item) for key, item in given.items() if _is_column(item)}
    has_names = any(means(key, "name", loosely=True) and any(map(is_text, item)) for key, item in columns.items())
    if not has_names and not any(means(key, "se", "upper") for key in columns):
        return None
    columns = {key: item for key, item in columns.items() if len(item) == length or means(key, "name", "se")}
    return [list(columns), *map(list, itertools.zip_longest(*columns.values()))]


def _from_dicts(given: Mapping[Any, Any], main: Mapping[Any, Any]) -> list[list[Any]] | None:
    """``{"value": {"wage": 20}, "se": {"wage": 2}}``."""
    if all(means(key, *_FIELDS) for key in main) or not all(map(_is_cell, main.values())):
        return None
    tables = {key: item for key, item in given.items() if isinstance(item, Mapping) and item.keys() & main.keys()}
    names = dict.fromkeys([*main, *(name for key, item in tables.items() if means(key, "se") for name in item)])
    return [["", *tables], *([name, *(item.get(name) for item in tables.values())] for name in names)]


def _is_labelled(item: Any) -> bool:
    """Whether it is a Series whose index does more than count, and has each label once."""
    return hasattr(item, "iloc") and item.ndim == 1 and item.index.is_unique and list(item.index) != [*range(len(item))]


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
            *_entries(given, empty),
        ]
    if is_list(given) and len(given):
        if all(isinstance(item, list | tuple) and 2 <= len(item) <= 3 and is_text(item[0]) for item in given):
            return [["name", "value", "se"], *map(list, given)]
        if isinstance(given, tuple) and len(given) == 2 and is_list(given[0]):
            values, errors = given
            lines = list(_flat("targets", (), {"value": values, "se": errors}, empty))
            if not _is_labelled(values):
                return [["value", "se"], *(line[1:3] for line in lines)]
            return [["name", "value", "se"], *([x, *line[1:3]] for x, line in zip(values.index, lines, strict=True))]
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
    nested = [((name, path), entry) for name, nest in given.items() for path, entry in _unnested(nest)]
    entries = [(place, entry, _fields(entry_name(str(place[0]), place[1]), entry, empty)) for place, entry in nested]
    without_errors = any(fields is not None and fields.get("se") is None for _, _, fields in entries)
    with_errors = any(fields is not None and fields.get("se") is not None for _, _, fields in entries)
    as_arrays = not with_errors and (
        without_errors
        or any(f is None and isinstance(se := list(entry)[1], Real) and se < 0 for _, entry, f in entries)
    )
    for place, entry, fields in entries:
        fields = fields or ({"value": entry} if as_arrays else dict(zip(_FIELDS, entry, strict=False)))
        yield from _flat(*place, fields, empty)


def _unnested(entry: Any, path: Labels = ()) -> Iterator[tuple[Labels, Any]]:
    """The keys of a dict are labels, unless they say which number is the value or its standard error."""
    if is_frame(entry) and any(means(heading, "se") for heading in entry.columns):
        entry = dict(entry.items())
    has_fields = isinstance(entry, Mapping) and any(means(key, "value", "se") for key in entry)
    has_fields |= isinstance(entry, Mapping) and any(isinstance(item, str) and is_text(item) for item in entry.values())
    parts = None if has_fields or (isinstance(entry, tuple) and len(entry) == 2) else branches(entry)
    if not parts:
        yield path, entry
    for label, part in parts or ():
        yield from _unnested(part, (*path, label_text(label)))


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


def _flat(name: Any, path: Labels, fields: Mapping[str, Any], empty: Sheet) -> Iterator[list[Any]]:
    """A row for each entry of an array, named ``profile[0]`` or ``P[young,work]``."""
    if all(map(_is_cell, fields.values())):
        cells = [item.item() if isinstance(item, np.ndarray) else item for item in map(fields.get, _FIELDS)]
        yield [entry_name(str(name), path) if path else name, *cells]
        return
    values, *others = (_cells(fields.get(role), f"the {role} of {name!r}", empty) for role in _FIELDS)
    if not values:
        raise empty.error(f"{name!r} is an empty array; remove it")
    columns = [values, *(_aligned(name, values, *pair, empty) for pair in zip(_FIELDS[1:], others, strict=True))]
    label = fields.get("label")
    for index in values:
        cells, place = [column[index] for column in columns], ",".join(index)
        if isinstance(label, str) and place:
            cells[3] = f"${{{label[1:-1]}}}_{{{place}}}$" if re.fullmatch(r"\$[^$]+\$", label) else f"{label} [{place}]"
        yield [entry_name(str(name), (*path, *index)), *cells]


def _cells(given: Any, what: str, empty: Sheet) -> dict[Labels, Any]:
    """The entries of a number, an array or a nest, by their labels."""
    found: dict[Labels, Any] = {}
    for path, leaf in leaves(given):
        array = _array(leaf, what, empty)
        counted = (tuple(map(str, range(length))) for length in array.shape * (array.size != 1))
        for index, cell in zip(itertools.product(*(axes_of(leaf) or counted)), array.flat, strict=True):
            if (*path, *index) in found:
                raise empty.error(f"{what} has the label {','.join(index)!r} twice; remove one")
            found[*path, *index] = cell
    return found


def _aligned(
    name: Any, values: dict[Labels, Any], role: str, cells: dict[Labels, Any], empty: Sheet
) -> dict[Labels, Any]:
    """The standard error, weight or label of each value."""
    if list(cells) == [()]:
        return dict.fromkeys(values, cells[()])
    ours, theirs = ({entry_name(str(name), index): index for index in indices} for indices in (values, cells))
    found = paired(list(ours), list(theirs))
    if not len(found) == len(ours) == len(theirs):
        raise empty.error(
            f"{name!r} has the values {listing(ours, 4)}, but its {role} has {listing(theirs, 4)}; make them alike"
        )
    return {index: cells[theirs[found[entry]]] for entry, index in ours.items()}


def _array(given: Any, what: str, empty: Sheet) -> Any:
    try:
        array = np.array(given, dtype=object)
    except ValueError:
        array = None
    if array is None or not all(map(_is_cell, array.flat)):
        raise empty.error(f"{what} has rows of different lengths; make them alike")
    return array


def unwrapped(found: Any, empty: Sheet) -> tuple[Any, dict[str, Any]]:
    """The targets among the variables of a file, and the variables with numbers that were passed over."""
    passed: dict[str, Any] = {}
    while isinstance(found, Mapping) and not table_lines(found, "value"):
        matrices = (*MATRICES["covariance"], *MATRICES["weights"])
        passed |= {name: item for name, item in found.items() if squeezed(name) in matrices and is_square(item)}
        found = {name: item for name, item in found.items() if passed.get(name) is not item or item is None}
        inner = [name for name, item in found.items() if _holds_the_targets(name, item, is_alone=len(found) == 1)]
        if len(inner) != 1:
            break
        empty.place += f", variable {inner[0]!r}"
        passed |= {name: item for name, item in found.items() if name != inner[0] and not _is_cell(item)}
        found = found[inner[0]]
    return found, passed


def _holds_the_targets(name: str, item: Any, *, is_alone: bool) -> bool:
    """Whether a variable wraps them all, and is not one of them."""
    if _is_cell(item):
        return False
    if not is_alone or means(name, "value") or squeezed(name) == "moments":
        return is_alone or squeezed(name) in ("targets", "moments")
    if isinstance(item, Mapping):
        return bool(table_lines(item, "value")) or not any(means(key, "value") for key in item)
    return item.ndim == 1 if isinstance(item, np.ndarray) else all(isinstance(record, Mapping) for record in item)


def is_square(item: Any) -> bool:
    rows = list(item.values()) if isinstance(item, Mapping) else item
    return is_list(rows) and len(rows) > 1 and all(not _is_cell(row) and len(row) == len(rows) for row in rows)
