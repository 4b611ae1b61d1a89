"""Standard errors of an estimate that minimises a sum of squared residuals.

With J the residuals' Jacobian and Omega their covariance, the estimate moves by ``-L @ dr`` for
``L = (J'J)^-1 J'``, so its covariance is ``L Omega L'``. For moments the residuals are ``R @ g`` with
``R'R = W``, which makes this the usual sandwich, and ``L @ R`` is the sensitivity of Andrews,
Gentzkow and Shapiro (2017). For a regression Omega is ``s^2 I``, which gives the classical formula.

The outputs of a call are its residuals and then, for moments, all the numbers that the model returned.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from talweg.analysis.inference.findings import (
    CRAMPED,
    NOT_IDENTIFIED,
    SINGULAR,
    UNSTABLE,
    Findings,
    Keep,
    Response,
    deviations,
    involved,
    noted,
)
from talweg.analysis.inference.neighbourhood import Neighbourhood, Probe, together
from talweg.analysis.inference.regression import Regression
from talweg.analysis.inference.sampling import Sampling, times
from talweg.analysis.inference.slopes import INNER, WINDOW, Gauge, Slope, extrapolated, fine_slope, tangent
from talweg.arrays import Array

_NULL = 1e-8  # a singular value of the Jacobian with columns of length 1
_PLAIN = 1e-4  # the same, below which one small step for each parameter is not precise enough
_COLLINEAR = 0.5  # the same, below which rough slopes are taken again
_PRECISE, _TOLERATED, _TOLERATED_ROUGH = 0.001, 0.02, 0.3  # relative gaps between two standard errors
_TOLERATED_KINKED = 0.2  # the same, beyond which the windows must adapt
_REACH = 1.5  # standard errors over which small steps are put to the test
_KINKED_WINDOW = 3.0  # and over which kinks are averaged out, at most
_LIKELY = (0.5, 2.0)  # standard errors between which another sample's estimate would lie, as a rule
_SMOOTH, _KINKED = 0.01, 0.4  # relative gaps in that test: up to which they pass, and can still guide wider ones


def calls_for(axes: int) -> tuple[int, int, int]:
    """What a smooth model takes, what a rough one takes as a rule, and what one with troubles does."""
    return 2 * axes + 4 * bool(axes), 6 * axes + 4 * bool(axes), 24 * axes


class Sandwich:
    """``centre`` is the outputs at the best point; ``pilot`` is what stored calls say of their slopes."""

    def __init__(
        self, around: Neighbourhood, centre: Array, sampling: Sampling, pilot: Regression | None, *, single: bool
    ) -> None:
        self._around, self._centre, self._sampling, self._pilot, self._single = around, centre, sampling, pilot, single
        self._head = slice(sampling.count)
        self.contradicted = False  # whether the slopes that the model gave proved wrong
        self._noise = np.zeros(sampling.count)
        self._exits: list[Array] = []  # the slopes on leaving each bound
        # Of the latest findings: how each residual moves the estimate, and the outputs' slopes along it.
        self._influence, self._slopes_kept = np.empty((0, 0)), np.empty((0, 0))
        self._kept = np.empty((0, 0))

    def rise(self, outputs: Array) -> float:
        residuals, before = outputs[self._head], self._sampling.residuals
        return float((residuals - before) @ (residuals + before)) / (self._sampling.unit or 1)

    def regressed(self, fit: Regression) -> Findings | None:
        """From the stored calls alone."""
        if not (scaled := self._scaled(fit.slopes)):
            return None
        lengths = scaled[0]
        views = [view / lengths for view in (fit.slopes, *fit.doubts)]
        found = self._findings(self._around.axes / lengths[:, None], views, rough=True)[0]
        found.regressed = fit.calls
        return found

    def averaged(self, slopes: Array, variances: Array) -> Findings | None:
        """From a regression that averages noise out, and leaves the expected residuals with these ``variances``."""
        if not (scaled := self._scaled(along := slopes @ self._around.axes.T)):
            return None
        found = self._findings(self._around.axes / scaled[0][:, None], [along / scaled[0]], rough=True)[0]
        self._noise = variances
        found.j_test = self.j_test(())
        return found

    def quickly(self, keep: Keep, given: Array | None = None, *, kinked: bool = False) -> Probe[bool]:
        """The model's ``given`` slopes, else small steps, else wide ones along the principal axes. Whether that did.

        Small steps are spared if stored calls have shown the model to be ``kinked``.
        """
        around = self._around
        lines = map(around.line, around.exits)
        self._exits = yield from together([tangent(line, 1e-5 * line.size, self._centre) for line in lines])
        if not len(around.axes):
            return False
        if (doubt := math.inf if given is None else (yield from self._verified(given @ around.axes.T, keep))) < _SMOOTH:
            return True
        if kinked and self._pilot and (yield from self._across_kinks(self._pilot.slopes, _REACH, keep)):
            return True
        guesses = self._pilot.slopes.T if self._pilot else [None] * len(around.axes)
        columns = yield from together(
            [
                fine_slope(around.line(axis), self._centre, guess, self._sampling.pace, single=self._single)
                for axis, guess in zip(around.axes, guesses, strict=True)
            ]
        )
        fine = np.array(columns).T
        if (gap := (yield from self._verified(fine, keep))) < _SMOOTH:
            self.contradicted = _TOLERATED < doubt < math.inf
            return True
        if gap < _KINKED:  # the slighter the kinks, the narrower the window that averages them out
            window = max(_KINKED_WINDOW * gap / _KINKED, _REACH)
            return (yield from self._across_kinks(fine, window, keep)) or (yield from self._widely(fine, keep))
        if gap == math.inf and fine[self._head].any(axis=0).all() and np.isfinite(fine[self._head]).all():
            return False  # nearly singular, which calls for precision and not for width
        return self._pilot is not None and (yield from self._widely(self._pilot.slopes, keep))

    def _scaled(self, slopes: Array) -> tuple[Array, Array] | None:
        """The columns' lengths, and the principal axes (in units of the axes), unless some direction has no slope."""
        lengths = np.linalg.norm(slopes[self._head], axis=0)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            return None
        singular, turn = _spectrum(slopes[self._head] / lengths)
        return (lengths, turn / lengths / singular[:, None]) if singular[-1] > _PLAIN else None

    def _verified(self, slopes: Array, keep: Keep) -> Probe[float]:
        """How far slopes are from those over a standard error or so, along a line that moves every principal axis.

        Small steps alone cannot be trusted: they miss the jumps of a simulated moment, and see only what is
        smooth between them. A gap that shrinks with the square of the step is curvature, and does not count.
        """
        if not (scaled := self._scaled(slopes)):
            return math.inf
        (lengths, principal), head, axes = scaled, self._head, self._around.axes
        lefts = (slopes[head] @ principal.T).T
        errors = deviations(self._sampling.spread(lefts, len(axes)))
        errors = np.maximum(errors, 1e-7 * np.array([self._around.line(axis).size for axis in principal @ axes]))
        shares = errors * np.cos(1 + 2.4 * np.arange(len(axes)) % 1 * 0.5) * np.resize([1, -1, -1], len(axes))
        move = (shares := shares / np.linalg.norm(shares / errors)) @ principal
        line, foreseen = self._around.line(move @ axes), slopes @ move

        def gap(slope: Array) -> float:
            miss = (slope - foreseen)[head]
            found = max(np.abs(lefts @ miss / shares).max(), np.linalg.norm(miss) / np.linalg.norm(shares))
            return float(np.nan_to_num(found, nan=1e9))

        step = min(_REACH, line.reach)
        outer = best = yield from tangent(line, step, self._centre)
        for _ in range(3):
            if gap(best) < _SMOOTH or np.isnan(outer[head]).any():
                break
            inner = yield from tangent(line, step := INNER * step, self._centre)
            best = extrapolated(inner, outer)
            if not gap(inner) < 2 * INNER**2 * gap(outer) or gap(best) > max(gap(inner) / 3, _SMOOTH):
                return max(gap(inner), gap(outer))
            outer = inner
        if gap(best) < _SMOOTH:
            findings = yield from self._conclude(axes / lengths[:, None], [slopes / lengths], rough=False)
            findings.disagreement = gap(best)
            fits = np.abs(best - foreseen) <= 0.1 * findings.output_errors + 1e-9 * np.abs(self._centre)
            if not (fits | np.isnan(best))[head.stop :].all():
                keep(findings)  # some other moment is rough
                yield from self._widen_others(findings, principal * errors[:, None] @ axes)
            keep(findings)
        return gap(best)

    def _widen_others(self, findings: Findings, axes: Array) -> Probe[None]:
        """Take the slopes of the moments over wide steps; ``axes`` are of one standard error each."""
        lines = map(self._around.line, axes)
        columns = yield from together([tangent(line, min(_KINKED_WINDOW, line.reach), self._centre) for line in lines])
        wide, rest = np.array(columns).T @ np.linalg.lstsq(axes.T, self._kept.T)[0], slice(self._head.stop, None)
        errors = self._output_errors(wide)
        rough = ~np.isclose(errors, findings.output_errors, rtol=0.05, atol=0)[rest] & np.isfinite(errors[rest])
        self._slopes_kept[rest][rough], findings.output_errors[rest][rough] = wide[rest][rough], errors[rest][rough]

    def _across_kinks(self, fine: Array, window: float, keep: Keep) -> Probe[bool]:
        """Slopes over the ``window`` and over half of it, along the principal axes."""
        if not (scaled := self._scaled(fine)):
            return False
        axes = scaled[1] @ self._around.axes
        steps = [window / self._sampling.pace(column) for column in scaled[1] @ fine.T]
        slopes = yield from together([self._gauge(axis).pair(step) for axis, step in zip(axes, steps, strict=True)])
        findings = yield from self._conclude_wide(axes, slopes)
        if findings:
            keep(findings)
        return findings is not None and findings.disagreement < _TOLERATED_KINKED

    def _widely(self, guide: Array, keep: Keep) -> Probe[bool]:
        """Slopes over windows that adapt, along the principal axes; and again if those of the ``guide`` were poor."""
        if not (scaled := self._scaled(guide)):
            return False
        principal = scaled[1]
        for _ in range(2):
            axes = principal @ self._around.axes
            steps = [WINDOW / self._sampling.pace(column) for column in principal @ guide.T]
            slopes = yield from together([self._gauge(a).wide(s, s / 30) for a, s in zip(axes, steps, strict=True)])
            if [found.trouble for found in slopes] == [UNSTABLE]:  # there is no other axis to try
                taken = zip(axes, slopes, strict=True)
                keep((yield from self._conclude(axes, list(self._views(slopes)), taken, rough=True)))
                return True
            if not (findings := (yield from self._conclude_wide(axes, slopes))):
                return False
            keep(findings)
            jacobian = self._views(slopes)[0]
            scaled = self._scaled(jacobian)
            assert scaled
            if _spectrum(jacobian[self._head] / scaled[0])[0][-1] > _COLLINEAR:
                break
            guide, principal = jacobian @ np.linalg.inv(principal.T), scaled[1] @ principal
        return True

    def _conclude_wide(self, axes: Array, slopes: list[Slope]) -> Probe[Findings | None]:
        """None if there is any trouble, which slopes along the parameters are better at naming."""
        views = self._views(slopes)
        if any(found.trouble for found in slopes) or not (scaled := self._scaled(views[0])):
            return None
        findings = yield from self._conclude(axes / scaled[0][:, None], list(views / scaled[0]), rough=True)
        return None if findings.notes else findings

    def thoroughly(self, keep: Keep) -> Probe[None]:
        """Take slopes along the parameters and, if errors in them would be magnified, along the principal axes."""
        axes = self._around.axes
        slopes = yield from together([self._gauge(axis).slope() for axis in axes])
        lengths = np.array([np.linalg.norm(found.best[self._head]) or 1.0 for found in slopes])
        basis, rough = axes / lengths[:, None], any(found.rough for found in slopes)
        views = self._views(slopes) / lengths
        singular, turn = _spectrum(views[0][self._head])
        doubtful = len(axes) > 1 and (
            any(found.trouble == UNSTABLE for found in slopes)
            or (rough and ((singular > _NULL) & (singular < _COLLINEAR)).any())
        )
        if not doubtful:
            findings = yield from self._conclude(basis, list(views), zip(axes, slopes, strict=True), rough=rough)
            keep(findings)
            precise = UNSTABLE not in findings.notes.values() and (rough or findings.disagreement < _PRECISE)
            if precise or len(axes) < 2:
                return
        slopes = yield from together([self._gauge(axis).slope() for axis in turn @ basis])
        taken, rough = zip(turn @ basis, slopes, strict=True), rough or any(found.rough for found in slopes)
        keep((yield from self._conclude(basis, list(self._views(slopes) @ turn), taken, rough=rough)))

    def _gauge(self, axis: Array) -> Gauge:
        return Gauge(self._around.line(axis), self._sampling, self._centre.size)

    def _views(self, slopes: list[Slope]) -> Array:
        """Three Jacobians: the estimate and the two opinions."""
        return np.array([found[:3] for found in slopes]).reshape(-1, 3, self._centre.size).transpose(1, 2, 0)

    def _findings(self, basis: Array, views: Sequence[Array], *, rough: bool) -> tuple[Findings, Array]:
        """``views`` are the slopes along ``basis``, and perhaps two opinions. Also returns the null directions."""
        sampling, head = self._sampling, self._head
        singular, turn = _spectrum(views[0][head])
        rank = int((singular > _NULL).sum())
        self._slopes_kept, self._kept = views[0] @ turn[:rank].T, turn[:rank] @ basis
        self._influence, *opinions = (sampling.influence(view[head] @ turn[:rank].T) for view in views)
        influence = self._kept.T @ self._influence
        covariance, shift = sampling.spread(influence, rank), -influence @ sampling.residuals
        errors = deviations(covariance)
        one, other = [deviations(sampling.spread(self._kept.T @ part, rank)) for part in opinions] or (errors, errors)
        gaps = np.abs(one - other) / np.where(errors > 1e-9 * self._around.sizes, errors, math.inf)

        ranges = self._around.ranges
        notes = noted((gaps > _TOLERATED_ROUGH) | (errors > ranges) if rough else gaps > _TOLERATED, UNSTABLE)
        notes |= noted(np.abs(shift) > 100 * ranges, SINGULAR)
        worst = float(np.delete(gaps, list(notes)).max(initial=0))
        found = Findings({"classical" if sampling.root is None else "sandwich": covariance}, notes, worst, shift, rough)
        found.output_errors = self._output_errors(self._slopes_kept)
        if sampling.root is None:
            found.degrees = sampling.count - rank
        else:
            found.sensitivity, found.j_test = times(influence, sampling.root), self.j_test(())
        if sampling.se is not None and found.sensitivity is not None:
            found.worst_case = np.abs(found.sensitivity) @ sampling.se
        return found, turn[rank:] @ basis

    def _output_errors(self, slopes: Array) -> Array:
        covariance = self._sampling.spread(self._influence, len(self._kept))
        return np.asarray(np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0)))

    def _conclude(
        self, basis: Array, views: list[Array], taken: Iterator[tuple[Array, Slope]] | None = None, *, rough: bool
    ) -> Probe[Findings]:
        """The findings, with a name for each trouble. ``taken`` are the axes that were measured, and their slopes."""
        found, null = self._findings(basis, views, rough=rough)
        jacobian = self._slopes_kept[self._head]
        level = yield from together([self._is_level(axis, jacobian, rough) for axis in null])
        troubles = [(axis, SINGULAR) for axis in null] + [(axis, NOT_IDENTIFIED) for axis in null[level]]
        troubles += [(axis, s.trouble) for axis, s in taken or () if s.trouble in (UNSTABLE, CRAMPED)]
        for leaving, undoing in self._ridges(jacobian):
            troubles += [(leaving, NOT_IDENTIFIED), (undoing @ self._kept, NOT_IDENTIFIED)]
        for axis, trouble in troubles:
            found.notes |= noted(involved(axis[None], np.linalg.norm(basis, axis=0), 0.15 if rough else 1e-4), trouble)
        return found

    def _is_level(self, axis: Array, jacobian: Array, rough: bool) -> Probe[bool]:
        """Whether a direction without slope follows a ridge, along which other moves can undo the residuals' bend.

        If they cannot, the optimum is isolated: the top of a hump that falls short of its target, say.
        """
        line, residuals = self._around.line(axis), self._sampling.residuals
        above, below = yield np.outer([1, -1], axis) * min(line.room, (0.2 if rough else 0.02) * line.size)
        bend = (above + below)[self._head] - 2 * residuals
        rest = bend - jacobian @ (np.linalg.pinv(jacobian) @ bend)
        undone = np.linalg.norm(rest) <= 0.02 * np.linalg.norm(bend) + 1e-12 * (1 + np.linalg.norm(residuals))
        return bool(undone or (rough and self._sampling.pace(rest) < 3))

    def _ridges(self, jacobian: Array) -> Iterator[tuple[Array, Array]]:
        """Each move off a bound that other parameters can undo, and how: that bound only ends a ridge."""
        for leaving, slope in zip(self._around.exits, self._exits, strict=False):
            if np.isfinite(column := slope[self._head]).all():
                step = np.linalg.pinv(jacobian) @ column
                if np.linalg.norm(jacobian @ step - column) < 1e-6 * np.linalg.norm(column):
                    yield leaving, step

    def roughen(self, findings: Findings, changes: Array) -> None:
        """Add to the outputs' errors what no slope explains of their ``changes`` at calls a standard error or so away.

        A moment with teeth varies from sample to sample by their height too.
        """
        moves = changes[:, self._head] @ self._influence.T
        precision = np.linalg.pinv(self._sampling.spread(self._influence, len(self._kept)))
        distances = np.sqrt(np.maximum(((moves @ precision) * moves).sum(axis=1), 0))
        if (near := (distances > _LIKELY[0]) & (distances < _LIKELY[1])).any():
            squares = np.square(changes[near] - moves[near] @ self._slopes_kept.T).mean(axis=0)
            findings.output_errors = np.sqrt(findings.output_errors**2 + np.nan_to_num(squares))

    def j_test(self, responses: Sequence[Response], variances: Sequence[float] = ()) -> tuple[float, int]:
        """The J test, if what had these ``responses`` was estimated too: the last elsewhere, with ``variances``."""
        jacobian = np.column_stack([self._slopes_kept, *(response.outputs for response in responses)])[self._head]
        known = np.eye(jacobian.shape[1])[jacobian.shape[1] - len(variances) :]
        return (
            self._sampling.with_noise(self._noise)
            .with_targets(np.array(variances))
            .j_test(np.vstack([jacobian, known]))
        )

    def response(self, offset: Array) -> Probe[Response | None]:
        """What becomes of the estimate when something that it held is changed."""
        (outputs,) = yield offset[None]
        if np.isnan(change := outputs - self._centre)[self._head].any():
            return None
        move = -self._influence @ change[self._head]
        left = change + self._slopes_kept @ move
        miss, cost = left[self._head], 0.0
        if np.linalg.norm(miss) > 1e-6 * np.linalg.norm(change[self._head]):
            cost = self._sampling.pace(miss) ** 2 * float(1 + 2 * miss @ self._sampling.residuals / (miss @ miss))
        return Response(move @ self._kept, cost, left)


def _spectrum(jacobian: Array) -> tuple[Array, Array]:
    """A singular value and its direction for each column, even if the rows are fewer."""
    count = jacobian.shape[1]
    _, singular, turn = np.linalg.svd(np.vstack([jacobian, np.zeros((count, count))]), full_matrices=False)
    return singular, turn
