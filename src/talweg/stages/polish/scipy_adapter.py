"""Turns a solver that calls its objective into a search that yields points."""

from __future__ import annotations

import itertools
import math
import queue
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ROUNDING
from talweg.stages.base import Search, Task, Tracked

Evaluate = Callable[[Array], Array]  # (n, dim) points to their n values
FIRST_STEP = 0.05  # of the cube's side
_NEAREST = 1e-5  # a nearer probe would show only rounding
_RESTARTS = 20


class _Abandoned(BaseException):
    """Unwinds a solver whose search was closed."""


def as_search(solver: Callable[[Evaluate], Any]) -> Search:
    """Run ``solver`` on a thread that takes turns with the caller's, so the model stays on the caller's.

    The search returns what the solver returns. Closing or dropping it ends the thread.
    """
    asked: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
    answers: queue.SimpleQueue[Array | None] = queue.SimpleQueue()

    def evaluate(points: Array) -> Array:
        asked.put(("points", points.copy()))
        if (values := answers.get()) is None:
            raise _Abandoned
        return values

    def work() -> None:
        try:
            with np.errstate(all="ignore"):  # solvers subtract the infinite values of failed calls
                asked.put(("result", solver(evaluate)))
        except BaseException as error:
            asked.put(("error", error))

    thread = threading.Thread(target=work, name="talweg-solver", daemon=True)
    try:
        thread.start()
        while (message := asked.get())[0] == "points":
            answers.put((yield message[1]))
    finally:
        answers.put(None)
        if thread.is_alive() and thread is not threading.current_thread():  # the collector may run on any thread
            thread.join(5)
    if message[0] == "error":
        raise message[1]
    return message[1]


def confirmed(task: Task, solver: Callable[[Task, Evaluate], bool], near: float, *further: float) -> Search:
    """Run a solver, and again for as long as a point at one of these distances along an axis is better.

    SciPy's solvers also report success on a plateau, beside failing points, or once their simplex has
    collapsed on a face. So the answer is True only if the solver finished and the probe finds a minimum.
    """
    best = Tracked(task)
    steps = np.concatenate(
        [sign * distance * np.eye(task.dim) for distance in (max(_NEAREST, near), *further) for sign in (1, -1)]
    )

    def run(task: Task) -> Search:
        return as_search(lambda evaluate: solver(task, evaluate))

    def probe(task: Task) -> Search:
        return (yield task.project(task.start + steps))

    for _ in range(_RESTARTS if task.start_value < math.inf else 0):
        if not (yield from best.run(run)):
            break
        reached = best.value
        values = yield from best.run(probe)
        if best.value >= reached - ROUNDING * abs(reached):
            return bool((values > reached).any())
    return False


def recorder(task: Task, value_of: Callable[[float], float] = float) -> Callable[..., None]:
    """A callback for ``scipy.optimize.minimize`` that records each iteration."""
    iterations = itertools.count(1)

    def record(intermediate_result: Any) -> None:  # SciPy goes by the argument's name
        point, value = intermediate_result.x[None].copy(), value_of(intermediate_result.fun)
        task.record(iteration=next(iterations), current=point, current_value=value)

    return record
