"""The surroundings of the best point as a measurement sees them: steps along its axes go out, and outputs come back."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL, Ledger, repeat_tag
from talweg.inference.neighbourhood import Neighbourhood
from talweg.local.design import Calls
from talweg.local.loss import Loss
from talweg.objectives.answers import Answer, Wants

Read = Callable[[Array, Answer], Array]  # a row and its answer, as outputs

_BATCH = 1000  # a larger one of a vectorised model is not kept by point


class Asker:
    """Makes the calls of one ``job``, which must be set before the first."""

    def __init__(self, ledger: Ledger, around: Neighbourhood, read: Read, wants: Wants) -> None:
        self._ledger, self.around, self._read, self._wants = ledger, around, read, wants
        self.job: Job
        self.highest = -math.inf  # of the values that it has met

    def __call__(self, steps: Array, wants: Wants | None = None, read: Read | None = None) -> Calls[Array]:
        """``steps`` are in the columns of a row."""
        self.job.wants = wants = wants or self._wants
        ledger, tag, outputs = self._ledger, repeat_tag(wants.repeat), list[Array]()
        for rows in np.array_split(self.around.rows(np.nan_to_num(steps)), 1 + len(steps) // _BATCH):
            self.highest = max(self.highest, float((yield rows).max(initial=-math.inf)))
            answers = (ledger.answer(ledger.index.get(row.tobytes() + tag, NO_CALL)) for row in rows)
            outputs += map(read or self._read, rows, answers)
        return np.array(outputs)


class Ground:
    """``pace`` gives the standard errors that a step covers, for each row of signals."""

    def __init__(
        self, ask: Asker, loss: Loss, centre: Array, pace: Callable[[Array], Array], rounding: float, shortest: float
    ) -> None:
        self.ask, self.loss, self.centre, self.pace = ask, loss, centre, pace
        self.rounding, self.shortest, self.dim = rounding, shortest, len(ask.around.axes)

    def call(self, steps: Array) -> Calls[Array]:
        return self.ask(steps @ self.ask.around.axes)

    def values(self, steps: Array) -> Calls[Array]:
        return np.asarray((yield from self.ask(steps @ self.ask.around.axes, Wants()))[:, 0])

    def room(self, steps: Array) -> Array:
        return self.ask.around.room(steps @ self.ask.around.axes)
