"""Names for files, which find them again after the project has moved, and give away no absolute path."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from talweg.disclosure import shown_path
from talweg.objectives.identity import digest

_OUTSIDE = "//"  # which no path holds


class Places:
    """``data/a.csv`` is in the project, and ``./a.csv`` in the current folder.

    Any other is ``a.csv//2/3/...``: two folders above the project, which are the first three of its path; and then a
    hash of each folder of the path, by which that is known among its neighbours.
    """

    def __init__(self, project: Path) -> None:
        self._project, self._current = project, Path.cwd()

    def name(self, path: Path) -> str:
        for root, prefix in ((self._project, ""), (self._current, "./")):
            if path.is_relative_to(root) and shown_path(path, root) == path.relative_to(root).as_posix():
                return prefix + path.relative_to(root).as_posix()
        folders = path.parent.parts
        shared = sum(path.is_relative_to(above) for above in (self._project, *self._project.parents))
        return "/".join([f"{path.name}/", str(len(self._project.parts) - shared), str(shared), *map(_hash, folders)])

    def path(self, name: str, known: Iterable[Path]) -> Path | None:
        """``known`` paths lead through folders that cannot be listed."""
        if _OUTSIDE not in name:
            return (self._current if name.startswith("./") else self._project) / name
        file, _, rest = name.partition(_OUTSIDE)
        up, shared, *hashes = rest.split("/")
        hints = {part for path in (self._project, self._current, Path.home(), *known) for part in path.parts}
        drives = [f"{chr(letter)}:\\" for letter in range(ord("A"), ord("Z") + 1)]
        starts = [(Path(anchor), hashes[1:]) for anchor in (*hints, *drives) if _hash(anchor) == hashes[0]][:1]
        if int(shared) and int(up) < len(self._project.parts):  # it may have moved along
            starts.insert(0, ([self._project, *self._project.parents][int(up)], hashes[int(shared) :]))
        found = [folder / file for start, way in starts if (folder := _down(start, way, hints))]
        return next((path for path in found if os.path.lexists(path) or "*" in file), found[0] if found else None)


def shown(name: str) -> str:
    return name.partition(_OUTSIDE)[0].removeprefix("./")


def _down(folder: Path, hashes: list[str], hints: set[str]) -> Path | None:
    for wanted in hashes:
        names = list(hints)
        with contextlib.suppress(OSError):
            names += os.listdir(folder)  # noqa: PTH208
        if not (name := next((name for name in names if _hash(name) == wanted), None)):
            return None
        folder /= name
    return folder if os.path.isdir(folder) else None  # noqa: PTH112 (never raises)


def _hash(name: str) -> str:
    return digest(name)[:8]
