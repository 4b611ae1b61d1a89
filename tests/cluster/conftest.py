"""A real ``dask scheduler`` and ``dask worker`` processes on loopback, each started in a folder of its own."""

import json
import os
import subprocess
import sys

import pytest
from engine_kit import Family, eventually


class Cluster:
    def __init__(self, folder):
        self.folder, self.family, self.workers = folder, Family(), []
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", folder / "scheduler.json")
        eventually(
            lambda: (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text().endswith("}")
        )
        self.address = json.loads((folder / "scheduler.json").read_text())["address"]

    def _start(self, *arguments):
        home = self.folder / f"{arguments[0]}-{len(self.workers)}"
        home.mkdir()
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (home / "log").open("w") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *loopback],
                cwd=home,
                env=os.environ | self.family.environment | {"DASK_TEMPORARY_DIRECTORY": str(home)},
                stdout=log,
                stderr=log,
            )

    def add_worker(self, *options):
        self.workers.append(self._start("worker", self.address, "--nthreads", "2", *options))
        return self.workers[-1]

    def children(self):
        """The processes that hold a model."""
        return self.family.members("popen_loky")

    def close(self):
        self.family.end()
        for process in (self.scheduler, *self.workers):
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers with two threads each; one has a nanny, which makes it a daemonic process."""
    import distributed

    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.add_worker()
        cluster.add_worker("--no-nanny")
        with distributed.Client(cluster.address, set_as_default=False) as cluster.client:
            cluster.client.wait_for_workers(2, timeout=120)
            yield cluster
    finally:
        cluster.close()


@pytest.fixture
def scheduler_alone(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("scheduler"))
    yield cluster
    cluster.close()
