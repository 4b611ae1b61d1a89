"""Tests of restrictions: Wald's from the covariance, and the comparison with a restricted fit.

Near the optimum the objective is quadratic with Hessian H, and the estimate has covariance V. Imposing q restrictions
with slopes R then raises twice the objective by a sum of q independent χ²(1) variables, weighted by the eigenvalues of
(R H⁻¹ R')⁻¹ R V R'. These are all alike under the textbook's assumptions. Otherwise the sum is taken for a multiple of
one χ² variable with the same mean and variance (Satterthwaite's approximation, as Rao and Scott use it).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg, optimize

from talweg.arrays import Array, Mask
from talweg.errors import InputError, brief, listing, suggest
from talweg.inference.intervals import f_tail, hotelling
from talweg.inference.joint import Joint, matrix
from talweg.inference.linear import axes_of, deviations, involved, or_one
from talweg.inference.quantity import fixed_values
from talweg.inference.tolerances import DIFFERENCED, ROUNDING
from talweg.local.design import anywhere, at_once
from talweg.objectives.moments import Moments
from talweg.problem import Problem
from talweg.space.constraints import Formula, parse_constraints
from talweg.space.names import entry_names
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    from talweg.results.result import Result

_STEP = 1e-3  # of a difference, in standard errors
_PARALLEL = 1e-4  # the angle within which two restrictions' slopes are one
_FAILED = 1e100  # the gap of a restriction that gives no number
_ALIKE = 0.25  # the relative gap within which two fits' directions and curvatures are taken to be the same
_NO_COLUMN = Parameters({"\0": (0, 1)})  # with it the parser makes a formula of every text, linear or not
# By the kind of problem: the test, and twice the rise of the objective for one χ² unit.
_TESTS = {"likelihood": ("Likelihood-ratio", 1.0), "moments": ("Distance", 2.0), "residuals": ("Sum-of-squares", 2.0)}
_EXTENT = {  # settings that a result may lack
    "observations": "number of observations",
    "condition_count": "number of conditions",
    "weights_digest": "weights in the first step",
}
_WALD = 'write the restrictions as text, as in test("a == b")'


@dataclass(frozen=True)
class Test:
    """The ``statistic`` is in its χ² form. The ``pvalue`` allows for the kind of standard errors that is quoted."""

    __test__ = False  # for pytest, in users' own tests

    name: str
    statistic: float
    degrees: int  # independent restrictions
    pvalue: float

    def __repr__(self) -> str:
        degrees = f"{self.degrees} degree{'s' * (self.degrees != 1)} of freedom"
        return f"{self.name}: {self.statistic:.4g} on {degrees} (p = {self.pvalue:.2g})"


def _refusal(message: str) -> InputError:
    return InputError(f"test: {message}")


def _joint(result: Result, which: str = "this result") -> Joint:
    if not result.inference:
        raise _refusal(f"{which} has no standard errors; use likelihood=True, least_squares, or targets with an se")
    return Joint(result)


def _need_errors(joint: Joint, columns: Mask, where: str = "") -> None:
    if columns.any():
        name = joint.names[columns.argmax()]
        raise _refusal(f"{name} has no standard error{where}: {joint.inference.notes[name]}")


@np.errstate(all="ignore")
def wald(result: Result, problem: Problem | None, texts: Sequence[Any]) -> Test:
    """With an estimated covariance the statistic is Hotelling's T², unless only its scale is estimated."""
    joint, label = _joint(result), listing(map(str, texts))
    gaps, used = _restrictions(joint, fixed_values(result, problem), texts)
    _need_errors(joint, used & (joint.lacking | joint.discrete))
    moving = used & (joint.errors > 0)
    try:
        found = gaps(0 * joint.centre)
    except ValueError:
        raise _refusal(f"the arrays in {label} differ in size; name their entries") from None
    steps = _STEP * np.diag(joint.errors)[moving]
    slopes = at_once(lambda moves: np.array([gaps(move) for move in moves]), found, steps, anywhere).slopes.T / _STEP
    if not np.isfinite(np.c_[found, slopes]).all():
        raise _refusal(f"{label} gives no number at the estimate; write it without the division or the power")

    axes, sizes = joint.axes(moving), or_one(np.linalg.norm(slopes, axis=1))
    slopes = slopes / sizes[:, None] @ (axes[:, moving] / joint.errors[moving]).T
    if not (varies := np.linalg.norm(slopes, axis=1) > DIFFERENCED).any():
        raise _refusal(f"{label} has no sampling error, since the run held it fixed; test a run that leaves it free")
    kept = np.ones(found.size, dtype=bool)
    kept[varies] = _not_repeated(lambda move: (gaps(move @ axes) / sizes)[varies], len(axes))
    slopes, found = slopes[kept], (found / sizes)[kept]
    directions, errors, _ = np.linalg.svd(slopes, full_matrices=False)
    directions, errors = directions[:, errors > DIFFERENCED], errors[errors > DIFFERENCED]
    if np.linalg.norm(found - directions @ (directions.T @ found)) > _STEP * (1 + np.linalg.norm(found)):
        cause = "contradict one another or the constraints, or outnumber the clusters"
        raise _refusal(f"the restrictions {label} {cause}; leave some out")

    count, degrees, kind = errors.size, float(joint.degrees[moving].min()), joint.inference.method
    if kind == "worst_case" and count > 1:
        raise _refusal("worst-case errors hold for one restriction at a time; test each alone")
    statistic = float(np.square(directions.T @ found / errors / joint.widening(axes, slopes.T @ directions)).sum())
    if kind == "classical":
        pvalue = f_tail(statistic / count, count, degrees)
    elif degrees > count - 1:
        pvalue = hotelling(statistic, count, degrees)
    else:
        raise _refusal(f"errors with {degrees:.3g} degrees of freedom cannot bear {count} restrictions; test fewer")
    return Test(f"Wald test of {label}", statistic, count, pvalue)


def _not_repeated(gaps: Callable[[Array], Array], dim: int) -> Mask:
    """Which of the ``gaps`` after a move do not follow from those before them.

    Two forms of one restriction, as ``a == b`` and ``a / b == 1``, have parallel slopes only where it holds. So the
    slopes are compared at a point that meets all. If none is found, all are kept.
    """

    def bounded(move: Array) -> Array:
        return np.nan_to_num(gaps(move), nan=_FAILED).clip(-_FAILED, _FAILED)

    fit = optimize.least_squares(bounded, np.zeros(dim), "3-point", xtol=ROUNDING, gtol=None)
    kept, span = np.ones(fit.fun.size, dtype=bool), np.empty((0, dim))
    for row, slope in enumerate(fit.jac if np.abs(fit.fun).max() < DIFFERENCED else ()):
        rest = slope - span @ slope @ span
        kept[row] = np.linalg.norm(rest) >= _PARALLEL * np.linalg.norm(slope)
        if kept[row]:
            span = np.vstack([span, rest / or_one(np.linalg.norm(rest))])
    return kept


def _restrictions(joint: Joint, fixed: dict[str, Any], texts: Sequence[Any]) -> tuple[Callable[[Array], Array], Mask]:
    """Their gaps after a step from the estimate, and the columns that they name."""
    values, columns = _operands(joint, fixed)
    formulas = [formula for text in texts for formula in _formulas(text, list(values))]
    if not formulas:
        raise _refusal(f"found nothing to test; {_WALD}, or give a restricted result")
    named = {name for formula in formulas for name in formula.outputs}

    def gaps(step: Array) -> Array:
        step = np.r_[step, 0]
        moved = {name: values[name] + step[columns[name]] for name in named}
        return np.concatenate([np.subtract(*formula.sides(np.empty(0), moved)) for formula in formulas])

    return gaps, np.isin(np.arange(joint.centre.size), np.concatenate([columns[name] for name in named]))


def _operands(joint: Joint, fixed: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
    """The values that a text may name, and the columns that move them; -1 for none. An array stands for its entries."""
    parameters = joint.parameters
    columns: dict[str, Any] = {name: [column] for name, column in parameters.numeric_columns().items()}
    columns |= {name: [columns[entry][0] for entry in block.names] for name, block in parameters.blocks.items()}
    values = {name: joint.centre[places] for name, places in columns.items()}
    uncertain = {name: parameters.width + place for place, name in enumerate(joint.uncertain)}
    for name, value in fixed.items():
        if isinstance(value, Real):
            values[name], columns[name] = np.array([float(value)]), [uncertain.get(name, -1)]
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size <= 1000:
            for entry, cell in zip(entry_names(name, value.shape), value.flat, strict=True):
                values[entry], columns[entry] = np.array([float(cell)]), [uncertain.get(entry, -1)]
    return values, columns


def _formulas(text: Any, known: list[str]) -> list[Formula]:
    if not isinstance(text, str):
        raise _refusal(f"found {brief(text)}; {_WALD}, or give one restricted result")
    try:
        parsed = parse_constraints([text], _NO_COLUMN, {}, known)
    except InputError:
        advice = "join names and numbers by + - * / ** around ==, as in a / (1 - b) == 2"
        raise _refusal(f"{brief(text)} cannot be read; {advice}") from None
    formulas = [item for item in parsed if isinstance(item, Formula)]
    if len(formulas) < len(parsed):
        raise _refusal(f"{brief(text)} compares mere numbers; name a parameter")
    if not all(formula.equal for formula in formulas):
        raise _refusal(f"{brief(text)} is an inequality; test the equality, and halve its p-value for one side")
    if unknown := {name for formula in formulas for name in formula.outputs}.difference(known):
        name = min(unknown)
        raise _refusal(f"{name!r} in {brief(text)} is no numeric parameter or fixed number; {suggest(name, known)}")
    return formulas


def compared(result: Result, restricted: Result, problems: Sequence[Problem | None]) -> Test:
    _check_alike(result, restricted, problems)
    joint, small = _joint(result), _joint(restricted, "the restricted result")
    _need_errors(joint, joint.lacking | (joint.discrete & ~np.isin(joint.names, small.names)))
    _need_errors(small, small.lacking, " in the restricted result")
    _check_limits(result, restricted)
    if joint.inference.method == "worst_case":
        raise _refusal(f"worst-case errors do not tell how far the fit may worsen; {_WALD}")
    if not (joint.inference.inverse_hessian and small.inference.inverse_hessian):
        raise _refusal(f"a result of an earlier release lacks the objective's curvature; run it again, or {_WALD}")
    axes = axes_of(matrix(joint.inference.inverse_hessian, joint.names))
    count = len(axes) - len(axes_of(matrix(small.inference.inverse_hessian, small.names)))
    if count <= 0:
        advice = "swap the two" if count else "fix a parameter in it, or add an equality to its constraints"
        raise _refusal(f"the restricted result has no fewer free parameters than this one; {advice}")
    if freed := set(small.parameters.arguments) & set(joint.fixed):
        raise _refusal(
            f"the restricted result estimates {min(freed)}, which this one fixes; fix it in both, or in neither"
        )

    units = or_one(sizes := np.linalg.norm(axes, axis=0))
    whiten = np.linalg.pinv(axes / units) / units[:, None]  # a step times this has the Hessian 1
    weights, normals = _weights(joint, small, axes, whiten, count)
    rise = 2 * (restricted.fun - result.fun) * (-1 if result.settings["maximize"] else 1)
    # Each of two fits of GMM has optimal weights of its own, so their J differ by chance too.
    chance = 2 * max(1, _ALIKE * result.fun) if result.settings.get("steps", 1) != 1 else 0
    if rise < -max(chance, 0.01 * weights.mean(), 2 * np.nan_to_num(result.tolerance)):
        advice = "this one missed its optimum, so start it from the other's estimate; or else they are not nested"
        raise _refusal(f"the restricted result fits better ({restricted.fun:.8g} against {result.fun:.8g}): {advice}")
    rise, kind = max(rise, 0), result.settings["kind"]
    degrees = joint.degrees[involved(normals @ whiten.T, 1 / units, 10 * DIFFERENCED)].min()
    pvalue = f_tail(rise / weights.sum(), weights.sum() ** 2 / np.square(weights).sum(), degrees)
    name, unit = _TESTS[kind]
    if kind == "residuals":
        unit *= _noise(joint, sizes)
    return Test(f"{name} test", float(rise / unit), count, pvalue)


def _weights(joint: Joint, small: Joint, axes: Array, whiten: Array, count: int) -> tuple[Array, Array]:
    """The eigenvalues along the ``count`` restricted directions, and those directions in whitened steps.

    A parameter that the restricted model lacks was held, if that explains its curvature. If not, as when the model is
    written in other terms, the directions are unknown, and the largest eigenvalues bound those along any.
    """
    spread = whiten.T @ joint.covariance @ whiten
    free = axes_of(matrix(small.inference.inverse_hessian, joint.names))
    steps, sizes = free @ whiten, deviations(axes.T @ axes)
    if involved(free, sizes, _ALIKE)[sizes == 0].any() or _leaves_constraints(free, steps @ axes, sizes):
        raise _refusal("the restricted result moves in a direction that this one holds; give it the same constraints")
    _, lengths, turn = np.linalg.svd(steps)
    is_placed = set(joint.parameters.arguments) <= {*small.parameters.arguments, *small.fixed}
    if len(steps) + count == len(axes) and (is_placed or np.allclose(lengths**2, 1, atol=_ALIKE)):
        normals = turn[len(steps) :]
        return linalg.eigvalsh(normals @ spread @ normals.T), normals
    return linalg.eigvalsh(spread)[-count:], turn


def _leaves_constraints(steps: Array, kept: Array, sizes: Array) -> bool:
    """Whether much of a step is lost in keeping to the constraints. Curved ones always take a little."""
    units = np.where(sizes > 0, sizes, math.inf)
    return bool((np.linalg.norm((steps - kept) / units, axis=1) > _ALIKE * np.linalg.norm(steps / units, axis=1)).any())


def _noise(joint: Joint, sizes: Array) -> float:
    """A regression's s², from its classical errors, whose variances are 2 s² times the inverse Hessian's."""
    column = int(np.flatnonzero(sizes)[0])
    variance = joint.inference.standard_errors["classical"][joint.names[column]] ** 2 - joint.borrowed[column, column]
    return float(variance / sizes[column] ** 2 / 2)


def _check_alike(result: Result, restricted: Result, problems: Sequence[Problem | None]) -> None:
    ours, theirs = result.settings, restricted.settings
    if any("prior" in table for fit in (result, restricted) for table in fit.parameters.values()):
        raise _refusal("fits with priors have no such test; compare their marginal likelihoods, or fit both without")
    if differing := _differences(ours, theirs) + _differing_weights(problems):
        raise _refusal(f"the two results differ in their {differing[0]}; fit both alike, but for the restrictions")
    if ours.get("exact") or theirs.get("exact"):
        raise _refusal(f"fits with exact targets cannot be compared; {_WALD}")


def _differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """Between the settings of two fits. What only one of them has may be a restriction, or unknown."""
    keys = ["kind", "targets", "untargeted", "steps", "weights"]
    keys += ["groups", "lags"] * (ours.get("steps", 1) != 1)  # they shape the later steps' weights

    def facts(settings: dict[str, Any]) -> dict[str, Any]:
        found = {key: settings.get(key) for key in keys} | {"sign": settings["maximize"]}
        found |= {name: settings[key] for key, name in _EXTENT.items() if key in settings}
        return found | {f"fixed {name}": x for name, x in settings["fixed"].items() if type(x) in (int, float)}

    other = facts(theirs)
    return [name for name, fact in facts(ours).items() if other.get(name, fact) != fact]


def _differing_weights(problems: Sequence[Problem | None]) -> list[str]:
    roots = [problem.reading.root for problem in problems if problem and isinstance(problem.reading, Moments)]
    alike = all(root.shape == roots[0].shape and np.allclose(roots[0], root, atol=0) for root in roots)
    return [] if alike else ["weights"]


def _check_limits(result: Result, restricted: Result) -> None:
    """A statistic has no χ² law if the restriction is an inequality that binds."""
    added = [text for text in restricted.settings["constraints"] if text not in result.settings["constraints"]]
    ours, theirs = (
        {c.message for c in fit.checks if c.name == "interior" and not c.passed} for fit in (result, restricted)
    )
    if added and theirs - ours:
        raise _refusal(f"the restricted result is held by an inequality, in {listing(added)}; make it an equality")
