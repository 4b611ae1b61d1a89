"""The paragraph for a paper's appendix. It says only what the run did and found, in sentences fit to print."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from talweg.errors import listing
from talweg.reporting import notes, posterior, prose, search_tables, tables, uncertainty
from talweg.reporting.digits import shown
from talweg.reporting.entries import entries, fixed_numbers, on_a_bound, worst_case
from talweg.reporting.markup import printable
from talweg.reporting.notes import counted, joined, some

if TYPE_CHECKING:
    from talweg.results.result import Result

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
    "emulated": "Metropolis chains on an emulator of the objective",
    "surrogate": "a trust-region method on local models of the objective",
    "averaging": "regression on many evaluations, to average out noise",
    "auto": "derivatives where the objective was smooth, direct search elsewhere",
    "sqp": "sequential quadratic programming",
    "greedy": "greedy moves in the discrete parameters",
    "spso2007": "standard particle swarm of 2007",
    "spso2011": "standard particle swarm of 2011",
    "bfgs": "BFGS",
    "lbfgsb": "L-BFGS-B",
    "least_squares": "Gauss-Newton",
    "nelder_mead": "Nelder-Mead",
    "brent": "Brent's method",
}
_STEPS = {"scan": "scanned the parameter space", "anneal": "annealed from good points", "polish": "refined locally"}


def appendix(result: Result) -> str:
    return printable(notes.paragraph(*_question(result), *_search(result), *_findings(result), *_inference(result)))


def _question(result: Result) -> Iterator[str]:
    settings, versions = result.settings, result.versions
    free = sum(not entry.is_fixed for entry in entries(result))
    labels = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy"}
    stack = ", ".join(f"{label} {versions[name]}" for name, label in labels.items() if name in versions)
    limits = f", subject to {some(settings['constraints'], 'constraint')}," if settings["constraints"] else ""
    yield (
        f"We {'maximised' if settings['maximize'] else 'minimised'} the {notes.objective(result)} over "
        f"{counted(free, 'parameter')}{limits} with talweg {versions['talweg']} ({stack}) and random seed "
        f"{settings['seed']}."
    )
    yield notes.posterior_mode(result)
    yield notes.concentrated(result)
    if fixed := [f"{entry.name} = {shown(entry.value)}" for entry in fixed_numbers(result)]:
        yield f"We held {some(fixed, 'further parameter')} fixed."
    targeted = sum(fit.targeted for fit in result.moments)
    if notes.is_gmm(result) and targeted:
        yield f"We used {counted(targeted, 'moment condition')}."
    elif targeted:
        exact = [fit.name for fit in result.moments if tables.mark(fit) == tables.EXACT]
        aside = [fit.name for fit in result.moments if not fit.targeted and shown(fit.target)]
        text = f"We targeted {counted(targeted, 'moment')}"
        text += f", requiring an exact match for {some(exact, 'moment')}" if exact else ""
        yield text + (f", and left {some(aside, 'further moment')} untargeted." if aside else ".")
    yield notes.weights(result)
    yield uncertainty.simulation(result)


def _steps(result: Result) -> Iterator[str]:
    for stage, step in _STEPS.items():
        methods = search_tables.methods(result, stage)
        if methods == ["default"]:  # a journal does not say which methods the default chose
            yield "searched from good points" if stage == "anneal" else step
        elif names := [_METHODS.get(name, name) for name in methods if name != "sweep"]:
            yield f"{step} ({'; '.join(names)})"
        if "sweep" in methods:  # the default runs it at no temperature, which is no annealing
            yield "moved one coordinate at a time"


def _search(result: Result) -> Iterator[str]:
    if steps := list(_steps(result)):
        rounds = max(stage.round for stage in result.stages)
        yield f"The search {joined(steps)}{f', in {rounds} rounds' if rounds > 1 else ''}."
    cut = ", and was stopped before its end" if result.stopped in prose.UNFINISHED else ""
    earlier = f"{counted(result.reused, 'evaluation')} from earlier runs of the same model"
    if not result.nfev:
        yield f"The estimation rests on {earlier}{cut}."
        return
    yield f"The estimation took {counted(result.nfev, 'evaluation')} of the model{prose.failed_calls(result)}{cut}."
    if result.reused:
        yield f"It also used {earlier}."


def _findings(result: Result) -> Iterator[str]:
    if not prose.is_feasible(result):
        yield "No point was found that meets all constraints; we report the one that comes closest."
        return
    if prose.is_noisy(result):
        yield f"The objective is noisy; its expected value at the estimate is about {shown(result.fun, 4)}."
    else:
        yield f"The best value found was {shown(result.fun, 7 if abs(result.fun) > 1e-6 else 2)}."
    if count := {check.name: check for check in result.checks}.get("values_agree"):
        if count.figure > 1:
            yield f"In all, {count.message.partition(',')[0].rstrip('.')}."
        if (chosen := sum(optimum.hits for optimum in result.optima[:1]) - int(count.figure)) > 1:
            also = "also " * (count.figure > 1)
            yield f"The search {also}led there from {chosen} independent starts that were chosen by their values."
    flat = listing(result.unidentified) or "the parameters"
    yield {
        "agree": "A local search confirmed an optimum there.",
        "several_optima": "The best value was reached at separate points, of which we report one.",
        "not_identified": f"The objective is flat along a direction in {flat}, so the point reported is one of many.",
    }.get(result.verdict, prose.reservation(result))
    if bound := on_a_bound(result):
        yield f"A bound binds for {some(bound, 'parameter')}."


def _inference(result: Result) -> Iterator[str]:
    yield uncertainty.sentence(result)
    yield uncertainty.intervals(result)
    if worst_case(result):
        yield "The standard errors take the targets to be independent; worst-case ones allow for any correlation."
    yield uncertainty.profiles(result)
    yield notes.j_test(result)
    yield posterior.sentences(result)
    yield posterior.reservation(result)
