"""``talweg run`` as it must work on every system: behind a proxy, in an awkward folder, and under Ctrl-C."""

import json
import socket
import subprocess

import psutil
import pytest
from flow_kit import GATED, OWN_TERMINAL, TALWEG, alive, prefect_client, press_ctrl_c, project, started, until

import talweg
from talweg import system
from talweg.flows import store
from talweg.flows.network import bypass_proxy


@pytest.mark.release
def test_a_run_behind_a_proxy_stops_at_ctrl_c_and_resumes(tmp_path, prefect_url, monkeypatch):
    here = tmp_path / ("my%20paper #1" + "?" * (not system.WINDOWS))
    project(here, "budget = 60\nworkers = 2", GATED).rename(here / "my bowl.toml")
    command = [*TALWEG, "run", "my bowl.toml"]
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        env = dict.fromkeys(("http_proxy", "https_proxy"), f"http://127.0.0.1:{proxy.getsockname()[1]}")
        env |= {"no_proxy": None, "NO_PROXY": None, "all_proxy": env["http_proxy"].replace("http", "socks5")}
        with started(command, here, env, **OWN_TERMINAL) as run:
            until(lambda: (here / "waiting").exists() or run.poll() is not None, "the model")
            children = psutil.Process(run.pid).children(recursive=True)
            press_ctrl_c(run)
            printed, errors = run.communicate(timeout=200)
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()
    assert (run.returncode, "Traceback" in errors, "warning" in errors) == (130, False, False), errors
    assert printed.rstrip().endswith('talweg run "my bowl.toml"' if system.WINDOWS else "talweg run 'my bowl.toml'")
    until(lambda: not alive(child for child in children if "conhost" not in str(child)), "all to end", 20)
    first = talweg.load(here / "runs/my bowl")
    with prefect_client(prefect_url) as prefect:  # the shared server has the same database
        assert prefect.read_flow_run(first.prefect_flow_run_id).state.name == "Cancelled"

    monkeypatch.chdir(here)
    assert (first.stopped, store.open_client().get_run(first.mlflow_run_id).info.status) == ("interrupted", "KILLED")

    (here / "go").touch()
    with started([*command, "--json"], here, {"PREFECT_API_URL": prefect_url}, stdin=subprocess.DEVNULL) as run:
        second = json.loads(run.communicate()[0])
    logged = store.open_client().get_run(first.mlflow_run_id)
    assert (logged.info.status, logged.data.metrics["nfev"]) == ("FINISHED", second["nfev"])
    assert [path.name for path in tmp_path.iterdir()] == [here.name]
    assert (here / "mlflow.db").is_file() and list(here.glob("mlruns/*/artifacts/report.html"))


def test_other_addresses_still_go_through_the_proxy(monkeypatch):
    import urllib.request

    for name, value in {"http_proxy": "http://127.0.0.1:9", "no_proxy": ".example", "NO_PROXY": ".example"}.items():
        monkeypatch.setenv(name, value)
    bypass_proxy()
    hosts = ("127.0.0.1:4200", "localhost", "inside.example", "outside.test")
    assert [bool(urllib.request.proxy_bypass(host)) for host in hosts] == [True, True, True, False]
