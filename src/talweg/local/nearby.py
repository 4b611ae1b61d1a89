"""The update for dear calls: a regression on the nearest ones, so that as a rule a step costs one call.

If a step disappoints and some slope is poorly known, the next call goes that way. The region shrinks slowly, since a
miss may be the model's fault and not the radius's, and it takes the shape of the valley. Its points lie about a radius
apart, so the model sees through roughness that is finer than that.
"""

from __future__ import annotations

import abc
import math
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.local import regression
from talweg.local.constants import LUCKY
from talweg.local.descent import GOOD, POOR, WIDEST, step_of
from talweg.local.design import Calls
from talweg.local.model import Curvature, LocalModel
from talweg.local.site import Point, Points, Position
from talweg.local.step import Step

_UNSURE = 2.5  # radii: a slope known no better than this may be why a step failed
_UNSEEN = 5.0  # a slope known no better than from a call this far away has not been seen at all
_CRAMPED = 0.3  # radii: a call that is nearer to a failure, or that a face cuts shorter, is of little use
_LEAST_RADIUS = 1e-7  # below which a regression sees only rounding
_BEND = 0.5  # the distance over which a residual's third-order terms overtake its second-order ones
_WILD = 100  # times the promised gain: such a rise is no fault of the slopes
_SHRINK_IF_UNSURE, _GROW = 0.85, 2.0
_RESHAPED = 0.2  # of the way to the model's contours, at each step
_SHAPE = 0.35  # the power of the Hessian; 0.5 would make its contours the region's, and magnify its errors
_WALL = 300  # times the usual steepness: a call beyond the region that is this steep says nothing about it
_MOST_CALLS = 200  # in a regression, whose time grows with their cube
_AROUND = 0.35  # of a step: how far from its end the rest of a wide batch looks
_LENGTHS = (0.35, 2.5, 0.1, 0.65, 1.5, 5)  # of a step, that a wide batch also tries
_CLEAR = 2.0  # times the noise, by which the model must rise across the region


class Nearby(abc.ABC):
    """With ``alone`` it learns from its own calls only."""

    precision, resolution = 1e-3, 1e-10
    _shrink: ClassVar[float]  # the factor on the radius after a miss
    _tries: ClassVar[int]  # calls a parameter in which it must gain something

    def __init__(self, position: Position, *, alone: bool) -> None:
        self._position, self._site, self._alone, self._noise = position, position.site, alone, position.noise
        self._dim = dim = position.here.x.size
        self._metric = self._basis = np.eye(dim)  # of the region's shape, and its inverse
        self._hessian = np.zeros((dim, dim))
        self._known, self._settled = Points(position.here.x[None], [position.here.outputs]), Points(np.empty(0), [])
        self._failed, self._has_stepped = np.empty((0, dim)), False

    @property
    def _batch(self) -> int:
        return self._site.batch

    @property
    def patience(self) -> int:
        dim, batch = self._dim, self._batch
        return math.ceil(self._tries * (dim + 1) * batch / math.pow(min(batch, dim), 0.7))

    @property
    @abc.abstractmethod
    def _count(self) -> int:
        """The nearest calls that a regression takes."""

    @abc.abstractmethod
    def _first_look(self, model: LocalModel) -> list[slice]:
        """The batches of axes along which to call, before the first model is believed."""

    @abc.abstractmethod
    def _is_unseen(self, model: LocalModel) -> bool:
        """Whether some slope is too poorly known for any step."""

    @abc.abstractmethod
    def _growth(self, lengths: Array) -> Array:
        """How the outputs' changes grow with the distance."""

    @abc.abstractmethod
    def _regress(self, x: Array, changes: Array, radius: float) -> tuple[regression.Fit, Curvature]: ...

    @abc.abstractmethod
    def _contours(self) -> Curvature:
        """Those towards which the region is stretched."""

    def model(self) -> Calls[LocalModel | None]:
        model, position = self._fit(), self._position
        if not (model and len(position.values) == 1 and (batches := self._first_look(model))):
            return model
        # Towards the middle. It moves on at once from any point that is better.
        faces, axes = self._site.faces(position.here.x), position.radius * np.eye(self._dim)
        axes *= np.where(faces.room(axes) > faces.room(-axes), 1, -1)
        for batch in batches:
            yield from self._visit(axes[batch])
        return self._fit()

    @np.errstate(all="ignore")
    def _fit(self) -> LocalModel | None:
        (here, radius), dim, loss = (self._position.here, self._position.radius), self._dim, self._site.loss
        if not self._alone and (settled := self._site.known()) and settled is not self._settled:
            self._known = self._settled = settled  # it holds this descent's own earlier calls too
        x = (self._known.x - here.x) @ self._metric.T / radius
        near = regression.nearest(np.einsum("ij,ij->i", x, x), min(self._count, max(_MOST_CALLS, 2 * dim)))
        if not near:
            nothing = np.zeros((here.outputs.size, dim)), Curvature(np.zeros(dim), np.eye(dim))
            return LocalModel(loss, here.outputs, self._basis, *nothing, np.eye(dim)[0], math.inf)
        x, changes = x[near], np.array([self._known.outputs[place] for place in near]) - here.outputs
        lengths = np.linalg.norm(x, axis=1)
        steepness = np.linalg.norm(changes[:, : loss.size], axis=1) / self._growth(lengths)
        usual = np.sort(steepness[: 2 * dim + 1])[min(len(near) - 1, dim + dim // 2)]
        tame = (lengths < 1.2) | (steepness <= _WALL * usual) | (usual == 0)
        try:
            fit, curvature = self._regress(x[tame], changes[tame], radius)
        except np.linalg.LinAlgError:
            return None
        self._hessian = self._metric.T @ curvature.matrix @ self._metric
        if not (np.isfinite(self._hessian).all() and np.isfinite(fit.slopes).all()):
            return None
        return LocalModel(
            loss, here.outputs, self._basis, fit.slopes / radius, curvature, fit.weakest, fit.reach * radius
        )

    def improve(self, model: LocalModel, step: Step, *, missed: bool, idle: bool) -> Calls[bool]:
        position = self._position
        doubtful = model.reach > _UNSURE * position.radius and (idle or (missed and self._batch == 1))
        if not (self._is_unseen(model) or doubtful) or position.radius < _LEAST_RADIUS:
            return False
        move, clear = self._sideways(model, model.weakest)
        points = yield from self._visit(np.array([move, *self._others(model, self._batch - 1)]) @ self._basis.T)
        if not clear or (points[0].value == math.inf and not self._sideways(model, model.weakest)[1]):
            position.radius /= 2
        return True

    def _visit(self, steps: Array) -> Calls[list[Point]]:
        position = self._position
        self._note(points := (yield from position.call(steps)))
        if position.merit(best := min(points, key=position.merit)) < position.merit(position.here):
            position.move(best)
        return points

    def _note(self, points: list[Point]) -> None:
        worked = [point for point in points if point.value < math.inf]
        x = np.vstack([self._known.x, *(point.x for point in worked)])
        self._known = Points(x, [*self._known.outputs, *(point.outputs for point in worked)])
        self._failed = np.vstack([self._failed[-30:], *(point.x for point in points if point.value == math.inf)])

    def _sideways(self, model: LocalModel, direction: Array | None) -> tuple[Array, bool]:
        """A move either way: away from failures and faces, else downhill. Also whether it is clear of those."""
        assert direction is not None
        x, radius = self._position.here.x, self._position.radius
        points = self._site.project(x + np.outer([radius, -radius], self._basis @ direction))
        moves = (points - x) @ self._metric.T
        to_failures = np.linalg.norm((self._failed[:, None] - points) @ self._metric.T, axis=2).min(axis=0, initial=1)
        cramped = 2 * (to_failures < _CRAMPED * radius) + (np.abs(moves @ direction) < _CRAMPED * radius)
        side = int(np.lexsort((moves @ model.gradient, cramped))[0])
        return moves[side], not cramped[side]

    def _others(self, model: LocalModel, count: int) -> list[Array]:
        """Moves at right angles to the least known direction and to one another."""
        if count <= 0:
            return []
        turn = np.linalg.qr(np.c_[model.weakest, self._site.rng.standard_normal((self._dim, self._dim))])[0].T
        return [self._sideways(model, direction)[0] for direction in np.roll(turn, -1, axis=0)[:count]]

    def companions(self, model: LocalModel, step: Step) -> list[Array]:
        """Other lengths, and points around where the step lands."""
        if self._batch == 1:
            return []
        shares = _LENGTHS[: max(1, self._batch // 5, self._batch - self._dim - 1)]
        moves = [step_of(self._position, model, share * step.length).move for share in shares]
        spread = min(1, _AROUND * step.length / self._position.radius)
        return moves + [step.move + spread * other for other in self._others(model, self._batch - 1 - len(moves))]

    def learn(self, model: LocalModel, before: Point, trials: list[Point], step: Step, ratio: float) -> None:
        position, self._has_stepped = self._position, True
        radius, rise = position.radius, trials[0].value - before.value
        size = float(np.linalg.norm(self._metric @ (position.here.x - before.x))) if trials[1:] else 0.0
        size = size or step.length
        self._note(trials)
        height = float(np.median(np.abs(model.curvature.sizes))) * radius**2 / 2 if self._noise else 0.0
        if height < _CLEAR * self._noise and rise < LUCKY * position.deviation:
            radius *= 1.1  # in a smaller region the slopes would drown
        elif ratio < -_WILD:
            radius = min(radius, size) / 2
        elif ratio > POOR:
            radius = max(self._shrink * radius, size * (_GROW if ratio > GOOD else 1))
        else:
            radius = (
                _SHRINK_IF_UNSURE * radius if model.reach > _UNSURE * radius else self._shrink * min(radius, 2 * size)
            )
        position.radius = min(WIDEST * self._site.widest(position.here.x), radius)
        self._reshape()

    def _reshape(self) -> None:
        """Stretch the region part of the way to the model's own contours, at the same volume."""
        sizes, axes = self._contours()
        if (top := np.abs(sizes).max()) > 0:
            wanted = (axes * regression.balanced(np.maximum(np.abs(sizes) / top, 1e-7) ** (2 * _SHAPE))) @ axes.T
            sizes, axes = np.linalg.eigh((1 - _RESHAPED) * self._metric.T @ self._metric + _RESHAPED * wanted)
            scales = regression.balanced(sizes) ** 0.5
            self._metric, self._basis = (axes * scales).T, axes / scales

    def look_closer(self, model: LocalModel, enough: float) -> bool:
        """A regression errs by a small share of the model's rise across its region."""
        position = self._position
        rise = float(np.abs(model.curvature.sizes).max()) * position.radius**2
        if position.radius < _LEAST_RADIUS or rise < 3e3 * enough:
            return False
        position.radius *= 0.3
        return True


class _Lines(Nearby):
    """For residuals, each of which is fitted by a line."""

    _shrink, _tries = 0.75, 3

    @property
    def _count(self) -> int:
        return 7 * self._dim

    def _first_look(self, model: LocalModel) -> list[slice]:
        return [slice(None)] if self._alone and model.reach > _UNSEEN * self._position.radius else []

    def _is_unseen(self, model: LocalModel) -> bool:
        return model.reach > _UNSEEN

    def _growth(self, lengths: Array) -> Array:
        return lengths

    def _regress(self, x: Array, changes: Array, radius: float) -> tuple[regression.Fit, Curvature]:
        fit = regression.lines(x, changes, _BEND / radius)
        slopes = fit.slopes[: self._site.loss.size]
        return fit, Curvature.of_matrix(2 * slopes.T @ slopes / radius**2)

    def _contours(self) -> Curvature:
        """Residuals can bend sharply where they matter little, so only the axes are scaled."""
        return Curvature(np.diag(self._hessian), np.eye(self._dim))


class _Quadratic(Nearby):
    """For a scalar objective. The quadratic is fitted to the Lagrangian, and takes longer to learn a region."""

    _shrink, _tries = 0.8, 4

    @property
    def _count(self) -> int:
        return min(2 * (self._dim + 1) * (self._dim + 2) // 3, 8 * self._dim) + 2

    def _first_look(self, model: LocalModel) -> list[slice]:
        batches = [slice(first, first + self._batch) for first in range(0, self._dim, self._batch)]
        return batches if self._is_unseen(model) else []

    def _is_unseen(self, model: LocalModel) -> bool:
        return not self._has_stepped and model.reach > 2 * self._position.radius

    def _growth(self, lengths: Array) -> Array:
        return lengths + lengths**2

    def _regress(self, x: Array, changes: Array, radius: float) -> tuple[regression.Fit, Curvature]:
        size, multipliers = self._site.loss.size, self._position.multipliers
        rises, hessian = changes[:, 0] + changes[:, size:] @ multipliers, self._basis.T @ self._hessian @ self._basis
        stale = np.abs(((x @ hessian) * x).sum(axis=1)).max() * radius**2 > _WALL * np.abs(rises).max()
        fit = regression.bowl(x, rises, hessian * radius**2 * (not stale))
        if multipliers.size:
            gaps = regression.lines(x, changes[:, size:], _BEND / radius).slopes
            fit = fit._replace(slopes=np.r_[fit.slopes - multipliers @ gaps, gaps])
        assert fit.hessian is not None
        return fit, Curvature.of_matrix(fit.hessian / radius**2)

    def _contours(self) -> Curvature:
        return Curvature.of_matrix(self._hessian)


def nearby(position: Position, *, alone: bool) -> Nearby:
    return (_Lines if position.site.loss.linear else _Quadratic)(position, alone=alone)
