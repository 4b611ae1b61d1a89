"""The weighting matrix W of a calibration, as a root R with ``R.T @ R == W``."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, listing, suggest
from talweg.tables.cells import folded
from talweg.tables.matrices import read_matrix, standardised, weakest
from talweg.tables.targets import Targets

SCHEMES = ("identity", "relative", "inverse_variance", "optimal")
_SINGULAR = 1e-10  # an eigenvalue of the correlations


def scheme_named(weights: Any) -> str | None:
    """The scheme that ``weights`` names, if it is not a file's path or numbers."""
    scheme = re.sub("[ -]", "_", folded(weights)) if isinstance(weights, str) else None
    return scheme if scheme in SCHEMES else None


def chosen_weights(weights: Any, targets: Targets, covariance: Array | None) -> str | Array:
    """The name of a scheme, or the user's own matrix."""
    if weights is None:
        if targets.weights is None:
            return "identity" if covariance is None else "inverse_variance"
        weights = targets.weights
    if scheme := scheme_named(weights):
        return scheme
    if isinstance(weights, str) and weights.isidentifier() and not Path(weights).exists():
        raise _refusal(f"{weights!r} is neither a scheme nor a file; {suggest(weights, SCHEMES)}")
    matrix = read_matrix(weights, targets.names, "weights")
    if not matrix.any():
        raise _refusal("every weight is 0; make some positive")
    return matrix


def weight_root(weights: str | Array, targets: Targets, covariance: Array | None) -> Array:
    """A diagonal matrix, given or returned, is its diagonal alone."""
    if isinstance(weights, str):
        return _scheme_root(weights, targets, covariance)
    return np.sqrt(weights) if weights.ndim == 1 else power(weights, 0.5)


def _scheme_root(scheme: str, targets: Targets, covariance: Array | None) -> Array:
    if scheme == "identity":
        return np.ones(len(targets.names))
    if scheme == "relative":
        return _reciprocals(np.abs(targets.values), targets, "relative weights divide by the target")
    if covariance is None:
        raise _refusal(f"{scheme!r} needs to know the targets' precision; give standard errors or a covariance")
    variances = covariance if covariance.ndim == 1 else np.diag(covariance)
    diagonal = _reciprocals(np.sqrt(variances), targets, f"{scheme} weights divide by the standard error")
    if scheme == "inverse_variance" or covariance.ndim == 1:
        return diagonal
    if culprits := weakest(covariance, targets.names, _SINGULAR):
        advice = "drop one of them from the targets, or use inverse_variance"
        raise _refusal(f"the covariance is singular, since {culprits} depend on one another; {advice}")
    return power(covariance, -0.5)


def _reciprocals(sizes: Array, targets: Targets, reason: str) -> Array:
    if zeros := [repr(name) for name, size in zip(targets.names, sizes, strict=True) if size < 1e-150]:
        raise _refusal(f"{reason}, which is 0 for {listing(zeros)}; correct that, or choose other weights")
    return 1 / sizes


def power(matrix: Array, exponent: float) -> Array:
    """R with ``R.T @ R`` the matrix (exponent 1/2) or its inverse (-1/2), accurate whatever the moments' units."""
    scale, scaled = standardised(matrix)
    values, vectors = np.linalg.eigh(scaled)
    return np.asarray((vectors * np.maximum(values, 0) ** exponent) @ vectors.T * scale ** (2 * exponent))


def _refusal(message: str) -> InputError:
    return InputError(f"weights: {message}", ("weights",))
