"""What each way of calling a model costs beside the plain way, for a model that costs nothing. Use an idle machine.

python benchmarks/routes.py [function] [folder] [workers] [threads] [program] [persistent] [dask] [flow] [command]

Each route makes a random scan twice, with few calls and with many, which tells its start from its time a call.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import timing
from distributed import Client

import talweg
from talweg.api import solve
from talweg.config import load_config

SIZES = ((2, 5), (30, 1000))  # parameters and moments
FEW = 50
MODEL = """
import numpy as np

def model(**x):
    return np.resize(np.fromiter(x.values(), float), {moments})
"""
PROGRAM = """
import json, sys

def model(line):
    return json.dumps((list(json.loads(line).values()) * {moments})[:{moments}])

if sys.argv[1:]:
    print(model(open(sys.argv[1]).read()))
else:
    for line in sys.stdin:
        print("talweg:", model(line), flush=True)
"""
PLAIN_FLOW = """
import mlflow
from model import model
from prefect import flow, task

@task
def stage(points):
    for point in points:
        model(**point)
    mlflow.log_metric("calls", len(points))

@flow
def plain(points):
    mlflow.set_tracking_uri("sqlite:///plain.db")
    with mlflow.start_run():
        for first in range(3):
            stage(points()[first::3])

plain(lambda: [{point}] * {calls})
"""
PYTHON = [sys.executable, "-S", "program.py"]


class Job:
    """One size of the model, as a function and as files in the current folder."""

    def __init__(self, dim, moments):
        self.point = {f"x{k}": 0.5 for k in range(dim)}
        self.bounds, self.targets = dict.fromkeys(self.point, (0, 1)), {f"m{k}": (0.3, 0.1) for k in range(moments)}
        self.model = lambda **x: np.resize(np.fromiter(x.values(), float), moments)
        Path("model.py").write_text(MODEL.format(moments=moments))
        Path("program.py").write_text(PROGRAM.format(moments=moments))
        Path("point.json").write_text(json.dumps(self.point))
        Path("targets.csv").write_text("name,value,se\n" + "".join(f"{name},0.3,0.1\n" for name in self.targets))

    def calibrate(self, calls, **options):
        scan = {"scan": {"method": "random", "points": calls - 10}, "anneal": None, "polish": None}
        talweg.calibrate(self.model, self.bounds, self.targets, budget=calls, **scan, **options)

    def config(self, calls, model='model = "model.py:model"'):
        lines = [model, 'targets = "targets.csv"', f"budget = {calls}", "anneal = false", "polish = false"]
        lines += [f'scan = {{method = "random", points = {calls - 10}}}', "fresh = true", "[parameters]"]
        Path("job.toml").write_text("\n".join([*lines, *(f"{name} = [0, 1]" for name in self.point)]))
        return "job.toml"

    def in_loop(self, calls):
        return [self.model(**self.point) for _ in range(calls)]

    def in_joblib(self, calls, **options):
        joblib.Parallel(2, batch_size=1, **options)(joblib.delayed(self.model)(**self.point) for _ in range(calls))

    def program(self, calls, words, persistent):
        model = f"command = {json.dumps(words)}\npersistent = {json.dumps(persistent)}"
        solve(load_config(self.config(calls, model), {"out": None}).problem)

    def in_flow(self, calls):
        Path("plain.py").write_text(PLAIN_FLOW.format(point=self.point, calls=calls))
        timing.command([sys.executable, "plain.py"], ".")


def function(job):
    yield "a loop", 10_000, job.calibrate, job.in_loop


def folder(job):
    def plain(calls):
        with Path("log.jsonl").open("w") as file:
            for answer in job.in_loop(calls):
                print(json.dumps([job.point, answer.tolist()]), file=file, flush=True)

    yield "a line of JSON a call", 10_000, partial(job.calibrate, out="run", fresh=True), plain


def workers(job):
    yield "joblib's processes", 5000, partial(job.calibrate, workers=2), job.in_joblib


def threads(job):
    ours = partial(job.calibrate, workers=2, backend="threading")
    yield "joblib's threads", 2000, ours, partial(job.in_joblib, backend="threading")


def program(job):
    def plain(calls):
        return [json.loads(subprocess.check_output([*PYTHON, "point.json"])) for _ in range(calls)]

    yield "subprocess", 250, partial(job.program, words=[*PYTHON, "{parameters}"], persistent=False), plain


def persistent(job):
    def plain(calls):
        with subprocess.Popen(PYTHON, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
            for _ in range(calls):
                print(json.dumps(job.point), file=child.stdin, flush=True)
                json.loads(child.stdout.readline().removeprefix("talweg:"))

    yield "a pipe", 3000, partial(job.program, words=PYTHON, persistent=True), plain


def dask(job):
    def plain(calls):
        client.gather([client.submit(job.model, **job.point, pure=False) for _ in range(calls)])

    with timing.on_loopback(4) as cluster, Client(cluster) as client:
        yield "Dask's futures", 1000, partial(job.calibrate, cluster=client), plain


def flow(job):
    def ours(calls):
        timing.command([sys.executable, "-c", f"import talweg; talweg.run({job.config(calls)!r})"], ".")

    yield "a flow of three tasks that log to MLflow", 10_000, ours, job.in_flow


def command(job):
    yield "the same", 10_000, lambda calls: timing.command([*timing.TALWEG, "run", job.config(calls)], "."), job.in_flow


def cost(run, many):
    """The first run pays for imports, databases and joblib's workers."""
    _, few, more = (timing.seconds(run, calls) for calls in (FEW, FEW, many))
    return f"{few:.2f} | {1e3 * (more - few) / (many - FEW):.3f}"


if __name__ == "__main__":
    print(f"| Route | Size | {FEW} calls, s | A further call, ms | Beside | {FEW} calls, s | A further call, ms |")
    for route in timing.chosen(function, folder, workers, threads, program, persistent, dask, flow, command):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            for size in SIZES:
                for name, many, ours, plain in route(Job(*size)):
                    print(
                        f"| {route.__name__} | {size} | {cost(ours, many)} | {name} | {cost(plain, many)} |", flush=True
                    )
