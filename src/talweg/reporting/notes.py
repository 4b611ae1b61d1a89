"""The sentences that say how a result was estimated, under its tables and in its appendix. Each may be empty."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from talweg.errors import listing
from talweg.reporting.digits import shown

if TYPE_CHECKING:
    from talweg.results.result import Result

_OBJECTIVES = {
    "likelihood": "negative log-likelihood",
    "residuals": "sum of squared residuals",
    "moments": "weighted sum of squared moment gaps",
}
_STANDARD_ERRORS = {
    "hessian": "from the inverse Hessian",
    "outer_product": "from the outer product of the scores",
    "sandwich": "from the sandwich formula",
    "classical": "from the classical least-squares formula",
}
_WEIGHTS = {
    "optimal": "optimal (the inverse of the targets' covariance matrix)",
    "inverse_variance": "diagonal (each target's inverse variance)",
    "identity": "equal (the identity matrix)",
    "relative": "relative (the inverse of each target's square)",
}
WORST_CASE = "Worst-case errors, in brackets, hold whatever the correlations between the targets are."
PROFILE = "Profile intervals invert the profile of the objective at the 5% level."


def objective(result: Result) -> str:
    """What the value is."""
    name = _OBJECTIVES.get(result.settings["kind"], "objective")
    return name.removeprefix("negative ") if result.settings["maximize"] else name


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined(parts: Iterable[str]) -> str:
    *first, last = list(parts) or [""]
    return " and ".join(filter(None, [", ".join(first), last]))


def has_errors(result: Result) -> bool:
    return bool(result.inference) and any(np.isfinite(error).any() for error in result.standard_errors.values())


def worst_case(result: Result) -> dict[str, float]:
    errors = result.inference.standard_errors.get("worst_case", {}) if result.inference else {}
    return {name: error for name, error in errors.items() if math.isfinite(error)}


def standard_errors(result: Result, where: str = "") -> str:
    if not (result.inference and has_errors(result)):
        return ""
    method, uncertain = result.inference.method, result.inference.fixed_se
    text = f"Standard errors{where} are {_STANDARD_ERRORS.get(method, f'of the kind {method}')}"
    text += f", and allow for the uncertainty in {joined(uncertain)}." if uncertain else "."
    return f"{text} {without_advice(result.inference.caveat)}".rstrip()


def without_advice(text: str) -> str:
    """A finding tells the user what to do after a semicolon. That part is not for a paper's readers."""
    return re.sub(r"; .*?(?=\.?$|\. [A-Z])", "", text)


def missing_errors(result: Result) -> list[str]:
    """Each reason once, with the parameters that it holds for."""
    names = defaultdict(list)
    for name, note in (result.inference.notes if result.inference else {}).items():
        names[without_advice(note).rstrip(".")].append(name)
    return [f"No standard error for {listing(those)}: {note}." for note, those in names.items()]


def scheme(result: Result) -> str:
    """The weights in a word; nothing for a result that has none, or does not record them."""
    given = result.settings.get("weights")
    return "" if not given else given if isinstance(given, str) and given in _WEIGHTS else "given"


def scheme_in_a_word(result: Result) -> str:
    return scheme(result).replace("inverse_variance", "diagonal")


def weights(result: Result) -> str:
    name = scheme(result)
    return name and f"The weights are {_WEIGHTS.get(name, 'chosen by the authors')}."


def simulation(result: Result) -> str:
    ratio = result.settings.get("simulation_ratio")
    if not ratio or ratio == math.inf:
        return ""
    text = f"The simulation ratio (simulated observations for each one in the data) is {shown(float(ratio))}"
    return f"{text}; inference allows for simulation error." if has_errors(result) else f"{text}."


def p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def j_test(result: Result) -> str:
    found = result.inference
    if not (found and math.isfinite(found.j_pvalue)):
        return ""
    degrees = counted(found.j_degrees, "degree of freedom", "degrees of freedom")
    test = f"J = {found.j_statistic:z.2f} on {degrees} ({p_value(found.j_pvalue)})"
    return f"The test of the over-identifying restrictions gives {test}."
