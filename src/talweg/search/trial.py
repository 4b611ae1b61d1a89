"""The first calls of a run: does the model answer at all, and twice the same?"""

from __future__ import annotations

import math

import numpy as np

from talweg.calls.history import failure_groups
from talweg.calls.lanes import Lane
from talweg.errors import InputError, RunError
from talweg.objectives.answers import UNREAD, Wants
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context, given
from talweg.stages.scan.samples import Central, Random

# A valid region of 1% of the space escapes this many random points once in a hundred runs.
MAX_FAILURES = 460
MAX_DRAWS = 200_000
JITTER = 1e-6  # of the value and of the spread: a smaller gap between repeats is a solver's tolerance
_SLIGHT = 0.01  # of a standard error: so is a smaller one, where there are χ² units


def try_out(context: Context, points: int = 4) -> None:
    """Call the user's starts and a few random points, and repeat up to two of them."""
    problem, search = context.problem, context.problem.settings.search
    allowed = context.left - (problem.demand("scan") if problem.demand("scan") <= context.left else 0)
    limit, middle = context.spent + allowed, context.space.middle[None]
    if not context.dim:
        context.run("trial", [Lane([given(middle, EACH_POINT)], context.left)])
        return
    jobs = [given(context.leads.rows)] if context.leads else []
    jobs.append(given(problem.starts if search == "global" or len(problem.starts) else middle, EACH_POINT))
    if problem.previous is not None and search != "none":
        jobs.append(given(problem.previous[None]))
    if search == "global" and not (context.adopted or (problem.choices["scan"].skipped and len(problem.starts))):
        if not problem.one_pass:
            points = max(points, min(context.batch, allowed // 5))
        jobs.append(context.job(Central(points), points))
    context.spend("trial", jobs, min(1, allowed), 1)  # alone, so that a wrong kind of answer costs one call
    context.spend("trial", jobs, limit - context.spent, len(jobs))

    if search == "none":
        _stay_at_the_start(context)
    elif allowed:
        _find_a_value(context)
    _test_for_noise(context, limit - context.spent)


def _stay_at_the_start(context: Context) -> None:
    """No other call displaces it, however much better."""
    entry = context.ledger.find(context.problem.starts[0])
    context.candidates.pin(Start(entry, None))
    require_a_value(context)


def _find_a_value(context: Context) -> None:
    """Draw points until one works. Where few are feasible, draw more at once: only those are paid for."""
    ledger, region, drawn, step = context.ledger, context.space.region, 0, max(context.width, 8)
    if ledger.order and all(UNREAD in ledger.failure(e).message for e in ledger.order):
        require_a_value(context)
    if region and not ledger.order:  # whole numbers can leave too few points to meet one by chance
        context.run("trial", [Lane([given(region.witness, EACH_POINT)], context.left)])
    if context.space.cheap and context.lowest == math.inf:  # nonlinear constraints can do the same
        rows = context.space.from_cube(context.generator("restored")[1].random((4 * step, context.dim)))
        context.run("trial", [Lane([given(context.space.restore(rows), EACH_POINT)], min(context.left, step))])
    while context.lowest == math.inf and context.left and len(ledger.order) < MAX_FAILURES and drawn < MAX_DRAWS:
        count = min(step + drawn // (1 + len(ledger.order)), 4096)
        context.run("trial", [Lane([context.job(Random(count), count)], min(context.left, step))])
        drawn += count
    require_a_value(context)


def _test_for_noise(context: Context, allowed: int) -> None:
    ledger = context.ledger
    twice = context.candidates.pool[: min(2, context.budget // 20, max(0, allowed))]
    if before := [entry for entry, again in ledger.twins() if ledger.settled[again]]:  # by an earlier search
        twice = np.array(before[:2])
    job = given(ledger.rows(twice), wants=Wants(repeat=1))
    if twice.size:
        context.run("trial", [Lane([job], 2)])
    if not job.done:
        return
    first, second = ledger.values(twice), job.answer
    if ledger.conditions:  # their ranks magnify a jitter
        values = [ledger.score_of(ledger.answer(entry)) for pair in ledger.twins() for entry in pair]
        first, second = np.reshape(values, (-1, 2)).T
    gaps, sizes = np.abs(second - first), np.abs(first)
    real = (gaps > 1e-12 * sizes) & (gaps < math.inf)
    # So small a gap is a solver's tolerance, as far as can be told before the best point is known. A sum of squares
    # moves by its root times the residuals' own change.
    slight = gaps <= JITTER * np.minimum(sizes, context.candidates.spread)
    slight |= gaps <= _SLIGHT * np.sqrt(
        context.unit * (sizes if context.problem.has_residuals else _SLIGHT * context.unit)
    )
    evidence = context.evidence
    evidence.repeated, evidence.jitters = True, bool((real & slight).any())
    evidence.noise = float(gaps[real & ~slight].max(initial=0))


def require_a_value(context: Context) -> None:
    """Raise, with the reasons, unless some call has succeeded."""
    ledger = context.ledger
    if context.lowest < math.inf:
        return
    groups = failure_groups(ledger, ledger.entries(), context.problem.parameters)
    if not groups:
        raise InputError(
            "no feasible point was found among those drawn; give a feasible x0, or loosen the constraints",
            ("feasible" if context.problem.settings.feasible else "constraints",),
        )
    reasons = "; ".join(f"{group.count:,} times: {group.message}" for group in groups[:3])
    where = groups[0].traceback.strip().splitlines()
    place = [line.strip() for line in where if line.startswith("  File")][-1:] or where[-3:]
    raise RunError(
        "\n".join(
            [
                f"no point could be evaluated: all {len(ledger.order):,} calls failed ({reasons})",
                f"  first at {groups[0].params}",
                *(f"  {line}" for line in place),
                "Mend the model, narrow the bounds, or give a start at which it works.",
            ]
        )
    )
