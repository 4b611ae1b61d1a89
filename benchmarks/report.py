"""How much processor time a report takes in a new process, imports included, and how large it is.

python benchmarks/report.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import talweg

CASES = {
    "2 parameters": (2, {"budget": 500}),
    "50 parameters": (50, {"budget": 15_000}),
    "8 parameters, a grid of 6^8": (8, {"budget": 1_690_000, "scan": {"method": "grid", "points": 6}}),
}
TIMED = """
import pathlib, sys, time, talweg
folder = pathlib.Path(sys.argv[1])
result = talweg.load(folder)
began = time.process_time()
from talweg.reporting import exhibits
exhibits.write(result, folder, with_figures=False)
print(time.process_time() - began)
"""


def rastrigin(points):
    return (points**2 + 10 * (1 - np.cos(2 * np.pi * points))).sum(axis=1)


if __name__ == "__main__":
    for name, (dim, options) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            result = talweg.minimize(rastrigin, [(-4, 5)] * dim, vectorized=True, out=folder, **options)
            seconds = min(float(subprocess.check_output([sys.executable, "-c", TIMED, folder])) for _ in range(3))
            size = (Path(folder) / "report.html").stat().st_size
        print(f"{name}: {result.nfev:,} calls, {seconds:.1f} s, {size / 1e6:.1f} MB")
