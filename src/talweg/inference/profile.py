"""The searches of a profile: outwards from the estimate, with one parameter held, until the fit is rejected."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Generator
from typing import Any

import numpy as np
from scipy import optimize

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.errors import InputError
from talweg.inference.tolerances import ROUNDING, SOLVED
from talweg.records import Inference
from talweg.search.context import Context
from talweg.space.kinds import Real
from talweg.space.space import Space
from talweg.stages.base import Task, Tracked
from talweg.stages.polish.descents import polish_reals

STEPS = 4  # to each side of the estimate, at least
_STEP_IN_ERRORS, _STEP_IN_CUBE = 0.75, 0.05  # where there is a standard error, and where there is none
_CALLS_PER_PARAMETER = 100  # for one point at most, so that a hard one does not starve the rest
_STALL = 5e-4  # of the critical rise: a search that gains less in a while has ended
_FURTHEST, _REFINEMENTS = 12, 30  # doublings of the distance; and points spent on placing an end
_PLACED = 0.002  # the relative error of an end
_FLATTENING = 2.0  # the rise at the last step, which is 2.34 for a parabola, below which it may fall again


@dataclasses.dataclass
class Point:
    """It is listed as soon as its search begins, since the budget may end it."""

    at: float
    value: float
    row: Array
    converged: bool = False


Rows = Generator[Array, Array, Any]


def _between(inside: float, outside: float) -> float:
    """Halfway; in orders of magnitude if both have one sign, since an end may lie many of them nearer to 0."""
    if inside * outside > 0:
        return math.copysign(math.sqrt(inside * outside), inside)
    return (inside + outside) / 2 if outside else inside / 10


def _secant(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Where the rise is critical, from two values and their rises as shares of that. A parabola is met exactly."""
    (near, low), (far, high) = ((at, math.sqrt(max(share, 0))) for at, share in (first, second))
    return near + (far - near) * (1 - low) / (high - low) if 0 < abs(high - low) < math.inf else math.nan


class Profile:
    """Of one number. ``critical`` is the rise that rejects a value of it, or NaN."""

    def __init__(self, context: Context, name: str, centre: Point, inference: Inference | None, critical: float):
        self._context, self.name, self._centre, self._critical = context, name, centre, critical
        parameters = context.space.parameters
        parameter, columns = list(parameters)[parameters.names.index(name)]
        assert isinstance(parameter, Real)
        self._parameter, self._column, self._whole = parameter, columns.start, parameter.type == "integer"
        owners = [owner for owner in parameters.all for _ in range(owner.width)]
        self._reals = np.array([owner.type == "real" for owner in owners])
        self._error, self._along = 0.0, np.zeros(parameters.width)  # how the others move with it
        if inference and (error := inference.standard_errors[inference.method][name]) > 0:
            self._error = error
            self._along = np.nan_to_num([inference.covariance[name][owner.name] / error**2 for owner in owners])
        self.points = [centre]
        self._limits = {side: self._inward(self._limit(side), side) for side in (-1, 1)}
        self._ended: set[int] = set()
        self._parabolic = True

    def _inward(self, value: float, side: int) -> float:
        """The nearest that the number can take, towards the estimate."""
        return float(side * np.floor(side * value + SOLVED) if self._whole else value)

    def _limit(self, side: int) -> float:
        """The furthest value that bounds and linear constraints allow."""
        space, bound = self._context.space, float(self._parameter.limits[side > 0])
        if not space.region:
            return bound
        rules = space.region.constraints
        limits = np.array([rule.limit for rule in rules])
        least = np.where([rule.relation == "==" for rule in rules], limits, -math.inf)
        linear = optimize.LinearConstraint(np.array([rule.coefficients for rule in rules]), least, limits)
        aim = -side * (np.arange(space.lower.size) == self._column)
        found = optimize.milp(aim, bounds=optimize.Bounds(space.lower, space.upper), constraints=linear)
        return float(found.x[self._column]) if found.success else bound

    def _share(self, point: Point) -> float:
        return (point.value - self._centre.value) / self._critical

    def _stops(self, side: int) -> list[float]:
        at, limit, counts = self._centre.at, self._limits[side], np.arange(1, STEPS + 1)
        room = abs(limit - at)
        if self._whole:
            stops = at + side * np.minimum(counts, room)
        elif self._error:
            stops = at + side * counts * min(_STEP_IN_ERRORS * self._error, room / STEPS)
        else:  # an open side of the cube stands for infinity, and is never met
            (here,) = self._parameter.to_cube(np.array([at]))
            there = self._parameter.to_cube(np.array([limit]))[0] if room < math.inf else (here + (side > 0)) / 2
            stops = self._parameter.from_cube(here + side * counts * min(_STEP_IN_CUBE, abs(there - here) / STEPS))
        stops = np.clip(stops, self._limits[-1], self._limits[1]).tolist()
        return [stop for stop in dict.fromkeys(stops) if abs(stop - at) > ROUNDING * (1e-3 + abs(at))]

    def walk(self, side: int, task: Task) -> Rows:
        """Each search starts where the last ones point to."""
        ends, limit = [self._centre], self._limits[side]
        for stop in self._stops(side):
            ends.append((yield from self._visit(task, stop, ends)))
        regular = self._error > 0 and abs(limit - self._centre.at) > STEPS * _STEP_IN_ERRORS * self._error
        self._parabolic &= not self._share(ends[-1]) < (_FLATTENING if regular else 1)
        while self._share(ends[-1]) <= 1 and 1 < len(ends) < STEPS + _FURTHEST and ends[-1].at != limit:
            stop = side * min(side * (2 * ends[-1].at - self._centre.at), side * limit)
            ends.append((yield from self._visit(task, stop, ends)))
        # If the profile falls again further out, the walk has entered another valley, which may be lower here too.
        for inner in reversed(range(1, len(ends) - 1)):
            if ends[inner + 1].value < ends[inner].value - 1e-8 * abs(ends[inner].value):
                again = yield from self._visit(task, ends[inner].at, [ends[inner + 1]])
                ends[inner] = min(ends[inner], again, key=lambda end: end.value)
        yield from self._place(task, side)

    def look_beyond(self, side: int, task: Task) -> Rows:
        """Under weak identification, values far out may fit again after nearer ones were rejected."""
        outermost = self.outwards(side)[-1]
        if not self._parabolic and math.isfinite(limit := self._limits[side]) and outermost.at != limit:
            self._ended.discard(side)
            yield from self._visit(task, limit, [outermost])
            yield from self._place(task, side)

    def outwards(self, side: int) -> list[Point]:
        """The best point at each value, from the other end to this ``side``."""
        best = {point.at: point for point in sorted(self.points, key=lambda point: -point.value)}
        return sorted(best.values(), key=lambda point: side * point.at)

    def _around_the_end(self, points: list[Point], least: float) -> tuple[list[Point], list[Point]]:
        """The points up to the last that is not rejected, and those beyond."""
        last = int(np.flatnonzero([point.value - least <= self._critical for point in points])[-1])
        return points[: last + 1], points[last + 1 :]

    def _place(self, task: Task, side: int) -> Rows:
        """Close in on the end of the interval: by secants through the two nearest rises, or else by halving.

        Secants across the bracket alone would creep from the inside wherever the profile is steep beyond the end.
        """
        for _ in range(_REFINEMENTS * (self._critical > 0)):
            points = [point for point in self.outwards(side) if side * (point.at - self._centre.at) >= 0]
            within, beyond = self._around_the_end(points, self._centre.value)
            if not beyond:
                break
            inside, outside = within[-1], beyond[0]
            around = [(point.at, self._share(point)) for point in (*within[-2:], *beyond[:2])]
            stop = _secant(*sorted(around, key=lambda pair: abs(math.sqrt(max(pair[1], 0)) - 1))[:2])
            if not self._whole and self._is_placed(inside, outside, stop):
                break
            if not side * inside.at < side * stop < side * outside.at:
                stop = _between(inside.at, outside.at)
            if self._whole:
                stop = inside.at + side * min(max(round(abs(stop - inside.at)), 1), abs(outside.at - inside.at) - 1)
            if stop in (inside.at, outside.at):
                break
            yield from self._visit(task, stop, [outside, inside])
        self._ended.add(side)

    def _is_placed(self, inside: Point, outside: Point, guess: float) -> bool:
        """Whether the end is known to a small share both of its distance from the estimate and of its own size.

        It is if the bracket is that narrow; if one side of it has the critical rise and a ``guess`` confirms that; or
        if both lie on one parabola.
        """
        centre, pair = self._centre.at, (inside, outside)
        if not (distance := abs(inside.at - centre)):
            return False
        margin = _PLACED * min(distance, abs(inside.at) if inside.at * centre > 0 else distance)
        is_met = any(abs(self._share(point) - 1) < _PLACED and abs(point.at - guess) < margin for point in pair)
        bends = [self._share(point) / (point.at - centre) ** 2 for point in pair]
        return is_met or math.isclose(*bends, rel_tol=_PLACED) or abs(outside.at - inside.at) < margin

    def interval(self) -> tuple[float, float] | None:
        """The hull of the values that are not rejected, by the profile or by any stored call."""
        if not self._critical > 0:
            return None
        ledger, least = self._context.ledger, min(point.value for point in self.points)
        entries, ends = ledger.known(), {-1: math.nan, 1: math.nan}
        good = ledger.rows(entries[ledger.values(entries) <= least + self._critical])[:, self._column]
        for side in self._ended:
            (within, beyond), end = self._around_the_end(self.outwards(side), least), self._limits[side]
            if beyond:
                end = _secant(
                    *((point.at, (point.value - least) / self._critical) for point in (within[-1], beyond[0]))
                )
            ends[side] = self._inward(side * np.nanmax(side * np.r_[end, within[-1].at, good]), side)
        return ends[-1], ends[1]

    def _visit(self, task: Task, stop: float, before: list[Point]) -> Generator[Array, Array, Point]:
        """The best fit with the number held at ``stop``. The search starts on the line through the last two points."""
        before = [point for point in before if point.value < math.inf] or [self._centre]
        last, along = before[-1], self._along
        if (other := before[-2:][0]).at != last.at:
            along = (last.row - other.row) / (last.at - other.at)
        try:
            space = self._held(stop)
        except InputError:  # no point is left
            self.points.append(point := Point(stop, math.inf, last.row))
            return point
        for guess in (last.row + along * self._reals * (stop - last.at), last.row):
            rows = space.from_cube(space.to_cube(np.clip(guess, space.lower, space.upper)[None]))
            (value,) = yield rows
            if value < math.inf:
                break
        self.points.append(point := Point(stop, value, rows[0]))
        if value < math.inf:
            yield from self._descend(self._task(task, space, space.to_cube(rows)[0], value), space, point)
        return point

    def _held(self, stop: float) -> Space:
        problem = self._context.problem
        hold = optimize.LinearConstraint(1.0 * (np.arange(problem.parameters.width) == self._column), stop, stop)
        return Space(problem.parameters, [*problem.space.texts, hold], problem.settings.fixed)

    def _task(self, task: Task, space: Space, start: Array, value: float) -> Task:
        ledger = self._context.ledger

        def entry_at(point: Array) -> int:
            return ledger.index.get(space.from_cube(point[None]).tobytes(), NO_CALL)

        def gradient(point: Array) -> Any:
            found = ledger.answer(entry_at(point)).gradient
            return None if found is None else space.cube_gradient(point, ledger.sign * found)

        return Task(
            dim=space.dim,
            rng=task.rng,
            budget=task.budget,
            start=start,
            start_value=value,
            discrete=space.discrete,
            project=space.project,
            inequalities=space.inequalities if space.has_faces else None,
            residuals=task.residuals and (lambda point: ledger.residuals.get(entry_at(point))),
            gradient=task.gradient and gradient,
            stretched=space.stretched,
            sizes=space.sizes,
        )

    def _descend(self, task: Task, space: Space, point: Point) -> Rows:
        if not task.dim:
            point.converged = True
            return
        (point.value,) = yield space.from_cube(task.start[None])  # a round trip may have moved it by rounding
        search = Tracked(task.at(task.start, point.value)).run(polish_reals, smooth=True)
        values: Any = None
        calls = idle = 0
        mark = point.value
        while calls < _CALLS_PER_PARAMETER * (task.dim + 1) and not point.converged:
            try:
                rows = space.from_cube(search.send(values))
            except StopIteration as end:
                point.converged = bool(end.value)
                return
            values = yield rows
            if len(values) and values.min() < point.value:
                point.value, point.row = float(values.min()), rows[values.argmin()]
            calls, idle = calls + len(rows), idle + len(rows)
            if not mark - point.value <= _STALL * self._critical:
                mark, idle = point.value, 0
            point.converged = idle > 6 * task.dim + 6
        search.close()
