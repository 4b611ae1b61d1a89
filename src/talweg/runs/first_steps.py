"""``fixed_from``: the estimates of earlier results become fixed values, which keep their covariance."""

from __future__ import annotations

import math
import os
from collections.abc import Container
from typing import Any

import numpy as np

from talweg.errors import InputError, brief, listing
from talweg.inference.joint import Joint
from talweg.objectives.function import takes
from talweg.objectives.uncertain import Step, key_of
from talweg.results import folder
from talweg.results.result import Result
from talweg.settings import Settings
from talweg.space.parameters import Parameters


def with_first_steps(settings: Settings, model: Any, estimated: Container[str]) -> Settings:
    """The model gets those estimates that it takes, unless they are ``estimated`` again or are under ``fixed``."""
    fixed, steps = dict(settings.fixed), []
    for result in map(_result, settings.fixed_from):
        names = [name for name in result.params if name not in estimated and name not in fixed and takes(model, name)]
        if not names:
            advice = "give the model an argument for some, and keep them out of the parameters and of fixed"
            raise _refusal(f"none of its estimates ({listing(result.params)}) is used; {advice}")
        fixed |= {name: result.params[name] for name in names}
        steps.append(_step(result, names))
    return settings.model_copy(update={"fixed": fixed, "fixed_from": steps})


def _result(source: Any) -> Result:
    if not isinstance(source, Result | str | os.PathLike):
        raise _refusal(f"found {brief(source)}; give a result, a run folder, or a list of them")
    try:
        return source if isinstance(source, Result) else folder.load(source)
    except InputError as error:
        raise _refusal(str(error)) from None


def _step(result: Result, names: list[str]) -> Step:
    if not (inference := result.inference):
        advice = "let it finish, with a likelihood or with targets that have errors; or put its values under fixed"
        raise _refusal(f"that result has no standard errors; {advice}")
    parameters, covariance = Parameters(result.parameters), inference.covariance
    entries = {entry: name for name in names for entry in parameters.flat({name: result.params[name]})}
    known = [entry for entry in entries if math.isfinite(covariance[entry][entry])]
    still = dict.fromkeys(parameters.names, 0.0)
    joint, values = Joint(result), result.settings["fixed"] | result.params
    erring = np.flatnonzero(joint.errors > 0)
    errors = {joint.names[column]: joint.errors[column] for column in erring}
    keys = {name: key_of(name, values.get(name), error) for name, error in errors.items()}
    return Step(
        {entry: (entries[entry], parameters.nested(still | {entry: 1.0})[entries[entry]]) for entry in known},
        {name: key for name, key in keys.items() if name not in joint.uncertain},
        [key for name, key in keys.items() if name in joint.uncertain],
        joint.covariance[np.ix_(erring, erring)],
        min((inference.degrees.get(entry, math.inf) for entry in known), default=math.inf),
        tuple(entry for entry in entries if entry not in known and not inference.notes[entry].startswith("fixed")),
    )


def _refusal(message: str) -> InputError:
    return InputError(f"fixed_from: {message}", ("fixed_from",))
