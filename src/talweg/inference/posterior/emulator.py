"""A cheap stand-in for the log posterior about one mode, in the priors' probits.

It only proposes, so its errors cost calls and bias nothing. It is a quadratic plus a Gaussian process, each shrunk as
far as leaving out one call at a time says. Residuals are emulated themselves, since they are nearly linear even along
a curved ridge. A likelihood is emulated as its departure from Laplace's normal law, and is kept concave.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from talweg.arrays import Array, Indices, Mask
from talweg.inference.posterior.mixture import Bell

_MOST_CALLS = 500  # besides one for each term of the quadratic: the time grows with their cube
_APART = 0.1  # deviations between them: nearer calls, such as differences, add nothing
_NUGGETS = np.geomspace(1e-7, 1e3, 21)
_REACH = 1.2  # of the Gaussian process, in typical distances from the centre
_FLATTEST = 0.5  # of the curvature that the candidates' spread implies


class Calls(NamedTuple):
    """``outputs`` are the residuals whose squares sum to −2 ``logs``, or have no columns. -inf marks a failure."""

    points: Array
    logs: Array  # of the likelihood
    outputs: Array

    def only(self, kept: Indices | Mask) -> Calls:
        return Calls(*(part[kept] for part in self))


class Laplace(NamedTuple):
    """A normal law for a mode, and the log posterior at its centre."""

    bell: Bell
    level: float

    def __call__(self, points: Array) -> Array:
        return self.level - self.bell.squares(points) / 2


def log_prior(points: Array) -> Array:
    return np.asarray(-(np.square(points).sum(axis=1) + points.shape[1] * math.log(2 * math.pi)) / 2)


def depth(dim: int) -> float:
    """The fall in the log posterior beyond which next to no draw lies."""
    return float(special.chdtri(dim, 1e-6)) / 2 + 5


class Emulator:
    """Distances are measured by the ``bell`` of the posterior, as far as that is known."""

    def __init__(self, laplace: Laplace, bell: Bell, calls: Calls) -> None:
        self._laplace, self._bell, self._is_squares, dim = laplace, bell, bool(calls.outputs.shape[1]), bell.centre.size
        logs = calls.logs + log_prior(calls.points)
        telling = logs > logs.max(initial=-math.inf) - depth(dim)
        calls = calls.only(_spaced(bell.whitened(calls.points), telling, _MOST_CALLS + dim * (dim + 3) // 2))
        self._places, worked = bell.whitened(calls.points), calls.logs > -math.inf
        self._is_fitted = worked.sum() > dim + 2
        if not self._is_fitted:
            return
        logs = calls.logs + log_prior(calls.points)
        self._highest, self._floor = calls.logs.max() + 1, logs.max() - depth(dim)
        # A call counts for less the lower it lies.
        weights = worked / (1 + (np.minimum(logs.max() - logs, 1e6) / (dim / 2 + 1)) ** 2)
        values = calls.outputs if self._is_squares else np.where(worked, logs - laplace(calls.points), 0)[:, None]
        self._mean = weights**2 @ values / (weights @ weights)
        self._quadratic = _smoothed(self._products(self._places), values - self._mean, weights)
        rest = values - self._mean - self._products(self._places) @ self._quadratic
        if not self._is_squares:
            self._lift = self._convexity()
            rest = np.maximum(logs, self._floor) - np.maximum(self._bowl(calls.points, self._places), self._floor)
            rest, weights = rest[:, None], np.maximum(weights, 0.2 * worked)
        kernel = self._kernel(self._places)
        self._process = _smoothed(kernel, rest, weights)
        self._failing = (
            None if worked.all() else _smoothed(kernel, (~worked[:, None]).astype(float), np.ones(worked.size))
        )

    def _products(self, places: Array) -> Array:
        """The kernel of a quadratic."""
        return np.asarray(np.square(1 + places @ self._places.T / self._places.shape[1]))

    def _kernel(self, places: Array) -> Array:
        """Matérn's, once differentiable."""
        own, scale = self._places, math.sqrt(3 / self._places.shape[1]) / _REACH
        squares = np.square(places).sum(axis=1)[:, None] + np.square(own).sum(axis=1) - 2 * places @ own.T
        distances = scale * np.sqrt(squares.clip(0))
        return np.asarray((1 + distances) * np.exp(-distances))

    def _convexity(self) -> Array:
        """A root of the curvature that must be added to the quadratic's, lest it rise where nothing is known."""
        turn, dim = np.linalg.solve(self._laplace.bell.root, self._bell.root), self._places.shape[1]
        sizes, ways = np.linalg.eigh(turn.T @ turn - 2 * (self._places * self._quadratic).T @ self._places / dim**2)
        return np.asarray(ways * np.sqrt(np.maximum(_FLATTEST - sizes, 0)))

    def _bowl(self, points: Array, places: Array) -> Array:
        fitted = self._mean + self._products(places) @ self._quadratic[:, 0]
        return np.asarray(self._laplace(points) + fitted - np.square(places @ self._lift).sum(axis=1) / 2)

    def __call__(self, points: Array) -> Array:
        if not self._is_fitted:
            return self._laplace(points)
        return np.concatenate([self._at(block) for block in np.array_split(points, 1 + len(points) // 1000)])

    def _at(self, points: Array) -> Array:
        kernel = self._kernel(places := self._bell.whitened(points))
        if self._is_squares:
            residuals = self._mean + self._products(places) @ self._quadratic + kernel @ self._process
            logs = log_prior(points) - np.square(residuals).sum(axis=1) / 2
        else:
            bowl = self._bowl(points, places)
            logs = np.maximum(bowl, self._floor + (bowl - self._floor) / 4) + kernel @ self._process[:, 0]
        logs = np.minimum(logs, self._highest + log_prior(points))
        if self._failing is not None:
            logs += np.log(np.clip(2.2 - 3 * kernel @ self._failing[:, 0], 0.03, 1))
        return np.asarray(logs)


def _smoothed(kernel: Array, values: Array, weights: Array) -> Array:
    """A kernel regression's coefficients, with the nugget that best foretells each call from the others."""
    sizes, ways = np.linalg.eigh(kernel * weights * weights[:, None])
    turned, inverses = ways.T @ (values * weights[:, None]), 1 / (sizes.clip(0) + _NUGGETS[:, None])
    errors = [
        np.square(ways @ (turned * inverse[:, None]) / (ways**2 @ inverse)[:, None]).sum() for inverse in inverses
    ]
    return np.asarray(weights[:, None] * (ways @ (turned * inverses[np.argmin(errors), :, None])))


def _spaced(places: Array, telling: Mask, most: int) -> Indices:
    """The latest, less those beside a later one; and as many ``telling`` ones, each the farthest from all so far."""
    gaps, kept = np.full(len(places), math.inf), list[int]()
    norms, latest = np.square(places).sum(axis=1), iter(range(len(places) - 1, -1, -1))
    while len(kept) < most and gaps.max(initial=0) > _APART**2:
        far = int(np.where(telling, gaps, 0).argmax())
        is_due = len(kept) % 2 and telling[far] and gaps[far] > _APART**2
        kept.append(place := far if is_due else next(place for place in latest if gaps[place] > _APART**2))
        gaps = np.minimum(gaps, norms + norms[place] - 2 * places @ places[place])
        gaps[place] = 0
    return np.array(kept, dtype=np.intp)
