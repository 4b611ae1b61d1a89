"""What a model depends on beyond its identity: files that it may read, constants, and the methods of its objects.

These are guesses, so they are compared by name, and only where two runs both know the name. State that changes as
the model runs is left out. Whatever escapes them is left to the check of stored answers.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

from talweg.objectives.identity import digest, file_digest, is_own, names_in, own_file, reached_from, text_of

MAX_BYTES = 2**28  # of a file that is hashed unasked


class Inputs:
    def __init__(self, model: Any, fixed: Mapping[str, Any]) -> None:
        folder = getattr(model, "folder", Path())
        files = {f"the file under fixed.{name}": _file(folder, value) for name, value in fixed.items()}
        files |= {path.name: path for path in getattr(model, "mentioned", list)()}
        self._files = {name: (path, _stamp(path)) for name, path in files.items() if path}
        self._digests = dict(_code(model.function)) if hasattr(model, "function") else {}
        for name, (path, _) in self._files.items():
            with contextlib.suppress(OSError):
                self._digests[name] = file_digest(path)

    def untouched(self) -> dict[str, str]:
        """A digest by name. A file that has been written since the start is the model's own log or cache."""
        written = {name for name, (path, stamp) in self._files.items() if _stamp(path) != stamp}
        return {name: found for name, found in self._digests.items() if name not in written}

    def changed_since(self, earlier: Mapping[str, str]) -> list[str]:
        return [name for name, found in self._digests.items() if earlier.get(name, found) != found]


def _file(folder: Path, value: Any) -> Path | None:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(value, str | os.PathLike) and (path := folder / value).is_file():
            return path.absolute() if path.stat().st_size <= MAX_BYTES else None
    return None


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        return (status := path.stat()).st_mtime_ns, status.st_size
    return None


def _code(function: Any) -> Iterator[tuple[str, str]]:
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    roots = [function if isinstance(function, FunctionType) else type(getattr(function, "__self__", function))]
    seen, literals = set(), functools.cache(_literals)
    for root in roots:  # the list grows
        for item in reached_from(root) if is_own(root) else ():
            if not isinstance(item, FunctionType) or item in seen:
                continue
            seen.add(item)
            if "<" not in item.__qualname__:  # lambdas and nested functions have no name of their own
                yield f"{item.__module__}.{item.__qualname__}", digest(text_of(item))
            names = names_in(item)
            modules = [vars(module) for module in map(item.__globals__.get, names) if own_file(module)]
            for space in (item.__globals__, *modules):
                for name in sorted(space.keys() & names):
                    value = space[name]
                    if is_own(type(value)) and type(value) not in roots:
                        roots.append(type(value))
                    # A counter or a switch that has moved from its written value is state.
                    if isinstance(value, int | float | str) and literals(space.get("__file__")).get(name) == value:
                        yield f"{space.get('__name__')}.{name}", digest(value)


def _literals(file: str | None) -> dict[str, Any]:
    """The numbers and texts that a file assigns to names at its top level."""
    found: dict[str, Any] = {}
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        for node in ast.parse(Path(file).read_bytes()).body if file else ():
            match node:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    match value:
                        case ast.Constant(constant):
                            found[name] = constant
                        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as constant)):
                            found[name] = -constant
    return found
