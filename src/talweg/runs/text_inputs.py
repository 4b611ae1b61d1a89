"""The ``inputs`` of older journals, which knew functions by their text. Their form must not change."""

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


def text_inputs(model: Any, fixed: Mapping[str, Any]) -> dict[str, str]:
    folder, found = getattr(model, "folder", Path()), dict(_code(model.function)) if hasattr(model, "function") else {}
    named = {name: value for name, value in fixed.items() if isinstance(value, str | os.PathLike)}
    files = {f"the file under fixed.{name}": folder / value for name, value in named.items()}
    files |= {path.name: path for path in getattr(model, "mentioned", list)()}
    for name, path in files.items():
        with contextlib.suppress(OSError, ValueError):
            found |= {name: file_digest(path)} if path.is_file() else {}
    return found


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
