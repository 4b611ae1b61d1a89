"""What the ledger holds on a point's constraints, beyond its rank."""

from __future__ import annotations

import math

import numpy as np

from talweg.search.context import Context
from talweg.space.cheap import TOLERANCE, Measured

_TELLING = 100  # times its tolerance: a constraint that varies less over the box holds or fails by its units alone
_EARLY_CALLS = 30
_ROUNDING = 1e-13  # a gap that never exceeds this belongs to an identity


def measured(context: Context, entry: int) -> Measured:
    """The constraints at an entry whose call worked."""
    assert context.problem.conditions
    return context.problem.conditions.measure(context.ledger.row(entry), context.ledger.answer(entry))


def faintest(context: Context) -> tuple[str, float] | None:
    """A constraint whose units are too small for its tolerance, with the largest gap that the first calls showed."""
    entries = [
        entry for entry in context.ledger.known()[:_EARLY_CALLS].tolist() if context.ledger.scores[entry] < math.inf
    ]
    if len(entries) < 2 or np.ptp(context.points(entries), axis=0).max() < 0.1:
        return None
    found = measured(context, entries[0])
    reach = np.abs([measured(context, entry).gaps for entry in entries]).max(axis=0)
    places = np.flatnonzero((found.sizes == 1) & (reach < _TELLING * TOLERANCE) & (reach > _ROUNDING))
    cheap = context.space.cheap.measure(context.ledger.row(entries[0])).gaps.size if context.space.cheap else 0
    places = places[places < reach.size - cheap]  # the calls were placed so as to meet the cheap ones
    return (found.texts[places[0]], float(reach[places[0]])) if places.size else None
