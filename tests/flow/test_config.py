import json
import pickle
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from flow_kit import BOWL, SQUARE, project
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from talweg.api import solve
from talweg.config import KEYS, load_config
from talweg.config_file import MAX_BYTES, ConfigFile
from talweg.errors import InputError

HEAD = 'objective = "model.py:loss"\n'


def refusal(path, overrides={}):  # noqa: B006
    with pytest.raises(InputError) as caught:
        load_config(path, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (HEAD + "\nbugdet = 5\n" + SQUARE, 3, "did you mean 'budget'"),
        (HEAD + "budget = -5\n" + SQUARE, 2, "found -5"),
        (HEAD + "[parameters]\nx = [0, 1]\n# note\ny = [5, 1]\n", 5, "swap them"),
        (HEAD + "[parameters]\nx = [\n 0,\n 1]\nz = [0, 1]\n", 6, "does not take 'z'"),
        (HEAD + "[parameters.x]\nbounds = [0, 1]\nscael = 'log'\n", 4, "did you mean 'scale'"),
        (HEAD + "[parameters]\nx = [0, 1]\n", 1, "also needs 'y'"),
        (HEAD + SQUARE + "budget = 500\n", 5, "belongs above the first [table]"),
        (HEAD + SQUARE + "[scan]\nmethod = 'gird'\n", 6, "did you mean 'grid'"),
        (HEAD + SQUARE + "[scan]\nmethod = 'grid'\npoint = 3\n", 7, "did you mean 'points'"),
        (HEAD + "data = ['none.csv']\n" + SQUARE, 2, "there is no file"),
        (HEAD + "maximize = 'yes'\n" + SQUARE, 2, "true or false"),
        (HEAD + "residuals = 'model.py:loss'\n" + SQUARE, 2, "keep one"),
        (HEAD + "name = ''\n" + SQUARE, 2, "one line of text"),
        ("\nobjective = 'modle.py:loss'\n" + SQUARE, 2, "did you mean 'model.py'"),
        ("objective = 'model.py:los'\n" + SQUARE, 1, "did you mean 'loss'"),
        ("objective = 'model.py'\n" + SQUARE, 1, "name a file and a function"),
        ("objective = 'no_such.module:f'\n" + SQUARE, 1, "there is no module 'no_such'"),
        ("model = 'model.py:loss'\n" + SQUARE, 1, "needs targets"),
        ("objective = “model.py:loss”\n" + SQUARE, 1, "straight quotes"),
        (HEAD + "maximize = True\n" + SQUARE, 2, "lower case"),
        (HEAD + "[parameters]\nx = (0, 1)\n", 3, "square brackets"),
        (HEAD + "[parameters]\nx = [.5, 1]\n", 3, "decimal point"),
        (HEAD + SQUARE + "x = [0, 2]\n", 5, "set twice"),
        (HEAD + SQUARE + "z = [0, 2\n", 5, "missing comma, bracket or quote"),
    ],
)
def test_a_mistake_is_reported_with_its_line(tmp_path, text, line, words):
    path = project(tmp_path)
    path.write_text(text, encoding="utf-8")
    message = refusal(path)
    assert message.startswith(f"{path}:{line}: ")
    assert words in message


def test_a_bad_override_is_not_blamed_on_the_file(tmp_path):
    assert refusal(project(tmp_path, "budget = 5"), {"budget": 0}).startswith("budget: found 0")


@pytest.mark.parametrize("kind", ["objective", "residuals"])
def test_scipys_bounds_mean_the_same_in_a_tracked_run(kind):
    def problem(bounds):
        return load_config(None, {kind: abs, "parameters": bounds}).problem

    for doubtful in (([0, 0], [5, 10]), ([0, 1], [5, 10]), np.array([[0, 0], [5, 10]])):
        assert "SciPy's (lower, upper)" in problem(doubtful).warnings[0]
    assert problem([(0, 1), (5, 10)]).warnings == []
    for lower, upper in (([0, 0], [np.inf, np.inf]), ([1, 0], [5, 10]), ([0, 1, 2], [3, 4, 5])):
        read = problem((lower, upper))
        assert read.parameters.describe() == problem(list(zip(lower, upper, strict=True))).parameters.describe()
        assert read.warnings == []


def test_missing_and_oversized_configs(tmp_path):
    path = project(tmp_path, "#" * MAX_BYTES)
    assert "4,000,000 bytes" in refusal(path)
    assert "did you mean 'bowl.toml'" in refusal(tmp_path / "bowel.toml")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("import math\nimport no_such_package\n", ["model.py:2: import no_such_package", "Install it"]),
        ("def loss(x, y)\n    return x\n", ["SyntaxError", "model.py:1: def loss(x, y)"]),
        ("\n\nDATA = open('gone.csv')\n", ["model.py:3:", "Path(__file__).parent"]),
        ("import sys\nsys.exit(1)\n", ["model.py:2:", "__main__"]),
    ],
)
def test_a_model_that_fails_to_import_shows_its_line(tmp_path, model, words):
    message = refusal(project(tmp_path, model=model))
    assert all(word in message for word in words)
    assert len(message.splitlines()) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_configs_as_people_save_them(tmp_path, encoding, ending):
    folder = tmp_path / "my project é"
    (folder / "the code").mkdir(parents=True)
    (folder / "the code" / "my model.py").write_text("def f(β, σ_ε, µ): return β\n", encoding="utf-8-sig")
    lines = ["objective = 'the code\\my model.py:f'", "[parameters]", "β\u00a0= [−1, 1]  # β = 0", "[parameters.σ_ε]"]
    lines += ["bounds = [1, 2]", "[fixed]", "µ = 'a = β'"]
    (folder / "c.toml").write_bytes(ending.join(lines).encode(encoding))
    problem = load_config(folder / "c.toml").problem
    assert {p.name: p.limits for p in problem.parameters.all} == {"β": (-1, 1), "σ_ε": (1, 2)}
    assert problem.settings.fixed == {"µ": "a = β"}


VALUES = st.recursive(
    st.text("aβ −\u00a0\"'#=[]\\\n") | st.integers(-99, 99),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
QUICK = settings(derandomize=True, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck))


@QUICK
@given(st.dictionaries(st.text("abβσ_1", min_size=1, max_size=3), VALUES, max_size=5))
def test_valid_toml_keeps_its_meaning_and_each_key_its_line(tmp_path, table):
    entries = [f"{key} = {json.dumps(value, indent=1, ensure_ascii=False)} # [ '\n" for key, value in table.items()]
    (tmp_path / "c.toml").write_text("".join(entries), encoding="utf-8")
    file = ConfigFile(tmp_path / "c.toml")
    assert file.table == table
    for i, key in enumerate(table):
        assert file.place((key,)).endswith(f":{1 + ''.join(entries[:i]).count(chr(10))}")


@QUICK
@given(st.text("ab=[]{}\"'#.,1 \n\\", max_size=25))
def test_the_reader_agrees_with_the_standard_one_on_ascii(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    try:
        expected = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        with pytest.raises(InputError, match=r"c\.toml:\d+: "):
            ConfigFile(tmp_path / "c.toml")
    else:
        assert ConfigFile(tmp_path / "c.toml").table == expected


@pytest.mark.parametrize("key", KEYS)
def test_no_value_of_any_key_gives_a_traceback(tmp_path, key):
    path, refused = project(tmp_path), 0
    odd = ["3", "-1.5", "nan", "true", "''", "'a:b'", "[]", "[1, 'a']", "[[]]", "{}", "{a = {b = 1}}", "2020-01-01"]
    odd.append('"\\u0000"')
    model = "model = 'model.py:loss'\ntargets = {a = 1}\n" if key in ("covariance", "weights") else HEAD
    for value in odd:
        head = "" if key in ("objective", "residuals", "command") else model
        head = "model = 'model.py:loss'\n" if key == "targets" else head
        path.write_text(f"{head}{key} = {value}\n{SQUARE * (key != 'parameters')}")
        try:
            load_config(path)
        except InputError:
            refused += 1
    assert refused or key == "cluster"  # an address is tried when the run starts


def test_functions_residuals_and_own_stages_come_from_files(tmp_path):
    model = """
from dataclasses import dataclass
LOADS = []
def gaps(x): return x - 0.3
def loss(x): return -sum(gaps(x) ** 2)
def slopes(x): return -2 * gaps(x)
def allowed(x): return x[0] <= 0.9

@dataclass(frozen=True)
class Diagonal:
    points: "int" = 3
    def search(self, task):
        import numpy as np
        yield np.linspace(0, 1, self.points)[:, None] * np.ones(task.dim)
"""
    keys = "parameters = [[0, 1], [0, 1]]\nmaximize = true\nbudget = 200\nanneal = false\n"
    keys += "gradient = 'model.py:slopes'\nfeasible = 'model.py:allowed'\n"
    path = project(tmp_path, keys, model, "[scan]\nmethod = 'model.py:Diagonal'\npoints = 6")
    result = solve(load_config(path).problem)
    assert result.x == pytest.approx([0.3, 0.3])
    assert [stage.name for stage in result.stages] == ["scan", "polish"]
    assert result.history.query("stage == 'scan'").x0.tolist() == pytest.approx([0, 0.2, 0.4, 0.6, 0.8])
    path.write_text("residuals = 'model.py:gaps'\nparameters = [[0.5, 1], [0, 1]]\nbudget = 200")
    assert solve(load_config(path).problem).fun == pytest.approx(0.04)


def test_modules_may_be_installed_or_lie_beside_the_config(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text("objective = 'scipy.optimize:rosen'\nparameters = [[0, 2], [0, 2]]")
    assert load_config(path).problem.objective.model([1, 1]) == 0
    (tmp_path / "economy").mkdir()
    (tmp_path / "economy" / "parts.py").write_text("LEVEL = 7")
    (tmp_path / "economy" / "whole.py").write_text("from .parts import LEVEL\ndef f(x): return LEVEL")
    path.write_text("objective = 'economy.whole:f'\nparameters = [[0, 2]]")
    assert load_config(path).problem.objective.model([1]) == 7


def test_a_model_named_like_a_library_displaces_nothing(tmp_path):
    import statistics

    (tmp_path / "statistics.py").write_text("import statistics\ndef f(x): return statistics.mean([1, 3])")
    (tmp_path / "c.toml").write_text("objective = 'statistics.py:f'\nparameters = [[0, 2]]")
    assert load_config(tmp_path / "c.toml").problem.objective.model([1]) == 2
    assert sys.modules["statistics"] is statistics


def test_an_edited_sibling_is_read_afresh_and_changes_the_hash(tmp_path):
    path = project(tmp_path, model="def loss(x, y):\n    import solver\n    return solver.LEVEL\n")
    seen = []
    for level in (1, 2, 1):  # of one size and within one second, which bytecode would not notice
        (tmp_path / "solver.py").write_text(f"LEVEL = {level}")
        problem = load_config(path).problem
        seen.append((problem.objective.model.function(0, 0), problem.model_hash))
    assert [level for level, _ in seen] == [1, 2, 1]
    assert seen[0] == seen[2] and seen[0][1] != seen[1][1]


def test_a_model_travels_with_its_siblings_where_its_files_are_not(tmp_path):
    path = project(tmp_path / "here", model="from solver import level\n" + BOWL.replace("return", "return level() +"))
    (tmp_path / "here" / "solver.py").write_text("def level(): return 5")
    package = pickle.dumps(load_config(path).problem.objective.model.function)
    shutil.rmtree(tmp_path / "here")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(x=0.3, y=0.3))"
    assert float(subprocess.run([sys.executable, "-c", code], input=package, capture_output=True).stdout) == 5
