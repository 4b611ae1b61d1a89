"""Fixed values that have a sampling error: from ``fixed_se``, or from the result of a first step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from talweg.arrays import Array
from talweg.errors import InputError, suggest

_NUDGE = 1e-3  # of a value, by which it is moved if its standard error is 0


@dataclass(frozen=True, eq=False)
class Uncertain:
    """``entries`` give, by flat name, an argument of the model and its change when that entry rises by one."""

    entries: Mapping[str, tuple[str, Any]] = field(default_factory=dict)
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    lacking: tuple[str, ...] = ()  # estimates of a first step that have no standard error

    @classmethod
    def of(cls, fixed_se: Mapping[str, float], fixed: Mapping[str, Any], steps: Sequence[Uncertain]) -> Uncertain:
        """The ``steps`` are independent of one another, and of the values under ``fixed_se``."""
        taken = {argument for step in steps for argument, _ in step.entries.values()}
        for name in fixed_se:
            if name not in fixed:
                advice = suggest(name, fixed) if fixed else "give its value there"
                raise InputError(f"fixed_se: {name!r} is not under fixed; {advice}", ("fixed_se", name))
            if isinstance(value := fixed[name], bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"fixed_se: the fixed value {name!r} is no number; remove it", ("fixed_se", name))
            if name in taken:
                raise InputError(f"fixed_se: {name!r} has its error from fixed_from; remove it", ("fixed_se", name))
        parts = [cls({name: (name, 1.0) for name in fixed_se}, np.diag(np.square(list(fixed_se.values())))), *steps]
        return cls(
            {name: entry for part in parts for name, entry in part.entries.items()},
            linalg.block_diag(*(part.covariance for part in parts)),
            tuple(name for part in parts for name in part.lacking),
        )

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.entries, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def correlated(self) -> dict[str, dict[str, float]]:
        """The covariance by name; empty if the values are independent."""
        if np.count_nonzero(self.covariance) == np.count_nonzero(np.diag(self.covariance)):
            return {}
        rows = zip(self.entries, self.covariance.tolist(), strict=True)
        return {name: dict(zip(self.entries, row, strict=True)) for name, row in rows}

    def moves(self, fixed: Mapping[str, Any]) -> tuple[Array, Array]:
        """Rows of independent moves of one standard error, which stay where the values are likely; and their variances.

        A value without error is moved a little all the same, for the estimates' sensitivity to it.
        """
        errors = np.sqrt(np.diag(self.covariance))
        sizes = np.where(errors > 0, errors, 1)
        variances, vectors = np.linalg.eigh(self.covariance / sizes / sizes[:, None])
        moves = (vectors * np.sqrt(np.where(variances > 1e-12, variances, 0))) @ vectors.T * errors
        small = [_NUDGE * (float(np.abs(fixed[argument]).max()) or 1) for argument, _ in self.entries.values()]
        return moves + np.diag(np.where(errors > 0, 0, small)), np.sign(errors)

    def moved(self, fixed: Mapping[str, Any], move: Array) -> dict[str, Any]:
        """The arguments that a move changes."""
        changed: dict[str, Any] = {}
        for (argument, unit), size in zip(self.entries.values(), move.tolist(), strict=True):
            if size:
                changed[argument] = changed.get(argument, fixed[argument]) + size * unit
        return changed
