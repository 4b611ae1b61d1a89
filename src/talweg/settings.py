"""The settings that the library's functions and a config share, checked."""

# ruff: noqa: RUF012 (pydantic copies the defaults)

from __future__ import annotations

import dataclasses
import functools
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import pydantic
from pydantic import BeforeValidator, Field

from talweg.errors import InputError, brief, suggest
from talweg.schema import Size, Table, Whole, as_list, due, explained, not_bool, refuse_unknown
from talweg.stages.base import Stage
from talweg.stages.table import METHODS, method_name

DEFAULT = "default"
CAP_PER_PARAMETER = 2000  # calls, when no budget is given
MAX_WORKERS = 4096
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_SECONDS)})")


def _as_sources(value: Any) -> Any:
    return [] if value is None else value if isinstance(value, list | tuple) else [value]


def _as_dict(value: Any) -> Any:
    return {} if value is None else value


def _as_tuple(value: Any) -> Any:
    """As in SciPy, anything but a tuple is one argument."""
    return value if isinstance(value, tuple) else (value,)


def _seconds(value: Any) -> Any:
    found = _DURATION.fullmatch(str(value))
    return float(found[1]) * _SECONDS[found[2]] if found else not_bool(value)


Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(not_bool)]
Seconds = Annotated[float, Field(gt=0), BeforeValidator(_seconds)]
Slopes = Annotated[
    Callable[..., Any] | pydantic.StrictBool | None,
    due("give a function, or true if the model returns its answer and its slopes as a pair"),
]


class Settings(Table):
    """Every keyword of ``minimize``; docs/reference.md explains them."""

    budget: Count | None = None
    stop_when_confirmed: bool | None = None  # by default, when there is no budget
    search: Literal["global", "local", "none"] = "global"
    tolerance: Annotated[Size, Field(gt=0)] | None = None  # a difference in the objective that does not matter
    max_time: Seconds | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    workers: Annotated[Count, Field(le=MAX_WORKERS)] = 1
    width: Annotated[Count, Field(le=MAX_WORKERS)] | None = None  # by default the workers, and at least 4
    threads: Count = 1  # BLAS and OpenMP threads of each call
    timeout: Seconds | None = None
    cluster: Any = None
    backend: str | None = None  # one of joblib's
    x0: Any = None
    previous: Any = None  # an earlier optimum: a start that does not count as independent
    fixed: Annotated[dict[str, Any], BeforeValidator(_as_dict)] = {}
    fixed_se: Annotated[dict[str, Size], BeforeValidator(_as_dict)] = {}
    fixed_from: Annotated[list[Any], BeforeValidator(_as_sources)] = []  # results and run folders, until they are read
    draws: str | None = None  # the model's argument that seeds its simulation
    errors: str | None = None
    groups: Any = None
    lags: Annotated[Whole, Field(ge=0)] | None = None
    args: Annotated[tuple[Any, ...], BeforeValidator(_as_tuple)] = ()
    setup: Callable[..., Any] | None = None
    constraints: Annotated[list[Any], BeforeValidator(_as_sources)] = []  # texts, and SciPy's objects
    feasible: Callable[..., Any] | None = None
    gradient: Slopes = None
    jacobian: Slopes = None
    vectorized: bool = False
    likelihood: bool = False
    data: Annotated[list[Path], BeforeValidator(as_list)] = []
    out: Path | None = None
    fresh: bool = False
    reuse: Annotated[list[Any], BeforeValidator(_as_sources)] = []  # results and run folders
    rounds: Annotated[Count, Field(le=1000)] | None = None
    scan: Any = DEFAULT
    anneal: Any = DEFAULT
    polish: Any = DEFAULT

    @property
    def stops_early(self) -> bool:
        return self.budget is None if self.stop_when_confirmed is None else self.stop_when_confirmed

    @property
    def in_use(self) -> set[str]:
        """Of the settings that not every problem can have."""
        switches = ("vectorized", "gradient", "jacobian", "setup", "args", "fixed_se", "fixed_from", "draws")
        given = {key for key in ("errors", "groups", "lags") if getattr(self, key) is not None}
        return given | {key for key in switches if getattr(self, key)}

    @classmethod
    def of(cls, given: Mapping[str, Any], *within: str) -> Self:
        settings = super().of(given, *within)
        if (name := settings.draws) is None:
            return settings
        return settings.model_copy(update={"fixed": {name: drawn_seed(settings.seed, 0)} | settings.fixed})


def drawn_seed(seed: Any, number: int) -> int:
    """For ``draws``. It fits any language's integers, and is none that the user's data were likely drawn with."""
    return zlib.crc32(f"draws {seed} {number}".encode()) % (2**31 - 1)


def _stage_error(reason: str, role: str) -> InputError:
    """A stage's own complaint, which by custom begins with the setting's name and a colon."""
    name = reason.partition(":")[0]
    return (
        InputError(f"{role}.{reason}", (role, name))
        if name.isidentifier()
        else InputError(f"{role}: {reason}", (role,))
    )


def _defaults(stage: Any) -> dict[str, Any]:
    """Of a stage's settings, which are the fields of a dataclass."""
    return {field.name: field.default for field in dataclasses.fields(stage)} if dataclasses.is_dataclass(stage) else {}


class Choice(NamedTuple):
    """What the user chose for a stage. ``stage`` is None where the default is to pick the method."""

    stage: Stage | None = None
    starts: int | None = None
    skipped: bool = False

    def describe(self) -> dict[str, Any] | None:
        if self.skipped:
            return None
        table = {"method": method_name(self.stage) if self.stage else DEFAULT, "starts": self.starts}
        table |= {name: getattr(self.stage, name) for name in _defaults(self.stage)}
        return {key: value for key, value in table.items() if value is not None}

    def defaults(self) -> dict[str, Any]:
        return {name: x for name, x in _defaults(self.stage).items() if x not in (None, dataclasses.MISSING)}

    def review(self, role: str, dim: int, budget: int | None) -> list[str]:
        try:
            return [f"{role}: {warning}" for warning in self.stage.review(dim, budget)] if self.stage else []
        except ValueError as error:
            raise _stage_error(str(error), role) from None


class _Adopted(Stage):
    """Gives the defaults of ``Stage`` to an object that has only ``search``."""

    def __init__(self, stage: Any) -> None:
        self.search = stage.search  # type: ignore[method-assign]
        self.name = type(stage).__name__


class _Starts(Table):
    starts: Annotated[Count, Field(le=10**5), due("give a count from 1 to 100,000")] | None


def choose(role: str, given: Any) -> Choice:
    """Read ``scan``, ``anneal`` or ``polish``: a name, a table, a stage class or object, or None."""
    table = dict(given) if isinstance(given, Mapping) else {"method": given}
    starts = _Starts.of({"starts": table.pop("starts", None)}, role).starts
    method = table.pop("method", next(iter(METHODS[role])) if table else DEFAULT)
    if method in (None, False, "none"):
        return Choice(skipped=True)
    if method == DEFAULT and not table:
        return Choice(starts=starts)
    kind = METHODS[role].get(method) if isinstance(method, str) else method
    if not hasattr(kind, "search") or (table and not isinstance(kind, type)):
        advice = suggest(method, METHODS[role])
        raise InputError(f"{role}: unknown method {brief(method)}; {advice}", (role, "method"))
    stage = _built(kind, table, role) if isinstance(kind, type) else kind
    return Choice(stage if isinstance(stage, Stage) else _Adopted(stage), starts)


_validator = functools.lru_cache(maxsize=64)(pydantic.TypeAdapter)


def _built(kind: type, table: dict[str, Any], role: str) -> Any:
    known = _defaults(kind)
    refuse_unknown(table, [*known, "method", "starts"], role)
    try:
        return _validator(kind).validate_python(table) if known else kind()
    except pydantic.ValidationError as error:
        if (first := error.errors()[0])["loc"]:
            raise explained(error, role) from None
        raise _stage_error(first["msg"].removeprefix("Value error, "), role) from None
    except pydantic.PydanticUserError:  # a user's class with annotations that pydantic cannot resolve
        return kind(**table)
