"""The slopes of the residuals about an optimum, from the calls already made there."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Track
from talweg.local import regression
from talweg.search.rules import RULES

if TYPE_CHECKING:
    from talweg.search.context import Context


class Shape(NamedTuple):
    """What the calls made so far show at the best point, where residuals have χ² units."""

    slopes: Array | None = None
    errors: Array | None = None  # how far each coordinate moves, the others following, before the value rises by a unit


def shape_at_best(context: Context) -> Shape:
    entry, around = context.best.entry, context.evidence.examination.surroundings
    fits = context.unit and context.problem.has_residuals and not context.space.discrete and not context.evidence.noise
    if not (fits and entry and 0 < context.dim <= RULES.most_fitted_residuals):
        return Shape()
    own = last_slopes(end for end in context.evidence.ends if context.value(end) <= context.lowest + context.tolerance)
    slopes = own if around and around.texture == "smooth" else None
    slopes = regressed(context, context.unit) if slopes is None else slopes
    slopes = own if slopes is None else slopes
    if slopes is None or not is_full_rank(slopes):
        return Shape(slopes)
    return Shape(slopes, math.sqrt(context.unit) * np.linalg.norm(np.linalg.pinv(slopes, rtol=1e-12), axis=1))


def last_slopes(ends: Iterable[Track]) -> Array | None:
    """From the differences with which one of these descents ended."""
    return next((end.slopes for end in ends if end.slopes is not None), None)


def regressed(context: Context, unit: float, part: slice = slice(None)) -> Array | None:
    """At the best point, along the cube's coordinates, from a ``part`` of the known calls."""
    known, entry = context.known(), context.best.entry
    offsets = (known.points - context.points([entry]))[part]
    near = np.linalg.norm(offsets, axis=1).argsort(kind="stable")[: 60 * context.dim]
    residuals, centre = known.residuals[part], context.ledger.residuals[entry]
    changes = np.array([residuals[place] for place in near]).reshape(-1, centre.size) - centre
    return regression.about(offsets[near], changes, unit)


def is_full_rank(slopes: Array) -> bool:
    sizes = np.linalg.norm(slopes, axis=0)
    return bool(sizes.all() and np.linalg.matrix_rank(slopes / sizes, rtol=1e-5) == slopes.shape[1])
