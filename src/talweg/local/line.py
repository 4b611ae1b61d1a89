"""Differences over many step sizes along one line, which moves every principal axis.

Over a step t the signal of a smooth model leaves that of tiny differences by a multiple of t², and that of a rough one
by something that does not fade. Two neighbouring step sizes disagree by less as steps grow if the cause is roughness,
and by more if it is curvature; the best step is where the two balance (Moré and Wild, 2012, ACM TOMS 38, 24).
"""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.local.design import RATIO, Calls, Differences, extrapolated
from talweg.local.model import LocalModel
from talweg.local.stencil import Stencil

SMOOTH = 0.01  # the relative gap in the signal that no reader of a standard error would notice
_FADING = 0.75  # of the gap, on shortening the step: a smooth model's falls to RATIO², and a rough one's stays or grows
_SHORTEST = 6  # powers of RATIO: a model that is smooth only over 0.003 standard errors counts as rough
_WIDEST, _WIDEST_OF_MANY = 7.0, 3.0  # standard errors. The line dilutes the curvature of any one axis among many.
_CLEARLY = 3  # the factor by which one gap must differ from another, to be told from it
_NO_MATCH = 1e9


class Line:
    """It is about one standard error long."""

    def __init__(self, stencil: Stencil) -> None:
        self._stencil, self._step, self._signals = stencil, np.empty(0), dict[int, Array]()
        self.gap = math.inf  # between the signal on it and that of the last model that was tested
        self.strays = np.zeros(1)  # how far each output's slope on it is from that model's

    @property
    def is_drawn(self) -> bool:
        return bool(self._signals)

    def draw(self, axes: Array) -> Calls[None]:
        """Unequal shares with mixed signs, so that no symmetry of the model hides anything."""
        shares = np.cos(1 + 2.4 * np.arange(len(axes)) % 1 * 0.5) * np.resize([1, -1, -1], len(axes))
        found = yield from self._stencil.sized((shares / np.linalg.norm(shares) @ axes)[None], 1, 3)
        self._step = found.steps[0] * found.taken[0]
        self._signals = {0: self._read(found) * found.taken[0] ** self._stencil.power}

    def _read(self, found: Differences) -> Array:
        """Of a model with residuals, the slopes of its other outputs too."""
        return np.asarray(found.slopes[0] if self._stencil.linear else found.bends[0, :1])

    def _signal(self, place: int) -> Calls[Array]:
        """Per whole line, from differences over ``RATIO ** place`` of it."""
        if place not in self._signals:
            found = yield from self._stencil.along(self._step[None] * RATIO**place)
            self._signals[place] = self._read(found) / RATIO ** (place * self._stencil.power)
        return self._signals[place]

    def confirms(self, model: LocalModel, axes: Array) -> Calls[bool]:
        """Whether the signal tends to the model's. One that meets it only abruptly, or by chance, does not count."""
        yield from self.draw(axes)
        stencil = self._stencil
        foreseen = stencil.foreseen(model, self._step[None])[0]
        parts = np.linalg.qr(stencil.foreseen(model, axes).T)[0].T if stencil.linear else np.ones((1, 1))

        def gap(signal: Array) -> float:
            miss = signal[: stencil.size] - foreseen
            found = max(np.abs(parts @ miss).max() / np.abs(parts @ foreseen).max(), _relative(miss, foreseen))
            found = max(found, _relative(miss, signal[: stencil.size]))  # so that it fades where the outputs level off
            return float(np.nan_to_num(found, nan=_NO_MATCH))

        best = outer = self._signals[0]
        self.gap = gap(outer)
        grown = math.log(np.clip(stencil.ground.pace(foreseen[None])[0], 1, RATIO**-_SHORTEST), 1 / RATIO)
        for place in range(1, _SHORTEST + 1 + round(grown)):
            if gap(best) < SMOOTH:
                break
            inner = yield from self._signal(place)
            best = extrapolated(inner, outer)
            if not gap(inner) < _FADING * gap(outer) or gap(inner) < min(gap(best), SMOOTH) / _CLEARLY:
                return False
            best, outer = best if gap(best) < gap(inner) / _CLEARLY or gap(inner) < SMOOTH else inner, inner
        else:
            return False
        self.gap = gap(best)
        self.strays = best - model.rebased(self._step[:, None]).jacobian[:, 0] if stencil.linear else np.zeros(1)
        return True

    def _spread(self, place: int) -> Calls[float]:
        """The relative gap between the signals over one step size and over the next shorter one."""
        size = self._stencil.size
        outer, inner = (yield from self._signal(place))[:size], (yield from self._signal(place + 1))[:size]
        return _relative(outer - inner, outer)

    def best_step(self) -> Calls[tuple[float, float]]:
        """The standard errors over which to take differences, and the roughness of the outputs' own numbers."""
        place, widest = 0, max(_WIDEST_OF_MANY, _WIDEST / math.sqrt(self._stencil.ground.dim))
        while (spread := (yield from self._spread(place))) > SMOOTH and -2 < place < _SHORTEST - 1:
            wider = yield from self._spread(place - 1)
            if place <= 0 and wider < 2 * spread:
                place -= 1
            elif place >= 0 and wider > _CLEARLY * spread > _CLEARLY**2 * (yield from self._spread(place + 1)):
                place += 1
            else:
                break
            if RATIO**place * 1.2 > widest:
                break
        near = max(place, 0)
        error = float(np.linalg.norm((self._signals[near] - self._signals[near + 1])[: self._stencil.size]))
        return min(RATIO**place, widest), float(np.nan_to_num(error)) * RATIO ** ((near + 1) * self._stencil.power)


def _relative(miss: Array, signal: Array) -> float:
    size = float(np.linalg.norm(signal))
    return float(np.linalg.norm(miss)) / size if 0 < size < math.inf and np.isfinite(miss).all() else _NO_MATCH
