"""The result of a run."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from talweg.arrays import Array
from talweg.errors import InputError
from talweg.problem import Problem
from talweg.records import Check, FailureGroup, Figure, Inference, MomentFit, Optimum, Posterior, StageRun, plain
from talweg.reporting.outcomes import Outcome
from talweg.results import posteriors

if TYPE_CHECKING:
    import pandas as pd

    from talweg.calls.store import Stored
    from talweg.inference.hypotheses import Test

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
    standard_errors: dict[str, Any]  # a float, or an array for an array parameter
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
    name: str | None = None  # of the config; it heads the report
    tolerance: Figure = math.nan  # the verdict took values that differ by less to be the same
    _runs: Callable[[], list[Stored]] = field(kw_only=True, default=list)  # what `reuse` takes
    # Tables are built on first use: a history can have millions of rows.
    _history: Callable[[], pd.DataFrame] = field(kw_only=True)
    _traces: Callable[[], dict[str, pd.DataFrame]] = field(kw_only=True)
    _profiles: Callable[[], pd.DataFrame] = field(kw_only=True, default=profile_table)
    _reused: Callable[[], pd.DataFrame] | None = field(kw_only=True, default=None)  # as a history, for the figures
    _profiler: Callable[..., Result] | None = field(kw_only=True, default=None)
    _problem: Problem | None = field(kw_only=True, default=None)  # with the model and its inputs; a copy has none
    _sampler: Callable[..., Result] | None = field(kw_only=True, default=None)
    _posterior: Posterior | None = field(kw_only=True, default=None)
    _specifications: dict[str, Outcome] = field(kw_only=True, default_factory=dict)  # of which this is the baseline

    @functools.cached_property
    def history(self) -> pd.DataFrame:
        """A row for each call: ``stage``, the parameters, ``value``, ``status``, and any moments."""
        return self._history()

    @functools.cached_property
    def traces(self) -> dict[str, pd.DataFrame]:
        """Each method's own history, by the method's name."""
        return self._traces()

    @functools.cached_property
    def profiles(self) -> pd.DataFrame:
        """What ``talweg report --profile`` found: ``parameter``, ``at``, ``value`` and ``converged``."""
        return self._profiles()

    def derive(self, function: Callable[..., Any]) -> pd.DataFrame:
        """``estimate``, ``se``, ``low`` and ``high`` of a function of the parameters, which returns a number or a dict.

        It gets those of the model's arguments that it names. The interval is its range over the confidence region.
        With a ``posterior`` they are the mean, the deviation and the 95% credible interval over its draws.
        """
        from talweg.inference.derive import derive

        return derive(function, self, self._problem)

    def test(self, *restrictions: str | list[str] | Result) -> Test:
        """A joint Wald test of equalities such as ``"a == b"``; or, given a restricted result, the test of its fit."""
        from talweg.inference import hypotheses

        if len(restrictions) == 1 and isinstance(other := restrictions[0], Result):
            return hypotheses.compared(self, other, [self._problem, other._problem])
        texts = [text for item in restrictions for text in (item if isinstance(item, list | tuple) else [item])]
        return hypotheses.wald(self, self._problem, texts)

    def profile(self, *names: str, budget: int | None = None) -> Result:
        """This result with ``profiles`` and ``inference.profile_intervals``, for these parameters or for all."""
        if self._profiler is None:
            raise InputError(
                "profiles call the model, which a loaded or copied result lacks; repeat the call that made it "
                "(its answers are stored), or use talweg report --profile"
            )
        return self._profiler(self, names, budget)

    @property
    def posterior(self) -> Posterior | None:
        """What ``sample`` found."""
        return self._posterior

    def sample(self, budget: int | None = None, seed: int | None = None) -> Result:
        """This result with a ``posterior``, from so many further calls of the model."""
        if self._sampler is None:
            raise InputError(
                "sampling calls the model, which a loaded or copied result lacks; repeat the call that made it "
                "(its answers are stored), or add [posterior] to its config"
            )
        return self._sampler(self, budget, seed)

    def table(
        self,
        name: Literal["estimates", "moments", "sensitivity", "posterior"] = "estimates",
        format: Literal["markdown", "latex", "csv"] = "markdown",
    ) -> str:
        """A table for a paper, as text. The LaTeX needs booktabs."""
        from talweg.reporting import exhibits

        return exhibits.table(self, name, format)

    def appendix(self) -> str:
        """A paragraph for a paper that states the weights, methods, starts, calls, seed and versions."""
        from talweg.reporting.appendix import appendix

        return appendix(self)

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html in ``folder``, with the tables and figures in ``exhibits/``. Returns the report's path."""
        from talweg.reporting import exhibits

        return exhibits.write(self, Path(folder), with_figures=True)

    def to_dict(self) -> dict[str, Any]:
        """All but the tables, as strict JSON can hold it: NaN and infinity become None."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        sampled = {"posterior": posteriors.to_dict(self.posterior)} if self.posterior else {}
        return {"format": FORMAT} | {name: plain(getattr(self, name)) for name in names} | sampled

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
        reused = held(self._reused()) if self._reused else None
        return (
            state
            | tables
            | {"_runs": held(self._runs()), "_reused": reused, "_profiler": None, "_sampler": None, "_problem": None}
        )
