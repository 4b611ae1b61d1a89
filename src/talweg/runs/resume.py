"""Opening a run folder: which of its calls still hold, and how the search meets them."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from talweg.calls import journal
from talweg.calls.journal import Journal
from talweg.calls.ledger import Ledger
from talweg.objectives.identity import digest
from talweg.problem import Problem
from talweg.results.folder import set_aside
from talweg.records import plain
from talweg.versions import versions


class Past(NamedTuple):
    """What earlier invocations left.

    The search replays ``budgets`` in turn, so a larger budget continues from where the last one ended.
    The first ``given`` entries came from some other search: they count as spent, and as known from the start.
    """

    ledger: Ledger
    budgets: list[int]
    draws: int  # seeds the model's global random state; it outlasts a change of seed, so that old values hold
    given: int = 0
    stages: tuple[tuple[int, str], ...] = ()  # the entries at which the stage changes


def reopen(folder: Path, problem: Problem, notify: Callable[[str], None]) -> tuple[Past, Journal]:
    """Read the folder's journal, or start one. The caller holds the folder's lock."""
    path, ledger = folder / journal.NAME, Ledger(problem.parameters.width)
    header = journal.read_header(path) or {}
    same = header.get("model_hash") == problem.model_hash
    stages, searches = journal.replay(path, ledger) if same and not problem.settings.fresh else ([], [])
    # Failures alone are not kept: their cause, such as a missing package, may have been mended since.
    if anew := ledger.lowest == math.inf:
        _clear(folder, header, same, notify)
        header, ledger, stages, searches = {}, Ledger(ledger.width), [], []

    draws = header.get("draws", problem.settings.seed)
    model = {"format": journal.FORMAT, "model_hash": problem.model_hash, "draws": draws}
    search = _search(problem, searches, len(ledger))
    writer = Journal(path)
    if anew:
        writer.write(model | {"parameters": plain(problem.parameters.describe())})
    if searches[-1:] != [model | search]:
        writer.write(model | search)
    if len(ledger) >= problem.budget and search["given"] == len(ledger):
        notify(f"The {len(ledger):,} calls in {folder} use up the budget; raise it, or start afresh (--fresh)")
    elif len(ledger):
        notify(f"Resuming: {len(ledger):,} calls are answered from the journal")
    return Past(ledger, search["budgets"], draws, search["given"], tuple(stages)), writer


def _clear(folder: Path, header: dict[str, Any], same: bool, notify: Callable[[str], None]) -> None:
    """Make way for a new journal. One that certainly holds no call is not worth keeping."""
    path = folder / journal.NAME
    if not path.exists() or not path.stat().st_size:
        return
    if header and not any("stage" in record for record in journal.records(path)):
        path.unlink()
        return
    why = "The model, its data, targets or bounds changed" if header and not same else "Starting afresh"
    notify(f"{why}; the earlier run is kept in {set_aside(folder)}")


def _search(problem: Problem, earlier: list[dict[str, Any]], calls: int) -> dict[str, Any]:
    """The record of this search. It retraces an ``earlier`` one that had the same settings, if the budget allows."""
    settings = problem.describe()
    shaping = {key: value for key, value in settings.items() if key not in ("budget", "timeout")}
    name = digest([shaping, problem.parameters.describe(), problem.settings.budget is None, versions()["talweg"]])
    budgets, given = [problem.budget], calls if earlier else 0  # with its record damaged, take it for this one
    for record in earlier:
        if record["search"] == name and (record["budgets"][-1] <= problem.budget or problem.budget <= calls):
            budgets, given = record["budgets"], record["given"]
            budgets = [*budgets, problem.budget] if problem.budget > budgets[-1] else budgets
            break
    return {"search": name, "budgets": budgets, "given": given, "settings": plain(settings), "versions": versions()}
