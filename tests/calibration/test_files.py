"""Targets, matrices and bounds as replication packages have them."""

import csv
import io
import json
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.cli.check import check
from talweg.errors import InputError
from talweg.tables.bounds import read_bounds
from talweg.tables.matrices import MAX_DENSE, read_matrix
from talweg.tables.targets import read_targets

NAMES, VALUES, ERRORS = ("wage", "hours"), [20.0, 0.35], [2.0, 0.01]
TABLE = pd.DataFrame({"name": NAMES, "value": VALUES, "se": ERRORS})
COVARIANCE = np.array([[4.0, 0.01], [0.01, 0.0001]])
FLIPPED = COVARIANCE[::-1, ::-1]
seeded = settings(derandomize=True, max_examples=120, deadline=None, database=None)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table"):
        path = tmp_path / name
        content(path) if callable(content) else path.write_text(content, encoding="utf-8")
        return path

    return save


def workbook(**pages):
    book = openpyxl.Workbook()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    return book.save


def mat(**variables):
    return lambda path: scipy.io.savemat(path, variables, appendmat=False)


def headed(heading):
    return f"{heading}\nwage,20,2\nhours,.35,.01\n"


def cases(table):
    return pytest.mark.parametrize("content", table.values(), ids=table)


HEADINGS = [
    *("key,value,standard_error", "term,estimate,std.error", "moment,empirical_value,empirical_se"),
    *("Variable,Coef.,Std. Err.", "label,Data,(s.e.)", "statistic,dataMoment,bootSE", "target,value,se"),
    *("parm,b,se", "name,moment,se", "Moment,Data (1990-2010),SE of estimate", "Kennzahl,Estimate,Robust SE"),
    *("Row,mean,sem", "# name,value,se", "Unnamed: 0,target_value,target_se"),
]
WITH_ERRORS = {heading: headed(heading) for heading in HEADINGS} | {
    "broom": '"","term","estimate","std.error","statistic"\n"1","wage",20,2,10\n"2","hours",0.35,0.01,35\n',
    "write.table": '"name" "value" "se"\n"1" "wage" 20 2\n"2" "hours" 0.35 0.01\n',
    "write.table, row names": '"value"\t"se"\n"wage"\t20\t2\n"hours"\t0.35\t0.01\n',
    "write.csv2": '"";"name";"value";"se"\n"1";"wage";20;2\n"2";"hours";0,35;0,01\n',
    "esttab": '="",="b",="se"\n="wage",="20***",="(2)"\n="hours",="0.35",="(0.01)"\n',
    "esttab, below": '="",="(1)"\n="",="est1"\n="wage",="20***"\n="",="(2)"\n\n="hours",="0.35*"\n="",="(0.01)"\n\n'
    '="N",="74"\n="Standard errors in parentheses"\n="* p<0.05, ** p<0.01"\n',
    "beside": "Moment,Data (s.e.),Model\nwage,20 (2),19\nhours,0.35 (0.01),0.3\n",
    "panels": "name,value,se\nPanel A: Pay,,\nwage,20,(2)\nB. Time\nhours,0.35,[0.01]\n",
    "a paper's table": "Data\nMoment,Model,Data,S.E.\nwage,19,20,2\nhours,0.3,0.35,0.01\n",
    "markdown": "| name | value | se |\n|---|---|---|\n| wage | 20 | 2 |\n| hours | 0.35 | 0.01 |\n",
    "a title above tabs": "Table 1: Data\t\t\n\tb\tse\nwage\t20\t2\nhours\t0.35\t0.01\n",
    "turned": ",wage,hours\nvalue,20,0.35\nse,2,0.01\n",
    "one row": "wage,wage_se,hours,hours_se\n20,2,0.35,0.01\n",
    "fortran": "name value se\nwage 2.0D+01 2.0D+00\nhours 3.5D-01 1.0D-02\n",
    "stata": lambda path: TABLE.to_stata(path),
    "stata 118": lambda path: TABLE.to_stata(path, version=118, write_index=False),
    "parquet": lambda path: TABLE.set_index("name").to_parquet(path),
    **{f"json, {orient}": TABLE.to_json(orient=orient) for orient in ("records", "columns", "split", "table")},
    **{f"json by name, {o}": TABLE.set_index("name").to_json(orient=o) for o in ("index", "columns", "split")},
    "json, two tables": '{"moments": {"wage": 20, "hours": 0.35}, "se": {"hours": 0.01, "wage": 2}}',
    "json, lists": json.dumps(TABLE.to_dict("list")),
    "json, pairs": '{"source": "PSID", "targets": {"wage": [20, 2], "hours": [0.35, 0.01]}}',
    "mat": mat(names=np.array(NAMES, dtype=object), values=VALUES, se=ERRORS, V=COVARIANCE),
    "mat, chars": mat(names=NAMES, moments=VALUES, se=ERRORS),
    "mat, struct": mat(data={"wage": {"value": 20, "se": 2}, "hours": {"value": 0.35, "se": 0.01}}),
}


@cases(WITH_ERRORS)
def test_targets_with_standard_errors(saved, content):
    found = read_targets(saved(content))
    assert (found.names, found.values.tolist(), found.se.tolist(), found.warnings) == (NAMES, VALUES, ERRORS, ())
    assert found.named and not found.labels


SERIES = TABLE.set_index("name")["value"].rename(None)
WITHOUT_ERRORS = {
    "Series": SERIES.rename_axis(None).to_csv(),
    "Series with a named index": SERIES.to_csv(),
    "no header": SERIES.to_csv(header=False),
    "R's vector": '"","x"\n"wage",20\n"hours",0.35\n',
    "R's vector, write.table": '"x"\n"wage" 20\n"hours" 0.35\n',
    "one row": "wage,hours\n20,0.35\n",
    "one row from pandas": ",wage,hours\n0,20,0.35\n",
    "one row from R": '"wage" "hours"\n"1" 20 0.35\n',
    "one row from NumPy": "# wage hours\n20 0.35\n",
    "one row with a remark": "wage,hours,source\n20,0.35,CPS\n",
    "fenced": "```csv\nname,value\nwage,２０\nhours,0.35\n```\n",
    "one row, German": "wage;hours\n20;0,35\n",
    "one row in Stata": lambda path: SERIES.to_frame().T.to_stata(path, write_index=False),
    "json": SERIES.to_json(),
    "jsonlite": '{"wage": [20], "hours": [0.35]}',
    "json, one record": '[{"wage": 20, "hours": 0.35}]',
    "mat": mat(wage=20, hours=0.35),
    "mat, struct": mat(m={"wage": 20, "hours": 0.35}, cov=COVARIANCE),
}


@cases(WITHOUT_ERRORS)
def test_targets_without_standard_errors(saved, content):
    found = read_targets(saved(content))
    assert (found.names, found.values.tolist(), found.se, found.warnings) == (NAMES, VALUES, None, ())


BARE = {
    "column": "20\n0.35\n",
    "row": "20,0.35\n",
    "headed": "moment\n20\n0.35\n",
    "with se": "value,se\n20,2\n0.35,0.01\n",
    "Series": pd.Series(VALUES).to_csv(),
    "DataFrame": pd.DataFrame({"value": VALUES}).to_csv(),
    "R": '"","x"\n"1",20\n"2",0.35\n',
    "R, write.table": '"x"\n"1" 20\n"2" 0.35\n',
    "savetxt": lambda path: np.savetxt(path, VALUES),
    "json": "[20, 0.35]",
    "mat": mat(m=np.array(VALUES)[:, None], V=COVARIANCE),
    "workbook": workbook(one=[[20], [0.35]]),
}


@cases(BARE)
def test_a_bare_column_has_no_names(saved, content):
    found = read_targets(saved(content))
    assert (found.named, found.values.tolist()) == (False, VALUES)


@pytest.mark.parametrize("targets", [VALUES, np.array(VALUES), pd.Series(VALUES), (VALUES, ERRORS), TABLE[["value"]]])
def test_bare_targets_follow_the_order_of_the_answer(targets):
    result = talweg.calibrate(lambda a, b: {"z": 100 * a, "y": b}, {"a": (0, 1), "b": (0, 1)}, targets, budget=100)
    assert result.x == pytest.approx([0.2, 0.35], abs=1e-5)


def test_arrays_get_a_name_for_each_entry():
    found = read_targets({"P": (np.eye(2), 0.1), "a": {"value": [1, 2], "se": [3, 4], "label": "$a$"}, "b": [5, 6]})
    assert found.names == ("P[0,0]", "P[0,1]", "P[1,0]", "P[1,1]", "a[0]", "a[1]", "b")
    assert (found.values.tolist(), found.se.tolist()) == ([1, 0, 0, 1, 1, 2, 5], [0.1] * 4 + [3, 4, 6])
    assert found.labels == {"a[0]": "${a}_{0}$", "a[1]": "${a}_{1}$"}
    assert read_targets({"a": np.array([1, 2]), "b": 3}).names == ("a[0]", "a[1]", "b")


def test_one_row_may_hold_a_moment_that_is_called_mean(saved):
    found = read_targets(saved("mean,sd,mean_se,sd_se\n20,0.35,2,0.01\n"))
    assert (found.names, found.values.tolist(), found.se.tolist()) == (("mean", "sd"), VALUES, ERRORS)


@pytest.mark.parametrize(("errors", "expected"), [(ERRORS, ERRORS), (np.array(ERRORS), ERRORS), (0.5, [0.5, 0.5])])
def test_standard_errors_without_labels_go_with_labelled_values(errors, expected):
    for values in (SERIES, SERIES.to_dict()):
        found = read_targets({"value": values, "se": errors})
        assert (found.names, found.se.tolist()) == (NAMES, expected)


def test_two_numbers_are_never_fitted_in_the_wrong_sense():
    for targets, answer in (({"m": [1, 1.4]}, {"m": [1, 1]}), ({"m": [1, 1.4], "x": 1}, {"m": 1, "x": 1})):
        with pytest.raises(InputError, match=r"two numbers are read as|no moment for the target"):
            talweg.calibrate(lambda a, answer=answer: answer, {"a": (0, 1)}, targets, budget=20)


def test_entries_of_a_matrix_need_no_quotes(saved):
    assert read_targets(saved('name,value\nP[0,1],0.5\n"a, P[1,1]",2\n')).names == ("P[0,1]", "a, P[1,1]")


@pytest.mark.parametrize("line", ["Labour market,,", "N,74,"])
def test_a_row_that_may_be_no_target_is_skipped_with_a_warning(saved, line):
    found = read_targets(saved(f"name,value,se\na,1,2\n{line}\n"))
    assert found.names == ("a",) and "line 3: skipped" in found.warnings[0]


def test_a_variable_that_is_passed_over_is_named(saved):
    assert "did not read the variable 'sd'" in read_targets(saved(mat(moments=VALUES, sd=ERRORS))).warnings[0]


def test_a_label_column_holds_latex_unless_it_holds_the_names(saved):
    assert read_targets(saved("label,name,value\n$K/Y$,ky,3\n,r,1\n")).labels == {"ky": "$K/Y$"}
    assert read_targets(saved(",label,value\n0,ky,3\n1,r,1\n")).names == ("ky", "r")


def test_an_unused_column_does_not_set_the_decimal_mark(saved):
    found = read_targets(saved("name;value;se;table\nwage;2,250;1,010;3.1\n"))
    assert (found.values.tolist(), found.se.tolist()) == ([2.25], [1.01])
    assert "read '2,250' as 2.25" in found.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;value;table\nwage;2.250;3.1\n", "line 2: .* could mean"),
        ('name,value,table\nwage,"2,250",3.1\n', "line 2: .* could mean"),
        ("name,value,se,note\nwage,2,250,0.1\nhours,0.3,0.1,CPS\n", "line 2: its cells may have shifted, if '2,250'"),
        ("name,value,se,note\nwage,2,250,0.1,\nhours,0.3,0.1,\n", "line 2: its cells may have shifted"),
        ("name,value,se,n\nwage,20,2,500\nhours,0.01,500\n", "line 3: found 3 cells under 4 headings"),
        ("name,value\na,0,5\nb,1,5\n", "line 2: found 3 cells under 2 headings"),
        ("value\n1,5\n2,5\n", "line 2: found 2 cells under 1 headings"),
        (workbook(s=[["name", "year", "value"], ["a", 2000, 1], ["b", None, 2000, 2]]), "row 3: .* shifted"),
        (workbook(s=[["name", "value", "se"], ["a", 1, "=B2/10"]]), "row 2: the se of 'a' is a formula with no saved"),
        ("name,estimate,empirical\na,1,2\n", "'estimate', 'empirical' could each hold the value"),
        ("name,USA,UK\na,1,2\nb,3,4\n", "'USA', 'UK' could each hold the values"),
        ("name,model\na,1\nb,2\n", "give it the columns"),
        ("group,kind,value\nx,a,1\ny,b,2\n", "could each hold the names"),
        ("name,value\na,(1)\n", r"'\(1\)'; write a plain number"),
        (",b\na,1\n,(5.2)\nt statistics in parentheses\n", "line 3: .* could be a standard error, a t statistic"),
        ("a,b\n0.1,2\n0.3,4\n", "could each hold the values"),
        ("a,b,c\n#DIV/0!,1,2\n", "line 2: the value of 'a' is '#DIV/0!'"),
        ("a,b,c\n,1,2\n", "line 2: the value of 'a' is empty"),
        ("a,b,c d\n1,2,\n", "line 2: the value of 'c d' is empty"),
        ("name,value\n(1) a,1\n(2) b,\n", r"line 3: the value of '\(2\) b' is empty"),
        ("a,NA\nb,1\nc,2\n", "line 1: the value of 'a' is 'NA'"),
        ("1\n#N/A\n2\n", "line 2: .* is '#N/A'"),
        ('{"a": 1, "a": 2}', "listed twice"),
        ('{"a": 1,', "not valid JSON"),
        ("# Created by Octave 7\n# name: a\n1\n", "-v7"),
        ("<stata_dta>cut", "cannot read it as a Stata file"),
    ],
)
def test_what_could_mean_two_things_is_refused_with_its_place(saved, content, message):
    with pytest.raises(InputError, match=f"targets: .*table.*{message}"):
        read_targets(saved(content))


def test_a_side_sheet_is_never_taken_in_silence(saved):
    side = [["name", "value"], ["wage", 1]]
    path = saved(workbook(main=[["label", "value"], ["wage", 20]], side=side))
    with pytest.raises(InputError, match="'main', 'side' could each be meant"):
        read_targets(path)
    assert read_targets({"file": path, "sheet": "Main"}).values.tolist() == [20]
    path = saved(workbook(main=[["label", "US", "UK", "dev"], ["wage", 20, 18, 2]], side=side))
    assert "sheet 'side': read the columns 'name', 'value', and not the sheet 'main'" in read_targets(path).warnings[0]
    found = read_targets({"file": path, "sheet": "main", "value": "UK", "se": 4})
    assert (found.names, found.values.tolist(), found.se.tolist()) == (("wage",), [18], [2])
    for wrong, message in (
        ({"sheet": "mian"}, "did you mean 'main'"),
        ({"sheet": 2, "value": "USA"}, "did you mean 'US'"),
    ):
        with pytest.raises(InputError, match=message):
            read_targets({"file": path} | wrong)


def savetxt(header, **options):
    return lambda path: np.savetxt(path, FLIPPED, header=header, **options)


FRAME = pd.DataFrame(FLIPPED, NAMES[::-1], NAMES[::-1])
BODY = "4,0.01\n0.01,0.0001\n"
MATRICES = {
    "savetxt": savetxt("hours,wage"),
    "savetxt, commas": savetxt("hours,wage", delimiter=","),
    "savetxt, spaces": savetxt("hours wage", delimiter=","),
    "savetxt, no comment": savetxt("hours,wage", comments=""),
    "savetxt, a list": savetxt("order: ['hours', 'wage']"),
    "savetxt, footer": savetxt("", footer="hours, wage"),
    "names on the right": "0.0001,0.01,hours\n0.01,4,wage\n",
    "descriptions down the side": ",hours,wage\nWeekly time,0.0001,0.01\nPay,0.01,4\n",
    "a comment above counted columns": "# hours,wage\nV1,V2\n0.0001,0.01\n0.01,4\n",
    "names below": "0.0001,0.01\n0.01,4\nhours,wage\n",
    **{heading: f"{heading}\n{BODY}" for heading in ("V1,V2", "0,1", "1,2", "cov1,cov2", "Var1,Var2", "# a remark")},
    "pandas": pd.DataFrame(COVARIANCE).to_csv(),
    "R": '"","V1","V2"\n"1",4,0.01\n"2",0.01,0.0001\n',
    "R, write.table": '"V1" "V2"\n"1" 4 0.01\n"2" 0.01 0.0001\n',
    "Stata": ",c1,c2\nr1,4,\nr2,.01,.0001\n",
    "counted columns, named rows": "name,cov1,cov2\nhours,0.0001,0.01\nwage,0.01,4\n",
    "upper triangle": ",hours,wage\nhours,0.0001,0.01\nwage,,4\n",
    "a row for each pair": "row,column,cov\nhours,hours,0.0001\nhours,wage,0.01\nwage,wage,4\n",
    "dta": lambda path: FRAME.to_stata(path),
    "parquet": lambda path: FRAME.to_parquet(path),
    **{f"json, {orient}": FRAME.to_json(orient=orient) for orient in ("columns", "split", "records")},
    "json, rows": json.dumps(COVARIANCE.tolist()),
    "json with names": json.dumps({"names": NAMES[::-1], "cov": FLIPPED.tolist()}),
    "mat": mat(m=VALUES, Omega=COVARIANCE),
    "mat with names": mat(names=np.array(NAMES[::-1], dtype=object), values=VALUES, V=FLIPPED),
}


@cases(MATRICES)
def test_labels_of_a_matrix_count_wherever_they_stand(saved, content):
    assert read_matrix(saved(content), NAMES, "covariance").tolist() == COVARIANCE.tolist()


@pytest.mark.parametrize("labels", [[30, 25], [30.0, 25.0], [1, 0], [2, 1], ["wage", 25]])
def test_labels_of_a_matrix_count_whatever_their_type(saved, labels):
    frame = pd.DataFrame(FLIPPED, labels[::-1], labels[::-1])
    names = [str(label).removesuffix(".0") for label in labels]
    sheet = workbook(
        one=[[None, *labels[::-1]], *([label, *row] for label, row in zip(frame.index, FLIPPED, strict=True))]
    )
    files = (
        saved(content, str(i))
        for i, content in enumerate((frame.to_csv(), frame.to_csv(index=False), sheet, savetxt(",".join(names[::-1]))))
    )
    for matrix in (frame, frame.to_dict(), *files):
        assert read_matrix(matrix, names, "covariance").tolist() == COVARIANCE.tolist()
    assert read_matrix(pd.Series([2, 1], labels[::-1]), names, "weights").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (savetxt("hours,wages"), "did you mean 'wages'"),
        (savetxt("covariance of hours and wage"), "another order"),
        ("h,0.0001,0.01\nw,0.01,4\n", "no row is named 'wage'"),
        ("V2,V1\n" + BODY, "no column is named"),
        (",25,30\n25,4,0.01\n30,0.01,0.0001\n", "no column is named 'wage'"),
        ("4\n0.0001\n", "square"),
    ],
)
def test_labels_that_do_not_fit_are_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(content), NAMES, "covariance")


def test_one_variance_with_a_decimal_comma_is_no_numbered_row(saved):
    with pytest.raises(InputError, match="square"):
        read_matrix(saved("0,25\n"), ["wage"], "covariance")


def test_sheets_without_telling_headings_are_not_taken_in_their_order(saved):
    with pytest.raises(InputError, match="'old', 'new' could each be meant"):
        read_bounds(saved(workbook(old=[["a", 0, 1]], new=[["a", 0, 2]])))
    assert read_bounds(saved(workbook(notes=[["Bounds"]], new=[["a", 0, 2]])))[0] == {"a": {"bounds": (0, 2)}}


def test_an_array_in_place_of_an_entry_gives_a_message():
    with pytest.raises(InputError, match="covariance"):
        read_matrix({"a": np.ones(2), "b": (SERIES, SERIES)}, "ab", "covariance")


def test_a_labelled_sheet_does_not_win_over_a_bare_one(saved):
    path = saved(workbook(correlations=[list(NAMES), [1, 0.5], [0.5, 1]], V=COVARIANCE.tolist()))
    with pytest.raises(InputError, match="'correlations', 'V' could each be meant"):
        read_matrix(path, NAMES, "covariance")


def test_independent_targets_have_no_limit_and_a_full_matrix_has_one():
    names = [f"m{i}" for i in range(MAX_DENSE + 1)]
    assert read_matrix(np.ones(len(names)), names, "covariance").shape == (len(names),)
    for matrix in (np.broadcast_to(1.0, (len(names),) * 2), "never opened.csv"):
        with pytest.raises(InputError, match="above the limit of 5,000"):
            read_matrix(matrix, names, "covariance")


LIMITS = pd.DataFrame({"name": ["beta", "rho"], "lower": [0.9, 1], "upper": [1, math.inf]})
BOUNDS = {
    "plain": LIMITS.to_csv(index=False),
    "other headings": "Parameter;Max;Min\nbeta;1;0,9\nrho;Inf;1\n",
    "no headings": LIMITS.to_csv(index=False, header=False),
    "index": LIMITS.set_index("name").set_axis(["lb", "ub"], axis=1).rename_axis(None).to_csv(),
    "workbook": workbook(
        targets=[["name", "value"], ["a", 1]], other=[list(LIMITS), ["beta", 0.9, 1], ["rho", 1, "inf"]]
    ),
    "json": '{"beta": [0.9, 1], "rho": [1, Infinity]}',
    "json, tables": '{"beta": {"min": 0.9, "max": 1}, "rho": {"min": 1, "max": "inf"}}',
    "parquet": LIMITS.to_parquet,
}


@cases(BOUNDS)
def test_bounds_from_a_file(saved, content):
    assert read_bounds(saved(content))[0] == {"beta": {"bounds": (0.9, 1)}, "rho": {"bounds": (1, math.inf)}}


def test_bounds_from_a_frame_with_starts_and_an_array():
    columns = {"value": [0.5, 2, 1], "lower_bound": [0, 1, 0], "upper_bound": [1, 3, 2]}
    frame = pd.DataFrame(columns, ["b", "A[1]", "A[0]"])
    array = {"shape": (2,), "bounds": ([0, 1], [2, 3]), "start": [1, 2]}
    np.testing.assert_equal(read_bounds(frame)[0], {"b": {"bounds": (0, 1), "start": 0.5}, "A": array})
    result = talweg.least_squares(lambda b, A: [b - 0.25, *(A - 1.5)], frame, budget=100)
    assert result.params["A"] == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,lower,upper\na,1,0\n", "line 2: 'a' has lower 1 above upper 0"),
        ("name,lower,upper\na,0,\n", "line 2: the upper of 'a' is empty"),
        ("name,lower,upper,start\na,0,1,2\n", "line 2: 'a' starts at 2"),
        ("name,lower,upper,fixed\na,0,1,FALSE\nb,0,1,TRUE\n", "line 3: 'b' is marked as fixed"),
        ("a,0.5,0,1\n", "give it the columns name, lower, upper"),
        ("name,lower,upper\nA[1],0,1\nA[2],0,1\n", r"counting from A\[0\]"),
    ],
)
def test_doubtful_bounds_are_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_bounds(saved(content))


def test_check_shows_what_was_read(saved, capsys):
    pages = {"Table 2": [["label", "US", "dev", "N"], ["wage", 20, 2, 9], ["hours", 0.35, 0.01, 9]]}
    saved(workbook(**pages, V=[list(FRAME), *FLIPPED.tolist()]), "paper.xlsx")
    saved("name,min,max\nx,0,40\n", "bounds.csv")
    saved("def model(x):\n    return {'wage': x, 'hours': 0.3}\n", "model.py")
    text = 'targets = { file = "paper.xlsx", sheet = "Table 2", value = "US", se = "dev" }\ncovariance = "paper.xlsx"'
    check(saved(f'model = "model.py:model"\nparameters = "bounds.csv"\n{text}', "talweg.toml"))
    shown = " ".join(capsys.readouterr().out.split())
    assert "sheet 'Table 2' read name from 'label', value from 'US', se from 'dev'; not used: 'N'" in shown
    assert "wage 20 2 hours 0.35 0.01" in shown and "name lower upper x 0 40" in shown
    assert "sheet 'V' read by the names along the top wage hours wage 4 0.01" in shown


NAME = st.lists(st.sampled_from('aé_/,;" '), max_size=5).map(lambda letters: f"m{''.join(letters)}z")
NUMBER = st.floats(1e-9, 1e9).map(lambda number: float(f"{number:.5e}"))


@seeded
@given(
    st.dictionaries(NAME, st.tuples(NUMBER, NUMBER), min_size=2, max_size=4),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    st.permutations(range(4)),
    st.sampled_from(["", "Table 1: Data, 1990\n\n", "# made by a script\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["{:.5e}", "{!r}"]),
)
def test_a_table_is_read_exactly_or_refused(tmp_path_factory, targets, marks, order, title, encoding, style):
    rows = [["term", "estimate", "std.error", "table"]]
    rows += [[name, *(style.format(x).replace(".", marks[1]) for x in pair), "3.1"] for name, pair in targets.items()]
    csv.writer(text := io.StringIO(), delimiter=marks[0]).writerows([row[i] for i in order] for row in rows)
    (path := tmp_path_factory.getbasetemp() / "exact.csv").write_bytes((title + text.getvalue()).encode(encoding))
    try:
        found = read_targets(path)
    except InputError as error:
        assert "could mean" in str(error)
    else:
        assert dict(zip(found.names, zip(found.values, found.se, strict=True), strict=True)) == targets


CELL = st.sampled_from(
    [
        "",
        "a",
        "b",
        "name",
        "value",
        "se",
        "weight",
        "min",
        "max",
        "x",
        "V1",
        "V2",
        "# a",
        "0",
        "1",
        "2",
        "0.5",
        "(1)",
        "1 (2)",
        "1,234",
        "NA",
        "A[0]",
        "Panel A",
    ]
)
TEXT = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)),
    st.lists(st.lists(CELL, max_size=4), max_size=5),
    st.sampled_from(",; "),
)
JSON = st.recursive(
    CELL | st.sampled_from([None, True, 0, 1, 0.5, 10**400]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(CELL | st.sampled_from(["columns", "data", "cov"]), inner, max_size=3)
    ),
    max_leaves=8,
)
READERS = {
    "targets": lambda given: read_targets(given).values,
    "covariance": lambda given: read_matrix(given, ("a", "b"), "covariance"),
    "weights": lambda given: read_matrix(given, ("a", "b"), "weights"),
    "parameters": lambda given: len(read_bounds(given)[0]),
}


@settings(seeded, max_examples=300)
@given(TEXT | JSON.map(json.dumps))
def test_any_file_gives_numbers_or_a_message(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.txt").write_text(text)
    for key, read in READERS.items():
        try:
            assert np.isfinite(read(path)).all()
        except InputError as error:
            assert str(error).startswith(key)
