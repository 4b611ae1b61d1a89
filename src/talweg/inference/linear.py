"""Small pieces of linear algebra.

A vector stands for a diagonal matrix, so that independent targets cost time and memory in proportion to their number.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from talweg.arrays import Array, Mask
from talweg.inference.tolerances import ROUNDING


def diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else np.diag(matrix)


def dense(matrix: Array) -> Array:
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def times(weights: Array, matrix: Array) -> Array:
    return np.asarray(weights * matrix if matrix.ndim == 1 else weights @ matrix)


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    return np.asarray(matrix + (entries if matrix.ndim == 1 else np.diag(entries)))


def deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(diagonal(covariance), 0))


def or_one(sizes: Any) -> Array:
    """Sizes that one may divide by."""
    return np.where(sizes > 0, sizes, 1)


def involved(directions: Array, units: Array, share: float) -> Mask:
    """The columns that make up more than ``share`` of some direction, each measured in its own ``units``."""
    scaled = directions / or_one(units)
    return np.asarray((np.abs(scaled) > share * np.linalg.norm(scaled, axis=1, keepdims=True)).any(axis=0))


def axes_of(covariance: Array, sizes: Array | None = None) -> Array:
    """As few rows as there can be, with ``axes.T @ axes == covariance``. Units make no difference to them.

    A matrix with negative eigenvalues gives its positive part, in units of ``sizes``.
    """
    sizes = deviations(covariance) if sizes is None else sizes
    moving = sizes > 0
    variances, vectors = np.linalg.eigh(covariance[np.ix_(moving, moving)] / sizes[moving] / sizes[moving, None])
    real = variances > ROUNDING
    axes = np.zeros((real.sum(), sizes.size))
    axes[:, moving] = (vectors[:, real] * np.sqrt(variances[real])).T * sizes[moving]
    return axes
