"""Every call of a run, in memory."""

from __future__ import annotations

import itertools
import math
import zlib
from array import array
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.objectives.objective import Details, Failure, Outcome, Outcomes

NO_CALL = 0  # the entry that stands for every infeasible point
INFEASIBLE = b""  # its key


class Ledger:
    """Entries in the order in which calls came back, which depends on the workers.

    ``order`` lists them as the search *settled* them, stage by stage and lane by lane, which
    does not. Whatever can change a result reads settled entries only.

    An entry's key is its row's bytes (and one more for a repeat). A large block of a vectorised
    objective has one key for all its entries: a dict of millions would cost more than the calls.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._rows = bytearray(8 * width)
        self._size = 8 * width
        self.scores = array("d", [math.inf])  # the value to minimise; inf for a failure
        self.infinite: set[int] = set()  # entries whose value was infinite, not NaN
        self.failures: dict[int, Failure] = {}
        self.details: dict[int, Details] = {}
        self.index: dict[Hashable, int] = {INFEASIBLE: NO_CALL}
        self.settled = bytearray(b"\1")
        self.order = array("q")
        self.nfailed = 0
        self.lowest = math.inf  # of all entries, settled or not

    def __len__(self) -> int:
        return len(self.scores) - 1

    def add(self, key: bytes, outcome: Outcome) -> None:
        value, failure, details = outcome
        self.index[key] = entry = len(self.scores)
        self._rows += key[: self._size]
        self.settled.append(0)
        if not -math.inf < value < math.inf:
            self.nfailed += 1
            if failure:
                self.failures[entry] = failure
            elif value == value:
                self.infinite.add(entry)
            value = math.inf
        elif details:
            self.details[entry] = details
        self.scores.append(value)
        if value < self.lowest:
            self.lowest = value

    def extend(self, keys: list[bytes], values: list[float], special: dict[int, Outcome]) -> None:
        """As ``add`` for each, but quicker. ``special`` has the outcomes that are more than a value, by place."""
        if special or not values or not math.isfinite(sum(values)):
            for place, (key, value) in enumerate(zip(keys, values, strict=True)):
                self.add(key, special.get(place, (value, None, None)))
            return
        self.index.update(zip(keys, itertools.count(len(self.scores))))
        self._rows += b"".join(keys)
        self.settled += bytes(len(keys))
        self.scores.fromlist(values)
        self.lowest = min(self.lowest, *values)

    def add_block(self, key: Hashable, rows: Array, outcomes: Outcomes) -> None:
        self.index[key] = first = len(self.scores)
        finite = np.isfinite(outcomes.values)
        scores = np.where(finite, outcomes.values, np.inf)
        self._rows += rows.data
        self.settled += bytes(len(rows))
        self.scores.frombytes(scores.tobytes())
        self.infinite.update((first + np.flatnonzero(np.isinf(outcomes.values))).tolist())
        self.failures |= {first + i: failure for i, failure in outcomes.failures.items()}
        self.details |= {first + i: details for i, details in outcomes.details.items()}
        self.nfailed += len(rows) - int(finite.sum())
        self.lowest = min(self.lowest, float(scores.min()))

    def settle(self, keys: Sequence[Hashable]) -> None:
        """Append to ``order`` those of the keys (all different) that have been answered and are not in it yet."""
        find, settled, order = self.index.get, self.settled, self.order
        if len(keys) > 100 and set(map(type, keys)) == {bytes}:
            self.settle_entries(np.fromiter(map(find, keys, itertools.repeat(NO_CALL)), np.int64, len(keys)))
            return
        for key in keys:
            if settled[entry := find(key, NO_CALL)]:
                continue
            if type(key) is tuple:
                self.settle_entries(np.arange(entry, entry + key[0]))
            else:
                settled[entry] = 1
                order.append(entry)

    def settle_entries(self, entries: Indices) -> None:
        flags = np.frombuffer(self.settled, dtype=np.uint8)
        entries = entries[flags[entries] == 0]
        flags[entries] = 1
        self.order.frombytes(entries.astype(np.int64).tobytes())

    def entries(self, start: int = 0, stop: int | None = None) -> Indices:
        """A stretch of the settled order."""
        return np.array(self.order[start:stop], dtype=np.int64)

    def rows(self, entries: Indices | list[int]) -> Array:
        return np.frombuffer(self._rows).reshape(-1, self.width).take(entries, axis=0)

    def row(self, entry: int) -> Array:
        return np.frombuffer(self._rows[entry * self._size : (entry + 1) * self._size])

    def values(self, entries: Indices | list[int]) -> Array:
        return np.frombuffer(self.scores).take(entries)

    def detail(self, entry: int, name: str) -> Any:
        return self.details.get(entry, {}).get(name)


def block_key(rows: Array) -> tuple[int, int, bytes]:
    """A block's length, its checksum and its outer rows."""
    return len(rows), zlib.crc32(rows.data), rows[0].tobytes() + rows[-1].tobytes()
