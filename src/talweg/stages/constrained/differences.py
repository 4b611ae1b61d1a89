"""The slopes of the objective and the constraints, from steps that keep clear of every wall."""

from __future__ import annotations

import dataclasses

import numpy as np

from talweg.arrays import Array
from talweg.stages.constrained.linearised import Look
from talweg.stages.constrained.oracle import Account, Calls
from talweg.stages.polish.faces import Faces

SIZES = (1e-7, 1e-4, 3e-3, 3e-2)  # of the cube's side, by rung; the first is taken one way, and the others both ways
FOR_STEPS = 2  # the first rung that spans the steps of a simulated model
_TO_SEE_STEPS = 1e-2
_MOVES = 0.05  # of an output's largest slope: one this large cannot vanish in the finest differences of a smooth model


def slopes_at(account: Account, point: Array, look: Look, rung: int) -> Calls[Array]:
    """A line for each of the look's outputs, and a column for each real coordinate."""
    return _slopes(account, point, look, SIZES[rung], both_ways=rung > 0)


def has_steps(account: Account, point: Array, look: Look, finest: Array) -> Calls[bool]:
    """Whether some output that stands still in the ``finest`` differences moves in wider ones."""
    if (finest != 0).all() or account.oracle.guess(point, point[None]):
        return False
    wide = np.abs((yield from _slopes(account, point, look, _TO_SEE_STEPS, both_ways=False)))
    return bool(((finest == 0) & (wide > _MOVES * wide.max(axis=1, keepdims=True))).any())


def _slopes(account: Account, point: Array, look: Look, size: float, *, both_ways: bool) -> Calls[Array]:
    """A step that fails is taken the other way."""
    oracle, reals = account.oracle, account.task.continuous
    basis = np.eye(point.size)[:, reals]
    turn, one_sided = Faces(dataclasses.replace(account.task, inequalities=oracle.walls), point).frame(basis, size)
    steps = size * (basis if turn is None else basis @ turn).T
    steps = np.vstack([steps, -steps[one_sided:]]) if both_ways else steps
    moves, changes = [np.zeros(reals.size)], [np.zeros(look.outputs.size)]
    for _ in range(1 if both_ways else 2):
        points = np.array([oracle.restored(point + step, equalities=False) for step in steps])
        looks: list[Look | None] = list((size == SIZES[0] and oracle.guess(point, points)) or ())
        looks = looks or (yield from account.call(points))
        moves += [(other - point)[reals] for other, found in zip(points, looks, strict=True) if found]
        changes += [found.outputs - look.outputs for found in looks if found]
        if not len(steps := -steps[[found is None for found in looks]]):
            break
    return np.asarray(np.linalg.pinv(moves, rcond=1e-4) @ np.clip(changes, -1e140, 1e140)).T
