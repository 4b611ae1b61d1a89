"""Errors in what the differences held: estimated whole numbers, uncertain fixed values, and the simulation's draws."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from talweg.arrays import Array
from talweg.errors import listing
from talweg.inference.calling import Pay, Work, changed
from talweg.inference.findings import Response
from talweg.inference.information import Information
from talweg.inference.intervals import CRITICAL
from talweg.inference.squares import LeastSquares
from talweg.inference.tolerances import WIDE
from talweg.objectives.answers import ALL_TERMS, Wants
from talweg.objectives.gmm import Gmm
from talweg.search.context import Context
from talweg.settings import drawn_seed

Method = LeastSquares | Information
Sides = dict[int, Response]  # to a change by -1 and by 1, as far as the model worked there

REDRAWS = 20
_WITH_ROWS = 3  # redraws whose observations are kept: each has enough of them to show their noise


@dataclass
class Held:
    """Each list has the responses to independent errors of one standard deviation."""

    others: list[Response] = field(default_factory=list)
    integers: list[Response] = field(default_factory=list)  # to a step of 1: they count in the J test, uncertain or not
    fixed: dict[float, list[Response]] = field(default_factory=dict)  # by the degrees of freedom of their first step
    redrawn: list[Response] = field(default_factory=list)
    redrawn_rows: list[Array] = field(default_factory=list)  # of some redraws, as in a response
    responses: Array | None = None  # d column / d value, a row for each uncertain fixed value
    rivals: dict[str, float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def integers(context: Context) -> dict[str, int]:
    """The column of each whole number that is estimated."""
    pairs = context.problem.parameters
    return {p.name: columns.start for p, columns in pairs if p.type == "integer" and p.limits[0] < p.limits[1]}


class Changes:
    """Changes each thing that was held, and puts the estimate's responses into ``held``."""

    def __init__(self, context: Context, centre: Array, method: Method, pay: Pay, held: Held) -> None:
        self._context, self._centre, self._method, self._pay, self._held = context, centre, method, pay, held

    def make(self) -> None:
        self._whole_numbers()
        if self._context.problem.uncertain.entries:
            self._fixed_values()
        if lacking := self._context.problem.uncertain.lacking:
            self._held.doubts.append(f"The first step has no error for {listing(lacking)}, so that is left out.")
        if name := self._context.problem.settings.draws:
            self._draws(name)

    def _work(self, wants: Wants, offset: Array | float = 0) -> Work:
        return functools.partial(self._method.response, offset=np.zeros(self._centre.size) + offset), wants

    def _responses(self, groups: list[dict[int, Work]]) -> list[Sides]:
        """All calls go side by side."""
        found = iter(self._pay([work for group in groups for work in group.values()]))
        return [{key: response for key in group if (response := next(found))} for group in groups]

    def _whole_numbers(self) -> None:
        """One whose neighbour fits as well is treated as if it were continuous."""
        space, centre, columns, held = self._context.space, self._centre, integers(self._context), self._held

        def neighbours(column: int) -> dict[int, Work]:
            sides = [side for side in (-1, 1) if space.lower[column] <= centre[column] + side <= space.upper[column]]
            return {side: self._work(Wants(), side * np.eye(1, centre.size, column)[0]) for side in sides}

        found = self._responses(list(map(neighbours, columns.values())))
        for (name, column), sides in zip(columns.items(), found, strict=True):
            if not sides:
                continue
            held.integers.append(slope := _slope(sides))
            least, side = min((response.cost, side) for side, response in sides.items())
            if least < CRITICAL:
                held.rivals[name] = centre[column] + side
                chance, reach = special.expit(-least / 2), (space.upper[column] - space.lower[column]) / 2
                held.others.append(slope.times(math.sqrt(max(1 / max(slope.cost, reach**-2), chance * (1 - chance)))))

    def _fixed_values(self) -> None:
        uncertain, fixed, held = self._context.problem.uncertain, self._context.problem.settings.fixed, self._held
        far, (moves, variances) = WIDE if self._context.evidence.averaged else 1, uncertain.moves(fixed)
        groups = [{s: self._work(changed(uncertain.moved(fixed, s * far * move))) for s in (-1, 1)} for move in moves]
        shifts: dict[int, Array] = {}
        for place, (name, sides) in enumerate(zip(uncertain.entries, self._responses(groups), strict=True)):
            if not sides:
                held.doubts.append(
                    f"The model fails when {name} moves by its standard error, so that error is left out."
                )
                continue
            slope = _slope(sides).times(1 / far)
            shifts[place] = slope.shift
            held.fixed.setdefault(uncertain.degrees[place], []).append(slope.times(math.sqrt(variances[place])))
        if worked := list(shifts):
            sizes = np.abs(moves).max(axis=0)
            pulls = np.linalg.lstsq(moves[worked] / sizes, list(shifts.values()))[0] / sizes[:, None]
            held.responses = np.where(np.isin(range(len(moves)), worked)[:, None], pulls, np.nan)

    def _draws(self, name: str) -> None:
        """The search's own draws are one more, whose response is 0."""
        problem, held = self._context.problem, self._held
        wants = [changed({name: drawn_seed(problem.settings.fixed[name], n + 1)}) for n in range(REDRAWS)]
        wants[:_WITH_ROWS] = [
            w._replace(terms=ALL_TERMS, rows=isinstance(problem.reading, Gmm)) for w in wants[:_WITH_ROWS]
        ]
        found = list(self._responses([dict(enumerate(map(self._work, wants)))])[0].values())
        if len(found) < REDRAWS / 2:
            held.doubts.append(
                f"The model fails for most other values of {name}, so the simulation's error is left out."
            )
            return
        shifts, outputs = (
            np.array([0 * part[0], *part]) for part in ([r.shift for r in found], [r.outputs for r in found])
        )
        if not (shifts.any() or outputs.any()):
            held.doubts.append(
                f"The model gives the same answer for any {name}; seed its simulation with that argument."
            )
        shifts, outputs = ((part - part.mean(axis=0)) / len(found) ** 0.5 for part in (shifts, outputs))
        held.redrawn_rows = [response.rows for response in found if response.rows is not None][:_WITH_ROWS]
        held.redrawn = [Response(shift, 0, change) for shift, change in zip(shifts, outputs, strict=True)]


def _slope(sides: Sides) -> Response:
    """The response to a change by 1, from those to one side or both."""
    weights, responses = np.array(list(sides)) / len(sides), sides.values()
    shift, outputs = weights @ [r.shift for r in responses], weights @ [r.outputs for r in responses]
    return Response(shift, sum(r.cost for r in responses) / len(sides), outputs)
