"""What the benchmarks of time and memory share."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import psutil
from distributed import LocalCluster

TALWEG = [sys.executable, "-c", "from talweg.cli.app import main; main()"]


def seconds(function, *args, clock=time.perf_counter, **options):
    began = clock()
    function(*args, **options)
    return clock() - began


def apart(function, *args):
    """Run in a new process, whose peak memory is then the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    """On Linux alone. There ``ru_maxrss`` would start at the parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10


def megabytes():
    return psutil.Process().memory_info().rss / 2**20


def command(words, folder):
    """Run in a folder with a Prefect home of its own, away from the user's servers."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_"))}
    env |= {
        "PREFECT_HOME": str(Path(folder, "prefect")),
        "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "DO_NOT_TRACK": "true",
    }
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def on_loopback(slots):
    # Dask's profiler samples every thread 100 times a second, which many slots on one small machine cannot afford.
    dask.config.set({"distributed.worker.profile.enabled": False})
    workers = min(slots, 2)
    return LocalCluster(
        n_workers=workers, threads_per_worker=slots // workers, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def chosen(*functions):
    """Those named on the command line, or else all."""
    known = {function.__name__: function for function in functions}
    return [known[name] for name in sys.argv[1:] or known]
