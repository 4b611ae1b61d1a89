"""Each test of the answer, with its figure and its words. None makes a call."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from talweg.calls.history import failure_region
from talweg.errors import listing
from talweg.records import Check
from talweg.search.constrained.gaps import faintest, measured
from talweg.search.context import Context
from talweg.search.optima import Agreement, separation
from talweg.search.stopping import LEAST_HITS, needed
from talweg.verdict.examiner import Examiner

_NOISY_GAP = 0.5  # χ² units, within which an estimate under noise counts as the optimum


def checks(context: Context, examiner: Examiner, agreement: Agreement) -> Iterator[Check]:
    if context.problem.conditions:
        yield _feasibility(context)
    if context.is_feasible:
        yield from _of_the_best_point(context, examiner, agreement)
    yield from _call_checks(context)


def _of_the_best_point(context: Context, examiner: Examiner, agreement: Agreement) -> Iterator[Check]:
    if context.problem.settings.search != "none":
        yield _values_agree(context, agreement)
        yield _parameters_agree(context, agreement)
        yield _polish_confirms(context, agreement)
    if context.space.continuous.size:
        yield from _gradient_zero(context, examiner, agreement)
        yield _interior(context, examiner)
        yield _identified(examiner, agreement)


def unidentified(examiner: Examiner) -> list[str]:
    """The parameters along a flat direction, by the search's own test or by the rank of the Jacobian or Hessian."""
    return list(dict.fromkeys([*examiner.identification.flat, *examiner.estimator.unidentified]))


def _feasibility(context: Context) -> Check:
    found = measured(context, context.best.entry)
    worst = float(found.violations.max(initial=0))
    if not found.met:
        broken = np.flatnonzero(found.violations > found.bands)
        misses = listing((f"{found.texts[i]} by {found.violations[i]:.3g}" for i in broken), 5)
        return Check("feasible", False, worst, f"No feasible point was found: the nearest misses {misses}.")
    if faint := faintest(context):
        message = (
            f"{faint[0]} was never further than {faint[1]:.2g} from its limit, which is too near its tolerance to "
            "tell if it holds. Give it units in which it varies by about 1, or remove it."
        )
        return Check("feasible", False, worst, message)
    return Check("feasible", True, worst, f"Every constraint holds{f', to within {worst:.1g}' if worst else ''}.")


def _values_agree(context: Context, agreement: Agreement) -> Check:
    count = agreement.drawn
    message = f"{count.hits} of {count.starts} random starts led to the best value"
    if not count.starts:
        message = "No random start ran to its end" if context.may_draw else "No random start was tried"
    elif count.hits < LEAST_HITS:
        message += f", where {LEAST_HITS} must"
    elif not count.confirmed:
        seen = "one valley calls" if count.valleys == 1 else f"the {count.valleys} valleys seen call"
        message += f", but {seen} for {needed(count.valleys)} starts"
    return Check("values_agree", count.confirmed, count.hits, f"{message}.")


def _parameters_agree(context: Context, agreement: Agreement) -> Check:
    top = np.array([basin.point for basin in agreement.top])
    apart = float(separation(context, top, top[0], agreement.radius).max())
    message = "Every start that led to the best value led to the same point."
    widest = float(np.abs(top - top[0]).max(initial=0))
    if apart > 1:
        message = f"Starts with the best value ended up to {100 * widest:.2g}% of a range apart. Compare the optima."
    return Check("parameters_agree", apart <= 1, widest, message)


def _polish_confirms(context: Context, agreement: Agreement) -> Check:
    best = [end for basin in agreement.top for end in basin.ends if end.converged]
    if not best:
        return Check("polish_confirms", False, math.nan, "The polish did not converge at the best point.")
    gain = max(0.0, min(context.ledger.score_of(context.ledger.answer(end.start)) for end in best) - context.expected)
    message = f"The polish converged at the best point, improving on the point that it was handed by {gain:.3g}."
    if context.problem.conditions:
        message = "The polish converged at the best point: no step that keeps the constraints promises a gain."
    elif gain <= agreement.tolerance:
        message = "The polish converged at the very point that it was handed."
    return Check("polish_confirms", True, gain, message)


def _gradient_zero(context: Context, examiner: Examiner, agreement: Agreement) -> Iterator[Check]:
    """Where a nonlinear constraint binds the gradient is not zero, and ``polish_confirms`` says all there is."""
    around = examiner.surroundings
    if averaged := context.evidence.averaged:
        level = averaged["gap"] <= max(_NOISY_GAP * context.unit, 0.2 * averaged["deviation"] * (not context.unit))
        message = f"The regression puts the expected value about {averaged['gap']:.2g} above its optimum."
        yield Check("gradient_zero", level, averaged["gap"], message)
    elif context.binds(context.best.entry):
        return
    elif around is None:
        yield Check("gradient_zero", False, math.nan, "The best point's surroundings were not probed.")
    else:
        level = around.gain <= agreement.tolerance
        if not level:
            message = f"A nearby point was better by {around.gain:.3g}."
        elif around.texture == "smooth":
            message = f"No nearby point is better; the steepest slope is {around.slope:.2g} over a parameter's range."
        else:
            message = f"No nearby point is better; the objective is {around.texture} there."
        yield Check("gradient_zero", level, around.slope, message)


def _interior(context: Context, examiner: Examiner) -> Check:
    space, row = context.space, context.ledger.row(context.best.entry)
    binding = list(space.binding(row))
    if context.problem.conditions:
        found = measured(context, context.best.entry)
        binding += [found.texts[place] for place in np.flatnonzero(found.binding & ~found.equal)]
    edges = [f"{name} is on its {side} bound" for name, side in space.edges(row).items()]
    edges += [f"{text} binds" for text in binding]
    edges += [f"{name} is on {edge}" for name, edge in examiner.estimator.edges.items()]
    message = f"{listing(edges)}. Widen the limit if it is not meant to bind."
    return Check("interior", not edges, len(edges), message if edges else "No parameter is on a bound.")


def _identified(examiner: Examiner, agreement: Agreement) -> Check:
    if names := unidentified(examiner):
        changes = examiner.identification.flat
        way = listing(f"{name} {change / max(changes.values(), key=abs):+.2g}" for name, change in changes.items())
        message = (
            f"The best value holds while {listing(names)} move together{f' (as {way})' if way else ''}. "
            "Fix one of them, or add a moment or a restriction that tells them apart."
            if len(names) > 1
            else f"The best value holds while {names[0]} moves. Fix it, or add a moment that depends on it."
        )
        return Check("identified", False, len(names), message)
    if examiner.identification.is_tested(agreement) and not agreement.flat:
        message = "The optimum is isolated: moving any mix of the parameters makes the value worse."
        return Check("identified", True, 0, message)
    message = "It was not tested whether some parameters can move together at no cost."
    return Check("identified", False, math.nan, message)


def _call_checks(context: Context) -> Iterator[Check]:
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
