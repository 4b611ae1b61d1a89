"""The Dynare example on two workers, with a program that stays alive and with one that is started for each call.

python benchmarks/persistent.py
"""

import time
from pathlib import Path

from talweg.api import solve
from talweg.config import load_config

if __name__ == "__main__":
    for persistent in (True, False):
        problem = load_config(Path(__file__).parents[1] / "configs/rbc.toml", {"persistent": persistent}).problem
        began = time.perf_counter()
        result = solve(problem)
        print(f"persistent = {persistent}: {time.perf_counter() - began:.1f} s, {result!r}", flush=True)
