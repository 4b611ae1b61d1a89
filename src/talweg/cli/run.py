"""``talweg run``."""

from __future__ import annotations

import json as json_module
import os
import sys
import threading
from pathlib import Path
from typing import TextIO

from talweg import system
from talweg.cli import DOUBTFUL, INTERRUPTED, UNFINISHED, given
from talweg.disclosure import masked


def run(
    config: Path,
    /,
    *,
    out: Path | None = None,
    budget: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    max_time: str | None = None,
    json: bool = False,
    strict: bool = False,
    requeue: bool = False,
    fresh: bool = False,
) -> int:
    """Find the optimum and say whether to trust it. The same command again resumes.

    Parameters
    ----------
    config
        The TOML file.
    out
        The run folder. By default runs/NAME.
    budget
        The most calls of the model, everything included.
    seed
        The seed of the search.
    workers
        Processes that call the model side by side.
    cluster
        The address of a Dask scheduler whose workers call the model.
    max_time
        Stop after this long, as in 90s, 30m or 12h.
    json
        Print the result as JSON, and nothing else, on standard output.
    strict
        Exit with 3 unless the verdict is agree, and any posterior is reliable.
    requeue
        Exit with 75 if max_time left work to do, so that a batch job can queue itself again.
    fresh
        Set the earlier run in the folder aside, and start again.
    """
    options = given(out=out, budget=budget, seed=seed, workers=workers, cluster=cluster, max_time=max_time)
    output = reserve_stdout() if json else None

    from talweg.cli.progress import Terminal
    from talweg.cli.summary import summary
    from talweg.config import load_config
    from talweg.flows.launch import run_config

    finished = run_config(load_config(config, options | given(fresh=fresh or None)), Terminal())
    result = finished.result
    if output:
        print(json_module.dumps(result.to_dict(), allow_nan=False), file=output, flush=True)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    print(summary(finished, resume=masked(system.command_line(["talweg", "run", str(config), *flags]))))
    if finished.failure:
        raise finished.failure
    code = INTERRUPTED if finished.stopped == "interrupted" else DOUBTFUL if strict and finished.doubt else 0
    code = UNFINISHED if requeue and finished.stopped == "max_time" else code
    if finished.flow_run and finished.flow_run.lost:  # Prefect's exit handlers would wait for a server that hangs
        sys.stdout.flush()
        deadline = threading.Timer(2, os._exit, [code])
        deadline.daemon = True
        deadline.start()
    return code


def reserve_stdout() -> TextIO:
    """The real standard output. All else that is written there, by workers and C code too, goes to standard error."""
    sys.stdout.flush()
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # never undone: a library may flush its buffer as the process exits
    return output
