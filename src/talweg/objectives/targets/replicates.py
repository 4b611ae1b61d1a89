"""The moments of many resamples, and the covariance and the influences that they show."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array
from talweg.objectives.targets.copies import Copier
from talweg.objectives.targets.resampling import Design
from talweg.objectives.targets.statistic import Statistic
from talweg.tables.matrices import standardised

_WORTH_WORKERS = 5.0  # seconds of work, below which starting processes would cost more than it saves
_BATCHES = 50  # for the progress bar, and so that the data travel to the workers only so often
_GROUPS = 1000  # of units, whose influence is measured
_TINY = 1e-10  # an eigenvalue of correlations

Batch = tuple[Array, Array, list[str]]


@dataclass(frozen=True)
class Replicates:
    design: Design
    moments: Array  # a row for each resample, with NaN where it lacked a moment
    tallies: Array  # a row for each resample: how many units it drew from each group
    errors: list[str]

    @functools.cached_property
    def _deviations(self) -> Array:
        """Each variance comes from all the resamples that have the moment. Gaps count as 0 in the correlations,
        which keeps the covariance positive semi-definite."""
        counts = (~np.isnan(self.moments)).sum(axis=0)
        varies = np.fmax.reduce(self.moments) > np.fmin.reduce(self.moments)
        deviations = np.nan_to_num(self.moments - np.nansum(self.moments, axis=0) / np.maximum(counts, 1))
        return np.asarray(deviations * varies / np.sqrt(np.maximum(counts - 1, 1)))

    @functools.cached_property
    def covariance(self) -> Array:
        return np.asarray(self.design.correction * self._deviations.T @ self._deviations)

    @property
    def influences(self) -> Array:
        """A row for each group of units: what it adds to the moments, found from how they move with its tally.

        This costs no call of the function and, unlike the jackknife, holds for quantiles.
        """
        found = self.tallies.T @ self._deviations / math.sqrt(len(self.moments) - 1)
        return np.asarray(found / self.design.block)


def replicate(statistic: Statistic, copier: Copier, count: int, workers: int | None) -> Replicates:
    work = functools.partial(_batch, statistic, copier, min(_GROUPS, count))
    workers = workers or (-1 if statistic.seconds * count > _WORTH_WORKERS else 1)
    moments, tallies, errors = zip(*_run(work, count, workers), strict=True)
    raised = [error for some in errors for error in some]
    return Replicates(copier.design, np.concatenate(moments), np.concatenate(tallies), raised)


def _batch(statistic: Statistic, copier: Copier, groups: int, indices: range) -> Batch:
    """Each resample has a generator of its own, so that it does not matter who makes it."""
    design, moments, tallies, errors = copier.design, [], [], []
    groups = min(groups, math.ceil(design.count / design.block))
    for index in indices:
        generator = np.random.default_rng([statistic.seed, index])
        units = design.draw(generator)
        row, error = statistic.of(copier.take(units), int(generator.integers(2**32)))
        moments.append(row)
        tallies.append(np.bincount(units // design.block % groups, minlength=groups))
        errors += [error] if error else []
    return np.array(moments), np.array(tallies, dtype=float), errors


def _run(work: Callable[[range], Batch], count: int, workers: int) -> Iterator[Batch]:
    from rich.console import Console
    from rich.progress import Progress

    size = math.ceil(count / _BATCHES)
    ranges = [range(start, min(start + size, count)) for start in range(0, count, size)]
    console = Console(stderr=True)
    with (
        _mapping(workers) as mapped,
        Progress(console=console, transient=True, disable=not (sys.stderr.isatty() or console.is_jupyter)) as bar,
    ):
        task = bar.add_task("Resampling", total=count)
        for batch in mapped(work, ranges):
            bar.advance(task, len(batch[0]))
            yield batch


@contextlib.contextmanager
def _mapping(workers: int) -> Iterator[Callable[..., Iterator[Batch]]]:
    """Workers end with the call. joblib's own live on, with the user's modules as they were before an edit."""
    import joblib
    from joblib.externals.loky import ProcessPoolExecutor

    if (workers := joblib.effective_n_jobs(workers)) == 1:
        yield map
        return
    threads = str(max(joblib.cpu_count() // workers, 1))
    limits = {name: os.environ.get(name, threads) for name in joblib.parallel.LokyBackend.MAX_NUM_THREADS_VARS}
    pool = ProcessPoolExecutor(workers, env=limits)
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)


def two_way_covariance(first: Array, second: Array, cells: Array) -> Array:
    """Cameron, Gelbach and Miller's ``first + second - cells``, raised to that of the cells in any direction where
    it is less. So it is positive semi-definite, whatever the moments' units."""
    root, inverse = _roots(first + second + cells)
    shares, directions = np.linalg.eigh(inverse @ cells @ inverse.T)
    factor = root @ directions * np.sqrt(np.maximum(1 - 2 * shares, shares))
    return np.asarray(factor @ factor.T)


def weight_biases(influences: Array, covariance: Array) -> dict[str, Array]:
    """The shift in the targets that weights from this ``covariance`` amount to, by scheme (Altonji and Segal).

    A unit with the influence u adds u to the targets and u u' to their covariance S, so it lowers its own weight.
    To second order the estimate loses u (u' S^-1 u) of it, or u^3 / S for each moment under diagonal weights.
    """
    variances = np.diag(covariance)
    leverages = ((influences @ _roots(covariance)[1].T) ** 2).sum(axis=1)
    own = influences**2 / np.where(variances > 0, variances, 1)
    return {"optimal": -leverages @ influences, "inverse_variance": -(own * influences).sum(axis=0)}


def _roots(covariance: Array) -> tuple[Array, Array]:
    """R with ``R @ R.T`` the covariance and a column for each direction in which it varies, and R's left inverse."""
    se, (scale, scaled) = np.sqrt(np.diag(covariance)), standardised(covariance)
    values, vectors = np.linalg.eigh(scaled)
    sizes, vectors = np.sqrt(values[values > _TINY]), vectors[:, values > _TINY]
    return se[:, None] * vectors * sizes, (vectors / sizes).T / scale
