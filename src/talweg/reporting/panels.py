"""The panels of a table of several results. Cells are kept by their column's name, and one that is absent is blank."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from talweg.records import MomentFit
from talweg.reporting import notes, tables, uncertainty
from talweg.reporting.cells import Cell, Lines, Name, Number, cell, enclosed, interval, number
from talweg.reporting.digits import aligned, places_with_error, rounded, shown, told_apart
from talweg.reporting.entries import Entry, entries, fixed_entries, worst_case
from talweg.reporting.notes import inference_of, paragraph
from talweg.reporting.outcomes import Outcome

if TYPE_CHECKING:
    from talweg.results.result import Result

_T = TypeVar("_T")
_U = TypeVar("_U")
Results = Mapping[str, "Result"]
Quantities = Mapping[str, Sequence[float]]  # by name: the estimate, its standard error, and its interval's ends
_AGREE = "The verdict is agree where searches from independent starts reached the same optimum."


class Row(NamedTuple):
    title: str
    cells: Mapping[str, Cell]
    data: Cell = ""


class Record(NamedTuple):
    """For CSV."""

    panel: str
    name: str
    statistic: str
    values: Mapping[str, Any]


class Panel(NamedTuple):
    heading: str
    rows: Iterable[Row] = ()
    records: Iterable[Record] = ()
    notes: str = ""


def each(columns: Mapping[str, _T], function: Callable[..., _U], *arguments: Any) -> dict[str, _U]:
    return {column: function(item, *arguments) for column, item in columns.items()}


def by_name(columns: Mapping[str, Mapping[str, _T]]) -> dict[str, dict[str, _T]]:
    """Each column's items by name, turned into each name's items by column."""
    rows: dict[str, dict[str, _T]] = defaultdict(dict)
    for column, items in columns.items():
        for name, item in items.items():
            rows[name][column] = item
    return dict(rows)


def records(
    panel: str, rows: Mapping[str, Mapping[str, _T]], statistics: str, figures: Callable[[_T], Sequence[Any]]
) -> Iterator[Record]:
    """One for each of the ``statistics`` of each name that any column has."""
    return (
        Record(panel, name, statistic, dict(zip(row, values, strict=True)))
        for name, row in rows.items()
        for statistic, *values in zip(statistics.split(), *map(figures, row.values()), strict=False)
        if any(map(shown, values))
    )


def title(name: str, row: Mapping[str, Entry | MomentFit]) -> Name:
    return Name(name, next((item.label for item in row.values() if item.label), ""))


def estimates(results: Results) -> Panel:
    """A parameter keeps its row in a column that fixes it."""
    rows = by_name(each(results, lambda result: {entry.name: entry for entry in entries(result)}))
    held = _fixed_by_name(results)
    for name, row in rows.items():
        in_array = each(held.get(name.partition("[")[0], {}), lambda entry: entry._replace(value=math.nan))
        rows[name] = in_array | held.get(name, {}) | row
    places = aligned(map(_places, rows.values()))
    lines = (Row(title(name, rows[name]), each(rows[name], _estimate, n)) for name, n in zip(rows, places, strict=True))
    keys = "estimate se worst_case_se profile_lower profile_upper note"
    figures = records("parameter", rows, keys, lambda e: (e.value, e.se, e.worst_case, *e.profile, e.remark))
    is_profiled = any(inference_of(result).profile_intervals for result in results.values())
    remarks = paragraph(
        uncertainty.WORST_CASE * any(map(worst_case, results.values())),
        "Pairs in brackets below a parameter are 95% intervals from its profile." * is_profiled,
    )
    return Panel("Estimates", lines, figures, remarks)


def _estimate(entry: Entry, places: int) -> Lines:
    value = cell(entry.value, shown(entry.value)) if entry.is_fixed else number(entry.value, places)
    others = enclosed(entry.worst_case, places, "[]"), interval(entry.profile, places)
    if error := enclosed(entry.se, places):
        return value, error, *others, entry.remark
    return value, entry.remark, *others


def _places(row: Mapping[str, Entry]) -> int | None:
    """The first column with a standard error leads, unless another needs far more."""
    free = [entry for entry in row.values() if not entry.is_fixed]
    measured = [entry for entry in free if entry.se > 0]
    leading = measured + [entry for entry in free if entry.on_a_bound] if measured else free
    needs = [need for need in map(tables.places_of, leading) if need is not None]
    return max(needs[0], max(needs) - 1) if needs else None


def derived(columns: Mapping[str, Quantities]) -> Panel:
    rows = by_name(columns)
    lines = []
    for name, row in rows.items():
        value, error, *_ = max(row.values(), key=lambda figures: figures[1] > 0)  # the first that has an error
        (places,) = aligned([places_with_error(value, error)])
        lines.append(Row(Name(name), each(row, _quantity, places)))
    has_intervals = any(text for line in lines for texts in line.cells.values() for text in texts[2:])
    remark = "Pairs in brackets below a derived quantity are 95% intervals, which need not be symmetric."
    figures = records("derived", rows, "estimate se ci_lower ci_upper", list)
    return Panel("Derived quantities", lines, figures, remark * has_intervals)


def _quantity(figures: Sequence[float], places: int) -> Lines:
    """One that depends on fixed values alone is just a number."""
    value, error, *ends = figures
    if error == 0:
        return (number(value, places),)
    return number(value, places), enclosed(error, places), interval(ends, places)


def _fixed_by_name(results: Results) -> dict[str, dict[str, Entry]]:
    return by_name(each(results, lambda result: {entry.name: entry for entry in fixed_entries(result)}))


def fixed(results: Results) -> Panel:
    """Those that no column estimates. What is withheld, such as an array, has a row only if it sets columns apart."""
    rows, estimated = _fixed_by_name(results), {name for result in results.values() for name in result.params}
    withheld = {name for result in results.values() for name in result.settings.get("withheld", ())}
    lines = []
    for name, row in rows.items():
        values = [entry.value for entry in row.values()]
        versions, texts = list(dict.fromkeys(map(repr, values))), list(map(shown, values))
        if name in estimated or (name in withheld and (len(versions), len(row)) == (1, len(results))):
            continue
        if name in withheld:
            texts = [f"version {versions.index(repr(value)) + 1}" for value in values]
        elif len(set(texts)) < len(versions):
            texts = told_apart(values, rounding=0)
        lines.append(Row(Name(name), dict(zip(row, map(_fixed, row.values(), texts), strict=True))))
    return Panel("Fixed parameters", lines, records("fixed", rows, "value se", lambda entry: (entry.value, entry.se)))


def _fixed(entry: Entry, text: str) -> Lines:
    return cell(entry.value, text), "" if math.isnan(entry.se) else Number(f"({shown(entry.se, 3)})")


def _by_estimator(results: Results) -> tuple[Results, Results]:
    """Those of GMM, and the others."""
    gmm = {column: result for column, result in results.items() if notes.is_gmm(result)}
    return gmm, {column: result for column, result in results.items() if column not in gmm}


def moments(results: Results, most: float) -> list[Panel]:
    """Apart from those of the model, the means of GMM's conditions. Of more than ``most``, a reader gets none."""
    means, fits = (by_name(each(some, _fits_by_name)) for some in _by_estimator(results))
    keys = "model model_se target se targeted"
    figures = records("moment", fits, keys, lambda f: (f.model, f.model_se, f.target, f.se, int(f.targeted)))
    model = Panel("Moments", _moments(fits), figures, tables.marks(f for row in fits.values() for f in row.values()))
    figures = records("condition", means, "mean se", lambda fit: (fit.model, fit.se))
    conditions = Panel("Means of the moment conditions", _conditions(means), figures)
    return [
        panel if count <= most else panel._replace(rows=(), notes=f"The fit of the {count:,} {noun} is not shown.")
        for panel, count, noun in ((model, len(fits), "moments"), (conditions, len(means), "conditions"))
    ]


def _fits_by_name(result: Result) -> dict[str, MomentFit]:
    return {fit.name: fit for fit in result.moments}


def _moment_places(rows: Mapping[str, Mapping[str, MomentFit]]) -> list[int]:
    """Those of the first column that has a target."""
    return aligned(
        tables.moment_places(min(row.values(), key=lambda fit: math.isnan(fit.target))) for row in rows.values()
    )


def _moments(rows: Mapping[str, Mapping[str, MomentFit]]) -> Iterator[Row]:
    """The data have a column where all results share them, and else a row."""
    for (name, row), n in zip(rows.items(), _moment_places(rows), strict=True):
        cells = {column: _with_error(fit.model, fit.model_se, n, tables.mark(fit)) for column, fit in row.items()}
        data = {column: _with_error(fit.target, fit.se, n) for column, fit in row.items() if not math.isnan(fit.target)}
        if len(distinct := set(data.values())) > 1:
            yield from (Row(title(name, row), cells), Row("in the data", data))
        else:
            yield Row(title(name, row), cells, *distinct)


def _conditions(rows: Mapping[str, Mapping[str, MomentFit]]) -> Iterator[Row]:
    return (
        Row(title(name, row), {column: _with_error(fit.model, fit.se, n) for column, fit in row.items()})
        for (name, row), n in zip(rows.items(), _moment_places(rows), strict=True)
    )


def _with_error(value: float, error: float, places: int, mark: str = "") -> Lines:
    return Number(rounded(value, places) + mark * math.isfinite(value)), enclosed(error, places)


def fit(results: Results, outcomes: Mapping[str, Outcome]) -> Panel:
    gmm, others = _by_estimator(results)
    tested = {column: result for column, result in results.items() if notes.j_test(result)}
    tests, j = each(tested, inference_of), _common(map(notes.j_name, tested.values()), "J")
    kinds, statuses = each(results, uncertainty.kind), each(outcomes, lambda outcome: outcome.status)
    verdicts = dict.fromkeys(outcomes, "no result") | each(results, lambda result: result.verdict)
    rows = [
        Row("Targeted moments", each(others, _targeted)),
        Row("Moment conditions", each(gmm, _targeted)),
        Row("GMM", each(results, notes.steps)),
        Row("Weights", each(results, notes.scheme_in_a_word)),
    ]
    if len(set(kinds.values()) - {""}) > 1:
        rows.append(Row("Standard errors", kinds))
    if len(tested) < len(results):
        rows.append(Row(_common(map(_objective_title, results.values()), "Objective"), each(results, _objective)))
    rows += [
        Row(Name(j, j.replace("J", "$J$")), each(tests, lambda test: number(test.j_statistic, 2))),
        Row("Degrees of freedom", each(tests, lambda test: Number(test.j_degrees))),
        Row(Name("p-value", "$p$-value"), each(tests, lambda test: Number(notes.p_value(test.j_pvalue)))),
        Row("Verdict", each(verdicts, str.replace, "_", " ")),
    ]
    if any(outcome.shortfall for outcome in outcomes.values()):
        rows.append(Row("Run", statuses))
    figures = [
        *records("fit", {"": results}, "objective weights gmm", lambda r: (r.fun, notes.scheme(r), notes.steps(r))),
        *records("fit", {"": tests}, "j j_degrees j_pvalue", lambda t: (t.j_statistic, t.j_degrees, t.j_pvalue)),
        Record("fit", "", "calls", each(results, lambda result: result.nfev)),
        Record("fit", "", "verdict", verdicts),
        Record("fit", "", "run", statuses),
    ]
    remarks = paragraph(
        f"{j} tests the over-identifying restrictions." if tested else "",
        _AGREE if "agree" in verdicts.values() else "",
    )
    return Panel("", [row for row in rows if any(row.cells.values())], figures, remarks)


def _common(names: Iterable[str], otherwise: str) -> str:
    distinct = set(names)
    return distinct.pop() if len(distinct) == 1 else otherwise


def _targeted(result: Result) -> str:
    count = sum(moment.targeted for moment in result.moments)
    return Number(f"{count:,}") if count else ""


def _objective_title(result: Result) -> str:
    return notes.capital(notes.objective(result)) if result.settings["kind"] == "likelihood" else "Objective"


def _objective(result: Result) -> str:
    return Number(rounded(result.fun, 2) if abs(result.fun) >= 10 else shown(result.fun, 4))
