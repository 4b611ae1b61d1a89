"""A result's posterior, beside its priors, in a table and in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from talweg.records import Posterior
from talweg.reporting import notes, panels, tables
from talweg.reporting.digits import aligned, places_for, places_with_error, rounded, rounded_error, shown
from talweg.reporting.entries import Entry, entries
from talweg.reporting.table import Column, Lines, Number, Table
from talweg.space.priors import Prior

if TYPE_CHECKING:
    from talweg.results.result import Result

# The columns for a paper; and for a screen, those of the priors and those of the draws.
JOURNAL = ("parameter", "prior", "prior_mean", "prior_sd", "mode", "mean", "5%", "95%")
PRIORS = JOURNAL[:5]
BRIEF = ("parameter", "mean", "sd", "5%", "50%", "95%", "mean error")
_FIGURES = {
    "mean": "Posterior mean",
    "sd": "Posterior s.d.",
    "5%": "5%",
    "50%": "50%",
    "95%": "95%",
    "mean error": "MC error",
}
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


def beliefs(result: Result) -> list[Belief]:
    """A parameter without a prior has a uniform one."""
    sampled, found = result.posterior.summary.index if result.posterior else (), []
    for entry in (entry for entry in entries(result) if entry.name in sampled):
        table = result.parameters.get(entry.name) or result.parameters[entry.name.rpartition("[")[0]]
        flat = {"scipy": "uniform", "loc": entry.lower, "scale": entry.upper - entry.lower}
        given: dict[str, Any] = {
            key: math.inf if value is None else value for key, value in table.get("prior", flat).items()
        }
        prior, family = Prior(given, entry.lower, entry.upper), given.get("family") or given["scipy"]
        mean, sd = (given["mean"], given["sd"]) if "family" in given else (prior.law.mean(), prior.law.std())
        found.append(Belief(entry, prior, _FAMILIES.get(family, family), float(mean), float(sd)))
    return found


def peak(result: Result) -> str:
    """What the estimate is. Without priors, the weights of moments need not be the likelihood's."""
    return "posterior mode" if notes.has_priors(result) or result.settings["kind"] == "likelihood" else "estimate"


def table(result: Result, keys: Sequence[str] = JOURNAL) -> Table:
    if not (found := result.posterior):
        return Table([])
    rows = beliefs(result)
    figures: dict[str, list[Any]] = {
        str(key): list(found.summary[key][[row.entry.name for row in rows]]) for key in found.summary
    }
    places = aligned(places_with_error(mean, sd, 3) for mean, sd in zip(figures["mean"], figures["sd"], strict=True))
    data: dict[str, list[Any]] = {
        "parameter": [row.entry.title for row in rows],
        "prior": [row.family for row in rows],
        "prior_mean": [row.mean for row in rows],
        "prior_sd": [row.sd for row in rows],
        "mode": [row.entry.value for row in rows],
        **figures,
    }
    titles = {"parameter": "Parameter", "prior": "Prior", "prior_mean": "Prior mean", "prior_sd": "Prior s.d."}
    titles |= {"mode": notes.capital(peak(result))} | _FIGURES

    def cell(key: str, value: Any, places: int) -> str:
        if isinstance(value, str):
            return value
        if key.startswith("prior"):
            return Number(rounded(value, max(places_for(value, 2) or 2, 2)) if _is_short(value) else shown(value, 4))
        return Number(rounded_error(value, places + 1) if key == "mean error" else rounded(value, places))

    columns = [Column(k, titles[k], [cell(k, *pair) for pair in zip(data[k], places, strict=True)]) for k in keys]
    cut = [row.entry.name for row in rows if row.prior.mass < _CUT and "prior" in keys]
    lines = [f"The bounds cut the prior of {notes.some(cut, 'parameter')}; it is shown uncut."] * bool(cut)
    lines += ["MC error is the Monte Carlo standard error of the mean."] * ("mean error" in keys)
    lines += [*sentences(result) * ("mean" in keys), reservation(result) * (keys == JOURNAL)]
    return Table(columns, list(filter(None, lines)), data=lambda: [Column(k, k, values) for k, values in data.items()])


def _is_short(value: float) -> bool:
    """Whether two digits, or two decimals, are all that it has."""
    return value in (float(f"{value:.2g}"), round(value, 2))


def _percent(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.{1 if 0 < min(share, 1 - share) < 0.01 else 0}%}"


def sentences(result: Result) -> list[str]:
    """How it was sampled, and what else it says. They are fit to print."""
    if not (found := result.posterior):
        return []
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
    return list(filter(None, lines))


def verdict(found: Posterior) -> str:
    return f"The posterior is {'reliable' if found.reliable else 'not reliable'}. {found.message}"


def reservation(result: Result) -> str:
    """For a paper's readers; nothing if there is no doubt."""
    found = result.posterior
    return notes.without_advice(verdict(found)) if found and not found.reliable else ""


def panel(results: list[Result]) -> panels.Panel:
    """For a table of several results."""
    found = [result.posterior for result in results]
    if not any(found):
        return panels.Panel("", [], [])
    titles = {entry.name: entry.title for result in reversed(results) for entry in entries(result)}
    keys, lines, records = ["mean", "sd", "5%", "50%", "95%"], list[panels.Line](), list[panels.Record]()
    rows = panels.by_name([p.summary[keys].T.to_dict("list") if p else {} for p in found])  # type: ignore[misc]
    places = aligned(places_with_error(*next(filter(None, row))[:2], 3) for row in rows.values())  # type: ignore[call-arg]
    for (name, row), n in zip(rows.items(), places, strict=True):
        cells = [Lines([tables.number(c[0], n), tables.interval(c[2::2], n)] if c else []) for c in row]
        lines.append((titles[name], cells, ""))
        records += panels.records_of("posterior", name, " ".join(keys), row)
    facts = [_facts(p) if p else {} for p in found]
    lines += [(title, [cell or "" for cell in row], "") for title, row in panels.by_name(facts).items()]
    whole = ["log_marginal", "log_marginal_error", "failing_share", "effective_draws", "reliable"]
    records += panels.records_of(
        "posterior", "", " ".join(whole), [[getattr(p, k) for k in whole] if p else None for p in found]
    )
    meaning = "The posterior's means stand above its 5% and 95% quantiles, and the log marginal likelihood above its "
    return panels.Panel("Posterior", lines, records, [f"{meaning}Monte Carlo error."])


def _facts(found: Posterior) -> dict[str, Any]:
    marginal = Lines([tables.number(found.log_marginal, 2), tables.enclosed(found.log_marginal_error, 2)])
    return {
        "Log marginal likelihood": marginal,
        "Share of each mode": Lines([Number(_percent(mode.share)) for mode in found.modes]),
        "Failing share of the prior": Number(_percent(found.failing_share)),
        "Reliable": "yes" if found.reliable else "no",
    }
