"""Standard errors and the J test of a minimum-distance estimate, and of one by GMM.

The residuals are ``R @ g`` for the gaps g, with ``R'R = W``. So the covariance of least squares is the usual sandwich,
and ``L @ R`` is the sensitivity of Andrews, Gentzkow and Shapiro (2017).
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker
from talweg.inference.findings import Response
from talweg.inference.intervals import hotelling
from talweg.inference.linear import deviations, times
from talweg.inference.robust import Kind, sandwiches
from talweg.inference.squares import LeastSquares
from talweg.inference.tolerances import TINY
from talweg.local.design import Calls
from talweg.objectives.answers import NOTHING
from talweg.objectives.dependence import Dependence
from talweg.objectives.gmm import Gmm, shares_of
from talweg.objectives.moments import Moments
from talweg.problem import Problem

_UNDERSTATED = 2  # the factor by which a sample understates the bias of its own weights, as simulations show


class MinimumDistance(LeastSquares):
    @property
    def sensitivity(self) -> Array:
        return times(self.influence, self.sampling.root)

    def final(self, problem: Problem, *, jumps: bool) -> tuple[Self, str]:
        """The one for the quoted errors, and how it allows for simulation. Moments that jump are simulated."""
        assert isinstance(problem.reading, Moments)
        ratio = problem.reading.simulation_ratio
        if problem.settings.draws or ratio == math.inf:
            return self, ""
        if ratio:
            return self, "given"
        if not jumps:
            return self, ""
        other = copy.copy(self)
        other.sampling = self.sampling.times(2)
        return other, "assumed"

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        sampling, textbook = self.sampling, self.sampling.spread(self.influence)
        kinds = {"sandwich": Kind.of(textbook)}
        if sampling.degrees < math.inf:
            kinds = self._for_the_weights({"robust": Kind.of(textbook, sampling.degrees)}) | kinds
        if sampling.se is not None:
            growth = np.abs(self.sensitivity) @ sampling.se / (deviations(textbook) + TINY)
            kinds["worst_case"] = Kind.of(textbook * growth * growth[:, None], sampling.degrees)
        return kinds

    def _for_the_weights(self, kinds: dict[str, Kind]) -> dict[str, Kind]:
        """Weights that were estimated add to the variance (Rao, 1967), the more so the larger the gaps.

        If the moments are skewed, they also bias the estimate (Altonji and Segal, 1996). That is added as an error,
        unless it exceeds the others: then the sample does not show its true size either.
        """
        sampling, (statistic, restrictions) = self.sampling, self._j_statistic()

        def widened(covariance: Array, degrees: Array) -> Kind:
            if sampling.is_optimal:
                left = max(sampling.degrees - restrictions, 0)
                covariance = covariance * (sampling.degrees + statistic) / (left or 1)
                degrees = np.minimum(degrees, left)
            if sampling.bias is not None:
                bias = _UNDERSTATED * restrictions / sampling.count * self.sensitivity @ sampling.bias
                degrees = degrees * (np.abs(bias) <= deviations(covariance)).all()
                covariance = covariance + np.outer(bias, bias)
            return Kind(covariance, degrees)

        return {name: widened(*kind) for name, kind in kinds.items()} if restrictions else kinds

    def _j_statistic(
        self,
        free: Sequence[Response] = (),
        fixed: Sequence[Response] = (),
        redrawn: Sequence[Response] = (),
        inside: Array = NOTHING,
    ) -> tuple[float, int]:
        count, known = self.sampling.count, len(fixed)
        jacobian = np.column_stack([self._slopes, *(response.outputs for response in (*free, *fixed))])[:count]
        jacobian = np.vstack([jacobian, np.eye(known, jacobian.shape[1], jacobian.shape[1] - known)])
        gaps = np.column_stack([self.sampling.residuals, *(r.outputs[:count] for r in redrawn), *inside])
        statistics, degrees = self.sampling.with_errors(self.noise, known).j_test(
            jacobian, np.pad(gaps, [(0, known), (0, 0)])
        )
        excess = max(statistics[1 : 1 + len(redrawn)].sum() - statistics[1 + len(redrawn) :].sum(), 0)
        return float(statistics[0] / (1 + excess / max(degrees, 1))), degrees

    def j_test(
        self, free: Sequence[Response], fixed: Sequence[Response], redrawn: Sequence[Response], inside: Array
    ) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value. With an estimated covariance it is Hotelling's T².

        What had the responses ``free`` was estimated too, and what had those ``fixed`` was estimated elsewhere. The
        statistic is divided by the factor by which the simulations that were ``redrawn`` show it to be too large.
        The sampling's covariance already has the outer products of the changes of the residuals that are ``inside``.
        """
        statistic, count = self._j_statistic(free, fixed, redrawn, inside)
        degrees = self.sampling.degrees if self.sampling.se is None else math.inf
        if not 0 < count <= degrees:
            return math.nan, 0, math.nan
        return statistic, count, hotelling(self._unbiased(statistic), count, degrees)

    def _unbiased(self, statistic: float) -> float:
        """As it would be with an unbiased estimate of the covariance."""
        return statistic


class GmmDistance(MinimumDistance):
    """Until it is final, the rows count as independent, so that the differences are alike for any groups or lags."""

    def final(self, problem: Problem, *, jumps: bool) -> tuple[Self, str]:
        reading = problem.reading
        assert isinstance(reading, Gmm)
        dependence, shares, is_optimal = problem.dependence, self.sampling.shares, reading.covariance is not None
        is_inverse = is_optimal and not reading.cut_short  # else J takes the form that holds under any weights
        omega = np.eye(self.sampling.count) if is_inverse else dependence.covariance_of_sum(shares)
        other, degrees = copy.copy(self), dependence.degrees(len(shares)) * dependence.balance
        other.sampling = dataclasses.replace(self.sampling, omega=omega, degrees=degrees, is_optimal=is_optimal)
        return other, ""

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        kinds = sandwiches(self._columns, self.sampling.shares @ self._influence.T, None, dependence)
        return self._for_the_weights(kinds) | {"sandwich": kinds["sandwich"]}

    def _unbiased(self, statistic: float) -> float:
        return statistic / (1 + 1 / self.sampling.degrees)

    def _rows(self, ask: Asker, offset: Array, miss: Array) -> Calls[Array | None]:
        if not ask.job.wants.rows:
            return None
        (shares,) = yield from ask(offset[None], read=lambda _, got: NOTHING if got.rows is None else shares_of(got))
        return shares @ self.sampling.root.T - self.sampling.shares if shares.size else None
