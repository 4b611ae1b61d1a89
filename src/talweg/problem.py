"""What is to be solved: a space, an objective on it, and the settings."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.disclosure import Disclosure, public
from talweg.errors import InputError, brief
from talweg.kinds import check_constraints, check_errors, idle_settings, with_priors
from talweg.objectives.concentrated import Concentration, Solved
from talweg.objectives.conditions import Conditions
from talweg.objectives.dependence import Dependence
from talweg.objectives.function import FunctionModel, identity_of, setup_of, takes
from talweg.objectives.gmm import Gmm
from talweg.objectives.identity import digest, file_digest, source_of
from talweg.objectives.inputs import Inputs
from talweg.objectives.moments import Moments
from talweg.objectives.objective import Model, Objective, Parser
from talweg.objectives.readings import Likelihood, Reading, Value, is_scalar
from talweg.objectives.slopes import Paired, Slopes
from talweg.objectives.uncertain import Uncertain
from talweg.records import plain
from talweg.settings import CAP_PER_PARAMETER, MAX_WORKERS, Settings, choose
from talweg.space.kinds import Categorical
from talweg.space.names import array_of
from talweg.space.parameters import Parameters
from talweg.space.space import Space
from talweg.stages.base import NARROW
from talweg.stages.table import METHODS

_FEASIBLE_POINTS = 1000
_MOST_SQUARED = 1000  # independent targets, above which a run's hash no longer holds their weights as a square matrix
_SEARCH = ("seed", "rounds", "x0", "previous", "gradient", *METHODS)
_SLOPES = ("gradient", "jacobian")
_NEWER_SEARCH = {"search": "global", "tolerance": None, "jacobian": False}  # as runs that lack them were made


class Problem:
    """Building one checks all input that can be checked without calling the model.

    ``model`` is the user's function, or an object that follows ``Model`` and has ``isolated``. ``project`` is the
    folder of its config.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        parameters: Parameters,
        reading: Reading,
        settings: Settings,
        project: Path | None = None,
    ) -> None:
        self.estimated, self.concentration = parameters, Concentration(parameters)
        self.reading, self.settings = (reading := with_priors(reading, parameters, settings)), settings
        self.parameters = parameters = self.concentration.searched
        self.has_residuals = not is_scalar(reading.kind)
        fixed, command = settings.fixed, " ".join(getattr(model, "command", ()) if hasattr(model, "isolated") else ())
        self.disclosure = Disclosure(project, [fixed, settings.args, command], digest)
        for name in self.estimated.arguments:
            if name in fixed:
                raise InputError(f"{name!r} is both a parameter and fixed; remove one of them", ("fixed", name))
        self.uncertain = Uncertain.of(settings.fixed_se, fixed, settings.fixed_from)
        self.dependence = Dependence.of(settings.groups, settings.lags)
        check_errors(reading, settings)
        for path in settings.data:
            if not path.exists():
                raise InputError(f"data: there is no file {path}; correct the path", ("data",))
        self.warnings: list[str] = []
        self._as_text = False
        objective, feasible = self._objective(model)
        targets = reading.listed if isinstance(reading, Moments) else ()
        self.space = Space(parameters, settings.constraints, fixed, feasible, targets)
        check_constraints(self.space, self.estimated.concentrated, self.uncertain.entries, settings)
        outputs = [name for formula in self.space.formulas for name in formula.outputs]
        needed = frozenset([*outputs, *map(array_of, (*outputs, *targets))])
        parse: Parser = functools.partial(reading.parse, needed=needed)
        parse = Solved(parse, self.concentration.solved) if self.concentration.solved else parse
        if objective.slopes and (key := next((key for key in _SLOPES if getattr(settings, key) is True), None)):
            parse = Paired(parse, key, objective.slopes)
        self.inputs = Inputs(objective.model, settings, project, self.warnings)
        self.objective = dataclasses.replace(objective, parse=parse, inputs=self.inputs)
        exact = reading.measure_exact if isinstance(reading, Moments) and reading.exact.any() else None
        is_constrained = exact or self.space.formulas or self.space.cheap
        self.conditions = reading.conditions = (
            Conditions(self.space, reading.outputs, exact) if is_constrained else None
        )

        self.choices = {role: choose(role, getattr(settings, role)) for role in METHODS}
        for role, choice in self.choices.items():
            if choice.stage and choice.stage.needs_residuals and not self.has_residuals:
                raise InputError(f"{role}: this method needs residuals or moments; choose another", (role, "method"))
        scan = self.choices["scan"]
        self.one_pass = settings.rounds == 1 or scan.skipped or scan.stage is not None  # the textbook workflow
        dim = max(self.space.dim, 1)
        self.warnings += [w for role, choice in self.choices.items() for w in choice.review(role, dim, settings.budget)]
        self.warnings += [
            public(note, project) for note in (*self.estimated.warnings, *getattr(reading, "warnings", ()))
        ]
        self.warnings += idle_settings(reading, settings)
        self.starts = self._starts()
        if settings.search == "none" and len(self.starts) != 1:
            raise InputError('search: "none" needs the one point to look at; give it as x0', ("search",))
        self.previous = None if settings.previous is None else self._row(settings.previous, "previous")
        self.widen(settings.workers)

    def widen(self, slots: int) -> None:
        """Set the width for so many calls at once, unless the user gave one; the default budget may follow it."""
        self.width = self.settings.width or min(max(NARROW, slots), MAX_WORKERS)
        usual = CAP_PER_PARAMETER * max(self.space.dim, 1) + sum(map(self.demand, METHODS))
        self.budget = self.settings.budget or usual

    def _objective(self, model: Any) -> tuple[Objective, Model | None]:
        """The model with its slopes, and the function ``feasible``."""
        settings, parameters, solved = self.settings, self.parameters, self.estimated.concentrated
        fixed = settings.fixed | dict.fromkeys(solved)
        if solved and settings.vectorized:
            raise InputError("vectorized: it cannot go with a concentrated parameter; remove either", ("vectorized",))
        for name, key in [*((name, "parameters") for name in solved), (settings.draws, "draws")]:
            if name and not hasattr(model, "isolated") and not takes(model, name):
                raise InputError(f"{key}: the model does not take {name!r}; add that argument to it", (key,))
        for key in _SLOPES:
            if getattr(settings, key) and settings.vectorized:
                raise InputError(f"{key}: a vectorised objective cannot have one; remove either", (key,))
        if settings.gradient is settings.jacobian is True:
            raise InputError("gradient: the second of the model's pair cannot be both kinds; remove one", ("gradient",))
        if settings.jacobian and not self.has_residuals:
            raise InputError("jacobian: it is for residuals or moments; for one number use gradient", ("jacobian",))
        setup = setup_of(settings.setup, self.estimated, settings.fixed) if settings.setup else None

        def called(function: Any, key: str, args: tuple[Any, ...] = settings.args, **options: bool) -> Any:
            return function and FunctionModel(function, parameters, fixed, key, args=args, setup=setup, **options)

        if hasattr(model, "isolated"):
            for key in (key for key in ("setup", "args") if getattr(settings, key)):
                raise InputError(f"{key}: it is for a Python function, not a command; remove it", (key,))
        else:
            key = {Gmm: "conditions", Moments: "model"}.get(type(self.reading), "objective")
            model = FunctionModel(
                model, parameters, fixed, key, vectorized=settings.vectorized, args=settings.args, setup=setup
            )
            model.fixed.warnings = self.warnings
        given = {key: getattr(settings, key) for key in _SLOPES}
        gradient, jacobian = (called(None if given[key] is True else given[key], key) for key in _SLOPES)
        slopes = Slopes(parameters, fixed | dict.fromkeys(solved, 0.0), getattr(model, "arguments", ()))
        objective = Objective(model, self.reading.parse, gradient, settings.vectorized, jacobian, slopes)
        return objective, called(settings.feasible, "feasible", (), lenient=True)

    def demand(self, role: str) -> int:
        """The calls that a stage's own settings ask for; 0 if they leave that open."""
        choice = self.choices[role]
        calls = choice.stage and choice.stage.calls(max(self.space.dim, 1))
        return (calls or 0) * (choice.starts or (1 if role == "scan" else self.width))

    def _starts(self) -> Array:
        """The user's starting rows: ``x0``, which may list several, or else the parameters' own."""
        given = self.settings.x0
        if given is None:
            own = {parameter.name: parameter.start for parameter in self.parameters.all if parameter.start is not None}
            given = [own] if own else []
        elif self.estimated.is_one_point(given):
            given = [given]
        return np.array([self._row(point, "x0") for point in given]).reshape(-1, self.parameters.width)

    def _row(self, point: Any, key: str) -> Array:
        default = self.space.middle.copy()
        for parameter, columns in self.parameters:
            if parameter.start is not None:
                default[columns] = parameter.encode(parameter.start)
        row = self.parameters.row(self.concentration.narrowed(point), key, default)[None]
        given = row.copy()
        if self.space.region and not self.space.region.holds(row)[0]:
            row = self.space.region.complete(row)
        row = self.space.restore(row)
        if (row != given).any():
            self.warnings.append(f"{key}: {brief(point)} breaks a constraint, so the nearest feasible point is used")
        return np.asarray(row[0])

    @functools.cached_property
    def as_text(self) -> Problem:
        """With the digests by which older runs know it: of the source's text, comments and all."""
        twin = copy.copy(self)
        for cached in ("_sources", "model_hash", "_constraints", "model_id", "_identity"):
            vars(twin).pop(cached, None)
        twin._as_text = True
        return twin

    def _digest(self, value: Any) -> str:
        return digest(value, as_text=self._as_text)

    def _source(self, function: Any) -> Any:
        return source_of(function, as_text=self._as_text)

    def has_hash(self, model_hash: str) -> bool:
        """Whether a result with this ``model_hash`` is of this problem, whichever version made it."""
        return model_hash == self.model_hash or model_hash == self.as_text.model_hash

    @functools.cached_property
    def _sources(self) -> tuple[Any, list[str]]:
        """The model's identity and the data's digests, read once: the model may change either as it runs."""
        model = identity_of(self.objective.model, as_text=self._as_text)
        return model, [file_digest(path) for path in self.settings.data]

    @functools.cached_property
    def model_hash(self) -> str:
        """Changes with the model's source, ``fixed``, the bounds and constraints, the targets and the data."""
        return self.hash_within(self.parameters, self._constraints, square=False)

    def hash_within(self, parameters: Parameters, constraints: Sequence[Any], *, square: bool = True) -> str:
        """The ``model_hash`` under other limits. Journals of format 1 name their model by it alone."""
        settings, (model, data), reading = self.settings, self._sources, self.reading
        limits = _bounds(parameters), constraints, settings.feasible and self._source(settings.feasible)
        scoring = reading.identity()
        is_moments = isinstance(reading, Moments) and not reading.exact.any()
        if isinstance(reading, Moments) and is_moments and (square or len(reading.names) <= _MOST_SQUARED):
            root = np.diag(reading.root) if reading.root.ndim == 1 else reading.root
            scoring = reading.kind, reading.names, reading.targets, root
        return self._digest((model, scoring, settings.fixed, limits, data))

    @functools.cached_property
    def _constraints(self) -> list[Any]:
        """Their texts, and the source and limits of those that are functions."""
        parts = self.space.cheap.parts.values() if self.space.cheap else ()
        return [*self.space.texts, *((self._source(function), lower, upper) for function, lower, upper in parts)]

    @functools.cached_property
    def model_id(self) -> str:
        """Changes with whatever gives a row another answer, and with nothing else."""
        meanings = {p.name: (p.type, p.items) if isinstance(p, Categorical) else None for p in self.parameters.all}
        shaping = [self._sources, self.settings.fixed, meanings, self.has_residuals]
        shaping += [_bounds(self.concentration.solved)] if self.concentration.solved else []
        return self._digest([*shaping, "rows"] if isinstance(self.reading, Gmm) else shaping)

    @property
    def identity(self) -> dict[str, str | None]:
        """Digests of the ``model``, whose answers are stored, and of the ``question``, which scores them.

        The question is an ``objective`` within limits, of which ``feasible`` may be one. Each step of GMM has an
        objective of its own.
        """
        if isinstance(self.reading, Gmm) and self.reading.covariance is not None:
            return self._identity | {"objective": self._digest([self._identity["objective"], self.reading.covariance])}
        return self._identity

    @functools.cached_property
    def _identity(self) -> dict[str, str | None]:
        settings, parameters, feasible = self.settings, self.parameters, None
        if settings.feasible or self.space.cheap:  # they are quick, so what they say can stand for whatever they read
            rows = self.space.from_cube(np.random.RandomState(0).random((_FEASIBLE_POINTS, self.space.dim)))
            said = [self._source(settings.feasible) if settings.feasible else None, self.space.allows(rows)]
            if cheap := self.space.cheap:  # to six digits, on which processors agree
                said.append([f"{gap:.6g}" for row in rows[:5] for gap in cheap.measure(row).gaps])
            feasible = self._digest(said)
        scoring = self.reading.identity()
        if self.reading.priors:
            scoring = scoring, _bounds(self.parameters)
        if isinstance(self.reading, Gmm) and self.reading.steps != 1:  # later weights depend on it
            scoring = scoring, self.dependence.describe()
        objective = self._digest([scoring, self._constraints] if self.conditions else scoring)
        asked = [objective, _bounds(parameters), self._constraints, feasible]
        question = self._digest([*asked, settings.fixed_se] if settings.fixed_se else asked)
        return {"model": self.model_id, "question": question, "objective": objective, "feasible": feasible}

    @functools.cached_property
    def errors_asked(self) -> dict[str, Any]:
        """What shapes the standard errors and not the search. Results that lack a key were made without it."""
        steps = [[list(step.entries), step.covariance] for step in self.settings.fixed_from]
        degrees = getattr(self.reading, "degrees", math.inf)
        return self.dependence.describe() | {
            "errors": self.settings.errors,
            "draws": self.settings.draws,
            "fixed_from": digest(steps) if steps else None,
            "degrees": degrees if degrees < math.inf else None,
        }

    def searches_as(self, run: Mapping[str, Any]) -> bool:
        """Whether a stored run made the search that this one would, budget apart. Newer settings may be missing."""
        theirs = run.get("settings", {})
        ours = plain({key: value for key, value in self.describe().items() if key != "targets"})
        for role, choice in self.choices.items():
            if theirs.get(role) and ours[role]:
                theirs = theirs | {role: plain(choice.defaults()) | theirs[role]}
        same = all(theirs.get(key) == ours[key] for key in _SEARCH)
        same &= self.settings.width in (None, theirs.get("width"))
        same &= all(theirs.get(key, default) == ours[key] for key, default in _NEWER_SEARCH.items())
        tables = run.get("parameters")
        return same and (tables is None or _unlabelled(tables) == _unlabelled(plain(self.parameters.describe())))

    def describe(self) -> dict[str, Any]:
        """The settings that shape the result, as plain values."""
        shaping: tuple[str, ...]
        shaping = ("seed", "rounds", "stop_when_confirmed", "vectorized", "timeout")
        shaping += ("search", "tolerance", "fixed_se")
        tables = {"targets": list(getattr(self.reading, "unused", ())), "parameters": self.estimated.unused}
        unused = {key: headings for key, headings in tables.items() if headings}
        return {
            "kind": self.reading.kind,
            "maximize": self.reading.sign < 0,
            "budget": self.budget,
            "width": self.width,
            **{name: getattr(self.settings, name) for name in shaping},
            "constraints": [*self.space.texts, *(self.space.cheap.names() if self.space.cheap else ())],
            **{role: choice.describe() for role, choice in self.choices.items()},
            "x0": [self.parameters.named(row) for row in self.starts],
            "previous": None if self.previous is None else self.parameters.named(self.previous),
            **self.disclosure.fixed(self.settings.fixed),
            **self.errors_asked,
            "gradient": bool(self.settings.gradient),
            "jacobian": bool(self.settings.jacobian),
            **(self.reading.describe() if isinstance(self.reading, Moments | Gmm) else {}),
            **({"unused_columns": unused} if unused else {}),
        }


def _unlabelled(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    return {name: {key: table[key] for key in table.keys() - {"label"}} for name, table in tables.items()}


def _bounds(parameters: Parameters) -> list[tuple[str, dict[str, Any]]]:
    tables = _unlabelled(parameters.describe()).items()
    return [(name, {key: table[key] for key in table.keys() - {"start", "typical", "scale"}}) for name, table in tables]


def scalar_reading(settings: Settings, *, maximize: bool) -> Reading:
    return (Likelihood if settings.likelihood else Value)(-1.0 if maximize else 1.0)
