"""The differencer: slopes and bends along given steps, from the points that there is room for.

Along each step it lays a parabola through the centre and two more points: one on either side or, beside a limit or
a failure, both on the open side. For a step h, an error σ in the outputs and a third derivative T, the slope errs by
about σ/h + Th²/6, so the best step is near (σ/T)^(1/3) (Moré and Wild, 2012, ACM TOMS 38, 24). Callers choose it so:
they know σ, which is rounding until a measurement shows more.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from talweg.arrays import Array, Mask

T = TypeVar("T")
Calls = Generator[Array, Array, T]
"""Work that calls the model: it yields points and is sent their values."""
Caller = Callable[[Array], Calls[Array]]
"""Gives a row of outputs for each step from the centre. The first is NaN if the call failed."""
Room = Callable[[Array], Array]
"""The largest multiple of each step that is allowed."""

RATIO = 0.382  # the ratio of neighbouring steps: far from any simple fraction, so no count of jumps agrees by chance
_LOPSIDED = 0.25  # with less room than this share of a step on one side, both points go to the other
_RETREAT = 1 / 8  # of a step that failed on both sides
_ATTEMPTS = 5


class Differences(NamedTuple):
    """``changes[side, i]`` are those of the outputs at ``offsets[side, i]`` times ``steps[i]``.

    ``blocked`` steps met a failure. They have NaN for changes if no retreat helped.
    """

    steps: Array
    offsets: Array
    changes: Array
    blocked: Mask

    @property
    def chords(self) -> Array:
        return np.asarray(self.changes / self.offsets[..., None])

    @property
    def slopes(self) -> Array:
        """A row for each step."""
        if len(self.offsets) == 1:
            return np.asarray(self.chords[0])
        (a, b), (first, second) = self.offsets[..., None], self.chords
        return np.asarray((a * second - b * first) / (a - b))

    @property
    def bends(self) -> Array:
        """The second derivatives, a row for each step."""
        (a, b), (first, second) = self.offsets[..., None], self.chords
        return np.asarray(2 * (first - second) / (a - b))

    @property
    def taken(self) -> Array:
        """The share of each step that there was room for."""
        return np.asarray(np.abs(self.offsets).max(axis=0))

    def with_rows(self, rows: Mask, others: Differences) -> Differences:
        """With the ``others`` in place of some steps."""
        steps, offsets, changes = self.steps.copy(), self.offsets.copy(), self.changes.copy()
        blocked = self.blocked.copy()
        steps[rows], offsets[:, rows], changes[:, rows], blocked[rows] = others
        return Differences(steps, offsets, changes, blocked)


def differences(call: Caller, centre: Array, steps: Array, room: Room, *, central: bool = True) -> Calls[Differences]:
    """``centre`` is the outputs there. Unless ``central``, one point a step gives slopes but no bends."""
    count, sides = len(steps), 1 + central
    up, down = np.minimum(room(np.concatenate([steps, -steps])), 1).reshape(2, count)
    offsets, changes = np.ones((sides, count)), np.full((sides, count, centre.size), np.nan)
    due, blocked = np.maximum(up, down) > 0, np.zeros(count, dtype=bool)
    for _ in range(_ATTEMPTS):
        if not due.any():
            break
        open_, shut = np.where(up >= down, up, -down), np.minimum(up, down)
        both = central & (shut >= _LOPSIDED * np.abs(open_))
        offsets[:, due] = np.where(both, [shut, -shut], [open_, open_ / 2])[:sides, due]
        found = yield from call((offsets[:, due, None] * steps[due]).reshape(-1, steps.shape[1]))
        changes[:, due] = found.reshape(sides, -1, centre.size) - centre
        failed = np.isnan(changes[..., 0]) & due
        due = failed.any(axis=0)
        blocked |= due
        above, below = (failed & (offsets > 0)).any(axis=0), (failed & (offsets < 0)).any(axis=0)
        up, down = np.where(above, _RETREAT * up, up), np.where(below, _RETREAT * down, down)
    return Differences(steps, offsets, changes, blocked)


def at_once(function: Callable[[Array], Array], centre: Array, steps: Array, room: Room, **options: Any) -> Differences:
    """The differences of a plain ``function``, which gives a row of outputs for each of some steps."""

    def call(moves: Array) -> Calls[Array]:
        yield from ()
        return function(moves)

    return finished(differences(call, centre, steps, room, **options))


def finished(work: Calls[T]) -> T:
    """The answer of work whose caller yields nothing."""
    try:
        next(work)
    except StopIteration as end:
        found: T = end.value
    return found


def extrapolated(inner: Array, outer: Array) -> Array:
    """Richardson's extrapolation to a step of 0, from central differences over steps in the ratio ``RATIO``."""
    return inner + (inner - outer) * RATIO**2 / (1 - RATIO**2)


def or_zero(numbers: Array) -> Array:
    """With 0 for what a failed call left unknown. It is much quicker than ``np.nan_to_num``."""
    return np.where(np.isnan(numbers), 0.0, numbers)


def as_outputs(values: Array) -> Array:
    """For a ``Caller`` of a scalar, from values that are inf for a failure."""
    return np.where(values < np.inf, values, np.nan)[:, None]


def anywhere(steps: Array) -> Array:
    return np.full(len(steps), np.inf)
