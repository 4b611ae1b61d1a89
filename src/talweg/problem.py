"""What is to be solved: a space, an objective on it, and the settings."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.disclosure import Disclosure, public
from talweg.errors import InputError, brief
from talweg.kinds import check_constraints, check_errors, check_settings, idle_settings, with_priors
from talweg.objectives.concentrated import Concentration, Solved
from talweg.objectives.conditions import Conditions
from talweg.objectives.dependence import Dependence
from talweg.objectives.function import FunctionModel, Signature, identity_of, setup_of
from talweg.objectives.gmm import Gmm
from talweg.objectives.identity import digest, file_digest, source_of
from talweg.objectives.inputs import Inputs
from talweg.objectives.moments import Moments
from talweg.objectives.objective import Objective, Parser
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
        is_function, fixed = not hasattr(model, "isolated"), settings.fixed
        self.estimated, self.concentration = parameters, Concentration(parameters)
        self.parameters, self.settings = self.concentration.searched, settings
        self.reading = reading = with_priors(reading, parameters)
        self.has_residuals = not is_scalar(reading.kind)
        check_settings(reading, parameters, settings, is_command=not is_function)
        for name in sorted(fixed.keys() & parameters.arguments):
            raise InputError(f"{name!r} is both a parameter and fixed; remove one of them", ("fixed", name))
        for path in settings.data:
            if not path.exists():
                raise InputError(f"data: there is no file {path}; correct the path", ("data",))
        command = "" if is_function else " ".join(getattr(model, "command", ()))
        self.disclosure = Disclosure(project, [fixed, settings.args, command], digest)
        self.uncertain = Uncertain.of(settings.fixed_se, fixed, settings.fixed_from)
        self.dependence = Dependence.of(settings.groups, settings.lags)
        check_errors(reading, settings, self.dependence)
        self.warnings: list[str] = []
        self._as_text = False

        self._setup = settings.setup and setup_of(settings.setup, parameters, fixed)
        model = self._function_model(model) if is_function else model
        targets, exact = (reading.listed, reading.exact_gaps) if isinstance(reading, Moments) else ((), None)
        self.space = Space(self.parameters, settings.constraints, fixed, self._helper("feasible"), targets)
        check_constraints(self.space, parameters.concentrated, self.uncertain.entries, settings)
        self.inputs = Inputs(model, settings, project, self.warnings)
        self.objective = self._objective(model, targets)
        is_constrained = exact or self.space.formulas or self.space.cheap
        self.conditions = reading.conditions = (
            Conditions(self.space, reading.outputs, exact) if is_constrained else None
        )

        self.choices = {role: choose(role, getattr(settings, role)) for role in METHODS}
        for role, choice in self.choices.items():
            if getattr(choice.stage, "needs_residuals", False) and not self.has_residuals:
                raise InputError(f"{role}: this method needs residuals or moments; choose another", (role, "method"))
            self.warnings += choice.review(role, max(self.space.dim, 1), settings.budget)
        scan = self.choices["scan"]
        self.one_pass = settings.rounds == 1 or scan.skipped or scan.stage is not None  # the textbook workflow
        self.warnings += [public(note, project) for note in (*parameters.warnings, *getattr(reading, "warnings", ()))]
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

    @property
    def _further(self) -> dict[str, Any]:
        """The arguments beside those that are searched. A concentrated one is None, for the model to solve for."""
        return self.settings.fixed | dict.fromkeys(self.estimated.concentrated)

    def _function_model(self, function: Any) -> FunctionModel:
        settings, signature = self.settings, Signature(function)
        for name, key in [*((name, "parameters") for name in self.estimated.concentrated), (settings.draws, "draws")]:
            if name and not signature.takes(name):
                raise InputError(f"{key}: the model does not take {name!r}; add that argument to it", (key,))
        key = {Gmm: "conditions", Moments: "model"}.get(type(self.reading), "objective")
        model = FunctionModel(
            function, self.parameters, self._further, key, settings.args, self._setup, vectorized=settings.vectorized
        )
        model.fixed.warnings = self.warnings
        return model

    def _helper(self, key: str) -> FunctionModel | None:
        """The slopes' function takes the model's arguments; ``feasible`` only the fixed ones that it names."""
        if not callable(function := getattr(self.settings, key)):
            return None
        if key == "feasible":
            return FunctionModel(
                function, self.parameters, Signature(function).among(self._further), key, (), self._setup
            )
        return FunctionModel(function, self.parameters, self._further, key, self.settings.args, self._setup)

    def _objective(self, model: Any, targets: Sequence[str]) -> Objective:
        """The model with its slopes, and the way from what it returns to an answer."""
        settings, solved = self.settings, self.concentration.solved
        outputs = [name for formula in self.space.formulas for name in formula.outputs]
        needed = frozenset([*outputs, *map(array_of, (*outputs, *targets))])
        held = settings.fixed | dict.fromkeys(self.estimated.concentrated, 0.0)
        slopes = Slopes(self.parameters, held, getattr(model, "arguments", ()))
        parse: Parser = functools.partial(self.reading.parse, needed=needed)
        parse = Solved(parse, solved) if solved else parse
        for key in _SLOPES:
            if getattr(settings, key) is True:
                parse = Paired(parse, key, slopes)
        gradient, jacobian = map(self._helper, _SLOPES)
        return Objective(model, parse, slopes, gradient, jacobian, settings.vectorized, inputs=self.inputs)

    def demand(self, role: str) -> int:
        """The calls that a stage's own settings ask for; 0 if they leave that open."""
        choice = self.choices[role]
        calls = choice.stage and choice.stage.calls(max(self.space.dim, 1))
        return (calls or 0) * (choice.starts or (1 if role == "scan" else self.width))

    def _starts(self) -> Array:
        """The user's starting rows: ``x0``, which may list several, or else the parameters' own."""
        if self.settings.x0 is not None:
            given = self.estimated.points(self.settings.x0)
        else:
            given = [self._own_start] if self._own_start else []
        return np.array([self._row(point, "x0") for point in given]).reshape(-1, self.parameters.width)

    @functools.cached_property
    def _own_start(self) -> dict[str, Any]:
        return {parameter.name: parameter.start for parameter in self.parameters.all if parameter.start is not None}

    def _row(self, point: Any, key: str) -> Array:
        default = self.parameters.row(self._own_start, key, self.space.middle)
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

    @property
    def _feasible_source(self) -> Any:
        return self.settings.feasible and self._source(self.settings.feasible)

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
        limits = _bounds(parameters), constraints, self._feasible_source
        scoring = reading.identity()
        if isinstance(reading, Moments) and not reading.exact.any() and (square or len(reading.names) <= _MOST_SQUARED):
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
            points = np.random.RandomState(0).random((_FEASIBLE_POINTS, self.space.dim))
            rows = self.space.as_digested().from_cube(points)
            said = [self._feasible_source, self.space.allows(rows)]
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
