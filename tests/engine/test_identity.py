"""What counts as a changed model."""

import contextlib
import functools
import importlib
import os
import random
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from talweg.api import solve
from talweg.calls.caller import Caller
from talweg.calls.evaluator import Evaluator
from talweg.calls.pools import pool_for
from talweg.calls.stopping import Stopper
from talweg.calls.store import Stored
from talweg.config import load_config
from talweg.errors import RunError
from talweg.objectives import parsed, source
from talweg.objectives.answers import Wants
from talweg.objectives.definitions import nodes_of
from talweg.objectives.identity import digest, file_digest, source_of
from talweg.runs.profiles import profile
from talweg.runs.stored.by_text import text_inputs, upgraded

MODEL = """
import solver_of_test
from solver_of_test import utility

CALLS = []

def timed(function):
    def wrapper(x):
        return function(x)
    return wrapper

class Economy:
    @property
    def rate(self):
        return 0.04

@timed
def loss(x):
    CALLS.append(x)
    return solver_of_test.solve(x) + utility(x) + Economy().rate + 1

def plot():
    return "blue"
"""
SOLVER = "def solve(x):\n    return x * 2\n\ndef utility(x):\n    return x * 3\n"


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("+ 1", "+ 11", True),
        ("0.04", "0.055", True),
        ("* 2", "* 22", True),
        ("* 3", "* 33", True),
        ("blue", "red", False),
        ("CALLS = []", "\n\nCALLS = [5]", False),
    ],
)
def test_edits_count_where_the_model_reaches_them(old, new, counts, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    digests = []
    for edit in (old, new):
        for name, text in {"model_of_test": MODEL, "solver_of_test": SOLVER}.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, edit))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        digests.append(digest(source_of(importlib.import_module("model_of_test").loss)))
    del sys.modules["model_of_test"], sys.modules["solver_of_test"]
    assert (digests[0] != digests[1]) == counts


def test_the_values_of_closures_play_no_part():
    def closure(hook):
        return lambda x: hook(x)

    assert digest(closure(lambda x: 1)) == digest(closure(lambda x: 2)) != digest(lambda x: x)


class Slotted:
    __slots__ = ("lock", "value")

    def __init__(self, value):
        self.value, self.lock = value, threading.Lock()


def cyclic(value):
    loop = [value]
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    "make",
    [
        lambda n: np.r_[np.zeros(5000), n, np.zeros(5000)],
        lambda n: np.ma.array([1.0, 2.0], mask=[n == 1, False]),
        lambda n: pd.DataFrame({"when": pd.to_datetime([f"200{n}-01-01"]), "who": ["us"]}),
        lambda n: pd.Series([1.0], index=[n]),
        lambda n: sparse.eye(3, format="csr") * n,
        lambda n: stats.norm(n),
        lambda n: functools.partial(pow, n),
        lambda n: {"a": {frozenset({"b", n}): None}},
        np.random.default_rng,
        Slotted,
        cyclic,
        lambda n: [n, functools.reduce(lambda inner, _: [inner], range(5000), [])],
    ],
)
def test_fixed_values_count_by_their_content(make):
    assert digest(make(1)) == digest(make(1)) != digest(make(2))


def test_a_folder_of_data_counts_by_its_files(tmp_path):
    (tmp_path / "a.csv").write_text("1")
    before = file_digest(tmp_path)
    os.utime(tmp_path / "a.csv", (0, 0))
    assert file_digest(tmp_path) == before
    (tmp_path / "a.csv").write_text("2")
    assert file_digest(tmp_path) != before


def test_a_digest_is_the_same_in_every_process():
    script = """
import logging, numpy, threading
from talweg.objectives.identity import digest
class Model:
    def __init__(self):
        self.sectors, self.rng = set("abcdefg"), numpy.random.random.__self__
    def __repr__(self):
        return f"{id(self)} {self.sectors}"
    def __call__(self, x):
        return x in {"p", "q", "r", "s"}
print(digest([Model(), Model().__call__, {Model(): object()}, logging.getLogger("m"), threading.Lock(), numpy, abs]))
"""
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


CONFIG = 'objective = "economy.py:loss"\n[parameters]\nx = [0, 1]\n'
ECONOMY = '''"""An economy."""
from pathlib import Path
import numpy as np
from beside import curvature

HERE = Path(__file__).parent
TASTES = {"depth": 2.5}
TASTES["shift"] = 0.125

class Firm:
    share = 0.36

def far(x, weight=1.5):
    return weight * float((HERE / ("la" + "zy")).read_text()) + TASTES["depth"] + TASTES["shift"] + Firm.share

def loss(x):
    """The loss."""
    if x > 0.8:
        extra = (HERE / "extra.txt").exists()
        return far(x) + extra + sum(np.loadtxt(path) for path in (HERE / "waves").glob("*.csv"))
    return curvature() * (x - 0.3) ** 2
'''
FILES = {"economy.py": ECONOMY, "beside.py": "def curvature():\n    return 7\n", "lazy": "1", "waves/1.csv": "1"}
PLOT = "import json\n\ndef plot_{0}(result):\n    import matplotlib\n    return json.dumps({0})\n\n"
HARMLESS = [  # a file, a text in it (None for all of it), and what takes its place (None for no file)
    ("economy.py", "import numpy", "# note {0}\n\nimport numpy"),
    ("economy.py", '"""The loss.', '"""The loss. {0}'),
    ("economy.py", '"extra.txt"', "'extra.txt'"),
    ("economy.py", "x > 0.8", "(x  >  0.80\n    )"),
    ("economy.py", "class Firm", PLOT + "class Firm"),
    ("economy.py", "class Firm", 'if __name__ == "__main__":\n    print({0})\nclass Firm'),
    ("beside.py", "def curvature", PLOT + "def curvature"),
    ("talweg.toml", "[parameters]", "# {0}\n[parameters]"),
    ("notes.txt", None, "{0}"),
    ("waves/notes.txt", None, "{0}"),
    ("lazy", "1", "1"),
]
MEANINGFUL = [
    ("economy.py", "2.5", "2.5{0}"),
    ("economy.py", "0.125", "0.125{0}"),
    ("economy.py", "0.36", "0.36{0}"),
    ("economy.py", "weight=1.5", "weight=1.5{0}"),
    ("economy.py", "+ extra", "- extra"),
    ("economy.py", "import numpy as np", "import numpy.ma as np"),
    ("economy.py", "class Firm", "def sum(values):\n    return {0}\nclass Firm"),
    ("beside.py", "7", "7.{0}"),
    ("lazy", None, "1.{0}"),
    ("lazy", None, None),
    ("extra.txt", None, ""),
    ("waves/1.csv", None, "1.{0}"),
    ("waves/2.csv", None, "{0}"),
]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def apply(folder, edit, number):
    name, old, new = edit
    if new is None:
        (folder / name).unlink()
    else:
        new = new.format(number)
        write(folder, {name: new if old is None else (folder / name).read_text().replace(old, new, 1)})


@contextlib.contextmanager
def calling(problem):
    """A function that calls the model at a point, by the route that a run takes."""
    caller = Caller(problem.objective, problem.disclosure, scalar=True)
    pool = pool_for(caller, problem.settings, print)
    try:
        evaluator = Evaluator(problem.space, caller, pool, Stopper())
        yield lambda x: evaluator.ask(np.array([x], dtype=float), 0, Wants())
    finally:
        if pool:
            pool.close()


def learnt(problem, points=(0.3, 0.9, 0.9)):
    with calling(problem) as call:
        assert not any(call(x).failure for x in points)
    return problem.identity, problem.inputs.untouched()


def problem_of(function, **settings):
    return load_config(None, {"objective": function, "parameters": {"x": (0, 1)}, **settings}).problem


def is_same(problem, stored):
    return problem.identity == stored[0] and not problem.inputs.changed_since(stored[1])


@pytest.fixture(params=["config", "function"])
def opened(request, monkeypatch):
    def fresh(folder):
        for name in ("economy", "beside"):
            sys.modules.pop(name, None)
        if request.param == "config":
            return load_config(folder).problem
        monkeypatch.setattr(source._IMPORTER, "awaited", set())
        monkeypatch.syspath_prepend(folder)
        return problem_of(importlib.import_module("economy").loss)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield fresh
    for name in ("economy", "beside"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("seed", range(len(MEANINGFUL)))
def test_random_edits_count_if_and_only_if_they_mean_something(seed, opened, tmp_path):
    rng, folder = random.Random(seed), write(tmp_path / "first", FILES | {"talweg.toml": CONFIG})
    stored = learnt(opened(folder))
    assert str(tmp_path) not in str(stored)
    for number in range(4):
        apply(folder, rng.choice(HARMLESS), number)
        if rng.random() < 0.3:
            folder = shutil.copytree(folder, tmp_path / f"copy {number}")
        assert is_same(opened(folder), stored)
    undone = shutil.copytree(folder, tmp_path / "undone")
    apply(folder, MEANINGFUL[seed], rng.randrange(1, 10))
    assert not is_same(opened(folder), stored)
    assert is_same(opened(undone), stored)


@pytest.mark.parametrize(
    ("code", "old", "new"),
    [
        ("def a(): return 1\ndef loss(x): return globals()[chr(97)]()", "1", "2"),
        ("import sys\ndef a(): return 1\ndef loss(x): return getattr(sys.modules[__name__], chr(97))()", "1", "2"),
        ("R = []\n@R.append\ndef a(): return 1\ndef loss(x): return R[0]()", "1", "2"),
        ("R = []\ndef cache(f): R.append(f)\n@cache\ndef a(): return 1\ndef loss(x): return R[0]()", "1", "2"),
        ("R = []\ndef a(y=R.append(1)): pass\ndef loss(x): return R[0]", "1", "2"),
        ("class B: pass\nclass A(B): n = 1\ndef loss(x): return B.__subclasses__()[0].n", "1", "2"),
        ("def loss(x):\n    '1'\n    return float(loss.__doc__)", "1", "2"),
        ("from math import *\ndef loss(x): return sqrt(x)", "math", "cmath"),
        ("import numpy\ndef loss(x): return x", "numpy", "scipy"),
        ("def loss(x): return 1", "1", "1.0"),
        ("def loss(x): return 1" + " + x" * 400, "1", "2"),
    ],
    ids=lambda text: text[:20],
)
def test_code_that_may_run_unnamed_counts(code, old, new, tmp_path):
    texts = (code, code.replace(old, new))
    ids = {load_config(write(tmp_path, {"economy.py": text, "talweg.toml": CONFIG})).problem.model_id for text in texts}
    assert len(ids) == 2


def test_parsed_code_has_one_digest_in_every_version_of_python():
    code = "class A:\n    def f(self, x, *, y=u'é'):\n        return [f'{x:>{y}} {x!r}' for _ in (1, 2.0, ...)]"
    assert parsed.of_module(code) == "f453bc301e6ca5fe"


def test_lambdas_on_one_line_are_told_apart():
    first, second, again = (lambda x: x + 1), (lambda x: x + 2), (lambda x: x + 1)
    assert nodes_of(first) and digest(first) == digest(again) != digest(second)


@pytest.mark.parametrize(("old", "new"), [("+ extra", "- extra"), ("weight=1.5", "weight=2.5")])
def test_a_function_does_not_pass_for_an_edit_made_after_its_import(old, new, opened, tmp_path):
    problem = opened(write(tmp_path, FILES | {"talweg.toml": CONFIG}))
    apply(tmp_path, ("economy.py", old, new), 0)
    assert not is_same(opened(tmp_path), learnt(problem))


def test_what_a_script_does_after_its_run_plays_no_part(opened, tmp_path):
    script = "\nif __name__ == '__main__':\n    import talweg\n    r = talweg.run(budget=9)\n    TASTES[0] = r"
    stored = learnt(opened(write(tmp_path, FILES | {"talweg.toml": CONFIG, "economy.py": ECONOMY + script})))
    apply(tmp_path, ("economy.py", "budget=9", "budget=99"), 0)
    assert is_same(opened(tmp_path), stored)


TABLE = pd.DataFrame({"a": [1.0]})
READERS = {
    "npy": (lambda path, table: np.save(path, table), np.load),
    "txt": (np.savetxt, np.loadtxt),
    "dat": (np.savetxt, np.fromfile),
    "bin": (np.savetxt, np.memmap),
    "csv": (lambda path, table: table.to_csv(path), pd.read_csv),
    "xlsx": (lambda path, table: table.to_excel(path), pd.read_excel),
    "dta": (lambda path, table: table.to_stata(path), pd.read_stata),
}


@pytest.mark.parametrize("suffix", READERS)
def test_the_usual_readers_are_heard_outside_the_project_too(suffix, tmp_path):
    (save, read), path = READERS[suffix], tmp_path / "private" / f"table.{suffix}"
    path.parent.mkdir()
    save(path, TABLE)
    stored = learnt(problem_of(lambda x: 0.0 * np.size(read(str(path)))))[1]
    assert "private" not in str(stored) and not problem_of(lambda x: x).inputs.changed_since(stored)
    save(path, 2 * TABLE)
    assert problem_of(lambda x: x).inputs.changed_since(stored) == [path.name]


def test_a_file_that_compiled_code_reads_is_known_by_its_name(tmp_path, monkeypatch):
    def loss(x):
        return x * len(pd.read_parquet(Path("data", "table.parquet")))

    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    TABLE.to_parquet("data/table.parquet")
    stored = learnt(problem_of(loss))[1]
    (2 * TABLE).to_parquet("data/table.parquet")
    assert problem_of(loss).inputs.changed_since(stored) == ["data/table.parquet"]


READING = """
import functools, logging, os, subprocess, sys, tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

at = Path(__file__).parent.joinpath
at("on import").read_text()
once = functools.cache(lambda: at("once").read_text())

def setup():
    at("in setup").read_text()

def loss(x):
    with ThreadPoolExecutor(1) as pool, tempfile.TemporaryDirectory() as scratch, at("log").open("a") as log:
        pool.submit(at("in a thread").read_text).result()
        Path(scratch, "a").write_text(once())
        log.write(Path(scratch, "a").read_text() + str(len(at("log").read_text())))
    subprocess.run([sys.executable, "-S", "-c", f"open({str(at('output'))!r}, 'w').write('{x}')"])
    return float(at("output").read_text()) + float(at("always").read_text())
"""
READ = ["always", "in a thread", "in setup", "on import", "once"]
POOLS = [{}, {"timeout": 60}, {"backend": "threading", "workers": 2}]


def reading(folder):
    config = 'setup = "economy.py:setup"\n' + CONFIG
    return write(folder, dict.fromkeys([*READ, "log", "output"], "1") | {"economy.py": READING, "talweg.toml": config})


@pytest.mark.parametrize("pool", POOLS, ids=str)
def test_what_a_model_reads_and_does_not_write_is_an_input(pool, tmp_path):
    stored = learnt(load_config(reading(tmp_path), pool).problem)[1]
    write(tmp_path, dict.fromkeys([*READ, "log", "output"], "2"))
    assert sorted(load_config(tmp_path).problem.inputs.changed_since(stored)) == READ


def test_a_file_that_an_earlier_run_has_cached_is_an_input_of_the_next(tmp_path):
    config = load_config(reading(tmp_path))
    learnt(config.problem)
    config.amend(seed=1)
    stored = learnt(config.problem)[1]
    write(tmp_path, {"once": "2"})
    assert load_config(tmp_path).problem.inputs.changed_since(stored) == ["once"]


@pytest.mark.parametrize("pool", POOLS, ids=str)
def test_an_edit_during_a_run_stops_it_unless_the_old_content_is_still_in_use(pool, tmp_path):
    with calling(problem := load_config(reading(tmp_path), pool).problem) as call:
        call(0.1), call(0.2)
        write(tmp_path, {"once": "2", "always": "1"})
        call(0.3)
        write(tmp_path, {"always": "2"})
        with pytest.raises(RunError, match=r"^always changed during the run"):
            call(0.4)
    stored = problem.inputs.untouched()
    assert sorted(load_config(tmp_path).problem.inputs.changed_since(stored)) == ["always", "once"]
    assert not load_config(reading(tmp_path)).problem.inputs.changed_since(stored)


def test_an_edit_within_the_first_call_passes_for_neither_version(tmp_path):
    path = write(tmp_path, {"level": "1"}) / "level"

    def loss(x):
        level = float(path.read_text())
        if level == 1:
            subprocess.run([sys.executable, "-S", "-c", f"open({str(path)!r}, 'w').write('22')"], check=True)
        return level

    time.sleep(0.02)
    with calling(problem := problem_of(loss)) as call, pytest.raises(RunError, match="level changed"):
        call(0.1), call(0.2)
    for text in ("22", "1"):
        path.write_text(text)
        assert problem_of(lambda x: x).inputs.changed_since(problem.inputs.untouched()) == ["level"]


SCRIPT = '# see talweg.toml and notes.txt\ncd "$TALWEG_FOLDER"\necho $1 >> calls.txt\n. ./inner.sh # talweg.toml'
PROGRAM = {"model.sh": SCRIPT, "inner.sh": "echo 1", "calls.txt": "", "notes.txt": ""}
PROGRAM["talweg.toml"] = 'command = ["sh", "model.sh", "{x}"]\n[parameters]\nx = [0, 1]\n'


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.parametrize("script", ["model.sh", "inner.sh"])
def test_a_programs_script_may_not_change_under_it_but_its_config_may(script, tmp_path):
    with calling(problem := load_config(write(tmp_path, PROGRAM)).problem) as call:
        call(0.1), call(0.2)
        write(tmp_path, {"talweg.toml": "budget = 9\n" + PROGRAM["talweg.toml"], "notes.txt": "more"})
        call(0.3)
        stored = problem.identity, problem.inputs.untouched()
        assert is_same(load_config(tmp_path).problem, stored)
        write(tmp_path, {script: "echo 22"})
        with pytest.raises(RunError, match=f"{script} changed during the run"):
            call(0.4)
    assert not is_same(load_config(tmp_path).problem, stored)


def test_a_profile_outlasts_a_comment_but_not_an_edit_of_the_data(tmp_path):
    model = "import numpy\ndef loss(x):\n    return (x - numpy.loadtxt(__file__[:-10] + 'c')) ** 2\n"
    result = solve(load_config(write(tmp_path, {"economy.py": model, "c": "0.3", "talweg.toml": CONFIG})).problem)
    write(tmp_path, {"economy.py": "# A comment\n" + model})
    assert len(profile(load_config(tmp_path).problem, result, None, 200, print).profiles)
    write(tmp_path, {"c": "0.30"})
    with pytest.raises(ValueError, match="have changed since"):
        profile(load_config(tmp_path).problem, result, None, 200, print)


def test_a_run_that_knows_its_model_by_the_text_is_recognised(opened, tmp_path):
    old = opened(write(tmp_path, FILES | {"talweg.toml": CONFIG})).as_text
    run, inputs = old.identity | {"format": 2}, text_inputs(old)
    for edit, same in ((("lazy", "1", "1"), True), (("beside.py", "7", "8"), False)):
        apply(tmp_path, edit, 0)
        [stored] = upgraded(problem := opened(tmp_path), [Stored(dict(run), inputs=dict(inputs))])
        assert is_same(problem, ({key: stored.run[key] for key in old.identity}, stored.inputs)) == same


@pytest.mark.parametrize(
    ("place", "path"),
    [
        ("data/raw/us.parquet", "Path('data') / 'raw' / f'{NAME}.parquet'"),
        ("data/us_wages.parquet", "f'{Path.cwd()}/data/{NAME}_wages.parquet'"),
        ("us/wages.parquet", "f'{NAME.lower()}/wages.parquet'"),
        ("panel.parquet/year=1/part.parquet", "'panel.parquet'"),
    ],
)
def test_a_table_that_compiled_code_reads_is_known_by_the_end_of_its_name(place, path, opened, tmp_path, monkeypatch):
    model = "from pathlib import Path\nimport pyarrow.parquet as pq\nNAME = 'su'[::-1]\n"
    model += f"def loss(x):\n    return pq.read_table({path})['a'][0].as_py() if x > 0.8 else x"
    monkeypatch.chdir(write(tmp_path, {"economy.py": model, "talweg.toml": CONFIG, place: ""}))
    TABLE.to_parquet(place)
    stored = learnt(opened(tmp_path))
    TABLE.to_csv("data.csv")
    assert is_same(opened(tmp_path), stored)
    (2 * TABLE).to_parquet(place)
    assert opened(tmp_path).inputs.changed_since(stored[1]) == [place]


@pytest.mark.parametrize("temporary", [tempfile.TemporaryFile, tempfile.NamedTemporaryFile])
def test_a_temporary_file_does_not_make_its_neighbours_the_models_own(temporary, tmp_path):
    def loss(x):
        with temporary(dir=tmp_path):
            return float((tmp_path / "level").read_text())

    write(tmp_path, {"level": "1"})
    stored = learnt(problem_of(loss))[1]
    write(tmp_path, {"level": "2"})
    assert problem_of(loss).inputs.changed_since(stored) == ["level"]


def test_a_named_file_that_is_edited_before_its_first_reading_still_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path, {"level.txt": "1"}))
    problem = problem_of(lambda x: float(Path("level.txt").read_text()) if x > 0.8 else x)
    with calling(problem) as call:
        write(tmp_path, {"level.txt": "22"})
        call(0.1), call(0.9)
    write(tmp_path, {"level.txt": "3"})
    assert problem.inputs.changed_since(problem.inputs.untouched()) == ["level.txt"]


NESTED = """
def steep(x):
    return 20 * x

def made(solver, budget=100):
    level = 2.5
    depth = level + 0.25
    def far(x):
        return depth - solver(x)
    def loss(x):
        return far(x) if x > 0.8 else x
    print("made", budget)
    return loss

loss = made(steep)
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [("2.5", "3.5", False), ("depth -", "depth +", False), ("20", "21", False), ("100", "200", True)],
)
def test_what_a_closure_holds_counts_by_its_code(old, new, same, tmp_path):
    def opened(name, text):
        return problem_of(runpy.run_path(str(write(tmp_path, {name: text}) / name))["loss"])

    assert is_same(opened("b.py", NESTED.replace(old, new)), learnt(opened("a.py", NESTED))) == same


CELLS = [
    "depth = 2.0\ntastes = {'shift': 1}",
    "grid = [0, 0]\nfor n in range(2):\n    grid[n] = 3 * n",
    "def loss(x):\n    return x if x < 0.8 else depth + tastes['shift'] + grid[1]",
]


@pytest.mark.parametrize(
    ("later", "same"),
    [
        (["depth = 0.0"], False),
        (["tastes['shift'] = 5"], False),
        ([CELLS[1].replace("3", "4")], False),
        (["depth /= 2"], False),
        (["depth = 0.0", *CELLS], True),
        (["for n in range(9):\n    other = n", "# a note\n" + CELLS[0]], True),
    ],
)
def test_the_cells_that_made_a_notebooks_globals_count(later, same):
    def after(cells):
        space = {"__name__": "__main__", "_ih": ["", *cells]}
        for cell in cells:
            exec(cell, space)
        return problem_of(space["loss"])

    assert is_same(after(CELLS + later), learnt(after(CELLS))) == same
