"""Derived rows, the choice of panels, and how a table of any size fits the page."""

import csv
import dataclasses
import io
import re

import numpy as np
import pytest

import talweg
from talweg import table

TARGETS = {"rho": (0.8, 0.05), "sd": (0.2, 0.02), "sum": (1.0, 0.1)}


def model(rho, sd):
    return {"rho": rho, "sd": sd, "sum": rho + sd}


def long_run(rho, sd):
    return {"=multiplier & $x$": 1 / (1 - rho), "variance": sd**2}


@pytest.fixture(scope="module")
def results():
    return {
        "Free": talweg.calibrate(model, {"rho": (0, 0.99), "sd": (0, 1)}, TARGETS, budget=150),
        "Held": talweg.calibrate(model, {"rho": (0, 0.99)}, TARGETS, fixed={"sd": 0.25}, budget=80),
        "Other": talweg.calibrate(lambda rho: model(rho, 0.2), {"rho": (0, 0.99)}, TARGETS, budget=80),
    }


def rows_of(markdown):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines() if "|" in line][2:]


def test_derived_rows_are_what_derive_gives(results):
    _, *rows = csv.reader(io.StringIO(table(results, "csv", derived=long_run)))
    cells = {tuple(row[1:3]): row[3:] for row in rows if row[0] == "derived"}
    for place, name in enumerate(["Free", "Held"]):
        found = [float(cells["'=multiplier & $x$", key][place]) for key in ("estimate", "se", "ci_lower", "ci_upper")]
        assert found == results[name].derive(long_run).iloc[0].tolist()


@pytest.mark.parametrize("function", [long_run, lambda sd, **others: long_run(others["rho"], sd)])
def test_a_column_without_the_parameter_is_blank_and_a_fixed_value_has_no_error(results, function):
    rows = rows_of(table(results, derived=function, panels=["derived"]))
    assert [row[0] for row in rows] == ["**Derived quantities**", r"=multiplier \& \$x\$", "", "", "variance", "", ""]
    assert not any(row[3] for row in rows)
    low, high = map(float, re.findall(r"[\d.]+", rows[3][1]))
    assert (low, high) == pytest.approx(results["Free"].derive(long_run).iloc[0, 2:].tolist(), abs=0.01)
    assert (float(rows[4][2]), rows[5][2], rows[6][2]) == (0.0625, "", "")


def test_a_function_of_keywords_may_miss_one(results):
    named = {name: results[name] for name in ("Other", "Free")}
    assert rows_of(table(named, derived=lambda **p: p["sd"], panels="derived"))[1][1] == ""


def test_a_fault_of_the_function_is_not_hidden(results):
    with pytest.raises(ValueError, match="needs 'rh'; did you mean 'rho'"):
        table(results, derived=lambda rh: rh)
    with pytest.raises(ZeroDivisionError) as caught:
        table(results, derived=lambda sd: 1 / (sd - 0.25))
    assert "'Held'" in caught.value.__notes__[0]


def test_panels_come_in_the_order_given_with_their_own_notes(results):
    text = table(results, derived=long_run, panels=["moments", "estimates"])
    assert re.findall(r"\*\*(.*)\*\*", text) == ["Moments", "Estimates"]
    assert not re.search("Verdict|J tests|derived", text)
    assert "Standard errors, in parentheses, are" in text
    _, *rows = csv.reader(io.StringIO(table(results, "csv", panels=["fixed", "moments"])))
    assert [row[0] for row in rows[:2]] == ["fixed", "moment"]
    assert "parameter" not in {row[0] for row in rows}


def test_notes_of_doubt_outlast_the_verdicts_row(results):
    hasty = dataclasses.replace(results["Free"], verdict="unconfirmed")
    assert "did not confirm" in table({"A": hasty}, panels=["estimates"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"panels": ["estimate"]}, "no panel 'estimate'; did you mean 'estimates'"),
        ({"panels": [3]}, "choose from estimates, posterior, derived, fixed, moments, fit"),
        ({"panels": []}, "give a list of some of"),
        ({"panels": ["derived"]}, "give it as derived="),
        ({"panels": ["fixed"]}, "have nothing under"),
        ({"derived": {"a": 1}}, "derived: found .* give a function"),
    ],
)
def test_a_bad_choice_is_explained(results, keywords, message):
    with pytest.raises(ValueError, match=message):
        table({"A": results["Free"]}, **keywords)


@pytest.fixture(scope="module")
def sixty():
    names = ["a", *(f"Elasticity of substitution between capital & labour in sector {n}" for n in range(59))]
    targets = {f"m{n}": (0.5, 0.05) for n in range(60)}

    def identity(**values):
        return dict(zip(targets, np.array([values[name] for name in names]), strict=True))

    return talweg.calibrate(identity, dict.fromkeys(names, (-1, 2)), targets, search="local", budget=400)


@pytest.mark.parametrize("count", [1, 4, 10])
def test_latex_fits_the_page_and_loses_no_cell(sixty, typeset, count):
    columns = {f"Without_the_youngest households {n}": sixty for n in range(count)}
    text, log = typeset(table(columns, "latex", derived=lambda a: {"50% of $a$": a / 2}))
    assert "Overfull" not in log
    assert text.count("(0.0500)") == 60 * count
    assert text.count("(0.0250)") == count
    assert text.count("Notes:") == 1
    assert "Estimates(continued)" in text


def test_moments_that_are_asked_for_are_shown_however_many(sixty):
    assert "m59" not in table({"A": sixty})
    assert "m59" in table({"A": sixty}, panels=["moments"])


def test_five_columns_with_intervals_stay_one_tabular(results, typeset):
    code = table({f"({n})": results["Free"] for n in range(5)}, "latex", derived=long_run)
    text, log = typeset(rf"\begin{{table}}\centering\caption{{Five}}{code}\end{{table}}")
    assert code.count(r"\begin{tabular}") == 1
    assert not re.search("Overfull|too large", log)
    assert "=multiplier&" in text
