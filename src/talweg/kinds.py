"""The kinds of standard error that each kind of problem has, and the settings that need them."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from talweg.errors import InputError, brief, listing
from talweg.objectives.answers import OBSERVATIONS, Answer
from talweg.objectives.dependence import Dependence
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.settings import Settings
from talweg.space.constraints import Formula, parse_constraints
from talweg.space.names import array_of
from talweg.space.parameters import Parameters
from talweg.space.space import Space

TEXTBOOK = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}
RELEASED = "released_hessian"  # of a likelihood without scores, whose parameters are not held on their limits

CORRECTED = ("robust", "clustered", "newey_west")  # the defaults, which allow for small samples and for limits


def has_errors(reading: Reading) -> bool:
    """A plain value has none, nor have targets of unknown precision."""
    return reading.covariance is not None if isinstance(reading, Moments) else reading.kind in TEXTBOOK


def check_errors(reading: Reading, settings: Settings) -> None:
    for key in (key for key in ("errors", "groups", "lags") if getattr(settings, key) is not None):
        if not has_errors(reading):
            advice = "give the targets theirs" if isinstance(reading, Moments) else "set likelihood if it is one"
            raise InputError(f"{key}: this problem has no standard errors; {advice}, or remove {key}", (key,))
        if key != "errors" and isinstance(reading, Moments):
            advice = "the targets' covariance says how the data depend on one another, so give data_moments"
            raise InputError(f"{key}: {advice} {'cluster' if key == 'groups' else 'block'} instead", (key,))
    kinds = ["robust", "sandwich", TEXTBOOK.get(reading.kind), *["outer_product"] * (reading.kind == "likelihood")]
    kinds += ["worst_case"] * (isinstance(reading, Moments) and getattr(reading.covariance, "ndim", 0) == 1)
    kinds += ["newey_west"] if settings.lags is not None else ["clustered"] * (settings.groups is not None)
    kinds += ["without_fixed"] * bool(settings.fixed_se or settings.fixed_from)
    if (kind := settings.errors) is not None and kind not in kinds:
        needs = {"clustered": "it needs groups, and no lags; else ", "newey_west": "it needs lags; else "}.get(kind, "")
        choices = listing(map(repr, dict.fromkeys(kinds)), len(kinds))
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
        if array_of(name) in concentrated or name in concentrated:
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
    asked = [key for key in ("groups", "lags") if getattr(settings, key) is not None]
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


def with_priors(reading: Reading, estimated: Parameters, settings: Settings) -> Reading:
    """A copy. With priors its value is minus the log posterior, or for moments twice that."""
    if not estimated.priors:
        return copy.copy(reading)
    found = copy.copy(chi_square(reading, "prior"))
    for key in (key for key in ("errors", "groups", "lags") if getattr(settings, key) is not None):
        raise InputError(f"{key}: with priors the spread is the posterior's; remove it", (key,))
    for name in estimated.concentrated:
        raise InputError(f"prior: it cannot go with the concentrated {name!r}; search that", ("parameters", name))
    if isinstance(reading, Moments) and isinstance(found, Moments) and reading.is_weighted:
        own, due = (np.diag(r.root**2) if r.root.ndim == 1 else r.root.T @ r.root for r in (reading, found))
        if not np.allclose(own / own.max(), due / due.max(), rtol=1e-6, atol=1e-12):
            raise InputError("weights: with priors they follow from the targets' errors; remove them", ("weights",))
    found.priors = estimated.priors
    return found


def idle_settings(reading: Reading, settings: Settings) -> list[str]:
    """Warnings of those that have no effect."""
    keys = [key for key in ("fixed_se", "fixed_from", "draws") if getattr(settings, key) and not has_errors(reading)]
    idle = [f"{key}: it has no effect on standard errors, since this problem gives none" for key in keys]
    if settings.draws and getattr(reading, "simulation_ratio", None):
        idle.append("simulation_ratio: it has no effect, since draws measures the simulation's error")
    return idle
