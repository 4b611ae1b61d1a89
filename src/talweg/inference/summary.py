"""Findings by name and in words, as a result holds them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from talweg.arrays import Array
from talweg.errors import listing
from talweg.inference.findings import Findings, Quoted
from talweg.inference.intervals import LEVEL, quantile
from talweg.kinds import TEXTBOOK
from talweg.problem import Problem
from talweg.records import Check, Inference


def inference(
    problem: Problem, row: Array, quoted: Quoted | None, notes: Mapping[str, str], targets: Sequence[str], caveat: str
) -> Inference:
    """``row`` has all that are estimated. A parameter with a note gets NaN throughout."""
    order, unknown, uncertain = problem.concentration.order, np.full(row.size, math.nan), problem.uncertain
    places = {parameter.name: int(order[columns.start]) for parameter, columns in problem.estimated}
    method, nothing = problem.settings.errors or TEXTBOOK[problem.reading.kind], np.outer(unknown, unknown)
    quoted = quoted or Quoted(method, {method: unknown}, nothing, unknown, nothing)

    def named(values: Array) -> dict[str, float]:
        return {name: math.nan if name in notes else float(values[place]) for name, place in places.items()}

    def table(matrix: Array) -> dict[str, dict[str, float]]:
        return {name: named(unknown if name in notes else matrix[place]) for name, place in places.items()}

    margin, joined = quoted.errors[quoted.method] * quantile(quoted.degrees), row[order.argsort()]
    lower, upper, slopes = named(joined - margin), named(joined + margin), quoted.sensitivity
    values = [] if quoted.method == "without_fixed" else list(uncertain.entries)
    pulls = {name: named(unknown if quoted.responses is None else quoted.responses[i]) for i, name in enumerate(values)}
    freedom = named(quoted.degrees) | dict(zip(values, uncertain.degrees, strict=False))
    return Inference(
        method=quoted.method,
        standard_errors={kind: named(values) for kind, values in quoted.errors.items()},
        covariance=table(quoted.covariance),
        intervals={name: (lower[name], upper[name]) for name in places},
        notes={name: notes[name] for name in places if name in notes},
        j_statistic=quoted.j_test[0],
        j_degrees=quoted.j_test[1],
        j_pvalue=quoted.j_test[2],
        sensitivity={
            name: dict.fromkeys(targets, math.nan)
            if name in notes or slopes is None
            else dict(zip(targets, slopes[place].tolist(), strict=True))
            for name, place in places.items()
            if targets
        },
        fixed_se=uncertain.errors if values else {},
        fixed_sensitivity={name: {value: pulls[value][name] for value in values} for name in places if values},
        caveat=caveat if len(notes) < len(places) else "",
        degrees={name: degrees for name, degrees in freedom.items() if degrees < math.inf},
        inverse_hessian=table(quoted.inverse_hessian),
        fixed_covariance=uncertain.correlated if values else {},
        simulation=quoted.simulation,
    )


def checks(
    found: Inference, lacking: Mapping[str, str], findings: Findings | None, quoted: Quoted | None
) -> list[Check]:
    gap = findings.disagreement if findings else math.nan
    message = f"The standard errors at two step sizes agree to within {max(gap, 0.001):.1%}."
    if findings and math.isnan(gap):
        message = "The standard errors come from the regression that averaged the noise out, and allow for that noise."
    rough = bool(findings and (findings.regressed or findings.doubts)) or bool(quoted and quoted.doubts)
    if lacking:
        names = {note: [name for name in lacking if lacking[name] == note] for note in lacking.values()}
        message = " ".join(f"No standard error for {listing(group)}: {note}." for note, group in names.items())
    message = found.caveat if rough and not lacking else f"{message} {found.caveat}".strip()
    nothing_to_say = not lacking and len(found.notes) == len(found.intervals)
    made = [] if nothing_to_say else [Check("standard_errors", not lacking and not rough, gap, message)]
    if quoted and quoted.rivals:
        rivals = listing(f"{name} = {value:.0f}" for name, value in quoted.rivals.items())
        message = f"The data cannot reject {rivals}. The other standard errors allow for that, but only roughly."
        made.append(Check("integers", False, len(quoted.rivals), message))
    if found.j_degrees:
        fits = found.j_pvalue >= 1 - LEVEL
        degrees = f"{found.j_degrees} degree{'s' * (found.j_degrees != 1)}"
        message = f"J = {found.j_statistic:.3g} on {degrees} of freedom (p = {found.j_pvalue:.2g}): "
        message += "sampling error can explain the gaps that remain." if fits else _REJECTED
        made.append(Check("j_test", fits, found.j_pvalue, message))
    return made


_REJECTED = (
    "the gaps that remain are too large for sampling error. See which moments the model misses; "
    "the standard errors assume that it is right."
)
