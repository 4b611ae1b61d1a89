"""A Python function as the model."""

from __future__ import annotations

import copy
import inspect
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.objectives.answers import Malformed
from talweg.objectives.arguments import Fixed, Setup
from talweg.objectives.identity import digest, own_file, source_of
from talweg.space.parameters import Parameters

_Argument = inspect.Parameter
_MODELS = ("objective", "model", "conditions")


class FunctionModel:
    """Calls ``function(beta=..., **fixed)``, or ``function(x, *args, **fixed)`` for unnamed parameters.

    A vectorised function gets a column for each name if it takes them all, else the ``(n, d)`` array.
    ``key`` is the setting that gave the function, for messages. A ``lenient`` one gets only the
    fixed arguments that it names; any function gets only those of ``setup`` that it can take.
    """

    isolated = False

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        fixed: Mapping[str, Any],
        key: str = "objective",
        *,
        vectorized: bool = False,
        lenient: bool = False,
        args: tuple[Any, ...] = (),
        setup: Setup | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"{key}: found {brief(function)}; give a function", (key,))
        self.function, self._parameters, self._vectorized = function, parameters, vectorized
        arguments = _arguments(function)
        self.arguments = list(arguments or ())
        if lenient and arguments and not any(a.kind is a.VAR_KEYWORD for a in arguments.values()):
            fixed = {name: value for name, value in fixed.items() if name in arguments}
        # Python folds look-alike letters in identifiers (µ, ϕ), but not in the keys of a dict.
        folded = {name: unicodedata.normalize("NFKC", name) for name in (*parameters.arguments, *fixed)}
        self._spelling = {name: fold for name, fold in folded.items() if fold != name and fold in (arguments or ())}
        self.fixed, self._count = Fixed(dict(enumerate(args)) | self._spelt(fixed)), len(args)
        self._changes: dict[str, Any] = {}
        self._setup, self._needed = setup, list[str]()
        self._unset: list[str] | None = None  # the names that it can still take; None for any
        self._by_name = parameters.by_name
        if vectorized and arguments and not any(folded[name] in arguments for name in parameters.arguments):
            self._by_name &= next(iter(arguments.values())).kind is _Argument.VAR_KEYWORD
        if args and self._by_name:
            raise InputError("args: named parameters take their further arguments by name; use fixed", ("args",))
        if arguments is not None:
            self._match(arguments, key, fixed)
        self._is_plain = self.fixed.is_inert and not (args or self._setup)

    def _spelt(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self._spelling.get(name, name): value for name, value in values.items()}

    def _match(self, arguments: Mapping[str, _Argument], key: str, fixed: Mapping[str, Any]) -> None:
        label = f"{key} {getattr(self.function, '__name__', type(self.function).__name__)}()"
        plain = [a for a in arguments.values() if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
        given = dict.fromkeys(fixed, "fixed")
        if self._by_name:
            given |= dict.fromkeys(self._parameters.arguments, "parameters")
        elif not any(a.kind is a.VAR_POSITIONAL for a in arguments.values()):
            if not plain:
                raise InputError(f"{label} takes no argument; give it one for the vector of parameters", (key,))
            if len(plain) <= self._count:
                advice = "give it one for the vector of parameters, and one for each of args"
                raise InputError(f"{label} takes {len(plain)} of {1 + self._count} arguments; {advice}", ("args",))
            plain = plain[1 + self._count :]
        keywords = [a.name for a in plain if a.kind is not a.POSITIONAL_ONLY]
        unset = [a.name for a in plain if a.name not in self._spelt(given)]
        if not any(a.kind is a.VAR_KEYWORD for a in arguments.values()):
            for name, table in given.items():
                if self._spelling.get(name, name) not in keywords:
                    advice = suggest(name, unset) if unset else f"add it to the function, or remove it from {table}"
                    raise InputError(f"{label} does not take {name!r}; {advice}", (table, name))
            self._unset, self._setup = unset, self._setup if unset or key in _MODELS else None
        self._needed = missing = [name for name in unset if arguments[name].default is _Argument.empty]
        if missing and not self._setup:
            advice = "add it to the parameters or to fixed" if self._by_name else "name the parameters, or fix it"
            raise InputError(f"{label} also needs {listing(map(repr, missing))}; {advice}", (key,))

    def __call__(self, row: Array, /) -> Any:
        if self._is_plain:
            return self._call(row, (), self.fixed.values)
        further = self.fixed.fresh() | self._changes | self.prepare()
        try:
            return self._call(row, [further.pop(place) for place in range(self._count)], further)
        finally:
            self.fixed.inspect()

    def _call(self, row: Array, args: Any, further: Mapping[str, Any]) -> Any:
        if not self._by_name:
            return self.function(row, *args, **further)
        values = self._parameters.stacked(row) if self._vectorized else self._parameters.named(row)
        return self.function(**(self._spelt(values) if self._spelling else values), **further)

    def prepare(self) -> dict[str, Any]:
        """The arguments from ``setup``, which runs now unless it has in this process."""
        made = self._setup.arguments() if self._setup else {}
        for name in (name for name in self._needed if name not in made):
            raise Malformed(f"also needs {name!r}; return it from setup, or add it to the parameters or to fixed")
        return made if self._unset is None else {name: made[name] for name in self._unset if name in made}

    def with_fixed(self, changes: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        other._changes, other._is_plain = self._spelt(changes), False
        other._setup = self._setup and self._setup.with_fixed(changes)
        return other

    @property
    def direct(self) -> Callable[[Array], Any]:
        """The function itself, where a row is all that it takes."""
        return self if self._by_name or self.fixed.values or not self._is_plain else self.function

    def identity(self, *, as_text: bool = False) -> Any:
        source = source_of(self.function, as_text=as_text)
        if self._count:
            args = [self.fixed.values[place] for place in range(self._count)]
            source = source, "args", digest(args, as_text=as_text)
        return (source, "setup", source_of(self._setup.function, as_text=as_text)) if self._setup else source

    def files(self) -> list[Path]:
        """The user's files that define the function and its setup, which a worker on another machine needs."""
        functions = [self.function, *([self._setup.function] if self._setup else [])]
        return list(dict.fromkeys(path for function in functions if (path := _file_of(function))))


def identity_of(model: Any, *, as_text: bool) -> Any:
    """Only a function has a parsed form."""
    return model.identity(as_text=as_text) if isinstance(model, FunctionModel) else model.identity()


def setup_of(function: Callable[..., Any], parameters: Parameters, fixed: Mapping[str, Any]) -> Setup:
    """``function`` gets the fixed values that it names."""
    arguments = (_arguments(function) or {}).values()
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    for name in (a.name for a in named if a.default is a.empty and a.name not in fixed):
        raise InputError(f"setup: it needs {name!r}, but can take only what is under fixed; add it there", ("setup",))
    takes_all = any(a.kind is a.VAR_KEYWORD for a in arguments)
    given = dict(fixed) if takes_all else {a.name: fixed[a.name] for a in named if a.name in fixed}
    return Setup(function, given, frozenset((*parameters.arguments, *fixed)))


def takes(model: Any, name: str) -> bool:
    """Whether a function has such an argument, or may have. A program gets whatever there is."""
    arguments = _arguments(model) if callable(model) else None
    return arguments is None or name in arguments or any(a.kind is a.VAR_KEYWORD for a in arguments.values())


def _file_of(function: Callable[..., Any]) -> Path | None:
    path = getattr(function, "path", None)
    return path if isinstance(path, Path) else own_file(inspect.getmodule(function))


def _arguments(function: Callable[..., Any]) -> Mapping[str, _Argument] | None:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled functions have no signature
        return None
