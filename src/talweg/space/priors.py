"""Priors, each cut to its parameter's bounds and renormalised. A parameter without one is flat."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, special

from talweg.arrays import Array
from talweg.space.families import frozen

_INSIDE = 1e-12  # of a prior's spread: where its density is read at a bound, at which it may be 0 or infinite
_STEP = 1e-6  # of that spread, for its slope


class Prior:
    """A value's *probit* is the normal quantile of its share of the prior, so that the prior is standard normal."""

    def __init__(self, described: Mapping[str, Any], lower: float, upper: float) -> None:
        self.law, self.lower, self.upper = frozen(described), lower, upper
        self._below, self._above = float(self.law.cdf(lower)), float(self.law.sf(upper))
        self.mass = float(self.law.sf(lower) - self._above if self._below > 0.5 else self.law.cdf(upper) - self._below)
        if not self.mass > 0:
            raise ValueError(f"it has no mass within the bounds [{lower:g}, {upper:g}]; move it, or widen them")
        self.spread = float(np.ptp(self.values(np.array([-1.0, 1.0])))) / 2
        ends = [max(_INSIDE * self.spread, 4 * math.ulp(end)) if math.isfinite(end) else 0 for end in (lower, upper)]
        self.inner = lower + ends[0], upper - ends[1]

    @functools.cached_property
    def possible(self) -> Array:
        """The least and the greatest value. A bound at which the density is 0 or infinite is left out."""
        ends = self.lower, self.upper
        with np.errstate(all="ignore"):  # one by one, since SciPy 1.15 fails on some pairs
            return np.where([np.isfinite(self.law.logpdf(end)) for end in ends], ends, self.inner)

    def values(self, probits: Array) -> Array:
        """Each from the nearer tail, where the digits are."""
        below, above = (
            rest + self.mass * special.ndtr(s * probits) for rest, s in ((self._below, 1), (self._above, -1))
        )
        found = np.where(below < above, self.law.ppf(np.minimum(below, 0.5)), self.law.isf(np.minimum(above, 0.5)))
        return np.asarray(np.clip(found, self.lower, self.upper))

    def probits(self, values: Array) -> Array:
        below, above = self.law.cdf(values), self.law.sf(values)
        under = np.where(below < above, below - self._below, self.law.sf(self.lower) - above)
        over = np.where(below < above, self.law.cdf(self.upper) - below, above - self._above)
        return np.asarray(
            np.sign(over - under) * special.ndtri(np.clip(np.minimum(under, over) / self.mass, 1e-300, 0.5))
        )

    def log_density(self, values: Array) -> Array:
        return np.asarray(self.law.logpdf(np.clip(values, *self.inner)) - math.log(self.mass))

    @functools.cached_property
    def peak(self) -> tuple[float, float]:
        """Where the density is highest, and its logarithm there. At a bound, -inf and a half more."""
        grid = np.clip(np.r_[self.lower, self.values(np.linspace(-6, 6, 49)), self.upper], *self.inner)
        logs = self.log_density(grid := grid[np.isfinite(grid)])
        if (top := int(logs.argmax())) in (0, len(grid) - 1) or logs[top] - logs[[0, -1]].max() < 1e-9:
            return -math.inf, float(logs[top]) + 0.5 * (np.ptp(logs) > 0)
        shift, span = grid[top], (grid[[top - 1, top + 1]] - grid[top]) / self.spread
        found = optimize.minimize_scalar(
            lambda t: -self.log_density(shift + t * self.spread), bounds=span, options={"xatol": 1e-10}
        )
        return float(shift + found.x * self.spread), -float(found.fun)


class Priors:
    """Those of some ``columns`` of a row."""

    def __init__(self, by_column: Mapping[int, Prior]) -> None:
        self.columns, self.all = np.array(list(by_column), dtype=np.intp), list(by_column.values())
        self._inner, self._logs = np.array([p.inner for p in self.all]).T, np.log([p.mass for p in self.all])
        self._families = []  # SciPy is slow for each call, and quick for each number
        for name in {prior.law.dist.name for prior in self.all}:
            places = [place for place, prior in enumerate(self.all) if prior.law.dist.name == name]
            law = self.all[places[0]].law
            figures = {key: np.array([self.all[place].law.kwds[key] for place in places]) for key in law.kwds}
            self._families.append((places, functools.partial(law.dist.logpdf, **figures)))

    def terms(self, values: Array) -> Array:
        """Minus each log density, for the values of these columns in the last axis."""
        values, found = np.clip(values, *self._inner), np.empty(values.shape)
        for places, log_density in self._families:
            found[..., places] = -log_density(values[..., places])
        return np.asarray(found + self._logs)

    def residuals(self, values: Array) -> Array:
        """Their squares are twice the terms, less a constant. A normal prior's is ``(x − mean) / sd``."""
        modes, peaks = np.array([prior.peak for prior in self.all]).T
        return np.asarray(np.sign(values - modes) * np.sqrt(2 * np.maximum(self.terms(values) + peaks, 0)))

    def at(self, row: Array, *, squares: bool, with_slopes: bool) -> tuple[Array, Array | None]:
        """The residuals or the terms, and their slopes along a row's columns."""
        function, values = self.residuals if squares else self.terms, row[self.columns]
        if not with_slopes:
            return function(values), None
        steps = np.outer([-1, 0, 1], [(10 * _STEP if squares else _STEP) * prior.spread for prior in self.all])
        below, here, above = function(points := np.clip(values + steps, *self._inner))
        slopes = np.zeros((self.columns.size, row.size))
        slopes[np.arange(self.columns.size), self.columns] = (above - below) / (points[2] - points[0])
        return here, slopes

    def followed(self, rows: Array, shares: Array) -> Array:
        """The rows, with these columns at the quantiles that ``shares`` have there."""
        rows = rows.copy()
        for column, prior in zip(self.columns, self.all, strict=True):
            rows[:, column] = prior.values(special.ndtri(np.clip(shares[:, column], 1e-6, 1 - 1e-6)))
        return rows
