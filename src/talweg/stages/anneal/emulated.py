"""Annealing on an emulator of the objective, which costs no calls."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from talweg.arrays import Array
from talweg.local.constants import FAR
from talweg.stages.base import Known, Search, Stage, Task, require

_MOST_POINTS = 250
_CHAINS = 8  # from each start; the best end stands for them all
_TEMPERATURE, _COOLING = 0.3, 1e-3  # at the start, in standard deviations of the values; and the last over the first
_LENGTH = 0.15  # of the cube's diagonal: the usual reach of a call, which each search draws anew about this
_APART = 0.01  # of the diagonal: nearer calls add nothing to the emulator
_DARING = 1.0  # standard deviations by which the chains see the emulator lower where it is unsure
_LOCAL, _LINEAR, _QUADRATIC = 0.2, 4, 30  # prior variances: of the ripples, and of the trend's coefficients
_NUGGET = 1e-3


@dataclass(frozen=True)
class Emulated(Stage):
    """Metropolis chains on a Gaussian process fitted to the known calls; only their best end gets a real call.

    The process has a quadratic trend, so it sees a funnel through the valleys within it. The chains are drawn to
    where it is low or unsure, and so not to a valley whose bottom is known.
    """

    steps: int = 100  # of each chain

    def __post_init__(self) -> None:
        require(self.steps >= 1, "steps", self.steps, "at least 1")

    def search(self, task: Task) -> Search:
        known = task.known() if task.known else None
        if known is None or len(known.values) < 3:
            return
        rng, emulator = task.rng, _emulator(known, _LENGTH * math.sqrt(task.dim) * 2 ** task.rng.uniform(-2, 1))
        points = np.tile(task.start, (_CHAINS, 1))
        values = emulator(points)
        for step in range(self.steps):
            cooled = _COOLING ** (step / self.steps)
            moves = rng.standard_normal(points.shape) * FAR * cooled**0.5 * (rng.random(points.shape) < 2 / task.dim)
            found = emulator(proposed := task.project(np.abs(1 - np.abs(1 - points - moves))))
            accepted = found <= values + _TEMPERATURE * cooled * rng.standard_exponential(_CHAINS)
            points[accepted], values[accepted] = proposed[accepted], found[accepted]
        end = points[values.argmin()][None]
        (value,) = yield end
        task.record(step=self.steps, current=end, current_value=value)


def _emulator(known: Known, length: float) -> Callable[[Array], Array]:
    """A lower confidence bound on the values, which are first tamed and put in units of their spread."""
    kept = _spread_out(known)
    centres, values = known.points[kept] - 0.5, known.values[kept] - known.values.min()
    values = np.arcsinh(values / (np.median(values) or values.max() or 1))
    values = (values - values.mean()) / (values.std() or 1)

    def kernel(points: Array) -> Array:
        apart = cdist(points, centres) * (math.sqrt(3) / length)
        return np.asarray(
            _LOCAL * (1 + apart) * np.exp(-apart)
            + 1
            + _LINEAR * points @ centres.T
            + _QUADRATIC * points**2 @ centres.T**2
        )

    inverse = np.linalg.inv(kernel(centres) + _NUGGET * np.eye(len(centres)))
    weights = inverse @ values

    def bound(points: Array) -> Array:
        near, squares = kernel(points - 0.5), (points - 0.5) ** 2
        variance = (
            1
            + _LOCAL
            + (_LINEAR * squares + _QUADRATIC * squares**2).sum(axis=1)
            - ((near @ inverse) * near).sum(axis=1)
        )
        return np.asarray(near @ weights - _DARING * np.sqrt(np.clip(variance, 0, _LOCAL)))

    return bound


def _spread_out(known: Known) -> list[int]:
    """The best calls, less those beside a better one."""
    order = np.argsort(known.values, kind="stable")
    _, firsts = np.unique(
        np.rint(known.points[order] / (_APART * math.sqrt(known.points.shape[1]))), axis=0, return_index=True
    )
    kept = order[np.sort(firsts)]
    if len(kept) > _MOST_POINTS:  # the worse ones hold up the walls
        kept = np.r_[
            kept[: _MOST_POINTS // 2], kept[np.linspace(_MOST_POINTS // 2, len(kept) - 1, _MOST_POINTS // 2, dtype=int)]
        ]
    return list(kept.tolist())
