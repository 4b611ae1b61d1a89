"""Where an annealing chain tries to go next."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Collection, Iterator
from typing import Literal

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Task
from talweg.stages.neighbours import make_at_random, reflected

Shape = Literal["normal", "box", "ball", "coordinate"]
DRAWN_AT_ONCE = 128
_WANTED = 0.3  # the share of accepted moves that an adaptive size aims at
_GAIN = 0.2  # of the logarithm of the size, on each outcome's gap to that share
_GROW, _SHRINK = math.exp(_GAIN * (1 - _WANTED)), math.exp(-_GAIN * _WANTED)
_JOINT = 0.2  # the share of moves that change two parts at once, for parameters that only pay together


def unit_steps(shape: Shape, dim: int, rng: np.random.Generator) -> Iterator[Array]:
    """Endless steps of size 1. Those along one coordinate take the axes in turn."""
    for first in itertools.count(0, DRAWN_AT_ONCE):
        steps = rng.uniform(-1, 1, (DRAWN_AT_ONCE, dim)) if shape == "box" else rng.normal(size=(DRAWN_AT_ONCE, dim))
        if shape == "ball":
            steps *= (rng.random(DRAWN_AT_ONCE) ** (1 / dim) / np.linalg.norm(steps, axis=1))[:, None]
        elif shape == "coordinate":
            steps *= np.arange(first, first + DRAWN_AT_ONCE)[:, None] % dim == np.arange(dim)
        yield from steps


class Proposer:
    """Steps in the real parameters and moves of the discrete ones, each as often as it has coordinates."""

    def __init__(self, task: Task, shape: Shape, size: float, moves: Collection[str], *, reflect: bool) -> None:
        self._task, self._moves, self._reflect, self._real = task, moves, reflect, task.continuous
        self._steps = unit_steps(shape, self._real.size, task.rng)
        self._sizes = [size] * (max(1, self._real.size) if shape == "coordinate" else 1)
        self._turns = itertools.cycle(range(len(self._sizes)))
        self._used: int | None = None  # the size that the last proposal is a test of
        self._ends = list(
            itertools.accumulate(part.coordinates.stop - part.coordinates.start for part in task.discrete)
        )

    def propose(self, point: Array) -> Array:
        task = self._task
        proposal = self._mixed(point) if task.discrete else self._step(point)
        return task.project(proposal[None])[0] if task.inequalities else proposal

    def adapt(self, accepted: bool) -> None:
        if self._used is not None:
            self._sizes[self._used] = min(1.0, max(1e-12, self._sizes[self._used] * (_GROW if accepted else _SHRINK)))

    def _step(self, reals: Array) -> Array:
        self._used = next(self._turns)
        moved = reals + self._sizes[self._used] * next(self._steps)
        return reflected(moved) if self._reflect else np.minimum(np.maximum(moved, 0), 1)

    def _mixed(self, point: Array) -> Array:
        task, proposal, draws = self._task, point.copy(), self._task.rng.random(9).tolist()
        joint = draws[8] < _JOINT and len(task.discrete) + bool(self._real.size) > 1
        picks = {bisect.bisect(self._ends, draws[at] * task.dim): draws[at + 1 : at + 4] for at in (0, 4)[: 1 + joint]}
        for pick, own in picks.items():
            if pick < len(task.discrete):
                make_at_random(task.discrete[pick], self._moves, proposal, own)
            else:
                proposal[self._real] = self._step(point[self._real])
        if min(picks) < len(task.discrete):
            self._used = None
        return proposal
