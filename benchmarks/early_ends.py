"""Whether starts that are ended early would have arrived: here each goes on, and its end is set against the forecast.

python benchmarks/early_ends.py [first seed] [seeds]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import slow
import verdicts

from talweg.search.basins import Basins
from talweg.search.optima import Agreement, separation

UNTIL_DRAWN, OUTCOMES = Basins._until_drawn, Counter()


class Kept:
    """A search that stays open when it is closed."""

    def __init__(self, search):
        self.search, self.points, self.ended = search, None, False

    def send(self, values):
        self.ended = True
        self.points, self.ended = self.search.send(values), False
        return self.points

    def close(self):
        pass


def going_on(self, job, search):
    kept, values, own, best = Kept(search), None, None, job.best
    watched = UNTIL_DRAWN(self, job, kept)
    try:
        while True:
            values = yield (points := watched.send(values))
            if points is kept.points:
                own, best = values, job.best
    except StopIteration as end:
        if kept.ended:
            return end.value
    forecast, job.best, job.joined = job.best, best, False
    try:
        while True:
            own = yield search.send(own)
    except StopIteration as end:
        OUTCOMES[outcome(self._context, job.best, forecast)] += 1
        return end.value


def outcome(context, end, forecast):
    agreement, points = Agreement(context), context.points([end, forecast])
    above = context.ledger.scores[end] - context.ledger.scores[forecast]
    if separation(context, points[0], points[1], agreement.radius) <= 1 or 0 <= above <= context.unit:
        return "arrived"
    return "stopped above it" if above > agreement.tolerance else "ended elsewhere, as low or lower"


def main(first=6000, count=2):
    Basins._until_drawn = going_on
    seeds = range(first, first + count)
    for name in ("generated", "moments", "classic", "estimation"):
        OUTCOMES.clear()
        if name == "generated":
            list(verdicts.runs(seeds))
        else:
            for seed in seeds:
                slow.run("talweg", name, 200, seed, {})
        print(name, dict(OUTCOMES), flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        main(*map(int, sys.argv[1:]))
