"""What differs between systems. Every test runs on all of them, but for what only Windows has."""

import importlib.util
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from engine_kit import SLEEP, eventually, unsaved
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import SQUARE, bowl

import talweg
from talweg import files, system
from talweg.api import solve
from talweg.calls.caller import Caller
from talweg.calls.packing import pack
from talweg.calls.stopping import Stopper
from talweg.calls.workers import LocalPool
from talweg.config import load_config

windows_only = pytest.mark.skipif(not system.WINDOWS, reason="only Windows keeps an open file from being replaced")


def test_two_workers_that_die_together_are_replaced():
    problem = load_config(None, {"objective": bowl, "parameters": SQUARE}).problem
    before = set(psutil.Process().children())
    pool = LocalPool(pack(Caller(problem.objective, problem.disclosure, scalar=True), 1), 2, None)
    try:
        eventually(lambda: pool.collect(0.1) or all(worker.idle for worker in pool._workers))
        dead = [child for child in set(psutil.Process().children()) - before if "popen_loky" in str(child.cmdline())]
        for child in dead:
            child.kill()
        time.sleep(0.6)  # so that the pool looks at every worker, and not only at one that it was woken for
        assert (len(dead), pool.collect(0), pool.has_room()) == (2, [], False)
        eventually(lambda: pool.collect(0.1) or pool.has_room())
    finally:
        pool.close()


def test_more_workers_can_be_waited_for_than_windows_has_handles_for():
    ours, theirs = zip(*(multiprocessing.Pipe() for _ in range(130)), strict=True)
    assert system.readable(ours, 0.05) == []
    for number in (0, 64, 129):
        theirs[number].send(number)
    assert sorted(connection.recv() for connection in system.readable(ours, 60)) == [0, 64, 129]


def test_ctrl_c_neither_breaks_a_wait_nor_spoils_the_next():
    (ours, theirs), stopper = multiprocessing.Pipe(), Stopper()
    with stopper.listening():
        threading.Timer(0.05, system.interrupt_main_thread).start()
        while not stopper.reason:
            assert system.readable([ours], 0.3) == []
    system.readable([ours], 0.01)  # the signal may have fallen between two waits
    threading.Timer(0.1, theirs.send, [1]).start()
    assert system.readable([ours], 60) == [ours]


def test_a_grandchild_whose_parent_has_gone_ends_with_the_worker(tmp_path):
    def model(x):
        orphan = f"import subprocess as s; print(s.Popen({SLEEP!r}, stdout=s.DEVNULL, stderr=s.DEVNULL).pid)"
        with (tmp_path / "pid").open("w") as file:
            subprocess.run([sys.executable, "-c", orphan], stdout=file, check=True)
        return float(psutil.pid_exists(int((tmp_path / "pid").read_text())))

    assert unsaved(model, SQUARE, timeout=600, budget=1).fun == 1
    pid = int((tmp_path / "pid").read_text())
    eventually(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE, 10)


@pytest.mark.parametrize("options", [{}, {"timeout": 600}], ids=["here", "worker"])
def test_what_a_model_loads_or_starts_is_held_to_its_threads(options, monkeypatch):
    def model(x):
        return sum(int(os.environ[f"{name}_NUM_THREADS"]) for name in ("OMP", "MKL", "OPENBLAS"))

    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    assert unsaved(model, SQUARE, budget=1, threads=2, **options).fun == 6
    assert (os.environ["OMP_NUM_THREADS"], os.environ.get("MKL_NUM_THREADS")) == ("7", None)


def test_a_program_is_held_to_its_threads():
    code = "import os; print(sum(int(os.environ[name + '_NUM_THREADS']) for name in ('OMP', 'MKL', 'NUMBA')))"
    given = {"command": [sys.executable, "-IS", "-c", code, "{x}"], "parameters": {"x": (0, 1)}, "budget": 1}
    assert solve(load_config(None, given | {"threads": 3}).problem).fun == 9


@pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="Numba is not installed")
def test_numba_is_held_to_its_threads_if_the_model_imports_it_and_works_afterwards():
    code = (
        "from talweg.calls.threads import limited\n"
        "with limited(1):\n"
        "    import numba\n"
        "    print(numba.get_num_threads())\n"
        "with limited(2):\n"
        "    numba.config.reload_config()  # as each compilation does; it raises if the variable has changed\n"
        "numba.config.reload_config()\n"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_NUM_THREADS": "2"})[:1] == b"1"
    )


@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.lists(st.text("a \\&()'^;=,-:", max_size=8), min_size=8, max_size=8))
def test_a_printed_command_reaches_the_program_as_it_was(arguments):
    arguments += ["C:\\my paper\\", "--out=runs\\a b"]
    echo = [sys.executable, "-S", "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    assert json.loads(subprocess.check_output(system.command_line([*echo, *arguments]), shell=True)) == arguments


def test_a_program_is_found_as_the_shell_would_find_it(tmp_path, monkeypatch):
    """Windows itself looks beside this Python first, and tries no ending but .exe."""
    (tmp_path / "on the path").mkdir()
    script = tmp_path / "on the path" / ("python.bat" if system.WINDOWS else "python")
    script.write_text("@echo %1\n" if system.WINDOWS else "#!/bin/sh\necho $1\n")
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=os.pathsep)
    given = {"command": ["python", "{x}"], "parameters": {"x": (0, 1)}, "x0": [0.25], "budget": 1}
    assert solve(load_config(None, given).problem).fun == 0.25


def test_a_program_that_fails_or_hangs_costs_one_point(tmp_path):
    (tmp_path / "the β model.py").write_text(
        "import json, sys, time\n"
        "x = json.load(open(sys.argv[1], encoding='utf-8'))['β']\n"
        "time.sleep(3600 * (x == 1))\n"
        "open(sys.argv[2], 'w').write(str(x or sys.exit('no equilibrium')))",
        encoding="utf-8",
    )
    given = {"command": [sys.executable, "-IS", str(tmp_path / "the β model.py"), "{parameters}", "{output}"]}
    given |= {"parameters": {"β": (0, 1)}, "scan": {"method": "grid", "points": 3}, "anneal": None, "polish": None}
    result = solve(load_config(None, given | {"budget": 3, "timeout": 5}).problem)
    assert (result.fun, {group.status for group in result.failures}) == (0.5, {"error", "timeout"})
    assert not [child for child in psutil.Process().children(recursive=True) if "β" in str(child.cmdline())]


@windows_only
def test_a_file_that_is_open_elsewhere_is_named_and_kept(tmp_path):
    (path := tmp_path / "estimates.csv").write_text("old")
    with path.open(), pytest.raises(talweg.RunError, match=r"estimates\.csv is open in another program"):
        files.write_whole(path, lambda part: part.write_text("new"))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@windows_only
@pytest.mark.parametrize("name", ["exhibits/estimates.csv", "history.parquet"])
def test_a_result_is_saved_though_one_of_its_files_is_open(tmp_path, name):
    talweg.minimize(bowl, SQUARE, budget=10, out=tmp_path)
    with (tmp_path / name).open("rb"), pytest.warns(UserWarning, match="open in another program"):
        result = talweg.minimize(bowl, SQUARE, budget=30, out=tmp_path)
    assert talweg.load(tmp_path).nfev == len(talweg.load(tmp_path).history) == result.nfev > 10
    assert (tmp_path / "report.html").exists()


@pytest.mark.skipif("TALWEG_LINUX_SCHEDULER" not in os.environ, reason=".ci/windows starts the cluster")
def test_linux_workers_find_the_data_of_a_windows_driver(tmp_path, monkeypatch):
    (tmp_path / "input").mkdir()
    (tmp_path / "input/centre.txt").write_text("0.25")
    (tmp_path / "model.py").write_text(
        "import pathlib, sys\n"
        "def loss(a, whole, relative, path):\n"
        "    names = whole, relative, path, pathlib.Path(__file__).parent / 'input' / 'centre.txt'\n"
        "    return sum(float(open(name).read()) for name in names) + (sys.platform != 'linux')\n"
    )
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "input/centre.txt"
    given = {"objective": "model.py:loss", "parameters": {"a": (0, 1)}, "data": [file], "budget": 2}
    given["fixed"] = {"whole": str(file), "relative": "input\\centre.txt", "path": file}
    given["cluster"] = json.loads(Path(os.environ["TALWEG_LINUX_SCHEDULER"]).read_text())["address"]
    assert solve(load_config(None, given).problem).fun == 1
