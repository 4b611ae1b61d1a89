"""The panels of a table of several results. Each row has a cell for each result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from talweg.records import MomentFit
from talweg.reporting import notes, tables, uncertainty
from talweg.reporting.digits import aligned, places_with_error, rounded, shown, told_apart
from talweg.reporting.entries import Entry, entries, fixed_entry, fixed_values
from talweg.reporting.table import Lines, Name, Number

if TYPE_CHECKING:
    from talweg.results.result import Result

Line = tuple[str, Sequence[Any], Any]  # its name, each result's cell, and the data's
Record = tuple[str, str, str, list[Any]]  # for CSV: the panel, whose figure it is, which, and each result's
Quantities = Mapping[str, Sequence[float]]  # by name: the estimate, its standard error, and its interval's ends


class Panel(NamedTuple):
    heading: str
    rows: Iterable[Line]
    records: Iterable[Record]
    notes: Sequence[str] = ()


def records_of(panel: str, name: str, statistics: str, cells: Sequence[Sequence[Any] | None]) -> Iterator[Record]:
    """One for each figure that any result has."""
    for place, statistic in enumerate(statistics.split()):
        row = [math.nan if cell is None else cell[place] for cell in cells]
        if any(map(shown, row)):
            yield panel, name, statistic, row


def by_name(columns: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Every name that any result has, with None where one lacks it."""
    names = dict.fromkeys(name for column in columns for name in column)
    return {name: [column.get(name) for column in columns] for name in names}


def _title(name: str, row: Sequence[Entry | MomentFit | None]) -> Name:
    return Name(name, next((item.label for item in row if item and item.label), None))


def estimates(results: list[Result]) -> Panel:
    """A parameter keeps its row in a column that fixes it."""
    free = by_name([{entry.name: entry for entry in entries(result)} for result in results])
    rows = {name: [e or fixed_entry(r, name) for e, r in zip(row, results, strict=True)] for name, row in free.items()}
    worst = [uncertainty.worst_case(result) for result in results]
    profiled = [result.inference.profile_intervals if result.inference else {} for result in results]
    places = aligned(_places([entry for entry in row if entry and not entry.is_fixed]) for row in rows.values())
    lines: list[Line] = []
    records: list[Record] = []
    for (name, row), n in zip(rows.items(), places, strict=True):
        widest = [errors.get(name, math.nan) for errors in worst]
        ends = [intervals.get(name, tables.NO_INTERVAL) for intervals in profiled]
        figures = list(zip(row, widest, ends, strict=True))
        lines.append((_title(name, row), [_estimate(e, w, pair, n) if e else Lines() for e, w, pair in figures], ""))
        cells = [e and (e.value, e.se, w, *pair, e.remark) for e, w, pair in figures]
        records += records_of("parameter", name, "estimate se worst_case_se profile_lower profile_upper note", cells)
    remarks = [uncertainty.WORST_CASE] * any(worst)
    remarks += ["Pairs in brackets below a parameter are 95% intervals from its profile."] * any(profiled)
    return Panel("Estimates", lines, records, remarks)


def _estimate(entry: Entry, worst: float, ends: Sequence[float], places: int) -> Lines:
    below, *more = [text for text in (tables.enclosed(entry.se, places), entry.remark) if text] or [""]
    value = tables.as_cell(entry.value, shown(entry.value)) if entry.is_fixed else tables.number(entry.value, places)
    return Lines([value, below, tables.enclosed(worst, places, "[]"), tables.interval(ends, places), *more])


def _places(row: list[Entry]) -> int | None:
    """The first column with a standard error leads, unless another needs far more."""
    led = [entry for entry in row if entry.se > 0 or entry.on_a_bound] if any(e.se > 0 for e in row) else row
    needs = [need for need in map(tables.places_of, sorted(led, key=lambda e: e.on_a_bound)) if need is not None]
    return max(needs[0], max(needs) - 1) if needs else None


def derived(columns: Sequence[Quantities]) -> Panel:
    rows = by_name(columns)
    present = [[cell for cell in row if cell] for row in rows.values()]
    leading = [next((cell for cell in cells if cell[1] > 0), cells[0]) for cells in present]
    needs = (places_with_error(value, error) for value, error, *_ in leading)
    places = [2 if need is None else need for need in needs]
    lines = [
        (Name(name), [_quantity(cell, n) if cell else Lines() for cell in row], "")
        for (name, row), n in zip(rows.items(), places, strict=True)
    ]
    records = (
        r for name, row in rows.items() for r in records_of("derived", name, "estimate se ci_lower ci_upper", row)
    )
    has_intervals = any(text for _, cells, _ in lines for cell in cells for text in cell[2:])
    remarks = ["Pairs in brackets below a derived quantity are 95% intervals, which need not be symmetric."]
    return Panel("Derived quantities", lines, records, remarks * has_intervals)


def _quantity(figures: Sequence[float], places: int) -> Lines:
    """One that depends on fixed values alone is just a number."""
    value, error, *ends = figures
    if error == 0:
        return Lines([tables.number(value, places)])
    return Lines([tables.number(value, places), tables.enclosed(error, places), tables.interval(ends, places)])


def fixed(results: list[Result]) -> Panel:
    rows, records = by_name(list(map(fixed_values, results))), list[Record]()
    errors = [result.inference.fixed_se if result.inference else {} for result in results]
    for name, row in rows.items():
        cells = [None if v is None else (v, se.get(name, math.nan)) for v, se in zip(row, errors, strict=True)]
        records += records_of("fixed", name, "value se", cells)
    estimated = {name for result in results for name in result.params}
    never = {name: row for name, row in rows.items() if name not in estimated}
    return Panel("Fixed parameters", _fixed(never, errors, results), records)


def _fixed(rows: dict[str, list[Any]], errors: list[dict[str, float]], results: list[Result]) -> Iterator[Line]:
    """What a result withholds, such as an array, has a row only where it sets the columns apart."""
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


def moments(results: list[Result], most: float) -> Panel:
    """Of more than ``most``, a reader gets none."""
    rows = by_name([{} if notes.is_gmm(r) else {fit.name: fit for fit in r.moments} for r in results])

    def records() -> Iterator[Record]:
        for name, row in rows.items():
            cells = [f and (f.model, f.model_se, f.target, f.se, int(f.targeted)) for f in row]
            yield from records_of("moment", name, "model model_se target se targeted", cells)

    if len(rows) > most:
        return Panel("", [], records(), [f"The fit of the {len(rows):,} moments is not shown."])
    signs = {tables.mark(fit) for row in rows.values() for fit in row if fit}
    return Panel("Moments", _moments(rows), records(), [text for sign, text in tables.MARKS.items() if sign in signs])


def _moments(rows: dict[str, list[MomentFit | None]]) -> Iterator[Line]:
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


def conditions(results: list[Result], most: float) -> Panel:
    """The means of GMM's conditions, which have no counterpart in the data."""
    rows = by_name([{fit.name: fit for fit in r.moments} if notes.is_gmm(r) else {} for r in results])
    places = tables.moment_places(next(filter(None, row)) for row in rows.values())
    lines = (
        (_title(name, row), [_with_error(fit.model, fit.se, n) if fit else Lines() for fit in row], "")
        for (name, row), n in zip(rows.items(), places, strict=True)
    )
    figures = {name: [fit and (fit.model, fit.se) for fit in row] for name, row in rows.items()}
    records = (record for name, cells in figures.items() for record in records_of("condition", name, "mean se", cells))
    return Panel("Means of the moment conditions", lines if len(rows) <= most else [], records)


def _with_error(value: float, error: float, places: int, mark: str = "") -> Lines:
    return Lines([Number(rounded(value, places) + mark * math.isfinite(value)), tables.enclosed(error, places)])


def fit(results: list[Result]) -> Panel:
    cells = [(r.fun, notes.scheme(r), notes.steps(r), *_j_test(r), r.nfev) for r in results]
    records = records_of("fit", "", "objective weights gmm j j_degrees j_pvalue calls", cells)
    tested = [result for result in results if _j_test(result)[1] > 0]
    remarks = [f"{_j_name(tested)} tests the over-identifying restrictions."] if tested else []
    if any(result.verdict == "agree" for result in results):
        remarks.append("The verdict is agree where searches from independent starts reached the same optimum.")
    return Panel("", (row for row in _statistics(results) if any(row[1])), records, remarks)


def _j_test(result: Result) -> tuple[float, float, float]:
    found = result.inference
    tested = found and math.isfinite(found.j_pvalue)
    return (found.j_statistic, found.j_degrees, found.j_pvalue) if found and tested else (math.nan,) * 3


def _j_name(results: list[Result]) -> str:
    names = set(map(notes.j_name, results))
    return names.pop() if len(names) == 1 else "J"


def _count(count: int | None) -> Number:
    return Number(f"{count:,}" if count else "")


def _statistics(results: list[Result]) -> Iterator[Line]:
    counts = [(sum(moment.targeted for moment in result.moments), notes.is_gmm(result)) for result in results]
    yield "Targeted moments", [_count(None if is_gmm else count) for count, is_gmm in counts], ""
    yield "Moment conditions", [_count(count if is_gmm else None) for count, is_gmm in counts], ""
    yield "GMM", list(map(notes.steps, results)), ""
    yield "Weights", list(map(notes.scheme_in_a_word, results)), ""
    kinds = list(map(uncertainty.kind, results))
    if len(set(filter(None, kinds))) > 1:
        yield "Standard errors", kinds, ""
    tests = list(map(_j_test, results))
    if not all(degrees > 0 for _, degrees, _ in tests):
        names = {notes.objective(result) for result in results if result.settings["kind"] == "likelihood"}
        title = names.pop().capitalize() if len(names) == 1 and not any(r.moments for r in results) else "Objective"
        yield title, [Number(rounded(r.fun, 2) if abs(r.fun) >= 10 else shown(r.fun, 4)) for r in results], ""
    name = _j_name([result for result, test in zip(results, tests, strict=True) if test[1] > 0])
    yield Name(name, name.replace("J", "$J$")), [Number(rounded(statistic, 2)) for statistic, _, _ in tests], ""
    yield "Degrees of freedom", [Number(shown(degrees)) for _, degrees, _ in tests], ""
    yield Name("p-value", "$p$-value"), [Number("<0.001" if p < 0.001 else rounded(p, 3)) for _, _, p in tests], ""
