"""The sizes that all of inference goes by."""

from talweg.local.constants import TINY as TINY

# Shares of a number:
ROUNDING = 1e-12  # that arithmetic may have spoilt
SOLVED = 1e-9  # ... that solving equations, or decomposing a matrix, may have
DIFFERENCED = 1e-6  # ... that tiny differences of a smooth function may have
UNSEEN = 0.01  # ... and that no reader of a standard error would notice

# Distances, in standard errors:
FINE = 0.01  # the step of a difference over a smooth function
NEGLIGIBLE = 0.02  # within which two estimates are one
WIDE = 3.0  # over which jumps and noise average out

CLIFF = 1e3  # χ² units: a call about a standard error away that is so high has met a penalty

# The share of a direction below which a parameter has no part in it. Across the treads of a rough model any may drift.
PART, ROUGH_PART = 1e-3, 0.15


def tiny_step(rounding: float) -> float:
    """Of a parameter's size: a central difference over it errs alike by ``rounding`` and by curvature."""
    return float(rounding ** (1 / 3))
