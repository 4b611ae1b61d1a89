"""The statements of a module, a notebook or an enclosing function that make each of its variables."""

from __future__ import annotations

import ast
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from talweg.objectives import parsed
from talweg.objectives.definitions import source_in, tree_of

_FILLING = {"update", "append", "extend", "insert", "setdefault", "add", "remove", "pop", "sort", "fill"}
_BLOCKS = ("body", "orelse", "handlers", "finalbody", "cases")


class Maker(NamedTuple):
    """A statement that ``binds`` a name or else fills its value, after its conditions."""

    name: str
    binds: bool
    nodes: tuple[ast.AST, ...]


Makers = defaultdict[str, list[Maker]]  # by name, in their order


def in_file(file: str | None) -> Makers:
    """A star import may bind any name."""
    stars = list[Maker]()
    found = Makers(stars.copy)
    for maker in _makers(source_in(file).tree.body):
        for makers in [stars, *found.values()] if maker.name == "*" else [found[maker.name]]:
            makers.append(maker)
    return found


def in_notebook(cells: list[str]) -> Makers:
    """A name is made by the last cell that bound it and by those since, from the variables as they were then."""
    found, fingerprint = Makers(list), functools.cache(parsed.fingerprint)
    for cell in cells:
        bound = set[str]()
        for maker in _makers(tree_of(cell).body):
            before = found[maker.name] if not maker.binds or maker.name in bound else []
            read = [earlier for name in sorted(variables(maker.nodes)) for earlier in found[name]]
            # A statement that is run again counts once, where it last ran.
            latest = {fingerprint(part.nodes): part for part in reversed([*read, *before, maker])}
            found[maker.name] = list(reversed(latest.values()))
            bound.add(maker.name)
    return found


def in_functions(functions: Iterable[ast.AST], name: str) -> list[ast.AST]:
    """Those that make a local variable, and the others from which that is made. Arguments have none."""
    left = [maker for outer in functions if isinstance(outer, parsed.FUNCTIONS) for maker in _makers(outer.body)]
    found, names = list[ast.AST](), {name}
    while due := [maker for maker in left if maker.name in names]:
        left = [maker for maker in left if maker.name not in names]
        found += (node for maker in due for node in maker.nodes)
        names = variables(found)
    return found


def variables(nodes: Iterable[ast.AST]) -> set[str]:
    """Those that they read from outside."""
    found = list(parsed.walk(nodes))
    local = {node.id for node in _targets(found)} | {node.arg for node in found if isinstance(node, ast.arg)}
    return {node.id for node in found if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)} - local


def _targets(nodes: list[ast.AST]) -> set[ast.Name]:
    """The variables of comprehensions."""
    found = parsed.walk(node.target for node in nodes if isinstance(node, ast.comprehension))
    return {node for node in found if isinstance(node, ast.Name)}


def _makers(body: Iterable[ast.stmt]) -> Iterator[Maker]:
    """What a script does to a name once it has called talweg is a switch or a use of the result, and is left out."""
    earlier, ours, has_called = set[str](), set[str](), False
    for *conditions, node in _statements(body, []):
        changed = dict(_changed_by(node))
        if any(dotted.partition(".")[0] == "talweg" for dotted in parsed.imports_in([node], "")):
            ours.update(changed)
        for name, binds in changed.items():
            if not has_called or (binds and name not in earlier):
                yield Maker(name, binds, (*conditions, node))
                earlier.add(name)
        has_called |= any(isinstance(part, ast.Call) and _base(part.func) in ours for part in parsed.walk([node]))


def _statements(body: Iterable[Any], conditions: list[ast.AST]) -> Iterator[list[ast.AST]]:
    """Each simple statement, after the headings of those that it stands in. A heading may bind a name too."""
    for node in body:
        blocks = {key: getattr(node, key, []) for key in _BLOCKS}
        if not (inner := {part for block in blocks.values() for part in block}):
            yield from ([*conditions, single] for single in parsed.singly(node))
        elif not isinstance(node, parsed.DEFINITIONS):
            heading = ast.Tuple([part for part in ast.iter_child_nodes(node) if part not in inner], ast.Load())  # type: ignore[misc]
            yield [*conditions, heading]
            for key, block in blocks.items():
                yield from _statements(block, [*conditions, heading, ast.Constant(f"in {key}")])


def _changed_by(statement: ast.AST) -> Iterator[tuple[str, bool]]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        yield parsed.bound_by(statement), True
    local = _targets(found := list(parsed.walk([statement])))
    for node in found:
        match node:
            case ast.Name(name, ast.Store()) if node not in local:
                yield name, True
            case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store()):
                yield _base(node), False
            case ast.Expr(ast.Call(ast.Attribute(owner, method))) if method in _FILLING:
                yield _base(owner), False


def _base(node: ast.AST) -> str:
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return getattr(node, "id", "")
