"""In a real Jupyter kernel: Python objects, workers, the bar, an interrupt, and the result's card."""

import sys

import pytest
from flow_kit import until
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import KernelManager

CELL = """
import pathlib, time
import numpy as np
import talweg

centre, calls = np.array([0.3, 0.6]), []

def moments(a, b):
    calls.append(a)
    while len(calls) > 10 and not pathlib.Path("go").exists():
        pathlib.Path("waiting").touch()
        time.sleep(0.05)
    return {"first": a - centre[0], "second": b - centre[1]}

def run():
    targets = {"first": (0, 0.1), "second": (0, 0.1)}
    return talweg.run(name="cell", model=moments, parameters={"a": (0, 1), "b": (0, 1)}, targets=targets, workers=2)
"""


@pytest.fixture
def kernel(tracked):
    class Manager(KernelManager):
        kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])

    manager = Manager(ip="127.0.0.1", connection_file=str(tracked / "kernel.json"))
    manager.start_kernel(cwd=tracked)
    client = manager.client()
    client.start_channels()
    try:
        client.wait_for_ready(120)
        yield manager, client
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def outputs(client, cell):
    """What the cell shows, by kind of message."""
    shown = {}
    while (message := client.get_iopub_msg(timeout=240))["content"].get("execution_state") != "idle" or (
        message["parent_header"].get("msg_id") != cell
    ):
        if message["parent_header"].get("msg_id") == cell:
            shown.setdefault(message["msg_type"], []).append(message["content"])
    return shown


@pytest.mark.slow
def test_a_notebook_shows_progress_survives_an_interrupt_and_displays_the_result(tracked, kernel):
    manager, client = kernel
    assert "error" not in outputs(client, client.execute(CELL))
    cell = client.execute("run()")
    until((tracked / "waiting").exists, "the model")
    manager.interrupt_kernel()
    shown = outputs(client, cell)
    [line] = shown["error"][0]["traceback"]
    assert "the same call resumes" in line
    assert "<progress" in shown["display_data"][0]["data"]["text/html"]

    (tracked / "go").touch()
    shown = outputs(client, client.execute("run()"))
    assert "error" not in shown and [stream for stream in shown["stream"] if stream["name"] == "stderr"] == []
    assert "Resuming" in shown["stream"][0]["text"]
    assert "calls, best" in shown["update_display_data"][-1]["data"]["text/plain"]
    card = shown["execute_result"][0]["data"]["text/html"]
    assert all(word in card for word in ("<table", "agree", "0.3", "0.6"))
