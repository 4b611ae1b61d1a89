"""The survey of a scalar objective, whose standard errors, if it is a likelihood, need its curvature."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.precision import looks_single
from talweg.inference.calling import AlongAxes, Asker
from talweg.inference.findings import Findings
from talweg.inference.held import Method
from talweg.inference.information import Information, Laplace
from talweg.inference.outputs import TERMS_AGAIN, TermOutputs
from talweg.inference.survey import SLOPES, Survey
from talweg.inference.tolerances import FINE, SOLVED, UNSEEN, tiny_step
from talweg.local.design import Calls, differences
from talweg.local.loss import Terms
from talweg.local.measure import Measure, Measurement
from talweg.local.model import Curvature, LocalModel
from talweg.objectives.answers import Answer
from talweg.search.context import Context

_NOISY_STEP = 4.0  # standard errors, for the slopes where something held has moved
_SCALED = 0.1  # a ratio above this may be chance, and matters little


class HessianSurvey(Survey):
    _given = "gradient"

    def __init__(self, context: Context, entry: int, stored: dict[str, Any], limit: int) -> None:
        super().__init__(context, entry, stored, limit)
        self._outputs = outputs = TermOutputs(context, self._answer, context.problem.reading)
        # An objective with no units gets some: a hundredth of a step across the cube, as it bends near the point.
        self._loss, self._unit = Terms(1 + outputs.terms), context.unit or 1e-4 * context.spread
        self._estimator = Laplace if context.problem.reading.priors else Information

    def _read(self, row: Array, answer: Answer) -> Array:
        outputs = self._outputs.of(answer)
        if self._ties.texts:
            outputs[0] += self._ties.term(row, answer)
        return outputs

    def _pace(self, signals: Array) -> Array:
        return np.asarray(np.sqrt(np.abs(signals[:, 0]) / (2 * self._unit)))

    def _prepare(self, ask: Asker) -> Calls[None]:
        """Where the call at the best point kept no terms, one beside it does, or else a repeat."""
        outputs, around, size = self._outputs, self._around, self._loss.size
        if (lacking := np.isnan(outputs.centre)).any() and (len(around.axes) or outputs.solved):
            call = ask(self._beside(), SLOPES) if len(around.axes) else ask(0 * around.centre[None], TERMS_AGAIN)
            outputs.centre = np.where(lacking, (yield from call)[0], outputs.centre)
        self._stored["single"] |= looks_single(outputs.centre[1:size])
        if size > 2 * around.centre.size and not self._context.problem.settings.gradient:
            self._stored["scale"] = yield from self._scale_of_terms(ask)
            self._unit = self._context.unit

    def _scale_of_terms(self, ask: Asker) -> Calls[float]:
        """By how much they have been scaled down, as when they are divided by their number; 1 if that does not show.

        A log-likelihood's scores have the variance that is its curvature. These are the measurement's own first calls.
        """
        around, terms = self._around, slice(1, self._loss.size)
        found = yield from differences(
            ask, self._outputs.centre, 5 * tiny_step(self._rounding) * around.axes, around.room
        )
        scores, bends = found.slopes[:, terms], found.bends[:, terms]
        telling = (np.linalg.norm(bends, axis=1) < UNSEEN * np.linalg.norm(scores, axis=1)) & (found.bends[:, 0] > 0)
        ratios = np.square(scores[telling]).sum(axis=1) / found.bends[telling, 0]
        return float(ratios.max()) if 0 < ratios.max(initial=0) < _SCALED else 1.0

    def _with_given(self, ground: AlongAxes, measure: Measure) -> Calls[Measurement | None]:
        """A gradient gives the Hessian for two calls a parameter."""
        if self._around.curved:
            return None
        axes, dim, sign = self._around.axes, ground.dim, self._context.ledger.sign

        def read(row: Array, answer: Answer) -> Array:
            gradient = np.full(dim, math.nan) if answer.gradient is None else sign * axes @ answer.gradient
            return np.concatenate([self._read(row, answer), gradient])

        def call(steps: Array) -> Calls[Array]:
            return ground.ask(steps @ axes, SLOPES, read)

        # A plain objective needs only the signs of its curvature, for which forward differences will do.
        steps = np.eye(dim) * ground.rounding ** (1 / (2 + (central := bool(self._context.unit))))
        centre = read(self._around.centre, self._answer)
        centre[:-dim] = ground.centre
        if np.isnan(centre[-1]):
            centre[-dim:] = (yield from ground.ask(self._beside(), SLOPES, read))[0, -dim:]
        found = yield from differences(call, centre, steps, ground.room, central=central)
        slopes = found.slopes / steps[0, 0]
        slopes[:, 0], hessian = centre[-dim:], slopes[:, -dim:]
        if not np.isfinite(hessian).all():
            return None
        bent = found._replace(changes=found.changes[..., :-dim]) if central else None
        return (yield from measure.given(np.eye(dim), slopes[:, :-dim].T, (hessian + hessian.T) / 2, bent))

    def _method_for(self, model: LocalModel, found: Measurement) -> Method:
        axes, step = model.basis.T @ self._around.axes, max(found.window, FINE)
        if self._fine:
            model = _with_sharp_scores(model, self._fine, slice(1, self._loss.size))
        return self._estimator.of(model, axes, found.roots, self._outputs.solved, step, self._stored["scale"])

    def _settle(self, ask: Asker, found: Measurement, findings: Findings, exits: Array) -> Calls[None]:
        """A bound pins a parameter only if the value rises on leaving it."""
        yield from ()
        self._keep(findings)
        self.isolated &= bool((self._loss.gradient(found.model.outputs, exits.T) > SOLVED * self._unit).all())

    def _from_regression(self, averaged: dict[str, Any]) -> Method | None:
        axes, centre = self._around.axes, self._outputs.centre
        back = axes @ np.linalg.pinv(averaged["axes"])
        curvature = Curvature.of_matrix(back @ averaged["hessian"] @ back.T)
        if not (curvature.sizes > 0).all() or self._outputs.solved:
            return None
        slopes = np.full((centre.size, len(axes)), math.nan)  # of the terms; the value is level
        slopes[0] = 0
        model = LocalModel(self._loss, centre, np.eye(len(axes)), slopes, curvature)
        return self._estimator.of(model, axes, slopes, 0, _NOISY_STEP, 1.0)


def _with_sharp_scores(wide: LocalModel, fine: LocalModel, terms: slice) -> LocalModel:
    """Wide steps blunt the slope of each term that has a kink within them, and so understate the scores' variance.

    Tiny steps do not, but they miss jumps and magnify noise. So theirs are taken if they are steeper, and much alike.
    """
    slopes = wide.jacobian.copy()
    blunt, sharp = slopes[terms], fine.rebased(wide.basis).jacobian[terms]
    if 2 * np.linalg.norm(sharp - blunt) < np.linalg.norm(blunt) < np.linalg.norm(sharp):
        slopes[terms] = sharp
    return dataclasses.replace(wide, jacobian=slopes)
