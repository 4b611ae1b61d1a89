"""One mode of a posterior, in the priors' probits: a t distribution that covers it, and an emulator within that."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special
from scipy.spatial.distance import cdist

from talweg.arrays import Array, Indices, Mask

FREEDOM = 5  # of the t distribution, whose tails keep the weights bounded
_MOST_POINTS = 600  # in an emulator, besides its polynomial's terms: its time grows with their cube
_APART = 0.1  # deviations between them: nearer calls, such as differences, add nothing but their rounding
_SMOOTHING = 1e-3


class Calls(NamedTuple):
    """``outputs`` are the residuals whose squares sum to −2 ``logs``, or have no columns. -inf marks a failure."""

    points: Array
    logs: Array  # of the likelihood
    outputs: Array

    def only(self, kept: Indices | Mask) -> Calls:
        return Calls(*(part[kept] for part in self))


def log_prior(points: Array) -> Array:
    return np.asarray(-(np.square(points).sum(axis=1) + points.shape[1] * math.log(2 * math.pi)) / 2)


@dataclass(frozen=True)
class Valley:
    """``root @ root.T`` is its covariance, and ``level`` the log posterior at the centre that this would imply."""

    centre: Array
    root: Array
    level: float

    @classmethod
    def of(cls, points: Array, weights: Array, level: float) -> Valley:
        centre = weights @ points / weights.sum()
        covariance = (points - centre).T * weights @ (points - centre) / weights.sum()
        return cls(centre, np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-20)), level)

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def whitened(self, points: Array) -> Array:
        return np.asarray(linalg.solve_triangular(self.root, (points - self.centre).T, lower=True).T)

    def draw(self, shares: Array) -> Array:
        """From a row of even shares for each point, with one column more than it has."""
        radii = np.sqrt(FREEDOM / special.chdtri(FREEDOM, shares[:, :1]))
        return np.asarray(self.centre + radii * special.ndtri(shares[:, 1:]) @ self.root.T)

    def log_density(self, points: Array) -> Array:
        dim, squares = self.centre.size, np.square(self.whitened(points)).sum(axis=1)
        constant = special.gammaln((FREEDOM + dim) / 2) - special.gammaln(FREEDOM / 2) - self.log_volume
        return np.asarray(
            constant - (dim * math.log(FREEDOM * math.pi) + (FREEDOM + dim) * np.log1p(squares / FREEDOM)) / 2
        )

    def log_normal(self, points: Array) -> Array:
        """The log posterior, were it normal."""
        return np.asarray(self.level - np.square(self.whitened(points)).sum(axis=1) / 2)


class Emulator:
    """The log posterior, from cubic radial functions and a polynomial through the nearest calls.

    Residuals are emulated themselves, since they are nearly linear even along a curved ridge. A likelihood is emulated
    as its departure from the valley's normal law. It only proposes, so its errors cost calls and bias nothing.
    """

    def __init__(self, valley: Valley, calls: Calls, depth: float) -> None:
        """Beyond a ``depth`` below the top, it matters little how low the log posterior is."""
        self._valley, self._is_squares, dim = valley, bool(calls.outputs.shape[1]), valley.centre.size
        terms = (dim + 1) * (dim + 2) // 2
        kept = _spaced(places := valley.whitened(calls.points), _MOST_POINTS + terms)
        calls, places = calls.only(kept), places[kept]
        worked = calls.logs > -math.inf
        self._edge = None if worked.all() else _interpolant(places, worked.astype(float), 0, "linear")
        calls, places = calls.only(worked), places[worked]
        floor = valley.level - depth
        logs = _softened(calls.logs + log_prior(calls.points), floor)
        values = calls.outputs if self._is_squares else logs - _softened(valley.log_normal(calls.points), floor)
        self._floor, self._fit = floor, None
        if len(places) > 2 * dim + 2:
            self._fit = _interpolant(places, values, 1 + (len(places) > 1.5 * terms), "cubic")

    def __call__(self, points: Array) -> Array:
        places, logs = self._valley.whitened(points), self._valley.log_normal(points)
        if self._fit and self._is_squares:
            logs = log_prior(points) - np.square(self._fit(places)).sum(axis=1) / 2
        elif self._fit:
            logs = _softened(logs, self._floor) + self._fit(places)
            logs = np.where(logs < self._floor, -math.inf, logs)
        return logs + np.log(np.clip(3 * self._edge(places) - 1, 0.02, 1)) if self._edge else logs


def _softened(logs: Array, floor: float) -> Array:
    return np.maximum(logs, floor) - np.log1p(np.maximum(floor - logs, 0))


def _spaced(places: Array, most: int) -> Indices:
    """The latest, less those beside a later one."""
    kept: list[int] = []
    for block in np.array_split(np.arange(len(places))[::-1], 1 + len(places) // 500):
        near = cdist(places[block], places[block]) < _APART
        block = block[~np.tril(near, -1).any(axis=1) & (cdist(places[block], places[kept]) >= _APART).all(axis=1)]
        if len(kept := [*kept, *block.tolist()]) >= most:
            break
    return np.array(kept[:most], dtype=np.intp)


def _interpolant(places: Array, values: Array, degree: int, kernel: str) -> interpolate.RBFInterpolator | None:
    try:
        return interpolate.RBFInterpolator(places, values, kernel=kernel, degree=degree, smoothing=_SMOOTHING)
    except (np.linalg.LinAlgError, ValueError):  # the calls lie in a plane
        return None
