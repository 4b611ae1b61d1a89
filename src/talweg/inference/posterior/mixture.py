"""Mixtures of t distributions, from which candidates are drawn."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from talweg.arrays import Array
from talweg.inference.tolerances import ROUNDING, TINY

_FREEDOM = 6  # such tails keep the weights bounded
_MOST_PARTS, _ITERATIONS = 6, 6


class Bell(NamedTuple):
    """A centre, and the lower Cholesky root of a covariance."""

    centre: Array
    root: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> Bell:
        centre = weights @ points / weights.sum()
        covariance = (points - centre).T * weights @ (points - centre) / weights.sum()
        return cls(centre, np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-20)))

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def whitened(self, points: Array) -> Array:
        return np.asarray(
            linalg.solve_triangular(self.root, (points - self.centre).T, lower=True, check_finite=False).T
        )

    def squares(self, points: Array) -> Array:
        return np.asarray(np.square(self.whitened(points)).sum(axis=1))


class Mixture(NamedTuple):
    bells: list[Bell]
    shares: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> Mixture:
        """By Dempster's EM from slices along the longest axis, with as many parts as the points can place."""
        whole, dim = Bell.of(points, weights), points.shape[1]
        count = int(np.clip(effective(weights) // (dim**2 + 30), 1, _MOST_PARTS))
        order = np.argsort(along(points, weights))
        slices = (count * (weights[order].cumsum() - weights[order] / 2) / weights.sum()).astype(int)
        members, found = np.eye(count)[slices.clip(0, count - 1)[order.argsort()]], cls([whole], np.ones(1))
        for _ in range(_ITERATIONS * (count > 1)):
            parts = [weights * member for member in members.T if effective(weights * member) > 2 * dim + 2]
            found = (
                cls([Bell.of(points, part) for part in parts], np.sum(parts, axis=1) / np.sum(parts))
                if parts
                else found
            )
            logs = [-bell.squares(points) / 2 - bell.log_volume for bell in found.bells]
            members = special.softmax(np.array(logs).T + np.log(found.shares), axis=1)
        return cls([whole, *found.bells], np.r_[0.2, 0.8 * found.shares]) if len(found.bells) > 1 else found

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Spread more evenly than by chance."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(self.bells[0].centre.size + 2, seed=rng)
        even = sequence.random_base2(math.ceil(math.log2(count)))[:count].clip(ROUNDING, 1 - ROUNDING)
        points = special.ndtri(even[:, 2:]) * np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, even[:, 1:2]))
        parts = (self.shares.cumsum() / self.shares.sum()).searchsorted(even[:, 0])
        for part, bell in enumerate(self.bells):
            points[parts == part] = bell.centre + points[parts == part] @ bell.root.T
        return np.asarray(points)

    def log_density(self, points: Array) -> Array:
        dim = points.shape[1]
        constant = (
            special.gammaln((_FREEDOM + dim) / 2)
            - special.gammaln(_FREEDOM / 2)
            - dim / 2 * math.log(_FREEDOM * math.pi)
        )
        logs = [
            -(_FREEDOM + dim) / 2 * np.log1p(bell.squares(points) / _FREEDOM) - bell.log_volume for bell in self.bells
        ]
        return np.asarray(constant + np.logaddexp.reduce(np.array(logs) + np.log(self.shares)[:, None]))


def effective(weights: Array) -> float:
    """The independent draws that weighted ones are worth (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights + TINY))


def along(points: Array, weights: Array) -> Array:
    """Places on the principal axis of the correlations."""
    centred = points - weights @ points / weights.sum()
    covariance = centred.T * weights @ centred
    sizes = np.sqrt(np.diag(covariance))
    return np.asarray(centred / sizes @ np.linalg.eigh(covariance / sizes / sizes[:, None])[1][:, -1])
