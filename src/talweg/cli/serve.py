"""``talweg serve``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

from talweg.cli import given


def serve(
    config: Path,
    /,
    *,
    cron: str | None = None,
    every: str | None = None,
    timezone: str = "UTC",
    out: Path | None = None,
    budget: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    strict: bool = False,
    port: Annotated[int, Parameter(validator=validators.Number(gte=0, lte=65535))] = 4200,
) -> None:
    """Run a config on a schedule, as a Prefect deployment, until Ctrl-C.

    Parameters
    ----------
    config
        The TOML file. Each run reads it, the model and the data afresh.
    cron
        When to run, as in "0 6 * * 1" for Mondays at 6.
    every
        Or how often, as in 30m, 1h or 7d.
    timezone
        The schedule's time zone, as in Europe/Paris.
    out
        The folder that holds the runs' folders. By default runs/NAME.
    budget
        The most calls of the model in each run.
    workers
        Processes that call the model side by side.
    cluster
        The address of a Dask scheduler whose workers call the model.
    strict
        End a run in the failed state Doubtful unless its verdict is agree.
    port
        For the local Prefect server, which starts unless PREFECT_API_URL names yours.
    """
    from talweg.config import load_config
    from talweg.flows import schedule
    from talweg.reporting.markup import printable

    loaded = load_config(config, given(out=out, budget=budget, workers=workers, cluster=cluster))
    when = schedule.schedule_of(cron, every, timezone)
    schedule.serve(loaded, when, port, lambda line: print(printable(line), flush=True), strict=strict)
