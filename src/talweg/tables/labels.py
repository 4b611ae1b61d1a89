"""The entries of labelled arrays: how they are named, and which of a model's is which target's.

An entry is named by its labels from the outermost inwards, rows before columns: ``choices[work]``, ``P[young,work]``.
An axis without labels is counted from 0.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from talweg.space.names import array_of
from talweg.tables.cells import folded, locate

Labels = tuple[str, ...]
Branching = Callable[[Any], Iterable[tuple[Any, Any]] | None]
_Entries = dict[Labels, str]  # an array's names, by their label on each axis
_CODES = {"false": "0", "true": "1"}
_DEEPEST = 8  # a model may return a structure that holds itself


def label_text(label: Any) -> str:
    """The levels of a MultiIndex are axes, and the age 25.0 is 25."""
    if isinstance(label, tuple):
        return ",".join(map(label_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def entry_name(stem: str, labels: Sequence[str]) -> str:
    return f"{stem}[{','.join(labels)}]" if labels else stem


def axes_of(value: Any) -> tuple[Labels, ...] | None:
    """The labels along each axis of a Series, a DataFrame or an xarray; None for anything else."""
    if hasattr(value, "get_index") and hasattr(value, "dims"):
        return tuple(tuple(map(label_text, value.get_index(axis))) for axis in value.dims)
    if hasattr(value, "iloc"):
        return tuple(tuple(map(label_text, axis.tolist())) for axis in value.axes)
    return None


def branches(value: Any) -> Iterable[tuple[Any, Any]] | None:
    """The parts of a dict, a named tuple, or a list of labelled things; None for numbers and arrays."""
    if isinstance(value, Mapping):
        return value.items()
    if hasattr(value, "_fields"):
        return zip(value._fields, value, strict=True)
    is_listed = isinstance(value, list | tuple) and value and (hasattr(value[0], "iloc") or branches(value[0]))
    return enumerate(value) if is_listed else None


def leaves(value: Any, parts_of: Branching = branches, path: Labels = ()) -> Iterator[tuple[Labels, Any]]:
    """The numbers and arrays in a nest, each with the labels that lead to it."""
    if len(path) < _DEEPEST and (parts := parts_of(value)):
        for label, part in parts:
            yield from leaves(part, parts_of, (*path, label_text(label)))
    else:
        yield path, value


def paired(names: Sequence[str], labels: Sequence[str]) -> dict[str, str]:
    """The label for each name that has one: as ``locate``, then within arrays, then ``a[b]`` for ``a_b``."""
    found: dict[str, str] = locate(names, labels)
    if len(found) == len(names):
        return found
    ours, theirs = _arrays(names), _arrays(labels)
    for stem, other in locate(ours, theirs).items():
        if not all(name in found for name in ours[stem]):
            found |= _within(_entries(stem, ours[stem]), _entries(other, theirs[other]))
    # Not the entries of a bare array: a_1 may well count from 1.
    spare = {_joined(x): x for stem, xs in theirs.items() if xs[0] != f"{stem}[0]" for x in xs}
    taken = set(found.values())
    joined = locate((name for name in names if name not in found), (key for key in spare if spare[key] not in taken))
    found |= {name: spare[key] for name, key in joined.items()}
    return {name: found[name] for name in names if name in found}


def _joined(name: str) -> str:
    """``wage_mean`` for ``wage[mean]``, and for the key ``('wage', 'mean')``."""
    return "_".join(part.strip(" '") for part in re.split(r"[\[,]", name.strip("()]")))


def _arrays(names: Iterable[str]) -> dict[str, list[str]]:
    arrays: dict[str, list[str]] = {}
    for name in names:
        arrays.setdefault(array_of(name) or name, []).append(name)
    return arrays


def _entries(stem: str, names: list[str]) -> _Entries:
    """A number is an array with one entry."""
    parts = (map(folded, (name[len(stem) + 1 : -1] or "0").split(",")) for name in names)
    indices = [tuple(_CODES.get(label, label) for label in index) for index in parts]
    entries = dict(zip(indices, names, strict=True))
    return entries if len(set(map(len, indices))) == 1 else _flattened(entries)


def _axes(entries: _Entries) -> list[Labels]:
    return [tuple(dict.fromkeys(axis)) for axis in zip(*entries, strict=True)]


def _flattened(entries: _Entries) -> _Entries:
    return {(",".join(index),): name for index, name in entries.items()}


def _squeezed(entries: _Entries) -> _Entries:
    """Without axes of length 1."""
    long = [len(axis) > 1 for axis in _axes(entries)]
    return {tuple(itertools.compress(index, long)): name for index, name in entries.items()}


def _listed(entries: _Entries) -> _Entries:
    """Labels with several levels as one axis. Not a bare matrix, whose order depends on the language."""
    return entries if all(map(_counts, _axes(entries))) else _flattened(entries)


def _within(ours: _Entries, theirs: _Entries) -> dict[str, str]:
    """Pairs the entries of two arrays axis by axis, all or none."""
    is_bare = any(all(map(_counts, _axes(entries))) for entries in (ours, theirs))
    if is_bare or len(_axes(ours)) != len(_axes(theirs)):
        ours, theirs = _squeezed(ours), _squeezed(theirs)
    if is_bare and len(_axes(ours)) != len(_axes(theirs)):
        ours, theirs = _listed(ours), _listed(theirs)
    if len(_axes(ours)) != len(_axes(theirs)):
        return {}
    steps = list(map(_along, _axes(ours), _axes(theirs)))
    moved = {name: tuple(map(dict.get, steps, index, itertools.repeat(""))) for index, name in ours.items()}
    return {name: theirs[index] for name, index in moved.items()} if theirs.keys() >= set(moved.values()) else {}


def _along(ours: Labels, theirs: Labels) -> dict[str, str]:
    """By label; or in order, if one axis only counts and the other's labels cannot be taken for its positions."""
    counted, other = (ours, theirs) if _counts(ours) else (theirs, ours)
    is_apart = set(other).isdisjoint(counted) or (other[0].isdecimal() and _counts(other, int(other[0])))
    in_order = len(ours) == len(theirs) and _counts(counted) and is_apart
    return dict(zip(ours, theirs if in_order else ours, strict=True))


def _counts(axis: Labels, first: int = 0) -> bool:
    return all(label == str(place) for place, label in enumerate(axis, first))
