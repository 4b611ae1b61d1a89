"""MLflow's UI in this one process, so that nothing can be left behind. By default it takes sixteen, and gigabytes."""

from __future__ import annotations

import contextlib
import json
import os
import socket
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from talweg.disclosure import masked
from talweg.errors import InputError, RunError
from talweg.flows import guard, internals, store
from talweg.flows.network import cause

if TYPE_CHECKING:
    from mlflow.entities import Run

MAX_LINKS, MAX_COLUMNS = 10, 20
_CLASSIC = "workflowType=machine_learning"  # or the UI opens its view for language models, which shows no runs
_VIEW = "talweg"
# In pixels. The table prints 17 digits, and cuts off an exponent that does not fit.
_NAME_WIDTH, _NUMBER_WIDTH, _WORD_WIDTH = 360, 220, 130


def serve(port: int, say: Callable[[str], None]) -> None:
    """Serve until interrupted. If the runs are on a tracking server, that has the UI: just give its links."""
    uri = store.tracking_uri()
    if uri.startswith(("http://", "https://")):
        for name, page in _pages(uri).items():
            say(f"{name}: {masked(uri).rstrip('/')}/{page}")
        return
    file = store.store_file(uri)
    if file and not file.is_file():
        raise InputError(
            f"there is no MLflow store at {file}; go to the folder where you ran talweg run, or set MLFLOW_TRACKING_URI"
        )
    with _listener(port) as listener, warnings.catch_warnings(action="ignore"):  # about the libraries' dependencies
        import uvicorn

        say("Starting MLflow's UI...")
        os.environ.update(MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false", MLFLOW_ENABLE_AI_GATEWAY="false")
        artifacts, port = store.artifacts(file or Path("mlflow.db")).as_uri(), listener.getsockname()[1]
        pages, secret = _pages(uri), guard.new_secret()
        app = guard.guarded(internals.mlflow_app(uri, artifacts), secret)
        for name, page in pages.items():
            say(f"{name}: {guard.entrance(f'http://{guard.HOST}:{port}', secret, page)}")
        say("Ctrl-C stops it.")
        config = uvicorn.Config(app, lifespan="off", ws="none", log_level="error", timeout_graceful_shutdown=2)
        uvicorn.Server(config).run([listener])


def _listener(port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise InputError(f"--port: found {port}; give a number from 0 to 65535")
    try:
        return socket.create_server((guard.HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot use port {port}: {reason}; give another with --port, or 0 for any free one") from None


def _pages(uri: str) -> dict[str, str]:
    """The runs table of each experiment, by its name; the one with the latest run comes first."""
    try:
        client = store.open_client(uri)
        names, latest = store.experiments(client), dict[str, list["Run"]]()
        while len(latest) < MAX_LINKS and (others := [number for number in names if number not in latest]):
            if not (last := client.search_runs(others, max_results=1)):
                break
            latest[last[0].info.experiment_id] = client.search_runs([last[0].info.experiment_id], max_results=20)
    except Exception as error:  # MLflow lets the errors of every database driver through
        advice = "check mlflow.db or MLFLOW_TRACKING_URI"
        raise RunError(f"cannot read the MLflow store ({cause(error)}); {advice}") from None
    pages = {}
    for number, runs in latest.items():
        pages[names[number]] = f"#/experiments/{number}/runs?{_CLASSIC}"
        if view := _view(runs):
            with contextlib.suppress(Exception):  # without the right to write, the plain table must do
                client.set_experiment_tag(number, f"mlflow.sharedViewState.{_VIEW}", view)
                pages[names[number]] += f"&viewStateShareKey={_VIEW}"
    return pages or {"No runs yet": f"#/experiments?{_CLASSIC}"}


def _view(runs: list[Run]) -> str:
    """What MLflow's Share button would save: without it the table shows no metric and no tag."""
    keys = dict.fromkeys(key for run in runs for key in run.data.metrics)
    estimates = [key for key in keys if key.startswith("estimate.") and len(key) < 50][:MAX_COLUMNS]
    columns = ["tags.`verdict`", *(f"metrics.`{key}`" for key in ("value", "nfev", *estimates))]
    widths = {"attributes.`Run Name`": _NAME_WIDTH} | dict.fromkeys(columns, _NUMBER_WIDTH)
    widths |= dict.fromkeys(("tags.`verdict`", "metrics.`nfev`"), _WORD_WIDTH)
    view = {"selectedColumns": columns, "columnOrder": list(widths), "columnWidths": widths}
    return json.dumps(view, ensure_ascii=False) if "nfev" in keys else ""
