import csv
import dataclasses
import io
import json
import re

import pytest

import talweg
from talweg import table
from talweg.cli.app import main
from talweg.ownership import OwnFiles
from talweg.reporting import exhibits
from talweg.reporting.outcomes import Outcome
from talweg.reporting.side_by_side import specifications
from talweg.results import folder

TARGETS = {"young": (1.3, 0.1), "middle": (1.0, 0.1), "old": (0.9, 0.2)}


def level(mu, shift):
    return dict.fromkeys(TARGETS, mu + shift) | {"twice": 2 * mu}


def estimate(targets=TARGETS, upper=3, shift=0.0, **settings):
    bounds = {"mu": {"bounds": (0, upper), "label": r"$\mu$"}}
    return talweg.calibrate(level, bounds, targets, fixed={"shift": shift}, **settings)


@pytest.fixture(scope="module")
def results():
    """The estimate is a weighted mean: 252.5 / 225 for the baseline, with a variance of 1 / 225."""
    return {
        "Baseline": estimate(),
        "No young": estimate({name: TARGETS[name] for name in ("middle", "old")}),
        "=Equal_&_50%": estimate(weights="identity", shift=0.25),
        "Bound": estimate(upper=1),
    }


def test_csv_has_every_figure_in_full(results):
    head, *rows = csv.reader(io.StringIO(table(results, "csv")))
    assert head == ["panel", "name", "statistic", "Baseline", "No young", "'=Equal_&_50%", "Bound"]
    cells = {tuple(row[:3]): row[3:] for row in rows}
    assert list(map(float, cells["parameter", "mu", "estimate"])) == pytest.approx(
        [252.5 / 225, 0.98, 3.2 / 3 - 0.25, 1], abs=1e-5
    )
    assert list(map(float, cells["parameter", "mu", "se"][:3])) == pytest.approx(
        [225**-0.5, 125**-0.5, 0.06**0.5 / 3], rel=1e-3
    )
    assert cells["moment", "young", "targeted"] == ["1", "0", "1", "1"]
    assert cells["fixed", "shift", "value"] == ["0.0", "0.0", "0.25", "0.0"]
    assert cells["fit", "", "j_degrees"][:2] == ["2", "1"]


def test_standard_errors_stand_in_parentheses_below_their_estimates(results):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table(results).splitlines()]
    place = next(place for place, row in enumerate(rows) if row[0] == "mu")
    assert rows[place][1:5] == ["1.122", "0.980", "0.817", "1.000"]
    assert rows[place + 1][:5] == ["", "(0.067)", "(0.089)", "(0.082)", "on a bound"]
    assert next(row for row in rows if row[:1] == ["young"])[1:] == ["1.122", "0.980†", "1.067", "1.000", "1.300"]
    assert next(row for row in rows if row[:1] == ["J"])[1:3] == ["5.89", "0.20"]


def test_the_latex_fits_the_page_and_prints_its_notes(results, typeset):
    code = table(results, "latex")
    assert code.startswith(r"\begin{tabular}")
    assert code.endswith("\\end{tabular}\n")
    assert r"$\mu$" in code
    text, log = typeset("\\noindent" + code)
    assert "Overfull" not in log
    for part in ("&", "50%", "(0.067)", "Fixedparameters", "Nottargeted", "onabound", "sandwich", "0.053"):
        assert part in text


def test_a_label_alone_is_latex(typeset):
    bounds = {r"$\alpha$": (0, 1), "b": {"bounds": (0, 1), "label": r"[$\beta_{1}$]"}}
    result = talweg.minimize(lambda **values: sum(values.values()), bounds, budget=30)
    for code in (result.table(format="latex"), table({"$x$": result}, "latex")):
        text, _ = typeset(code)
        assert r"\alpha" in text
        assert "[β1]" in text
    assert "beta" not in result.table() + result.table(format="csv") + result._repr_html_()


def test_long_names_wrap_within_the_page_and_a_long_table_can_run_on(long_names, typeset):
    run_on = r"\let\tabular\longtable \let\endtabular\endlongtable"
    codes = [long_names.table(name, "latex") for name in ("estimates", "moments")]
    codes.append(table(dict.fromkeys(["Baseline", "Without the youngest"], long_names), "latex"))
    text, log = typeset("\n\n".join(f"{{{run_on} {code}}}" for code in codes), "booktabs,longtable")
    assert "Overfull" not in log
    assert text.count("manufacturers") == 4


def test_a_long_list_of_items_wraps_among_figures(typeset):
    bounds = {"a": (0, 1), "order": {"type": "permutation", "items": 60}}
    result = talweg.minimize(lambda a, order: a + order[0], bounds, budget=5)
    assert "Overfull" not in typeset("\\noindent" + result.table(format="latex"))[1]


def test_results_need_not_share_parameters_targets_or_kind(results):
    other = talweg.minimize(lambda nu, kind: nu + (kind == "b"), {"nu": (1, 2), "kind": {"choices": ["a", "b"]}})
    moved = estimate(TARGETS | {"old": (0.5, 0.2)})
    lines = table({"A": results["Baseline"], "B": other, "C": moved}).replace(" ", "").splitlines()
    assert "|kind||a|||" in lines
    assert "|inthedata|0.900||0.500||" in lines


def test_only_likelihoods_are_titled_so():
    plain, likely = (
        talweg.minimize(lambda a: a**2, {"a": (-1, 1)}, likelihood=flag, budget=9) for flag in (False, True)
    )
    assert "| Negative log-likelihood " in table({"A": likely, "B": likely})
    assert "| Objective " in table({"A": likely, "B": plain})


def test_a_doubtful_result_is_not_passed_off_as_sound(results):
    doubtful = dataclasses.replace(results["Baseline"], verdict="unconfirmed")
    assert "Hasty: the search did not confirm" in table({"Baseline": results["Baseline"], "Hasty": doubtful})


@pytest.mark.parametrize("given", [{}, [1], {"a": "runs/a"}])
def test_what_is_no_result_is_explained(given):
    with pytest.raises(ValueError, match="give results by name"):
        table(given)


def rows_of(markdown):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines() if "|" in line]


def test_a_fixed_parameter_keeps_its_row_and_every_fixed_value_shows(typeset):
    def model(a, b, w, **options):
        return {"a": a, "b": b, "w": w[0], "v": w[1]}

    targets = dict.fromkeys("abwv", (0.5, 0.1))
    bounds = {"a": (0, 1), "b": {"bounds": (0, 1), "label": r"$\beta$"}, "w": {"bounds": (0, 1), "shape": 2}}
    fixed = {"utility": "log", "borrow": False, "grid": [1, 2], "ages": [20, 30]}
    free = talweg.calibrate(model, bounds, targets, fixed=fixed, budget=100)
    fixed = fixed | {"utility": "crra", "borrow": True, "grid": [1, 3], "b": 0.12345, "w": [0.5, 0.5]}
    named = {"Held": talweg.calibrate(model, {"a": (0, 1)}, targets, fixed=fixed, budget=30), "Free": free}
    rows = rows_of(table(named))
    place = [row[0] for row in rows].index("b")
    assert (rows[place][1], rows[place + 1][1], float(rows[place][2])) == ("0.12345", "fixed", pytest.approx(0.5, 0.1))
    assert sum(row[1] == "fixed" for row in rows) == 3
    start, end = ([row[0] for row in rows].index(f"**{title}**") for title in ("Fixed parameters", "Moments"))
    assert [row[:3] for row in rows[start + 1 : end]] == [
        ["utility", "crra", "log"],
        ["borrow", "True", "False"],
        ["grid", "version 1", "version 2"],
    ]
    assert "β0.12345" in typeset(table(named, "latex"))[0]


@pytest.fixture
def troubled(results):
    cut = dataclasses.replace(results["No young"], verdict="unconfirmed", stopped="max_time")
    others = {
        "Wrong": Outcome(stopped="failed", error="no <b>solver"),
        "Dies": Outcome(dataclasses.replace(results["No young"], stopped="outage"), "", "outage", "no licence"),
        "Slow": Outcome(cut, "", "max_time"),
        "Never": Outcome(stopped="max_time"),
        "Sound #1": Outcome(results["No young"], "s/Sound #1/report.html", "confirmed"),
    }
    return dataclasses.replace(results["Baseline"], _specifications=others)


def test_each_specification_has_a_column_that_says_what_became_of_it(troubled, typeset):
    found = specifications(troubled)
    rows = {row[0]: row[1:7] for row in rows_of(found.markdown())}
    assert rows["mu"] == ["1.122", "", "0.980", "0.980", "", "0.980"]
    assert rows["Verdict"] == ["agree", "no result", "agree", "unconfirmed", "no result", "agree"]
    assert rows["Run"] == ["complete", "failed", "model failed", "out of time", "out of time", "complete"]
    cells = {tuple(row[:3]): row[3:] for row in csv.reader(io.StringIO(found.csv()))}
    assert cells["fit", "", "run"] == rows["Run"]
    assert [bool(cell) for cell in cells["parameter", "mu", "estimate"]] == list(map(bool, rows["mu"]))
    assert "Wrong:theestimationfailed" in typeset(found.latex())[0]


def test_the_banner_tells_of_specifications_that_went_wrong(troubled, tmp_path):
    folder.save_specifications(troubled._specifications, tmp_path)
    folder.save(troubled, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert '"verdict agree"' not in page
    assert "but 2 specifications failed and 2 specifications did not finish" in page
    assert "no &lt;b&gt;solver" in page
    assert 'href="s/Sound%20%231/report.html"' in page
    assert "Specification 'Dies' failed half-way." in str(talweg.load(tmp_path))


def test_the_fixed_values_of_an_earlier_release_tell_no_password(results, tmp_path):
    fixed = {"source": "postgresql://me:hunter22@db.test/wages", "api_key": "opensesame", "file": "/home/ann/a.csv"}
    old = dataclasses.replace(results["Baseline"], settings=results["Baseline"].settings | {"fixed": fixed})
    old = dataclasses.replace(old, _specifications={"Other": Outcome(old, stopped=old.stopped)})
    page = exhibits.write(old, tmp_path, with_figures=False).read_text("utf-8")
    for text in (page, (tmp_path / "exhibits/specifications.csv").read_text("utf-8"), table({"A": old})):
        assert "db.test" in text
        assert not re.search("hunter22|opensesame|home/ann", text)


def test_a_wide_table_is_cut_to_the_terminal(troubled, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    text = specifications(troubled).text_in_parts()
    assert max(map(len, text.splitlines())) <= 60
    assert (text.count("\nmu"), text.count("0.980†"), text.count("J tests")) == (3, 3, 1)


def test_a_stored_table_without_outcomes_opens(results, tmp_path):
    folder.save(results["Baseline"], tmp_path)
    kept = {"Baseline": None, "No young": results["No young"].to_dict()}
    OwnFiles(tmp_path).write("exhibits/specifications.json", json.dumps({"format": 1, "results": kept}).encode())
    assert specifications(talweg.load(tmp_path)).csv() == table({name: results[name] for name in kept}, "csv")


def test_the_specifications_stay_in_the_baselines_report_until_they_are_dropped(results, tmp_path):
    folder.save(results["Baseline"], tmp_path)
    others = {name: Outcome(result, stopped=result.stopped) for name, result in results.items() if name != "Baseline"}
    folder.save_specifications(others, tmp_path, results["Baseline"])
    (tmp_path / "exhibits/specifications.tex").unlink()
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path)])
    assert (tmp_path / "exhibits/specifications.tex").read_text() == table(results, "latex")
    assert re.search('id="specifications".*No young', (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)
    folder.save_specifications({}, tmp_path, results["Baseline"])
    assert not list(tmp_path.glob("exhibits/specifications.*"))
    assert "No young" not in (tmp_path / "report.html").read_text("utf-8")
