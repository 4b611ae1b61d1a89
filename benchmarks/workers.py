"""How much sooner a confirmed answer comes with more workers, on this machine and on a Dask cluster.

python benchmarks/workers.py [workers] [seed]

A call sleeps for 0.1 to 0.7 s, so two cores can stand in for many. One worker's time is that of its own calls.
The workers' start-up is left out.
"""

import runpy
import sys
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
from cluster import on_loopback

import talweg

MEAN = 0.4  # seconds
ECONOMY = runpy.run_path(str(Path(__file__).parents[1] / "tests/slow_models.py"))["Economy"](10)


def fit(log=None, **options):
    moments = ECONOMY.moments

    def slow(x):
        time.sleep(MEAN * (0.25 + 1.5 * zlib.crc32(x.tobytes()) / 2**32))
        with log.open("a") as file:
            print(time.time(), file=file)
        return moments(x)

    return talweg.calibrate(slow if log else moments, ECONOMY.bounds, ECONOMY.targets(), **options)


def report(name, alone, **options):
    with tempfile.TemporaryDirectory() as folder:
        result = fit(log := Path(folder, "ends"), **options)
        seconds = np.ptp(np.loadtxt(log)) + MEAN
    sooner = alone.nfev * MEAN / seconds
    print(f"{name}: {result.verdict}, {sooner:.1f} times sooner, with {result.nfev} calls for {alone.nfev}", flush=True)


def main(workers=16, seed=6000):
    alone = fit(seed=seed)
    report(f"{workers} workers", alone, workers=workers, seed=seed)
    with on_loopback(workers) as cluster:
        report(f"{workers} slots of a cluster", alone, cluster=cluster, seed=seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
