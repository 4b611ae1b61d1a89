"""Searches, and the lanes that run them within a share of the budget."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import INFEASIBLE, NO_CALL, Ledger, block_key
from talweg.errors import InputError
from talweg.space.space import Space
from talweg.stages.base import Search

BLOCK = 16_384  # rows in one call of a vectorised objective
_BULK = 2048  # a vectorised batch of this size is kept by block, not by point

Wanted = tuple[list[Hashable], Array, int]  # keys, their rows, and the job's `repeat`; one key for a block


@dataclass(eq=False)
class Job:
    """One running search. If its lane's share runs out, it can go on in a later stage."""

    search: Search
    method: str = ""
    start: int = NO_CALL  # the entry that it started from
    origin: Hashable = None  # shared by jobs that are not independent; None for one that counts for nothing
    in_rows: bool = False  # it yields rows, not points of the cube
    repeat: int = 0
    best: int = NO_CALL
    done: bool = False
    answer: Any = None  # what the search returned
    nfev: int = 0
    pending: Array | None = None
    charged: list[Hashable] = field(default_factory=list)  # keys, in this stage


@dataclass
class Lane:
    """Jobs that run one after another, for at most ``share`` calls.

    A lane is charged for every point that neither it nor a finished stage has seen, even if the
    journal or another lane has the answer. So its course depends on no other lane's timing.
    """

    jobs: Iterable[Job]
    share: int
    started: list[Job] = field(default_factory=list)

    def drive(self, space: Space, ledger: Ledger, vectorized: bool) -> Iterator[list[Wanted]]:
        """Yield the calls that the ledger lacks; it must hold them before the next step."""
        self._space, self._ledger, self._seen, self.left = space, ledger, set[Hashable](), self.share
        self._key_type = np.dtype((np.void, 8 * ledger.width))
        jobs = iter(self.jobs)
        while self.left > 0 and (job := next(jobs, None)):
            self.started.append(job)
            yield from self._run(job, vectorized)

    def _run(self, job: Job, vectorized: bool) -> Iterator[list[Wanted]]:
        space, scores, index = self._space, self._ledger.scores, self._ledger.index
        idle, patience = 0, 1000 + 2 * len(self._ledger.order)
        if job.pending is None:
            self._advance(job, None)
        while (points := job.pending) is not None:
            rows = points.copy() if job.in_rows else space.from_cube(points)
            bulk = vectorized and len(rows) >= _BULK and not space.guarded and not space.discrete
            left = self.left
            keys, wanted = self._charge_blocks(job, rows) if bulk else self._charge(job, rows)
            yield wanted
            if bulk:
                ranges = [np.arange(index[key], index[key] + key[0]) for key in keys]
                entries = np.concatenate([np.empty(0, dtype=int), *ranges])
                values = self._ledger.values(entries)
                if keys and values.min() < scores[job.best]:
                    job.best = int(entries[values.argmin()])
            else:
                found = [scores[index[key]] for key in keys]
                if keys and (lowest := min(found)) < scores[job.best]:
                    job.best = index[keys[found.index(lowest)]]
                values = np.array(found)
            if len(values) < len(rows):
                return
            idle = idle + len(rows) + 1 if left == self.left else 0
            if idle > patience + 2 * len(rows):  # it proposes nothing new
                job.search.close()
                job.pending, job.done = None, True
            else:
                self._advance(job, values)

    def _advance(self, job: Job, values: Array | None) -> None:
        try:
            points: Array = np.asarray(job.search.send(values), dtype=np.float64)  # type: ignore[arg-type]
        except StopIteration as end:
            job.pending, job.done = None, True
            job.answer = bool(end.value) if isinstance(end.value, np.bool_) else end.value
            return
        width = self._ledger.width if job.in_rows else self._space.dim
        if points.ndim != 2 or points.shape[1] != width:
            raise InputError(f"the stage {job.method} yielded shape {points.shape}; yield an (n, {width}) array")
        job.pending = points

    def _charge(self, job: Job, rows: Array) -> tuple[list[Any], list[Wanted]]:
        """The keys of the rows that the share covers, and those among them that need a call."""
        keys: list[Any] = np.frombuffer(rows, self._key_type).tolist()
        if job.repeat:
            keys = [key + b"\1" * job.repeat for key in keys]
        if self._space.guarded:
            keys = [key if ok else INFEASIBLE for key, ok in zip(keys, self._space.allows(rows), strict=True)]
        fresh = set(keys)
        if (
            len(fresh) == len(keys) <= self.left
            and fresh.isdisjoint(self._seen)
            and self._ledger.index.keys().isdisjoint(fresh)
        ):
            self._seen |= fresh  # the usual case: every point is new
            self.left -= len(keys)
            job.charged += keys
            return keys, [(keys, rows, job.repeat)] if keys else []
        find, settled, seen, left = self._ledger.index.get, self._ledger.settled, self._seen, self.left
        new = []
        for i, key in enumerate(keys):
            entry = find(key)
            if key in seen or (entry is not None and settled[entry]):
                continue
            if not left:
                del keys[i:]
                break
            left -= 1
            seen.add(key)
            job.charged.append(key)
            if entry is None:
                new.append(i)
        self.left = left
        return keys, [([keys[i] for i in new], rows[new], job.repeat)] if new else []

    def _charge_blocks(self, job: Job, rows: Array) -> tuple[list[Any], list[Wanted]]:
        keys, wanted = [], list[Wanted]()
        for block in np.array_split(rows, math.ceil(len(rows) / BLOCK)):
            key = block_key(block)
            entry = self._ledger.index.get(key)
            covered = key in self._seen or (entry is not None and self._ledger.settled[entry])
            if cut := not covered and len(block) > self.left:
                if not self.left:
                    break
                key = block_key(block[: self.left])
            if not covered:
                self.left -= key[0]
                self._seen.add(key)
                job.charged.append(key)
                if key not in self._ledger.index:
                    wanted.append(([key], block[: key[0]], 0))
            keys.append(key)
            if cut:
                break
        return keys, wanted
