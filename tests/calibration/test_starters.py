"""The starters of ``talweg init``, and the Dynare example, in the real R, Julia, Octave and Dynare."""

import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from flow_kit import CONFIGS

import talweg
from talweg.api import solve
from talweg.cli.init import init
from talweg.config import load_config
from talweg.errors import InputError
from talweg.objectives.answers import ModelFailed
from talweg.objectives.program import Program
from talweg.space.parameters import Parameters

pytestmark = pytest.mark.slow

STARTERS = Path(talweg.__file__).parent / "cli/starter"


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing) and not os.environ.get("CI"), reason=f"needs {missing}")


DYNARE = needs("octave-cli", "dynare-preprocessor")
languages = pytest.mark.parametrize(
    "language",
    [
        pytest.param("r", marks=needs("Rscript")),
        pytest.param("julia", marks=needs("julia")),
        pytest.param("octave", marks=needs("octave-cli")),
    ],
)
# Each hands back what it was given, with one entry by its indices and a random draw.
ECHOES = {
    "r": (
        "model.R",
        """model <- function(p) {
          cat("no line end")
          if (p$x > 0.5) stop("no equilibrium\\nat all")
          list(x = p$x, P = p$P, entry = p$P[1, 3], cube = p$cube, corner = p$cube[1, 2, 3], text = p$text,
               sum = p$inner$n + p$flag, lost = c(NA, -Inf), draw = runif(1))
        }""",
    ),
    "julia": (
        "model.jl",
        """function model(p)
            print("no line end")
            p.x > 0.5 && error("no equilibrium\\nat all")
            (; p.x, p.P, entry=p.P[1, 3], p.cube, corner=p.cube[1, 2, 3], p.text,
               sum=p.inner.n + p.flag, lost=[missing, -Inf], draw=rand())
        end""",
    ),
    "octave": (
        "model.m",
        """function m = model(p)
            fprintf('no line end');
            if p.x > 0.5, error('no %s\\nat all', 'equilibrium'); end
            m = struct('x', p.x, 'P', p.P, 'entry', p.P(1, 3), 'cube', p.cube, 'corner', p.cube(1, 2, 3), ...
                'text', p.text, 'sum', p.inner.n + p.flag, 'lost', [sqrt(-1), -Inf], 'draw', rand());
        end""",
    ),
}


@contextlib.contextmanager
def program_of(folder, **changes):
    program = load_config(folder, changes).problem.objective.model
    try:
        yield program
    finally:
        getattr(program, "close", list)()


@languages
def test_a_starter_gives_the_estimates_of_the_python_one(tmp_path, language):
    init(folder := tmp_path / "it's here", language=language)
    result = solve(load_config(folder).problem)
    assert (result.verdict, result.nfailed) == ("agree", 0)
    assert result.x == pytest.approx([0.96448, 0.06079, 0.35659], abs=3e-4)


@languages
def test_the_loop_carries_arrays_text_and_errors(tmp_path, language):
    init(tmp_path, language=language)
    (tmp_path / ECHOES[language][0]).write_text(ECHOES[language][1])
    cube, text = np.arange(24.0).reshape(2, 3, 4), 'a "β" \\ {😀}, [b]'
    fixed = {"cube": cube, "text": text, "inner": {"n": 2, "none": None}, "flag": True}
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
    assert first.pop("x") == pytest.approx(row[0], rel=1e-15, abs=0) and 0 < first.pop("draw") < 1
    expected = {"P": [[1, 2, 3], [4, 5, 6]], "entry": 3, "cube": cube.tolist(), "corner": cube[0, 1, 2], "text": text}
    np.testing.assert_equal(first, expected | {"sum": 3, "lost": [np.nan, -np.inf]})


@DYNARE
def test_the_dynare_starter_gives_the_closed_form(tmp_path):
    init(folder := tmp_path / "it's here", language="dynare")
    rho, kappa, shock, beta, phi = 0.6, 0.2, 0.3, 0.99, 1.5
    slope = kappa / (1 - beta * rho)
    output = shock / np.sqrt(1 - rho**2) / (1 - rho + (phi - rho) * slope)
    with program_of(folder) as program:
        with pytest.raises(ModelFailed, match=r"Blanchard.*indeterminacy"):
            program.with_fixed({"phi": 0.5})(np.array([rho, kappa, shock]))
        with pytest.raises(ModelFailed, match="psi is not among the parameters"):
            program.with_fixed({"psi": 0.5})(np.array([rho, kappa, shock]))
        found = program(np.array([rho, kappa, shock]))
    assert list(found.values()) == pytest.approx([output, slope * output, rho, phi * slope * output])


@DYNARE
def test_the_dynare_example_recovers_its_truth():
    result = solve(load_config(CONFIGS / "rbc.toml", {"x0": [[0.7, 0.02, 5], [1.01, 0.01, 2]]}).problem)
    assert result.verdict == "agree"
    assert result.x == pytest.approx([0.9, 0.01, 2], rel=0.02)
    assert "Blanchard & Kahn conditions are not satisfied" in result.failures[0].message


def test_the_dynare_example_has_the_starters_loop():
    for name in ("matlab/serve.m", "dynare/serve_dynare.m"):
        assert (CONFIGS / "models/rbc" / Path(name).name).read_text() == (STARTERS / name).read_text()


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
