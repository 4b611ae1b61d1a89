"""The ways in which a run can end without a finished result."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from talweg.disclosure import masked

if TYPE_CHECKING:
    from talweg.results.result import Result

Key = tuple[str | int, ...]


class InputError(ValueError):
    """Bad input. ``key`` is the setting at fault as a path, such as ``("scan", "points")``."""

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(masked(message))
        self.key = key


class RunError(RuntimeError):
    """The input was sound, but the run could not go on."""

    def __init__(self, message: str) -> None:
        super().__init__(masked(message))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. ``result`` is the best so far, if any call had succeeded."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows in place of a traceback."""
        return [f"Interrupted: {self}"]


@contextlib.contextmanager
def blamed(place: str, *key: str | int) -> Iterator[None]:
    """Make bad input of a ``ValueError``, which says what is wrong but does not know where."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{place}: {error}", key) from None


def suggest(found: object, known: Iterable[str]) -> str:
    """The advice for an unknown name: the nearest known one, or else the list."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(found).casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    return f"choose from {listing(by_folded.values(), most=30)}" if by_folded else "remove it"


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names for a sentence, cut short when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def brief(value: object, most: int = 60) -> str:
    """A value's repr on one short line."""
    text = masked(" ".join(repr(value).split())[: most + 300])  # the last cut could leave a password unmarked
    return text if len(text) <= most else text[: most - 3] + "..."
