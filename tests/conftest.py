"""Keeps tests away from the user's own servers, and shares what is slow to set up."""

import importlib
import json
import os
import re
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

for name in [name for name in os.environ if name.startswith(("PREFECT_", "MLFLOW_"))]:
    del os.environ[name]
# Prefect reads its home when it is imported, which may be as tests are collected.
os.environ["PREFECT_HOME"] = _HOME = tempfile.mkdtemp(prefix="talweg-tests-")
os.environ["DO_NOT_TRACK"] = "true"
_SECRET = secrets.token_hex()  # of the shared server
os.environ["PREFECT_CLIENT_CUSTOM_HEADERS"] = json.dumps({"X-Talweg-Token": _SECRET})
# The tests start hundreds of processes. Each would compile talweg, and start a thread for every core.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The other tests use POSIX signals or shells, or have not been tried on Windows. One that is named is run all the same.
ON_WINDOWS = (
    *(f"engine/test_{name}.py" for name in ("backends", "format", "identity", "model_interface", "objective_faults")),
    *(f"engine/test_{name}.py" for name in ("resume", "stopping", "system", "workers")),
    *("calibration/test_persistent.py", "report/test_held_files.py", "flow/test_anywhere.py", "flow/test_config.py"),
)
if sys.platform == "win32":
    collect_ignore = [
        str(path) for path in Path(__file__).parent.rglob("test_*.py") if not any(map(path.match, ON_WINDOWS))
    ]


def pytest_collection_modifyitems(items):
    """A release's tests count as slow. The longest goes first, lest one worker run it alone at the end."""
    for item in items:
        if item.get_closest_marker("release"):
            item.add_marker("slow")
    items.sort(key=lambda item: item.path.name != "test_servers.py")


def pytest_unconfigure():
    shutil.rmtree(_HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def chromium():
    """Of the widest scope, so that a test is skipped before any server is started for it."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on the PATH")


@pytest.fixture
def tab(chromium):
    """A page in a real browser that can reach 127.0.0.1 alone."""
    from playwright.sync_api import sync_playwright

    flags = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        arguments = ["--no-first-run", *(f"--disable-{flag}" for flag in flags)]
        page = playwright.chromium.launch(executable_path=chromium, args=arguments).new_page()
        page.set_viewport_size({"width": 2000, "height": 1000})
        page.set_default_timeout(120_000)
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        yield page


@pytest.fixture(scope="session")
def prefect_url():
    """The address of one real Prefect server, for all tests of this process."""
    from talweg.flows.server import Server

    importlib.import_module("prefect.main")  # within a test, this would remove caplog's handler
    server = Server()
    server.secret = _SECRET
    with server:
        yield server.wait()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """An MLflow store to copy, since building one takes seconds."""
    from talweg.flows.store import open_client

    file = tmp_path_factory.mktemp("store") / "mlflow.db"
    open_client(f"sqlite:///{file}")
    return file


@pytest.fixture
def tracked(tmp_path, monkeypatch, prefect_url, empty_store):
    """A new current folder with an MLflow store, from which runs and commands go to the shared Prefect server."""
    shutil.copy(empty_store, tmp_path / "mlflow.db")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    return tmp_path
