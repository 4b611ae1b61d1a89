"""Findings by name and in words, as a result holds them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from talweg.analysis.inference.findings import Findings, deviations
from talweg.arrays import Array
from talweg.errors import listing
from talweg.records import Check, Inference
from talweg.space.parameters import Parameters

LEVEL = 0.95


def inference(
    method: str,
    parameters: Parameters,
    row: Array,
    findings: Findings | None,
    notes: Mapping[str, str],
    targets: Sequence[str],
    caveat: str,
    fixed_se: Mapping[str, float],
) -> Inference:
    """A parameter with a note gets NaN throughout."""
    places = {parameter.name: columns.start for parameter, columns in parameters}
    findings = findings or Findings({method: np.zeros((row.size, row.size))}, {}, math.nan, np.zeros(row.size))

    def named(values: Array) -> dict[str, float]:
        return {name: math.nan if name in notes else float(values[place]) for name, place in places.items()}

    degrees, tail = findings.degrees, (1 + LEVEL) / 2
    margin = findings.errors * (special.ndtri(tail) if degrees == math.inf else special.stdtrit(degrees, tail))
    lower, upper, unknown = named(row - margin), named(row + margin), np.full(row.size, math.nan)
    statistic, j_degrees = findings.j_test
    slopes = findings.sensitivity
    pulls = {name: named(findings.responses.get(name, unknown)) for name in fixed_se}
    quoted = next(iter(findings.covariances.values()))
    errors = {kind or method: deviations(matrix) for kind, matrix in findings.covariances.items()}
    errors |= {} if findings.worst_case is None else {"worst_case": findings.worst_case}
    return Inference(
        method=method,
        standard_errors={kind: named(values) for kind, values in errors.items()},
        covariance={name: named(unknown if name in notes else quoted[place]) for name, place in places.items()},
        intervals={name: (lower[name], upper[name]) for name in places},
        notes={name: notes[name] for name in places if name in notes},
        j_statistic=statistic,
        j_degrees=j_degrees,
        j_pvalue=float(special.chdtrc(j_degrees, statistic)) if j_degrees else math.nan,
        sensitivity={
            name: dict.fromkeys(targets, math.nan)
            if name in notes or slopes is None
            else dict(zip(targets, slopes[place].tolist(), strict=True))
            for name, place in places.items()
            if targets
        },
        fixed_se=dict(fixed_se),
        fixed_sensitivity={name: {value: pulls[value][name] for value in fixed_se} for name in places if fixed_se},
        caveat=caveat if len(notes) < len(places) else "",
    )


def checks(found: Inference, lacking: Mapping[str, str], findings: Findings | None) -> list[Check]:
    gap = findings.disagreement if findings else math.nan
    message = f"The standard errors at two step sizes agree to within {max(gap, 0.001):.1%}."
    if findings and math.isnan(gap):
        message = "The standard errors come from the regression that averaged the noise out, and allow for that noise."
    rough = bool(findings and (findings.regressed or findings.doubts))
    if lacking:
        names = {note: [name for name in lacking if lacking[name] == note] for note in lacking.values()}
        message = " ".join(f"No standard error for {listing(group)}: {note}." for note, group in names.items())
    message = found.caveat if rough and not lacking else f"{message} {found.caveat}".strip()
    nothing_to_say = not lacking and len(found.notes) == len(found.intervals)
    made = [] if nothing_to_say else [Check("standard_errors", not lacking and not rough, gap, message)]
    if findings and findings.rivals:
        rivals = listing(f"{name} = {value:.0f}" for name, value in findings.rivals.items())
        message = f"The data cannot reject {rivals}. The other standard errors allow for that, but only roughly."
        made.append(Check("integers", False, len(findings.rivals), message))
    if found.j_degrees:
        fits = found.j_pvalue >= 1 - LEVEL
        degrees = f"{found.j_degrees} degree{'s' * (found.j_degrees != 1)}"
        message = f"J = {found.j_statistic:.3g} on {degrees} of freedom (p = {found.j_pvalue:.2g}): "
        message += "sampling error can explain the gaps to the targets." if fits else _REJECTED
        made.append(Check("j_test", fits, found.j_pvalue, message))
    return made


_REJECTED = (
    "the gaps to the targets are too large for sampling error. See which moments the model misses; "
    "the standard errors assume that it is right."
)
