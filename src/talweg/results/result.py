"""The result of a run."""

from __future__ import annotations

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from talweg.arrays import Array
from talweg.records import Check, FailureGroup, Figure, Inference, MomentFit, Optimum, StageRun, plain

if TYPE_CHECKING:
    import pandas as pd

    from talweg.calls.store import Stored

FORMAT = 1
COMPLETE = ("budget", "confirmed", "finished")  # the reasons for which a run ends by itself


def profile_table(rows: Iterable[tuple[str, float, float, bool]] = ()) -> pd.DataFrame:
    import pandas as pd

    types = {"parameter": str, "at": float, "value": float, "converged": bool}
    return pd.DataFrame(list(rows), columns=list(types)).astype(types)


def held(table: Any) -> Callable[[], Any]:
    """A table that is already built, as a ``Result`` takes it. Unlike a lambda, it can be pickled."""
    return functools.partial(copy.copy, table)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best point that was evaluated, and the evidence on it. docs/results.md explains each field."""

    x: Array
    params: dict[str, Any]
    fun: float
    nfev: int
    nfailed: int
    verdict: str
    message: str  # the verdict in words, with what to do next
    stopped: str  # budget, confirmed, finished, max_time, interrupted, outage, or unfinished if read from a journal
    optima: list[Optimum]
    unseen_share: Figure  # of the space, estimated, that leads to an optimum not yet seen
    unidentified: list[str]
    checks: list[Check]
    stages: list[StageRun]
    failures: list[FailureGroup]
    standard_errors: dict[str, Figure]
    inference: Inference | None
    moments: list[MomentFit]
    warnings: list[str]
    parameters: dict[str, dict[str, Any]]  # bounds and types, as in a config
    settings: dict[str, Any]
    model_hash: str
    versions: dict[str, str]
    mlflow_run_id: str | None = None
    prefect_flow_run_id: str | None = None
    reused: int = 0  # answers of earlier runs that were known from the start; they are not in nfev or the history
    _runs: Callable[[], list[Stored]] = field(kw_only=True, default=list)  # what `reuse` takes
    # Tables are built on first use: a history can have millions of rows.
    _history: Callable[[], pd.DataFrame] = field(kw_only=True)
    _traces: Callable[[], dict[str, pd.DataFrame]] = field(kw_only=True)
    _profiles: Callable[[], pd.DataFrame] = field(kw_only=True, default=profile_table)

    @functools.cached_property
    def history(self) -> pd.DataFrame:
        """A row for each call: ``stage``, the parameters, ``value`` and ``status``."""
        return self._history()

    @functools.cached_property
    def traces(self) -> dict[str, pd.DataFrame]:
        """Each method's own history, by the method's name."""
        return self._traces()

    @functools.cached_property
    def profiles(self) -> pd.DataFrame:
        """What ``talweg report --profile`` found: ``parameter``, ``at``, ``value`` and ``converged``."""
        return self._profiles()

    def table(
        self,
        name: Literal["estimates", "moments"] = "estimates",
        format: Literal["markdown", "latex", "csv"] = "markdown",
    ) -> str:
        """A table for a paper, as text. The LaTeX needs booktabs."""
        from talweg.reporting import exhibits

        return exhibits.table(self, name, format)

    def appendix(self) -> str:
        """A paragraph for a paper that states the methods, starts, calls, seed and versions."""
        from talweg.reporting import prose

        return prose.appendix(self)

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html in ``folder``, with the tables and figures in ``exhibits/``. Returns the report's path."""
        from talweg.reporting import exhibits

        return exhibits.write(self, Path(folder), with_figures=True)[0]

    def to_dict(self) -> dict[str, Any]:
        """All but the tables, as strict JSON can hold it: NaN and infinity become None."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return {"format": FORMAT} | {name: plain(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        return f"Result(params={self.params}, fun={self.fun!r}, verdict={self.verdict!r}, nfev={self.nfev})"

    def __str__(self) -> str:
        from talweg.reporting import prose

        return prose.summary(self)

    def _repr_html_(self) -> str:
        from talweg.reporting import page

        return page.card(self)

    def __getstate__(self) -> dict[str, Any]:
        """The tables go along, built: what builds them holds the whole run, and perhaps the model."""
        state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        tables = {name: held(getattr(self, name[1:])) for name in ("_history", "_traces", "_profiles")}
        return state | tables | {"_runs": held(self._runs())}
