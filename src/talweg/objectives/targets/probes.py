"""What the user's function reads of the data besides their values, found by trying it on rearranged data.

A resample has its units in another order, and some of them twice. It stands for a new sample only if the function
notices neither. Labels that the function only groups by are made distinct; whatever else it notices is refused.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.errors import InputError, listing
from talweg.objectives.targets.copies import Copier, identifiers
from talweg.objectives.targets.replicates import Replicates
from talweg.objectives.targets.resampling import Design
from talweg.objectives.targets.statistic import Statistic

_TRIES = 16  # for a spread that need be known only roughly
_HALVES = 8  # each holds the largest value by chance one time in two
_CHANCE = 4.0  # standard deviations
# Changes in a moment, in units of its rough standard error:
_ROUNDING = 1e-3
_TIES = 0.25  # from breaking them in another order
_CORRECTIONS = 1.0  # that shrink as the sample grows, such as dividing by n - 1

_LAGS = "compute each lag, difference or filter as a column first"


class Probe:
    def __init__(self, statistic: Statistic, design: Design) -> None:
        self._statistic, self._design, self._plain = statistic, design, Copier(design)
        self._generator, self._all = np.random.default_rng(0), np.arange(design.count)
        subsets = [np.unique(design.draw(self._generator)) for _ in range(_TRIES)]  # since copies are still in doubt
        self._se = _spread(self._moments(self._plain, units) for units in subsets)
        self._rounding = _ROUNDING * self._se + 1e-9 * np.abs(statistic.values) + 1e-14
        self._noise = self._randomness(range(1, _TRIES))
        self._unseeded = self._randomness([0] * _TRIES)
        self._orders = [self._generator.permutation(units) for units in (self._all, subsets[0])]
        self._shuffled = np.array([self._moments(self._plain, units) for units in self._orders])

    def copier(self) -> Copier:
        """With new labels wherever the function does not read the old ones."""
        self._require_any_order()
        indexed = self._changed_by(replace(self._plain, keeps_index=False))
        copier, found = replace(self._plain, keeps_index=bool(indexed.any())), identifiers(self._design)
        if not self._changed_by(replace(copier, renamed=found)).any():
            copier = replace(copier, renamed=found)
        else:
            for key in found:
                trial = replace(copier, renamed={**copier.renamed, key: found[key]})
                copier = copier if self._changed_by(trial).any() else trial
        read = [key for key in found if key not in copier.renamed]
        self._require_no_lookup(copier, indexed)
        self._require_distinct(copier, [key for key in read if found[key].repeats or key in self._design.cluster])
        return copier

    def require_centred(self, run: Replicates) -> None:
        """The last defence: resamples that lie far to one side of the data are no picture of their sampling error."""
        shifts = np.abs(np.nanmean(run.moments, axis=0) - self._statistic.values)
        allowed = _CHANCE * (np.sqrt(np.diag(run.covariance)) + self._noise) + self._rounding
        is_known = np.isfinite(run.moments).sum(axis=0) >= _TRIES
        advice = f"if the function groups rows or takes lags within groups, name those groups in cluster, or {_LAGS}"
        self._refuse(is_known & (shifts > allowed), f"is far from its values in the resamples; {advice}")

    def _require_any_order(self) -> None:
        values = self._statistic.values
        if (np.abs(self._shuffled[0] - values) <= self._rounding).all():
            return
        orders = (self._generator.permutation(self._all) for _ in range(_TRIES))
        shifts = np.sqrt(np.mean([(self._moments(self._plain, units) - values) ** 2 for units in orders], axis=0))
        advice = f"{_LAGS}, and give block for a time series; weights and other outside arrays must be columns too"
        allowed = _TIES * self._se + _CHANCE * self._noise + self._rounding
        self._refuse(~(shifts <= allowed), f"depends on the order of the rows, which resampling changes; {advice}")

    def _require_no_lookup(self, copier: Copier, indexed: Mask) -> None:
        """An outside Series is not resampled. Row numbers serve for nothing else; other labels may, and there it
        shows as a sum over the copies that is divided by a sum without them."""
        index = self._design.data.index
        if not indexed.any() or index.nlevels > 1 or index.name in copier.renamed:
            return
        if index.name is not None or index.dtype.kind not in "iu":
            indexed = indexed & self._doubling(copier)[1] & index.is_unique
        advice = "make what it looks up or sorts by a column, as in data.assign(weight=weights)"
        self._refuse(indexed, f"depends on the rows' index, as with weights.loc[data.index]; {advice}")

    def _require_distinct(self, copier: Copier, read: list[object]) -> None:
        """Copies share the dates and identifiers that are read, so sorting or grouping by those would join them."""
        if read:
            joined = self._ignores_copies(copier) | self._doubling(copier)[0]
            cause = f"joins the copies of a cluster, since the function reads the values of {listing(map(repr, read))}"
            self._refuse(joined, f"{cause}; compute what it needs of them, and any lag, as a column first")
        if self._design.block > 1 or self._design.is_dated():
            cause = "changes when each period is there twice, as a lag does"
            self._refuse(self._doubling(copier)[0], f"{cause}; {_LAGS}, and give block")

    def _doubling(self, copier: Copier) -> tuple[Mask, Mask]:
        """With each unit twice, a mean stays and a total doubles: the moments that do neither, and the totals."""
        values, doubled = self._statistic.values, self._moments(copier, np.repeat(self._all, 2))
        allowed = _CORRECTIONS * self._se + _CHANCE * self._noise + self._rounding
        changes = np.abs(doubled - values) > allowed
        doubles = np.abs(doubled - 2 * values) <= allowed
        return changes & ~doubles, changes & doubles

    def _ignores_copies(self, copier: Copier) -> Mask:
        """The moments that change when half of the units go, and not when they are there twice."""
        found = np.ones(len(self._se), dtype=bool)
        for _ in range(_HALVES):
            half = np.sort(self._generator.permutation(self._all)[::2])
            fewer, more = (self._moments(copier, units) for units in (half, np.sort(np.r_[self._all, half])))
            found &= np.abs(fewer - self._statistic.values) > self._rounding
            found &= np.abs(more - self._statistic.values) <= self._rounding
        return found

    def _changed_by(self, copier: Copier) -> Mask:
        found = np.array([self._moments(copier, units) for units in self._orders])
        is_same = np.abs(found - self._shuffled) <= self._rounding + 2 * _CHANCE * self._unseeded
        return np.asarray((~is_same & np.isfinite(self._shuffled)).any(axis=0))

    def _randomness(self, seeds: Iterable[int]) -> Array:
        """The spread of the moments on the same data, under these additions to the seed."""
        found = [self._statistic.values]
        for seed in seeds:
            found.append(self._statistic.of(self._design.data.copy(), self._statistic.seed + seed)[0])
            if len(found) > 2 and (np.array(found) == found[0]).all():
                break
        return _spread(found)

    def _moments(self, copier: Copier, units: Indices) -> Array:
        return self._statistic.of(copier.take(units), self._statistic.seed)[0]

    def _refuse(self, moments: Mask, why: str) -> None:
        if moments.any():
            raise InputError(f"function: {self._statistic.listed(moments)} {why}")


def _spread(rows: Iterable[Array]) -> Array:
    """The standard deviation of each moment where it exists, and else 0."""
    return np.asarray(np.ma.masked_invalid(list(rows)).std(axis=0).filled(0))
