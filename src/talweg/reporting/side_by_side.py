"""Several results in one table, a column each, as a paper shows its specifications."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from talweg.errors import InputError, brief, suggest
from talweg.reporting import notes, panels, posterior, prose, uncertainty
from talweg.reporting.outcomes import BASELINE, Outcome
from talweg.reporting.panels import Panel, Quantities, Results, Row, each
from talweg.reporting.table import Column, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

PANELS = ("estimates", "posterior", "derived", "fixed", "moments", "fit")
MAX_MOMENTS = 40  # for a reader who did not ask for them; CSV has them all


def table(
    results: Mapping[str, Result],
    format: Literal["markdown", "latex", "csv"] = "markdown",
    *,
    derived: Callable[..., Any] | None = None,
    panels: Sequence[str] | None = None,
) -> str:
    """Results side by side, a column each: ``table({"Baseline": a, "No young": b}, "latex")``. LaTeX needs booktabs.

    ``derived`` adds a row for each quantity that ``result.derive`` gets from this function. ``panels`` are those to
    print, in their order, among ``"estimates"``, ``"posterior"``, ``"derived"``, ``"fixed"``, ``"moments"`` and
    ``"fit"``.
    """
    example = "give results by name, as in {'Baseline': a, 'No young': b}"
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"results: found {brief(results)}; {example}")
    for name, result in results.items():
        if not hasattr(result, "inference"):
            raise InputError(f"results[{name!r}]: found {brief(result)}; {example}, and open a folder with talweg.load")
    if derived is not None and not callable(derived):
        raise InputError(f"derived: found {brief(derived)}; give a function of the parameters, as for result.derive")
    chosen = None if panels is None else _chosen(panels, has_function=derived is not None)
    outcomes = {str(name): Outcome(result, stopped=result.stopped) for name, result in results.items()}
    found = side_by_side(outcomes, chosen, derived)
    if not found.rows:
        raise InputError(f"panels: these results have nothing under {brief(panels)}; add another, such as 'estimates'")
    return found.form(format)


def _chosen(given: Any, *, has_function: bool) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"panels: found {brief(given)}; give a list of some of {list(PANELS)}")
    for name in names:
        if name not in PANELS:
            raise InputError(f"panels: there is no panel {brief(name)}; {suggest(name, PANELS)}")
    if "derived" in names and not has_function:
        raise InputError("panels: 'derived' needs a function of the parameters; give it as derived=")
    return list(dict.fromkeys(names))


def specifications(baseline: Result) -> Table:
    """The table of a config's specifications. It has no columns unless this result is their baseline."""
    if not baseline._specifications:
        return Table([])
    return side_by_side({BASELINE: Outcome(baseline, stopped=baseline.stopped)} | baseline._specifications)


def side_by_side(
    outcomes: Mapping[str, Outcome], chosen: Sequence[str] | None = None, derived: Callable[..., Any] | None = None
) -> Table:
    """One that has no result keeps its column, which says why."""
    results = {name: outcome.result for name, outcome in outcomes.items() if outcome.result}
    chosen, most = (chosen, math.inf) if chosen else (PANELS, MAX_MOMENTS)
    builders: dict[str, Callable[[], list[Panel]]] = {
        "estimates": lambda: [panels.estimates(results)],
        "posterior": lambda: [posterior.panel(results)],
        "derived": lambda: [_derived(results, derived)] if derived else [],
        "fixed": lambda: [panels.fixed(results)],
        "moments": lambda: panels.moments(results, most),
        "fit": lambda: [panels.fit(results, outcomes)],
    }
    printed = [panel for name in chosen for panel in builders[name]()]
    rows: list[Row] = []
    headings = {}
    for panel in printed:
        own = list(panel.rows)
        if own and (rows or panel.heading):
            headings[len(rows)] = panel.heading
        rows += own
    columns = [Column.of("", (row.title for row in rows))]
    columns += (replace(Column.of(name, (row.cells.get(name, "") for row in rows)), numeric=True) for name in outcomes)
    columns += Table.of([{"Data": row.data} for row in rows]).columns
    remarks = [*_notes(results, outcomes, chosen), *(panel.notes for panel in printed)]

    @functools.cache
    def data() -> list[Sequence[Any]]:
        kinds = panels.records("fit", {"": results}, "se_kind", lambda result: [uncertainty.kind(result)])
        records = [*(record for panel in printed for record in panel.records), *kinds]
        figures = ((*record[:-1], *(record.values.get(name, "") for name in outcomes)) for record in records)
        return [("panel", "name", "statistic", *outcomes), *figures]

    return Table(columns, remarks, headings, data)


def _derived(results: Results, function: Callable[..., Any]) -> Panel:
    """A column stays blank if it lacks a parameter that the function needs, unless all do."""
    from talweg.inference.quantity import MissingArgument

    known = each(results, lambda result: {*result.params, *result.settings.get("fixed", ())})
    anywhere, lacking = set[str]().union(*known.values()), []
    columns: dict[str, Quantities] = {}
    for name, result in results.items():
        try:
            frame = result.derive(function)[["estimate", "se", "low", "high"]]
            columns[name] = dict(zip(frame.index, frame.to_numpy(float).tolist(), strict=True))
        except Exception as error:
            lacks_key = isinstance(error, KeyError) and (anywhere - known[name]).intersection(error.args)  # of **kwargs
            if not (isinstance(error, MissingArgument) or lacks_key):
                error.add_note(f"This is from derived=, for the column {name!r}.")
                raise
            lacking.append(error)
    if not columns:
        raise lacking[0]
    panel = panels.derived(columns)
    return panel._replace(notes=notes.paragraph(panel.notes, *_said(each(results, _over_draws))))


def _notes(results: Results, outcomes: Mapping[str, Outcome], chosen: Sequence[str]) -> Iterator[str]:
    """How each column was estimated, and what casts doubt on it, whichever panels are printed."""
    errors = each(results, uncertainty.sentence)
    yield from _said(each(results, notes.posterior_mode))
    if not {"estimates", "derived", "moments"}.isdisjoint(chosen):
        if len(set(errors.values()) - {""}) > 1:
            yield "Standard errors are in parentheses."
        else:
            errors = each(results, uncertainty.sentence, ", in parentheses,")
    yield from _said(errors)
    for sentence in (
        notes.weights,
        notes.concentrated,
        uncertainty.simulation,
        prose.reservation,
        posterior.reservation,
    ):
        yield from _said(each(results, sentence))
    if "fit" in chosen:
        yield from _said(each(results, _f_law))
    yield from _said(each(outcomes, lambda outcome: outcome.shortfall and f"The estimation {outcome.shortfall}."))


def _over_draws(result: Result) -> str:
    text = "Derived quantities are posterior means, with posterior deviations and credible intervals."
    return text * bool(result.posterior)


def _f_law(result: Result) -> str:
    return "The p-value is from an F distribution." * notes.is_f_test(result)


def _said(sentences: Mapping[str, str]) -> list[str]:
    """Each column's sentence once, after the columns that it holds for. The commonest may stand for the rest."""
    groups = notes.grouped(sentences)
    if len(set(sentences.values())) == 1:
        return list(groups)
    places = {text: f"{notes.joined(names)}:" for text, names in groups.items()}
    usual = max(groups, key=lambda text: len(groups[text]))
    if all(sentences.values()) and len(groups[usual]) > 1:
        del places[usual]
        places[usual] = "Elsewhere"
    return [f"{place} {text[0].lower()}{text[1:]}" for text, place in places.items()]
