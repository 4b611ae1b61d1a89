"""How a measurement calls the model: steps from the best point go out, and outputs come back."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job
from talweg.calls.ledger import NO_CALL, NUDGED, Ledger, repeat_tag
from talweg.inference.neighbourhood import Neighbourhood
from talweg.local.design import Calls
from talweg.local.loss import Loss
from talweg.objectives.answers import Answer, Wants

Read = Callable[[Array, Answer], Array]  # a row and its answer, as outputs

_BATCH = 1000  # a larger one of a vectorised model is not kept by point


class OutOfCalls(Exception):
    """The budget was too small."""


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


Work = tuple[Callable[[Asker], Calls[Any]], Wants]
Pay = Callable[[Sequence[Work]], list[Any]]
"""Does pieces of work side by side, and gives their answers. Raises ``OutOfCalls``."""


def one_call(step: Array, wants: Wants, read: Read | None = None) -> Work:
    """Its answer has one row of outputs."""
    return functools.partial(Asker.__call__, steps=step[None], read=read), wants


def changed(values: Mapping[str, Any], terms: int = 0) -> Wants:
    """A call with other fixed values is stored as a repeat, under a number that tells which."""
    text = " ".join(f"{name} {np.asarray(value).tolist()!r}" for name, value in values.items())
    number = 1 + zlib.crc32(text.encode()) % (2**31 - 1) if values else 0
    return Wants(terms=terms, repeat=number * NUDGED, fixed=tuple(values.items()))


@dataclass
class AlongAxes:
    """The ground of a measurement along the neighbourhood's axes."""

    ask: Asker
    loss: Loss
    centre: Array
    dim: int
    rounding: float
    shortest: float
    pacer: Callable[[Array], Array]

    def call(self, steps: Array) -> Calls[Array]:
        return self.ask(steps @ self.ask.around.axes)

    def values(self, steps: Array) -> Calls[Array]:
        return np.asarray((yield from self.ask(steps @ self.ask.around.axes, Wants()))[:, 0])

    def room(self, steps: Array) -> Array:
        return self.ask.around.room(steps @ self.ask.around.axes)

    def pace(self, signals: Array) -> Array:
        return self.pacer(signals)
