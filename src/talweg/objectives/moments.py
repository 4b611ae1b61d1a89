"""How a model's moments become the value to minimise: the weighted sum of their squared gaps."""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.errors import listing, suggest
from talweg.objectives.answers import COUNTED, Answer, Malformed, Wants, named_answer, numbers
from talweg.objectives.conditions import Conditions
from talweg.objectives.readings import sum_of_squares
from talweg.objectives.targets.weights import weight_root
from talweg.space.cheap import TOLERANCE, Measured
from talweg.space.names import array_of
from talweg.tables.labels import paired
from talweg.tables.targets import Targets

if TYPE_CHECKING:
    from talweg.space.priors import Priors

_NUMBERED = re.compile(r".\[[\d,]+\]$")
_HIT = 0.01  # of its standard error: how near a simulated moment, which moves in steps, must come to an exact target


class _Pairing(NamedTuple):
    """How the answers that have the same names, or else the same length, meet the targets."""

    key: tuple[str, ...] | int
    places: Indices  # of each target's moment
    by_label: bool
    in_order: tuple[str, ...] | None  # the entries that are paired with a target of another name


@dataclass(eq=False)
class Moments:
    """The value is ``g'Wg`` for the gaps ``g``, model minus target; the residuals are ``root @ g``.

    The arrays cover the targets that are fitted and those that are ``exact``, which have no weight. A diagonal matrix
    is held as its diagonal, so that independent targets cost time and memory in proportion to their number.
    """

    names: tuple[str, ...]
    targets: Array
    weights: str | Array  # a scheme's name, or the user's own matrix
    root: Array
    covariance: Array | None  # of the targets
    simulation_ratio: float | None  # simulated observations for each one in the data
    exact: Mask
    untargeted: dict[str, tuple[float, float]] = field(default_factory=dict)  # a value, and its se or NaN
    labels: dict[str, str] = field(default_factory=dict)  # LaTeX
    listed: tuple[str, ...] = ()  # all targets in the user's order, which an answer without names follows
    by_position: bool = False  # the targets have no names of their own
    warnings: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()  # columns of the targets' table
    total: str | None = None  # a row of it that sums the others
    kind: str = "moments"
    sign: float = 1.0
    conditions: Conditions | None = None
    priors: Priors | None = None
    degrees: float = math.inf  # of freedom, with which the covariance was estimated
    is_weighted: bool = True  # whether the user chose the weights
    bias: Array | None = None  # the shift of the targets that weights from the same sample amount to

    def __post_init__(self) -> None:
        self._last = _Pairing(-1, np.arange(0), False, None)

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
        from talweg.objectives.fitting import fitted  # a worker, which only parses answers, needs no pydantic

        return fitted(targets, covariance, weights, simulation_ratio, exact, untargeted)

    @staticmethod
    def parse(returned: Any, wants: Wants, /, needed: Container[str] = ()) -> float | Answer:
        if hasattr(returned, "_asdict"):
            returned = returned._asdict()
        if not hasattr(returned, "items") or _counts_rows(returned):
            return Answer(numbers(returned, "a dict of moments by name"))
        answer = named_answer(returned, needed)
        if not answer.names:
            raise Malformed(next(iter(answer.unread.values()), "returned no moment; return a dict of moments by name"))
        is_counted = any(map(_is_counted, returned.values() if isinstance(returned, Mapping) else [returned]))
        return answer._replace(extras={COUNTED: 1.0}) if is_counted else answer

    def as_chi_square(self) -> Moments:
        """With the weights under which the value is χ², the simulation's error included."""
        assert self.covariance is not None
        root = weight_root("optimal", Targets(self.names, self.targets, None, None, ()), self.covariance)
        return replace(self, weights="optimal", root=root / math.sqrt(1 + 1 / (self.simulation_ratio or math.inf)))

    def weighs_like(self, other: Any) -> bool:
        """Whether the two matrices of weights differ by a factor at most."""
        roots = self.root, other.root
        if self.root.ndim == other.root.ndim == 1:
            own, theirs = map(np.square, roots)
        else:
            own, theirs = (np.diag(root**2) if root.ndim == 1 else root.T @ root for root in roots)
        return np.allclose(own / own.max(), theirs / theirs.max(), rtol=1e-6, atol=1e-12)

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            residuals = self._weighted(answer.numbers[self._pairing(answer).places] - self.targets)
            return sum_of_squares(np.concatenate([residuals, answer.prior]) if answer.prior.size else residuals)

    def _weighted(self, gaps: Array) -> Array:
        return self.root @ gaps if self.root.ndim == 2 else (self.root * gaps.T).T

    def slopes(self, answer: Answer, /) -> Array | None:
        if answer.jacobian is None:
            return None
        found = answer.jacobian.reshape(answer.numbers.size, -1)[self._pairing(answer).places]
        if not np.isfinite(found).all():
            return None
        return np.vstack([self._weighted(found), *([] if answer.prior_slopes is None else [answer.prior_slopes])])

    def form(self, answer: Answer, /) -> dict[str, object]:
        return {} if answer.names is None else {"its moments": self._pairing(answer).in_order}

    @property
    def exact_gaps(self) -> Callable[[Answer], Measured] | None:
        return self._measure_exact if self.exact.any() else None

    def _measure_exact(self, answer: Answer) -> Measured:
        """The gaps to the targets that must be hit."""
        places = np.flatnonzero(self.exact)
        targets, errors = self.targets[places], np.nan_to_num(errors_of(self.covariance, len(self.names))[places])
        texts = [f"{self.names[place]} == {target:g}" for place, target in zip(places, targets, strict=True)]
        found = Measured.between(texts, answer.numbers[self._pairing(answer).places[places]], targets, True)
        sizes = np.where((targets == 0) & (errors > 0), errors, found.sizes)
        return found._replace(sizes=sizes, bands=np.maximum(TOLERANCE * sizes, _HIT * errors))

    def by_name(self, answer: Answer, /) -> dict[str, float]:
        """The targets' moments in their order, and then the others."""
        return named_numbers(answer if self._pairing(answer).by_label else answer._replace(names=None), self.listed)

    def outputs(self, answer: Answer, /) -> dict[str, float]:
        """Under the targets' spelling and the model's, but no entry twice in one array."""
        spelt, own = self.by_name(answer), zip(answer.names or (), answer.numbers.tolist(), strict=False)
        arrays = set(map(array_of, spelt)) - {""}
        found = {name: number for name, number in own if name in spelt or array_of(name) not in arrays}
        return {name: number for name, number in answer.extras.items() if name != COUNTED} | found | spelt

    def _pairing(self, answer: Answer) -> _Pairing:
        key, last = answer.names or answer.numbers.size, self._last
        if key is not last.key and key != last.key:  # most answers share one tuple, which is quick to tell
            # Row numbers count as names if the model uses any of them.
            names = () if self.by_position and set(self.listed).isdisjoint(answer.names or ()) else answer.names
            self._last = last = self._by_label(names, answer) if names else self._by_order(key, answer)
        return last

    def _by_order(self, key: tuple[str, ...] | int, answer: Answer) -> _Pairing:
        if answer.numbers.size != len(self.listed):
            found = f"{answer.numbers.size} {'' if answer.names else 'unnamed '}numbers for {len(self.listed)} targets"
            advice = "name the targets" if self.by_position else "return a dict by name"
            raise Malformed(f"returned {found}; {advice}, or one number each for {listing(self.listed)}")
        places = {name: place for place, name in enumerate(self.listed)}
        return _Pairing(key, np.array([places[name] for name in self.names]), False, answer.names)

    def _by_label(self, names: tuple[str, ...], answer: Answer) -> _Pairing:
        if self.total in names:
            advice = "write the row's name in lower case if it is a target, or else remove it"
            raise Malformed(f"returned {self.total!r}, whose row among the targets is the sum of the others; {advice}")
        labels = paired(self.listed, (*names, *answer.unread))
        if missing := [name for name in self.names if name not in labels]:
            raise Malformed(_lacking(missing, answer, set(labels.values())))
        taken = [labels[name] for name in self.names]
        for label in answer.unread.keys() & taken:
            raise Malformed(answer.unread[label])
        counts, places = collections.Counter(names), {label: place for place, label in enumerate(names)}
        for label in (label for label in taken if counts[label] > 1):
            raise Malformed(f"returned two moments named {label!r}; give each its own label")
        in_order = tuple(labels[name] for name in self.names if array_of(name) and labels[name] != name)
        return _Pairing(names, np.array([places[label] for label in taken]), True, in_order)

    def identity(self) -> Any:
        found = self.kind, "\n".join(self.names), self.targets, self.weights, self.covariance, self.simulation_ratio
        return (*found, self.exact, self.untargeted) if self.exact.any() or self.untargeted else found

    def describe(self) -> dict[str, Any]:
        """The question, as plain values."""
        errors = errors_of(self.covariance, len(self.names)).tolist()
        pairs = dict(zip(self.names, zip(self.targets.tolist(), errors, strict=True), strict=True)) | self.untargeted
        return {
            "weights": self.weights if isinstance(self.weights, str) else "matrix",
            "simulation_ratio": self.simulation_ratio,
            "exact": [self.names[place] for place in np.flatnonzero(self.exact)],
            "untargeted": list(self.untargeted),
            "targets": {name: pairs[name] for name in self.listed},
            "labels": self.labels,
        }


def named_numbers(answer: Answer, targets: Sequence[str]) -> dict[str, float]:
    """The numbers for ``targets``, under their spelling, and then the others, less numbered arrays with no target."""
    values = answer.numbers.tolist()
    if answer.names is None or (len(values) == len(targets) and targets[-1] == f"moment[{len(values) - 1}]"):
        return dict(zip(targets, values, strict=False))
    others = dict(zip(answer.names, values, strict=True))
    found = {name: others.pop(label) for name, label in paired(targets, answer.names).items()}
    if others:
        shown = set(map(array_of, found))
        others = {name: x for name, x in others.items() if array_of(name) in shown or not _NUMBERED.search(name)}
    return found | others


def _lacking(missing: list[str], answer: Answer, taken: set[str]) -> str:
    first, returned = missing[0], (*(answer.names or ()), *answer.unread)
    if count := sum(name.startswith(f"{first}[") for name in returned):
        pair = ' (two numbers are read as a value and its se; write {"value": [a, b]})' if count == 2 else ""
        return f"returned {count} numbers for the moment {first!r}; give an array of targets for it{pair}"
    if (stem := array_of(first)) in answer.unread:
        return answer.unread[stem]
    wanted, given = ([name for name in names if array_of(name) == stem] for names in (missing, returned))
    if stem and given:
        advice = "give both the same labels, or make one a bare array with as many entries as the other"
        return f"returned {listing(given, 5)}, and no moment for the target {listing(wanted, 5)}; {advice}"
    advice = "return it, or remove it from the targets (if only some points lack it, give an x0 that does not)"
    if others := sorted(set(returned) - taken):
        advice = f"among its other moments, {suggest(first, others)}"
    return f"returned no moment for the target {listing(map(repr, missing))}; {advice}"


def errors_of(covariance: Array | None, count: int) -> Array:
    """The standard errors of so many targets; NaN if they have none."""
    if covariance is None:
        return np.full(count, math.nan)
    return np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance))


def _counts_rows(answer: Any) -> bool:
    """Whether this is a Series that nobody has labelled."""
    is_range = type(getattr(answer, "index", None)).__name__ == "RangeIndex" and not hasattr(answer, "columns")
    return is_range and not _is_counted(answer)


def _is_counted(answer: Any) -> bool:
    """Whether it comes from pandas' ``value_counts``."""
    return type(answer).__name__ == "Series" and answer.name in ("proportion", "count")
