"""A convex quadratic programme, by the primal active-set method (Nocedal and Wright, 2006, section 16.5)."""

from __future__ import annotations

import numpy as np

from talweg.arrays import Array

_RANK = 1e-10  # a singular value of normals of unit length, below which they count as dependent


def solve_programme(
    hessian: Array, gradient: Array, normals: Array, limits: Array, equalities: int, start: Array
) -> tuple[Array, Array]:
    """The ``x`` that minimises ``x'Hx/2 + g'x`` with ``normals @ x <= limits``, and each row's multiplier.

    The first rows are ``equalities``, which keep the value that they have at the feasible ``start``. Every iterate is
    feasible and no worse than the last, so the answer is of use even if a degenerate corner makes the method cycle.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    normals, limits = normals / lengths[:, None], limits / lengths
    x, active, multipliers = start.copy(), list(range(equalities)), np.zeros(limits.size)
    for _ in range(20 + 4 * x.size + limits.size):
        left, singular, right = np.linalg.svd(normals[active]) if active else (np.eye(0), np.empty(0), np.eye(x.size))
        rank = int((singular > _RANK).sum())
        free = right[rank:]
        step = -free.T @ np.linalg.solve(free @ hessian @ free.T, free @ (gradient + hessian @ x))
        usage = normals @ step
        towards = usage > _RANK * np.abs(step).max(initial=0)
        towards[active] = False
        reaches = np.maximum(limits - normals @ x, 0)[towards] / usage[towards]
        if reaches.size and reaches.min() < 1:
            x += reaches.min() * step
            active.append(int(np.flatnonzero(towards)[reaches.argmin()]))
            continue
        x += step
        found = -left[:, :rank] @ (right[:rank] @ (gradient + hessian @ x) / singular[:rank])
        multipliers[:] = 0
        multipliers[active] = found
        if found[equalities:].min(initial=0) >= -1e-12 * np.abs(found).max(initial=0):
            break
        del active[equalities + int(found[equalities:].argmin())]
    multipliers[equalities:] = np.maximum(multipliers[equalities:], 0)
    return x, multipliers / lengths
