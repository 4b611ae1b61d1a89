"""The slopes of the residuals about an optimum, from the calls already made there."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.search.rules import RULES
from talweg.stages import local_fit

if TYPE_CHECKING:
    from talweg.search.context import Context

_FARTHEST = 1e4  # χ² units; a call beyond says more of the walls than of the valley
_FINE = 1e-5  # calls this near are differences; they see between the jumps of a simulated moment


class Shape(NamedTuple):
    """What the calls made so far show at the best point, where residuals have χ² units."""

    slopes: Array | None = None
    errors: Array | None = None  # how far each coordinate moves, the others following, before the value rises by a unit


def shape_at_best(context: Context) -> Shape:
    entry, around = context.best.entry, context.evidence.examination.surroundings
    fits = context.unit and context.problem.has_residuals and not context.space.discrete and not context.evidence.noise
    if not (fits and entry and 0 < context.dim <= RULES.most_fitted_residuals):
        return Shape()
    slopes = fine_slopes(context, entry) if around and around.texture == "smooth" else None
    slopes = _wide_slopes(context, entry) if slopes is None else slopes
    if slopes is None or not is_full_rank(slopes):
        return Shape(slopes)
    return Shape(slopes, math.sqrt(context.unit) * np.linalg.norm(np.linalg.pinv(slopes, rtol=1e-12), axis=1))


def fine_slopes(context: Context, entry: int) -> Array | None:
    """The Jacobian from the differences that a polish left around an entry, if they span the space."""
    ledger, dim = context.ledger, context.dim
    entries = context.entries_about(entry)
    entries = entries[ledger.values(entries) < math.inf]
    offsets = context.points(entries) - context.points([entry])
    distances = np.linalg.norm(offsets, axis=1)
    near = np.flatnonzero((distances > 1e-9) & (distances < 10 * _FINE))
    near = near[distances[near].argsort(kind="stable")[: 5 * dim]]
    centre, found = ledger.residuals[entry], [ledger.residuals[other] for other in entries[near].tolist()]
    if len(near) < dim or any(residuals.shape != centre.shape for residuals in found):
        return None
    # The last step of a polish may be longer than its differences, so the fit needs no call at the entry itself.
    design = np.c_[offsets[near], np.full(len(near), distances[near].min())]
    design, rises = np.r_[design, design[:1] * (np.arange(dim + 1) == dim)], np.r_[found - centre, [0 * centre]]
    weights = np.r_[distances[near].min() / distances[near] ** 2, 1 / distances[near].min()][:, None]
    slopes, _, rank, _ = np.linalg.lstsq(design * weights, rises * weights, 1e-7)
    return np.asarray(slopes[:dim].T) if rank > dim else None


def _wide_slopes(context: Context, entry: int) -> Array | None:
    """The Jacobian on the scale of the standard errors, by regression on the calls that move the fit by about one."""
    known, dim = context.known(), context.dim
    centre = context.ledger.residuals[entry]
    offsets = known.points - context.points([entry])
    distances = np.linalg.norm(offsets, axis=1)
    order = distances.argsort(kind="stable")
    near, moved = list[int](), list[bool]()
    for place in order[distances[order] > _FINE / 10].tolist():
        if known.residuals[place].shape != centre.shape:
            return None
        with np.errstate(over="ignore"):
            units = float(((known.residuals[place] - centre) ** 2).sum()) / context.unit
        # Where searches have closed in, hundreds of calls may lie on one spot.
        if units < _FARTHEST and ((moves := units > RULES.share_of_a_unit) or len(near) < 2 * dim):
            near.append(place)
            moved.append(moves)
        if len(near) == min(12 * dim, 300):
            break
    if sum(moved) < dim:
        return fine_slopes(context, entry)
    rises = np.array([known.residuals[place] for place in near]) - centre
    with np.errstate(all="ignore"):
        radius, metric = float(distances[near][moved][:dim].max()), np.ones(dim)
        for _ in range(2):  # the second time with each axis in its own units
            try:
                slopes = local_fit.slopes_of(offsets[near] * metric, rises, radius)[0] * metric
            except np.linalg.LinAlgError:
                return None
            sizes = np.linalg.norm(slopes, axis=0)
            sizes = np.maximum(sizes, 1e-3 * sizes.max())
            metric = sizes / np.exp(np.log(sizes).mean())
            radius = float(np.sort(np.linalg.norm(offsets[near][moved] * metric, axis=1))[:dim].max())
    return slopes if np.isfinite(slopes).all() else None


def is_full_rank(slopes: Array) -> bool:
    sizes = np.linalg.norm(slopes, axis=0)
    return bool(sizes.all() and np.linalg.matrix_rank(slopes / sizes, rtol=1e-5) == slopes.shape[1])
