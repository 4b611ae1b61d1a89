"""The end points of the searches, grouped into optima, and what their counts prove."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Track
from talweg.search.context import Context
from talweg.search.rules import RULES
from talweg.search.scales import precision, value_tolerance


@dataclass(eq=False)
class Basin:
    """End points at one place. ``ends`` are the searches that reached its lowest value."""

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
    around = context.evidence.examination.surroundings
    if (found := context.shape.errors) is None or (around and around.idle):
        return None
    return found if found.max() < RULES.widest_error else None


def same_point(context: Context, tolerance: float) -> Array:
    """Points this close in every coordinate count as one.

    With standard errors it is a share of those. Else it is a share of the cube at first, and less once a probe
    has found that points so close do differ.
    """
    evidence, errors = context.evidence, standard_errors(context)
    if errors is not None and not evidence.examination.radius:
        reach = RULES.same_point_in_errors * math.sqrt(tolerance / context.unit)
        return np.asarray(max(reach, RULES.rough_point_in_errors * (evidence.roughness > context.tolerance)) * errors)
    rough = evidence.stepped or evidence.noise
    return np.full(
        context.dim, evidence.examination.radius or (RULES.roughly_same_point if rough else RULES.same_point)
    )


def separation(context: Context, points: Array, point: Array, radius: Array) -> Array:
    """The largest difference in any coordinate, in radii; any difference in a discrete one is a large one."""
    gaps = np.abs(points - point) / radius
    for part in context.space.discrete:
        gaps[..., part.coordinates] = 100 * (gaps[..., part.coordinates] > 1e-9)
    return np.asarray(gaps.max(axis=-1, initial=0))


class Agreement:
    """``basins`` are the distinct end points, best first; ``top`` those that share the best value."""

    def __init__(self, context: Context) -> None:
        self.tolerance = tolerance = value_tolerance(context)
        self.radius, evidence, lowest = same_point(context, tolerance), context.evidence, context.lowest
        ends = sorted((end for end in evidence.ends if end.done), key=context.value)
        at_entry: dict[int, list[Track]] = {}  # searches that were ended early share their entry by the hundred
        for end in ends:
            at_entry.setdefault(end.best, []).append(end)
        points = context.points([context.best.entry, *at_entry])
        self.basins = [Basin(context.best.entry, lowest, points[0])]
        centres = np.empty_like(points)
        centres[0] = points[0]
        for (entry, there), point in zip(at_entry.items(), points[1:], strict=True):
            value = context.ledger.scores[entry]
            gaps = separation(context, centres[: len(self.basins)], point, self.radius)
            basin = self.basins[int(gaps.argmin())]
            # Worse valleys are polished less finely than the best.
            level = value <= basin.value + tolerance + RULES.rival_precision * (basin.value - lowest)
            if gaps.min() > 1:
                centres[len(self.basins)] = point
                self.basins.append(Basin(entry, value, point, there))
            elif level:
                basin.ends += there
        self.top = [basin for basin in self.basins if basin.value <= lowest + tolerance]
        self.hits = len(set().union(*(basin.origins for basin in self.top)))
        self.starts = len({end.origin for end in ends} - {None})
        self.rivals = len(self.basins) - len(self.top)
        self.owed = len(set(evidence.owed) - {end.origin for end in ends})
        self.flat = bool(evidence.examination.flat) and evidence.examination.at <= lowest + tolerance
        edges = context.space.edges(context.ledger.row(context.best.entry))
        self._runaway = not context.problem.one_pass and bool(edges)
        corner = len(edges) > max(1, context.dim / 2) and not (context.problem.has_residuals or context.space.has_faces)
        self._hits_on_a_bound = RULES.hits_in_a_corner if corner else RULES.hits_on_a_bound
        cheap = (
            context.spent + context.ledger.reused < RULES.cheap_starts * (context.dim + 2)
            and self.starts < 2 * RULES.least_starts
        )
        self._enough_starts = self.starts >= RULES.least_starts and not (cheap and not context.problem.one_pass)
        self._hits_are_dear = not (context.stops_early or context.problem.has_residuals)
        self._exact = context.problem.has_residuals and lowest <= precision(context)
        # A bad fit in one of several valleys is the sign of a better one, which the calls should seek first.
        moments = context.ledger.residuals.get(context.best.entry, np.empty(0)).size
        calls = min(RULES.exploring_share * context.budget, RULES.exploring_calls * context.dim)
        self.misfit = (
            not context.stops_early
            and len(self.basins) > 1
            and 0 < RULES.bad_fit * context.unit * (moments + 5) * bool(moments) < lowest
        )
        self.exploring = self.misfit and context.spent < calls

    def at_the_best(self, track: Track) -> bool:
        return track in self.basins[0].ends

    @property
    def optima(self) -> list[Basin]:
        """The best point, and where searches converged. The points of a flat valley count as one."""
        others = self.basins[len(self.top) if self.flat else 1 :]
        return [self.basins[0], *(basin for basin in others if basin.converged)]

    @property
    def unseen_share(self) -> float:
        """Good and Turing's estimate, from the optima that one start alone has reached."""
        alone = sum(len(basin.origins) == 1 for basin in self.optima[self.flat :])
        return (alone + 1) / (self.starts + 1)

    @property
    def hits_needed(self) -> int:
        """The more rival optima there are, the likelier that a better one is still hidden; but none beats 0.

        Many starts leave it little room to hide in, which has to do where a budget limits the hits on one number.
        """
        if self._exact or not (self.rivals or self._runaway):
            return RULES.least_hits
        if self._runaway:
            return self._hits_on_a_bound
        most = max(0, 2 - self.starts // RULES.starts_for_a_hit) if self._hits_are_dear else 2
        return RULES.least_hits + min(most, math.ceil(self.rivals / 2))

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
        return self.flat or (self._enough_starts and each_tie)
