"""Standard errors of an estimate that minimises a sum of squared residuals.

With J the residuals' Jacobian and Omega their covariance, the estimate moves by ``-L @ dr`` for
``L = (J'J)^-1 J'``, so its covariance is ``L Omega L'``. For moments the residuals are ``R @ g`` with
``R'R = W``, which makes this the usual sandwich, and ``L @ R`` is the sensitivity of Andrews,
Gentzkow and Shapiro (2017). For a regression Omega is ``s^2 I``, which gives the classical formula.

The outputs of a call are its residuals and then, for moments, all the numbers that the model returned. The values
of the concentrated parameters come last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker
from talweg.inference.findings import NOT_IDENTIFIED, SINGULAR, Findings, Response, deviations, joined, noted
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.robust import Kind, sandwiches
from talweg.inference.sampling import Sampling, times
from talweg.local.design import Calls, differences
from talweg.objectives.answers import NOTHING
from talweg.objectives.dependence import Dependence
from talweg.objectives.gmm import shares_of

_LIKELY = (0.5, 2.0)  # standard errors between which another sample's estimate would lie, as a rule
_UNDERSTATED = 2  # the factor by which a sample understates the bias of its own weights, as simulations show
_WINDOW = 3.0  # standard errors over which a rough moment that is no target gets its slope


class Sandwich:
    """The outputs are ``centre`` at the best point, and have these ``slopes`` along the rows of ``axes``."""

    def __init__(
        self, around: Neighbourhood, centre: Array, sampling: Sampling, axes: Array, slopes: Array, solved: int
    ) -> None:
        self._around, self._centre, self.sampling, self._head = around, centre, sampling, slice(sampling.count)
        lengths = np.linalg.norm(slopes[self._head], axis=0)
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
        return self.sampling.spread(self._influence, len(self.axes))

    @property
    def _columns(self) -> Array:
        """How a joined row moves along each axis."""
        return joined(self.axes, self._slopes.T, self._solved).T

    def extended(self, axes: Array, slopes: Array, instruments: Array | None = None) -> Sandwich:
        """With further directions. If the model moves along them by itself, it keeps ``instruments' @ residuals`` 0."""
        both = np.vstack([self.axes, axes]), np.hstack([self._slopes, slopes])
        other = Sandwich(self._around, self._centre, self.sampling, *both, self._solved)
        other.noise, other._scatter = self.noise, self._scatter
        if instruments is not None:
            jacobian = other.jacobian[:, len(self.axes) :]
            own = np.linalg.pinv(instruments.T @ jacobian) @ instruments.T
            other._influence = np.vstack([self._influence - self._influence @ jacobian @ own, own])
        return other

    @property
    def inverse_hessian(self) -> Array:
        influence = self._columns @ self._influence
        return np.asarray(influence @ influence.T / 2)

    @property
    def sensitivity(self) -> Array | None:
        root = self.sampling.root
        return None if root is None else times(self._columns @ self._influence, root)

    def findings(self) -> Findings:
        sampling, influence = self.sampling, self.axes.T @ self._influence
        found = Findings(deviations(sampling.spread(influence, len(self.axes))), -influence @ sampling.residuals)
        # By these slopes the gaps could be closed, but only far beyond a range that is less than a standard error.
        ranges = self._around.ranges
        beyond = np.where(found.errors > ranges, np.minimum(2 * found.errors, 100 * ranges), 100 * ranges)
        found.notes = noted(np.abs(found.shift) > beyond, SINGULAR)
        return found

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        """The default comes first."""
        sampling, influence, rank = self.sampling, self._columns @ self._influence, len(self.axes)
        textbook = sampling.spread(influence, rank)
        if sampling.omega is None:
            basis = np.linalg.qr(self.jacobian)[0]
            scores, is_sample = basis * sampling.residuals[:, None], sampling.count > max(rank, 1)
            filled = sandwiches(influence @ basis, scores, basis, dependence) if is_sample else {}
            return filled | {"classical": Kind.of(textbook, sampling.count - rank)}
        if sampling.shares is not None:
            kinds = sandwiches(self._columns, sampling.shares @ self._influence.T, None, dependence)
        else:
            kinds = {"robust": Kind.of(textbook, sampling.degrees)} if sampling.degrees < math.inf else {}
            kinds["sandwich"] = Kind.of(textbook)
        if sampling.degrees < math.inf and (test := self.j_test())[1]:
            kinds |= {name: self._for_the_weights(kinds[name], *test) for name in kinds.keys() - {"sandwich"}}
        if sampling.se is not None and (sensitivity := self.sensitivity) is not None:
            growth = np.abs(sensitivity) @ sampling.se / (deviations(textbook) + 1e-300)
            kinds["worst_case"] = Kind.of(textbook * growth * growth[:, None], sampling.degrees)
        return kinds

    def _for_the_weights(self, kind: Kind, statistic: float, restrictions: int) -> Kind:
        """Weights that were estimated add to the variance (Rao, 1967), the more so the larger the gaps.

        If the moments are skewed, they also bias the estimate (Altonji and Segal, 1996). That is added as an error,
        unless it exceeds the others: then the sample does not show its true size either.
        """
        sampling, (covariance, degrees) = self.sampling, kind
        if sampling.is_optimal:
            left = max(sampling.degrees - restrictions, 0)
            covariance, degrees = covariance * (sampling.degrees + statistic) / (left or 1), np.minimum(degrees, left)
        if sampling.bias is not None and (sensitivity := self.sensitivity) is not None:
            bias = _UNDERSTATED * restrictions / sampling.count * sensitivity @ sampling.bias
            degrees = degrees * (np.abs(bias) <= deviations(covariance)).all()
            covariance = covariance + np.outer(bias, bias)
        return Kind(covariance, degrees)

    def output_errors(self, slopes: Array | None = None) -> Array:
        slopes = self._slopes if slopes is None else slopes
        return np.asarray(np.sqrt(np.maximum(((slopes @ self._covariance) * slopes).sum(axis=1), 0) + self._scatter))

    def troubles(self, ask: Asker, flat: Array, exits: Array, *, rough: bool) -> Calls[list[tuple[Array, str]]]:
        """The ``flat`` directions, and the moves off a bound that others can undo, given the ``exits``' slopes.

        Along a ridge, other moves undo the residuals' bend too. If they cannot, the optimum is isolated: the top of a
        hump that falls short of its target, say.
        """
        around, jacobian, residuals = self._around, self._slopes[self._head], self.sampling.residuals
        steps = flat * (0.2 if rough else 0.02) / np.abs(flat / around.units).max(axis=1, keepdims=True)
        found = yield from differences(ask, self._centre, steps, around.room)
        troubles, fitting = [], np.linalg.pinv(jacobian)
        for axis, bend in zip(flat, found.bends[:, self._head] * found.taken[:, None] ** 2, strict=True):
            rest = bend - jacobian @ (fitting @ bend)
            undone = np.linalg.norm(rest) <= 0.02 * np.linalg.norm(bend) + 1e-12 * (1 + np.linalg.norm(residuals))
            troubles.append((axis, NOT_IDENTIFIED if undone or (rough and self.sampling.pace(rest) < 3) else SINGULAR))
        for leaving, slope in zip(around.exits, exits[:, self._head], strict=True):
            if np.linalg.norm(jacobian @ (undoing := fitting @ slope) - slope) < 1e-6 * np.linalg.norm(slope):
                troubles += [(leaving, NOT_IDENTIFIED), (undoing @ self.axes, NOT_IDENTIFIED)]
        return troubles

    def widen_others(self, ask: Asker) -> Calls[None]:
        """Where the targets' moments are smooth and some others are not, those get their slopes over wide steps."""
        variances, turn = np.linalg.eigh(self._covariance)
        moves = _WINDOW * (turn * np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))).T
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
        if (near := (distances > _LIKELY[0]) & (distances < _LIKELY[1])).any():
            self._scatter = np.nan_to_num(np.square(changes[near] - moves[near] @ self._slopes.T).mean(axis=0))

    def j_test(
        self,
        counted: Sequence[Response] = (),
        variances: Sequence[float] = (),
        redrawn: Sequence[Response] = (),
        inside: Sequence[Array] = (),
    ) -> tuple[float, int]:
        """The J test, if what had the responses ``counted`` was estimated too: the last elsewhere, with ``variances``.

        The statistic is divided by the factor by which the simulations that were ``redrawn`` show it to be too large.
        The sampling's covariance already has the outer products of the changes of the residuals that are ``inside``.
        """
        jacobian = np.column_stack([self._slopes, *(response.outputs for response in counted)])[self._head]
        known = np.eye(jacobian.shape[1])[jacobian.shape[1] - len(variances) :]
        sampling = self.sampling.with_noise(self.noise).with_targets(np.array(variances))
        changes = [*(response.outputs[self._head] for response in redrawn), *inside]
        gaps = np.zeros((sampling.count, 1 + len(changes)))
        gaps[:, 0], gaps[self._head, 1:] = sampling.residuals, np.array(changes).T
        statistics, degrees = sampling.j_test(np.vstack([jacobian, known]), gaps)
        excess = max(statistics[1 : 1 + len(redrawn)].sum() - statistics[1 + len(redrawn) :].sum(), 0)
        return (float(statistics[0] / (1 + excess / degrees)) if degrees else math.nan), degrees

    def response(self, ask: Asker, offset: Array) -> Calls[Response | None]:
        """What becomes of the estimate when something that it held is changed."""
        (outputs,) = yield from ask(offset[None])
        if np.isnan(change := outputs - self._centre)[self._head].any():
            return None
        move = -self._influence @ change[self._head]
        left = change + self._slopes @ move
        miss, cost = left[self._head], 0.0
        if np.linalg.norm(miss) > 1e-6 * np.linalg.norm(change[self._head]):
            cost = self.sampling.pace(miss) ** 2 * float(1 + 2 * miss @ self.sampling.residuals / (miss @ miss))
        rows = miss[:, None] if self.sampling.omega is None else None
        if self.sampling.shares is not None and self.sampling.root is not None and ask.job.wants.rows:
            (shares,) = yield from ask(
                offset[None], read=lambda _, got: NOTHING if got.rows is None else shares_of(got)
            )
            rows = shares @ self.sampling.root.T - self.sampling.shares if shares.size else None
        return Response(joined(move @ self.axes, left, self._solved), cost, left, rows)

    def moves(self, rows: Array) -> Array:
        """How the estimate moves with each of the ``rows`` of a response."""
        influence = (self._columns @ self._influence).T
        return np.asarray(rows * influence if self.sampling.omega is None else rows @ influence)
