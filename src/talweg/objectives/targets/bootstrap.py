"""Targets from microdata, with their covariance by the bootstrap."""

from __future__ import annotations

import contextlib
import csv
import functools
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing
from talweg.files import write_whole
from talweg.objectives.answers import Malformed, named_answer, numbers
from talweg.objectives.targets.resampling import Design, whole_number
from talweg.space.names import entry_names
from talweg.tables.cells import inert
from talweg.tables.matrices import require_room
from talweg.tables.targets import Targets

if TYPE_CHECKING:
    import pandas as pd

_WORTH_WORKERS = 5.0  # seconds of work, below which starting processes would cost more than it saves
_BATCHES = 50  # for the progress bar, and so that the data travel to the workers only so often


@dataclass(frozen=True, repr=False)
class DataMoments:
    """The data's moments and their covariance. Pass it to ``calibrate`` as ``targets``, or ``save`` it for a config."""

    values: pd.Series[float]
    covariance: pd.DataFrame
    replicates: pd.DataFrame  # a row for each resample, with NaN where it lacked a moment
    method: str
    warnings: tuple[str, ...] = ()
    _named: bool = True
    degrees: float = math.inf  # of freedom of the covariance

    @property
    def se(self) -> pd.Series[float]:
        import pandas as pd

        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index, name="se")

    @property
    def _targets(self) -> Targets:
        values, covariance = np.array(self.values, dtype=float), np.array(self.covariance, dtype=float)
        se = np.sqrt(np.diag(covariance))
        names = tuple(self.values.index)
        return Targets(names, values, se, None, (), covariance=covariance, named=self._named, degrees=self.degrees)

    def save(
        self, targets: str | os.PathLike[str] = ".", covariance: str | os.PathLike[str] | None = None
    ) -> tuple[Path, Path]:
        """Write the two CSV files that a config reads, with all digits, and return their paths.

        Given a folder, they are ``targets.csv`` and ``covariance.csv`` in it. By default the covariance goes beside
        the targets.
        """
        first = Path(targets) if Path(targets).suffix and not Path(targets).is_dir() else Path(targets, "targets.csv")
        beside = (
            first.name.replace("targets", "covariance") if "targets" in first.name else f"{first.stem}_covariance.csv"
        )
        second = first.with_name(beside) if covariance is None else Path(covariance)
        for path in (first, second):
            if path.suffix.lower() not in (".csv", ".txt") or first == second:
                raise InputError(f"save: found {path}; give two paths that end in .csv, or a folder")
        names = [inert(name) for name in self.values.index]
        margin = [[name] * self._named for name in names]
        cells = np.c_[self.values, self.se].tolist()
        table = [[*name, *row, self.degrees] for name, row in zip(margin, cells, strict=True)]
        matrix = [[*name, *row] for name, row in zip(margin, self.covariance.to_numpy().tolist(), strict=True)]
        write_whole(first, functools.partial(_write, [["name"] * self._named + ["value", "se", "degrees"], *table]))
        write_whole(second, functools.partial(_write, [["name", *names]] * self._named + matrix))
        return first, second

    def __repr__(self) -> str:
        table = self.values.to_frame().assign(se=self.se)
        return "\n".join([table.to_string(max_rows=40), self.method, *self.warnings])


def _write(rows: list[list[Any]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def data_moments(
    data: pd.DataFrame,
    function: Callable[[pd.DataFrame], Any],
    *,
    cluster: Hashable | Sequence[Hashable] | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    block: int | None = None,
    replications: int = 2000,
    seed: int = 0,
    workers: int | None = None,
) -> DataMoments:
    """The moments that ``function`` finds in ``data``, by name, with their covariance over resamples of it.

    Rows are resampled, unless ``cluster`` names the column of the units that were sampled (households, villages), or
    ``block`` gives the length of the stretches of a time series that stay together. With ``strata``, each stratum
    is resampled apart. A cluster that is drawn twice counts as two if the function groups by its column.

    The result depends on ``seed``, and not on ``workers``: by default all cores, if the work is worth starting them.

    >>> import pandas as pd
    >>> people = pd.DataFrame({"wage": range(100)})
    >>> data_moments(people, lambda d: {"mean": d.wage.mean()}).se.round().tolist()
    [3.0]
    """
    import pandas as pd

    if not callable(function):
        raise InputError(f"function: found {brief(function)}; give one that takes the data and returns moments by name")
    design = Design(data, cluster, strata, block)
    replications, seed = whole_number(replications, "replications", 2), whole_number(seed, "seed", 0)
    workers = None if workers is None else whole_number(workers, "workers", 1)
    began = time.perf_counter()
    try:
        whole, named = _seeded(function, data.copy(), seed)
    except Malformed as error:
        raise InputError(f"function: it {error}") from None
    seconds = time.perf_counter() - began
    if lacking := [repr(name) for name, value in whole.items() if not math.isfinite(value)]:
        raise InputError(f"function: {listing(lacking)} is not finite in the data themselves; mend or remove it")
    require_room(len(whole), "function")
    design.renames_clusters = _ignores_names(function, design.with_other_names(), whole, seed)
    names, work = list(whole), functools.partial(_replicate, design, function, list(whole), seed)
    batches = list(_run(work, replications, workers or (-1 if seconds * replications > _WORTH_WORKERS else 1)))
    draws = np.concatenate([rows for rows, _ in batches])
    notes = [*design.doubts(len(names)), *_doubts(draws, names, [error for _, errors in batches for error in errors])]
    for note in notes:
        warnings.warn(f"data_moments: {note}", stacklevel=2)
    return DataMoments(
        pd.Series(whole, name="value"),
        pd.DataFrame(design.correction * _covariance(draws), index=names, columns=names),
        pd.DataFrame(draws, columns=names),
        f"Bootstrap of {design}: {replications:,} replications, seed {seed}.",
        tuple(notes),
        named,
        1 / (1 / design.degrees + 1 / (replications - 1)),
    )


def _seeded(function: Callable[..., Any], data: Any, seed: int) -> tuple[dict[str, float], bool]:
    """For a function that draws from NumPy's global generator, as an imputation might."""
    state = np.random.get_state()
    np.random.seed(seed % 2**32)
    try:
        return _flat(function(data))
    finally:
        np.random.set_state(state)


def _ignores_names(function: Callable[..., Any], renamed: Any, whole: dict[str, float], seed: int) -> bool:
    """Whether the function only groups by the clusters' column, and does not read its values."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        found = {} if renamed is None else _seeded(function, renamed, seed)[0]
        return all(math.isclose(found[name], value, rel_tol=1e-6, abs_tol=1e-12) for name, value in whole.items())
    return False


def _flat(answer: Any) -> tuple[dict[str, float], bool]:
    """Each number under the name that a model's would have, and whether the function gave names."""
    answer = answer._asdict() if hasattr(answer, "_asdict") else answer
    named = hasattr(answer, "items") and type(getattr(answer, "index", None)).__name__ != "RangeIndex"
    if hasattr(answer, "columns"):
        raise Malformed("returned a DataFrame; return a dict or a Series of moments by name")
    if not named:
        cells = numbers(answer, "a dict of moments by name").tolist()
        return dict(zip(entry_names("moment", (len(cells),)), cells, strict=True)), False
    flat = named_answer(answer, None)
    for reason in flat.unread.values():
        raise Malformed(reason)
    found = dict(zip(flat.names or (), flat.numbers.tolist(), strict=True))
    if len(found) < flat.numbers.size:
        raise Malformed("returned two moments with one name; give each its own label")
    if not found:
        raise Malformed("returned no moment; return a dict of moments by name")
    return found, named


def _replicate(
    design: Design, function: Callable[..., Any], names: list[str], seed: int, batch: range
) -> tuple[Array, list[str]]:
    """Each resample has a generator of its own, so that it does not matter who makes it."""
    rows, errors = np.full((len(batch), len(names)), np.nan), []
    sizes = _sizes(names)
    for row, index in zip(rows, batch, strict=True):
        generator = np.random.default_rng([seed, index])
        try:
            with warnings.catch_warnings(action="ignore"):  # of empty groups, which are reported once, below
                found = _seeded(function, design.resample(generator), int(generator.integers(2**32)))[0]
        except Exception as error:
            errors.append(f"{type(error).__name__}: {error}")
            continue
        # An array that lost an entry has moved the others, so none of it can be trusted.
        moved = {stem for stem, size in _sizes(found).items() if sizes.get(stem) != size}
        row[:] = [math.nan if name.rpartition("[")[0] in moved else found.get(name, math.nan) for name in names]
    return np.where(np.isfinite(rows), rows, np.nan), errors


def _sizes(names: Sequence[str] | Mapping[str, float]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for stem in filter(None, (name.rpartition("[")[0] for name in names if name[-2:-1].isdigit())):
        sizes[stem] = sizes.get(stem, 0) + 1
    return sizes


def _run(
    work: Callable[[range], tuple[Array, list[str]]], count: int, workers: int
) -> Iterator[tuple[Array, list[str]]]:
    import joblib
    from rich.console import Console
    from rich.progress import Progress

    size = math.ceil(count / _BATCHES)
    jobs = (joblib.delayed(work)(range(start, min(start + size, count))) for start in range(0, count, size))
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not (sys.stderr.isatty() or console.is_jupyter)) as bar:
        task = bar.add_task("Resampling", total=count)
        for rows, errors in joblib.Parallel(workers, return_as="generator")(jobs):
            bar.advance(task, len(rows))
            yield rows, errors


def _doubts(draws: Array, names: list[str], errors: list[str]) -> Iterator[str]:
    count, missing = len(draws), np.isnan(draws).sum(axis=0)
    cause = f" (the function raised {brief(errors[0], 200)} in {len(errors):,})" if errors else ""
    if rare := [repr(name) for name, lost in zip(names, missing, strict=True) if count - lost < 2]:
        raise InputError(f"function: {listing(rare)} is missing in nearly every resample{cause}; mend or remove it")
    if missing.any():
        found = listing(f"{name!r} in {lost:,}" for name, lost in zip(names, missing, strict=True) if lost)
        yield (
            f"a moment is missing in some of the {count:,} resamples: {found}{cause}. Its standard error rests on the "
            "others and may be too small; merge thin cells, or give strata"
        )
    if constant := [
        repr(name) for name, column in zip(names, draws.T, strict=True) if np.nanmin(column) == np.nanmax(column)
    ]:
        yield f"{listing(constant)} is the same in every resample, so its standard error is 0; check or remove it"
    if count <= len(names):
        yield f"{count:,} replications leave the covariance of {len(names):,} moments singular; use many more"


def _covariance(draws: Array) -> Array:
    """Each variance from all the resamples that have the moment. Gaps count as 0 in the correlations, which keeps
    the matrix positive semi-definite."""
    spread = np.nanmax(draws, axis=0) > np.nanmin(draws, axis=0)
    scaled = np.nan_to_num(draws - np.nanmean(draws, axis=0)) * spread / np.sqrt((~np.isnan(draws)).sum(axis=0) - 1)
    return np.asarray(scaled.T @ scaled)
