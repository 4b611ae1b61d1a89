"""The steps of GMM within one run. All share its answers, and each has its own weights and its own searches."""

from __future__ import annotations

from typing import Any

from talweg.calls.journal import unpacked
from talweg.inference.outputs import with_rows
from talweg.objectives.gmm import Gmm
from talweg.problem import Problem
from talweg.results.result import Result
from talweg.runs.past import Past, last_alike
from talweg.runs.recorder import Plan
from talweg.search.context import Context
from talweg.search.optima import Agreement

_SHARE = 2 / 3  # of the calls left, which a step may use if another follows: that one starts from its answers


class Steps:
    """Any other estimator has just one."""

    def resume(self, past: Past) -> bool:
        """Returns whether the run drops its own weights, and goes back to the first step."""
        return False

    def share(self, context: Context, plan: Plan) -> Plan:
        """The part of a plan that is this step's."""
        return plan

    def advance(self, context: Context) -> bool:
        """Whether there is a further step, whose weights the ledger now has."""
        return False

    def doubts(self, result: Result) -> dict[str, Any]:
        """What a result must say instead, if the run ended before its last step or has weights from one cut short."""
        return {}


def steps_of(problem: Problem) -> Steps:
    return _GmmSteps(problem, problem.reading) if isinstance(problem.reading, Gmm) else Steps()


class _GmmSteps(Steps):
    def __init__(self, problem: Problem, gmm: Gmm) -> None:
        self._problem, self._gmm = problem, gmm

    def resume(self, past: Past) -> bool:
        """Go on with the step that this run had reached, or the same one elsewhere.

        Weights from a step that was cut short last only as long as that budget.
        """
        problem = self._problem
        run = last_alike(problem, [*past.earlier, past.own]).run
        cut_short = run.get("cut_short", 0)
        if cut_short and (not past.own.run or problem.budget > max(cut_short, len(past.ledger))):
            return bool(past.own.run)
        self._gmm.begin(run.get("step", 1), unpacked(run.get("covariance")))
        self._gmm.cut_short = cut_short
        past.ledger.rescore()
        return False

    def share(self, context: Context, plan: Plan) -> Plan:
        return (context.adopted + int(_SHARE * (plan[0] - context.adopted)), True) if self._gmm.goes_on else plan

    def advance(self, context: Context) -> bool:
        problem = self._problem
        if not self._gmm.goes_on or (answer := with_rows(context, context.best.entry, problem.budget)).rows is None:
            return False
        agreement = Agreement(context)
        is_found = agreement.confirmed if context.may_draw else agreement.converged
        self._gmm.advance(answer, problem.dependence)
        self._gmm.cut_short = 0 if is_found or not (context.searches and context.dim) else problem.budget
        context.ledger.rescore()
        return True

    def doubts(self, result: Result) -> dict[str, Any]:
        if self._gmm.goes_on:
            step = self._gmm.step
            early = f"The run ended in step {step}, so these are that step's estimates; run it again to go on."
            return {"verdict": "unconfirmed", "message": early, "settings": result.settings | {"ended_in_step": step}}
        if not self._gmm.cut_short:
            return {}
        doubt = (
            "The step that gave the weights ended before it was sure of its optimum, so they may not be the optimal "
            "ones; a larger budget takes it up again."
        )
        if result.verdict == "agree":
            return {"verdict": "unconfirmed", "message": doubt}
        return {"message": f"{doubt} {result.message}"}
