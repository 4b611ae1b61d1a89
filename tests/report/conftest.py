import math
import os
import shutil
import subprocess

import numpy as np
import pytest

import talweg

NAMES = ["<b>β_1 & 50%</b>", "=1+1", "$x$", "a|b"]


@pytest.fixture(scope="session")
def program():
    """Finds a program on the PATH. Its tests are skipped without it, except in CI."""

    def find(*names):
        if found := next(filter(None, map(shutil.which, names)), None):
            return found
        reason = f"{names[0]} is not on the PATH; install it to run this test"
        return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    return find


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """The folder of a calibration whose parameters and moments have awkward names. The estimates are the targets."""

    def model(**values):
        if values[NAMES[0]] > 0.8:
            raise ValueError("<script>alert(1)</script>")
        return values | {"sum": sum(values.values()), "@spare": 7.0}

    bounds = [(0, 1), (-math.inf, math.inf), {"bounds": (0.01, 100), "scale": "log"}, (-1, math.inf)]
    targets = dict(zip([*NAMES, "sum"], np.c_[[0.3, -2.5, 4.0, 0.5, 2.3], [0.1] * 5].tolist(), strict=True))
    out = tmp_path_factory.mktemp("awkward") / "<i>run"
    targets = {name: tuple(pair) for name, pair in targets.items()}
    talweg.calibrate(model, dict(zip(NAMES, bounds, strict=True)), targets, budget=900, out=out)
    return out


@pytest.fixture(scope="session")
def long_names():
    """A linear calibration of 30 parameters, whose names of 60 letters differ only in the middle."""
    sectors = [*(f"sector_{n:02}" for n in range(26)), "manufacturing", "manufacturers", "MINING_WWW", "mining"]
    names = [f"elasticity_of_substitution_in_{sector}_between_the_inputs" for sector in sectors]
    moments = [f"share_of_the_expenditure_of_{sector}_on_imported_goods" for sector in [*sectors, "all", "none"]]
    scales = np.resize([1.0, 25_000.0, 0.0004], 30)
    slopes = np.r_[np.eye(30), np.ones((1, 30)), np.arange(30)[None] / 30] / scales

    def model(risk_free_rate_of_interest_on_government_bonds, **values):
        return dict(zip(moments, slopes @ [values[name] for name in names], strict=True))

    bounds = {name: (-1.25 * scale, 3.75 * scale) for name, scale in zip(names, scales, strict=True)}
    targets = {name: (value, 0.05) for name, value in zip(moments, slopes @ scales + 0.01, strict=True)}
    fixed = {"risk_free_rate_of_interest_on_government_bonds": 0.03}
    return talweg.calibrate(model, bounds, targets, fixed=fixed, budget=1500)


@pytest.fixture
def typeset(program, tmp_path):
    """Compiles LaTeX with booktabs alone. Gives the PDF's text without spaces, and the log."""
    pdflatex, pdftotext = program("pdflatex"), program("pdftotext")

    def compile_(body, packages="booktabs"):
        (tmp_path / "paper.tex").write_text(
            f"\\documentclass{{article}}\\usepackage{{{packages}}}\\begin{{document}}\n{body}\n\\end{{document}}\n"
        )
        command = [pdflatex, "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        text = subprocess.check_output([pdftotext, "-raw", "paper.pdf", "-"], cwd=tmp_path).decode()
        return "".join(text.split()), done.stdout

    return compile_
