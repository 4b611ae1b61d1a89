"""Whether stored runs are today's model's: by its code and its inputs, and then by its answers."""

from __future__ import annotations

from collections.abc import Callable, Container

from talweg.arrays import Array
from talweg.calls.store import Stored
from talweg.errors import listing
from talweg.objectives.answers import Answer, Wants
from talweg.problem import Problem
from talweg.records import plain
from talweg.runs.reusing import filled, reusable
from talweg.runs.verification import Outcome, Verification

Ask = Callable[[Array, int, Wants], Answer]  # calls the model at a row, with the seed of its draws


def difference(problem: Problem, stored: Stored) -> str:
    """What has changed, as far as can be told without a call; nothing if it may be the same model."""
    if stored.run.get("model") == problem.identity["model"]:
        changed = problem.inputs.changed_since(stored.inputs)
        return f"{listing(changed, 3)} is not as it was" if changed else ""
    if names := set(stored.run.get("parameters", ())) ^ set(problem.parameters.arguments):
        return f"the parameters differ in {listing(sorted(names), 3)}"
    theirs, ours = stored.run.get("settings", {}).get("fixed", {}), plain(problem.describe()["fixed"])
    if fixed := [name for name in theirs | ours if theirs.get(name) != ours.get(name)]:
        return f"the fixed values differ in {listing(fixed, 3)}"
    return "its code or its data are not as they were"


def verified(
    problem: Problem, runs: list[Stored], ask: Ask | None, draws: int, points: int, lasting: Container[str] = ()
) -> Outcome:
    """With calls at so many ``points``, and at one of each kind of failure that is not known to be ``lasting``."""
    if (change := difference(problem, runs[-1])) or not ask:
        return Outcome(change)
    # If today's limits exclude them all, nothing is reused, and the model must not be called there.
    ledger, targeted = filled(problem, reusable(problem, runs, set())), getattr(problem.reading, "names", None)
    verification = Verification(ledger, problem.space, lambda row, wants: ask(row, draws, wants), targeted)
    outcome = verification.outcome(points, lasting)
    return outcome._replace(change=outcome.change or difference(problem, runs[-1]))  # the calls show what it reads
