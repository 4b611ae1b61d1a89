"""Figures in talweg's style. They use no pyplot and no layout engine, which would take most of the time."""

from __future__ import annotations

import contextlib
import io
import logging
import math
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from talweg.reporting.markup import printable

WIDTH = 8.6  # inches
INK, GREY, FAILED = "#1c2430", "#9aa3ad", "#d1372c"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
STAGE_COLOURS = {"trial": GREY, "scan": "#56b4e9", "anneal": "#e69f00", "polish": "#007a5a", "check": "#cc79a7"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # or matplotlib measures every label to place the title
    "axes.spines.top": False,
    "axes.spines.right": False,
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


class Drawing(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=100)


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


def legend(figure: Figure) -> None:
    """One row above the panels, with each label once."""
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    key = figure.legend(handles.values(), handles, loc="upper right", ncols=8, borderaxespad=0.1, handletextpad=0.4)
    for handle in key.legend_handles:
        if isinstance(handle, Line2D):
            handle.set(alpha=1, markersize=11 if handle.get_marker() == "*" else 6)


def label(text: object, most: int = 40) -> str:
    """A user's name, never read as mathematics. A long one loses its middle: names often differ only at the end."""
    name = printable(str(text))
    return (name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}").replace("$", r"\$")


def number(value: float, place: int | None = None) -> str:
    """A tick's label. Matplotlib's own powers of ten would start its slow mathematics parser."""
    if value and not 1e-3 <= abs(value) < 1e5:
        mantissa, exponent = f"{value:.5e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return f"{float(mantissa):g}×{power}".replace("-", "−").removeprefix("1×")
    return f"{value:z,.10g}".replace("-", "−")


def plain_ticks(axis: Axis, most: int, *, integer: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10] if integer else [1, 2, 2.5, 5, 10], integer=integer))
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_minor_locator(NullLocator())


def decade_ticks(axis: Axis, low: float, high: float, most: int, *, zero: bool = False) -> None:
    """Ticks for a logarithmic axis: powers of ten, with 2 and 5 between them if those are too few."""
    first, last = math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9)
    step = max(1, math.ceil((last - first + 1) / most))
    ticks = [10.0**power for power in range(first, last + 1) if power % step == 0]
    if len(ticks) < 2:
        between = (digit * 10.0**power for power in range(first - 1, last + 1) for digit in (1, 2, 5))
        ticks = [tick for tick in between if low <= tick <= high]
    plain_ticks(axis, most)
    if len(ticks) > 1:
        axis.set_major_locator(FixedLocator([0.0] * zero + ticks))
