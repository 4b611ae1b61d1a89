"""The table that declares a parameter, and the checks by which it becomes a number, a choice or an array."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from talweg.errors import InputError, blamed, brief, suggest
from talweg.schema import Flag, Number, Size, Table, Whole, due
from talweg.space.blocks import Block, Covariance, Increasing, Simplex, has_arrays
from talweg.space.kinds import MAX_COORDINATES, Categorical, Integer, Parameter, Permutation, Real, Subset, is_list

_LARGEST = 1e150  # of a bound, whose square is still finite


def _label(label: Any) -> str:
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(r"give one line of LaTeX, as in r'$\beta$' in Python or '$\beta$' in a config")
    return label


def _scale(scale: Any) -> Any:
    if scale not in ("linear", "log"):
        raise ValueError(suggest(scale, ["linear", "log"]))
    return scale


def _only_real(given: Any) -> Any:
    if given:
        raise ValueError("only real numbers can have a prior or be concentrated; remove it")
    return given


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _sides(shape: Any) -> Any:
    return shape if is_list(shape) else [shape]


def _items(given: Any) -> tuple[Any, ...]:
    items = range(min(given, MAX_COORDINATES + 1)) if type(given) is int else given
    if not is_list(items) or not 0 < len(items) <= MAX_COORDINATES:
        raise ValueError(f"give a list of up to {MAX_COORDINATES:,}, or a count n for 0 to n - 1")
    items = tuple(map(_plain, items))
    if not all(isinstance(item, str | int | float | None) for item in items):
        raise ValueError("use text or numbers, and look the objects up in the model")
    if len(set(items)) < len(items):
        raise ValueError(f"{brief(max(items, key=items.count))} is listed twice; remove one")
    return items


Items = Annotated[Any, AfterValidator(_items)]
Shape = Annotated[
    tuple[Annotated[Whole, Field(gt=0)], ...],
    Field(min_length=1),
    BeforeValidator(_sides),
    due("give a count, or a list of counts such as [3, 3]"),
]
_PAIR: Any = pydantic.TypeAdapter(Annotated[Sequence[Number | None], BeforeValidator(_plain)])


class Declaration(Table):
    type: str
    start: Any = None
    label: Annotated[Any, AfterValidator(_label)] = None
    concentrated: Annotated[Flag, AfterValidator(_only_real)] = False
    prior: Annotated[Any, AfterValidator(_only_real)] = None

    def argument(self, name: str) -> Parameter | Block:
        """What the model takes under this name, before it has its start."""
        raise NotImplementedError

    def completed(self, name: str) -> Self:
        """With what follows from its prior."""
        return self


class _Choices(Declaration):
    choices: Items

    def argument(self, name: str) -> Parameter:
        return Categorical(name, self.choices)


class _Subset(Declaration):
    items: Items

    def argument(self, name: str) -> Parameter:
        return Subset(name, self.items)


class _Permutation(_Subset):
    def argument(self, name: str) -> Parameter:
        return Permutation(name, self.items)


class Numbers(Declaration):
    """An array of the type ``block``; or one number, if the type ties no entries and nothing gives it a shape."""

    block: ClassVar[Any] = Block
    bounds: Any = None
    shape: Shape | None = None

    @property
    def scaling(self) -> dict[str, Any]:
        return self.model_dump(include={"scale", "typical"}, exclude_unset=True)

    def argument(self, name: str) -> Parameter | Block:
        with blamed(f"bounds of {name!r}", "parameters", name):
            if self.block is Block and not self.shape and not has_arrays(self.bounds):
                return self.number(name, self.bounds)
            block: Block = self.block(name, self)
            return block

    def number(self, name: str, pair: Any) -> Real:
        """The parameter, or one entry of it. Raises ``ValueError``."""
        number = self._within(name, *_limits(pair))
        # Only a map onto all positive numbers can begin at 0.
        if number.scale == "log" and number.lower <= 0 and (number.type, *number.limits) != ("real", 0, math.inf):
            found = f"a log scale needs a lower bound above 0, found {number.lower}"
            raise ValueError(f"{found}; raise it, or drop the scale")
        return number

    def _within(self, name: str, lower: float, upper: float) -> Real:
        return Real(name, lower, upper)


class _Shares(Numbers):
    block = Simplex
    bounds: Annotated[Any, BeforeValidator(lambda given: (0.0, 1.0) if given is None else given)] = (0.0, 1.0)


class _Scaled(Numbers):
    kind: ClassVar[Any] = Real
    scale: Annotated[Any, AfterValidator(_scale)] = "linear"
    # A whole number stays one, since stored digests hold an array's table as it was given.
    typical: Annotated[pydantic.StrictInt | Size, Field(gt=0), due("give a positive number")] | None = None

    def _within(self, name: str, lower: float, upper: float) -> Real:
        number: Real = self.kind(name, lower, upper, self.scale, typical=self.typical and float(self.typical))
        return number


class _Increasing(_Scaled):
    block = Increasing


class _Covariance(_Scaled):
    block = Covariance


class _Integers(_Scaled):
    kind = Integer

    def _within(self, name: str, lower: float, upper: float) -> Real:
        least, most = float(np.ceil(lower)) + 0.0, float(np.floor(upper)) + 0.0
        if least > most:
            raise ValueError(f"no whole number lies in [{lower}, {upper}]; widen them")
        return super()._within(name, least, most)


class _Reals(_Scaled):
    concentrated: Flag = False
    prior: Any = None

    def completed(self, name: str) -> Self:
        if self.prior is None:
            return self
        from talweg.space.families import described  # SciPy is slow to import

        with blamed(f"prior of {name!r}", "parameters", name, "prior"):
            table = self.model_copy(update={"prior": described(self.prior)})
            return table if has_arrays(self.bounds) else table.model_copy(update=table._from_prior(name))

    def _from_prior(self, name: str) -> dict[str, Any]:
        """The bounds, cut to its support. It lends an open side its scale, unless the table gives one."""
        from talweg.space.families import frozen
        from talweg.space.priors import Prior

        with blamed(f"bounds of {name!r}", "parameters", name):
            given = _limits((None, None) if self.bounds is None else self.bounds)
        support = frozen(self.prior).support()
        lower, upper = max(given[0], support[0]), min(given[1], support[1])
        if lower >= upper and (lower, upper) != given:
            raise ValueError(f"it has no mass within the bounds {list(given)}; move it, or widen them")
        if self.shape or math.isfinite(upper - lower):
            return {"bounds": (lower, upper)}
        cut = Prior(self.prior, lower, upper)
        middle = float(cut.values(np.zeros(1))[0])
        to_bound = float(min(middle - lower, upper - middle))
        lent = {"typical": to_bound} if math.isfinite(to_bound) else {"start": middle, "typical": 2 * cut.spread}
        return {"bounds": (lower, upper)} | {key: lent[key] for key in lent.keys() - self.model_fields_set}


_TYPES: dict[str, type[Declaration]] = {
    "real": _Reals,
    "integer": _Integers,
    "simplex": _Shares,
    "increasing": _Increasing,
    "covariance": _Covariance,
    "categorical": _Choices,
    "subset": _Subset,
    "permutation": _Permutation,
}


def declared(name: Any, given: Any) -> Declaration:
    """From a table, or from bare bounds."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"parameters: found the name {brief(name)}; use some text", ("parameters",))
    table = dict(given) if isinstance(given, Mapping) else {"bounds": given}
    kind = table.setdefault("type", "categorical" if "choices" in table else "real")
    if str(kind) not in _TYPES:
        raise InputError(f"type of {name!r}: found {brief(kind)}; {suggest(kind, _TYPES)}", ("parameters", name))
    return _TYPES[kind].of(table, "parameters", name).completed(name)


def _limits(pair: Any) -> tuple[float, float]:
    try:
        lower, upper = _PAIR.validate_python(pair)
    except ValueError:
        advice = "give two numbers, [lower, upper], with inf for no bound (a constant goes under fixed)"
        raise ValueError(f"found {brief(pair)}; {advice}") from None
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if lower > upper:
        raise ValueError(f"lower {lower} is above upper {upper}; swap them")
    if any(abs(end) > _LARGEST and end != none for end, none in ((lower, -math.inf), (upper, math.inf))):
        advice = "write -inf for no lower bound, and inf for no upper one"
        raise ValueError(f"[{lower}, {upper}] reaches beyond 1e150; {advice}")
    return lower, upper
