"""Tells a model that has stopped working from a part of the space in which it never did."""

from __future__ import annotations

import math

from talweg.calls.ledger import Key, Ledger, repeat_tag

FAILURES_IN_A_ROW = 20  # at which the best point is called again; and then at twice as many, and so on


class Watch:
    """Follows one lane's calls in the order in which it asked for them, so that timing plays no part.

    A control is a further call at the ``anchor``, an entry that worked. If that fails too, the model is down.
    """

    def __init__(self, ledger: Ledger, anchor: int) -> None:
        self._ledger, self._anchor, self._began = ledger, anchor, len(ledger.order)
        self.asked: list[Key] = []
        self._read, self._streak, self._limit = 0, 0, FAILURES_IN_A_ROW
        for entry in reversed(ledger.order[-FAILURES_IN_A_ROW:]):
            if ledger.scores[entry] < math.inf:
                break
            self._streak += 1

    def all_is_well(self) -> None:
        """Every call so far has been answered, and the last ones worked."""
        self._read, self._streak, self._limit = len(self.asked), 0, FAILURES_IN_A_ROW

    def control(self) -> Key | None:
        """The key of a control, if the answers that have come in call for one."""
        index, scores = self._ledger.index, self._ledger.scores
        while not self._anchor or self._streak < self._limit:
            if self._read == len(self.asked) or (entry := index.get(self.asked[self._read])) is None:
                return None
            self._read += 1
            if scores[entry] < math.inf:
                self._streak, self._limit = 0, FAILURES_IN_A_ROW
            else:
                self._streak += 1
        self._limit *= 2
        return self._ledger.row(self._anchor).tobytes() + repeat_tag(-self._began - self._read)
