"""The judge: the verdict from the checks, and the calls that would change it. It makes no call."""

from __future__ import annotations

import math
from typing import Any

from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME, OUTAGE
from talweg.inference.summary import summarised
from talweg.records import Check, Optimum
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.polisher import usual_cost
from talweg.search.stopping import missable
from talweg.verdict.checks import checks, unidentified
from talweg.verdict.examiner import Examiner

MAX_OPTIMA = 100
NO_SEARCH = 'No search was made: this is the fit at x0. search = "local" or "global" looks for a better one.'
_NEEDED = ("values_agree", "parameters_agree", "polish_confirms", "gradient_zero", "identified")
_BOLDEST = 7  # times the calls so far, which say little about a longer run
_MARGIN = 1.3  # on the calls of the missing starts: guided ones take their share, and new valleys may turn up


def judge(context: Context, examiner: Examiner, stopped: str) -> dict[str, Any]:
    """The fields of a result that say how far to trust it."""
    agreement, parameters, ledger = Agreement(context), context.problem.estimated, context.ledger
    found = list(checks(context, examiner, agreement))
    names = unidentified(examiner) if context.is_feasible else []
    advice, clause = _advice(context, examiner, agreement, stopped)
    errors, their_checks = summarised(context, examiner.estimator, clause)
    verdict, message = _verdict(context, agreement, {check.name: check for check in found}, bool(names), advice)
    optima = [
        Optimum(parameters.named(context.whole(basin.entry)), ledger.sign * basin.value, len(basin.origins))
        for basin in agreement.optima[1:MAX_OPTIMA]
    ]
    hits = agreement.hits if agreement.flat else len(agreement.basins[0].origins)
    return {
        "verdict": verdict,
        "message": message,
        "checks": found + their_checks,
        "optima": [
            Optimum(parameters.named(context.whole(context.best.entry)), ledger.sign * context.expected, hits),
            *optima,
        ],
        "unseen_share": agreement.drawn.unseen_share,
        "unidentified": names,
        "tolerance": agreement.tolerance if context.is_feasible else 0.0,
        **errors,
    }


def _verdict(
    context: Context, agreement: Agreement, found: dict[str, Check], flat: bool, advice: str
) -> tuple[str, str]:
    count, failed = agreement.drawn, {name: check.message for name, check in found.items() if not check.passed}
    if not context.is_feasible:
        loosen = "The constraints may contradict one another or the bounds: loosen one, or give a feasible x0."
        return "unconfirmed", f"{failed['feasible']} {loosen if count.starts or not context.dim else advice}"
    if not context.dim:
        return "agree", "The bounds and constraints leave one point, and this is it."
    if "feasible" in failed or (context.evidence.noise and not context.evidence.averaged):
        return "unconfirmed", failed.get("feasible") or failed["deterministic"]
    # A flat or twinned valley may be a worse one. Without drawn starts, the point found is all that is asked about.
    shown = agreement.confirmed or not context.may_draw
    caveat = "" if agreement.confirmed else " A better value may exist elsewhere."
    if flat:
        if shown:
            return "not_identified", failed["identified"] + caveat
        return "unconfirmed", f"{_first(failed['identified'])} {failed.get('values_agree', '')} {advice}"
    if agreement.tied and shown and "identified" not in failed:
        return "several_optima", (
            f"The best value was reached at {len(agreement.top)} separate points. Choose among them on other "
            f"grounds, or add bounds or constraints that leave one.{caveat}"
        )
    if not context.searches:
        return "unconfirmed", f"{failed.get('gradient_zero', '')} {NO_SEARCH}".lstrip()
    if context.problem.settings.search == "local":
        doubt = failed.get("polish_confirms") or failed.get("gradient_zero")
        state = f"{doubt} {advice}" if doubt else "The search converged at a local optimum."
        limit = 'A local search cannot tell whether a better one lies elsewhere; search = "global" can.'
        return "unconfirmed", f"{state} {limit}"
    if doubts := [failed[name] for name in _NEEDED if name in failed]:
        return "unconfirmed", f"{_first(doubts[0])} {advice}"
    return "agree", (
        f"{count.hits} of {count.starts} random starts led to this optimum, and none to a better one. A valley that "
        f"draws under {math.ceil(100 * missable(count.starts))}% of all starts could still have been missed; a larger "
        "budget lowers that share."
    )


def _first(message: str) -> str:
    return message.split(". ")[0].rstrip(".") + "."


def _advice(context: Context, examiner: Examiner, agreement: Agreement, stopped: str) -> tuple[str, str]:
    """What would bring a verdict, as a sentence; and the same for standard errors, as a clause."""
    choices = context.problem.choices
    if stopped in (OUT_OF_TIME, INTERRUPTED, OUTAGE):
        clause = "run it again to resume" + ", or raise max_time" * (stopped == OUT_OF_TIME)
        return f"The run was stopped early: {clause}.", clause
    starts = agreement.drawn.expected * context.may_draw + (not agreement.converged)
    wanted = starts * usual_cost(context) + examiner.estimator.wanted
    budget = min(context.spent + _MARGIN * wanted, _BOLDEST * context.spent + 2 * examiner.estimator.wanted)
    budget = max(budget, _MARGIN * context.budget)
    budget = round(budget, 1 - int(math.log10(budget)))
    default = ", with the default rounds" * (stopped == "finished" and context.may_draw)
    sentence = f"A budget of about {budget:,.0f} calls is worth trying{default}."
    if context.problem.settings.search == "global" and not context.may_draw:
        lacking = "a polish" if choices["polish"].skipped else "a scan" if choices["scan"].skipped else "more starts"
        sentence = f"A verdict needs {lacking}."
    return sentence, f"try a budget of {budget:,.0f}"
