"""Whether a model computes in single precision, told from the bits of its answers."""

from __future__ import annotations

import numpy as np

from talweg.arrays import Array, Mask
from talweg.calls.ledger import Ledger

EPSILON = float(np.finfo(np.float32).eps)
_LOOKED_AT, _LEAST = 40, 4  # answers; and different numbers that must use the bits of a single, and no more


def is_single(ledger: Ledger) -> bool:
    """Judged on the latest answers at points that need more bits themselves. Terms outweigh their sums."""
    entries = ledger.known()[-_LOOKED_AT:]
    entries = entries[np.isfinite(ledger.values(entries)) & ~_fits(ledger.rows(entries), 24).all(axis=1)]
    answers = [ledger.answer(entry).numbers for entry in entries.tolist()]
    most = max(map(len, answers), default=0)
    return bool(most) and looks_single(np.concatenate([numbers[:100] for numbers in answers if numbers.size == most]))


def looks_single(numbers: Array) -> bool:
    numbers = np.unique(numbers[np.isfinite(numbers)])
    return bool(_fits(numbers, 24).all() and (~_fits(numbers, 20) & (numbers % 1 != 0)).sum() >= _LEAST)


def _fits(numbers: Array, bits: int) -> Mask:
    return np.asarray(np.frexp(numbers)[0] * 2.0**bits % 1 == 0)
