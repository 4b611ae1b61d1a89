"""Loads "model.py:loss" and "package.module:function".

A model file and the modules beside it that it imports are read once, as text. That text is what runs,
what the journal's identity covers, and what travels to workers, so an edit during a run changes nothing.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import importlib
import importlib.abc
import importlib.util
import inspect
import sys
import threading
import time
import traceback
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from talweg.errors import InputError, brief, suggest
from talweg.objectives import access, parsed


class _Text(NamedTuple):
    path: Path
    source: str


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.ExecutionLoader):
    """Serves modules from the texts that were read, and so never from stale bytecode."""

    def __init__(self) -> None:
        self.texts: dict[str, _Text] = {}
        self.awaited: set[str] = set()  # not imported yet; a later import or reload by the user reads the file
        self.code: _Code | None = None  # whose modules the names stand for

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self.awaited:
            return None
        return importlib.util.spec_from_file_location(fullname, self.texts[fullname].path, loader=self)

    def exec_module(self, module: ModuleType) -> None:
        modules = {}
        if self.code and module.__name__ in self.code.files:
            vars(module)["__builtins__"], modules = self.code.builtins, self.code.modules
        modules[module.__name__] = module
        try:
            super().exec_module(module)
        except BaseException:
            del modules[module.__name__]
            raise
        self.awaited.discard(module.__name__)

    def get_filename(self, fullname: str) -> str:
        return str(self.texts[fullname].path)

    def get_source(self, fullname: str) -> str:
        return self.texts[fullname].source

    def is_package(self, fullname: str) -> bool:
        return self.texts[fullname].path.name == "__init__.py"


_IMPORTER = _Importer()
_LOCK = threading.RLock()  # runs in several threads may each have a module of one name


class _Code:
    """The module ``entry``, and all that it imports from ``root``: by name, a path under the root and a text."""

    def __init__(self, root: Path, entry: str, files: dict[str, tuple[str, str]]) -> None:
        self._root, self._entry, self.files = root, entry, files
        self.path = root / Path(files[entry][0]).parts[0]  # the file, or its outermost package
        self.modules: dict[str, ModuleType] = {}
        self.builtins = vars(builtins) | {"__import__": self._import}
        with _LOCK:
            if _IMPORTER not in sys.meta_path:
                sys.meta_path.insert(0, _IMPORTER)
            if str(root) not in sys.path:  # for compiled modules, and imports by a computed name
                sys.path.append(str(root))
            self._take_names()
            self.loaded_at, self.on_import, ear = time.time_ns(), access.Log(), access.ear()
            outer = ear.listen(self.on_import)
            try:
                self.module = importlib.import_module(entry)
            finally:
                ear.rest(outer)

    def live(self, name: str) -> parsed.Live:
        return parsed.Live(self._parsed, self._entry, name)

    @functools.cached_property
    def _parsed(self) -> dict[str, parsed.Module]:
        files = self.files.items()
        return {name: parsed.Module(ast.parse(text), _package(name, Path(path))) for name, (path, text) in files}

    def _take_names(self) -> None:
        _IMPORTER.code = self
        for name, (path, source) in self.files.items():
            _IMPORTER.texts[name] = _Text(self._root / path, source)
            if name in self.modules:
                sys.modules[name] = self.modules[name]
            else:
                _IMPORTER.awaited.add(name)
                sys.modules.pop(name, None)

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        """An import inside a function finds this code's own module, whatever has been loaded since."""
        if not level and name.partition(".")[0] not in self.files:
            return builtins.__import__(name, globals, locals, fromlist, level)
        with _LOCK:
            if _IMPORTER.code is not self:
                self._take_names()
            return builtins.__import__(name, globals, locals, fromlist, level)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Code, (self._root, self._entry, self.files)


class Loaded:
    """A function from a user's file, which is pickled as the file's text and its folder.

    A cluster pool redirects that folder to its own copy, and ``__file__`` follows.
    """

    def __init__(self, code: _Code, name: str) -> None:
        self._code, self.path, self.__name__ = code, code.path, name
        self.__wrapped__ = getattr(code.module, name)  # gives it the function's signature
        self.source_text = name, sorted(source for _, source in code.files.values())
        self.loaded_at, self.on_import = code.loaded_at, code.on_import

    @functools.cached_property
    def live(self) -> parsed.Live:
        return self._code.live(self.__name__)

    @functools.cached_property
    def parsed_source(self) -> Any:
        return self.live.fingerprints()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Loaded, (self._code, self.__name__)


class Sources:
    """Finds what one config names. Each file runs once, however many functions come from it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._codes: dict[str, _Code | None] = {}

    def load(self, reference: Any, key: tuple[str, ...]) -> Any:
        """The function or class that ``reference`` names; ``key`` is the setting that holds it."""
        setting = ".".join(key)
        where, _, name = str(reference).rpartition(":")
        where, name = where.strip(), name.strip().removesuffix("()")
        if not where or not name.isidentifier():
            raise InputError(
                f'{setting}: found {brief(reference)}; name a file and a function, as in "model.py:loss"', key
            )
        try:
            with _LOCK:
                if where not in self._codes:
                    self._codes[where] = self._read(where)
            code = self._codes[where]
            module = code.module if code else importlib.import_module(where)
        except _Missing as error:
            raise InputError(f"{setting}: {error}", key) from None
        except (Exception, SystemExit) as error:
            raise InputError(f"{setting}: {_import_failure(where, error)}", key) from None
        found = getattr(module, name, None)
        if not callable(found):
            raise InputError(f"{setting}: {where} has no function {name!r}; {_offer(name, module)}", key)
        return Loaded(code, name) if code and not isinstance(found, type) else found

    def _read(self, where: str) -> _Code | None:
        """None for a module that is installed, and not the user's own file."""
        if not all(part.isidentifier() for part in where.split(".")) or where.endswith(".py"):
            path = (self._folder / Path(where.replace("\\", "/")).expanduser()).resolve()
            if not path.is_file():
                near = [file.name for file in path.parent.glob("*.py")]
                advice = suggest(path.name, near) if near else "give its path from the config's folder"
                raise _Missing(f"there is no file {path}; {advice}")
            if path.suffix != ".py":
                raise _Missing(f"{path.name} is not a Python file; run another language with the key 'command'")
            own = path.stem.isidentifier() and _is_free(path.stem, path.parent)
            entry = path.stem if own else "_talweg_" + path.stem.replace(".", "_")
            return _Code(path.parent, entry, _gather(path.parent, {entry: path}))
        if (modules := _modules(self._folder, where)).get(where, self._folder).is_file():
            return _Code(self._folder, where, _gather(self._folder, modules))
        if not importlib.util.find_spec(top := where.partition(".")[0]):
            raise _Missing(f"there is no module {top!r}, installed or beside the config; a file's name ends in .py")
        return None


class _Missing(Exception):
    pass


def _is_free(name: str, root: Path) -> bool:
    """Whether a file under ``root`` may take a module's name without displacing a library."""
    if name in _IMPORTER.texts:
        return True
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:  # __main__
        return False
    return spec is None or spec.origin is None or root in Path(spec.origin).parents[:2]


def _modules(root: Path, dotted: str) -> dict[str, Path]:
    """The files under ``root`` that importing ``dotted`` runs. A bare folder gets an empty ``__init__``."""
    parts, found = dotted.split("."), {}
    for depth in range(1, len(parts) + 1):
        stem = root.joinpath(*parts[:depth])
        package, module = stem / "__init__.py", stem.parent / f"{stem.name}.py"
        if module.is_file() and not package.is_file():
            found[".".join(parts[:depth])] = module
        elif stem.is_dir():
            found[".".join(parts[:depth])] = package
    return found if any(path.is_file() for path in found.values()) and _is_free(parts[0], root) else {}


def _gather(root: Path, first: dict[str, Path]) -> dict[str, tuple[str, str]]:
    files: dict[str, tuple[str, str]] = {}
    queue = list(first.items())
    for name, path in queue:
        if name not in files:
            source = importlib.util.decode_source(path.read_bytes()) if path.is_file() else ""
            files[name] = path.relative_to(root).as_posix(), source
            for imported in parsed.imports_in([ast.parse(source, path)], _package(name, path)):
                queue.extend(_modules(root, imported).items())
    return files


def _package(module: str, path: Path) -> str:
    return module if path.name == "__init__.py" else module.rpartition(".")[0]


def is_loaded(space: dict[str, Any]) -> bool:
    """Whether these are the globals of a config's module."""
    return space.get("__loader__") is _IMPORTER


def files_imported(dotted: str) -> list[Path]:
    """The user's files that an import would run. None of them is run."""
    with contextlib.suppress(ImportError, OSError, SyntaxError, ValueError):
        spec = importlib.util.find_spec(dotted.partition(".")[0])
        for place in map(Path, (spec.submodule_search_locations or [spec.origin or ""]) if spec else []):
            if place.is_absolute() and not access.is_foreign(str(place)):
                root = place.parent
                return [root / path for path, _ in _gather(root, _modules(root, dotted)).values()]
    return []


def _offer(name: str, module: ModuleType) -> str:
    own = [key for key, item in vars(module).items() if callable(item) and inspect.getmodule(item) in (module, None)]
    return suggest(name, own) if own else "define it there"


def _import_failure(where: str, error: BaseException) -> str:
    """The error, with the last line of the user's own code that led to it."""
    texts = {str(text.path): text.source for text in _IMPORTER.texts.values()}
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in texts]
    what, place = f"{type(error).__name__}: {error}", ""
    if isinstance(error, SyntaxError):
        what = f"{type(error).__name__}: {error.msg}"
        place = f"\n  {error.filename}:{error.lineno}: {(error.text or '').strip()}" if error.filename else ""
    elif frames:
        file, line = frames[-1].filename, frames[-1].lineno or 1
        place = f"\n  {file}:{line}: " + texts[file].split("\n")[line - 1].strip()
    advice = "Mend it and run again."
    if isinstance(error, ModuleNotFoundError):
        advice = f"Install it for {sys.executable}, or put it beside the model."
    elif isinstance(error, FileNotFoundError):
        advice = 'A file beside the model is Path(__file__).parent / "name", whichever folder is current.'
    elif isinstance(error, SystemExit):
        advice = 'Put what the file does as a script under: if __name__ == "__main__":'
    return f"{where} failed while being imported: {what}{place}\n{advice}"
