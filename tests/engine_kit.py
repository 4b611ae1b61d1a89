"""What the tests of the engine and of clusters share."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import sys
import time
import uuid

import numpy as np
import pandas as pd
import psutil

from talweg.calls import journal
from talweg.calls.packing import pickled
from talweg.problem import Problem, scalar_reading
from talweg.runs.session import Session
from talweg.settings import Settings
from talweg.space.parameters import Parameters
from talweg.stages.table import METHODS

EVERY_METHOD = [  # that works on two real parameters and a plain value
    {role: name} for role, names in METHODS.items() for name in names if name not in ("least_squares", "brent")
]
SLEEP = [sys.executable, "-S", "-c", "import time; time.sleep(3600)"]
_MARK = "TALWEG_TEST_FAMILY"


def unsaved(objective, bounds, notes=None, **options):
    """``minimize`` without the files and figures that end it. A folder still gets its journal."""
    settings = Settings.of(options)
    problem = Problem(objective, Parameters(bounds), scalar_reading(settings, maximize=False), settings)
    with Session(problem, ([] if notes is None else notes).append) as session:
        session.trial()
        session.search()
        return session.result()


def assert_identical(result, expected):
    np.testing.assert_equal(result.to_dict(), expected.to_dict())
    pd.testing.assert_frame_equal(result.history, expected.history, check_exact=True)


def journalled(folder):
    path = folder / journal.NAME
    return (
        [record for record in journal.records(path) if "x" in record and record["stage"] != "reused"]
        if path.exists()
        else []
    )


def eventually(condition, seconds=120):
    deadline, pause = time.monotonic() + seconds, 0.01
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause := min(2 * pause, 0.3))


class Family:
    """Processes started through this object, and all their descendants, orphans included."""

    def __init__(self):
        self.environment = {_MARK: uuid.uuid4().hex}
        self._started = []

    def fork(self, function, *args):
        """Run ``function`` in a process that has the engine imported already."""
        context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
        if sys.platform != "win32":
            context.set_forkserver_preload(["pytest", "pandas", "scipy.stats", "talweg.api"])
        work = pickled(functools.partial(function, *args))
        process = context.Process(target=_marked, args=(self.environment, work))
        process.start()
        self._started.append(process)
        return process

    def members(self, running=""):
        """Those alive with ``running`` in their command line. Any of them may end while it is being read."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                alive = process.environ().get(_MARK) == self.environment[_MARK] and process.status() != "zombie"
                if alive and running in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def end(self):
        for process in (*self._started, *self.members()):
            with contextlib.suppress(psutil.Error):
                process.kill()


def _marked(environment, work):
    os.environ.update(environment)
    pickle.loads(work)()
