"""The feasible optima at which constrained searches have ended, and what their counts prove."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from talweg.arrays import Array, Mask
from talweg.objectives.conditions import BARRIER
from talweg.search.constrained.sqp import Sqp, Texture
from talweg.search.context import Context

LEAST_HITS = 3  # two starts that meet prove little
FEWEST_STARTS = 6  # for any claim: the feasible set may have several parts
LEAST_STARTS = 10  # before a run stops early: a valley that draws a third of them is then seldom missed
HITS_FOR_EACH_TIE = 6  # one more optimum as likely as the equal ones would hardly have been missed
_APART, _ROUGHLY_APART, _BLUR = 0.01, 0.03, 1e-4  # shares of the cube's side
_APART_IN_SIZE = 0.05  # share of a parameter's own size, so that wide bounds hide no second optimum


@dataclass
class End:
    entry: int
    value: float
    point: Array
    origins: set[str] = field(default_factory=set)


def apart(context: Context, texture: Texture, entry: int, others: list[int]) -> Mask:
    """For each other entry and each coordinate, whether the difference makes it another point."""
    points, rows = context.points([entry, *others]), context.ledger.rows([entry, *others])[:, context.space.free]
    gaps = np.abs(points[1:] - points[0])
    for part in context.space.discrete:
        gaps[:, part.coordinates] = gaps[:, part.coordinates] > 1e-12
    if texture.rough:
        return np.asarray(gaps > _ROUGHLY_APART)
    sizes = np.maximum(np.maximum(np.abs(rows[1:]), np.abs(rows[0])), 1)
    return np.asarray((gaps > _APART) | ((gaps > _BLUR) & (np.abs(rows[1:] - rows[0]) > _APART_IN_SIZE * sizes)))


class Ends:
    """``all`` are the distinct optima, best first. ``top`` are those as good as the best point, if it is one."""

    def __init__(self, context: Context, texture: Texture) -> None:
        tracks = [track for track in context.evidence.ends if track.done and Sqp.name in track.name]
        self.starts = len({track.origin for track in tracks} - {None})
        self.all: list[End] = []
        for track in sorted(tracks, key=context.value):
            if track.converged and context.value(track) < BARRIER:
                same = ~apart(context, texture, track.best, [end.entry for end in self.all]).any(axis=1)
                if not same.any():
                    self.all.append(End(track.best, context.value(track), context.points([track.best])[0]))
                self.all[int(same.argmax()) if same.any() else -1].origins.update(filter(None, [track.origin]))
        given = context.problem.settings.tolerance
        self.tolerance = max(given or 1e-8 * abs(context.lowest), texture.roughness)
        self.top = [end for end in self.all if end.value <= context.lowest + self.tolerance]
        self.hits = len(set().union(*(end.origins for end in self.top)))
        # The more rival optima there are, the likelier that a better one is still hidden.
        rivals = len(self.all) - len(self.top) + sum(not track.converged for track in tracks)
        self.hits_needed = LEAST_HITS + min(2, math.ceil(rivals / 2))

    @property
    def unseen_share(self) -> float:
        """Good and Turing's estimate, from the optima that one start alone has reached."""
        return min(1.0, (sum(len(end.origins) == 1 for end in self.all) + 1) / (self.starts + 1))

    @property
    def confirmed(self) -> bool:
        return self.hits >= self.hits_needed and self.starts >= FEWEST_STARTS
