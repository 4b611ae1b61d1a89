"""How a model's moments become the value to minimise: the weighted sum of their squared gaps."""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices, Mask
from talweg.errors import InputError, brief, listing, suggest
from talweg.objectives.answers import COUNTED, Answer, Malformed, Wants, named_answer, numbers
from talweg.objectives.conditions import Conditions
from talweg.objectives.readings import sum_of_squares
from talweg.objectives.targets.weights import chosen_weights, weight_root
from talweg.space.cheap import TOLERANCE, Measured
from talweg.space.names import array_of
from talweg.tables.cells import locate
from talweg.tables.labels import paired
from talweg.tables.matrices import read_matrix
from talweg.tables.targets import Targets, read_targets

if TYPE_CHECKING:
    from talweg.space.priors import Priors

_NUMBERED = re.compile(r".\[[\d,]+\]$")
_HIT = 0.01  # of its standard error: how near a simulated moment, which moves in steps, must come to an exact target

_TOKEN = 1e-6  # of an exact target


class _Pairing(NamedTuple):
    """How the answers that have these ``names`` meet the targets."""

    names: tuple[str, ...]
    places: Indices  # of each target's moment
    in_order: tuple[str, ...]  # the entries that are paired with a target of another name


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
        places = {name: place for place, name in enumerate(self.listed)}
        self._in_order = np.array([places[name] for name in self.names])
        self._last = _Pairing((), np.arange(0), ())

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
        settings = {"weights": weights, "untargeted": untargeted}
        table = read_targets(targets, [key for key, given in settings.items() if given is not None])
        ratio, notes = _ratio(simulation_ratio), list(table.warnings)
        covariance = _covariance(covariance, table, notes)
        if ratio and covariance is None:
            notes.append("simulation_ratio: it has no effect unless the targets have standard errors or a covariance")
        must, aside = _chosen(exact, table.names, "exact"), _chosen(untargeted, table.names, "untargeted")
        for place in np.flatnonzero(must & aside):
            raise InputError(f"exact: {table.names[place]!r} is untargeted too; choose one", ("exact",))
        if aside.all():
            raise InputError("untargeted: it names every target; leave some to be fitted", ("untargeted",))
        covariance = covariance if covariance is None else _without_tokens(covariance, must, table.values)
        weights, root = _weighting(weights, table, covariance, ~must & ~aside)
        kept, errors = np.flatnonzero(~aside), _errors(covariance, len(table.names))
        return cls(
            names=tuple(table.names[place] for place in kept.tolist()),
            targets=table.values[kept],
            weights=weights,
            root=_part(root, kept),
            covariance=None if covariance is None else _part(covariance, kept),
            simulation_ratio=ratio,
            exact=must[kept],
            untargeted={table.names[i]: (float(table.values[i]), float(errors[i])) for i in np.flatnonzero(aside)},
            labels=dict(table.labels),
            listed=table.names,
            by_position=not table.named,
            warnings=tuple(notes),
            unused=table.unused,
            total=table.total,
            degrees=table.degrees,
            is_weighted=settings["weights"] is not None or table.weights is not None,
            bias=_bias(table, weights, ~must & ~aside, kept),
        )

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

    def score(self, answer: Answer, /) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            residuals = self._weighted(answer.numbers[self._places(answer)] - self.targets)
            return sum_of_squares(np.concatenate([residuals, answer.prior]) if answer.prior.size else residuals)

    def _weighted(self, gaps: Array) -> Array:
        return self.root @ gaps if self.root.ndim == 2 else (self.root * gaps.T).T

    def slopes(self, answer: Answer, /) -> Array | None:
        if answer.jacobian is None:
            return None
        found = answer.jacobian.reshape(answer.numbers.size, -1)[self._places(answer)]
        if not np.isfinite(found).all():
            return None
        return np.vstack([self._weighted(found), *([] if answer.prior_slopes is None else [answer.prior_slopes])])

    def form(self, answer: Answer, /) -> dict[str, object]:
        if answer.names is None:
            return {}
        return {"its moments": answer.names if self._follows_order(answer) else self._pairing(answer).in_order}

    def measure_exact(self, answer: Answer) -> Measured:
        """The gaps to the targets that must be hit."""
        places = np.flatnonzero(self.exact)
        targets, errors = self.targets[places], np.nan_to_num(_errors(self.covariance, len(self.names))[places])
        texts = [f"{self.names[place]} == {target:g}" for place, target in zip(places, targets, strict=True)]
        found = Measured.between(texts, answer.numbers[self._places(answer)[places]], targets, True)
        sizes = np.where((targets == 0) & (errors > 0), errors, found.sizes)
        return found._replace(sizes=sizes, bands=np.maximum(TOLERANCE * sizes, _HIT * errors))

    def by_name(self, answer: Answer, /) -> dict[str, float]:
        """The targets' moments in their order, and then the others."""
        self._places(answer)
        return named_numbers(answer._replace(names=None) if self._follows_order(answer) else answer, self.listed)

    def outputs(self, answer: Answer, /) -> dict[str, float]:
        """Under the targets' spelling and the model's, but no entry twice in one array."""
        spelt, own = self.by_name(answer), zip(answer.names or (), answer.numbers.tolist(), strict=False)
        arrays = set(map(array_of, spelt)) - {""}
        found = {name: number for name, number in own if name in spelt or array_of(name) not in arrays}
        return {name: number for name, number in answer.extras.items() if name != COUNTED} | found | spelt

    def _follows_order(self, answer: Answer) -> bool:
        """Row numbers count as names if the model uses any of them."""
        return answer.names is None or (self.by_position and set(answer.names).isdisjoint(self.listed))

    def _places(self, answer: Answer) -> Indices:
        """Where each target's moment stands in an answer."""
        if answer.names is None or self._follows_order(answer):
            if answer.numbers.size != len(self.listed):
                raise Malformed(
                    f"returned {answer.numbers.size} {'' if answer.names else 'unnamed '}numbers for "
                    f"{len(self.listed)} targets; "
                    + ("name the targets" if self.by_position else "return a dict by name")
                    + f", or one number each for {listing(self.listed)}"
                )
            return self._in_order
        return self._pairing(answer).places

    def _pairing(self, answer: Answer) -> _Pairing:
        names, last = answer.names or (), self._last
        if names is last.names or names == last.names:
            return last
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
        self._last = last = _Pairing(names, np.array([places[label] for label in taken]), in_order)
        return last

    def identity(self) -> Any:
        found = self.kind, "\n".join(self.names), self.targets, self.weights, self.covariance, self.simulation_ratio
        return (*found, self.exact, self.untargeted) if self.exact.any() or self.untargeted else found

    def describe(self) -> dict[str, Any]:
        """The question, as plain values."""
        errors = _errors(self.covariance, len(self.names)).tolist()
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


def _covariance(given: Any, table: Targets, notes: list[str]) -> Array | None:
    if given is None:
        return table.se**2 if table.covariance is None and table.se is not None else table.covariance
    covariance = read_matrix(given, table.names, "covariance")
    implied = _errors(covariance, len(table.names))
    if table.se is not None and (off := ~np.isclose(table.se, implied, rtol=0.1, atol=0)).any():
        names = listing(repr(table.names[i]) for i in np.flatnonzero(off))
        notes.append(f"covariance: its diagonal does not match the se of {names}; the covariance is used")
    return covariance


def _bias(table: Targets, weights: str | Array, fitted: Mask, kept: Indices) -> Array | None:
    if not isinstance(weights, str) or weights not in table.bias:
        return None
    shift = np.zeros(fitted.size)
    shift[fitted] = table.only(np.flatnonzero(fitted)).bias[weights]
    return shift[kept]


def _without_tokens(covariance: Array, exact: Mask, values: Array) -> Array:
    """An exact target is often given a tiny standard error that stands for none."""
    kept = ~exact | (_errors(covariance, values.size) > _TOKEN * np.where(values != 0, np.abs(values), 1))
    return covariance if kept.all() else covariance * kept * (kept if covariance.ndim == 1 else kept[:, None])


def _errors(covariance: Array | None, count: int) -> Array:
    if covariance is None:
        return np.full(count, math.nan)
    return np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance))


def _part(matrix: Array, places: Indices) -> Array:
    if len(places) == len(matrix):
        return matrix
    return matrix[places] if matrix.ndim == 1 else matrix[np.ix_(places, places)]


def _weighting(given: Any, table: Targets, covariance: Array | None, fitted: Mask) -> tuple[str | Array, Array]:
    """The weights of the fitted targets, and their root among all. The user's own may cover all, or just those."""
    places = np.flatnonzero(fitted)
    if not places.size:
        return "identity", np.zeros(fitted.size)
    own = table if fitted.all() else table.only(places)
    own_covariance = None if covariance is None else _part(covariance, places)
    try:
        weights = chosen_weights(given, table, covariance)
        weights = weights if isinstance(weights, str) else _part(weights, places)
    except InputError:
        if fitted.all():
            raise
        weights = chosen_weights(given, own, own_covariance)
    root = weight_root(weights, own, own_covariance)
    if fitted.all():
        return weights, root
    whole = np.zeros((fitted.size,) * root.ndim)
    whole[np.ix_(*[places] * root.ndim)] = root
    return weights, whole


def _chosen(given: Any, names: Sequence[str], key: str) -> Mask:
    """The targets that ``exact`` or ``untargeted`` names. The name of an array stands for all its entries."""
    given = [] if given is None else [given] if isinstance(given, str) else given
    is_list = hasattr(given, "__iter__") and not isinstance(given, Mapping | bytes)
    wanted = list(given) if is_list else []
    if not is_list or not all(isinstance(name, str | int) for name in wanted):
        raise InputError(f"{key}: found {brief(given)}; give a list of the targets' names", (key,))
    if not wanted:
        return np.zeros(len(names), dtype=bool)
    stems = [array_of(name) or name for name in names]
    found = locate(map(str, wanted), {*names, *stems})
    for name in wanted:
        if str(name) not in found:
            raise InputError(f"{key}: {name!r} is not a target; {suggest(name, names)}", (key,))
    chosen = set(found.values())
    return np.array([name in chosen or stem in chosen for name, stem in zip(names, stems, strict=True)])


def _counts_rows(answer: Any) -> bool:
    """Whether this is a Series that nobody has labelled."""
    is_range = type(getattr(answer, "index", None)).__name__ == "RangeIndex" and not hasattr(answer, "columns")
    return is_range and not _is_counted(answer)


def _is_counted(answer: Any) -> bool:
    """Whether it comes from pandas' ``value_counts``."""
    return type(answer).__name__ == "Series" and answer.name in ("proportion", "count")


def _ratio(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= math.inf:
        raise InputError(
            f"simulation_ratio: found {brief(given)}; give the simulated sample's size over the data's, above 0",
            ("simulation_ratio",),
        )
    return float(given)
