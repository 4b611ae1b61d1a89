"""What a job ten times the size costs, in processor time and in memory beyond the imports. Linux only.

python benchmarks/growth.py [parameters] [moments] [terms] [conditions] [microdata] [calls] [resumed] [specifications]

Each fit runs to its verdict and writes its run folder and report. The model's own time is included.
"""

import contextlib
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import timing
from cases import rastrigin

import talweg

RNG = np.random.default_rng(0)


def _moments(dim, count):
    loadings = RNG.normal(size=(count, dim)) / dim**0.5

    def model(x):
        return np.exp(loadings @ x / 2)

    observed = model(RNG.random(dim)) + 0.1 * RNG.normal(size=count)
    targets = {f"m{i}": (value, 0.1) for i, value in enumerate(observed.tolist())}
    return lambda: talweg.calibrate(model, [(-1, 2)] * dim, targets, out="run").nfev


def parameters(times):
    """From 5, with 300 moments"""
    return _moments(5 * times, 300)


def moments(times):
    """From 2,000, with 10 parameters"""
    return _moments(10, 2000 * times)


def _choices(count):
    traits = RNG.normal(size=(count, 5))
    return traits, RNG.logistic(size=count) < traits.sum(axis=1) / 2


def terms(times):
    """From 20,000 in a logit's likelihood"""
    traits, chose = _choices(20_000 * times)
    signed = np.where(chose[:, None], -traits, traits)
    return lambda: (
        talweg.minimize(lambda b: np.logaddexp(0, signed @ b), [(-3, 3)] * 5, likelihood=True, out="run").nfev
    )


def conditions(times):
    """From 10,000 rows of 6, in two-step GMM"""
    traits, chose = _choices(10_000 * times)
    instruments = np.c_[traits, np.ones(len(traits))]

    def rows(b):
        return instruments * (chose - 1 / (1 + np.exp(-traits @ b)))[:, None]

    return lambda: talweg.gmm(rows, [(-3, 3)] * 5, out="run").nfev


def microdata(times):
    """From 10,000 rows, in a clustered bootstrap"""
    data = pd.DataFrame({"wage": RNG.lognormal(size=10_000 * times), "firm": np.arange(10_000 * times) // 20})

    def work():
        talweg.data_moments(data, lambda d: {"mean": d.wage.mean(), "median": d.wage.median()}, cluster="firm")
        return 0

    return work


def _search(times, **options):
    return lambda: talweg.minimize(rastrigin, [(-5.12, 5.12)] * 10, budget=20_000 * times, **options).nfev


def calls(times):
    """From 20,000, on Rastrigin's function"""
    return _search(times, out="run")


def resumed(times):
    """The same runs, opened again"""
    timing.apart(cost, calls, times, Path.cwd())
    return _search(times, out="run")


def specifications(times):
    """From 3, by the command, whose memory is not measured"""
    Path("model.py").write_text("def model(a, b, shift):\n    return [a + shift, a * b, b]")
    lines = [
        'model = "model.py:model"',
        "targets = {m = [1, 0.1], n = [2, 0.1], o = [2.1, 0.1]}",
        "fixed = {shift = 0}",
    ]
    lines += ["fresh = true", "parameters = {a = [0, 3], b = [0, 3]}"]
    Path("first.toml").write_text("\n".join(lines))
    lines += [f"[specifications.s{k}]\nfixed = {{shift = {(k + 1) / 100}}}" for k in range(3 * times)]
    Path("job.toml").write_text("\n".join(lines))
    timing.command([*timing.TALWEG, "run", "first.toml"], ".")  # makes the databases
    return lambda: timing.command([*timing.TALWEG, "run", "job.toml"], ".") or 0


def processor_time():
    return sum(os.times()[:4])


def cost(job, times, folder):
    with contextlib.chdir(folder):
        with tempfile.TemporaryDirectory() as scratch:  # pays for the imports
            talweg.least_squares(lambda x: np.r_[x, x + 0.1], [(-1, 1)], out=scratch)
        work = job(times)
        began, before = processor_time(), timing.megabytes()
        made = work()
        used = processor_time() - began, timing.peak_megabytes() - before
        return made, *used, sum(path.stat().st_size for path in Path().glob("run*/**/*")) / 2**20


if __name__ == "__main__":
    print("| Ten times the | Size | Calls | Seconds | Memory, MB | Disk, MB |")
    for job in timing.chosen(parameters, moments, terms, conditions, microdata, calls, resumed, specifications):
        costs = []
        for times in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                costs.append(timing.apart(cost, job, times, folder))
        cells = [
            f"{small:,.{digits}f} → {large:,.{digits}f}"
            for small, large, digits in zip(*costs, (0, 1, 0, 0), strict=True)
        ]
        print(f"| {job.__name__} | {job.__doc__} | {' | '.join(cells)} |", flush=True)
