"""The polish for slow models, which learns from every call that is known."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.stages import local_fit
from talweg.stages.base import Known, Search, Stage, Task, require
from talweg.stages.local_fit import Fit
from talweg.stages.polish.faces import Faces, onto_faces

_BLIND = 2.5  # radii: a slope known no better than this may be why a step failed
_UNKNOWN = 5.0  # sides of the cube: a slope known no better than this has not been seen at all
_GOOD, _POOR, _WILD = 0.7, 0.1, 100  # a step's gain as a share of the one promised
_SHRINK_OF_RESIDUALS, _SHRINK_OF_VALUES = 0.7, 0.8  # a quadratic takes longer to learn a region
_SHRINK_IF_BLIND, _GROW, _WIDEST = 0.85, 2.0, 0.5
_PATIENCE_OF_RESIDUALS, _PATIENCE_OF_VALUES = 3, 4  # calls a parameter, in which a search must gain something
_SHAPE = 0.35  # the power of the Hessian; 0.5 would make its contours the region's
_WALL = 300  # times the usual steepness: a call beyond the region that is this steep says nothing about it
_RIVAL_PRECISION = 1e-3  # of its gap to the best value: a worse valley is not worth finishing
_CRAWL = 0.05  # of that gap: a search that gains less in some calls a parameter is given up
_AROUND = 0.35  # of a step: how far from its end the rest of a wide batch looks
_BEYOND_A_TREAD = 3  # times a step that left the value as it was
_MOST_NEIGHBOURS = 200
_FORGIVEN, _LUCK = 1.5, 5.0  # deviations of the noise, by which a step may rise and be taken, or not be held a miss
_CLEAR = 2.0  # times the noise, by which the model must rise across the region


@dataclass(frozen=True)
class Surrogate(Stage):
    """Steps within a trust region on a model fitted to the nearest known calls, its own or any other search's.

    The model is Gauss-Newton's where residuals are known, else a quadratic. As a rule a step costs one call. If it
    disappoints, the next call goes where the slope is least known. The region takes the shape of the valley.
    """

    radius: float = 0.2  # at the start, as a share of the cube's side
    alone: bool = False  # learn from its own calls only: others' would draw it to their end, to no proof

    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(0 < self.radius <= _WIDEST, "radius", self.radius, f"above 0 and at most {_WIDEST}")

    def search(self, task: Task) -> Search:
        """Returns True at a minimum, False if it stalls, and None if it gives up far above the best value."""
        return Walk(task, self.radius, alone=self.alone).run()


class Walk:
    """Offsets from the best ``point`` are measured as ``metric @ offset``; ``basis`` is that matrix's inverse."""

    def __init__(self, task: Task, radius: float, *, alone: bool, noise: float = 0.0) -> None:
        self.noise = noise  # in a value; for residuals, the sum of their variances
        self.task = replace(task, known=None) if alone else task
        self.radius, self.point, self.value = radius, task.start, task.start_value
        self.residuals = task.residuals(task.start) if task.residuals else None
        self.metric = self.basis = np.eye(task.dim)
        self.hessian = np.zeros((task.dim, task.dim))
        self.values = [self.value]  # the best so far, after each step
        self._settled: Known | None = None
        self._known = Known(task.start[None], np.array([self.value]), [self.residuals])
        self._failed, self._tread = np.empty((0, task.dim)), 0.0
        # Up to four workers are better filled with searches side by side, which cost no call more.
        self._batch = 1 if task.width <= 4 else task.width

    def run(self, least_radius: float = 0.0, most_steps: float = math.inf) -> Search:
        """It stalls, at the latest, at either of these limits."""
        task, missed, fresh, regrown = self.task, False, True, 0
        if self.residuals is None and (fit := self._fit()) and fit.reach > 2 * self.radius:
            yield from self._along_axes()
        for iteration in itertools.count():
            if self.radius < least_radius or len(self.values) * self._batch**0.7 > most_steps:
                return False
            if not self.value < math.inf or (fit := self._fit()) is None:
                return False
            task.record(iteration=iteration, current=self.point[None], current_value=self.value, radius=self.radius)
            step, blind = self._step(fit, self.radius), fit.reach > _BLIND * self.radius
            gain, above = _promise(fit, step), self.value - task.best_known
            rounding = max(1e-10 * abs(self.value), 1e-18 * float(np.abs(self.hessian).max()))
            enough = max(task.tolerance / 10, rounding, _RIVAL_PRECISION * above)
            unknown = fit.reach > (_UNKNOWN if self.residuals is not None else 2 * self.radius if fresh else math.inf)
            if unknown or (blind and (missed or gain <= enough)):
                yield from self._look(fit)
                missed = False
            elif gain > enough:
                missed, fresh = (yield from self._try(fit, step, gain, blind=blind)), False
            elif _promise(fit, self._step(fit, _WIDEST)) > 30 * enough and regrown < 2:
                self.radius, regrown = min(_WIDEST, 10 * self.radius), regrown + 1  # only the region held it back
                continue
            elif self._is_closed_in(fit, enough):
                return self._ending(fit, above, 30 * enough)
            else:
                self.radius *= 0.3
                continue
            if self.radius < 1e-9 or (self._crawls(above) and not unknown):
                return self._ending(fit, above, enough)
        return False

    @property
    def _deviation(self) -> float:
        if self.residuals is None:
            return self.noise
        return math.sqrt((4 * self.value + 2 * self.noise) * self.noise / self.residuals.size)

    def _height(self, fit: Fit) -> float:
        """The model's rise from the middle of the region to its rim, along a usual direction."""
        return float(np.median(np.abs(np.linalg.eigvalsh(fit.hessian)))) * self.radius**2 / 2

    def _is_closed_in(self, fit: Fit, enough: float) -> bool:
        """A model that promises nothing is believed once the region is too small for its errors to hide a gain."""
        height = float(np.abs(fit.hessian).max()) * self.radius**2
        return self.radius < 1e-7 or height < (3e3 if self.residuals is not None else 1e4) * enough

    def _crawls(self, above: float) -> bool:
        dim = self.task.dim
        patience = _PATIENCE_OF_VALUES * dim + 4 if self.residuals is None else _PATIENCE_OF_RESIDUALS * dim + 2
        steps = math.ceil(patience / min(self._batch, dim) ** 0.7)
        least = max(self.task.tolerance, 1e-7 * abs(self.value), _CRAWL * above)
        return len(self.values) > steps + dim // self._batch and bool(self.values[-steps] - self.values[-1] <= least)

    def _ending(self, fit: Fit, above: float, enough: float) -> bool | None:
        """Among steps and kinks a model promises more than there is; a stall within the tolerance is an end too."""
        left = _promise(fit, self._step(fit, max(100 * self.radius, 0.01)))
        if (
            left <= max(100 * self.task.tolerance, enough)
            and fit.hessian.any()
            and (self.value < self.values[0] or above <= 0)
        ):
            return True
        return None if above > self.values[-min(len(self.values), 6 * self.task.dim)] - self.value > 0 else False

    def _fit(self) -> Fit | None:
        task, dim = self.task, self.task.dim
        if task.known and (settled := task.known()) is not self._settled and len(settled.values):
            self._known = self._settled = settled  # it holds this search's own earlier calls too
        known = self._known
        offsets = (known.points - self.point) @ self.metric.T
        distances = np.einsum("ij,ij->i", offsets, offsets)
        count = 7 * dim if self.residuals is not None else min(2 * (dim + 1) * (dim + 2) // 3, 8 * dim) + 2
        near = _nearest(distances, min(count, max(_MOST_NEIGHBOURS, 2 * dim)), self.radius)
        if not near:
            return Fit(np.zeros(dim), np.zeros((dim, dim)), np.eye(dim)[0], math.inf)
        offsets, lengths = offsets[near], np.sqrt(distances[near])
        with np.errstate(all="ignore"):
            try:
                if self.residuals is None:
                    rises = known.values[near] - self.value
                    steepness = np.abs(rises) / (lengths + lengths**2 / self.radius)
                else:
                    rises = np.array([known.residuals[place] for place in near]) - self.residuals
                    steepness = np.sqrt(np.einsum("ij,ij->i", rises, rises)) / lengths
                usual = np.sort(steepness[: 2 * dim + 1])[min(len(near) - 1, dim + dim // 2)]
                if not (tame := (lengths < 1.2 * self.radius) | (steepness <= _WALL * usual) | (usual == 0)).all():
                    offsets, rises = offsets[tame], rises[tame]
                if self.residuals is None:
                    hessian = self.basis.T @ self.hessian @ self.basis
                    stale = np.abs(((offsets @ hessian) * offsets).sum(axis=1)).max() > _WALL * np.abs(rises).max()
                    fit = local_fit.of_values(offsets, rises, hessian * (not stale), self.radius)
                else:
                    fit = local_fit.of_residuals(offsets, rises, self.residuals, self.radius)
            except (np.linalg.LinAlgError, ValueError):  # overflow, or residuals of several lengths
                return None
            self.hessian = self.metric.T @ fit.hessian @ self.metric
        return fit if np.isfinite(self.hessian).all() and np.isfinite(fit.gradient).all() else None

    def _step(self, fit: Fit, radius: float) -> Array:
        faces = Faces(self.task, self.point)
        return local_fit.step_within(fit.gradient, fit.hessian, radius, faces.usage(self.basis), faces.slack)

    def _call(self, steps: Array, *, stepping: bool = False) -> Generator[Array, Array, Array]:
        points = self.task.project(onto_faces(self.point + steps @ self.basis.T))
        values = yield points
        worked = values < math.inf
        found = [self.task.residuals(point) if self.task.residuals else None for point in points[worked]]
        known = self._known
        self._known = Known(
            np.r_[known.points, points[worked]], np.r_[known.values, values[worked]], known.residuals + found
        )
        if not worked.all():
            self._failed = np.r_[self._failed[-30:], points[~worked]]
        if values.min() < self.value + _FORGIVEN * self._deviation * stepping:
            best = int(values[worked].argmin())
            self.point, self.value, self.residuals = points[worked][best], float(values.min()), found[best]
        self.values.append(min(self.values[-1], self.value))
        return values

    def _along_axes(self) -> Search:
        """A first look along each axis, towards the middle. It moves on at once from any point that is better."""
        axes = np.eye(self.task.dim) * self.radius * np.where(self.point < 0.5, 1, -1)
        for first in range(0, self.task.dim, self._batch):
            yield from self._call(axes[first : first + self._batch])

    def _look(self, fit: Fit) -> Search:
        """Call where the slope is least known."""
        step, clear = self._sideways(fit, fit.blind)
        values = yield from self._call(np.array([step, *self._others(fit, self._batch - 1)]))
        if not clear or (values[0] == math.inf and not self._sideways(fit, fit.blind)[1]):
            self.radius *= 0.6

    def _sideways(self, fit: Fit, direction: Array) -> tuple[Array, bool]:
        """A step either way: away from failures and faces, else downhill. Also whether it is clear of those."""
        points = self.task.project(self.point + np.outer([self.radius, -self.radius], self.basis @ direction))
        steps = (points - self.point) @ self.metric.T
        to_failures = np.linalg.norm((self._failed[:, None] - points) @ self.metric.T, axis=2).min(axis=0, initial=1)
        cramped = 2 * (to_failures < 0.3 * self.radius) + (np.abs(steps @ direction) < 0.3 * self.radius)
        side = int(np.lexsort((steps @ fit.gradient, cramped))[0])
        return steps[side], not cramped[side]

    def _others(self, fit: Fit, count: int) -> list[Array]:
        """Steps at right angles to the least known direction and to one another, to fill a batch."""
        if count <= 0:
            return []
        turn = np.linalg.qr(np.c_[fit.blind, self.task.rng.standard_normal((self.task.dim, self.task.dim))])[0].T
        return [self._sideways(fit, direction)[0] for direction in np.roll(turn, -1, axis=0)[:count]]

    def _try(self, fit: Fit, step: Array, gain: float, *, blind: bool) -> Generator[Array, Array, bool]:
        """Whether the step missed. A wide batch also tries other lengths, and looks around where it lands."""
        before, steps, around = self.value, [step], []
        if self._batch > 1:
            size = float(np.linalg.norm(step))
            steps += [
                self._step(fit, share * size)
                for share in (0.35, 2.5, 0.1, 0.65, 1.5, 5)[: max(1, self._batch // 5, self._batch - self.task.dim - 1)]
            ]
            around = self._others(fit, self._batch - len(steps))
            steps += [step + other * min(1, _AROUND * size / self.radius) for other in around]
        values = yield from self._call(np.array(steps), stepping=True)
        if (best := int(values[: len(steps) - len(around)].argmin())) and values[best] < before:
            step, gain = steps[best], max(_promise(fit, steps[best]), 1e-300)
        ratio, size = (before - min(values[best], before)) / gain, float(np.linalg.norm(step))
        shrink = _SHRINK_OF_VALUES if self.residuals is None else _SHRINK_OF_RESIDUALS
        if self.noise and values[0] < before + _LUCK * self._deviation and self._height(fit) < _CLEAR * self.noise:
            self.radius = min(_WIDEST, 1.1 * self.radius)  # in a smaller region the slopes would drown
        elif values[0] == before and self.residuals is None:  # on a tread of a staircase, nearer calls show nothing
            self._tread = min(_WIDEST, max(self._tread, _BEYOND_A_TREAD * size))
        elif values[0] - before > _WILD * gain and ratio <= 0:
            self.radius = min(self.radius, size) / 2
        elif ratio > _GOOD:
            self.radius = min(_WIDEST, max(shrink * self.radius, _GROW * size))
        elif ratio > _POOR:
            self.radius = max(size, shrink * self.radius)
        elif blind:
            self.radius *= _SHRINK_IF_BLIND
        else:
            self.radius = min(self.radius, 2 * size) * shrink
        self._tread *= 1 if self.value == before else 0.5
        self.radius = max(self.radius, self._tread)
        self._reshape()
        return bool(ratio <= _POOR) and self._batch == 1

    def _reshape(self) -> None:
        """Stretch the region part of the way to the model's own contours, at the same volume.

        Residuals can bend sharply where they matter little, so for them only the axes are scaled.
        """
        if self.residuals is not None:
            if (sizes := np.diag(self.hessian)).max() > 0:
                sizes = _balanced(np.maximum(sizes / sizes.max(), 1e-6) ** _SHAPE)
                scales = np.diag(self.metric) ** 0.7 * sizes**0.3
                self.metric, self.basis = np.diag(scales), np.diag(1 / scales)
            return
        sizes, axes = np.linalg.eigh(self.hessian)
        if (top := np.abs(sizes).max()) > 0:
            wanted = (axes * _balanced(np.maximum(np.abs(sizes) / top, 1e-8) ** (2 * _SHAPE))) @ axes.T
            sizes, axes = np.linalg.eigh(0.8 * self.metric.T @ self.metric + 0.2 * wanted)
            scales = _balanced(sizes) ** 0.5
            self.metric, self.basis = (axes * scales).T, axes / scales


def _balanced(sizes: Array) -> Array:
    return np.asarray(sizes / np.exp(np.log(sizes).mean()))


def _promise(fit: Fit, step: Array) -> float:
    return -float(fit.gradient @ step + step @ fit.hessian @ step / 2)


def _nearest(squares: Array, count: int, radius: float) -> list[int]:
    """The nearest calls but the point itself. Those where another search has closed in would crowd out the rest."""
    order = np.argsort(squares, kind="stable")
    distances = np.sqrt(squares[order])
    apart = np.diff(distances, prepend=0) > 1e-4 * np.minimum(distances, radius)
    # Calls along the axes are equally far, but not at one place.
    apart |= (distances > 0) & (np.abs(distances / radius - 1) < 1e-9)
    return list(order[apart & (distances > 1e-3 * radius)][:count].tolist())
