"""What functions depend on beyond their own source: the statements that make their globals, and what those name."""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import inspect
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from sys import modules
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from talweg.objectives import parsed
from talweg.objectives.definitions import Source, codes_in, contradicts, nodes_of, parsed_forms, source_in
from talweg.objectives.identity import digest, is_own, names_in, own_file, reached_from
from talweg.objectives.source import Loaded, files_imported, is_loaded

_STARTED = time.time()
_FILLING = {"update", "append", "extend", "insert", "setdefault", "add", "remove", "pop", "sort", "fill"}
Space = dict[str, Any]  # a module's globals


class Reach:
    """``digests`` are of source, by name. What a dict, a list or an object holds in memory plays no part."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self.digests: dict[str, str] = {}
        self.nodes: list[ast.AST] = []  # all the code
        self.modules: set[Path] = set()  # the files that hold it, but for those of a config, which are read once
        self.imported: set[Path] = set()  # the user's files that it imports only when it is called
        self.paths: set[Path] = set()  # that globals hold
        self._seen: set[Any] = set()
        self._globals: list[tuple[Space, str]] = []
        for function in functions:
            self._value(function)
        for space, name in self._globals:  # the list grows
            if name in space and self._is_new((id(space), name)):
                self._global(space, name)

    def _is_new(self, key: Any) -> bool:
        count = len(self._seen)
        self._seen.add(key)
        return len(self._seen) > count

    def _value(self, value: Any) -> None:
        while isinstance(value, functools.partial):
            value = value.func
        if isinstance(value, Loaded):
            self.nodes += value.live.statements
        if inspect.getattr_static(value, "__wrapped__", None):
            value = inspect.unwrap(value)
        value = value.__self__ if inspect.ismethod(value) else value
        root = value if isinstance(value, FunctionType | type) else type(value)
        if is_own(root) and root not in self._seen:
            for item, form in parsed_forms(reached_from(root)).items():
                if self._is_new(item):
                    self._definition(item, form)

    def _definition(self, item: FunctionType | type, form: Any) -> None:
        nodes, is_function = nodes_of(item), isinstance(item, FunctionType)
        space: Space = getattr(item, "__globals__" if is_function else "", None) or _space_of(item.__module__)
        if not is_loaded(space):
            self.nodes += nodes
            self.modules.update(filter(None, [own_file(modules.get(item.__module__))]))
            for dotted in parsed.imports_in(nodes, space.get("__package__") or ""):
                self.imported.update(files_imported(dotted))
            if "<" not in item.__qualname__:  # lambdas and nested functions have no name of their own
                self.digests[f"{item.__module__}.{item.__qualname__}"] = digest(form)
        names, words = _variables(part for node in nodes for part in _heading(node)), parsed.words_in(nodes)
        if isinstance(item, FunctionType):
            steps = (step for code in codes_in(item.__code__) for step in dis.get_instructions(code))
            names |= {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
            words.update(names_in(item))
        self._follow(space, names, words)

    def _follow(self, space: Space, names: set[str], words: set[str]) -> None:
        """``words`` may be attributes of the modules among the ``names``."""
        if words & {"globals", "eval", "exec"}:
            names = names | {node.name for node in _source(space).tree.body if isinstance(node, parsed.DEFINITIONS)}
        self._globals += [(space, name) for name in sorted(names)]
        own = [value for name in sorted(names) if own_file(value := space.get(name))]
        for module in own:  # the list grows, for `package.solver.RATE`
            held = vars(module)
            named = sorted(held.keys() & words if "getattr" not in words else (k for k in held if k[:2] != "__"))
            self._globals += [(held, name) for name in named]
            own += [held[name] for name in named if own_file(held[name]) and held[name] not in own]

    def _global(self, space: Space, name: str) -> None:
        self._value(value := space[name])
        self.paths.update([value] if isinstance(value, Path) else ())
        source = _source(space)
        makers = [maker for maker in _makers(source) if maker.name in (name, "*")]
        if isinstance(value, ModuleType):
            makers = [maker for maker in makers if maker.binds or own_file(value)]
        nodes = [node for maker in makers for node in maker.nodes]
        if nodes and not is_loaded(space):
            self.nodes += nodes
            held = value if _is_outdated(space, source, name, nodes) else None
            self.digests[f"{space.get('__name__')}.{name}="] = digest([parsed.fingerprint(nodes), held])
        self._follow(space, _variables(nodes), parsed.words_in(nodes))
        for dotted in parsed.imports_in(nodes, space.get("__package__") or ""):
            module, _, attribute = dotted.rpartition(".")
            if own_file(modules.get(module)):
                self._globals.append((_space_of(module), name if attribute == "*" else attribute))


def _space_of(module: str) -> Space:
    return getattr(modules.get(module), "__dict__", {})


def _source(space: Space) -> Source:
    return source_in(space.get("__file__"))


def _heading(node: ast.AST) -> list[ast.AST]:
    """What a definition evaluates as it is made."""
    if isinstance(node, ast.ClassDef):
        return [*node.decorator_list, *(part for part in node.body if not isinstance(part, parsed.FUNCTIONS))]
    arguments: ast.arguments = node.args  # type: ignore[attr-defined]
    return [*getattr(node, "decorator_list", ()), *arguments.defaults, *filter(None, arguments.kw_defaults)]


def _variables(nodes: Iterable[ast.AST]) -> set[str]:
    """Those that they read from outside."""
    found = list(parsed.walk(nodes))
    targets = parsed.walk(node.target for node in found if isinstance(node, ast.comprehension))
    local = {node.id for node in targets if isinstance(node, ast.Name)}
    local |= {node.arg for node in found if isinstance(node, ast.arg)}
    return {node.id for node in found if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)} - local


def _is_outdated(space: Space, source: Source, name: str, nodes: list[ast.AST]) -> bool:
    """Whether a constant was edited in its file after that had run."""
    match nodes:
        case [ast.Assign([ast.Name()], written) | ast.AnnAssign(ast.Name(), _, ast.expr() as written)]:
            counters = (node.names for node in ast.walk(source.tree) if isinstance(node, ast.Global))
            if contradicts(written, space[name]) and not any(name in names for names in counters):
                with contextlib.suppress(OSError):
                    return Path(space["__file__"]).stat().st_mtime > _STARTED
    return False


class _Maker(NamedTuple):
    """A statement outside any function that ``binds`` a name or else fills its value, after its conditions."""

    name: str
    binds: bool
    nodes: list[ast.AST]


@functools.lru_cache(maxsize=64)
def _makers(source: Source) -> list[_Maker]:
    """What a script does to a name once it has called talweg is a switch or a use of the result, and is left out."""
    makers, ours, earlier = list[_Maker](), set[str](), set[str]()
    has_called = False
    for *conditions, node in _statements(source.tree.body, []):
        changed = dict(_changed_by(node))
        if any(dotted.partition(".")[0] == "talweg" for dotted in parsed.imports_in([node], "")):
            ours.update(changed)
        for name, binds in changed.items():
            if not has_called or (binds and name not in earlier):
                makers.append(_Maker(name, binds, [*conditions, node]))
                earlier.add(name)
        has_called |= any(isinstance(part, ast.Call) and _base(part.func) in ours for part in parsed.walk([node]))
    return makers


def _statements(body: Iterable[Any], conditions: list[ast.AST]) -> Iterator[list[ast.AST]]:
    """Each simple statement, after the headings of those that it stands in. A heading may bind a name too."""
    for node in body:
        if isinstance(node, parsed.DEFINITIONS):
            continue
        blocks = {key: getattr(node, key, []) for key in ("body", "orelse", "handlers", "finalbody", "cases")}
        if not any(blocks.values()):
            yield from ([*conditions, single] for single in parsed.singly(node))
            continue
        inner = [part for block in blocks.values() for part in block]
        heading = ast.Tuple([part for part in ast.iter_child_nodes(node) if part not in inner], ast.Load())  # type: ignore[misc]
        yield [*conditions, heading]
        for key, block in blocks.items():
            yield from _statements(block, [*conditions, heading, ast.Constant(f"in {key}")])


def _changed_by(statement: ast.AST) -> Iterator[tuple[str, bool]]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        yield parsed.bound_by(statement), True
    found = list(parsed.walk([statement]))
    local = set(parsed.walk(node.target for node in found if isinstance(node, ast.comprehension)))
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
