"""Nonlinear constraints: exact targets, formulas on what the model returns, and functions of the parameters.

Points are ranked by one number, as everywhere. A point that breaks a constraint ranks behind all that do not, by the
size of its violation (Deb, 2000), so the best point is the best feasible one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief, suggest
from talweg.objectives.answers import Answer, Malformed
from talweg.space.cheap import Measured
from talweg.space.constraints import Formula

if TYPE_CHECKING:
    from talweg.space.space import Space

BARRIER = 1e100  # the least rank of a point that breaks a constraint
MET = 1e-9  # of a constraint's size: as near as an equality is solved
# Of a relative violation, in shares of the value. No point gains by using up the tolerance if this exceeds the Lagrange
# multiplier, which is large for a constraint in small units; the verdict refuses those that vary by less than 1e-4.
_PRICE = 1e5


class Conditions:
    """``returned`` gives an answer's numbers by name, and ``exact`` measures the targets that must be hit."""

    def __init__(
        self,
        space: Space,
        returned: Callable[[Answer], Mapping[str, float]],
        exact: Callable[[Answer], Measured] | None = None,
    ) -> None:
        self._space, self._returned, self._exact = space, returned, exact

    def measure(self, row: Array, answer: Answer) -> Measured:
        """The exact targets, then the formulas, then the cheap constraints. Raises ``Malformed``."""
        parts = [self._exact(answer)] if self._exact else []
        returned = self._returned(answer) if self._space.formulas else {}
        parts += [self._formula(formula, row, returned, answer) for formula in self._space.formulas]
        return Measured.joined([*parts, *([self._space.cheap.measure(row)] if self._space.cheap else [])])

    def _formula(self, formula: Formula, row: Array, returned: Mapping[str, float], answer: Answer) -> Measured:
        values = {}
        for name in formula.outputs:
            found = (
                [returned[name]] if name in returned else [v for k, v in returned.items() if k.startswith(f"{name}[")]
            )
            if not found:
                known = [*self._space.parameters.names, *returned]
                advice = suggest(name, known) + ("" if returned else f', or return {{"value": ..., "{name}": ...}}')
                raise Malformed(
                    answer.unread.get(name)
                    or f"returned no {name!r}, which the constraint {brief(formula.text)} names, and {name!r} is not "
                    f"a numeric parameter; {advice}"
                )
            values[name] = np.array(found)
        try:
            low, high = formula.sides(row, values)
        except ValueError:
            raise Malformed(f"returned arrays of unequal sizes for the constraint {brief(formula.text)}") from None
        texts = [formula.text] if low.size == 1 else [f"{formula.text} (entry {i})" for i in range(low.size)]
        return Measured.between(texts, low, high, formula.equal)

    @np.errstate(all="ignore")
    def rank(self, value: float, found: Measured) -> float:
        """The value itself where the constraints hold. NaN if one of them is."""
        if not np.isfinite(found.gaps).all():
            return math.nan
        if not found.met:
            shares = found.violations / found.sizes
            return BARRIER * (1 + math.log1p(min(1e3 * float(shares.sum()), 1e300)))
        return min(value + _PRICE * (1 + abs(value)) * excess(found), BARRIER / 2)


def excess(found: Measured) -> float:
    """The violations as shares of their sizes, beyond what is not worth mending."""
    return float(np.maximum(found.violations / found.sizes - MET * found.equal, 0).sum())
