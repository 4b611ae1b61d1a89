"""The tables of a result."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from talweg.errors import listing
from talweg.records import StageRun
from talweg.reporting.markup import printable
from talweg.reporting.table import Column, Table, decimals, is_number, shown, shown_value

if TYPE_CHECKING:
    from talweg.results.result import Result

MAX_OPTIMA, MAX_OPTIMUM_COLUMNS = 10, 6
_STANDARD_ERRORS = {
    "hessian": "from the inverse Hessian",
    "outer_product": "from the outer product of the scores",
    "sandwich": "from the sandwich formula",
    "classical": "from the classical least-squares formula",
}


def limits(result: Result, name: str) -> tuple[float, float]:
    """A parameter's bounds; NaN for a kind that has none."""
    lower, upper = result.parameters[name].get("bounds", (math.nan, math.nan))
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def standard_error_source(result: Result) -> str:
    """A sentence, or nothing if there are no standard errors."""
    if not (result.inference and any(map(math.isfinite, result.standard_errors.values()))):
        return ""
    method = result.inference.method
    return f"Standard errors are {_STANDARD_ERRORS.get(method, f'of the kind {method}')}."


def estimates(result: Result) -> Table:
    names, values = list(result.params), list(result.params.values())
    errors = [result.standard_errors.get(name, math.nan) for name in names]
    known = result.inference.intervals if result.inference else {}
    lows, highs = zip(*(known.get(name, (math.nan, math.nan)) for name in names), strict=True)
    lowers, uppers = zip(*(limits(result, name) for name in names), strict=True)
    places = max(decimals(values, 4), decimals(errors, 3)) if any(map(math.isfinite, errors)) else decimals(values, 6)
    columns = [
        Column("parameter", "Parameter", names),
        Column("estimate", "Estimate", values, places),
        Column("se", "Std. error", errors, places),
        Column("ci_lower", "2.5%", lows, places),
        Column("ci_upper", "97.5%", highs, places),
        Column("lower_bound", "Lower bound", lowers),
        Column("upper_bound", "Upper bound", uppers),
        Column("note", "Note", [_remark(result, name) for name in names]),
    ]
    notes = [standard_error_source(result), *_missing_errors(result)]
    return Table(columns, [note for note in notes if note])


def estimates_markdown(result: Result) -> str:
    return estimates(result).markdown()


def _remark(result: Result, name: str) -> str:
    (lower, upper), value = limits(result, name), result.params[name]
    if lower == upper:
        return "fixed"
    if name in result.unidentified:
        return "not identified"
    return "on a bound" if value in (lower, upper) else ""


def _missing_errors(result: Result) -> list[str]:
    """Each reason once, with the parameters that it holds for."""
    names = defaultdict(list)
    for name, note in (result.inference.notes if result.inference else {}).items():
        names[note.rstrip(".")].append(name)
    return [printable(f"{listing(those)}: {note}.") for note, those in names.items()]


def moments(result: Result) -> Table:
    fits, inference = result.moments, result.inference
    models, targets, errors = ([getattr(fit, name) for fit in fits] for name in ("model", "target", "se"))
    gaps = [fit.model - fit.target for fit in fits]
    places = max(decimals(targets, 3), decimals(errors, 2), 3)
    columns = [
        Column("moment", "Moment", [fit.name for fit in fits]),
        Column("target", "Target", targets, places),
        Column("se", "Std. error", errors, places),
        Column("model", "Model", models, places),
        Column("gap", "Gap", gaps, places),
        Column("t", "Gap / s.e.", [g / se if se > 0 else math.nan for g, se in zip(gaps, errors, strict=True)], 2),
        Column("note", "Note", ["not targeted" if math.isnan(target) else "" for target in targets]),
    ]
    if not (inference and math.isfinite(inference.j_pvalue)):
        return Table(columns)
    test = f"J = {inference.j_statistic:.4g} on {inference.j_degrees} d.f. (p = {inference.j_pvalue:.2g})"
    return Table(columns, [f"Test of the over-identifying restrictions: {test}."])


def optima(result: Result) -> Table:
    """The best optima, with the parameters in which they differ most."""
    best = result.optima[:MAX_OPTIMA]
    cells = {name: [optimum.params[name] for optimum in best] for name in result.params}
    telling = sorted(cells, key=lambda name: -_variety(cells[name]))[:MAX_OPTIMUM_COLUMNS]
    columns = [
        Column("rank", "Rank", range(1, len(best) + 1)),
        Column("value", "Value", [optimum.fun for optimum in best], show=shown_value),
        Column("hits", "Starts", [optimum.hits for optimum in best]),
        *(Column(name, name, cells[name], min(4, decimals(cells[name], 4))) for name in cells if name in telling),
    ]
    notes = [f"The best {len(best)} of {len(result.optima)} are listed."] if len(result.optima) > len(best) else []
    if len(cells) > len(telling):
        notes.append(f"Of the {len(cells)} parameters, these {len(telling)} differ most.")
    return Table(columns, notes)


def _variety(values: list[Any]) -> float:
    if not all(map(is_number, values)):
        return len(set(map(shown, values))) - 1
    return float((max(values) - min(values)) / (max(map(abs, values)) or 1))


def stages(result: Result) -> Table:
    """Each kind of stage over all rounds. The trial run and the checks take the rest of the calls."""
    runs: dict[str, list[StageRun]] = defaultdict(list)
    for stage in result.stages:
        runs[stage.name].append(stage)
    pick = max if result.settings["maximize"] else min
    best = [pick((run.fun for run in same if not math.isnan(run.fun)), default=math.nan) for same in runs.values()]
    calls = [sum(run.nfev for run in same) for same in runs.values()]
    columns = [
        Column("stage", "Stage", [*runs, "trial run and checks"]),
        Column("methods", "Methods", [*(", ".join(methods(result, name)) for name in runs), ""]),
        Column("calls", "Calls", [*calls, result.nfev - sum(calls)], show="{:,}".format),
        Column("best", "Best value", [*best, math.nan], show=shown_value),
    ]
    return Table(columns)


def methods(result: Result, stage: str) -> list[str]:
    """The methods that a stage used, in the order of their first use."""
    used = (method for run in result.stages if run.name == stage for method in run.method.split(" + "))
    return [method for method in dict.fromkeys(used) if method]
