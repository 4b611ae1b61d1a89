"""Digests that tell whether a model is still the one whose answers a journal holds."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from talweg.objectives.definitions import codes_in, parsed_forms

LIBRARIES = tuple(
    f"{folder}{os.sep}" for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages(), Path(__file__).parents[1])
)
_DEEPEST = 100  # levels of nesting, well within the interpreter's own limit
_SIMPLE = (str, bytes, int, float, complex, PurePath, type(None))
_LARGE = 2**20  # bytes, from which a file's hash is remembered

Stamp = tuple[int, int, int]  # when a file was last written and last changed in any way, and its size


def digest(value: Any, *, as_text: bool = False) -> str:
    """A hash of the content of ``value``, the same in every process. ``as_text`` is for ``source_of``."""
    return _hash(value, {}, as_text).hex()[:16]


def files_in(path: Path) -> list[Path]:
    """The file itself, or the files in a folder."""
    files = [path, *path.rglob("*")]
    return [file for file in files if file.is_file() and "__pycache__" not in file.relative_to(path).parts]


def file_digest(path: Path) -> str:
    """A hash of a file's bytes, or of every file in a folder."""
    if path.is_dir():
        return digest({file.relative_to(path).as_posix(): file_digest(file) for file in files_in(path)})
    return (_remembered if path.stat().st_size >= _LARGE else _bytes_digest)(path.absolute(), stamp_of(path))


def _bytes_digest(path: Path, stamp: Stamp | None) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


_remembered = functools.cache(_bytes_digest)


def stamp_of(path: Path | str) -> Stamp | None:
    try:
        status = os.stat(path)  # noqa: PTH116 (quicker)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def own_file(module: Any) -> Path | None:
    """A module's file if it is the user's own code: not Python's, not an installed package's, not talweg's."""
    name = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(name, str) or name.startswith(LIBRARIES) or "site-packages" in name:
        return None
    return Path(name)


def _hash(value: Any, seen: dict[int, tuple[Any, bytes]], as_text: bool, depth: int = 0) -> bytes:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, _SIMPLE):
        return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
    if depth > _DEEPEST:
        return b""
    if id(value) not in seen:
        seen[id(value)] = value, b"cycle"  # holding the value keeps its id from being reused
        if type(value) is np.ndarray and not value.dtype.hasobject:
            total = hashlib.sha256(repr((value.dtype.str, value.shape)).encode() + value.tobytes())
        else:
            total = hashlib.sha256(
                b"".join([_hash(part, seen, as_text, depth + 1) for part in _content(value, as_text)])
            )
        seen[id(value)] = value, total.digest()
    return seen[id(value)][1]


def _content(value: Any, as_text: bool) -> list[Any]:
    """The parts of a compound value, free of addresses and of the order of hashing."""
    hashed = functools.partial(digest, as_text=as_text)
    if isinstance(value, Mapping):
        return [part for key in sorted(value, key=hashed) for part in (key, value[key])]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(hashed, value))
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type) and not is_own(value):
        return [value.__name__]
    if inspect.isroutine(value) or isinstance(value, functools.partial | type) or _wraps(value):
        return [source_of(value, as_text=as_text)]
    if hasattr(type(value), "__array__"):  # also tables, with their labels
        with contextlib.suppress(Exception):  # an array on a device, say, may refuse
            array, labels = np.asarray(value), [list(axis) for axis in getattr(value, "axes", ())]
            mask = np.ma.getmask(value) if np.ma.isMaskedArray(value) else None
            return [array.tolist() if array.dtype.hasobject else array, mask, labels]
    kind = source_of(type(value), as_text=as_text) if is_own(type(value)) else type(value).__name__
    if dataclasses.is_dataclass(value):
        return [kind, {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}]
    return [kind, _state(value)]


def _state(value: Any) -> Any:
    """What a copy of the object would be built from. Nothing is pickled."""
    if value is np.random.random.__self__:  # type: ignore[attr-defined]
        return None  # SciPy's distributions hold the global generator, which differs in every process
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:  # a lock, an open file, a connection
        return None
    return recipe if isinstance(recipe, str) else [*recipe[1:3], *(list(items or ()) for items in recipe[3:5])]


def source_of(function: Any, *, as_text: bool = False) -> Any:
    """A callable's parsed source, with that of the user's own functions and classes that it names.

    An object can state its own in ``source_text``. The values of closures and globals play no part. Older runs
    know their model by the source ``as_text``, so that form must not change.
    """
    inner = functools.partial(source_of, as_text=as_text)
    if isinstance(getattr(function, "source_text", None), str | tuple | list):
        return function.source_text if as_text else getattr(function, "parsed_source", function.source_text)
    if isinstance(function, functools.partial):
        return inner(function.func), function.args, function.keywords
    function = inspect.unwrap(function)
    if inspect.ismethod(function):
        owner = function.__self__
        return function.__name__, inner(owner if isinstance(owner, type) else type(owner))
    if not isinstance(function, FunctionType | type):
        return getattr(function, "__name__", None) or inner(type(function))
    reached = reached_from(function)
    return list(map(text_of, reached) if as_text else parsed_forms(reached).values())


def reached_from(function: Any) -> list[Any]:
    """A function or a class, and the user's own that it names, directly or not."""
    found, queue = {id(function)}, [function]
    for item in queue:
        for named in _named_by(item):
            if id(named) not in found and (is_own(named) or named.__module__ == function.__module__):
                found.add(id(named))
                queue.append(named)
    return queue


def _wraps(value: Any) -> bool:
    return inspect.getattr_static(value, "__wrapped__", None) is not None


def is_own(item: Any) -> bool:
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or own_file(module) is not None


def _named_by(item: Any) -> Iterator[Any]:
    named: list[Any]
    if isinstance(item, type):
        named = [part.fget if isinstance(part, property) else part for part in vars(item).values()]
        named += item.__bases__
    else:
        names = names_in(item)
        named = [*map(item.__globals__.get, names), *_decorated_by(item)]
        modules = set()
        for module in named:  # `solver.solve`; the list grows, for `package.solver.solve`
            if own_file(module) and module not in modules:
                modules.add(module)
                named += map(vars(module).get, names)
    for candidate in named:
        inner = inspect.unwrap(candidate) if _wraps(candidate) else candidate
        if isinstance(inner, FunctionType | type):
            yield inner


def names_in(function: FunctionType) -> list[str]:
    return [name for code in codes_in(function.__code__) for name in code.co_names]


def _decorated_by(wrapper: FunctionType) -> Iterator[FunctionType]:
    """The function inside a decorator that did not use ``functools.wraps``: its name now means the wrapper."""
    for cell in wrapper.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty cell
            inner = cell.cell_contents
            if isinstance(inner, FunctionType) and inner.__globals__.get(inner.__name__) is wrapper:
                yield inner


def text_of(item: Any) -> Any:
    if isinstance(item, type):
        return item.__qualname__  # its methods are listed on their own
    # A lambda's source is its whole line, which may also hold the budget.
    if item.__name__ != "<lambda>":
        with contextlib.suppress(OSError, TypeError, SyntaxError):
            return inspect.getsource(item)
    return [
        (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        for code in codes_in(item.__code__)
    ]
