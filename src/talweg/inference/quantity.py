"""The function that ``derive`` is given: what it is called with, and how its answer is read."""

from __future__ import annotations

import inspect
import re
import unicodedata
from collections.abc import Callable, Container, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, suggest
from talweg.inference.joint import parameters_of
from talweg.objectives.arguments import Fixed
from talweg.objectives.function import FunctionModel
from talweg.problem import Problem
from talweg.space.names import entry_names

if TYPE_CHECKING:
    from talweg.results.result import Result

_Argument = inspect.Parameter
_VARIADIC = _Argument.VAR_POSITIONAL, _Argument.VAR_KEYWORD
_DIGEST = re.compile(r"\w+ [0-9a-f]{16}")  # an array or a table, in a result that has no list of what is withheld
_REPEAT = "bind it with functools.partial, or repeat the call that made the result (its answers are stored)"


def fixed_values(result: Result, problem: Problem | None) -> dict[str, Any]:
    """As the model gets them. Without its problem, a result has only the numbers and texts."""
    if problem:
        return dict(problem.settings.fixed)
    withheld, shown = result.settings.get("withheld", ()), result.settings["fixed"]
    return {name: value for name, value in shown.items() if name not in withheld and not _DIGEST.fullmatch(str(value))}


class MissingArgument(InputError):
    """The function needs a value that the result cannot give it."""


class Quantity:
    """It gets those of the model's arguments that it names, or all for ``**kwargs``; what a partial binds stands.

    Parameters without names come first as one vector, and then ``args``, up to an option of its own.
    """

    def __init__(self, function: Callable[..., Any], result: Result, problem: Problem | None) -> None:
        if not callable(function):
            raise InputError(f"derive: found {brief(function)}; give a function of the parameters")
        self._function, self._problem, self.parameters = function, problem, parameters_of(result)
        self._fixed = fixed_values(result, problem)
        self._model: object = None
        args: Sequence[Any] = ()
        if problem:
            self._model, args = problem.objective.model, problem.settings.args
        signature, given = _signature(function), [*self.parameters.arguments, *self._fixed]
        spelt = {unicodedata.normalize("NFKC", name): name for name in (*given, *result.settings["fixed"])}

        offered = 0 if self.parameters.by_name else 1 + len(args)
        self._leading = _leading(signature, offered, spelt, getattr(self._model, "arguments", ()))
        in_vector = self.parameters.arguments if self._leading else []
        settled = {*signature.bind_partial(*range(self._leading)).arguments, *getattr(function, "keywords", ())}
        plain = [a for a in signature.parameters.values() if a.name not in settled and a.kind not in _VARIADIC]
        takes_all = any(a.kind is a.VAR_KEYWORD for a in signature.parameters.values())

        # By the function's spelling, which Python folds (µ, ϕ), the model's.
        names = {a.name: spelt.get(a.name, a.name) for a in plain}
        self._made = self._prepare({}) if takes_all or not set(names.values()) <= set(given) else {}
        known = [*given, *self._made]
        if missing := [names[a.name] for a in plain if a.default is a.empty and names[a.name] not in known]:
            raise MissingArgument(
                f"derive: the function needs {missing[0]!r}; {self._advice(missing[0], known, result)}"
            )
        self._names = {own: name for own, name in names.items() if name in known}
        if takes_all:
            passed = {*settled, *in_vector, *names.values()}
            self._names |= {name: name for name in known if name not in passed}
        self.taken = {*self._names.values(), *in_vector}
        self._needs_setup = not self.taken.isdisjoint(self._made)
        fixed = {name: self._fixed[name] for name in self.taken & {*self._fixed}}
        self._copies = Fixed(dict(zip(range(1, self._leading), args, strict=False)) | fixed)
        self.names: list[str] = []  # of the numbers that it returns
        self._shapes: dict[Any, tuple[int, ...]] = {}

    def _advice(self, name: str, known: list[str], result: Result) -> str:
        if name in result.settings["fixed"]:
            return f"a result does not keep this fixed value, so {_REPEAT}"
        if self._problem:
            return suggest(name, known)
        return f"a loaded or copied result lacks args and what setup made, so {_REPEAT}; else {suggest(name, known)}"

    def _prepare(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        model = self._model
        return (model.with_fixed(changes) if changes else model).prepare() if isinstance(model, FunctionModel) else {}

    def may_depend_on(self, entry: str) -> bool:
        """For a parameter or an uncertain fixed value, by its flat name."""
        through_setup = self._needs_setup and entry not in self.parameters.names
        return through_setup or not self.taken.isdisjoint([entry, entry.rpartition("[")[0]])

    def __call__(self, row: Array, moves: Mapping[str, float]) -> Array:
        """``moves`` are those of the uncertain fixed values. The first call settles the ``names``."""
        if self._problem and moves:
            changes = self._problem.uncertain.moved(self._fixed, np.array(list(moves.values())))
        else:
            changes = {name: self._fixed[name] + move for name, move in moves.items() if move}
        given: dict[Any, Any] = self._copies.fresh() | changes | self.parameters.named(row.copy()) | {0: row.copy()}
        given |= self._prepare(changes) if self._needs_setup else {}
        first = [given[place] for place in range(self._leading)]
        found = _arrays(self._function(*first, **{own: given[name] for own, name in self._names.items()}))
        if not self._shapes:
            self._shapes = {name: cells.shape for name, cells in found.items()}
            for name, shape in self._shapes.items():
                self.names += entry_names(str(name), shape) if shape else [str(name)]
        parts = [
            found[name].reshape(shape) if name in found else np.full(shape, np.nan)
            for name, shape in self._shapes.items()
        ]
        return np.concatenate([np.empty(0), *parts], axis=None)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions have no signature, and are called as a model is
        return inspect.signature(lambda *args, **kwargs: None)


def _leading(signature: inspect.Signature, offered: int, named: Container[str], theirs: Container[str]) -> int:
    """How many it takes of the values that are ``offered`` by position. ``theirs`` are the model's arguments."""
    for place, argument in enumerate(list(signature.parameters.values())[:offered]):
        if argument.kind is argument.VAR_POSITIONAL:
            return offered
        is_option = place > 0 and argument.default is not argument.empty and argument.name not in theirs
        if is_option or argument.name in named or argument.kind > argument.VAR_POSITIONAL:
            return place
    return min(offered, len(signature.parameters))


def _arrays(returned: Any) -> dict[Any, Array]:
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    found = {}
    for name, value in returned.items() if hasattr(returned, "items") else [("value", returned)]:
        try:
            found[name] = np.asarray("" if value is None or np.iscomplexobj(value) else value, dtype=float)
        except (TypeError, ValueError):
            advice = "return a number, an array, or a dict of them"
            raise InputError(f"derive: the function returned {brief(value)} as {name!r}; {advice}") from None
    return found
