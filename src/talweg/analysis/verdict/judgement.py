"""The checks and the verdict, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from talweg.analysis.verdict.examiner import Examiner
from talweg.calls.history import failure_region
from talweg.errors import listing
from talweg.records import Check, Optimum
from talweg.search.context import Context
from talweg.search.optima import Agreement, Basin, separation
from talweg.search.rules import RULES

MAX_OPTIMA = 100
NO_SEARCH = 'No search was made: this is the fit at x0. search = "local" or "global" looks for a better one.'
_NOISY_GAP = 0.5  # χ² units, within which an estimate under noise counts as the optimum


def judge(context: Context, examiner: Examiner, stopped: str) -> dict[str, Any]:
    """The fields of a result that say how far to trust it."""
    agreement, parameters = Agreement(context), context.problem.parameters
    found = [
        *(_agreement_checks(context, agreement) if context.problem.settings.search != "none" else ()),
        *_local_checks(context, examiner, agreement),
        *call_checks(context),
    ]
    checks = {check.name: check for check in found}
    verdict, message = _verdict(context, examiner, agreement, checks, stopped)
    sign = context.problem.reading.sign
    return {
        "verdict": verdict,
        "message": message,
        "checks": found + examiner.estimator.checks(),
        "optima": [
            Optimum(
                parameters.named(context.ledger.row(basin.entry)),
                sign * _value(context, basin),
                _hits(agreement, basin),
            )
            for basin in agreement.optima[:MAX_OPTIMA]
        ],
        "unseen_share": agreement.unseen_share,
        "unidentified": _unidentified(examiner),
        **examiner.estimator.fields(),
    }


def _value(context: Context, basin: Basin) -> float:
    return context.expected if basin.entry == context.best.entry else basin.value


def _hits(agreement: Agreement, basin: Basin) -> int:
    return agreement.hits if agreement.flat and basin is agreement.basins[0] else len(basin.origins)


def _unidentified(examiner: Examiner) -> list[str]:
    """The parameters along a flat direction, by the search's own test or by the rank of the Jacobian or Hessian."""
    return list(dict.fromkeys([*examiner.unidentified(), *examiner.estimator.unidentified]))


def _verdict(
    context: Context, examiner: Examiner, agreement: Agreement, checks: dict[str, Check], stopped: str
) -> tuple[str, str]:
    if not context.dim:
        return "agree", "The bounds and constraints leave one point, and this is it."
    more = _more(context, agreement, stopped)
    caveat = (
        ""
        if agreement.value_confirmed or context.problem.settings.search != "global"
        else f" Few starts reached this value, so a better one may exist. {more}"
    )
    if context.evidence.noise and not context.evidence.averaged:
        return "unconfirmed", checks["deterministic"].message
    # A flat or twinned valley that few starts reached may be a worse one, and then it says nothing of the best.
    shown = not caveat or context.problem.one_pass or agreement.hits >= RULES.least_hits + 2
    if _unidentified(examiner) and not shown:
        return "unconfirmed", checks["identified"].message.split(". ")[0] + "." + caveat
    if _unidentified(examiner):
        return "not_identified", checks["identified"].message + caveat
    # Where most starts end at an optimum of their own, two of equal value say little about the best.
    # Short of the test for a flat valley, a point that several starts reached is hardly in one.
    if (
        shown
        and agreement.tied
        and agreement.worth_examining
        and (examiner.kicked or len(agreement.top[0].origins) > 1)
    ):
        return "several_optima", (
            f"The best value was reached at {len(agreement.top)} separate points. Choose among them on other "
            f"grounds, or add bounds or constraints that leave one.{caveat}"
        )
    if not context.searches:
        level = checks.get("gradient_zero")
        return "unconfirmed", NO_SEARCH if not level or level.passed else f"{level.message} {NO_SEARCH}"
    if context.problem.settings.search == "local":
        doubts = [
            checks[name] for name in ("polish_confirms", "gradient_zero") if name in checks and not checks[name].passed
        ]
        found = doubts[0].message if doubts else "The search converged at a local optimum."
        return (
            "unconfirmed",
            f'{found} A local search cannot tell whether a better one lies elsewhere; search = "global" can.',
        )
    needed = ("values_agree", "parameters_agree", "polish_confirms", "gradient_zero", "identified")
    if doubts := [checks[name] for name in needed if name in checks and not checks[name].passed]:
        return "unconfirmed", f"{doubts[0].message.split('. ')[0].rstrip('.')}. {more}"
    return "agree", (
        f"{agreement.hits} of {agreement.starts} independent starts ended at the same value and the same point, "
        f"and the polish confirms an optimum there. A valley that draws under {_missable(agreement.starts):.0%} of "
        "all starts could still have been missed; a larger budget lowers that share."
    )


def _missable(starts: int) -> float:
    """The share of starts that a valley may draw and yet be missed by all of these, one time in twenty."""
    return max(0.01, 1 - math.pow(0.05, 1 / max(starts, 1)))


def _more(context: Context, agreement: Agreement, stopped: str) -> str:
    """How much more budget is worth trying: enough for the missing hits at the rate seen, within reason."""
    if stopped in ("interrupted", "max_time", "outage"):
        return "The run was stopped early: run it again to resume."
    spent = context.spent
    factor = min(5.0, max(1.25, agreement.hits_needed / max(agreement.hits, 1)))
    budget = max(spent * factor + 10 * context.dim, 1.25 * context.budget * (stopped == "budget"))
    advice = f"A budget of about {round(budget, 1 - int(math.log10(budget))):,.0f} calls is worth trying"
    if context.problem.choices["polish"].skipped:
        return f"{advice}, with a polish."
    return f"{advice}, with more starts or the default rounds." if stopped == "finished" else f"{advice}."


def _agreement_checks(context: Context, agreement: Agreement) -> Iterator[Check]:
    hits, enough = agreement.hits, agreement.hits >= agreement.hits_needed
    count = f"{hits} of {agreement.starts} independent starts reached the best value"
    count = count if agreement.starts else "No search ran to its end"
    short = f"{count}, where {agreement.hits_needed} must meet. Raise the budget."
    if enough and agreement.owed:
        enough, short = False, "The limits were widened, and the new part has not been searched. Raise the budget."
    yield Check("values_agree", enough, hits, f"{count}." if enough else short)

    top = np.array([basin.point for basin in agreement.top])
    apart = float(separation(context, top, top[0], agreement.radius).max())
    message = "Every start that reached the best value ended at the same point."
    widest = float(np.abs(top - top[0]).max(initial=0))
    if apart > 1:
        message = f"Starts with the best value ended up to {100 * widest:.2g}% of a range apart. Compare the optima."
    yield Check("parameters_agree", apart <= 1, widest, message)

    best = [
        job
        for job in context.evidence.ends
        if job.converged and context.value(job) <= context.lowest + agreement.tolerance
    ]
    gain = min((context.ledger.scores[job.start] - context.value(job) for job in best), default=math.nan)
    message = f"The polish converged at the best point, improving on the point that it was handed by {gain:.3g}."
    if gain <= agreement.tolerance:
        message = "The polish converged at the very point that it was handed."
    if not best:
        message = "The polish did not converge at the best point. Raise the budget, or try another polish."
    yield Check("polish_confirms", bool(best), gain, message)


def _local_checks(context: Context, examiner: Examiner, agreement: Agreement) -> Iterator[Check]:
    space, row, around = context.space, context.ledger.row(context.best.entry), examiner.surroundings
    if not space.continuous.size:
        return
    if averaged := context.evidence.averaged:
        level = averaged["gap"] <= max(_NOISY_GAP * context.unit, 0.2 * averaged["deviation"] * (not context.unit))
        message = f"The regression puts the expected value about {averaged['gap']:.2g} above its optimum"
        yield Check("gradient_zero", level, averaged["gap"], message + ("." if level else ". Raise the budget."))
    elif around is None:
        yield Check(
            "gradient_zero", False, math.nan, "The best point's surroundings were not probed. Raise the budget."
        )
    else:
        level = around.gain <= agreement.tolerance
        message = f"No nearby point is better; the objective is {around.texture} there."
        if around.texture == "smooth":
            message = f"No nearby point is better; the steepest slope is {around.slope:.2g} over a parameter's range."
        if not level:
            advice = " Raise the budget, so that the polish can finish." * context.searches
            message = f"A nearby point was better by {around.gain:.3g}.{advice}"
        yield Check("gradient_zero", level, around.slope, message)

    edges = [f"{name} is on its {side} bound" for name, side in space.edges(row).items()]
    edges += [f"{text} binds" for text in space.binding(row)]
    edges += [f"{name} is on {edge}" for name, edge in examiner.estimator.edges.items()]
    message = (
        f"{listing(edges)}. Widen the limit if it is not meant to bind." if edges else "No parameter is on a bound."
    )
    yield Check("interior", not edges, len(edges), message)

    if names := _unidentified(examiner):
        changes = examiner.unidentified()
        way = listing(f"{name} {change / max(changes.values(), key=abs):+.2g}" for name, change in changes.items())
        message = (
            f"The best value holds while {listing(names)} move together{f' (as {way})' if way else ''}. "
            "Fix one of them, or add a moment or a restriction that tells them apart."
            if len(names) > 1
            else f"The best value holds while {names[0]} moves. Fix it, or add a moment that depends on it."
        )
        yield Check("identified", False, len(names), message)
    elif examiner.kicked:
        yield Check(
            "identified", True, 0, "The optimum is isolated: moving any mix of the parameters makes the value worse."
        )
    else:
        yield Check(
            "identified",
            False,
            math.nan,
            "It was not tested whether some parameters can move together at no cost. Raise the budget.",
        )


def call_checks(context: Context) -> Iterator[Check]:
    ledger = context.ledger
    if averaged := context.evidence.averaged:
        message = (
            f"The objective is noisy: calls at the estimate vary by {averaged['deviation']:.3g}, so the value given is "
            f"the expected one, to within {averaged['value_se']:.2g}. Fix the model's draws if you can."
        )
        yield Check("deterministic", False, averaged["deviation"], message)
    elif context.evidence.noise:
        message = (
            f"The objective is noisy: one point gave values {context.evidence.noise:.3g} apart. Fix the model's draws: "
            "make them once, or from a generator with a fixed seed."
        )
        yield Check("deterministic", False, context.evidence.noise, message)
    elif context.evidence.repeated:
        jitter, message = context.evidence.examination.jitter, "A repeated call gave the same value."
        if context.evidence.jitters:
            message = (
                f"Repeated calls differ slightly (by {jitter:.2g} at the best point), as under a solver's tolerance."
            )
        yield Check("deterministic", True, jitter, message)
    message = "No call failed."
    if ledger.nfailed:
        where = failure_region(ledger, ledger.entries(), context.problem.parameters)
        message = f"{ledger.nfailed:,} of {len(ledger):,} calls failed, {where}. Bounds or constraints could save them."
    yield Check("no_failures", not ledger.nfailed, ledger.nfailed / max(len(ledger), 1), message)
