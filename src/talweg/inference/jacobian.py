"""The survey of a sum of squares, whose standard errors need the residuals' slopes."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import AlongAxes, Asker
from talweg.inference.distance import GmmDistance, MinimumDistance
from talweg.inference.findings import Findings
from talweg.inference.held import Method
from talweg.inference.linear import deviations, or_one, plus_diagonal
from talweg.inference.outputs import MomentOutputs, Outputs, moments_of, with_rows
from talweg.inference.sampling import Sampling
from talweg.inference.squares import LeastSquares, Regression
from talweg.inference.survey import SLOPES, Survey
from talweg.inference.tolerances import DIFFERENCED, SOLVED, UNSEEN
from talweg.local.design import Calls
from talweg.local.loss import Squares
from talweg.local.measure import Measure, Measurement
from talweg.local.model import LocalModel
from talweg.objectives.answers import NOTHING, Answer
from talweg.objectives.gmm import Gmm, shares_of
from talweg.objectives.moments import Moments
from talweg.search import shape
from talweg.search.context import Context

_TRUSTED = 0.2  # the gap between the standard errors that two halves of the stored calls give
_DRAWN_ANEW = 0.3  # of the simulation's variance: more noise than this shows that its draws are not fixed
_RECENT = 6  # calls a parameter, which the passes of wide differences take as a rule


class JacobianSurvey(Survey):
    _given = "jacobian"

    def __init__(self, context: Context, entry: int, stored: dict[str, Any], limit: int) -> None:
        super().__init__(context, entry, stored, limit)
        reading, moments = context.problem.reading, moments_of(context, entry)
        may_regress = context.dim > 0 and not context.space.discrete
        if moments and moments.exact.any():
            moments, may_regress = _with_exact(moments), False
        kind, reading = (MomentOutputs, moments) if moments else (Outputs, reading)
        self._outputs, residuals = kind(context, self._answer, reading), reading.score(self._answer)[1]
        assert residuals is not None
        self._estimator, self._sampling = _law(context, entry, moments, residuals)
        self._loss, self._unit, self._jumps = Squares(residuals.size), self._sampling.unit, False
        # The residuals' slopes along the cube, from the search's own calls.
        self._regressed = shape.regressed(context, self._unit, slice(None)) if may_regress else None

    def _prepare(self, ask: Asker) -> Calls[None]:
        def keep(row: Array, answer: Answer) -> Array:
            self._answer = self._answer._replace(jacobian=answer.jacobian)
            return NOTHING

        if self._context.problem.settings.jacobian and self._answer.jacobian is None and len(self._around.axes):
            yield from ask(self._beside(), SLOPES, keep)

    def _pace(self, signals: Array) -> Array:
        return np.array([self._sampling.pace(slope) for slope in signals])

    def _with_given(self, ground: AlongAxes, measure: Measure) -> Calls[Measurement | None]:
        slopes = self._outputs.slopes(self._answer)
        return None if slopes is None else (yield from measure.given(np.eye(ground.dim), slopes @ self._around.axes.T))

    def _with_slopes(self, axes: Array, slopes: Array) -> LeastSquares:
        return self._estimator(self._around, self._outputs.centre, self._sampling, axes, slopes, self._outputs.solved)

    def _method_for(self, model: LocalModel, found: Measurement) -> Method:
        return self._with_slopes(model.basis.T @ self._around.axes, model.jacobian)

    def _final(self, method: Method) -> tuple[Method, str]:
        if isinstance(method, MinimumDistance):
            return method.final(self._context.problem, jumps=self._jumps)
        return method, ""

    def _settle(self, ask: Asker, found: Measurement, findings: Findings, exits: Array) -> Calls[None]:
        """The moments that are no targets may be rough, whether or not the others are."""
        method = self._method
        assert isinstance(method, LeastSquares)
        # Smaller jumps are a solver's, or those of a simulation too large to matter.
        self._jumps = found.jump > UNSEEN * math.sqrt(self._unit) and not self._context.evidence.jitters
        if findings.rough:
            method.roughen(self._outputs.latest(_RECENT * (len(self._around.axes) + 2)))
        elif found.model.basis.size:
            allowed = 0.1 * method.output_errors() + SOLVED * np.abs(self._outputs.centre)
            if (np.abs(found.strays) > allowed)[self._loss.size :].any():
                self._keep(findings)
                yield from method.widen_others(ask)
        self._keep(findings)

    def _guide(self) -> Array | None:
        return self._along_axes(self._regressed)

    def _along_axes(self, slopes: Array | None) -> Array | None:
        """The outputs' slopes, from those of the residuals along the cube."""
        if slopes is None or not len(self._around.axes):
            return None
        around, space = self._around, self._context.space
        ends = space.to_cube(around.rows(DIFFERENCED * np.r_[around.axes, -around.axes]))
        found = np.full((self._outputs.centre.size, len(around.axes)), math.nan)
        found[: len(slopes)] = slopes @ np.subtract(*np.split(ends, 2)).T / (2 * DIFFERENCED)
        return found if found[: len(slopes)].any(axis=0).all() else None

    def from_stored_calls(self) -> None:
        """If two halves of the search's calls agree on the errors."""
        if self._findings or self._outputs.solved or self._regressed is None:
            return
        context, methods = self._context, []
        for slopes in (self._regressed, *(shape.regressed(context, self._unit, half) for half in np.s_[::2, 1::2])):
            if not (method := self._if_identified(self._along_axes(slopes))):
                return
            methods.append(method)
        found, *opinions = (method.findings() for method in methods)
        self._compare(found, opinions)
        if not found.notes and found.disagreement < _TRUSTED:
            found.rough, found.regressed = True, min(len(context.known().values), 12 * context.dim)
            self._method = methods[0]
            self._keep(found)

    def _from_regression(self, averaged: dict[str, Any]) -> Method | None:
        slopes = self._outputs.slopes(self._answer)
        if method := self._if_identified(None if slopes is None else slopes @ self._around.axes.T):
            method.noise = averaged["residual_variances"]
        return method

    def _if_identified(self, slopes: Array | None) -> LeastSquares | None:
        """Along a direction without slopes the formulas would give no error at all."""
        if slopes is None or not shape.is_full_rank(slopes[: self._loss.size]):
            return None
        return self._with_slopes(self._around.axes, slopes)


def _law(
    context: Context, entry: int, moments: Moments | None, residuals: Array
) -> tuple[type[LeastSquares], Sampling]:
    """The kind of estimator, and how its residuals err."""
    if not moments or moments.covariance is None:
        return Regression, Sampling.of_regression(residuals)
    if moments.priors:  # Laplace's: each residual, a prior's too, has the variance 1
        return LeastSquares, Sampling(residuals, np.ones(residuals.size))
    if isinstance(context.problem.reading, Gmm):
        shares = shares_of(with_rows(context, entry)) @ moments.root.T
        return GmmDistance, Sampling(residuals, shares.T @ shares, moments.root, shares=shares)
    sampling, averaged = Sampling.of_targets(residuals, moments), context.evidence.averaged
    if context.problem.settings.draws or not moments.simulation_ratio:
        return MinimumDistance, sampling
    if "residual_variances" in averaged:
        of_one_call = averaged["residual_variances"].mean() * (averaged["deviation"] / averaged["value_se"]) ** 2
        if not of_one_call < _DRAWN_ANEW * sampling.unit / moments.simulation_ratio:  # they have been averaged out
            return MinimumDistance, sampling
    return MinimumDistance, sampling.times(1 + 1 / moments.simulation_ratio)


def _with_exact(moments: Moments) -> Moments:
    """With a residual for each exact target, of a size like that of the others. Its weight changes no result."""
    assert moments.covariance is not None
    unit, errors = Sampling.of_targets(moments.targets, moments).unit or 1, deviations(moments.covariance)
    errors = np.where(errors > 0, errors, 0.01 * or_one(np.abs(moments.targets)))
    return dataclasses.replace(moments, root=plus_diagonal(moments.root, moments.exact * math.sqrt(unit) / errors))
