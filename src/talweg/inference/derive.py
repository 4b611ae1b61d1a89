"""Functions of the parameters: standard errors by the delta method, and intervals that keep to their range.

An interval is the range of the function over the points within t standard errors of the estimate, in the metric of
the covariance and within the limits. For a linear function that is the estimate ± t standard errors. In general it
holds the values that a minimum-distance test does not reject, so that of a ratio is Fieller's, and a monotone
transformation of the quantity transforms its ends.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array, Mask
from talweg.errors import InputError, listing
from talweg.inference.credible import over_draws
from talweg.inference.extremes import Extremes, Regions
from talweg.inference.intervals import quantile
from talweg.inference.joint import Joint
from talweg.inference.quantity import Quantity, fixed_values
from talweg.inference.tolerances import FINE, UNSEEN
from talweg.local.design import RATIO, Differences, anywhere, at_once, extrapolated
from talweg.local.faces import Faces
from talweg.problem import Problem
from talweg.space.blocks import Constraint, Covariance
from talweg.space.constraints import parse_constraints
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

    from talweg.results.result import Result

_WIDE = 1.5  # a step, in standard errors
_BENT = 0.25  # the share by which the slopes change within a standard error
_ON_A_BOUND = 1e-7  # standard errors
_REMEMBERED = 2**22  # outputs of earlier calls


def derive(function: Callable[..., Any], result: Result, problem: Problem | None) -> pd.DataFrame:
    import pandas as pd

    quantity = Quantity(function, result, problem)
    row = quantity.parameters.row(result.params, "params")
    if result.posterior:
        figures, messages = over_draws(quantity, result.posterior, row)
    else:
        figures, messages = _around(quantity, quantity(row, {}), result, problem)
    for message in messages:
        warnings.warn(f"derive: {message}", stacklevel=3)
    table = dict(zip(("estimate", "se", "low", "high"), figures, strict=True))
    return pd.DataFrame(table, index=pd.Index(quantity.names, name="name"))


def _around(quantity: Quantity, estimates: Array, result: Result, problem: Problem | None) -> tuple[Array, list[str]]:
    if not result.inference:
        return np.vstack([estimates, np.full((3, estimates.size), math.nan)]), []
    rules = _linear(result, quantity.parameters, fixed_values(result, problem))
    image = _Image(quantity, Joint(result), estimates, rules)
    with np.errstate(all="ignore"):
        return np.vstack([estimates, image.errors_and_ends()]), image.warnings


def _linear(result: Result, parameters: Parameters, fixed: Mapping[str, Any]) -> list[Constraint]:
    """The user's linear constraints, and those of the types of arrays."""
    blocks = [(block, parameters.spans[name].start) for name, block in parameters.blocks.items()]
    found = [tie for block, first in blocks for tie in block.ties(first, parameters.width)]
    for text in result.settings.get("constraints", ()):
        with contextlib.suppress(InputError):  # it names a function, or something that the model returns
            found += (rule for rule in parse_constraints([text], parameters, fixed) if isinstance(rule, Constraint))
    return found


class _Image:
    """A *move* has an entry for each of the axes, in standard errors."""

    def __init__(self, quantity: Quantity, joint: Joint, estimates: Array, rules: list[Constraint]) -> None:
        self._quantity, self._joint, self._estimates = quantity, joint, estimates
        self._taken = np.array([quantity.may_depend_on(name) for name in joint.names])
        normals = np.array([rule.coefficients for rule in rules]).reshape(-1, joint.parameters.width)
        normals = np.pad(normals, [(0, 0), (0, len(joint.uncertain))])
        self._tied = normals[normals[:, self._taken].any(axis=1)].any(axis=0)
        self._axes = joint.axes(self._taken | self._tied)
        unequal = np.array([rule.relation != "==" for rule in rules], dtype=bool) & normals[:, self._taken].any(axis=1)
        slack = np.array([rule.limit for rule in rules]) - normals @ joint.centre
        box = Faces.of_box(joint.centre - joint.lower, joint.upper - joint.centre, (normals[unequal], slack[unequal]))
        normals, slack = box.within(self._axes.T)
        lengths = np.linalg.norm(normals, axis=1)
        real = lengths > _ON_A_BOUND * (np.abs(box.normals) @ joint.errors)  # else no move comes nearer to it
        self._faces = Faces(normals[real] / lengths[real, None], slack[real] / lengths[real])
        self._owners = box.normals[real] != 0
        blocks, spans = joint.parameters.blocks, joint.parameters.spans
        self._definite = [b.definite(spans[name].start) for name, b in blocks.items() if isinstance(b, Covariance)]
        self._calls: dict[bytes, Array] = {}
        self._failures: dict[int, str] = {}  # the first of each output
        self.warnings: list[str] = []

    def errors_and_ends(self) -> Array:
        estimates, depends, joint = self._estimates, self._dependence(), self._joint
        known = np.isfinite(estimates) & ~depends[:, joint.lacking].any(axis=1)
        for column in np.flatnonzero(joint.lacking & depends.any(axis=0)):
            name, names = joint.names[column], self._listed(depends[:, column])
            self.warnings.append(f"no standard error for {names}, since {name} has none: {joint.inference.notes[name]}")
        if not len(self._axes):
            return np.where(known, [0 * estimates, estimates, estimates], math.nan)
        seen: list[tuple[Array, Array]] = []

        def change(move: Array) -> Array:
            if (self._faces.normals @ move > self._faces.slack).any():
                return estimates + math.nan
            seen.append((move, self._after(move)))
            return np.asarray(seen[-1][1] - estimates)

        slopes, errors = _slopes(change, len(self._axes), estimates.size)
        widening = joint.widening(self._axes, slopes)
        radii = widening * quantile(np.where(depends, joint.degrees, math.inf).min(axis=1))
        regions = Regions(radii, self._faces, (depends | self._tied) @ self._owners.T)
        extremes = Extremes(self._after, estimates, np.nan_to_num(slopes.T), regions)
        for move, outputs in seen:
            extremes.note(move, outputs)
        ends = extremes.ends(np.flatnonzero(known & ~np.isnan(errors)).tolist())
        self._warn_of_failures(known & np.isnan(errors), "fails near the estimate")
        bounded = known & ~np.isnan(errors) & np.isfinite(ends).all(axis=0)
        self._warn_of_failures(bounded, "fails in a part of the confidence region, which the interval leaves out")
        return np.where(known & ~np.isnan(errors), [widening * errors, *ends], math.nan)

    def _listed(self, outputs: Mask) -> str:
        return listing(np.array(self._quantity.names)[outputs])

    def _warn_of_failures(self, outputs: Mask, what: str) -> None:
        if (failed := outputs & np.isin(np.arange(outputs.size), list(self._failures))).any():
            why = self._failures[int(failed.argmax())]
            self.warnings.append(f"the function {what}, for {self._listed(failed)}: {why}")

    def _dependence(self) -> Mask:
        """Whether each output changes with each column. It is tried only where the answer makes a difference."""
        joint = self._joint
        moving = self._taken & (joint.errors > 0)
        depends = np.tile(moving, (self._estimates.size, 1))
        above, below, degrees = joint.upper - joint.centre, joint.centre - joint.lower, joint.degrees[moving]
        is_cut = np.minimum(above, below) < quantile(degrees.min(initial=math.inf)) * joint.errors
        matters = moving & (is_cut | (joint.degrees < degrees.max(initial=0))) & (moving.sum() > 1)
        sizes = np.where(joint.lacking, 0.1 * np.where(joint.centre, np.abs(joint.centre), 1), joint.errors)
        steps = np.where(above >= below, np.minimum(sizes, above / 2), -np.minimum(sizes, below / 2))
        for column in np.flatnonzero(matters | (self._taken & joint.lacking)):
            depends[:, column] = self._at(joint.centre + steps * (np.arange(steps.size) == column)) != self._estimates
        self._failures.clear()  # these points keep no constraint
        return depends

    def _after(self, move: Array) -> Array:
        """A move may cross the bound of a parameter that the output in question does not depend on."""
        joint, key = self._joint, (move.round(12) + 0.0).tobytes()
        if key not in self._calls:
            if len(self._calls) * self._estimates.size > _REMEMBERED:
                self._calls.clear()
            point, near = joint.centre + move @ self._axes, _ON_A_BOUND * joint.errors
            point = np.where(point < joint.lower + near, joint.lower, point)
            self._calls[key] = self._at(np.where(point > joint.upper - near, joint.upper, point))
        return self._calls[key]

    def _at(self, point: Array) -> Array:
        """NaN where the function fails, and where a covariance matrix among the parameters is none."""
        parameters, outputs, why = self._joint.parameters, self._estimates + math.nan, "it gives no finite number"
        row, moves = np.split(point, [parameters.width])
        if not all(matrix.holds(row[None])[0] for matrix in self._definite):
            return outputs
        try:
            outputs = self._quantity(row, dict(zip(self._joint.uncertain, moves.tolist(), strict=True)))
        except Exception as error:
            why = repr(error)
        self._failures = dict.fromkeys(np.flatnonzero(~np.isfinite(outputs)).tolist(), why) | self._failures
        return np.where(np.isfinite(outputs), outputs, math.nan)


def _slopes(change: Callable[[Array], Array], axes: int, count: int) -> tuple[Array, Array]:
    """Of ``count`` outputs, with their standard errors. They are those of fine steps where wide ones bear them out.

    Elsewhere the function is rough: it gets the slopes of wide steps, and the scatter about a parabola on top.
    """

    def size(slopes: Array) -> Array:
        return np.asarray(np.linalg.norm(slopes, axis=0))

    def differences(step: float) -> Differences:
        def call(moves: Array) -> Array:  # a first output says whether the function worked at all
            changes = np.array([change(move) for move in moves]) / step
            return np.column_stack([np.where(np.isnan(changes).all(axis=1), math.nan, 0), changes])

        found = at_once(call, np.zeros(1 + count), step * np.eye(axes), anywhere)
        return found._replace(changes=found.changes[..., 1:])

    close, outer = differences(FINE), differences(_WIDE)
    fine = close.slopes
    wide = np.where(np.isnan(outer.slopes), fine, outer.slopes)
    if (smooth := (far := size(wide - fine)) <= UNSEEN * size(fine)).all():
        return fine, size(fine)
    middle = (inner := differences(RATIO * _WIDE)).slopes
    near = size(middle - fine)
    smooth |= size(extrapolated(middle, wide) - fine) <= UNSEEN * size(fine)
    smooth |= (near > 1e-3 * far) & (near < 1.2 * RATIO**2 * far)
    # Wide steps say nothing of a function that really bends within them, as one does near a pole.
    if (bent := ~smooth & (size(bends := close.bends / FINE) > _BENT * size(fine))).any():
        smooth |= bent & (size(differences(FINE / RATIO).bends * RATIO / FINE - bends) < 0.1 * size(bends))
    powers = np.r_[0 * outer.offsets[:1], outer.offsets, RATIO * inner.offsets].T[..., None] ** np.arange(3)
    changes = _WIDE * np.r_[0 * outer.changes[:1], outer.changes, RATIO * inner.changes].transpose(1, 0, 2)
    misses = changes - powers @ np.linalg.pinv(powers) @ changes
    scatter = np.nan_to_num(np.square(misses).sum(axis=1) / 2).mean(axis=0)
    return np.where(smooth, fine, wide), np.where(smooth, size(fine), np.sqrt(size(wide) ** 2 + scatter))
