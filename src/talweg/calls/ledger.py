"""Every answer that a run knows, in memory, with its score under the run's question."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import math
import zlib
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.objectives.answers import INFINITE, NAN, Answer, Answers, Failure, Malformed, failure_of
from talweg.objectives.conditions import BARRIER
from talweg.objectives.readings import Reading
from talweg.objectives.scorer import Scorer

NO_CALL = 0  # the entry that stands for every infeasible point
INFEASIBLE = b""  # its key
REUSED = "reused"  # the stage of an answer that another run paid for
NUDGED = 2**32  # repeats from here on were called with another value under `fixed`
_WAITING, _SETTLED, _KNOWN = 0, 1, 2  # the last: reused, and not yet asked for by this search
_RESERVED = 2**30  # bytes, beyond which the rows get room more sparingly

Key = Any
"""A row's bytes, with eight more for a repeat; or, for a whole block of rows, a tuple that begins with their count."""


class Batch(NamedTuple):
    """Calls of one stage. A block of a vectorised scan has one key: a dict of millions would cost more than they."""

    keys: list[Key]
    rows: Array
    answers: Answers
    stage: str

    @property
    def is_block(self) -> bool:
        return bool(self.keys) and type(self.keys[0]) is tuple

    def only(self, kept: Mask, columns: Indices | None = None) -> Batch:
        """Some of the rows, perhaps with their columns in another order."""
        if kept.all() and columns is None:
            return self
        places, size = np.flatnonzero(kept), 8 * self.rows.shape[1]
        rows = np.ascontiguousarray(self.rows[places][:, slice(None) if columns is None else columns])
        full = {new: self.answers.full[old] for new, old in enumerate(places.tolist()) if old in self.answers.full}
        if columns is not None:
            full = {place: answer._replace(gradient=None, jacobian=None) for place, answer in full.items()}
        if self.is_block:
            keys = [block_key(rows)] if places.size else []
        else:
            keys = [row.tobytes() + self.keys[place][size:] for row, place in zip(rows, places, strict=True)]
        return Batch(keys, rows, Answers(np.asarray(self.answers.values)[places].tolist(), full), self.stage)


class Ledger:
    """Reused answers come first, and then the run's own in the order of their return, which depends on the workers.

    ``order`` lists the run's own as the search *settled* them, stage by stage and lane by lane, which does not.
    Whatever can change a result reads settled entries only. Without a ``reading``, the values are taken as scored.
    """

    def __init__(self, width: int, sign: float, reading: Reading | None = None) -> None:
        self.width, self.sign, self._reading = width, sign, reading
        self.conditions: Any = getattr(reading, "conditions", None)  # nonlinear constraints, which rank the answers
        self.barrier = BARRIER if self.conditions else math.inf  # from here on, scores are no values of the model
        self._priors, self._squares = reading and reading.priors, bool(reading and reading.kind == "moments")
        self._scorer = reading and Scorer(reading)
        self._size = 8 * width
        self._rows = np.zeros((1, width))  # with room to spare
        self.scores = array("d", [math.inf])  # the value to minimise; inf for a failure
        self.failures: dict[int, Failure] = {}  # of the entries that were not just NaN
        self.answers: dict[int, Answer] = {}  # those that are more than their score
        self.residuals: dict[int, Array] = {}
        self.index: dict[Key, int] = {INFEASIBLE: NO_CALL}
        self.repeats: set[int] = set()  # entries that are further calls at a row
        self.nudged: set[int] = set()  # those among them that are no answers of their row
        self.aliases: set[Key] = set()  # keys of rows that differ from their entry's by rounding
        self.stages: list[tuple[int, str]] = []  # the entries at which the stage changes
        self.settled = bytearray([_SETTLED])  # 0 for an entry that the search must still be charged for
        self.order = array("q")
        self.reused = self.nfailed = 0
        self.lowest = math.inf  # of all entries, settled or not

    def __len__(self) -> int:
        """The run's own calls."""
        return len(self.scores) - 1 - self.reused

    def add(self, batch: Batch) -> None:
        keys, rows, (values, full), stage = batch
        first, count = len(self.scores), len(values)
        if not count:
            return
        if self.conditions or self._priors:  # either puts another score in the value's place
            full = {i: Answer(np.array([value])) for i, value in enumerate(values) if math.isfinite(value)} | full
        if not self.stages or self.stages[-1][1] != stage:
            self.stages.append((first, stage))
        self.index.update(zip(keys, range(first, first + count), strict=False))
        if first + count > len(self._rows):
            self._grow(first + count)
        self._rows[first : first + count] = rows[:count]
        self.reused += count if stage == REUSED else 0
        self.settled += bytes([_KNOWN]) * count if stage == REUSED else bytes(count)
        nudged = []
        if not batch.is_block:
            if max(map(len, keys)) > self._size:
                tags = {place: tag for place, key in enumerate(keys[:count]) if (tag := repeat_of(key, self.width))}
                self.repeats.update(first + place for place in tags)
                nudged = [place for place, tag in tags.items() if tag >= NUDGED]
                full = {place: batch.answers.at(place) for place in nudged} | full
            scores = array("d", values if self.sign > 0 else np.negative(values))
            if not full and math.isfinite(sum(scores)):  # the usual case, kept quick
                self.scores += scores
                self.lowest = min(self.lowest, *scores)
                return
        found = np.multiply(values, self.sign)
        for place, answer in full.items():
            if place < count:
                found[place] = self._score(first + place, answer, found[place])
        for place in nudged:  # its answer is kept, but it scores as its row does, and never as the best
            twin = self.index.get(keys[place][: self._size], NO_CALL)
            self.nudged.add(first + place)
            if math.isfinite(found[place]):
                scored = self.scores[twin] if twin < first else found[twin - first]
                found[place] = scored if twin else max(found[place], math.nextafter(self.lowest, math.inf))
                self.residuals |= {first + place: self.residuals[twin]} if twin in self.residuals else {}
        for place in np.flatnonzero(np.isinf(found)).tolist():
            self.failures[first + place] = INFINITE
        found[failed := ~np.isfinite(found)] = math.inf
        self.scores.frombytes(found.data.cast("B"))
        self.nfailed += 0 if stage == REUSED else int(failed.sum())
        self.lowest = min(self.lowest, float(found.min()))

    def _grow(self, needed: int) -> None:
        """Room that is not written to takes no memory, and spares the copying of a large scan."""
        grown = np.empty((max(2 * needed, min(16 * needed, _RESERVED // self._size)), self.width))
        grown[: len(self.scores)] = self._rows[: len(self.scores)]
        self._rows = grown

    def _score(self, entry: int, answer: Answer, value: float) -> float:
        failure = answer.failure
        if answer.numbers.size:
            self.answers[entry] = answer
        if answer.numbers.size and self._scorer:
            try:
                (value, residuals), failure = self._scorer(self.answer(entry), self.row(entry)), None
                if residuals is not None and math.isfinite(value):
                    self.residuals[entry] = residuals
            except Malformed as error:
                failure = failure_of(error)
        if failure:
            self.failures[entry] = failure
        return math.nan if failure else value

    def rescore(self) -> None:
        """After the reading's weights have changed."""
        for entry in sorted(self.residuals.keys() - self.nudged):
            value = self._score(entry, self.answers[entry], math.nan)
            self.scores[entry] = value if math.isfinite(value) else math.inf
        for entry in self.nudged & self.residuals.keys():
            twin = self.index.get(self.row(entry).tobytes(), entry)
            self.scores[entry], self.residuals[entry] = self.scores[twin], self.residuals[twin]
        self.lowest = min(self.scores)

    @property
    def is_scalar(self) -> bool:
        return not self.residuals

    def score_of(self, answer: Answer) -> float:
        """What an answer would score; NaN if it cannot."""
        with contextlib.suppress(Malformed):
            if self._reading and answer.numbers.size:
                return self._reading.score(answer)[0]
        return math.nan

    def failure(self, entry: int) -> Failure:
        return self.failures.get(entry, NAN)

    def answer(self, entry: int) -> Answer:
        if entry in self.answers:
            return self._with_priors(self.answers[entry], self.row(entry)) if self._priors else self.answers[entry]
        score = self.scores[entry]
        return Answer(np.array([self.sign * score])) if score < math.inf else Answer(failure=self.failure(entry))

    def _with_priors(self, answer: Answer, row: Array) -> Answer:
        assert self._priors
        has_slopes = answer.gradient is not None or answer.jacobian is not None
        prior, slopes = self._priors.at(row, squares=self._squares, with_slopes=has_slopes)
        if slopes is not None and answer.gradient is not None:
            pull = 2 * prior @ slopes if self._squares else self.sign * slopes.sum(axis=0)
            answer = answer._replace(gradient=answer.gradient + pull)
        return answer._replace(prior=prior, prior_slopes=slopes)

    def batch(self, keys: list[Key], first: int, stop: int, stage: str) -> Batch:
        """Entries as they are stored: each value as this run's question scored it, with the answer behind it."""
        values, full = self.sign * np.array(self.scores[first:stop]), {}
        for entry in (first + np.flatnonzero(np.isinf(values))).tolist():
            failure = self.failures.get(entry)
            values[entry - first] = math.inf if failure is INFINITE else math.nan
            if failure and failure is not INFINITE:
                full[entry - first] = self.answers.get(entry, Answer())._replace(failure=failure)
        if self.answers:
            full = {entry - first: self.answers[entry] for entry in range(first, stop) if entry in self.answers} | full
        return Batch(keys, self.rows(np.arange(first, stop)), Answers(values.tolist(), full), stage)

    def batches(self) -> Iterator[Batch]:
        """All entries."""
        pairs = ((key, entry) for key, entry in self.index.items() if entry and key not in self.aliases)
        firsts = [first for first, _ in self.stages]

        def kind(pair: tuple[Key, int]) -> tuple[Any, str]:
            return pair[0] if type(pair[0]) is tuple else None, self.stages[bisect.bisect(firsts, pair[1]) - 1][1]

        for (block, stage), group in itertools.groupby(pairs, kind):
            keys, entries = zip(*group, strict=True)
            yield self.batch(list(keys), entries[0], entries[-1] + (block[0] if block else 1), stage)

    def twins(self) -> list[tuple[int, int]]:
        """Each entry that the test for noise called again, with the entry of that call."""
        pairs = ((self.row(again).tobytes(), again) for again in sorted(self.repeats))
        return [
            (self.index[key], again)
            for key, again in pairs
            if self.index.get(key + repeat_tag(1)) == again and key in self.index
        ]

    def alias(self, row: Array, entry: int) -> None:
        if (key := row.tobytes()) not in self.index:
            self.index[key] = entry
            self.aliases.add(key)

    def find(self, row: Array) -> int:
        """The entry of a row, be it within a block; ``NO_CALL`` if there is none."""
        entry = self.index.get(row.tobytes(), NO_CALL)
        if not entry and len(self.index) - len(self.aliases) < len(self.scores):
            rows = self._rows[: len(self.scores)]
            near = np.flatnonzero(rows[1:, 0] == row[0]) + 1
            entry = int(next(iter(near[(rows[near] == row).all(axis=1)]), NO_CALL))
        return entry

    def settle(self, keys: Sequence[Key]) -> Indices:
        """Settle those of the keys (all different) that have been answered. Returns the entries that were not yet."""
        if any(type(key) is tuple for key in keys):
            found = [(self.index[key], key[0] if type(key) is tuple else 1) for key in keys if key in self.index]
            entries = np.concatenate([np.empty(0, dtype=np.int64), *(np.arange(e, e + n) for e, n in found)])
        else:
            entries = np.fromiter(map(self.index.get, keys, itertools.repeat(NO_CALL)), np.int64, len(keys))
        return self.settle_entries(entries)

    def settle_entries(self, entries: Indices) -> Indices:
        flags = np.frombuffer(self.settled, dtype=np.uint8)
        entries = entries[flags[entries] != _SETTLED]
        flags[entries] = _SETTLED
        self.order.frombytes(entries[entries > self.reused].astype(np.int64, copy=False).view(np.uint8).data)
        return np.asarray(entries)

    def met(self) -> int:
        """The entries that the search has asked for, reused ones too."""
        return self.settled.count(_SETTLED) - 1

    def unsettle(self) -> None:
        """As it was before any search."""
        self.settled[1:] = bytes([_KNOWN]) * self.reused + bytes([_WAITING]) * len(self)
        del self.order[:]
        while self.aliases:
            del self.index[self.aliases.pop()]

    def entries(self, start: int = 0, stop: int | None = None) -> Indices:
        """A stretch of the settled order."""
        return np.array(self.order[start:stop], dtype=np.int64)

    def known(self) -> Indices:
        """All that a search may read: the reused entries and the settled ones."""
        return np.concatenate([np.arange(1, self.reused + 1), self.entries()])

    def spans(self) -> Iterator[tuple[int, int, str]]:
        """Each unbroken stretch of one stage among the run's own calls: its first entry, its end and the stage."""
        for (first, stage), (stop, _) in itertools.pairwise([*self.stages, (len(self.scores), "")]):
            if stage != REUSED:
                yield first, stop, stage

    def rows(self, entries: Indices | list[int]) -> Array:
        return self._rows[: len(self.scores)].take(entries, axis=0)

    def row(self, entry: int) -> Array:
        return np.array(self._rows[entry])

    def values(self, entries: Indices | list[int]) -> Array:
        return np.frombuffer(self.scores).take(entries)


def block_key(rows: Array) -> tuple[int, int, bytes]:
    """A block's length, its checksum and its outer rows."""
    return len(rows), zlib.crc32(rows.data), rows[0].tobytes() + rows[-1].tobytes()


def repeat_tag(repeat: int) -> bytes:
    return repeat.to_bytes(8, "little", signed=True) if repeat else b""


def repeat_of(key: bytes, width: int) -> int:
    return int.from_bytes(key[8 * width :], "little", signed=True)
