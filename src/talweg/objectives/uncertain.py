"""Fixed values that have a sampling error: from ``fixed_se``, or from the result of a first step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, suggest
from talweg.tables.matrices import standardised

_NUDGE = 1e-3  # of a value, by which it is moved if its standard error is 0


Key = tuple[str, Any, str]


def key_of(entry: str, value: Any, error: float) -> Key:
    """An estimate is the same in two steps if its name, its value and its standard error are."""
    return entry, value, f"{error:.9g}"


@dataclass(frozen=True, eq=False)
class Step:
    """An earlier estimation, with the ``covariance`` of all its ``estimates`` and then of the values it ``used``.

    ``entries`` are those that the model takes, as in ``Uncertain``.
    """

    entries: Mapping[str, tuple[str, Any]]
    estimates: Mapping[str, Key]
    used: Sequence[Key]
    covariance: Array
    degrees: float = math.inf  # the fewest behind the entries' errors
    lacking: tuple[str, ...] = ()


def _joined(steps: Sequence[Step]) -> tuple[list[Key], Array]:
    """The covariance of all. A step errs with those before it only through the values that it shares with them."""
    keys, covariance, left = list[Key](), np.empty((0, 0)), list(steps)
    while left:
        awaited = {key for step in left for key in step.estimates.values()}
        left.remove(step := min(left, key=lambda step: len(awaited.intersection(step.used))))
        own = [*step.estimates.values(), *step.used]
        old, new = ([i for i, key in enumerate(own) if (key in keys) == is_old] for is_old in (True, False))
        errors = np.sqrt(np.diag(step.covariance))[old]
        inverse = np.linalg.pinv(step.covariance[np.ix_(old, old)] / errors / errors[:, None], rtol=1e-12)
        pulls = (step.covariance[np.ix_(new, old)] / errors) @ inverse / errors
        cross = pulls @ covariance[[keys.index(own[i]) for i in old]]
        covariance = np.block([[covariance, cross.T], [cross, step.covariance[np.ix_(new, new)]]])
        keys += [own[i] for i in new]
    return keys, covariance


@dataclass(frozen=True, eq=False)
class Uncertain:
    """``entries`` give, by flat name, an argument of the model and its change when that entry rises by one."""

    entries: Mapping[str, tuple[str, Any]] = field(default_factory=dict)
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    lacking: tuple[str, ...] = ()  # estimates of a first step that have no standard error
    degrees: tuple[float, ...] = ()  # of freedom, behind each entry's error

    @classmethod
    def of(cls, fixed_se: Mapping[str, float], fixed: Mapping[str, Any], steps: Sequence[Step]) -> Uncertain:
        """The samples of the ``steps`` are independent of one another, and of those behind ``fixed_se``."""
        taken = {argument for step in steps for argument, _ in step.entries.values()}
        for name in fixed_se:
            if name not in fixed:
                advice = suggest(name, fixed) if fixed else "give its value there"
                raise InputError(f"fixed_se: {name!r} is not under fixed; {advice}", ("fixed_se", name))
            if isinstance(value := fixed[name], bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"fixed_se: the fixed value {name!r} is no number; remove it", ("fixed_se", name))
            if name in taken:
                raise InputError(f"fixed_se: {name!r} has its error from fixed_from; remove it", ("fixed_se", name))
        given = {name: key_of(name, fixed[name], error) for name, error in fixed_se.items() if error}
        variances = np.diag(np.square([fixed_se[name] for name in given]))
        parts = [Step({name: (name, 1.0) for name in fixed_se}, given, (), variances), *steps]
        keys, covariance = _joined(parts)
        owners = {name: part for part in parts for name in part.entries}
        places = [keys.index(part.estimates[name]) if name in part.estimates else -1 for name, part in owners.items()]
        return cls(
            {name: part.entries[name] for name, part in owners.items()},
            np.pad(covariance, (0, 1))[np.ix_(places, places)],  # the last row is for values without error
            tuple(name for part in parts for name in part.lacking),
            tuple(part.degrees for part in owners.values()),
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
        variances, vectors = np.linalg.eigh(standardised(self.covariance)[1])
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
