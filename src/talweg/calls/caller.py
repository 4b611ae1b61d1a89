"""Calls an objective so that its answer does not depend on the process that it runs in."""

from __future__ import annotations

import contextlib
import math
import random
import re
import threading
import time
import zlib
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.stopping import Stop, Stopper
from talweg.disclosure import Disclosure
from talweg.objectives import access
from talweg.objectives.answers import MAX_ERROR_TEXT, Answer, Answers, Malformed, Reported, Request, Wants, failure_of
from talweg.objectives.concentrated import Solved
from talweg.objectives.function import identity_of
from talweg.objectives.objective import Objective
from talweg.objectives.slopes import Paired

_WATCHED_CALLS = 32
_OWN_DRAWS = 2  # the repeat under which each point gets draws of its own, so that noise averages out
_GLOBAL_DRAWS = re.compile(r"(?<!rng\.)\brandom\.(?!default_rng|Generator|Random|SeedSequence)|\.rvs\b")
_SLOW = 5e-4  # seconds a call, above which seeding (about 20 µs) is not worth saving


class _Turns:
    """The global generators belong to one thread at a time. ``count`` says how often they were seeded or reset."""

    lock = threading.RLock()
    count = 0


class Caller:
    """Every call goes through one, here or in a worker. Each starts from the same state of NumPy and ``random``.

    Threads share that state, so a model that draws from it has it to itself for the whole of a call. One whose first
    call left it alone, and whose source does not speak of it, waits for no other thread.
    """

    def __init__(self, objective: Objective, disclosure: Disclosure, *, scalar: bool) -> None:
        self.objective, self._disclosure, self._scalar = objective, disclosure, scalar
        self._suspect = bool(_GLOBAL_DRAWS.search(repr(identity_of(objective.model, as_text=True))))
        self._fast_until = -math.inf  # while the clock is behind this, the calls so far were fast on average
        self._turn = -1
        self._twins = (np.random.RandomState(0), random.Random())
        self.unreported = access.Log()  # what loading and `setup` did with files; it goes with the next answer

    def skip_idle_seeding(self) -> None:
        """Stop seeding while the model is fast and leaves the state alone, unless its source speaks of draws.

        The request in which it first draws is answered again, with seeding, so no answer depends on this.
        """
        self._fast_until = -math.inf if self._suspect else time.perf_counter()

    def prepare(self) -> None:
        """Run ``setup`` ahead of the first call, which reports any failure."""
        outer = (ear := access.ear()).listen(self.unreported)
        with contextlib.suppress(Exception, SystemExit), _Turns.lock:
            getattr(self.objective.model, "prepare", dict)()
        ear.rest(outer)

    def answer(self, request: Request, into: Answers, stopper: Stopper, log: access.Log | None = None) -> Answers:
        """Fill ``into`` and ``log`` row by row, so that they keep what was finished if the run is stopped."""
        log = {} if log is None else log
        outer = (ear := access.ear()).listen(log)
        try:
            seen = self.objective.seen
            is_idle = not seen.draws and seen.quiet_calls >= _WATCHED_CALLS and self._turn == _Turns.count
            seeded = bool(request.wants.repeat) or not is_idle or time.perf_counter() > self._fast_until
            self._fast_until += _SLOW * len(request.rows)
            answers = self._answer(request, into, stopper, seeded=seeded)
            if not seeded and self._has_drawn():
                into.discard()
                answers = self._answer(request, into, stopper, seeded=True)
            into = answers
        finally:
            ear.rest(outer)
            for place, answer in into.full.items():
                if failure := answer.failure:
                    message, trace = map(self._disclosure.text, (failure.message, _from_a_whole_line(failure.trace)))
                    into.full[place] = answer._replace(failure=failure._replace(message=message, trace=trace))
        if self.unreported:
            log |= self.unreported
            self.unreported = {}
        return Reported.of(into, log) if log else into

    def _answer(self, request: Request, into: Answers, stopper: Stopper, *, seeded: bool) -> Answers:
        (rows, wants, _), (values, full), seen = request, into, self.objective.seen
        objective = self.objective.with_fixed(wants.fixed) if wants.fixed else self.objective
        if objective.vectorized:
            held = seeded and self._begin(request, rows, stopper)
            try:
                return objective.at_once(rows, wants, scalar=self._scalar)
            finally:
                if seeded:
                    self._end(held)
        model = getattr(objective.model, "direct", objective.model)
        scalar = self._scalar and not isinstance(objective.parse, Paired | Solved)
        has_slopes = objective.gradient or objective.jacobian
        for row in rows.copy():  # the model may edit its argument
            if stopper.reason:
                raise Stop
            held = seeded and self._begin(request, row, stopper)
            try:
                if has_slopes and (wants.gradient or not seen.slopes):
                    found = self._with_slopes(objective, row, wants)
                elif not (isinstance(found := model(row), float) and scalar):
                    found = objective.parse(found, wants)
            except (Exception, SystemExit) as error:
                found = Answer(failure=failure_of(error))
            finally:
                if seeded:
                    self._end(held)
            if stopper.broke_in:
                raise Stop
            if isinstance(found, Answer):
                full[len(values)], found = found, math.nan
            values.append(float(found))
        return into

    @staticmethod
    def _with_slopes(objective: Objective, row: Array, wants: Wants) -> float | Answer:
        """The first call tries them even if they are not wanted, so that a wrong shape shows at once."""
        found = objective.parse(objective.model(row.copy()), wants)
        if wants.gradient:
            return objective.with_slopes(row, found)
        try:
            objective.seen.slopes = objective.with_slopes(row, found) is not found
        except Malformed:
            raise
        except Exception:  # they may work elsewhere
            objective.seen.slopes = True
        return found

    def _begin(self, request: Request, rows: Array, stopper: Stopper) -> bool:
        """Seed the generators. Returns whether they are held until the call ends."""
        seen = self.objective.seen
        while not _Turns.lock.acquire(blocking=False):
            if not self._needs_turn():
                return False
            if stopper.reason:
                raise Stop
            if _Turns.lock.acquire(timeout=0.05):
                break
        own = zlib.crc32(rows.tobytes()) if request.wants.repeat == _OWN_DRAWS else 0
        seed = (request.draws + 0x9E3779B9 * max(request.wants.repeat, 0) + own) % 2**32
        generators: tuple[Any, ...] = (np.random, random, *(() if seen.draws else self._twins))
        held = False
        try:
            for generator in generators:
                generator.seed(seed)
            self._turn = _Turns.count = _Turns.count + 1
            held = self._needs_turn()
        finally:
            if not held:
                _Turns.lock.release()
        return held

    def _needs_turn(self) -> bool:
        seen = self.objective.seen
        return seen.draws or seen.quiet_calls < (_WATCHED_CALLS if self._suspect else 1)

    def _end(self, held: bool) -> None:
        try:
            self._has_drawn()
        finally:
            if held:
                _Turns.lock.release()

    def _has_drawn(self) -> bool:
        """At any time. Draws since the last seeding count if no other thread can be the cause."""
        seen = self.objective.seen
        if seen.draws or not _Turns.lock.acquire(blocking=False):
            return seen.draws
        try:
            if self._turn == _Turns.count:
                seen.draws = np.random.random() != self._twins[0].random() or random.random() != self._twins[1].random()
            seen.quiet_calls += 1
        finally:
            _Turns.lock.release()
        return seen.draws


def _from_a_whole_line(trace: str) -> str:
    """A long one may have lost its beginning, and with it what marks the rest of a password or a path."""
    return re.sub(r"\A(.*\n|\S+\s)", "", trace) if len(trace) > MAX_ERROR_TEXT / 2 else trace


def global_random_state() -> tuple[Any, Any]:
    return np.random.get_state(), random.getstate()


def restore_global_random_state(state: tuple[Any, Any]) -> None:
    """Not while another thread's model is drawing: that thread seeds its calls, and restores the state in turn."""
    if _Turns.lock.acquire(blocking=False):
        try:
            _Turns.count += 1
            np.random.set_state(state[0])
            random.setstate(state[1])
        finally:
            _Turns.lock.release()
