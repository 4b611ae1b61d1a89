"""Programs that stay alive."""

import json
import os
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from flow_kit import alive

from talweg.api import solve
from talweg.errors import InputError, RunError
from talweg.objectives.answers import Malformed, ModelFailed
from talweg.objectives.persistent import PersistentProgram
from talweg.objectives.program import Program
from talweg.objectives.readings import Value
from talweg.problem import Problem
from talweg.settings import Settings
from talweg.space.parameters import Parameters

X = Parameters({"x": (0, 1)})
SERVER = """
import json, os, pathlib, subprocess, sys, time
log = open(pathlib.Path(sys.argv[1], "log"), "a", buffering=1)
log.write(f"start {{os.getpid()}}\\n")
{before}
for line in sys.stdin:
    p = json.loads(line)
    x = p["x"]
    {each}
    print("talweg:", x)
    {after}
log.write("end\\n")
"""


@pytest.fixture
def server(tmp_path):
    made = []

    def program(each="", before="", after="", fixed=None):
        (tmp_path / "serve.py").write_text(SERVER.format(each=each, before=before, after=after))
        made.append(PersistentProgram([sys.executable, "-IS", "-u", "serve.py", "{folder}"], X, fixed or {}, tmp_path))
        return made[-1]

    yield program
    for each in made:
        each.close()


def scan(program, points, **options):
    stages = {"scan": {"method": "grid", "points": points}, "anneal": None, "polish": None, "budget": points}
    return solve(Problem(program, X, Value(), Settings.of(stages | options)))


def logged(folder):
    """The processes that were started and are still there, how many were started, and how many saw their input end."""
    lines = (folder / "log").read_text().splitlines()
    pids = [int(line.split()[1]) for line in lines if line.startswith("start")]
    return alive(psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)), len(pids), lines.count("end")


def test_each_worker_has_one_program_which_ends_with_the_run(server, tmp_path):
    result = scan(server("time.sleep(0.01)"), 41, workers=2)
    assert len(result.history) == 41 and (result.history["value"] == result.history["x"]).all()
    left, started, ended = logged(tmp_path)
    assert not left and started == ended <= 2


def test_the_timeout_ends_a_call_but_not_a_start_up(server, tmp_path):
    result = scan(server("time.sleep(600 * (x == 0.5))", before="time.sleep(1.5)"), 3, timeout=1)
    assert [(failure.status, failure.count) for failure in result.failures] == [("timeout", 1)]
    assert sorted(result.history["value"].dropna()) == [0, 1]
    assert not logged(tmp_path)[0]


def test_on_a_cluster(server, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        result = scan(server("x == 0.5 and os._exit(3)"), 9, cluster=cluster)
    assert (result.nfailed, result.fun) == (1, 0)
    left, started, _ = logged(tmp_path)
    assert not left and started <= 2


def test_an_error_costs_one_call_and_a_crash_one_start(server, tmp_path):
    program = server(
        "if x == 0.25: print('too low\\ntalweg: error no equilibrium'); continue\n    assert x != 0.5, 'boom'"
    )
    with pytest.raises(ModelFailed) as caught:
        program(np.array([0.25]))
    assert caught.value.args == ("no equilibrium", "too low")
    assert program(np.array([1 / 3])) == 1 / 3
    with pytest.raises(ModelFailed, match="exited with code 1: AssertionError: boom"):
        program(np.array([0.5]))
    assert program(np.array([0.75])) == 0.75
    assert logged(tmp_path)[1] == 2


def test_a_crash_is_not_paid_twice_when_the_writing_thread_is_held_up(server, tmp_path):
    program = server("x == 0.5 and os._exit(3)")
    program(np.array([0.25]))
    written = program._living[0]._written
    written.set = lambda: (time.sleep(0.2), threading.Event.set(written))
    with pytest.raises(ModelFailed, match="exited with code 3"):
        program(np.array([0.5]))
    assert logged(tmp_path)[1] == 1


def test_a_death_between_calls_fails_none(server):
    program = server(after="time.sleep(0.1); os._exit(1)")
    assert [program(np.array([x])) for x in (0.1, 0.2, 0.3)] == [0.1, 0.2, 0.3]


def test_full_pipes_block_nothing(server):
    flood = "print('.' * 300_000); print('!\\n' * 100_000, file=sys.stderr)"
    program = server(f"{flood}; x += len(p['grid']); print('see talweg: 7')", flood, flood, {"grid": np.zeros(100_000)})
    assert [program(np.array([x])) for x in (0.25, 0.5)] == [100_000.25, 100_000.5]


def test_a_child_that_holds_the_pipes_does_not_hide_a_crash(server):
    program = server("subprocess.Popen([sys.executable, '-IS', '-c', 'import sys; sys.stdin.read()']); os._exit(2)")
    with pytest.raises(ModelFailed, match="exited with code 2"):
        program(np.array([0.5]))


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ({"each": "print('talweg: 1\\ntalweg: 2'); continue"}, Malformed, "two lines"),
        ({"each": "print('talweg: done'); continue"}, Malformed, "answered 'done'"),
        ({"before": "print(0.5); sys.exit()"}, ModelFailed, "without a line 'talweg: <answer>'"),
        ({"before": "import nowhere"}, ModelFailed, "No module named 'nowhere'"),
    ],
)
def test_a_breach_of_the_protocol_says_so(server, parts, error, message):
    with pytest.raises(error, match=message):
        server(**parts)(np.array([0.5]))


def test_other_fixed_values_go_to_the_same_process(server, tmp_path):
    program = server("x = json.dumps(p)", fixed={"r": 1})
    assert program.with_fixed({"r": 2})(np.array([0.5])) == {"r": 2, "x": 0.5}
    assert program(np.array([0.5])) == json.loads('{"r": 1, "x": 0.5}')
    assert logged(tmp_path)[1] == 1


def test_the_program_is_the_one_that_a_shell_would_find(tmp_path, monkeypatch):
    """Windows by itself finds no .bat, and prefers the Python beside the base interpreter."""
    (folder := tmp_path / "bin").mkdir()
    script = folder / ("python.bat" if sys.platform == "win32" else "python")
    script.write_text("@echo 0.25\n" if sys.platform == "win32" else "#!/bin/sh\necho 0.25\n")
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    assert Program(["python"], X, {}, tmp_path)(np.zeros(1)) == 0.25


def test_threads_reach_the_program(server):
    assert scan(server("x = os.environ['OMP_NUM_THREADS']"), 2, threads=3).fun == 3


def test_a_placeholder_that_changes_with_each_call_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"remove \{x\}"):
        PersistentProgram([sys.executable, "{x}"], X, {}, tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="a pipe there does not tell what was read")
def test_a_program_that_cannot_start_is_not_started_again_and_again(server, tmp_path):
    with pytest.raises(RunError, match=r"before it read its input.*SyntaxError"):
        solve(Problem(server(before="compile('(', 'model', 'exec')"), X, Value(), Settings()))
    assert logged(tmp_path)[1] <= 5
