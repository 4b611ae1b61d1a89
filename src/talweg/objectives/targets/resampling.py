"""How a DataFrame is resampled: by rows or by clusters, within strata or not, singly or in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from talweg.arrays import Indices
from talweg.errors import InputError, brief, suggest

FEW_UNITS = 30  # rows or clusters, below which a bootstrap's intervals tend to be too narrow
FEW_BLOCKS = 10


def whole_number(value: Any, key: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key}: found {brief(value)}; give a whole number from {least}", (key,))
    return int(value)


class Design:
    """A *unit* is what is drawn: a row, or a cluster. Each stratum gets as many as it had.

    Blocks are of consecutive units, and wrap around the end, so that each unit is drawn equally often. For a mean
    that gives the Newey-West variance with ``block - 1`` lags.
    """

    def __init__(self, data: Any, cluster: Any, strata: Any, block: Any) -> None:
        if not hasattr(data, "columns") or not hasattr(data, "iloc") or len(data) < 2:
            raise InputError(f"data: found {brief(data)}; give a pandas DataFrame with a row for each observation")
        self._data, self._block = data, 1 if block is None else whole_number(block, "block", 1)
        self._cluster, self._strata = _keys(data, cluster, "cluster"), _keys(data, strata, "strata")
        self.renames_clusters = False
        stratum = _groups(data, self._strata) if self._strata else np.zeros(len(data), dtype=np.intp)
        unit = _groups(data, [*self._strata, *self._cluster]) if self._cluster else np.arange(len(data))
        self._rows = np.lexsort((unit, stratum))  # by stratum, and then by unit
        self._starts = np.flatnonzero(np.diff(unit[self._rows], prepend=-1))
        self._sizes = np.diff(self._starts, append=len(data))
        self._counts = np.bincount(stratum[self._rows[self._starts]])  # of units in each stratum
        self._first = np.repeat(np.cumsum(self._counts) - self._counts, self._counts)  # of each unit's stratum
        self._unit = "cluster" if self._cluster else "row"
        if self._counts.max() < 2:
            found = f"{'each stratum has' if self._strata else 'the data have'} one {self._unit}"
            raise InputError(f"{found}, so there is nothing to resample; choose smaller units, or larger strata")
        if 2 * self._block > self._counts.max():
            found = f"{self._block} is more than half of the {self._counts.max()} {self._unit}s"
            raise InputError(f"block: {found}; choose a shorter one", ("block",))

    def __str__(self) -> str:
        units = f"{len(self._sizes):,} {self._unit}s"
        within = f" within {len(self._counts):,} strata" * bool(self._strata)
        return units + within + f" in blocks of {self._block}" * (self._block > 1)

    @property
    def correction(self) -> float:
        """Drawing n of n units gives (n - 1) / n of a mean's variance: half, for two clusters a stratum."""
        counts = self._counts[self._counts > 1]
        return float(counts.sum() / (counts - 1).sum()) if self._block == 1 else 1.0

    @property
    def degrees(self) -> float:
        """Of freedom of a variance: units less strata, or Satterthwaite's equivalent for blocks and unequal units."""
        shares = self._sizes.astype(float) ** 2
        evenness = shares.mean() ** 2 / (shares**2).mean()
        free = np.maximum(self._counts - self._block, 0).sum() * 3 * self._block / (2 * self._block**2 + 1)
        return max(float(free * evenness), 1.0)

    def doubts(self, moments: int) -> Iterator[str]:
        free = len(self._sizes) - len(self._counts)
        if self._block > 1 and len(self._sizes) < FEW_BLOCKS * self._block:
            yield f"{self} make too few blocks, under {FEW_BLOCKS}, so the standard errors are likely too small"
        elif free + 1 < FEW_UNITS:
            yield f"{self} are too few: with under {FEW_UNITS}, standard errors are uncertain and likely too small"
        if free < moments:
            yield f"{self} cannot give a covariance of {moments:,} moments that optimal weights could invert"
        if alone := int((self._counts == 1).sum()):
            yield f"only one {self._unit} is in {alone:,} of the strata, which adds nothing to the variance; merge them"

    def resample(self, generator: np.random.Generator) -> Any:
        counts, places = np.repeat(self._counts, self._counts), np.arange(len(self._sizes))
        within = (places - self._first) % self._block
        starts = generator.integers(counts)[places - within]
        return self._taken(self._first + (starts + within) % counts, rename=self.renames_clusters)

    def with_other_names(self) -> Any | None:
        """The data as they are, but for the values that tell clusters apart; None if there are no clusters."""
        if not self._cluster:
            return None
        units = np.empty(len(self._rows), dtype=np.intp)
        units[self._rows] = np.repeat(np.arange(len(self._sizes)), self._sizes)
        names = (
            np.random.default_rng(0).permutation(len(self._sizes)) if self._block == 1 else np.arange(len(self._sizes))
        )
        return self._renamed(self._data.copy(), names[units] + len(self._sizes))

    def _taken(self, units: Indices, *, rename: bool) -> Any:
        sizes = self._sizes[units]
        rows = np.repeat(self._starts[units] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        sample = self._data.take(self._rows[rows])
        if sample.index.names == [None] and sample.index.dtype.kind in "iu":  # repeats would break alignment
            sample = sample.reset_index(drop=True)
        return self._renamed(sample, np.repeat(np.arange(len(units)), sizes)) if rename else sample

    def _renamed(self, sample: Any, names: Indices) -> Any:
        key = self._cluster[-1]
        if key in sample.columns:
            sample[key] = names
            return sample
        levels = sample.index.to_frame(index=False)
        levels[key] = names
        return sample.set_axis(levels.set_index(list(levels.columns)).index)


def _keys(data: Any, given: Any, key: str) -> list[Any]:
    keys = [] if given is None else given if isinstance(given, list) else [given]
    known = [*data.columns, *(name for name in data.index.names if name is not None)]
    for name in keys:
        if not isinstance(name, str | int | tuple) or name not in known:
            advice = suggest(name, map(str, known)) if isinstance(name, str) else "give the name of a column"
            raise InputError(f"{key}: the data have no column {brief(name)}; {advice}", (key,))
        if missing := int(_column(data, name).isna().sum()):
            raise InputError(f"{key}: {name!r} is missing in {missing:,} rows; fill or drop them", (key,))
    return keys


def _column(data: Any, name: Any) -> Any:
    return data[name] if name in data.columns else data.index.get_level_values(name)


def _groups(data: Any, keys: list[Any]) -> Indices:
    """Each row's group, numbered in the order of the keys' values."""
    codes = np.column_stack([_column(data, name).factorize(sort=True)[0] for name in keys])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
