"""From a config file to a checked problem."""

from __future__ import annotations

import contextlib
import copy
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from talweg import files
from talweg.config_file import ConfigFile
from talweg.errors import InputError, brief, suggest
from talweg.objectives.concentrated import Concentration
from talweg.objectives.function import takes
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
from talweg.settings import Settings, advice_on
from talweg.space.parameters import Parameters
from talweg.space.scipy_bounds import as_pairs
from talweg.stages.table import METHODS
from talweg.tables.bounds import read_bounds

MODELS = ("objective", "model", "residuals", "conditions", "command")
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
_OTHERS = "or model, residuals, conditions or command"
_WHOLE_RUN = ("name", "out", "fresh", "specifications")  # keys that no specification may replace


class Config:
    """A config, read and checked. ``problem`` has a run folder only if the file or an override gives ``out``.

    Without a ``path`` the overrides are all there is. Each of ``specifications`` is a config with some keys replaced.
    ``posterior`` is the budget and the seed for sampling, if that is asked for.
    """

    def __init__(self, path: Path | None, overrides: Mapping[str, Any]) -> None:
        self._file, self.overrides = ConfigFile(path) if path else None, dict(overrides)
        if "bounds" in self.overrides and "parameters" not in self.overrides:
            self.overrides["parameters"] = self.overrides.pop("bounds")
        self.path, self.text = path, self._file.text if self._file else ""
        self._folder = path.absolute().parent if path else Path.cwd()
        self._sources = Sources(self._folder)
        self._given = given = (self._file.table if self._file else {}) | self.overrides
        self._within: tuple[str, ...] = ()  # the table of a specification
        self._replaced: Mapping[str, Any] = {}
        self.specifications: dict[str, Config] = {}
        with self.located():
            _check_keys(given)
            self.name = _name(given["name"] if "name" in given else self._usual_name())
            self.problem = self._problem(given)
            self.posterior = _posterior(given.get("posterior"), self.problem)
            tables = _specifications(given.get("specifications", {}))
        self.specifications = {name: self._specification(name, table) for name, table in tables.items()}

    @property
    def folder(self) -> Path:
        """Of its run: ``out``, or else ``runs/<name>``."""
        out = self.problem.settings.out or Path("runs", files.folder_name(self.name))
        return out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out

    def _usual_name(self) -> str:
        if self.path:
            return self._folder.name or "talweg" if self.path.stem == "talweg" else self.path.stem
        names = (getattr(self._given.get(key), "__name__", "") for key in MODELS)
        return next((name for name in names if name.isidentifier()), "talweg")

    def _specification(self, name: str, table: Mapping[str, Any]) -> Config:
        other = copy.copy(self)
        other.name, other._within, other._replaced = name, ("specifications", name), table
        with other.located():
            _check_keys(table)
            for key in table.keys() & _WHOLE_RUN:
                raise InputError(f"{key} belongs to the whole run; move it out of the specification", (key,))
            other._given = self._merged(table)
            other.problem = other._problem(other._given)
            other.posterior = _posterior(other._given.get("posterior"), other.problem)
        return other

    def _merged(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """Fixed values and parameters merge by name. One that is now fixed is not estimated, and the reverse."""
        table = dict(table)
        if "parameters" in table:
            table["parameters"] = read_bounds(self._path("parameters", table["parameters"]))[0]
        dropped = (*MODELS, "persistent") if table.keys() & MODELS else ()
        kept = {key: value for key, value in self._given.items() if key not in dropped}
        for kind in table.keys() & set(MODELS) - {"command"}:  # another function may not take them all
            model = self._callable(table[kind], kind)
            for key in (key for key in ("parameters", "fixed", "fixed_se") if isinstance(kept.get(key), Mapping)):
                kept[key] = {name: value for name, value in kept[key].items() if takes(model, name)}
        for cause, keys in (("fixed", ("parameters", "x0", "previous")), ("parameters", ("fixed", "fixed_se"))):
            for key in keys:
                if isinstance(table.get(cause), Mapping) and isinstance(kept.get(key), Mapping):
                    kept[key] = {name: value for name, value in kept[key].items() if name not in table[cause]}
        tables = [
            key
            for key in ("fixed", "parameters", "posterior")
            if isinstance(table.get(key), Mapping) and isinstance(kept.get(key), Mapping)
        ]
        return kept | table | {key: {**kept[key], **table[key]} for key in tables}

    def _is_override(self, key: str | int) -> bool:
        return ("specifications" if key in self._replaced else key) in self.overrides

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
            key, message = error.key, f"{'.'.join(self._within)}: {error}" if self._within else str(error)
            if key == ("objective",):  # the engine's word for whatever is called
                key = next(((name,) for name in MODELS if name in self._given), key)
            if self._file and key and not self._is_override(key[0]):
                is_own = key[0] == "posterior" and key[-1] in _SAMPLING
                misplaced = len(key) == 2 and key[1] in KEYS and not (self._within or is_own)
                hint = f" (the setting {key[1]} belongs above the first [table])" if misplaced else ""
                place = self._file.place((*self._within, *key) if key[0] in self._replaced else key)
                raise InputError(f"{place}: {message}{hint}") from None
            if self._within:
                raise InputError(message, (*self._within, *key)) from None
            raise

    def _problem(self, given: dict[str, Any]) -> Problem:
        if "parameters" not in given:
            advice = "add a table [parameters], with beta = [0, 1]" if self.path else 'give parameters={"beta": (0, 1)}'
            raise InputError(f"there are no parameters; {advice}", ("parameters",))
        if not self.path and not given.keys() & MODELS:
            raise InputError(f"there is no model; give objective=loss ({_OTHERS})", ("objective",))
        bounds, unused = read_bounds(self._path("parameters", given["parameters"]))
        given["parameters"] = bounds
        doubts: list[str] = []
        if self._is_override("parameters"):
            bounds, doubts = as_pairs(bounds, given.get("x0"), least_squares="residuals" in given)
        parameters, kind = Parameters(bounds), _kind(given)
        parameters.warnings += doubts
        parameters.unused = unused
        settings = Settings.of({key: self._setting(key, given[key]) for key in given if key in Settings.model_fields})
        reading = self._reading(kind, given, settings)
        persistent = given.get("persistent", False)
        if not isinstance(persistent, bool) or (persistent and kind != "command"):
            raise InputError(
                f"persistent: found {brief(persistent)}; write true or false, for a command", ("persistent",)
            )
        model = None if kind == "command" else self._callable(given[kind], kind)
        settings = with_first_steps(settings, model, parameters.arguments)
        if model is None and settings.vectorized:
            raise InputError("vectorized: a command takes one point a call; remove it", ("vectorized",))
        if model is None:
            searched, fixed = (
                Concentration(parameters).searched,
                settings.fixed | dict.fromkeys(parameters.concentrated),
            )
            model = (PersistentProgram if persistent else Program)(given[kind], searched, fixed, self._folder)
        self._with = functools.partial(Problem, model, parameters, reading, project=self._folder)
        return self._with(settings)

    def _reading(self, kind: str, given: dict[str, Any], settings: Settings) -> Reading:
        maximize = given.get("maximize", False)
        if not isinstance(maximize, bool):
            raise InputError(f"maximize: found {brief(maximize)}; write true or false", ("maximize",))
        if kind != "residuals" and "targets" not in given and not _is_gmm(given):
            return scalar_reading(settings, maximize=maximize)
        for key in ("maximize", "likelihood"):
            if given.get(key):
                raise InputError(
                    f"{key}: a sum of squared gaps is neither maximised nor a likelihood; remove it", (key,)
                )
        if kind == "residuals":
            return Residuals()
        if _is_gmm(given):
            return Gmm(steps=given.get("steps", 2), weights=self._path("weights", given.get("weights")))
        roles = {key: given.get(key) for key in ("exact", "untargeted")}
        return Moments.of(**{key: self._path(key, given[key]) for key in TARGETS if key in given} | roles)

    def _setting(self, key: str, value: Any) -> Any:
        if key in ("feasible", "gradient", "jacobian", "setup") and not isinstance(value, bool | None):
            return self._callable(value, key)
        if key == "args" and isinstance(value, list) and not self._is_override(key):  # a config has no tuples
            return tuple(value)
        if key in ("data", "out", "reuse", "fixed_from"):
            return [self._path(key, item) for item in value] if isinstance(value, list) else self._path(key, value)
        if key not in METHODS:
            return self._path(key, value) if key == "groups" and isinstance(value, Mapping) else value
        if not isinstance(value, Mapping):
            return self._callable(value, key) if _is_reference(value) else value
        return {name: self._callable(item, key, name) if _is_reference(item) else item for name, item in value.items()}

    def _callable(self, reference: Any, *key: str) -> Any:
        return reference if callable(reference) else self._sources.load(reference, key)

    def _path(self, key: str, value: Any) -> Any:
        """A path from the config's folder, or from the current one if it is an override."""
        if isinstance(value, Mapping) and isinstance(value.get("file"), str | Path):
            return dict(value) | {"file": self._path(key, Path(value["file"]))}
        if not isinstance(value, str | Path):
            return value
        if key == "weights" and isinstance(value, str) and (scheme_named(value) or value.isidentifier()):
            return value  # a scheme, or a misspelt one
        try:
            if self._is_override(key):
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


def _check_keys(table: Mapping[str, Any]) -> None:
    for key in table:
        if key not in KEYS:
            raise InputError(f"unknown key {key!r}; {advice_on(key, KEYS)}", (key,))


def _posterior(table: Any, problem: Problem) -> tuple[int, int] | None:
    if table is None or table is False:
        return None
    table = {} if table is True else table
    if not isinstance(table, Mapping):
        advice = "give a table with any of budget and seed, or false"
        raise InputError(f"posterior: found {brief(table)}; {advice}", ("posterior",))
    for key in (key for key in table if key not in _SAMPLING):
        raise InputError(f"posterior: unknown key {key!r}; {suggest(key, _SAMPLING)}", ("posterior", key))
    try:
        return sampling.checked(problem, table.get("budget"), table.get("seed"))
    except InputError as error:
        raise InputError(f"posterior: {str(error).removeprefix('sample: ')}", error.key or ("posterior",)) from None


def _specifications(tables: Any) -> dict[str, Mapping[str, Any]]:
    if not isinstance(tables, Mapping) or not all(isinstance(table, Mapping) for table in tables.values()):
        advice = "give each a table [specifications.NAME] of the keys that it replaces"
        raise InputError(f"specifications: found {brief(tables)}; {advice}", ("specifications",))
    named: dict[str, Mapping[str, Any]] = {}
    for given, table in tables.items():
        name = _name(given, ("specifications", given))
        if name.casefold() in ("baseline", *map(str.casefold, named)):
            raise InputError(f"specifications: the name {name!r} is taken; choose another", ("specifications", given))
        named[name] = table
    return named


def _name(name: Any, key: tuple[str, ...] = ("name",)) -> str:
    if (
        not isinstance(name, str)
        or not name.strip()
        or len(name) > MAX_NAME
        or re.search(r"[\x00-\x1f\x7f-\x9f]", name)
    ):
        raise InputError(f"{key[0]}: found {brief(name)}; give one line of text, up to {MAX_NAME} characters", key)
    return name.strip()


def _kind(given: Mapping[str, Any]) -> str:
    """Which key names the model, once it is known to fit the targets."""
    kinds = [key for key in MODELS if key in given]
    if not kinds:
        raise InputError(
            f'there is no model; add objective = "model.py:loss" ({_OTHERS}) above any [table]',
            ("objective",),
        )
    if kinds[1:]:
        raise InputError(f"{kinds[0]} and {kinds[1]} both name a model; keep one", (kinds[1],))
    if "targets" in given and kinds[0] not in ("model", "command"):
        raise InputError(f"{kinds[0]}: a function that is matched to targets goes under the key 'model'", (kinds[0],))
    if "steps" in given and (kinds[0] not in ("conditions", "command") or "targets" in given):
        raise InputError("steps: it is for conditions, or a command that returns them; remove it", ("steps",))
    for key in ("model", *TARGETS):
        if key in given and "targets" not in given and not (key == "weights" and _is_gmm(given)):
            other = ", or use objective for a function that returns one number" if key == "model" else ""
            raise InputError(f'{key} needs targets; add targets = "targets.csv"{other}', (key,))
    return kinds[0]


def _is_gmm(given: Mapping[str, Any]) -> bool:
    return "conditions" in given or "steps" in given


def _is_reference(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r".+:\w+", value) is not None
