"""How a model's moments become the value to minimise: the weighted sum of their squared gaps."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.objectives.objective import Details, Malformed
from talweg.objectives.readings import numbers, sum_of_squares
from talweg.objectives.targets.columns import read_targets
from talweg.objectives.targets.matrices import read_matrix
from talweg.objectives.targets.sheets import locate
from talweg.objectives.targets.weights import weight_root


@dataclass(eq=False)
class Moments:
    """The value is ``g'Wg`` for the gaps ``g``, model minus target; the residuals are ``root @ g``."""

    names: tuple[str, ...]
    targets: Array
    root: Array
    covariance: Array | None  # of the targets
    simulation_ratio: float | None  # simulated observations for each one in the data
    warnings: tuple[str, ...] = ()
    kind: str = "moments"
    sign: float = 1.0

    @classmethod
    def of(cls, targets: Any, covariance: Any = None, weights: Any = None, simulation_ratio: Any = None) -> Moments:
        """Read and check the arguments of ``calibrate``."""
        table = read_targets(targets)
        ratio, notes = _ratio(simulation_ratio), list(table.warnings)
        if covariance is not None:
            covariance = read_matrix(covariance, table.names, "covariance")
            implied = np.sqrt(np.diag(covariance))
            if table.se is not None and (off := ~np.isclose(table.se, implied, rtol=0.1, atol=0)).any():
                names = listing(repr(table.names[i]) for i in np.flatnonzero(off))
                notes.append(f"covariance: its diagonal does not match the se of {names}; the covariance is used")
        elif table.se is not None:
            covariance = np.diag(table.se**2)
        if ratio and covariance is None:
            notes.append("simulation_ratio: it has no effect unless the targets have standard errors or a covariance")
        return cls(table.names, table.values, weight_root(weights, table, covariance), covariance, ratio, tuple(notes))

    def __call__(self, answer: Any, thorough: bool, /) -> tuple[float, Details | None]:
        if hasattr(answer, "_asdict"):
            answer = answer._asdict()
        labelled = hasattr(answer, "items") and not _counts_rows(answer)
        moments = self._by_name(dict(answer.items())) if labelled else self._in_order(answer)
        with np.errstate(all="ignore"):
            value, details = sum_of_squares(self.root @ ([moments[name] for name in self.names] - self.targets))
        return value, details | {"moments": moments}

    def _by_name(self, answer: dict[Any, Any]) -> dict[str, float]:
        labels = {name: name for name in self.names if name in answer}
        if len(labels) < len(self.names):
            labels = locate(self.names, answer)
        used = set(labels.values())
        others = [label for label in answer if label not in used]
        if missing := [name for name in self.names if name not in labels]:
            advice = "return it, or remove it from the targets"
            if others:
                advice = f"among its other moments, {suggest(missing[0], map(str, others))}"
            raise Malformed(f"returned no moment for the target {listing(map(repr, missing))}; {advice}")
        moments = {name: _moment(name, answer[label]) for name, label in labels.items()}
        for label in others:
            with contextlib.suppress(Malformed):  # a model may return more than moments
                moments[str(label)] = _moment(label, answer[label])
        return moments

    def _in_order(self, answer: Any) -> dict[str, float]:
        values = numbers(answer, "a dict of moments by name")
        if values.size != len(self.names):
            raise Malformed(
                f"returned {values.size} unnamed numbers for {len(self.names)} targets; "
                f"return a dict by name, or one number each for {listing(self.names)}"
            )
        return dict(zip(self.names, values.tolist(), strict=True))

    def identity(self) -> Any:
        return self.kind, self.names, self.targets, self.root


def _counts_rows(answer: Any) -> bool:
    """Whether this is a Series that nobody has labelled."""
    return type(getattr(answer, "index", None)).__name__ == "RangeIndex" and not hasattr(answer, "columns")


def _moment(name: Any, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = numbers(value, f"a number for the moment {name!r}")
    if array.size > 1:
        raise Malformed(f"returned {array.size} numbers for the moment {name!r}; give each a name of its own")
    return float(array[0])


def _ratio(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= math.inf:
        raise InputError(
            f"simulation_ratio: found {brief(given)}; give the simulated sample's size over the data's, above 0",
            ("simulation_ratio",),
        )
    return float(given)
