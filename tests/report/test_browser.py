"""The report as Chromium lays it out: on a laptop, on a phone and on A4."""

import dataclasses
import re
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

import talweg
from talweg.cli.app import main
from talweg.reporting import exhibits, tables
from talweg.reporting.outcomes import Outcome
from talweg.results import folder

pytestmark = pytest.mark.slow

FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
WIDTHS = {"laptop": 1366, "tablet": 700, "phone": 390}
# Everything that is out of view or cut off, and every figure that is broken over two lines.
FAULTS = """() => {
    const width = document.documentElement.clientWidth, faults = [];
    for (const node of document.querySelectorAll("main *")) {
        const box = node.getBoundingClientRect(), text = node.textContent.slice(0, 50);
        if (box.width && (box.left < 0 || box.right > width)) faults.push("out of view: " + text);
        if (node.clientWidth && node.scrollWidth > node.clientWidth + 1) faults.push("cut off: " + text);
        if (node.matches("td span") && node.getClientRects().length > 1) faults.push("broken: " + text);
        if (node.matches("img") && !node.naturalWidth) faults.push("no picture: " + node.alt);
    }
    return faults;
}"""


@pytest.fixture(scope="module")
def tab(program):
    from playwright.sync_api import sync_playwright

    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*FLAGS.split(), "--disable-sync"]).new_page()


@pytest.fixture(scope="module")
def crowded(long_names, tmp_path_factory):
    """With nine specifications, and optima that differ in every parameter."""
    out = tmp_path_factory.mktemp("crowded")
    best = long_names.optima[0]
    optima = [dataclasses.replace(best, params={k: v * 10.0**n for k, v in best.params.items()}) for n in (0, -3, 4)]
    result = dataclasses.replace(long_names, optima=optima, name="a_config_whose_name_is_long_" * 3)
    others = {f"Without the youngest {n} age groups": Outcome(result, stopped=result.stopped) for n in range(8)}
    folder.save_specifications(others, out, result)
    return out / "report.html"


def faults(tab, path, width):
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto(path.as_uri())
    tab.evaluate("document.querySelectorAll('details').forEach(node => node.open = true)")
    return tab.evaluate(FAULTS)


@pytest.mark.parametrize("width", WIDTHS.values(), ids=WIDTHS)
def test_everything_is_in_view(tab, crowded, awkward, long_names, width):
    assert faults(tab, awkward / "report.html", width) == []
    assert faults(tab, crowded, width) == []
    seen = tab.inner_text("main")
    for table in (tables.estimates(long_names), tables.moments(long_names)):
        assert all(text in seen for column in table.columns for text in column.texts)
    # A card names each of its figures, as the head of the table would.
    cell = tab.locator("td[data-title='Gap / s.e.']").first
    title = cell.evaluate("node => getComputedStyle(node, '::before').content")
    assert (title == '"Gap / s.e."') != tab.locator("th", has_text="Gap / s.e.").is_visible()
    assert width < WIDTHS["laptop"] or title == "none"


def test_on_a4_tables_are_whole_and_no_heading_is_stranded(tab, crowded, long_names, program, tmp_path):
    tab.goto(crowded.as_uri())
    headings = tab.locator("h2").all_inner_texts()
    tab.pdf(path=tmp_path / "report.pdf", format="A4")
    boxes = subprocess.check_output([program("pdftotext"), "-bbox", tmp_path / "report.pdf", "-"])
    pages = ElementTree.fromstring(re.sub(rb"<!DOCTYPE.*?>", b"", boxes)).findall(".//{*}page")
    words = {word.text for page in pages for word in page}
    for table in (tables.estimates(long_names), tables.moments(long_names)):
        figures = [part for column in table.columns[1:] for text in column.texts for part in text.split()]
        assert set(figures) <= words
    for page in pages:
        assert max(float(word.get("xMax")) for word in page) < float(page.get("width")) - 30
        last = max(float(word.get("yMin")) for word in page)
        foot = " ".join(word.text for word in page if float(word.get("yMin")) > last - 3)
        assert foot not in [*headings, "Fixed parameters", "Moments"]
        assert not foot.startswith(("Parameter Estimate", "Moment Target", "Rank Value"))


def banner(tab, result, out):
    exhibits.write(result, out, with_figures=False)
    tab.goto((out / "report.html").as_uri())
    colour = tab.locator(".verdict").evaluate("node => getComputedStyle(node).backgroundColor")
    red, green, _ = map(int, re.findall(r"\d+", colour))
    return "green" if green > red else "amber", tab.inner_text(".verdict h2")


@pytest.mark.parametrize(
    ("twice", "upper", "colour", "words"),
    [(2.0, 5, "green", "agree"), (3.0, 5, "amber", "the J test rejects"), (2.0, 0.99, "amber", "a limit binds")],
)
def test_a_doubt_shows_at_the_top(tab, tmp_path, twice, upper, colour, words):
    targets = {"once": (1.0, 0.1), "twice": (twice, 0.1)}
    result = talweg.calibrate(lambda a: {"once": a, "twice": 2 * a}, {"a": (0, upper)}, targets)
    assert result.verdict == "agree"
    tone, headline = banner(tab, result, tmp_path)
    assert tone == colour
    assert words in headline


def test_a_ridge_is_shown_in_words_and_a_picture(tab, tmp_path):
    result = talweg.minimize(lambda a, b, c: (a * b - 2) ** 2 + (c - 1) ** 2, dict.fromkeys("abc", (0.5, 3)))
    assert banner(tab, result, tmp_path)[0] == "amber"
    text = tab.inner_text("main")
    assert "Distinct optima" not in text
    assert re.search("along a ridge on which (a, b|b, a) move together", text)
    assert tab.get_by_alt_text("The ridge").is_visible()
    (axes,) = talweg.plots.ridge(result).axes
    x, y = next(line for line in axes.lines if line.get_label() == "as good").get_data()
    assert x * y == pytest.approx(2, abs=0.02)
    assert np.ptp(x) > 0.05


def test_a_comparison_has_a_whole_report(tab, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("talweg.cli.studies._logged", lambda findings, terminal: None)
    name = "the_elasticity_of_substitution_between_home_and_foreign_goods"
    (tmp_path / "bowl.py").write_text(f"def loss({name}, b):\n    return ({name} - 0.3) ** 2 + b * b\n")
    bounds = f"[parameters]\n{name} = [0, 1]\nb = [-1, 1]\n"
    (tmp_path / "c.toml").write_text(f'name = "<i>bowl"\nobjective = "bowl.py:loss"\nbudget = 60\n{bounds}')
    with pytest.raises(SystemExit, match="0"):
        main(["compare", "c.toml", "--seeds", "2", "--methods", "default,halton+lbfgsb,random", "--out", "study"])
    assert "report.html" in capsys.readouterr().err
    for width in WIDTHS.values():
        assert faults(tab, tmp_path / "study/report.html", width) == []
    text = tab.inner_text("main")
    assert all(part in text for part in ("<i>bowl", "halton+lbfgsb", name, "No winner: too few seeds"))
    assert not tab.locator(".verdict.agree").count()
    assert tab.locator("img").count() == 2
