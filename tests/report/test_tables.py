import csv
import dataclasses
import html
import io
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import talweg
from talweg.reporting import digits, markup, search_tables, tables
from talweg.reporting.cells import Name, Number
from talweg.reporting.table import Column, Table

QUICK = settings(derandomize=True, max_examples=150, deadline=None, database=None)
NAMES = st.text("ab1 _*`~[]()<>&;#!|\\$=+-@\"',β", min_size=1).filter(lambda name: name == name.strip())


def cells(markdown):
    rendered = MarkdownIt().enable(["table", "strikethrough"]).render(markdown)
    found = re.findall(r"<td[^>]*>(.*?)</td>", rendered)
    assert not any("<" in cell for cell in found)
    return [html.unescape(cell) for cell in found]


@QUICK
@given(NAMES)
def test_any_name_renders_as_itself_in_markdown(name):
    assert cells(Table.of([{"A": Name(name), "B": Number(-1.5)}]).markdown()) == [name, "-1.5"]


@QUICK
@given(NAMES, st.floats(allow_nan=False, allow_infinity=False))
def test_csv_has_no_formula_and_keeps_every_digit(name, number):
    _, (text, figure) = csv.reader(io.StringIO(Table([], data=lambda: ["ab", (name, number)]).csv()))
    assert text[0] not in "=+-@"
    assert text in (name, "'" + name)
    assert float(figure) == number


@QUICK
@given(st.text())
def test_latex_is_printable_ascii_with_balanced_braces(text):
    code = markup.latex(text)
    bare = re.sub(r"\\.", "", code)
    assert code.isascii()
    assert code.isprintable()
    assert bare.count("{") == bare.count("}")
    assert not set(bare) & set("%&#$_")


@QUICK
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=4))
def test_no_number_is_rounded_out_of_sight(values):
    places = digits.aligned(digits.places_for(value, 4) for value in values)
    assert [float(text) for text in map(digits.rounded, values, places)] == pytest.approx(values, rel=5e-3, abs=1e-320)


@QUICK
@given(st.floats(1e-12, 1e12), st.floats(2e-6, 10), st.sampled_from([1, -1]))
def test_numbers_that_differ_print_differently(value, apart, sign):
    values = [sign * value, sign * value * (1 + apart)]
    first, second = map(float, digits.told_apart(values))
    assert second - first == pytest.approx(values[1] - values[0], rel=0.15)


@pytest.mark.parametrize("ends", [(0.000120, 0.000145), (5000.01, 5000.04), (1.2e-9, 1.4e-9)])
def test_optima_print_with_digits_enough_to_differ(awkward, ends):
    result = talweg.load(awkward)
    optima = [dataclasses.replace(result.optima[0], params=dict.fromkeys(result.params, end)) for end in ends]
    for column in search_tables.optima(dataclasses.replace(result, optima=optima)).columns[3:]:
        assert list(map(float, column.texts)) == pytest.approx(ends, abs=(ends[1] - ends[0]) / 10)


def test_a_perfect_fit_has_gaps_of_zero(awkward):
    result = talweg.load(awkward)
    fits = [dataclasses.replace(fit, model=fit.target - 6.741e-11) for fit in result.moments if fit.targeted]
    *_, gaps, in_errors = tables.moments(dataclasses.replace(result, moments=fits)).columns
    assert set(in_errors.texts) == {"0.00"}
    assert set(gaps.texts) == {"0.000"}


def test_control_characters_cannot_steer_a_terminal():
    result = talweg.minimize(lambda **values: 1.0, {"a\x1b[2J\nb": (0, 1)}, budget=10)
    assert "\x1b" not in str(result)
    assert r"a\x1b[2J\nb" in str(result)


def test_csv_holds_the_estimates_and_the_fit(awkward):
    result = talweg.load(awkward)
    rows = list(csv.DictReader(io.StringIO((awkward / "exhibits/estimates.csv").read_text("utf-8"))))
    assert [row["parameter"] for row in rows] == ["<b>β_1 & 50%</b>", "'=1+1", "$x$", "a|b"]
    assert [float(row["estimate"]) for row in rows] == pytest.approx([0.3, -2.5, 4, 0.5], abs=1e-6)
    # (I + 11')^-1 has 4/5 on its diagonal.
    assert [float(row["se"]) for row in rows] == pytest.approx([0.1 * 0.8**0.5] * 4, rel=1e-3)
    assert (rows[1]["lower_bound"], rows[3]["lower_bound"]) == ("", "-1.0")
    fits = {row["moment"]: row for row in csv.DictReader(io.StringIO(result.table("moments", "csv")))}
    assert (fits["'=1+1"]["target"], fits["'@spare"]["model"], fits["'@spare"]["target"]) == ("-2.5", "7.0", "")


def test_latex_compiles_and_shows_the_names(awkward, typeset):
    names = ["[x]", "*y", "\\input{secret}", '~^#{}--"`', "β̂ σ_ε² x₁ Ω µ é ñ ß ç £ € ≤ ∞", "中😀"]
    every_letter = [chr(code) for code in (*range(32, 0x180), *range(0x300, 0x400), *range(0x2010, 0x20B0))]
    names += ["".join(every_letter[i : i + 8]) for i in range(0, len(every_letter), 8)]
    figures = [-1e-30, float("inf")] + [1] * (len(names) - 2)
    extra = Table([Column.of("A", map(Name, names)), Column.of("B", (Number(digits.shown(f)) for f in figures))])
    parts = [(awkward / "exhibits" / f"{name}.tex").read_text() for name in ("estimates", "moments", "appendix")]
    text, _ = typeset("\n\n".join([*parts, extra.latex()]))
    for name in ("<b>β", "&50%</b>", "=1+1", "a|b", "[x]", "\\input{secret}", "U+4E2D"):
        assert name in text


LABELS = {  # and what the PDF shows, less spaces and the underscores, which are drawn as rules
    "Wealth share of top 1%": "Wealthshareoftop1%",
    "R&D": "R&D",
    "hours_worked": "hoursworked",
    "# of firms": "#offirms",
    r"Top 10\% \& $\beta_1$ in %": "Top10%&β1in%",
    r"\(\sigma_x\) of R&D": "σxofR&D",
    r"\ensuremath{\rho_{z}} #2": "ρz#2",
    "$5%$ tail": "5%tail",
    "Pay ($) and rent ($)": "Pay($)andrent($)",
    "$5 to $10": "$5to$10",
    "Age < 30, β and $σ_e$": "Age<30,βandσe",
    r"\emph{K_Y}": "KY",
    "half {open": "half{open",
    "x^2": "2",
}


def test_a_label_keeps_its_mathematics_and_its_own_numbers(typeset):
    targets = {f"m{n}": {"value": 101.0 + n, "label": label} for n, label in enumerate(LABELS)}
    bounds = {"a": {"bounds": (0, 1), "label": "Top 1% of R&D"}}
    result = talweg.calibrate(lambda a: dict.fromkeys(targets, a), bounds, targets, budget=5)
    for code in (result.table("moments", "latex"), talweg.table({"A": result}, "latex")):
        text = typeset(code)[0].replace("_", "")
        for n, words in enumerate(LABELS.values()):
            assert re.search(rf"{re.escape(words)}([01]\.\d+)?{101 + n}\.", text), words
    assert "Top1%ofR&D" in typeset(result.table(format="latex"))[0]


@QUICK
@given(st.text("ab1 %&_#^$(){}β", min_size=1))
def test_no_label_comments_out_or_splits_its_row(label):
    bare = re.sub(r"\\.", "", markup.label(label))
    assert not set(bare) & set("%#")
    assert not set(re.sub(r"\$[^$]+\$", "", bare)) & set("&_^$")


def test_the_appendix_states_what_was_done():
    options = {"scan": "sobol", "anneal": None, "polish": {"method": "bfgs", "starts": 5}, "seed": 17, "budget": 400}
    result = talweg.maximize(lambda a, b: 2 - (a - 0.3) ** 2 - b**2, {"a": (0, 1), "b": (0.5, 0.5)}, **options)
    text = result.appendix()
    for part in ("maximised", "1 parameter ", "Sobol", "BFGS", "seed 17", "was 1.75.", "5 independent starts"):
        assert part in text
    assert f"{result.nfev} evaluations" in text
    assert all(version in text for version in result.versions.values())
    assert "anneal" not in text


def test_the_appendix_claims_no_more_than_was_found():
    result = talweg.minimize(lambda x: (x**2).sum(), [(-1, 2)] * 5, budget=12)
    assert "did not confirm" in result.appendix()


def test_a_table_that_does_not_exist_is_explained():
    result = talweg.minimize(lambda x: x[0], [(0, 1)], budget=10)
    with pytest.raises(ValueError, match="did you mean 'latex'"):
        result.table(format="tex")
    with pytest.raises(ValueError, match="no moments"):
        result.table("moments")
