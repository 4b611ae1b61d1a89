"""The end points of the searches, grouped into optima, and what their counts prove."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from talweg.arrays import Array
from talweg.search.context import Context
from talweg.search.rules import RULES


@dataclass
class Basin:
    """End points at one place, with the origins of the searches that reached its lowest value."""

    entry: int
    value: float
    point: Array
    origins: set[str | None] = field(default_factory=set)
    converged: bool = False


def value_tolerance(context: Context) -> float:
    """Values this close to the best count as equal to it. A constant factor or term changes little."""
    size, spread = abs(context.lowest), context.candidates.spread
    return max(
        min(1e-9 * size, 1e-6 * spread),
        1e-14 * size,
        1e-14 * spread,
        3 * context.evidence.noise,
        context.evidence.roughness,
    )


def same_point(context: Context) -> float:
    """Points this close in every coordinate, as a share of the cube's side, count as one."""
    return RULES.roughly_same_point if context.evidence.stepped or context.evidence.noise else RULES.same_point


def separation(context: Context, points: Array, point: Array) -> Array:
    """The largest difference in any coordinate; any difference in a discrete one counts as 1."""
    gaps = np.abs(points - point)
    for part in context.space.discrete:
        gaps[..., part.coordinates] = gaps[..., part.coordinates] > 1e-12
    return np.asarray(gaps.max(axis=-1, initial=0))


class Agreement:
    """``basins`` are the distinct optima, best first; ``top`` those that share the best value."""

    def __init__(self, context: Context) -> None:
        self.tolerance = tolerance = value_tolerance(context)
        self.radius = same_point(context)
        jobs = sorted((job for job in context.evidence.ends if job.done), key=context.value)
        points = context.points([context.best.entry, *(job.best for job in jobs)])
        self.basins = [Basin(context.best.entry, context.lowest, points[0])]
        centres = np.empty_like(points)
        centres[0] = points[0]
        for job, point in zip(jobs, points[1:], strict=True):
            value = context.value(job)
            gaps = separation(context, centres[: len(self.basins)], point)
            basin = self.basins[int(gaps.argmin())]
            if gaps.min() > self.radius:
                centres[len(self.basins)] = point
                self.basins.append(basin := Basin(job.best, value, point))
            # Worse valleys are polished less finely than the best.
            if value <= basin.value + tolerance + 1e-3 * (basin.value - context.lowest):
                basin.origins |= {job.origin} - {None}
                basin.converged |= job.converged
        self.top = [basin for basin in self.basins if basin.value <= context.lowest + tolerance]
        self.hits = len(set().union(*(basin.origins for basin in self.top)))
        self.starts = len({job.origin for job in jobs} - {None})
        self.rivals = len(self.basins) - len(self.top)
        self._runaway = not context.problem.one_pass and bool(
            context.space.edges(context.ledger.row(context.best.entry))
        )
        self.owed = len(set(context.evidence.owed) - {job.origin for job in jobs})
        found = context.evidence.examination
        self.flat = bool(found.flat) and found.at <= context.lowest + tolerance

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
        return RULES.hits_on_a_bound if self._runaway else RULES.least_hits + min(2, math.ceil(self.rivals / 2))

    @property
    def value_confirmed(self) -> bool:
        return self.hits >= self.hits_needed and not self.owed and any(basin.converged for basin in self.top)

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
        each_tie = len(self.top) == 1 or self.hits >= RULES.hits_for_each_tie * len(self.top)
        return self.flat or (self.starts >= RULES.least_starts and each_tie)
