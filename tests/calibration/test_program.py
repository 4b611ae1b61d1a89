"""External programs as models. Small shell scripts stand in for them, because they start at once."""

import json
import math
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from talweg.api import solve
from talweg.config import load_config
from talweg.decoding import decoded
from talweg.errors import InputError
from talweg.objectives.answers import Malformed, ModelFailed
from talweg.objectives.program import Program
from talweg.objectives.readings import Value
from talweg.objectives.text import cause, parse_answer
from talweg.problem import Problem
from talweg.settings import Settings
from talweg.space.parameters import Parameters

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
X = Parameters({"x": (0, 1)})
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def script(tmp_path):
    def program(text, *arguments, fixed=None):
        (tmp_path / "the model.sh").write_text(text)
        return Program(["sh", "the model.sh", *arguments], X, fixed or {}, tmp_path)

    return program


def scan(program, points, **options):
    stages = {"scan": {"method": "grid", "points": points}, "anneal": None, "polish": None, "budget": points}
    return solve(Problem(program, X, Value(), Settings.of(stages | options)))


def test_each_value_belongs_to_its_own_point_and_no_stale_file_is_read(script):
    text = """
    test -e out.txt && echo 99 > "$2" && exit
    case $1 in *5) echo "no equilibrium" >&2; exit 1;; esac
    echo $1 > out.txt; sleep 0.02; cp out.txt "$2"
    """
    result = scan(script(text, "{x}", "{output}"), 41, workers=4)
    history, [failure] = result.history, result.failures
    doomed = history["x"].map(repr).str.endswith("5")
    assert (history["value"][~doomed] == history["x"][~doomed]).all()
    assert history["value"][doomed].isna().all()
    assert failure.count == doomed.sum() > 0
    assert (failure.message, failure.traceback) == ("sh exited with code 1: no equilibrium", "no equilibrium")


def test_a_timeout_ends_the_whole_tree_and_leaves_no_scratch_folder(script, tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr(tempfile, "tempdir", None)
    text = 'if [ $1 = 1.0 ]; then sleep 600 & echo $! > "$2/child"; pwd > "$2/scratch"; wait; fi; echo $1'
    result = scan(script(text, "{x}", "{folder}"), 3, timeout=2)
    assert [failure.status for failure in result.failures] == ["timeout"]
    assert not Path((tmp_path / "scratch").read_text().strip()).exists()
    assert not list(temporary.glob("talweg*"))
    assert has_ended(int((tmp_path / "child").read_text()))


def test_a_child_left_running_or_a_read_of_the_input_cannot_hang_a_call(script, tmp_path):
    result = scan(script('read answer; sleep 600 & echo $! > "$2/child"; echo $1', "{x}", "{folder}"), 2)
    assert (result.fun, result.nfailed) == (0, 0)
    assert has_ended(int((tmp_path / "child").read_text()))


def has_ended(pid):
    try:
        process = psutil.Process(pid)
        psutil.wait_procs([process], 0 if process.status() == psutil.STATUS_ZOMBIE else 2)
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_values_arrive_in_full_precision_and_text_stays_text(script, tmp_path):
    fixed = {"label": "a b; $(exit 1) {x}", "grid": np.arange(2)}
    text = 'cp "$1" "$2/seen.json"; printf "%s\\n" "$3" "$4" "$5" > "$2/seen.txt"; echo working; echo $6; echo'
    program = script(text, "{parameters}", "{folder}", "{label}", "--x={x}", "{{x}} ${HOME} {1}", "{x}", fixed=fixed)
    assert program(np.array([1 / 3])) == 1 / 3
    assert json.loads((tmp_path / "seen.json").read_text()) == fixed | {"grid": [0, 1], "x": 1 / 3}
    assert (tmp_path / "seen.txt").read_text().splitlines() == [fixed["label"], f"--x={1 / 3!r}", "{x} ${HOME} {1}"]


@pytest.mark.parametrize(
    ("text", "arguments", "error", "message"),
    [
        ("echo see the log", ["{output}"], ModelFailed, "wrote nothing to {output}: see the log"),
        (
            "printf '. use x\\nno file\\nr(601);\\n\\nend of do-file\\nr(601);' > m.log",
            [],
            ModelFailed,
            "601.; no file",
        ),
        ("echo 'talweg: error no root'", [], ModelFailed, "no root"),
        ("echo 1,5 > output.json", [], Malformed, "'1,5'"),
        ("kill -9 $$", [], ModelFailed, "ended by signal 9"),
        ("echo 'Error in f: no root' >&2; echo Execution halted >&2; exit 1", [], ModelFailed, "code 1: Error in f"),
        ("echo 1; echo done", [], Malformed, "printed 'done' last"),
        ("echo 3,14", [], Malformed, "'3,14'"),
    ],
)
def test_a_call_without_an_answer_says_why(script, text, arguments, error, message):
    with pytest.raises(error, match=message):
        script(text, *arguments)(np.array([0.5]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["no-such-program"], "found no program 'no-such-program'"),
        (["sh model.sh"], "each argument as an item"),
        (["model.sh"], "not executable"),
        (["sh", "{ouput}"], "did you mean 'output'"),
        ("sh model.sh", "give a list"),
        ([], "give a list"),
    ],
)
def test_a_bad_command_is_refused_before_any_call(tmp_path, command, message):
    (tmp_path / "model.sh").touch()
    with pytest.raises(InputError, match=message):
        Program(command, X, {}, tmp_path)


def test_identity_follows_the_named_files_but_not_their_folder(script, tmp_path):
    first = script("echo 1").identity()
    (moved := tmp_path / "moved").mkdir()
    shutil.copy(tmp_path / "the model.sh", moved)
    assert Program(["sh", "the model.sh"], X, {}, moved).identity() == first
    assert script("echo 2").identity() != first


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (b"[1] 3.2", 3.2),
        (b"ans = 3.2", 3.2),
        (b"   -.5\r\n", -0.5),
        (b"1.5D+02", 150),
        (b"[3.2]", 3.2),
        (b"   1.0000000000000000E-002  0.1234567-100  -1.5+200", [0.01, 0.1234567e-100, -1.5e200]),
        (b" 2*1.5, 3.Q0 ,4.,-5.E0,\n +Infinity", [1.5, 1.5, 3, 4, -5, math.inf]),
        (b'{"a":   1.5-100     , "b":  2.D0 }', {"a": 1.5e-100, "b": 2}),
        (b"1 -Inf\n2", [1, -math.inf, 2]),
        (b"NA", math.nan),
        (b".", math.nan),
        ("3.2".encode("utf-8-sig"), 3.2),
        ("3.2".encode("utf-16"), 3.2),
        (b'{"a": [1], "b": ["NA"], "NA": null, "d": Inf}', {"a": 1, "b": math.nan, "NA": math.nan, "d": math.inf}),
        (b'{"a": -.5, "b": NaN, "c": .}', {"a": -0.5, "b": math.nan, "c": math.nan}),
    ],
)
def test_output_of_other_languages(written, meant):
    assert parse_answer(decoded(written)) == pytest.approx(meant, nan_ok=True, abs=0, rel=1e-15)


@pytest.mark.parametrize(
    "said",
    [
        "warning: slow\nerror: no root\nerror: called from\n    f at line 3 column 2\nerror: ignoring const exception",
        "Error using solve (line 3)\nno root\n\nError in model (line 5)\nsolve(p)",
        "Error in uniroot(f, c(0, 1)) : \n  no root\nCalls: model -> uniroot\nExecution halted",
        "ERROR: LoadError: no root\nStacktrace:\n [1] error(s::String)\nin expression starting at model.jl:1",
        "At line 3 of file m.f90\nFortran runtime error: no root\n\nError termination. Backtrace:\n#0 0x7f in ???",
        "Traceback (most recent call last):\n  error = 3\nValueError: no root",
    ],
)
def test_the_cause_in_each_language_s_errors(said):
    assert cause(said).endswith("no root")


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.dictionaries(st.lists(st.sampled_from('a1é\\"{}[],: \n')).map("".join), st.floats(allow_nan=False)))
def test_json_is_read_exactly(moments):
    assert parse_answer(json.dumps(moments)) == moments


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_example_in_r():
    short = {"budget": 70, "scan": "none", "polish": "default", "x0": [0.5, 0.35]}
    result = solve(load_config(CONFIGS / "job_search.toml", short).problem)
    assert result.nfailed == 0
    assert result.params == pytest.approx({"benefit": 0.4108, "offer_sd": 0.3000}, abs=1e-3)
    assert result.standard_errors == pytest.approx({"benefit": 0.0580, "offer_sd": 0.00468}, rel=0.01)
