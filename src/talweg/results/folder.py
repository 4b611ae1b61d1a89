"""The run folder: one writer at a time, and nothing in it is ever thrown away."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

import numpy as np
import pydantic

from talweg import system
from talweg.calls import journal, store
from talweg.calls.store import Stored
from talweg.errors import InputError, RunError
from talweg.files import (
    CONFIG,
    EARLIER,
    EXHIBITS,
    HISTORY,
    POSTERIOR,
    PROFILES,
    REPORT,
    RESULT,
    SPECIFICATIONS,
    TRACES,
    TRACKING,
)
from talweg.ownership import MANIFEST, OwnFiles
from talweg.reporting.outcomes import Outcome
from talweg.results import frames, posteriors, unfinished
from talweg.results.result import FORMAT, Result, held
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

_PROFILE_TABLE = f"{PROFILES}/profiles.parquet"
_SPECIFICATIONS = f"{EXHIBITS}/specifications.json"
_REUSED = "_reused"  # the answers of earlier runs, which are kept among the traces
_LOCK = ".talweg-lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, which is made if need be."""
    held = contextlib.ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held.enter_context(system.file_lock(folder / _LOCK, wait=False))
    except TimeoutError:
        raise RunError(f"another talweg process is writing {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}; choose another folder", ("out",)) from None
    with held:
        yield


def set_aside(folder: Path) -> Path:
    """Move a run to ``<folder>.old-N`` beside it, with its earlier runs and its specifications."""
    folder = folder.resolve()
    olds = (folder.with_name(f"{folder.name}.old-{n}") for n in itertools.count(1))
    old = next(old for old in olds if not os.path.lexists(old))
    return move_run(folder, old, (EARLIER, SPECIFICATIONS))


def bring_back(old: Path, folder: Path) -> None:
    """The reverse of ``set_aside``, into a folder that has no run."""
    move_run(old, folder, (EARLIER, SPECIFICATIONS))
    _tidy(old, parent=False)


def shelve(folder: Path) -> Path:
    """Move a run to ``earlier/N`` within its folder, where later runs reuse its answers. Each specification's too."""
    for specification in _runs_in(folder / SPECIFICATIONS):
        if _has_journal(specification) and not re.search(r"\.old-\d+$", specification.name):
            shelve(specification)
    return move_run(folder, folder / EARLIER / str(1 + max(map(int, _shelved(folder)), default=0)))


def move_run(source: Path, target: Path, also: tuple[str, ...] = ()) -> Path:
    """Only talweg's files move. ``also`` names subfolders, whose runs go along."""
    try:
        _move(source, target, also)
    except OSError as error:
        held_open = isinstance(error, PermissionError) and error.filename
        advice = f"close {error.filename} if another program has it open, or " if held_open else ""
        raise RunError(
            f"cannot move the earlier run to {target}: {error.strerror}; {advice}choose another folder"
        ) from None
    if source.parent == target / EARLIER:
        _tidy(source)
    return target


def _move(source: Path, target: Path, also: tuple[str, ...]) -> None:
    has_journal = _has_journal(source)
    OwnFiles(source).move(target)
    for inner in (source / PROFILES, source / POSTERIOR, *(run for name in also for run in _runs_in(source / name))):
        if _is_run(inner):
            _move(inner, target / inner.relative_to(source), also)
            _tidy(inner)
    if has_journal:  # last: if this is cut short, it happens again
        target.mkdir(parents=True, exist_ok=True)
        refuse_foreign_journal(target)
        (source / journal.NAME).replace(target / journal.NAME)


def _tidy(folder: Path, *, parent: bool = True) -> None:
    """Remove an inner folder whose run has moved, unless the user has files in it, and then its empty parent."""
    with contextlib.suppress(OSError):
        if {path.name for path in folder.iterdir() if path.stat().st_size or path.name != ".lock"} <= {MANIFEST, _LOCK}:
            for path in list(folder.iterdir()):
                path.unlink()
            folder.rmdir()
            if parent:
                folder.parent.rmdir()


def _runs_in(folder: Path) -> list[Path]:
    return list(filter(_is_run, sorted(folder.glob("*"))))


def _is_run(folder: Path) -> bool:
    """A link leads to a run that lives elsewhere."""
    return folder.is_dir() and not folder.is_symlink() and (_has_journal(folder) or bool(OwnFiles(folder).within()))


def _has_journal(folder: Path) -> bool:
    """Beside a result, a file of that name is the run's however damaged it is."""
    path = folder / journal.NAME
    return path.is_file() and (journal.is_one(path) or OwnFiles(folder).path(RESULT).exists())


def refuse_foreign_journal(folder: Path) -> None:
    if os.path.lexists(path := folder / journal.NAME) and not _has_journal(folder):
        raise InputError(f"out: {path} is not a journal of talweg's; rename it, or choose another folder", ("out",))


def _shelved(folder: Path) -> list[str]:
    return sorted((path.name for path in (folder / EARLIER).glob("*") if path.name.isdecimal()), key=int)


def stored_runs(folder: Path) -> list[Stored]:
    """The runs of a folder, the latest last."""
    homes = [*(folder / EARLIER / name for name in _shelved(folder)), folder]
    return [store.read(home / journal.NAME) for home in homes if _has_journal(home)]


def finished(folder: Path) -> Result | None:
    """The result that was last saved, if it can be read."""
    try:
        return _with_extras(_stored(folder), folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None


def holding(result: Result, folder: Path | None) -> Path | None:
    """The folder, unless another run has taken the result's place there."""
    there = folder and finished(folder)
    same = there and (there.model_hash, there.nfev, there.fun) == (result.model_hash, result.nfev, result.fun)
    return folder if same else None


def save(result: Result, folder: Path) -> None:
    """Only the result itself must be written: the journal has the history, and the report can be made again."""
    refusals = _save_tables(result, own := OwnFiles(folder))
    own.write(RESULT, _json(result.to_dict(), indented=len(result.moments) <= frames.MAX_MOMENT_COLUMNS))
    if refusals:
        from talweg.reporting import exhibits

        exhibits.warn_of(refusals, folder)
    _save_report(result, folder)


def _save_tables(result: Result, own: OwnFiles) -> list[str]:
    """Returns why any could not be written."""
    traces = result.traces | ({_REUSED: result._reused()} if result._reused and result.reused else {})
    tables = {HISTORY: result.history} | {f"{TRACES}/{method}.parquet": table for method, table in traces.items()}
    for stale in own.within(TRACES).keys() - tables.keys():
        own.remove(stale)
    refusals = []
    for name, table in tables.items():
        try:
            frames.write(table, own, name)
        except RunError as error:
            refusals.append(str(error))
    try:
        posteriors.save(result, own)
    except RunError as error:
        refusals.append(str(error))
    return refusals


def _json(content: Any, *, indented: bool = False) -> bytes:
    """Indenting takes Python's slow encoder."""
    text = json.dumps(content, indent=1 if indented else None, allow_nan=False, ensure_ascii=False)
    return f"{text}\n".encode(errors="replace")


def _save_report(result: Result, folder: Path) -> None:
    try:
        from talweg.reporting import exhibits

        # Figures that were once asked for are kept up to date, unless the user is waiting for the run to end.
        has_figures = any(name.endswith(".pdf") for name in OwnFiles(folder).within(EXHIBITS))
        with_figures = has_figures and result.stopped != "interrupted"
        exhibits.write(_with_extras(result, folder), folder, with_figures=with_figures)
    except Exception as error:
        if not isinstance(error, RunError):
            OwnFiles(folder).remove(REPORT)  # it would show an earlier result, and cannot be made again
        cause = error if isinstance(error, RunError) else repr(error)
        warnings.warn(f"the result is saved in {folder}, but its report is not: {cause}", stacklevel=3)


def save_profiles(table: pd.DataFrame, folder: Path) -> None:
    frames.write(table, OwnFiles(folder), _PROFILE_TABLE)


def save_specifications(outcomes: Mapping[str, Outcome], folder: Path, baseline: Result | None = None) -> None:
    """Keep them for the table in the report of the run in ``folder``, which is made again if it is given."""
    if outcomes:
        results = {name: outcome.result.to_dict() for name, outcome in outcomes.items() if outcome.result}
        ends = {name: {"report": o.report, "stopped": o.stopped, "error": o.error} for name, o in outcomes.items()}
        OwnFiles(folder).write(_SPECIFICATIONS, _json({"format": FORMAT, "results": results, "outcomes": ends}))
    else:
        OwnFiles(folder).remove(_SPECIFICATIONS)
    if baseline:
        _save_report(baseline, folder)


def mend_history(result: Result, folder: Path) -> None:
    """Write the history of a saved result, if that failed at the time."""
    own = OwnFiles(folder)
    if result.stopped != "unfinished" and frames.length(own.path(HISTORY)) != result.nfev:
        with contextlib.suppress(InputError):
            frames.write(result.history, own, HISTORY)


def named_by(path: str | os.PathLike[str]) -> Path:
    """The run folder that a user means, who may have named one of its files."""
    path = Path(path).expanduser()
    is_part = path.name in (RESULT, HISTORY, REPORT, CONFIG, TRACKING, journal.NAME)
    return path.parent if is_part and path.is_file() else path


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
    own = OwnFiles(folder)
    stored: dict[str, Any] = json.loads(own.path(RESULT).read_text(encoding="utf-8-sig"))
    if stored["format"] > FORMAT:
        raise InputError(f"{folder / RESULT} has format {stored['format']}; upgrade talweg to open it")
    history = frames.read(own.path(HISTORY))
    if history is not None and len(history) != stored["nfev"] and (folder / journal.NAME).exists():
        history = None  # it could not be replaced when the result was saved
    found = {Path(name).stem: frames.read(path) for name, path in own.within(TRACES).items()}
    tables = {name: table for name, table in found.items() if table is not None}
    reused = tables.pop(_REUSED, None)
    return dataclasses.replace(
        _from_dict(stored | {"posterior": None}),  # which is read with its draws, or not at all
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
    if stored.get("posterior"):
        fields["_posterior"] = posteriors.from_dict(stored["posterior"], parameters)
    return Result(x=np.array(stored["x"], dtype=float), **fields, _history=pd.DataFrame, _traces=dict)


def origin(folder: Path) -> dict[str, Any]:
    """What ``config.json`` says, also if the user has mended it. One without a format is something else."""
    path = OwnFiles(folder).path(CONFIG)
    stored = json.loads((path if path.exists() else folder / CONFIG).read_bytes())
    return dict(stored) if isinstance(stored["format"], int) else {}


def _lost_history(folder: Path) -> pd.DataFrame:
    if not (folder / journal.NAME).exists():
        raise InputError(f"cannot read {folder / HISTORY}, and there is no journal; copy the whole run folder")
    return unfinished.from_journal(folder / journal.NAME).history


def _with_extras(result: Result, folder: Path) -> Result:
    """What the folder holds beside the result: profiles, the posterior, specifications and the config's name."""
    changes: dict[str, Any] = {}
    own = OwnFiles(folder)
    if (table := frames.read(own.path(_PROFILE_TABLE))) is not None:
        changes["_profiles"] = held(table)
    if not result.posterior and (posterior := posteriors.stored(result, own)):
        changes["_posterior"] = posterior
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(own.path(_SPECIFICATIONS).read_text(encoding="utf-8"))
        if stored["format"] <= FORMAT:
            results = {name: _from_dict(kept) for name, kept in stored["results"].items() if kept}
            ends = stored.get("outcomes") or {name: {"stopped": kept.stopped} for name, kept in results.items()}
            changes["_specifications"] = {name: Outcome(results.get(name), **end) for name, end in ends.items()}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        changes["name"] = result.name or str(origin(folder)["name"])
    return dataclasses.replace(result, **changes) if changes else result
