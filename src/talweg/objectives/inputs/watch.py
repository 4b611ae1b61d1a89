"""The files that a model depends on during a run: those that it is heard to read, and those it may read unheard."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

from talweg.objectives import access
from talweg.objectives.access import Log, Read
from talweg.objectives.identity import Stamp, stamp_of
from talweg.objectives.inputs.places import Places, shown
from talweg.objectives.inputs.states import ANY, MIXED, OWN, Role, Watched, content

SCRIPTS = {".r", ".jl", ".m", ".py", ".do", ".ado", ".sh", ".mod", ".gms", ".pl", ".awk", ".js", ".bat", ".ps1"}
MAX_BYTES = 2**28  # of a file that is hashed on a guess
_RECENT = 3 * 10**9  # nanoseconds, more than the coarsest file system rounds by
_PATIENCE = 20  # times as long as a look at all unheard files takes passes before the next


class Watch:
    """``modules`` hold the model's code, and were ``loaded_at`` these times if they are a config's."""

    def __init__(self, places: Places, modules: Container[Path], loaded_at: list[int], warnings: list[str]) -> None:
        self._places, self._modules, self._warnings = places, modules, warnings
        self._started = time.time_ns()
        self._old = min([self._started, *loaded_at]) - _RECENT  # no file that is older has changed under the model
        self.files: dict[Path, Watched] = {}
        self.digests: dict[str, str] = {}  # by the names under which they are stored
        self.news = 1  # counts their changes
        self.unsettled: set[Path] = set()  # not steady yet, or edited
        self._names = defaultdict[Path, set[str]](set)
        self._unheard, self._scripts, self._next_sweep = set[Path](), set[Path](), 0.0
        self._written, self._reimported = set[Path](), set[Path]()
        self._read_once: dict[Path, Stamp | None] = {}

    def add(self, path: Path, role: Role, *names: str) -> Watched:
        if path not in self.files:
            self.files[path] = Watched(path, role)
        self._names[path].update(names)
        self._store(self.files[path])
        return self.files[path]

    def add_unheard(self, path: Path, role: Role, *names: str) -> Watched:
        """It is looked at now and then, and a script after every call."""
        (self._scripts if path.suffix.lower() in SCRIPTS else self._unheard).add(path)
        return self.add(path, role, *names)

    def guess(self, path: Path, name: str, *, if_missing: bool = False) -> None:
        is_likely = _is_worth_a_guess(path) if os.path.lexists(path) else if_missing
        if is_likely and not self._places.is_talwegs(path):
            self.add_unheard(path, Role.GUESSED, name)

    def inherit(self, read_once: dict[Path, Stamp | None]) -> None:
        """The model may still hold what it read in an earlier run. This run keeps that record up to date."""
        self._read_once = read_once
        for path in filter(stamp_of, list(read_once)):
            file = self.add(path, Role.GUESSED, self._places.name(path))
            if file.stamp != read_once[path]:
                file.digest = MIXED  # unless it is read again
                self._store(file)

    def now(self, path: Path) -> str:
        """The digest of a file as the model would meet it."""
        held = self.files[path].digest if path in self.files else None
        if held == OWN or self._is_written(path):
            return OWN
        found = content(path)
        return found if self._is_unknown(path) or found == held else MIXED

    @property
    def edited(self) -> set[Path]:
        return self._reimported.union(path for path in self.unsettled if self.files[path].edited)

    def review(self, log: Log | None, began: float) -> None:
        """Take in what a call did with files. If it worked, it ``began`` then, on the monotonic clock."""
        heard = set(self._hear(log)) if log else set()
        if self._unheard and time.monotonic() > self._next_sweep:
            start = time.thread_time()
            self._look_at(self._unheard, began)
            self._next_sweep = time.monotonic() + _PATIENCE * (time.thread_time() - start)
        self._look_at(heard | self.unsettled | self._scripts, began)

    def _is_unknown(self, path: Path) -> bool:
        """Whether nothing but a guess says that the model reads it."""
        return path not in self.files or self.files[path].role is Role.GUESSED

    def _is_written(self, path: Path) -> bool:
        return not self._written.isdisjoint([path, *path.parents])

    def _store(self, file: Watched) -> None:
        names = self._names[file.path]
        if file.digest == MIXED and not names:  # the identity holds it, and must no longer pass
            names.add(self._places.name(file.path))
        if not (found := dict.fromkeys(names, file.digest)).items() <= self.digests.items():
            self.digests |= found
            self.news += 1
        (self.unsettled.discard if file.steady and not file.edited else self.unsettled.add)(file.path)

    def _look_at(self, paths: Iterable[Path], began: float) -> None:
        for path in paths:
            before = (file := self.files[path]).digest
            file.look(began)
            self._store(file)
            if file.role is Role.GUESSED and before != file.digest == MIXED:
                self._warnings.append(
                    f"{shown(self._places.name(path))} changed during the run. If the model reads it, the result may "
                    "mix two models: run it again."
                )

    def _hear(self, log: Log) -> Iterator[Path]:
        """Yields the files that are due for a look. What a call writes is no input, in whichever order it was used."""
        used, suffixes = defaultdict[str, dict[Path, Any]](dict), defaultdict[Path, set[str]](set)
        for (how, name), read in log.items():
            used[how][path := _path(name)] = read
            suffixes[path.parent].add(path.suffix)
        for path in used[access.WRITTEN]:
            self._written |= (changed := {path, path.parent / f"{ANY}{path.suffix}", path.parent / ANY})
            for own in map(self.files.__getitem__, self.files.keys() & changed):
                own.disown()
                self._store(own)
        for path, read in used[access.LOADED].items():
            if path in self._modules and read and _is_since(read.stamp, self._started):
                self._reimported.add(path)
        for path, read in used[access.READ].items():
            if not self._is_unknown(path):
                self._read_once.pop(path, None)
                yield path
            elif self._is_input(path, read):
                self._learn(path, read)
        for folder in used[access.LISTED]:
            yield from self._listed(folder, suffixes[folder] - {""})

    def _is_input(self, path: Path, read: Read) -> bool:
        is_gone = read.stamp and not stamp_of(path)  # it was temporary, or is on another machine
        return not (self._is_written(path) or is_gone or os.path.isdir(path) or self._places.is_talwegs(path))  # noqa: PTH112

    def _learn(self, path: Path, read: Read) -> None:
        file = self.add(path, Role.GUESSED, self._places.name(path))
        role = Role.PRODUCT if read.own or file.digest == OWN else Role.READ
        # What a file held while it was only a guess was never read.
        if file.digest == OWN or file.stamp != stamp_of(path) or path in self._read_once:
            file = self.files[path] = Watched(path, role)
        file.role, self._read_once[path] = role, read.stamp
        if not _is_since(file.stamp, self._old):
            file.steady = bool(file.stamp)
        elif read.stamp not in (file.stamp, access.UNKNOWN):
            file.doubt()
        self._store(file)

    def _listed(self, folder: Path, suffixes: set[str]) -> Iterator[Path]:
        """The names like those that were read from it; where none was, all, unless talweg or the user works there."""
        if self._is_written(folder / ANY) or (not suffixes and folder in self._places.busy):
            return
        for suffix in suffixes or [""]:
            yield self.add(pattern := folder / f"{ANY}{suffix}", Role.READ, self._places.name(pattern)).path


def _is_since(stamp: Stamp | None, start: int) -> bool:
    return bool(stamp and max(stamp[:2]) > start)


def _is_worth_a_guess(path: Path) -> bool:
    with contextlib.suppress(OSError):
        is_log = path.suffix == ".log" or access.is_foreign(str(path))
        return path.is_file() and path.stat().st_size <= MAX_BYTES and not is_log
    return False


_path = functools.lru_cache(maxsize=1024)(Path)
