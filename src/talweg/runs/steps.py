"""The steps of GMM within one run. All share its answers, and each has its own weights and its own searches."""

from __future__ import annotations

from talweg.analysis.inference.outputs import with_rows
from talweg.calls.journal import unpacked
from talweg.objectives.gmm import Gmm
from talweg.problem import Problem
from talweg.runs.past import Past
from talweg.runs.recorder import Plan
from talweg.search.context import Context

_SHARE = 2 / 3  # of the calls left, which a step may use if another follows: that one starts from its answers


def resume(problem: Problem, past: Past) -> None:
    """Go on with the step that this run had reached, or the same one elsewhere."""
    if isinstance(reading := problem.reading, Gmm):
        runs = [stored.run for stored in past.earlier if stored.run.get("question") == problem.identity["question"]]
        run = past.own.run or next(filter(problem.searches_as, reversed(runs)), {})
        reading.begin(run.get("step", 1), unpacked(run.get("covariance")))
        past.ledger.rescore()


def share(context: Context, plan: Plan) -> Plan:
    """The part of a plan that is this step's."""
    if isinstance(reading := context.problem.reading, Gmm) and reading.goes_on:
        return context.adopted + int(_SHARE * (plan[0] - context.adopted)), True
    return plan


def advance(context: Context) -> bool:
    """Whether there is a further step, whose weights the ledger now has."""
    problem = context.problem
    if not isinstance(reading := problem.reading, Gmm) or not reading.goes_on:
        return False
    if (answer := with_rows(context, context.best.entry, problem.budget)).rows is None:
        return False
    reading.advance(answer, problem.dependence)
    context.ledger.rescore()
    return True
