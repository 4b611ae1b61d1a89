"""The end points of the searches, grouped into optima, and what their counts prove."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from talweg.arrays import Array
from talweg.search.archive import Archive

MIN_HITS = 3
ROUGHLY = 0.03


@dataclass
class Basin:
    """End points at one place, with the origins of the searches that reached its lowest value."""

    entry: int
    value: float
    point: Array
    origins: set[Hashable] = field(default_factory=set)
    converged: bool = False


def value_tolerance(archive: Archive) -> float:
    """Values this close to the best count as equal to it. A constant factor or term changes little."""
    size, spread = abs(archive.lowest), archive.spread
    return max(min(1e-9 * size, 1e-6 * spread), 1e-14 * size, 1e-14 * spread, 3 * archive.noise, archive.roughness)


def same_point(archive: Archive) -> float:
    """Points this close in every coordinate, as a share of the cube's side, count as one."""
    return ROUGHLY if archive.stepped or archive.noise else 0.01


def separation(archive: Archive, points: Array, point: Array) -> Array:
    """The largest difference in any coordinate; any difference in a discrete one counts as 1."""
    gaps = np.abs(points - point)
    for part in archive.space.discrete:
        gaps[..., part.coordinates] = gaps[..., part.coordinates] > 1e-12
    return np.asarray(gaps.max(axis=-1, initial=0))


class Agreement:
    """``basins`` are the distinct optima, best first; ``top`` those that share the best value."""

    def __init__(self, archive: Archive) -> None:
        self.tolerance = tolerance = value_tolerance(archive)
        self.radius = same_point(archive)
        jobs = sorted((job for job in archive.ends if job.done), key=archive.value)
        points = archive.points([archive.best.entry, *(job.best for job in jobs)])
        self.basins = [Basin(archive.best.entry, archive.lowest, points[0])]
        centres = np.empty_like(points)
        centres[0] = points[0]
        for job, point in zip(jobs, points[1:], strict=True):
            value = archive.value(job)
            gaps = separation(archive, centres[: len(self.basins)], point)
            basin = self.basins[int(gaps.argmin())]
            if gaps.min() > self.radius:
                centres[len(self.basins)] = point
                self.basins.append(basin := Basin(job.best, value, point))
            # Worse valleys are polished less finely than the best.
            if value <= basin.value + tolerance + 1e-3 * (basin.value - archive.lowest):
                basin.origins |= {job.origin} - {None}
                basin.converged |= job.answer is True
        self.top = [basin for basin in self.basins if basin.value <= archive.lowest + tolerance]
        self.hits = len(set().union(*(basin.origins for basin in self.top)))
        self.starts = len({job.origin for job in jobs} - {None})
        self.rivals = len(self.basins) - len(self.top)
        self._runaway = archive.open_ended and bool(archive.space.edges(archive.ledger.row(archive.best.entry)))
        self.flat = False  # set by whoever has looked

    @property
    def unseen_share(self) -> float:
        """Good and Turing's estimate, from the optima that one start alone has reached."""
        counts = [len(basin.origins) for basin in self.basins[len(self.top) if self.flat else 0 :]]
        return min(1.0, (counts.count(1) + 1) / (self.starts + 1))

    @property
    def hits_needed(self) -> int:
        """The more rival optima there are, the likelier that a better one is still hidden.

        A valley that runs out to a bound often gathers most starts without being the best.
        """
        return 10 if self._runaway else MIN_HITS + min(2, math.ceil(self.rivals / 2))

    @property
    def value_confirmed(self) -> bool:
        return self.hits >= self.hits_needed and any(basin.converged for basin in self.top)

    @property
    def tied(self) -> bool:
        """Whether searches have converged to the best value at separate points."""
        return sum(basin.converged for basin in self.top) > 1

    @property
    def worth_examining(self) -> bool:
        return self.value_confirmed or (self.tied and self.rivals <= self.hits)

    @property
    def settled(self) -> bool:
        """Whether more starts are unlikely to change the verdict."""
        if not self.value_confirmed:
            return False
        # With 8 hits for each of k equal optima, one more as likely as they would hardly have been missed.
        return self.flat or (self.starts >= 10 and (len(self.top) == 1 or self.hits >= 8 * len(self.top)))
