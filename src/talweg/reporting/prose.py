"""A result in words: its headline, its printed summary, and the paragraph for a paper's appendix."""

from __future__ import annotations

import math
import shutil
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from talweg.errors import listing
from talweg.reporting import tables
from talweg.reporting.markup import printable
from talweg.reporting.table import shown, shown_value

if TYPE_CHECKING:
    from talweg.results.result import Result

UNFINISHED = ("interrupted", "max_time", "outage", "unfinished")
_HEADLINES = {
    "agree": "Independent starts agree",
    "several_optima": "Several points are equally good",
    "not_identified": "The parameters are not identified",
    "unconfirmed": "The answer is not confirmed",
}
_OBJECTIVES = {
    "likelihood": "negative log-likelihood",
    "residuals": "sum of squared residuals",
    "moments": "weighted sum of squared moment gaps",
}
_ENDINGS = {
    "budget": "budget spent",
    "confirmed": "once confirmed",
    "finished": "search complete",
    "max_time": "out of time",
    "outage": "the model stopped working",
    "unfinished": "not yet",
}
_METHODS = {  # as a paper would call them; any other keeps its name
    "halton": "Halton sequence",
    "sobol": "Sobol sequence",
    "lhs": "Latin hypercube",
    "random": "random search",
    "pso": "particle swarm",
    "apso": "adaptive particle swarm",
    "de": "differential evolution",
    "ga": "genetic algorithm",
    "cuckoo": "cuckoo search",
    "cmaes": "CMA-ES",
    "metropolis": "Metropolis rule",
    "sweep": "one coordinate at a time",
    "auto": "derivatives where the objective was smooth, direct search elsewhere",
    "bfgs": "BFGS",
    "lbfgsb": "L-BFGS-B",
    "least_squares": "Gauss-Newton",
    "nelder_mead": "Nelder-Mead",
    "brent": "Brent's method",
}
_STEPS = {"scan": "scanned the parameter space", "anneal": "annealed from good points", "polish": "refined locally"}


def headline(result: Result) -> str:
    return _HEADLINES.get(result.verdict, result.verdict)


def ending(result: Result) -> str:
    return _ENDINGS.get(result.stopped, result.stopped)


def advice(result: Result) -> list[str]:
    """What else calls for action: the failed checks that the verdict has not dealt with, and a better profile."""
    in_verdict = ("values_agree", "parameters_agree", "polish_confirms", "gradient_zero", "identified")
    failed = (check.message for check in result.checks if not check.passed and check.name not in in_verdict)
    lines = [message for message in failed if message not in result.message]
    return [*lines, *better_profile(result)]


def better_profile(result: Result) -> list[str]:
    """A warning, if a profile came upon a point that beats the result by more than rounding."""
    gains = (result.profiles["value"] - result.fun) * (1 if result.settings["maximize"] else -1)
    if not gains.max() > 1e-6 * max(abs(result.fun), gains.abs().max()) + 1e-12:
        return []
    row = result.profiles.iloc[int(gains.argmax())]
    where = printable(f"{row['parameter']} = {shown(float(row['at']))}")
    return [f"The profile at {where} found a better value, {shown_value(float(row['value']))}. Raise the run's budget."]


def objective(result: Result) -> str:
    """What the value is."""
    name = _OBJECTIVES.get(result.settings["kind"], "objective")
    return name.removeprefix("negative ") if result.settings["maximize"] else name


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def summary(result: Result) -> str:
    failed = f", of which {result.nfailed:,} failed" if result.nfailed else ""
    extreme = "Highest" if result.settings["maximize"] else "Lowest"
    value = f"{extreme} {objective(result)}: {shown_value(result.fun)} after {counted(result.nfev, 'call')}{failed}."
    value += f" It reused {counted(result.reused, 'earlier answer')}." if result.reused else ""
    width = min(100, shutil.get_terminal_size((100, 0)).columns)
    verdict = textwrap.fill(printable(f"Verdict: {result.verdict}. {result.message}"), width)
    return f"{value}\n{verdict}\n\n{tables.estimates(result).text()}".rstrip()


def appendix(result: Result) -> str:
    """Says only what the run did and found, so an unconfirmed result reads as one."""
    sentences = [*_method(result), *_findings(result), tables.standard_error_source(result)]
    return printable(" ".join(sentence for sentence in sentences if sentence))


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _method(result: Result) -> Iterator[str]:
    settings, versions = result.settings, result.versions
    free = sum(lower != upper for lower, upper in (tables.limits(result, name) for name in result.params))
    labels = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy"}
    stack = ", ".join(f"{label} {versions[name]}" for name, label in labels.items() if name in versions)
    limits = f", subject to {_joined(settings['constraints'])}," if settings["constraints"] else ""
    yield (
        f"We {'maximised' if settings['maximize'] else 'minimised'} the {objective(result)} over "
        f"{counted(free, 'parameter')}{limits} with talweg {versions['talweg']} ({stack}) and random seed "
        f"{settings['seed']}."
    )
    used = {stage: [_METHODS.get(name, name) for name in tables.methods(result, stage)] for stage in _STEPS}
    if steps := [f"{_STEPS[stage]} ({', '.join(names)})" for stage, names in used.items() if names]:
        rounds = max(stage.round for stage in result.stages)
        yield f"The search {_joined(steps)}{f', in {rounds} rounds' if rounds > 1 else ''}."
    failed = f", of which {result.nfailed:,} failed" if result.nfailed else ""
    cut = ", and was stopped before its end" if result.stopped in UNFINISHED else ""
    yield f"It took {counted(result.nfev, 'evaluation')} of the model{failed}{cut}."
    if result.reused:
        yield f"It also used {counted(result.reused, 'evaluation')} from earlier runs of the same model."


def _findings(result: Result) -> Iterator[str]:
    yield f"The best value found was {shown_value(result.fun)}."
    if starts := sum(optimum.hits for optimum in result.optima):
        hits = next((check.figure for check in result.checks if check.name == "values_agree"), result.optima[0].hits)
        ends = f", which ended at {len(result.optima)} distinct points" if result.optima[1:] else ""
        yield f"It was reached by {hits:.0f} of {counted(starts, 'independent start')}{ends}."
    yield {
        "agree": "A local search confirmed an optimum there.",
        "several_optima": "The best value was reached at separate points, of which we report one.",
        "not_identified": f"The value holds along a direction in {listing(result.unidentified) or 'the parameters'}, "
        "so the point reported is one of many.",
    }.get(result.verdict, "The search did not confirm this point as the optimum.")
    if starts > 1 and math.isfinite(result.unseen_share):
        yield f"An estimated {result.unseen_share:.0%} of the parameter space leads to optima that were not seen."
