"""From a config file to a checked problem."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from talweg.config_file import ConfigFile
from talweg.errors import InputError, brief, suggest
from talweg.objectives.moments import Moments
from talweg.objectives.program import Program
from talweg.objectives.readings import Reading, Residuals
from talweg.objectives.source import Sources
from talweg.objectives.targets.weights import scheme_named
from talweg.problem import Problem, scalar_reading
from talweg.settings import Settings
from talweg.space.parameters import Parameters
from talweg.stages.table import METHODS

MODELS = ("objective", "model", "residuals", "command")
TARGETS = ("targets", "covariance", "weights", "simulation_ratio", "exact", "untargeted")
KEYS = ("name", *MODELS, *TARGETS, "maximize", "persistent", "specifications", "parameters", *Settings.model_fields)
MAX_NAME = 200


class Config:
    """A config, read and checked. ``problem`` has a run folder only if the file or an override gives ``out``."""

    def __init__(self, path: Path, overrides: Mapping[str, Any]) -> None:
        self._file, self.overrides = ConfigFile(path), dict(overrides)
        self.path, self.text = path, self._file.text
        self._folder = path.absolute().parent
        self._sources = Sources(self._folder)
        with self.located():
            given = self._file.table | self.overrides
            for key in given:
                if key not in KEYS:
                    raise InputError(f"unknown key {key!r}; {suggest(key, KEYS)}", (key,))
            self.name = _name(given.get("name", self._folder.name or "talweg" if path.stem == "talweg" else path.stem))
            self.problem = self._problem(given)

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
            key, table = error.key, self._file.table
            if key == ("objective",):  # the engine's word for whatever is called
                key = next(((name,) for name in MODELS if name in table), key)
            if not key or key[0] in self.overrides:
                raise
            misplaced = len(key) == 2 and key[1] in KEYS
            hint = f" (the setting {key[1]} belongs above the first [table])" if misplaced else ""
            raise InputError(f"{self._file.place(key)}: {error}{hint}") from None

    def _problem(self, given: dict[str, Any]) -> Problem:
        if "parameters" not in given:
            raise InputError("there are no parameters; add a table [parameters], with beta = [0, 1]", ("parameters",))
        parameters, kind = Parameters(given["parameters"]), _kind(given)
        settings = Settings.of({key: self._setting(key, given[key]) for key in given if key in Settings.model_fields})
        reading = self._reading(kind, given, settings)
        if kind != "command":
            model = self._callable(given[kind], kind)
        elif settings.vectorized:
            raise InputError("vectorized: a command takes one point a call; remove it", ("vectorized",))
        else:
            model = Program(given[kind], parameters, settings.fixed, self._folder)
        self._with = functools.partial(Problem, model, parameters, reading)
        return self._with(settings)

    def _reading(self, kind: str, given: dict[str, Any], settings: Settings) -> Reading:
        maximize = given.get("maximize", False)
        if not isinstance(maximize, bool):
            raise InputError(f"maximize: found {brief(maximize)}; write true or false", ("maximize",))
        if kind != "residuals" and "targets" not in given:
            return scalar_reading(settings, maximize=maximize)
        for key in ("maximize", "likelihood"):
            if given.get(key):
                raise InputError(
                    f"{key}: a sum of squared gaps is neither maximised nor a likelihood; remove it", (key,)
                )
        if kind == "residuals":
            return Residuals()
        roles = {key: given.get(key) for key in ("exact", "untargeted")}
        return Moments.of(**{key: self._path(key, given[key]) for key in TARGETS if key in given} | roles)

    def _setting(self, key: str, value: Any) -> Any:
        if key in ("feasible", "gradient", "jacobian", "setup") and value is not None:
            return self._callable(value, key)
        if key in ("data", "out", "reuse"):
            return [self._path(key, item) for item in value] if isinstance(value, list) else self._path(key, value)
        if key not in METHODS:
            return value
        if not isinstance(value, Mapping):
            return self._callable(value, key) if _is_reference(value) else value
        return {name: self._callable(item, key, name) if _is_reference(item) else item for name, item in value.items()}

    def _callable(self, reference: Any, *key: str) -> Any:
        return reference if callable(reference) else self._sources.load(reference, key)

    def _path(self, key: str, value: Any) -> Any:
        """A path from the config's folder, or from the current one if it is an override."""
        if not isinstance(value, str | Path):
            return value
        if key == "weights" and (scheme_named(value) or str(value).isidentifier()):  # a scheme, or a misspelt one
            return value
        try:
            if key in self.overrides:
                return Path(value).expanduser().resolve()
            path = (self._folder / Path(str(value).replace("\\", "/")).expanduser()).resolve()
            path.exists()  # raises if the name is too long
        except (OSError, ValueError, RuntimeError):
            raise InputError(f"{key}: {brief(value)} cannot be a path; correct it", (key,)) from None
        return path


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] = {}) -> Config:
    """Read a config, or the ``talweg.toml`` of a folder. ``overrides`` replace its top-level keys."""
    path = Path(path).expanduser()
    return Config(path / "talweg.toml" if path.is_dir() else path, overrides)


def _name(name: Any) -> str:
    if (
        not isinstance(name, str)
        or not name.strip()
        or len(name) > MAX_NAME
        or re.search(r"[\x00-\x1f\x7f-\x9f]", name)
    ):
        raise InputError(f"name: found {brief(name)}; give one line of text, up to {MAX_NAME} characters", ("name",))
    return name.strip()


def _kind(given: Mapping[str, Any]) -> str:
    """Which key names the model, once it is known to fit the targets."""
    kinds = [key for key in MODELS if key in given]
    if not kinds:
        raise InputError(
            'there is no model; add objective = "model.py:loss" (or model, residuals or command) above any [table]',
            ("objective",),
        )
    if kinds[1:]:
        raise InputError(f"{kinds[0]} and {kinds[1]} both name a model; keep one", (kinds[1],))
    if "targets" in given and kinds[0] not in ("model", "command"):
        raise InputError(f"{kinds[0]}: a function that is matched to targets goes under the key 'model'", (kinds[0],))
    for key in ("model", *TARGETS):
        if key in given and "targets" not in given:
            other = ", or use objective for a function that returns one number" if key == "model" else ""
            raise InputError(f'{key} needs targets; add targets = "targets.csv"{other}', (key,))
    return kinds[0]


def _is_reference(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r".+:\w+", value) is not None
