"""The settings that the library's functions and a config share, checked."""

from __future__ import annotations

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import pydantic
from pydantic import BeforeValidator, Field

from talweg.errors import InputError, brief, suggest
from talweg.stages.base import Stage
from talweg.stages.table import METHODS, method_name

DEFAULT = "default"
CAP_PER_PARAMETER = 2000  # calls, when no budget is given
MAX_WORKERS = 4096
_SCIPY_WORDS = {
    "maxiter max_iter maxfun maxfev max_nfev niter": ("budget", "use budget, which counts calls of the model"),
    "jac fprime Dfun": ("jacobian", "use gradient for the slopes of one number, or jacobian for those of residuals"),
    "tol ftol xtol gtol atol": ("tolerance", "use tolerance, the difference in the objective that does not matter"),
    "method": ("polish", 'name a method under scan, anneal or polish, or use search="local"'),
    "options": ("budget", "give each setting as a keyword of its own, such as budget or tolerance"),
    "rng random_state": ("seed", "use seed, a whole number"),
    "n_jobs": ("workers", "use workers"),
    "kwargs": ("fixed", "use fixed, a dict of further arguments"),
    "integrality x_scale": ("fixed", 'give "type", "scale" or "typical" with the bounds of each parameter'),
    "callback disp verbose": ("out", "see result.history, or watch a run with talweg.run"),
}


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is due")
    return value


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | Path) else value


def _as_sources(value: Any) -> Any:
    return [] if value is None else value if isinstance(value, list | tuple) else [value]


def _as_dict(value: Any) -> Any:
    return {} if value is None else value


def _as_tuple(value: Any) -> Any:
    """As in SciPy, anything but a tuple is one argument."""
    return value if isinstance(value, tuple) else (value,)


def _slopes(value: Any) -> Any:
    if not (value is None or isinstance(value, bool) or callable(value)):
        raise ValueError("give a function, or true if the model returns its answer and its slopes as a pair")
    return value or None if isinstance(value, bool) else value


def _seconds(value: Any) -> Any:
    units = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
    for unit, seconds in units.items():
        if isinstance(value, str) and (number := value.removesuffix(unit).strip()).replace(".", "", 1).isdigit():
            return float(number) * (seconds if value.endswith(unit) else 1)
    return _not_bool(value)


Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_not_bool)]
Seconds = Annotated[float, Field(gt=0), BeforeValidator(_seconds)]
Size = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_bool)]


class Settings(pydantic.BaseModel):
    """Every keyword of ``minimize``; docs/reference.md explains them."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    budget: Count | None = None
    stop_when_confirmed: bool | None = None  # by default, when there is no budget
    search: Literal["global", "local", "none"] = "global"
    tolerance: Annotated[Size, Field(gt=0)] | None = None  # a difference in the objective that does not matter
    max_time: Seconds | None = None
    seed: Annotated[int, Field(ge=0), BeforeValidator(_not_bool)] = 0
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
    lags: Annotated[int, Field(ge=0), BeforeValidator(_not_bool)] | None = None
    args: Annotated[tuple[Any, ...], BeforeValidator(_as_tuple)] = ()
    setup: Callable[..., Any] | None = None
    constraints: Annotated[list[Any], BeforeValidator(_as_sources)] = []  # texts, and SciPy's objects
    feasible: Callable[..., Any] | None = None
    gradient: Annotated[Any, BeforeValidator(_slopes)] = None  # a function; or True, if the model returns a pair
    jacobian: Annotated[Any, BeforeValidator(_slopes)] = None
    vectorized: bool = False
    likelihood: bool = False
    data: Annotated[list[Path], BeforeValidator(_as_list)] = []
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

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        try:
            settings = cls.model_validate(dict(given))
        except pydantic.ValidationError as error:
            raise explained(error, cls.model_fields) from None
        if (name := settings.draws) is None:
            return settings
        return settings.model_copy(update={"fixed": {name: drawn_seed(settings.seed, 0)} | settings.fixed})


def drawn_seed(seed: Any, number: int) -> int:
    """For ``draws``. It fits any language's integers, and is none that the user's data were likely drawn with."""
    return zlib.crc32(f"draws {seed} {number}".encode()) % (2**31 - 1)


def explained(error: pydantic.ValidationError, known: Iterable[str], within: tuple[str, ...] = ()) -> InputError:
    """Pydantic's first complaint, as one line with its place."""
    first = error.errors()[0]
    key = (*within, *first["loc"][:1])
    place = ".".join(map(str, key))
    if first["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return InputError(f"unknown key {place!r}; {advice_on(str(key[-1]), known)}", key)
    if first["type"] == "missing":
        return InputError(f"{place} is missing; add it", key)
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not first["loc"]:
        return _stage_error(reason, within)
    return InputError(f"{place}: found {brief(first['input'])}; {reason[:1].lower()}{reason[1:]}", key)


def advice_on(unknown: str, known: Iterable[str]) -> str:
    """For an unknown key: the equivalent here if it is SciPy's, else the nearest known one."""
    known = list(known)
    for theirs, (ours, advice) in _SCIPY_WORDS.items():
        if unknown in theirs.split() and ours in known:
            return advice
    return suggest(unknown, known)


def _stage_error(reason: str, within: tuple[str, ...]) -> InputError:
    """A stage's own complaint, which by custom begins with the setting's name and a colon."""
    name = reason.partition(":")[0]
    if name.isidentifier():
        return InputError(".".join((*within, reason)), (*within, name))
    return InputError(": ".join((*within, reason)), within)


class Choice(NamedTuple):
    """What the user chose for a stage. ``stage`` is None where the default is to pick the method."""

    stage: Stage | None = None
    starts: int | None = None
    skipped: bool = False

    def describe(self) -> dict[str, Any] | None:
        if self.skipped:
            return None
        fields: Any = dataclasses.fields(self.stage) if dataclasses.is_dataclass(self.stage) else ()
        table = {"method": method_name(self.stage) if self.stage else DEFAULT, "starts": self.starts}
        table |= {field.name: getattr(self.stage, field.name) for field in fields}
        return {key: value for key, value in table.items() if value is not None}

    def defaults(self) -> dict[str, Any]:
        fields: Any = dataclasses.fields(self.stage) if dataclasses.is_dataclass(self.stage) else ()
        return {field.name: field.default for field in fields if field.default not in (None, dataclasses.MISSING)}

    def review(self, role: str, dim: int, budget: int | None) -> list[str]:
        try:
            return [f"{role}: {warning}" for warning in self.stage.review(dim, budget)] if self.stage else []
        except ValueError as error:
            raise _stage_error(str(error), (role,)) from None


class _Adopted(Stage):
    """Gives the defaults of ``Stage`` to an object that has only ``search``."""

    def __init__(self, stage: Any) -> None:
        self.search = stage.search  # type: ignore[method-assign]
        self.name = type(stage).__name__


def choose(role: str, given: Any) -> Choice:
    """Read ``scan``, ``anneal`` or ``polish``: a name, a table, a stage class or object, or None."""
    table = dict(given) if isinstance(given, Mapping) else {"method": given}
    starts = table.pop("starts", None)
    if starts is not None and (isinstance(starts, bool) or not isinstance(starts, int) or not 0 < starts <= 10**5):
        raise InputError(f"{role}.starts: found {brief(starts)}; give a count from 1 to 100,000", (role, "starts"))
    method = table.pop("method", next(iter(METHODS[role])) if table else DEFAULT)
    if method is None or method is False or method == "none":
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
    known = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for key in table:
        if key not in known:
            advice = suggest(key, [*known, "method", "starts"])
            raise InputError(f"unknown key '{role}.{key}'; {advice}", (role, key))
    try:
        return _validator(kind).validate_python(table) if known else kind()
    except pydantic.ValidationError as error:
        raise explained(error, known, (role,)) from None
    except pydantic.PydanticUserError:  # a user's class with annotations that pydantic cannot resolve
        return kind(**table)
