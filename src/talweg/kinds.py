"""What each kind of problem can have: settings, kinds of standard error, constraints and priors."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from typing import Any

from talweg.errors import InputError, brief, listing
from talweg.objectives.answers import OBSERVATIONS, Answer
from talweg.objectives.dependence import Dependence
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.schema import Conflict, refuse_conflicts
from talweg.settings import Settings
from talweg.space.constraints import Formula, parse_constraints
from talweg.space.names import array_of
from talweg.space.parameters import Parameters
from talweg.space.space import Space

TEXTBOOK = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}
RELEASED = "released_hessian"  # of a likelihood without scores, whose parameters are not held on their limits

CORRECTED = ("robust", "clustered", "newey_west")  # the defaults, which allow for small samples and for limits

_OF_ERRORS = {"errors", "groups", "lags"}
_NO_ERRORS = "{key}: this problem has no standard errors; "
_IN_THE_TARGETS = "{key}: the targets' covariance says how the data depend on one another, so give data_moments "
_CONFLICTS = [
    Conflict(_OF_ERRORS, {"priors"}, "{key}: with priors the spread is the posterior's; remove it"),
    Conflict(_OF_ERRORS, {"value"}, _NO_ERRORS + "set likelihood if it is one, or remove {key}"),
    Conflict(_OF_ERRORS, {"targets without errors"}, _NO_ERRORS + "give the targets theirs, or remove {key}"),
    Conflict({"groups"}, {"targets"}, _IN_THE_TARGETS + "cluster instead"),
    Conflict({"lags"}, {"targets"}, _IN_THE_TARGETS + "block instead"),
    Conflict({"vectorized"}, {"command"}, "vectorized: a command takes one point a call; remove it"),
    Conflict({"vectorized"}, {"concentrated"}, "vectorized: it cannot go with a concentrated parameter; remove either"),
    Conflict({"gradient", "jacobian"}, {"vectorized"}, "{key}: a vectorised objective cannot have one; remove either"),
    Conflict(
        {"jacobian"}, {"value", "likelihood"}, "jacobian: it is for residuals or moments; for one number use gradient"
    ),
    Conflict({"setup", "args"}, {"command"}, "{key}: it is for a Python function, not a command; remove it"),
]


def has_errors(reading: Reading) -> bool:
    """A plain value has none, nor have targets of unknown precision."""
    return reading.covariance is not None if isinstance(reading, Moments) else reading.kind in TEXTBOOK


def check_settings(reading: Reading, estimated: Parameters, settings: Settings, *, is_command: bool) -> None:
    traits = {"priors": estimated.priors, "concentrated": estimated.concentrated, "command": is_command}
    if isinstance(reading, Moments):
        traits |= {"targets": True, "targets without errors": reading.covariance is None}
    refuse_conflicts({*settings.in_use, reading.kind, *(trait for trait in traits if traits[trait])}, _CONFLICTS)
    if settings.gradient is settings.jacobian is True:
        raise InputError("gradient: the second of the model's pair cannot be both kinds; remove one", ("gradient",))


def check_errors(reading: Reading, settings: Settings, dependence: Dependence) -> None:
    """That the kind of standard error to be quoted is one that this problem has."""
    kinds = ["robust", "sandwich", TEXTBOOK.get(reading.kind), dependence.kind]
    if reading.kind == "likelihood":
        kinds.append("outer_product")
    if isinstance(reading, Moments) and getattr(reading.covariance, "ndim", 0) == 1:
        kinds.append("worst_case")
    if settings.in_use & {"fixed_se", "fixed_from"}:
        kinds.append("without_fixed")
    if (kind := settings.errors) is not None and kind not in kinds:
        needs = {"clustered": "it needs groups, and no lags; else ", "newey_west": "it needs lags; else "}.get(kind, "")
        choices = listing(map(repr, dict.fromkeys(kinds)))
        raise InputError(f"errors: found {brief(kind)}; {needs}choose among {choices}", ("errors",))


def check_constraints(
    space: Space, concentrated: Sequence[str], uncertain: Collection[str], settings: Settings
) -> None:
    """A model does not know of a constraint on what it solves for; nor does a constraint move with a fixed value."""
    if concentrated and not all(isinstance(item, str) for item in settings.constraints):
        found = f"an object or a function would not get the concentrated {concentrated[0]!r}"
        raise InputError(f"constraints: {found}; write them as text, or search it", ("constraints",))
    certain = {name: value for name, value in settings.fixed.items() if name not in uncertain}
    parsed = parse_constraints(space.texts, space.parameters, certain, uncertain)
    for text, name in ((item.text, name) for item in parsed if isinstance(item, Formula) for name in item.outputs):
        if {name, array_of(name)}.intersection(concentrated):
            cause = f"the model solves for {name!r} without it; search that parameter"
        elif name in uncertain:
            cause = f"it would ignore the error of {name!r}; build it into the model, or make it an exact target"
        else:
            continue
        raise InputError(f"constraint {brief(text)}: {cause}", ("constraints",))


def _observations(reading: Reading, answer: Answer) -> int:
    return answer.numbers.size if reading.kind == "residuals" else int(answer.extras.get(OBSERVATIONS, 1))


def extent(reading: Reading, answer: Answer) -> dict[str, Any]:
    """What only an answer shows of the question, and two fits must share if they are to be compared."""
    found: dict[str, Any] = {"observations": count} if (count := _observations(reading, answer)) > 1 else {}
    if isinstance(reading, Gmm):
        return found | {"condition_count": answer.numbers.size, "weights_digest": reading.first_digest}
    return found


def check_answer(reading: Reading, settings: Settings, dependence: Dependence, answer: Answer, free: int) -> None:
    """That the model returns the observations which the errors need."""
    if answer.failure:
        return
    count = _observations(reading, answer)
    asked = sorted(settings.in_use & {"groups", "lags"})
    asked += ["errors"] * (settings.errors in ("sandwich", "outer_product"))
    if reading.kind == "likelihood" and count == 1 and asked:
        raise InputError(f"{asked[0]}: it needs the likelihood's terms; return one for each observation", (asked[0],))
    dependence.check(count, {"residuals": "residuals", "likelihood": "terms"}.get(reading.kind, "rows"))
    if isinstance(reading, Gmm):
        reading.check(answer, dependence, free)


def chi_square(reading: Reading, key: str) -> Reading:
    """The reading whose value gives the likelihood, which a prior or ``sample`` needs."""
    place = ("posterior",) if key == "sample" else ("parameters",)
    if not isinstance(reading, Moments):
        if reading.kind != "likelihood":
            advice = "set likelihood if it is a log-likelihood or minus one, or match moments with standard errors"
            raise InputError(f"{key}: it needs a likelihood, and this objective is none; {advice}", place)
        return reading
    if reading.covariance is None:
        raise InputError(f"{key}: moments have no likelihood without standard errors; give the targets theirs", place)
    if reading.exact.any():
        raise InputError(f"{key}: exact targets have no likelihood; give them standard errors instead", place)
    return reading.as_chi_square()


def with_priors(reading: Reading, estimated: Parameters) -> Reading:
    """A copy. With priors its value is minus the log posterior, or for moments twice that."""
    if not estimated.priors:
        return copy.copy(reading)
    found = copy.copy(chi_square(reading, "prior"))
    for name in estimated.concentrated:
        raise InputError(f"prior: it cannot go with the concentrated {name!r}; search that", ("parameters", name))
    if isinstance(reading, Moments) and reading.is_weighted and not reading.weighs_like(found):
        raise InputError("weights: with priors they follow from the targets' errors; remove them", ("weights",))
    found.priors = estimated.priors
    return found


def idle_settings(reading: Reading, settings: Settings) -> list[str]:
    """Warnings of those that have no effect."""
    keys = [] if has_errors(reading) else sorted(settings.in_use & {"fixed_se", "fixed_from", "draws"}, reverse=True)
    idle = [f"{key}: it has no effect on standard errors, since this problem gives none" for key in keys]
    if settings.draws and getattr(reading, "simulation_ratio", None):
        idle.append("simulation_ratio: it has no effect, since draws measures the simulation's error")
    return idle
