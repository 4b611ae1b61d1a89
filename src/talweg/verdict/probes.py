"""Searches that look around the best point."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.inference.tolerances import ROUNDING, SOLVED
from talweg.local.design import RATIO, as_outputs, differences
from talweg.objectives.answers import Wants
from talweg.search.context import Context
from talweg.search.evidence import Surroundings
from talweg.stages.base import Search, Task, Tracked

Polish = Callable[[Task], Search]

NEAR, FAR = 1e-6, 1e-3  # the probe's distances, as shares of the cube's side
DISPLACEMENT = 0.04  # from which a polish shows whether the best point draws it back
_STRIDE, _STRIDES = 3.0, 20  # the growth of the steps along a flat stretch, and their number
_ROUND_TRIP = 1e-14  # of a value: the way through the cube may move a point's last digits, and change it so much
_OWN_SIZES = 100  # a cube wider than so many times a parameter's size counts as that wide


def onto_near_bounds(task: Task) -> Search:
    """Try the bounds themselves, where the point has come very close to some."""
    rounded = np.where(np.minimum(task.start, 1 - task.start) < 1e-4, np.rint(task.start), task.start)
    if (rounded != task.start).any():
        yield rounded[None]


def surroundings(task: Task) -> Generator[Array, Array, Surroundings]:
    """For a scalar whose whole curvature is not worth its calls: differences of two sizes along each free axis."""
    faces, gain = task.faces(task.start), 0.0

    def call(steps: Array) -> Generator[Array, Array, Array]:
        nonlocal gain
        values = yield task.start + steps
        gain = max(gain, task.start_value - float(values.min()))
        return as_outputs(values)

    axes = faces.frame(np.diag(NEAR * np.minimum(1, _OWN_SIZES * task.sizes(task.start))))
    steps = np.r_[axes, FAR / NEAR * axes]
    found = yield from differences(call, np.array([task.start_value]), steps, faces.room)
    changes = np.nan_to_num(found.changes[..., 0])
    near, far = np.split(np.where(np.abs(changes) > _ROUND_TRIP * abs(task.start_value), changes, 0), 2, axis=1)
    slopes, sizes, count = np.nan_to_num(found.slopes[: task.dim, 0]), np.abs(far).max(axis=0), task.dim
    slopes = np.where(found.offsets[1, :count] < 0, np.abs(slopes), np.maximum(0, -slopes)) / np.abs(axes).max(axis=1)
    # A smooth bend shrinks with the square of the distance, a kink only with the distance itself.
    bends = np.abs(found.bends[:count, 0]) - ROUNDING * abs(task.start_value)
    texture, roughness = "smooth", 1e-2 * np.abs(near).max(initial=0)
    if found.blocked[:count].any():
        texture = "bordering on failures"
    elif ((near == 0).any(axis=0) & (sizes > 1e-6 * abs(task.start_value))).any():
        texture, roughness = "stepped", 3 * max(np.median(sizes), np.abs(near).max())
    elif (bends > 1e-4 * sizes).any():
        texture = "kinked"
    else:
        roughness = 0
    return Surroundings(gain, float(slopes.max(initial=0)), texture, float(roughness), bool((far == 0).any()))


def between(task: Task, way: Array) -> Search:
    return (yield task.start + np.outer([RATIO, 1 - RATIO], way))


class Stretch(NamedTuple):
    """How far the best value holds along a line."""

    length: Array
    is_abrupt: bool  # it ends at bounds or at walls
    is_step: bool  # the value is level beyond it too, or it has no length


def flat_stretch(task: Task, step: Array, tolerance: float, wall: float) -> Generator[Array, Array, Stretch]:
    """A ``wall`` is the rise just beyond it that counts as abrupt.

    Beside an isolated optimum the value leaves the tolerance gently, however short the first ``step``.
    """
    held = np.zeros((2, task.dim))
    for side, sign in enumerate((1, -1)):
        room = task.faces(task.start).room(sign * step[None])[0]
        for length in np.unique(np.minimum(_STRIDE ** np.arange(_STRIDES), room)):
            point = task.project((task.start + sign * length * step)[None])
            if (yield point)[0] > task.start_value + tolerance:
                break
            held[side] = point[0] - task.start
    if not (length := held[0] - held[1]).any():
        return Stretch(length, is_abrupt=False, is_step=True)
    beyond = task.start + held + np.outer([_STRIDE, -_STRIDE], length)
    beyond = beyond[np.abs(task.project(beyond) - beyond).max(axis=1) < SOLVED]
    values = yield beyond
    is_step = bool(((yield beyond + 1e-4 * length) == values)[values < math.inf].any())
    # Without χ² units, any step of a staircase is as high as a wall.
    is_abrupt = (values > task.start_value + wall).all() and (task.tolerance or not is_step)
    return Stretch(length, bool(is_abrupt), is_step)


def flat_direction(
    task: Task, polish: Polish, tolerance: float, slack: float, approach: Array, hints: list[Array], size: float
) -> Generator[Array, Array, Array | None]:
    """The way along which the best value holds, or None if the point is isolated.

    Displace the point and polish. An isolated minimum draws it back; in a flat valley it comes to rest
    elsewhere, at the same value. A second move along that way must then get well away.
    The moves go at random, towards the ``hints``, and straight off any bound that the point is on.
    The line of a start's ``approach`` is better than a random one, which may cross the valley squarely.
    A polish that ends within ``slack`` of the value has regained it too.
    """
    rest_after = functools.partial(_rest_after, task, polish, tolerance=tolerance, slack=slack)
    anywhere = task.rng.choice([-1, 1], task.dim) * task.rng.uniform(0.5, 1, task.dim)
    anywhere = _unit(approach) if approach.any() else anywhere
    anywhere = np.where(np.abs(task.start + size * anywhere - 0.5) > 0.5, -anywhere, anywhere)
    inward = (task.start < FAR) * 1.0 - (task.start > 1 - FAR)
    for direction in (anywhere, *hints, inward):
        moved = (yield from rest_after(size * _unit(direction))) if direction.any() else direction
        for sign in (1, -1) if moved.any() else ():
            further = yield from rest_after(sign * size * _unit(moved), finely=True)
            if (distance := np.abs(further).max()) > size / 2:
                # On the way the value must hold too, or these are merely two optima close together.
                between = yield from rest_after(further * RATIO)
                if 0.1 < np.abs(between).max() / distance < 0.7:
                    return np.asarray(further)
    return None


def _unit(direction: Any) -> Array:
    return np.asarray(direction / np.abs(direction).max())


def _rest_after(
    task: Task, polish: Polish, move: Array, *, tolerance: float, slack: float, finely: bool = False
) -> Generator[Array, Array, Array]:
    """Where a polish from the moved point regains the value, relative to the start; 0 if back there, or nowhere.

    The polish goes on to its end if ``finely``, so that parameters outside the valley's direction return exactly.
    """
    point = task.project((task.start + move)[None])
    rest = Tracked(task.at(point[0], float((yield point)[0])))
    search, values = rest.run(polish), None
    while rest.value < math.inf and np.abs(rest.point - task.start).max() > np.abs(move).max() / 100:
        if rest.value <= task.start_value + tolerance and not finely:
            return rest.point - task.start
        try:
            values = yield search.send(values)  # type: ignore[arg-type]
        except StopIteration:
            return rest.point - task.start if rest.value <= task.start_value + slack else 0 * move
    return 0 * move


def run(context: Context, probe: Callable[[Task], Search], limit: int) -> Job:
    """From the best point, until the run has made ``limit`` calls."""
    job = context.probe(lambda task: Tracked(task).run(probe, smooth=True), context.best, Wants(terms=True))
    context.run("check", [Lane([job], limit - context.spent)])
    return job
