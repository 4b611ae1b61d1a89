"""The kinds of standard error that each kind of problem has, and the settings that need them."""

from __future__ import annotations

from talweg.errors import InputError, brief, listing
from talweg.objectives.answers import OBSERVATIONS, Answer
from talweg.objectives.dependence import Dependence
from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading
from talweg.settings import Settings

TEXTBOOK = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}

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


def check_answer(reading: Reading, settings: Settings, dependence: Dependence, answer: Answer, free: int) -> None:
    """That the model returns the observations which the errors need."""
    if answer.failure:
        return
    count = answer.numbers.size if reading.kind == "residuals" else int(answer.extras.get(OBSERVATIONS, 1))
    asked = [key for key in ("groups", "lags") if getattr(settings, key) is not None]
    asked += ["errors"] * (settings.errors in ("sandwich", "outer_product"))
    if reading.kind == "likelihood" and count == 1 and asked:
        raise InputError(f"{asked[0]}: it needs the likelihood's terms; return one for each observation", (asked[0],))
    dependence.check(count, {"residuals": "residuals", "likelihood": "terms"}.get(reading.kind, "rows"))
    if isinstance(reading, Gmm):
        reading.check(answer, dependence, free)


def idle_settings(reading: Reading, settings: Settings) -> list[str]:
    """Warnings of those that have no effect."""
    keys = [key for key in ("fixed_se", "fixed_from", "draws") if getattr(settings, key) and not has_errors(reading)]
    idle = [f"{key}: it has no effect on standard errors, since this problem gives none" for key in keys]
    if settings.draws and getattr(reading, "simulation_ratio", None):
        idle.append("simulation_ratio: it has no effect, since draws measures the simulation's error")
    return idle
