"""Finds the parsed source of functions and classes that are already in memory."""

from __future__ import annotations

import ast
import contextlib
import functools
import inspect
import linecache
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from talweg.objectives.parsed import DEFINITIONS, READ_DOCSTRINGS, fingerprint

_FAR = 10**7  # a line that no file has
_UNREADABLE = (SyntaxError, ValueError, RecursionError)


class Source:
    """A file or a notebook's cell. It may have been edited since it ran, so functions are found by their bytecode."""

    def __init__(self, text: str) -> None:
        self.tree, self._codes = tree_of(text), defaultdict[str, list[CodeType]](list)
        self._lines: dict[int, Any] = {}
        self.rebound: set[str] = set()  # the globals that its functions assign to
        for number, node in enumerate(ast.walk(self.tree), _FAR):
            if isinstance(node, ast.Lambda):  # several may share a line
                node.lineno, node.end_lineno, node.col_offset, node.end_col_offset = number, number, 0, 0
                self._lines[number] = node
            elif isinstance(node, DEFINITIONS):
                self._lines[min(part.lineno for part in (node, *node.decorator_list))] = node
            elif isinstance(node, ast.Global):
                self.rebound.update(node.names)
        with contextlib.suppress(*_UNREADABLE), warnings.catch_warnings(action="ignore"):
            for code in codes_in(compile(self.tree, "", "exec", dont_inherit=True)):
                self._codes[code.co_qualname].append(code)

    def function(self, function: FunctionType) -> list[ast.AST]:
        code = function.__code__
        twins = [twin for twin in self._codes[code.co_qualname] if _bytecode(twin) == _bytecode(code)]
        lines = sorted((twin.co_firstlineno for twin in twins), key=lambda line: line != code.co_firstlineno)
        return [node for node in map(self._lines.get, lines) if node and _has_defaults(function, node.args)][:1]

    def definitions(self, qualname: str) -> list[ast.AST]:
        """Those of that name. A class's body is compiled like a function."""
        return [self._lines[code.co_firstlineno] for code in self._codes[qualname]]


def tree_of(text: str) -> ast.Module:
    """Empty if the text is no Python."""
    with contextlib.suppress(*_UNREADABLE), warnings.catch_warnings(action="ignore"):
        return ast.parse(text)
    return ast.Module([], [])


def _has_defaults(function: FunctionType, arguments: ast.arguments) -> bool:
    written = [*arguments.defaults, *filter(None, arguments.kw_defaults)]
    held = _defaults(function)
    return len(written) == len(held) and not any(map(contradicts, written, held))


def contradicts(written: ast.expr, value: Any) -> bool:
    """Whether the source has a plain number or text, and memory has another."""
    if isinstance(getattr(written, "operand", written), ast.Constant):
        with contextlib.suppress(ValueError):
            return repr(ast.literal_eval(written)) != repr(value)
    return False


_parsed = functools.lru_cache(maxsize=64)(Source)


def source_in(file: str | None) -> Source:
    linecache.checkcache(file := file or "")
    return _parsed("".join(linecache.getlines(file)))


def codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def _bytecode(outer: CodeType) -> list[Any]:
    return [
        (code.co_code, code.co_names, code.co_varnames, code.co_freevars, list(map(_constant, code.co_consts)))
        for code in codes_in(outer)
    ]


def _constant(value: Any) -> Any:
    if isinstance(value, frozenset):
        return sorted(map(ascii, value))
    return None if isinstance(value, CodeType) else ascii(value)


def nodes_of(item: FunctionType | type) -> list[ast.AST]:
    """Its definition; nothing if that cannot be found."""
    if isinstance(item, FunctionType):
        return source_in(item.__code__.co_filename).function(item)
    files = [getattr(sys.modules.get(item.__module__), "__file__", None)]
    files += [method.__code__.co_filename for method in _methods(item)]  # which name a notebook's cell
    return next(filter(None, (source_in(file).definitions(item.__qualname__) for file in files)), [])


def _methods(kind: type) -> list[FunctionType]:
    return [inspect.unwrap(part) for part in vars(kind).values() if isinstance(part, FunctionType)]


def parsed_forms(items: list[Any]) -> dict[Any, Any]:
    """What stands for each function or class: its parsed source, or else its bytecode."""
    nodes = {item: nodes_of(item) for item in items}
    functions = [item for item in items if isinstance(item, FunctionType)]
    reads = any(READ_DOCSTRINGS.intersection(code.co_names) for item in functions for code in codes_in(item.__code__))
    # The methods that a dataclass is given differ between versions of Python, and follow from its source.
    methods = [method for item in items if isinstance(item, type) and nodes[item] for method in _methods(item)]
    generated = {method for method in methods if method.__code__.co_filename == "<string>"}
    kept = (item for item in items if item not in generated)
    return {item: fingerprint(nodes[item], docstrings=reads) if nodes[item] else _compiled_form(item) for item in kept}


def _compiled_form(item: Any) -> Any:
    if isinstance(item, type):
        return item.__qualname__
    return _bytecode(item.__code__), [value for value in _defaults(item) if isinstance(value, int | float | str)]


def _defaults(function: FunctionType) -> list[Any]:
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
