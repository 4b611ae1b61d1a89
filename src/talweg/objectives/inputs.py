"""What a model depends on beyond its identity: the files that it reads, and the code that makes its globals.

Their names begin with ``code:``; with ``file:`` and a place, for a file that can be found from that alone; or with
``named:`` and a hash of a text in the code or under ``fixed`` that may be a file's name.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import os
import re
import time
import tomllib
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talweg import files
from talweg.errors import listing
from talweg.objectives import access, parsed, places
from talweg.objectives.access import Log, Read
from talweg.objectives.identity import digest, files_in, own_file, source_of, stamp_of
from talweg.objectives.reach import Reach
from talweg.objectives.source import Loaded
from talweg.objectives.watch import ABSENT, ANY, MIXED, OWN, Role, Watched, content

if TYPE_CHECKING:
    from talweg.settings import Settings

CODE, FILE, NAMED = KINDS = ("code:", "file:", "named:")
MAX_BYTES = 2**28  # of a file that is hashed on a guess
_FILE_NAME = re.compile(r"[^\n\0*?<>|{}]{1,250}\.[A-Za-z]\w{0,7}")
_LOOKS = {"exists", "is_file", "isfile"}  # which the hook does not hear
_SCRIPTS = {".r", ".jl", ".m", ".py", ".do", ".ado", ".sh", ".mod", ".gms", ".pl", ".awk", ".js", ".bat", ".ps1"}
_OUTPUTS = {"journal.jsonl", *(name for key, name in vars(files).items() if key.isupper() and isinstance(name, str))}
_RECENT = 3 * 10**9  # nanoseconds, more than the coarsest file system rounds by
_PATIENCE = 20  # times as long as a look at all files takes passes before the next

_CACHED: weakref.WeakKeyDictionary[Any, dict[Path, Any]] = weakref.WeakKeyDictionary()
"""By function, the stamps of files that it has read once in this process, and may not open again for a later run."""


class Inputs:
    """Nothing is read until it is first used, which must be before the model's first call."""

    def __init__(self, model: Any, settings: Settings, project: Path | None, warnings: list[str]) -> None:
        self._model, self._settings, self._config_folder, self._warnings = model, settings, project, warnings
        self._begun = False

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_model", "_settings", "_config_folder", "_warnings")} | {
            "_begun": False
        }

    def begin(self) -> None:
        if self._begun:
            return
        settings, function = self._settings, getattr(self._model, "function", None)
        slopes = {key: given for key in ("gradient", "jacobian") if callable(given := getattr(settings, key))}
        given = [function, settings.setup, *slopes.values(), *settings.fixed.values(), *settings.args]
        functions = [item for item in given if callable(item)]
        self._reach, self._started = Reach(functions), time.time_ns()
        self._loaded = min((item.loaded_at for item in functions if isinstance(item, Loaded)), default=self._started)
        self._digests = {CODE + name: found for name, found in self._reach.digests.items()}
        self._digests |= {f"{CODE}the {key}": digest(source_of(given)) for key, given in slopes.items()}
        self._project = self._folder_of(function)
        self._places, self._out = places.Places(self._project), settings.out and _whole(settings.out)
        self._files: dict[Path, Watched] = {}
        self._names: dict[Path, set[str]] = {}  # under which each is stored
        self._guesses: dict[str, Path] = {}
        self._written, self._listed = set[Path](), set[Path]()
        self._unheard: list[Watched] = []  # what may be read without a sign
        self._young: list[Watched] = []  # not steady yet
        self._edited: set[Path] = set()
        self._next_sweep, self._cached, self._inherited = 0.0, dict[Path, Any](), set[Path]()
        self.news = 1  # counts the changes of `untouched`
        self._declare()
        self._guess()
        self._guess_in_folders()
        self._inherit(function)
        for item in (item for item in functions if isinstance(item, Loaded)):
            self.review(item.on_import)
        self._begun = True

    def _folder_of(self, function: Any) -> Path:
        file = None if isinstance(function, Loaded) else own_file(inspect.getmodule(_innermost(function)))
        return _whole(file.parent if file else getattr(self._model, "folder", self._config_folder or Path()))

    def _declare(self) -> None:
        """The identity holds ``data`` and a command's files, so they are only watched."""
        for path in (file for given in self._settings.data for file in files_in(_whole(given))):
            self._unheard.append(self._watch(path, Role.READ, None))
        listed = getattr(self._model, "listed", [])
        for path in map(_whole, getattr(self._model, "mentioned", list)()):
            is_script = path.suffix.lower() in _SCRIPTS or (path in listed and os.access(path, os.X_OK))
            if path in self._files or self._is_ours(path):
                continue
            if path in listed or is_script:
                self._unheard.append(file := self._watch(path, Role.READ, None if path in listed else self._name(path)))
                file.steady = is_script and path in listed
            elif _is_worth_a_guess(path):
                self._unheard.append(self._watch(path, Role.GUESSED, self._name(path)))
        for path in map(_whole, self._reach.imported):
            self._watch(path, Role.READ, self._name(path))

    def _guess(self) -> None:
        """For what compiled code reads, what a script read before the run, and what is only looked for."""
        nodes, fixed = self._reach.nodes, [*self._settings.fixed.values(), *self._settings.args]
        texts = {os.fspath(value) for value in fixed if isinstance(value, str | Path) and len(str(value)) < 1000}
        texts.update(filter(_FILE_NAME.fullmatch, parsed.texts_in(nodes)))
        looks = bool(_LOOKS & parsed.words_in(nodes))
        for text in sorted(texts):
            for place, path in enumerate(dict.fromkeys(_whole(root / text) for root in (self._project, Path()))):
                self._guesses[name := NAMED + digest([place, text])] = path
                is_missed = looks and _FILE_NAME.fullmatch(text) and not os.path.lexists(path)
                if (is_missed or _is_worth_a_guess(path)) and not self._is_ours(path):
                    is_new, file = path not in self._files, self._watch(path, Role.GUESSED, name)
                    self._unheard += [file] if is_new else []

    def _guess_in_folders(self) -> None:
        """A path is often put together from a folder's name and a file's."""
        texts = {text for text in parsed.texts_in(self._reach.nodes) if len(text) < 250} | {
            os.fspath(value) for value in self._settings.fixed.values() if isinstance(value, str | Path)
        }
        parts = self._reach.paths.union(map(Path, texts))
        paths = {_whole(root / part) for root in (self._project, Path()) for part in parts}
        folders = list(filter(os.path.isdir, paths))
        joined = {_whole(folder / text) for text in filter(_FILE_NAME.fullmatch, texts) for folder in folders}
        for path in sorted(joined | set(map(_whole, self._reach.paths))):
            if path not in self._files and _is_worth_a_guess(path) and not self._is_ours(path):
                self._unheard.append(self._watch(path, Role.GUESSED, self._name(path)))

    def _inherit(self, function: Any) -> None:
        with contextlib.suppress(TypeError):  # not everything can be a weak key
            self._cached = _CACHED.setdefault(_innermost(function), {})
        for path, stamp in list(self._cached.items()):
            if stamp_of(path):
                file = self._watch(path, Role.GUESSED, self._name(path))
                self._inherited.add(path)
                if file.stamp != stamp:
                    file.digest = MIXED  # unless it is read again
                    self._store(file)

    def _name(self, path: Path) -> str:
        return FILE + self._places.name(path)

    def _is_ours(self, path: Path) -> bool:
        """A config, or one of talweg's files in this run's folder or its baseline's."""
        out = self._out or self._project / "runs" / files.folder_name(self._project.name)
        homes = [out, *(folder.parent for folder in out.parents if folder.name in _OUTPUTS)]
        if any(path.parent.is_relative_to(home) and path.relative_to(home).parts[0] in _OUTPUTS for home in homes):
            return True
        with contextlib.suppress(OSError, ValueError):
            table = tomllib.loads(path.read_text(encoding="utf-8-sig")) if path.suffix == ".toml" else {}
            models = (table.get(key) for key in ("objective", "model", "residuals", "conditions"))
            return "parameters" in table and ("command" in table or any(":" in m for m in models if isinstance(m, str)))
        return False

    def _watch(self, path: Path, role: Role, name: str | None) -> Watched:
        if path not in self._files:
            self._files[path], self._names[path] = Watched(path, role), set()
            self._young.append(self._files[path])
        self._names[path].update(filter(None, [name]))
        self._store(self._files[path])
        return self._files[path]

    def _store(self, file: Watched) -> None:
        names = self._names[file.path]
        if file.digest == MIXED and not names:
            names.add(self._name(file.path))
        for name in names:
            self.news += self._digests.get(name) != file.digest
            self._digests[name] = file.digest
        (self._edited.add if file.edited else self._edited.discard)(file.path)

    def untouched(self) -> dict[str, str]:
        """A digest by name. A file that turns out to be the model's own log or cache has one that says so."""
        self.begin()
        return dict(self._digests)

    def changed_since(self, earlier: Mapping[str, str]) -> list[str]:
        """Names to show. Once the model has been called, it also knows a file that is now read from another folder."""
        self.begin()
        changed, found = [], dict[Path, str]()
        for name, before in earlier.items():
            path = self._guesses.get(name)
            if name.startswith(FILE):
                path = self._places.path(name.removeprefix(FILE), [*self._files, *self._guesses.values()])
            if path:
                found[path] = before
            now = self._now(path) if path or name.startswith(FILE) else self._digests.get(name, before)
            if before == MIXED or (now != before and OWN not in (before, now)):
                changed.append(self._shown(path) if path else places.shown(name.partition(":")[2] or name).rstrip("="))
        for path in (path for path, file in self._files.items() if path not in found and file.role is Role.READ):
            twins = {before for other, before in found.items() if other.name == path.name}
            if twins and not twins & {OWN, self._files[path].digest} and self._files[path].digest not in (OWN, ABSENT):
                changed.append(self._shown(path))
        return list(dict.fromkeys(changed))

    def _now(self, path: Path | None) -> str:
        if not path:
            return ABSENT
        if not (file := self._files.get(path)) or path in self._inherited:
            return OWN if self._is_written(path) else content(path)
        return file.digest if file.digest == OWN or content(path) == file.digest else MIXED

    def _shown(self, path: Path) -> str:
        return places.shown(self._places.name(path))

    def _is_written(self, path: Path) -> bool:
        return path in self._written or not self._written.isdisjoint(path.parents)

    def review(self, log: Log | None, began: float = -math.inf) -> None:
        """Take in what a call did with files. If it worked, it ``began`` then, on the monotonic clock."""
        due = list(self._hear(log)) if log else []
        if self._unheard and (self._model.isolated or time.monotonic() > self._next_sweep):
            start, is_time = time.thread_time(), time.monotonic() > self._next_sweep
            for file in self._unheard if is_time else (f for f in self._unheard if f.path.suffix.lower() in _SCRIPTS):
                self._look(file, began)
            if is_time:
                self._next_sweep = time.monotonic() + _PATIENCE * (time.thread_time() - start)
        if due := due + self._young:
            for file in due:
                self._look(file, began)
            self._young = list({file.path: file for file in due if not file.steady}.values())

    def _look(self, file: Watched, began: float) -> None:
        before = file.digest, file.edited
        file.look(began)
        if (file.digest, file.edited) != before:
            self._store(file)
            if file.digest == MIXED and file.role is Role.GUESSED:
                self._warnings.append(
                    f"{self._shown(file.path)} changed during the run. If the model reads it, the result may mix two "
                    "models: run it again."
                )

    def _hear(self, log: Log) -> Iterator[Watched]:
        for path in (Path(name) for how, name in log if how == access.WRITTEN):
            self._written.add(path)
            self._listed.discard(path.parent)
            for pattern in (path, path.parent / f"{ANY}{path.suffix}", path.parent / ANY):
                if file := self._files.get(pattern):
                    file.disown()
                    self._store(file)
        for (how, name), read in log.items():
            path = _path(name)
            if how == access.LOADED and path in self._reach.modules and read and _is_since(read.stamp, self._started):
                self._edited.add(path)
            elif how == access.READ and read:
                yield from self._read(path, read)
        for folder in (_path(name) for how, name in log if how == access.LISTED):
            yield from self._list(folder, {Path(name).suffix for _, name in log if _path(name).parent == folder})

    def _read(self, path: Path, read: Read) -> Iterator[Watched]:
        role, file = Role.PRODUCT if read.own else Role.READ, self._files.get(path)
        if file and file.role is not Role.GUESSED:
            self._cached.pop(path, None)
            yield file
            return
        if self._is_written(path) or (not file and (self._is_ours(path) or os.path.isdir(path))):  # noqa: PTH112
            return
        if read.stamp and not stamp_of(path):  # it was temporary, or is on another machine
            return
        if file and (path in self._inherited or file.stamp != stamp_of(path)):  # what it held before was never read
            file.begin()
        file = self._watch(path, role, self._name(path))
        file.role, self._cached[path] = role, read.stamp
        self._inherited.discard(path)
        if not _is_since(file.stamp, min(self._started, self._loaded) - _RECENT):
            file.steady = bool(file.stamp)
        elif read.stamp not in (file.stamp, access.UNKNOWN):
            file.doubt()
            self._young.append(file)
        self._store(file)

    def _list(self, folder: Path, suffixes: set[str]) -> Iterator[Watched]:
        """The names like those that were read from it; where none was, all, unless talweg or the user works there."""
        is_busy = folder in (self._project, Path.cwd()) or bool(self._out and self._out.is_relative_to(folder))
        if folder not in self._listed and (self._is_written(folder) or any(p.parent == folder for p in self._written)):
            return
        self._listed.add(folder)
        for suffix in suffixes - {""} or ([] if is_busy else [""]):
            yield self._watch(pattern := folder / f"{ANY}{suffix}", Role.READ, self._name(pattern))

    @property
    def is_unsure(self) -> bool:
        """Whether some file has yet to last through a whole call."""
        return bool(self._young)

    @property
    def edited(self) -> str:
        """The files that the user has changed under the model, if any."""
        return listing(sorted(map(self._shown, self._edited)), 3) if self._edited else ""


def _is_since(stamp: Any, start: int) -> bool:
    return bool(stamp and max(stamp[:2]) > start)


def _is_worth_a_guess(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        is_log = path.suffix == ".log" or access.is_foreign(str(path))
        return path.is_file() and path.stat().st_size <= MAX_BYTES and not is_log
    return False


def _innermost(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return function.__wrapped__ if isinstance(function, Loaded) else getattr(function, "__func__", function)


def _whole(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (keeps links)


_path = functools.lru_cache(maxsize=1024)(Path)
