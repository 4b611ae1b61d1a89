"""The one place where the model is called."""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable, Container, Hashable, Iterator, Sequence

from talweg.arrays import Array
from talweg.calls.caller import Caller
from talweg.calls.journal import Journal
from talweg.calls.lanes import Lane, Wanted
from talweg.calls.ledger import Batch, Key, Ledger
from talweg.calls.outages import FAILURES_IN_A_ROW
from talweg.calls.stopping import INTERRUPTED, OUTAGE, OVERDRAWN, Stop, Stopper
from talweg.calls.workers import Pool
from talweg.errors import InputError, RunError
from talweg.objectives.access import Log
from talweg.objectives.answers import Answer, Answers, Failure, Request, Wants
from talweg.space.space import Space

Drive = tuple[Lane, Iterator[list[Wanted]]]


class Strayed(BaseException):
    """A replay asks for calls that the journal lacks, and leaves out some that it holds."""


class Evaluator:
    """Runs lanes, here or on a pool, and enters each call in the ledger and the journal as it returns."""

    ledger: Ledger

    def __init__(self, space: Space, caller: Caller, pool: Pool | None, stopper: Stopper) -> None:
        self._space, self._caller, self._pool, self._stopper = space, caller, pool, stopper
        self._vectorized = caller.objective.vectorized
        self.journal: Journal | None = None
        self.budget = self.draws = 0
        self.stored = self.holes = 0  # the calls that a replay must meet, and how many the journal may have lost
        self.stage = ""
        self.outage: Failure | None = None
        self.keep_inputs: Callable[[], None] = lambda: None  # called before the first answer that rests on new ones
        self._inputs, self._news = caller.objective.inputs, 0
        self._sent: dict[Hashable, float] = {}  # when, by the ticket of each request in flight
        if self._inputs:
            self._inputs.begin()

    def ask(self, row: Array, draws: int, wants: Wants) -> Answer:
        """One call that belongs to no search, and is not entered anywhere."""
        request, pool = Request(row[None], wants, draws), self._pool
        if not pool:
            return self._here(request, Answers([], {})).at(0)
        sent, found = False, list[tuple[Key, Answers]]()
        while not found:
            if not sent and (sent := pool.has_room()):
                self._submit(pool, b"", request)
            found = self._collect(pool)
            if self._stopper.reason:
                raise Stop
        return found[0][1].at(0)

    def run(self, stage: str, lanes: Sequence[Lane]) -> None:
        """Run the lanes to their ends. Raises ``Stop`` if the run must end first."""
        self.stage = stage
        drives = [(lane, lane.drive(self._space, self.ledger, self._vectorized)) for lane in lanes]
        try:
            self._serve(self._replay(drives) if self.unclaimed() else drives)
        except KeyboardInterrupt:
            self._stopper.reason = INTERRUPTED
            raise Stop from None

    def unclaimed(self) -> int:
        """The stored calls that the search has not yet settled."""
        return self.ledger.settled.count(0, self.ledger.reused + 1, self.ledger.reused + 1 + self.stored)

    def _replay(self, drives: list[Drive]) -> list[Drive]:
        """Take each lane as far as the journal goes. Only the last calls of a run, or damaged ones, may be missing."""
        ledger, lanes = self.ledger, [lane for lane, _ in drives]
        while blocked := [(lane, drive, batch) for lane, drive in drives if (batch := self._next(drive))]:
            found = [(key, ledger.index.get(key, 0)) for key in set().union(*(lane.seen for lane in lanes))]
            claimed = sum(_size(key) for key, entry in found if 0 < entry - ledger.reused <= self.stored)
            if claimed >= self.unclaimed():
                break
            self.holes -= len({key for *_, batch in blocked for wanted in batch for key in wanted.keys})
            if self.holes < 0:
                raise Strayed
            self._serve([(lane, iter([batch])) for lane, _, batch in blocked])
        return [(lane, itertools.chain([batch], drive)) for lane, drive, batch in blocked]

    def _next(self, drive: Iterator[list[Wanted]]) -> list[Wanted] | None:
        while (batch := next(drive, None)) == []:
            self._guard(0)
        return batch

    def _guard(self, calls: int) -> None:
        """Lanes keep within the budget unless that was lowered since the journal was written; this holds even then."""
        if calls and len(self.ledger) + calls > self.budget:
            self._stopper.reason = self._stopper.reason or OVERDRAWN
        if self._stopper.reason:
            raise Stop

    def _serve(self, drives: list[Drive]) -> None:
        if self._pool:
            self._serve_on(self._pool, drives)
            return
        for lane, drive in drives:
            while batch := self._next(drive):
                unwatched = max(FAILURES_IN_A_ROW, len(self.ledger.scores) // 50)  # calls that an outage may waste
                most = math.inf if self._vectorized else 1 if self.journal else unwatched
                for wanted in batch:
                    whole = len(wanted.keys) <= most and not self.stored  # a replay asks for all lanes' calls at once
                    for part in (wanted,) if whole else self._parts(wanted, self.ledger.index, most):
                        if self._call_here(part):
                            for control in lane.controls():
                                self._call_here(control)

    def _call_here(self, wanted: Wanted) -> bool:
        """Whether some call failed."""
        self._guard(len(wanted.rows))
        answers = Answers([], {})
        try:
            answers = self._here(Request(wanted.rows, wanted.wants, self.draws), answers)
        finally:
            failed = self._enter(wanted, answers)
        return failed

    def _here(self, request: Request, into: Answers) -> Answers:
        stopper, began, answers = self._stopper, time.monotonic(), into
        log: Log = {}
        try:
            stopper.since, stopper.in_model = time.time(), True
            answers = self._caller.answer(request, into, stopper, log)
        finally:
            stopper.in_model = False
            if self._is_edited(answers, log, began):
                into.discard()
                raise self._refusal()
        if stopper.broke_in:
            raise Stop
        return answers

    def _submit(self, pool: Pool, ticket: Key, request: Request) -> None:
        self._sent[ticket] = time.monotonic()
        pool.submit(ticket, request)

    def _collect(self, pool: Pool) -> list[tuple[Key, Answers]]:
        """After a file has changed, answers are held back: a call in flight may yet say that it wrote the file."""
        found, is_edited = list[tuple[Key, Answers]](), False
        while True:
            for ticket, answers in pool.collect(0.1):
                is_edited = self._is_edited(answers, getattr(answers, "files", None), self._sent.pop(ticket))
                found.append((ticket, answers))
            if not is_edited:
                return found
            if self._stopper.reason or not self._sent:
                raise self._refusal()

    def _is_edited(self, answers: Answers, log: Log | None, began: float) -> bool:
        if not (inputs := self._inputs):
            return False
        inputs.review(log, began if inputs.is_unsure and not answers.failures else -math.inf)
        if self.journal and inputs.news != self._news:
            self._news = inputs.news
            self.keep_inputs()
        return bool(inputs.edited)

    def _refusal(self) -> RunError:
        kept = "The calls before that are kept: undo the edit to go on from them, or run again for the new model."
        return RunError(
            f"{self._inputs and self._inputs.edited} changed during the run, which has stopped so as not to mix the "
            f"answers of two models. {kept if self.journal else 'Run it again.'}"
        )

    def _serve_on(self, pool: Pool, drives: list[Drive]) -> None:
        """Each lane goes on as soon as its own points are back.

        The lane with the most share left is served first, so that the others fill its gaps and all end together.
        """
        queue: list[tuple[float, int, Wanted]] = []
        turns, index = itertools.count(), self.ledger.index
        waiting: dict[Key, list[int]] = {}  # the lanes that want each key
        missing = [0] * len(drives)
        flying: dict[Key, Wanted] = {}
        crashed: set[Key] = set()

        def enqueue(number: int, batch: list[Wanted], rank: float) -> None:
            for wanted in batch:
                lacking = [key for key in wanted.keys if key not in index]
                known = (
                    waiting if len(lacking) == len(wanted.keys) else waiting.keys() | set(wanted.keys) - set(lacking)
                )
                for part in self._parts(wanted, known, math.inf if self._vectorized else 1):
                    heapq.heappush(queue, (rank, next(turns), part))
                for key in lacking:
                    waiting.setdefault(key, []).append(number)
                missing[number] += len(lacking)

        def advance(number: int) -> None:
            lane, drive = drives[number]
            while not missing[number] and (batch := self._next(drive)):
                enqueue(number, batch, -lane.left)

        for number in range(len(drives)):
            advance(number)
        rows_flying = 0
        while waiting:
            self._guard(0)
            while queue and pool.has_room():
                wanted = heapq.heappop(queue)[2]
                flying[wanted.keys[0]], rows_flying = wanted, rows_flying + len(wanted.rows)
                self._guard(rows_flying)
                self._submit(pool, wanted.keys[0], Request(wanted.rows, wanted.wants, self.draws))
            for ticket, answers in self._collect(pool):
                wanted = flying.pop(ticket)
                rows_flying -= len(wanted.rows)
                if self._stopper.reason and answers.failures:
                    continue  # a batch system's signal reaches the workers too, and that is not the point's fault
                if ticket not in crashed and any(failure.kind == "crash" for failure in answers.failures):
                    crashed.add(ticket)  # nor need it be if its worker died, so it is tried once more
                    heapq.heappush(queue, (-math.inf, next(turns), wanted))
                    continue
                failed = self._enter(wanted, answers)
                for number in [number for key in wanted.keys for number in waiting.pop(key)]:
                    missing[number] -= 1
                    enqueue(number, drives[number][0].controls() if failed else [], -math.inf)
                    if not self._stopper.reason:
                        advance(number)

    @staticmethod
    def _parts(wanted: Wanted, known: Container[Key], most: float) -> Iterator[Wanted]:
        """What is not ``known`` yet, in requests of at ``most`` so many rows."""
        keys, rows, wants = wanted
        new = [i for i, key in enumerate(keys) if key not in known]
        if len(new) == len(keys) <= most:
            yield wanted
            return
        for first in range(0, len(new), size := int(min(most, len(keys)))):
            yield Wanted([keys[i] for i in new[first : first + size]], rows[new[first : first + size]], wants)

    def _enter(self, wanted: Wanted, answers: Answers) -> bool:
        """Whether some call failed."""
        ledger = self.ledger
        first, before = len(ledger.scores), ledger.nfailed
        ledger.add(Batch(wanted.keys, wanted.rows, answers, self.stage))
        if (failed := ledger.nfailed > before) and (self.stage == "trial" or ledger.lowest == math.inf):
            for failure in map(ledger.failure, range(first, len(ledger.scores))):
                if failure.kind == "malformed":
                    raise InputError(f"the model {failure.message}", ("objective",))
        if self.journal and len(ledger.scores) > first:
            self.journal.write_calls(ledger.batch(wanted.keys, first, len(ledger.scores), self.stage), ledger.sign)
        if failed and wanted.wants.repeat < 0:
            self.outage, self._stopper.reason = ledger.failure(first), self._stopper.reason or OUTAGE
            if self.journal:  # the failures since the last success say nothing about their points
                self.journal.write({"retry": None, "at": time.time()})
        return failed


def _size(key: Key) -> int:
    return int(key[0]) if type(key) is tuple else 1
