"""Small projects, commands and servers for the tests of the flow."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import psutil

CONFIGS = Path(__file__).parents[1] / "configs"
TALWEG = [sys.executable, "-P", "-c", "from talweg.cli.app import main; main()"]
BOWL = "def loss(x, y):\n    return (x - 0.3) ** 2 + (y - 0.3) ** 2\n"
SQUARE = "[parameters]\nx = [0, 1]\ny = [0, 1]\n"
# Answers until its twentieth call, and then waits for a file named "go".
GATED = """
import pathlib, time
HERE, calls = pathlib.Path(__file__).parent, []

def loss(x, y):
    calls.append(x)
    while len(calls) > 20 and not (HERE / "go").exists():
        (HERE / "waiting").touch()
        time.sleep(0.05)
    return (x - 0.3) ** 2 + (y - 0.3) ** 2
"""
OWN_TERMINAL = {"creationflags": subprocess.CREATE_NO_WINDOW} if sys.platform == "win32" else {"process_group": 0}
_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1])) and kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def press_ctrl_c(process):
    """As a terminal does: to every process in it. The process must have been started with ``OWN_TERMINAL``."""
    if sys.platform == "win32":
        subprocess.run([sys.executable, "-c", _CTRL_C, str(process.pid)], check=True, capture_output=True)
    else:
        os.killpg(process.pid, signal.SIGINT)


def project(folder, settings="", model=BOWL, tables=SQUARE):
    """Write model.py and bowl.toml, and give the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(model, encoding="utf-8")
    (folder / "bowl.toml").write_text(f'objective = "model.py:loss"\n{settings}\n{tables}', encoding="utf-8")
    return folder / "bowl.toml"


def until(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return found


def alive(processes):
    living = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            living += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return living


def end(process):
    """Kill a process that a test started, with all that it has started."""
    with contextlib.suppress(psutil.Error):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                member.kill()
    process.wait()


@contextlib.contextmanager
def started(command, folder, env={}, output=subprocess.PIPE, **options):  # noqa: B006
    """``env`` adds to the environment; None removes a variable."""
    merged = {name: str(value) for name, value in (os.environ | env).items() if value is not None}
    with subprocess.Popen(
        command, cwd=folder, env=merged, stdout=output, stderr=output, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                end(process)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def answers(url):
    with contextlib.suppress(OSError), urllib.request.urlopen(url, timeout=5) as response:
        return response.status == 200


def assert_guarded(url, secret):
    """Of a page of a server that talweg has started."""
    import httpx

    def status(headers):
        return httpx.get(url, headers=headers, trust_env=False, timeout=60).status_code

    known = {"Authorization": f"Bearer {secret}"}
    assert [status(known), status({}), status({"Authorization": "Bearer wrong"})] == [200, 401, 401]
    assert [status(known | {"Origin": "http://other.test"}), status(known | {"Host": "other.test"})] == [403, 403]


@contextlib.contextmanager
def mlflow_server(store):
    """A real ``mlflow server`` on an SQLite file; gives its process and its address."""
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}", "--workers=1"]
    command.append(f"--backend-store-uri=sqlite:///{store}")
    with started(command, store.parent, {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}, subprocess.DEVNULL) as process:
        until(lambda: answers(f"http://127.0.0.1:{port}/health"), "MLflow's server")
        yield process, f"http://127.0.0.1:{port}"


def prefect_client(url, secret=None):
    from prefect.client.orchestration import SyncPrefectClient

    return SyncPrefectClient(url, api_key=secret)


def task_runs(client, flow_run_id):
    from prefect.client.schemas.filters import FlowRunFilter

    return client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run_id]}))
