"""The default for a model whose draws cannot be fixed: descents find the valley, and a regression finds its bottom.

Calls are spread over an ellipsoid about the estimate, wide enough for the slopes to stand out of the noise and narrow
enough for a quadratic to fit. The estimate moves to the optimum of the fitted surface, and the ellipsoid with it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls.lanes import Lane, Track
from talweg.local.constants import LUCKY
from talweg.local.model import Curvature
from talweg.local.step import lowest
from talweg.objectives.answers import Wants
from talweg.search.candidates import Start
from talweg.search.context import Context, given
from talweg.search.surface import FARTHEST, ResidualSurface, Surface

METHOD = "averaging"
_RISE_IN_UNITS = 4  # χ² units at least: a solver's tolerance bends slopes over shorter steps, and does not average out
_FIRST_CAP, _WIDEST = 0.16, 0.25  # the ellipsoid's longest axis, in the cube
_MISFIT = 1.3  # the variance about the surface over that of the noise, above which the ellipsoid shrinks
_MIDDLE_SHARE = 0.2  # of the calls
_LONGEST_STEP = 1.5  # radii
_GAP_IN_TOLERANCES, _GAP_IN_DEVIATIONS = 5, 0.02  # the expected gap to the optimum at which it is precise enough
_FEWEST_CALLS = 20  # a parameter, before that is believed
_REACH = 4.0  # radii of the ellipsoid, within which a descent has arrived
_FRESH = 2  # the repeat under which each point gets draws of its own
_MANY_FAILURES = 0.3  # the share of its calls, above which it shrinks too
_SHRINK, _GROW = 0.85, 1.05
_JITTER = 0.1  # of the radius, so that no two calls coincide; those near the middle are as far from it
_INSIDE = 1e-6  # how far within the cube the ellipsoid's axes are measured
_MOST_CALLS = 3000  # in one regression


class Averaging:
    def __init__(self, context: Context) -> None:
        self._context, self._dim = context, context.dim
        self._centre = np.empty(0)  # of the ellipsoid, once a descent has ended
        self._working = self._centre  # the last one about which most calls worked
        self._cap, self._basis = _FIRST_CAP, np.eye(context.dim) * _FIRST_CAP / 4
        self._kind: type[Surface] = Surface
        self._output: Callable[[int], Any] = lambda entry: [context.ledger.scores[entry]]
        if context.problem.has_residuals:
            self._kind, self._output = ResidualSurface, context.ledger.residuals.get
        self._descents: list[Track] = []
        self._gap = math.inf  # by how much the estimate's expected value is likely to exceed the optimum's
        self._sampled = 0
        self._expected, self._deviation = math.inf, 0.0  # of the value at the estimate

    @property
    def is_precise(self) -> bool:
        enough = _GAP_IN_TOLERANCES * self._context.tolerance or _GAP_IN_DEVIATIONS * self._deviation
        return self._gap <= enough and self._sampled >= _FEWEST_CALLS * self._dim

    @property
    def _left(self) -> int:
        return max(0, self._limit - self._context.spent)

    def refine(self, share: int) -> None:
        """About the best end of a descent at first, and again whenever one ends clearly below the estimate."""
        context = self._context
        self._limit, self._descents = context.spent + share, [end for end in context.evidence.ends if end.done]
        best = min(context.evidence.ends, key=context.value)
        if not self._centre.size or (
            not best.joined and context.value(best) < self._expected - LUCKY * self._deviation
        ):
            self._centre, self._sampled = context.points([best.best])[0], 0
            self._working = self._centre
        self._average()

    def _average(self) -> None:
        context, dim = self._context, self._dim
        surface = None
        while self._left > 1 and not (context.stops_early and surface and self.is_precise):
            self._sample(min(self._left - 1, max(dim + 2, context.width, self._sampled // 12)))
            if (surface := self._regress(self._output)) is not None:
                self._move(surface)
        if surface is not None and self._left:
            self._conclude()

    def _sample(self, count: int) -> None:
        """Opposite pairs on the ellipsoid, and a few near its middle, which tell the level from the bend."""
        context, rng = self._context, self._context.generator(METHOD)[1]
        turns = [
            np.linalg.qr(rng.standard_normal((self._dim, self._dim)))[0] for _ in range(1 + count // self._dim // 2)
        ]
        z = np.vstack(turns)[: (count + 1) // 2] * np.where(
            rng.random(((count + 1) // 2, 1)) < _MIDDLE_SHARE, _JITTER, 1
        )
        z *= rng.uniform(1 - _JITTER, 1 + _JITTER, (len(z), 1))
        points = self._centre + np.stack([z, -z], axis=1).reshape(-1, self._dim)[:count] @ self._basis.T
        job = given(context.space.from_cube(points), wants=Wants(repeat=_FRESH))
        job.method = METHOD
        context.run("polish", [Lane([job], count)])
        self._sampled += count
        if job.done and (failed := np.isinf(job.answer)).mean() > _MANY_FAILURES:
            self._cap, self._basis = _SHRINK * self._cap, _SHRINK * self._basis
            self._centre = self._working if failed.all() else context.space.project(points[~failed]).mean(axis=0)
        else:
            self._working = self._centre

    def _nearby(self) -> tuple[Indices, Array]:
        """Only calls with draws of their own, once there are enough: the others may share theirs."""
        context, ledger = self._context, self._context.ledger
        entries = ledger.known()
        entries = entries[ledger.values(entries) < math.inf]
        fresh = entries[np.isin(entries, list(ledger.repeats - ledger.nudged))]
        entries = fresh if len(fresh) > 4 * self._dim else entries
        z = np.linalg.solve(self._basis, (context.points(entries) - self._centre).T).T
        distances = np.linalg.norm(z, axis=1)
        near = distances.argsort(kind="stable")[: min(_MOST_CALLS, (distances < FARTHEST).sum())]
        return entries[near], z[near]

    def _regress(self, output: Callable[[int], Any]) -> Surface | None:
        entries, z = self._nearby()
        return self._kind.fitted(z, np.array(list(map(output, entries.tolist())))) if len(z) > self._dim + 1 else None

    def _move(self, surface: Surface) -> None:
        context, z = self._context, np.zeros(self._dim)
        self._expected, self._deviation = surface.expected, surface.deviation
        rise, task = max(surface.clear_rise, _RISE_IN_UNITS * context.unit), context.task_at_best()
        for _ in range(surface.steps):
            gradient, hessian, spread = surface.quadratic(z)
            # A direction whose slope and bend are lost in the noise is followed only gently.
            sizes, axes = np.linalg.eigh(hessian)
            damped = (axes * (np.abs(sizes) + np.sqrt(np.maximum(np.diag(axes.T @ spread @ axes), 0)))) @ axes.T
            faces = task.faces(context.space.project((self._centre + self._basis @ z)[None])[0]).within(self._basis)
            room = max(0.1, _LONGEST_STEP - float(np.linalg.norm(z)))
            z = z + lowest(gradient, Curvature.of_matrix(damped), faces, room)[0]
        self._gap = float(np.trace(np.linalg.solve(damped, spread)) + z @ damped @ z) / 2
        self._centre = context.space.project((self._centre + self._basis @ z)[None])[0]
        self._cap = min(_WIDEST, self._cap * (_SHRINK if surface.misfit > _MISFIT else _GROW))
        inverse = np.linalg.inv(self._basis)
        wanted = (axes * np.abs(sizes) / (2 * rise)) @ axes.T + self._basis.T @ self._basis / self._cap**2
        sizes, axes = np.linalg.eigh(wanted)
        sizes, axes = np.linalg.eigh(inverse.T @ (axes * np.clip(sizes, 0.1, 30) ** 0.5) @ axes.T @ inverse)
        self._basis = axes / np.sqrt(sizes)

    def _conclude(self) -> None:
        """Call the estimate, so that it is an entry, and store what the regression about it shows."""
        context, ledger, evidence = self._context, self._context.ledger, self._context.evidence
        job = given(context.space.from_cube(self._centre[None]), wants=Wants(repeat=_FRESH))
        context.run("polish", [Lane([job], 1)])
        if not job.best or (surface := self._regress(self._output)) is None:
            return
        self._expected, self._deviation = surface.expected, surface.deviation
        _, hessian, spread = surface.quadratic(np.zeros(self._dim))
        inward, steps = np.clip(self._centre, _INSIDE, 1 - _INSIDE), (step := 1e-7) * self._basis.T
        axes = (context.space.from_cube(inward + steps) - context.space.from_cube(inward - steps)) / (2 * step)
        moves, of_level = np.linalg.pinv(hessian, hermitian=True) @ axes, surface.uncertainty[0, 0]
        found = {
            "row": ledger.row(job.best),
            "value": surface.expected,
            "value_se": surface.deviation * math.sqrt(of_level),
            "deviation": surface.deviation,
            "gap": self._gap,
            "isolated": surface.is_isolated,
            "axes": axes,
            "hessian": hessian,
            "covariance": moves.T @ spread @ moves,
        }
        if context.problem.has_residuals and (raw := self._regress(lambda entry: ledger.answer(entry).numbers)):
            found |= {
                "residuals": surface.level,
                "jacobian": surface.slopes.T,
                "numbers": raw.level,
                "slopes": raw.slopes.T,
            }
            found["residual_variances"] = of_level * surface.variances
        evidence.averaged, evidence.noise = found, self._deviation
        context.candidates.pin(Start(job.best, None))
        offsets = context.points([end.best for end in self._descents]) - self._centre
        for end, z in zip(self._descents, np.linalg.solve(self._basis, offsets.T).T, strict=True):
            if np.linalg.norm(z) <= _REACH:
                end.best, end.joined, end.converged = job.best, True, True
        evidence.count(self._descents)
