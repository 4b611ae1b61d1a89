"""A posterior as JSON holds it, and in its run folder, where it names the result that it belongs to."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING, Any, get_type_hints

import pydantic

from talweg.errors import InputError
from talweg.files import POSTERIOR
from talweg.ownership import OwnFiles
from talweg.records import Posterior, plain
from talweg.results import frames
from talweg.space.parameters import Parameters

if TYPE_CHECKING:
    from talweg.results.result import Result

FORMAT = 1
_SUMMARY, _DRAWS = f"{POSTERIOR}/summary.json", f"{POSTERIOR}/draws.parquet"


def to_dict(posterior: Posterior) -> dict[str, Any]:
    """All but the draws."""
    fields = {name: value for name, value in vars(posterior).items() if name != "draws"}
    return dict(plain(fields | {"summary": posterior.summary.to_dict("index")}))


def from_dict(stored: dict[str, Any], parameters: Parameters) -> Posterior:
    """It has no draws."""
    import pandas as pd

    hints = get_type_hints(Posterior, localns={"pd": pd}, include_extras=True)
    fields = {
        name: pydantic.TypeAdapter(hint).validate_python(stored[name])
        for name, hint in hints.items()
        if hint is not pd.DataFrame and name in stored
    }
    fields["modes"] = [
        dataclasses.replace(mode, params=parameters.nested(parameters.flat(mode.params))) for mode in fields["modes"]
    ]
    summary = pd.DataFrame.from_dict(stored["summary"], orient="index", dtype=float).rename_axis("name")
    return Posterior(draws=pd.DataFrame(columns=list(summary.index), dtype=float), summary=summary, **fields)


def _owner(result: Result) -> Any:
    """What changes when the search goes on, or is asked another question."""
    return plain({name: getattr(result, name) for name in ("model_hash", "nfev", "fun", "x", "verdict", "parameters")})


def save(result: Result, own: OwnFiles) -> None:
    """Another result's posterior goes; its calls stay in their journal."""
    if result.posterior is None and stored(result, own):
        return
    own.remove(_SUMMARY)  # first, lest a kill leave it beside other draws
    if result.posterior is None:
        own.remove(_DRAWS)
        return
    frames.write(result.posterior.draws, own, _DRAWS)
    content = {"format": FORMAT, "result": _owner(result)} | to_dict(result.posterior)
    own.write(_SUMMARY, f"{json.dumps(content, indent=1, allow_nan=False)}\n".encode())


def stored(result: Result, own: OwnFiles) -> Posterior | None:
    """None if it is missing, damaged, or another result's."""
    path = own.path(_SUMMARY)
    try:
        content = json.loads(path.read_bytes())
        if content["format"] <= FORMAT:
            if content["result"] != _owner(result) or (draws := frames.read(own.path(_DRAWS))) is None:
                return None
            return dataclasses.replace(from_dict(content, Parameters(result.parameters)), draws=draws)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    raise InputError(f"{path} has format {content['format']}; upgrade talweg to open it")
