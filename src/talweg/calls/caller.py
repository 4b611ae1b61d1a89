"""Calls an objective so that its answer does not depend on the process that it runs in."""

from __future__ import annotations

import math
import random
import re
import time
from typing import Any

import numpy as np

from talweg.calls.stopping import Stop, Stopper
from talweg.objectives.answers import Answer, Answers, Request, failure_of
from talweg.objectives.objective import Objective

_WATCHED_CALLS = 32
_DRAWS = re.compile(r"rand(om|n|int)|\b(rand|rvs)\b")
_SLOW = 5e-4  # seconds a call, above which seeding (about 20 µs) is not worth saving


class Caller:
    """Every call goes through one, here or in a worker. Each starts from the same state of NumPy and ``random``.

    With ``skip_idle_seeding`` it stops seeding once the model has proved fast and has left that state alone,
    unless its source speaks of draws. It starts again after a request in which the state changed.
    """

    def __init__(self, objective: Objective, *, scalar: bool, skip_idle_seeding: bool = False) -> None:
        self.objective, self._scalar = objective, scalar
        watch = skip_idle_seeding and not _DRAWS.search(repr(objective.model.identity()))
        self._to_watch = _WATCHED_CALLS if watch else 0
        self._times: list[float] = []
        self._seeding = True
        self._twins = (np.random.RandomState(0), random.Random())

    def answer(self, request: Request, into: Answers, stopper: Stopper) -> Answers:
        """Fill ``into`` row by row, so that it keeps what was finished if the run is stopped."""
        objective, (rows, wants, _), (values, full) = self.objective, request, into
        if objective.vectorized:
            self._seed(request)
            return objective.at_once(rows, wants, scalar=self._scalar)
        model, scalar = getattr(objective.model, "direct", objective.model), self._scalar
        sloped = wants.gradient and objective.gradient
        for row in rows.copy():  # the model may edit its argument
            if stopper.reason:
                raise Stop
            if self._seeding or wants.repeat:
                began = self._seed(request)
            try:
                if sloped:
                    found = objective.with_gradient(row, wants)
                elif not (isinstance(found := model(row), float) and scalar):
                    found = objective.parse(found, wants)
            except (Exception, SystemExit) as error:
                found = Answer(failure=failure_of(error))
            if stopper.broke_in:
                raise Stop
            if isinstance(found, Answer):
                full[len(values)], found = found, math.nan
            values.append(float(found))
            if self._to_watch:
                self._watch(time.perf_counter() - began)
        if not self._seeding:
            self._seeding = self._has_drawn()
        return into

    def _watch(self, seconds: float) -> None:
        self._times.append(seconds)
        self._to_watch = 0 if self._has_drawn() else self._to_watch - 1
        self._seeding = len(self._times) < _WATCHED_CALLS or np.median(self._times).item() > _SLOW

    def _has_drawn(self) -> bool:
        return np.random.random() != self._twins[0].random() or random.random() != self._twins[1].random()

    def _seed(self, request: Request) -> float:
        """Returns the time at which the call begins."""
        seed = (request.draws + 0x9E3779B9 * max(request.wants.repeat, 0)) % 2**32
        generators: tuple[Any, ...] = (np.random, random, *(self._twins if self._to_watch or not self._seeding else ()))
        for generator in generators:
            generator.seed(seed)
        return time.perf_counter()


def global_random_state() -> tuple[Any, Any]:
    return np.random.get_state(), random.getstate()


def restore_global_random_state(state: tuple[Any, Any]) -> None:
    np.random.set_state(state[0])
    random.setstate(state[1])
