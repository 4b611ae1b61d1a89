"""Figures of a calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from talweg.arrays import Array, Indices, Mask
from talweg.reporting import canvas, labels, notes
from talweg.reporting.canvas import GREY, INK, STAGE_COLOURS
from talweg.reporting.entries import entries
from talweg.reporting.scales import NothingToPlot, thinned

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_ROWS, MAX_COLUMNS, MAX_DOTS = 60, 36, 500
_NAME_ROOM = 2.4  # inches
_COLOUR = STAGE_COLOURS["polish"]


def _room(names: list[str]) -> float:
    """Inches for the longest of these tick labels."""
    return 0.25 + max(map(labels.inches, names))


@canvas.drawn
def moments(result: Result) -> Figure:
    """The model's moments against their targets, and each gap: in standard errors, if all targets have one."""
    fits = [fit for fit in result.moments if np.isfinite(fit.target - fit.model)]
    if not fits:
        raise NothingToPlot("this result has no moments with targets; they come from calibrate()")
    model, target, se = np.array([(fit.model, fit.target, fit.se) for fit in fits]).T
    standardised = bool((se > 0).all())
    gaps = (model - target) / (se if standardised else 1)
    rows = np.sort(np.argsort(-np.abs(gaps), kind="stable")[:MAX_ROWS])
    names = labels.shortened((fits[row].name for row in rows), _NAME_ROOM, among=(m.name for m in result.moments))
    aside = np.array([not fit.targeted for fit in fits])
    tall = 0.17 * len(rows)
    if notes.is_gmm(result):  # all targets are zero, so there is nothing to plot the means against
        figure, (dots,) = canvas.panels(height=max(1.0, tall), left=max(0.85, _room(names)))
        title = "Mean of the condition"
    else:
        figure, (pairs, dots) = canvas.panels(2, 2, max(2.4, tall), gap=_room(names) + 0.2)
        some = np.union1d(rows, thinned(np.arange(len(fits)), MAX_DOTS))
        _against_targets(pairs, model[some], target[some], se[some], aside[some])
        title = "Model − target"
    _dots(dots, gaps[rows], np.arange(len(rows)), aside[rows])
    if standardised:
        dots.axvspan(-1.96, 1.96, color=GREY, alpha=0.18, linewidth=0)
        title, least = f"{title}, in standard errors", 2.5
    else:
        least = 0.01 * np.abs(target).max()
    dots.axvline(0, color=GREY, linewidth=1)
    dots.hlines(range(len(rows)), 0, gaps[rows], color=_COLOUR, linewidth=1)
    dots.set_yticks(range(len(rows)), names)
    reach = 1.15 * max(np.abs(gaps).max(), least) or 1
    dots.set(xlim=(-reach, reach), ylim=(len(rows) - 0.4, -0.6), xlabel=title)
    canvas.plain_ticks(dots.xaxis, 5)
    if aside.any():
        canvas.legend(figure)
    return figure


def _dots(axes: Axes, x: Array, y: Array | Indices, aside: Mask) -> None:
    canvas.dots(axes, x[~aside], y[~aside], "targeted", ms=4.5, color=_COLOUR, zorder=3)
    canvas.dots(axes, x[aside], y[aside], "not targeted", ms=4.5, color=_COLOUR, mfc="white", zorder=3)


def _against_targets(axes: Axes, model: Array, target: Array, se: Array, aside: Mask) -> None:
    axes.axline((target[0], target[0]), slope=1, color=GREY, linewidth=1)
    bars = 1.96 * np.nan_to_num(se)
    axes.hlines(model, target - bars, target + bars, color=_COLOUR, linewidth=0.8)
    _dots(axes, target, model, aside)
    ends = np.r_[axes.get_xlim(), axes.get_ylim()]
    axes.set(xlabel="Target", ylabel="Model", xlim=(ends.min(), ends.max()), ylim=(ends.min(), ends.max()))
    box, wide, tall = axes.get_position(), canvas.WIDTH, axes.figure.bbox.height / axes.figure.dpi
    side = min(box.width * wide, box.height * tall)  # a square, at the top left of its room
    axes.set_position((box.x0, box.y1 - side / tall, side / wide, side / tall))
    axes.xaxis.set_label_coords(0.5, -0.28 / side)
    axes.yaxis.set_label_coords(-0.65 / side, 0.5)
    canvas.plain_ticks(axes.xaxis, 5)
    canvas.plain_ticks(axes.yaxis, 5)


@canvas.drawn
def sensitivity(result: Result) -> Figure:
    """How each estimate moves when a target rises by its standard error, as a share of its largest such move."""
    slopes = notes.inference_of(result).sensitivity
    found = {name: row for name, row in slopes.items() if np.isfinite(list(row.values())).any()}
    if not found:
        raise NothingToPlot("this result has no sensitivity matrix; it comes from calibrate() with standard errors")
    parameters, targets = list(found)[:MAX_COLUMNS], list(next(iter(found.values())))
    sizes = {fit.name: fit.se for fit in result.moments if fit.se > 0}
    matrix = np.array([[found[name][target] * sizes.get(target, 1) for name in parameters] for target in targets])
    matrix /= np.maximum(np.nanmax(np.abs(matrix), axis=0), 1e-300)
    rows = np.sort(np.argsort(-np.abs(matrix).max(axis=1), kind="stable")[:MAX_ROWS])
    across = labels.shortened(parameters, _NAME_ROOM, among=(entry.name for entry in entries(result)))
    down = labels.shortened((targets[row] for row in rows), _NAME_ROOM, among=(m.name for m in result.moments))
    left = max(0.85, _room(down))
    cell = min(1.3, (canvas.WIDTH - left - 1) / len(across))
    rotation, bottom = (90, _room(across)) if _room(across) - 0.2 > cell else (0, 0.35)
    figure, (axes,) = canvas.panels(
        height=max(1.2, (0.26 if len(rows) <= 20 else 0.17) * len(rows)),
        left=left,
        right=canvas.WIDTH - left - cell * len(across),
        bottom=bottom,
    )
    edges = np.arange(len(across) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, matrix[rows], cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", linewidth=0.5)
    axes.set_xticks(range(len(across)), across, rotation=rotation)
    axes.set_yticks(range(len(down)), down)
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    for (row, column), share in np.ndenumerate(matrix[rows] if matrix.size <= 200 and cell > 0.45 else []):
        colour = "white" if abs(share) > 0.6 else INK
        axes.text(column, row, f"{share:z.2f}".replace("-", "−"), ha="center", va="center", size=8, color=colour)
    inch = 1 / (cell * len(across))
    figure.colorbar(mesh, cax=axes.inset_axes((1 + 0.15 * inch, 0, 0.13 * inch, 1)), ticks=[-1, 0, 1])
    return figure
