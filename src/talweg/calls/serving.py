"""The life of a worker process: neither it nor what its model starts may outlive the run."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from talweg import system
from talweg.calls.packing import Package
from talweg.calls.stopping import Stopper
from talweg.objectives.answers import Answers


def serve(connection: Connection[Any, Any], lifeline: Connection[Any, Any], parent: int, scratch: Path) -> None:
    """Ask for the package, say that it is loaded, and then answer requests until None comes or the parent is gone."""
    threading.Thread(target=_end_with, args=(parent, scratch), daemon=True).start()
    multiprocessing.set_start_method(None, force=True)  # the model's own processes start as they would anywhere
    _watchman = system.lead_a_tree(lifeline)
    with contextlib.suppress(EOFError, OSError):
        connection.send(None)
        package: Package = connection.recv()
        try:
            caller, threads = package()
        except (Exception, SystemExit) as error:
            connection.send(f"{type(error).__name__}: {error}")
            return
        model: Any = caller.objective.model
        if model.isolated:  # a call that is killed cannot remove its own scratch folder
            scratch.mkdir(mode=0o700)
            tempfile.tempdir = str(scratch)
        if hasattr(model, "restart_clock"):  # a program's start-up does not count against the timeout
            model.restart_clock = lambda extra: connection.send(float(extra))
        caller.prepare()  # nor does `setup`
        threadpool_limits(threads)
        connection.send(None)
        while (request := connection.recv()) is not None:
            answers = caller.answer(request, Answers([], {}), Stopper())
            if sys.stdout:
                sys.stdout.flush()  # the process ends by a kill, which would lose what the model printed
            connection.send(answers)
        model.close()
        connection.send(None)
    _end(scratch)


def _end_with(parent: int, scratch: Path) -> None:
    while not system.is_orphan(parent):
        time.sleep(0.25)
    _end(scratch)


def _end(scratch: Path) -> None:
    system.end_descendants(os.getpid())
    shutil.rmtree(scratch, ignore_errors=True)
    system.end_tree(os.getpid())
