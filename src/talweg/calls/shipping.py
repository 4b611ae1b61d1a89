"""The objective with the files that it needs, for workers on other machines."""

from __future__ import annotations

import functools
import io
import os
import pickle
import posixpath
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from talweg import system
from talweg.calls.caller import Caller
from talweg.calls.packing import Package, opened, pickled
from talweg.errors import InputError
from talweg.objectives import access
from talweg.objectives.identity import files_in, own_file

MAX_BYTES = 2**30


class Shipment:
    """A worker that sees the same files at the same paths uses them in place. Any other gets a mirror.

    In the mirror, the current folder, ``sys.path`` and every path in the objective that names a shipped
    file or a folder above one point to the copies. Paths travel with forward slashes, which every system reads.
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
        self._files = {file.as_posix(): (file.read_bytes(), file.stat().st_mode) for file in files}
        self._cwd = Path.cwd().as_posix()
        folders = {folder for file in files for folder in file.parents}
        self._imports = [path.as_posix() for entry in sys.path if (path := Path(entry).absolute()) in folders]
        moved = {spelling for path in files | folders if path.name for spelling in (str(path), path.as_posix())}

        def persistent_id(value: Any) -> tuple[bool, bool, bytes] | None:
            """Whether it is text, whether it moves, and the path. A ``Path`` of one system cannot load on another."""
            if not isinstance(value, str | Path):
                return None
            moves, is_text = str(value) in moved, isinstance(value, str)
            backslashed = system.WINDOWS and "\\" in str(value) and os.path.abspath(value) in moved  # noqa: PTH100
            if moves or backslashed or not is_text:
                return is_text, moves, Path(value).as_posix().encode(errors="surrogatepass")
            return None

        self._objective, self._threads = pickled(caller, persistent_id), threads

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
        load = functools.partial(_load, self._objective, None if shared else scratch, self._cwd, self._imports)
        return functools.partial(opened, load, self._threads)

    def at_home(self, log: access.Log, scratch: Path) -> access.Log:
        """What calls did with files, in the paths of the machine that sent them."""
        found, mirror = access.Log(), _place(scratch, self._cwd)
        for (how, name), read in log.items():
            path = Path(name)
            if path.is_relative_to(scratch):
                name = posixpath.normpath(f"{self._cwd}/{Path(os.path.relpath(path, mirror)).as_posix()}")
            if read and read.stamp and Path(name).as_posix() in self._files:
                if how == access.LOADED and path.is_relative_to(scratch):
                    continue  # a copy is as it was when the run began
                read = read if how == access.LOADED else read._replace(stamp=access.UNKNOWN)
            found[how, name] = read
        return found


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
    """The path on this machine. In a mirror, a drive becomes a folder."""
    if not mirror:
        return Path(name)
    path = PureWindowsPath(name) if PureWindowsPath(name).drive else PurePosixPath(name)
    return mirror.joinpath(path.drive.strip("\\").replace(":", "").replace("\\", "-"), *path.parts[1:])


def _load(objective: bytes, mirror: Path | None, cwd: str, imports: list[str]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, stored: tuple[bool, bool, bytes]) -> str | Path:
            is_text, moves, name = stored
            path = _place(mirror if moves else None, name.decode(errors="surrogatepass"))
            return str(path) if is_text else path

    os.chdir(_place(mirror, cwd))
    sys.path[:0] = [str(_place(mirror, entry)) for entry in imports]
    return Unpickler(io.BytesIO(objective)).load()
