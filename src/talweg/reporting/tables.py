"""The tables of a result: its estimates, its fit, and their sensitivity to fixed values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from talweg.records import MomentFit
from talweg.reporting import notes, uncertainty
from talweg.reporting.cells import Name, Number, enclosed, interval, number
from talweg.reporting.digits import aligned, places_for, places_with_error, shown
from talweg.reporting.entries import Entry, entries, fixed_numbers, worst_case
from talweg.reporting.notes import inference_of, paragraph
from talweg.reporting.table import Table

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_MOMENTS = 500
UNTARGETED, EXACT = "†", "‡"
_MEANINGS = {UNTARGETED: "† Not targeted.", EXACT: "‡ Required to hold exactly, and not weighted.", "": ""}
_REMARKS = {UNTARGETED: "not targeted", EXACT: "exact", "": ""}
_BOUND_DIGITS = 8


def places_of(entry: Entry) -> int | None:
    """An estimate on a bound has the bound's digits. One inside its bounds must not look as if it were on one."""
    if entry.value in entry.bounds:
        digits = Decimal(shown(entry.value, _BOUND_DIGITS)).normalize().as_tuple().digits
        return places_for(entry.value, max(2, len(digits)))
    need = places_with_error(entry.value, entry.se, 4 if entry.se > 0 else 6)
    if need is None:
        return None
    apart = places_for(min(entry.value - entry.bounds[0], entry.bounds[1] - entry.value), 1)
    return need if apart is None else min(max(need, apart), need + 6)


def estimates(result: Result) -> Table:
    free, title = entries(result), "Posterior mode" if notes.has_priors(result) else "Estimate"
    rows = [
        {
            "Parameter": entry.title,
            title: number(entry.value, places),
            "Std. error": enclosed(entry.se, places),
            "Worst case": enclosed(entry.worst_case, places, "[]"),
            "95% interval": interval(entry.interval, places),
            "Profile interval": interval(entry.profile, places),
            "Bounds": _bounds(*entry.bounds),
            "Note": entry.remark,
        }
        for entry, places in zip(free, aligned(map(places_of, free)), strict=True)
    ]
    remarks = paragraph(
        notes.posterior_mode(result),
        uncertainty.sentence(result, ", in parentheses,"),
        uncertainty.intervals(result),
        uncertainty.WORST_CASE * bool(worst_case(result)),
        uncertainty.profiles(result),
        "A question mark is an end that was not found." * any("?" in row["Profile interval"] for row in rows),
        *uncertainty.missing(result),
        notes.concentrated(result),
        *uncertainty.of_the_fit(result),
    )
    rows += (dict(zip(("Parameter", title, "Std. error"), _fixed(e), strict=True)) for e in fixed_numbers(result))

    def data() -> Iterator[Sequence[Any]]:
        kind, keys = uncertainty.kind(result), "parameter estimate se ci_lower ci_upper lower_bound upper_bound note"
        yield f"{keys} worst_case_se profile_lower profile_upper se_kind".split()
        yield from (
            (e.name, e.value, e.se, *e.interval, *e.bounds, e.remark, e.worst_case, *e.profile, kind) for e in free
        )

    panels, dispensable = {len(free): "Fixed parameters"}, ("95% interval", "Bounds")
    return Table.of(rows, remarks, panels=panels, data=data, dispensable=dispensable)


def _bounds(lower: float, upper: float) -> str:
    return "" if math.isnan(lower) else Number(f"[{shown(lower, _BOUND_DIGITS)}, {shown(upper, _BOUND_DIGITS)}]")


def _fixed(entry: Entry) -> tuple[str, str, str]:
    if not entry.se > 0:
        return entry.title, Number(shown(entry.value)), ""
    places = places_with_error(float(entry.value), entry.se, 3) or 0
    return entry.title, number(float(entry.value), places), enclosed(entry.se, places)


def fixed_sensitivity(result: Result) -> Table:
    """How each estimate moves with each fixed value that has a standard error (Jørgensen, 2023)."""
    found, values = inference_of(result), {entry.name: entry.value for entry in fixed_numbers(result)}
    records = [
        (
            e.title,
            Name(name),
            slope,
            slope * values.get(name, math.nan) / (e.value or math.nan),
            slope * found.fixed_se[name],
        )
        for e in entries(result)
        for name, slope in found.fixed_sensitivity.get(e.name, {}).items()
        if math.isfinite(slope)
    ]
    titles = ("Parameter", "Fixed value", "Derivative", "Elasticity", "Move for one s.e.")
    rows = [(name, fixed, *(Number(shown(figure, 3)) for figure in figures)) for name, fixed, *figures in records]
    return Table.of(
        [dict(zip(titles, row, strict=True)) for row in rows],
        "How each estimate changes with a fixed value, to first order, and when that rises by its standard error.",
        data=lambda: [("parameter", "fixed", "derivative", "elasticity", "move"), *records],
    )


def mark(fit: MomentFit) -> str:
    return UNTARGETED if not fit.targeted else EXACT if fit.exact else ""


def marks(fits: Iterable[MomentFit]) -> str:
    """What their marks mean."""
    return paragraph(*(_MEANINGS[sign] for sign in sorted(set(map(mark, fits)))))


def gap_in_errors(fit: MomentFit) -> float:
    return (fit.model - fit.target) / fit.se if fit.se > 0 else math.nan


def _miss(fit: MomentFit) -> float:
    """How badly a moment is missed: in standard errors, or else as a share of its size."""
    gap = abs(fit.model - fit.target)
    if not 0 < gap < math.inf:
        return 0.0
    return gap / (fit.se if fit.se > 0 else max(abs(fit.target), abs(fit.model)))


def moment_places(fit: MomentFit) -> int | None:
    """A target is its row's scale, so that a gap which is only rounding error reads as zero."""
    if math.isnan(fit.target):
        return places_with_error(fit.model, fit.model_se)
    if fit.se > 0 or fit.target:
        return places_with_error(fit.target, fit.se)
    return places_for(fit.model, 3) if abs(fit.model) > 1e-6 else None


def moments(result: Result, most: int = MAX_MOMENTS) -> Table:
    """A reader gets the ``most`` that fit worst, in their own order."""
    worst = sorted(enumerate(result.moments), key=lambda pair: -_miss(pair[1]))[:most]
    fits, kind = [fit for _, fit in sorted(worst)], uncertainty.kind(result)
    if notes.is_gmm(result):
        row, noun, errors = _condition, "conditions", [fit.se for fit in fits]
        source = uncertainty.of_conditions(result)
    else:
        row, noun, errors = _moment, "moments", [fit.model_se for fit in fits]
        source = kind and f"The model's standard errors follow from those of the estimates ({kind})."
    remarks = paragraph(
        marks(fits),
        f"These {most} of the {len(result.moments):,} {noun} fit worst." if result.moments[most:] else "",
        source if any(map(math.isfinite, errors)) else "",
        *uncertainty.of_the_fit(result),
    )

    def data() -> Iterator[Sequence[Any]]:
        yield "moment", "target", "se", "model", "gap", "t", "note", "model_se", "se_kind"
        yield from (
            (f.name, f.target, f.se, f.model, f.model - f.target, gap_in_errors(f), _REMARKS[mark(f)], f.model_se, kind)
            for f in result.moments
        )

    needs_gaps = not all(fit.se > 0 or math.isnan(fit.target) for fit in fits)
    rows = list(map(row, fits, aligned(map(moment_places, fits))))
    return Table.of(rows, remarks, data=data, dispensable=() if needs_gaps else ("Gap",))


def _title(fit: MomentFit) -> Name:
    return Name(fit.name + mark(fit), fit.label and fit.label + mark(fit))


def _moment(fit: MomentFit, places: int) -> dict[str, str]:
    return {
        "Moment": _title(fit),
        "Target": number(fit.target, places),
        "Std. error": enclosed(fit.se, places),
        "Model": number(fit.model, places),
        "Model s.e.": enclosed(fit.model_se, places),
        "Gap": number(fit.model - fit.target, places),
        "Gap / s.e.": number(gap_in_errors(fit), 2),
    }


def _condition(fit: MomentFit, places: int) -> dict[str, str]:
    return {
        "Condition": _title(fit),
        "Mean": number(fit.model, places),
        "Std. error": enclosed(fit.se, places),
        "Mean / s.e.": number(gap_in_errors(fit), 2),
    }
