"""From the arguments of ``calibrate`` to the targets that are fitted, and their weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pydantic

from talweg.arrays import Array, Indices, Mask
from talweg.errors import InputError, listing, suggest
from talweg.objectives.moments import Moments, errors_of
from talweg.objectives.targets.weights import chosen_weights, weight_root
from talweg.schema import Table, as_list, due
from talweg.space.names import array_of
from talweg.tables.cells import locate
from talweg.tables.matrices import read_matrix
from talweg.tables.targets import Targets, read_targets

_TOKEN = 1e-6  # of an exact target: a standard error this small stands for none

_Names = Annotated[
    list[pydantic.StrictStr | pydantic.StrictInt],
    pydantic.BeforeValidator(as_list),
    due("give a list of the targets' names"),
]
_Ratio = Annotated[
    pydantic.StrictFloat, pydantic.Field(gt=0), due("give the simulated sample's size over the data's, above 0")
]


class _Options(Table):
    simulation_ratio: _Ratio | None
    exact: _Names
    untargeted: _Names


def fitted(targets: Any, covariance: Any, weights: Any, simulation_ratio: Any, exact: Any, untargeted: Any) -> Moments:
    options = _Options.of({"simulation_ratio": simulation_ratio, "exact": exact, "untargeted": untargeted})
    settled = [key for key, given in {"weights": weights, "untargeted": untargeted}.items() if given is not None]
    table = read_targets(targets, settled)
    notes = list(table.warnings)
    covariance = _covariance(covariance, table, notes)
    if options.simulation_ratio and covariance is None:
        notes.append("simulation_ratio: it has no effect unless the targets have standard errors or a covariance")
    must, aside = _chosen(options.exact, table.names, "exact"), _chosen(options.untargeted, table.names, "untargeted")
    for place in np.flatnonzero(must & aside):
        raise InputError(f"exact: {table.names[place]!r} is untargeted too; choose one", ("exact",))
    if aside.all():
        raise InputError("untargeted: it names every target; leave some to be fitted", ("untargeted",))
    covariance = _without_tokens(covariance, must, table.values)
    weights, root, bias = _weighting(weights, table, covariance, np.flatnonzero(~must & ~aside))
    kept, errors = np.flatnonzero(~aside), errors_of(covariance, len(table.names))
    return Moments(
        names=tuple(table.names[place] for place in kept.tolist()),
        targets=table.values[kept],
        weights=weights,
        root=_part(root, kept),
        covariance=_part(covariance, kept),
        simulation_ratio=options.simulation_ratio,
        exact=must[kept],
        untargeted={table.names[i]: (float(table.values[i]), float(errors[i])) for i in np.flatnonzero(aside)},
        labels=dict(table.labels),
        listed=table.names,
        by_position=not table.named,
        warnings=tuple(notes),
        unused=table.unused,
        total=table.total,
        degrees=table.degrees,
        is_weighted="weights" in settled or table.weights is not None,
        bias=_part(bias, kept),
    )


def _covariance(given: Any, table: Targets, notes: list[str]) -> Array | None:
    if given is None:
        return table.se**2 if table.covariance is None and table.se is not None else table.covariance
    covariance = read_matrix(given, table.names, "covariance")
    implied = errors_of(covariance, len(table.names))
    if table.se is not None and (off := ~np.isclose(table.se, implied, rtol=0.1, atol=0)).any():
        names = listing(repr(table.names[i]) for i in np.flatnonzero(off))
        notes.append(f"covariance: its diagonal does not match the se of {names}; the covariance is used")
    return covariance


def _chosen(wanted: list[str | int], names: Sequence[str], key: str) -> Mask:
    """The targets that ``exact`` or ``untargeted`` names. The name of an array stands for all its entries."""
    if not wanted:
        return np.zeros(len(names), dtype=bool)
    stems = list(map(array_of, names))
    found = locate(map(str, wanted), {*names, *stems} - {""})
    for name in wanted:
        if str(name) not in found:
            raise InputError(f"{key}: {name!r} is not a target; {suggest(name, names)}", (key,))
    chosen = set(found.values())
    return np.array([not chosen.isdisjoint(both) for both in zip(names, stems, strict=True)])


def _without_tokens(covariance: Any, exact: Mask, values: Array) -> Any:
    """An exact target is often given a tiny standard error that stands for none."""
    kept = ~(exact & (errors_of(covariance, values.size) <= _TOKEN * np.where(values != 0, np.abs(values), 1)))
    return covariance if kept.all() else ((covariance * kept).T * kept).T


def _weighting(given: Any, table: Targets, covariance: Any, places: Indices) -> tuple[str | Array, Array, Array | None]:
    """The weights of the targets in these places; and, among all, their root and the bias that they bring.

    The user's own weights may cover all targets, or just those.
    """
    count = len(table.names)
    if not places.size:
        return "identity", np.zeros(count), None
    own, own_covariance = table.only(places), _part(covariance, places)
    try:
        weights = _part(chosen_weights(given, table, covariance), places)
    except InputError:
        weights = chosen_weights(given, own, own_covariance)
    bias = own.bias.get(weights) if isinstance(weights, str) else None
    return weights, _spread(weight_root(weights, own, own_covariance), places, count), _spread(bias, places, count)


def _part(whole: Any, places: Indices) -> Any:
    """Of a vector or a square matrix. Anything else, such as a scheme's name, holds for each part."""
    if not isinstance(whole, np.ndarray) or len(places) == len(whole):
        return whole
    return whole[np.ix_(*[places] * whole.ndim)]


def _spread(part: Any, places: Indices, count: int) -> Any:
    """The inverse of ``_part``, with zeros in the other places."""
    if part is None or len(places) == count:
        return part
    whole = np.zeros((count,) * part.ndim)
    whole[np.ix_(*[places] * part.ndim)] = part
    return whole
