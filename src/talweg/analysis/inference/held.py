"""Allows for what the differences held: whole numbers that were estimated, and fixed values that are uncertain."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from talweg.analysis.inference.findings import Findings, Response
from talweg.analysis.inference.ground import Asker
from talweg.analysis.inference.information import Information
from talweg.analysis.inference.sandwich import Sandwich
from talweg.arrays import Array
from talweg.calls.ledger import NUDGED
from talweg.local.design import Calls
from talweg.objectives.answers import Wants
from talweg.search.context import Context

Work = tuple[Callable[[Asker], Calls[Any]], Wants]
Pay = Callable[[Sequence[Work]], list[Any] | None]
"""Does pieces of work side by side. Gives their answers, or None if the budget was too small."""

_AS_GOOD = 3.84  # χ² units within which another whole number cannot be rejected
_NUDGE = 1e-3  # of a fixed value, by which it is moved if its standard error is 0
_NOISY_NUDGE = 3  # standard errors, by which it is moved under noise


def integers(context: Context) -> dict[str, int]:
    """The column of each whole number that is estimated."""
    pairs = context.problem.parameters
    return {p.name: columns.start for p, columns in pairs if p.type == "integer" and p.limits[0] < p.limits[1]}


def allow_for_held(context: Context, centre: Array, method: Sandwich | Information, found: Findings, pay: Pay) -> bool:
    """Widen the standard errors. Returns whether the budget was enough."""
    space, settings, columns = context.space, context.problem.settings, integers(context)
    far = _NOISY_NUDGE if context.evidence.averaged else 1
    steps = {name: far * se or _NUDGE * (abs(settings.fixed[name]) or 1) for name, se in settings.fixed_se.items()}
    work: dict[tuple[str, int], Work] = {}
    for side in (-1, 1):
        for name, column in columns.items():
            if space.lower[column] <= centre[column] + side <= space.upper[column]:
                offset = side * (np.arange(centre.size) == column).astype(float)
                work[name, side] = functools.partial(method.response, offset=offset), Wants()
        for name, step in steps.items():
            wants = _nudge(name, settings.fixed[name] + side * step)
            work[name, side] = functools.partial(method.response, offset=0 * centre), wants
    if (answers := pay(list(work.values()))) is None:
        return False
    responses, counted, variances = dict(zip(work, answers, strict=True)), list[Response](), list[float]()

    def near(name: str) -> dict[int, Response]:
        return {side: response for side in (-1, 1) if (response := responses.get((name, side)))}

    # Each whole number counts in the J test. One whose neighbour fits as well is treated as if it were continuous.
    for name, column in columns.items():
        if sides := near(name):
            counted.append(slope := _slope(sides, 1))
            if (least := min(response.cost for response in sides.values())) < _AS_GOOD:
                found.rivals[name] = centre[column] + next(s for s in sides if sides[s].cost == least)
                chance, width = special.expit(-least / 2), space.upper[column] - space.lower[column]
                found.widen(slope, max(1 / max(slope.cost, 4 / width**2), chance * (1 - chance)))
    sampled = next(iter(found.covariances.values()))
    for name, step in steps.items():
        if not (sides := near(name)):
            found.doubts.append(f"The model fails when {name} moves by {step:g}, so its fixed_se is left out.")
            continue
        counted.append(slope := _slope(sides, step))
        variances.append(settings.fixed_se[name] ** 2)
        found.responses[name] = slope.shift
        found.widen(slope, variances[-1])
    found.covariances |= {"without_fixed": sampled} if steps else {}
    found.j_test = method.j_test(counted, variances) if counted else found.j_test
    return True


def _nudge(name: str, value: float) -> Wants:
    """A call with another fixed value is stored as a repeat, under a number that tells which."""
    number = 1 + zlib.crc32(f"{name} {float(value)!r}".encode()) % (2**31 - 1)
    return Wants(repeat=number * NUDGED, fixed=((name, float(value)),))


def _slope(near: dict[int, Response], step: float) -> Response:
    """The response to a unit change, from those to a ``step`` to one side or both."""
    weights = np.array(list(near)) / len(near) / step
    shift, outputs = weights @ [r.shift for r in near.values()], weights @ [r.outputs for r in near.values()]
    return Response(shift, sum(r.cost for r in near.values()) / len(near) / step**2, outputs)
