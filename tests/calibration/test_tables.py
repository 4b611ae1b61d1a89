"""Targets, covariances and weights, as people save them."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from talweg.errors import InputError
from talweg.objectives.moments import Moments
from talweg.tables import cells, formats

CLEAN = "name,value,se\ncréation,-0.25,0.01\nK/Y,1234.5,2\n"
GERMAN = "name;value;se\ncréation;-0,25;0,01\nK/Y;1.234,5;2\n"
AB = {"a": 1.0, "b": 2.0}
COVARIANCE = np.array([[4.0, 0.5], [0.5, 0.25]])


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def workbook(path, **pages):
    book = openpyxl.Workbook()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def assert_clean(moments):
    assert moments.names == ("création", "K/Y")
    assert moments.targets.tolist() == [-0.25, 1234.5]
    assert np.sqrt(moments.covariance).tolist() == [0.01, 2]


SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": 'name,value,se\ncréation,"-0,25","0,01"\nK/Y,"1 234,5",2\n',
    "title": "Table 2: targets; US data, 1959-2009\n\n" + CLEAN,
    "footnote": CLEAN + "\nSource: BEA, own calculations\n# checked\n",
    "separator hint": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "letter case": CLEAN.replace("name,value,se", "NAME,Value,Std. Err."),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "true minus": CLEAN.replace("-", "−"),
    "other columns": "se,remark,value,name\n0.01,new,-0.25,création\n2,,1234.5,K/Y\n",
    "row names from R": '"","value","se"\n"création",-0.25,0.01\n"K/Y",1234.5,2\n',
    "index from pandas": ",name,value,se\n0,création,-0.25,0.01\n1,K/Y,1234.5,2\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_clean_targets(saved, content):
    assert_clean(Moments.of(saved(content)))


def test_frames_and_dicts_give_the_same(saved):
    frame = pd.read_csv(saved(CLEAN))
    for targets in (frame, frame.set_index("name"), {"création": (-0.25, 0.01), "K/Y": np.array([1234.5, 2])}):
        assert_clean(Moments.of(targets))
    assert Moments.of(frame.set_index("name")["value"]).covariance is None


def test_one_workbook_can_hold_targets_and_covariance(tmp_path):
    path = workbook(
        tmp_path / "both.xlsx",
        readme=[["Our moments"]],
        first=[["Table 1"], [], [None, "Name", "Value"], [None, "a", 1], [None, " b", "2,0"]],
        second=[[None, "b", "a"], ["b", 0.25, 0.5], ["a", 0.5, 4]],
    )
    moments = Moments.of(path, covariance=path)
    assert moments.targets.tolist() == [1, 2]
    assert (moments.covariance == COVARIANCE).all()


def test_two_sheets_of_targets_need_one_to_be_named(tmp_path):
    old, new = [["name", "value"], ["a", 1]], [["name", "value"], ["a", 2]]
    with pytest.raises(InputError, match="'old', 'new' could each be meant"):
        Moments.of(workbook(tmp_path / "two.xlsx", old=old, new=new))
    assert Moments.of(workbook(tmp_path / "named.xlsx", old=old, Targets=new)).targets.tolist() == [2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;value\na;1,234\n", r"line 2: the value of 'a', '1,234', could mean 1234 or 1\.234"),
        ("name;value\na;1.234\n", "could mean"),
        ("name,value,se\na,0,5,0,1\n", "line 2: found 5 cells under 3 headings.*decimal comma"),
        ("name,value\na,1\na,2\n", "line 3: 'a' is listed twice"),
        ("name,value\na,1\nb,\n", "line 3: the value of 'b' is empty"),
        ("name,value\na,5%\n", "'5%'; write a plain number in the model's units"),
        ("name,value\na,1e999\n", "write a plain number"),
        ("name,value,se\na,1,0.1\nb,2,\n", "'b' has no se"),
        ("name,value,se\na,1,-0.1\n", "cannot be negative"),
        ("name,value,value\na,1,2\n", "two columns"),
        ("a,1,3\nb,2,4\n", "the columns 2, 3 could each hold the values"),
        ("name,value\n", "lists no moment"),
        ("", "it is empty"),
        (b"\xd0\xcf\x11\xe0\0", "old or a password-protected workbook"),
        (b"PK\x03\x04 cut short", "cannot read it as a workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message) as caught:
        Moments.of(saved(content))
    assert caught.value.key == ("targets",)
    assert "table.csv" in str(caught.value)


def test_other_numbers_settle_what_a_comma_means(saved):
    assert Moments.of(saved("name;value\na;1,234\nb;0,5\n")).targets[0] == 1.234
    assert Moments.of(saved('name,value\na,"1,234"\nb,0.5\n')).targets[0] == 1234


def test_standard_errors_under_an_unknown_heading_are_not_dropped_in_silence(saved):
    assert "'sigma'" in Moments.of(saved("name,value,sigma\na,1,0.1\n")).warnings[0]


def test_size_limit_holds_for_text_and_for_unpacked_workbooks(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="larger than"):
        Moments.of(saved(CLEAN * 100))
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", " " * 5000)
    with pytest.raises(InputError, match="unpacks to more"):
        Moments.of(tmp_path / "packed.xlsx")


MATRICES = {
    "both labels": "name,a,b\na,4,0.5\nb,0.5,0.25\n",
    "other orders": ",b,a\na,0.5,4\nb,0.25,0.5\n",
    "top only": "B, A\n0.25,0.5\n0.5,4\n",
    "side only": "b,0.25,0.5\na,0.5,4\n",
    "no labels": "4,0.5\n0.5,0.25\n",
    "numpy's savetxt": "4.0e+00 5.0e-01\n5.0e-01 2.5e-01\n",
    "R's write.table": '"b" "a"\n"b" 0.25 0.5\n"a" 0.5 4\n',
    "R without names": '"","V1","V2"\n4,0.5\n0.5,0.25\n',
    "counted rows": ",b,a\n0,0.25,0.5\n1,0.5,4\n",
    "lower triangle": ",a,b\na,4\nb,0.5,0.25\n",
    "more moments": ",a,z,b\na,4,0,0.5\nz,0,1,0\nb,0.5,0,0.25\n",
    "german": "Kovarianz für a\n\n;a;b\r\na;4;0,5\r\nb;0,5;0,25\r\n".encode("cp1252"),
    "german, no labels": "4;0,5\n0,5;0,25\n",
}


@pytest.mark.parametrize("content", MATRICES.values(), ids=MATRICES)
def test_every_layout_of_a_matrix_is_put_in_the_targets_order(saved, content):
    assert (Moments.of(AB, covariance=saved(content)).covariance == COVARIANCE).all()
    root = Moments.of(AB, weights=saved(content)).root
    assert root.T @ root == pytest.approx(COVARIANCE)


def test_a_frame_is_matched_by_name_and_an_array_by_order():
    frame = pd.DataFrame(COVARIANCE, index=["a", "b"], columns=["a", "b"]).iloc[::-1, ::-1]
    for covariance in (frame, frame.to_dict(), COVARIANCE, COVARIANCE.tolist(), pd.DataFrame(COVARIANCE)):
        assert (Moments.of(AB, covariance=covariance).covariance == COVARIANCE).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,bb\na,4,0.5\nbb,0.5,0.25\n", "no column is named 'b'; did you mean 'bb'"),
        ("u,w\n4,0.5\n0.5,0.25\n", "no column is named 'a'"),
        (",a,b\na,4,0.5\nb,0.6,0.25\n", "symmetric"),
        (",a,b\na,4,2\nb,2,0.25\n", "not positive semi-definite in 'a', 'b'"),
        (",a,b\na,4,0,5\nb,0,5,0,25\n", "decimal commas"),
        ("1,0,0\n0,1,0\n0,0,1\n", "square"),
        (",a,b\na,4,\nb,,0.25\n", "'a' and 'b' is empty"),
    ],
)
def test_a_doubtful_matrix_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        Moments.of(AB, covariance=saved(content))


def test_weights_by_name_from_a_list_or_the_targets_own_column(saved):
    for weights in (
        saved("Name;Weight\nb;0,25\na;4\n"),
        {"b": 0.25, "a": 4},
        pd.Series({"b": 0.25, "a": 4}),
        [4, 0.25],
    ):
        assert Moments.of(AB, weights=weights).root == pytest.approx([2, 0.5])
    assert Moments.of(saved("name,value,weight\na,1,4\nb,2,0\n")).root == pytest.approx([2, 0])


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_a_number_survives_either_decimal_mark(value, mark):
    assert cells.readings(repr(value).replace(".", mark))[mark] == value


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.sampled_from([*',,;\t\n\n" ab-', "name", "value", "se", "1", "0.5", "1,234"])).map("".join))
def test_any_text_gives_numbers_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    for prefix, read in (("name,value\n", Moments.of), ("", lambda path: Moments.of(AB, weights=path))):
        path.write_text(prefix + text)
        try:
            moments = read(path)
        except InputError as error:
            assert error.key in (("targets",), ("weights",))
        else:
            assert np.isfinite(moments.targets).all() and np.isfinite(moments.root).all()
