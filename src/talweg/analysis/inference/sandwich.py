"""Standard errors of an estimate that minimises a sum of squared residuals.

With J the residuals' Jacobian and Omega their covariance, the estimate moves by ``-L @ dr`` for
``L = (J'J)^-1 J'``, so its covariance is ``L Omega L'``. For moments the residuals are ``R @ g`` with
``R'R = W``, which makes this the usual sandwich, and ``L @ R`` is the sensitivity of Andrews,
Gentzkow and Shapiro (2017). For a regression Omega is ``s^2 I``, which gives the classical formula.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from talweg.analysis.inference.findings import (
    CRAMPED,
    NOT_IDENTIFIED,
    SINGULAR,
    UNSTABLE,
    Findings,
    deviations,
    involved,
    noted,
)
from talweg.analysis.inference.neighbourhood import Neighbourhood, Probe, together
from talweg.analysis.inference.slopes import Gauge, Slope, inward_slope
from talweg.arrays import Array
from talweg.objectives.moments import Moments

FEWEST_CALLS, MOST_CALLS = 6, 24  # for each axis: a smooth model, and as a rule a rough one
_NULL = 1e-8  # a singular value of the Jacobian with columns of length 1
_COLLINEAR = 0.5  # the same, below which rough slopes are taken again
_PRECISE, _TOLERATED, _TOLERATED_ROUGH = 0.001, 0.02, 0.3  # relative gaps between two standard errors


class Sandwich:
    """``moments`` is None for a regression, whose noise is estimated from its residuals."""

    def __init__(self, around: Neighbourhood, residuals: Array, moments: Moments | None) -> None:
        self._around, self._residuals, self._moments = around, residuals, moments
        self._exits: list[Array] = []  # the slopes on leaving each bound
        self._omega = None
        if moments and moments.covariance is not None:
            factor = 1 + 1 / (moments.simulation_ratio or math.inf)
            self._omega = factor * moments.root @ moments.covariance @ moments.root.T

    def measure(self, keep: Callable[[Findings], None]) -> Probe[None]:
        """Take slopes along the parameters and, if errors in them would be magnified, along the principal axes."""
        axes, exits = self._around.axes, map(self._around.line, self._around.exits)
        self._exits = yield from together([inward_slope(line, self._residuals) for line in exits])
        slopes = yield from self._slopes(axes)
        lengths = np.array([np.linalg.norm(found.best) or 1.0 for found in slopes])
        basis, rough = axes / lengths[:, None], any(found.rough for found in slopes)
        views = self._views(slopes) / lengths
        singular, turn = _spectrum(views[0])
        doubtful = len(axes) > 1 and (
            any(found.trouble == UNSTABLE for found in slopes)
            or (rough and ((singular > _NULL) & (singular < _COLLINEAR)).any())
        )
        if not doubtful:
            keep(findings := (yield from self._conclude(basis, views, axes, slopes, rough)))
            precise = UNSTABLE not in findings.notes.values() and (rough or findings.disagreement < _PRECISE)
            if precise or len(axes) < 2:
                return
        slopes = yield from self._slopes(turn @ basis)
        keep((yield from self._conclude(basis, self._views(slopes) @ turn, turn @ basis, slopes, rough)))

    def _slopes(self, axes: Array) -> Probe[list[Slope]]:
        return together([Gauge(self._around.line(axis), self._pace, self._residuals.size).slope() for axis in axes])

    def _views(self, slopes: list[Slope]) -> Array:
        """Three Jacobians: the estimate and the two opinions."""
        return np.array([found[:3] for found in slopes]).reshape(-1, 3, self._residuals.size).transpose(1, 2, 0)

    def _pace(self, column: Array) -> float:
        length = float(np.linalg.norm(column))
        noise = deviations(self._spread(column[None] / length, len(self._around.axes)))[0]
        return length / float(noise) if noise else math.inf

    def _spread(self, weights: Array, rank: int) -> Array:
        """The covariance of ``weights @ residuals``."""
        if self._omega is not None:
            return np.asarray(weights @ self._omega @ weights.T)
        variance = self._residuals @ self._residuals / max(self._residuals.size - rank, 1)
        return np.asarray(variance * weights @ weights.T)

    def _conclude(self, basis: Array, views: Array, axes: Array, slopes: list[Slope], rough: bool) -> Probe[Findings]:
        """``views`` are with respect to ``basis``; the ``slopes`` were taken along ``axes``."""
        singular, turn = _spectrum(views[0])
        rank = int((singular > _NULL).sum())
        reduced, kept, null = views @ turn[:rank].T, turn[:rank] @ basis, turn[rank:] @ basis
        influence, *opinions = (kept.T @ np.linalg.pinv(view, rtol=1e-14) for view in reduced)
        errors, one, other = (deviations(self._spread(weights, rank)) for weights in (influence, *opinions))
        gaps, shift = np.abs(one - other) / np.where(errors > 0, errors, 1), -influence @ self._residuals

        ranges, any_rough = self._around.ranges, any(found.rough for found in slopes)
        notes = noted((gaps > _TOLERATED_ROUGH) | (errors > ranges) if any_rough else gaps > _TOLERATED, UNSTABLE)
        notes |= noted(np.abs(shift) > 100 * ranges, SINGULAR)
        level = yield from together([self._is_level(axis, reduced[0], rough) for axis in null])
        troubles = [(axis, SINGULAR) for axis in null] + [(axis, NOT_IDENTIFIED) for axis in null[level]]
        troubles += [
            (axis, s.trouble) for axis, s in zip(axes, slopes, strict=True) if s.trouble in (UNSTABLE, CRAMPED)
        ]
        for leaving, undoing in self._ridges(reduced[0]):
            troubles += [(leaving, NOT_IDENTIFIED), (undoing @ kept, NOT_IDENTIFIED)]
        for axis, trouble in troubles:
            notes |= noted(involved(axis[None], np.linalg.norm(basis, axis=0), 0.15 if rough else 1e-4), trouble)

        worst = float(np.delete(gaps, list(notes)).max(initial=0))
        covariances = {"sandwich" if self._moments else "classical": self._spread(influence, rank)}
        if not self._moments:
            return Findings(covariances, notes, worst, shift, degrees=self._residuals.size - rank)
        sensitivity, j_test = influence @ self._moments.root, self._j_test(reduced[0])
        return Findings(covariances, notes, worst, shift, sensitivity=sensitivity, j_test=j_test)

    def _is_level(self, axis: Array, jacobian: Array, rough: bool) -> Probe[bool]:
        """Whether a direction without slope follows a ridge, along which other moves can undo the residuals' bend.

        If they cannot, the optimum is isolated: the top of a hump that falls short of its target, say.
        """
        line = self._around.line(axis)
        above, below = yield np.outer([1, -1], axis) * min(line.room, (0.1 if rough else 0.02) * line.span)
        bend = above + below - 2 * self._residuals
        rest = bend - jacobian @ np.linalg.pinv(jacobian) @ bend
        rounding = 1e-9 * (1 + np.linalg.norm(self._residuals))
        return bool(np.linalg.norm(rest) <= 0.02 * np.linalg.norm(bend) + rounding or (rough and self._pace(rest) < 3))

    def _ridges(self, jacobian: Array) -> Iterator[tuple[Array, Array]]:
        """Each move off a bound that other parameters can undo, and how: that bound only ends a ridge."""
        for leaving, column in zip(self._around.exits, self._exits, strict=True):
            if np.isfinite(column).all():
                step = np.linalg.pinv(jacobian) @ column
                if np.linalg.norm(jacobian @ step - column) < 1e-6 * np.linalg.norm(column):
                    yield leaving, step

    def _j_test(self, jacobian: Array) -> tuple[float, int]:
        """The part of the gaps that no change of the estimate could close, against its own covariance.

        This is chi-squared under any weights, and equals Hansen's J under the optimal ones.
        """
        assert self._omega is not None
        sizes = deviations(self._omega)
        sizes[sizes == 0] = 1
        rest = np.linalg.qr(jacobian / sizes[:, None], mode="complete")[0][:, jacobian.shape[1] :].T / sizes
        variances, vectors = np.linalg.eigh(rest @ self._omega @ rest.T)
        real = variances > 1e-9
        gaps = vectors[:, real].T @ rest @ self._residuals
        return float(gaps**2 @ (1 / variances[real])) if real.any() else math.nan, int(real.sum())


def _spectrum(jacobian: Array) -> tuple[Array, Array]:
    """A singular value and its direction for each column, even if the rows are fewer."""
    count = jacobian.shape[1]
    _, singular, turn = np.linalg.svd(np.vstack([jacobian, np.zeros((count, count))]), full_matrices=False)
    return singular, turn
