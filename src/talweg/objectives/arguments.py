"""A model's further arguments: those that are fixed, kept safe from its edits, and those that ``setup`` makes."""

from __future__ import annotations

import logging
import operator
import random
import threading
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from talweg.errors import brief
from talweg.objectives.answers import Malformed, described
from talweg.objectives.identity import digest

MAX_COPIED = 2**25  # bytes of an array or a table that are copied for each call
_WATCHED_CALLS = (1, 2, 4, 8, 32, 128, 1024)  # after which what is not copied is compared with what it was


class Fixed:
    """Each call gets its own copy of arrays and tables, so that editing one in place changes no later answer.

    Other objects, and very large ones, are shared. If the model edits one, ``warnings`` and the log name it.
    """

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self.values, self.warnings = dict(values), list[str]()
        self._copied = [name for name, value in values.items() if _copy(value) is not value]
        shared = (name for name, value in values.items() if name not in self._copied and _may_change(value))
        self._watched, self._calls = dict.fromkeys(shared, ""), 0

    @property
    def is_inert(self) -> bool:
        return not (self._copied or self._watched)

    def fresh(self) -> dict[Any, Any]:
        if self._watched and not self._calls:
            self._watched = {name: digest(self.values[name]) for name in self._watched}
        return self.values | {name: _copy(self.values[name]) for name in self._copied}

    def inspect(self) -> None:
        """Call it after each call of the model."""
        self._calls += 1
        for name, before in list(self._watched.items()) if self._calls in _WATCHED_CALLS else ():
            if before and digest(self.values[name]) != before and self._watched.pop(name, ""):
                place = f"args[{name}]" if isinstance(name, int) else f"the fixed argument {name!r}"
                self.warnings.append(
                    f"The model changed {place} in place, so its answers may depend on the order of the calls. "
                    "Unless that is a cache, copy it in the model before editing it."
                )
                logging.getLogger("talweg").warning(self.warnings[-1])


def _is_table(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") and hasattr(value, "iloc")


def _copies_on_write() -> bool:
    import pandas as pd

    return int(pd.__version__.partition(".")[0]) >= 3


def _may_change(value: Any) -> bool:
    """An empty container is there to be filled: it is a cache or a log."""
    if isinstance(value, dict | list | set):
        return bool(value)
    return isinstance(value, np.ndarray | np.random.Generator | np.random.RandomState) or (
        hasattr(value, "__dict__") and not callable(value)
    )


def _copy(value: Any, depth: int = 0) -> Any:
    """With copies of the arrays and tables in it; the value itself if it holds none."""
    kind = type(value)
    if kind in (np.ndarray, np.ma.MaskedArray):
        return value.copy(order="K") if value.flags.writeable and value.nbytes <= MAX_COPIED else value
    if kind in (dict, list, tuple) and depth < 3 and len(value) <= 1000:
        items = list(value.values() if kind is dict else value)
        copies = [_copy(item, depth + 1) for item in items]
        if all(map(operator.is_, copies, items)):
            return value
        return dict(zip(value, copies, strict=True)) if kind is dict else kind(copies)
    if _is_table(value) and (_copies_on_write() or 8 * value.size <= MAX_COPIED):
        return value.copy(deep=not _copies_on_write())
    return value


class Setup:
    """Calls ``function`` once in each process, when its arguments are first needed. What it made is never pickled.

    It starts from one state of the global generators, so that draws made there are the same in every process.
    """

    _lock = threading.RLock()

    def __init__(self, function: Callable[..., Any], given: dict[str, Any], taken: frozenset[str]) -> None:
        self.function, self._given, self._taken, self._name = function, given, taken, uuid.uuid4().hex
        self._made: dict[str, Any] | None = None
        self._is_copy = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": None, "_is_copy": True}

    def with_fixed(self, changes: Mapping[str, Any]) -> Setup:
        """It runs again if it takes one of the values that change."""
        taken = {name: value for name, value in changes.items() if name in self._given}
        return Setup(self.function, self._given | taken, self._taken) if taken else self

    def arguments(self) -> dict[str, Any]:
        if self._made is None:
            with self._lock:
                if self._made is None:
                    self._made = _LAST[self._name] if self._name in _LAST else self._make()
                    if self._is_copy:
                        _LAST.clear()
                        _LAST[self._name] = self._made
        return self._made

    def _make(self) -> dict[str, Any]:
        state = np.random.get_state(), random.getstate()
        np.random.seed(0)
        random.seed(0)
        try:
            made = self.function(**{name: _copy(value) for name, value in self._given.items()})
        except Exception as error:
            raise Malformed(f"could not be set up: setup raised {brief(error, 300)}; mend it") from error
        finally:
            np.random.set_state(state[0])
            random.setstate(state[1])
        made = {} if made is None else made
        if not isinstance(made, Mapping) or not all(isinstance(name, str) for name in made):
            raise Malformed(f"could not be set up: setup returned {described(made)}; return a dict of arguments")
        for name in self._taken & set(made):
            raise Malformed(f"could not be set up: setup returned {name!r}, a parameter or a fixed value; rename it")
        return dict(made)


_LAST: dict[str, dict[str, Any]] = {}  # serves a worker that is sent its own copy of the model with every call
