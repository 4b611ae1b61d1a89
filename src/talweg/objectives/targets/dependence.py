"""Refusals of a design whose draws the data show not to be independent: blocks too short, or clusters that cross."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import special

from talweg.arrays import Array
from talweg.errors import InputError
from talweg.objectives.targets.copies import Copier
from talweg.objectives.targets.keys import groups, is_nested
from talweg.objectives.targets.replicates import replicate
from talweg.objectives.targets.resampling import Design
from talweg.objectives.targets.statistic import Statistic

_LEVEL = 1e-3  # the chance that independent draws are refused
_PILOT = 100  # resamples
_MARGIN = 2.0  # on a ratio of variances, for the pilots' noise
_STRETCHES = 400  # of a series, each of which is left out once
_ENOUGH, _ADVISED = 0.75, 0.85  # shares of the long-run variance that blocks capture


def require_one_way(statistic: Statistic, copier: Copier) -> None:
    """Several columns name one cluster together. Households that are numbered afresh in each village look just like
    products in markets, so only the data can tell: a mere number has no effect on the moments."""
    design = copier.design
    codes = {key: groups(design.data, [key]) for key in design.cluster}
    for first, second in itertools.combinations(codes, 2):
        if design.block > 1 or is_nested(codes[first], codes[second]) or is_nested(codes[second], codes[first]):
            continue
        cells = np.diag(replicate(statistic, copier, _PILOT, 1).covariance)
        if all(_has_effects(statistic, copier, key, cells) for key in (second, first)):
            found = f"{first!r} and {second!r} cross, and each has effects that clusters of their combinations miss"
            advice = f"write two_way={[first, second]!r}; or if the combinations were sampled, join them in one column"
            raise InputError(f"cluster: {found}; {advice}", ("cluster",))


def _has_effects(statistic: Statistic, copier: Copier, key: Any, cells: Array) -> bool:
    design = Design(copier.design.data, [key], [])
    variances = np.diag(replicate(statistic, Copier(design, keeps_index=copier.keeps_index), _PILOT, 1).covariance)
    by_chance = special.chdtri(design.degrees, _LEVEL / len(cells)) / design.degrees
    return bool(((variances > _MARGIN * by_chance * cells) & (cells > 0)).any())


def require_long_blocks(statistic: Statistic, copier: Copier) -> None:
    """Takes the influence of successive periods on each moment for an AR(1), as Andrews does to choose a bandwidth."""
    design = copier.design
    if design.block == 1 and not design.is_dated():
        return
    length = max(1, min(design.count // _STRETCHES, design.block // 4))
    persistence = _persistence(_influences(statistic, copier, length))
    rho = float(persistence.max())
    if (share := _captured(rho, design.block / length)) >= _ENOUGH:
        return
    blocks = range(design.block, np.bincount(design.strata).max() // 2 + 1)
    needed = next((block for block in blocks if _captured(rho, block / length) >= _ADVISED), None)
    name = statistic.names[persistence.argmax()]
    found = (
        f"{name!r} has an autocorrelation of {rho:.2f} at lag {length}, "
        f"so a block of {design.block} gives about {share:.0%} of its variance"
    )
    advice = f"give block={needed} or more" if needed else "the series is too short for any; difference or detrend it"
    raise InputError(f"block: {found}; {advice}" + ", or for a panel give cluster" * (not design.cluster), ("block",))


def _influences(statistic: Statistic, copier: Copier, length: int) -> Array:
    """The jackknife's, of successive stretches of units, about the mean of their stratum."""
    units = np.arange(copier.design.count)
    starts = units[: len(units) - length + 1 : length][:_STRETCHES]
    samples = (copier.take(np.delete(units, slice(start, start + length))) for start in starts)
    found = np.nan_to_num([statistic.values - statistic.of(sample, statistic.seed)[0] for sample in samples])
    strata = copier.design.strata[starts]
    for stratum in np.unique(strata):
        found[strata == stratum] -= found[strata == stratum].mean(axis=0)
    return np.asarray(found * (np.abs(found) > 1e-12 * np.abs(statistic.values)))  # less is rounding


def _persistence(series: Array) -> Array:
    """Each column's first autocorrelation where that is positive beyond chance, and else 0."""
    products = series[1:] * series[:-1]
    by_chance = -special.ndtri(_LEVEL / series.shape[1]) * np.sqrt((products**2).sum(axis=0))
    is_clear = products.sum(axis=0) > by_chance
    return np.where(is_clear, products.sum(axis=0) / np.where(is_clear, (series**2).sum(axis=0), 1), 0.0)


def _captured(rho: float, block: float) -> float:
    """The variance of a block's sum for each of its periods, as a share of the long-run variance of an AR(1)."""
    return float(1 - 2 * rho * (1 - rho**block) / (block * (1 - rho**2)))
