"""The end points of the searches, grouped into optima and counted. It makes no call."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Track
from talweg.local.constants import ACROSS_JUMPS
from talweg.search.context import Context
from talweg.search.scales import value_tolerance
from talweg.search.shape import Bottom
from talweg.search.stopping import Count

_SAME_POINT = 0.01  # of the cube's side
_OWN_SIZES = 5  # a cube wider than so many times a parameter's size counts as that wide
_SAME_POINT_IN_ERRORS = 5.0  # times as far as the tolerance reaches: half a standard error by default
_ROUGH_POINT_IN_ERRORS = 9.0  # at least, where kinks and steps stop searches short: a nearer twin has no ridge
_WIDEST_ERROR = 0.5  # of the cube: a standard error beyond this says that the calls have shown no slope
_RIVAL_PRECISION = 3e-3  # of its gap to the best value, to which a worse valley is polished
_SAME_LEVEL = 0.1  # of their gap to the best value: worse ends that differ by less count as one valley


@dataclass(eq=False)
class Basin:
    """End points at one place. ``ends`` are the searches that reached it."""

    entry: int
    value: float
    point: Array
    ends: list[Track] = field(default_factory=list)

    @property
    def origins(self) -> set[str]:
        return {end.origin for end in self.ends if end.origin}

    @property
    def converged(self) -> bool:
        return any(end.converged for end in self.ends)

    @property
    def met(self) -> int:
        """The independent searches that came all the way here."""
        return len({end.origin for end in self.ends if not end.joined} - {None})


def standard_errors(context: Context) -> Array | None:
    """Of each coordinate at the best point, where the calls made so far show that the residuals pin them all down."""
    probed, found = context.evidence.examination, context.shape.errors
    if found is None or probed.singular or (probed.surroundings and probed.surroundings.idle):
        return None
    if probed.errors:  # jumps steepen the slopes that the search's own calls show
        return np.asarray(np.minimum(np.maximum(found, probed.errors), _WIDEST_ERROR))
    return found if found.max() < _WIDEST_ERROR else None


def same_point(context: Context, tolerance: float) -> Array:
    """Points this close in every coordinate count as one.

    With standard errors it is a share of those. Else it is a share of the cube at first, and less once a probe
    has found that points so close do differ.
    """
    evidence, errors = context.evidence, standard_errors(context)
    if evidence.examination.radius:
        return np.full(context.dim, evidence.examination.radius)
    if errors is not None:
        reach = _SAME_POINT_IN_ERRORS * math.sqrt(tolerance / context.unit)
        return np.asarray(max(reach, _ROUGH_POINT_IN_ERRORS * (evidence.roughness > context.tolerance)) * errors)
    sizes = np.minimum(1, _OWN_SIZES * context.space.sizes(context.points([context.best.entry])[0]))
    return np.asarray(sizes * (ACROSS_JUMPS if evidence.stepped or evidence.noise else _SAME_POINT))


def separation(context: Context, points: Array, point: Array, radius: Array) -> Array:
    """The largest difference in any coordinate, in radii; any difference in a discrete one is a large one."""
    gaps = np.abs(points - point) / radius
    for part in context.space.discrete:
        gaps[..., part.coordinates] = 100 * (gaps[..., part.coordinates] > 1e-9)
    return np.asarray(gaps.max(axis=-1, initial=0))


def best_bottom(context: Context) -> Bottom | None:
    """The linear model of the residuals at the best point, if it pins the point down."""
    around = context.evidence.examination.surroundings
    if context.unit and around and standard_errors(context) is None:
        return None
    return Bottom.at(context, context.best.entry, context.shape.slopes, context.evidence.roughness)


class Agreement:
    """``basins`` are the distinct end points, best first; ``top`` those that share the best value."""

    def __init__(self, context: Context) -> None:
        self.tolerance = tolerance = value_tolerance(context)
        self.radius, evidence, lowest = same_point(context, tolerance), context.evidence, context.lowest
        self.rough = evidence.roughness > context.tolerance and standard_errors(context) is not None
        self.bottom = best_bottom(context)
        self.basins = self._grouped(context)
        self.top = [basin for basin in self.basins if basin.value <= lowest + tolerance]
        self.hits = len(set().union(*(basin.origins for basin in self.top)))
        found = evidence.examination
        self.flat = bool(found.flat or found.singular) and found.at <= lowest + tolerance
        self.drawn = self._counted(context)

    def _grouped(self, context: Context) -> list[Basin]:
        lowest, at_entry = context.lowest, dict[int, list[Track]]()
        for end in sorted((end for end in context.evidence.ends if end.done), key=context.value):
            at_entry.setdefault(end.best, []).append(end)  # searches that were ended early share theirs by the hundred
        points = context.points([context.best.entry, *at_entry])
        basins, centres = [Basin(context.best.entry, lowest, points[0])], points.copy()
        for (entry, there), point in zip(at_entry.items(), points[1:], strict=True):
            value = context.ledger.scores[entry]
            gaps = separation(context, centres[: len(basins)], point, self.radius)
            basin = basins[int(gaps.argmin())]
            if self.bottom and self.bottom.predicts(entry, point):
                basins[0].ends += there
            elif gaps.min() > 1:
                centres[len(basins)] = point
                basins.append(Basin(entry, value, point, there))
            elif self.rough or value <= basin.value + self.tolerance + _RIVAL_PRECISION * (basin.value - lowest):
                basin.ends += there
        return basins

    def _counted(self, context: Context) -> Count:
        """Worse valleys are told apart by their values alone, since those of a ridge or a mirror image are one."""
        valleys: dict[Track, int] = {}
        for place, basin in enumerate(self.top):
            valleys |= dict.fromkeys(basin.ends, place * (basin.converged and not self.flat))
        valley, level = len(self.top) - 1, -math.inf
        for basin in self.basins[len(self.top) :]:
            if not basin.converged:
                continue
            if basin.value > level:
                valley, level = valley + 1, basin.value + self.tolerance + _SAME_LEVEL * (basin.value - context.lowest)
            valleys |= dict.fromkeys(basin.ends, valley)
        drawn = sorted((end for end in context.evidence.ends if end.drawn), key=lambda end: end.drawn)
        # One that stalled or was given up might have led anywhere, so it does not count.
        ended = itertools.takewhile(lambda end: end.done, drawn)
        return Count.of([valleys.get(end) for end in ended if end in valleys or end.converged], len(self.top))

    @property
    def optima(self) -> list[Basin]:
        """The best point, and where searches converged. The points of a flat valley count as one."""
        others = self.basins[len(self.top) if self.flat else 1 :]
        return [self.basins[0], *(basin for basin in others if basin.converged)]

    @property
    def converged(self) -> bool:
        return any(basin.converged for basin in self.top)

    @property
    def tied(self) -> bool:
        """Whether searches have converged to the best value at separate points."""
        return sum(basin.converged for basin in self.top) > 1

    @property
    def confirmed(self) -> bool:
        return self.drawn.confirmed and self.converged
