"""What is asked of a model and what it gives back, before any question scores it."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
import traceback
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief
from talweg.objectives.access import Log
from talweg.tables.labels import Labels, axes_of, entry_name, leaves

MAX_ERROR_TEXT = 4000
MAX_UNASKED = 200  # entries of an array that is kept although no target or constraint names it
NOTHING = np.empty(0)
ALL_TERMS = 2**62
# Among an answer's extras, under names that no constraint can hold:
OBSERVATIONS = "# of observations"  # the terms that a likelihood was summed from, or the rows of conditions
COUNTED = "# counted"  # the moments are a table of counts, which has no entry for what never occurred


class Wants(NamedTuple):
    """What a call should bring back beyond its numbers, and why it is made if its point was called before."""

    gradient: bool = False
    terms: int = 0  # of a likelihood, added up into at most so many sums
    repeat: int = 0  # above 0 under another random state, to test for noise; below 0 to see if the model still works
    fixed: tuple[tuple[str, Any], ...] = ()  # values to use in place of those under `fixed`
    rows: bool = False  # of conditions, beside their means


class Request(NamedTuple):
    rows: Array
    wants: Wants
    draws: int  # seeds the global random state


class Failure(NamedTuple):
    """Why a call gave no value. ``kind``: nan, infinite, error, malformed, changed, timeout or crash."""

    kind: str
    message: str
    trace: str = ""

    @property
    def likeness(self) -> str:
        """The same for failures that differ only in the numbers in their messages."""
        return " ".join(re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", " ", self.message).split())


UNREAD = "before it read its input"  # of a program, whose failure then has nothing to do with the point
NAN, INFINITE = Failure("nan", "the value was NaN"), Failure("infinite", "the value was infinite")


class Answer(NamedTuple):
    """All that one call gave. ``unread`` says, by name, why something that it returned is no number.

    ``jacobian`` holds the slopes of ``numbers`` along a row's columns, flat. ``extras`` are the numbers that a model
    returned by name beside its value or residuals.
    """

    numbers: Array = NOTHING
    names: tuple[str, ...] | None = None
    gradient: Array | None = None
    failure: Failure | None = None
    unread: Mapping[str, str] = {}
    jacobian: Array | None = None
    extras: Mapping[str, float] = {}
    rows: Array | None = None  # of conditions, flat, if they were wanted
    # The priors' terms or residuals at its point, and their slopes. A ledger adds them, and nothing stores them.
    prior: Array = NOTHING
    prior_slopes: Array | None = None

    @classmethod
    def of(cls, parsed: float | Answer) -> Answer:
        return parsed if isinstance(parsed, Answer) else cls(np.array([parsed]))


class Answers(NamedTuple):
    """For rows in order: ``values`` has each bare number, and ``full`` has, by place, the answers that are more."""

    values: Any  # a list or an array of floats
    full: dict[int, Answer]

    @classmethod
    def failed(cls, failure: Failure, count: int) -> Answers:
        return cls([math.nan] * count, dict.fromkeys(range(count), Answer(failure=failure)))

    @property
    def failures(self) -> list[Failure]:
        return [answer.failure for answer in self.full.values() if answer.failure]

    def discard(self) -> None:
        self.values.clear()
        self.full.clear()

    def at(self, place: int) -> Answer:
        return self.full.get(place) or Answer(np.array([self.values[place]]))


class Reported(Answers):
    """With what the calls did with ``files``."""

    files: Log

    @classmethod
    def of(cls, answers: Answers, files: Log) -> Reported:
        reported = cls(*answers)
        reported.files = files
        return reported


class Malformed(Exception):
    """The model answered, but not with what is due. Before any call has succeeded, this stops everything."""


class Changed(Malformed):
    """The answer lacks the names or the length that others have. Only its own point fails."""


class ModelFailed(Exception):
    """A failure that a model describes itself: ``ModelFailed(message, its error output)``."""


def gave_up(returned: Any) -> bool:
    """A bare NaN or infinity is a failure, whatever else is due."""
    return isinstance(returned, float) and not math.isfinite(returned)


def numbers(answer: Any, due: str) -> Array:
    """What a model returned, as a flat array of its own. A complex or masked entry counts as NaN."""
    try:
        array = np.ma.filled(answer.astype(float), np.nan) if np.ma.isMaskedArray(answer) else np.asarray(answer)
        if array.dtype.kind == "O" and not any(isinstance(item, str | None) for item in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.dtype.kind == "c":
        array = np.where(array.imag == 0, array.real, np.nan)
    if array.dtype.kind not in "fiub" or array.size == 0:
        raise Malformed(f"returned {described(answer)} where {due} is due; check its return statement")
    return array.astype(float).ravel()


def named_answer(returned: Any, needed: Container[str] | None = ()) -> Answer:
    """The numbers in a dict, with arrays and nests flat as ``profile[0]`` and ``choices[work]``.

    A long array is kept only if it is ``needed`` (None for all): it may be a policy function, and answers are stored.
    """
    if type(returned).__name__ == "Series" and returned.dtype.kind == "f":
        return Answer(returned.to_numpy(float, na_value=np.nan, copy=True), _texts(tuple(returned.index.tolist())))
    if type(returned) is dict and set(map(type, returned.values())) <= {float, np.float64}:
        return Answer(np.fromiter(returned.values(), float), _texts(tuple(returned)))
    parts: list[tuple[Array, _Part]] = []
    unread: dict[str, str] = {}
    for label, value in returned.items():
        most = math.inf if needed is None or str(label) in needed else MAX_UNASKED
        parts += _parts(str(label), value, most, unread)
    cells = np.concatenate([NOTHING, *(cells for cells, _ in parts)])
    return Answer(cells, _flat_names(tuple(part for _, part in parts)), unread=unread)


class _Part(NamedTuple):
    """An array in an answer: the moment, the labels that lead to the array, and those along its axes."""

    stem: str
    path: Labels
    axes: tuple[Labels | range, ...]


def _parts(stem: str, value: Any, most: float, unread: dict[str, str]) -> list[tuple[Array, _Part]]:
    """What is no number goes into ``unread``: a model may return more than moments."""
    parts, count = [], 0
    for path, leaf in leaves(value):
        name = entry_name(stem, path)
        try:
            cells = numbers(leaf, f"a number for the moment {name!r}")
        except Malformed as error:
            unread[name] = str(error)
            continue
        if (count := count + cells.size) > most:
            unread[stem] = f"returned over {most} numbers for the moment {stem!r}; give as many targets"
            return []
        axes: Any = axes_of(leaf) or tuple(range(length) for length in np.shape(leaf) if cells.size > 1)
        parts.append((cells, _Part(stem, path, axes)))
    return parts


# These two are cached so that answers share one tuple: the names would otherwise outweigh the numbers.
@functools.lru_cache(maxsize=8)
def _texts(labels: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(map(str, labels))


@functools.lru_cache(maxsize=8)
def _flat_names(parts: tuple[_Part, ...]) -> tuple[str, ...]:
    return tuple(
        entry_name(stem, (*path, *map(str, index))) for stem, path, axes in parts for index in itertools.product(*axes)
    )


def described(answer: Any) -> str:
    return "None" if answer is None else f"{brief(answer)} (a {type(answer).__name__})"


def failure_of(error: BaseException) -> Failure:
    if isinstance(error, Malformed):
        return Failure("changed" if isinstance(error, Changed) else "malformed", str(error))
    if isinstance(error, ModelFailed):
        return Failure("error", error.args[0], "".join(error.args[1:])[-MAX_ERROR_TEXT:])
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_globals.get("__name__", "").startswith("talweg."):
        frames = frames.tb_next
    trace = "".join(traceback.format_exception(type(error), error, frames))
    message = type(error).__name__
    with contextlib.suppress(Exception):  # an error's own __str__ may raise
        message = f"{message}: {error}".removesuffix(": ")[:500]
    return Failure("error", _storable(message), _storable(trace[-MAX_ERROR_TEXT:]))


def _storable(text: str) -> str:
    """Without the lone surrogates that stand for undecodable bytes, which no file or terminal takes."""
    return text.encode(errors="backslashreplace").decode()
