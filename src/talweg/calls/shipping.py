"""The objective with the files that it needs, for workers on other machines."""

from __future__ import annotations

import functools
import io
import os
import pickle
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from talweg.calls.caller import Caller
from talweg.calls.packing import Package, pickled
from talweg.errors import InputError
from talweg.objectives.identity import files_in, own_file

MAX_BYTES = 2**30


class Shipment:
    """A worker that sees the same files at the same paths uses them in place. Any other gets a mirror.

    In the mirror, the current folder, ``sys.path`` and every path in the objective that names a shipped
    file or a folder above one point to the copies.
    """

    def __init__(self, caller: Caller, threads: int, data: Sequence[Path]) -> None:
        named = [Path(os.path.abspath(path)) for path in (*_code(caller), *data)]  # noqa: PTH100 (keeps links)
        files = {file for path in named for file in files_in(path)}
        if (size := sum(file.stat().st_size for file in files)) > MAX_BYTES:
            raise InputError(
                f"cluster: the model's files and data hold {size / 2**30:.1f} GiB, above the limit of 1 GiB; "
                "keep the largest on storage that the workers can read, and out of `data`",
                ("data",),
            )
        self._files = {str(file): (file.read_bytes(), file.stat().st_mode) for file in files}
        self._cwd = str(Path.cwd())
        folders = {folder for file in files for folder in file.parents}
        self._imports = [str(path) for entry in sys.path if (path := Path(entry).absolute()) in folders]
        moved = {str(path) for path in files | folders} - {os.sep}

        def persistent_id(value: Any) -> tuple[bool, bytes] | None:
            if isinstance(value, str | PurePath) and str(value) in moved:
                return isinstance(value, str), os.fsencode(value)
            return None

        self._objective = pickled((caller, threads), persistent_id)

    def unpack(self, scratch: Path) -> Package:
        """Make the files available on this machine, if need be as copies under ``scratch``."""
        shared = Path(self._cwd).is_dir() and all(_holds(Path(name), file[0]) for name, file in self._files.items())
        if not shared:
            _place(scratch, self._cwd).mkdir(parents=True, exist_ok=True)
            for name, (content, mode) in self._files.items():
                copy = _place(scratch, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(content)
                copy.chmod(mode)
        return functools.partial(_load, self._objective, None if shared else scratch, self._cwd, self._imports)


def _code(caller: Caller) -> Iterator[Path]:
    """The user's imported modules, the model's files, and beside those the files and packages of the same kind."""
    imported = [module for module in list(sys.modules.values()) if module is not sys.modules.get("__main__")]
    yield from filter(None, map(own_file, imported))
    for model in (caller.objective.model, caller.objective.gradient):
        for path in getattr(model, "files", list)():
            yield path
            yield from path.parent.glob(f"*{path.suffix}") if path.suffix else ()
            for marker in path.parent.glob("*/__init__.py") if path.suffix == ".py" else ():
                yield from marker.parent.rglob("*.py")


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


def _place(mirror: Path | None, name: str) -> Path:
    path = Path(name)
    return mirror / path.relative_to(path.anchor) if mirror else path


def _load(objective: bytes, mirror: Path | None, cwd: str, imports: list[str]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, moved: tuple[bool, bytes]) -> str | Path:
            path = _place(mirror, os.fsdecode(moved[1]))
            return str(path) if moved[0] else path

    os.chdir(_place(mirror, cwd))
    sys.path[:0] = [str(_place(mirror, entry)) for entry in imports]
    return Unpickler(io.BytesIO(objective)).load()
