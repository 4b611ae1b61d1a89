"""Input is declared, not checked by hand: by types that carry their advice, and by rules on what cannot go together.

Workers do not import this module, since pydantic would slow their start.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Set
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import pydantic
from pydantic import BeforeValidator, Field

from talweg.errors import InputError, Key, brief, suggest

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
_EQUIVALENTS = {word: ours for theirs, ours in _SCIPY_WORDS.items() for word in theirs.split()}


def due(advice: str) -> pydantic.WrapValidator:
    """For ``Annotated``: what to tell the user, whichever of the checks before it fails."""

    def checked(value: Any, validate: pydantic.ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except pydantic.ValidationError:
            raise ValueError(advice) from None

    return pydantic.WrapValidator(checked)


def not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is due")
    return value


def as_list(value: Any) -> Any:
    """One name or path stands for a list of it."""
    return [] if value is None else [value] if isinstance(value, str | Path) else value


Flag = Annotated[pydantic.StrictBool, due("write true or false")]
Whole = Annotated[int, BeforeValidator(not_bool)]
Number = Annotated[float, Field(ge=-math.inf), BeforeValidator(not_bool)]  # the limit keeps out NaN alone
Size = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(not_bool)]


class Table(pydantic.BaseModel):
    """Keys and their types."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def of(cls, given: Mapping[str, Any], *within: str) -> Self:
        """``within`` is the table's own key, for messages."""
        refuse_unknown(given, cls.model_fields, *within)
        try:
            return cls.model_validate(dict(given))
        except pydantic.ValidationError as error:
            raise explained(error, *within) from None


def refuse_unknown(given: Iterable[str], known: Collection[str], *within: str) -> None:
    """The advice is the equivalent here if the key is SciPy's, else the nearest known one."""
    for name in given:
        if name not in known:
            ours, advice = _EQUIVALENTS.get(name, ("", ""))
            message = f"unknown key {name!r}; {advice if ours in known else suggest(name, known)}"
            raise InputError(f"{_dotted(within)}: {message}" if within else message, (*within, name))


def explained(error: pydantic.ValidationError, *within: str) -> InputError:
    """Pydantic's first complaint, as one line with its place."""
    first = error.errors()[0]
    key = (*within, *first["loc"][:1])
    if first["type"] == "missing":
        return InputError(f"{_dotted(key)} is missing; add it", key)
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return InputError(f"{_dotted(key)}: found {brief(first['input'])}; {reason[:1].lower()}{reason[1:]}", key)


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


class Conflict(NamedTuple):
    """None of the ``keys`` can go with any of the ``others``. The ``message`` may name the ``{key}`` at fault."""

    keys: Set[str]
    others: Set[str]
    message: str


def refuse_conflicts(present: Set[str], conflicts: Iterable[Conflict]) -> None:
    """``present`` has the keys that were given, and words for what else is true of the problem."""
    for keys, others, message in conflicts:
        if present & keys and present & others:
            key = min(present & keys)
            raise InputError(message.format(key=key), (key,))
