"""Targets from microdata, with their covariance by the bootstrap."""

from __future__ import annotations

import csv
import functools
import math
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing
from talweg.files import write_whole
from talweg.objectives.targets.dependence import require_long_blocks, require_one_way
from talweg.objectives.targets.probes import Probe
from talweg.objectives.targets.replicates import Replicates, replicate, two_way_covariance, weight_biases
from talweg.objectives.targets.resampling import designs, whole_number
from talweg.objectives.targets.statistic import Statistic
from talweg.tables.cells import inert
from talweg.tables.layouts import BIASES
from talweg.tables.matrices import require_room
from talweg.tables.targets import Targets

if TYPE_CHECKING:
    import pandas as pd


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
    _bias: Mapping[str, Array] = field(default_factory=dict)

    @property
    def se(self) -> pd.Series[float]:
        import pandas as pd

        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index, name="se")

    @property
    def _targets(self) -> Targets:
        values, covariance = np.array(self.values, dtype=float), np.array(self.covariance, dtype=float)
        se = np.sqrt(np.diag(covariance))
        return Targets(
            tuple(self.values.index),
            values,
            se,
            weights=None,
            warnings=(),
            covariance=covariance,
            named=self._named,
            degrees=self.degrees,
            bias=self._bias,
        )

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
        if first == second or not {first.suffix.lower(), second.suffix.lower()} <= {".csv", ".txt"}:
            raise InputError(f"save: found {first} and {second}; give two paths that end in .csv, or a folder")
        names = [inert(name) for name in self.values.index]
        margin = [[name] * self._named for name in names]
        columns: dict[str, Any] = {"value": self.values, "se": self.se, "degrees": np.full(len(names), self.degrees)}
        columns |= {BIASES[scheme]: shift for scheme, shift in self._bias.items()}
        cells = np.column_stack([*columns.values()]).tolist()
        table = [[*name, *row] for name, row in zip(margin, cells, strict=True)]
        matrix = [[*name, *row] for name, row in zip(margin, self.covariance.to_numpy().tolist(), strict=True)]
        write_whole(first, functools.partial(_write, [["name"] * self._named + [*columns], *table]))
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
    two_way: Sequence[Hashable] | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    block: int | None = None,
    replications: int = 2000,
    seed: int = 0,
    workers: int | None = None,
) -> DataMoments:
    """The moments that ``function`` finds in ``data``, by name, with their covariance over resamples of it.

    Rows are resampled, unless ``cluster`` names the column of the units that were sampled (households, villages), or
    ``block`` gives the length of the stretches of a time series that stay together. With ``strata``, each stratum
    is resampled apart. ``two_way`` names two columns that cross, such as markets and products. A cluster that is drawn
    twice counts as two, and so does each person in it. Lags and weights must be columns of the data.

    The result depends on ``seed``, and not on ``workers``: by default all cores, if the work is worth starting them.

    >>> import pandas as pd
    >>> people = pd.DataFrame({"wage": range(100)})
    >>> data_moments(people, lambda d: {"mean": d.wage.mean()}).se.round().tolist()
    [3.0]
    """
    import pandas as pd

    plans = designs(data, cluster, strata, block, two_way)
    replications, seed = whole_number(replications, "replications", 2), whole_number(seed, "seed", 0)
    workers = None if workers is None else whole_number(workers, "workers", 1)
    statistic = Statistic(function, data, seed)
    names = statistic.names
    require_room(len(names), "function")
    probes = [Probe(statistic, design) for design in plans]
    copiers = [probe.copier() for probe in probes]
    if two_way is None:
        require_one_way(statistic, copiers[0])
        require_long_blocks(statistic, copiers[0])
    runs = [replicate(statistic, copier, replications, workers) for copier in copiers]
    ways = runs[:2]  # without the cells of two-way clusters
    notes = [note for run in ways for note in run.design.doubts(len(names))] + [*_doubts(statistic, runs)]
    for probe, run in zip(probes, ways, strict=False):
        probe.require_centred(run)
    for note in notes:
        warnings.warn(f"data_moments: {note}", stacklevel=2)
    covariance = runs[0].covariance if two_way is None else two_way_covariance(*(run.covariance for run in runs))
    units = " crossed with ".join(str(run.design) for run in ways)
    return DataMoments(
        pd.Series(statistic.values, names, name="value"),
        pd.DataFrame(covariance, index=names, columns=names),
        pd.DataFrame(np.concatenate([run.moments for run in runs]), columns=names),
        f"Bootstrap of {units}: {replications:,} replications, seed {seed}.",
        tuple(notes),
        statistic.named,
        1 / (1 / min(run.design.degrees for run in ways) + 1 / (replications - 1)),
        weight_biases(np.concatenate([run.influences for run in ways]), covariance),
    )


def _doubts(statistic: Statistic, runs: list[Replicates]) -> Iterator[str]:
    draws, errors = np.concatenate([run.moments for run in runs]), [error for run in runs for error in run.errors]
    names, count, missing = statistic.names, len(runs[0].moments), np.isnan(draws).sum(axis=0)
    cause = f" (the function raised {brief(errors[0], 200)} in {len(errors):,})" if errors else ""
    if (rare := np.any([np.isfinite(run.moments).sum(axis=0) < 2 for run in runs], axis=0)).any():
        found = statistic.listed(rare)
        raise InputError(f"function: {found} is missing in nearly every resample{cause}; mend or remove it")
    if missing.any():
        found = listing(f"{name!r} in {lost:,}" for name, lost in zip(names, missing, strict=True) if lost)
        yield (
            f"a moment is missing in some of the {len(draws):,} resamples: {found}{cause}. Its standard error rests on "
            "the others and may be too small; merge thin cells, or give strata"
        )
    if (constant := np.nanmin(draws, axis=0) == np.nanmax(draws, axis=0)).any():
        found = statistic.listed(constant)
        yield f"{found} is the same in every resample, so its standard error is 0; check or remove it"
    if count <= len(names):
        yield f"{count:,} replications leave the covariance of {len(names):,} moments singular; use many more"
