"""How a DataFrame is resampled: by rows or by clusters, within strata or not, singly or in blocks.

A stratum of k independent draws gets k draws with replacement, so that it keeps its share of the sample. That gives
(k - 1) / k of the variance of a mean. One factor on the covariance mends this for the largest strata. Rao and Wu mend
the smaller ones with k - 1 draws and rescaled weights, but a user's function takes no weights. Here their second draw
repeats their first with a chance p, which multiplies the variance of their total by (k + 2p) / k and leaves its mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from talweg.arrays import Indices
from talweg.errors import InputError, brief, listing
from talweg.objectives.targets.keys import all_keys, checked_keys, codes_of, column, counts_time, groups, holds_dates

FEW_UNITS = 30  # rows or clusters, below which a bootstrap's intervals tend to be too narrow
FEW_BLOCKS = 10
_UNSAMPLED = 0.05  # the share of rows that may lie in strata with one unit, whose variance is unknown


def whole_number(value: Any, key: str, least: int, within: tuple[str, ...] = ()) -> int:
    """The value of the setting ``key``, checked. ``within`` is the table of a config in which it stands."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key}: found {brief(value)}; give a whole number from {least}", (*within, key))
    return int(value)


def designs(data: Any, cluster: Any, strata: Any, block: Any, two_way: Any) -> list[Design]:
    """The one that the arguments describe; or for two-way clusters that of each way, and that of their cells."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame) or len(data) < 2:
        raise InputError(f"data: found {brief(data)}; give a pandas DataFrame with a row for each observation")
    if two_way is not None:
        if any(other is not None for other in (cluster, strata, block)):
            raise InputError("two_way: it does not combine with cluster, strata or block; give it alone", ("two_way",))
        if not isinstance(two_way, list | tuple) or len(two_way) != 2 or two_way[0] == two_way[1]:
            advice = 'give two columns, as in ["market", "product"]'
            raise InputError(f"two_way: found {brief(two_way)}; {advice}", ("two_way",))
        first, second = checked_keys(data, list(two_way), "two_way")
        return [Design(data, keys, []) for keys in ([first], [second], [first, second])]
    keys, length = checked_keys(data, cluster, "cluster"), 1 if block is None else whole_number(block, "block", 1)
    design = Design(data, keys, checked_keys(data, strata, "strata"), length)
    if len(keys) > 1 and design.count == len(data) and length == 1:
        advice = f"for two-way clusters write two_way={keys[:2]!r}; for nested ones name only the outer column"
        raise InputError(f"cluster: each combination of {listing(map(repr, keys))} is one row; {advice}", ("cluster",))
    if block is None and not keys and _is_series(data):
        advice = (
            "give block, the number of periods that stay together (1 if they are independent), "
            "and compute any lag as a column first"
        )
        raise InputError(f"block: the data are indexed by date; {advice}", ("block",))
    return [design]


def _is_series(data: Any) -> bool:
    return holds_dates(data.index) and data.index.is_unique and not data.index.hasnans


class Design:
    """A *unit* is what is drawn: a row, or a cluster. Units are numbered by stratum, and then in order of time.

    Blocks are of consecutive units, and wrap around the end, so that each unit is drawn equally often. For a mean
    that gives the Newey-West variance with ``block - 1`` lags.
    """

    def __init__(self, data: Any, cluster: list[Any], strata: list[Any], block: int = 1) -> None:
        self.data, self.cluster, self.block, self._has_strata = data, cluster, block, bool(strata)
        stratum = groups(data, strata)
        if cluster:
            unit = groups(data, [*strata, *cluster])
        else:
            unit = data.index.factorize(sort=True)[0] if _is_series(data) else np.arange(len(data))
        self._rows = np.lexsort((unit, stratum))  # by stratum, and then by unit
        self._starts = np.flatnonzero(np.diff(unit[self._rows], prepend=-1))
        self.sizes = np.diff(self._starts, append=len(data))
        self.count = len(self.sizes)
        self.strata = stratum[self._rows[self._starts]]  # of each unit
        self.units = np.empty(len(data), dtype=np.intp)  # of each row
        self.units[self._rows] = np.repeat(np.arange(self.count), self.sizes)
        self._counts = np.bincount(self.strata)  # of units in each stratum
        self._firsts = np.cumsum(self._counts) - self._counts
        self._unit = "cluster" if cluster else "row"
        self._require_enough()
        draws = self._counts[self._counts > 1] / block
        factors = draws / (draws - 1)
        self.correction = float(factors.min())  # of the covariance
        self._repeats = draws / 2 * (factors / self.correction - 1)

    def _require_enough(self) -> None:
        if self._counts.max() < 2:
            found = f"{'each stratum has' if self._has_strata else 'the data have'} one {self._unit}"
            raise InputError(f"{found}, so there is nothing to resample; choose smaller units, or larger strata")
        if 2 * self.block > (least := self._counts[self._counts > 1].min()):
            found = f"{self.block} is more than half of the {least} {self._unit}s" + " of a stratum" * self._has_strata
            raise InputError(f"block: {found}; choose a shorter one", ("block",))
        alone = self._counts[self.strata] == 1
        if (share := self.sizes[alone].sum() / len(self.data)) > _UNSAMPLED:
            found = f"{share:.0%} of the rows are in strata with one {self._unit}, whose variance is unknown"
            raise InputError(f"strata: {found}; merge each with a similar stratum", ("strata",))

    def __str__(self) -> str:
        within = f" within {len(self._counts):,} strata" * self._has_strata
        return f"{self.count:,} {self._unit}s" + within + f" in blocks of {self.block}" * (self.block > 1)

    @property
    def degrees(self) -> float:
        """Of freedom of a variance: units less strata, or Satterthwaite's equivalent for blocks and unequal units.

        A cluster's share of the variance is taken to be its squared size, as when its rows are alike. That is the
        cautious effective number of clusters of Carter, Schnepel and Steigerwald.
        """
        shares = self.sizes.astype(float) ** 2
        evenness = shares.mean() ** 2 / (shares**2).mean()
        free = np.maximum(self._counts - self.block, 0).sum() * 3 * self.block / (2 * self.block**2 + 1)
        return max(float(free * evenness), 1.0)

    def is_dated(self) -> bool:
        """Whether the units follow one another in time."""
        levels = map(self.data.index.get_level_values, range(self.data.index.nlevels))
        if not self.cluster and any(map(holds_dates, levels)):
            return True
        times = [key for key in all_keys(self.data) if counts_time(key, column(self.data, key))]
        return any(self._follows(codes_of(column(self.data, key))) for key in times)

    def _follows(self, codes: Indices | None) -> bool:
        if codes is None:
            return False
        of_units = codes[self._rows[self._starts]]
        steps = np.diff(of_units)[np.diff(self.strata) == 0]
        return bool((of_units[self.units] == codes).all() and ((steps > 0).all() or (steps < 0).all()))

    def doubts(self, moments: int) -> Iterator[str]:
        free = self.count - len(self._counts)
        if self.block > 1 and self.count < FEW_BLOCKS * self.block:
            yield f"{self} make too few blocks, under {FEW_BLOCKS}, so the standard errors are uncertain"
        elif free + 1 < FEW_UNITS:
            yield f"{self} are too few: with under {FEW_UNITS}, standard errors are uncertain"
        if free < moments:
            yield f"{self} cannot give a covariance of {moments:,} moments that optimal weights could invert"
        if alone := int((self._counts == 1).sum()):
            yield f"only one {self._unit} is in {alone:,} of the strata, which adds nothing to the variance; merge them"

    def draw(self, generator: np.random.Generator) -> Indices:
        """The units of a resample."""
        counts, firsts, places = self._counts[self.strata], self._firsts[self.strata], np.arange(self.count)
        starts = generator.integers(counts)
        if self._repeats.any():
            repeated = self._firsts[self._counts > 1][generator.random(len(self._repeats)) < self._repeats]
            starts[repeated + self.block] = starts[repeated]
        within = (places - firsts) % self.block
        return np.asarray(firsts + (starts[places - within] + within) % counts)

    def rows(self, units: Indices) -> Indices:
        """The positions of their rows in the data."""
        sizes = self.sizes[units]
        places = np.repeat(self._starts[units] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        return np.asarray(self._rows[places])
