"""From a config file to a checked problem."""

from __future__ import annotations

import contextlib
import copy
import functools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import pydantic

from talweg import files
from talweg.config_file import ConfigFile
from talweg.errors import InputError, brief
from talweg.objectives.concentrated import Concentration
from talweg.objectives.function import Signature
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.persistent import PersistentProgram
from talweg.objectives.program import Program
from talweg.objectives.readings import Reading, Residuals
from talweg.objectives.source import Sources
from talweg.objectives.targets.weights import scheme_named
from talweg.problem import Problem, scalar_reading
from talweg.runs import sampling
from talweg.runs.first_steps import with_first_steps
from talweg.schema import Conflict, Flag, Table, due, refuse_conflicts, refuse_unknown
from talweg.settings import Settings
from talweg.space.parameters import Parameters
from talweg.space.scipy_bounds import as_pairs
from talweg.stages.table import METHODS
from talweg.tables.bounds import read_bounds

_FUNCTIONS = ("objective", "model", "residuals", "conditions")
MODELS = (*_FUNCTIONS, "command")
TARGETS = ("targets", "covariance", "weights", "simulation_ratio", "exact", "untargeted")
KEYS = (
    "name",
    *MODELS,
    *TARGETS,
    "steps",
    "maximize",
    "persistent",
    "specifications",
    "posterior",
    "parameters",
    *Settings.model_fields,
)
MAX_NAME = 200
_SAMPLING = ("budget", "seed")  # the keys of [posterior]
_IN_POSTERIOR = [("posterior", key) for key in _SAMPLING]
_WHOLE_RUN = ("name", "out", "fresh", "specifications")  # keys that no specification may replace
_CALLABLES = (*_FUNCTIONS, "feasible", "gradient", "jacobian", "setup")
_PATHS = ("parameters", "targets", "covariance", "weights", "groups")
_LISTS_OF_PATHS = ("data", "out", "reuse", "fixed_from")
_BY_NAME = ("parameters", "fixed", "fixed_se", "x0", "previous", "posterior")  # tables that a specification may alter
_NEEDS_TARGETS = '{key} needs targets; add targets = "targets.csv"'
_CONFLICTS = [  # "scalar" and "gmm" are what the model returns if it has no targets and is not under residuals
    Conflict(
        {"objective", "residuals", "conditions"},
        {"targets"},
        "{key}: a function that is matched to targets goes under the key 'model'",
    ),
    Conflict(
        {"steps"},
        {"objective", "residuals", "model", "targets"},
        "steps: it is for conditions, or a command that returns them; remove it",
    ),
    Conflict({"model"}, {"scalar"}, _NEEDS_TARGETS + ", or use objective for a function that returns one number"),
    Conflict({"weights"}, {"scalar", "residuals"}, _NEEDS_TARGETS),
    Conflict({"covariance", "simulation_ratio", "exact", "untargeted"}, {"scalar", "residuals", "gmm"}, _NEEDS_TARGETS),
    Conflict(
        {"maximize", "likelihood"},
        {"targets", "residuals", "gmm"},
        "{key}: a sum of squared gaps is neither maximised nor a likelihood; remove it",
    ),
    Conflict({"persistent"}, set(_FUNCTIONS), "persistent: it is for a command; remove it"),
]

_Name = Annotated[
    str,
    pydantic.StringConstraints(strip_whitespace=True, max_length=MAX_NAME, pattern=r"^[^\x00-\x1f\x7f-\x9f]+$"),
    due(f"give one line of text, up to {MAX_NAME} characters"),
]
_EACH_A_TABLE = due("give each a table [specifications.NAME] of the keys that it replaces")


class _Own(Table):
    """The keys that the library's functions do not have."""

    name: _Name
    maximize: Flag = False
    persistent: Flag = False
    posterior: Annotated[
        dict[str, Any] | pydantic.StrictBool | None, due("give a table with any of budget and seed, or false")
    ] = None
    specifications: Annotated[dict[str, dict[str, Any]], _EACH_A_TABLE] = {}  # noqa: RUF012 (pydantic copies it)


class Config:
    """A config, read and checked. ``problem`` has a run folder only if the file or an override gives ``out``.

    Without a ``path`` the overrides are all there is. Each of ``specifications`` is a config with some keys replaced.
    ``posterior`` is the budget and the seed for sampling, if that is asked for.
    """

    problem: Problem
    posterior: tuple[int, int] | None

    def __init__(self, path: Path | None, overrides: Mapping[str, Any]) -> None:
        self.path, self.overrides = path, dict(overrides)
        if self.overrides.keys() & {"bounds", "parameters"} == {"bounds"}:
            self.overrides["parameters"] = self.overrides.pop("bounds")
        self._file, self.text, self._folder = None, "", Path.cwd()
        names = (getattr(overrides.get(key), "__name__", "") for key in MODELS)
        table = {"name": next((name for name in names if name.isidentifier()), "talweg")}
        if path:
            self._file, self._folder = ConfigFile(path), path.absolute().parent
            self.text = self._file.text
            table = {"name": self._folder.name or "talweg" if path.stem == "talweg" else path.stem} | self._file.table
        self._sources = Sources(self._folder)
        self._overridden = set(self.overrides)  # the keys whose values the file does not hold
        self._within: tuple[str, ...] = ()  # the table of a specification
        self._replaced: Collection[str] = ()  # its keys
        self._model = "objective"  # the key that names it
        self.specifications: dict[str, Config] = {}
        with self.located():
            own = self._load(self._resolved(table | self.overrides))
            self.name, tables = own.name, _named(own.specifications)
        self.specifications = {name: self._specification(name, table) for name, table in tables.items()}

    @property
    def folder(self) -> Path:
        """Of its run: ``out``, or else ``runs/<name>``."""
        out = self.problem.settings.out or Path("runs", files.folder_name(self.name))
        return out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out

    def amend(self, **changes: Any) -> None:
        """Change settings, without loading the model again."""
        with self.located():
            self.problem = self._with(self.problem.settings.model_copy(update=changes))

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Give an ``InputError`` its place in the file."""
        try:
            yield
        except InputError as error:
            key = (self._model,) if error.key == ("objective",) else error.key  # the engine's word for what it calls
            message = f"{'.'.join(self._within)}: {error}" if self._within else str(error)
            if not (self._file and key) or key[0] in self._overridden:
                raise InputError(message, (*self._within, *key)) from error.__cause__
            place = self._file.place((*self._within, *key) if key[0] in self._replaced else key)
            if len(key) == 2 and key[1] in KEYS and not self._within and key not in _IN_POSTERIOR:
                message += f" (the setting {key[1]} belongs above the first [table])"
            raise InputError(f"{place}: {message}") from None

    def _specification(self, name: str, table: Mapping[str, Any]) -> Config:
        other = copy.copy(self)
        other.name, other._within, other._replaced = name, ("specifications", name), table
        other._overridden = (
            self._overridden.union(table) if "specifications" in self.overrides else self._overridden.difference(table)
        )
        with other.located():
            for key in table.keys() & _WHOLE_RUN:
                raise InputError(f"{key} belongs to the whole run; move it out of the specification", (key,))
            changes = other._resolved(table)
            if "parameters" in changes:
                changes["parameters"] = read_bounds(changes["parameters"])[0]
            other._load(_merged(self._given, changes))
        return other

    def _load(self, given: dict[str, Any]) -> _Own:
        """Sets the ``problem`` and the ``posterior``."""
        own = _Own.of(_among(given, _Own.model_fields))
        if "parameters" not in given:
            advice = "add a table [parameters], with beta = [0, 1]" if self.path else 'give parameters={"beta": (0, 1)}'
            raise InputError(f"there are no parameters; {advice}", ("parameters",))
        self._model = self._model_key(given)
        bounds, unused = read_bounds(given["parameters"])
        self._given, doubts = given | {"parameters": bounds}, list[str]()
        if "parameters" in self._overridden:
            bounds, doubts = as_pairs(bounds, given.get("x0"), least_squares="residuals" in given)
        parameters = Parameters(bounds)
        parameters.warnings += doubts
        parameters.unused = unused
        settings = Settings.of(_among(given, Settings.model_fields))
        reading, model = _reading(given, settings, maximize=own.maximize), given[self._model]
        settings = with_first_steps(settings, model, parameters.arguments)
        if self._model == "command":
            searched, fixed = (
                Concentration(parameters).searched,
                settings.fixed | dict.fromkeys(parameters.concentrated),
            )
            model = (PersistentProgram if own.persistent else Program)(model, searched, fixed, self._folder)
        self._with = functools.partial(Problem, model, parameters, reading, project=self._folder)
        self.problem = self._with(settings)
        self.posterior = _posterior(own.posterior, self.problem)
        return own

    def _model_key(self, given: Mapping[str, Any]) -> str:
        keys = list(_among(given, MODELS))
        if not keys:
            others = "(or model, residuals, conditions or command)"
            advice = f'add objective = "model.py:loss" {others} above any [table]'
            advice = advice if self.path else f"give objective=loss {others}"
            raise InputError(f"there is no model; {advice}", ("objective",))
        if keys[1:]:
            raise InputError(f"{keys[0]} and {keys[1]} both name a model; keep one", (keys[1],))
        return keys[0]

    def _resolved(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """With the values that Python would give: functions in place of their names, and whole paths."""
        refuse_unknown(table, KEYS)
        return {key: self._value(key, value) for key, value in table.items()}

    def _value(self, key: str, value: Any) -> Any:
        if key in _CALLABLES and not (callable(value) or isinstance(value, bool | None)):
            return self._sources.load(value, (key,))
        if key in METHODS:
            return self._loaded(value, key)
        if key == "args" and isinstance(value, list) and key not in self._overridden:  # a config has no tuples
            return tuple(value)
        if key in _LISTS_OF_PATHS and isinstance(value, list):
            return [self._path(key, item) for item in value]
        return self._path(key, value) if key in (*_PATHS, *_LISTS_OF_PATHS) else value

    def _loaded(self, value: Any, *key: str) -> Any:
        """A stage's method, and any of its settings, may name a class or a function in a file."""
        if isinstance(value, Mapping) and len(key) == 1:
            return {name: self._loaded(item, *key, name) for name, item in value.items()}
        return self._sources.load(value, key) if isinstance(value, str) and re.fullmatch(r".+:\w+", value) else value

    def _path(self, key: str, value: Any) -> Any:
        """A path from the config's folder, or from the current one if it is an override."""
        if isinstance(value, Mapping) and isinstance(value.get("file"), str | Path):
            return dict(value) | {"file": self._path(key, Path(value["file"]))}
        if not isinstance(value, str | Path):
            return value
        if key == "weights" and isinstance(value, str) and (scheme_named(value) or value.isidentifier()):
            return value  # a scheme, or a misspelt one
        try:
            if key in self._overridden:
                return Path(value).expanduser().resolve()
            path = (self._folder / Path(str(value).replace("\\", "/")).expanduser()).resolve()
            path.exists()  # raises if the name is too long
        except (OSError, ValueError, RuntimeError):
            raise InputError(f"{key}: {brief(value)} cannot be a path; correct it", (key,)) from None
        return path


def load_config(path: str | os.PathLike[str] | None, overrides: Mapping[str, Any] = {}) -> Config:
    """Read a config, or the ``talweg.toml`` of a folder. ``overrides`` replace its top-level keys."""
    if path is None:
        return Config(None, overrides)
    path = Path(path).expanduser()
    return Config(path / "talweg.toml" if path.is_dir() else path, overrides)


def _among(table: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: table[key] for key in keys if key in table}


def _reading(given: Mapping[str, Any], settings: Settings, *, maximize: bool) -> Reading:
    """What the keys say that the model returns."""
    present = {key for key, value in given.items() if value is not False}
    if "targets" in given:
        refuse_conflicts(present, _CONFLICTS)
        return Moments.of(**_among(given, TARGETS))
    if given.keys() & {"conditions", "steps"}:
        refuse_conflicts(present | {"gmm"}, _CONFLICTS)
        return Gmm(**_among(given, ("steps", "weights")))
    if "residuals" in given:
        refuse_conflicts(present, _CONFLICTS)
        return Residuals()
    refuse_conflicts(present | {"scalar"}, _CONFLICTS)
    return scalar_reading(settings, maximize=maximize)


def _merged(baseline: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Fixed values and parameters merge by name. One that is now fixed is not estimated, and the reverse."""
    kept, (old, new) = dict(baseline), map(_tables, (baseline, changes))

    def drop(names: Collection[str], *keys: str) -> None:
        for key in old.keys() & keys:
            old[key] = {name: value for name, value in old[key].items() if name not in names}

    drop(new.get("fixed", ()), "parameters", "x0", "previous")
    drop(new.get("parameters", ()), "fixed", "fixed_se")
    for key in changes.keys() & MODELS:  # another function may not take them all
        kept = {key: baseline[key] for key in baseline.keys() - {*MODELS, "persistent"}}
        signature = Signature(changes[key])
        old |= {key: signature.among(old[key]) for key in old.keys() & {"parameters", "fixed", "fixed_se"}}
    joined = {key: old[key] | new[key] for key in old.keys() & new.keys() & {"fixed", "parameters", "posterior"}}
    return {**kept, **old, **changes, **joined}


def _tables(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {key: dict(given[key]) for key in _BY_NAME if isinstance(given.get(key), Mapping)}


def _posterior(table: dict[str, Any] | bool | None, problem: Problem) -> tuple[int, int] | None:
    if table in (None, False):
        return None
    keys = table if isinstance(table, dict) else {}
    refuse_unknown(keys, _SAMPLING, "posterior")
    try:
        return sampling.checked(problem, keys.get("budget"), keys.get("seed"))
    except InputError as error:
        raise InputError(f"posterior: {str(error).removeprefix('sample: ')}", error.key or ("posterior",)) from None


def _named(specifications: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each under a name that can be a folder's on any system."""
    named, taken = {}, {"baseline"}
    for given, table in specifications.items():
        name = _Own.of({"name": given}, "specifications", given).name
        if name.casefold() in taken:
            raise InputError(f"specifications: the name {name!r} is taken; choose another", ("specifications", given))
        taken.add(name.casefold())
        named[name] = table
    return named
