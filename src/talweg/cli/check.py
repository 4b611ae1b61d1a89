"""``talweg check``."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from talweg.cli import given

if TYPE_CHECKING:
    from talweg.problem import Problem
    from talweg.runs.checkup import Checkup
    from talweg.tables.sources import Read

_ROOM = 20_000  # calls, so that a small budget does not cut the checks short
_SHOWN_ROWS = 40  # of each file
_TEXTURES = {
    None: "could not be told",
    "smooth": "yes, around the best point tried",
    "kinked": "no, it has kinks; the default polish will do without derivatives where it must",
    "stepped": "no, it moves in steps; the default polish will do without derivatives",
    "bordering on failures": "could not be told, since calls next to the best point failed",
}


def check(config: Path, /, *, budget: int | None = None, workers: int | None = None) -> None:
    """Show what the files say, try the model, and say how long a run will take. Writes no files.

    Parameters
    ----------
    config
        The TOML file.
    budget
        The budget to plan for, in place of the config's.
    workers
        The workers to plan for, in place of the config's.
    """
    from talweg.cli.progress import Terminal
    from talweg.config import load_config
    from talweg.reporting.markup import printable
    from talweg.runs.checkup import check_up
    from talweg.runs.past import foreseen
    from talweg.runs.rehearsal import rehearse
    from talweg.runs.session import Session
    from talweg.tables.sources import recording

    with recording() as reads:
        loaded = load_config(config, given(budget=budget, workers=workers))
    for read in reads:  # before any call, since a misread file may be why the calls fail
        print("\n".join(map(printable, _described(read))), end="\n\n")
    problem, terminal = loaded.problem, Terminal()
    for warning in problem.warnings:
        terminal.warn(warning)
    with loaded.located():
        for line in foreseen(problem, loaded.folder):
            print(printable(f"{line}."))
    loaded.amend(out=None, reuse=[], max_time=None, budget=problem.budget + _ROOM)
    with loaded.located():
        rehearse(problem)
        with Session(loaded.problem, terminal.note) as session, terminal.waiting(session):
            found = check_up(session)
    print(printable(f"{config} is ready to run. From {found.calls:,} calls of the model:"))
    for label, text in _findings(problem, found, loaded.posterior[0] if loaded.posterior else 0):
        print(f"  {label:<15}{printable(text)}")


def _described(read: Read) -> Iterator[str]:
    yield f"{read.key}: {read.place.removeprefix(f'{Path.cwd()}{os.sep}')}"
    yield f"  read {read.how}"
    shown = read.rows[: _SHOWN_ROWS + 1]
    table = [[cell if isinstance(cell, str) else f"{cell:.10g}".replace("nan", "") for cell in row] for row in shown]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        yield "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    if more := len(read.rows) - len(shown):
        yield f"  and {more:,} more rows"


def _findings(problem: Problem, found: Checkup, sampled: int) -> Iterator[tuple[str, str]]:
    """``sampled`` are the calls for the posterior, which keep every worker busy."""
    from talweg.cli.progress import duration
    from talweg.search.polisher import usual_effort
    from talweg.search.stopping import useful_workers

    settings = problem.settings
    yield "time a call", duration(found.seconds)
    yield "failing", f"{found.failing:.0%} of the points" + (f", {found.failure_region}" if found.failures else "")
    for group in found.failures[:3]:
        yield "", f"{group.count:,} × {group.message}"
    if found.noise:
        advice = "make the model's draws once, or from a generator with a fixed seed"
        yield "deterministic", f"no, it is noisy: one point gave values {found.noise:.3g} apart; {advice}"
    else:
        yield "deterministic", "not tested" if found.noise is None else "yes"
    if problem.space.continuous.size:
        yield "smooth", _TEXTURES.get(found.texture, f"no, it is {found.texture}")

    problem.widen(found.slots)
    busy, dim = min(found.slots, problem.width), problem.space.dim
    sampling = sampled * found.seconds / found.slots
    seconds = problem.budget * found.seconds / busy + sampling
    plan = f"{duration(seconds)} for {problem.budget:,} calls, {busy} at a time"
    plan += f", and {sampled:,} for the posterior" * bool(sampled)
    yield (
        "duration",
        f"at most {plan}; it stops once the answer is confirmed" if settings.stops_early else f"about {plan}",
    )
    if settings.stops_early and settings.search == "global" and not problem.one_pass:
        calls, steps = usual_effort(dim)
        usual = max(calls / busy, steps) * found.seconds + sampling
        yield "", f"about {duration(min(seconds, usual))} if it has a single valley"
    if settings.max_time and settings.max_time < seconds:
        yield "", f"max_time stops each run after {duration(settings.max_time)}; the same command resumes"
    if found.slots > problem.width:
        yield "workers", f"{found.slots} are more than width = {problem.width} can feed; leave the width out"
    elif settings.stops_early and found.slots >= useful_workers(dim):
        yield "workers", f"more than {useful_workers(dim)} would not help{' the search' * bool(sampled)}"
