"""The flow that is deployed, served, or called from a user's own flow."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import logging
import os
import signal
import threading
import time
from pathlib import Path
from typing import Any

import prefect
import psutil
from prefect.exceptions import CancelledRun, FailedRun
from prefect.states import Failed

from talweg import files
from talweg.config import Config, load_config
from talweg.errors import InputError, RunError
from talweg.flows.orchestration import FLOW_NAME
from talweg.flows.run import Observer, TrackedRun, default_folder
from talweg.results import folder

SERVED_BY = "TALWEG_SERVED_BY"  # the process id of the "talweg serve" that started this run


class _FlowLog(Observer):
    def note(self, text: str) -> None:
        prefect.get_run_logger().info(text)

    def warn(self, text: str) -> None:
        prefect.get_run_logger().warning(text)


@prefect.flow(name=FLOW_NAME, persist_result=False)
def calibration_flow(
    config: Path, overrides: dict[str, Any] | None = None, strict: bool = False, series: bool = False
) -> Any:
    """Run a talweg config, tracked in MLflow, and return its result.

    Args:
        config: The TOML file, which is read afresh with its model and data.
        overrides: Values that replace the config's top-level keys.
        strict: End in the failed state Doubtful unless the verdict is agree.
        series: Use a new folder within the run folder, start from the last optimum too, and check the drift.
    """
    if parent := os.environ.pop(SERVED_BY, None):
        threading.Thread(target=_end_with, args=(int(parent),), daemon=True).start()
        for handler in logging.getLogger().handlers:
            handler.addFilter(_without_traceback)
    loaded = load_config(config, overrides or {})
    if series:
        _continue_series(loaded)
    with TrackedRun(loaded, log := _FlowLog()) as run:
        state = run.in_flow()
    result = run.result
    log.note(f"{result}\nReport: {run.out / files.REPORT}")
    for check in result.checks:
        if check.name == "drift" or not check.passed:
            (log.note if check.passed else log.warn)(f"{check.name}: {check.message}")
    if not state.is_completed():
        return state
    if strict and result.verdict != "agree":
        return Failed(name="Doubtful", message=f"{result.verdict}: {result.message}")
    return result


def _continue_series(config: Config) -> None:
    home = default_folder(config)
    stamp = f"{datetime.datetime.now(datetime.UTC):%Y%m%dT%H%M%SZ}"
    outs = (home / (stamp + (f"-{number}" if number else "")) for number in itertools.count())
    config.amend(out=next(out for out in outs if not out.exists()), previous=_last_optimum(home, config))


def _last_optimum(home: Path, config: Config) -> dict[str, Any] | None:
    """The estimates of the latest run that ended by itself, as far as today's parameters can take them."""
    for path in sorted(home.glob(f"*T*Z*/{files.RESULT}"), key=lambda path: path.parent.name, reverse=True):
        with contextlib.suppress(InputError):
            if (result := folder.load(path.parent)).stopped not in ("interrupted", "outage", "unfinished"):
                return {name: value for name, value in result.params.items() if _fits(config, name, value)} or None
    return None


def _fits(config: Config, name: str, value: Any) -> bool:
    try:
        config.problem.parameters.row({name: value}, "previous")
    except InputError:
        return False
    return True


def _without_traceback(record: logging.LogRecord) -> bool:
    """Prefect prints a traceback for every run that does not complete; its last state has told the reason."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError | RunError | FailedRun | CancelledRun))


def _end_with(parent: int) -> None:
    """Stop as on SIGTERM once the serving process is gone, and do not then wait long for its server."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(6)
    os._exit(1)
