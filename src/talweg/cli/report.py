"""``talweg report``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talweg.errors import InputError

if TYPE_CHECKING:
    from talweg.problem import Problem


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
        config: The run's config, for the profiles, if it has moved.
    """
    from talweg import files
    from talweg.reporting import exhibits
    from talweg.reporting.markup import printable
    from talweg.results import folder
    from talweg.runs import profiles
    from talweg.settings import Settings

    options = {name: value for name, value in {"budget": budget, "workers": workers}.items() if value is not None}
    if (options or config) and not profile:
        raise InputError("--budget, --workers and --config apply to the profiles; add --profile")
    Settings.of(options)
    run = folder.named_by(run)
    result = folder.load(run)
    if profile:
        problem = _problem(run / files.CONFIG, config, workers)
        profiles.profile(problem, result, run, budget or result.settings["budget"], lambda note: print(printable(note)))
        result = folder.load(run)
    page = exhibits.write(result, run, with_figures=True)
    print(result, printable(f"Report: {page}"), sep="\n\n")
    print(printable(f"Tables, figures and appendix: {run / files.EXHIBITS}"))
    folder.mend_history(result, run)


def _problem(record: Path, config: Path | None, workers: int | None) -> Problem:
    """The problem as the run saw it, but on this machine: the run's cluster may be gone."""
    from talweg.config import load_config

    path: Path | None
    stored: dict[str, Any] = {}
    try:
        stored = json.loads(record.read_text(encoding="utf-8"))
        path, overrides = config or Path(stored["path"]), dict(stored["overrides"])
    except (OSError, ValueError, KeyError, TypeError):
        path, overrides = config, {}
    if path is None or not path.exists():
        found = f"there is no config {path}" if path else f"the run in {record.parent} names no config"
        raise InputError(
            f"profiles call the model, but {found}; give the model's config with --config, "
            "or call result.profile() in Python"
        )
    loaded = load_config(path, overrides | {"cluster": None} | ({"workers": workers} if workers else {}))
    if (name := stored.get("specification")) is None:
        return loaded.problem
    if name not in loaded.specifications:
        raise InputError(f"this run is the specification {name!r}, which {path} no longer has; put it back")
    return loaded.specifications[name].problem
