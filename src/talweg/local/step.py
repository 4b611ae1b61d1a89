"""The best step that a local model offers within a trust region.

It minimises the quadratic within a ball, the faces and the linearised constraints. An active-set method picks the
faces that hold, and on those the problem is Moré and Sorensen's (1983). Where constraints are broken, a first part of
the step mends what it can, and the rest lowers the value without undoing that (Byrd and Omojokun). With no constraint
the first part is 0. Source: Nocedal and Wright (2006), Numerical Optimization, sections 4.3, 16.5 and 18.5.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ROUNDING
from talweg.local.faces import RANK, Faces
from talweg.local.model import Curvature, LocalModel

_MENDING = 0.8  # of the radius, so that some is left for the value
_INSIDE = 1e-12  # how far within an inequality a step aims, so that rounding does not break it
_CHEAP = 1e4  # an excess is measured in these units, so that it takes none of the radius


class Step(NamedTuple):
    """``gain`` is the fall in the value that the model promises, and ``mended`` that in the violation."""

    move: Array
    gain: float
    mended: float
    multipliers: Array

    @property
    def length(self) -> float:
        return math.sqrt(self.move @ self.move)


def best_step(model: LocalModel, faces: Faces, radius: float, *, only_mend: bool = False) -> Step:
    """``faces`` are in the model's own coordinates."""
    equal, size = model.loss.equal, model.loss.size
    if not equal.size:
        move = lowest(model.gradient, model.curvature, faces, radius)[0]
        return Step(move, model.gain(move), 0.0, np.empty(0))
    order = np.argsort(~equal, kind="stable")
    slopes = (model.jacobian[size:] / model.units[:, None])[order]
    gaps, count = (model.outputs[size:] / model.units + _INSIDE * ~equal)[order], int(equal.sum())
    move, multipliers = _mending(slopes, gaps, count, faces, _MENDING * radius), np.zeros(equal.size)
    if not only_mend:
        kept = Faces(np.r_[slopes, faces.normals], np.r_[np.maximum(-gaps, slopes @ move), faces.slack])
        move, found = lowest(model.gradient, model.curvature, kept, radius, move, count)
        multipliers[order] = found[: equal.size] / model.units[order]
    mended = model.violation(model.outputs) - model.violation(model.outputs + model.jacobian @ move)
    return Step(move, model.gain(move), mended, multipliers)


def _mending(slopes: Array, gaps: Array, equalities: int, faces: Faces, radius: float) -> Array:
    """The move that leaves the least violation. Each broken inequality gets a variable for its excess."""
    dim, place = slopes.shape[1], np.arange(gaps.size)
    equal, broken = place < equalities, (place >= equalities) & (gaps > 0)
    if not (gaps[equal].any() or broken.any()):
        return np.zeros(dim)
    excess = _CHEAP * np.eye(gaps.size)[:, broken]
    root = np.r_[np.c_[slopes, excess][equal], np.c_[0 * slopes, excess][broken]]
    root = np.r_[root, 1e-6 * np.eye(dim, root.shape[1])]  # of several such moves, the shortest
    normals = np.r_[np.c_[slopes, -excess][~equal], np.pad(faces.normals, ((0, 0), (0, excess.shape[1])))]
    start = np.r_[np.zeros(dim), gaps[broken] / _CHEAP]
    kept, radius = Faces(normals, np.r_[-gaps[~equal], faces.slack]), math.hypot(radius, np.linalg.norm(start))
    return lowest(gaps[equal] @ root[:equalities], Curvature.of_root(root), kept, radius, start)[0][:dim]


def lowest(
    gradient: Array, curvature: Curvature, faces: Faces, radius: float, start: Array | None = None, equalities: int = 0
) -> tuple[Array, Array]:
    """The lowest point of a quadratic within the radius and the faces, and each face's multiplier.

    The first faces are ``equalities``, which keep the value that they have at the allowed ``start``. Every iterate is
    allowed, so the answer is of use even if a degenerate corner makes the method cycle.
    """
    multipliers = np.zeros(faces.slack.size)
    if not equalities and (faces.normals @ (move := _in_ball(gradient, curvature, radius)[0]) <= faces.slack).all():
        return move, multipliers
    lengths = np.linalg.norm(faces.normals, axis=1)
    lengths[lengths == 0] = 1
    normals, slack = faces.normals / lengths[:, None], faces.slack / lengths
    x, active = np.zeros(gradient.size) if start is None else start, np.arange(slack.size) < equalities
    active |= (slack <= normals @ x) & (normals @ gradient < 0)
    for _ in range(20 + 4 * x.size):
        left, singular, right = np.linalg.svd(normals[active])
        rank = int((singular > RANK).sum())
        free, goal, damping = right[rank:].T, right[:rank].T @ (right[:rank] @ x), 0.0
        if free.size:
            room = math.sqrt(max(radius**2 - goal @ goal, 0.1 * radius**2))
            move, damping = _in_ball((gradient + curvature.times(goal)) @ free, curvature.within(free), room)
            goal = goal + free @ move
        usage = normals @ (goal - x)
        towards = np.flatnonzero((usage > RANK * np.abs(goal - x).max()) & ~active)
        shares = np.maximum(slack - normals @ x, 0)[towards] / usage[towards]
        if shares.min(initial=1) < 1:
            x, active[towards[shares.argmin()]] = x + shares.min() * (goal - x), True
            continue
        x, multipliers[:] = goal, 0
        pull = right[:rank] @ (gradient + curvature.times(x) + damping * x) / singular[:rank]
        multipliers[active] = -left[:, :rank] @ pull
        if multipliers[equalities:].min(initial=0) >= -1e-12 * np.abs(multipliers).max():
            break
        active[equalities + multipliers[equalities:].argmin()] = False
    multipliers[equalities:] = np.maximum(multipliers[equalities:], 0)
    return x, multipliers / lengths


def _in_ball(gradient: Array, curvature: Curvature, radius: float) -> tuple[Array, float]:
    """The step and its damping, by Newton's method on the inverse of the step's length."""
    slopes = gradient @ curvature.axes
    size = max(abs(curvature.sizes[0]), curvature.sizes[-1], np.abs(slopes).max() / radius)
    if not 0 < size < math.inf:
        return np.zeros(gradient.size), 0.0
    slopes, sizes = slopes / size, curvature.sizes / size
    slopes[np.abs(slopes) < ROUNDING * np.abs(slopes).max()] = 0  # along a ridge, rounding would lead far
    damping = max(0, -sizes[0]) * (1 + 1e-9) + 1e-20
    for _ in range(30):
        step = slopes / (sizes + damping)
        if (length := math.sqrt(step @ step)) <= 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (sizes + damping)))
    return -curvature.axes @ step, damping * size
