"""The sentences that say how a result was estimated, under its tables and in its appendix. Each may be empty."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from talweg.records import Inference

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_NAMES = 8  # in one sentence
_OBJECTIVES = {
    "likelihood": "negative log-likelihood",
    "residuals": "sum of squared residuals",
    "moments": "weighted sum of squared moment gaps",
}
_WEIGHTS = {
    "optimal": "optimal (the inverse of the targets' covariance matrix)",
    "inverse_variance": "diagonal (each target's inverse variance)",
    "identity": "equal (the identity matrix)",
    "relative": "relative (the inverse of each target's square)",
}
_STEPS = {1: "one-step", 2: "two-step", "iterate": "iterated"}
_NO_INFERENCE = Inference(method="", standard_errors={}, covariance={}, intervals={}, notes={})


def inference_of(result: Result) -> Inference:
    """An empty one for a result that has none."""
    return result.inference or _NO_INFERENCE


def is_gmm(result: Result) -> bool:
    return bool(steps(result))


def steps(result: Result) -> str:
    """Of GMM, as in "two-step"."""
    return "unfinished" if "ended_in_step" in result.settings else _STEPS.get(result.settings.get("steps", 0), "")


def is_reweighted(result: Result) -> bool:
    """If so, the history has values under the last weights, and stages and traces under those of their own step."""
    return steps(result) in ("two-step", "iterated") or result.settings.get("ended_in_step", 1) > 1


def has_priors(result: Result) -> bool:
    """A parameter whose bounds meet has no use for its prior."""
    bounds = (table["bounds"] for table in result.parameters.values() if "prior" in table)
    return any(np.any(np.array(lower, float) != np.array(upper, float)) for lower, upper in bounds)  # None is NaN


def posterior_mode(result: Result) -> str:
    return "The estimates are the posterior mode." * has_priors(result)


def objective(result: Result) -> str:
    """What the value is."""
    name = "GMM objective" if is_gmm(result) else _OBJECTIVES.get(result.settings["kind"], "objective")
    if has_priors(result):
        name = "negative log posterior" if result.settings["kind"] == "likelihood" else "prior-penalised chi-squared"
    return name.removeprefix("negative ") if result.settings["maximize"] else name


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined(parts: Iterable[str]) -> str:
    *first, last = list(parts) or [""]
    return " and ".join(filter(None, [", ".join(first), last]))


def paragraph(*sentences: str) -> str:
    return " ".join(sentence for sentence in sentences if sentence)


def grouped(texts: Mapping[str, str]) -> dict[str, list[str]]:
    """The names that each text is said of. An empty text says nothing."""
    groups = defaultdict(list)
    for name, text in texts.items():
        groups[text].append(name)
    groups.pop("", None)
    return dict(groups)


def some(names: list[str], noun: str) -> str:
    """The names, or their number if they are many."""
    return joined(names) if len(names) <= MAX_NAMES else counted(len(names), noun)


def without_advice(text: str) -> str:
    """A finding tells the user what to do after a semicolon. That part is not for a paper's readers."""
    return re.sub(r"; .*?(?=\.?$|\. [A-Z])", "", text)


def concentrated_names(result: Result) -> list[str]:
    """The parameters that the model solves for itself. An array has one name."""
    return [name for name, table in result.parameters.items() if table.get("concentrated")]


def concentrated(result: Result) -> str:
    names = concentrated_names(result)
    if len(names) == 1:
        return f"The parameter {names[0]} is concentrated out of the objective."
    subject = f"The parameters {joined(names)}" if len(names) <= MAX_NAMES else f"Of the parameters, {len(names)}"
    return f"{subject} are concentrated out of the objective." if names else ""


def scheme(result: Result) -> str:
    """The weights in a word, which for GMM are the last step's; nothing for a result that does not record any."""
    return "optimal" if is_reweighted(result) else _first_scheme(result)


def _first_scheme(result: Result) -> str:
    given = result.settings.get("weights") or ""
    return str(given) if given in ("", *_WEIGHTS) else "given"


def scheme_in_a_word(result: Result) -> str:
    return scheme(result).replace("inverse_variance", "diagonal")


def weights(result: Result) -> str:
    name = _first_scheme(result)
    first = _WEIGHTS.get(name, "chosen by the authors")
    if not is_gmm(result):
        return name and f"The weights are {first}."
    if step := result.settings.get("ended_in_step"):
        own = f"that are {first}" if step == 1 else "from the step before"
        return f"The run of GMM is unfinished: the estimates are those of step {step}, with weights {own}."
    if steps(result) == "one-step":
        return f"The estimator is one-step GMM, with weights that are {first}."
    start = f"; those of the first step are {first}" * (steps(result) == "two-step")
    return f"The estimator is {steps(result)} GMM, with optimal weights{start}."


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def j_name(result: Result) -> str:
    return "Hansen's J" if is_gmm(result) else "J"


def is_f_test(result: Result) -> bool:
    """Whether J's p-value is another than the chi-squared law's, which a reader would otherwise take it for."""
    from scipy.special import chdtrc

    found = inference_of(result)
    return bool(abs(found.j_pvalue - chdtrc(found.j_degrees, found.j_statistic)) > 1e-9)


def j_test(result: Result) -> str:
    found = inference_of(result)
    if not math.isfinite(found.j_pvalue):
        return ""
    degrees = counted(found.j_degrees, "degree of freedom", "degrees of freedom")
    p, law = f"p = {p_value(found.j_pvalue)}".replace("= <", "< "), ", from an F distribution" * is_f_test(result)
    test = f"{j_name(result)} = {found.j_statistic:z.2f} on {degrees} ({p}{law})"
    return f"The test of the over-identifying restrictions gives {test}."
