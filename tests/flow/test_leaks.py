"""A password planted wherever one can stand, and a number from the microdata, reach no file and no output."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from flow_kit import TALWEG, project

import talweg

PASSWORD, DATUM = "Zq7hunter", "48213.77"
FAILING = """
import json, os

def fail(*given):
    json.loads("{") if given[0] > 0.9 else None  # within a library
    raise ConnectionError(f"{given}, {os.environ['LAB_DB']} and {os.environ['LAB_PASSWORD']} in {os.getcwd()}/lab.db")
"""
MODEL = """
from lab.database import fail

def loss(x, y, url, password, wages):
    if x > 0.7 or password == "none":
        fail(x, url, url.split(":")[2].split("@")[0], password, wages)
    return (x - 0.3) ** 2 + (y - 0.3) ** 2
"""
PROGRAM = """
import sys
from lab.database import fail

x = float(sys.argv[1])
fail(x, sys.argv, open(sys.argv[2]).read()) if x > 0.6 else print(x)
"""
SCRIPT = f"""
import logging, os, numpy as np, pandas as pd, talweg
from lab.database import fail
logging.basicConfig(level=logging.INFO)
wages = np.array([float("{DATUM[:3]}" + "{DATUM[3:]}"), 2.0])
url = "postgresql://ann:" + "{PASSWORD[:3]}" + "{PASSWORD[3:]}7@db.invalid/wages"

def loss(x, table, url, wages, nested):
    return fail(x[0], table, url, wages, nested) if x[0] > 0.6 else x[0]

fixed = {{"wages": wages, "nested": {{"list": wages.tolist(), "url": url}}}}
inputs = {{"fixed": fixed, "args": (pd.DataFrame({{"wage": wages}}), url)}}
print(talweg.run(name="script", objective=loss, bounds=[(0, 1)], x0=[[0.2], [0.8]], budget=8, workers=2, **inputs))
"""
FIXED = f'url = "postgresql://ann:{PASSWORD}1@db.invalid/wages", password = "{PASSWORD}2", wages = [{DATUM}, 2]'
COMMAND = [sys.executable, "-B", "{folder}/program.py", "{x}", "{parameters}", "--password", f"{PASSWORD}3"]
TABLES = f"""
[parameters]  # from s3://ann:{PASSWORD}4@bucket
x = [0, 1]
y = [0, 1]
[specifications.program]
command = {json.dumps(COMMAND)}
[specifications.broken]
fixed = {{ {FIXED.replace(f"{PASSWORD}2", "none")} }}
"""


@pytest.fixture
def paper(tracked):
    config = project(
        tracked, f"budget = 10\nx0 = [[0.2, 0.2], [0.8, 0.5], [0.95, 0.5]]\nfixed = {{ {FIXED} }}", MODEL, TABLES
    )
    (tracked / "lab").mkdir()
    sources = {"lab/__init__.py": "", "lab/database.py": FAILING, "program.py": PROGRAM, "script.py": SCRIPT}
    for name, text in sources.items():
        (tracked / name).write_text(text)
    return config


def said(*command, **variables):
    """The exit code, and all that was printed."""
    variables |= {"LAB_DB": f"mysql://ann:{PASSWORD}5@db.invalid", "LAB_PASSWORD": f"{PASSWORD}6"}
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)
    printed = done.stdout + done.stderr
    assert PASSWORD not in printed and DATUM not in printed, printed
    return done.returncode, printed


def assert_no_file_tells(paper):
    """SQLite keeps text as it is, so the stores of MLflow and Prefect are searched as bytes, with their logs."""
    written = [*paper.parent.rglob("*"), *Path(os.environ["PREFECT_HOME"]).rglob("*")]
    assert {"mlflow.db", "prefect.db"} <= {path.name for path in written}
    for path in (path for path in written if path.is_file() and path != paper):
        content = path.read_bytes()
        assert PASSWORD.encode() not in content and DATUM.encode() not in content, path
        if path.is_relative_to(paper.parent / "runs") or path.is_relative_to(paper.parent / "mlruns"):
            assert not any(os.fsencode(home) in content for home in (paper.parent, sys.base_prefix, sys.prefix)), path


@pytest.mark.slow
def test_a_tracked_run_of_a_failing_model_tells_nothing(paper):
    code, printed = said(*TALWEG, "run", paper.name)
    assert code == 1 and "postgresql://***@db.invalid/wages" in printed, printed
    assert said(sys.executable, "script.py")[0] == 0
    for run in ("bowl", "bowl/specifications/program", "script"):
        assert any(
            "mysql://***@db.invalid and *** in" in group.traceback for group in talweg.load(f"runs/{run}").failures
        )
    assert "lab/database.py" in Path("runs/bowl/report.html").read_text(encoding="utf-8").replace("\\", "/")
    assert talweg.load("runs/script").settings["fixed"]["wages"].startswith("ndarray 2 ")
    assert len(list(Path("mlruns").rglob("config.toml"))) == 3
    assert_no_file_tells(paper)


@pytest.mark.release
def test_no_address_and_no_other_command_tells_a_password(paper):
    paper.write_text(paper.read_text().partition("[specifications")[0])
    with socket.socket() as closed:  # bound, so that the port is ours, and refusing, since it does not listen
        closed.bind(("127.0.0.1", 0))
        address = f"ann:{PASSWORD}8@127.0.0.1:{closed.getsockname()[1]}"
        mlflow = {"MLFLOW_TRACKING_URI": f"http://{address}", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
        run = [*TALWEG, "run", paper.name]
        assert "http://***@127.0.0.1" in said(*run, **mlflow)[1]
        assert "http://***@127.0.0.1" in said(*run, PREFECT_API_URL=f"http://{address}/api")[1]
        assert "tcp://***@127.0.0.1" in said(*run, "--fresh", f"--cluster=tcp://{address}")[1]
        compare = [*TALWEG, "compare", paper.name, "--seeds=1"]
        assert said(*compare, **mlflow)[0] == said(*compare)[0] == 0
        assert said(*TALWEG, "ui", **mlflow)[0] == 1
        assert said(*run, f"--clustr=tcp://{address}")[0] == 2
    assert said(*TALWEG, "check", paper.name)[0] == said(*TALWEG, "report", "runs/bowl", "--profile")[0] == 0
    assert_no_file_tells(paper)
