"""Runs that know their model by digests of its source's text. They are recognised while that text is as it was."""

from __future__ import annotations

import ast
import contextlib
import functools
import os
from pathlib import Path
from types import FunctionType
from typing import Any

from talweg.calls.store import Stored
from talweg.objectives.definitions import Source, source_in
from talweg.objectives.identity import digest, file_digest, text_of
from talweg.objectives.inputs import CODE
from talweg.objectives.inputs.mentions import NAMED
from talweg.objectives.inputs.places import FILE
from talweg.objectives.inputs.states import MIXED
from talweg.problem import Problem
from talweg.runs.stored import format_1


def upgraded(problem: Problem, runs: list[Stored]) -> list[Stored]:
    for stored in runs:
        if stored.run.get("format") == 1:
            format_1.upgrade(stored, problem.as_text)
        _rename(stored, problem)
        _judge_inputs(stored, problem)
    return runs


def _rename(stored: Stored, problem: Problem) -> None:
    today, models = _digests(problem), stored.before.get("models", {})
    if today.items() <= stored.run.items() and not models:  # which saves hashing the data a second time
        return
    old = _digests(problem.as_text)
    stored.renamed = {key: today[key] for key in today if stored.run.get(key, "") == old[key] != today[key]}
    stored.run |= stored.renamed
    models |= {name: today["model"] for name in models if models[name] == old["model"]}


def _digests(problem: Problem) -> dict[str, str | None]:
    return problem.identity | {"model_hash": problem.model_hash}


def _judge_inputs(stored: Stored, problem: Problem) -> None:
    """Of the inputs of the older kind, only those that have changed stay, as digests that equal no other."""
    if old := {name: stored.inputs[name] for name in stored.inputs if not name.startswith((CODE, FILE, NAMED))}:
        now = old | text_inputs(problem)
        kept = {name: found for name, found in stored.inputs.items() if name not in old}
        stored.inputs = kept | {CODE + name: MIXED for name in old if now[name] != old[name]}


def text_inputs(problem: Problem) -> dict[str, str]:
    """Today's inputs in the older form, which must not change: functions, constants and files."""
    model, reach = problem.objective.model, problem.inputs.reach
    named = [item for item in reach.definitions if isinstance(item, FunctionType) and "<" not in item.__qualname__]
    found = {f"{item.__module__}.{item.__qualname__}": digest(text_of(item)) for item in named}
    for (_, name), space in reach.globals.items():
        # A counter or a switch that has moved from its written value is state.
        value, written = space[name], _literals(source_in(space.get("__file__"))).get(name)
        if isinstance(value, int | float | str) and written == value:
            found[f"{space.get('__name__')}.{name}"] = digest(value)
    fixed = {name: value for name, value in problem.settings.fixed.items() if isinstance(value, str | os.PathLike)}
    files = {f"the file under fixed.{name}": getattr(model, "folder", Path()) / fixed[name] for name in fixed}
    files |= {path.name: path for path in getattr(model, "mentioned", list)()}
    for name, path in files.items():
        with contextlib.suppress(OSError, ValueError):
            found |= {name: file_digest(path)} if path.is_file() else {}
    return found


@functools.lru_cache(maxsize=64)
def _literals(source: Source) -> dict[str, Any]:
    """What a file assigns to names at its top level, where that is written out."""
    found: dict[str, Any] = {}
    for node in source.tree.body:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                with contextlib.suppress(ValueError, TypeError):
                    found[name] = ast.literal_eval(value)
    return found
