"""Python source as what it does: without comments, docstrings, layout, and definitions that nothing names."""

from __future__ import annotations

import ast
import builtins
import contextlib
import hashlib
import importlib.util
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
DEFINITIONS = (*FUNCTIONS, ast.ClassDef)
_IMPORTS = (ast.Import, ast.ImportFrom)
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
_ALWAYS = ""  # the word that a statement awaits if it counts unnamed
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
            fields = {name: value for name, value in fields.items() if value not in (None, [])}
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


def imports_in(nodes: Iterable[ast.AST], package: str | None) -> Iterator[str]:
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
    if isinstance(node, _IMPORTS):
        kind: Any = type(node)
        return [kind(**vars(node) | {"names": [alias]}) for alias in node.names]
    return [node]


def bound_by(node: ast.Import | ast.ImportFrom) -> str:
    return node.names[0].asname or node.names[0].name.partition(".")[0]


def on_import(tree: ast.Module) -> list[ast.stmt]:
    """The statements that importing a module runs."""
    found: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) in _MAIN:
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
        self._bodies = {module: on_import(modules[module].tree) for module in modules}
        self._unimported, self._waiting = set(modules), dict[ast.stmt, tuple[str, str]]()
        self.words, self._kept = {name, _ALWAYS}, set[ast.stmt]()
        self._import([entry])
        while due := [node for node, (word, _) in self._waiting.items() if word in self.words]:
            self._kept.update(due)
            self.words |= words_in(due)
            self._import([dotted for node in due for dotted in imports_in([node], self._waiting.pop(node)[1])])
        if self.words & _REFLECTION:
            self._kept, self._unimported = {node for body in self._bodies.values() for node in body}, set()
            self.words |= words_in(self._kept)

    def _import(self, imported: Iterable[str]) -> None:
        """Each statement of these modules, and of their packages, waits for the word that makes it count."""
        names = {name for dotted in imported for name in itertools.accumulate(dotted.split("."), "{}.{}".format)}
        names &= self._unimported
        self._unimported -= names
        for name in names:
            body, package = self._bodies[name], self._modules[name].package
            self._waiting |= {node: (self._awaited(node), package) for node in body}
            self._import(imports_in((node for node in body if isinstance(node, _IMPORTS)), package))

    def _awaited(self, node: ast.stmt) -> str:
        if isinstance(node, DEFINITIONS) and not node.name.startswith("__") and self._only_defines(node):
            return node.name
        return bound_by(node) if isinstance(node, _IMPORTS) and not self._is_for_effect(node) else _ALWAYS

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
            takers = [*node.decorator_list, *node.bases]
            return not node.keywords and all(map(self._is_inert, takers)) and all(map(self._only_defines, node.body))
        if isinstance(node, FUNCTIONS):
            annotated = [node.args, *filter(None, [node.returns])]
            return all(map(self._is_inert, node.decorator_list)) and _calls_nothing(annotated)
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            return all(isinstance(target, ast.Name) for target in targets) and _calls_nothing([node])
        return _is_idle(node)

    def _is_inert(self, taker: ast.expr) -> bool:
        """Of a decorator or a base."""
        called = taker.func if isinstance(taker, ast.Call) else taker
        name = getattr(called, "id", getattr(called, "attr", None))
        return name in self._inert and _calls_nothing(ast.iter_child_nodes(taker))

    @property
    def statements(self) -> list[ast.stmt]:
        return list(self._kept)

    def fingerprints(self) -> tuple[str, dict[str, str]]:
        """By module. The entry's own name plays no part."""
        found, reads = {}, bool(self.words & READ_DOCSTRINGS)
        for name in self._modules.keys() - self._unimported:
            kept: list[Any] = [node for node in self._bodies[name] if node in self._kept]
            kept = [self._modules[name].tree] if reads else kept
            if kept:
                found["" if name == self._entry else name] = fingerprint(kept, docstrings=reads)
        return self._name, found


def _calls_nothing(nodes: Iterable[ast.AST]) -> bool:
    return not any(isinstance(node, ast.Call | ast.NamedExpr) for node in walk(nodes))
