"""The local model at an optimum, measured well enough for standard errors.

Standard errors need the slopes of residuals, or a likelihood's curvature, that hold from sample to sample: over a
standard error or so. Call either the *signal*. Tiny differences give it exactly if the model is smooth. Otherwise they
see only what lies between its jumps, however well they agree with each other. So they are put to a test, along one
line that moves every principal axis: over a step t the signal of a smooth model leaves theirs by a multiple of t², and
that of a rough one by something that does not fade.

If they fail, the same line shows how far two step sizes disagree: by less as steps grow, for roughness, and by more,
for curvature. Differences are then taken over the best step, along the principal axes, where an error in one
direction is not magnified by the others. They are taken again, along the axes that they reveal and over another step,
until two agree. A direction with next to no signal counts only if two step sizes agree on it.

Steps are in the ground's coordinates, in which 1 changes a parameter by its own size; distances are in standard errors.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from talweg.arrays import Array, Mask
from talweg.local.design import RUNG, Calls, Differences, differences, extrapolated
from talweg.local.loss import Loss
from talweg.local.model import Curvature, LocalModel

_SMOOTH = 0.01  # the relative gap in the signal that no reader of a standard error would notice
_AGREED = 0.1  # the same between two rough opinions, at which a third is not worth its calls
_WEAK_SLOPE, _WEAK_BEND = 1e-3, 0.02  # where each parameter's own is 1: errors in the others' may then be all it is
_WIDEST, _WIDEST_OF_MANY = 8.0, 3.0  # standard errors. The line dilutes the curvature of any one axis among many.
_WAKING = 1 / 30  # a step that moves any simulated moment, and that leaps no flat stretch of any account
_SLACK = 2.0  # the factor by which a rough step may miss its distance
_OTHER = 0.7  # of a rough step, for a second opinion
_FEW = 6  # axes, up to which mixed differences are taken both ways, at no great cost
_PASSES = 4


class Ground(Protocol):
    """The surroundings of the point. Rows of outputs are NaN for a failed call."""

    loss: Loss
    centre: Array  # the outputs there
    dim: int
    rounding: float  # the share of an output that may be rounding error
    shortest: float  # of the steps that stand for a standard error

    def call(self, steps: Array) -> Calls[Array]: ...

    def values(self, steps: Array) -> Calls[Array]:
        """The first output alone, which is less to keep."""

    def room(self, steps: Array) -> Array: ...

    def pace(self, signals: Array) -> Array:
        """The standard errors that a step covers, for each row of signals."""


@dataclass
class Measurement:
    """``model`` has the directions with a signal. ``opinions`` are two more in its basis, from other step sizes."""

    model: LocalModel
    texture: str  # smooth, kinked or stepped
    flat: Array  # rows: the directions without a signal
    cramped: Array  # ... and those in which no differences could be taken
    gap: float = 0.0  # in the signal, along the line
    opinions: list[LocalModel] = field(default_factory=list)
    idle: bool = False  # some step changed nothing
    strays: Array = field(default_factory=lambda: np.zeros(1))  # how far each output's slope on the line is off
    units: Array = field(default_factory=lambda: np.zeros(1))  # rows: steps that each have the same signal
    window: float = 0.0  # the standard errors that rough differences spanned
    preliminary: bool = False  # only the texture and the roughness are known yet


def calls_for(dim: int, *, linear: bool, given: bool) -> tuple[int, int]:
    """What a smooth model takes, and what one pass over a rough one does."""
    pairs = dim * (dim - 1) // 2
    fine = 2 * dim * (not given) if linear else 2 * dim if given else 4 * dim + pairs * (1 + (dim <= _FEW))
    return fine + 5 * bool(dim), 2 * dim + 2 + 2 * pairs * (not linear)


class Measure:
    def __init__(self, ground: Ground) -> None:
        self._ground, self._loss, self._linear = ground, ground.loss, ground.loss.linear
        self._size = ground.loss.size if self._linear else 1  # the outputs that have a say in the signal
        self._power = 1 if self._linear else 2  # of the step, in the signal
        self._flat = self._cramped = np.empty((0, ground.dim))
        self._line, self._rungs, self._gap = np.empty(0), dict[int, Array](), math.inf
        self._idle = self._stepped = False
        self._strays, self._units, self._span = np.zeros(1), np.eye(ground.dim), 0.0
        self.contradicts = False  # whether the model's own slopes were plainly not those of its outputs
        self.first: LocalModel | None = None  # from tiny differences
        error = ground.rounding / 20 * max(abs(ground.centre[0]), 1)  # of a value, in its units; for one number
        self._both = ground.dim <= _FEW or error > 1e-9
        self._fine = 5 * error ** (1 / 4) if self._both else 4 * error ** (1 / 3)

    def given(self, basis: Array, jacobian: Array, hessian: Array | None = None) -> Calls[Measurement | None]:
        """With the model's own slopes, if they pass the test."""
        found = yield from self._verified(self._model(basis.T, jacobian.T, hessian), refine=False)
        self.contradicts, self._gap = 2 * _SMOOTH < self._gap < math.inf, math.inf
        return found

    def finely(self) -> Calls[Measurement | None]:
        """With tiny differences, if they pass the test."""
        ground = self._ground
        if not ground.dim:
            return self._result(self._nothing(), "smooth")
        steps = np.eye(ground.dim) * ground.rounding ** (1 / 3) * (1 if self._linear else 5)
        found = yield from differences(ground.call, ground.centre, steps, ground.room)
        if (still := self._stays(found)).any():  # steps, a flat stretch, or a parameter that does nothing
            woken = yield from differences(ground.call, ground.centre, _WAKING * np.eye(ground.dim)[still], ground.room)
            self._idle = bool(self._stays(woken).any())
            woken = yield from self._sized(woken.steps, 1, math.inf)
            found, self._stepped = found.with_rows(still, woken), bool(self._moves(woken).any())
        if not self._linear:
            found = yield from self._sized(self._fine * self._first_frame(found), self._fine, 10)
        self._flat = self._cramped = self._flat[:0]
        self.first = yield from self._completed(found, both=self._both)
        return (yield from self._verified(self.first, refine=True))

    def _first_frame(self, found: Differences) -> Array:
        """About a standard error along each axis; with a likelihood's terms, along the principal ones."""
        root = self._loss.root(found.slopes.T)
        if root is not None and (sizes := np.linalg.norm(root, axis=0)).all():
            curvature = Curvature.of_root(root / sizes)
            if curvature.sizes[0] > 1e-8:
                return np.asarray((curvature.axes / np.sqrt(curvature.sizes)).T / sizes @ found.steps)
        return self._lengthened(found.steps, self._ground.pace(np.nan_to_num(self._signals(found))))

    def _signals(self, found: Differences) -> Array:
        return found.slopes[:, : self._loss.size] if self._linear else found.bends[:, :1]

    def _moves(self, found: Differences) -> Mask:
        return np.asarray(found.changes[..., : self._size].any(axis=(0, 2)))

    def _stays(self, found: Differences) -> Mask:
        """On either side."""
        return np.asarray(~found.changes[..., : self._size].any(axis=2).all(axis=0))

    def _lengthened(self, steps: Array, paces: Array) -> Array:
        """Each to one standard error, but no shorter than makes sense and no longer than there is room for."""
        ground, sizes = self._ground, np.abs(steps).max(axis=1)
        room = np.maximum(ground.room(steps), ground.room(-steps))
        return np.asarray(steps * np.minimum(np.maximum(1 / (paces + 1e-300), ground.shortest / sizes), room)[:, None])

    def _sized(self, steps: Array, distance: float, slack: float) -> Calls[Differences]:
        """Differences over about this distance. One that has had to grow never shrinks, lest it slip between jumps."""
        ground, grown = self._ground, np.zeros(len(steps), dtype=bool)
        found = yield from differences(ground.call, ground.centre, steps, ground.room)
        for _ in range(6):
            covered = ground.pace(self._signals(found)) * found.taken * self._moves(found)
            least = min(distance, 1) * ground.shortest / np.abs(found.steps).max(axis=1)
            short = (covered <= distance / slack) & (found.taken == 1)
            long = (covered > distance * slack) & ~grown & (least < 0.5)
            if not (due := short | long).any():
                break
            factors = np.maximum(np.clip(distance / (covered + 1e-300), 1 / 30, 30) * found.taken, least * long)
            again = yield from differences(
                ground.call, ground.centre, (found.steps * factors[:, None])[due], ground.room
            )
            found, grown = found.with_rows(due, again), grown | short
        return found

    def _completed(self, found: Differences, *, both: bool) -> Calls[LocalModel]:
        """The model along the steps that worked. For one number, the bend along a sum of two has their cross term."""
        ground, whole = self._ground, np.isfinite(self._signals(found)).all(axis=1)
        self._cramped = np.r_[self._cramped, found.steps[~whole]]
        if self._linear:
            return self._model(found.steps[whole], found.slopes[whole])
        # The second point of a one-sided difference is half way, where two steps at once still have room.
        shares = found.offsets[1, whole, None] * np.where(found.offsets[1, whole, None] < 0, -1, 1)
        steps, slopes = shares * found.steps[whole], shares * found.slopes[whole]
        hessian = np.diag(shares[:, 0] ** 2 * found.bends[whole, 0])
        i, j = np.triu_indices(len(steps), 1)
        sums, own = steps[i] + steps[j], hessian[i, i] + hessian[j, j]
        bends = np.full((2, i.size), np.nan)
        for side, sign in enumerate((1, -1)):
            if (due := (ground.room(sign * sums) >= 1) & (both | np.isnan(bends[0]))).any():
                rises = (yield from ground.values(sign * sums[due])) - ground.centre[0]
                bends[side, due] = 2 * (rises - sign * (slopes[i, 0] + slopes[j, 0])[due])
        seen = np.isfinite(bends).sum(axis=0)
        hessian[i, j] = hessian[j, i] = (np.nansum(bends, axis=0) - seen * own) / np.maximum(2 * seen, 1)
        self._cramped = np.r_[self._cramped, sums[seen == 0]]
        return self._model(steps, slopes, hessian)

    def _model(self, steps: Array, slopes: Array, hessian: Array | None = None) -> LocalModel:
        """In a basis along the steps in which each one's own curvature is 1."""
        root = math.sqrt(2) * slopes[:, : self._loss.size].T
        sizes = np.linalg.norm(root, axis=0) if hessian is None else np.sqrt(np.abs(np.diag(hessian)))
        sizes = np.where(sizes > 0, sizes, 1)
        if hessian is None:
            curvature = Curvature.of_root(root / sizes)
        else:
            curvature = Curvature.of_matrix(hessian / sizes / sizes[:, None])
        return LocalModel(self._loss, self._ground.centre, steps.T / sizes, slopes.T / sizes, curvature)

    def _rebased(self, model: LocalModel, basis: Array) -> LocalModel:
        sizes = np.linalg.norm(model.basis, axis=0)
        turn = np.linalg.lstsq(model.basis / sizes, basis)[0] / sizes[:, None]
        return dataclasses.replace(
            model, basis=basis, jacobian=model.jacobian @ turn, curvature=model.curvature.within(turn)
        )

    def _foreseen(self, model: LocalModel, steps: Array) -> Array:
        along = self._rebased(model, steps.T)
        return along.jacobian[: self._loss.size].T if self._linear else np.diag(along.curvature.matrix)[:, None]

    def _principal(self, model: LocalModel) -> Array:
        """Rows of about one standard error, the weakest first."""
        steps = (model.basis @ model.curvature.axes).T
        return self._lengthened(steps, self._ground.pace(self._foreseen(model, steps)))

    def _verified(self, model: LocalModel, *, refine: bool) -> Calls[Measurement | None]:
        self._rungs, self._units = {}, model.basis.T
        for attempt in range(3):
            if not model.basis.size:
                return self._result(model, "smooth")
            steps = self._principal(model)
            strengths = np.abs(model.curvature.sizes) ** (self._power / 2)
            weak = strengths < (_WEAK_SLOPE if self._linear else _WEAK_BEND)
            weak |= self._ground.pace(self._foreseen(model, steps)) < _SMOOTH
            if not (attempt or weak.all() or (yield from self._is_smooth(model, steps[~weak]))):
                return None
            if not weak.any():
                break
            real, as_foreseen, along = yield from self._weak(model, steps, weak)
            self._flat, steps[weak] = np.r_[self._flat, steps[weak][~real]], along
            kept = np.r_[steps[weak][real] / (1 if self._linear else 4), steps[~weak] * self._fine]
            if as_foreseen or not len(kept):
                return self._result(self._rebased(model, kept.T) if len(kept) else self._nothing(), "smooth")
            if not refine:
                return None
            found = yield from differences(self._ground.call, self._ground.centre, kept, self._ground.room)
            model = yield from self._completed(found, both=self._both)
        return self._result(model, "smooth")

    def _nothing(self) -> LocalModel:
        empty = np.empty((self._ground.dim, 0)), np.empty((self._ground.centre.size, 0))
        return LocalModel(self._loss, self._ground.centre, *empty, Curvature(np.empty(0), np.empty((0, 0))))

    def _weak(self, model: LocalModel, steps: Array, weak: Mask) -> Calls[tuple[Mask, bool, Array]]:
        """Which weak axes have a signal of their own, whether the model foresaw that, and the steps that showed it."""
        ground, ways = self._ground, steps[weak]
        if self._linear:
            ways = ways / np.abs(ways).max(axis=1, keepdims=True) * max(1e-3, 4 * ground.rounding ** (1 / 3))
            outer = yield from differences(ground.call, ground.centre, ways, ground.room)
        else:
            outer = yield from self._sized(4 * self._fine * ways, 4 * self._fine, 4)
        ways = outer.steps * outer.taken[:, None]
        inner = yield from differences(ground.call, ground.centre, RUNG * ways, ground.room)
        one, other = (
            self._signals(outer) * outer.taken[:, None] ** self._power,
            self._signals(inner) / RUNG**self._power,
        )
        foreseen = self._foreseen(model, ways)
        if self._linear and not weak.all():  # what the strong axes can undo is no signal
            strong = np.linalg.qr(self._foreseen(model, steps[~weak]).T)[0]
            one, other, foreseen = (part - part @ strong @ strong.T for part in (one, other, foreseen))
        sizes = np.linalg.norm(other, axis=1)
        real = np.linalg.norm(one - other, axis=1) < _AGREED * sizes
        real &= sizes > ground.rounding * np.abs(ground.centre[: self._size]).max()
        return real, bool((np.linalg.norm(foreseen - other, axis=1) <= _SMOOTH / 2 * sizes)[real].all()), ways

    def _rung(self, place: int) -> Calls[Array]:
        """The slopes or bends of all outputs along the line, over ``RUNG ** place`` of it."""
        if place not in self._rungs:
            step = self._line * RUNG**place
            found = yield from differences(self._ground.call, self._ground.centre, step[None], self._ground.room)
            self._rungs[place] = (found.slopes if self._linear else found.bends[:, :1])[0] / RUNG ** (
                place * self._power
            )
        return self._rungs[place]

    def _draw_line(self, steps: Array) -> Calls[None]:
        """Unequal shares with mixed signs, so that no symmetry of the model hides anything."""
        shares = np.cos(1 + 2.4 * np.arange(len(steps)) % 1 * 0.5) * np.resize([1, -1, -1], len(steps))
        found = yield from self._sized((shares / np.linalg.norm(shares) @ steps)[None], 1, 3)
        self._line = found.steps[0] * found.taken[0]
        self._rungs = {0: (found.slopes if self._linear else found.bends[:, :1])[0] * found.taken[0] ** self._power}

    def _is_smooth(self, model: LocalModel, steps: Array) -> Calls[bool]:
        """A signal that meets the model's only abruptly, or by chance, does not count."""
        yield from self._draw_line(steps)
        size, foreseen = self._size, self._foreseen(model, self._line[None])[0]
        axes = np.linalg.qr(self._foreseen(model, steps).T)[0].T if self._linear else np.ones((1, 1))

        def gap(signal: Array) -> float:
            miss = signal[:size] - foreseen
            found = max(np.abs(axes @ miss).max() / np.abs(axes @ foreseen).max(), _relative(miss, foreseen))
            return float(np.nan_to_num(found, nan=1e9))

        best = outer = self._rungs[0]
        self._gap = gap(outer)
        for place in range(1, 7):
            if gap(best) < _SMOOTH:
                break
            inner = yield from self._rung(place)
            best = extrapolated(inner, outer)
            if not gap(inner) < 0.75 * gap(outer) or gap(inner) < min(gap(best), _SMOOTH) / 3:
                return False
            best, outer = best if gap(best) < gap(inner) / 3 or gap(inner) < _SMOOTH else inner, inner
        else:
            return False
        self._gap = gap(best)
        self._strays = best - self._rebased(model, self._line[:, None]).jacobian[:, 0] if self._linear else np.zeros(1)
        return True

    def _result(self, model: LocalModel, texture: str, opinions: list[LocalModel] | None = None) -> Measurement:
        facts = self._gap if self._gap < math.inf else 0.0, opinions or [], self._idle, self._strays, self._units
        return Measurement(model, texture, self._flat, self._cramped, *facts, self._span)

    def _spread(self, place: int) -> Calls[float]:
        """The relative gap between the signals over one rung and over the next shorter one."""
        size = self._size
        outer, inner = (yield from self._rung(place))[:size], (yield from self._rung(place + 1))[:size]
        return _relative(outer - inner, outer)

    def _window(self) -> Calls[tuple[float, float]]:
        """The distance over which to take differences, and the roughness of the outputs' own numbers."""
        place, widest = 0, max(_WIDEST_OF_MANY, _WIDEST / math.sqrt(self._ground.dim))
        while (spread := (yield from self._spread(place))) > _SMOOTH and -2 < place < 5:
            wider = yield from self._spread(place - 1)
            if place <= 0 and wider < 2 * spread:
                place -= 1
            elif place >= 0 and wider > 3 * spread > 9 * (yield from self._spread(place + 1)):
                place += 1
            else:
                break
            if RUNG**place * 1.2 > widest:
                break
        near, size = max(place, 0), self._size
        error = float(np.linalg.norm((self._rungs[near] - self._rungs[near + 1])[:size]))
        return min(RUNG**place, widest), float(np.nan_to_num(error)) * RUNG ** ((near + 1) * self._power)

    def widely(self, guide: Array | None, keep: Callable[[Measurement], Calls[None]]) -> Calls[None]:
        """After ``finely`` has failed. ``guide`` has slopes from calls further off; ``keep`` gets each result."""
        ground, texture = self._ground, "stepped" if self._stepped or self._gap > 0.5 else "kinked"
        assert self.first
        model, self._flat = self.first if guide is None else self._model(np.eye(ground.dim), guide.T), self._flat[:0]
        if not self._rungs:
            yield from self._draw_line(self._principal(model))
        window, error = yield from self._window()
        # Of a value: a sum of squares strays by the residuals' errors times themselves, and by their squares.
        spread = math.sqrt(self._loss.value(ground.centre) / self._loss.size) if self._linear else 0.0
        roughness = 3 * (3 * error * spread + 12 * error**2 if self._linear else error)
        self._span, passes = window, list[tuple[Differences, LocalModel]]()
        first = self._result(dataclasses.replace(self._nothing(), roughness=roughness), texture)
        yield from keep(dataclasses.replace(first, preliminary=True))
        for distance in window * np.resize([_OTHER, 1], _PASSES):
            found = yield from self._sized(distance * self._principal(model), distance, _SLACK)
            self._cramped = self._cramped[:0] if model.basis.shape[1] == ground.dim else self._cramped
            passes.append((found, (yield from self._completed(found, both=True))))
            if not passes[-1][1].basis.size:
                return (yield from keep(self._result(passes[-1][1], texture)))
            model = self._pooled(passes)
            if passes[1:]:
                opinions = [passes[-1][1], self._pooled(passes[:-1])]
                yield from keep(
                    result := self._rough(dataclasses.replace(model, roughness=roughness), opinions, texture)
                )
                if _disagreement(result.opinions) < _AGREED:
                    break
        return None

    def _pooled(self, passes: list[tuple[Differences, LocalModel]]) -> LocalModel:
        """Roughness is the same at any step, so the signals are regressed on the steps that were taken.

        The last of those are the basis. Had each the same signal, one that ran out of room would swamp the others.
        """
        found, last = passes[-1]
        basis = (found.steps * found.taken[:, None])[np.isfinite(self._signals(found)).all(axis=1)].T
        moves = [np.linalg.lstsq(basis, (found.steps * found.taken[:, None]).T)[0] for found, _ in passes]
        weights, models = [move @ move.T for move in moves], [self._rebased(model, basis) for _, model in passes]
        total = sum(model.jacobian @ weight for model, weight in zip(models, weights, strict=True))
        jacobian = total @ np.linalg.inv(sum(weights))
        if (root := self._loss.root(jacobian)) is not None and self._linear:
            return LocalModel(self._loss, last.outputs, basis, jacobian, Curvature.of_root(root))
        shares = np.array([np.linalg.eigvalsh(weight)[0] ** 2 for weight in weights])
        hessian = np.tensordot(shares / shares.sum(), [model.curvature.matrix for model in models], 1)
        return LocalModel(self._loss, last.outputs, basis, jacobian, Curvature.of_matrix(hessian))

    def _rough(self, model: LocalModel, opinions: list[LocalModel], texture: str) -> Measurement:
        """Axes with no room for half a standard error are flat."""
        steps = self._principal(model)
        flat = self._ground.pace(self._foreseen(model, steps)) < 0.5
        self._flat = steps[flat]
        if flat.all():
            return self._result(dataclasses.replace(self._nothing(), roughness=model.roughness), texture)
        best, *others = (self._rebased(part, steps[~flat].T) for part in (model, *opinions))
        return self._result(best, texture, others)


def _relative(miss: Array, signal: Array) -> float:
    size = float(np.linalg.norm(signal))
    return float(np.linalg.norm(miss)) / size if 0 < size < math.inf and np.isfinite(miss).all() else 1e9


def _disagreement(opinions: list[LocalModel]) -> float:
    """Between the standard errors that two models give, in the mean of their squares."""
    errors = [np.square(m.basis @ m.curvature.axes) @ (1 / (np.abs(m.curvature.sizes) + 1e-300)) for m in opinions]
    return float(np.sqrt(np.mean(np.square(np.log((errors[0] + 1e-300) / (errors[1] + 1e-300)) / 2)))) if errors else 0
