"""Python source as what it does: without comments, docstrings, layout, and definitions that nothing names."""

from __future__ import annotations

import ast
import builtins
import contextlib
import hashlib
import importlib.util
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
DEFINITIONS = (*FUNCTIONS, ast.ClassDef)
READ_DOCSTRINGS = {"__doc__", "getdoc", "getsource"}
# With one of these, code can reach a definition without naming it. A pickle names classes too.
_REFLECTION = {
    *("globals", "locals", "vars", "dir", "eval", "exec", "getattr", "__getattribute__", "__dict__", "__globals__"),
    *("f_globals", "getmembers", "attrgetter", "methodcaller", "modules", "import_module", "__import__"),
    *("__subclasses__", "pickle", "cloudpickle", "dill", "joblib", "read_pickle", "allow_pickle"),
}
# Decorators and bases that register what they are given nowhere.
_INERT = {
    *("cache", "lru_cache", "cached_property", "contextmanager", "dataclass", "jit", "njit", "vectorize", "setter"),
    *("NamedTuple", "TypedDict", "Enum", "Protocol", "ABC", *dir(builtins)),
}
_MAIN = {"__name__ == '__main__'", "'__main__' == __name__"}


def fingerprint(nodes: Iterable[ast.AST], *, docstrings: bool = False) -> str:
    """A hash of syntax trees. Empty fields are left out, since later versions of Python add some."""
    words, stack = [], list[Any](nodes)
    while stack:  # generated equations nest too deeply for recursion
        item = stack.pop()
        if isinstance(item, ast.Constant):
            words.append(hex(item.value) if type(item.value) is int else ascii(item.value))
        elif isinstance(item, ast.AST):
            fields = {name: _kept(item, value, docstrings) for name, value in sorted(ast.iter_fields(item))}
            fields = {name: value for name, value in fields.items() if value is not None and value != []}
            words.append(f"{type(item).__name__}({','.join(fields)})")
            stack += fields.values()
        elif isinstance(item, list):
            words.append(f"[{len(item)}]")
            stack += item
        else:
            words.append(ascii(item))
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:16]


def _kept(owner: ast.AST, value: Any, docstrings: bool) -> Any:
    if not isinstance(value, list):
        return value
    if isinstance(owner, ast.JoinedStr):  # some versions of Python pad it with empty texts
        return [part for part in value if not isinstance(part, ast.Constant) or part.value]
    return value if docstrings else [part for part in value if not _is_idle(part)]


def _is_idle(node: Any) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def walk(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """All that they hold, but for docstrings."""
    queue = list(nodes)
    for node in queue:  # the list grows
        if not _is_idle(node):
            yield node
            queue += ast.iter_child_nodes(node)


def texts_in(nodes: Iterable[ast.AST]) -> set[str]:
    return {node.value for node in walk(nodes) if isinstance(node, ast.Constant) and isinstance(node.value, str)}


def words_in(nodes: Iterable[ast.AST]) -> set[str]:
    """Whatever may name a definition: variables, attributes, imports, and texts such as ``"solver.solve"``."""
    words, plain = set[str](), set[ast.AST]()
    for node in walk(nodes):
        match node:
            case ast.Call(ast.Name("getattr"), [_, ast.Constant(), *_]):
                plain.add(node.func)  # it says what it gets
            case ast.Name(word) | ast.Attribute(_, word) | ast.keyword(str(word)) if node not in plain:
                words.add(word)
            case ast.alias(text) | ast.ImportFrom(str(text)) | ast.Constant(str(text)) if re.fullmatch(
                r"[\w.:]+", text
            ):
                words.update(re.split(r"[.:]", text))
    return words


def imports_in(nodes: Iterable[ast.AST], package: str) -> Iterator[str]:
    """Dotted names, whose last part may be no module."""
    for node in walk(nodes):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # running the file reports it, with its line
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def singly(node: ast.stmt) -> list[ast.stmt]:
    """An import of several names as one for each."""
    if isinstance(node, ast.Import):
        return [ast.copy_location(ast.Import([alias]), node) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.copy_location(ast.ImportFrom(node.module, [alias], node.level), node) for alias in node.names]
    return [node]


def bound_by(node: ast.Import | ast.ImportFrom) -> str:
    return node.names[0].asname or node.names[0].name.partition(".")[0]


def on_import(tree: ast.Module) -> list[ast.stmt]:
    """The statements that importing a module runs."""
    found: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.If) and isinstance(node.test, ast.Compare) and ast.unparse(node.test) in _MAIN:
            found += node.orelse
        elif not _is_idle(node):
            found += singly(node)
    return found


def of_module(source: str | bytes) -> str:
    """The fingerprint of a module of which anything may be used."""
    tree = ast.parse(source)
    return fingerprint([tree], docstrings=True) if words_in([tree]) & READ_DOCSTRINGS else fingerprint(on_import(tree))


class Module(NamedTuple):
    tree: ast.Module
    package: str


class Live:
    """What may run of some modules, once ``entry`` is imported and its ``name`` is called.

    Words are pooled over all modules, so neither an alias nor a star import can hide a use.
    """

    def __init__(self, modules: Mapping[str, Module], entry: str, name: str) -> None:
        self._modules, self._entry, self._name = modules, entry, name
        trees = [module.tree for module in modules.values()]
        self._inert = _INERT - {node.name for node in walk(trees) if isinstance(node, DEFINITIONS)}
        self._used = {node.id for node in walk(trees) if isinstance(node, ast.Name)}
        self.words, self._kept = {name}, set[ast.stmt]()
        self._running: dict[str, list[ast.stmt]] = {}
        self._run([entry])
        while found := [(m, node) for m, body in self._running.items() for node in body if self._is_news(node)]:
            for module, node in found:
                self._kept.add(node)
                self.words |= words_in([node])
                self._run(imports_in([node], modules[module].package))
            self._run(modules if self.words & _REFLECTION else ())

    def _run(self, imported: Iterable[str]) -> None:
        for dotted in imported:
            for name in (name for name in self._modules if f"{dotted}.".startswith(f"{name}.")):
                if name not in self._running:
                    tree, package = self._modules[name]
                    self._running[name] = body = on_import(tree)
                    self._run(imports_in((n for n in body if isinstance(n, ast.Import | ast.ImportFrom)), package))

    def _is_news(self, node: ast.stmt) -> bool:
        if node in self._kept:
            return False
        if self.words & _REFLECTION:
            return True
        if isinstance(node, DEFINITIONS):
            return node.name in self.words or node.name.startswith("__") or not self._only_defines(node)
        if isinstance(node, ast.Import | ast.ImportFrom):
            return bound_by(node) in self.words or self._is_for_effect(node)
        return True

    def _is_for_effect(self, node: ast.Import | ast.ImportFrom) -> bool:
        """A library that no code at all uses is imported for what that does."""
        top = (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        if top == "__future__" or bound_by(node) == "*":
            return True
        is_known = top in sys.stdlib_module_names or top in self._modules or bool(getattr(node, "level", 0))
        return not is_known and bound_by(node) not in self._used

    def _only_defines(self, node: ast.stmt) -> bool:
        """Whether running the statement does nothing but bind a name."""
        if isinstance(node, ast.ClassDef):
            takers, evaluated = [*node.decorator_list, *node.bases], list[Any]()
            if node.keywords or not all(map(self._only_defines, node.body)):
                return False
        elif isinstance(node, FUNCTIONS):
            takers, evaluated = node.decorator_list, [node.args, *filter(None, [node.returns])]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            return all(isinstance(target, ast.Name) for target in targets) and _calls_nothing([node])
        else:
            return _is_idle(node)
        for taker in takers:
            called = taker.func if isinstance(taker, ast.Call) else taker
            if getattr(called, "id", getattr(called, "attr", None)) not in self._inert:
                return False
            evaluated += ast.iter_child_nodes(taker)
        return _calls_nothing(evaluated)

    @property
    def statements(self) -> list[ast.stmt]:
        return list(self._kept)

    def fingerprints(self) -> tuple[str, dict[str, str]]:
        """By module. The entry's own name plays no part."""
        found, reads = {}, bool(self.words & READ_DOCSTRINGS)
        for name, body in self._running.items():
            kept: list[Any] = [self._modules[name].tree] if reads else [node for node in body if node in self._kept]
            if kept:
                found["" if name == self._entry else name] = fingerprint(kept, docstrings=reads)
        return self._name, found


def _calls_nothing(nodes: Iterable[ast.AST]) -> bool:
    return not any(isinstance(node, ast.Call | ast.NamedExpr) for node in walk(nodes))
