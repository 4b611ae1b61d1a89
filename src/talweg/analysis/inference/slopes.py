"""The slope of a vector of residuals along one line, with steps chosen from how rough it proves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from talweg.analysis.inference.findings import CRAMPED, NOT_IDENTIFIED, UNSTABLE
from talweg.analysis.inference.neighbourhood import WIDEST, Line, Probe
from talweg.arrays import Array

WINDOW = 6.0  # standard errors on either side over which a rough slope is averaged
_INNER = 0.382  # far from any simple fraction, so that counts of jumps cannot agree by chance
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
    """Measures along ``line``. ``pace`` gives, for a slope, the standard errors that a unit step covers."""

    def __init__(self, line: Line, pace: Callable[[Array], float], count: int) -> None:
        self._line, self._pace, self._count = line, pace, count

    def slope(self) -> Probe[Slope]:
        """Tiny steps if they tell the same story as steps of half a standard error; else wide ones.

        Tiny steps alone cannot be trusted, however well they agree: they miss the jumps of a simulated
        moment, and see only what is smooth between them.
        """
        step = min(self._line.room / 4, 0.01 * self._line.span)
        tiny = min(1e-5 * self._line.size, step / 8)
        pilot = yield from self._chord(tiny)
        if not _moves(pilot):
            return (yield from self._wide(0.01 * self._line.span, tiny))
        step = min(max(0.5 / self._pace(pilot), 8 * tiny), step)
        outer = yield from self._chord(step)
        if step > self._line.room:  # the model failed on one side
            outer = yield from self._chord(step := self._line.room)
        inner = yield from self._chord(_INNER * step)
        found = inner + (inner - outer) * _INNER**2 / (1 - _INNER**2)  # Richardson's extrapolation
        if _gap(found, pilot) < 0.01 or _gap(inner, outer) < 0.002:
            return Slope(found, found, pilot if _gap(found, pilot) < _gap(found, inner) else inner)
        return (yield from self._wide(max(WINDOW / self._pace(outer), step) if _moves(outer) else 4 * step, step))

    @property
    def _widest(self) -> float:
        return min(max(self._line.up, self._line.down), WIDEST * self._line.span)

    def _wide(self, step: float, least: float) -> Probe[Slope]:
        """Average over several standard errors; if two sizes differ, try wider (jumps) or narrower (curvature)."""
        step, outer = yield from self._window(step, least)
        if not np.isfinite(outer).all():
            return self._none(CRAMPED)
        if self._covered(step, outer) < 0.5:
            return self._none(NOT_IDENTIFIED if step > 0.1 * self._line.span else CRAMPED)
        first = (yield from self._chord(step / 2)), outer
        pair = yield from self._improved(first, (k * step for k in (2, 4, 8) if k * step <= self._widest))
        if pair is first and _gap(*pair) > 2 * _SETTLED:
            pair = yield from self._improved(first[::-1], (step / 4, step / 8))
        return Slope((pair[0] + pair[1]) / 2, *pair, rough=True) if _gap(*pair) < _HOPELESS else self._none(UNSTABLE)

    def _window(self, step: float, least: float) -> Probe[tuple[float, Array]]:
        """A step that covers about ``WINDOW``, and its slope. It ends by growing, so as not to slip between jumps."""
        outer = yield from self._chord(step := min(step, self._widest))
        if 1.5 * WINDOW < (covered := self._covered(step, outer)) < math.inf and step > least:
            outer = yield from self._chord(step := max(step * WINDOW / covered, least))
        while (covered := self._covered(step, outer)) < WINDOW / 1.5 and step < self._widest:
            outer = yield from self._chord(step := min(step * WINDOW / max(covered, WINDOW / 10), self._widest))
        return step, outer

    def _covered(self, step: float, slope: Array) -> float:
        return step * self._pace(slope) if slope.any() else 0.0

    def _improved(self, pair: Pair, steps: Iterable[float]) -> Probe[Pair]:
        """Go on through ``steps`` for as long as neighbouring sizes differ, but less and less."""
        for step in steps:
            if _gap(*pair) <= _SETTLED:
                break
            candidate = pair[1], (yield from self._chord(step))
            if _gap(*candidate) >= _gap(*pair):
                break
            pair = candidate
        return pair

    def _chord(self, step: float) -> Probe[Array]:
        """The slope between points ``step`` away on either side, or nearer where a limit or a failure is in the way."""
        for _ in range(4):
            up, down = min(step, self._line.up), min(step, self._line.down)
            above, below = yield np.outer([up, -down], self._line.axis)
            if np.isnan(above).any():
                self._line = self._line._replace(up=up / 8)
            elif np.isnan(below).any():
                self._line = self._line._replace(down=down / 8)
            else:
                break
        return np.asarray((above - below) / (up + down))

    def _none(self, trouble: str) -> Slope:
        nothing = np.zeros(self._count)
        return Slope(nothing, nothing, nothing, trouble=trouble)


def inward_slope(line: Line, centre: Array) -> Probe[Array]:
    """The slope on leaving a bound, from two small steps; ``centre`` is the residuals there."""
    step = min(1e-5 * max(line.size, 0.01 * line.span), line.up / 2)
    near, far = yield np.outer([step, 2 * step], line.axis)
    return np.asarray((4 * (near - centre) - (far - centre)) / (2 * step))


def _moves(slope: Array) -> bool:
    return bool(slope.any() and np.isfinite(slope).all())


def _gap(one: Array, other: Array) -> float:
    """How far two slopes are apart, relative to their size; infinite if either failed or both are zero."""
    size = float(np.linalg.norm(one + other)) / 2
    return float(np.linalg.norm(one - other)) / size if 0 < size < math.inf else math.inf
