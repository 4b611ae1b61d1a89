"""Figures of the objective over the parameters, drawn from the calls that were made."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from talweg.arrays import Array, Indices
from talweg.reporting import canvas, notes
from talweg.reporting.canvas import BEST, FAILED, INK, MAX_PANELS, STAGE_COLOURS
from talweg.reporting.entries import flat, searched
from talweg.reporting.notes import has_priors
from talweg.reporting.scales import Calls, Height, NothingToPlot, Ruler, lowest_in_cells, thinned

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_PATHS, MAX_LINES = {"anneal": 4, "polish": 8}, 3
_PATH_WIDTHS = {"anneal": 0.7, "polish": 1.3}
_CROSS: dict[str, Any] = {"marker": "x", "ms": 3.5, "mew": 0.8, "color": FAILED, "label": "failed"}
# Of a panel, by the number in a row.
_HEIGHTS, _TICKS = {1: 2.6, 2: 2.0, 3: 1.5, 4: 1.15, 5: 0.85}, {1: 8, 2: 5, 3: 4, 4: 3, 5: 3}
_LIKELIHOOD_RATIO = 1.920729  # half the 95% point of chi-squared with one degree of freedom


def _rulers(result: Result) -> list[Ruler]:
    """Of the parameters that were searched. A concentrated one is a function of those."""
    names = searched(result)
    rulers = [ruler for ruler in Ruler.all(result) if ruler.name in names]
    if not rulers:
        raise NothingToPlot("this run has no free number or category to put on an axis")
    return rulers[:MAX_PANELS]


def _row_of_panels(rulers: list[Ruler], gap: float) -> tuple[Figure, list[Axes], int, int]:
    """Panels that shrink as they multiply, the number in a row, and the lines that a name may take below one."""
    columns = canvas.columns_for(count := len(rulers))
    height = _HEIGHTS[columns]
    width = (canvas.WIDTH - 1.1 + gap) / columns - gap
    lines = max(ruler.title(width, lines=MAX_LINES).count("\n") + 1 for ruler in rulers)
    return *canvas.panels(count, columns, height, bottom=0.41 + 0.14 * lines, gap=gap), columns, lines


@canvas.drawn
def slices(result: Result) -> Figure:
    """Every call's value against each parameter. The lower edge of a cloud bounds the profile from above."""
    rulers, calls = _rulers(result), Calls(result)
    figure, axes, columns, lines = _row_of_panels(rulers, gap=0.2)
    height, good = Height(calls, calls.gaps, depth=1e-3), np.flatnonzero(calls.good)
    # Each stage is thinned on its own, or a large scan would crowd out the rest.
    sample = np.concatenate([thinned(good[within[good]], 2000 // columns) for within in calls.stages.values()])
    gaps = calls.gaps[good]
    for place, (ruler, panel) in enumerate(zip(rulers, axes, strict=True)):
        positions = ruler.of(calls)
        drawn = np.union1d(sample, good[lowest_in_cells(ruler.cells(positions[good], 100), gaps)])
        style = {"ms": 3.6 - 0.35 * columns, "alpha": 0.65, "kind": canvas.Cloud}
        calls.plot(panel, positions[drawn], height.of(calls.gaps[drawn]), drawn, **style)
        panel.plot(ruler.best, height.of(0), label="best", **BEST)
        ruler.apply(panel, "x", _TICKS[columns], lines=lines)
        height.apply(panel, 7 - columns)
        if place % columns:
            panel.set_yticks([])
    figure.add_artist(canvas.Clouds(axes))
    canvas.label_rows(figure, height.title)
    calls.legend(figure)
    return figure


@canvas.drawn
def scan(result: Result) -> Figure:
    """The scanned points in pairs of parameters, darker where better, with every stage's failures as crosses."""
    rulers, calls = _rulers(result), Calls(result)
    good: Indices = np.flatnonzero(calls.stages["scan"] & calls.good)
    failed: Indices = np.flatnonzero(calls.failed)
    if len(rulers) < 2 or not good.size:
        raise NothingToPlot("this figure needs a scan over at least two parameters")
    kept = 1500 / max(1500, good.size + failed.size)  # one rate for both, so that failures look as common as they are
    good, failed = thinned(good, math.ceil(kept * good.size)), thinned(failed, max(50, int(kept * failed.size)))
    good = good[np.argsort(-calls.gaps[good], kind="stable")]
    ranks = np.searchsorted(np.sort(calls.gaps[good]), calls.gaps[good]) / good.size
    positions = {ruler: ruler.of(calls) for ruler in rulers}
    marked, others = (failed, good) if failed.size else (good[ranks < 0.1], good[ranks >= 0.1])
    telling = sorted(rulers, key=lambda ruler: -_separation(positions[ruler], marked, others))[:3]
    pairs = list(itertools.combinations(sorted(telling, key=rulers.index), 2))
    height, right = (2.0, 0.25) if pairs[1:] else (3.2, 1.75)
    figure, axes = canvas.panels(len(pairs), len(pairs), height, right=right)
    for (across, up), panel in zip(pairs, axes, strict=True):
        x, y = positions[across], positions[up]
        size = np.clip(15000 / good.size / len(pairs), 5, 25)
        panel.scatter(x[good], y[good], size, ranks, cmap="Blues_r", vmin=0, vmax=1.35, lw=0, rasterized=True)
        canvas.dots(panel, x[failed], y[failed], rasterized=failed.size > 100, **_CROSS)
        panel.plot(across.best, up.best, label="best", **BEST)
        across.apply(panel, "x", 4)
        up.apply(panel, "y", 4)
    canvas.legend(figure)
    return figure


def _separation(positions: Array, some: Indices, others: Indices) -> float:
    """The largest gap between two samples' distribution functions."""
    one, other = np.sort(positions[some]), np.sort(positions[others])
    below = [np.searchsorted(part, np.r_[one, other], "right") / max(1, part.size) for part in (one, other)]
    return float(np.abs(below[0] - below[1]).max())


@canvas.drawn
def landscape(result: Result) -> Figure:
    """The objective over one or two parameters, interpolated between the calls, with the searches' paths."""
    rulers, calls = _rulers(result), Calls(result)
    if len(searched(result)) > min(2, len(rulers)):
        raise NothingToPlot("a landscape needs one or two free parameters; slices() shows any number")
    figure = (_curve if len(rulers) == 1 else _map)(calls, *rulers)
    calls.legend(figure)
    return figure


def _curve(calls: Calls, ruler: Ruler) -> Figure:
    figure, (axes,) = canvas.panels(height=3)
    positions, good = ruler.of(calls), np.flatnonzero(calls.good)
    cells = ruler.cells(positions, 600)
    line = np.r_[good[lowest_in_cells(cells[good], calls.gaps[good])], thinned(np.flatnonzero(calls.failed), 600)]
    line = line[cells[line] < 600]
    line = line[positions[line].argsort()]  # a failure breaks the line
    height = Height(calls, calls.gaps[line], depth=1)
    axes.plot(positions[line], height.of(calls.gaps[line]), ".-", ms=3, color=STAGE_COLOURS["scan"], label="calls")
    paths = [] if notes.is_reweighted(calls.result) else _paths(calls.result, [ruler], "current_value")
    for stage, (x, value) in paths:
        axes.plot(x, height.of(calls.gap(value)), "o-", ms=3, lw=0.6, color=STAGE_COLOURS[stage], label=stage)
    failed = line[calls.failed[line]]
    canvas.dots(axes, positions[failed], np.full(failed.size, 0.98), transform=axes.get_xaxis_transform(), **_CROSS)
    values = [calls.result.fun, *(optimum.fun for optimum in calls.result.optima[1:])]
    places = _optima(calls.result, ruler)
    _mark_optima(axes, places, height.of(calls.gap(values[: len(places)])))
    ruler.apply(axes, "x", 8)
    height.apply(axes)
    axes.set_ylabel(height.title)
    return figure


def _map(calls: Calls, across: Ruler, up: Ruler) -> Figure:
    figure, (axes,) = canvas.panels(height=4.6, right=1.75)
    x, y, good = across.of(calls), up.of(calls), np.flatnonzero(calls.good)
    columns, rows = across.cells(x, 60), up.cells(y, 60)
    good = good[(columns[good] < 60) & (rows[good] < 60)]
    nodes = good[lowest_in_cells((60 * rows + columns)[good], calls.gaps[good])]
    failed = thinned(np.flatnonzero(calls.failed), 500)
    _shade(axes, calls, across, up, np.r_[nodes, failed[(columns[failed] < 60) & (rows[failed] < 60)]])
    axes.plot(x[nodes], y[nodes], ".", ms=2, mew=0, color=INK, alpha=0.45, rasterized=True, label="calls")
    canvas.dots(axes, x[failed], y[failed], rasterized=True, **_CROSS)
    for stage, path in _paths(calls.result, [across, up]):
        width = _PATH_WIDTHS[stage]
        axes.plot(*path, ".-", ms=3 * width, lw=width, color=STAGE_COLOURS[stage], label=stage)
    _mark_optima(axes, _optima(calls.result, across), _optima(calls.result, up))
    across.apply(axes, "x")
    up.apply(axes, "y")
    return figure


def _shade(axes: Axes, calls: Calls, across: Ruler, up: Ruler, nodes: Indices) -> None:
    """Bands that each hold about as many calls, so that any range of values shows. Failed regions stay blank."""
    from matplotlib.colors import BoundaryNorm
    from matplotlib.tri import Triangulation

    x, y, gaps = across.of(calls)[nodes], up.of(calls)[nodes], calls.gaps[nodes]
    levels = np.unique([float(f"{q:.2g}") for q in np.nanquantile(gaps, np.linspace(0, 0.94, 10))])
    if levels.size < 3:
        return
    with contextlib.suppress(ValueError, RuntimeError):  # too few points, or all on one line
        triangles = Triangulation(across.share(x), up.share(y)).triangles  # as they look, whatever the units
        mesh = Triangulation(x, y, triangles, mask=np.isnan(gaps)[triangles].any(axis=1))
        norm = BoundaryNorm(levels, 256, extend="max")
        bands = axes.tricontourf(mesh, gaps, levels, cmap="Blues_r", norm=norm, extend="max", alpha=0.6)
        key = axes.figure.colorbar(bands, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label="Gap to the best value")
        key.set_ticks(levels.tolist(), labels=[canvas.number(level) for level in levels])


def _paths(result: Result, rulers: list[Ruler], *others: str) -> list[tuple[str, list[Array]]]:
    """Some chains and polishes, as each one's stage and its columns."""
    paths = []
    for table in result.traces.values():
        if not {"search", *others, *(f"current.{ruler.name}" for ruler in rulers)} <= set(table.columns):
            continue
        stage = "anneal" if "temperature" in table else "polish"
        for search in table["search"].unique()[: MAX_PATHS[stage]]:
            rows = table[table["search"] == search]
            rows = rows.iloc[np.unique(np.linspace(0, len(rows) - 1, 60).round().astype(int))]
            columns = [ruler.positions(rows[f"current.{ruler.name}"]) for ruler in rulers]
            paths.append((stage, columns + [rows[name].to_numpy() for name in others]))
    return sorted(paths, key=lambda path: path[0])


def _optima(result: Result, ruler: Ruler) -> Array:
    points = [result.params, *(optimum.params for optimum in result.optima[1:] if result.verdict != "not_identified")]
    return ruler.positions([point[ruler.name] for point in flat(result, *points)])


def _mark_optima(axes: Axes, x: Array, y: Array) -> None:
    canvas.dots(axes, x[1:], y[1:], "other optima", ms=6, color="white", mec=INK, zorder=4)
    axes.plot(x[0], y[0], label="best", **BEST)


@canvas.drawn
def profiles(result: Result) -> Figure:
    """The best value at each setting of a parameter, with the other real parameters optimised again."""
    table = result.profiles
    if table.empty:
        raise NothingToPlot(
            "this result has no profiles; make them with result.profile(), or talweg report RUN --profile"
        )
    rulers = [ruler for ruler in Ruler.all(result) if (table["parameter"] == ruler.name).any()][:MAX_PANELS]
    figure, axes, columns, lines = _row_of_panels(rulers, gap=0.6)
    sign, colour = -1 if result.settings["maximize"] else 1, STAGE_COLOURS["polish"]
    for ruler, panel in zip(rulers, axes, strict=True):
        rows = table[table["parameter"] == ruler.name].sort_values("at")
        change, rough = rows["value"] - result.fun, ~rows["converged"]
        panel.plot(rows["at"], change, "o-", ms=3.5, color=colour, label="profile")
        canvas.dots(panel, rows["at"][rough], change[rough], "not converged", ms=5, color="white", mec=colour)
        panel.plot(ruler.best, 0, label="best", **BEST)
        if ends := notes.inference_of(result).profile_intervals.get(ruler.name):
            seen = rows["at"].min(), rows["at"].max()
            low, high = np.clip(np.where(np.isnan(ends), seen, ends), *seen)
            panel.axvspan(low, high, color=colour, alpha=0.12, linewidth=0, label="95% interval")
        elif result.settings["kind"] == "likelihood" and not has_priors(result):
            panel.axhline(sign * _LIKELIHOOD_RATIO, color=canvas.GREY, ls="--", lw=1, label="95% likelihood ratio")
        # A flat profile must look flat, not like its rounding errors magnified.
        least = 1e-4 * Calls(result).spread if ruler.name in result.unidentified else 0
        panel.update_datalim([(ruler.best, sign * least)])
        panel.margins(0.07, 0.1)
        canvas.plain_ticks(panel.xaxis, _TICKS[columns], integer=ruler.parameter.type == "integer")
        canvas.plain_ticks(panel.yaxis, 4)
        panel.set_xlabel(ruler.title(panel.get_position().width * canvas.WIDTH + 0.4, lines=lines))
    canvas.label_rows(figure, "Change in value")
    canvas.legend(figure)
    return figure
