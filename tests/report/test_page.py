import base64
import dataclasses
import html
import math
import re
import subprocess
import sys
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import talweg
from talweg import plots
from talweg.reporting import exhibits
from talweg.results.folder import save

inf = math.inf


def page(folder):
    return (folder / "report.html").read_text("utf-8")


def sections(folder):
    return set(re.findall(r'<h2 id="(\w+)"', page(folder)))


def texts_in_figures(folder):
    drawings = map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page(folder)))
    return {node.text for svg in drawings for node in ElementTree.fromstring(svg).findall(".//{*}text")}


def test_names_stay_text_in_the_page_and_its_figures(awkward):
    result, text = talweg.load(awkward), page(awkward)
    assert not re.search("<(b|i|script)>", text + result._repr_html_())
    for name in result.params:
        assert name in html.unescape(text)
        assert name in html.unescape(result._repr_html_())
    assert set(result.params) <= texts_in_figures(awkward)


def test_the_page_needs_no_other_file_and_begins_with_the_verdict(awkward):
    text = page(awkward)
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', text))
    assert text.index(talweg.load(awkward).message[:30]) < text.index('id="estimates"') < text.index("<img")
    assert sections(awkward) >= {"progress", "moments", "sensitivity", "slices", "scan", "failures", "checks"}
    assert not sections(awkward) & {"landscape", "profiles"}


def test_the_contents_list_every_section_in_order(awkward):
    contents = re.search("<nav.*?</nav>", page(awkward))[0]
    assert re.findall('href="#(.*?)">(.*?)<', contents) == re.findall('<h2 id="(.*?)">(.*?)<', page(awkward))


def bowl(x):
    return float(((x - 0.3) ** 2).sum())


PROBLEMS = {
    "one call": (bowl, [(0, 1)] * 2, {"budget": 1}),
    "one parameter that fails": (lambda x: math.nan if x[0] > 0.6 else bowl(x), [(0, 1)], {}),
    "constant": (lambda x: 3.0, [(0, 1)] * 2, {}),
    "all fixed": (bowl, [(1, 1)], {}),
    "on a line": (bowl, [(0, 1)] * 2, {"constraints": "x0 == x1"}),
    "huge values": (lambda x: 1.7e308 if x[0] > 0.2 else -1.7e308 * x[1], [(0, 1)] * 2, {}),
    "tiny values": (lambda x: 1e-300 * bowl(x), [(0, 1)], {}),
    "open bounds": (bowl, [(-inf, inf), {"bounds": (1e-9, inf), "scale": "log"}], {}),
    "categories": (
        lambda value, n: (value != 2) + n,
        {"value": {"choices": ["a", 2, None, 0.5]}, "n": {"bounds": (1, 3), "type": "integer"}},
        {},
    ),
    "subset": (lambda s, t: len(s) + t, {"s": {"type": "subset", "items": ["a", 1, "c"]}, "t": (0, 1)}, {}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_odd_problems_are_drawn_without_a_warning(name, tmp_path):
    objective, bounds, options = PROBLEMS[name]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = talweg.minimize(objective, bounds, **{"budget": 150} | options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        save(result, tmp_path)
        plots.progress(talweg.load(tmp_path))
    assert "progress" in sections(tmp_path)
    assert ("landscape" in sections(tmp_path)) == (name not in ("all fixed", "subset"))


@pytest.mark.slow
def test_a_million_calls_in_fifty_panels_stay_under_five_megabytes(tmp_path):
    result = talweg.minimize(bowl, [(0, 1)] * 50, budget=300)
    rng, calls = np.random.default_rng(0), 10**6
    # Noise in every stage is the worst case: it fills each panel, and compresses least.
    history = pd.DataFrame(rng.random((50, calls), dtype=np.float32).T, columns=list(result.params), copy=False)
    history["stage"] = pd.Categorical.from_codes(rng.integers(4, size=calls), ["scan", "anneal", "polish", "check"])
    history["value"] = np.where(history["x7"] > 0.9, np.nan, result.fun + 10 ** rng.uniform(-3, 3, calls))
    history["status"] = pd.Categorical.from_codes(history["value"].isna().astype(int), ["ok", "nan"])
    exhibits.write(dataclasses.replace(result, _history=lambda: history), tmp_path, with_figures=False)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert set(result.params) <= texts_in_figures(tmp_path)


@pytest.mark.parametrize("sign", [1, -1])
def test_progress_is_the_running_best(sign):
    solve = talweg.minimize if sign > 0 else talweg.maximize
    result = solve(lambda x: sign * (5 + bowl(np.exp(x - 2))), [(0, 1)] * 3, budget=300)
    (axes,) = plots.progress(result).axes
    calls, gaps = axes.lines[0].get_data()
    expected = (sign * (result.history["value"] - result.fun)).cummin().to_numpy()
    assert calls[-1] == result.nfev
    assert gaps == pytest.approx(expected[calls - 1])
    assert axes.yaxis_inverted() == (sign < 0)


def test_sensitivity_shows_the_closed_form(awkward):
    shown = plots.sensitivity(talweg.load(awkward)).axes[0].collections[0].get_array()
    # (G'G)^-1 G' for G = [I; 1'] has 4/5 on its diagonal, -1/5 off it, and 1/5 for the sum.
    assert np.asarray(shown) == pytest.approx(np.r_[1.25 * np.eye(4) - 0.25, [[0.25] * 4]], abs=1e-4)


def test_each_plot_is_a_figure_or_says_why_not(awkward):
    result = talweg.load(awkward)
    assert isinstance(figure := plots.moments(result), Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="one or two free parameters"):
        plots.landscape(result)
    with pytest.raises(ValueError, match="--profile"):
        plots.profiles(result)


def test_the_users_matplotlib_settings_neither_matter_nor_change(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "font.family": "No Such Font", "savefig.bbox": "tight"}):
        before = dict.copy(matplotlib.rcParams)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            talweg.minimize(lambda **named: named["中文"], {"中文": (0, 1)}, budget=30, out=tmp_path)
        assert dict.copy(matplotlib.rcParams) == before
    assert "中文" in texts_in_figures(tmp_path)


def test_a_run_prints_nothing_and_leaves_pyplot_alone(tmp_path):
    script = (
        "import sys, talweg; talweg.minimize(lambda 中: 中, {'中': (0, 1)}, budget=30, out='run').report('run');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert (tmp_path / "run/exhibits/landscape.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "run/exhibits/landscape.png").read_bytes().startswith(b"\x89PNG")


def test_a_figure_that_fails_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "landscape", lambda result: 1 / 0)
    with pytest.warns(UserWarning, match="'landscape' could not be drawn"):
        talweg.minimize(bowl, [(0, 1)], budget=30, out=tmp_path)
    assert "progress" in sections(tmp_path)
    assert "could not be drawn" in page(tmp_path)


def test_a_report_that_cannot_be_written_does_not_cost_the_result(tmp_path):
    for name in ("report.html", "report.talweg.html"):
        (tmp_path / name).mkdir()
    with pytest.warns(UserWarning, match="result is saved"):
        result = talweg.minimize(bowl, [(0, 1)], budget=30, out=tmp_path)
    assert talweg.load(tmp_path).fun == result.fun


def test_figures_that_were_asked_for_follow_a_continued_run(tmp_path):
    figure = tmp_path / "exhibits/progress.pdf"
    result = talweg.minimize(bowl, [(0, 1)], budget=10, out=tmp_path)
    assert not figure.exists()
    result.report(tmp_path)
    before = figure.read_bytes()
    talweg.minimize(bowl, [(0, 1)], budget=60, out=tmp_path)
    assert figure.read_bytes() != before
