"""Calls an objective so that its answer does not depend on the process that it runs in."""

from __future__ import annotations

import random
import re
import time
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.objectives.objective import Objective, Outcome, Outcomes

_WATCHED_CALLS = 32
_DRAWS = re.compile(r"rand(om|n|int)|\b(rand|rvs)\b")
_SLOW = 5e-4  # seconds a call, above which seeding (about 20 µs) is not worth saving


class Request(NamedTuple):
    """Rows for a worker: one, unless the objective is vectorised."""

    rows: Array
    stage: str
    repeat: int = 0  # above 0 in the test for noise, which gets another random state


class Caller:
    """Starts every call from the same global random state, in NumPy and in ``random``.

    A ``thrifty`` caller stops seeding once the model has proved fast and has left that state alone,
    unless its source speaks of draws. It starts again if ``notice_draws`` finds the state changed.
    """

    def __init__(self, objective: Objective, seed: int, *, thrifty: bool = False) -> None:
        self.objective, self._seed = objective, seed
        self._to_watch = _WATCHED_CALLS if thrifty and not _DRAWS.search(repr(objective.model.identity())) else 0
        self._times: list[float] = []
        self.seeding = True
        self._twins = (np.random.RandomState(0), random.Random())

    def __call__(self, request: Request) -> Outcomes:
        if self.objective.vectorized:
            self._reseed(request.repeat)
            return self.objective.many(request.rows, request.stage)
        return Outcomes.of([self.one(row, request.stage, request.repeat) for row in request.rows.copy()])

    def one(self, row: Array, stage: str, repeat: int) -> Outcome:
        seed = self._reseed(repeat)
        if not self._to_watch:
            return self.objective.one(row, stage)
        for twin in self._twins:
            twin.seed(seed)
        began = time.perf_counter()
        outcome = self.objective.one(row, stage)
        self._times.append(time.perf_counter() - began)
        self._to_watch = 0 if self._has_drawn() else self._to_watch - 1
        self.seeding = len(self._times) < _WATCHED_CALLS or np.median(self._times).item() > _SLOW
        return outcome

    def notice_draws(self) -> None:
        self.seeding = self._has_drawn()

    def _has_drawn(self) -> bool:
        return np.random.random() != self._twins[0].random() or random.random() != self._twins[1].random()

    def _reseed(self, repeat: int) -> int:
        seed = (self._seed + 0x9E3779B9 * repeat) % 2**32
        np.random.seed(seed)
        random.seed(seed)
        return seed


def global_random_state() -> tuple[Any, Any]:
    return np.random.get_state(), random.getstate()


def restore_global_random_state(state: tuple[Any, Any]) -> None:
    np.random.set_state(state[0])
    random.setstate(state[1])
