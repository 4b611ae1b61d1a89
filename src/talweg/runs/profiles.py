"""Profiles: the best value with one parameter held at each of several points around its estimate."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from talweg import files
from talweg.arrays import Array
from talweg.calls import journal, store
from talweg.calls.lanes import Job
from talweg.calls.stopping import INTERRUPTED, Stop
from talweg.errors import InputError, Interrupted, RunError
from talweg.objectives.answers import Wants
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result, profile_table
from talweg.runs.session import Session
from talweg.search.candidates import Start
from talweg.search.context import Context, given
from talweg.stages.base import Discrete, Search, Task, Tracked
from talweg.stages.polish.local import polish_reals

STEPS = 4  # to each side of the estimate
STEP_IN_ERRORS, STEP_IN_CUBE = 0.75, 0.05  # where there is a standard error, and where there is none
CALLS_PER_PARAMETER = 100  # for one point at most, so that a hard one does not starve the rest


@dataclasses.dataclass
class _Point:
    """A point of a profile. It is listed as soon as its search begins, since the budget may end it."""

    name: str
    best: Tracked
    converged: bool = False


def profile(problem: Problem, result: Result, run: Path, budget: int, notify: Callable[[str], None]) -> None:
    """Save the profiles in the run's folder. They have a journal of their own, which ``budget`` counts."""
    if problem.model_hash != result.model_hash:
        raise InputError(f"the model, its data or its bounds have changed since the run in {run}; run it again first")
    own = copy.copy(problem)
    draws = store.read(run / journal.NAME).run.get("draws", result.settings["seed"])
    changes = {
        "out": run / files.PROFILES,
        "budget": budget,
        "seed": draws,
        "fresh": False,
        "reuse": [],
        "max_time": None,
    }
    own.settings, own.budget = problem.settings.model_copy(update=changes), budget
    with Session(own, notify) as session:
        session.evaluator.stored = 0  # stored calls answer whatever asks for them, in any order
        session.context.after_batch = lambda jobs: None
        context, points = session.context, list[_Point]()
        # The journal is replayed whatever the budget; the evaluator still allows no call beyond it.
        context.budget = max(budget, session.resumed, len(session.ledger.order) + 1)
        try:
            jobs = _jobs(context, result, points)
            context.spend("polish", jobs, context.left, len(jobs))
            finished = all(job.done for job in jobs)
        except Stop:
            finished = False
        rows = _rows(context, result, points)
        folder.save_profiles(profile_table(rows), run)
        if session.stopper.reason == INTERRUPTED:
            raise Interrupted(f"interrupted after {len(session.ledger):,} calls; the same command resumes the profiles")
        more = "" if finished else " The budget ended before they did; a larger --budget adds only the difference."
        notify(f"The profiles have {len(rows):,} points, from {len(session.ledger):,} calls.{more}")


def _jobs(context: Context, result: Result, points: list[_Point]) -> list[Job]:
    """One walk from the estimate for each side of each number that is free to move."""
    space = context.space
    numbers = [(p.name, cells.start) for p, cells in space.parameters if p.type in ("real", "integer")]
    axes = {name: space.free.tolist().index(column) for name, column in numbers if column in space.free}
    if not axes:
        raise InputError("this run has no free real or integer parameter to profile; leave out --profile")
    estimate = given(result.x[None], wants=Wants(gradient=True))
    context.spend("polish", [estimate], 1, 1)
    if context.value(estimate) == math.inf:
        raise RunError("the model now fails at the estimate; mend it, which talweg check can help with")
    start, centre = Start(estimate.best, None), context.points([estimate.best])[0]
    jobs = []
    for name, axis in axes.items():
        for side in (-1, 1):
            stops = _stops(context, centre, axis, side, result.standard_errors.get(name, math.nan))
            jobs.append(context.probe(functools.partial(_walk, name, axis, stops, points), start, Wants(gradient=True)))
    return jobs


def _stops(context: Context, centre: Array, axis: int, side: int, error: float) -> list[float]:
    """Where to hold a coordinate, going outwards. An open side of the cube stands for infinity and is never met."""
    space, counts = context.space, side * np.arange(1, STEPS + 1)
    shift = next((part.shift for part in space.discrete if part.coordinates.start == axis), None)
    if shift:
        stops = [shift(centre[axis], count) for count in counts.tolist()]
    else:
        step = STEP_IN_ERRORS * error / space.slopes(centre)[axis] if error > 0 else STEP_IN_CUBE
        room = centre[axis] if side < 0 else 1 - centre[axis]
        bound = (space.lower if side < 0 else space.upper)[space.free[axis]]
        stops = (centre[axis] + counts * min(step, room / (STEPS if math.isfinite(bound) else 2 * STEPS))).tolist()
    return [stop for stop in dict.fromkeys(stops) if abs(stop - centre[axis]) > 1e-12]


def _walk(name: str, axis: int, stops: list[float], points: list[_Point], task: Task) -> Search:
    """Each search starts where the last one ended. To the polish, the held coordinate is one more discrete one."""
    held = dataclasses.replace(task, discrete=(*task.discrete, Discrete("categorical", slice(axis, axis + 1), 1)))

    def visit(stop: float, near: Array) -> Search:
        start = task.project(np.where(np.arange(task.dim) == axis, stop, near)[None])
        (value,) = yield start
        point = _Point(name, Tracked(held.at(start[0], value)))
        if value < math.inf:
            points.append(point)
            search = point.best.run(polish_reals, smooth=True)
            point.converged = bool((yield from _capped(search, CALLS_PER_PARAMETER * task.dim)))
        return point.best

    ends: list[Tracked] = []
    for stop in stops:
        ends.append((yield from visit(stop, ends[-1].point if ends else task.start)))
    # If the profile falls again further out, the walk has entered another valley, which may be lower here too.
    for inner in reversed(range(len(stops) - 1)):
        if ends[inner + 1].value < ends[inner].value - 1e-8 * abs(ends[inner].value):
            again = yield from visit(stops[inner], ends[inner + 1].point)
            ends[inner] = min(ends[inner], again, key=lambda end: end.value)


def _capped(search: Search, calls: int) -> Search:
    values = None
    while True:
        try:
            batch = search.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        if (calls := calls - len(batch)) < 0:
            return False
        values = yield batch


def _rows(context: Context, result: Result, points: list[_Point]) -> list[tuple[str, float, float, bool]]:
    space, sign = context.space, context.problem.reading.sign
    rows = {(point.name, result.params[point.name]): (result.fun, True) for point in points}
    for point in sorted(points, key=lambda point: -point.best.value):  # of two visits, the better comes last
        at = space.parameters.named(space.from_cube(point.best.point[None])[0])[point.name]
        rows[point.name, at] = sign * point.best.value, point.converged
    return [(*key, *rows[key]) for key in sorted(rows, key=lambda key: (space.parameters.names.index(key[0]), key[1]))]
