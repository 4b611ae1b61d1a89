"""A result in its run folder, which has one writer at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg import system
from talweg.calls import journal
from talweg.errors import InputError, RunError
from talweg.files import (
    CONFIG,
    EXHIBITS,
    HISTORY,
    PROFILES,
    REPORT,
    RESULT,
    TRACES,
    TRACKING,
)
from talweg.ownership import OwnFiles
from talweg.reporting.outcomes import Outcome
from talweg.results import documents, frames, posteriors, unfinished
from talweg.results.result import FORMAT, Result, held
from talweg.results.shelves import LOCK, stored_runs
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

_PROFILE_TABLE = f"{PROFILES}/profiles.parquet"
_SPECIFICATIONS = f"{EXHIBITS}/specifications.json"
_REUSED = "_reused"  # the answers of earlier runs, which are kept among the traces


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, which is made if need be."""
    held = contextlib.ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held.enter_context(system.file_lock(folder / LOCK, wait=False))
    except TimeoutError:
        raise RunError(f"another talweg process is writing {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}; choose another folder", ("out",)) from None
    with held:
        yield


def finished(folder: Path) -> Result | None:
    """The result that was last saved, if it can be read."""
    with documents.unless_damaged():
        return _with_extras(_stored(folder), folder)
    return None


def holding(result: Result, folder: Path | None) -> Path | None:
    """The folder, unless another run has taken the result's place there."""
    there = finished(folder) if folder else None
    same = there and (there.model_hash, there.nfev, there.fun) == (result.model_hash, result.nfev, result.fun)
    return folder if same else None


def save(result: Result, folder: Path) -> None:
    """Only the result itself must be written: the journal has the history, and the report can be made again."""
    refusals = _save_tables(result, own := OwnFiles(folder))
    own.write(RESULT, documents.encoded(result.to_dict(), indented=len(result.moments) <= frames.MAX_MOMENT_COLUMNS))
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
    writers = [functools.partial(frames.write, table, own, name) for name, table in tables.items()]
    refusals = []
    for write in (*writers, functools.partial(posteriors.save, result, own)):
        try:
            write()
        except RunError as error:
            refusals.append(str(error))
    return refusals


def _save_report(result: Result, folder: Path) -> None:
    try:
        from talweg.reporting import exhibits

        # Figures that were once asked for are kept up to date, unless the user is waiting for the run to end.
        has_figures = any(name.endswith(".pdf") for name in OwnFiles(folder).within(EXHIBITS))
        with_figures = has_figures and result.stopped != "interrupted"
        exhibits.write(_with_extras(result, folder), folder, with_figures=with_figures)
        return
    except RunError as error:
        cause = str(error)
    except Exception as error:
        OwnFiles(folder).remove(REPORT)  # it would show an earlier result, and cannot be made again
        cause = repr(error)
    warnings.warn(f"the result is saved in {folder}, but its report is not: {cause}", stacklevel=3)


def save_profiles(table: pd.DataFrame, folder: Path) -> None:
    frames.write(table, OwnFiles(folder), _PROFILE_TABLE)


def save_specifications(outcomes: Mapping[str, Outcome], folder: Path, baseline: Result | None = None) -> None:
    """Keep them for the table in the report of the run in ``folder``, which is made again if it is given."""
    if outcomes:
        results = {name: outcome.result.to_dict() for name, outcome in outcomes.items() if outcome.result}
        ends = {name: {"report": o.report, "stopped": o.stopped, "error": o.error} for name, o in outcomes.items()}
        OwnFiles(folder).write(
            _SPECIFICATIONS, documents.encoded({"format": FORMAT, "results": results, "outcomes": ends})
        )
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
    path, result = folder / journal.NAME, finished(folder)
    saved = result.nfev if result else -1
    if path.exists() and unfinished.most_calls(path) > saved and (so_far := unfinished.from_journal(path)).nfev > saved:
        so_far = dataclasses.replace(so_far, _runs=functools.partial(stored_runs, folder.absolute()))
        return _with_extras(so_far, folder)
    if result:
        return result
    if (folder / RESULT).exists():
        raise InputError(f"cannot read the result in {folder}, and there is no journal; run it again")
    raise InputError(f"there is no run in {folder}; give the folder of a run, such as runs/<name>")


def _stored(folder: Path) -> Result:
    """The tables are read at once, since a run that goes on will replace them."""
    own = OwnFiles(folder)
    stored = documents.read(own.path(RESULT), FORMAT)
    history = frames.read(own.path(HISTORY))
    # It may not have been replaced when the result was saved.
    is_lost = history is None or (len(history) != stored["nfev"] and (folder / journal.NAME).exists())
    found = {Path(name).stem: frames.read(path) for name, path in own.within(TRACES).items()}
    tables = {name: table for name, table in found.items() if table is not None}
    reused = tables.pop(_REUSED, None)
    return dataclasses.replace(
        _from_dict(stored | {"posterior": None}),  # which is read with its draws, or not at all
        _runs=functools.partial(stored_runs, folder.absolute()),
        _history=functools.partial(_lost_history, folder.absolute()) if is_lost else held(history),
        _traces=held(tables),
        _reused=None if reused is None else held(reused),
    )


def _from_dict(stored: dict[str, Any]) -> Result:
    """What ``Result.to_dict`` gave, without its tables."""
    import pandas as pd

    fields = documents.fields_of(Result, stored)
    parameters = Parameters(fields["parameters"])
    errors = {name: math.nan if error is None else error for name, error in fields["standard_errors"].items()}
    fields["params"] = documents.with_arrays(fields["params"], parameters)
    fields["standard_errors"] = documents.with_arrays(errors, parameters)
    fields |= {name: documents.points_with_arrays(fields[name], parameters) for name in ("optima", "failures")}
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
    changes["_posterior"] = result.posterior or posteriors.stored(result, own)
    with contextlib.suppress(*documents.DAMAGE):
        stored = documents.read(own.path(_SPECIFICATIONS), FORMAT)
        results = {name: _from_dict(kept) for name, kept in stored["results"].items() if kept}
        ends = stored.get("outcomes", {name: {"stopped": kept.stopped} for name, kept in results.items()})
        changes["_specifications"] = {name: Outcome(results.get(name), **end) for name, end in ends.items()}
    with contextlib.suppress(*documents.DAMAGE):
        changes["name"] = result.name or str(origin(folder)["name"])
    return dataclasses.replace(result, **changes)
