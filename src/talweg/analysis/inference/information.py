"""Standard errors of a maximum-likelihood estimate.

With H the Hessian of minus the log-likelihood and B the sum of the outer products of the
observations' scores, the three covariances are ``H^-1``, ``B^-1`` and ``H^-1 B H^-1``.

The outputs of a call are its value and then its terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from talweg.analysis.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, Response
from talweg.analysis.inference.ground import Asker
from talweg.arrays import Array
from talweg.local.design import Calls, differences
from talweg.local.model import Curvature


class Information:
    """Along the rows of ``axes`` the outputs have these ``slopes``, and the ``value`` this ``curvature``.

    ``step`` is the standard errors over which further slopes are to be taken.
    """

    def __init__(self, value: float, axes: Array, slopes: Array, curvature: Curvature, step: float) -> None:
        self._value, self._step, rising = value, step, curvature.sizes > 0
        turn = curvature.axes[:, rising] / np.sqrt(curvature.sizes[rising])
        self._axes, self._slopes = turn.T @ axes, slopes @ turn  # along these the Hessian is the identity
        self._falling = curvature.axes[:, ~rising].T @ axes

    def findings(self) -> Findings:
        axes, scores = self._axes, self._slopes[1:]
        covariances = {"hessian": axes.T @ axes}
        if len(scores) > len(axes) and np.isfinite(scores).all():
            outer = scores.T @ scores
            if len(outer) and np.linalg.cond(outer) < 1e10:
                covariances["outer_product"] = axes.T @ np.linalg.solve(outer, axes)
            covariances["sandwich"] = axes.T @ outer @ axes
        return Findings(covariances, {}, 0, -self._slopes[0] @ axes)

    def troubles(self, ask: Asker, flat: Array, exits: Array, *, rough: bool) -> Calls[list[tuple[Array, str]]]:
        yield from ()
        return [(axis, NO_OPTIMUM) for axis in self._falling] + [(axis, NOT_IDENTIFIED) for axis in flat]

    def j_test(self, responses: Sequence[Response], variances: Sequence[float] = ()) -> tuple[float, int]:
        return math.nan, 0

    def response(self, ask: Asker, offset: Array) -> Calls[Response | None]:
        """What becomes of the estimate when something that it held is changed: one step of Newton's method."""

        def call(steps: Array) -> Calls[Array]:
            return (yield from ask(offset + steps))[:, :1]

        (there,) = yield from call(0 * offset[None])
        if np.isnan(there[0]):
            return None
        gradient = (yield from differences(call, there, self._step * self._axes, ask.around.room)).slopes[:, 0]
        gradient = gradient / self._step
        cost = float(2 * (there[0] - self._value) - gradient @ gradient)
        return Response(-gradient @ self._axes, cost, np.empty(0)) if math.isfinite(cost) else None
