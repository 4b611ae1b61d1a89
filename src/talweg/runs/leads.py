"""What the run of another model can give: its optima as starts, and its slopes at the best of them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.journal import unpacked
from talweg.calls.ledger import Ledger
from talweg.calls.store import Stored
from talweg.errors import InputError
from talweg.objectives.answers import Malformed
from talweg.problem import Problem
from talweg.search.evidence import TRACK, Leads
from talweg.space.parameters import Parameters

_MOST = 4  # optima
_APART, _NEAR = 0.05, 0.25  # in the cube: ends that are distinct; and checks that tell of the best point's slopes


def leads_of(problem: Problem, stored: Stored) -> Leads | None:
    """None if the two have no parameter in common. One that was fixed begins at that value."""
    try:
        theirs = Parameters(stored.run["parameters"])
    except (InputError, KeyError):
        return None
    if (
        problem.settings.search == "none"
        or not stored.has_a_value
        or set(theirs.names).isdisjoint(problem.parameters.names)
    ):
        return None
    ledger, fixed = stored.ledger(theirs.width), stored.run.get("settings", {}).get("fixed", {})
    best = int(ledger.values(np.arange(len(ledger.scores))).argmin())
    tracks = [track for name, track in stored.evidence.items() if name.startswith(TRACK)]
    ends = [
        ledger.find(unpacked(t["rows"])[-1]) for t in tracks if t["counts"] and t["converged"] and not t.get("joined")
    ]
    entries = [best, *sorted(filter(None, ends), key=ledger.scores.__getitem__)]
    rows = np.empty((0, problem.parameters.width))
    for row in (_placed(problem, dict(fixed) | theirs.entries(ledger.row(entry))) for entry in entries):
        if (_distances(problem, rows, row) >= _APART).all():
            rows = np.vstack([rows, row])
    return Leads(rows[:_MOST], _slopes(problem, theirs, ledger, best) if problem.has_residuals else None)


def _placed(problem: Problem, values: Mapping[str, Any]) -> Array:
    """The nearest row within today's limits. What is unknown is as in the user's start."""
    space = problem.space
    row = (problem.starts[0] if len(problem.starts) else space.middle).copy()
    for parameter, columns in problem.parameters:
        with contextlib.suppress(KeyError, ValueError, TypeError):
            value = values[parameter.name]
            row[columns] = parameter.encode(
                np.clip(value, *parameter.limits) if parameter.type in ("real", "integer") else value
            )
    row = space.from_cube(space.project(space.to_cube(row[None]))) if space.region else row[None]
    return np.asarray(space.restore(row)[0])


def _distances(problem: Problem, rows: Array, row: Array) -> Array:
    points = problem.space.to_cube(np.vstack([row, rows]))
    return np.asarray(np.abs(points[1:] - points[0]).max(axis=1, initial=0))


def _slopes(problem: Problem, theirs: Parameters, ledger: Ledger, best: int) -> Array | None:
    """Of today's residuals along a row, from the differences behind the standard errors. NaN where they say nothing."""
    checks = {entry for first, stop, stage in ledger.spans() if stage == "check" for entry in range(first, stop)}
    entries = [entry for entry in sorted(checks - ledger.repeats) if ledger.scores[entry] < math.inf]
    moves = ledger.rows(entries) - ledger.row(best)
    ranges = np.ptp(ledger.rows(np.arange(1, len(ledger.scores))), axis=0)
    near = np.flatnonzero((np.abs(moves) <= _NEAR * ranges).all(axis=1))[-20 * theirs.width :]
    try:
        residuals = [problem.reading.score(ledger.answer(entries[place]))[1] for place in near]
        changes = np.array(residuals, dtype=float) - problem.reading.score(ledger.answer(best))[1]
    except (Malformed, ValueError):
        return None
    if len(near) <= theirs.width or not np.isfinite(changes).all():
        return None
    sizes = np.abs(moves[near]).max(axis=0)
    slopes = np.linalg.lstsq(moves[near] / np.where(sizes > 0, sizes, 1), changes)[0]
    known = {p.name: slopes[c.start] / sizes[c.start] for p, c in theirs if p.type == "real" and sizes[c.start]}
    unknown = np.full(changes.shape[1], math.nan)
    return np.array([known.get(p.name, unknown) for p in problem.parameters.all for _ in range(p.width)]).T
