"""Several results in one table, a column each, as a paper shows its specifications."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from talweg.errors import InputError, brief
from talweg.records import MomentFit
from talweg.reporting import notes, prose, tables
from talweg.reporting.digits import aligned, rounded, shown, told_apart
from talweg.reporting.entries import Entry, entries, fixed_entry, fixed_values
from talweg.reporting.outcomes import BASELINE, Outcome
from talweg.reporting.table import Column, Lines, Name, Number, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_MOMENTS = 40  # for a reader; CSV has them all
_Row = tuple[str, Sequence[Any], Any]  # its name, each result's cell, and the data's


def table(results: Mapping[str, Result], format: Literal["markdown", "latex", "csv"] = "markdown") -> str:
    """Results side by side, a column each: ``table({"Baseline": a, "No young": b}, "latex")``. LaTeX needs booktabs."""
    example = "give results by name, as in {'Baseline': a, 'No young': b}"
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"results: found {brief(results)}; {example}")
    for name, result in results.items():
        if not hasattr(result, "inference"):
            raise InputError(f"results[{name!r}]: found {brief(result)}; {example}, and open a folder with talweg.load")
    return side_by_side({str(name): Outcome(r, stopped=r.stopped) for name, r in results.items()}).form(format)


def specifications(baseline: Result) -> Table | None:
    """The table of a config's specifications, if this result is their baseline."""
    if not baseline._specifications:
        return None
    return side_by_side({BASELINE: Outcome(baseline, stopped=baseline.stopped)} | baseline._specifications)


def side_by_side(outcomes: Mapping[str, Outcome]) -> Table:
    """One that has no result keeps its column, which says why."""
    named = {name: outcome.result for name, outcome in outcomes.items() if outcome.result}
    results = list(named.values())
    estimates = _with_fixed(_by_name([{entry.name: entry for entry in entries(r)} for r in results]), results)
    fixed = _by_name(list(map(fixed_values, results)))
    fits = _by_name([{fit.name: fit for fit in result.moments} for result in results])
    shown_fits = fits if len(fits) <= MAX_MOMENTS else {}
    estimated = {name for result in results for name in result.params}
    panels = {
        "Estimates": list(_estimates(estimates, results)),
        "Fixed parameters": list(_fixed({k: row for k, row in fixed.items() if k not in estimated}, results)),
        "Moments": list(_moments(shown_fits)),
        "": [row for row in _statistics(results) if any(row[1])],
    }
    rows: list[_Row] = []
    headings = {}
    for heading, panel in panels.items():
        if panel:
            headings[len(rows)] = heading
            rows += [(title, _spread(cells, outcomes, ""), data) for title, cells, data in panel]
    rows.append(("Verdict", [_verdict(outcome).replace("_", " ") for outcome in outcomes.values()], ""))
    if any(outcome.shortfall for outcome in outcomes.values()):
        rows.append(("Run", [outcome.status for outcome in outcomes.values()], ""))
    columns = [
        Column("", "", [row[0] for row in rows]),
        *(Column("", name, [row[1][place] for row in rows], right=True) for place, name in enumerate(outcomes)),
        Column("", "Data", [row[2] for row in rows]),
    ]
    signs = {tables.mark(fit) for row in shown_fits.values() for fit in row if fit}
    lines = [*_notes(outcomes), *(text for sign, text in tables.MARKS.items() if sign in signs)]
    if fits and not shown_fits:
        lines.append(f"The fit of the {len(fits):,} moments is not shown.")
    return Table(columns, lines, headings, functools.partial(_in_full, outcomes, estimates, fixed, fits))


def _spread(cells: Iterable[Any], outcomes: Mapping[str, Outcome], blank: Any) -> list[Any]:
    """The results' cells, with a blank for each column that has no result."""
    rest = iter(cells)
    return [next(rest) if outcome.result else blank for outcome in outcomes.values()]


def _verdict(outcome: Outcome) -> str:
    return outcome.result.verdict if outcome.result else "no result"


def _with_fixed(rows: dict[str, list[Entry | None]], results: list[Result]) -> dict[str, list[Entry | None]]:
    """A parameter keeps its row in a column that fixes it."""
    return {name: [e or fixed_entry(r, name) for e, r in zip(row, results, strict=True)] for name, row in rows.items()}


def _by_name(columns: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Every name that any result has, with None where one lacks it."""
    names = dict.fromkeys(name for column in columns for name in column)
    return {name: [column.get(name) for column in columns] for name in names}


def _title(name: str, row: Sequence[Entry | MomentFit | None]) -> Name:
    return Name(name, next((item.label for item in row if item and item.label), None))


def _estimates(rows: dict[str, list[Entry | None]], results: list[Result]) -> Iterator[_Row]:
    places = aligned(_places([entry for entry in row if entry and not entry.is_fixed]) for row in rows.values())
    worst = [notes.worst_case(result) for result in results]
    profiled = [result.inference.profile_intervals if result.inference else {} for result in results]
    for (name, row), n in zip(rows.items(), places, strict=True):
        cells = []
        for entry, errors, intervals in zip(row, worst, profiled, strict=True):
            if entry is None:
                cells.append(Lines())
                continue
            below, *more = [text for text in (tables.enclosed(entry.se, n), entry.remark) if text] or [""]
            widest = tables.enclosed(errors.get(name, math.nan), n, "[]")
            interval = tables.interval(intervals.get(name, tables.NO_INTERVAL), n)
            value = tables.as_cell(entry.value, shown(entry.value)) if entry.is_fixed else tables.number(entry.value, n)
            cells.append(Lines([value, below, widest, interval, *more]))
        yield _title(name, row), cells, ""


def _places(row: list[Entry]) -> int | None:
    """The first column with a standard error leads, unless another needs far more."""
    led = [entry for entry in row if entry.se > 0 or entry.on_a_bound] if any(e.se > 0 for e in row) else row
    needs = [need for need in map(tables.places_of, sorted(led, key=lambda e: e.on_a_bound)) if need is not None]
    return max(needs[0], max(needs) - 1) if needs else None


def _fixed(rows: dict[str, list[Any]], results: list[Result]) -> Iterator[_Row]:
    """What a result withholds, such as an array, has a row only where it sets the columns apart."""
    errors = [result.inference.fixed_se if result.inference else {} for result in results]
    withheld = {name for result in results for name in result.settings.get("withheld", ())}
    for name, row in rows.items():
        kinds = list(dict.fromkeys(map(repr, row)))
        if name in withheld and not kinds[1:]:
            continue
        texts = [shown(value) for value in row]
        texts = texts if len(set(texts)) == len(kinds) else told_apart(row, rounding=0)
        texts = [f"version {kinds.index(repr(value)) + 1}" for value in row] if name in withheld else texts
        cells = [
            Lines([tables.as_cell(value, text), Number(f"({shown(se[name], 3)})" if name in se else "")])
            for value, text, se in zip(row, texts, errors, strict=True)
        ]
        yield Name(name), [Lines() if value is None else cell for value, cell in zip(row, cells, strict=True)], ""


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


def _notes(outcomes: Mapping[str, Outcome]) -> Iterator[str]:
    named = {name: outcome.result for name, outcome in outcomes.items() if outcome.result}
    errors = functools.partial(notes.standard_errors, where=", in parentheses,")
    for sentence in (errors, notes.weights):
        groups = _alike(named, sentence)
        usual = max(groups, key=lambda text: len(groups[text]), default="")
        yield from (_about(names, text) for text, names in groups.items() if text != usual)
        if usual:
            yield f"Elsewhere {usual[0].lower()}{usual[1:]}" if len(groups) > 1 else usual
    for sentence in (notes.simulation, prose.reservation):
        for text, names in _alike(named, sentence).items():
            yield text if len(names) == len(outcomes) else _about(names, text)
    if any(map(notes.worst_case, named.values())):
        yield notes.WORST_CASE
    if any(result.inference and result.inference.profile_intervals for result in named.values()):
        yield "Pairs in brackets are 95% intervals that invert the profile of the objective."
    if any(degrees > 0 for _, degrees, _ in map(_j_test, named.values())):
        yield "J tests the over-identifying restrictions."
    if any(result.verdict == "agree" for result in named.values()):
        yield "The verdict is agree where searches from independent starts reached the same optimum."
    for shortfall in filter(None, dict.fromkeys(outcome.shortfall for outcome in outcomes.values())):
        names = [name for name, outcome in outcomes.items() if outcome.shortfall == shortfall]
        yield _about(names, f"The estimation {shortfall}.")


def _alike(named: Mapping[str, Result], sentence: Callable[[Result], str]) -> dict[str, list[str]]:
    """The columns that each sentence holds for."""
    groups = defaultdict(list)
    for name, result in named.items():
        groups[sentence(result)].append(name)
    return {text: names for text, names in groups.items() if text}


def _about(names: list[str], text: str) -> str:
    return f"{notes.joined(names)}: {text[0].lower()}{text[1:]}"


def _in_full(
    outcomes: Mapping[str, Outcome],
    estimates: dict[str, list[Entry | None]],
    fixed: dict[str, list[Any]],
    fits: dict[str, list[MomentFit | None]],
) -> list[Column]:
    """A row for each figure that any result has: its panel, whose it is, and what it is."""
    results, records = [outcome.result for outcome in outcomes.values() if outcome.result], []

    def add(panel: str, name: str, statistics: Sequence[str], cells: list[Sequence[Any] | None]) -> None:
        for place, statistic in enumerate(statistics):
            row = [math.nan if cell is None else cell[place] for cell in cells]
            if any(map(shown, row)):
                records.append((panel, name, statistic, *_spread(row, outcomes, math.nan)))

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
    statistics = ("objective", "weights", "j", "j_degrees", "j_pvalue", "calls")
    add("fit", "", statistics, [(r.fun, notes.scheme(r), *_j_test(r), r.nfev) for r in results])
    records.append(("fit", "", "verdict", *map(_verdict, outcomes.values())))
    records.append(("fit", "", "run", *(outcome.status for outcome in outcomes.values())))
    return tables.in_columns(["panel", "name", "statistic", *outcomes], records)
