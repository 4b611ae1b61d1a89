"""The private parts of Prefect and MLflow are still there, and a run does not depend on them."""

import ast
import importlib
from pathlib import Path

import pytest
from flow_kit import project

import talweg
from talweg.flows import internals, server, store


@pytest.mark.slow
@pytest.mark.parametrize("name", internals.NAMES)
def test_a_private_name_is_still_there(name):
    if name.endswith(":app"):  # importing it sets up a server
        module = ast.parse(Path(importlib.util.find_spec(name.partition(":")[0]).origin).read_bytes())
        found = "app" in [ast.unparse(node.targets[0]) for node in module.body if isinstance(node, ast.Assign)]
    else:
        try:
            found = internals.find(name) is not None
        except internals.CHANGED:
            found = False
    assert found, f"{name} has moved; until flows/internals.py follows, {internals.NAMES[name]}"


@pytest.mark.slow
def test_mlflows_server_still_reads_the_variables_that_talweg_sets():
    from mlflow.server import constants

    assert set(internals.UI_VARIABLES) <= set(map(str, vars(constants).values()))


def test_no_other_module_reaches_for_what_is_private():
    for path in set(Path(internals.__file__).parent.glob("*.py")) - {Path(internals.__file__)}:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("prefect", "mlflow")):
                parts = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not [part for part in parts if part[0] == "_" or part in ("server", "store", "worker")], path


@pytest.mark.release
def test_a_run_is_recorded_without_any_of_them(tracked, monkeypatch):
    def moved(name):
        raise ImportError(name)

    monkeypatch.setattr(internals, "find", moved)
    (tracked / "mlflow.db").unlink()
    result = talweg.run(project(tracked), budget=10)
    assert result.prefect_flow_run_id and store.open_client().get_run(result.mlflow_run_id).info.status == "FINISHED"


def test_a_run_goes_on_if_the_local_server_does_not_start(tracked, monkeypatch, caplog):
    monkeypatch.delenv("PREFECT_API_URL")
    monkeypatch.setattr(server, "__name__", "talweg.flows.moved")
    result = talweg.run(project(tracked), budget=10)
    assert result.mlflow_run_id and not result.prefect_flow_run_id
    assert "goes on without Prefect" in caplog.text and "No module named" in caplog.text
