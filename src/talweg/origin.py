"""A run folder's ``config.json``: where the config is and what overrode it, as far as that may be stored."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path
from typing import Any

from talweg import files
from talweg.config import Config, load_config
from talweg.disclosure import same, way_to
from talweg.errors import InputError, listing
from talweg.ownership import OwnFiles
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result

FORMAT = 2  # in format 1 the path is absolute, and nothing is withheld
_IN_PYTHON = "or call result.profile() in Python"


def write(config: Config, run: Path, name: str, specification: str | None) -> None:
    overrides = config.problem.disclosure.settings(config.overrides)
    withheld = [key for key, shown in overrides.items() if not same(shown, config.overrides[key])]
    origin = {"format": FORMAT, "name": name, "path": config.path and way_to(config.path, run), "overrides": overrides}
    origin |= {"withheld": withheld, "specification": specification}
    OwnFiles(run).write(files.CONFIG, json.dumps(origin).encode())


def problem_of(run: Path, result: Result, path: Path | None, changes: dict[str, Any]) -> Problem:
    """The problem as the run saw it. What the folder withholds must be in the config, if the model needs it."""
    try:
        origin = folder.origin(run)
        withheld = list(origin.get("withheld", ()))
        overrides = {key: value for key, value in origin["overrides"].items() if key not in withheld}
        overrides |= {"args": tuple(overrides["args"])} if "args" in overrides else {}
        path = path or _config_path(run, origin["path"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        origin, overrides, withheld = {}, {}, []
    if path is None or not path.exists():
        found = f"there is no config {path}" if path else f"the run in {run} names no config"
        raise InputError(f"profiles call the model, but {found}; give the model's config with --config, {_IN_PYTHON}")
    lacking = _lacking(withheld, result)
    try:
        problem = _chosen(load_config(path, overrides | changes), origin.get("specification"))
    except InputError as error:
        raise InputError(f"{error}\n{lacking}".strip(), error.key) from None
    if lacking and not problem.has_hash(result.model_hash):
        raise InputError(lacking)
    return problem


def _config_path(run: Path, stored: str) -> Path:
    """The way starts where the run was made, before any move to ``earlier/N``. A bare name may be a file here."""
    made_in = re.sub(rf"/{files.EARLIER}/\d+$", "", Path(os.path.abspath(run)).as_posix())  # noqa: PTH100 (keeps links)
    path = Path(os.path.normpath(Path(made_in, stored)))
    return Path(stored) if Path(stored).name == stored and not path.exists() else path


def _lacking(withheld: list[str], result: Result) -> str:
    names = [key for key in withheld if key not in ("out", "reuse", "cluster", "fixed")]
    if "fixed" in withheld:
        names += [f"fixed.{name}" for name in result.settings.get("withheld", ())] or ["fixed"]
    advice = f"give a config with the run's values as --config, {_IN_PYTHON}"
    return f"profiles call the model, but the run folder does not store {listing(names)}; {advice}" if names else ""


def _chosen(config: Config, specification: str | None) -> Problem:
    if specification is None:
        return config.problem
    if specification not in config.specifications:
        raise InputError(
            f"this run is the specification {specification!r}, which {config.path} no longer has; put it back"
        )
    return config.specifications[specification].problem
