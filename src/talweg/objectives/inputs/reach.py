"""What functions depend on beyond their own source: the statements that make their variables, and what those name."""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import inspect
import itertools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from sys import modules
from types import FunctionType, ModuleType
from typing import Any

from talweg.objectives import parsed
from talweg.objectives.definitions import codes_in, contradicts, nodes_of, parsed_forms, source_in
from talweg.objectives.identity import digest, is_own, names_in, own_file, reached_from
from talweg.objectives.inputs.statements import Makers, in_file, in_functions, in_notebook, variables
from talweg.objectives.source import Loaded, files_imported, is_loaded

_STARTED = time.time()
_CELLS = "_ih"  # the global in which IPython keeps the cells that have run
_LOCALS = ".<locals>."
Space = dict[str, Any]  # a module's globals


class Reach:
    """``digests`` are of source, by name. What a dict, a list or an object holds in memory plays no part."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self.digests: dict[str, str] = {}
        self.nodes: list[ast.AST] = []  # all the code
        self.definitions: set[FunctionType | type] = set()
        self.globals: dict[tuple[int, str], Space] = {}  # by the id of the space that holds each, and its name
        self.modules: set[Path] = set()  # the files that hold the code, but for a config's, which are read once
        self.imported: set[Path] = set()  # the user's files that it imports only when it is called
        self._queue: list[tuple[Space, str]] = []
        self._makers: dict[int, Makers] = {}
        for function in functions:
            self._value(function)
        for space, name in self._queue:  # the list grows
            if name in space and (id(space), name) not in self.globals:
                self.globals[id(space), name] = space
                self._global(space, name)
        values = (space[name] for (_, name), space in self.globals.items())
        self.paths = {value for value in values if isinstance(value, Path)}

    def _value(self, value: Any) -> None:
        if isinstance(value := unbound(value), Loaded):
            self.nodes += value.live.statements
        if inspect.getattr_static(value, "__wrapped__", None):
            value = inspect.unwrap(value)
        value = value.__self__ if inspect.ismethod(value) else value
        root = value if isinstance(value, FunctionType | type) else type(value)
        if is_own(root) and root not in self.definitions:
            for item, form in parsed_forms(reached_from(root)).items():
                if item not in self.definitions:
                    self.definitions.add(item)
                    self._definition(item, form)

    def _definition(self, item: FunctionType | type, form: Any) -> None:
        nodes, space = nodes_of(item), _space_of(item.__module__)
        names, words = variables(part for node in nodes for part in _heading(node)), parsed.words_in(nodes)
        if isinstance(item, FunctionType):
            space, steps = item.__globals__, (s for code in codes_in(item.__code__) for s in dis.get_instructions(code))
            names |= {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
            words.update(names_in(item))
            self._closure(item)
        if not is_loaded(space):
            self.nodes += nodes
            self.modules.update(filter(None, [own_file(modules.get(item.__module__))]))
            self.imported.update(path for dotted in _imports(nodes, space) for path in files_imported(dotted))
            if item.__name__ != "<lambda>":
                self.digests[f"{item.__module__}.{item.__qualname__}"] = digest(form)
        self._follow(space, names, words)

    def _closure(self, function: FunctionType) -> None:
        """The variables of enclosing functions count like globals: by the code that they hold or that makes them."""
        code, space = function.__code__, function.__globals__
        scopes = list(itertools.accumulate(code.co_qualname.split(_LOCALS)[:-1], f"{{}}{_LOCALS}{{}}".format))
        outers = [node for scope in scopes for node in source_in(code.co_filename).definitions(scope)]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # an empty cell
                self._value(cell.cell_contents)
            if nodes := in_functions(outers, name):
                self._made_by(nodes, space, f"{scopes[-1]}.{name}", None)
                self._follow(space, variables(nodes), parsed.words_in(nodes))

    def _made_by(self, nodes: list[ast.AST], space: Space, name: str, held: Any) -> None:
        if not is_loaded(space):  # a config's modules are part of the identity, whole
            self.nodes += nodes
            self.digests[f"{space.get('__name__')}.{name}="] = digest([parsed.fingerprint(nodes), held])

    def _follow(self, space: Space, names: set[str], words: set[str]) -> None:
        """``words`` may be attributes of the modules among the ``names``."""
        if words & {"globals", "eval", "exec"}:
            body = source_in(space.get("__file__")).tree.body
            names = names | {node.name for node in body if isinstance(node, parsed.DEFINITIONS)}
        self._queue += [(space, name) for name in sorted(names)]
        own = [value for name in sorted(names) if own_file(value := space.get(name))]
        for module in own:  # the list grows, for `package.solver.RATE`
            held = vars(module)
            named = sorted(held.keys() & words if "getattr" not in words else (k for k in held if k[:2] != "__"))
            self._queue += [(held, name) for name in named]
            own += [held[name] for name in named if own_file(held[name]) and held[name] not in own]

    def _global(self, space: Space, name: str) -> None:
        self._value(value := space[name])
        if id(space) not in self._makers:
            self._makers[id(space)] = in_notebook(space[_CELLS]) if _CELLS in space else in_file(space.get("__file__"))
        makers = self._makers[id(space)][name]
        if isinstance(value, ModuleType) and not own_file(value):  # a library's options are no part of the model
            makers = [maker for maker in makers if maker.binds]
        nodes = [node for maker in makers for node in maker.nodes]
        if nodes:
            self._made_by(nodes, space, name, value if _is_outdated(space, name, nodes) else None)
        names = variables(nodes)
        if _CELLS in space:  # its makers hold those of its variables, which later cells may have used for other things
            names = {name for name in names if isinstance(space.get(name), ModuleType | Callable)}
        self._follow(space, names, parsed.words_in(nodes))
        for module, _, attribute in (dotted.rpartition(".") for dotted in _imports(nodes, space)):
            if own_file(modules.get(module)):
                self._queue.append((_space_of(module), name if attribute == "*" else attribute))


def unbound(value: Any) -> Any:
    while isinstance(value, functools.partial):
        value = value.func
    return value


def _space_of(module: str) -> Space:
    return getattr(modules.get(module), "__dict__", {})


def _imports(nodes: list[ast.AST], space: Space) -> Iterable[str]:
    return parsed.imports_in(nodes, space.get("__package__"))


def _heading(node: ast.AST) -> list[ast.AST]:
    """What a definition evaluates as it is made."""
    if isinstance(node, ast.ClassDef):
        return [*node.decorator_list, *(part for part in node.body if not isinstance(part, parsed.FUNCTIONS))]
    arguments: ast.arguments = node.args  # type: ignore[attr-defined]
    return [*getattr(node, "decorator_list", ()), *arguments.defaults, *filter(None, arguments.kw_defaults)]


def _is_outdated(space: Space, name: str, nodes: list[ast.AST]) -> bool:
    """Whether a constant was edited in its file after that had run."""
    match nodes:
        case [ast.Assign([ast.Name()], written) | ast.AnnAssign(ast.Name(), _, ast.expr() as written)]:
            if contradicts(written, space[name]) and name not in source_in(space.get("__file__")).rebound:
                with contextlib.suppress(OSError, KeyError):
                    return Path(space["__file__"]).stat().st_mtime > _STARTED
    return False
