"""``talweg report``."""

from __future__ import annotations

from pathlib import Path

from talweg.cli import given
from talweg.errors import InputError


def report(
    run: Path,
    /,
    *,
    profile: bool = False,
    budget: int | None = None,
    workers: int | None = None,
    config: Path | None = None,
) -> None:
    """Rebuild a run's report, and write its tables and figures for a paper.

    Args:
        run: The run's folder. The run may be finished, going on or killed.
        profile: Add profiles: hold each parameter at several values and optimise the others. This calls the model.
        budget: Calls for the profiles, apart from the run's. By default as many as the run's budget.
        workers: Processes for the profiles. By default as many as the run had.
        config: The run's config, for the profiles, if it has moved or the run folder withholds a value.
    """
    from talweg import files, origin
    from talweg.reporting import exhibits
    from talweg.reporting.markup import printable
    from talweg.results import folder
    from talweg.runs import profiles
    from talweg.settings import Settings

    options = given(budget=budget, workers=workers)
    if (options or config) and not profile:
        raise InputError("--budget, --workers and --config apply to the profiles; add --profile")
    Settings.of(options)
    run = folder.named_by(run)
    result = folder.load(run)
    if profile:
        here = {"cluster": None} | given(workers=workers)  # the run's cluster may be gone
        problem = origin.problem_of(run, result, config, here)
        profiles.profile(problem, result, run, budget or result.settings["budget"], lambda note: print(printable(note)))
        result = folder.load(run)
    page = exhibits.write(result, run, with_figures=True)
    print(result, printable(f"Report: {page}"), sep="\n\n")
    print(printable(f"Tables, figures and appendix: {run / files.EXHIBITS}"))
    folder.mend_history(result, run)
