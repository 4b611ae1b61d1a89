"""Errors in what the differences held: estimated whole numbers, uncertain fixed values, and the simulation's draws."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from talweg.arrays import Array
from talweg.calls.ledger import NUDGED
from talweg.errors import listing
from talweg.inference.calling import Asker
from talweg.inference.findings import Response
from talweg.inference.information import Information
from talweg.inference.sandwich import Sandwich
from talweg.local.design import Calls
from talweg.objectives.answers import ALL_TERMS, Wants
from talweg.objectives.gmm import Gmm
from talweg.search.context import Context
from talweg.settings import drawn_seed

Method = Sandwich | Information
Work = tuple[Callable[[Asker], Calls[Any]], Wants]
Pay = Callable[[Sequence[Work]], list[Any]]
"""Does pieces of work side by side, and gives their answers. Raises ``OutOfCalls``."""

REDRAWS = 20
_WITH_ROWS = 3  # redraws whose observations are kept: each has enough of them to show their noise
_AS_GOOD = 3.84  # χ² units within which another whole number cannot be rejected
_NOISY_NUDGE = 3  # standard errors, by which a fixed value is moved under noise


class OutOfCalls(Exception):
    """The budget was too small."""


@dataclass
class Held:
    """Each list has independent errors, as responses with their variances."""

    others: list[tuple[Response, float]] = field(default_factory=list)
    integers: list[Response] = field(default_factory=list)  # they count in the J test, uncertain or not
    fixed: list[tuple[Response, float]] = field(default_factory=list)
    fixed_degrees: list[float] = field(default_factory=list)  # of freedom, behind each of those variances
    redrawn: list[Response] = field(default_factory=list)  # each of variance 1
    redrawn_rows: list[Array] = field(default_factory=list)  # of some redraws, as in a response
    responses: Array | None = None  # d column / d value, a row for each uncertain fixed value
    rivals: dict[str, float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def integers(context: Context) -> dict[str, int]:
    """The column of each whole number that is estimated."""
    pairs = context.problem.parameters
    return {p.name: columns.start for p, columns in pairs if p.type == "integer" and p.limits[0] < p.limits[1]}


def changed(values: Mapping[str, Any], terms: int = 0) -> Wants:
    """A call with other fixed values is stored as a repeat, under a number that tells which."""
    text = " ".join(f"{name} {np.asarray(value).tolist()!r}" for name, value in values.items())
    number = 1 + zlib.crc32(text.encode()) % (2**31 - 1) if values else 0
    return Wants(terms=terms, repeat=number * NUDGED, fixed=tuple(values.items()))


def responses_to(context: Context, centre: Array, method: Method, pay: Pay, held: Held) -> None:
    """Fill in ``held``. All calls go side by side."""
    space, problem, columns = context.space, context.problem, integers(context)
    fixed, draws, uncertain = problem.settings.fixed, problem.settings.draws, problem.uncertain
    far, (moves, variances) = _NOISY_NUDGE if context.evidence.averaged else 1, uncertain.moves(fixed)
    work: dict[tuple[Any, int], tuple[Array, Mapping[str, Any]]] = {}
    for side in (-1, 1):
        for name, column in columns.items():
            if space.lower[column] <= centre[column] + side <= space.upper[column]:
                work[name, side] = side * (np.arange(centre.size) == column).astype(float), {}
        for place, move in enumerate(moves):
            work[place, side] = 0 * centre, uncertain.moved(fixed, side * far * move)
    for number in range(1, REDRAWS + 1) if draws else ():
        work[None, number] = 0 * centre, {str(draws): drawn_seed(fixed[str(draws)], number)}
    wants = {key: changed(values) for key, (_, values) in work.items()}
    for number in range(1, _WITH_ROWS + 1) if draws else ():
        wants[None, number] = wants[None, number]._replace(terms=ALL_TERMS, rows=isinstance(problem.reading, Gmm))
    jobs = [(functools.partial(method.response, offset=offset), wants[key]) for key, (offset, _) in work.items()]
    responses = {key: response for key, response in zip(work, pay(jobs), strict=True) if response}

    def near(name: Any) -> dict[int, Response]:
        return {side: response for (key, side), response in responses.items() if key == name}

    # A whole number whose neighbour fits as well is treated as if it were continuous.
    for name, column in columns.items():
        if sides := near(name):
            held.integers.append(slope := _slope(sides, 1))
            if (least := min(response.cost for response in sides.values())) < _AS_GOOD:
                held.rivals[name] = centre[column] + next(s for s in sides if sides[s].cost == least)
                chance, width = special.expit(-least / 2), space.upper[column] - space.lower[column]
                held.others.append((slope, max(1 / max(slope.cost, 4 / width**2), chance * (1 - chance))))
    _fixed_values(held, list(uncertain.entries), moves, variances, [near(place) for place in range(len(moves))], far)
    held.fixed_degrees = [degrees for place, degrees in enumerate(uncertain.degrees) if near(place)]
    if uncertain.lacking:
        held.doubts.append(f"The first step has no error for {listing(uncertain.lacking)}, so that is left out.")
    if draws:
        _simulation(held, draws, list(near(None).values()))


def _fixed_values(
    held: Held, names: list[str], moves: Array, variances: Array, found: list[dict[int, Response]], far: float
) -> None:
    for name in (name for name, sides in zip(names, found, strict=True) if not sides):
        held.doubts.append(f"The model fails when {name} moves by its standard error, so that error is left out.")
    if worked := [place for place, sides in enumerate(found) if sides]:
        held.fixed = [(_slope(found[place], far), variances[place]) for place in worked]
        sizes = np.abs(moves).max(axis=0)
        shifts = np.linalg.lstsq(moves[worked] / sizes, [slope.shift for slope, _ in held.fixed])[0] / sizes[:, None]
        held.responses = np.where([[bool(sides)] for sides in found], shifts, np.nan)


def _simulation(held: Held, name: str, found: list[Response]) -> None:
    """The search's own draws are one more, whose response is 0."""
    if len(found) < REDRAWS / 2:
        held.doubts.append(f"The model fails for most other values of {name}, so the simulation's error is left out.")
        return
    shifts, outputs = (
        np.array([0 * part[0], *part]) for part in ([r.shift for r in found], [r.outputs for r in found])
    )
    if not (shifts.any() or outputs.any()):
        held.doubts.append(f"The model gives the same answer for any {name}; seed its simulation with that argument.")
    shifts, outputs = ((part - part.mean(axis=0)) / len(found) ** 0.5 for part in (shifts, outputs))
    held.redrawn_rows = [response.rows for response in found if response.rows is not None][:_WITH_ROWS]
    held.redrawn = [Response(shift, 0, change) for shift, change in zip(shifts, outputs, strict=True)]


def _slope(near: dict[int, Response], step: float) -> Response:
    """The response to a unit change, from those to a ``step`` to one side or both."""
    weights = np.array(list(near)) / len(near) / step
    shift, outputs = weights @ [r.shift for r in near.values()], weights @ [r.outputs for r in near.values()]
    return Response(shift, sum(r.cost for r in near.values()) / len(near) / step**2, outputs)
