"""Which standard errors a result quotes, in the words that every table, report and appendix uses."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from talweg.errors import listing
from talweg.records import Inference
from talweg.reporting.digits import shown
from talweg.reporting.entries import entries
from talweg.reporting.notes import counted, has_priors, is_gmm, joined, some, without_advice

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
PROFILE = "Profile intervals invert the profile of the objective at the 5% level."


def _quoted(result: Result) -> Inference | None:
    return result.inference if any(np.isfinite(error).any() for error in result.standard_errors.values()) else None


def kind(result: Result) -> str:
    """In a word or two; nothing for a result that has no standard errors."""
    found = _quoted(result)
    return _kind(result, found)[0] if found else ""


def sentence(result: Result, where: str = "") -> str:
    """Their kind, what they allow for, and what else a reader must know of them."""
    if not (found := _quoted(result)):
        return ""
    allowances = joined(_allowances(result, found))
    text = f"Standard errors{where} are {_kind(result, found)[1]}."
    text += f" They {allowances}." if allowances else ""
    return f"{text} {without_advice(found.caveat)}".rstrip()


def _kind(result: Result, found: Inference) -> tuple[str, str]:
    if has_priors(result):
        return "Laplace", "from Laplace's approximation to the posterior"
    dependence = _dependence(result)
    if dependence and found.method in ("clustered", "newey_west"):
        return dependence[0], f"{dependence[1]}, with a small-sample correction"
    if dependence and found.method == "sandwich":
        return f"{dependence[0]}, uncorrected", f"{dependence[1]}, with no small-sample correction"
    if found.method == "robust":
        return _robust(result)
    return _TEXTBOOK.get(found.method.removeprefix("released_"), (found.method, f"of the kind {found.method}"))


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
    if result.settings["kind"] == "moments" and not result.settings.get("degrees"):  # their covariance is known
        return _TEXTBOOK["sandwich"]
    if result.settings["kind"] == "moments":
        return "robust", "from the sandwich formula, corrected for the estimation of the targets' covariance"
    return "robust", "robust to misspecification (the sandwich formula, with a correction for leverage)"


def _on_a_bound(result: Result) -> list[str]:
    return [entry.name for entry in entries(result) if entry.on_a_bound]


def _allowances(result: Result, found: Inference) -> Iterator[str]:
    if found.fixed_se:
        source = "the first-step estimation of" if result.settings.get("fixed_from") else "the uncertainty in"
        yield f"allow for {source} {some(list(found.fixed_se), 'fixed value')}"
    if found.method not in _TEXTBOOK and (bound := _on_a_bound(result)):
        yield f"do not hold {some(bound, 'parameter')} fixed at {'their bounds' if bound[1:] else 'its bound'}"


def of_conditions(result: Result) -> str:
    """The standard errors of GMM's means, which are not those of the estimates."""
    dependence = _dependence(result)
    return f"The standard errors of the means are {dependence[1] if dependence else 'robust to heteroskedasticity'}."


def intervals(result: Result) -> str:
    """Nothing where they are normal."""
    found = _quoted(result)
    degrees = [v for name, v in found.degrees.items() if math.isfinite(v) and name in found.intervals] if found else []
    if not degrees:
        return ""
    ends = " to ".join(dict.fromkeys(f"{v:,.{int(v < 10)}f}".removesuffix(".0") for v in (min(degrees), max(degrees))))
    return f"Intervals use Student's t with {ends} {'degree' if ends == '1' else 'degrees'} of freedom."


def worst_case(result: Result) -> dict[str, float]:
    """Those that stand beside the quoted ones."""
    found = result.inference
    errors = found.standard_errors.get("worst_case", {}) if found and found.method != "worst_case" else {}
    return {name: error for name, error in errors.items() if math.isfinite(error)}


def missing(result: Result) -> list[str]:
    """Each reason once, with the parameters that it holds for."""
    names = defaultdict(list)
    for name, note in (result.inference.notes if result.inference else {}).items():
        names[without_advice(note).rstrip(".")].append(name)
    return [f"No standard error for {listing(those)}: {note}." for note, those in names.items()]


def simulation(result: Result) -> str:
    found, ratio = _quoted(result), result.settings.get("simulation_ratio")
    subject = "The simulation ratio (simulated observations for each one in the data)"
    if found and found.simulation == "redrawn":
        return "Inference allows for simulation error, as measured by redrawing the simulation at the estimate."
    if found and found.simulation == "assumed":
        return f"{subject} is assumed to be 1."
    if not ratio or ratio == math.inf:
        return ""
    return f"{subject} is {shown(float(ratio))}{'; inference allows for simulation error' if found else ''}."
