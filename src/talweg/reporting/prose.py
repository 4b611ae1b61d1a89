"""A result in words: its headline, what casts doubt on it, and its printed summary."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

from talweg.errors import listing
from talweg.records import Check, Posterior
from talweg.reporting import notes, posterior, search_tables, tables, uncertainty
from talweg.reporting.digits import shown, shown_value
from talweg.reporting.entries import on_a_bound
from talweg.reporting.markup import filled, printable
from talweg.reporting.notes import counted, joined, paragraph
from talweg.reporting.outcomes import Outcome
from talweg.reporting.table import Table

if TYPE_CHECKING:
    from talweg.results.result import Result

UNFINISHED = ("interrupted", "max_time", "outage", "unfinished")
_UNCONFIRMED = "The search did not confirm this point as the optimum."
_LOCAL = "The search was local, from one starting point; a better optimum may exist elsewhere."
MAX_FITS = 12  # in the summary
_HEADLINES = {
    "several_optima": "Several points are equally good",
    "not_identified": "The parameters are not identified",
    "unconfirmed": "The answer is not confirmed",
}
_ENDINGS = {
    "budget": "budget spent",
    "confirmed": "once confirmed",
    "finished": "search complete",
    "max_time": "out of time",
    "outage": "the model stopped working",
    "unfinished": "not yet",
}
# The checks that decide the verdict, whose message speaks for them.
_IN_VERDICT = ("values_agree", "parameters_agree", "polish_confirms", "gradient_zero", "identified")
_HARMLESS = ("no_failures",)  # worth a line, but no doubt about the answer
_DOUBTS = {  # what a failed check adds to the headline
    "j_test": "the J test rejects the model",
    "interior": "a limit binds",
    "standard_errors": "the standard errors are in doubt",
    "deterministic": "the objective is noisy",
    "targets_met": "a target is missed",
    "integers": "an integer is uncertain",
    "precision": "the model has only single precision",
    "drift": "the estimates have moved",
}


def _passed(result: Result) -> dict[str, bool]:
    return {check.name: check.passed for check in result.checks}


def is_feasible(result: Result) -> bool:
    return _passed(result).get("feasible", True)


def _failed(result: Result) -> list[Check]:
    spoken_for = _IN_VERDICT if result.verdict != "agree" else ()
    failed = [check for check in result.checks if not check.passed and check.name not in spoken_for]
    if "interior" not in _passed(result) and (bound := on_a_bound(result)):  # a run that was not checked
        failed.append(Check("interior", False, len(bound), f"On a bound: {listing(bound)}."))
    return failed


def doubts(result: Result) -> list[str]:
    """In a few words each, what the verdict alone would hide."""
    serious = [check.name for check in _failed(result) if check.name not in _HARMLESS]
    found = [_DOUBTS.get(name, f"the check {name} failed") for name in serious]
    found += ["the model stopped working"] * (result.stopped == "outage")
    found += ["a profile found a better point"] * bool(better_profile(result))
    found += ["the posterior is not reliable"] * bool(posterior.warning(result))
    troubles = notes.grouped({name: trouble(outcome) for name, outcome in result._specifications.items()})
    return found + [f"{counted(len(names), 'specification')} {text}" for text, names in troubles.items()]


def trouble(outcome: Outcome) -> str:
    """Nothing if a specification is sound."""
    if outcome.error:
        return "failed"
    if not (result := outcome.finished):
        return "did not finish"
    return "" if is_sound(result) else "raised doubts"


def account(outcome: Outcome) -> str:
    """What became of a specification, in a sentence."""
    return f"{headline(outcome.finished)}." if outcome.finished else f"It {outcome.shortfall}."


def _troubled(result: Result) -> list[str]:
    """A line for each way in which specifications went wrong, with their names."""
    troubled = {repr(name): outcome for name, outcome in result._specifications.items() if trouble(outcome)}
    texts = {name: o.shortfall or f"is in doubt. {account(o)}".removesuffix(".") for name, o in troubled.items()}
    groups = notes.grouped(texts).items()
    return [f"{'Each of' if names[1:] else 'Specification'} {listing(names)} {text}." for text, names in groups]


def is_noisy(result: Result) -> bool:
    """Whether the value is an expectation, and not that of any one call."""
    return "averaging" in search_tables.methods(result, "polish")


def _is_local_optimum(result: Result) -> bool:
    is_local = result.settings.get("search") == "local" and result.verdict == "unconfirmed"
    return is_local and _passed(result).get("polish_confirms", False)


def headline(result: Result) -> str:
    if result.verdict == "agree":
        text = "Independent starts agree"
    elif _is_local_optimum(result):
        text = "A local search converged"
    elif not is_feasible(result):
        return "No point was found that meets the constraints"
    elif result.stopped == "unfinished":
        return "The run has not ended"
    else:
        return _HEADLINES.get(result.verdict, result.verdict)
    return f"{text}, but {joined(others)}" if (others := doubts(result)) else text


def is_sound(result: Result) -> bool:
    return result.verdict == "agree" and not doubts(result)


def reservation(result: Result) -> str:
    """For the notes of a table; nothing if the verdict is ``agree``."""
    return {
        "agree": "",
        "several_optima": "Other points are equally good.",
        "not_identified": "Not all parameters are identified.",
    }.get(result.verdict, _LOCAL if _is_local_optimum(result) else _UNCONFIRMED)


def ridge(result: Result) -> str:
    names = result.unidentified
    moving = f"{listing(names)} move together" if names[1:] else f"{listing(names) or 'a parameter'} moves"
    return (
        f"The best value holds along a ridge on which {moving}, so the estimate is one point of many. "
        "Green dots are the calls that fit as well as it does; grey ones came close."
    )


def ending(result: Result) -> str:
    return _ENDINGS.get(result.stopped, result.stopped)


def advice(result: Result) -> list[str]:
    """What else calls for action: the failed checks that the verdict has not dealt with, and the like."""
    failed = sorted(_failed(result), key=lambda check: check.name in _HARMLESS)
    messages = [check.message for check in failed if check.message not in result.message]
    lines = [posterior.warning(result), *messages, better_profile(result), *_troubled(result)]
    return [line for line in lines if line]


def unused_columns(result: Result) -> list[str]:
    unused = result.settings.get("unused_columns", {})
    return [f"Columns of {table} that were not used: {listing(names, most=30)}." for table, names in unused.items()]


def better_profile(result: Result) -> str:
    """A warning, if a profile came upon a point that beats the result by more than rounding."""
    gains = (result.profiles["value"] - result.fun) * (1 if result.settings["maximize"] else -1)
    if not gains.max() > max(1e-6 * max(abs(result.fun), gains.abs().max()) + 1e-12, result.tolerance):
        return ""
    row = result.profiles.iloc[int(gains.argmax())]
    where = printable(f"{row['parameter']} = {shown(float(row['at']))}")
    return f"The profile at {where} found a better value, {shown_value(float(row['value']))}. Raise the run's budget."


def failed_calls(result: Result) -> str:
    return f", of which {result.nfailed:,} failed" if result.nfailed else ""


def effort(result: Result) -> str:
    """The calls, as in "after 40 calls"."""
    reused = f". It reused {counted(result.reused, 'earlier answer')}" if result.reused else ""
    return f"after {counted(result.nfev, 'call')}{failed_calls(result)}{reused}"


def sampled(result: Result, found: Posterior) -> Table:
    """The posterior's table, for the user, who is first told whether to trust it."""
    table = posterior.table(result, posterior.BRIEF)
    return dataclasses.replace(table, notes=[paragraph(posterior.verdict(found), table.footnote)])


def summary(result: Result) -> str:
    extreme = "Expected" if is_noisy(result) else "Highest" if result.settings["maximize"] else "Lowest"
    lines = [
        filled(f"{extreme} {notes.objective(result)}: {shown_value(result.fun) or 'none'} {effort(result)}."),
        filled(f"Verdict: {result.verdict}. {result.message}"),
        *(filled(f"! {line}", " ") for line in advice(result)),
        *map(filled, unused_columns(result)),
    ]
    parts = ["\n".join(lines) + "\n", tables.estimates(result).text()]
    if fits := [fit for fit in result.moments if len(result.moments) <= MAX_FITS or not math.isnan(fit.target)]:
        fit = tables.moments(dataclasses.replace(result, moments=fits), MAX_FITS)
        said = paragraph(*uncertainty.of_the_fit(result))  # below the estimates
        parts.append(dataclasses.replace(fit, notes=[fit.footnote.removesuffix(said)]).text())
    if result.posterior:
        parts.append(sampled(result, result.posterior).text())
    return "\n".join(parts).rstrip()
