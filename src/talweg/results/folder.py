"""The run folder: one writer at a time, and nothing in it is ever thrown away."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

import filelock
import numpy as np
import pydantic

from talweg.calls import journal, store
from talweg.calls.store import Stored
from talweg.errors import InputError, RunError
from talweg.files import CONFIG, EARLIER, EXHIBITS, HISTORY, OWN_FILES, PROFILES, REPORT, RESULT, TRACES, write_whole
from talweg.reporting.outcomes import Outcome
from talweg.results import frames, unfinished
from talweg.results.result import FORMAT, Result, held
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

_PROFILE_TABLE = f"{PROFILES}/profiles.parquet"
_SPECIFICATIONS = f"{EXHIBITS}/specifications.json"
_REUSED = "_reused"  # the answers of earlier runs, which are kept among the traces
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
        held_open = isinstance(error, PermissionError) and error.filename
        advice = f"close {error.filename} if another program has it open, or " if held_open else ""
        raise RunError(
            f"cannot move the earlier run to {target}: {error.strerror}; {advice}choose another folder"
        ) from None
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
        return _with_extras(_stored(folder), folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None


def save(result: Result, folder: Path) -> None:
    """Only the result itself must be written: the journal has the history, and the report can be made again."""
    refusals = _save_tables(result, folder)
    _write_json(folder / RESULT, result.to_dict(), indented=len(result.moments) <= frames.MAX_MOMENT_COLUMNS)
    if refusals:
        from talweg.reporting import exhibits

        exhibits.warn_of(refusals, folder)
    _save_report(result, folder)


def _save_tables(result: Result, folder: Path) -> list[str]:
    """Returns why any could not be written."""
    traces = result.traces | ({_REUSED: result._reused()} if result._reused and result.reused else {})
    tables = {folder / HISTORY: result.history} | {folder / TRACES / f"{k}.parquet": v for k, v in traces.items()}
    for stale in set((folder / TRACES).glob("*.parquet")) - set(tables):
        with contextlib.suppress(OSError):
            stale.unlink()
    refusals = []
    for path, table in tables.items():
        try:
            frames.write(table, path)
        except RunError as error:
            refusals.append(str(error))
    return refusals


def _write_json(path: Path, content: Any, *, indented: bool = False) -> None:
    """Indenting takes Python's slow encoder."""
    text = json.dumps(content, indent=1 if indented else None, allow_nan=False, ensure_ascii=False)
    write_whole(path, lambda part: part.write_text(text + "\n", encoding="utf-8", errors="replace"))


def _save_report(result: Result, folder: Path) -> None:
    try:
        from talweg.reporting import exhibits

        # Figures that were once asked for are kept up to date, unless the user is waiting for the run to end.
        with_figures = result.stopped != "interrupted" and any((folder / EXHIBITS).glob("*.pdf"))
        exhibits.write(_with_extras(result, folder), folder, with_figures=with_figures)
    except Exception as error:
        if not isinstance(error, RunError):
            with contextlib.suppress(OSError):
                (folder / REPORT).unlink()  # it would show an earlier result, and cannot be made again
        cause = error if isinstance(error, RunError) else repr(error)
        warnings.warn(f"the result is saved in {folder}, but its report is not: {cause}", stacklevel=3)


def save_profiles(table: pd.DataFrame, folder: Path) -> None:
    frames.write(table, folder / _PROFILE_TABLE)


def save_specifications(outcomes: Mapping[str, Outcome], folder: Path, baseline: Result | None = None) -> None:
    """Keep them for the table in the report of the run in ``folder``, which is made again if it is given."""
    if outcomes:
        results = {name: outcome.result.to_dict() for name, outcome in outcomes.items() if outcome.result}
        ends = {name: {"folder": o.folder, "stopped": o.stopped, "error": o.error} for name, o in outcomes.items()}
        _write_json(folder / _SPECIFICATIONS, {"format": FORMAT, "results": results, "outcomes": ends})
    else:
        (folder / _SPECIFICATIONS).unlink(missing_ok=True)
    if baseline:
        _save_report(baseline, folder)


def mend_history(result: Result, folder: Path) -> None:
    """Write the history of a saved result, if that failed at the time."""
    if result.stopped != "unfinished" and frames.length(folder / HISTORY) != result.nfev:
        with contextlib.suppress(InputError):
            frames.write(result.history, folder / HISTORY)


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
        so_far = _with_extras(unfinished.from_journal(path), folder)
        so_far = dataclasses.replace(so_far, _runs=functools.partial(stored_runs, folder.absolute()))
        result = result if result and result.nfev >= so_far.nfev else so_far
    return result


def _stored(folder: Path) -> Result:
    """The tables are read at once, since a run that goes on will replace them."""
    stored: dict[str, Any] = json.loads((folder / RESULT).read_text(encoding="utf-8-sig"))
    if stored["format"] > FORMAT:
        raise InputError(f"{folder / RESULT} has format {stored['format']}; upgrade talweg to open it")
    history = frames.read(folder / HISTORY)
    if history is not None and len(history) != stored["nfev"] and (folder / journal.NAME).exists():
        history = None  # it could not be replaced when the result was saved
    found = {path.stem: frames.read(path) for path in sorted((folder / TRACES).glob("[!.]*.parquet"))}
    tables = {name: table for name, table in found.items() if table is not None}
    reused = tables.pop(_REUSED, None)
    return dataclasses.replace(
        _from_dict(stored),
        _runs=functools.partial(stored_runs, folder.absolute()),
        _history=functools.partial(_lost_history, folder.absolute()) if history is None else held(history),
        _traces=held(tables),
        _reused=None if reused is None else held(reused),
    )


@functools.cache
def _adapters() -> dict[str, pydantic.TypeAdapter[Any]]:
    import pandas as pd

    hints = get_type_hints(Result, localns={"pd": pd, "Stored": Stored}, include_extras=True)
    return {name: pydantic.TypeAdapter(hint) for name, hint in hints.items() if name != "x" and name[0] != "_"}


def _from_dict(stored: dict[str, Any]) -> Result:
    """What ``Result.to_dict`` gave, without its tables."""
    import pandas as pd

    fields = {name: adapter.validate_python(stored[name]) for name, adapter in _adapters().items() if name in stored}
    parameters = Parameters(fields["parameters"])

    def with_arrays(values: dict[str, Any]) -> dict[str, Any]:
        return parameters.nested(parameters.flat(values))

    errors = {name: math.nan if error is None else error for name, error in fields["standard_errors"].items()}
    fields |= {"params": with_arrays(fields["params"]), "standard_errors": with_arrays(errors)}
    for name in ("optima", "failures"):
        fields[name] = [dataclasses.replace(record, params=with_arrays(record.params)) for record in fields[name]]
    return Result(x=np.array(stored["x"], dtype=float), **fields, _history=pd.DataFrame, _traces=dict)


def _lost_history(folder: Path) -> pd.DataFrame:
    if not (folder / journal.NAME).exists():
        raise InputError(f"cannot read {folder / HISTORY}, and there is no journal; copy the whole run folder")
    return unfinished.from_journal(folder / journal.NAME).history


def _with_extras(result: Result, folder: Path) -> Result:
    """What the folder holds beside the result: profiles, specifications and the config's name."""
    changes: dict[str, Any] = {}
    if (table := frames.read(folder / _PROFILE_TABLE)) is not None:
        changes["_profiles"] = held(table)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / _SPECIFICATIONS).read_text(encoding="utf-8"))
        if stored["format"] <= FORMAT:
            results = {name: _from_dict(kept) for name, kept in stored["results"].items() if kept}
            ends = stored.get("outcomes") or {name: {"stopped": kept.stopped} for name, kept in results.items()}
            changes["_specifications"] = {name: Outcome(results.get(name), **end) for name, end in ends.items()}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        changes["name"] = result.name or str(json.loads((folder / CONFIG).read_text(encoding="utf-8"))["name"])
    return dataclasses.replace(result, **changes) if changes else result
