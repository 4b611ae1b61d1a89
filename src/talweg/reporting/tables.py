"""The tables of a result."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from talweg.records import MomentFit, StageRun
from talweg.reporting import notes, uncertainty
from talweg.reporting.digits import (
    aligned,
    is_number,
    places_for,
    places_with_error,
    rounded,
    rounded_error,
    shown,
    shown_value,
    told_apart,
)
from talweg.reporting.entries import Entry, entries, fixed_numbers, flat
from talweg.reporting.table import Column, Name, Number, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_OPTIMA, MAX_OPTIMUM_COLUMNS, MAX_MOMENTS = 10, 6, 500
UNTARGETED, EXACT = "†", "‡"
MARKS = {UNTARGETED: "† Not targeted.", EXACT: "‡ Required to hold exactly, and not weighted."}
NO_INTERVAL = (math.nan, math.nan)


def number(value: Any, places: int) -> str:
    """A cell for a parameter's value, which may be a category."""
    if isinstance(value, float):
        return Number(rounded(value, places))
    return Number(value) if is_number(value) else shown(value)


def enclosed(error: float, places: int, brackets: str = "()") -> Number:
    return Number(brackets[0] + rounded_error(error, places) + brackets[1] if math.isfinite(error) else "")


def interval(ends: Sequence[float], places: int) -> Number:
    """An end that is not known is a question mark."""
    if all(map(math.isnan, ends)):
        return Number("")
    return Number(f"[{', '.join(rounded(end, places) or '?' for end in ends)}]")


def places_of(entry: Entry) -> int | None:
    """An estimate inside its bounds must not look as if it were on one."""
    if entry.value in (entry.lower, entry.upper):
        return next(
            places_for(entry.value, n) for n in range(2, 9) if float(f"{entry.value:.{n}g}") == entry.value or n == 8
        )
    need = places_with_error(entry.value, entry.se, 4 if entry.se > 0 else 6)
    if need is None:
        return None
    room = min(entry.value - entry.lower, entry.upper - entry.value)
    return max(need, min(places_for(room, 1) or need, need + 6)) if room < 10.0**-need else need


def estimates(result: Result) -> Table:
    rows, inference = entries(result), result.inference
    places, worst = aligned(map(places_of, rows)), uncertainty.worst_case(result)
    usual, profiled = (inference.intervals, inference.profile_intervals) if inference else ({}, {})
    fixed, uncertain = fixed_numbers(result), inference.fixed_se if inference else {}
    pairs, blank = list(zip(rows, places, strict=True)), [""] * len(fixed)
    given = [_fixed_cells(value, uncertain.get(name, math.nan)) for name, value in fixed.items()]
    errors = [enclosed(row.se, n) for row, n in pairs] + [error for _, error in given]
    title = "Posterior mode" if notes.has_priors(result) else "Estimate"
    columns = [
        Column("", "Parameter", [*(row.title for row in rows), *map(Name, fixed)]),
        Column("", title, [number(row.value, n) for row, n in pairs] + [value for value, _ in given]),
        Column("", "Std. error", errors),
        Column("", "Worst case", [enclosed(worst.get(row.name, math.nan), n, "[]") for row, n in pairs] + blank),
        Column(
            "",
            "95% interval",
            [interval(usual.get(row.name, NO_INTERVAL), n) for row, n in pairs] + blank,
            dispensable=True,
        ),
        Column("", "Profile interval", [interval(profiled.get(row.name, NO_INTERVAL), n) for row, n in pairs] + blank),
        Column("", "Bounds", [*map(_bounds, rows), *blank], dispensable=True),
        Column("", "Note", [row.remark for row in rows] + blank),
    ]
    lines = [
        notes.posterior_mode(result),
        uncertainty.sentence(result, ", in parentheses,"),
        uncertainty.intervals(result),
        uncertainty.WORST_CASE * bool(worst),
        uncertainty.PROFILE * bool(profiled),
        "A question mark is an end that was not found." * any("?" in text for text in columns[5].texts),
        *uncertainty.missing(result),
        notes.concentrated(result),
        notes.weights(result),
        uncertainty.simulation(result),
        notes.j_test(result),
    ]
    panels = {len(rows): "Fixed parameters"} if fixed else {}
    return Table(columns, list(filter(None, lines)), panels, functools.partial(_estimates_in_full, result, rows))


def _fixed_cells(value: float, error: float) -> tuple[Number, Number]:
    if not error > 0:
        return Number(shown(value)), Number("")
    places = places_with_error(float(value), error, 3) or 0
    return Number(rounded(value, places)), enclosed(error, places)


def _bounds(row: Entry) -> Number:
    return Number("" if math.isnan(row.lower) else f"[{shown(row.lower, 8)}, {shown(row.upper, 8)}]")


def _estimates_in_full(result: Result, rows: list[Entry]) -> list[Column]:
    found, worst = result.inference, uncertainty.worst_case(result)
    usual, profiled = (found.intervals, found.profile_intervals) if found else ({}, {})
    kind, keys = uncertainty.kind(result), "parameter estimate se ci_lower ci_upper lower_bound upper_bound note"
    records = [
        (
            *(row.name, row.value, row.se, *usual.get(row.name, NO_INTERVAL), row.lower, row.upper, row.remark),
            *(worst.get(row.name, math.nan), *profiled.get(row.name, NO_INTERVAL), kind),
        )
        for row in rows
    ]
    return in_columns(f"{keys} worst_case_se profile_lower profile_upper se_kind".split(), records)


def in_columns(keys: Sequence[str], records: Sequence[Sequence[Any]]) -> list[Column]:
    return [Column(key, key, [record[place] for record in records]) for place, key in enumerate(keys)]


def estimates_markdown(result: Result) -> str:
    return estimates(result).markdown()


def fixed_sensitivity(result: Result) -> Table:
    """How each estimate moves with each fixed value that has a standard error (Jørgensen, 2023)."""
    found, values, records = result.inference, fixed_numbers(result), []
    rows = {row.name: row for row in entries(result)}
    sensitivity, errors = (found.fixed_sensitivity, found.fixed_se) if found else ({}, {})
    for name, slopes in sensitivity.items():
        for fixed, slope in slopes.items():
            if math.isfinite(slope):
                elasticity = slope * values.get(fixed, math.nan) / (rows[name].value or math.nan)
                records.append((rows[name].title, Name(fixed), slope, elasticity, slope * errors[fixed]))
    keys = ("parameter", "fixed", "derivative", "elasticity", "move")
    titles = ("Parameter", "Fixed value", "Derivative", "Elasticity", "Move for one s.e.")
    figures = functools.partial(shown, digits=3)
    columns = [Column(key, titles[i], [record[i] for record in records], figures) for i, key in enumerate(keys)]
    meaning = "How each estimate changes with a fixed value, to first order, and when that rises by its standard error."
    return Table(columns, [meaning])


def mark(fit: MomentFit) -> str:
    return UNTARGETED if not fit.targeted else EXACT if fit.exact else ""


def gap_in_errors(fit: MomentFit) -> float:
    return (fit.model - fit.target) / fit.se if fit.se > 0 else math.nan


def miss(fit: MomentFit) -> float:
    """How badly a moment is missed: in standard errors, or else as a share of its size."""
    size = fit.se if fit.se > 0 else max(abs(fit.target), abs(fit.model))
    return abs(fit.model - fit.target) / size if size > 0 and math.isfinite(fit.model - fit.target) else 0.0


def worst_fits(fits: Sequence[MomentFit], most: int) -> list[MomentFit]:
    """In their own order."""
    return [fits[place] for place in sorted(sorted(range(len(fits)), key=lambda place: -miss(fits[place]))[:most])]


def moment_places(fits: Iterable[MomentFit]) -> list[int]:
    """A target is its row's scale, so that a gap which is only rounding error reads as zero."""

    def need(fit: MomentFit) -> int | None:
        if math.isnan(fit.target):
            return places_with_error(fit.model, fit.model_se)
        if fit.se > 0 or fit.target:
            return places_with_error(fit.target, fit.se)
        return places_for(fit.model, 3) if abs(fit.model) > 1e-6 else None

    return aligned(map(need, fits))


def moments(result: Result, most: int = MAX_MOMENTS) -> Table:
    fits = worst_fits(result.moments, most)
    pairs = list(zip(fits, moment_places(fits), strict=True))
    titles = [Name(fit.name + mark(fit), fit.label and fit.label + _latex_mark(fit)) for fit in fits]
    in_errors = [Number(rounded(gap_in_errors(fit), 2)) for fit in fits]
    needs_gaps = not all(fit.se > 0 or math.isnan(fit.target) for fit in fits)
    models, errors = [number(fit.model, n) for fit, n in pairs], [enclosed(fit.se, n) for fit, n in pairs]
    model_errors, kind = [enclosed(fit.model_se, n) for fit, n in pairs], uncertainty.kind(result)
    columns = [
        Column("", "Moment", titles),
        Column("", "Target", [number(fit.target, n) for fit, n in pairs]),
        Column("", "Std. error", errors),
        Column("", "Model", models),
        Column("", "Model s.e.", model_errors),
        Column("", "Gap", [number(fit.model - fit.target, n) for fit, n in pairs], dispensable=not needs_gaps),
        Column("", "Gap / s.e.", in_errors),
    ]
    lines = [text for sign, text in MARKS.items() if sign in map(mark, fits)]
    if len(fits) < len(result.moments):
        noun = "conditions" if notes.is_gmm(result) else "moments"
        lines.append(f"These {len(fits)} of the {len(result.moments):,} {noun} fit worst.")
    if notes.is_gmm(result):
        columns = [Column("", "Condition", titles), Column("", "Mean", models), Column("", "Std. error", errors)]
        columns.append(Column("", "Mean / s.e.", in_errors))
        lines += [uncertainty.of_conditions(result)] * any(errors)
    elif kind and any(model_errors):
        lines.append(f"The model's standard errors follow from those of the estimates ({kind}).")
    lines += filter(None, [notes.weights(result), uncertainty.simulation(result), notes.j_test(result)])
    return Table(columns, lines, data=functools.partial(_moments_in_full, result.moments, kind))


def _latex_mark(fit: MomentFit) -> str:
    return {UNTARGETED: r"\dag{}", EXACT: r"\ddag{}"}.get(mark(fit), "")


def _moments_in_full(fits: list[MomentFit], kind: str) -> list[Column]:
    remarks = {UNTARGETED: "not targeted", EXACT: "exact", "": ""}
    records = [
        (f.name, f.target, f.se, f.model, f.model - f.target, gap_in_errors(f), remarks[mark(f)], f.model_se, kind)
        for f in fits
    ]
    return in_columns(["moment", "target", "se", "model", "gap", "t", "note", "model_se", "se_kind"], records)


def optima(result: Result) -> Table:
    """The best optima, with the parameters in which they differ most."""
    best = result.optima[:MAX_OPTIMA]
    estimate, *points = flat(result, result.params, *(optimum.params for optimum in best))
    cells = {name: [point[name] for point in points] for name in estimate}
    telling = _telling(cells)
    # Points that lie very close together are told apart by whatever digit it takes.
    for rounding in (1e-6, 1e-9, 1e-12):
        texts = {name: told_apart(cells[name], rounding=rounding) for name in cells if name in telling}
        if len(set(zip(*texts.values(), strict=True))) == len(best):
            break
    columns = [
        Column("rank", "Rank", range(1, len(best) + 1)),
        Column("value", "Value", [optimum.fun for optimum in best], shown_value),
        Column("hits", "Starts", [optimum.hits for optimum in best]),
        *(Column(name, name, list(map(as_cell, cells[name], column))) for name, column in texts.items()),
    ]
    lines = [f"The best {len(best)} of {len(result.optima)} are listed."] if len(result.optima) > len(best) else []
    if len(cells) > len(telling):
        lines.append(f"Of the {len(cells)} parameters, these {len(telling)} differ most.")
    return Table(columns, lines)


def as_cell(value: Any, text: str) -> str:
    return Number(text) if is_number(value) else text


def _telling(cells: dict[str, list[Any]]) -> list[str]:
    """First those that tell apart the points which look alike so far, then those that vary most."""
    chosen: list[str] = []
    looks = {name: told_apart(values) for name, values in cells.items()}

    def merit(name: str) -> tuple[int, float]:
        return len(set(zip(*(looks[other] for other in (*chosen, name)), strict=True))), _variety(cells[name])

    for _ in range(min(len(cells), MAX_OPTIMUM_COLUMNS)):
        chosen.append(max((name for name in cells if name not in chosen), key=merit))
    return chosen


def _variety(values: list[Any]) -> float:
    if not values or not all(map(is_number, values)):
        return len(set(map(shown, values))) - 1
    return float((max(values) - min(values)) / (max(map(abs, values)) or 1))


def stages(result: Result) -> Table:
    """Each kind of stage over all rounds. The trial run and the checks take the rest of the calls."""
    runs: dict[str, list[StageRun]] = defaultdict(list)
    for stage in result.stages:
        runs[stage.name].append(stage)
    pick = max if result.settings["maximize"] else min
    best = [pick((run.fun for run in same if not math.isnan(run.fun)), default=math.nan) for same in runs.values()]
    if notes.is_reweighted(result):
        lowest = result.history.groupby("stage", observed=True)["value"].min()
        best = [float(lowest.get(name, math.nan)) for name in runs]
    calls = [sum(run.nfev for run in same) for same in runs.values()]
    columns = [
        Column("stage", "Stage", [*(stage_title(result, name) for name in runs), "trial run and checks"]),
        Column("methods", "Methods", [*(", ".join(methods(result, name)) for name in runs), ""]),
        Column("calls", "Calls", [*calls, result.nfev - sum(calls)], "{:,}".format),
        Column("best", "Best value", [*best, math.nan], shown_value),
    ]
    return Table(columns, ["All values are under the last step's weights."] * notes.is_reweighted(result))


def stage_title(result: Result, stage: str) -> str:
    """A stage that only swept the coordinates is not called annealing."""
    return "sweep" if stage == "anneal" and methods(result, stage) == ["sweep"] else stage


def methods(result: Result, stage: str) -> list[str]:
    """The methods that a stage used, in the order of their first use."""
    used = (method for run in result.stages if run.name == stage for method in run.method.split(" + "))
    return [method for method in dict.fromkeys(used) if method]
