"""The life of a worker process, and its end: neither it nor what its model starts may outlive the run."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from talweg.calls.packing import Package
from talweg.calls.stopping import Stopper
from talweg.objectives.answers import Answers


def serve(connection: Connection[Any, Any], lifeline: Connection[Any, Any], parent: int, scratch: Path) -> None:
    """Ask for the package, say that it is loaded, and then answer requests until the parent is gone."""
    threading.Thread(target=_end_with, args=(parent, scratch), daemon=True).start()
    multiprocessing.set_start_method(None, force=True)  # the model's own processes start as they would anywhere
    _watchman = _lead_a_group(lifeline) if os.name == "posix" else None
    with contextlib.suppress(EOFError, OSError):
        connection.send(None)
        package: Package = connection.recv()
        try:
            caller, threads = package()
        except (Exception, SystemExit) as error:
            connection.send(f"{type(error).__name__}: {error}")
            return
        if caller.objective.model.isolated:  # a call that is killed cannot remove its own scratch folder
            scratch.mkdir(mode=0o700)
            tempfile.tempdir = str(scratch)
        threadpool_limits(threads)
        connection.send(None)
        while True:
            answers = caller.answer(connection.recv(), Answers([], {}), Stopper())
            sys.stdout.flush()  # the process ends by a kill, which would lose what the model printed
            connection.send(answers)
    end_worker(os.getpid(), scratch)


def _lead_a_group(lifeline: Connection[Any, Any]) -> subprocess.Popen[bytes]:
    """Leave the reach of the terminal's Ctrl-C, and lead a process group for what the model starts.

    Compiled code that holds the interpreter's lock stalls ``_end_with``. So a shell also waits for the
    parent's end of the lifeline to close, and then kills the group.
    """
    os.setsid()
    return subprocess.Popen("read _; sleep 1; kill -9 0", shell=True, stdin=lifeline.fileno())


def _end_with(parent: int, scratch: Path) -> None:
    while os.getppid() == parent and psutil.pid_exists(parent):
        time.sleep(0.25)
    end_worker(os.getpid(), scratch)


def end_worker(pid: int, scratch: Path) -> None:
    """Kill a worker and all that it started: its descendants, and the orphans in its process group."""
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
    shutil.rmtree(scratch, ignore_errors=True)
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    with contextlib.suppress(psutil.Error):
        psutil.Process(pid).kill()
