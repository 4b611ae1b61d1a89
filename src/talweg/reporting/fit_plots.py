"""Figures of a calibration."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from talweg.arrays import Mask
from talweg.records import MomentFit
from talweg.reporting import canvas, labels, notes
from talweg.reporting.canvas import GREY, INK, STAGE_COLOURS
from talweg.reporting.entries import entries
from talweg.reporting.scales import NothingToPlot, thinned

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_ROWS, MAX_COLUMNS, MAX_DOTS = 60, 36, 500
_NAME_ROOM = 2.4  # inches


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
    tall, colour, is_gmm = 0.17 * len(rows), STAGE_COLOURS["polish"], notes.is_gmm(result)
    if is_gmm:  # all targets are zero, so there is nothing to plot the means against
        figure, (dots,) = canvas.panels(height=max(1.0, tall), left=max(0.85, _room(names)))
    else:
        figure, (pairs, dots) = canvas.panels(2, 2, max(2.4, tall), gap=_room(names) + 0.2)
        dotted = np.union1d(rows, thinned(np.arange(len(fits)), MAX_DOTS))
        _against_targets(pairs, [fits[place] for place in dotted], max(2.4, tall), with_bars=standardised)
    for chosen, kind, style in _kinds(aside[rows]):
        dots.plot(gaps[rows][chosen], np.flatnonzero(chosen), "o", label=kind, **style)
    if standardised:
        dots.axvspan(-1.96, 1.96, color=GREY, alpha=0.18, linewidth=0)
    dots.axvline(0, color=GREY, linewidth=1)
    dots.hlines(range(len(rows)), 0, gaps[rows], color=colour, linewidth=1)
    dots.set_yticks(range(len(rows)), names)
    reach = 1.15 * max(np.abs(gaps).max(), 2.5 if standardised else 0.01 * np.abs(target).max()) or 1
    dots.set(xlim=(-reach, reach), ylim=(len(rows) - 0.4, -0.6))
    dots.set_xlabel(("Mean of the condition" if is_gmm else "Model − target") + ", in standard errors" * standardised)
    canvas.plain_ticks(dots.xaxis, 5)
    if aside.any():
        canvas.legend(figure)
    return figure


def _kinds(aside: Mask) -> Iterator[tuple[Mask, str, dict[str, Any]]]:
    """The targeted moments and the others, if there are any, with their name and their dots' style."""
    colour = STAGE_COLOURS["polish"]
    for chosen, face, kind in ((~aside, colour, "targeted"), (aside, "white", "not targeted")):
        if chosen.any():
            yield chosen, kind, {"ms": 4.5, "color": colour, "mfc": face, "zorder": 3}


def _against_targets(axes: Axes, fits: list[MomentFit], tall: float, *, with_bars: bool) -> None:
    model, target, se = np.array([(fit.model, fit.target, fit.se) for fit in fits]).T
    axes.axline((target[0], target[0]), slope=1, color=GREY, linewidth=1)
    for chosen, _, style in _kinds(np.array([not fit.targeted for fit in fits])):
        bars = 1.96 * se[chosen] if with_bars else None
        axes.errorbar(target[chosen], model[chosen], xerr=bars, fmt="o", elinewidth=0.8, **style)
    ends = np.r_[axes.get_xlim(), axes.get_ylim()]
    axes.set(xlabel="Target", ylabel="Model", xlim=(ends.min(), ends.max()), ylim=(ends.min(), ends.max()))
    axes.set_box_aspect(1)
    axes.set_anchor("NW")
    side = min(tall, axes.get_position(original=True).width * canvas.WIDTH)
    axes.xaxis.set_label_coords(0.5, -0.28 / side)
    axes.yaxis.set_label_coords(-0.65 / side, 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        canvas.plain_ticks(axis, 5)


@canvas.drawn
def sensitivity(result: Result) -> Figure:
    """How each estimate moves when a target rises by its standard error, as a share of its largest such move."""
    found = result.inference.sensitivity if result.inference else {}
    found = {name: row for name, row in found.items() if np.isfinite(list(row.values())).any()}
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
    upright = _room(across) - 0.2 > cell
    figure, (axes,) = canvas.panels(
        height=max(1.2, (0.26 if len(rows) <= 20 else 0.17) * len(rows)),
        left=left,
        right=canvas.WIDTH - left - cell * len(across),
        bottom=_room(across) if upright else 0.35,
    )
    edges = np.arange(len(across) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, matrix[rows], cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", linewidth=0.5)
    axes.set_xticks(range(len(across)), across, rotation=90 if upright else 0)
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
