"""A Python function as the model."""

from __future__ import annotations

import collections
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


class Signature:
    """The arguments of a function. One that does not tell them, as some compiled ones do not, may take any."""

    def __init__(self, function: Any) -> None:
        try:
            arguments, self.is_known = list(inspect.signature(function).parameters.values()), True
        except (TypeError, ValueError):
            arguments, self.is_known = [_Argument("keywords", _Argument.VAR_KEYWORD)], False
        kinds: dict[Any, list[str]] = collections.defaultdict(list)
        for argument in arguments:
            kinds[argument.kind].append(argument.name)
        self.positional = kinds[_Argument.POSITIONAL_ONLY] + kinds[_Argument.POSITIONAL_OR_KEYWORD]
        self.names = self.positional + kinds[_Argument.KEYWORD_ONLY]
        self._keywords = {*kinds[_Argument.POSITIONAL_OR_KEYWORD], *kinds[_Argument.KEYWORD_ONLY]}
        self.any_positional, self.any_keyword = (
            bool(kinds[_Argument.VAR_POSITIONAL]),
            bool(kinds[_Argument.VAR_KEYWORD]),
        )
        self.required = {argument.name for argument in arguments if argument.default is argument.empty}

    def spelling(self, name: str) -> str:
        """Python folds look-alike letters in identifiers (µ, ϕ), but not in the keys of a dict."""
        folded = unicodedata.normalize("NFKC", name)
        return folded if folded in self._keywords else name

    def takes(self, name: str) -> bool:
        return self.any_keyword or self.spelling(name) in self._keywords

    def among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if self.takes(name)}


class FunctionModel:
    """Calls ``function(beta=..., **fixed)``, or ``function(x, *args, **fixed)`` for unnamed parameters.

    A vectorised function gets a column for each name if it takes them all, else the ``(n, d)`` array.
    ``key`` is the setting that gave the function, for messages. It gets only those arguments of ``setup`` that it can
    take.
    """

    isolated = False

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        fixed: Mapping[str, Any],
        key: str,
        args: tuple[Any, ...],
        setup: Setup | None,
        *,
        vectorized: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"{key}: found {brief(function)}; give a function", (key,))
        self.function, self._setup = function, setup
        self._signature = signature = Signature(function)
        self.arguments, self._keywords = signature.names, list(map(signature.spelling, parameters.arguments))
        self._values = parameters.stacked if vectorized else parameters.values
        self.fixed, self._count = Fixed(dict(enumerate(args)) | self._spelt(fixed)), len(args)
        self._changes: dict[str, Any] = {}
        self._by_name = parameters.by_name
        if vectorized and (signature.names or signature.any_positional):
            self._by_name &= not set(self._keywords).isdisjoint(signature.names)
        if args and self._by_name:
            raise InputError("args: named parameters take their further arguments by name; use fixed", ("args",))
        self._match(key, parameters, fixed)
        self._is_plain = self.fixed.is_inert and not (args or self._setup)

    def _spelt(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self._signature.spelling(name): value for name, value in values.items()}

    def _match(self, key: str, parameters: Parameters, fixed: Mapping[str, Any]) -> None:
        """Check the call before it is made, and find the arguments that are left for ``setup`` to give."""
        signature, label = (
            self._signature,
            f"{key} {getattr(self.function, '__name__', type(self.function).__name__)}()",
        )
        given, passed = dict.fromkeys(fixed, "fixed"), signature.positional[: 1 + self._count]
        if self._by_name:
            given, passed = given | dict.fromkeys(parameters.arguments, "parameters"), []
        elif len(passed) <= self._count and signature.is_known and not signature.any_positional:
            if not passed:
                raise InputError(f"{label} takes no argument; give it one for the vector of parameters", (key,))
            advice = "give it one for the vector of parameters, and one for each of args"
            raise InputError(f"{label} takes {len(passed)} of {1 + self._count} arguments; {advice}", ("args",))
        filled = {*passed, *self._spelt(given)}
        self._unset = unset = [name for name in signature.names if name not in filled]
        for name, table in given.items():
            if not signature.takes(name) or name in passed:
                advice = suggest(name, unset) if unset else f"add it to the function, or remove it from {table}"
                raise InputError(f"{label} does not take {name!r}; {advice}", (table, name))
        if not (unset or signature.any_keyword or key in _MODELS):
            self._setup = None  # it would run for nothing, in a process that may never call the model
        self._needed = [name for name in unset if name in signature.required]
        if self._needed and not self._setup:
            advice = "add it to the parameters or to fixed" if self._by_name else "name the parameters, or fix it"
            raise InputError(f"{label} also needs {listing(map(repr, self._needed))}; {advice}", (key,))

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
        return self.function(**dict(zip(self._keywords, self._values(row), strict=True)), **further)

    def prepare(self) -> dict[str, Any]:
        """The arguments from ``setup``, which runs now unless it has in this process."""
        made = self._setup.arguments() if self._setup else {}
        for name in (name for name in self._needed if name not in made):
            raise Malformed(f"also needs {name!r}; return it from setup, or add it to the parameters or to fixed")
        return made if self._signature.any_keyword else {name: made[name] for name in self._unset if name in made}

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
    signature = Signature(function)
    given = signature.among(fixed) if signature.is_known else {}
    for name in sorted(signature.required.intersection(signature.names) - given.keys()):
        raise InputError(f"setup: it needs {name!r}, but can take only what is under fixed; add it there", ("setup",))
    return Setup(function, given, frozenset((*parameters.arguments, *fixed)))


def takes(model: Any, name: str) -> bool:
    """Whether a function has such an argument, or may have. None stands for a program, which gets whatever there is."""
    return Signature(model).takes(name)


def _file_of(function: Callable[..., Any]) -> Path | None:
    path = getattr(function, "path", None)
    return path if isinstance(path, Path) else own_file(inspect.getmodule(function))
