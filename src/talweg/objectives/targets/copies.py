"""The DataFrame of a resample, in which a unit that is drawn twice, and everything inside it, counts as two."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from talweg.arrays import Indices
from talweg.objectives.targets.keys import all_keys, codes_of, column, is_nested, pairs
from talweg.objectives.targets.resampling import Design


@dataclass(frozen=True)
class Identifier:
    """A column that may name the units, or things inside them: the people of a state."""

    ranks: Indices  # of each row's value among those of its unit; -1 where it is missing
    counts: Indices  # of the values in each unit
    repeats: bool  # whether rows share a value


@dataclass(frozen=True)
class Copier:
    design: Design
    renamed: Mapping[Any, Identifier] = field(default_factory=dict)  # each copy gets values of its own in these
    keeps_index: bool = True

    def take(self, units: Indices) -> Any:
        rows = self.design.rows(units)
        sample = self.design.data.take(rows)
        if not self.keeps_index:
            sample = sample.reset_index(drop=True)
        for key, identifier in self.renamed.items():
            counts, ranks = identifier.counts[units], identifier.ranks[rows]
            names = np.repeat(np.cumsum(counts) - counts, self.design.sizes[units]) + ranks
            sample = _with(sample, key, names if ranks.min() >= 0 else np.where(ranks < 0, np.nan, names))
        return sample


def _with(sample: Any, key: Any, names: Any) -> Any:
    if key in sample.columns:
        sample[key] = names
    if key not in sample.index.names:
        return sample
    levels = sample.index.to_frame(index=False)
    levels[key] = names
    return sample.set_axis(levels.set_index(list(levels.columns)).index)


def identifiers(design: Design) -> dict[Any, Identifier]:
    """The clusters' own columns, and those in which no value occurs in two units of a stratum."""
    found = {}
    for key in all_keys(design.data):
        values = column(design.data, key)
        is_measured = values.dtype.kind == "f" and key not in design.cluster and (np.floor(values) < values).any()
        codes = None if is_measured else codes_of(values)
        if codes is None or not (present := codes >= 0).any():
            continue
        units, codes = design.units[present], codes[present]
        if key in design.cluster or is_nested(pairs(design.strata[units], codes), units):
            things = pairs(units, codes)
            counts = np.bincount(units[np.unique(things, return_index=True)[1]], minlength=design.count)
            ranks = np.full(len(values), -1)
            ranks[present] = things - (np.cumsum(counts) - counts)[units]
            found[key] = Identifier(ranks, counts, bool(counts.sum() < len(things)))
    return found
