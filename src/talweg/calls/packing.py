"""The objective as it travels to each worker, once."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import marshal
import os
import pickle
import random
import re
import sys
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType
from typing import Any

import cloudpickle
import numpy as np

from talweg.calls.caller import Caller
from talweg.calls.threads import variables
from talweg.errors import InputError
from talweg.objectives.identity import is_own, names_in, own_file, reached_from
from talweg.objectives.objective import Objective

Package = Callable[[], tuple[Caller, int]]
"""Called in the worker, it gives the objective and the number of threads that a call may use."""

_IMPORTS_RANDOM = re.compile(r"""(\\n|['"])\s*(import ([\w.]+( as \w+)?, *)*|from )random\b""")  # in a source's repr


def pack(caller: Caller, threads: int) -> Package:
    return functools.partial(opened, functools.partial(pickle.loads, pickled(caller)), threads)


def opened(load: Callable[[], Caller], threads: int) -> tuple[Caller, int]:
    os.environ.update(variables(threads))  # first, since libraries read them as they are imported
    return load(), threads


def draws_from_python(objective: Objective) -> bool:
    """Whether the user's code names the global generator of ``random``, as far as it can be seen without a call."""
    found: list[Any] = []

    def inspect(value: Any) -> int | None:
        if isinstance(value, FunctionType) and is_own(value):
            for function in (item for item in reached_from(value) if isinstance(item, FunctionType)):
                found.extend(filter(_is_pythons, map(function.__globals__.get, names_in(function))))
        elif _is_pythons(value):
            found.append(value)
        return 0 if isinstance(value, np.ndarray) else None  # data need not be copied

    with contextlib.suppress(InputError):
        pickled(objective, inspect)
    return bool(found or _IMPORTS_RANDOM.search(repr(objective.model.identity())))


def _is_pythons(value: Any) -> bool:
    owner = value.__self__ if isinstance(value, MethodType | BuiltinMethodType) else value
    return owner is random or owner is random.random.__self__  # type: ignore[attr-defined]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def pickled(value: Any, persistent_id: Callable[[Any], Any] | None = None) -> bytes:
    pickler = _Pickler(buffer := io.BytesIO())
    if persistent_id:
        pickler.persistent_id = persistent_id
    try:
        with _strays_by_value():
            pickler.dump(value)
    except Exception as error:
        raise InputError(
            f"the model cannot be sent to a worker process ({error}); open files and connections inside the "
            "function, or use workers = 1 with no timeout",
            ("workers",),
        ) from None
    return buffer.getvalue()


@contextlib.contextmanager
def _strays_by_value() -> Iterator[None]:
    """Pickle by value what comes from a module that was loaded by its path, which no worker could import."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if own_file(module) and module.__name__ == name and name not in registered and not _is_importable(name):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _is_importable(name: str) -> bool:
    path, parts = None, name.split(".")
    with contextlib.suppress(Exception):  # the finders are other libraries' code
        for prefix in itertools.accumulate(parts, "{}.{}".format):
            spec = next(filter(None, (finder.find_spec(prefix, path) for finder in sys.meta_path)), None)
            if spec is None:
                return False
            path = list(spec.submodule_search_locations or ())
    return True
