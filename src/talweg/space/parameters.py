"""The user's bounds, checked, and the translation between rows and values by name."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.space.blocks import BLOCKS, Block, has_arrays
from talweg.space.kinds import Categorical, Integer, Parameter, Permutation, Real, Subset

if TYPE_CHECKING:
    from talweg.space.priors import Priors

MAX_COORDINATES = 2000
_NUMBER_KEYS = ("type", "bounds", "start", "scale", "typical", "shape")
_ANY_KIND = ("label", "concentrated", "prior")
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "real": (Real, _NUMBER_KEYS),
    "integer": (Integer, _NUMBER_KEYS),
    "simplex": (Real, ("type", "bounds", "start", "shape")),
    "increasing": (Real, _NUMBER_KEYS),
    "covariance": (Real, _NUMBER_KEYS),
    "categorical": (Categorical, ("type", "choices", "start")),
    "subset": (Subset, ("type", "items", "start")),
    "permutation": (Permutation, ("type", "items", "start")),
}


class Parameters:
    """All parameters in order. ``by_name`` says whether the model takes keywords or one vector.

    ``arguments`` are the names that the model takes, of which ``blocks`` are arrays. ``all``, ``names`` and ``slices``
    are flat: they hold each entry of an array as a parameter of its own, such as ``P[0,1]``.
    """

    def __init__(self, bounds: Any) -> None:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
            bounds = np.c_[tuple(np.broadcast_arrays(bounds.lb, bounds.ub))]
        self.by_name = isinstance(bounds, Mapping)
        if not (self.by_name or _is_list(bounds)) or len(bounds) == 0:
            raise InputError(
                f"parameters: found {brief(bounds)}; give each parameter's bounds, such as beta = [0.9, 0.999]",
                ("parameters",),
            )
        _check_count(len(bounds))
        entries = bounds.items() if self.by_name else ((f"x{i}", entry) for i, entry in enumerate(bounds))
        tables = {name: dict(entry) if isinstance(entry, Mapping) else {"bounds": entry} for name, entry in entries}
        self._labels = {name: _label(name, table.pop("label")) for name, table in tables.items() if "label" in table}
        self.concentrated = [name for name, table in tables.items() if _flag(name, table.pop("concentrated", False))]
        self._priors = {name: _prior(name, table) for name, table in tables.items() if "prior" in table}
        self._arguments = {name: _parameter(name, table) for name, table in tables.items()}
        self.arguments = list(self._arguments)
        self.blocks = {name: part for name, part in self._arguments.items() if isinstance(part, Block)}
        groups: list[Any] = [part.entries if isinstance(part, Block) else [part] for part in self._arguments.values()]
        self.all: list[Parameter] = [parameter for group in groups for parameter in group]
        self.names = [parameter.name for parameter in self.all]
        self.slices = _slices(parameter.width for parameter in self.all)
        widths = (sum(parameter.width for parameter in group) for group in groups)
        self.spans = dict(zip(self.arguments, _slices(widths), strict=True))  # each argument's columns
        self.width = self.slices[-1].stop
        self._all_real = not self.blocks and all(parameter.type == "real" for parameter in self.all)
        self.warnings = [warning for block in self.blocks.values() for warning in block.warnings]
        self.unused: list[str] = []  # columns of the table that they came from
        self._check()
        self.priors = self._cut_priors() if self._priors else None

    def _cut_priors(self) -> Priors | None:
        """An array's prior is that of each of its entries."""
        from talweg.space.priors import Prior, Priors  # SciPy is slow to import, and a worker needs none of it

        found: dict[int, Prior] = {}
        for name, prior in self._priors.items():
            part = self._arguments[name]
            for column, entry in enumerate(part.entries if isinstance(part, Block) else [part], self.spans[name].start):
                try:
                    found |= {column: Prior(prior, *entry.limits)} if entry.limits[0] < entry.limits[1] else {}
                except ValueError as error:
                    raise InputError(f"prior of {entry.name!r}: {error}", ("parameters", name, "prior")) from None
        return Priors(found) if found else None

    def _check(self) -> None:
        _check_count(self.width)
        if not self.by_name and (self.blocks or any(isinstance(parameter, Categorical) for parameter in self.all)):
            kinds = "arrays" if self.blocks else "categories, subsets and permutations"
            raise InputError(f"parameters: {kinds} do not fit in a vector; name the parameters", ("parameters",))
        for name in (name for block in self.blocks.values() for name in block.names if name in self._arguments):
            raise InputError(f"parameters: {name!r} is an array's entry too; rename it", ("parameters", name))

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        """Each parameter with its columns in a row."""
        return zip(self.all, self.slices, strict=True)

    @property
    def labels(self) -> dict[str, str]:
        """LaTeX, by flat name."""
        found: dict[str, str] = {}
        for name, label in self._labels.items():
            found |= self.blocks[name].labels(label) if name in self.blocks else {name: label}
        return found

    def numeric_columns(self) -> dict[str, int]:
        """The column of each number, under every name that it goes by."""
        found = {parameter.name: columns.start for parameter, columns in self if isinstance(parameter, Real)}
        for name, block in self.blocks.items():
            found |= zip(block.names, (self.spans[name].start + block.places.ravel()).tolist(), strict=True)
        return found if self.by_name else found | {f"x[{i}]": i for i in range(self.width)}

    def named(self, row: Array) -> dict[str, Any]:
        """A row as the model gets it, with arrays."""
        cells = row.tolist()
        if self._all_real:
            return dict(zip(self.names, cells, strict=True))
        return {
            name: part.decode(row[self.spans[name]])
            if isinstance(part, Block)
            else part.decode(cells[self.spans[name]])
            for name, part in self._arguments.items()
        }

    def entries(self, row: Array) -> dict[str, Any]:
        """A row by flat name."""
        cells = row.tolist()
        return {parameter.name: parameter.decode(cells[columns]) for parameter, columns in self}

    def flat(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values by argument as values by flat name. An array may come as nested lists."""
        found: dict[str, Any] = {}
        for name, value in values.items():
            if block := self.blocks.get(name):
                cells = block.cells(value).tolist()
                whole = block.type == "integer" and all(cell.is_integer() for cell in cells)
                found |= {
                    entry.name: int(cell) if whole else cell for entry, cell in zip(block.entries, cells, strict=True)
                }
            else:
                found[name] = value
        return found

    def nested(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of ``flat``. An entry that is missing from an array is NaN."""
        found = {}
        for name, part in self._arguments.items():
            if isinstance(part, Block) and any(entry.name in values for entry in part.entries):
                found[name] = np.array([values.get(entry.name, math.nan) for entry in part.entries])[part.places]
            elif name in values:
                found[name] = values[name]
        return found

    def columns(self, rows: Array) -> dict[str, Any]:
        """Many rows by flat name: an array for a number, a list for the other kinds."""
        table: dict[str, Any] = {}
        for parameter, columns in self:
            if isinstance(parameter, Real):
                cells = rows[:, columns.start]
                table[parameter.name] = cells.astype(np.int64) if isinstance(parameter, Integer) else cells
            else:
                table[parameter.name] = [parameter.decode(cells) for cells in rows[:, columns].tolist()]
        return table

    def stacked(self, rows: Array) -> dict[str, Any]:
        """Many rows by argument, as a vectorised model gets them. The first axis counts the rows."""
        table = self.columns(rows) | {
            name: part.decode(rows[:, self.spans[name]]) for name, part in self.blocks.items()
        }
        return {name: table[name] for name in self.arguments}

    def is_one_point(self, values: Any) -> bool:
        """Whether ``x0`` is a point, and not a list of them."""
        if not _is_list(values) or len(values) == 0 or not (_is_list(first := values[0]) or isinstance(first, Mapping)):
            return True
        part = self._arguments[self.arguments[0]]
        if isinstance(first, Mapping) or not isinstance(part, Block):
            return not isinstance(first, Mapping) and self.all[0].width > 1
        return self._is_whole_array(values) or (len(values) == len(self.arguments) and _shape(first) == part.shape)

    def _is_whole_array(self, values: Any) -> bool:
        return len(self.arguments) == len(self.blocks) == 1 and _shape(values) == self.blocks[self.arguments[0]].shape

    def row(self, values: Any, key: str, default: Array | None = None) -> Array:
        """The row for values given by name or in order, with arrays whole or flat; ``default`` fills in the rest."""
        if not isinstance(values, Mapping):
            values = values if _is_list(values) and not self._is_whole_array(values) else [values]
            names = self.arguments if len(values) == len(self.arguments) else self.names
            if len(values) != len(names):
                raise InputError(f"{key}: found {len(values)} values; give one for each of {listing(names)}", (key,))
            values = dict(zip(names, values, strict=True))
        known: dict[str, tuple[Parameter | Block, slice]] = {part.name: (part, columns) for part, columns in self}
        known |= {name: (block, self.spans[name]) for name, block in self.blocks.items()}
        row = np.full(self.width, np.nan) if default is None else default.copy()
        for name, value in values.items():
            if name not in known:
                raise InputError(f"{key}: unknown parameter {name!r}; {suggest(name, known)}", (key, name))
            row[known[name][1]] = _encode(known[name][0], value, (key, name))
        return row

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each parameter as a config's table would give it; ``Parameters`` reads this back."""
        tables = {}
        for name, part in self._arguments.items():
            table: dict[str, Any] = {"type": part.type}
            if isinstance(part, Block):
                table = part.describe()
            elif isinstance(part, Real):
                table |= {
                    "bounds": list(part.limits),
                    "scale": part.scale,
                    "typical": part.typical,
                    "start": part.start,
                }
            else:
                table |= {_KINDS[part.type][1][1]: list(part.items), "start": part.start}
            table |= {"label": self._labels.get(name), "concentrated": name in self.concentrated or None}
            table["prior"] = self._priors.get(name)
            tables[name] = {key: value for key, value in table.items() if value is not None}
        return tables


def _slices(widths: Iterable[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(widths, initial=0))]


def _shape(values: Any) -> tuple[int, ...] | None:
    try:
        return np.array(values, dtype=float).shape
    except (TypeError, ValueError):
        return None


def _is_list(value: Any) -> bool:
    return (
        np.ndim(value) > 0
        if isinstance(value, np.ndarray)
        else (isinstance(value, Sequence) and not isinstance(value, str | bytes))
    )


def _check_count(count: int) -> None:
    if count > MAX_COORDINATES:
        raise InputError(
            f"parameters: found {count:,} parameters and items, above the limit of {MAX_COORDINATES:,}; fix some",
            ("parameters",),
        )


def _encode(parameter: Parameter | Block, value: Any, key: tuple[str, ...]) -> list[float]:
    try:
        return parameter.encode(value)
    except (ValueError, TypeError) as error:
        reason = error if isinstance(error, ValueError) and not isinstance(value, str) else "not a value it can take"
        raise InputError(f"start of {parameter.name!r}: {brief(value)} is {reason}; choose another", key) from None


def _label(name: str, label: Any) -> str:
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        advice = r"give one line of LaTeX, as in r'$\beta$' in Python or '$\beta$' in a config"
        raise InputError(f"label of {name!r}: found {brief(label)}; {advice}", ("parameters", name, "label"))
    return label


def _prior(name: str, table: dict[str, Any]) -> dict[str, Any]:
    """Takes it out of the table, whose bounds it cuts to its support. It lends an open side its scale."""
    from talweg.space.families import described, frozen
    from talweg.space.priors import Prior

    try:
        law = frozen(prior := described(table.pop("prior")))
        if table.get("type", "real") != "real" or "choices" in table:
            raise ValueError("only a real number that is searched can have one; remove it")
        support, pair = law.support(), table.get("bounds", (None, None))
        if _is_list(pair) and len(pair) == 2 and not has_arrays(pair):
            lower, upper = max(_float(pair[0], -math.inf), support[0]), min(_float(pair[1], math.inf), support[1])
            if lower >= upper and _float(pair[0], -math.inf) < _float(pair[1], math.inf):
                raise ValueError(f"it has no mass within the bounds {list(pair)}; move it, or widen them")
            table["bounds"] = lower, upper
            if math.isinf(upper - lower) and "shape" not in table:
                cut = Prior(prior, lower, upper)
                middle = float(cut.values(np.zeros(1))[0])
                own = {"start": middle, "typical": 2 * cut.spread}
                table |= {key: value for key, value in own.items() if key not in table and lower == -upper}
                table.setdefault("typical", min(middle - lower, upper - middle))
    except ValueError as error:
        raise InputError(f"prior of {name!r}: {error}", ("parameters", name, "prior")) from None
    return prior


def _flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool):
        raise InputError(f"concentrated of {name!r}: found {brief(given)}; write true or false", ("parameters", name))
    return given


def _parameter(name: Any, table: dict[str, Any]) -> Parameter | Block:
    key = ("parameters", name)
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"parameters: found the name {brief(name)}; use some text", ("parameters",))
    kind_name = table.get("type", "categorical" if "choices" in table else "real")
    if not isinstance(kind_name, str) or kind_name not in _KINDS:
        raise InputError(f"type of {name!r}: found {brief(kind_name)}; {suggest(kind_name, _KINDS)}", key)
    kind, keys = _KINDS[kind_name]
    for found in table:
        if found not in keys:
            raise InputError(
                f"parameter {name!r}: unknown key {found!r}; {suggest(found, (*keys, *_ANY_KIND))}",
                (*key, found),
            )
    if kind_name in BLOCKS and (BLOCKS[kind_name] is not Block or "shape" in table or has_arrays(table.get("bounds"))):
        return _block(name, table, kind)
    try:
        parameter: Parameter = (
            _number(kind, name, table) if issubclass(kind, Real) else kind(name, _items(table.get(keys[1])))
        )
    except ValueError as error:
        raise InputError(f"{keys[1]} of {name!r}: {error}", key) from None
    if table.get("start") is None:
        return parameter
    return dataclasses.replace(parameter, start=parameter.decode(_encode(parameter, table["start"], key)))


def _block(name: str, table: dict[str, Any], kind: type[Real]) -> Block:
    def number(entry: str, own: dict[str, Any]) -> Real:
        try:
            return _number(kind, entry, own)
        except ValueError as error:
            raise InputError(f"bounds of {entry!r}: {error}", ("parameters", name)) from None

    try:
        block = BLOCKS[table.get("type", "real")](name, table, number, MAX_COORDINATES)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"bounds of {name!r}: {error}", ("parameters", name)) from None
    if table.get("start") is not None:
        _encode(block, table["start"], ("parameters", name))
        block.begin_at(table["start"])
    return block


def _float(value: Any, if_none: float) -> float:
    if value is None:
        return if_none
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"{brief(value)} is not a number; write one, or inf for no bound")
    return number


def _number(kind: type[Real], name: str, table: dict[str, Any]) -> Real:
    pair: Any = table.get("bounds")
    if not _is_list(pair) or len(pair) != 2:
        raise ValueError(f"found {brief(pair)}; give two numbers, [lower, upper] (a constant goes under fixed)")
    lower, upper = _float(pair[0], -math.inf), _float(pair[1], math.inf)
    if lower > upper:
        raise ValueError(f"lower {lower} is above upper {upper}; swap them")
    if lower == math.inf or upper == -math.inf:
        raise ValueError(f"no number lies in [{lower}, {upper}]; make one side finite")
    if kind is Integer:
        lower, upper = float(np.ceil(lower)) + 0.0, float(np.floor(upper)) + 0.0
        if lower > upper:
            raise ValueError(f"no whole number lies in {list(pair)}; widen them")
    if any(1e150 < abs(end) < math.inf for end in (lower, upper)):
        raise ValueError(f"{list(pair)} reaches beyond 1e150; write inf for no bound")
    scale = table.get("scale", "linear")
    if scale not in ("linear", "log"):
        raise ValueError(f"unknown scale {brief(scale)}; {suggest(scale, ['linear', 'log'])}")
    if scale == "log" and (lower < 0 or (lower == 0 and (upper < math.inf or kind is Integer))):
        raise ValueError(f"a log scale needs a lower bound above 0, found {lower}; raise it, or drop the scale")
    typical = _float(table.get("typical"), 1.0)
    if not 0 < typical < math.inf:
        raise ValueError(f"the typical size is {typical}; make it a positive number")
    return kind(name, lower, upper, scale, typical=typical if "typical" in table else None)


def _items(items: Any) -> tuple[Any, ...]:
    if isinstance(items, int) and not isinstance(items, bool):
        items = range(items)
    if not _is_list(items) or len(items) == 0:
        raise ValueError(f"found {brief(items)}; give a list, or a count n for 0 to n - 1")
    if len(items) > MAX_COORDINATES:
        raise ValueError(f"found {len(items):,}, above the limit of {MAX_COORDINATES:,}; leave some out")
    plain = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    for place, item in enumerate(plain):
        if not isinstance(item, str | int | float | None):
            raise ValueError(f"found {brief(item)}; use text or numbers, and look the object up in the model")
        if item in plain[:place]:
            raise ValueError(f"{brief(item)} is listed twice; remove one")
    return plain
