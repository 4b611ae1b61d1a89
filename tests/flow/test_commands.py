"""The commands that need no server."""

import subprocess
import sys

import pytest
from flow_kit import SQUARE, project

from talweg.api import solve
from talweg.cli.app import main
from talweg.config import load_config
from talweg.flows.server import Server
from talweg.runs.rehearsal import rehearse


@pytest.fixture
def talweg(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its exit code and all that it printed."""
    (tmp_path / "current").mkdir()
    monkeypatch.chdir(tmp_path / "current")

    def command(*arguments):
        with pytest.raises(SystemExit) as end:
            main(list(map(str, arguments)))
        return end.value.code, "".join(capsys.readouterr())

    return command


def test_help_imports_nothing_heavy():
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from talweg.cli.app import main; main()"
    words = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True).stdout
    assert {"run", "check", "init", "serve", "talweg.cli.run"} <= set(words.split())
    assert not {"scipy", "pandas", "prefect", "mlflow"} & set(words.split())


def test_bad_input_ends_with_2_before_anything_starts(talweg, tmp_path, monkeypatch):
    monkeypatch.delattr(Server, "__enter__")
    good, bad = project(tmp_path / "good"), project(tmp_path / "bad", '"bugdet\\u001b" = 5')
    for arguments, words in [
        (["run", bad], f"{bad}:2: unknown key 'bugdet\\x1b'"),
        (["run", good, "--budget", "0"], "budget: found 0"),
        (["run", good, "--bugdet", "9"], "--budget"),
        (["run"], "CONFIG"),
        (["serve", good], "give one schedule"),
        (["serve", good, "--cron", "daily"], "0 6 * * 1"),
        (["serve", good, "--every", "often"], "30m"),
        (["serve", good, "--every", "1h", "--timezone", "Europe/Pariss"], "did you mean 'Europe/Paris'"),
    ]:
        code, printed = talweg(*arguments)
        assert (code, words in printed) == (2, True), printed
    assert not list((tmp_path / "current").iterdir())


def test_init_writes_a_calibration_that_works_and_overwrites_nothing(talweg):
    assert talweg("init", "my demo")[0] == 0
    config = load_config("my demo")
    result = solve(config.problem)
    assert (config.name, result.verdict) == ("my demo", "agree")
    assert all(abs(fit.model - fit.target) < fit.se for fit in result.moments if fit.se > 0)
    assert talweg("init", "my demo")[0] == 2
    assert "smooth         yes" in talweg("check", "my demo")[1]


@pytest.mark.parametrize(
    ("body", "settings", "words"),
    [
        ("q", "budget = 30", ["0% of the points", "deterministic  yes", "smooth         yes", "for 30 calls"]),
        ("round(q, 3) if x < 0.75 else 1 / 0", "", ["where x >= 0.7", "ZeroDivisionError", "smooth         no"]),
        ("q + random.random()", "workers = 2\nwidth = 1", ["noisy", "more than width = 1 can feed"]),
    ],
)
def test_check_describes_the_model_and_writes_nothing(talweg, tmp_path, body, settings, words):
    model = f"import random\ndef loss(x, y):\n    q = 90 * (x - 0.3) ** 2 + 90 * (y - 0.3) ** 2\n    return {body}\n"
    code, printed = talweg("check", project(tmp_path / "project", f"out = 'here'\n{settings}", model))
    assert code == 0
    assert [word for word in words if word not in printed] == [], printed
    assert {path.name for path in tmp_path.rglob("*")} == {"current", "project", "model.py", "bowl.toml"}


FAULTY_POLISH = """
def loss(x, y):
    raise SystemError("the model must not be called")

class Faulty:
    def search(self, task):
        values = yield task.start[None] / 2
        yield values[5]
"""


def test_a_faulty_last_stage_shows_before_the_first_call(talweg, tmp_path):
    config = project(tmp_path, model=FAULTY_POLISH, tables=SQUARE + "[polish]\nmethod = 'model.py:Faulty'")
    code, printed = talweg("check", config)
    assert code == 2
    assert f"{config}:7: polish" in printed and "model.py:8: yield values[5]" in printed


def test_a_rehearsal_leaves_a_stage_with_state_as_it_was(tmp_path):
    model = FAULTY_POLISH.replace("values = yield", "self.used = True; yield").replace("yield values[5]", "")
    problem = load_config(project(tmp_path, "polish = 'model.py:Faulty'", model)).problem
    rehearse(problem)
    assert not hasattr(problem.choices["polish"].stage.search.__self__, "used")
