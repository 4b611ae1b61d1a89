"""Standard errors of an estimate that minimises a sum of squared residuals.

With J the residuals' Jacobian and Omega their covariance, the estimate moves by ``-L @ dr`` for
``L = (J'J)^-1 J'``, so its covariance is ``L Omega L'``. For a regression Omega is ``s^2 I``, which gives the classical
formula. With priors, which are further residuals, it is the identity, which gives Laplace's.

The outputs of a call are its residuals and then, for moments, all the numbers that the model returned. The values
of the concentrated parameters come last.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker
from talweg.inference.findings import NOT_IDENTIFIED, SINGULAR, Findings, Response, joined, noted
from talweg.inference.linear import deviations, or_one
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.robust import Kind, sandwiches
from talweg.inference.sampling import Sampling
from talweg.inference.tolerances import DIFFERENCED, ROUNDING, WIDE
from talweg.local.design import Calls, differences
from talweg.objectives.dependence import Dependence

_LIKELY = (0.5, 2.0)  # standard errors between which another sample's estimate would lie, as a rule
_FAR = 100  # ranges of a parameter
_RIDGE, _ROUGH_RIDGE = 0.02, 0.2  # of the parameters' sizes: a step along a direction without slopes
_LEFT = 0.02  # of a bend: so little remains of one that other moves have undone


class LeastSquares:
    """The outputs are ``centre`` at the best point, and have these ``slopes`` along the rows of ``axes``."""

    lacks_scores = False
    released_kind = "robust"  # what is quoted for an estimate on a limit, if there is no corrected kind

    def __init__(
        self, around: Neighbourhood, centre: Array, sampling: Sampling, axes: Array, slopes: Array, solved: int
    ) -> None:
        self._around, self._centre, self.sampling, self._head = around, centre, sampling, slice(sampling.count)
        lengths = or_one(np.linalg.norm(slopes[self._head], axis=0))
        self.axes, self._slopes, self._solved = axes / lengths[:, None], slopes / lengths, solved
        self._influence = sampling.influence(self.jacobian)  # how each residual moves the estimate, along the axes
        self.noise = np.zeros(sampling.count)  # the variances of the residuals at the centre, if they are estimates
        self._scatter = np.zeros(centre.size)  # what no slope explains of each output's variance

    @property
    def jacobian(self) -> Array:
        return np.asarray(self._slopes[self._head])

    @property
    def _covariance(self) -> Array:
        """Of the estimate, along the axes."""
        return self.sampling.spread(self._influence)

    @property
    def _columns(self) -> Array:
        """How a joined row moves along each axis."""
        return joined(self.axes, self._slopes.T, self._solved).T

    @property
    def influence(self) -> Array:
        """How each residual moves a joined row."""
        return self._columns @ self._influence

    @property
    def inverse_hessian(self) -> Array:
        influence = self.influence
        return np.asarray(influence @ influence.T / 2)

    def extended(self, axes: Array, slopes: Array, instruments: Array | None = None) -> Self:
        """With further directions. If the model moves along them by itself, it keeps ``instruments' @ residuals`` 0."""
        both = np.vstack([self.axes, axes]), np.hstack([self._slopes, slopes])
        other = type(self)(self._around, self._centre, self.sampling, *both, self._solved)
        other.noise, other._scatter = self.noise, self._scatter
        if instruments is not None:
            jacobian = other.jacobian[:, len(self.axes) :]
            own = np.linalg.pinv(instruments.T @ jacobian) @ instruments.T
            other._influence = np.vstack([self._influence - self._influence @ jacobian @ own, own])
        return other

    def findings(self) -> Findings:
        sampling, influence = self.sampling, self.axes.T @ self._influence
        found = Findings(deviations(sampling.spread(influence)), -influence @ sampling.residuals)
        # By these slopes the gaps could be closed, but only far beyond a range that is less than a standard error.
        ranges = self._around.ranges
        beyond = np.where(found.errors > ranges, np.minimum(2 * found.errors, _FAR * ranges), _FAR * ranges)
        found.notes = noted(np.abs(found.shift) > beyond, SINGULAR)
        return found

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        """The default comes first."""
        return {"hessian": Kind.of(self.sampling.spread(self.influence))}

    def output_errors(self, slopes: Array | None = None) -> Array:
        slopes = self._slopes if slopes is None else slopes
        return np.asarray(np.sqrt(np.maximum(((slopes @ self._covariance) * slopes).sum(axis=1), 0) + self._scatter))

    def troubles(self, ask: Asker, flat: Array, exits: Array, *, rough: bool) -> Calls[list[tuple[Array, str]]]:
        """The ``flat`` directions, and the moves off a bound that others can undo, given the ``exits``' slopes.

        Along a ridge, other moves undo the residuals' bend too. If they cannot, the optimum is isolated: the top of a
        hump that falls short of its target, say.
        """
        around, jacobian, residuals = self._around, self.jacobian, self.sampling.residuals
        steps = flat * (_ROUGH_RIDGE if rough else _RIDGE) / np.abs(flat / around.units).max(axis=1, keepdims=True)
        found = yield from differences(ask, self._centre, steps, around.room)
        troubles, fitting = [], np.linalg.pinv(jacobian)
        for axis, bend in zip(flat, found.bends[:, self._head] * found.taken[:, None] ** 2, strict=True):
            rest = bend - jacobian @ (fitting @ bend)
            undone = np.linalg.norm(rest) <= _LEFT * np.linalg.norm(bend) + ROUNDING * (1 + np.linalg.norm(residuals))
            is_hidden = rough and self.sampling.pace(rest) < WIDE
            troubles.append((axis, NOT_IDENTIFIED if undone or is_hidden else SINGULAR))
        for leaving, slope in zip(around.exits, exits[:, self._head], strict=True):
            if np.linalg.norm(jacobian @ (undoing := fitting @ slope) - slope) < DIFFERENCED * np.linalg.norm(slope):
                troubles += [(leaving, NOT_IDENTIFIED), (undoing @ self.axes, NOT_IDENTIFIED)]
        return troubles

    def widen_others(self, ask: Asker) -> Calls[None]:
        """Where the targets' moments are smooth and some others are not, those get their slopes over wide steps."""
        variances, turn = np.linalg.eigh(self._covariance)
        moves = WIDE * (turn * np.sqrt(np.maximum(variances, ROUNDING * variances[-1]))).T
        found = yield from differences(ask, self._centre, moves @ self.axes, self._around.room)
        errors = self.output_errors(wide := np.linalg.lstsq(moves, np.nan_to_num(found.slopes))[0].T)
        rough = ~np.isclose(errors, self.output_errors(), rtol=0.05, atol=0) & np.isfinite(found.slopes).all(axis=0)
        rough[self._head] = False
        self._slopes[rough] = wide[rough]

    def roughen(self, changes: Array) -> None:
        """Add to the outputs' errors what no slope explains of their ``changes`` at calls a standard error or so away.

        A moment with teeth varies from sample to sample by their height too.
        """
        moves = changes[:, self._head] @ self._influence.T
        precision = np.linalg.pinv(self._covariance)
        distances = np.sqrt(np.maximum(((moves @ precision) * moves).sum(axis=1), 0))
        near = (distances > _LIKELY[0]) & (distances < _LIKELY[1])
        misses = changes[near] - moves[near] @ self._slopes.T
        self._scatter = np.nan_to_num(np.square(misses).sum(axis=0) / max(near.sum(), 1))

    def response(self, ask: Asker, offset: Array) -> Calls[Response | None]:
        """What becomes of the estimate when something that it held is changed."""
        (outputs,) = yield from ask(offset[None])
        if np.isnan(change := outputs - self._centre)[self._head].any():
            return None
        move = -self._influence @ change[self._head]
        left = change + self._slopes @ move
        miss, cost = left[self._head], 0.0
        if np.linalg.norm(miss) > DIFFERENCED * np.linalg.norm(change[self._head]):
            cost = self.sampling.pace(miss) ** 2 * float(1 + 2 * miss @ self.sampling.residuals / (miss @ miss))
        rows = yield from self._rows(ask, offset, miss)
        return Response(joined(move @ self.axes, left, self._solved), cost, left, rows)

    def _rows(self, ask: Asker, offset: Array, miss: Array) -> Calls[Array | None]:
        """Of a response that changes the residuals by ``miss``, if there are observations."""
        yield from ()
        return None

    def moves(self, rows: Array) -> Array:
        """How the estimate moves with each of the ``rows`` of a response."""
        return rows @ self.influence.T


class Regression(LeastSquares):
    """Each residual is an observation."""

    def __init__(
        self, around: Neighbourhood, centre: Array, sampling: Sampling, axes: Array, slopes: Array, solved: int
    ) -> None:
        super().__init__(around, centre, Sampling.of_regression(sampling.residuals, len(axes)), axes, slopes, solved)

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        sampling, influence, rank = self.sampling, self.influence, len(self.axes)
        classical = {"classical": Kind.of(sampling.spread(influence), sampling.count - rank)}
        if sampling.count <= max(rank, 1):
            return classical
        basis = np.linalg.qr(self.jacobian)[0]
        return sandwiches(influence @ basis, basis * sampling.residuals[:, None], basis, dependence) | classical

    def _rows(self, ask: Asker, offset: Array, miss: Array) -> Calls[Array | None]:
        yield from ()
        return miss[:, None]

    def moves(self, rows: Array) -> Array:
        return rows * self.influence.T
