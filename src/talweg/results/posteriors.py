"""A posterior as JSON holds it, and in its run folder, where it names the result that it belongs to."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

from talweg.files import POSTERIOR
from talweg.ownership import OwnFiles
from talweg.records import Posterior, plain
from talweg.results import documents, frames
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

    fields = documents.fields_of(Posterior, stored)
    fields["modes"] = documents.points_with_arrays(fields["modes"], parameters)
    summary = pd.DataFrame.from_dict(stored["summary"], orient="index", dtype=float).rename_axis("name")
    return Posterior(draws=pd.DataFrame(columns=list(summary.index), dtype=float), summary=summary, **fields)


def _owner(result: Result) -> Any:
    """What changes when the search goes on, or is asked another question."""
    return plain({name: getattr(result, name) for name in ("model_hash", "nfev", "fun", "x", "verdict", "parameters")})


def save(result: Result, own: OwnFiles) -> None:
    """Another result's posterior goes; its calls stay in their journal."""
    if result.posterior:
        own.remove(_SUMMARY)  # first, lest a kill leave it beside other draws
        frames.write(result.posterior.draws, own, _DRAWS)
        content = {"format": FORMAT, "result": _owner(result)} | to_dict(result.posterior)
        own.write(_SUMMARY, documents.encoded(content, indented=True))
    elif not stored(result, own):
        own.remove(_SUMMARY)
        own.remove(_DRAWS)


def stored(result: Result, own: OwnFiles) -> Posterior | None:
    """None if it is missing, damaged, or another result's."""
    with documents.unless_damaged():
        content = documents.read(own.path(_SUMMARY), FORMAT)
        if content["result"] == _owner(result) and (draws := frames.read(own.path(_DRAWS))) is not None:
            return dataclasses.replace(from_dict(content, Parameters(result.parameters)), draws=draws)
    return None
