"""How values and parameters are laid along an axis, and which of a million calls are worth a dot."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from talweg.arrays import Array, Indices, Mask
from talweg.calls.history import column_names
from talweg.reporting import canvas, labels
from talweg.reporting.digits import shown
from talweg.reporting.search_tables import stage_title
from talweg.space.kinds import Parameter, Real
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    from talweg.results.result import Result

_HUGE = 1e300
_Scale = tuple[Callable[[Array], Array], Callable[[Array], Array]]  # there and back
_LOG: _Scale = np.log, np.exp
_LINEAR: _Scale = np.asarray, np.asarray


def thinned(places: Indices, most: int) -> Indices:
    """At most so many, at random: an even stride would pick out a pattern in a grid or a sweep."""
    if len(places) <= most:
        return places
    return np.sort(places[np.random.default_rng(0).choice(len(places), most, replace=False)])


def lowest_in_cells(cells: Indices, gaps: Array) -> Indices:
    """The place of the smallest gap in each cell that has one."""
    lowest = np.full(cells.max(initial=0) + 1, np.inf)
    np.minimum.at(lowest, cells, gaps)
    ties = np.flatnonzero(gaps == lowest[cells])
    return ties[np.unique(cells[ties], return_index=True)[1]]


class NothingToPlot(ValueError):
    """The result has nothing of the kind that this figure shows."""


class Calls:
    """The reused answers and the history, as arrays.

    A call's ``gap`` is how much worse it is than the best; NaN if it failed, or broke a constraint that others kept.
    """

    def __init__(self, result: Result) -> None:
        self.result = result
        self._tables = [*([result._reused()] if result._reused and result.reused else []), result.history]
        self.reused = sum(map(len, self._tables[:-1]))
        self.sign = -1.0 if result.settings["maximize"] else 1.0
        self.gaps = self.gap(self.column("value"))
        broke, unknown = self._is("status", "infeasible"), np.isnan(self.gaps)
        self.failed: Mask = unknown & ~broke
        if unknown.all():
            raise NothingToPlot("this result holds no call that has a value")
        if not (broke | unknown).all():
            self.gaps[broke] = np.nan
        self.good: Mask = ~np.isnan(self.gaps)
        own = np.arange(len(self.gaps)) >= self.reused
        self.stages = {name: self._is("stage", name) & own for name in canvas.STAGE_COLOURS} | {"reused": ~own}
        sampled = self.stages["scan"] | self.stages["trial"] | ~own
        early = self.gaps[(self.gaps > 0) & sampled][: 50 + 10 * len(result.params)]  # before a scan closes in
        self.spread = float(np.clip(np.quantile(early, 0.25), 1 / _HUGE * 1e20, _HUGE / 1e20)) if early.size else 1.0

    def column(self, name: str) -> Any:
        return np.concatenate([table[name].to_numpy() for table in self._tables])

    def plot(self, axes: Axes, x: Array | Indices, y: Array, places: Indices, **style: Any) -> None:
        """The calls at these places, each in the colour of its stage."""
        for stage, within in self.stages.items():
            own = within[places]
            canvas.dots(axes, x[own], y[own], stage, color=canvas.STAGE_COLOURS[stage], mew=0, **style)

    def legend(self, figure: Figure) -> None:
        canvas.legend(figure, anneal=stage_title(self.result, "anneal"))

    def _is(self, column: str, value: str) -> Mask:
        return np.concatenate([(table[column] == value).to_numpy(dtype=bool) for table in self._tables])

    def gap(self, values: Any) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.clip(self.sign * (np.asarray(values, dtype=float) - self.result.fun), 0, _HUGE))


class Height:
    """The objective's axis: its plain value if ``gaps`` are of one size, else the gap on a log scale.

    Gaps below ``depth`` times the spread count as small, and penalties far above it sit at the edge.
    """

    def __init__(self, calls: Calls, gaps: Array, depth: float) -> None:
        self._calls = calls
        positive = np.minimum(gaps[gaps > 0], 1e4 * calls.spread)
        self.top = float(positive.max(initial=0))
        least = max(float(positive.min(initial=self.top)), depth * calls.spread)
        # Plain values also fail where they differ only in their last digits.
        self.logarithmic = self.top > 100 * least or least < self.top * 10 < 1e-5 * abs(calls.result.fun)
        self._floor = 10.0 ** math.floor(math.log10(least))

    def of(self, gaps: Any) -> Any:
        gaps = np.minimum(gaps, self.top)
        return gaps if self.logarithmic else self._calls.result.fun + self._calls.sign * gaps

    @property
    def title(self) -> str:
        return "Gap to the best value" if self.logarithmic else "Objective"

    def apply(self, axes: Axes, ticks: int = 6) -> None:
        """Better is down when minimising, and up when maximising."""
        if not self.logarithmic:
            canvas.plain_ticks(axes.yaxis, ticks)
            return
        axes.set_yscale("symlog", linthresh=self._floor, linscale=max(1, math.log10(self.top / self._floor) / ticks))
        canvas.decade_ticks(axes.yaxis, self._floor, self.top, ticks, zero=True)
        ends = (-0.3 * self._floor, 2 * self.top)
        axes.set_ylim(*(ends if self._calls.sign > 0 else ends[::-1]))


class Ruler:
    """The axis of a number or a category. An open side ends where the search thins out."""

    def __init__(self, parameter: Parameter, best: Any, names: list[str]) -> None:
        self.parameter, self.name, self._names = parameter, parameter.name, names
        self._column = column_names(names)[self.name]
        self.logarithmic = isinstance(parameter, Real) and parameter.scale == "log"
        self.best = float(self.positions([best])[0])
        self._scaled, self._unscaled = _LOG if self.logarithmic else _LINEAR
        limits = np.array(parameter.limits, dtype=float)
        if isinstance(parameter, Real):
            inner = float(np.clip(parameter.to_cube(np.array(self.best)), 0, 1))
            reach = parameter.from_cube(np.array([min(0.1, 0.7 * inner), max(0.9, 1 - 0.7 * (1 - inner))]))
            with np.errstate(divide="ignore"):  # on a log scale, zero is an open side
                limits = np.where(np.isinf(self._scaled(limits)), reach, limits)
        self._low, self._high = self._scaled(limits)

    @classmethod
    def all(cls, result: Result) -> list[Ruler]:
        """Subsets and permutations lie on no axis, and a fixed parameter needs none."""
        parameters = Parameters(result.parameters)
        best = parameters.flat(result.params)
        on_axes = [p for p in parameters.all if p.type not in ("subset", "permutation") and np.ptp(p.limits)]
        return [cls(parameter, best[parameter.name], parameters.names) for parameter in on_axes]

    def title(self, room: float, lines: int = 1) -> str:
        """Its name in so many inches, unlike that of any other parameter."""
        return _titles(tuple(self._names), round(room, 2), lines)[self.name]

    def positions(self, values: Any) -> Array:
        if isinstance(self.parameter, Real):
            return np.asarray(values, dtype=float)
        # Parquet gives mixed choices back as text, whole numbers among floats as floats, and None as NaN.
        codes = {form: code for code, item in enumerate(self.parameter.items) for form in (str(item), item)}
        return np.array([codes.get(value, codes.get(None, np.nan)) for value in values], dtype=float)

    def of(self, calls: Calls) -> Array:
        return self.positions(calls.column(self._column))

    def share(self, positions: Array) -> Array:
        """0 at the axis's low end and 1 at its high end."""
        return np.asarray((self._scaled(positions) - self._low) / (self._high - self._low))

    def at(self, shares: Array) -> Array:
        return np.asarray(self._unscaled(self._low + shares * (self._high - self._low)))

    def cells(self, positions: Array, count: int) -> Indices:
        """Which of ``count`` equal stretches each position lies in; ``count`` itself if it is off the axis."""
        shares = self.share(positions)
        inside = (shares >= 0) & (shares <= 1 + 1e-12)
        return np.where(inside, np.minimum(np.clip(shares, 0, 1) * count, count - 1), count).astype(np.intp)

    def apply(
        self, axes: Axes, side: Literal["x", "y"], ticks: int = 6, window: tuple[float, float] = (0, 1), lines: int = 1
    ) -> None:
        """``window`` is the part of the axis to show, and ``lines`` the room for its name."""
        axis, parameter, box = getattr(axes, f"{side}axis"), self.parameter, axes.get_position()
        room = box.width * canvas.WIDTH if side == "x" else box.height * axes.figure.bbox.height / axes.figure.dpi
        if self.logarithmic:
            axes.set(**{f"{side}scale": "log"})
            low, high = self.at(np.array(window))
            canvas.decade_ticks(axis, low, high, ticks)
        elif isinstance(parameter, Real):
            canvas.plain_ticks(axis, ticks, integer=parameter.type == "integer")
        else:
            codes = range(0, len(parameter.items), math.ceil(len(parameter.items) / (ticks + 2)))
            each = room / (len(codes) + 0.5) - 0.05 if side == "x" else 0.45
            axis.set_ticks(codes, labels.shortened((shown(parameter.items[code]) for code in codes), each))
        margin = (0.025 if parameter.type == "real" else 0.1) * (window[1] - window[0])
        axes.set(**{f"{side}lim": self.at(np.array([window[0] - margin, window[1] + margin]))})
        axis.set_label_text(self.title(room + 0.08, lines))


@functools.lru_cache(maxsize=8)
def _titles(names: tuple[str, ...], room: float, lines: int) -> dict[str, str]:
    return dict(zip(names, labels.shortened(names, room, canvas.LABEL_SIZE, lines=lines), strict=True))
