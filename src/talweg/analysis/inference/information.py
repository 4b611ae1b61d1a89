"""Standard errors of a maximum-likelihood estimate.

With H the Hessian of minus the log-likelihood and B the sum of the outer products of the
observations' scores, the three covariances are ``H^-1``, ``B^-1`` and ``H^-1 B H^-1``.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from talweg.analysis.inference.findings import CRAMPED, NO_OPTIMUM, NOT_IDENTIFIED, UNSTABLE, Findings, involved, noted
from talweg.analysis.inference.neighbourhood import Line, Neighbourhood, Probe, together
from talweg.arrays import Array

_PRECISE = 0.0005  # a relative gap between standard errors at which nothing more is tried
_NULL = 1e-5  # a curvature, where each parameter's own is 1


def calls_for(axes: int) -> int:
    """What one Hessian and its check cost, as a rule."""
    return axes * (axes + 7)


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
    def __init__(self, around: Neighbourhood, value: float) -> None:
        self._around, self._value = around, value
        self._rounding = float(np.finfo(float).eps) * max(abs(value), 1)
        self._units = np.empty(0)  # each parameter's standard error with the others held

    def measure(self, keep: Callable[[Findings], None]) -> Probe[None]:
        """Fine steps along the parameters, then the principal axes, then wider ones, until two sizes agree."""
        fine = Level(30 * math.sqrt(self._rounding), 4, 0.01)
        lines = map(self._around.line, self._around.axes)
        steps = np.array([1e-4 * line.size * line.axis for line in lines]).reshape(self._around.axes.shape)
        best: Findings | None = None
        previous = fine
        for number, level in enumerate((fine, fine, Level(0.02, 2, 0.05), Level(2.0, 2, 0.4))):
            if number == 1 and best is None:
                continue
            steps *= math.sqrt(level.bend / previous.bend)
            previous = level
            attempt = yield from self._attempt(steps, level)
            if attempt is None:
                continue
            findings, steps = attempt
            if best is None or _rating(findings) < _rating(best):
                keep(best := findings)
            # Only a second attempt can tell a ridge from a narrow valley.
            settled = UNSTABLE not in best.notes.values() if number else not best.notes
            if settled and best.disagreement < _PRECISE * (10 if number else 1):
                return
        if best is None:
            width = self._around.centre.size
            keep(
                Findings(
                    {"hessian": np.zeros((width, width))}, noted(np.ones(width, bool), UNSTABLE), 0, np.zeros(width)
                )
            )

    def _attempt(self, steps: Array, level: Level) -> Probe[tuple[Findings, Array] | None]:
        """The findings and the steps for a next attempt; None if no step gives the bend that is wanted."""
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
        findings = Findings(covariances, notes, float(gaps[good].max(initial=0)) / 2, shift)
        return findings, np.vstack([axes * lengths[:, None], *(bend.step for bend in found if bend.trouble)])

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
        length, longest, slack = 1.0, line.room / 2, 20 if level.bend < 0.01 else 2.5
        for _ in range(7):
            length = min(length, longest)
            bend = yield from self._bend(length * line.axis)
            size = abs(bend.value)
            if not math.isfinite(size):
                longest = length / 10
            elif length == longest and size < 1e4 * self._rounding:
                return bend._replace(trouble=NOT_IDENTIFIED if longest > 0.001 * line.span else CRAMPED)
            elif size < slack * level.bend and (size > level.bend / slack or length == longest):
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
