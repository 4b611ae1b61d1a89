"""A constrained problem as it looks from one point, and the best step on that view."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Mask
from talweg.stages.constrained.quadratic import solve_programme

_FOR_FEASIBILITY = 0.8  # of the trust region; the rest is left for the objective
_INSIDE = 1e-11  # of the cube's side: how far within an inequality a step aims, so that rounding does not break it


class Look(NamedTuple):
    """What a call showed. ``gaps`` must be at most 0, or 0 where ``equal``."""

    value: float
    residuals: Array  # empty unless the value is their sum of squares
    gaps: Array
    equal: Mask
    met: bool  # within their tolerance
    solved: bool  # as nearly as is worth trying for

    @property
    def outputs(self) -> Array:
        return np.concatenate([[self.value], self.gaps, self.residuals])


class Step(NamedTuple):
    move: Array
    multipliers: Array
    gain: float  # in the objective, as predicted
    mended: float  # of the violation, as predicted

    @property
    def length(self) -> float:
        return float(np.abs(self.move).max())


class Linearised:
    """``slopes`` are those of a look's outputs. Steps must keep ``normals @ step <= slack``.

    A violation is measured as a distance in the cube, so that no constraint counts for more because of its units.
    """

    def __init__(self, look: Look, slopes: Array, normals: Array, slack: Array) -> None:
        self.look, self._normals, self._slack = look, normals, slack
        self.constraints, self.jacobian = slopes[1 : 1 + look.gaps.size], slopes[1 + look.gaps.size :]
        self.gradient = 2 * look.residuals @ self.jacobian if look.residuals.size else slopes[0]
        lengths = np.linalg.norm(self.constraints, axis=1)
        self.units = np.where(lengths > 0, lengths, np.abs(look.gaps) + 1e-300)

    def violation(self, gaps: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(np.where(self.look.equal, gaps, np.maximum(gaps, 0)) / self.units))

    def _box(self, radius: float) -> tuple[Array, Array]:
        eye, near = np.eye(self.gradient.size), np.abs(self._normals).sum(axis=1) * radius > self._slack
        return np.vstack([self._normals[near], eye, -eye]), np.r_[self._slack[near], np.full(2 * len(eye), radius)]

    def _reachable(self, gaps: Array, radius: float) -> tuple[Array, Array, Mask]:
        """The constraints in their units, and those inequalities that a step could break."""
        equal, slopes = self.look.equal, self.constraints / self.units[:, None]
        gaps = gaps / self.units + _INSIDE * ~equal
        return gaps, slopes, ~equal & (gaps + np.abs(slopes).sum(axis=1) * radius > 0)

    def mending(self, gaps: Array, radius: float) -> Array:
        """The shortest step that leaves the least violation, were the constraints linear with these ``gaps``."""
        (gaps, slopes, near), equal, dim = self._reachable(gaps, radius), self.look.equal, self.gradient.size
        if not (gaps[equal].any() or (gaps[near] > 0).any()):
            return np.zeros(dim)
        # Each inequality gets a variable for its excess, whose square is minimised with those of the equalities.
        count, (faces, room) = int(near.sum()), self._box(radius)
        hessian = np.eye(dim + count)
        hessian[:dim, :dim] = slopes[equal].T @ slopes[equal] + 1e-9 * np.eye(dim)
        normals = np.block([[slopes[near], -np.eye(count)], [faces, np.zeros((len(faces), count))]])
        gradient, start = np.r_[gaps[equal] @ slopes[equal], np.zeros(count)], np.r_[np.zeros(dim), gaps[near].clip(0)]
        return solve_programme(hessian, gradient, normals, np.r_[-gaps[near], room], 0, start)[0][:dim]

    def step(self, hessian: Array, radius: float, gaps: Array | None = None) -> Step:
        """Mend what can be mended, then lower the objective without undoing that (Byrd and Omojokun)."""
        gaps, equal = self.look.gaps if gaps is None else gaps, self.look.equal
        first = self.mending(gaps, _FOR_FEASIBILITY * radius)
        (scaled, slopes, near), (faces, room) = self._reachable(gaps, radius), self._box(radius)
        kept = np.r_[np.flatnonzero(equal), np.flatnonzero(near)]
        limits = np.r_[np.maximum(-scaled[kept], slopes[kept] @ first), room]
        move, found = solve_programme(
            hessian, self.gradient, np.vstack([slopes[kept], faces]), limits, equal.sum(), first
        )
        multipliers = np.zeros(gaps.size)
        multipliers[kept] = found[: kept.size] / self.units[kept]
        mended = self.violation(gaps) - self.violation(gaps + self.constraints @ move)
        return Step(move, multipliers, -float(self.gradient @ move + move @ hessian @ move / 2), mended)
