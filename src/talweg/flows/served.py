"""The flow that ``talweg serve`` deploys.

Whoever can reach the Prefect server can start it with parameters of their choice. So what it runs is none of them:
that comes from the serving process, through the environment.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import threading
import time
from pathlib import Path
from typing import Any

import prefect
import psutil
from prefect.exceptions import CancelledRun, FailedRun
from prefect.states import Failed

from talweg import system
from talweg.config import Config
from talweg.disclosure import masked, public
from talweg.errors import InputError, RunError
from talweg.flows.calibration import calibration_flow, close_in_mlflow
from talweg.flows.orchestration import FLOW_NAME

_ORDER = "TALWEG_SERVED"
_LAST_WORDS = 6  # seconds that a run may take to end once "talweg serve" is gone


def order(config: Config, *, strict: bool) -> None:
    """In the serving process: say what its runs are to run."""
    given = {"server": os.getpid(), "config": config.path, "overrides": config.overrides, "strict": strict}
    os.environ[_ORDER] = json.dumps(given, default=os.path.abspath)


@prefect.flow(name=FLOW_NAME, persist_result=False, on_crashed=[close_in_mlflow])
def served_flow(
    seed: int | None = None, budget: int | None = None, workers: int | None = None, max_time: str | None = None
) -> Any:
    """Run the config that talweg serve was given, with its model and data as they are now.

    Args:
        seed: The seed of the search, in place of the config's.
        budget: The most calls of the model, in place of the config's.
        workers: Processes that call the model side by side, in place of the config's.
        max_time: Stop after this long, as in 90s, 30m or 12h.
    """
    given = json.loads(os.environ.pop(_ORDER))
    threading.Thread(target=_end_with, args=(given["server"],), daemon=True).start()
    config, overrides, strict = Path(given["config"]), given["overrides"], given["strict"]
    try:
        return calibration_flow.fn(config, overrides, strict, True, seed, budget, workers, max_time)
    except (InputError, RunError) as error:
        return Failed(message=public(str(error)))


def _tidied(record: logging.LogRecord) -> bool:
    """Prefect prints its address whole, and a traceback for a run whose last state has told why it did not complete."""
    record.msg, record.args = masked(record.getMessage()), None
    return not (record.exc_info and isinstance(record.exc_info[1], FailedRun | CancelledRun))


for _handler in logging.getLogger().handlers:  # Prefect's; it prints before the flow begins
    _handler.addFilter(_tidied)


def _end_with(parent: int) -> None:
    """Stop as on Ctrl-C once the serving process is gone, and do not then wait long for its server."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    system.interrupt_main_thread()
    time.sleep(_LAST_WORDS)
    os._exit(1)
