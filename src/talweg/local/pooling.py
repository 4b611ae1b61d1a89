"""One local model from several passes of differences over a rough model, and how far two such models disagree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talweg.local.constants import TINY
from talweg.local.design import Differences
from talweg.local.model import Curvature, LocalModel
from talweg.local.stencil import Stencil


class Pass(NamedTuple):
    found: Differences
    model: LocalModel


def pooled(stencil: Stencil, passes: Sequence[Pass]) -> LocalModel:
    """Roughness is the same at any step, so the signals are regressed on the steps that were taken.

    The last of those are the basis. Had each the same signal, one that ran out of room would swamp the others.
    """
    found, last = passes[-1]
    basis = (found.steps * found.taken[:, None])[np.isfinite(stencil.signals(found)).all(axis=1)].T
    moves = [np.linalg.lstsq(basis, (found.steps * found.taken[:, None]).T)[0] for found, _ in passes]
    weights, models = [move @ move.T for move in moves], [model.rebased(basis) for _, model in passes]
    total = sum(model.jacobian @ weight for model, weight in zip(models, weights, strict=True))
    jacobian = total @ np.linalg.inv(sum(weights))
    if stencil.linear:
        return LocalModel(stencil.loss, last.outputs, basis, jacobian, Curvature.of_residuals(jacobian[: stencil.size]))
    shares = np.array([np.linalg.eigvalsh(weight)[0] ** 2 for weight in weights])
    hessian = np.tensordot(shares / shares.sum(), [model.curvature.matrix for model in models], 1)
    return LocalModel(stencil.loss, last.outputs, basis, jacobian, Curvature.of_matrix(hessian))


def disagreement(opinions: Sequence[LocalModel]) -> float:
    """Between the standard errors that two models give, in the mean of their squares."""
    errors = [np.square(m.basis @ m.curvature.axes) @ (1 / (np.abs(m.curvature.sizes) + TINY)) for m in opinions]
    return float(np.sqrt(np.mean(np.square(np.log((errors[0] + TINY) / (errors[1] + TINY)) / 2)))) if errors else 0
