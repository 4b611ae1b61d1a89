"""The update for cheap calls, many parameters, given slopes and last digits: differences, and secants between them.

Slopes come from the model itself, or from differences along the principal axes of the curvature, where they stay
accurate in the narrowest valley. They are forward ones until those lead no further, and then central.

The curvature is the outputs' own (Gauss-Newton's, or the scores' outer product) for as long as that foretells the
change in the gradient; else the last one, corrected by that change (BFGS with Powell's damping; the hybrid is that of
Fletcher and Xu, 1987). After a step the slopes are carried along and corrected by what the step showed (Broyden), and
serve for as long as they promise more for one call than new ones would for theirs.
"""

from __future__ import annotations

import dataclasses
import math
import sys

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ROUNDING, TINY
from talweg.local.descent import GOOD, POOR
from talweg.local.design import Calls, Differences, differences, or_zero
from talweg.local.loss import Loss
from talweg.local.model import Curvature, LocalModel
from talweg.local.site import Point, Position
from talweg.local.step import Step

_FIRST, _LONGEST = 1e-4, 1e-3  # differences of a scalar objective, as shares of each parameter's size
_CLEAR = 2500  # times the rounding: the least second difference, so that it is good to a thousandth
_SHARE = 1e-5  # of the last gain: a second difference so small makes a wrong curvature harmless
_FAST = 0.2  # of a sum of squares: while it falls so, the residuals' own bend does not matter (Fletcher and Xu)
_DAMPED = 0.1  # the least share of its curvature that a direction keeps in one update
_GROW, _SHRINK = 3.0, 0.3
_STRETCH = 5.0  # the most by which one step may change the curvature along it, until new slopes bear that out


class Secant:
    """``guess`` lends its axes to the first differences. After the end, ``last`` holds the last of them."""

    def __init__(self, position: Position, guess: Array | None = None) -> None:
        self._position, self._site, self._loss = position, position.site, position.site.loss
        self._dim = dim = position.here.x.size
        self.resolution, self.precision = 25 * self._site.rounding, 1e-7
        if self._loss.equal.size:  # the merit has kinks where they bind
            self.resolution, self.precision = _CLEAR * self._site.rounding, 1e-3
        self.patience = (dim + 1) * (6 if self._loss.linear else 10 + dim)
        self._axes = np.eye(dim) if guess is None else np.linalg.eigh(guess)[1]
        self._model: LocalModel | None = None  # carried to the position
        self._anchor: tuple[Point, LocalModel] | None = None  # where slopes were last taken
        self._central = self._has_scale = self._is_own = False
        self._trusts_given, self._drop, self._cost, self._misses = True, math.inf, 0, 0
        self._updates = 0
        self.last: Differences | None = None

    @classmethod
    def carrying(cls, position: Position, jacobian: Array) -> Calls[Secant]:
        """One that begins with these slopes of residuals, and measures those that are NaN."""
        update, here, site = cls(position), position.here, position.site
        unknown, jacobian = np.isnan(jacobian).any(axis=0), np.nan_to_num(jacobian)

        lengths = _LONGEST * site.sizes(here.x)
        steps, room = np.diag(lengths)[unknown], site.faces(here.x).room
        found = yield from differences(position.outputs, here.outputs, steps, room, central=False)
        jacobian[:, unknown] = np.nan_to_num(found.slopes).T / lengths[unknown]
        curvature = Curvature.of_residuals(jacobian)
        update._model = LocalModel(
            site.loss, here.outputs, np.eye(here.x.size), jacobian, curvature, reach=position.radius
        )
        update._cost, update._drop, update._is_own = sys.maxsize, 0.0, True  # so it asks for no new ones
        return update

    def model(self) -> Calls[LocalModel | None]:
        if self._model is None:
            yield from self._refresh()
        return self._model

    def improve(self, model: LocalModel, step: Step, *, missed: bool, idle: bool) -> Calls[bool]:
        """New slopes are expected to gain as much as the last did."""
        yield from ()
        if model.reach and (missed or idle or self._position.promise(step) * self._cost < self._drop):
            self._model = None
        return self._model is None

    def companions(self, model: LocalModel, step: Step) -> list[Array]:
        return []

    def look_closer(self, model: LocalModel, enough: float) -> bool:
        """Only central differences tell a curvature that is too high, and so hides a gain, from a true one."""
        believed = not self._misses and (self._is_own or not self._cost or self._loss.equal.size)
        if believed or (self._central and self._drop == 0):
            return False
        self._trusts_given &= not self._misses or bool(self._cost)
        self._central, self._model, self._drop = True, None, 0.0
        self._position.radius = min(1.0, self._position.radius / _SHRINK**self._misses)
        return True

    @np.errstate(all="ignore")
    def learn(self, model: LocalModel, before: Point, trials: list[Point], step: Step, ratio: float) -> None:
        position, here = self._position, self._position.here
        if ratio > GOOD:
            position.radius = min(self._site.widest(here.x), max(position.radius, _GROW * step.length))
        elif not (ratio > POOR or model.reach):
            # The vertex of the parabola along the step, as in a line search.
            position.radius = step.length * min(max(1 / (2 - ratio), _SHRINK / 3), 2 * _SHRINK)
        self._misses = self._misses + (not model.reach) if ratio <= POOR else 0
        if here is before:
            return
        gain = position.merit(before) - position.merit(here)
        self._drop = gain + (self._drop if model.reach else 0)
        self._central &= self._misses > 0
        move = here.x - before.x
        miss, curvature = or_zero(model.missed(move, here.outputs)), model.curvature
        jacobian = model.jacobian + np.outer(miss, move / (move @ move))
        if not self._loss.linear:
            stretch = float(np.clip(1 + 2 * miss[0] / curvature.along(move), 1 / _STRETCH, _STRETCH))
            stretch = 1.0 if self._loss.equal.size else stretch
            curvature = curvature._replace(sizes=curvature.sizes * stretch)
            jacobian[0] = model.gradient + curvature.times(move)
            jacobian[0] -= position.multipliers @ (jacobian - model.jacobian)[self._loss.size :]
        elif self._is_own and np.isfinite(jacobian).all():
            curvature = Curvature.of_residuals(jacobian[: self._loss.size])
        carried = LocalModel(self._loss, here.outputs, model.basis, jacobian, curvature, reach=step.length)
        self._model = carried if self._cost and np.isfinite(carried.gradient).all() else None

    def _refresh(self) -> Calls[None]:
        position, here, loss = self._position, self._position.here, self._loss
        given = self._site.slopes(here) if self._trusts_given else None
        curvature, before = self._anchor[1].curvature if self._anchor else None, len(position.values)
        jacobian, found = (given, None) if given is not None else (yield from self._differences(curvature))
        self._cost, self._misses = len(position.values) - before, 0
        with np.errstate(all="ignore"):
            model = LocalModel(loss, here.outputs, np.eye(self._dim), jacobian, Curvature(np.ones(0), np.ones(0)))
            if not np.isfinite(np.square(model.gradient).sum() + np.square(or_zero(jacobian)).sum()):
                return
            root = self._root(model, found)
        if np.isfinite(root).all():
            self._model = dataclasses.replace(model, curvature=Curvature.of_root(root))
            self._anchor, self._axes = (here, self._model), self._model.curvature.axes

    def _differences(self, curvature: Curvature | None) -> Calls[tuple[Array, Differences | None]]:
        """The Jacobian, and the differences if they show the value's bends.

        The points' own coordinates ride along as outputs, since rounding or a constraint may have moved them.
        """
        position, here, loss, dim = self._position, self._position.here, self._loss, self._dim
        sizes = 1 / (np.abs(self._axes.T) / self._site.sizes(here.x)).max(axis=1)
        central = self._central or (curvature is None and type(loss) is Loss and not loss.equal.size)
        lengths, shows_bends = sizes * self._site.rounding ** (1 / (2 + central)), central and not loss.linear
        curvature = None if loss.linear else curvature  # the residuals' slopes need no allowance for it
        if curvature is not None:
            bend = max(_SHARE * self._drop, (_CLEAR if central else 4) * self._site.rounding * abs(here.value))
            lengths = np.clip(np.sqrt(bend / (curvature.sizes + TINY)), 1e-12 * sizes, _LONGEST * sizes)
        elif shows_bends:
            lengths = np.maximum(lengths, _FIRST * sizes)
        lengths = np.maximum(lengths, ROUNDING * np.abs(here.x) @ np.abs(self._axes))
        faces = self._site.faces(here.x, walls=True)

        def call(steps: Array) -> Calls[Array]:
            points = yield from position.call(steps)
            return np.hstack([[point.outputs for point in points], [point.x for point in points]])

        steps, centre = faces.frame(self._axes.T * lengths[:, None]), np.concatenate([here.outputs, here.x])
        found = yield from differences(call, centre, steps, faces.room, central=central)
        slopes, self.last = found.slopes, found._replace(changes=found.changes[..., :-dim])
        lost = np.isnan(slopes[:, 0]) | ~slopes[:, -dim:].any(axis=1)
        slopes[lost, :-dim], slopes[lost, -dim:] = 0, steps[lost]
        if curvature is not None and not central:
            slopes[:, 0] -= found.offsets[0] * curvature.along(steps) / 2 * (slopes[:, 0] != 0)
        norms = np.linalg.norm(steps, axis=1, keepdims=True)
        jacobian = (np.linalg.pinv(slopes[:, -dim:] / norms, rtol=1e-8) @ (slopes[:, :-dim] / norms)).T
        return jacobian, self.last if shows_bends else None

    def _root(self, model: LocalModel, found: Differences | None) -> Array:
        """Of the curvature at a new anchor. It is scaled to the bends that were ``found``."""
        position, root = self._position, self._loss.root(model.jacobian)
        if root is not None:
            root, self._has_scale = Curvature.of_root(root).root, True
        self._is_own = root is not None and not position.multipliers.any()
        if self._anchor:
            root = self._corrected(model, root, *self._anchor)
        elif root is None:
            root = np.eye(self._dim) * math.sqrt(float(np.linalg.norm(model.gradient)) / position.radius or 1.0)
        return root if found is None else self._scaled(root, model, found)

    def _corrected(self, model: LocalModel, own: Array | None, old: Point, last: LocalModel) -> Array:
        """By the change in the Lagrangian's gradient since the ``last`` model. The outputs may have their ``own``."""
        position, loss, root = self._position, self._loss, last.curvature.root
        move, gaps = position.here.x - old.x, (model.jacobian - last.jacobian)[loss.size :]
        change = model.gradient - last.gradient + position.multipliers @ gaps
        if loss.linear and self._is_own and position.here.value < (1 - _FAST) * old.value:
            assert own is not None
            return own
        if own is not None and _misfit(own, move, change) < _misfit(root, move, change):
            root = own
        elif not self._has_scale and (slope := move @ change) > 0:  # Shanno and Phua's first scale
            root = np.eye(self._dim) * math.sqrt(change @ change / slope)
        self._updates, self._has_scale = self._updates + 1, True
        return _updated(root, move, change, young=self._updates <= self._dim or bool(loss.equal.size))

    def _scaled(self, root: Array, model: LocalModel, found: Differences) -> Array:
        position, self._has_scale = self._position, True
        bends = np.abs(np.nan_to_num(found.bends[:, 0] + found.bends[:, self._loss.size :] @ position.multipliers))
        # Where the value is straight, a step should go as far as the radius.
        lengths = np.linalg.norm(found.steps, axis=1)
        bends = np.maximum(bends, np.abs(found.steps @ model.gradient) * lengths / max(position.radius, 0.3))
        along = root @ found.steps.T
        scales = np.sqrt(np.where(bends > 0, bends / np.square(along).sum(axis=0), 1))
        return np.asarray(np.linalg.lstsq(found.steps / lengths[:, None], (along * scales / lengths).T)[0].T)


def _misfit(root: Array, move: Array, change: Array) -> float:
    """How far a curvature is from explaining a change in the gradient, as an angle in its own units."""
    seen, expected = np.linalg.lstsq(root.T, change)[0], root @ move
    return float(np.linalg.norm(seen - expected) / (np.linalg.norm(expected) + TINY))


def _updated(root: Array, move: Array, change: Array, *, young: bool) -> Array:
    """BFGS in product form, which keeps the matrix positive definite however ill-conditioned it is.

    It is slow to unlearn too high a curvature. So while it is ``young``, and has not seen every direction or follows
    multipliers that still move, one that proves lower takes all others part of the way with it (Al-Baali, 1998).
    """
    moved = root @ move
    expected, seen = float(moved @ moved), float(move @ change)
    if not 0 < expected < math.inf:
        return root
    if seen < _DAMPED * expected:
        weight = (1 - _DAMPED) * expected / (expected - seen)
        change, seen = weight * change + (1 - weight) * (moved @ root), _DAMPED * expected
    if young and seen < expected:
        scale = max(math.sqrt(seen / expected), 2 / 3)
        root, moved, expected = root * scale, moved * scale, expected * scale**2
    unit = moved / math.sqrt(expected)
    return np.asarray(root + np.outer(unit, change / math.sqrt(seen) - unit @ root))
