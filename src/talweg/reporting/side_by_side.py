"""Several results in one table, a column each, as a paper shows its specifications."""

from __future__ import annotations

import functools
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from talweg.errors import InputError, brief, suggest
from talweg.reporting import notes, panels, posterior, prose, tables, uncertainty
from talweg.reporting.entries import fixed_values
from talweg.reporting.outcomes import BASELINE, Outcome
from talweg.reporting.panels import Line, Panel, Quantities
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
    if not found.visible:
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


def specifications(baseline: Result) -> Table | None:
    """The table of a config's specifications, if this result is their baseline."""
    if not baseline._specifications:
        return None
    return side_by_side({BASELINE: Outcome(baseline, stopped=baseline.stopped)} | baseline._specifications)


def side_by_side(
    outcomes: Mapping[str, Outcome], chosen: Sequence[str] | None = None, derived: Callable[..., Any] | None = None
) -> Table:
    """One that has no result keeps its column, which says why."""
    named = {name: outcome.result for name, outcome in outcomes.items() if outcome.result}
    results, most = list(named.values()), math.inf if chosen else MAX_MOMENTS
    builders: dict[str, Callable[[], list[Panel]]] = {
        "estimates": lambda: [panels.estimates(results)],
        "posterior": lambda: [posterior.panel(results)],
        "derived": lambda: [panels.derived(_derived(named, derived))] if derived else [],
        "fixed": lambda: [panels.fixed(results)],
        "moments": lambda: [panels.moments(results, most), panels.conditions(results, most)],
        "fit": lambda: [panels.fit(results)],
    }
    printed = [(name, panel) for name in chosen or PANELS for panel in builders[name]()]
    rows: list[Line] = []
    headings = {}
    for name, panel in printed:
        lines: list[Line] = [(title, _spread(cells, outcomes, ""), data) for title, cells, data in panel.rows]
        lines += _endings(outcomes) if name == "fit" else []
        if lines and (rows or panel.heading):
            headings[len(rows)] = panel.heading
        rows += lines
    columns = [
        Column("", "", [row[0] for row in rows]),
        *(Column("", name, [row[1][place] for row in rows], right=True) for place, name in enumerate(outcomes)),
        Column("", "Data", [row[2] for row in rows]),
    ]
    remarks = list(_notes(outcomes, chosen or PANELS)) + [note for _, panel in printed for note in panel.notes]
    if "derived" in dict(printed):
        remarks += [_about(names, text, outcomes) for text, names in _alike(named, _over_draws).items()]
    return Table(columns, remarks, headings, functools.cache(lambda: _in_full(outcomes, printed)))


def _derived(named: Mapping[str, Result], function: Callable[..., Any]) -> list[Quantities]:
    """A column stays blank if it lacks a parameter that the function needs, unless all do."""
    columns: list[Quantities] = []
    lacking = []
    for name, result in named.items():
        try:
            frame = result.derive(function)[["estimate", "se", "low", "high"]]
            columns.append(dict(zip(frame.index, frame.to_numpy(float).tolist(), strict=True)))
        except Exception as error:
            if not _is_for_want_of_a_parameter(error, function, result):
                error.add_note(f"This is from derived=, for the column {name!r}.")
                raise
            columns.append({})
            lacking.append(error)
    if len(lacking) == len(named):
        raise lacking[0]
    return columns


def _is_for_want_of_a_parameter(error: Exception, function: Callable[..., Any], result: Result) -> bool:
    if not isinstance(error, InputError | KeyError):
        return False
    known, arguments = {*result.params, *fixed_values(result)}, inspect.signature(function).parameters.values()
    if isinstance(error, KeyError):  # as from lambda **p: p["sigma"]
        return any(a.kind is a.VAR_KEYWORD for a in arguments) and known.isdisjoint(error.args)
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    return any(a.default is a.empty and a.name not in known for a in named)


def _spread(cells: Iterable[Any], outcomes: Mapping[str, Outcome], blank: Any) -> list[Any]:
    """The results' cells, with a blank for each column that has no result."""
    rest = iter(cells)
    return [next(rest) if outcome.result else blank for outcome in outcomes.values()]


def _verdict(outcome: Outcome) -> str:
    return outcome.result.verdict if outcome.result else "no result"


def _endings(outcomes: Mapping[str, Outcome]) -> Iterator[Line]:
    yield "Verdict", [_verdict(outcome).replace("_", " ") for outcome in outcomes.values()], ""
    if any(outcome.shortfall for outcome in outcomes.values()):
        yield "Run", [outcome.status for outcome in outcomes.values()], ""


def _notes(outcomes: Mapping[str, Outcome], chosen: Sequence[str]) -> Iterator[str]:
    """How each column was estimated, and what casts doubt on it, whichever panels are printed."""
    named = {name: outcome.result for name, outcome in outcomes.items() if outcome.result}
    has_errors = not {"estimates", "derived", "moments"}.isdisjoint(chosen)
    yield from (_about(names, text, outcomes) for text, names in _alike(named, notes.posterior_mode).items())
    differ = len(_alike(named, uncertainty.sentence)) > 1
    if has_errors and differ:
        yield "Standard errors are in parentheses."
    errors = functools.partial(uncertainty.sentence, where=", in parentheses," * (has_errors and not differ))
    for sentence in (errors, notes.weights):
        groups = _alike(named, sentence)
        usual = max(groups, key=lambda text: len(groups[text]), default="")
        is_the_rest = sum(map(len, groups.values())) == len(named) and len(groups.get(usual, ())) > 1
        yield from (_about(names, text, outcomes) for text, names in groups.items() if text != usual or not is_the_rest)
        if is_the_rest:
            yield f"Elsewhere {usual[0].lower()}{usual[1:]}" if len(groups) > 1 else usual
    doubts = prose.reservation, posterior.reservation
    for sentence in (notes.concentrated, uncertainty.simulation, *doubts, *[_f_law] * ("fit" in chosen)):
        yield from (_about(names, text, outcomes) for text, names in _alike(named, sentence).items())
    for shortfall in filter(None, dict.fromkeys(outcome.shortfall for outcome in outcomes.values())):
        names = [name for name, outcome in outcomes.items() if outcome.shortfall == shortfall]
        yield _about(names, f"The estimation {shortfall}.", outcomes)


def _over_draws(result: Result) -> str:
    text = "Derived quantities are posterior means, with posterior deviations and credible intervals."
    return text * bool(result.posterior)


def _f_law(result: Result) -> str:
    return "The p-value is from an F distribution." * notes.is_f_test(result)


def _alike(named: Mapping[str, Result], sentence: Callable[[Result], str]) -> dict[str, list[str]]:
    """The columns that each sentence holds for."""
    groups = defaultdict(list)
    for name, result in named.items():
        groups[sentence(result)].append(name)
    return {text: names for text, names in groups.items() if text}


def _about(names: list[str], text: str, outcomes: Mapping[str, Outcome]) -> str:
    return text if len(names) == len(outcomes) else f"{notes.joined(names)}: {text[0].lower()}{text[1:]}"


def _in_full(outcomes: Mapping[str, Outcome], printed: list[tuple[str, Panel]]) -> list[Column]:
    """A row for each figure that any result has: its panel, whose it is, and what it is."""
    records = []
    for name, panel in printed:
        records += [(*keys, *_spread(row, outcomes, math.nan)) for *keys, row in panel.records]
        if name == "fit":
            records.append(("fit", "", "verdict", *map(_verdict, outcomes.values())))
            records.append(("fit", "", "run", *(outcome.status for outcome in outcomes.values())))
    kinds = [uncertainty.kind(outcome.result) if outcome.result else "" for outcome in outcomes.values()]
    records += [("fit", "", "se_kind", *kinds)] * any(kinds)
    return tables.in_columns(["panel", "name", "statistic", *outcomes], records)
