"""Figures of a comparison of methods."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from talweg.reporting import canvas, labels

_COLOURS = ("#0072b2", "#e69f00", "#007a5a", "#d55e00", "#cc79a7", "#56b4e9", canvas.INK)
_DASHES = ("-", "--", ":", "-.")
_KEY = 2.3  # inches for the legend
Progress = Sequence[tuple[int, float]]  # the calls made, and the gap to the target, at each new best


def _lines(curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], budget: int) -> Figure:
    names = labels.shortened(curves, _KEY, 8.5)
    key = max(labels.inches(name, 8.5) for name in names) + 0.6
    figure, (axes,) = canvas.panels(height=max(2.6, 0.19 * len(curves)), right=key)
    styles = itertools.cycle(itertools.product(_DASHES, _COLOURS))
    widths = np.geomspace(1.2, 4.5, len(curves))[::-1]  # so that lines which coincide all show
    lines = [
        axes.plot(*curve, drawstyle="steps-post", ls=dashes, color=colour, lw=width)[0]
        for curve, width, (dashes, colour) in zip(curves.values(), widths, styles, strict=False)
    ]
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set(xlim=(0, 1.01 * budget), xlabel="Calls")
    canvas.plain_ticks(axes.xaxis, 6, integer=True)
    return figure


@canvas.drawn
def successes(needed: Mapping[str, Sequence[float]], budget: int) -> Figure:
    """The share of each method's runs that had succeeded, against calls. ``needed`` is infinite for a failure."""
    curves = {}
    for method, calls in needed.items():
        steps = np.unique(np.clip([1, *calls, budget], 1, budget))
        curves[method] = steps.tolist(), (100 * np.less_equal.outer(calls, steps).mean(axis=0)).tolist()
    figure = _lines(curves, budget)
    figure.axes[0].set(ylabel="Runs that had succeeded, %", ylim=(-3, 103))
    return figure


@canvas.drawn
def gaps(runs: Mapping[str, Sequence[Progress]], budget: int, tolerance: float) -> Figure:
    """Each method's median gap to the target against calls, down to the tolerance."""
    steps, curves = np.unique(np.linspace(1, budget, 400).round()), {}
    for method, all_progress in runs.items():
        reached = [
            np.array([np.inf, *(gap for _, gap in run)])[np.searchsorted([n for n, _ in run], steps, side="right")]
            for run in all_progress
        ]
        median = np.median(np.maximum(reached, tolerance), axis=0)
        curves[method] = steps.tolist(), np.where(median < np.inf, median, np.nan).tolist()
    figure = _lines(curves, budget)
    top = float(np.nanmax([10 * tolerance, *(gap for _, curve in curves.values() for gap in curve)]))
    top = min(top, 1e30 * tolerance)
    figure.axes[0].set(yscale="log", ylim=(tolerance / 2, 2 * top), ylabel="Median gap to the target")
    canvas.decade_ticks(figure.axes[0].yaxis, tolerance, top, 6)
    return figure
