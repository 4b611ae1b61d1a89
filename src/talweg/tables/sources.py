"""Which table a setting means: its file, and the sheet and columns if it names them. And a record of what was read."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from talweg.errors import InputError, brief, listing, suggest
from talweg.tables.cells import locate
from talweg.tables.formats import Workbook, opened
from talweg.tables.headings import kind_of
from talweg.tables.sheets import Sheet


class Source:
    """A setting's value: a path, an object, or ``{"file": ..., "sheet": ..., role: heading}`` for the ``roles``.

    The roles that take ``lists`` have their further columns as "name 2", "name 3" and so on.
    """

    def __init__(self, given: Any, key: str, roles: Sequence[str] = (), lists: Sequence[str] = ("name",)) -> None:
        keys = dict(given) if names_a_file(given) else {"file": given}
        self.key, self.given = key, keys.pop("file")
        self.columns: dict[str, str | int] = {}
        self.listed: set[str] = set()  # the roles that were given a list
        for role, value in keys.items():
            if role not in ("sheet", *roles):
                raise InputError(f"{key}: unknown key {role!r}; {suggest(role, ['sheet', *roles])}", (key, role))
            if role in lists and isinstance(value, list | tuple) and value:
                self.listed.add(role)
                self.columns[role] = value[0]
                self.columns |= {f"{role} {count}": item for count, item in enumerate(value[1:], 2)}
            else:
                self.columns[role] = value
        for role, item in self.columns.items():
            if isinstance(item, bool) or not isinstance(item, str | int):
                raise InputError(f"{key}.{kind_of(role)}: found {brief(item)}; give a name, or a number from 1", (key,))
        self.sheet = self.columns.pop("sheet", None)
        self.is_file = isinstance(self.given, str | os.PathLike)
        self.empty = Sheet(key, str(self.given) if self.is_file else "")
        self.others: dict[str, Sheet] = {}  # the sheets that were passed over without the user's word

    def load(self, *tests: Callable[[Sheet], Any]) -> Any:
        """A ``Sheet``, or the object that was given or that the file holds. The strictest test comes first."""
        found = opened(Path(self.given), self.empty, tests[0]) if self.is_file else self.given
        if hasattr(found, "reset_index") and set(found.index.names) & set(self.columns.values()):
            found = found.reset_index()
        if self.sheet is not None:
            return self._named(found)
        return self._fitting(found, tests) if isinstance(found, Workbook) else found

    def _fitting(self, book: Workbook, tests: Sequence[Callable[[Sheet], Any]]) -> Sheet:
        if titled := locate([self.key], book):
            return book[titled[self.key]]
        tests = [*tests, lambda sheet: sheet.numeric]
        for test in tests:
            titles = [title for title, sheet in book.items() if test(sheet)]
            if len(titles) > 1:
                raise self.empty.error(
                    f"the sheets {listing(map(repr, titles))} could each be meant; {self.how_to(titles[0])}"
                )
            if titles:
                self.others = dict(book)
                return self.others.pop(titles[0])
        return max([self.empty, *book.values()], key=lambda sheet: len(sheet.rows))

    def _named(self, found: Any) -> Any:
        if not isinstance(found, Mapping):
            raise self.empty.error(f"it has no sheets; remove sheet = {self.sheet!r}")
        titles: list[str] = list(found)
        numbered: dict[Any, str] = dict(enumerate(titles, 1))
        title = locate([str(self.sheet)], titles).get(str(self.sheet), numbered.get(self.sheet))
        if title is None:
            raise self.empty.error(f"it has no sheet or variable {self.sheet!r}; {suggest(self.sheet, titles)}")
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
