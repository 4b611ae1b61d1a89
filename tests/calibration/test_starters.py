"""The starters of ``talweg init`` in the real R, Julia and Octave."""

import json

import numpy as np
import pandas as pd
import pytest
from starter_kit import needs, program_of

from talweg.api import solve
from talweg.cli.init import init
from talweg.config import load_config
from talweg.errors import InputError
from talweg.objectives.answers import ModelFailed
from talweg.objectives.program import Program
from talweg.space.parameters import Parameters

pytestmark = pytest.mark.slow

languages = pytest.mark.parametrize(
    "language",
    [
        pytest.param("r", marks=needs("Rscript")),
        pytest.param("julia", marks=needs("julia")),
        pytest.param("octave", marks=needs("octave-cli")),
    ],
)
# Each hands back what it was given, with entries by their indices and shapes, nested names and random draws. It
# needs a package of the project's, reuses names of the loop's, and leaves behind what it can, even when it fails.
ECHOES = {
    "r": {
        ".Renviron": "FROM_RENVIRON=2",
        ".Rprofile": 'source("renv/activate.R")',
        "renv/activate.R": 'attach(list(packaged = as.numeric(Sys.getenv("FROM_RENVIRON"))), name = "project")',
        "beside.txt": "5",
        "model.R": """
        mode <- paste <- sprintf <- names <- function(...) stop("the model's own")
        beside <- scan("beside.txt")
        calls <- 0
        early <- runif(1)
        model <- function(p) {
          cat("no line end")
          calls <<- calls + 1
          left <- exists("made") + file.exists("beside.txt") + (getOption("digits") == 3)
          made <<- TRUE; setwd(Sys.getenv("TALWEG_FOLDER")); options(digits = 3); sink(nullfile())
          draws <- c(early, runif(1), rnorm(1), rexp(1))
          RNGkind("Wichmann-Hill")
          if (p$x > 0.5) stop("no equilibrium\\nat all")
          list(x = p$x, P = p$P, entry = p$P[1, 3], cube = p$cube, corner = p$cube[1, 2, 3], text = p$text,
               sum = p$inner$n + p$flag, lost = c(NA, -Inf, sqrt(-1 + 0i)), draws = draws, calls = calls + left,
               shapes = c(dim(p$column), dim(p$row)), exact = p$exact, `β` = p$`β`, end = p$end,
               nested = list(b = c(z = 1.2e-20, y = 2), a = list(1.2e-20, 1 / 3)), found = packaged + beside, f = sum,
               table = matrix(1:4, 2, dimnames = list(c("r", "s"), c("c", "d"))), counts = table(c("v", "u", "v")),
               frame = data.frame(c = 1:2, d = 3:4, row.names = c("r", "s")), ages = tapply(11:1, 11:1, mean))
        }""",
    },
    "julia": {
        "Project.toml": 'name = "Own"\nuuid = "7b1a7c0e-52f5-4a56-9d0c-0e5a3f1c2d11"',
        "src/Own.jl": "__precompile__(false)\nmodule Own\nconst packaged = 2\nend",
        "beside.txt": "5",
        "model.jl": """
        import Own
        serve = answer = to_json = nothing
        beside = parse(Int, read("beside.txt", String))
        calls = 0
        early = rand()
        function model(p)
            print("no line end")
            global calls += 1
            left = isfile("beside.txt")
            cd(@__DIR__); redirect_stdout(devnull)
            draws = [early, rand(), randn(), fetch(@async rand())]
            p.x > 0.5 && error("no equilibrium\\nat all")
            (; p.x, p.P, entry=p.P[1, 3], p.cube, corner=p.cube[1, 2, 3], p.text,
               sum=p.inner.n + p.flag, lost=[missing, -Inf, sqrt(-1 + 0im)], draws, calls=calls + left,
               shapes=[size(p.column)..., size(p.row)...], p.exact, p.β, p.end,
               nested=(b=Dict(:z => 1.2e-20, :y => 2), a=Any[1.2e-20, 1 / 3]), found=Own.packaged + beside, f=sum,
               table=(r=(c=1, d=3), s=(c=2, d=4)), counts=["u" => 1, "v" => 2], ages=Dict(i => i for i in 1:11))
        end""",
    },
    "octave": {
        "beside.txt": "5",
        "respond.m": "function r = respond()\nr = 2;\nend",
        "model.m": """function m = model(p)
            fprintf('no line end');
            global calls
            calls(end + 1) = 1;
            left = isfile('beside.txt');
            cd(getenv('TALWEG_FOLDER')); fclose('all');
            draws = [rand(), randn(), rande(), randg(2), randp(1e9)];
            if p.x > 0.5, error('no %s\\nat all', 'equilibrium'); end
            m = struct('x', p.x, 'P', p.P, 'entry', p.P(1, 3), 'cube', p.cube, 'corner', p.cube(1, 2, 3), ...
                'text', p.text, 'sum', p.inner.n + p.flag, 'lost', [NaN, -Inf, sqrt(-1)], 'draws', draws, ...
                'calls', numel(calls) + left, 'shapes', [size(p.column), size(p.row)], 'exact', p.exact, ...
                'found', respond() + load('beside.txt'), 'f', @sum, 'counts', containers.Map({'v', 'u'}, [2, 1]));
            m.('β') = p.('β');
            m.('end') = p.('end');
            m.ages = containers.Map(11:-1:1, 11:-1:1);
            m.nested = struct('b', struct('z', 1.2e-20, 'y', 2), 'a', {{1.2e-20, 1 / 3}});
            m.table = struct('r', struct('c', 1, 'd', 3), 's', struct('c', 2, 'd', 4));
        end""",
    },
}


@languages
def test_a_starter_gives_the_estimates_of_the_python_one(tmp_path, language):
    init(folder := tmp_path / "it's here", language=language)
    result = solve(load_config(folder).problem)
    assert (result.verdict, result.nfailed) == ("agree", 0)
    assert result.x == pytest.approx([0.96448, 0.06079, 0.35659], abs=3e-4)


@languages
def test_the_loop_carries_values_names_and_errors_and_no_call_marks_the_next(tmp_path, language):
    init(tmp_path, language=language)
    for name, content in ECHOES[language].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content + "\n", encoding="utf-8")
    cube, text = np.arange(24.0).reshape(2, 3, 4), 'a "β" \\ {😀}, [b]'
    random = np.random.default_rng(0)
    exact = [*(random.normal(size=200) * 10.0 ** random.integers(-20, 20, 200)).tolist(), -np.inf]
    fixed = {"cube": cube, "text": text, "inner": {"n": 2, "none": None}, "flag": True, "β": 0.9, "end": 7}
    fixed |= {"column": [[1], [2], [3]], "row": [[1, 2]], "exact": exact}
    parameters = {"x": (0, 1), "P": {"bounds": (0, 9), "shape": (2, 3)}}
    row = np.array([1e-7 / 3, 1, 2, 3, 4, 5, 6])
    with program_of(tmp_path, parameters=parameters, fixed=fixed) as program:
        first = program(row)
        with pytest.raises(ModelFailed) as caught:
            program(row + 1)
        assert json.dumps(program(row)) == json.dumps(first)
    with program_of(tmp_path, parameters=parameters, fixed=fixed, persistent=False) as program:
        assert json.dumps(program(row)) == json.dumps(first)
    assert caught.value.args[0] == "no equilibrium at all"
    assert list(first.pop("ages").values()) == list(range(1, 12))
    draws, table = first.pop("draws"), {"r": {"c": 1, "d": 3}, "s": {"c": 2, "d": 4}}
    assert len(set(draws)) == len(draws) and isinstance(first.pop("f"), str) and first.pop("frame", table) == table
    expected = {"P": [[1, 2, 3], [4, 5, 6]], "entry": 3, "cube": cube.tolist(), "corner": cube[0, 1, 2], "text": text}
    expected |= {"x": row[0], "sum": 3, "lost": [np.nan, -np.inf, np.nan], "calls": 1, "shapes": [3, 1, 1, 2]}
    expected |= {"exact": exact, "β": 0.9, "end": 7, "found": 7, "table": table, "counts": {"u": 1, "v": 2}}
    np.testing.assert_equal(first, expected | {"nested": {"b": {"z": 1.2e-20, "y": 2}, "a": [1.2e-20, 1 / 3]}})


@needs("Rscript")
def test_names_in_r_count_where_the_targets_have_them_and_nowhere_else(tmp_path):
    init(tmp_path, language="r")
    (tmp_path / "model.R").write_text(
        """model <- function(p) switch(p$form,
          moments = list(choices = c(home = 1 - p$x, work = p$x), median = quantile(p$x, 0.5),
                         profile = c(z = p$x, a = 1), column = p$column * p$x),
          number = c(loss = (p$x - 0.3)^2),
          value = list(value = c(loss = (p$x - 0.3)^2)))
        """
    )
    (tmp_path / "talweg.toml").write_text('command = ["Rscript", "serve.R", "model.R"]\npersistent = true')
    targets = {"choices": pd.Series({"work": 0.3, "home": 0.7}), "median": 0.3}
    targets |= {"profile": np.array([0.3, 1]), "column": np.array([[0.3], [0.6], [0.9]])}
    for form, asked in {"moments": {"targets": targets}, "number": {}, "value": {}}.items():
        changes = {"parameters": {"x": (0, 1)}, "fixed": {"form": form, "column": [[1], [2], [3]]}}
        result = solve(load_config(tmp_path, changes | asked).problem)
        assert (result.x[0], result.fun) == pytest.approx((0.3, 0), abs=1e-4)


@needs("octave-cli")
def test_the_lines_for_matlab_read_calls_without_java_and_limit_the_threads(tmp_path, monkeypatch):
    """Octave plays MATLAB's part."""
    init(tmp_path, language="octave")
    loop = (tmp_path / "serve.m").read_text()
    assert "java" not in loop.lower()
    (tmp_path / "serve.m").write_text(loop.replace("'OCTAVE_VERSION'", "'no_such_function'"))
    (tmp_path / "maxNumCompThreads.m").write_text("function maxNumCompThreads(n)\nsetappdata(0, 'threads', n);\nend")
    (tmp_path / "model.m").write_text("function m = model(p)\nfclose('all');\nm = p.x * getappdata(0, 'threads');\nend")
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    with program_of(tmp_path, parameters={"x": (0, 9)}) as program:
        assert [program(np.array([x])) for x in (1.0, 2.0)] == [3, 6]


@needs("octave-cli")
def test_an_error_of_octave_is_known_by_its_cause(tmp_path):
    (tmp_path / "fail.m").write_text(
        "1;\nfunction f()\n error('Blanchard & Kahn conditions are not satisfied');\nend\nf()"
    )
    with pytest.raises(ModelFailed) as caught:
        Program(["octave-cli", "fail.m"], Parameters({"x": (0, 1)}), {}, tmp_path)(np.zeros(1))
    assert caught.value.args[0].endswith("code 1: error: Blanchard & Kahn conditions are not satisfied")


def test_an_unknown_language_is_refused(tmp_path):
    with pytest.raises(InputError, match="choose from python, r, julia"):
        init(tmp_path, language="stata")
    assert not list(tmp_path.iterdir())
