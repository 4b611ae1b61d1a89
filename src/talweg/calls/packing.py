"""The objective as it travels to each worker, once."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import marshal
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import cloudpickle

from talweg.calls.caller import Caller
from talweg.calls.threads import variables
from talweg.errors import InputError
from talweg.objectives import access
from talweg.objectives.identity import own_file

Package = Callable[[], tuple[Caller, int]]
"""Called in the worker, it gives the objective and the number of threads that a call may use."""


def pack(caller: Caller, threads: int) -> Package:
    return functools.partial(opened, functools.partial(pickle.loads, pickled(caller)), threads)


def opened(load: Callable[[], Caller], threads: int) -> tuple[Caller, int]:
    os.environ.update(variables(threads))  # first, since libraries read them as they are imported
    outer = (ear := access.ear()).listen(log := access.Log())
    try:
        caller = load()
    finally:
        ear.rest(outer)
    for (how, path), read in log.items():
        caller.unreported[access.LOADED if how == access.READ and path.endswith(".py") else how, path] = read
    return caller, threads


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
