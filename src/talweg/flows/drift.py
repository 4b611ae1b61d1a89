"""How far the estimates have moved since the previous run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from talweg.errors import listing
from talweg.problem import Problem
from talweg.records import Check
from talweg.results.result import Result
from talweg.space.kinds import Real

MAX_STANDARD_ERRORS = 2
MAX_SHARE_OF_RANGE = 0.05  # where there is no standard error


def with_drift(result: Result, problem: Problem) -> Result:
    """Add the check ``drift``, if the problem has a previous optimum."""
    if problem.previous is None:
        return result
    parameters, given = problem.parameters, problem.settings.previous
    known = parameters.flat(given) if isinstance(given, Mapping) else parameters.names
    before, now = parameters.entries(problem.previous), parameters.flat(result.params)
    errors = parameters.flat(result.standard_errors)
    moves = []  # (the move against its limit, its figure, its words)
    for parameter in parameters.all:
        name = parameter.name
        if name not in known:
            continue
        old, new, error = before[name], now[name], errors.get(name, math.nan)
        if 0 < error < math.inf:
            size = abs(new - old) / error
            words = f"{name} from {old:.6g} to {new:.6g} ({size:.2f} standard errors)"
            moves.append((size / MAX_STANDARD_ERRORS, size, words))
        elif isinstance(parameter, Real):
            size = float(np.ptp(parameter.to_cube(np.array([old, new], dtype=float)))) if old != new else 0.0
            words = f"{name} from {old:.6g} to {new:.6g} ({size:.1%} of its range)"
            moves.append((size / MAX_SHARE_OF_RANGE, size, words))
        elif old != new:
            moves.append((math.inf, 1.0, f"{name} from {old} to {new}"))
    excess, figure, _ = max(moves, default=(0, 0.0, ""))
    moved = listing((words for _, size, words in sorted(moves, reverse=True) if size), most=3) or "nothing"
    advice = " Check what changed in the data or the model." if excess > 1 else ""
    check = Check("drift", bool(excess <= 1), figure, f"Moved since the previous run: {moved}.{advice}")
    return dataclasses.replace(result, checks=[*(old for old in result.checks if old.name != "drift"), check])
