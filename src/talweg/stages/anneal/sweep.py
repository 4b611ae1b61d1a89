"""Annealing one coordinate at a time, a whole sweep to a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import TINY
from talweg.stages.base import Search, Stage, Task, require

_GOLDEN = (math.sqrt(5) - 1) / 2
_EVEN_SWEEPS = 6  # that are spread over each axis whatever the values
MOST_SWEEPS = 300


@dataclass(frozen=True)
class Sweep(Stage):
    """Each sweep proposes a move in every coordinate, and then tries the accepted ones together.

    A proposal halves the gap on its axis in which the least curvature would give a new best, as in STEP
    (Swarzberg, Seront and Bersini 1994). A rise is accepted by the Metropolis rule. It suits parameters that
    interact little.
    """

    temperature: float | None = None  # at the start, in units of the objective; by default from its spread
    cooling: float = 0.9  # the temperature's factor from one sweep to the next
    sweeps: int | None = None  # by default as the share allows, and beyond that while it finds new bests

    def __post_init__(self) -> None:
        require(self.temperature is None or self.temperature >= 0, "temperature", self.temperature, "0 or more")
        require(0 < self.cooling <= 1, "cooling", self.cooling, "above 0 and at most 1")
        require(
            self.sweeps is None or 1 <= self.sweeps <= MOST_SWEEPS, "sweeps", self.sweeps, f"from 1 to {MOST_SWEEPS}"
        )

    def search(self, task: Task) -> Search:
        rng, dim = task.rng, task.dim
        point, value, best = task.start.copy(), task.start_value, task.start_value
        temperature = 1e-3 * task.spread / dim if self.temperature is None else self.temperature
        axes, phase = np.arange(dim), rng.random(dim)
        # The places tried on each axis and the levels found there, relative to the start; `here` is the point's.
        places, levels, here = np.empty((dim, MOST_SWEEPS + 1)), np.zeros((dim, MOST_SWEEPS + 1)), np.zeros(dim)
        places[:, 0] = point
        sweep, planned = 0, task.budget // dim
        while sweep < (self.sweeps or min(max(planned, 1), MOST_SWEEPS)):
            sweep += 1
            if sweep <= _EVEN_SWEEPS:
                moves = (phase + sweep * _GOLDEN) % 1
            else:
                moves = _easiest_gaps(places[:, :sweep], levels[:, :sweep], 10 ** rng.uniform(-2.5, -1))
            points = np.empty((dim, dim))
            points[:] = point
            points[axes, axes] = moves
            values = yield points
            rises = values - value
            places[:, sweep], levels[:, sweep] = moves, here + rises
            accepted = rises < temperature * rng.standard_exponential(dim)
            if count := np.count_nonzero(accepted):
                together, axis = np.where(accepted, moves, point), np.where(accepted, values, np.inf).argmin()
                combined = (yield together[None])[0] if count > 1 else math.inf
                if combined < values[axis]:
                    point, value = together, combined
                    here += np.where(accepted, rises, 0)
                else:
                    point[axis], value = moves[axis], values[axis]
                    here[axis] += rises[axis]
                if value < best - 1e-4 * task.spread:
                    best, planned = value, max(planned, int(1.5 * sweep) + 10)
            task.record(step=sweep, temperature=temperature, accepted=count / dim, current_value=value)
            temperature *= self.cooling


def _easiest_gaps(places: Array, levels: Array, ambition: float) -> Array:
    """On each axis, the middle of the gap where the flattest parabola would dip below the lowest level.

    It must dip by ``ambition`` times the axis's median level. The ends are mirrored, so that they get tried too.
    """
    axes, count = np.arange(len(places)), places.shape[1]
    order = places.argsort(axis=1) + (axes * count)[:, None]
    x, heights = np.empty((2, len(places), count + 2))
    x[:, 1:-1], y = places.take(order), levels.take(order)
    y -= y.min(axis=1, keepdims=True)
    if y.max() == np.inf:
        y = np.minimum(y, np.where(y < np.inf, y, 0).max(axis=1, keepdims=True))
    heights[:, 1:-1] = np.sqrt(y + (ambition * np.sort(y, axis=1)[:, count // 2, None] + TINY))
    x[:, 0], x[:, -1], heights[:, 0], heights[:, -1] = -x[:, 1], 2 - x[:, -2], heights[:, 1], heights[:, -2]
    gap = ((x[:, 1:] - x[:, :-1]) / (heights[:, 1:] + heights[:, :-1])).argmax(axis=1)
    return np.asarray((x[axes, gap] + x[axes, gap + 1]) / 2)
