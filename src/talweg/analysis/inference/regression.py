"""Slopes from calls that the search has made anyway."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from talweg.analysis.inference.sampling import Sampling
from talweg.arrays import Array

_SCALES = (1e-4, 1e-2, 0.3, 3.0)  # standard errors within which roughness may outweigh curvature
_INDEPENDENT = 1e-7  # the least singular value of the weighted steps, with columns of length 1


class Regression(NamedTuple):
    """``slopes`` has a column for each axis. ``doubts`` are as many more, which differ by their own standard errors."""

    slopes: Array
    doubts: tuple[Array, Array]
    calls: int  # that carry weight


def regress(moves: Array, changes: Array, sampling: Sampling, *, rough: bool) -> Regression | None:
    """``changes`` of the outputs for ``moves`` along the axes; None unless the moves span them with some to spare.

    At d standard errors from the centre, a line errs by about ``c (d^2 + s^2)``: by curvature, and by a roughness
    that does not fade. The widest s is taken for a ``rough`` model, and else the one that is likeliest.
    """
    (count, axes), head = moves.shape, slice(sampling.count)
    if not axes or count < axes + 2 or not moves.any(axis=0).all():
        return None
    distances = np.linalg.norm(changes[:, head], axis=1) / math.sqrt(sampling.unit or 1)
    fits = [fit for scale in _SCALES[-rough:] if (fit := _fit(moves, changes[:, head], distances, scale))]
    if not fits:
        return None
    _, solver, misses = min(fits, key=lambda fit: fit[0])
    slopes = (solver @ changes).T
    # Its errors with every other sign turned are a draw from the slopes' own.
    doubt = ((solver * np.resize([1, -1], count)) @ misses).T * math.sqrt(count / (count - axes))
    shares = np.abs(solver) / np.abs(solver).max(axis=1, keepdims=True)
    return Regression(
        slopes, (slopes[head] + doubt / 2, slopes[head] - doubt / 2), int((shares > 0.01).any(axis=0).sum())
    )


def _fit(moves: Array, changes: Array, distances: Array, scale: float) -> tuple[float, Array, Array] | None:
    """Minus the log-likelihood, the matrix that turns changes into slopes, and what the fit misses."""
    count, axes = moves.shape
    for _ in range(2):  # a call across a curved valley changes little, but is far by the slopes of the first pass
        weights = 1 / (distances**2 + scale**2)
        lengths = np.linalg.norm(moves * weights[:, None], axis=0)
        left, singular, right = np.linalg.svd(moves * weights[:, None] / lengths, full_matrices=False)
        if not singular[-1] > _INDEPENDENT:
            return None
        solver = (right.T / singular / lengths[:, None]) @ left.T * weights
        fitted = moves @ (solver @ changes)
        sizes, foreseen = np.linalg.norm(changes, axis=1), np.linalg.norm(fitted, axis=1)
        distances = np.maximum(distances, foreseen * (distances.max() / (sizes.max() or 1)))
    misses = changes - fitted
    squares = max(float(np.square(misses * weights[:, None]).sum()), 1e-300)
    return (
        (count - axes) / 2 * math.log(squares) - np.log(weights).sum() + np.log(singular * lengths).sum(),
        solver,
        misses,
    )
