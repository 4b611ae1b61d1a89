"""Standard errors of a maximum-likelihood estimate.

With H the Hessian of minus the log-likelihood and B the sum of the outer products of the
observations' scores, the three covariances are ``H^-1``, ``B^-1`` and ``H^-1 B H^-1``.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talweg.analysis.inference.findings import (
    CRAMPED,
    NO_OPTIMUM,
    NOT_IDENTIFIED,
    UNSTABLE,
    Findings,
    Keep,
    Response,
    involved,
    noted,
)
from talweg.analysis.inference.neighbourhood import Line, Neighbourhood, Probe, together
from talweg.arrays import Array
from talweg.calls.precision import EPSILON, looks_single

_PRECISE, _PRECISE_SINGLE = 0.0005, 0.01  # relative gaps between standard errors at which nothing more is tried
_FIRST, _FIRST_SINGLE = 1e-3, 0.05  # steps, as shares of a parameter's size
_NOISY_BEND = 16.0
_NULL = 1e-5  # a curvature, where each parameter's own is 1


def calls_for(axes: int) -> tuple[int, int, int]:
    """What one Hessian and its check cost, what they do if the first steps are ill sized, and with troubles."""
    return axes * (axes + 3), axes * (axes + 5), 4 * axes * (axes + 7)


class Level(NamedTuple):
    """Steps over which the second difference is ``bend``, which is their square in standard errors."""

    bend: float
    stretch: float  # of the steps that check the result
    tolerance: float  # for the relative gap in curvature


class Bend(NamedTuple):
    """The second difference over ``step``, and the half difference of each observation's term."""

    step: Array
    value: float
    scores: Array
    trouble: str = ""


class Information:
    """The outputs of a call are its terms. ``value`` is their sum at the best point."""

    def __init__(self, around: Neighbourhood, value: float, *, single: bool) -> None:
        self._around, self._value, self._single = around, value, single
        self._units = np.empty(0)  # each parameter's standard error with the others held
        self._steps = np.array([_FIRST * around.line(axis).size * axis for axis in around.axes])
        self._steps = self._steps.reshape(around.axes.shape)
        self._best: Findings | None = None
        self._whitened = self._steps  # of the best findings: axes along which the Hessian is the identity
        self._bend_taken = 0.0  # and the bend of their steps

    @property
    def _rounding(self) -> float:
        return (EPSILON if self._single else float(np.finfo(float).eps)) * max(abs(self._value), 1)

    @property
    def _fine(self) -> Level:
        bend = 30 * math.sqrt(self._rounding)
        return Level(min(max(bend, 0.02), 2), 2, 0.1) if self._single else Level(bend, 4, 0.01)

    @property
    def _precise(self) -> float:
        return _PRECISE_SINGLE if self._single else _PRECISE

    def rise(self, outputs: Array) -> float:
        return 2 * float(outputs.sum() - self._value)

    def averaged(self, hessian: Array) -> Findings | None:
        """From the Hessian over the columns of a row, of a regression that averages noise out."""
        axes = self._around.axes
        curvatures, turn = np.linalg.eigh(axes @ hessian @ axes.T)
        if not (curvatures > 0).all():
            return None
        self._whitened, self._bend_taken = turn.T @ axes / np.sqrt(curvatures[:, None]), _NOISY_BEND
        return Findings({"hessian": self._whitened.T @ self._whitened}, {}, 0, np.zeros(len(hessian)), rough=True)

    def quickly(self, keep: Keep) -> Probe[bool]:
        """One Hessian from fine steps along the parameters. Returns whether its check leaves no doubt."""
        if len(self._steps) and not self._single:  # only terms can tell, and the search did not ask for them
            step = self._steps[0] * min(1, self._around.line(self._steps[0]).room / 2)
            self._single = looks_single(np.concatenate((yield np.array([step, -step]))))
        self._steps *= _FIRST_SINGLE / _FIRST if self._single else 1
        yield from self._improve(self._fine, keep)
        return self._best is not None and not self._best.notes and self._best.disagreement < self._precise

    def thoroughly(self, keep: Keep) -> Probe[None]:
        """Steps along the principal axes, then wider ones, until two sizes agree.

        Only a second attempt can tell a ridge from a narrow valley.
        """
        previous, wide = self._fine, (Level(0.02, 2, 0.05), Level(2.0, 2, 0.4))
        for level in (*([previous] if self._best else []), *(level for level in wide if level.bend > previous.bend)):
            self._steps *= math.sqrt(level.bend / previous.bend)
            yield from self._improve(previous := level, keep)
            best = self._best
            if best and UNSTABLE not in best.notes.values() and best.disagreement < max(10 * _PRECISE, self._precise):
                return
        if self._best is None:
            width = self._around.centre.size
            everywhere = noted(np.ones(width, bool), UNSTABLE)
            keep(Findings({"hessian": np.zeros((width, width))}, everywhere, 0, np.zeros(width)))

    def _improve(self, level: Level, keep: Keep) -> Probe[None]:
        if attempt := (yield from self._attempt(self._steps, level)):
            findings, self._steps, whitened = attempt
            if self._best is None or _rating(findings) < _rating(self._best):
                self._best, self._whitened, self._bend_taken = findings, whitened, level.bend
                keep(findings)

    def j_test(self, responses: Sequence[Response], variances: Sequence[float] = ()) -> tuple[float, int]:
        return math.nan, 0

    def response(self, offset: Array) -> Probe[Response | None]:
        """What becomes of the estimate when something that it held is changed: one step of Newton's method."""
        axes = self._whitened
        lengths = np.array([min(math.sqrt(self._bend_taken), self._around.line(axis).room) for axis in axes])
        steps = axes * lengths[:, None]
        values = np.array([terms.sum() for terms in (yield offset + np.vstack([0 * offset, steps, -steps]))])
        if np.isnan(values).any():
            return None
        gradient = np.subtract(*values[1:].reshape(2, -1)) / (2 * lengths)
        return Response(-gradient @ axes, float(2 * (values[0] - self._value) - gradient @ gradient), np.empty(0))

    def _attempt(self, steps: Array, level: Level) -> Probe[tuple[Findings, Array, Array] | None]:
        """The findings, the steps for a next attempt and the whitened axes; None if no step gives the right bend."""
        found = yield from together([self._sized(self._around.line(step), level) for step in steps])
        if any(bend.trouble == UNSTABLE for bend in found):
            return None
        bends, width = [bend for bend in found if not bend.trouble], steps.shape[1]
        hessian = yield from self._hessian(bends)
        if not np.isfinite(hessian).all():
            return None
        sizes = np.sqrt(np.abs(np.diag(hessian)))
        curvatures, turn = np.linalg.eigh(hessian / sizes / sizes[:, None])
        turn = turn.T / sizes
        axes = turn @ np.array([bend.step for bend in bends]).reshape(-1, width)
        if not self._units.size:
            self._units = np.linalg.norm(axes, axis=0)
        lengths = np.sqrt(level.bend / np.maximum(np.abs(curvatures), 1e-12))
        checks = yield from together(
            [self._curvature(a, t * level.stretch) for a, t in zip(axes, lengths, strict=True)]
        )
        gaps = np.abs(np.array(checks) - curvatures) / np.maximum(curvatures, 1e-300)
        good = (curvatures > 0) & (gaps < level.tolerance)

        troubles = [(bend.step, bend.trouble) for bend in found if bend.trouble]
        troubles += [(axes[i], self._trouble(axes[i], curvatures[i], checks[i])) for i in np.flatnonzero(~good)]
        notes: dict[int, str] = {}
        for axis, trouble in troubles:
            notes = noted(involved(axis[None], self._units, 0.01), trouble) | notes
        roots = np.sqrt(curvatures[good, None])
        covariances, shift = _covariances(axes[good] / roots, turn[good] / roots, bends)
        findings = Findings(covariances, notes, float(gaps[good].max(initial=0)) / 2, shift, level.bend > 1)
        steps = np.vstack([axes * lengths[:, None], *(bend.step for bend in found if bend.trouble)])
        return findings, steps, axes[good] / roots

    def _trouble(self, axis: Array, curvature: float, check: float) -> str:
        moved = np.linalg.norm(axis / np.where(self._units > 0, self._units, 1))
        if abs(curvature) < _NULL * moved**2:
            return NOT_IDENTIFIED
        return NO_OPTIMUM if check < 0 and abs(check - curvature) < -0.1 * check else UNSTABLE

    def _bend(self, step: Array) -> Probe[Bend]:
        above, below = yield np.array([step, -step])
        value = float((above.sum() - self._value) + (below.sum() - self._value))
        scores = (above - below) / 2 if above.size == below.size else np.array([above.sum() - below.sum()]) / 2
        return Bend(step, value, scores)

    def _curvature(self, axis: Array, length: float) -> Probe[float]:
        length = min(length, self._around.line(axis).room)
        return (yield from self._bend(length * axis)).value / length**2

    def _sized(self, line: Line, level: Level) -> Probe[Bend]:
        """Search for the step with the wanted bend. Half the room leaves space for two steps at once."""
        length, longest = 1.0, line.room / 2
        least, most = (
            (level.bend / 20, max(20 * level.bend, 0.01)) if level.bend < 0.01 else (level.bend / 2.5, 2.5 * level.bend)
        )
        for _ in range(7):
            length = min(length, longest)
            bend = yield from self._bend(length * line.axis)
            size = abs(bend.value)
            if not math.isfinite(size):
                longest = length / 10
            elif length == longest and size < min(1e4 * self._rounding, least / 5):
                return bend._replace(trouble=NOT_IDENTIFIED if longest > 0.001 * line.span else CRAMPED)
            elif size < most and (size > least or length == longest):
                return bend
            else:
                length *= math.sqrt(level.bend / max(size, 1e-4 * level.bend))
        return bend._replace(trouble=UNSTABLE if math.isfinite(size) else CRAMPED)

    def _hessian(self, bends: list[Bend]) -> Probe[Array]:
        """In units of the steps. The bend along a sum of two holds both their bends and twice their cross term."""
        hessian = np.diag([bend.value for bend in bends]).reshape(len(bends), len(bends))
        pairs = list(itertools.combinations(range(len(bends)), 2))
        sums = yield from together([self._bend(bends[i].step + bends[j].step) for i, j in pairs])
        for (i, j), both in zip(pairs, sums, strict=True):
            hessian[i, j] = hessian[j, i] = (both.value - hessian[i, i] - hessian[j, j]) / 2
        return hessian


def _rating(findings: Findings) -> tuple[int, float]:
    return len(findings.notes), max(findings.disagreement, _PRECISE)


def _covariances(axes: Array, turn: Array, bends: list[Bend]) -> tuple[dict[str, Array], Array]:
    """Along ``axes``, which are ``turn @ steps``, the Hessian is the identity. Also returns Newton's step."""
    covariances = {"hessian": axes.T @ axes}
    counts = {bend.scores.size for bend in bends}
    if len(counts) == 1 and counts.pop() > len(axes):
        scores = turn @ np.array([bend.scores for bend in bends])
        outer = scores @ scores.T
        with contextlib.suppress(np.linalg.LinAlgError):
            if len(outer) and np.linalg.cond(outer) < 1e10:
                covariances["outer_product"] = axes.T @ np.linalg.solve(outer, axes)
        covariances["sandwich"] = axes.T @ outer @ axes
    return covariances, -axes.T @ turn @ np.array([bend.scores.sum() for bend in bends])
