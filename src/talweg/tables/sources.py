"""Which table a setting means: its file, and the sheet and columns if it names them. And a record of what was read."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from talweg.errors import InputError, brief, listing, suggest
from talweg.tables.cells import folded, locate
from talweg.tables.formats import Workbook, opened
from talweg.tables.sheets import Sheet


class Source:
    """A setting's value: a path, an object, or ``{"file": ..., "sheet": ..., role: heading}`` for the ``roles``.

    The roles that take ``lists`` have their further columns as "name 2", "name 3" and so on.
    """

    def __init__(self, given: Any, key: str, roles: Sequence[str] = (), lists: Sequence[str] = ("name",)) -> None:
        self.key, self.given, self.sheet = key, given, None
        self.columns: dict[str, str | int] = {}
        self.listed: set[str] = set()  # the roles that were given a list
        if names_a_file(given):
            self.given, self.sheet = given["file"], given.get("sheet")
            for name in (name for name in given if name != "file"):
                if name not in ("sheet", *roles):
                    raise InputError(f"{key}: unknown key {name!r}; {suggest(name, ['sheet', *roles])}", (key, name))
                if name in lists and isinstance(given[name], list | tuple) and given[name]:
                    self.listed.add(name)
                for count, value in enumerate(given[name] if name in self.listed else [given[name]], 1):
                    if isinstance(value, bool) or not isinstance(value, str | int):
                        advice = "give a name, or a number from 1"
                        raise InputError(f"{key}.{name}: found {brief(value)}; {advice}", (key,))
                    self.columns[f"{name} {count}" if count > 1 else name] = value
            self.columns.pop("sheet", None)
        self.is_file = isinstance(self.given, str | os.PathLike)
        self.empty = Sheet(key, str(self.given) if self.is_file else "", numbered=False)
        self.others: dict[str, Sheet] = {}  # the sheets that were passed over without the user's word

    def load(self, fits: Callable[[Sheet], bool], might_fit: Callable[[Sheet], bool] = lambda sheet: False) -> Any:
        """A ``Sheet``, or the object that was given or that the file holds."""
        found = opened(Path(self.given), self.empty, fits) if self.is_file else self.given
        if hasattr(found, "reset_index") and set(found.index.names) & set(self.columns.values()):
            found = found.reset_index()
        if self.sheet is not None:
            return self._named(found)
        if not isinstance(found, Workbook):
            return found
        for title, sheet in found.items():
            if folded(title) == self.key:
                return sheet
        fitting = [t for t, sheet in found.items() if fits(sheet)] or [t for t, s in found.items() if might_fit(s)]
        if len(fitting) > 1:
            raise self.empty.error(
                f"the sheets {listing(map(repr, fitting))} could each be meant; {self.how_to(fitting[0])}"
            )
        title = next(iter(fitting or [title for title, sheet in found.items() if sheet.rows]), "")
        self.others = {other: sheet for other, sheet in found.items() if other != title}
        return found.get(title, self.empty)

    def _named(self, found: Any) -> Any:
        if not isinstance(found, Mapping):
            raise self.empty.error(f"it has no sheets; remove sheet = {self.sheet!r}")
        titles = list(found)
        title = locate([str(self.sheet)], titles).get(str(self.sheet))
        if title is None and isinstance(self.sheet, int) and 1 <= self.sheet <= len(titles):
            title = titles[self.sheet - 1]
        if title is None:
            kind = "sheet" if isinstance(found, Workbook) else "variable"
            raise self.empty.error(f"it has no {kind} {self.sheet!r}; {suggest(self.sheet, titles)}")
        self.empty.place += f", variable {title!r}"
        return found[title]

    def how_to(self, sheet: str) -> str:
        return f'name the right one, as in {self.key} = {{ file = "{Path(self.given).name}", sheet = "{sheet}" }}'


def names_a_file(given: Any) -> bool:
    file = given.get("file") if isinstance(given, Mapping) else None
    return isinstance(file, str | os.PathLike) or hasattr(file, "columns")


class Read(NamedTuple):
    """What was made of a file. The first of the ``rows`` holds headings."""

    key: str
    place: str
    how: str
    rows: list[list[Any]]


_RECORD: ContextVar[list[Read] | None] = ContextVar("record", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[Read]]:
    """Collects what is read from files meanwhile, for ``talweg check``."""
    reads: list[Read] = []
    token = _RECORD.set(reads)
    try:
        yield reads
    finally:
        _RECORD.reset(token)


def record(sheet: Sheet, how: str, rows: Iterator[list[Any]]) -> None:
    if sheet.place and (reads := _RECORD.get()) is not None:
        notes = [] if sheet.key == "targets" else sheet.notes  # those of the targets are warnings
        reads.append(Read(sheet.key, sheet.place, "; ".join([how, *notes]), list(rows)))
