"""How a model's moments become the value to minimise: the weighted sum of their squared gaps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import InputError, brief, listing, suggest
from talweg.objectives.answers import Answer, Malformed, Wants, numbers
from talweg.objectives.readings import sum_of_squares
from talweg.objectives.targets.columns import read_targets
from talweg.objectives.targets.matrices import read_matrix
from talweg.objectives.targets.sheets import locate
from talweg.objectives.targets.weights import chosen_weights, weight_root


@dataclass(eq=False)
class Moments:
    """The value is ``g'Wg`` for the gaps ``g``, model minus target; the residuals are ``root @ g``."""

    names: tuple[str, ...]
    targets: Array
    weights: str | Array  # a scheme's name, or the user's own matrix
    root: Array
    covariance: Array | None  # of the targets
    simulation_ratio: float | None  # simulated observations for each one in the data
    warnings: tuple[str, ...] = ()
    kind: str = "moments"
    sign: float = 1.0

    def __post_init__(self) -> None:
        self._last: tuple[tuple[str, ...], Indices] = (), np.arange(0)  # the names last met, and the targets' places

    @classmethod
    def of(
        cls,
        targets: Any,
        covariance: Any = None,
        weights: Any = None,
        simulation_ratio: Any = None,
        exact: Any = None,
        untargeted: Any = None,
    ) -> Moments:
        """Read and check the arguments of ``calibrate``."""
        if exact or untargeted:
            raise InputError("exact and untargeted targets are not supported; remove them", ("targets",))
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
        weights = chosen_weights(weights, table, covariance)
        root = weight_root(weights, table, covariance)
        return cls(table.names, table.values, weights, root, covariance, ratio, tuple(notes))

    @staticmethod
    def parse(returned: Any, wants: Wants, /) -> float | Answer:
        if hasattr(returned, "_asdict"):
            returned = returned._asdict()
        if not hasattr(returned, "items") or _counts_rows(returned):
            return Answer(numbers(returned, "a dict of moments by name"))
        found, unread = {}, {}
        for label, value in returned.items():
            try:
                found[str(label)] = _moment(label, value)
            except Malformed as error:  # a model may return more than moments
                unread[str(label)] = str(error)
        if not found:
            raise Malformed(next(iter(unread.values()), "returned no moment; return a dict of moments by name"))
        return Answer(np.array(list(found.values())), tuple(found), unread=unread)

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            return sum_of_squares(self.root @ (answer.numbers[self._places(answer)] - self.targets))

    def by_name(self, answer: Answer) -> dict[str, float]:
        """The targeted moments in the targets' order, and then the others."""
        places = self._places(answer)
        others = dict(enumerate(answer.names or ()))
        names = dict(zip(places.tolist(), self.names, strict=True))
        return {name: float(answer.numbers[place]) for place, name in (names | others | names).items()}

    def _places(self, answer: Answer) -> Indices:
        """Where each target's moment stands in an answer."""
        if answer.names is None:
            if answer.numbers.size != len(self.names):
                raise Malformed(
                    f"returned {answer.numbers.size} unnamed numbers for {len(self.names)} targets; "
                    f"return a dict by name, or one number each for {listing(self.names)}"
                )
            return np.arange(len(self.names))
        if answer.names != self._last[0]:
            labels = locate(self.names, (*answer.names, *answer.unread))
            if missing := [name for name in self.names if name not in labels]:
                advice = "return it, or remove it from the targets"
                if others := sorted({*answer.names, *answer.unread} - set(labels.values())):
                    advice = f"among its other moments, {suggest(missing[0], others)}"
                raise Malformed(f"returned no moment for the target {listing(map(repr, missing))}; {advice}")
            for label in answer.unread.keys() & labels.values():
                raise Malformed(answer.unread[label])
            places = {label: place for place, label in enumerate(answer.names)}
            self._last = answer.names, np.array([places[labels[name]] for name in self.names])
        return self._last[1]

    def identity(self) -> Any:
        return self.kind, self.names, self.targets, self.weights, self.covariance, self.simulation_ratio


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
