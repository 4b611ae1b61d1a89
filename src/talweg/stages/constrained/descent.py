"""One descent by sequential quadratic programming in a trust region.

Each step minimises a quadratic model of the Lagrangian within linear models of the constraints. It is judged by the
objective plus a price on the violation. One that fails for the constraints' curvature is corrected, for one more call.
Source: Nocedal and Wright (2006), Numerical Optimization, section 18.5.
"""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.stages.constrained.curvature import Curvature
from talweg.stages.constrained.differences import FOR_STEPS, SIZES, has_steps, slopes_at
from talweg.stages.constrained.linearised import Linearised, Look, Step
from talweg.stages.constrained.oracle import Account, Calls
from talweg.stages.polish.faces import Faces, onto_faces

# Lengths are shares of the cube's side, and ratios are of a step's gain to what was promised.
_MOST_STEPS = 300
_PRECISION = 1e-11  # of the value: a smaller gain is not worth a step
_ROUNDING = 1e3  # times that: a step that promises no more than this may fail for rounding alone
_SHORTEST = 1e-8
_ACCEPTED, _POOR, _FAIR, _GOOD = 0.01, 0.2, 0.4, 0.6  # ratios
_AFTER_A_MISS, _AFTER_POOR, _AFTER_GOOD = 0.3, 0.6, 2.5  # the next radius, over the step's length
_FAR = 0.02  # from feasibility: once a step has failed there, only the violation counts
_MOST_COASTING = 3  # steps in a row on slopes that are carried forward
_LANDING_CALLS = 4  # kept back to make the last point feasible
_NEAR_THE_BEST, _NEAR_ANOTHER, _AIMED = 0.03, 0.1, 0.2  # the last: by how much of the way a step may miss an optimum
_FEW_CALLS = 60  # a parameter: with no more left, an optimum that cannot be the best is not worth finishing


class Descent:
    def __init__(self, account: Account, start: Array, look: Look, radius: float) -> None:
        self._account, self._oracle, self._reals = account, account.oracle, account.task.continuous
        self.point, self.look, self.rung = start, look, account.oracle.texture.rung or 0
        self.negligible = 0.0  # a difference in the value that says nothing, as seen from here
        self._radius, self._price, self._ratio = radius, 0.0, 0.0
        self._only_mending = False
        self._slopes, self._slopes_cost = np.empty(0), 0
        self._misses: list[float] = []  # of the forecasts since the last step that was taken
        self._violations: list[float] = []
        self._stalled: Array | None = None  # where the last, finer differences led

    def run(self) -> Calls[bool]:
        """True if it ended at a feasible optimum."""
        here = yield from self._first_view()
        curvature, multipliers = Curvature(here, self._radius), np.zeros(self.look.gaps.size)
        may_doubt, outclassed = True, 0
        for _ in range(_MOST_STEPS):
            hessian = curvature.at(here, multipliers)
            step, enough = curvature.step(here, hessian, self._radius), self._enough(here, hessian)
            is_free = step.length < 0.99 * self._radius
            if self.look.met and is_free and (step.gain <= enough or step.length < _SHORTEST):
                # Curvature that was learnt on a steep wall can make any step look useless.
                plain = here.step(curvature.plain(), self._radius)
                if here.jacobian.size or not may_doubt or plain.gain <= _ROUNDING * enough or plain.length < _SHORTEST:
                    return (yield from self._end(here, step))
                curvature.forget()
                may_doubt = False
                continue
            if is_free and (end := self._drawn_to(step)) is not None:
                self.point, self.look = end, (yield from self._account.call(end[None]))[0] or self.look
                return True
            if (outclassed := outclassed + 1 if is_free and self._is_outclassed(step) else 0) > 1:
                return not self._is_hurried and (yield from self._end(here, step))
            if self._account.left < self._reals.size + _LANDING_CALLS and not self.look.met:
                yield from self._land(here)
                here = self._linearised(self._slopes)
                step = here.step(hessian, self._radius)
            old, look = self.point, self.look
            if (yield from self._try(here, step, hessian)):
                multipliers = step.multipliers
                yield from self._coast(curvature, old, look, multipliers)
                before, here = here, (yield from self._view())
                curvature.learn(before, here, (self.point - old)[self._reals], multipliers)
                if self._is_stuck(here):
                    return False
            elif self.look.met and max(abs(step.gain), self._misses[-1]) <= _ROUNDING * enough:
                return (yield from self._end(here))
            elif self._radius < SIZES[self.rung] * (0.05 if self.rung else 10):
                if not self._widen(here):
                    return (yield from self._end(here))
                here = yield from self._view()
                curvature = Curvature(here, self._radius)
        return False

    def _enough(self, here: Linearised, hessian: Array) -> float:
        """The gain that is not worth a step."""
        shape = _SHORTEST * float(np.abs(here.gradient).sum() + 1e-3 * np.trace(hessian) / len(hessian))
        self.negligible = _ROUNDING * _PRECISION * abs(self.look.value) + shape
        return max(_PRECISION * abs(self.look.value), self._oracle.tolerance / 100)

    def _widen(self, here: Linearised) -> bool:
        """No step helps, so the model is rough. Take wider differences, unless the last widening led nowhere."""
        is_settled = self._stalled is not None and np.abs(self.point - self._stalled).max() < SIZES[self.rung] / 10
        if self.rung == len(SIZES) - 1 or (is_settled and self.look.met) or here.violation(self.look.gaps) > _FAR:
            if self.rung and (miss := min(self._misses[-2:])) < math.inf:
                self.negligible = max(self.negligible, 3 * miss)
            return False
        self._stalled, self.rung, self._misses = self.point, self.rung + 1, []
        self._radius = 3 * SIZES[self.rung]
        return True

    def _drawn_to(self, step: Step) -> Array | None:
        """A known optimum that is near, and at which the step points."""
        for place, (end, _) in enumerate(self._oracle.ends()):
            way = end - self.point
            distance, near = float(np.abs(way).max()), _NEAR_ANOTHER if place else _NEAR_THE_BEST
            way[self._reals] -= step.move
            if 0 < distance <= near and np.abs(way).max() <= _AIMED * distance:
                return end
        return None

    @property
    def _is_hurried(self) -> bool:
        return self._account.task.budget < _FEW_CALLS * self._reals.size

    def _is_outclassed(self, step: Step) -> bool:
        """Whether it is closing in on an optimum so far above the best that further digits are of no use."""
        ends, (length, share) = self._oracle.ends(), (0.05, 0.1) if self._is_hurried else (3e-3, 1e-3)
        return bool(ends and step.length < length and abs(step.gain) < share * (self.look.value - ends[0][1]))

    def _is_stuck(self, here: Linearised) -> bool:
        """Whether the violation has come to rest above 0, with no step that would mend it."""
        gaps, past = self.look.gaps, self._violations
        past.append(float(np.abs(np.where(self.look.equal, gaps, gaps.clip(0))).sum()))
        if self.look.met or len(past) < 5 or min(past[-3:]) < 0.98 * min(past[-6:-3]):
            return False
        move = here.mending(gaps, min(self._radius, 0.1))
        return here.violation(gaps + here.constraints @ move) > 0.5 * here.violation(gaps)

    def _try(self, here: Linearised, step: Step, hessian: Array | None = None) -> Calls[bool]:
        """Take the step if it helps, and set the radius. Given the ``hessian``, a poor step may be corrected."""
        needed = float(np.linalg.norm(step.multipliers * here.units))
        to_promise = -step.gain / (0.7 * step.mended) if step.mended > 0 else 0
        self._price = max(1.2 * needed, (self._price + needed) / 4, to_promise)
        self._price = self._price or 1e-3 * float(np.linalg.norm(here.gradient)) or 1.0
        is_far = here.violation(self.look.gaps) > _FAR and step.mended > 0
        self._only_mending = is_far and (self._only_mending or bool(self._misses))
        weight = 0.0 if self._only_mending else 1.0

        def gain_at(look: Look | None) -> float:
            if not look:
                return -math.inf
            mended = here.violation(self.look.gaps) - here.violation(look.gaps)
            return weight * (self.look.value - look.value) + self._price * mended

        promised = weight * step.gain + self._price * step.mended
        point, look = yield from self._visit(step.move)
        if hessian is not None and weight and look and (gained := gain_at(look)) < 0.3 * promised:
            linear = here.constraints @ (point - self.point)[self._reals]
            lost = self._price * (here.violation(look.gaps) - here.violation(self.look.gaps + linear))
            if gained + lost > 0.3 * promised and lost > 0.3 * (promised - gained):  # the constraints bent away
                other = yield from self._visit(here.step(hessian, self._radius, look.gaps - linear).move)
                point, look = other if gain_at(other[1]) > gained else (point, look)
        self._ratio = gain_at(look) / promised if promised > 0 and (point != self.point).any() else -math.inf
        length = min(self._radius, step.length)
        if not look or self._ratio <= _ACCEPTED:
            self._radius = length * _AFTER_A_MISS
            self._misses.append(abs(promised - gain_at(look)))
            return False
        if self._ratio < _POOR:
            self._radius = length * _AFTER_POOR
        elif self._ratio > _GOOD:
            self._radius = min(1.0, max(self._radius, length * _AFTER_GOOD))
        self.point, self.look, self._misses = point, look, []
        return True

    def _coast(self, curvature: Curvature, old: Array, look: Look, multipliers: Array) -> Calls[None]:
        """Go on for as long as slopes that are carried forward serve, at one call a step."""
        slopes, radius, price = self._slopes, self._radius, self._price
        for _ in range(0 if self.rung else min(_MOST_COASTING, self._slopes_cost // 2)):
            if self._ratio < _FAIR or np.abs(self.point - old).max() < SIZES[1]:
                break
            slopes = curvature.carried(slopes, (self.point - old)[self._reals], self.look.outputs - look.outputs)
            here, old, look = self._linearised(slopes), self.point, self.look
            step = curvature.step(here, curvature.at(here, multipliers), self._radius)
            if step.length < SIZES[1] / 10 or not (yield from self._try(here, step)):
                break
        self._radius, self._price, self._misses = radius, price, []

    def _visit(self, move: Array) -> Calls[tuple[Array, Look | None]]:
        point = self.point.copy()
        point[self._reals] += np.nan_to_num(move)
        point = self._oracle.restored(onto_faces(point), equalities=True)
        return point, (yield from self._account.call(point[None]))[0]

    def _end(self, here: Linearised, last: Step | None = None) -> Calls[bool]:
        if last and last.length and (last.gain > 0 or not self.look.solved):
            point, look = yield from self._visit(last.move)
            allowed = self.look.value - last.gain + self.negligible
            if look and (look.solved or not self.look.solved) and look.value <= allowed:
                self.point, self.look = point, look
        yield from self._land(here)
        texture, best = self._oracle.texture, min((value for _, value in self._oracle.ends()), default=math.inf)
        if self.look.met and self.look.value <= best + self.negligible:
            texture.roughness = max(self.negligible, texture.roughness * (self.look.value >= best - texture.roughness))
        return self.look.met

    def _land(self, here: Linearised) -> Calls[None]:
        """Meet the constraints, on the slopes that are known."""
        for _ in range(2 * _LANDING_CALLS if self.rung else _LANDING_CALLS):
            if self.look.solved or (self.rung and self.look.met):
                return
            # A slight overshoot puts the point inside an inequality, which is otherwise approached from outside.
            gaps = self.look.gaps + 0.01 * self.look.gaps.clip(0) * ~self.look.equal
            point, look = yield from self._visit(here.mending(gaps, max(self._radius, SIZES[-1])))
            if not look or here.violation(look.gaps) >= here.violation(self.look.gaps):
                return
            self.point, self.look = point, look

    def _first_view(self) -> Calls[Linearised]:
        """A simulated model moves in steps, which the finest differences do not see. The first search finds out."""
        here, texture = (yield from self._view()), self._oracle.texture
        if texture.rung is None:
            texture.rung = self.rung = FOR_STEPS * (
                yield from has_steps(self._account, self.point, self.look, self._slopes)
            )
            return (yield from self._view()) if self.rung else here
        return here

    def _view(self) -> Calls[Linearised]:
        before = self._account.left
        self._slopes = yield from slopes_at(self._account, self.point, self.look, self.rung)
        self._slopes_cost = before - self._account.left
        return self._linearised(self._slopes)

    def _linearised(self, slopes: Array) -> Linearised:
        faces = Faces(self._account.task, self.point)  # the cube's, and the linear constraints
        return Linearised(self.look, slopes, faces.usage(np.eye(self.point.size)[:, self._reals]), faces.slack)
