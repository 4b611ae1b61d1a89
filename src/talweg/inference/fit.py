"""The model's moments beside their targets."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.errors import listing
from talweg.inference.linear import deviations
from talweg.inference.outputs import at_the_estimate
from talweg.inference.tolerances import TINY
from talweg.objectives.answers import Answer
from talweg.objectives.moments import Moments
from talweg.records import Check, MomentFit
from talweg.search.context import Context

_MET, _MET_ROUGHLY = 0.01, 0.1  # shares of a target: with a parameter for each target, and with fewer
_MET_IN_ERRORS = 2.0
_NO_TARGET = math.nan, math.nan
_SAMPLE = 50  # stored calls from which the size of a moment is taken, if its target is 0


def _target_errors(moments: Moments) -> Array:
    return np.full(len(moments.names), math.nan) if moments.covariance is None else deviations(moments.covariance)


def moment_fits(context: Context, moments: Moments, answer: Answer, errors: Array) -> list[MomentFit]:
    """The targets' moments in their order, and then the others. ``errors`` begin with those of the answer's numbers."""
    pairs = zip(moments.targets.tolist(), _target_errors(moments).tolist(), strict=True)
    aims = dict(zip(moments.names, pairs, strict=True))
    spread = moments.by_name(answer._replace(numbers=errors[: answer.numbers.size])) if errors.size else {}
    shown, exact = aims | moments.untargeted, {moments.names[place] for place in np.flatnonzero(moments.exact)}
    hidden = set(context.problem.concentration.names) - set(shown)
    return [
        MomentFit(
            name,
            value,
            target=shown.get(name, _NO_TARGET)[0],
            se=shown.get(name, _NO_TARGET)[1],
            model_se=spread.get(name, math.nan),
            targeted=name in aims,
            exact=name in exact,
            label=moments.labels.get(name, ""),
        )
        for name, value in moments.by_name(answer).items()
        if name not in hidden
    ]


def targets_met(moments: Moments, context: Context) -> list[Check]:
    """Where there is no J test, the gaps are judged by the targets' standard errors, or else by their sizes."""
    ledger, count, dim = context.ledger, len(moments.names), context.dim + len(context.problem.concentration.names)

    if moments.covariance is not None and count > dim:
        return []  # that is for the J test to say

    def fitted(answer: Answer) -> Array:
        named = moments.by_name(answer)
        return np.array([named[name] for name in moments.names])

    found, sizes, errors = fitted(at_the_estimate(context)), np.abs(moments.targets), _target_errors(moments)
    if not sizes.all():
        early = [
            fitted(ledger.answer(entry)) for entry in ledger.known()[:_SAMPLE].tolist() if entry in ledger.residuals
        ]
        sizes = np.where(sizes > 0, sizes, np.quantile(np.abs([found, *early]), 0.5, axis=0))
    share = _MET if count <= dim else _MET_ROUGHLY
    allowed = np.where(errors > 0, _MET_IN_ERRORS * errors, share * sizes)
    weighed = np.atleast_2d(moments.root).any(axis=0)
    excess = np.abs(found - moments.targets) / np.maximum(allowed, TINY) * weighed
    missed = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)].tolist()
    limit = f"{share:.0%}" if moments.covariance is None else "two standard errors"
    if not missed:
        return [Check("targets_met", True, 0, f"Every target is met to within {limit}.")]
    gaps = listing((f"{moments.names[i]} ({found[i]:.4g} against {moments.targets[i]:.4g})" for i in missed), 5)
    advice = (
        "The model may be unable to reach it within the bounds"
        if len(missed) == 1
        else "The model may be unable to reach them together"
    )
    return [Check("targets_met", False, len(missed), f"Missed by more than {limit}: {gaps}. {advice}.")]
