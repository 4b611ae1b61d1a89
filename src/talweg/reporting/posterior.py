"""A result's posterior, beside its priors, in a table and in words."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from talweg.records import Posterior
from talweg.reporting import notes, panels
from talweg.reporting.cells import Cell, Number, enclosed, interval, number
from talweg.reporting.digits import aligned, places_for, places_with_error, rounded, rounded_error, shown
from talweg.reporting.entries import Entry, entries
from talweg.reporting.notes import paragraph
from talweg.reporting.panels import Panel, Row, each
from talweg.reporting.table import Table
from talweg.space.priors import Prior

if TYPE_CHECKING:
    from talweg.results.result import Result

# The columns for a paper; and for a screen, those of the priors and those of the draws.
JOURNAL = ("parameter", "prior", "prior_mean", "prior_sd", "mode", "mean", "5%", "95%")
PRIORS = JOURNAL[:5]
BRIEF = ("parameter", "mean", "sd", "5%", "50%", "95%", "mean error")
_TITLES = {
    "parameter": "Parameter",
    "prior": "Prior",
    "prior_mean": "Prior mean",
    "prior_sd": "Prior s.d.",
    "mean": "Posterior mean",
    "sd": "Posterior s.d.",
    "mean error": "MC error",
}
_STATISTICS = ["mean", "sd", "5%", "50%", "95%"]
_WHOLE = ["log_marginal", "log_marginal_error", "failing_share", "effective_draws", "reliable"]
_FAMILIES = {
    "norm": "normal",
    "lognorm": "lognormal",
    "inv_gamma": "inv. gamma",
    "inv_gamma2": "inv. gamma 2",
    "invgamma": "inv. gamma 2",
}
_CUT = 0.99  # of a prior's mass: with less within the bounds, its mean and deviation need a note


class Belief(NamedTuple):
    """A sampled parameter's prior. The mean and the deviation are those before the bounds cut it."""

    entry: Entry
    prior: Prior
    family: str
    mean: float
    sd: float


def beliefs(result: Result, found: Posterior) -> list[Belief]:
    return [_belief(result, entry) for entry in entries(result) if entry.name in found.summary.index]


def _belief(result: Result, entry: Entry) -> Belief:
    """A parameter without a prior has a uniform one."""
    lower, upper = entry.bounds
    table = result.parameters.get(entry.name) or result.parameters[entry.name.rpartition("[")[0]]
    stored = table.get("prior", {"scipy": "uniform", "loc": lower, "scale": upper - lower})
    given: dict[str, Any] = {key: math.inf if value is None else value for key, value in stored.items()}
    prior = Prior(given, lower, upper)
    if "family" in given:
        family, mean, sd = given["family"], given["mean"], given["sd"]
    else:
        family, mean, sd = given["scipy"], prior.law.mean(), prior.law.std()
    return Belief(entry, prior, _FAMILIES.get(family, family), float(mean), float(sd))


def peak(result: Result) -> str:
    """What the estimate is. Without priors, the weights of moments need not be the likelihood's."""
    return "posterior mode" if notes.has_priors(result) or result.settings["kind"] == "likelihood" else "estimate"


def table(result: Result, keys: Sequence[str] = JOURNAL) -> Table:
    if not (found := result.posterior):
        return Table([])
    priors, titles = beliefs(result, found), _TITLES | {"mode": notes.capital(peak(result))}
    summary: Any = found.summary.to_dict("index")
    records = [
        dict(zip(PRIORS, (entry.title, family, mean, sd, entry.value), strict=True)) | summary[entry.name]
        for entry, _, family, mean, sd in priors
    ]
    places = aligned(places_with_error(record["mean"], record["sd"], 3) for record in records)
    rows = [{titles.get(key, key): cells[key] for key in keys} for cells in map(_cells, records, places)]
    cut = [belief.entry.name for belief in priors if belief.prior.mass < _CUT and "prior" in keys]
    remarks = paragraph(
        f"The bounds cut the prior of {notes.some(cut, 'parameter')}; it is shown uncut." * bool(cut),
        "MC error is the Monte Carlo standard error of the mean." * ("mean error" in keys),
        sentences(result) * ("mean" in keys),
        reservation(result) * (keys == JOURNAL),
    )
    return Table.of(rows, remarks, data=lambda: [list(records[0]), *(list(record.values()) for record in records)])


def _cells(record: dict[str, Any], places: int) -> dict[str, str]:
    cells = record | {key: number(record[key], places) for key in ("mode", *_STATISTICS)}
    cells |= {key: _as_chosen(record[key]) for key in ("prior_mean", "prior_sd")}
    return cells | {"mean error": Number(rounded_error(record["mean error"], places + 1))}


def _as_chosen(value: float) -> str:
    """With two digits or two decimals, if that is all that it has."""
    is_short = value in (float(f"{value:.2g}"), round(value, 2))
    return Number(rounded(value, max(places_for(value, 2) or 2, 2)) if is_short else shown(value, 4))


def _percent(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.{1 if 0 < min(share, 1 - share) < 0.01 else 0}%}"


def sentences(result: Result) -> str:
    """How it was sampled, and what else it says. They are fit to print."""
    if not (found := result.posterior):
        return ""
    lines = [
        f"The posterior is from importance sampling with {notes.counted(found.nfev, 'further evaluation')} "
        f"(effective sample size {found.effective_draws:,.0f}, seed {found.seed}).",
        "The priors are uniform within the bounds." * (not notes.has_priors(result)),
        "The likelihood of the moments is exp(−χ²/2)." * (result.settings["kind"] == "moments"),
        f"The log marginal likelihood is {rounded(found.log_marginal, 2).replace('-', '−')} "
        f"(Monte Carlo error {rounded_error(found.log_marginal_error, 2)}).",
    ]
    if found.modes[1:]:
        shares = notes.joined(_percent(mode.share) for mode in found.modes)
        lines.append(f"From the highest down, the {len(found.modes)} modes hold {shares} of the posterior.")
    else:
        lines.append("One mode holds all of the posterior that was found.")
    if not math.isnan(found.failing_share):
        what = "The model fails, or a constraint is broken," if result.settings["constraints"] else "The model fails"
        error = _percent(found.failing_share_error)
        lines.append(f"{what} on {_percent(found.failing_share)} of the prior (Monte Carlo error {error}).")
    return paragraph(*lines)


def reliability(found: Posterior) -> str:
    return "reliable" if found.reliable else "not reliable"


def verdict(found: Posterior) -> str:
    return f"The posterior is {reliability(found)}. {found.message}"


def warning(result: Result) -> str:
    """For the user; nothing if there is no doubt."""
    found = result.posterior
    return verdict(found) if found and not found.reliable else ""


def reservation(result: Result) -> str:
    """The same for a paper's readers."""
    return notes.without_advice(warning(result))


def panel(results: panels.Results) -> Panel:
    """For a table of several results."""
    sampled = {column: result.posterior for column, result in results.items() if result.posterior}
    if not sampled:
        return Panel("")
    titles = {entry.name: entry.title for result in reversed([*results.values()]) for entry in entries(result)}
    rows = panels.by_name(each(sampled, lambda found: found.summary[_STATISTICS].T.to_dict("list")))
    places = aligned(places_with_error(mean, sd, 3) for (mean, sd, *_), *_ in map(dict.values, rows.values()))
    lines = [Row(titles[name], each(rows[name], _above_quantiles, n)) for name, n in zip(rows, places, strict=True)]
    lines += (Row(*row) for row in panels.by_name(each(sampled, _facts)).items())
    records = [
        *panels.records("posterior", rows, " ".join(_STATISTICS), list),
        *panels.records("posterior", {"": sampled}, " ".join(_WHOLE), operator.attrgetter(*_WHOLE)),
    ]
    meaning = "The posterior's means stand above its 5% and 95% quantiles, and the log marginal likelihood above its "
    return Panel("Posterior", lines, records, f"{meaning}Monte Carlo error.")


def _above_quantiles(statistics: list[float], places: int) -> Cell:
    mean, _, low, _, high = statistics
    return number(mean, places), interval((low, high), places)


def _facts(found: Posterior) -> dict[str, Cell]:
    return {
        "Log marginal likelihood": (number(found.log_marginal, 2), enclosed(found.log_marginal_error, 2)),
        "Share of each mode": tuple(Number(_percent(mode.share)) for mode in found.modes),
        "Failing share of the prior": Number(_percent(found.failing_share)),
        "Reliable": "yes" if found.reliable else "no",
    }
