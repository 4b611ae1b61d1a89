"""A posterior in its run folder, in every output, and under ``derive``."""

import copy
import dataclasses
import io
import json
import math
import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import talweg
from talweg import plots
from talweg.config import load_config

NAME = "<b>$x_&"
BOUNDS = {"mu": {"prior": {"family": "normal", "mean": 0, "sd": 1}}, NAME: {"prior": stats.norm(2, 0.5)}}
MU = stats.norm(0.8, math.sqrt(0.2))  # its posterior


def loss(mu, **others):
    return -stats.norm._logpdf((1 - mu) / 0.5) + math.log(0.5)


def searched(out, **options):
    return talweg.minimize(loss, BOUNDS, likelihood=True, out=out, **options)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("posterior") / "run"
    return searched(out).sample(1500), out


@pytest.fixture
def result(original):
    return original[0]


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original[1], tmp_path / "run")


def outputs(result, folder):
    return {
        "summary": " ".join(str(result).split()),
        "card": result._repr_html_().replace("&#39;", "'"),
        "side by side": talweg.table({"A": result, "B": result}),
        "appendix": result.appendix(),
        "report": result.report(folder).read_text(encoding="utf-8").replace("&#39;", "'"),
    }


def test_it_is_loaded_and_pickled_whole(result, out):
    for again in (talweg.load(out), pickle.loads(pickle.dumps(result)), searched(out)):
        pd.testing.assert_frame_equal(again.posterior.draws, result.posterior.draws)
        pd.testing.assert_frame_equal(again.posterior.summary, result.posterior.summary)
        assert again.to_dict() == result.to_dict()
    assert json.loads((out / "posterior/summary.json").read_text())["format"] == 1
    assert json.loads((out / "result.json").read_text())["posterior"]["summary"]["mu"]["mean"] == pytest.approx(
        0.8, 0.1
    )
    assert 'id="posterior"' in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("change", [{"budget": 1200}, {"constraints": "mu <= 0.5"}, {"seed": 1}])
def test_another_result_never_has_it(out, tmp_path, change):
    kept = shutil.copytree(out, tmp_path / "kept")
    assert searched(out, **change).posterior is None
    assert 'id="posterior"' not in (out / "report.html").read_text(encoding="utf-8")
    assert not [*out.glob("exhibits/posterior.*"), *out.glob("posterior/draws.parquet")]
    shutil.copytree(kept / "posterior", out / "posterior", dirs_exist_ok=True)  # as if they could not be removed
    with (out / ".talweg-files").open("a") as manifest:
        manifest.write((kept / ".talweg-files").read_text())
    assert talweg.load(out).posterior is None


def test_a_users_file_is_left_alone_and_damage_costs_no_result(out):
    (out / "posterior/draws.parquet").write_text("mine")
    assert talweg.load(out).posterior is None
    searched(out).sample(1500)
    assert (out / "posterior/draws.parquet").read_text() == "mine"
    assert len(talweg.load(out).posterior.draws) >= 1500


def test_every_output_names_the_mode_and_gives_the_posterior(result, tmp_path):
    marginal = f"{-result.posterior.log_marginal:.2f}"
    for name, text in outputs(result, tmp_path).items():
        assert "The estimates are the posterior mode" in text and "Laplace's" in text, name
        assert marginal in text and "of the prior" in text and "not reliable" not in text, name
        assert "log-likelihood" not in text.lower() and "restricted" not in text, name
        assert "<b>$" not in text or name == "summary", name


def test_every_output_says_that_it_is_not_reliable(out, tmp_path):
    poor = searched(out).sample(60)
    for name, text in outputs(poor, tmp_path).items():
        assert re.search(r"[Tt]he posterior is not reliable\. The calls are worth", text), name
    assert "! The posterior is not reliable" in str(poor) and "not reliable" in poor.table("posterior")
    assert "agree, but the posterior is not reliable" in poor._repr_html_()


def test_the_table_has_the_columns_that_journals_print(result):
    head, _, mu, *_ = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in result.table("posterior").split("\n")
    )
    assert head == ["Parameter", "Prior", "Prior mean", "Prior s.d.", "Posterior mode", "Posterior mean", "5%", "95%"]
    assert list(map(float, mu[2:])) == pytest.approx([0, 1, 0.8, 0.8, *MU.ppf([0.05, 0.95])], abs=0.08)
    table = pd.read_csv(io.StringIO(result.table("posterior", "csv")), index_col="parameter")
    assert list(table.loc[NAME, ["prior", "prior_mean", "prior_sd"]]) == ["normal", 2, 0.5]
    with pytest.raises(ValueError, match="no posterior"):
        dataclasses.replace(result, _posterior=None).table("posterior")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_latex_compiles_and_fits(result, tmp_path):
    tables = [result.table("posterior", "latex"), talweg.table({"A": result}, "latex", derived=lambda mu: mu)]
    body = "\n".join(rf"\noindent {table}" for table in tables)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "Overfull" not in done.stdout


def test_the_figure_shows_both_densities(result):
    prior, posterior, _ = plots.posterior(result).axes[0].lines
    assert prior.get_ydata() == pytest.approx(stats.norm.pdf(prior.get_xdata()))
    assert posterior.get_ydata() == pytest.approx(MU.pdf(posterior.get_xdata()), abs=0.12)


def test_moments_with_an_array_a_fixed_parameter_and_no_priors(tmp_path):
    bounds = {"held": (1, 1), "a": {"bounds": (0, 1), "shape": 2}}
    found = talweg.calibrate(
        lambda a, held: {"u": a[0], "v": a[1]}, bounds, {"u": (0, 0.1), "v": (0.5, 0.1)}, out=tmp_path
    )
    found = found.sample(1200)
    assert talweg.load(tmp_path).posterior.modes[0].params["a"].shape == (2,)
    assert "posterior mode" not in str(found) and "uniform" in found.table("posterior")
    at, density = plots.posterior(found).axes[0].lines[1].get_data()
    assert (at.min() > 0, density[0]) == (True, pytest.approx(stats.halfnorm(scale=0.1).pdf(0), rel=0.2))
    assert found.derive(lambda a, held: a + held)["estimate"].tolist() == pytest.approx([1.08, 1.5], abs=0.02)


def test_derive_gives_the_law_of_a_function_from_few_calls(result):
    calls = []

    def function(mu):
        calls.append(mu)
        return {"exp": math.exp(mu), "constant": 0.1}

    table, law = copy.copy(result).derive(function), stats.lognorm(MU.std(), scale=math.exp(MU.mean()))
    assert table.loc["exp"].tolist() == pytest.approx([law.mean(), law.std(), *law.interval(0.95)], rel=0.12)
    assert table.loc["constant"].tolist() == [0.1, 0, 0.1, 0.1]
    assert len(set(calls)) == len(calls) <= 1000


def test_derive_leaves_out_the_draws_at_which_the_function_fails(result):
    with pytest.warns(UserWarning, match=r"fails at 6\d\.\d% of the draws.*ValueError"):
        table = result.derive(lambda mu: math.sqrt(mu - 1) ** 2 + 1)  # which fails at the mode too
    assert table["estimate"]["value"] == pytest.approx(MU.expect(lb=1, conditional=True), abs=0.05)
    with pytest.warns(UserWarning, match="for never: no finite number"):
        assert np.isnan(result.derive(lambda mu: {"mu": mu, "never": math.nan}).loc["never"]).all()
    with pytest.raises(ZeroDivisionError):
        result.derive(lambda mu: 1 / 0)


CONFIG = {"objective": loss, "likelihood": True, "parameters": BOUNDS}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"posterior": 5}, "posterior: found 5; give a table"),
        ({"posterior": {"budgt": 5}}, "unknown key 'budgt'.*budget"),
        ({"posterior": {"budget": 2.5}}, "posterior: budget: found 2.5"),
        ({"posterior": {}, "likelihood": False, "parameters": {"mu": (0, 1)}}, "^posterior: it needs a likelihood"),
        ({"specifications": {"a": {"posterior": {"seed": -1}}}}, "specifications.a: posterior: seed: found -1"),
    ],
)
def test_a_bad_table_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        load_config(None, CONFIG | changes)


def test_specifications_inherit_the_table_key_by_key():
    tables = {"same": {}, "seed": {"posterior": {"seed": 3}}, "none": {"posterior": False}}
    config = load_config(None, CONFIG | {"posterior": {"budget": 99}, "specifications": tables})
    assert [other.posterior for other in config.specifications.values()] == [(99, 0), (99, 3), None]
