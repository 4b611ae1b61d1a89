"""When the drawn starts are enough, and what they prove. docs/verdict.md derives the rule."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

RISK = 0.05  # of missing a valley of the stated share
NARROWER = 3  # times than the average valley seen: the least that the starts must not miss
LEAST_HITS = 3  # two starts that meet prove little


def missable(starts: int) -> float:
    """The share of starts that a valley may draw and yet, with the chance ``RISK``, be missed by so many."""
    return 1 - math.pow(RISK, 1 / starts) if starts else 1.0


def needed(valleys: int) -> int:
    """The starts that leave missable only what is ``NARROWER`` than the average of so many valleys."""
    return math.ceil(math.log(RISK) / math.log1p(-1 / (NARROWER * max(valleys, 1))))


class Count(NamedTuple):
    """Of the drawn starts, up to the first that is still on its way: the quick ones alone are no fair sample."""

    starts: int = 0
    hits: int = 0  # at the best value
    valleys: int = 0
    alone: int = 0  # valleys that only one start reached
    confirmed: bool = False  # at some point the rule was met; later starts can only lower the missable share

    @classmethod
    def of(cls, ends: Sequence[int | None], best: int) -> Count:
        """``ends`` are the valleys in the order of the draws; those numbered below ``best`` hold the best value.

        None stands for a start that reached no valley's floor.
        """
        seen: dict[int, int] = {}
        hits, confirmed = 0, False
        for starts, valley in enumerate(ends, 1):
            if valley is not None:
                seen[valley] = seen.get(valley, 0) + 1
                hits += valley < best
            confirmed = confirmed or (hits >= LEAST_HITS and starts >= needed(len(seen)))
        return cls(len(ends), hits, len(seen), sum(count == 1 for count in seen.values()), confirmed)

    @property
    def missing(self) -> int:
        """The least number of further starts that could confirm the best value."""
        return 0 if self.confirmed else max(needed(self.valleys) - self.starts, LEAST_HITS - self.hits, 1)

    @property
    def expected(self) -> int:
        """The likely number, at the rate of hits seen so far."""
        for_hits = (LEAST_HITS - self.hits) * (self.starts + 1) / (self.hits + 1)
        return 0 if self.confirmed else max(self.missing, math.ceil(for_hits))

    @property
    def unseen_share(self) -> float:
        """Good and Turing's estimate of the share of starts that would reach a new valley, with one added."""
        return (self.alone + 1) / (self.starts + 1)


def useful_workers(dim: int) -> int:
    """Enough for the first polish and the fewest starts that can confirm it to take all their slopes at once."""
    return (1 + needed(1)) * max(dim, 1)
