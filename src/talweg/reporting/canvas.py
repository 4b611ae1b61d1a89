"""Figures in talweg's style. They use no pyplot and no layout engine, which would take most of the time."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.artist import Artist, allow_rasterization
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from talweg.reporting import labels

WIDTH = 8.6  # inches
LABEL_SIZE = 8.5  # points
MAX_PANELS = 60
INK, GREY, FAILED = "#1c2430", "#9aa3ad", "#d1372c"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
STAGE_COLOURS = {
    "reused": "#c9b8a0",
    "trial": GREY,
    "scan": "#56b4e9",
    "anneal": "#e69f00",
    "polish": "#007a5a",
    "check": "#cc79a7",
}
BEST: dict[str, Any] = {"marker": "*", "ls": "", "ms": 12, "color": INK, "mec": "white", "mew": 0.6, "zorder": 5}
_TICK_GAP, _HALF_LINE, _OVERHANG = 0.08, 0.04, 0.09  # inches: between labels, of their height, and beyond an axis
_Arguments = ParamSpec("_Arguments")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9,
    "axes.labelsize": LABEL_SIZE,
    "figure.labelsize": LABEL_SIZE,
    "axes.titley": 1.0,  # or matplotlib measures every label to place the title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.facecolor": "none",
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.3,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "talweg",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Talweg's style in place of the user's, and no warning about fonts; both end with the block."""
    log = logging.getLogger("matplotlib.font_manager")
    was_disabled, log.disabled = log.disabled, True
    try:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
            yield
    finally:
        log.disabled = was_disabled


def drawn(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Marks a function that makes a figure. It runs in talweg's style, and its ticks are thinned until none collide."""

    @functools.wraps(draw)
    def styled_and_spaced(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with styled():
            figure = draw(*args, **kwargs)
            for axes in figure.axes:
                if _has_numbers(axes.yaxis):
                    _space_ticks(axes.yaxis, axes.get_position().height * figure.get_figheight())
                    _make_room(axes)
                if _has_numbers(axes.xaxis):
                    _space_ticks(axes.xaxis, axes.get_position().width * WIDTH)
        return figure

    return styled_and_spaced


def _has_numbers(axis: Axis) -> bool:
    """Else it has names, which were fitted to their room."""
    return getattr(axis.get_major_formatter(), "func", None) is number


def _make_room(axes: Axes) -> None:
    """A panel gives way to ticks that would run into its label."""
    box, (low, high) = axes.get_position(), sorted(axes.get_ylim())
    room = -axes.yaxis.label.get_position()[0] * box.width * WIDTH
    ticks = (labels.inches(number(tick)) for tick in axes.get_yticks() if low <= tick <= high)
    if (lack := max(ticks, default=0) + 1.5 * _TICK_GAP - room) > 0:
        axes.set_position((box.x0 + lack / WIDTH, box.y0, box.width - lack / WIDTH, box.height))
        axes.yaxis.set_label_coords(-(room + lack) / (box.width * WIDTH - lack), 0.5)


def _space_ticks(axis: XAxis | YAxis, length: float) -> None:
    """Those that would leave the panel go, and the rest are thinned evenly, from the one nearest to zero."""
    ticks = np.asarray(axis.get_majorticklocs(), dtype=float)
    low, high, *places = axis.get_transform().transform(np.r_[sorted(axis.get_view_interval()), ticks])
    middles = (np.array(places) - low) / (high - low) * length
    halves = np.array([labels.inches(number(tick)) / 2 if isinstance(axis, XAxis) else _HALF_LINE for tick in ticks])
    overhang = _OVERHANG * (2.5 if length > 2.5 else 1)  # wide panels stand further apart, or at the edge
    inside = np.flatnonzero(np.abs(middles - length / 2) <= length / 2 + np.minimum(1e-9, overhang - halves))
    if inside.size:
        needs = halves[inside][1:] + halves[inside][:-1] + _TICK_GAP
        stride = math.ceil((needs / np.diff(middles[inside])).max(initial=1))
        if stride > 1 or (halves > overhang).any():
            axis.set_major_locator(
                FixedLocator(ticks[inside][np.abs(ticks[inside]).argmin() % stride :: stride].tolist())
            )


class Drawing(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=100)


class Cloud(Line2D):
    """Dots in a panel, which the figure's ``Clouds`` draw."""

    def draw(self, renderer: RendererBase) -> None:
        pass


class Clouds(Artist):
    """Every ``Cloud`` as one image. To rasterise each panel's, matplotlib would clear a buffer of the whole figure."""

    def __init__(self, panels: list[Axes]) -> None:
        super().__init__()
        self._panels = panels
        self.set(rasterized=True, zorder=-1)

    @allow_rasterization  # type: ignore[untyped-decorator]
    def draw(self, renderer: RendererBase) -> None:
        for line in (line for axes in self._panels for line in axes.lines if isinstance(line, Cloud)):
            Line2D.draw(line, renderer)


def rendered(figure: Figure, suffix: str, dpi: int = 200) -> bytes:
    """A figure as svg, pdf or png. It carries no date, so the same result gives the same bytes."""
    metadata: Any = {"svg": {"Date": None, "Creator": None, "Type": None}, "pdf": {"CreationDate": None}}.get(suffix)
    file = io.BytesIO()
    with styled():
        figure.savefig(file, format=suffix, dpi=dpi, metadata=metadata)
    return file.getvalue()


def panels(
    count: int = 1,
    columns: int = 1,
    height: float = 2.6,
    *,
    left: float = 0.85,
    right: float = 0.25,
    bottom: float = 0.5,
    gap: float = 0.85,
) -> tuple[Figure, list[Axes]]:
    """``count`` axes in rows, below room for a legend. All sizes are in inches."""
    rows, top = math.ceil(count / columns), 0.35
    tall, wide = top + rows * (height + bottom), (WIDTH - left - right - gap * (columns - 1)) / columns
    figure, axes = Drawing(figsize=(WIDTH, tall)), []
    for row, column in (divmod(place, columns) for place in range(count)):
        x, y = left + column * (wide + gap), (rows - 1 - row) * (height + bottom) + bottom
        axes.append(figure.add_axes((x / WIDTH, y / tall, wide / WIDTH, height / tall)))
        axes[-1].xaxis.set_label_coords(0.5, -0.28 / height)
        axes[-1].yaxis.set_label_coords(-(0.65 if column == 0 else min(0.65, gap - 0.32)) / wide, 0.5)
    return figure, axes


def columns_for(count: int) -> int:
    """Panels shrink as they multiply, and their rows are about equally full."""
    most = min(5, max(3, math.ceil(math.sqrt(count))))
    return math.ceil(count / math.ceil(count / most))


def label_rows(figure: Figure, text: str) -> None:
    """One label for the vertical axes of all panels."""
    figure.supylabel(text, x=0.2 / WIDTH, horizontalalignment="right")


def dots(axes: Axes, x: Any, y: Any, label: str, marker: str = "o", kind: type[Line2D] = Line2D, **style: Any) -> None:
    """Where there are none, the legend does not list them."""
    if len(x):
        axes.add_line(kind(x, y, marker=marker, linestyle="", label=label, **style))


def legend(figure: Figure, **titles: str) -> None:
    """One row above the panels, with each label once. ``titles`` replace labels."""
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    names = [titles.get(label, label) for label in handles]
    key = figure.legend(handles.values(), names, loc="upper right", ncols=8, borderaxespad=0.1, handletextpad=0.4)
    for handle in key.get_lines():
        handle.set(alpha=1, markersize=11 if handle.get_marker() == "*" else 6)


def number(value: float, place: int | None = None) -> str:
    """A tick's label. Matplotlib's own powers of ten would start its slow mathematics parser."""
    if value and not 1e-4 <= abs(value) < 1e6:
        mantissa, exponent = f"{value:.9e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return f"{float(mantissa):.10g}×{power}".replace("-", "−").removeprefix("1×")
    return f"{value:z,.10g}".replace("-", "−")


def plain_ticks(axis: Axis, most: int, *, integer: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10] if integer else [1, 2, 2.5, 5, 10], integer=integer))
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_minor_locator(NullLocator())


def decade_ticks(axis: Axis, low: float, high: float, most: int, *, zero: bool = False) -> None:
    """Ticks for a logarithmic axis: powers of ten, with 2 and 5 between them if those are too few."""
    first, last = math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9)
    step = max(1, min(math.ceil((last - first + 1) / most), (last - first + 1) // 2))  # which leaves two at least
    ticks = [10.0**power for power in range(first + -first % step, last + 1, step)]
    if len(ticks) < 2:
        between = (digit * 10.0**power for power in range(first - 1, last + 1) for digit in (1, 2, 5))
        ticks = [tick for tick in between if low <= tick <= high]
    plain_ticks(axis, most)
    if len(ticks) > 1:
        axis.set_major_locator(FixedLocator([0.0] * zero + ticks))
