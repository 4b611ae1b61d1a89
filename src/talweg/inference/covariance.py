"""From the estimator's linear form to every kind of standard error, and the one that is quoted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from talweg.arrays import Array
from talweg.inference.distance import MinimumDistance
from talweg.inference.findings import Quoted, noted
from talweg.inference.held import Held, Method
from talweg.inference.linear import axes_of, deviations
from talweg.inference.robust import Kind
from talweg.inference.squares import LeastSquares
from talweg.inference.tolerances import TINY
from talweg.kinds import CORRECTED, RELEASED
from talweg.objectives.answers import NOTHING
from talweg.objectives.dependence import Dependence
from talweg.problem import Problem

ALONE = "it rests on a single observation or cluster, whose own error cannot be seen; add more, or choose other errors"
WEIGHTS = (
    "the sample is too small, or too skewed, to estimate its own weights from; use fewer moments or simpler weights "
    "(inverse_variance for optimal, identity or your own for that, steps = 1 in GMM)"
)
NO_TERMS = "these errors need the likelihood's terms; return one for each observation"
NO_SCORES = "these errors need each term's slopes, which could not be measured; if the model is noisy, fix its draws"
_HESSIAN_ALONE = (
    "Each term's slopes could not be measured, so the standard errors are not robust, and hold only if the likelihood "
    "is right; if the model is noisy, fix its draws."
)


def quote(problem: Problem, method: Method, released: Method | None, held: Held, simulation: str) -> Quoted:
    """The textbook's kinds hold a parameter on its limit, and the others have the ``released`` directions."""
    asked, dependence = problem.settings.errors, problem.dependence
    kinds = _kinds(method, released, dependence)
    default = next(iter(kinds))
    kinds = _with_held(kinds, problem, method, held)
    name = asked if asked in kinds else default
    linear = released if released and name in (*CORRECTED, RELEASED) else method
    quoted = Quoted(
        name,
        {key: np.where(kind.degrees > 0, deviations(kind.covariance), math.nan) for key, kind in kinds.items()},
        *kinds[name],
        linear.inverse_hessian,
        responses=held.responses,
        rivals=held.rivals,
        simulation="redrawn" if held.redrawn else simulation,
        notes=noted(kinds[name].degrees <= 0, ALONE),
        doubts=held.doubts + [_HESSIAN_ALONE] * (linear.lacks_scores and asked != "hessian"),
    )
    if asked not in (None, "robust", name) or dependence.kind not in ("robust", default):
        quoted.notes = dict.fromkeys(range(len(quoted.covariance)), NO_SCORES if linear.lacks_scores else NO_TERMS)
    fixed = [response for step in held.fixed.values() for response in step]
    if isinstance(linear, LeastSquares):
        variances = linear.output_errors() ** 2 + sum(r.outputs**2 for r in (*held.others, *fixed, *held.redrawn))
        quoted.output_errors = np.sqrt(variances)[linear.sampling.count :]
    if isinstance(method, MinimumDistance):
        inside = axes_of(_noise_in(held.redrawn_rows, dependence)) if held.redrawn_rows else NOTHING
        quoted.sensitivity, quoted.j_test = (
            method.sensitivity,
            method.j_test(held.integers, fixed, held.redrawn, inside),
        )
        if not quoted.degrees.any():
            quoted.notes = dict.fromkeys(quoted.notes, WEIGHTS)
    return quoted


def _kinds(method: Method, released: Method | None, dependence: Dependence) -> dict[str, Kind]:
    """The default comes first."""
    textbook = method.kinds(dependence)
    if not released:
        return textbook
    wide = released.kinds(dependence)
    first = {name: wide[name] for name in wide if name in CORRECTED} or {
        method.released_kind: next(iter(wide.values()))
    }
    return first | textbook | first | {name: wide[name] for name in wide.keys() & {"worst_case"}}


def _with_held(kinds: dict[str, Kind], problem: Problem, method: Method, held: Held) -> dict[str, Kind]:
    def with_own(name: str) -> Kind:
        kind = _widened(kinds[name], [response.shift for response in held.others])
        return _widened(kind, _simulation_left_out(name, problem.dependence, method, held), len(held.redrawn) - 1)

    def with_fixed(kind: Kind) -> Kind:
        for degrees, responses in sorted(held.fixed.items()):
            kind = _widened(kind, [response.shift for response in responses], degrees)
        return kind

    own = {name: with_own(name) for name in kinds}
    found = {name: with_fixed(kind) for name, kind in own.items()}
    if problem.uncertain.entries:
        found["without_fixed"] = own.get(str(problem.settings.errors), next(iter(own.values())))
    return found


def _noise_in(rows: Sequence[Array], dependence: Dependence) -> Array:
    """The simulation's variance that a sandwich holds, from the changes of the rows between two sets of draws."""
    return np.asarray(np.mean([dependence.covariance_of_sum(change) for change in rows], axis=0) / 2)


def _simulation_left_out(kind: str, dependence: Dependence, method: Method, held: Held) -> list[Array]:
    """Where each observation has draws of its own, their noise is in the rows. Draws that they share are not."""
    shifts: list[Array] = [response.shift for response in held.redrawn]
    if kind not in CORRECTED or not held.redrawn_rows:
        return shifts
    moves = [method.moves(rows) for rows in held.redrawn_rows]
    whole, inside = np.transpose(shifts) @ shifts, _noise_in(moves, Dependence() if kind == "robust" else dependence)
    return list(axes_of(whole - inside, deviations(whole + inside)))


def _widened(kind: Kind, shifts: Sequence[Array], degrees: float = math.inf) -> Kind:
    """With independent errors, whose sum has so many ``degrees`` of freedom. Welch's rule gives those of the whole."""
    if not shifts:
        return kind
    added = np.transpose(shifts) @ shifts
    covariance: Array = kind.covariance + added
    share = np.diag(added) / (np.diag(covariance) + TINY)
    with np.errstate(all="ignore"):
        whole = 1 / ((1 - share) ** 2 / kind.degrees + share**2 / degrees)
    return Kind(covariance, np.where(kind.degrees > 0, whole, 0))
