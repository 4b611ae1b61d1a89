"""The one place where the model is called."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Container, Hashable, Iterator, Sequence
from typing import Any

from talweg.arrays import Array
from talweg.calls.caller import Caller, Request
from talweg.calls.journal import Journal
from talweg.calls.lanes import Lane, Wanted
from talweg.calls.ledger import Ledger
from talweg.calls.stopping import INTERRUPTED, Stop, Stopper
from talweg.calls.workers import Pool
from talweg.errors import InputError
from talweg.objectives.objective import Outcome, Outcomes
from talweg.space.space import Space

OVERDRAWN = "budget"


class Evaluator:
    """Runs lanes, here or on a pool, and enters each call in the journal and the ledger as it returns."""

    def __init__(self, space: Space, caller: Caller, ledger: Ledger, stopper: Stopper, budget: int) -> None:
        self._space, self._caller, self._ledger, self._stopper = space, caller, ledger, stopper
        self._vectorized = caller.objective.vectorized
        self.budget = budget
        self.journal: Journal | None = None
        self.pool: Pool | None = None
        self.stage = ""
        self.records: list[tuple[int, float, str]] = []  # (calls so far, score, stage) of each new best

    def run(self, stage: str, lanes: Sequence[Lane]) -> None:
        """Run the lanes to their ends. Raises ``Stop`` if the run must end first."""
        self.stage = stage
        drives = [lane.drive(self._space, self._ledger, self._vectorized) for lane in lanes]
        try:
            if self.pool:
                self._run_on(self.pool, list(zip(lanes, drives, strict=True)))
                return
            for drive in drives:
                for batch in drive:
                    if not batch:
                        self._guard(0)
                    for wanted in batch:
                        self._call_here(*wanted)
        except KeyboardInterrupt:
            self._stopper.reason = INTERRUPTED
            raise Stop from None
        finally:
            self._stopper.in_model = False

    def _guard(self, calls: int) -> None:
        """Lanes keep within the budget unless a replay has strayed from its journal; this holds even then."""
        if len(self._ledger) + calls > self.budget:
            self._stopper.reason = self._stopper.reason or OVERDRAWN
        if self._stopper.reason:
            raise Stop

    def _call_here(self, keys: list[Any], rows: Array, repeat: int) -> None:
        caller, stopper, stage = self._caller, self._stopper, self.stage
        self._guard(len(rows))
        if self._vectorized:
            stopper.in_model = True
            outcomes = caller(Request(rows, stage, repeat))
            stopper.in_model = False
            if not stopper.broke_in:
                self._enter_all(keys, rows, outcomes)
            return
        if not (caller.seeding or repeat or self.journal or stage == "trial"):
            self._call_fast(keys, rows)
            return
        for key, row in zip(keys, rows, strict=True):
            stopper.in_model = True
            if stopper.reason:
                raise Stop
            outcome = caller.one(row, stage, repeat) if caller.seeding or repeat else caller.objective.one(row, stage)
            stopper.in_model = False
            if stopper.broke_in:
                raise Stop
            self._enter(key, outcome)
        if not caller.seeding:
            caller.notice_draws()

    def _call_fast(self, keys: list[bytes], rows: Array) -> None:
        """With a model that takes microseconds and no journal, the books are kept once a batch."""
        stopper, ledger, lowest = self._stopper, self._ledger, self._ledger.lowest
        values: list[float] = []
        special: dict[int, Outcome] = {}
        try:
            stopper.in_model = True
            for value in self._caller.objective.each(rows, self.stage, special):
                if stopper.reason:
                    raise Stop
                values.append(value)
        finally:
            stopper.in_model = False
            ledger.extend(keys[: len(values)], values, special)
        self._note_record(lowest)
        self._caller.notice_draws()

    def _note_record(self, lowest: float) -> None:
        if self._ledger.lowest < lowest:
            self.records.append((len(self._ledger), self._ledger.lowest, self.stage))

    def _run_on(self, pool: Pool, drives: list[tuple[Lane, Iterator[list[Wanted]]]]) -> None:
        """Each lane goes on as soon as its own points are back.

        The lane with the most share left is served first, so that the others fill its gaps and all end together.
        """
        queue: list[tuple[int, int, Wanted]] = []
        turns = itertools.count()
        waiting: dict[Hashable, list[int]] = {}  # the lanes that want each key
        missing = [0] * len(drives)
        flying: dict[Hashable, Wanted] = {}

        def advance(number: int) -> None:
            lane, drive = drives[number]
            while (batch := next(drive, None)) == []:
                self._guard(0)
            for wanted in batch or ():
                for request in self._requests(wanted, waiting):
                    heapq.heappush(queue, (-lane.left, next(turns), request))
                for key in wanted[0]:
                    waiting.setdefault(key, []).append(number)
                missing[number] += len(wanted[0])

        for number in range(len(drives)):
            advance(number)
        rows_flying = 0
        while waiting:
            self._guard(0)
            while queue and pool.has_room():
                keys, rows, repeat = heapq.heappop(queue)[2]
                flying[keys[0]], rows_flying = (keys, rows, repeat), rows_flying + len(rows)
                self._guard(rows_flying)
                pool.submit(keys[0], Request(rows, self.stage, repeat))
            served = []
            for ticket, outcomes in pool.collect(0.1):
                keys, rows, _ = flying.pop(ticket)
                rows_flying -= len(rows)
                # A batch system's signal reaches the workers too, and that is not the point's fault.
                if not (self._stopper.reason and outcomes.failures):
                    self._enter_all(keys, rows, outcomes)
                    served += [number for key in keys for number in waiting.pop(key)]
            for number in served:
                missing[number] -= 1
                if not missing[number]:
                    advance(number)

    def _requests(self, wanted: Wanted, asked: Container[Hashable]) -> list[Wanted]:
        """What no other lane has ``asked`` for yet: a request for each point, or one for all if vectorised."""
        keys, rows, repeat = wanted
        new = [i for i, key in enumerate(keys) if key not in asked]
        if not self._vectorized:
            return [([keys[i]], rows[i : i + 1], repeat) for i in new]
        return [([keys[i] for i in new], rows if len(new) == len(keys) else rows[new], repeat)] if new else []

    def _enter_all(self, keys: list[Any], rows: Array, outcomes: Outcomes) -> None:
        if not isinstance(keys[0], tuple):
            for i, (key, value) in enumerate(zip(keys, outcomes.values.tolist(), strict=True)):
                self._enter(key, (value, outcomes.failures.get(i), outcomes.details.get(i)))
            return
        if self.journal:
            self.journal.write_block(self.stage, rows, outcomes)
        lowest = self._ledger.lowest
        self._ledger.add_block(keys[0], rows, outcomes)
        self._note_record(lowest)

    def _enter(self, key: bytes, outcome: Outcome) -> None:
        ledger, failure = self._ledger, outcome[1]
        if failure and failure.kind == "malformed" and (self.stage == "trial" or ledger.lowest == math.inf):
            raise InputError(f"the model {failure.message}", ("objective",))
        if self.journal:
            self.journal.write_call(self.stage, key, ledger.width, outcome)
        lowest = ledger.lowest
        ledger.add(key, outcome)
        self._note_record(lowest)
