"""The run folder: one writer at a time, and nothing in it is ever thrown away."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

import filelock
import numpy as np
import pydantic

from talweg.calls import journal, store
from talweg.calls.store import Stored
from talweg.errors import InputError, RunError
from talweg.files import EARLIER, EXHIBITS, HISTORY, OWN_FILES, PROFILES, REPORT, RESULT, TRACES, write_whole
from talweg.results import unfinished
from talweg.results.result import FORMAT, Result, held

if TYPE_CHECKING:
    import pandas as pd

_PROFILE_TABLE = f"{PROFILES}/profiles.parquet"
_LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, which is made if need be. The system frees the lock when a process dies."""
    lock = filelock.FileLock(folder / _LOCK, blocking=False, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise RunError(f"another talweg process is writing {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}; choose another folder", ("out",)) from None
    try:
        yield
    finally:
        lock.release()


def set_aside(folder: Path) -> Path:
    """Move a run to ``<folder>.old-N`` beside it. Files that are not talweg's stay where they are."""
    folder = folder.resolve()
    olds = (folder.with_name(f"{folder.name}.old-{n}") for n in itertools.count(1))
    old = next(old for old in olds if not old.exists())
    return move_run(folder, old, (EARLIER,))


def shelve(folder: Path) -> Path:
    """Move a run to ``earlier/N`` within its folder, where later runs reuse its answers."""
    return move_run(folder, folder / EARLIER / str(1 + max(map(int, _shelved(folder)), default=0)))


def move_run(source: Path, target: Path, also: tuple[str, ...] = ()) -> Path:
    try:
        target.mkdir(parents=True, exist_ok=True)
        for name in (*also, *OWN_FILES, journal.NAME):  # the journal last: if this is cut short, it happens again
            if (source / name).exists():
                (source / name).rename(target / name)
    except OSError as error:
        raise RunError(f"cannot move the earlier run to {target}: {error.strerror}; choose another folder") from None
    with contextlib.suppress(OSError):
        source.rmdir()  # only a shelf is empty now: a run folder holds its lock
    return target


def _shelved(folder: Path) -> list[str]:
    return sorted((path.name for path in (folder / EARLIER).glob("*") if path.name.isdecimal()), key=int)


def stored_runs(folder: Path) -> list[Stored]:
    """The runs of a folder, the latest last."""
    paths = [*(folder / EARLIER / name / journal.NAME for name in _shelved(folder)), folder / journal.NAME]
    return [store.read(path) for path in paths if path.exists()]


def finished(folder: Path) -> Result | None:
    """The result that was last saved, if it can be read."""
    try:
        return _with_profiles(_stored(folder), folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None


def save(result: Result, folder: Path) -> None:
    """The history and the result first, and then the report, which may fail without harm."""
    write_whole(folder / HISTORY, _parquet(result.history))
    for stale in (folder / TRACES).glob("*.parquet"):
        stale.unlink()
    for method, table in result.traces.items():
        write_whole(folder / TRACES / f"{method}.parquet", _parquet(table))
    text = json.dumps(result.to_dict(), indent=1, allow_nan=False, ensure_ascii=False)
    write_whole(folder / RESULT, lambda path: path.write_text(text + "\n", encoding="utf-8", errors="replace"))
    try:
        from talweg.reporting import exhibits

        # Figures that were once asked for are kept up to date, unless the user is waiting for the run to end.
        with_figures = result.stopped != "interrupted" and any((folder / EXHIBITS).glob("*.pdf"))
        exhibits.write(_with_profiles(result, folder), folder, with_figures=with_figures)
    except Exception as error:
        with contextlib.suppress(OSError):
            (folder / REPORT).unlink()  # it would show an earlier result
        warnings.warn(f"the result is saved in {folder}, but its report is not: {error!r}", stacklevel=2)


def save_profiles(table: pd.DataFrame, folder: Path) -> None:
    write_whole(folder / _PROFILE_TABLE, _parquet(table))


def _parquet(table: pd.DataFrame) -> Callable[[Path], object]:
    def write(path: Path) -> None:
        import pyarrow as pa

        try:
            table.to_parquet(path)
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # choices that mix text and numbers
            mixed = table.select_dtypes(object).columns
            table.assign(**{name: table[name].map(str) for name in mixed}).to_parquet(path)

    return write


def named_by(path: str | os.PathLike[str]) -> Path:
    """The run folder that a user means, who may have named one of its files."""
    path = Path(path).expanduser()
    return path.parent if path.name in (*OWN_FILES, journal.NAME) and path.is_file() else path


def load(folder: str | os.PathLike[str]) -> Result:
    """The result that a run folder holds. That of a run which is going on, or was killed, comes from its journal."""
    folder = named_by(folder)
    path = folder / journal.NAME
    if not path.exists() and not (folder / RESULT).exists():
        raise InputError(f"there is no run in {folder}; give the folder of a run, such as runs/<name>")
    result = finished(folder)
    if result is None and not path.exists():
        raise InputError(f"cannot read the result in {folder}, and there is no journal; run it again")
    if result is None or (path.exists() and unfinished.most_calls(path) > result.nfev):
        so_far = _with_profiles(unfinished.from_journal(path), folder)
        so_far = dataclasses.replace(so_far, _runs=functools.partial(stored_runs, folder.absolute()))
        result = result if result and result.nfev >= so_far.nfev else so_far
    return result


def _stored(folder: Path) -> Result:
    """The tables are read at once, since a run that goes on will replace them."""
    import pandas as pd

    stored: dict[str, Any] = json.loads((folder / RESULT).read_text(encoding="utf-8-sig"))
    if stored["format"] > FORMAT:
        raise InputError(f"{folder / RESULT} has format {stored['format']}; upgrade talweg to open it")
    hints = get_type_hints(Result, localns={"pd": pd, "Stored": Stored}, include_extras=True)
    names = [field.name for field in dataclasses.fields(Result) if field.name in stored and field.name != "x"]
    fields = {name: pydantic.TypeAdapter(hints[name]).validate_python(stored[name]) for name in names}
    history = _read(folder / HISTORY)
    tables = {path.stem: _read(path) for path in sorted((folder / TRACES).glob("[!.]*.parquet"))}
    return Result(
        x=np.array(stored["x"], dtype=float),
        **fields,
        _runs=functools.partial(stored_runs, folder.absolute()),
        _history=functools.partial(_lost_history, folder.absolute()) if history is None else held(history),
        _traces=held({method: table for method, table in tables.items() if table is not None}),
    )


def _read(path: Path) -> pd.DataFrame | None:
    import pandas as pd

    try:
        return pd.read_parquet(path)
    except (OSError, ValueError):
        return None


def _lost_history(folder: Path) -> pd.DataFrame:
    if not (folder / journal.NAME).exists():
        raise InputError(f"cannot read {folder / HISTORY}, and there is no journal; copy the whole run folder")
    return unfinished.from_journal(folder / journal.NAME).history


def _with_profiles(result: Result, folder: Path) -> Result:
    table = _read(folder / _PROFILE_TABLE)
    return result if table is None else dataclasses.replace(result, _profiles=held(table))
