"""Standard errors of an estimate that minimises a sum of squared residuals.

With J the residuals' Jacobian and Omega their covariance, the estimate moves by ``-L @ dr`` for
``L = (J'J)^-1 J'``, so its covariance is ``L Omega L'``. For moments the residuals are ``R @ g`` with
``R'R = W``, which makes this the usual sandwich, and ``L @ R`` is the sensitivity of Andrews,
Gentzkow and Shapiro (2017). For a regression Omega is ``s^2 I``, which gives the classical formula.

The outputs of a call are its residuals and then, for moments, all the numbers that the model returned.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from talweg.analysis.inference.findings import NOT_IDENTIFIED, SINGULAR, Findings, Response, noted
from talweg.analysis.inference.ground import Asker
from talweg.analysis.inference.neighbourhood import Neighbourhood
from talweg.analysis.inference.sampling import Sampling, times
from talweg.arrays import Array
from talweg.local.design import Calls, differences

_LIKELY = (0.5, 2.0)  # standard errors between which another sample's estimate would lie, as a rule
_WINDOW = 3.0  # standard errors over which a rough moment that is no target gets its slope


class Sandwich:
    """The outputs are ``centre`` at the best point, and have these ``slopes`` along the rows of ``axes``."""

    def __init__(self, around: Neighbourhood, centre: Array, sampling: Sampling, axes: Array, slopes: Array) -> None:
        self._around, self._centre, self._sampling, self._head = around, centre, sampling, slice(sampling.count)
        lengths = np.linalg.norm(slopes[self._head], axis=0)
        self._axes, self._slopes = axes / lengths[:, None], slopes / lengths
        self._influence = sampling.influence(self._slopes[self._head])  # how each residual moves the estimate
        self._covariance = sampling.spread(self._influence, len(axes))  # of the estimate, along the axes
        self.noise = np.zeros(sampling.count)  # the variances of the residuals at the centre, if they are estimates

    def findings(self) -> Findings:
        sampling, influence, rank = self._sampling, self._axes.T @ self._influence, len(self._axes)
        covariance, shift = sampling.spread(influence, rank), -influence @ sampling.residuals
        found = Findings({"classical" if sampling.root is None else "sandwich": covariance}, {}, 0, shift)
        # By these slopes the gaps could be closed, but only far beyond a range that is less than a standard error.
        ranges = self._around.ranges
        beyond = np.where(found.errors > ranges, np.minimum(2 * found.errors, 100 * ranges), 100 * ranges)
        found.notes = noted(np.abs(shift) > beyond, SINGULAR)
        found.output_errors = self._output_errors(self._slopes)
        if sampling.root is None:
            found.degrees = sampling.count - rank
        else:
            found.sensitivity, found.j_test = times(influence, sampling.root), self.j_test(())
        if sampling.se is not None and found.sensitivity is not None:
            found.worst_case = np.abs(found.sensitivity) @ sampling.se
        return found

    def _output_errors(self, slopes: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(((slopes @ self._covariance) * slopes).sum(axis=1), 0)))

    def troubles(self, ask: Asker, flat: Array, exits: Array, *, rough: bool) -> Calls[list[tuple[Array, str]]]:
        """The ``flat`` directions, and the moves off a bound that others can undo, given the ``exits``' slopes.

        Along a ridge, other moves undo the residuals' bend too. If they cannot, the optimum is isolated: the top of a
        hump that falls short of its target, say.
        """
        around, jacobian, residuals = self._around, self._slopes[self._head], self._sampling.residuals
        steps = flat * (0.2 if rough else 0.02) / np.abs(flat / around.units).max(axis=1, keepdims=True)
        found = yield from differences(ask, self._centre, steps, around.room)
        troubles, fitting = [], np.linalg.pinv(jacobian)
        for axis, bend in zip(flat, found.bends[:, self._head] * found.taken[:, None] ** 2, strict=True):
            rest = bend - jacobian @ (fitting @ bend)
            undone = np.linalg.norm(rest) <= 0.02 * np.linalg.norm(bend) + 1e-12 * (1 + np.linalg.norm(residuals))
            troubles.append((axis, NOT_IDENTIFIED if undone or (rough and self._sampling.pace(rest) < 3) else SINGULAR))
        for leaving, slope in zip(around.exits, exits[:, self._head], strict=True):
            if np.linalg.norm(jacobian @ (undoing := fitting @ slope) - slope) < 1e-6 * np.linalg.norm(slope):
                troubles += [(leaving, NOT_IDENTIFIED), (undoing @ self._axes, NOT_IDENTIFIED)]
        return troubles

    def widen_others(self, ask: Asker, findings: Findings) -> Calls[None]:
        """Where the targets' moments are smooth and some others are not, those get their slopes over wide steps."""
        variances, turn = np.linalg.eigh(self._covariance)
        moves = _WINDOW * (turn * np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))).T
        found = yield from differences(ask, self._centre, moves @ self._axes, self._around.room)
        errors = self._output_errors(wide := np.linalg.lstsq(moves, np.nan_to_num(found.slopes))[0].T)
        rough = ~np.isclose(errors, findings.output_errors, rtol=0.05, atol=0) & np.isfinite(found.slopes).all(axis=0)
        rough[self._head] = False
        self._slopes[rough], findings.output_errors[rough] = wide[rough], errors[rough]

    def roughen(self, findings: Findings, changes: Array) -> None:
        """Add to the outputs' errors what no slope explains of their ``changes`` at calls a standard error or so away.

        A moment with teeth varies from sample to sample by their height too.
        """
        moves = changes[:, self._head] @ self._influence.T
        precision = np.linalg.pinv(self._covariance)
        distances = np.sqrt(np.maximum(((moves @ precision) * moves).sum(axis=1), 0))
        if (near := (distances > _LIKELY[0]) & (distances < _LIKELY[1])).any():
            squares = np.square(changes[near] - moves[near] @ self._slopes.T).mean(axis=0)
            findings.output_errors = np.sqrt(findings.output_errors**2 + np.nan_to_num(squares))

    def j_test(self, responses: Sequence[Response], variances: Sequence[float] = ()) -> tuple[float, int]:
        """The J test, if what had these ``responses`` was estimated too: the last elsewhere, with ``variances``."""
        jacobian = np.column_stack([self._slopes, *(response.outputs for response in responses)])[self._head]
        known = np.eye(jacobian.shape[1])[jacobian.shape[1] - len(variances) :]
        sampling = self._sampling.with_noise(self.noise).with_targets(np.array(variances))
        return sampling.j_test(np.vstack([jacobian, known]))

    def response(self, ask: Asker, offset: Array) -> Calls[Response | None]:
        """What becomes of the estimate when something that it held is changed."""
        (outputs,) = yield from ask(offset[None])
        if np.isnan(change := outputs - self._centre)[self._head].any():
            return None
        move = -self._influence @ change[self._head]
        left = change + self._slopes @ move
        miss, cost = left[self._head], 0.0
        if np.linalg.norm(miss) > 1e-6 * np.linalg.norm(change[self._head]):
            cost = self._sampling.pace(miss) ** 2 * float(1 + 2 * miss @ self._sampling.residuals / (miss @ miss))
        return Response(move @ self._axes, cost, left)
