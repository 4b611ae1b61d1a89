"""Journals of format 1, which hold no searches, and name the model and the question by one hash."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from talweg.calls.journal import packed
from talweg.calls.store import Stored
from talweg.errors import InputError
from talweg.objectives.identity import digest
from talweg.problem import Problem
from talweg.records import plain
from talweg.results.folder import finished
from talweg.search.evidence import TRACK
from talweg.space.parameters import Parameters


def upgrade(stored: Stored, problem: Problem) -> None:
    """The calls are adopted, since no search can retrace them."""
    run, identity = stored.run, problem.identity
    settings = run.setdefault("settings", {})
    described = run.setdefault("parameters", plain(problem.parameters.describe()))
    try:
        parameters = Parameters(described)
    except InputError:
        return
    if run["model_hash"] == problem.model_hash:
        run |= identity
    elif run["model_hash"] == problem.hash_within(parameters, settings.get("constraints", [])):
        run |= identity | {"question": None}
    elif settings.get("kind") == "moments" == problem.reading.kind and parameters.names == problem.parameters.names:
        # The earlier weights are not stored, so only the check of the answers can tell that the model is the same.
        fixed = {name: _as_stored(value) for name, value in problem.settings.fixed.items()}
        run["model"] = settings["fixed"] == plain(fixed) and identity["model"]
    if "folder" in run:
        _searches_from_result(stored, Path(run["folder"]), parameters)
    stored.adopted = len(stored.batches), dict(stored.evidence)


def _as_stored(value: object) -> object:
    return (
        value
        if isinstance(value, str | int | float | None)
        else f"{type(value).__name__} {digest(value, as_text=True)}"
    )


def _searches_from_result(stored: Stored, folder: Path, parameters: Parameters) -> None:
    if not (result := finished(folder)):
        return
    confirmed = any(check.name == "polish_confirms" and check.passed for check in result.checks)
    for place, optimum in enumerate(result.optima):
        with contextlib.suppress(InputError):
            rows = np.tile(parameters.row(optimum.params, "optima"), (2, 1))
            for name in (f"optimum {place}.{hit}" for hit in range(optimum.hits)):
                facts = {"origin": name, "done": True, "converged": confirmed or place > 0, "counts": True}
                stored.evidence[TRACK + name] = packed(facts | {"rows": rows})
    stored.evidence["stages"] = packed({"list": plain(result.stages)})
