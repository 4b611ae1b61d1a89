"""The choice of starts: scanned points that are good, and far from anything better."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.search.archive import Archive, Start

_SAME = 1e-3  # of the cube's side
_KNOWN = 300  # earlier starts and optima that count as neighbours


def distinct_candidates(archive: Archive, count: int) -> list[Start]:
    """Up to ``count`` points of the pool from which nothing has started, the most promising first.

    A point whose nearest better neighbour is unusually far lies in a valley of its own, so those
    points come first, by value; the others follow. Better optima and earlier starts count as neighbours.
    A second point of one swarm comes last, since it is no independent start.
    """
    pool, top = archive.pool, 4 * count + 100
    # Beyond the top, each origin's best: a converged swarm must not crowd out the rest.
    leaders = {archive.candidate(entry).origin: entry for entry in pool[top:][::-1].tolist()} if archive.swarmed else {}
    entries = [*pool[:top].tolist(), *list(reversed(leaders.values()))[:top]]
    if not entries:
        return []
    points, values = archive.points(entries), archive.ledger.values(entries)
    gaps = np.concatenate([_to_better(points, first) for first in range(0, len(points), 500)])
    usual = np.median(gaps[: max(20, len(entries) // 4)])
    distinct = gaps > _SAME
    if known := [entry for job in archive.ends[-_KNOWN:] for entry in (job.start, job.best)]:
        to_known = cdist(points, archive.points(known))
        to_known[values[:, None] <= archive.ledger.values(known)] = np.inf
        gaps = np.minimum(gaps, to_known.min(axis=1))
    # Several points of one value lie on a plateau, which shows a search no way; a grid's ties are mere symmetry.
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    level = (ties[which] > 2) & archive.open_ended
    order = np.argsort((gaps <= usual * 1.001) + 2 * level, kind="stable")
    starts = [archive.candidate(entries[i]) for i in order[distinct[order]][: None if archive.swarmed else count]]
    firsts = {start.origin: start for start in reversed(starts)}
    return sorted(starts, key=lambda start: firsts[start.origin] != start)[:count]


def _to_better(points: Array, first: int) -> Array:
    """For a block of points, each one's distance to the nearest of those before it."""
    distances = cdist(points[first : first + 500], points[: first + 500])
    distances[np.arange(first, first + len(distances))[:, None] <= np.arange(distances.shape[1])] = np.inf
    return np.asarray(distances.min(axis=1))


def given_starts(archive: Archive) -> list[Start]:
    """The user's own starts, a previous optimum, and the best call of an earlier search in the same folder."""
    problem, ledger = archive.problem, archive.ledger
    rows = [*problem.starts, *([] if problem.previous is None else [problem.previous])]
    entries = [ledger.index.get(row.tobytes(), NO_CALL) for row in rows]
    if archive.best.origin is None:
        entries.append(archive.best.entry)
    valid = [entry for entry in dict.fromkeys(entries) if ledger.settled[entry] and ledger.scores[entry] < np.inf]
    return [archive.candidate(entry) for entry in valid if entry not in archive.started_from]
