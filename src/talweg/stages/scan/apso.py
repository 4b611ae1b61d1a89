"""How the adaptive swarm tunes itself.

Source: Zhan, Zhang, Li and Chung (2009), IEEE Trans. Syst. Man Cybern. B 39, 1362.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np
from scipy.spatial.distance import cdist

from talweg.arrays import Array
from talweg.stages.base import Task
from talweg.stages.scan.population import Members, confined

EXPLORATION, EXPLOITATION, CONVERGENCE, JUMPING_OUT = range(4)  # in the order that a swarm passes through them
_SUPPORTS = ((0.4, 0.8), (0.2, 0.6), (-math.inf, 0.3), (0.7, math.inf))  # where each state's membership is positive
_NUDGES = np.array([(1, -1), (0.5, -0.5), (0.5, 0.5), (-1, 1)])  # of c1 and c2, in each state


def evolutionary_factor(points: Array, leader: int) -> float:
    """0 if the leader is the most central particle, 1 if it is the most outlying."""
    distances = cdist(points, points).mean(axis=1)
    span = np.ptp(distances)
    return float((distances[leader] - distances.min()) / span) if span > 0 else 0.0


def next_state(factor: float, state: int) -> int:
    """Where two fuzzy states overlap, the rule base prefers staying, and then moving on in the cycle."""
    preferred = ((state + turn) % 4 for turn in (0, 1, 3, 2))
    return next(option for option in preferred if _SUPPORTS[option][0] < factor < _SUPPORTS[option][1])


class Adaptation:
    """The swarm's state, and the pulls that follow from its states so far."""

    def __init__(self, task: Task, c1: float, c2: float) -> None:
        self._task, self._pulls, self.state = task, np.array([c1, c2]), EXPLORATION

    def coefficients(self, points: Array, leader: int) -> tuple[float, float, float]:
        """``w``, ``c1`` and ``c2`` for the next move."""
        factor = evolutionary_factor(points, leader)
        self.state = next_state(factor, self.state)
        pulls = (self._pulls + self._task.rng.uniform(0.05, 0.1) * _NUDGES[self.state]).clip(1.5, 2.5)
        self._pulls = pulls * min(1, 4 / pulls.sum())
        return 1 / (1 + 1.5 * math.exp(-2.6 * factor)), self._pulls[0], self._pulls[1]

    def learn(self, bests: Members, points: Array, values: Array, progress: float) -> Generator[Array, Array, Array]:
        """Elitist learning: kick one coordinate of the best point. Returns the particles' positions.

        The result becomes the leader's best if it is better, and else the position of the worst particle.
        """
        if self.state != CONVERGENCE:
            return points
        rng, kicked = self._task.rng, bests.points[[bests.leader]]
        kicked[0, rng.integers(self._task.dim)] += rng.normal(0, 1 - 0.9 * progress)
        (value,) = yield (kicked := confined(kicked, self._task))
        leads = value < bests.values[bests.leader]
        chosen = bests.numbers == (bests.leader if leads else values.argmax())
        bests.offer(np.where(chosen[:, None], kicked, bests.points), np.where(chosen, value, math.inf))
        return points if leads else np.where(chosen[:, None], kicked, points)
