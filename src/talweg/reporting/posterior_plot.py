"""Each parameter's prior beside its posterior."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from talweg.arrays import Array
from talweg.reporting import canvas, labels
from talweg.reporting.canvas import MAX_PANELS, STAGE_COLOURS, drawn
from talweg.reporting.posterior import beliefs, peak
from talweg.reporting.scales import NothingToPlot
from talweg.space.priors import Prior

if TYPE_CHECKING:
    from talweg.results.result import Result

_BINS = 400
_QUARTER = 0.637  # the shortest stretch that holds a quarter of a standard normal
_BEYOND = 1.5  # widths of the posterior, on each side, within which the prior is shown


@drawn
def posterior(result: Result) -> Figure:
    """The density of each parameter's prior, and that of its posterior with the part between 5% and 95% shaded."""
    found = result.posterior
    if found is None or found.draws.empty:
        raise NothingToPlot("this result has no draws from a posterior; make them with result.sample(), or [posterior]")
    rows = beliefs(result, found)[:MAX_PANELS]
    columns = canvas.columns_for(len(rows))
    figure, axes = canvas.panels(len(rows), columns, 1.5 if rows[2:] else 2.4, left=0.3, right=0.3, gap=0.4)
    names, colour = [row.entry.name for row in rows], STAGE_COLOURS["polish"]
    titles = labels.shortened(names, axes[0].get_position().width * canvas.WIDTH, canvas.LABEL_SIZE)
    for (entry, prior, *_), panel, title in zip(rows, axes, titles, strict=True):
        at, density = _density(found.draws[entry.name].to_numpy(), prior, found.effective_draws)
        low, high = prior.values(np.array([-2.3, 2.3]))
        reach = _BEYOND * np.ptp(at)
        grid = np.linspace(min(at[0], max(low, at[0] - reach)), max(at[-1], min(high, at[-1] + reach)), _BINS)
        before = np.exp(prior.log_density(grid))
        panel.plot(grid, before, color=canvas.GREY, label="prior")
        panel.plot(at, density, color=colour, label="posterior")
        inside = (found.summary["5%"][entry.name] <= at) & (at <= found.summary["95%"][entry.name])
        panel.fill_between(at, density, where=inside.tolist(), color=colour, alpha=0.15, lw=0, label="5% to 95%")
        panel.axvline(entry.value, color=canvas.INK, ls="--", lw=0.8, label=peak(result))
        panel.set_ylim(0, 1.08 * np.clip(before.max(), density.max(), 2 * density.max()))  # a prior may have a pole
        panel.margins(x=0.01)
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        canvas.plain_ticks(panel.xaxis, 8 - columns)
        panel.set_xlabel(title)
    if not found.reliable:
        figure.text(0.035, 1 - 0.08 / figure.get_figheight(), "Not reliable", color=canvas.FAILED, va="top")
    canvas.legend(figure)
    return figure


def _density(draws: Array, prior: Prior, effective: float) -> tuple[Array, Array]:
    """A normal kernel's, reflected at the bounds. Its width follows the densest part, so that modes stay apart."""
    from scipy.ndimage import gaussian_filter1d

    draws, quarter = np.sort(draws), len(draws) // 4
    low, high = np.quantile(draws, [0.001, 0.999])
    scale = min(draws.std(), (draws[quarter:] - draws[:-quarter]).min() / _QUARTER)
    width = max(1.2 * scale * effective**-0.2, (high - low) / _BINS) or max(prior.spread / _BINS, math.ulp(high))
    span = max(low - 3 * width, prior.lower), min(high + 3 * width, prior.upper)
    counts, edges = np.histogram(draws, _BINS, span)
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, gaussian_filter1d(counts / (len(draws) * step), width / step, mode="reflect")
