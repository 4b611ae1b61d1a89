"""The time and memory of a fit to 20,000 targets with standard errors, against the same fit by ``least_squares``.

python benchmarks/targets.py
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import talweg

COUNT, DIM, SE = 20_000, 10, 0.1


def fit(kind):
    """Prints the processor time, the process's peak memory in MB, and the calls."""
    rng = np.random.default_rng(0)
    loadings, bounds = rng.normal(size=(COUNT, DIM)) / DIM, [(-1, 2)] * DIM

    def model(x):
        return np.exp(loadings @ x)

    observed = model(rng.random(DIM)) + SE * rng.normal(size=COUNT)
    targets = {f"m{i}": (value, SE) for i, value in enumerate(observed.tolist())}
    calibrate, least_squares, began = talweg.calibrate, talweg.least_squares, time.process_time()
    if kind == "calibrate":
        result = calibrate(model, bounds, targets)
    else:
        result = least_squares(lambda x: (model(x) - observed) / SE, bounds)
    assert result.verdict == "agree" and np.isfinite(list(result.standard_errors.values())).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([time.process_time() - began, peak, result.nfev]))


if __name__ == "__main__":
    if sys.argv[1:]:
        fit(sys.argv[1])
    else:
        for kind in ("least_squares", "calibrate"):
            seconds, peak, calls = json.loads(subprocess.check_output([sys.executable, __file__, kind]))
            print(f"{kind}: {seconds:.1f} s, {peak:.0f} MB, {calls} calls")
