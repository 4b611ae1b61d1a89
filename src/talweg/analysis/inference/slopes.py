"""The slope of a model's outputs along one line, with steps chosen from how rough it proves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from talweg.analysis.inference.findings import CRAMPED, NOT_IDENTIFIED, UNSTABLE
from talweg.analysis.inference.neighbourhood import Line, Probe, together
from talweg.analysis.inference.sampling import Sampling
from talweg.arrays import Array

WINDOW = 8.0  # standard errors on either side over which a rough slope is averaged
INNER = 0.382  # far from any simple fraction, so that counts of jumps cannot agree by chance
_FINE, _FINE_SINGLE = 0.01, 0.25  # standard errors in a small step, in double and in single precision
_RETREATS = (0.9, 0.9, 0.9, 1 / 8, 1 / 8, 1 / 8, 1 / 8)  # of a step that failed: at first it may be that point alone
_SETTLED, _HOPELESS = 0.05, 0.5  # relative gaps between the slopes at two sizes

Pair = tuple[Array, Array]


class Slope(NamedTuple):
    """The estimate, and two opinions from different step sizes. All are zero where there is ``trouble``."""

    best: Array
    one: Array
    other: Array
    rough: bool = False
    trouble: str = ""


class Gauge:
    """Measures along ``line``. Of the ``count`` outputs, only the residuals have a say in the steps."""

    def __init__(self, line: Line, sampling: Sampling, count: int) -> None:
        self._line, self._pace, self._count = line, sampling.pace, count
        self._head = slice(sampling.count)

    def slope(self) -> Probe[Slope]:
        """Tiny steps if they tell the same story as steps of half a standard error; else wide ones.

        Tiny steps alone cannot be trusted, however well they agree: they miss the jumps of a simulated
        moment, and see only what is smooth between them.
        """
        step = min(self._line.room / 4, 0.02 * self._line.size)
        tiny = min(1e-5 * self._line.size, step / 8)
        pilot = yield from self._chord(tiny)
        if not self._moves(pilot):
            return (yield from self.wide(0.02 * self._line.size, tiny))
        step = min(max(0.5 / self._pace(pilot), 8 * tiny), step)
        outer = yield from self._chord(step)
        if step > self._line.room:  # the model failed on one side
            outer = yield from self._chord(step := self._line.room)
        inner = yield from self._chord(INNER * step)
        found = extrapolated(inner, outer)
        if self._gap(found, pilot) < 0.01 or self._gap(inner, outer) < 0.002:
            return Slope(found, found, pilot if self._gap(found, pilot) < self._gap(found, inner) else inner)
        return (yield from self.wide(max(WINDOW / self._pace(outer), step) if self._moves(outer) else 4 * step, step))

    def pair(self, step: float) -> Probe[Slope]:
        """The mean of the slopes over ``step`` and over half of it."""
        step = min(step, self._line.reach)
        outer, inner = yield from together([self._chord(step), self._chord(step / 2)])
        if self._gap(inner, outer) < _HOPELESS and self._covered(step, outer) > 0.5:
            return Slope((inner + outer) / 2, inner, outer, rough=True)
        return self._none(UNSTABLE)

    def wide(self, step: float, least: float) -> Probe[Slope]:
        """Average over several standard errors; if two sizes differ, try wider (jumps) or narrower (curvature)."""
        step, outer = yield from self._window(step, least)
        if not np.isfinite(outer[self._head]).all():
            return self._none(CRAMPED)
        if self._covered(step, outer) < 0.5:
            return self._none(NOT_IDENTIFIED if step > 0.1 * self._line.span else CRAMPED)
        first = (yield from self._chord(step / 2)), outer
        pair = yield from self._improved(first, (k * step for k in (2, 4, 8) if k * step <= self._line.reach))
        if pair is first and self._gap(*pair) > 2 * _SETTLED:
            pair = yield from self._improved(first[::-1], (step / 4, step / 8))
        return (
            Slope((pair[0] + pair[1]) / 2, *pair, rough=True) if self._gap(*pair) < _HOPELESS else self._none(UNSTABLE)
        )

    def _window(self, step: float, least: float) -> Probe[tuple[float, Array]]:
        """A step that covers about ``WINDOW``, and its slope. It ends by growing, so as not to slip between jumps."""
        outer = yield from self._chord(step := min(step, self._line.reach))
        if 1.5 * WINDOW < (covered := self._covered(step, outer)) < math.inf and step > least:
            outer = yield from self._chord(step := max(step * WINDOW / covered, least))
        while (covered := self._covered(step, outer)) < WINDOW / 1.5 and step < self._line.reach:
            outer = yield from self._chord(step := min(step / max(covered / WINDOW, 0.1), self._line.reach))
        return step, outer

    def _covered(self, step: float, slope: Array) -> float:
        return min(step, self._line.reach) * self._pace(slope) if slope[self._head].any() else 0.0

    def _improved(self, pair: Pair, steps: Iterable[float]) -> Probe[Pair]:
        """Go on through ``steps`` for as long as neighbouring sizes differ, but less and less."""
        for step in steps:
            if self._gap(*pair) <= _SETTLED:
                break
            candidate = pair[1], (yield from self._chord(step))
            if self._gap(*candidate) >= self._gap(*pair):
                break
            pair = candidate
        return pair

    def _chord(self, step: float) -> Probe[Array]:
        """The slope between points ``step`` away on either side, or nearer where a limit or a failure is in the way."""
        for shrink in _RETREATS:
            up, down = min(step, self._line.up), min(step, self._line.down)
            above, below = yield np.outer([up, -down], self._line.axis)
            if np.isnan(above[0]):
                self._line = self._line._replace(up=up * shrink)
            elif np.isnan(below[0]):
                self._line = self._line._replace(down=down * shrink)
            else:
                break
        return np.asarray((above - below) / (up + down))

    def _none(self, trouble: str) -> Slope:
        nothing = np.zeros(self._count)
        return Slope(nothing, nothing, nothing, trouble=trouble)

    def _moves(self, slope: Array) -> bool:
        return bool(slope[self._head].any() and np.isfinite(slope[self._head]).all())

    def _gap(self, one: Array, other: Array) -> float:
        """How far two slopes are apart, relative to their size; infinite if either failed or both are zero."""
        size = float(np.linalg.norm((one + other)[self._head])) / 2
        return float(np.linalg.norm((one - other)[self._head])) / size if 0 < size < math.inf else math.inf


def extrapolated(inner: Array, outer: Array) -> Array:
    """Richardson's extrapolation to a step of 0, from slopes over steps in the ratio ``INNER``."""
    return inner + (inner - outer) * INNER**2 / (1 - INNER**2)


def tangent(line: Line, step: float, centre: Array) -> Probe[Array]:
    """The slope of a parabola through the ``centre``'s outputs: from both sides, or from the one that has room."""
    if step <= 4 * line.room:
        step = min(step, line.room)
        above, below = yield np.outer([step, -step], line.axis)
        return np.asarray((above - below) / (2 * step))
    step = min(step, line.up) if line.up > line.down else -min(step, line.down)
    near, far = yield np.outer([step / 2, step], line.axis)
    return np.asarray((4 * (near - centre) - (far - centre)) / step)


def fine_slope(
    line: Line, centre: Array, guess: Array | None, pace: Callable[[Array], float], *, single: bool
) -> Probe[Array]:
    """The slope over a small share of a standard error, whose size is taken from a ``guess`` at the slope."""

    def sized(slope: Array | None) -> float:
        if slope is None or not (speed := pace(slope)) > 0:
            return (1e-2 if single else 1e-4) * line.size
        step = (_FINE_SINGLE if single else _FINE) / speed
        # No wider than suits a parameter of this size, where the data say little; and well above rounding.
        step = min(step, max(step / 100, (1e-2 if single else 1e-3) * line.size))
        return max(step, (1e-3 if single else 1e-6) * line.size)

    def rounded(step: float) -> float:
        """Another run's guess differs a little, and should still lead to the stored points."""
        return float(min(2.0 ** round(math.log2(step / line.size)) * line.size, line.reach))

    step = rounded(sized(guess))
    slope = yield from tangent(line, step, centre)
    if pace(slope) > 0 and not 1 / 300 < (better := rounded(sized(slope))) / step < 10:
        slope = yield from tangent(line, better, centre)
    return slope
