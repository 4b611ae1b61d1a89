"""The local model at an optimum, measured well enough for standard errors.

They need a signal (see ``stencil``) that holds from sample to sample: over a standard error or so. Tiny differences
give it exactly if the model is smooth. Otherwise they see only what lies between its jumps, however well they agree
with each other. So they are put to a test along one line (see ``line``).

If they fail, the same line gives the best step. Differences are then taken over it, along the principal axes, where an
error in one direction is not magnified by the others. They are taken again, along the axes that they reveal and over
another step, until two agree. A direction with next to no signal counts only if two step sizes agree on it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from talweg.arrays import Array, Mask
from talweg.local.constants import DEVIATIONS
from talweg.local.design import RATIO, Calls, Differences
from talweg.local.line import SMOOTH, Line
from talweg.local.model import Curvature, LocalModel
from talweg.local.pooling import Pass, disagreement, pooled
from talweg.local.stencil import Ground, Stencil

_AGREED = 0.1  # the relative gap between two rough opinions, at which a third is not worth its calls
_WEAK_SLOPE, _WEAK_BEND = 1e-3, 0.02  # where each parameter's own is 1: errors in the others' may then be all it is
_WAKING = 1 / 30  # a step that moves any simulated moment, and that leaps no flat stretch of any account
_LONGER = 4  # times the usual step, along a weak axis
_SLACK = 2.0  # the factor by which a rough step may miss its distance
_OTHER = 0.7  # of a rough step, for a second opinion
_FEW = 6  # axes, up to which mixed differences are taken both ways, at no great cost
_PASSES = 6  # after which opinions that still differ are reported as unstable


@dataclass
class Measurement:
    """``model`` has the directions with a signal. ``opinions`` are two more in its basis, from other step sizes."""

    model: LocalModel
    texture: str  # smooth, kinked or stepped
    flat: Array  # rows: the directions without a signal
    cramped: Array  # ... and those in which no differences could be taken
    gap: float  # in the signal, along the line
    opinions: list[LocalModel]
    idle: bool  # some step changed nothing
    strays: Array  # how far each output's slope on the line is off
    units: Array  # rows: steps that each have the same signal
    window: float  # the standard errors that rough differences spanned
    roots: Array  # of the outputs' own Hessians, in the model's basis
    jump: float  # the roughness of the outputs' own numbers
    preliminary: bool = False  # only the texture and the roughness are known yet


def calls_for(dim: int, *, linear: bool, given: bool) -> tuple[int, int]:
    """What a smooth model takes, and what one pass over a rough one does."""
    pairs = dim * (dim - 1) // 2
    fine = 2 * dim * (not given) if linear else 2 * dim if given else 4 * dim + pairs * (1 + (dim <= _FEW))
    return fine + 5 * bool(dim), 2 * dim + 2 + 2 * pairs * (not linear)


class Measure:
    def __init__(self, ground: Ground) -> None:
        self._ground, self._stencil, self._linear = ground, Stencil(ground), ground.loss.linear
        self._line, self._flat = Line(self._stencil), np.empty((0, ground.dim))
        self._idle = self._stepped = False
        self._units, self._span, self._jump = np.eye(ground.dim), 0.0, 0.0
        self.contradicts = False  # whether the model's own slopes were plainly not those of its outputs
        self.first: LocalModel | None = None  # from tiny differences
        error = ground.rounding / 20 * max(abs(ground.centre[0]), 1)  # of a value, in its units; for a scalar
        self._both = ground.dim <= _FEW or error > 1e-9
        self._fine = 5 * error ** (1 / 4) if self._both else 4 * error ** (1 / 3)
        self._least = ground.rounding ** (1 / 3)  # the step that balances rounding against the third derivative

    def given(
        self, basis: Array, jacobian: Array, hessian: Array | None = None, bent: Differences | None = None
    ) -> Calls[Measurement | None]:
        """With the model's own slopes, if they pass the test. ``bent`` are the differences behind the Hessian."""
        self._stencil.bent = bent
        found = yield from self._verified(self._stencil.model(basis.T, jacobian.T, hessian), refine=False)
        self.contradicts = 2 * SMOOTH < self._line.gap < math.inf
        return found

    def finely(self) -> Calls[Measurement | None]:
        """With tiny differences, if they pass the test."""
        ground, stencil, axes = self._ground, self._stencil, np.eye(self._ground.dim)
        if not ground.dim:
            return self._result(stencil.nothing(), "smooth")
        found = yield from stencil.along(axes * self._least * (1 if self._linear else 5))
        if (still := stencil.stays(found)).any():  # steps, a flat stretch, or a parameter that does nothing
            woken = yield from stencil.along(_WAKING * axes[still])
            self._idle = bool(stencil.stays(woken).any())
            woken = yield from stencil.sized(woken.steps, 1, math.inf)
            found, self._stepped = found.with_rows(still, woken), bool(stencil.moves(woken).any())
        if not self._linear:
            found = yield from stencil.sized(self._fine * self._first_frame(found), self._fine, 10)
        self._flat = stencil.cramped = self._flat[:0]
        self.first = yield from stencil.completed(found, both=self._both)
        return (yield from self._verified(self.first, refine=True))

    def _first_frame(self, found: Differences) -> Array:
        """About a standard error along each axis; with a likelihood's terms, along the principal ones."""
        root = self._ground.loss.root(found.slopes.T)
        if root is not None and (sizes := np.linalg.norm(root, axis=0)).all():
            curvature = Curvature.of_root(root / sizes)
            if curvature.sizes[0] > 1e-8:
                return np.asarray((curvature.axes / np.sqrt(curvature.sizes)).T / sizes @ found.steps)
        return self._stencil.lengthened(found.steps, np.nan_to_num(self._stencil.signals(found)))

    def _verified(self, model: LocalModel, *, refine: bool) -> Calls[Measurement | None]:
        stencil, self._line, self._units = self._stencil, Line(self._stencil), model.basis.T
        for attempt in range(3):
            if not model.basis.size:
                return self._result(model, "smooth")
            steps = stencil.principal(model)
            strengths = np.abs(model.curvature.sizes) ** (stencil.power / 2)
            weak = strengths < (_WEAK_SLOPE if self._linear else _WEAK_BEND)
            weak |= self._ground.pace(stencil.foreseen(model, steps)) < SMOOTH
            if not (attempt or weak.all() or (yield from self._line.confirms(model, steps[~weak]))):
                return None
            if not weak.any():
                break
            real, as_foreseen, along = yield from self._weak(model, steps, weak)
            self._flat, steps[weak] = np.r_[self._flat, steps[weak][~real]], along
            kept = np.r_[steps[weak][real] / (1 if self._linear else _LONGER), steps[~weak] * self._fine]
            if as_foreseen:
                return self._result(model.rebased(kept.T) if len(kept) else stencil.nothing(), "smooth")
            if not refine:
                return None
            model = yield from stencil.completed((yield from stencil.along(kept)), both=self._both)
        return self._result(model, "smooth")

    def _weak(self, model: LocalModel, steps: Array, weak: Mask) -> Calls[tuple[Mask, bool, Array]]:
        """Which weak axes have a signal of their own, whether the model foresaw that, and the steps that showed it."""
        ground, stencil, ways = self._ground, self._stencil, steps[weak]
        if self._linear:
            ways = ways / np.abs(ways).max(axis=1, keepdims=True) * max(1e-3, _LONGER * self._least)
            outer = yield from stencil.along(ways)
        else:
            outer = yield from stencil.sized(_LONGER * self._fine * ways, _LONGER * self._fine, _LONGER)
        ways = outer.steps * outer.taken[:, None]
        one = stencil.signals(outer) * outer.taken[:, None] ** stencil.power
        other = stencil.signals((yield from stencil.along(RATIO * ways))) / RATIO**stencil.power
        foreseen = stencil.foreseen(model, ways)
        if self._linear and not weak.all():  # what the strong axes can undo is no signal
            strong = np.linalg.qr(stencil.foreseen(model, steps[~weak]).T)[0]
            one, other, foreseen = (part - part @ strong @ strong.T for part in (one, other, foreseen))
        sizes = np.linalg.norm(other, axis=1)
        real = np.linalg.norm(one - other, axis=1) < _AGREED * sizes
        real &= sizes > ground.rounding * np.abs(ground.centre[: stencil.size]).max()
        return real, bool((np.linalg.norm(foreseen - other, axis=1) <= SMOOTH / 2 * sizes)[real].all()), ways

    def _result(self, model: LocalModel, texture: str, opinions: Sequence[LocalModel] = ()) -> Measurement:
        return Measurement(
            model,
            texture,
            flat=self._flat,
            cramped=self._stencil.cramped,
            gap=self._line.gap if self._line.gap < math.inf else 0.0,
            opinions=list(opinions),
            idle=self._idle,
            strays=self._line.strays,
            units=self._units,
            window=self._span,
            roots=self._stencil.roots(model.basis),
            jump=self._jump,
        )

    def widely(self, guide: Array | None, keep: Callable[[Measurement], Calls[None]]) -> Calls[None]:
        """After ``finely`` has failed. ``guide`` has slopes from calls further off; ``keep`` gets each result."""
        ground, stencil, loss = self._ground, self._stencil, self._ground.loss
        texture = "stepped" if self._stepped or self._line.gap > 0.5 else "kinked"
        assert self.first
        model, self._flat = self.first if guide is None else stencil.model(np.eye(ground.dim), guide.T), self._flat[:0]
        if not self._line.is_drawn:
            yield from self._line.draw(stencil.principal(model))
        self._span, self._jump = _, error = yield from self._line.best_step()
        # Of a value: a sum of squares strays by the residuals' errors times themselves, and by their squares.
        spread = math.sqrt(loss.value(ground.centre) / loss.size) if self._linear else 0.0
        roughness, passes = DEVIATIONS * (3 * error * spread + 12 * error**2 if self._linear else error), list[Pass]()
        yield from keep(dataclasses.replace(self._result(stencil.nothing(roughness), texture), preliminary=True))
        for distance in self._span * np.resize([_OTHER, 1], _PASSES):
            found = yield from stencil.sized(distance * stencil.principal(model), distance, _SLACK)
            stencil.cramped = stencil.cramped[:0] if model.basis.shape[1] == ground.dim else stencil.cramped
            passes.append(Pass(found, latest := (yield from stencil.completed(found, both=True))))
            if not latest.basis.size:
                return (yield from keep(self._result(latest, texture)))
            model = dataclasses.replace(pooled(stencil, passes), roughness=roughness)
            if passes[1:]:
                halves = [pooled(stencil, passes[first::2]) for first in (0, 1)]
                yield from keep(result := self._rough(model, halves, texture))
                if disagreement(result.opinions) < _AGREED:
                    break
        return None

    def _rough(self, model: LocalModel, opinions: list[LocalModel], texture: str) -> Measurement:
        """Axes with no room for half a standard error are flat."""
        steps = self._stencil.principal(model)
        flat = self._ground.pace(self._stencil.foreseen(model, steps)) < 0.5
        self._flat = steps[flat]
        if flat.all():
            return self._result(self._stencil.nothing(model.roughness), texture)
        best, *others = (part.rebased(steps[~flat].T) for part in (model, *opinions))
        return self._result(best, texture, others)
