"""Which files in a folder are talweg's. No other is overwritten, moved or removed.

The folder's manifest has a line for each version of each file that talweg wrote, so a file that the user has edited
is the user's. Lines are appended before their files appear: a kill, or a second writer, leaves no file unlisted.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from talweg.disclosure import shown_path
from talweg.errors import InputError, RunError
from talweg.files import CONFIG, EXHIBITS, HISTORY, PROFILES, REPORT, RESULT, TRACES, TRACKING, write_whole

FORMAT = 1
MANIFEST = ".talweg-files"
_MARK = ".talweg"  # in the name of a file whose usual name is taken
_BY_NAME = (RESULT, HISTORY, TRACKING)  # nobody edits these, so one that differs is damaged, and is made again


class OwnFiles:
    """A name is a path within the folder, with forward slashes. Where it is taken, ``a.tex`` is ``a.talweg.tex``."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests: dict[str, set[str]] = {}
        self._unlisted: list[tuple[str, str | None]] = []
        try:
            entries = list(self._entries((folder / MANIFEST).read_bytes().splitlines()))
        except OSError:
            entries = self._unlisted = [(name, _digest(name, folder / name)) for name in _recognised(folder)]
        for name, digest in entries:
            self._note(name, digest)

    def _entries(self, lines: list[bytes]) -> Iterator[tuple[str, str | None]]:
        for line in lines:
            entry = None
            with contextlib.suppress(ValueError):  # it was cut short
                entry = json.loads(line)
            match entry:
                case {"format": int(number)} if number > FORMAT:
                    raise InputError(f"{self.folder / MANIFEST} has format {number}; upgrade talweg to open it")
                case {"name": str(name), "digest": str() | None as digest} if not re.search(r"^/|[\\:]|\.\./", name):
                    yield name, digest

    def _note(self, name: str, digest: str | None) -> None:
        """No digest says that the file is gone."""
        self._digests[name] = self._digests.get(name, set()) | {digest} if digest else set()

    def _list(self, name: str, digest: str | None) -> None:
        entries = [{"format": FORMAT, "name": n, "digest": d} for n, d in (*self._unlisted, (name, digest))]
        with (self.folder / MANIFEST).open("ab") as file:
            file.write("".join(f"\n{json.dumps(entry)}" for entry in entries).encode())
        self._unlisted = []
        self._note(name, digest)

    def _owns(self, name: str) -> bool:
        return name in self._digests and _digest(name, self.folder / name) in self._digests[name]

    def _free(self, name: str) -> str:
        """The name under which to write."""
        for place in (name, _marked(name)):
            if not os.path.lexists(self.folder / place) or self._owns(place):
                return place
        raise RunError(f"{self.folder / name} and {_marked(name)} are not as talweg wrote them; rename one of them")

    def path(self, name: str) -> Path:
        """Where talweg's file of this name is, if there is one."""
        is_marked = not self._owns(name) and (self._owns(_marked(name)) or os.path.lexists(self.folder / name))
        return self.folder / (_marked(name) if is_marked else name)

    def within(self, part: str = "") -> dict[str, Path]:
        """talweg's files by name: all, or those in one subfolder."""
        places = (place for place in sorted(self._digests) if PurePosixPath(place).is_relative_to(part))
        return {_unmarked(place): self.folder / place for place in places if self._owns(place)}

    def write(self, name: str, content: bytes | Callable[[Path], object]) -> Path:
        place = self._free(name)

        def listed(part: Path) -> None:
            part.write_bytes(content) if isinstance(content, bytes) else content(part)
            if (digest := _digest(place, part)) not in self._digests.get(place, ()):
                self._list(place, digest)
                if place != name:
                    theirs = f"{shown_path(self.folder)}/{name}"
                    logging.getLogger("talweg").warning(f"{theirs} is yours, and is left alone; talweg's is {place}")

        write_whole(self.folder / place, listed)
        if place == name:
            self._remove(_marked(name))
        return self.folder / place

    def remove(self, name: str) -> None:
        self._remove(name)
        self._remove(_marked(name))

    def _remove(self, place: str) -> None:
        with contextlib.suppress(OSError):  # it is open in another program, and goes the next time
            if self._owns(place):
                (self.folder / place).unlink()
                self._list(place, None)

    def move(self, target: Path) -> None:
        """Move them all. A subfolder goes once it is empty."""
        there = OwnFiles(target)
        for name, path in self.within().items():
            place = there._free(name)
            (target / place).parent.mkdir(parents=True, exist_ok=True)
            there._list(place, _digest(place, path))
            path.replace(target / place)
            self._list(path.relative_to(self.folder).as_posix(), None)
            if path.parent != self.folder:
                with contextlib.suppress(OSError):
                    path.parent.rmdir()


def _marked(name: str) -> str:
    return name.removesuffix(suffix := PurePosixPath(name).suffix) + _MARK + suffix


def _unmarked(place: str) -> str:
    return re.sub(rf"\{_MARK}(?=\.\w+$)", "", place)


def _digest(name: str, path: Path) -> str | None:
    """Line ends do not count, since git changes them between systems."""
    try:
        if name in _BY_NAME:
            return "any" if path.is_file() else None
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return None


# The releases that kept no manifest: how their files begin, and what they wrote beside a result or a report.
_BEGINNINGS = {
    RESULT: rb'^\W*"format": \d+,\s*"x": ',
    REPORT: rb"(?s)^<!doctype html>.*<small>talweg \w+</small>",
    CONFIG: rb'^\{"format": \d+, .*"path": .*"overrides": ',
    TRACKING: rb'^\{"format": \d+, "mlflow_run_id": ',
    "compare.json": rb'^\{\s*"format": \d+,\s*"kind": "compare"',
    "tune.json": rb'^\{\s*"format": \d+,\s*"kind": "tune"',
}
_EXHIBIT = re.compile(
    r"appendix\.(txt|tex)|(estimates|moments|sensitivity|specifications)\.(tex|csv|md)|specifications\.json"
    r"|(annealing|landscape|moments|optima|profiles|progress|ridge|scan|sensitivity|slices)\.(pdf|png)"
)
_SAVING = 60  # seconds by which an exhibit may be younger than its report
_COLUMNS = {HISTORY: "stage", f"{TRACES}/_reused.parquet": "stage", f"{PROFILES}/profiles.parquet": "converged"}


def _recognised(folder: Path) -> Iterator[str]:
    """talweg's files in a folder that has no manifest."""
    found = [name for name, pattern in _BEGINNINGS.items() if re.search(pattern, _beginning(folder / name))]
    yield from found
    if saved := [(folder / name).stat().st_mtime for name in {RESULT, REPORT}.intersection(found)]:
        for file in (folder / EXHIBITS).glob("*"):
            # Nothing but its date tells that one was edited. The JSON is written on its own, and nobody edits it.
            is_edited = file.suffix != ".json" and file.lstat().st_mtime > max(saved) + _SAVING
            if _EXHIBIT.fullmatch(file.name) and not is_edited:
                yield f"{EXHIBITS}/{file.name}"
        traces = {f"{TRACES}/{file.name}": "search" for file in (folder / TRACES).glob("[!.]*.parquet")}
        yield from (name for name, column in (traces | _COLUMNS).items() if column in _columns(folder / name))


def _beginning(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(2**16)
    return b""


def _columns(path: Path) -> list[str]:
    import pyarrow.parquet as pq

    with contextlib.suppress(OSError, ValueError):
        return list(pq.read_schema(path).names)
    return []
