"""The picture of a direction along which the best value holds."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from talweg.arrays import Array, Indices
from talweg.reporting import canvas
from talweg.reporting.canvas import BEST, GREY, STAGE_COLOURS
from talweg.reporting.scales import Calls, Height, NothingToPlot, Ruler, thinned

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_PANELS, MAX_DOTS = 6, 1500
_SAME, _CLOSE = 1e-8, 1e-3  # shares of the scanned values' spread
_STRETCHES, _WAVER = 100, 0.1  # of an axis; the share of its way that a curve may go backwards
_MARGIN = 0.3  # around the ridge, as a share of its length


@canvas.drawn
def ridge(result: Result) -> Figure:
    """The calls that fit as well as the best, in the parameters that are not identified."""
    rulers = [ruler for ruler in Ruler.all(result) if ruler.name in result.unidentified]
    if not rulers:
        raise NothingToPlot("this result has no ridge: no parameter was found to be unidentified")
    calls = Calls(result)
    tolerance = result.tolerance if result.tolerance > 0 else _SAME * calls.spread
    same = np.flatnonzero(calls.gaps <= tolerance)
    reach = {ruler: np.ptp(ruler.share(np.r_[ruler.best, ruler.of(calls)[same]])) for ruler in rulers}
    lead, *others = sorted(rulers, key=lambda ruler: -reach[ruler])[: MAX_PANELS + 1]
    figure = _in_pairs(calls, lead, others, same, tolerance) if others else _alone(calls, lead, same, tolerance)
    canvas.legend(figure)
    return figure


def _alone(calls: Calls, ruler: Ruler, same: Indices, tolerance: float) -> Figure:
    figure, (axes,) = canvas.panels()
    height = Height(calls, calls.gaps, depth=_CLOSE)
    _dots(axes, ruler.of(calls), height.of(calls.gaps), same, np.flatnonzero(calls.gaps > tolerance), "worse")
    axes.plot(ruler.best, height.of(0), label="estimate", **BEST)
    ruler.apply(axes, "x", 7)
    height.apply(axes)
    axes.set_ylabel(height.title)
    return figure


def _in_pairs(calls: Calls, lead: Ruler, others: list[Ruler], same: Indices, tolerance: float) -> Figure:
    columns = canvas.columns_for(len(others))
    figure, axes = canvas.panels(len(others), columns, 2.6 if columns < 3 else 2.0)
    close = np.flatnonzero((calls.gaps > tolerance) & (calls.gaps <= max(100 * tolerance, _CLOSE * calls.spread)))
    for panel, other in zip(axes, others, strict=True):
        x, y = lead.of(calls), other.of(calls)
        panel.plot(*_curve(lead, other, x[same], y[same]), color=STAGE_COLOURS["polish"], lw=0.8, ls="--")
        _dots(panel, x, y, same, close, "close")
        panel.plot(lead.best, other.best, label="estimate", **BEST)
        lead.apply(panel, "x", 8 - columns, _window(lead, x[same]))
        other.apply(panel, "y", 4, _window(other, y[same]))
    return figure


def _dots(axes: Axes, x: Array, y: Array, same: Indices, others: Indices, others_label: str) -> None:
    for places, colour, label in ((others, GREY, others_label), (same, STAGE_COLOURS["polish"], "as good")):
        some = thinned(places, MAX_DOTS)
        canvas.dots(axes, x[some], y[some], label, ms=4, mew=0, color=colour, rasterized=some.size > 200)


def _curve(across: Ruler, up: Ruler, x: Array, y: Array) -> tuple[Array, Array]:
    """A line through the dots, unless they turn back or fill an area: then nothing says which are neighbours."""
    _, places = np.unique(across.cells(x, _STRETCHES), return_index=True)
    steps = np.diff(up.share(y[np.argsort(x)]))
    is_curve = min(steps[steps > 0].sum(), -steps[steps < 0].sum()) < _WAVER * np.abs(steps).sum()
    return (x[places], y[places]) if is_curve else (x[:0], y[:0])


def _window(ruler: Ruler, positions: Array) -> tuple[float, float]:
    """The part of the axis that holds the ridge, so that wide bounds do not shrink it to a dot."""
    shares = ruler.share(np.r_[ruler.best, positions])
    low, high = float(shares.min()), float(shares.max())
    if not 1e-6 < high - low < math.inf:
        return 0, 1
    return max(min(0, low), low - _MARGIN * (high - low)), min(max(1, high), high + _MARGIN * (high - low))
