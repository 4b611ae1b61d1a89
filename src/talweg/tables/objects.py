"""DataFrames, dicts, lists and arrays as the rows of a table. They also come out of JSON and MATLAB files."""

from __future__ import annotations

import contextlib
import itertools
import re
import statistics
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from talweg.errors import brief, listing, suggest
from talweg.tables.cells import are_counts, is_text, squeezed
from talweg.tables.headings import means
from talweg.tables.labels import Labels, axes_of, branches, entry_name, leaves, paired
from talweg.tables.sheets import Sheet

Lines = list[list[Any]]

MATRICES = {
    "covariance": ("covariance", "cov", "vcov", "varcov", "covmat", "covariancematrix", "v", "sigma", "omega", "s"),
    "weights": ("weights", "weight", "w", "weightingmatrix", "weightmatrix"),
}
FIELDS = ("value", "se", "weight", "label")


def sheet_of(empty: Sheet, lines: Iterable[Iterable[Any]]) -> Sheet:
    return empty.filled(enumerate(lines, 1))


def is_frame(given: Any) -> bool:
    return hasattr(given, "columns") and hasattr(given, "index")


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (hasattr(given, "__array__") and np.ndim(given) > 0)


def is_cell(item: Any) -> bool:
    return not is_list(item) and not isinstance(item, Mapping)


def is_square(item: Any) -> bool:
    rows = by_label(item).values()
    return len(rows) > 1 and all(not is_cell(row) and len(row) == len(rows) for row in rows)


def by_label(item: Any) -> dict[Any, Any]:
    """The parts of a dict or a Series by their labels, and those of a list by their places. A cell has none."""
    if isinstance(item, Mapping) or _is_labelled(item):
        return dict(item.items())
    return dict(enumerate(item)) if is_list(item) else {}


def _is_labelled(item: Any) -> bool:
    """Whether it is a Series whose index does more than count, and has each label once."""
    return hasattr(item, "iloc") and item.ndim == 1 and item.index.is_unique and _are_labels(item.index)


def _indexed(lines: Lines, index: Iterable[Any]) -> Lines:
    """The lines of a table with a label before each but the first."""
    return [[label, *line] for label, line in zip(["", *index], lines, strict=True)]


def nested_lines(rows: Mapping[Any, Any]) -> Lines:
    """The table of a dict of rows, with all the headings that any of them has."""
    cells = [dict(row.items()) for row in rows.values()]
    headings = dict.fromkeys(heading for row in cells for heading in row)
    return _indexed([list(headings), *(list(map(row.get, headings)) for row in cells)], rows)


def table_lines(given: Any, needed: str) -> Lines:
    """Of a DataFrame, a list of records, or a dict of columns one of which is ``needed``; none for anything else."""
    if is_frame(given):
        lines = [list(given.columns), *given.astype(object).where(given.notna(), None).to_numpy().tolist()]
        is_counted = given.index.dtype.kind in "iu" and not _are_labels(given.index)
        return lines if is_counted else _indexed(lines, given.index)
    if isinstance(given, list) and set(map(type, given)) == {dict}:
        headings, *rows = (line[1:] for line in nested_lines(dict(enumerate(given))))
        return [["" if heading == "_row" else heading for heading in headings], *rows]  # R's jsonlite has _row
    if not isinstance(given, Mapping):
        return []
    if given.keys() == {"schema", "data"}:  # pandas' "table"
        return table_lines(given["data"], needed)
    if is_list(given.get("columns")) and is_list(given.get("data")) and all(map(is_list, given["data"])):  # "split"
        lines, index = [given["columns"], *given["data"]], by_label(given.get("index")).values()
        return _indexed(lines, index) if len(index) == len(given["data"]) else lines
    return _from_columns(given, needed)


def _from_columns(given: Mapping[Any, Any], needed: str) -> Lines:
    """``{"name": [...], "value": [...]}``, or ``{"value": {"wage": 20}, "se": {"wage": 2}}``."""
    keys = [key for key in given if means(key, needed, loosely=True)]
    key = max(keys, key=lambda key: means(key, needed), default=None)
    if not keys or not _is_column(main := given[key]):
        return []
    partner = "se" if needed in FIELDS else "upper"
    has_partner = any(means(other, partner) for other in given)
    if isinstance(main, Mapping) or (_is_labelled(main) and has_partner):
        return _from_dicts(given, by_label(main)) if has_partner or means(key, needed) else []
    return _from_lists(given, len(main), partner)


def _from_lists(given: Mapping[Any, Any], length: int, partner: str) -> Lines:
    """Without names or the ``partner``, the lists are arrays of moments. One of another length is another variable."""
    columns = {key: list(item) for key, item in given.items() if _is_column(item) and is_list(item)}
    has_names = any(means(key, "name", loosely=True) and any(map(is_text, item)) for key, item in columns.items())
    if not has_names and not any(means(key, partner) for key in columns):
        return []
    columns = {key: item for key, item in columns.items() if len(item) == length or means(key, "name", "se")}
    return [list(columns), *map(list, itertools.zip_longest(*columns.values()))]


def _from_dicts(given: Mapping[Any, Any], main: dict[Any, Any]) -> Lines:
    if all(means(label, *FIELDS) for label in main):  # one moment's value and standard error
        return []
    errors = {key: _errors(item, main) for key, item in given.items() if means(key, "se")}
    columns = {key: column for key, item in given.items() if main.keys() & (column := by_label(item))} | errors
    labels = dict.fromkeys(itertools.chain(main, *errors.values()))
    return _indexed([list(columns), *([column.get(label) for column in columns.values()] for label in labels)], labels)


def _errors(given: Any, values: dict[Any, Any]) -> dict[Any, Any]:
    """By the labels of the values. Those without labels are in their order, or are one for all."""
    if is_cell(given):
        return dict.fromkeys(values, given)
    found = by_label(given)
    is_bare = list(found) == list(range(len(values))) and not hasattr(given, "items")
    return dict(zip(values, given, strict=True)) if is_bare else found


def _are_labels(labels: Collection[Any]) -> bool:
    return list(labels) != list(range(len(labels)))


def _is_column(item: Any) -> bool:
    """A tuple is a value and its standard error."""
    is_flat = getattr(item, "ndim", 1) == 1 and all(map(is_cell, by_label(item).values()))
    return is_flat and not is_cell(item) and not isinstance(item, tuple)


def target_lines(given: Any, empty: Sheet) -> Lines:
    if lines := table_lines(given, "value"):
        return lines
    if hasattr(given, "_asdict"):
        given = given._asdict()
    if hasattr(given, "items"):
        is_counted = not isinstance(given, Mapping) and are_counts(given.keys())
        return [["" if is_counted else "name", *FIELDS], *_entries(given, empty)]
    if not is_list(given) or not len(given):
        advice = "give a file's path, a DataFrame, or a dict of values or (value, se) pairs"
        raise empty.error(f"found {brief(given)}; {advice}")
    if all(isinstance(item, list | tuple) and 2 <= len(item) <= 3 and is_text(item[0]) for item in given):
        return [["name", "value", "se"], *map(list, given)]
    if _is_pair(given) and is_list(given[0]):
        values, errors = given
        lines = [line[1:3] for line in array_lines("targets", (), {"value": values, "se": errors}, empty)]
        if _is_labelled(values):
            return [["name", "value", "se"], *([name, *line] for name, line in zip(values.index, lines, strict=True))]
        return [["value", "se"], *lines]
    if all(map(_is_pair, given)):
        return [["value", "se"], *map(list, given)]
    array = np.squeeze(_array(given, "it", empty))
    if array.ndim > 1:
        advice = "give one number for each moment, or a pair (values, standard errors), or a dict by name"
        raise empty.error(f"found an array of shape {array.shape}; {advice}")
    return [["value"], *(["NaN" if value != value else value] for value in array.ravel().tolist())]


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2


def _entries(given: Any, empty: Sheet) -> Iterator[list[Any]]:
    """Two numbers are a value and its standard error, unless the other targets have none or it would be negative."""
    entries = [
        (name, path, entry, _fields(entry_name(str(name), path), entry, empty))
        for name, nest in given.items()
        for path, entry in leaves(nest, _labelled_parts)
    ]
    have_errors = [fields.get("se") is not None for *_, fields in entries if fields]
    seconds = (entry[1] for *_, entry, fields in entries if not fields)
    are_pairs = any(have_errors) or not (have_errors or any(isinstance(se, Real) and se < 0 for se in seconds))
    for name, path, entry, fields in entries:
        fields = fields or ({"value": entry[0], "se": entry[1]} if are_pairs else {"value": entry})
        yield from array_lines(name, path, fields, empty)


def _labelled_parts(entry: Any) -> Iterable[tuple[Any, Any]] | None:
    """The keys of a dict are labels, unless they say which number is the value or its standard error."""
    if isinstance(entry, Mapping):
        return None if any(means(key, "value", "se") or is_text(item) for key, item in entry.items()) else entry.items()
    return None if _is_pair(entry) else branches(entry)


def _fields(name: Any, entry: Any, empty: Sheet) -> dict[str, Any]:
    """A target's value, standard error, weight and label; nothing for a list of two numbers, which could be either."""
    if _is_pair(entry):
        return {"value": entry[0], "se": entry[1]}
    if isinstance(entry, Mapping) or (is_frame(entry) and any(means(heading, "se") for heading in entry.columns)):
        fields = {"value": None}
        for key, item in entry.items():
            if role := next((role for role in FIELDS if means(key, role, loosely=True)), None):
                if fields.get(role) is not None:
                    raise empty.error(f"{name!r} has two keys for its {role}; remove one")
                fields[role] = item
            elif not isinstance(item, str):
                raise empty.error(f"{name!r} has the unknown key {key!r}; {suggest(key, FIELDS)}")
        return fields
    return {} if _is_column(entry) and len(entry) == 2 and not hasattr(entry, "items") else {"value": entry}


def array_lines(name: Any, path: Labels, fields: Mapping[str, Any], empty: Sheet) -> Iterator[list[Any]]:
    """A row for each entry of an array, named ``profile[0]`` or ``P[young,work]``."""
    if all(map(is_cell, fields.values())):
        cells = [item.item() if isinstance(item, np.ndarray) else item for item in map(fields.get, FIELDS)]
        yield [entry_name(str(name), path), *cells]
        return
    values = _cells(fields["value"], f"the value of {name!r}", empty)
    if not values:
        raise empty.error(f"{name!r} is an empty array; remove it")
    errors, weights, labels = (_aligned(name, values, role, fields.get(role), empty) for role in FIELDS[1:])
    if isinstance(label := fields.get("label"), str):
        labels = {index: _subscripted(label, ",".join(index)) for index in values}
    for index, value in values.items():
        yield [entry_name(str(name), (*path, *index)), value, errors[index], weights[index], labels[index]]


def _subscripted(label: str, place: str) -> str:
    if not place:
        return label
    return f"${{{label[1:-1]}}}_{{{place}}}$" if re.fullmatch(r"\$[^$]+\$", label) else f"{label} [{place}]"


def _cells(given: Any, what: str, empty: Sheet) -> dict[Labels, Any]:
    """The entries of a number, an array or a nest, by their labels."""
    found: list[tuple[Labels, Any]] = []
    for path, leaf in leaves(given):
        array = _array(leaf, what, empty)
        counted = (tuple(map(str, range(length))) for length in array.shape if array.size != 1)
        indices = ((*path, *index) for index in itertools.product(*(axes_of(leaf) or counted)))
        found += zip(indices, array.flat, strict=True)
    if len(cells := dict(found)) < len(found):
        twice = ",".join(statistics.mode(index for index, _ in found))
        raise empty.error(f"{what} has the label {twice!r} twice; remove one")
    return cells


def _aligned(name: Any, values: dict[Labels, Any], role: str, given: Any, empty: Sheet) -> dict[Labels, Any]:
    """The standard error, weight or label of each value."""
    cells = _cells(given, f"the {role} of {name!r}", empty)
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
    with contextlib.suppress(ValueError):
        if all(map(is_cell, (array := np.array(given, dtype=object)).flat)):
            return array
    raise empty.error(f"{what} has rows of different lengths; make them alike")


def unwrapped(found: Any, empty: Sheet) -> tuple[Any, dict[str, Any]]:
    """The targets among the variables of a file, and the variables with numbers that were passed over."""
    passed: dict[str, Any] = {}
    while isinstance(found, Mapping) and not table_lines(found, "value"):
        words = (*MATRICES["covariance"], *MATRICES["weights"])
        matrices = {name: item for name, item in found.items() if squeezed(name) in words and is_square(item)}
        found = {name: item for name, item in found.items() if name not in matrices}
        passed |= matrices
        arrays = {name: item for name, item in found.items() if not is_cell(item)}
        inner = [name for name in arrays if squeezed(name) in ("targets", "moments") or _is_wrapper(name, found)]
        if len(inner) != 1:
            break
        empty.place += f", variable {inner[0]!r}"
        found = arrays.pop(inner[0])
        passed |= arrays
    return found, passed


def _is_wrapper(name: str, variables: Mapping[str, Any]) -> bool:
    """Whether a variable is the only one, and holds the targets rather than being one of them."""
    item = variables[name]
    if len(variables) > 1:
        return False
    if means(name, "value") or table_lines(item, "value"):
        return True
    if isinstance(item, Mapping):
        return not any(means(key, "value") for key in item)
    return isinstance(item, np.ndarray) and item.ndim == 1
