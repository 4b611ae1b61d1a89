"""Searches, and the lanes that run them within a share of the budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import INFEASIBLE, NO_CALL, Key, Ledger, block_key, repeat_of, repeat_tag
from talweg.calls.outages import Watch
from talweg.errors import InputError
from talweg.objectives.answers import Wants
from talweg.space.space import Space
from talweg.stages.base import Search

BLOCK = 16_384  # rows in one call of a vectorised objective
_BULK = 2048  # a vectorised batch of this size is kept by block, not by point


class Wanted(NamedTuple):
    """Calls that the ledger lacks. A block has one key."""

    keys: list[Key]
    rows: Array
    wants: Wants


@dataclass(eq=False, kw_only=True)
class Track:
    """What a search has shown, and all that is kept of it. ``start``, ``best`` and ``path`` are entries."""

    name: str = ""  # tracks without one are not stored
    origin: str | None = None  # shared by searches that are not independent; None for one that counts for nothing
    drawn: int = 0  # its place among the starts that were not chosen by their values; 0 for a guided one
    start: int = NO_CALL
    best: int = NO_CALL
    path: list[int] = field(default_factory=list)  # each point that was its best for a time
    done: bool = False
    converged: bool = False
    joined: bool = False  # it was ended early, in the basin of a known optimum
    nfev: int = 0
    blur: float = 0.0  # by how much its value may miss its optimum's, under nonlinear constraints
    slopes: Array | None = None  # of the residuals along the cube, by the differences with which it ended; not stored


@dataclass(eq=False)
class Job(Track):
    """One running search. If its lane's share runs out, it can go on in a later stage."""

    search: Search
    method: str = ""
    in_rows: bool = False  # it yields rows, not points of the cube
    wants: Wants = field(default_factory=Wants)
    answer: Any = None  # what the search returned
    batch: int = 1  # points that a descent may ask for at once
    pending: Array | None = None
    charged: list[Key] = field(default_factory=list)  # in this stage


@dataclass
class Lane:
    """Jobs that run one after another, for at most ``share`` calls.

    A lane is charged for every point that neither it nor a finished stage has seen, even if the
    journal or another lane has the answer. So its course depends on no other lane's timing.
    """

    jobs: Iterable[Job]
    share: int
    started: list[Job] = field(default_factory=list)
    anchor: int = NO_CALL  # a settled entry that worked, for the controls of `outages`
    spare: int = 0  # calls beyond the share that those may take
    ended: Callable[[Job], None] = lambda job: None  # hears of each job as it ends

    def drive(self, space: Space, ledger: Ledger, vectorized: bool) -> Iterator[list[Wanted]]:
        """Yield the calls that the ledger lacks; it must hold them before the next step."""
        self._space, self._ledger, self.seen, self.left = space, ledger, set[Key](), self.share
        self._key_type, self._watch = np.dtype((np.void, 8 * ledger.width)), Watch(ledger, self.anchor)
        jobs = iter(self.jobs)
        while self.left > 0 and (job := next(jobs, None)):
            self.started.append(job)
            yield from self._run(job, vectorized)
            if job.done:
                self.ended(job)

    def _run(self, job: Job, vectorized: bool) -> Iterator[list[Wanted]]:
        space, ledger, scores, index = self._space, self._ledger, self._ledger.scores, self._ledger.index
        idle, patience = 0, 1000 + 2 * (len(ledger.order) + ledger.reused)
        if job.pending is None:
            self._advance(job, None)
        while (points := job.pending) is not None:
            rows = np.array(points, order="C") if job.in_rows else space.from_cube(points)
            bulk = vectorized and len(rows) >= _BULK and not space.guarded and not space.discrete
            seen = len(self.seen)
            keys, wanted = self._charge_blocks(job, rows) if bulk else self._charge(job, rows)
            yield wanted
            if bulk:
                ranges = [np.arange(index[key], index[key] + key[0]) for key in keys]
                entries = np.concatenate([np.empty(0, dtype=int), *ranges])
                values = ledger.values(entries)
                if keys and values.min() < scores[job.best]:
                    job.best = int(entries[values.argmin()])
                    job.path.append(job.best)
            else:
                found = [scores[index[key]] for key in keys]
                if keys and (lowest := min(found)) < scores[job.best]:
                    job.best = index[keys[found.index(lowest)]]
                    job.path.append(job.best)
                values = np.array(found)
            if ledger.nfailed and math.inf in values:
                yield self.controls()
            elif len(self.seen) > seen:
                self._watch.all_is_well()
            if len(values) < len(rows):
                return
            idle = idle + len(rows) + 1 if seen == len(self.seen) else 0
            if idle > patience + 2 * len(rows):  # it proposes nothing new
                job.search.close()
                job.pending, job.done = None, True
            else:
                self._advance(job, values)

    def controls(self) -> list[Wanted]:
        """The controls that are due. To ask early, in the middle of a batch, changes nothing but their timing."""
        wanted = []
        while self.started and self.spare + self.left and (key := self._watch.control()):
            self.spare, self.left = max(0, self.spare - 1), self.left - (not self.spare)
            self.seen.add(key)
            self.started[-1].charged.append(key)
            if key not in self._ledger.index:
                row = self._ledger.row(self.anchor)
                wanted.append(Wanted([key], row[None], Wants(repeat=repeat_of(key, row.size))))
        return wanted

    def _advance(self, job: Job, values: Array | None) -> None:
        try:
            points: Array = np.asarray(job.search.send(values), dtype=np.float64)  # type: ignore[arg-type]
        except StopIteration as end:
            job.pending, job.done, job.answer = None, True, end.value
            job.converged = isinstance(end.value, bool | np.bool_) and bool(end.value)
            return
        width = self._ledger.width if job.in_rows else self._space.dim
        if points.ndim != 2 or points.shape[1] != width:
            raise InputError(f"the stage {job.method} yielded shape {points.shape}; yield an (n, {width}) array")
        job.pending = points

    def _charge(self, job: Job, rows: Array) -> tuple[list[Key], list[Wanted]]:
        """The keys of the rows that the share covers, and those among them that need a call."""
        keys: list[Key] = np.frombuffer(rows, self._key_type).tolist()
        if job.wants.repeat:
            keys = [key + repeat_tag(job.wants.repeat) for key in keys]
        if self._space.guarded:
            keys = [key if ok else INFEASIBLE for key, ok in zip(keys, self._space.allows(rows), strict=True)]
        fresh, index = set(keys), self._ledger.index
        if len(fresh) == len(keys) <= self.left and fresh.isdisjoint(self.seen) and index.keys().isdisjoint(fresh):
            self.seen |= fresh  # the usual case: every point is new
            self.left -= len(keys)
            job.charged += keys
            self._watch.asked += keys
            return keys, [Wanted(keys, rows, job.wants)] if keys else []
        new = []
        for i, key in enumerate(keys):
            if key in self.seen:
                continue
            if not self._pay(job, key, 1):
                del keys[i:]
                break
            if key not in index:
                new.append(i)
        return keys, [Wanted([keys[i] for i in new], rows[new], job.wants)] if new else []

    def _pay(self, job: Job, key: Key, calls: int) -> bool:
        """Charge for a key that the lane has not seen, if the share allows. Settled and reused answers are free."""
        entry = self._ledger.index.get(key)
        if entry is None or not self._ledger.settled[entry]:
            if calls > self.left:
                return False
            self.left -= calls
            self._watch.asked.append(key)
        elif not 0 < entry <= self._ledger.reused:
            return True
        self.seen.add(key)
        job.charged.append(key)
        return True

    def _charge_blocks(self, job: Job, rows: Array) -> tuple[list[Key], list[Wanted]]:
        keys, wanted = [], list[Wanted]()
        for block in np.array_split(rows, math.ceil(len(rows) / BLOCK)):
            key = block_key(block)
            if cut := key not in self.seen and not self._pay(job, key, len(block)):
                if not self.left:
                    break
                self._pay(job, key := block_key(block[: self.left]), self.left)
            if key not in self._ledger.index and key not in keys:
                wanted.append(Wanted([key], block[: key[0]], job.wants))
            keys.append(key)
            if cut:
                break
        return keys, wanted


def dealt(jobs: Sequence[Job], share: int, lanes: int) -> list[Lane]:
    """Lanes with equal shares, which take the jobs in turn."""
    lanes = max(0, min(lanes, len(jobs), share))
    return [Lane(jobs[i::lanes], (share + lanes - 1 - i) // lanes) for i in range(lanes)]
