"""Runs on a real Dask cluster."""

import contextlib
import os
import select
import shutil
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from engine_kit import Family, assert_identical, eventually, journalled, unsaved
from small_models import SQUARE, bowl

import talweg
from talweg.calls import cluster as cluster_module
from talweg.config import load_config
from talweg.runs.session import Session


def drawing(x):
    """Two threads of one process would mix up these draws."""
    first = np.random.random()
    time.sleep(0.002)
    return np.nan if x[0] > 0.8 else bowl(x - first * np.random.random() / 10)


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_and_is_left_clean(cluster):
    notes = []
    expected = unsaved(drawing, SQUARE, budget=150, width=3)
    assert_identical(unsaved(drawing, SQUARE, notes, budget=150, width=3, cluster=cluster.client), expected)
    assert len(notes) == 1 and "set width = 4" in notes[0]
    eventually(lambda: not cluster.children())
    assert cluster.client.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_a_call_that_hangs_or_kills_its_process_fails_alone(cluster):
    def model(x):
        if x[0] == 1:
            os._exit(9) if x[1] else time.sleep(3600)
        return bowl(x)

    grid = {"scan": {"method": "grid", "points": 2}, "anneal": None, "polish": {"starts": 1}}
    result = talweg.minimize(model, SQUARE, cluster=cluster.address, timeout=1.5, **grid)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)
    assert {group.status: group.params["x1"] for group in result.failures} == {"timeout": 0, "crash": 1}
    assert result.nfailed == 2


class Relay:
    """Stands between the driver and the scheduler, and spoils the connection that carries the fifth ``word``."""

    def __init__(self, address, word, *, silently):
        self._port, self._word, self._silently = int(address.rpartition(":")[2]), word, silently
        self.listener, self.seen = socket.create_server(("127.0.0.1", 0)), 0
        self.address = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._pass_on, args=self.listener.accept()[:1], daemon=True).start()

    def _pass_on(self, near):
        with near, socket.create_connection(("127.0.0.1", self._port)) as far, contextlib.suppress(OSError):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(2**16):
                self.seen += self._word in data
                if self._word not in data or self.seen != 5:
                    (far if source is near else near).sendall(data)
                elif not self._silently:
                    return


@pytest.mark.parametrize(("word", "silently"), [(b"gather", False), (b"gather", True), (b"key-in-memory", False)])
@pytest.mark.slow
def test_an_answer_that_a_connection_loses_is_got_again(cluster, word, silently, monkeypatch):
    monkeypatch.setattr(cluster_module, "SILENT_SECONDS", 5 if silently else 120)
    relay, notes = Relay(cluster.address, word, silently=silently), []
    with relay.listener:
        result = unsaved(bowl, SQUARE, notes, budget=30, cluster=relay.address, max_time=100)
    assert relay.seen > 5
    assert_identical(result, unsaved(bowl, SQUARE, budget=30))
    assert bool(notes) == (silently or word != b"gather")  # only fetched again, and not paid for again
    eventually(lambda: not cluster.children())


def hang_on(address, folder):
    unsaved(lambda x: (folder / "called").touch() or time.sleep(3600), SQUARE, cluster=address)


@pytest.mark.slow
def test_the_calls_of_a_killed_driver_are_ended(cluster, tmp_path):
    driver = Family().fork(hang_on, cluster.address, tmp_path)
    try:
        eventually((tmp_path / "called").exists)
        assert cluster.children()
    finally:
        driver.kill()
    eventually(lambda: not cluster.children(), 10)


FUNCTION = {
    "talweg.toml": 'objective = "code/model.py:loss"\ndata = ["input/centre.txt"]\n',
    "code/model.py": """
import importlib
from pathlib import Path

def loss(a):
    centre = float((Path(__file__).parent / "../input/centre.txt").read_text())
    return importlib.import_module("late_" + "helper").square(a - centre)
""",
    "code/late_helper.py": "def square(x):\n    return x * x\n",
}
PROGRAM = {
    "talweg.toml": 'command = ["sh", "model.sh", "{a}", "{folder}"]\ndata = ["input/centre.txt"]\n',
    "model.sh": 'exec "$(dirname "$0")/square.sh" "$1" "$2/input/centre.txt"\n',
    "square.sh": '#!/bin/sh\nawk -v a="$1" \'{ printf "%.17g\\n", (a - $1)^2 }\' "$2"\n',
}


@pytest.mark.parametrize("files", [FUNCTION, PROGRAM], ids=["function", "program"])
@pytest.mark.slow
def test_files_reach_workers_that_cannot_see_them(files, cluster, tmp_path, monkeypatch):
    """The project's folder is deleted once it has been read, and before the workers hear of the run."""
    project = tmp_path / "my project"
    for name, text in (files | {"input/centre.txt": "0.25\n"}).items():
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text(text + "[parameters]\na = [0, 1]\n" * name.endswith(".toml"))
        (project / name).chmod(0o755)
    problem = load_config(project / "talweg.toml", {"cluster": cluster.address, "budget": 12}).problem
    assert problem.model_hash
    connect = cluster_module._connect
    monkeypatch.setattr(cluster_module, "_connect", lambda address: shutil.rmtree(project) or connect(address))
    with Session(problem) as session:
        session.trial()
        session.search()
        history = session.result().history
    assert history.value.to_numpy() == pytest.approx((history.a - 0.25) ** 2)


@pytest.mark.slow
def test_workers_may_come_late_and_die_and_so_may_the_scheduler(scheduler_alone, tmp_path):
    """The gate holds the run at a known call, so that each event falls in the middle of it."""
    cluster, out, log, gate, notes = scheduler_alone, tmp_path / "run", tmp_path / "log", tmp_path / "gate", []

    def model(x):
        with log.open("a") as file:
            file.write(f"{os.getppid()}\n")
        while len(log.read_text().split()) > gate.stat().st_size:  # to read it would make it an input
            time.sleep(0.02)
        return bowl(x)

    def callers():
        return [int(pid) for pid in log.read_text().split()] if log.exists() else []

    gate.write_text("." * 30)
    with ThreadPoolExecutor() as threads:
        run = threads.submit(unsaved, model, SQUARE, notes, budget=150, out=out, cluster=cluster.address, max_time=200)
        eventually(lambda: notes)
        assert "no workers" in notes[0]
        workers = {worker.pid: worker for worker in (cluster.add_worker("--no-nanny") for _ in range(2))}
        eventually(lambda: len(callers()) > 30)
        workers[callers()[30]].kill()
        gate.write_text("." * 90)
        eventually(lambda: len(callers()) > 90)
        cluster.scheduler.kill()
        with pytest.raises(talweg.RunError, match=r"lost the Dask scheduler.*run the same command again"):
            run.result()
    assert len(callers()) - len(journalled(out)) <= 2 + 4  # in flight on the worker, and then on the cluster
    eventually(lambda: not cluster.children())
    gate.write_text("." * 1000)
    assert_identical(unsaved(model, SQUARE, budget=150, out=out), unsaved(model, SQUARE, budget=150))


def test_an_address_where_nothing_answers_is_refused(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match=r"no Dask scheduler answers at 127.0.0.1"):
            talweg.minimize(bowl, SQUARE, cluster=f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize("given", ["", 8786, True])
def test_what_is_no_address_is_refused(given):
    with pytest.raises(ValueError, match="give an address"):
        talweg.minimize(bowl, SQUARE, cluster=given)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, cluster_module.__name__)
    with pytest.raises(ValueError, match=r"talweg\[dask\]"):
        talweg.minimize(bowl, SQUARE, cluster="scheduler")
