"""From the estimator's linear form to every kind of standard error, and the one that is quoted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from talweg.arrays import Array
from talweg.inference.findings import Quoted, Response, deviations, noted
from talweg.inference.held import Held, Method
from talweg.inference.information import Information
from talweg.inference.robust import Kind
from talweg.inference.sandwich import Sandwich
from talweg.kinds import CORRECTED, RELEASED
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
_ASSUMED = (
    "The moments jump as simulated ones do, so the standard errors allow for a simulation as large as the data; give "
    "draws or simulation_ratio (inf if nothing is simulated)."
)


def quote(problem: Problem, method: Method, released: Method | None, held: Held, simulation: str) -> Quoted:
    """The textbook's kinds hold a parameter on its limit, and the others have the ``released`` directions."""
    textbook = method.kinds(problem.dependence)
    if problem.reading.priors:
        textbook = {"hessian": textbook.get("hessian") or textbook["sandwich"]}
    wide = released.kinds(problem.dependence) if released else textbook
    kinds = {name: kind for name, kind in wide.items() if name in CORRECTED}
    stand_in = "robust" if isinstance(method, Sandwich) else RELEASED
    kinds = (kinds or ({stand_in: next(iter(wide.values()))} if released else {})) | textbook | kinds
    kinds |= {name: wide[name] for name in wide.keys() & {"worst_case"}}
    default, asked = next(iter(kinds)), problem.settings.errors
    name = asked if asked in kinds else default
    kinds = {key: _widened(kind, held.others) for key, kind in kinds.items()}
    for key in kinds if held.redrawn else ():
        redrawn = [(response, 1.0) for response in _not_in_the_filling(key, problem.dependence, method, held)]
        kinds[key] = _widened(kinds[key], redrawn, len(held.redrawn) - 1)
    sampled = {"without_fixed": kinds[name]} if problem.uncertain.entries else {}
    for degrees in sorted(set(held.fixed_degrees)):  # those of one first step rest on the same sample
        errors = [error for error, own in zip(held.fixed, held.fixed_degrees, strict=True) if own == degrees]
        kinds = {key: _widened(kind, errors, degrees) for key, kind in kinds.items()}
    kinds |= sampled
    name = asked if asked in kinds else name
    linear = released if released and name in (*CORRECTED, RELEASED) else method
    lacks_scores = isinstance(linear, Information) and linear.lacks_scores and not problem.reading.priors
    quoted = Quoted(
        name,
        {key: np.where(kind.degrees > 0, deviations(kind.covariance), math.nan) for key, kind in kinds.items()},
        *kinds[name],
        linear.inverse_hessian,
        responses=held.responses,
        rivals=held.rivals,
        simulation="redrawn" if held.redrawn else simulation,
        notes=noted(kinds[name].degrees <= 0, ALONE),
        doubts=held.doubts + [_HESSIAN_ALONE] * (lacks_scores and asked != "hessian"),
    )
    if isinstance(method, Sandwich) and method.sampling.degrees < math.inf and not kinds[name].degrees.any():
        quoted.notes = dict.fromkeys(quoted.notes, WEIGHTS)
    if asked not in (None, "robust", *kinds) or problem.dependence.kind not in ("robust", *wide):
        quoted.notes = noted(np.ones(len(quoted.covariance), dtype=bool), NO_SCORES if lacks_scores else NO_TERMS)
    if isinstance(method, Sandwich) and isinstance(linear, Sandwich) and method.sampling.omega is not None:
        quoted.sensitivity = method.sensitivity
        quoted.j_test = quoted.j_test if problem.reading.priors else _j_test(method, held, problem.dependence)
        more = [*held.others, *held.fixed, *((response, 1.0) for response in held.redrawn)]
        variances = linear.output_errors() ** 2 + sum(variance * r.outputs**2 for r, variance in more)
        quoted.output_errors = np.sqrt(variances)[method.sampling.count :]
    return quoted


def caveat_of(quoted: Quoted) -> list[str]:
    return [_ASSUMED] * (quoted.simulation == "assumed")


def _noise_in(rows: Sequence[Array], dependence: Dependence) -> Array:
    """The simulation's variance that a sandwich holds, from the changes of the rows between two sets of draws."""
    return np.asarray(np.mean([dependence.covariance_of_sum(change) for change in rows], axis=0) / 2)


def _not_in_the_filling(kind: str, dependence: Dependence, method: Method, held: Held) -> list[Response]:
    """Where each observation has draws of its own, their noise is in the rows. Draws that they share are not."""
    if kind not in CORRECTED or not held.redrawn_rows:
        return held.redrawn
    shifts = np.array([response.shift for response in held.redrawn])
    moves = [method.moves(rows) for rows in held.redrawn_rows]
    whole, inside = shifts.T @ shifts, _noise_in(moves, Dependence() if kind == "robust" else dependence)
    return [Response(shift, 0, np.empty(0)) for shift in _roots(whole - inside, deviations(whole + inside))]


def _roots(matrix: Array, sizes: Array) -> Array:
    """Rows whose outer products add up to the positive part of a matrix, in units of ``sizes``."""
    sizes = np.where(sizes > 0, sizes, 1)
    variances, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    return np.asarray((vectors * np.sqrt(variances.clip(0))).T * sizes)


def _widened(kind: Kind, errors: Sequence[tuple[Response, float]], degrees: float = math.inf) -> Kind:
    """With independent errors, whose sum has so many ``degrees`` of freedom. Welch's rule gives those of the whole."""
    if not errors:
        return kind
    shifts = np.array([response.shift * math.sqrt(variance) for response, variance in errors])
    covariance: Array = kind.covariance + shifts.T @ shifts
    share = np.square(shifts).sum(axis=0) / (np.diag(covariance) + 1e-300)
    with np.errstate(all="ignore"):
        whole = 1 / ((1 - share) ** 2 / kind.degrees + share**2 / degrees)
    return Kind(covariance, np.where(kind.degrees > 0, whole, 0))


def _j_test(method: Sandwich, held: Held, dependence: Dependence) -> tuple[float, int, float]:
    """With a covariance that was estimated, J is Hotelling's T², which has an F law."""
    counted = [*held.integers, *(response for response, _ in held.fixed)]
    noise = _noise_in(held.redrawn_rows, dependence) if held.redrawn_rows else np.empty((0, 0))
    inside = list(_roots(noise, deviations(noise)))
    statistic, degrees = method.j_test(counted, [variance for _, variance in held.fixed], held.redrawn, inside)
    sampling = method.sampling
    known = math.inf if sampling.se is not None else sampling.degrees
    if not degrees or known < degrees:
        return math.nan, 0, math.nan
    if known == math.inf:
        return statistic, degrees, float(special.chdtrc(degrees, statistic))
    left = known - degrees + 1
    unbiased = statistic * (1 if sampling.shares is None else known / (known + 1))
    return statistic, degrees, float(special.fdtrc(degrees, left, unbiased * left / (known * degrees)))
