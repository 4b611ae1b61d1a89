"""Which standard errors a result quotes, in the words that every table, report and appendix uses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from talweg.errors import listing
from talweg.reporting import notes
from talweg.reporting.digits import shown
from talweg.reporting.entries import on_a_bound
from talweg.reporting.notes import counted, has_priors, inference_of, is_gmm, joined, paragraph, some, without_advice

if TYPE_CHECKING:
    from talweg.results.result import Result

_TEXTBOOK = {  # a name for a cell, and what follows "Standard errors are"
    "hessian": ("Hessian", "from the inverse Hessian"),
    "outer_product": ("outer product", "from the outer product of the scores"),
    "sandwich": ("sandwich", "from the sandwich formula"),
    "classical": ("classical", "from the classical least-squares formula"),
    "worst_case": ("worst case", "the largest that any correlations between the targets could bring"),
}
WORST_CASE = "Worst-case errors, in brackets, hold whatever the correlations between the targets are."


def _has_errors(result: Result) -> bool:
    return any(np.isfinite(error).any() for error in result.standard_errors.values())


def kind(result: Result) -> str:
    """In a word or two; nothing for a result that has no standard errors."""
    return _kind(result)[0] if _has_errors(result) else ""


def sentence(result: Result, where: str = "") -> str:
    """Their kind, what they allow for, and what else a reader must know of them."""
    if not _has_errors(result):
        return ""
    allowances, caveat = joined(_allowances(result)), without_advice(inference_of(result).caveat)
    return paragraph(f"Standard errors{where} are {_kind(result)[1]}.", allowances and f"They {allowances}.", caveat)


def _kind(result: Result) -> tuple[str, str]:
    if has_priors(result):
        return "Laplace", "from Laplace's approximation to the posterior"
    method = inference_of(result).method
    if dependence := _dependence(result):
        if method in ("clustered", "newey_west"):
            return dependence[0], f"{dependence[1]}, with a small-sample correction"
        if method == "sandwich":
            return f"{dependence[0]}, uncorrected", f"{dependence[1]}, with no small-sample correction"
    if method == "robust":
        return _robust(result)
    return _TEXTBOOK.get(method.removeprefix("released_"), (method, f"of the kind {method}"))


def _dependence(result: Result) -> tuple[str, str] | None:
    groups, lags = result.settings.get("groups"), result.settings.get("lags")
    if lags is None:
        return ("clustered", f"clustered ({counted(groups['count'], 'cluster')})") if groups else None
    if groups:
        return "Driscoll-Kraay", f"Driscoll-Kraay ({counted(groups['count'], 'period')}, {counted(lags, 'lag')})"
    return "Newey-West", f"Newey-West ({counted(lags, 'lag')})"


def _robust(result: Result) -> tuple[str, str]:
    """It may differ from the textbook's kind only in freeing a parameter from its bound."""
    if result.settings["kind"] == "residuals":
        return "HC3", "robust to heteroskedasticity (HC3)"
    if is_gmm(result):
        return "robust", "robust to heteroskedasticity, with a small-sample correction"
    if result.settings["kind"] != "moments":
        return "robust", "robust to misspecification (the sandwich formula, with a correction for leverage)"
    if result.settings.get("degrees"):
        return "robust", "from the sandwich formula, corrected for the estimation of the targets' covariance"
    return _TEXTBOOK["sandwich"]  # the targets' covariance is known


def _allowances(result: Result) -> Iterator[str]:
    found = inference_of(result)
    if found.fixed_se:
        source = "the first-step estimation of" if result.settings.get("fixed_from") else "the uncertainty in"
        yield f"allow for {source} {some(list(found.fixed_se), 'fixed value')}"
    if found.method not in _TEXTBOOK and (bound := on_a_bound(result)):
        yield f"do not hold {some(bound, 'parameter')} fixed at {'their bounds' if bound[1:] else 'its bound'}"


def of_conditions(result: Result) -> str:
    """The standard errors of GMM's means, which are not those of the estimates."""
    dependence = _dependence(result)
    return f"The standard errors of the means are {dependence[1] if dependence else 'robust to heteroskedasticity'}."


def intervals(result: Result) -> str:
    """Nothing where they are normal."""
    found = inference_of(result)
    degrees = [v for name, v in found.degrees.items() if math.isfinite(v) and name in found.intervals]
    if not degrees:
        return ""
    ends = " to ".join(dict.fromkeys(f"{v:,.{int(v < 10)}f}".removesuffix(".0") for v in (min(degrees), max(degrees))))
    return f"Intervals use Student's t with {ends} {'degree' if ends == '1' else 'degrees'} of freedom."


def profiles(result: Result) -> str:
    text = "Profile intervals invert the profile of the objective at the 5% level."
    return text if inference_of(result).profile_intervals else ""


def missing(result: Result) -> list[str]:
    """Each reason once, with the parameters that it holds for."""
    reasons = {name: without_advice(note).rstrip(".") for name, note in inference_of(result).notes.items()}
    return [f"No standard error for {listing(names)}: {reason}." for reason, names in notes.grouped(reasons).items()]


def simulation(result: Result) -> str:
    has_errors, ratio = _has_errors(result), result.settings.get("simulation_ratio")
    subject = "The simulation ratio (simulated observations for each one in the data)"
    how = inference_of(result).simulation if has_errors else ""
    if how == "redrawn":
        return "Inference allows for simulation error, as measured by redrawing the simulation at the estimate."
    if how == "assumed":
        return f"{subject} is assumed to be 1."
    if ratio in (None, math.inf):
        return ""
    return f"{subject} is {shown(float(ratio))}{'; inference allows for simulation error' if has_errors else ''}."


def of_the_fit(result: Result) -> list[str]:
    return [notes.weights(result), simulation(result), notes.j_test(result)]
