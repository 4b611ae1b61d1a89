"""Figures of how the search went."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from talweg.reporting import canvas, labels
from talweg.reporting.canvas import GREY, INK, STAGE_COLOURS
from talweg.reporting.digits import shown_value
from talweg.reporting.scales import Calls, Height, NothingToPlot, thinned

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_OPTIMA, MAX_CHAINS, MAX_POINTS = 20, 12, 400


@canvas.drawn
def progress(result: Result) -> Figure:
    """The best value so far against calls. A dot is an improvement, in the colour of the stage that made it."""
    calls = Calls(result)
    if calls.reused == len(calls.gaps):
        raise NothingToPlot("this run made no call; its answers were reused")
    running = np.fmin.accumulate(calls.gaps)
    first = max(calls.reused - 1, 0)  # the best reused answer stands at call 0
    best, offset = running[first:], int(not calls.reused)
    gains = np.flatnonzero(best < np.r_[np.inf, np.nan_to_num(best[:-1], nan=np.inf)])
    gains = np.union1d(thinned(gains, 2 * MAX_POINTS), gains[[0, -1]])
    height = Height(calls, best[gains], depth=1e-8)
    figure, (axes,) = canvas.panels(height=2.4)
    steps = np.r_[gains, len(best) - 1]
    axes.plot(steps + offset, height.of(best[steps]), drawstyle="steps-post", color=GREY, linewidth=1)
    calls.plot(axes, gains + offset, height.of(best[gains]), first + gains, ms=4)
    height.apply(axes)
    # On a linear scale, all that happened might hug the left edge.
    if offset and len(best) > 100 and np.argmax(best <= 1e-8 * calls.spread) < len(best) / 8:
        axes.set_xscale("log")
        canvas.decade_ticks(axes.xaxis, 1, len(best), 8)
    else:
        canvas.plain_ticks(axes.xaxis, 8, integer=True)
    axes.set(xlabel="Calls", ylabel=height.title)
    calls.legend(figure)
    return figure


@canvas.drawn
def optima(result: Result) -> Figure:
    """How many independent starts led to each of the best optima."""
    best = result.optima[:MAX_OPTIMA]
    if not best:
        raise NothingToPlot("no search of this run has ended, so there are no optima to plot")
    values = [f"{rank}: {shown_value(optimum.fun).replace('-', '−')}" for rank, optimum in enumerate(best, start=1)]
    figure, (axes,) = canvas.panels(height=0.2 * len(best) + 0.2, left=1.6)
    ranks, hits = np.arange(len(best)), [optimum.hits for optimum in best]
    calls = Calls(result)
    on_top = calls.gap([optimum.fun for optimum in best]) <= max(1e-8 * calls.spread, result.tolerance)
    bars = axes.barh(ranks, hits, height=0.7, color=np.where(on_top, STAGE_COLOURS["polish"], GREY).tolist())
    axes.bar_label(bars, padding=3, fontsize=8)
    axes.set_yticks(ranks, values)
    axes.set(xlabel="Independent starts that led there", xlim=(0, 1.08 * max(1, *hits)), ylim=(len(best) - 0.4, -0.6))
    axes.set_title("Rank and value", x=-0.012, horizontalalignment="right")
    canvas.plain_ticks(axes.xaxis, 8, integer=True)
    return figure


@canvas.drawn
def annealing(result: Result) -> Figure:
    """For each method, the temperature of its longest chains, and the share of all moves that were accepted."""
    needed = {"step", "temperature", "accepted"}
    traces = {method: table for method, table in result.traces.items() if needed <= set(table.columns)}
    traces = {method: table for method, table in traces.items() if table["temperature"].max() > 0}
    if not traces:
        raise NothingToPlot("this result holds no annealing chain to plot")
    figure, axes = canvas.panels(2 * len(traces), 2, height=1.6, bottom=0.7)
    for (method, table), heat, rate in zip(traces.items(), axes[::2], axes[1::2], strict=True):
        longest = table[table["search"].isin(table["search"].value_counts().index[:MAX_CHAINS])]
        colour, heats = STAGE_COLOURS["anneal"], longest["temperature"]
        for _, chain in longest.groupby("search"):
            some = chain.iloc[:: 1 + len(chain) // MAX_POINTS]
            heat.plot(some["step"], some["temperature"], ".-", markevery=[0], color=colour, linewidth=1)
        # Chains differ in length, so moves are pooled by how far along their chain they came.
        steps = table.groupby("search")["step"]
        first, stretches = steps.transform("min"), int(np.clip(len(table) // 20, 5, 20))
        along = (table["step"] - first + 0.5) / (steps.transform("max") - first + 1)
        shares = table["accepted"].astype(float).groupby(along * stretches // 1).mean()
        rate.plot(100 * (shares.index + 0.5) / stretches, 100 * shares, "o-", markersize=3.5, color=colour)
        if 0 < 30 * heats.min() < heats.max() < np.inf:
            heat.set_yscale("log")
            canvas.decade_ticks(heat.yaxis, heats.min(), heats.max(), 4)
        else:
            canvas.plain_ticks(heat.yaxis, 4)
        for panel, title in ((heat, "temperature"), (rate, "moves accepted, %")):
            canvas.plain_ticks(panel.xaxis, 5, integer=True)
            panel.set_title(f"{labels.literal(method)}: {title}", loc="left", color=INK)
        heat.set_xlabel("Step")
        rate.set(xlabel="Progress of the chain, %", xlim=(0, 100), ylim=(-5, 105), yticks=[0, 50, 100])
    return figure
