"""Several results in one table, a column each, as a paper shows its specifications."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from talweg.errors import InputError, brief
from talweg.records import MomentFit
from talweg.reporting import notes, prose, tables
from talweg.reporting.digits import aligned, rounded, shown, told_apart
from talweg.reporting.entries import Entry, entries, fixed_numbers
from talweg.reporting.outcomes import BASELINE
from talweg.reporting.table import Column, Lines, Name, Number, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_MOMENTS = 40  # for a reader; CSV has them all
_Row = tuple[str, Sequence[Any], Any]  # its name, each result's cell, and the data's
_MARKS = {"on a bound": "*", "not identified": "§"}


def table(results: Mapping[str, Result], format: Literal["markdown", "latex", "csv"] = "markdown") -> str:
    """Results side by side, a column each: ``table({"Baseline": a, "No young": b}, "latex")``. LaTeX needs booktabs."""
    example = "give results by name, as in {'Baseline': a, 'No young': b}"
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"results: found {brief(results)}; {example}")
    for name, result in results.items():
        if not hasattr(result, "inference"):
            raise InputError(f"results[{name!r}]: found {brief(result)}; {example}, and open a folder with talweg.load")
    return side_by_side({str(name): result for name, result in results.items()}).form(format)


def specifications(baseline: Result) -> Table | None:
    """The table of a config's specifications, if this result is their baseline."""
    named = {name: outcome.result for name, outcome in baseline._specifications.items() if outcome.result}
    return side_by_side({BASELINE: baseline} | named) if named else None


def side_by_side(named: Mapping[str, Result]) -> Table:
    results = list(named.values())
    estimates = _by_name([{entry.name: entry for entry in entries(result)} for result in results])
    fixed = _by_name([fixed_numbers(result) for result in results])
    fits = _by_name([{fit.name: fit for fit in result.moments} for result in results])
    shown_fits = fits if len(fits) <= MAX_MOMENTS else {}
    panels = {
        "Estimates": list(_estimates(estimates, results)),
        "Fixed parameters": list(_fixed(fixed, results)),
        "Moments": list(_moments(shown_fits)),
        "": [row for row in _statistics(results) if any(row[1])],
    }
    rows: list[_Row] = []
    headings = {}
    for heading, panel in panels.items():
        if panel:
            headings[len(rows)] = heading
            rows += panel
    columns = [
        Column("", "", [row[0] for row in rows]),
        *(Column("", name, [row[1][place] for row in rows]) for place, name in enumerate(named)),
        Column("", "Data", [row[2] for row in rows]),
    ]
    marks = _marks(estimates, shown_fits)
    if fits and not shown_fits:
        marks.append(f"The fit of the {len(fits):,} moments is not shown.")
    data = functools.partial(_in_full, named, estimates, fixed, fits)
    return Table(columns, [*_notes(named), *marks], headings, data)


def _by_name(columns: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Every name that any result has, with None where one lacks it."""
    names = dict.fromkeys(name for column in columns for name in column)
    return {name: [column.get(name) for column in columns] for name in names}


def _title(name: str, row: Sequence[Entry | MomentFit | None]) -> Name:
    return Name(name, next((item.label for item in row if item and item.label), None))


def _estimates(rows: dict[str, list[Entry | None]], results: list[Result]) -> Iterator[_Row]:
    places = aligned(_places([entry for entry in row if entry]) for row in rows.values())
    worst = [notes.worst_case(result) for result in results]
    profiled = [result.inference.profile_intervals if result.inference else {} for result in results]
    for (name, row), n in zip(rows.items(), places, strict=True):
        cells = []
        for entry, errors, intervals in zip(row, worst, profiled, strict=True):
            if entry is None:
                cells.append(Lines())
                continue
            value = tables.as_cell(entry.value, tables.number(entry.value, n) + _MARKS.get(entry.remark, ""))
            below = "fixed" if entry.is_fixed else tables.enclosed(entry.se, n)
            widest = tables.enclosed(errors.get(name, math.nan), n, "[]")
            cells.append(Lines([value, below, widest, tables.interval(intervals.get(name, tables.NO_INTERVAL), n)]))
        yield _title(name, row), cells, ""


def _places(row: list[Entry]) -> int | None:
    """The first column with a standard error leads, unless another needs far more."""
    led = [entry for entry in row if entry.se > 0 or entry.on_a_bound] if any(e.se > 0 for e in row) else row
    needs = [need for need in map(tables.places_of, sorted(led, key=lambda e: e.on_a_bound)) if need is not None]
    return max(needs[0], max(needs) - 1) if needs else None


def _fixed(rows: dict[str, list[float | None]], results: list[Result]) -> Iterator[_Row]:
    errors = [result.inference.fixed_se if result.inference else {} for result in results]
    for name, row in rows.items():
        texts = [shown(value) for value in row]
        texts = texts if len(set(texts)) == len(set(row)) else told_apart(row, rounding=0)
        cells = [
            Lines() if value is None else Lines([Number(text), Number(f"({shown(se[name], 3)})" if name in se else "")])
            for value, text, se in zip(row, texts, errors, strict=True)
        ]
        yield Name(name), cells, ""


def _moments(rows: dict[str, list[MomentFit | None]]) -> Iterator[_Row]:
    """The data have a column where all results share them, and else a row."""
    present = [[fit for fit in row if fit] for row in rows.values()]
    aimed = [[fit for fit in fits if not math.isnan(fit.target)] for fits in present]
    places = tables.moment_places((some or fits)[0] for some, fits in zip(aimed, present, strict=True))
    for (name, row), aims, n in zip(rows.items(), aimed, places, strict=True):
        cells = [_with_error(fit.model, fit.model_se, n, tables.mark(fit)) if fit else Lines() for fit in row]
        data = {_with_error(fit.target, fit.se, n) for fit in aims}
        yield _title(name, row), cells, next(iter(data)) if len(data) == 1 else ""
        if len(data) > 1:
            yield "in the data", [_with_error(fit.target, fit.se, n) if fit else Lines() for fit in row], ""


def _with_error(value: float, error: float, places: int, mark: str = "") -> Lines:
    return Lines([Number(rounded(value, places) + mark * math.isfinite(value)), tables.enclosed(error, places)])


def _j_test(result: Result) -> tuple[float, float, float]:
    found = result.inference
    tested = found and math.isfinite(found.j_pvalue)
    return (found.j_statistic, found.j_degrees, found.j_pvalue) if found and tested else (math.nan,) * 3


def _targeted(result: Result) -> float:
    return sum(fit.targeted for fit in result.moments) or math.nan


def _statistics(results: list[Result]) -> Iterator[_Row]:
    yield "Targeted moments", [Number(shown(_targeted(result))) for result in results], ""
    yield "Weights", [notes.scheme_in_a_word(result) for result in results], ""
    tests = [_j_test(result) for result in results]
    if not all(degrees > 0 for _, degrees, _ in tests):
        names = {notes.objective(result) for result in results if result.settings["kind"] == "likelihood"}
        title = names.pop().capitalize() if len(names) == 1 and not any(r.moments for r in results) else "Objective"
        yield title, [Number(rounded(r.fun, 2) if abs(r.fun) >= 10 else shown(r.fun, 4)) for r in results], ""
    yield Name("J", "$J$"), [Number(rounded(statistic, 2)) for statistic, _, _ in tests], ""
    yield "Degrees of freedom", [Number(shown(degrees)) for _, degrees, _ in tests], ""
    yield Name("p-value", "$p$-value"), [Number("<0.001" if p < 0.001 else rounded(p, 3)) for _, _, p in tests], ""


def _notes(named: Mapping[str, Result]) -> Iterator[str]:
    errors = functools.partial(notes.standard_errors, where=", in parentheses,")
    sentences: list[Callable[[Result], str]] = [errors, notes.weights, notes.simulation, prose.reservation]
    for sentence in sentences:
        columns: dict[str, list[str]] = {}
        for name, result in named.items():
            columns.setdefault(sentence(result), []).append(name)
        for text, names in columns.items():
            if text:
                yield text if len(names) == len(named) else f"{notes.joined(names)}: {text[0].lower()}{text[1:]}"
    if any(map(notes.worst_case, named.values())):
        yield notes.WORST_CASE
    if any(result.inference and result.inference.profile_intervals for result in named.values()):
        yield "Pairs in brackets are 95% intervals that invert the profile of the objective."
    if any(degrees > 0 for _, degrees, _ in map(_j_test, named.values())):
        yield "J tests the over-identifying restrictions."


def _marks(estimates: dict[str, list[Entry | None]], fits: dict[str, list[MomentFit | None]]) -> list[str]:
    remarks = {entry.remark for row in estimates.values() for entry in row if entry}
    signs = {tables.mark(fit) for row in fits.values() for fit in row if fit}
    return [
        *(f"{sign} {remark.capitalize()}." for remark, sign in _MARKS.items() if remark in remarks),
        *(text for sign, text in tables.MARKS.items() if sign in signs),
    ]


def _in_full(
    named: Mapping[str, Result],
    estimates: dict[str, list[Entry | None]],
    fixed: dict[str, list[float | None]],
    fits: dict[str, list[MomentFit | None]],
) -> list[Column]:
    """A row for each figure that any result has: its panel, whose it is, and what it is."""
    results, records = list(named.values()), []

    def add(panel: str, name: str, statistics: Sequence[str], cells: list[Sequence[Any] | None]) -> None:
        for place, statistic in enumerate(statistics):
            row = [math.nan if cell is None else cell[place] for cell in cells]
            if any(map(shown, row)):
                records.append((panel, name, statistic, *row))

    worst = [notes.worst_case(result) for result in results]
    profiled = [result.inference.profile_intervals if result.inference else {} for result in results]
    for name, row in estimates.items():
        cells: list[Sequence[Any] | None] = [
            e and (e.value, e.se, errors.get(name, math.nan), *ends.get(name, tables.NO_INTERVAL), e.remark)
            for e, errors, ends in zip(row, worst, profiled, strict=True)
        ]
        add("parameter", name, ("estimate", "se", "worst_case_se", "profile_lower", "profile_upper", "note"), cells)
    uncertain = [result.inference.fixed_se if result.inference else {} for result in results]
    for name, values in fixed.items():
        cells = [None if v is None else (v, se.get(name, math.nan)) for v, se in zip(values, uncertain, strict=True)]
        add("fixed", name, ("value", "se"), cells)
    for name, some in fits.items():
        cells = [(f.model, f.model_se, f.target, f.se, int(f.targeted)) if f else None for f in some]
        add("moment", name, ("model", "model_se", "target", "se", "targeted"), cells)
    statistics = ("objective", "weights", "j", "j_degrees", "j_pvalue", "verdict", "calls")
    add("fit", "", statistics, [(r.fun, notes.scheme(r), *_j_test(r), r.verdict, r.nfev) for r in results])
    return tables.in_columns(["panel", "name", "statistic", *named], records)
