"""Signals and the wall clock end a run promptly, keep its work, and leave no process behind."""

import functools
import os
import shlex
import signal
import subprocess
import sys
import time

import pytest
from engine_kit import SLEEP, assert_identical, eventually, journalled, unsaved
from small_models import SQUARE, Spy, bowl

import talweg
from talweg.api import solve
from talweg.objectives.program import Program
from talweg.objectives.readings import Value
from talweg.problem import Problem
from talweg.settings import Settings
from talweg.space.parameters import Parameters


def stalls_at(count, stall):
    spy = Spy(lambda x: stall() if len(spy.points) == count else bowl(x))
    return spy


@pytest.mark.parametrize("name", [n for n in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP") if hasattr(signal, n)])
def test_a_signal_cuts_a_call_short_and_the_run_resumes(name, tmp_path, request):
    number = getattr(signal, name)
    request.addfinalizer(functools.partial(signal.signal, number, signal.signal(number, signal.SIG_DFL)))

    def stall():
        try:
            signal.raise_signal(number)
            time.sleep(3600)
        except BaseException:  # a model that swallows everything must not have its stand-in value believed
            return -1.0

    handler = signal.getsignal(number)
    with pytest.raises(talweg.Interrupted, match="the same call resumes") as stop:
        talweg.minimize(stalls_at(40, stall), SQUARE, budget=100, out=tmp_path)
    saved = talweg.load(tmp_path)
    assert (saved.nfev, saved.stopped, saved.fun) == (39, "interrupted", stop.value.result.fun)
    assert signal.getsignal(number) is handler
    assert_identical(unsaved(Spy(bowl), SQUARE, budget=100, out=tmp_path), unsaved(Spy(bowl), SQUARE, budget=100))


def test_a_signal_before_any_answer_is_still_an_interruption():
    with pytest.raises(KeyboardInterrupt, match="before any call"):
        talweg.minimize(stalls_at(1, lambda: signal.raise_signal(signal.SIGINT)), SQUARE)


def test_a_signal_is_heard_while_no_call_is_made():
    asked = []

    def feasible(x):
        asked.append(x)
        if len(asked) == 100:
            signal.raise_signal(signal.SIGINT)
        return False

    with pytest.raises(KeyboardInterrupt):
        talweg.minimize(bowl, SQUARE, feasible=feasible)
    assert len(asked) < 10_000


def test_max_time_ends_a_slow_call_and_returns_the_best_so_far():
    talweg.minimize(bowl, SQUARE, budget=20)  # so that no import falls within the time
    result = talweg.minimize(stalls_at(3, lambda: time.sleep(3600)), SQUARE, max_time=1.5)
    assert (result.stopped, result.nfev, result.nfailed, result.verdict) == ("max_time", 2, 0, "unconfirmed")


def test_max_time_before_any_answer_is_an_error():
    with pytest.raises(talweg.RunError, match="allow more time"):
        talweg.minimize(lambda x: time.sleep(3600), SQUARE, max_time=0.1, workers=2)


def stuck_function(folder):
    def model(x):
        if x[0] == 0.5:
            return 1.0
        subprocess.Popen(SLEEP)
        (folder / f"stuck-{os.getpid()}").touch()
        return sum(range(10**15))  # holds the interpreter's lock, as compiled solvers do

    unsaved(model, SQUARE, x0=[0.5, 0.5], out=folder / "run", workers=2)


def stuck_program(folder):
    parameters = Parameters({"x": (0, 1)})
    (folder / "model.py").write_text(
        "import os, sys, time\n"
        "if sys.argv[1] != '0.5':\n"
        "    open(os.path.join(os.path.dirname(__file__), 'stuck-%d' % os.getpid()), 'w').close()\n"
        "    time.sleep(3600)\n"
        "print(1)\n"
    )
    program = Program([sys.executable, "-S", "model.py", "{x}"], parameters, {}, folder)
    with pytest.raises(talweg.Interrupted):
        solve(Problem(program, parameters, Value(), Settings(x0=[0.5], workers=2)))


KILL = 9  # on Windows any signal but Ctrl-C kills, and gives its number as the exit code
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="a POSIX signal")


@pytest.mark.parametrize(
    ("run", "number"),
    [
        pytest.param(stuck_function, signal.SIGINT, marks=POSIX),
        (stuck_function, KILL),
        pytest.param(stuck_program, signal.SIGTERM, marks=POSIX),
        (stuck_program, KILL),
    ],
)
def test_nothing_outlives_the_run(run, number, family, tmp_path):
    driver = family.fork(run, tmp_path)
    eventually(lambda: len(list(tmp_path.glob("stuck-*"))) == 2)
    assert len(family.members()) >= 4
    os.kill(driver.pid, number)
    driver.join(30)
    assert abs(driver.exitcode) == (KILL if number == KILL else 0)
    eventually(lambda: not family.members(), 10)


@POSIX
def test_a_hang_up_that_is_ignored_stays_so(request):
    request.addfinalizer(functools.partial(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_IGN)))
    result = talweg.minimize(lambda x: signal.raise_signal(signal.SIGHUP) or bowl(x), SQUARE, budget=10)
    assert result.stopped == "budget"


def waits_for_a_shell(folder):
    with pytest.raises(KeyboardInterrupt):
        talweg.minimize(lambda x: subprocess.run(f"{shlex.join(SLEEP)}; true", shell=True, check=True), SQUARE)


@POSIX
def test_what_a_serial_model_waits_for_ends_with_the_run(family, tmp_path):
    driver = family.fork(waits_for_a_shell, tmp_path)
    eventually(lambda: family.members(" ".join(SLEEP)))
    os.kill(driver.pid, signal.SIGTERM)
    driver.join(30)
    assert driver.exitcode == 0
    eventually(lambda: not family.members(), 10)


@POSIX
def test_calls_ended_by_a_batch_systems_sigterm_are_not_kept_as_failures(family, tmp_path):
    driver = family.fork(stuck_function, tmp_path)
    eventually(lambda: len(list(tmp_path.glob("stuck-*"))) == 2)
    for pid in (*(int(path.name[6:]) for path in tmp_path.glob("stuck-*")), driver.pid):
        os.kill(pid, signal.SIGTERM)
    driver.join(30)
    assert [record["value"] for record in journalled(tmp_path / "run")] == [1.0]
