"""Names for files, which find them again after the project has moved, and give away no absolute path."""

from __future__ import annotations

import contextlib
import functools
import os
import string
import tomllib
from collections.abc import Iterable
from pathlib import Path

from talweg import files
from talweg.disclosure import shown_path
from talweg.objectives.identity import digest
from talweg.objectives.inputs.states import ANY

FILE = "file:"
_OUTSIDE = "//"  # which no path holds
_OUTPUTS = {"journal.jsonl", *(name for key, name in vars(files).items() if key.isupper() and isinstance(name, str))}
_DRIVES = [f"{letter}:\\" for letter in string.ascii_uppercase]


class Places:
    """``file:data/a.csv`` is in the project, and ``file:./a.csv`` in the current folder.

    Any other is ``file:a.csv//2/3/...``: two folders above the project, which are the first three of its path; and
    then a hash of each folder of the path, by which that is known among its neighbours.
    """

    def __init__(self, project: Path, out: Path | None) -> None:
        self.project, self._current = project, Path.cwd()
        out = whole(out or project / "runs" / files.folder_name(project.name))
        self.busy = {project, self._current, out, *out.parents}  # where files come and go
        homes = [out, *(folder.parent for folder in out.parents if folder.name in _OUTPUTS)]
        self._outputs = {home / name for home in homes for name in _OUTPUTS}

    def is_talwegs(self, path: Path) -> bool:
        """A config, or one of talweg's files in this run's folder or its baseline's."""
        return not self._outputs.isdisjoint([path, *path.parents]) or (path.suffix == ".toml" and _is_config(path))

    def name(self, path: Path) -> str:
        for root, prefix in ((self.project, FILE), (self._current, f"{FILE}./")):
            if path.is_relative_to(root) and shown_path(path, root) == path.relative_to(root).as_posix():
                return prefix + path.relative_to(root).as_posix()
        shared = sum(path.is_relative_to(above) for above in (self.project, *self.project.parents))
        way = "/".join([str(len(self.project.parts) - shared), str(shared), *map(_hash, path.parent.parts)])
        return FILE + path.name + _OUTSIDE + way

    def paths(self, names: Iterable[str], known: Iterable[Path]) -> dict[str, Path]:
        """By name. ``known`` paths lead through folders that cannot be listed."""
        near = {self.project, self._current, Path.home(), *(path.parent for path in known)}
        folders = functools.cache(functools.partial(self._folders, {part for path in near for part in path.parts}))
        found = {}
        for name in names:
            file, _, way = name.removeprefix(FILE).partition(_OUTSIDE)
            homes = folders(way) if way else [self._current if file.startswith("./") else self.project]
            there = (home for home in homes if os.path.lexists(home / file) or ANY in file)
            found[name] = next(there, homes[0]) / file
        return found

    def _folders(self, hints: set[str], way: str) -> list[Path]:
        """The folder at its place beside the project, which it may have moved along with, and at its old path."""
        up, shared, *hashes = way.split("/")
        starts = [(Path(anchor), hashes[1:]) for anchor in (*hints, *_DRIVES) if _hash(anchor) == hashes[0]][:1]
        if int(shared) and int(up) < len(self.project.parts):
            starts.insert(0, ([self.project, *self.project.parents][int(up)], hashes[int(shared) :]))
        nowhere = Path(os.devnull)
        return [folder for start, rest in starts if (folder := _down(start, rest, hints))] or [nowhere]


def shown(name: str) -> str:
    """Any input's name, for a message."""
    return name.partition(":")[2].partition(_OUTSIDE)[0].removeprefix("./").rstrip("=")


def whole(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (keeps links)


def _is_config(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        models = (table.get(key) for key in ("objective", "model", "residuals", "conditions"))
        return "parameters" in table and ("command" in table or any(":" in m for m in models if isinstance(m, str)))
    return False


def _down(folder: Path, hashes: list[str], hints: set[str]) -> Path | None:
    for wanted in hashes:
        names = list(hints)
        with contextlib.suppress(OSError):
            names += os.listdir(folder)  # noqa: PTH208
        if not (name := {_hash(name): name for name in names}.get(wanted)):
            return None
        folder /= name
    return folder if os.path.isdir(folder) else None  # noqa: PTH112 (never raises)


def _hash(name: str) -> str:
    return digest(name)[:8]
