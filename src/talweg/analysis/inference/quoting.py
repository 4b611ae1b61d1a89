"""From the estimator's linear form to every kind of standard error, and the one that is quoted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from talweg.analysis.inference.filling import Kind
from talweg.analysis.inference.findings import Quoted, Response, deviations, noted
from talweg.analysis.inference.held import Held, Method
from talweg.analysis.inference.sandwich import Sandwich
from talweg.arrays import Array
from talweg.kinds import CORRECTED
from talweg.problem import Problem

ALONE = "it rests on a single observation or cluster, whose own error cannot be seen; add more, or choose other errors"
WEIGHTS = (
    "the sample is too small, or too skewed, to estimate its own weights from; use fewer moments or simpler weights "
    "(inverse_variance for optimal, identity or your own for that, steps = 1 in GMM)"
)
NO_TERMS = "these errors need the likelihood's terms; return one for each observation"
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
    kinds = (kinds or ({"robust": next(iter(wide.values()))} if released else {})) | textbook | kinds
    kinds |= {name: wide[name] for name in wide.keys() & {"worst_case"}}
    default, asked = next(iter(kinds)), problem.settings.errors
    name = asked if asked in kinds else default
    kinds = {key: _widened(kind, held.others) for key, kind in kinds.items()}
    if held.redrawn:
        redrawn = [(response, 1.0) for response in held.redrawn]
        kinds = {key: _widened(kind, redrawn, len(redrawn) - 1) for key, kind in kinds.items()}
    sampled = {"without_fixed": kinds[name]} if problem.uncertain.entries else {}
    kinds = {key: _widened(kind, held.fixed) for key, kind in kinds.items()} | sampled
    name = asked if asked in kinds else name
    linear = released if released and name in CORRECTED else method
    quoted = Quoted(
        name,
        {key: np.where(kind.degrees > 0, deviations(kind.covariance), math.nan) for key, kind in kinds.items()},
        *kinds[name],
        linear.inverse_hessian,
        responses=held.responses,
        rivals=held.rivals,
        simulation="redrawn" if held.redrawn else simulation,
        notes=noted(kinds[name].degrees <= 0, ALONE),
        doubts=held.doubts,
    )
    if isinstance(method, Sandwich) and method.sampling.degrees < math.inf and not kinds[name].degrees.any():
        quoted.notes = dict.fromkeys(quoted.notes, WEIGHTS)
    if asked not in (None, "robust", *kinds) or problem.dependence.kind not in ("robust", *kinds):
        quoted.notes = noted(np.ones(len(quoted.covariance), dtype=bool), NO_TERMS)
    if isinstance(method, Sandwich) and isinstance(linear, Sandwich) and method.sampling.omega is not None:
        quoted.sensitivity = method.sensitivity
        quoted.j_test = quoted.j_test if problem.reading.priors else _j_test(method, held)
        more = [*held.others, *held.fixed, *((response, 1.0) for response in held.redrawn)]
        variances = linear.output_errors() ** 2 + sum(variance * r.outputs**2 for r, variance in more)
        quoted.output_errors = np.sqrt(variances)[method.sampling.count :]
    return quoted


def caveat_of(quoted: Quoted) -> list[str]:
    return [_ASSUMED] * (quoted.simulation == "assumed")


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


def _j_test(method: Sandwich, held: Held) -> tuple[float, int, float]:
    """With a covariance that was estimated, J is Hotelling's T², which has an F law."""
    counted = [*held.integers, *(response for response, _ in held.fixed)]
    statistic, degrees = method.j_test(counted, [variance for _, variance in held.fixed], held.redrawn)
    sampling = method.sampling
    known = math.inf if sampling.se is not None else sampling.degrees
    if not degrees or known < degrees:
        return math.nan, 0, math.nan
    if known == math.inf:
        return statistic, degrees, float(special.chdtrc(degrees, statistic))
    left = known - degrees + 1
    unbiased = statistic * (1 if sampling.shares is None else known / (known + 1))
    return statistic, degrees, float(special.fdtrc(degrees, left, unbiased * left / (known * degrees)))
