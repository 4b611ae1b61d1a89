"""Searches that look around the best point."""

from __future__ import annotations

import functools
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.search.evidence import Surroundings
from talweg.stages.base import Search, Task, Tracked
from talweg.stages.polish.faces import Faces, onto_faces
from talweg.stages.polish.local import polish_reals

NEAR, FAR, WIDE = 1e-6, 1e-3, 0.02  # the probe's distances, as shares of the cube's side
KICK = 0.04
_TOO_FAR = 3  # standard errors


def onto_near_bounds(task: Task) -> Search:
    """Try the bounds themselves, where the point has come very close to some."""
    rounded = np.where(np.minimum(task.start, 1 - task.start) < 1e-4, np.rint(task.start), task.start)
    if (rounded != task.start).any():
        yield rounded[None]


def distances(*, residuals: bool) -> tuple[float, ...]:
    return (NEAR, FAR, WIDE) if residuals else (NEAR, FAR)


def surroundings(task: Task) -> Generator[Array, Array, Surroundings]:
    """Step both ways along each free direction, and away from each bound, at each of the distances."""
    turn, one_sided = Faces(task, task.start).frame(np.eye(task.dim), NEAR)
    directions = np.eye(task.dim) if turn is None else turn.T
    back = np.where(np.arange(task.dim) < one_sided, 2.0, -1.0)
    steps = np.multiply.outer(distances(residuals=bool(task.residuals)), [directions, back[:, None] * directions])
    points = onto_faces(task.start + steps.reshape(-1, task.dim))
    values = yield points
    rises = (values - task.start_value).reshape(-1, 2, task.dim)
    whole = np.isfinite(rises[0]).all(axis=0)
    rises, back = np.nan_to_num(rises[..., whole], posinf=0), back[whole]
    near, sizes = rises[0], np.abs(rises[1]).max(axis=0)
    slopes = np.where(back < 0, np.abs(near[0] - near[1]) / 2, np.maximum(0, -near[0])) / NEAR
    # A smooth bend shrinks with the square of the distance, a kink only with the distance itself.
    bends = np.abs(near[1] - back * near[0]) - 1e-13 * abs(task.start_value)
    texture, roughness = "smooth", 1e-2 * np.abs(near).max(initial=0)
    if not whole.all():
        texture = "bordering on failures"
    elif ((near == 0).any(axis=0) & (sizes > 1e-6 * abs(task.start_value))).any() or _residuals_jump(task, points):
        texture = "stepped"
        roughness = 3 * max(np.median(sizes), np.abs(near).max(), np.median(np.abs(rises[-1])) / 50)
    elif (bends > 1e-4 * sizes).any():
        texture = "kinked"
    else:
        roughness = 0
    gain = max(0.0, task.start_value - float(values.min()))
    return Surroundings(gain, float(slopes.max(initial=0)), texture, float(roughness), bool((rises[1] == 0).any()))


def statistical_surroundings(
    task: Task, slopes: Array, fine: Array | None, unit: float
) -> Generator[Array, Array, Surroundings]:
    """For residuals in χ² units: half a standard error each way along each axis, the others held.

    The chords are compared with the ``fine`` slopes of a polish's differences, if there are any.
    """
    assert task.residuals
    lengths = np.minimum(0.5 * math.sqrt(unit) / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300), 2 * WIDE)
    centre, gain = task.residuals(task.start), 0.0
    for _ in range(3):
        turn, one_sided = Faces(task, task.start).frame(np.diag(lengths), 0.5)
        steps = np.diag(lengths) if turn is None else turn.T * lengths
        back = np.where(np.arange(task.dim) < one_sided, 2.0, -1.0)[:, None]
        points = task.project(onto_faces(task.start + np.r_[steps, back * steps]))
        gain = max(gain, task.start_value - float((yield points).min()))
        found = [task.residuals(point) for point in points]
        if centre is None or any(near is None or near.shape != centre.shape for near in found):
            return Surroundings(gain, math.nan, "bordering on failures", 0.0, False)
        ahead, behind = (np.array(found) - centre).reshape(2, task.dim, -1)
        # The slopes were too low where a step went several standard errors: it may have leapt a flat stretch.
        moves = np.maximum(np.linalg.norm(ahead, axis=1), np.linalg.norm(behind / back, axis=1)) / math.sqrt(unit)
        moves = np.linalg.norm((steps / lengths).T * moves, axis=1)
        if not (moves > _TOO_FAR).any():
            break
        lengths = np.where(moves > _TOO_FAR, 0.5 * lengths / np.maximum(moves, 1), lengths)
    bends, chords = behind - back * ahead, (ahead - behind) / (1 - back)
    sizes = np.maximum(np.linalg.norm(chords, axis=1), 1e-300)
    off = (
        math.inf
        if fine is None
        else float(
            (
                (np.linalg.norm(steps @ fine.T - chords, axis=1) - np.linalg.norm(bends, axis=1) * (back[:, 0] > 0))
                / sizes
            ).max()
        )
    )
    texture = "smooth" if off < 0.01 else "kinked" if off < 0.5 else "stepped"
    roughness = 0.0 if texture == "smooth" else 3 * float(np.mean(np.abs(bends @ centre) + (bends**2).sum(axis=1)))
    idle = bool(np.linalg.norm(np.r_[ahead, behind], axis=1).min() < 1e-7 * math.sqrt(unit))
    rises = 2 * chords @ centre
    slope = np.where(back[:, 0] < 0, np.abs(rises), np.maximum(0, -rises)) / np.linalg.norm(steps, axis=1)
    return Surroundings(gain, float(slope.max()), texture, roughness, idle)


def between(task: Task, way: Array) -> Search:
    return (yield task.start + np.outer([0.382, 0.618], way))


def flat_stretch(task: Task, step: Array, tolerance: float, wall: float) -> Generator[Array, Array, Array | None]:
    """How far the best value holds along a line, if it then ends at a bound or rises by ``wall`` at once; else None.

    Beside an isolated optimum the value leaves the tolerance gently, however short the first ``step``.
    """
    held = np.zeros((2, task.dim))
    for side, sign in enumerate((1, -1)):
        for power in range(20):
            point = task.project((task.start + sign * 3.0**power * step)[None])
            if np.abs(point[0] - task.start - sign * 3.0**power * step).max() > 1e-9:
                point = (task.start + sign * Faces(task, task.start).reach(sign * step) * step)[None]
                held[side] = point[0] - task.start if (yield point)[0] <= task.start_value + tolerance else held[side]
                break
            if (yield point)[0] > task.start_value + tolerance:
                break
            held[side] = point[0] - task.start
    if not (length := held[0] - held[1]).any():
        return None
    beyond = task.start + held + [[3], [-3]] * length
    inside = np.abs(task.project(beyond) - beyond).max(axis=1) < 1e-9
    values = yield beyond[inside]
    if not (values > task.start_value + wall).all():
        return None
    # Without χ² units, a tread of a staircase is told by the next one.
    treads = not task.tolerance and ((yield beyond[inside] + 1e-4 * length) == values)[values < math.inf].any()
    return None if treads else length


def _residuals_jump(task: Task, points: Array) -> bool:
    """Whether some residual that moves at the wide distance stands still beside the point, or jumps there."""
    found = [task.residuals(point) for point in (task.start, *points)] if task.residuals else [None]
    if found[0] is None:
        return False
    known = np.array([found[0] if row is None or row.shape != found[0].shape else row for row in found[1:]])
    near, far, wide = np.abs(known - found[0]).reshape(3, 2, task.dim, -1)
    least, most, moving = near.min(axis=0), near.max(axis=0), wide.min(axis=0) > 1e-3 * wide.max(axis=(0, 2))[:, None]
    return bool((moving & ((least == 0) | ((most > 100 * least) & (most > 0.05 * far.max(axis=0))))).any())


def flat_direction(
    task: Task, tolerance: float, slack: float, approach: Array | None, hints: list[Array], size: float
) -> Generator[Array, Array, Array | None]:
    """The way along which the best value holds, or None if the point is isolated.

    Kick the point and polish. An isolated minimum draws it back; in a flat valley it comes to rest
    elsewhere, at the same value. A second kick along that displacement must then get well away.
    The kicks go at random, towards the ``hints``, and straight off any bound that the point is on.
    The line of a start's ``approach`` is better than a random one, which may cross the valley squarely.
    A polish that ends within ``slack`` of the value has regained it too.
    """
    rest_after = functools.partial(_rest_after, task, tolerance=tolerance, slack=slack)
    anywhere = task.rng.choice([-1, 1], task.dim) * task.rng.uniform(0.5, 1, task.dim)
    anywhere = anywhere if approach is None else _unit(approach)
    anywhere = np.where(np.abs(task.start + size * anywhere - 0.5) > 0.5, -anywhere, anywhere)
    inward = (task.start < FAR) * 1.0 - (task.start > 1 - FAR)
    for direction in (anywhere, *hints, inward):
        moved = (yield from rest_after(size * _unit(direction))) if direction.any() else None
        for sign in () if moved is None else (1, -1):
            further = yield from rest_after(sign * size * _unit(moved), finely=True)
            if further is not None and np.abs(further).max() > size / 2:
                # On the way the value must hold too, or these are merely two optima close together.
                between = yield from rest_after(further * 0.382)
                if between is not None and 0.1 < np.abs(between).max() / np.abs(further).max() < 0.7:
                    return further
    return None


def _unit(direction: Any) -> Array:
    return np.asarray(direction / np.abs(direction).max())


def _rest_after(
    task: Task, kick: Array, *, tolerance: float, slack: float, finely: bool = False
) -> Generator[Array, Array, Array | None]:
    """Where a polish from the kicked point regains the value, relative to the start; None if back there, or nowhere.

    The polish goes on to its end if ``finely``, so that parameters outside the valley's direction return exactly.
    """
    point = task.project((task.start + kick)[None])
    rest = Tracked(task.at(point[0], float((yield point)[0])))
    search, values = rest.run(polish_reals), None
    while rest.value < math.inf and np.abs(rest.point - task.start).max() > np.abs(kick).max() / 100:
        if rest.value <= task.start_value + tolerance and not finely:
            return rest.point - task.start
        try:
            values = yield search.send(values)  # type: ignore[arg-type]
        except StopIteration:
            return rest.point - task.start if rest.value <= task.start_value + slack else None
    return None
