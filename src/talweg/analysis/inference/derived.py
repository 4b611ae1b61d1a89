"""Standard errors of functions of the parameters, by the delta method."""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, brief, listing, suggest
from talweg.local.design import RATIO, Differences, anywhere, at_once, extrapolated
from talweg.records import Inference
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

_FINE, _WIDE = 0.01, 1.5  # steps, in standard errors
_SMOOTH = 0.01  # the gap between the slopes at two sizes, as a share of the standard error
_NO_VARIANCE = 1e-12  # an eigenvalue of the correlations
_DIGEST = re.compile(r"\w+ [0-9a-f]{16}")  # an array or a table, in a result that has no list of what is withheld


def derive(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    described: Mapping[str, Any],
    settings: Mapping[str, Any],
    inference: Inference | None,
) -> pd.DataFrame:
    """A point is a row of the parameters, and then the values under ``fixed_se``."""
    import pandas as pd

    parameters, uncertain = Parameters(described), list(inference.fixed_se if inference else ())
    fixed = {name: value for name, value in settings["fixed"].items() if not _DIGEST.fullmatch(str(value))}
    fixed = {name: value for name, value in fixed.items() if name not in settings.get("withheld", ())}
    call, width = _caller(function, parameters, fixed, settings["fixed"]), parameters.width
    centre = np.concatenate([parameters.row(params, "params"), [fixed[name] for name in uncertain]])
    limits = [p.limits for p in parameters.all for _ in range(p.width)] + [(-math.inf, math.inf)] * len(uncertain)
    lower, upper = np.array(limits, dtype=float).T

    def at(point: Array) -> dict[str, float]:
        return _named(call(point[:width], fixed | dict(zip(uncertain, point[width:].tolist(), strict=True))))

    def moved(step: Array) -> Array:
        """NaN beyond a bound, and where the function fails."""
        point, there = centre + step, {}
        if ((point >= lower) & (point <= upper)).all():
            try:
                with np.errstate(all="ignore"):
                    there = at(point)
            except Exception as error:
                failures.append(repr(error))
        return np.array([there.get(name, math.nan) - value for name, value in found.items()])

    found, failures = at(centre), list[str]()
    estimates = np.array(list(found.values()))
    errors, factor = np.full(len(found), math.nan), math.nan
    if inference:
        axes, lacking, factor = _axes(inference, parameters)
        errors = _errors(moved, axes) if len(axes) else np.zeros(len(found))
        if failures and np.isnan(errors).any():
            warnings.warn(f"derive: the function fails near the estimate: {failures[0]}", stacklevel=3)
        for name, column in lacking.items():
            step = 0.01 * (abs(centre[column]) or 1) * (np.arange(centre.size) == column)
            if (depends := np.nan_to_num(_differences(moved, step[None], 1).slopes[0]) != 0).any():
                errors[depends], names = math.nan, listing(np.array(list(found))[depends])
                message = f"derive: no standard error for {names}, since {name} has none: {inference.notes[name]}"
                warnings.warn(message, stacklevel=3)
    table = {"estimate": estimates, "se": errors, "low": estimates - factor * errors}
    return pd.DataFrame(table | {"high": estimates + factor * errors}, index=pd.Index(list(found), name="name"))


def _axes(inference: Inference, parameters: Parameters) -> tuple[Array, dict[str, int], float]:
    """Independent moves of one standard error; the real parameters that have none; an interval's half in errors."""
    errors = inference.standard_errors[inference.method]
    reals = {p.name: columns.start for p, columns in parameters if p.type == "real" and p.limits[0] < p.limits[1]}
    known = {name: column for name, column in reals.items() if errors[name] > 0}
    lacking = {n: c for n, c in reals.items() if math.isnan(errors[n]) and not inference.notes[n].startswith("fixed")}
    sizes, uncertain = np.array([errors[name] for name in known]), inference.fixed_se
    covariance = np.array([[inference.covariance[a][b] for b in known] for a in known]).reshape(sizes.size, sizes.size)
    pulls = np.array([[inference.fixed_sensitivity[p].get(v, 0) * se for p in known] for v, se in uncertain.items()])
    pulls = np.nan_to_num(pulls.reshape(len(uncertain), sizes.size))
    variances, vectors = np.linalg.eigh((covariance - pulls.T @ pulls) / sizes / sizes[:, None])
    real = variances > _NO_VARIANCE
    axes = np.zeros((real.sum() + len(uncertain), parameters.width + len(uncertain)))
    axes[:, list(known.values())] = np.vstack([(vectors[:, real] * np.sqrt(variances[real])).T * sizes, pulls])
    axes[real.sum() :, parameters.width :] = np.diag(list(uncertain.values()))
    halves = (np.ptp(inference.intervals[name]) / 2 / errors[name] for name in known)
    return axes, lacking, float(next(halves, 0))


def _differences(moved: Callable[[Array], Array], steps: Array, size: float) -> Differences:
    """A first output says whether the function worked at all. The others are per standard error."""

    def call(moves: Array) -> Array:
        changes = np.array([moved(move) for move in moves]) / size
        return np.column_stack([np.where(np.isnan(changes).all(axis=1), math.nan, 0), changes])

    found = at_once(call, np.zeros(1 + moved(0 * steps[0]).size), size * steps, anywhere)
    return found._replace(changes=found.changes[..., 1:])


def _errors(moved: Callable[[Array], Array], axes: Array) -> Array:
    """From fine steps where wide ones bear them out, allowing for curvature.

    Elsewhere the function is rough: it gets the slopes of wide steps, and the scatter about a parabola on top.
    """

    def size(slopes: Array) -> Array:
        return np.asarray(np.linalg.norm(slopes, axis=0))

    fine, outer = _differences(moved, axes, _FINE).slopes, _differences(moved, axes, _WIDE)
    wide = np.where(np.isnan(outer.slopes), fine, outer.slopes)
    if (smooth := (far := size(wide - fine)) <= _SMOOTH * size(fine)).all():
        return size(fine)
    middle = (inner := _differences(moved, axes, RATIO * _WIDE)).slopes
    near = size(middle - fine)
    smooth |= size(extrapolated(middle, wide) - fine) <= _SMOOTH * size(fine)
    smooth |= (near > 1e-3 * far) & (near < 1.2 * RATIO**2 * far)
    powers = np.r_[0 * outer.offsets[:1], outer.offsets, RATIO * inner.offsets].T[..., None] ** np.arange(3)
    changes = _WIDE * np.r_[0 * outer.changes[:1], outer.changes, RATIO * inner.changes].transpose(1, 0, 2)
    misses = changes - powers @ np.linalg.pinv(powers) @ changes
    scatter = np.nan_to_num(np.square(misses).sum(axis=1) / 2).mean(axis=0)
    return np.where(smooth, size(fine), np.sqrt(size(wide) ** 2 + scatter))


def _caller(
    function: Callable[..., Any], parameters: Parameters, fixed: Mapping[str, Any], all_fixed: Mapping[str, Any]
) -> Callable[[Array, Mapping[str, Any]], Any]:
    """The function gets what it names. Parameters without names come first, as one vector."""
    if not callable(function):
        raise InputError(f"derive: found {brief(function)}; give a function of the parameters")
    unnamed = parameters.names == [f"x{i}" for i in range(parameters.width)]
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return lambda row, _: function(row.copy()) if unnamed else function(**parameters.named(row))
    known = [*parameters.arguments, *fixed]
    takes_all = any(a.kind is a.VAR_KEYWORD for a in arguments)
    plain = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    whole = bool(plain) and plain[0].name not in (*known, *all_fixed) and unnamed
    for name in (a.name for a in plain[whole:] if a.default is a.empty and a.name not in known):
        advice = "a result does not keep this fixed value, so bind it with functools.partial"
        raise InputError(
            f"derive: the function needs {name!r}; {advice if name in all_fixed else suggest(name, known)}"
        )
    names = [a.name for a in plain[whole:] if a.name in known]
    names += parameters.arguments if takes_all and not whole else []

    def call(row: Array, values: Mapping[str, Any]) -> Any:
        given = parameters.named(row.copy()) | dict(values)
        return function(*[row.copy()] * whole, **{name: given[name] for name in names})

    return call


def _named(returned: Any) -> dict[str, float]:
    """Numbers by name. An array's entries are named as those of a parameter are."""
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    found = {}
    for name, value in returned.items() if hasattr(returned, "items") else [("value", returned)]:
        try:
            cells = np.asarray(value if value is not None else "", dtype=float)
        except (TypeError, ValueError):
            advice = "return a number, an array, or a dict of them"
            raise InputError(f"derive: the function returned {brief(value)} as {name!r}; {advice}") from None
        for place in np.ndindex(cells.shape):
            found[f"{name}[{','.join(map(str, place))}]" if place else str(name)] = float(cells[place])
    return found
