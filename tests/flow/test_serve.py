"""``talweg serve`` with its own server, as a user meets it."""

import re

import psutil
import pytest
from flow_kit import (
    OWN_TERMINAL,
    TALWEG,
    alive,
    assert_guarded,
    prefect_client,
    press_ctrl_c,
    project,
    started,
    until,
)

import talweg
from talweg.flows import store

# While there is no file "go", its tenth call holds the interpreter's lock.
MODEL = """
import ctypes, pathlib
HERE, calls = pathlib.Path(__file__).parent, []

def loss(x, y):
    calls.append(x)
    if len(calls) == 10 and not (HERE / "go").exists():
        (HERE / "waiting").touch()
        ctypes.PyDLL(None).sleep(600)
    return (x - 0.3) ** 2 + (y - 0.3) ** 2
"""


@pytest.mark.release
def test_a_weekly_schedule_runs_at_once_lets_no_one_else_in_and_closes_at_ctrl_c(tab, tracked, prefect_url):
    config = project(tracked, "budget = 40", MODEL)
    (tracked / "other.py").write_text("open('replaced', 'w')")
    (tracked / "go").touch()
    command = [*TALWEG, "serve", config, "--every=7d", "--port=0"]
    env = {"PREFECT_API_URL": None, "PREFECT_CLIENT_CUSTOM_HEADERS": None, "PREFECT_RUNNER_POLL_FREQUENCY": 1}
    with started(command, tracked, env, **OWN_TERMINAL) as serve:
        link = next(found for line in serve.stdout if (found := re.search(r"(http://\S+)/\?token=(\w+)", line)))
        site, secret = link.groups()
        assert_guarded(f"{site}/api/admin/version", secret)
        with prefect_client(f"{site}/api", secret) as prefect:
            deployment = prefect.read_deployment_by_name("talweg/bowl").id

            def end_of(run):
                return until(lambda: (state := prefect.read_flow_run(run).state).is_final() and state, "a run").name

            [saved] = until(lambda: list(tracked.glob("runs/bowl/*Z/result.json")), "the first run")
            first = talweg.load(saved.parent).prefect_flow_run_id
            assert end_of(first) == "Completed"
            tab.add_locator_handler(tab.get_by_role("button", name="Skip"), lambda skip: skip.click())  # a newsletter
            assert tab.goto(site).status == 401
            tab.goto(link[0])
            tab.goto(f"{site}/runs/flow-run/{first}")
            tab.get_by_text("Completed").first.wait_for()
            tab.goto("about:blank")

            other = {"overrides": {"objective": "other.py:loss"}}
            assert end_of(prefect.create_flow_run_from_deployment(deployment, parameters=other).id) == "Crashed"
            (tracked / "go").unlink()
            last = prefect.create_flow_run_from_deployment(deployment, parameters={"seed": 5}).id
            until((tracked / "waiting").exists, "the model")
        client, made = store.open_client(), talweg.load(max(tracked.glob("runs/bowl/*Z"))).nfev
        wanted = [store.experiment_id(client, "bowl")], f"params.seed = '5' and metrics.nfev = {made}"
        [run] = until(lambda: client.search_runs(*wanted), "the flow's threads, which also renew its lease")
        children = psutil.Process(serve.pid).children(recursive=True)
        press_ctrl_c(serve)
        printed = "".join(serve.communicate(timeout=100))
    until(lambda: not alive(children), "all to end", 10)
    with prefect_client(prefect_url) as prefect:  # the shared server has the same database
        assert prefect.read_flow_run(last).state.name == "Cancelled"
    logged = client.get_run(run.info.run_id)
    assert (serve.returncode, logged.info.status, (tracked / "replaced").exists()) == (0, "KILLED", False)
    printed = printed.rpartition("Beginning flow run")[2] + logged.data.tags["mlflow.note.content"]
    assert "the next run resumes" in printed and "Traceback" not in printed and "budget" not in printed, printed
