"""Rows and columns that a setting names, and those that are left over."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.api import solve
from talweg.config import load_config
from talweg.errors import InputError
from talweg.tables.bounds import read_bounds
from talweg.tables.matrices import read_matrix
from talweg.tables.targets import read_targets

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
BOX = {"a": (0, 3), "b": (0, 3)}
IRF = "h,G,Y,var_G,var_Y,shock\n1,1,2,0.25,1,tfp\n2,3,4,4,16,tfp\n"
WIDE = ",a,b,c\nmean,1,2,3\nlow,0,1,2\nhigh,2,3,4\nstd dev,0.1,0.2,0.3\n"
GROUPED = "category,name,value,lower,upper\ntaste,beta,0.5,0,1\ntech,beta,0.2,0,2\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv", **keys):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return {"file": tmp_path / name, **keys}

    return save


def read(given):
    found = read_targets(given)
    return found.names, found.values.tolist(), None if found.se is None else found.se.tolist()


def test_each_column_is_an_array_of_targets(saved):
    saved(IRF, "irf.csv")
    saved("def model(k):\n    return {'Y': [2 * k, 4 * k], 'G': [k, 3 * k]}\n", "model.py")
    text = 'targets = { file = "irf.csv", value = ["G", "Y"], variance = ["var_G", "var_Y"] }\n'
    config = saved(f'{text}model = "model.py:model"\nbudget = 60\n[parameters]\nk = [0, 3]\n', "talweg.toml")["file"]
    result = solve(load_config(config).problem)
    assert [(fit.name, fit.target, fit.se) for fit in result.moments] == [
        *(("G[0]", 1, 0.5), ("G[1]", 3, 2), ("Y[0]", 2, 1), ("Y[1]", 4, 4))
    ]
    assert (result.params["k"], result.standard_errors["k"]) == pytest.approx((1, (4 + 2.25 + 4 + 1) ** -0.5))
    labelled = saved(IRF, name="irf.csv", value=["Y"], se=["var_Y"]) | {"name": "h"}
    assert read(labelled) == (("Y[1]", "Y[2]"), [2, 4], [1, 16])


def test_the_keys_name_rows_where_each_moment_has_a_column(saved):
    keys = {"value": "mean", "se": "std dev"}
    frame = pd.read_csv(saved(WIDE)["file"], index_col=0)
    for text in (
        WIDE,
        "Table 1\n\nstat" + WIDE,
        WIDE.replace(",", ";").replace(".", ","),
        frame.reset_index().to_csv(),
    ):
        assert (
            read(saved(text, **keys)) == read({"file": frame, **keys}) == (("a", "b", "c"), [1, 2, 3], [0.1, 0.2, 0.3])
        )
    assert read(saved("age,25,30\nmean,1,2\n", value="mean")) == (("25", "30"), [1, 2], None)
    bounds, unused = read_bounds(saved(WIDE, lower="low", upper="high", start="mean"))
    assert (bounds["c"], unused) == ({"bounds": (2, 4), "start": 3}, ["std dev"])


def test_several_columns_name_a_row(saved):
    given = saved(GROUPED) | {"name": ["category", "name"]}
    indexed = given | {"file": pd.read_csv(given["file"], index_col=[0, 1])}
    for table in (given, indexed):
        assert read(table) == (("taste_beta", "tech_beta"), [0.5, 0.2], None)
        assert read_bounds(table)[0]["tech_beta"] == {"bounds": (0, 2), "start": 0.2}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (IRF, {}, r"several as arrays, value = \["),
        (WIDE, {}, 'name a row, value = "mean"'),
        ("country,wage,hours\nUSA,20,0.35\n", {}, 'name a row, value = "USA"'),
        (GROUPED, {}, r"line 3: 'beta' is listed twice.* name = \["),
        (WIDE, {"value": "mean", "se": "std dv"}, "did you mean 'std dev'"),
        (IRF, {"value": ["G", "Y"], "variance": ["var_G"]}, "name one for each"),
        (IRF, {"value": ["G", "G"]}, "a heading of its own"),
        (IRF, {"value": ["G"], "se": "var_G", "variance": "var_G"}, "keep one"),
        (IRF, {"value": []}, "give a name"),
        ("wage & 20 & (2) \\\\\nhours & 0.35 & (0.01) \\\\\n", {}, "LaTeX"),
        ("wage & 20.5\nhours & 0.35\n", {}, "LaTeX"),
        ("   1.0e+03 *\n\n    1.2345\n    0.0020\n", {}, "common factor 1.0e"),
        ("name,value\na,1\nb;2\n", {}, "line 3: 'b;2' is one cell with numbers"),
        ("name,value\na,1\npart time 0.3\n", {}, "line 3: .* is one cell with numbers"),
        ("a 1\nb,2\nc,3\n", {}, "line 1: 'a 1' is one cell with numbers"),
        ("name,US,targeted\na,1.5,1\nb,2,0\n", {}, "'targeted' may only mark rows"),
        ("name,value,role\na,1,Targeted\nb,2,Non-targeted\n", {}, "line 3: 'Non-targeted' marks rows"),
        ("name,value\na,1\nPanel B: Untargeted\nb,2\n", {}, "line 3: 'Panel B: Untargeted' marks rows"),
        (",a,b\nvalue,1,2\nse,1,1\nwgt,1,0\n", {}, "'wgt' seems to weigh"),
    ],
)
def test_what_is_not_understood_is_refused_with_the_way_out(saved, text, keys, message):
    with pytest.raises(InputError, match=message):
        read_targets(saved(text, **keys))


def six(a, b):
    return {"m0": a, "m1": b, "m2": a + b, "m3": a * b, "m4": 1.1 * a**2, "m5": b**2}


@pytest.mark.parametrize(
    ("heading", "keys", "options"),
    [("wgt", {"weight": "wgt"}, {}), ("targeted", {}, {"untargeted": ["m5"]}), ("isUsed", {}, {"untargeted": "m5"})],
)
def test_a_column_that_leaves_a_target_out_is_never_dropped(heading, keys, options):
    table = pd.DataFrame({"name": list(six(0, 0)), "value": [1, 2, 3, 2, 1, 9], "se": 0.1, heading: [1] * 5 + [0]})
    with pytest.raises(InputError, match=f"the column '{heading}'"):
        talweg.calibrate(six, BOX, table)
    result = talweg.calibrate(six, BOX, {"file": table, **keys}, budget=100, **options)
    assert result.params["b"] == pytest.approx(2.028, abs=1e-3)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("shape", ["beta", "normal"]), ("prior_p3", [0.1, 0.1]), ("free", [True, False]), ("status", ["", "calibrated"])],
)
def test_bounds_with_priors_or_marks_are_refused(heading, cells):
    with pytest.raises(InputError, match=f"'({heading}|calibrated)' (seems to give priors|marks rows)"):
        read_bounds(pd.DataFrame({"name": ["a", "b"], "lower": 0, "upper": 1, heading: cells}))


PRIORS = "name,prior,prior_mean,prior_sd,lower,upper\nrho,beta,0.7,0.1,,\nsigma,inv_gamma,0.1,inf,,5\nmu,,,,-1,1\n"


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text,
        lambda text: "Priors\n\n" + text.replace(",", ";").replace(".", ",").replace("beta", "BETA_PDF"),
        lambda text: text.replace("prior,prior_mean,prior_sd", "Prior shape,Prior mean,Prior std. dev."),
    ],
)
def test_bounds_with_priors(saved, form):
    found = read_bounds(saved(form(PRIORS)))[0]
    assert found == read_bounds(pd.read_csv(io.StringIO(PRIORS), index_col="name"))[0]
    assert found == {
        "rho": {"bounds": (0, 1), "prior": {"family": "beta", "mean": 0.7, "sd": 0.1}},
        "sigma": {"bounds": (0, 5), "prior": {"family": "inv_gamma", "mean": 0.1, "sd": np.inf}},
        "mu": {"bounds": (-1, 1)},
    }


def test_priors_need_no_bounds_and_shape_the_estimate(saved):
    table = saved("name,prior,prior_mean,prior_sd\nm,normal,0,1\nv[0],normal,1,1\nv[1],normal,1,1\n")
    result = talweg.minimize(lambda m, v: np.square(np.r_[m, v] - 2).sum() / 2, table, likelihood=True, search="local")
    assert result.x == pytest.approx([1, 1.5, 1.5], abs=1e-4)


def test_a_column_marks_concentrated_parameters(saved):
    found, _ = read_bounds(saved("name,lower,upper,concentrated\na,0,1,TRUE\nb,0,1,\nc,0,1,0\n"))
    assert [entry.get("concentrated") for entry in found.values()] == [True, None, None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PRIORS.replace("beta,", "betta,"), "line 2.*unknown family 'betta'"),
        (PRIORS.replace("0.7", "1.7"), "beta cannot have the mean 1.7"),
        (PRIORS.replace("0.7", ""), "'rho' has no prior_mean"),
        (PRIORS.replace("beta,", ","), "'rho' has no prior;"),
        (PRIORS.replace("-1", ""), "'mu' has no prior, so it needs its lower"),
        (PRIORS.replace("lower,upper", "from,to"), "name its columns"),
        (PRIORS.replace("rho", "v[0]").replace("sigma", "v[1]"), "differ in their prior"),
        ("name,lower,upper,concentrated\na,0,1,perhaps\n", "write true or false"),
    ],
)
def test_priors_and_marks_that_cannot_be_read(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_bounds(saved(text))


def test_the_result_lists_the_columns_that_were_not_used(saved):
    targets = saved(",name,value,se,weight,N,use,empty\n0,m0,1,1,5,70,1,\n1,m1,2,1,1,90,1,\n")
    bounds = saved("name,lower,upper,meaning\na,0,3,first\nb,0,3,second\n", "bounds.csv")
    result = talweg.calibrate(six, bounds, targets, weights="identity", budget=60)
    assert result.settings["unused_columns"] == {"targets": ["weight", "N", "use"], "parameters": ["meaning"]}


def test_a_row_of_totals_is_no_target_and_no_parameter(saved):
    for last in ("Total,3.5,0.2", "Sum,3.5,"):
        assert read(saved(f"name,value,se\na,1,0.1\nb,2.5,0.1\n{last}\n")) == (("a", "b"), [1, 2.5], [0.1, 0.1])
    for last in ("total,3", "Total,4"):
        assert len(read(saved(f"name,value\na,1\nb,2\n{last}\n"))[0]) == 3
    assert list(read_bounds(saved("name,lower,upper\na,-1,1\nb,0,inf\nTOTAL,-1,inf\n"))[0]) == ["a", "b"]
    with pytest.raises(InputError, match="'Total', whose row among the targets is the sum"):
        talweg.calibrate(lambda a, b: {"a": a, "b": b, "Total": a + b}, BOX, saved("a,1\nb,2\nTotal,3\n"))


@pytest.mark.parametrize("mark", ",\t ")
def test_a_no_break_space_in_a_name_is_a_space(saved, mark):
    found = read_targets(saved("name,value,label\nmean\xa0wage,20,Mean\u202fpay\n".replace(",", mark)))
    assert (found.names, found.labels) == (("mean wage",), {"mean wage": "Mean pay"})


def test_statas_value_labels_are_names_but_no_numbers(tmp_path):
    table = pd.DataFrame({"name": [1, 2], "value": [0, 5], "se": [1, 2], "US": [0, 3]})
    labels = {"name": {1: "wage", 2: "hours"}, "value": {0: "none", 5: "50"}, "se": {1: "low"}, "US": {0: "none"}}
    table.to_stata(path := tmp_path / "t.dta", value_labels=labels, write_index=False)
    assert read(path) == (("wage", "hours"), [0, 5], [1, 2])
    assert read({"file": path, "value": "US"})[1] == [0, 3]


def test_empty_cells_between_tabs_keep_their_place(saved):
    text = "name\tvalue\tnote\tse\na\t1\t\t0.1\nb\t2\t\t0.2\n"
    assert read(saved(text)) == (("a", "b"), [1, 2], [0.1, 0.2])
    assert read_matrix(saved("\ta\tb\na\t4\t1\nb\t\t2\n"), "ab", "covariance").tolist() == [[4, 1], [1, 2]]


NUMBER = st.integers(1, 9999).map(lambda hundredths: hundredths / 100)
NAME = st.sampled_from(["wage", "hours", "mean pay", "part time", "K/Y", "top 1 share"])


@settings(seeded, max_examples=300)
@given(st.dictionaries(NAME, st.tuples(NUMBER, NUMBER), min_size=2), st.data())
def test_a_table_that_is_lined_up_by_hand_is_read_whole_or_refused(tmp_path_factory, targets, data):
    rows = [("name", "value", "se"), *((name, *pair) for name, pair in targets.items())]
    gaps = [data.draw(st.sampled_from(["\t", "\t\t", "   ", " \t", " "])) for _ in rows]
    path = tmp_path_factory.getbasetemp() / "aligned.txt"
    path.write_text("".join(gap.join(map(str, row)) + "\n" for gap, row in zip(gaps, rows, strict=True)))
    try:
        assert read(path) == (tuple(targets), *map(list, zip(*targets.values(), strict=True)))
    except InputError:
        assert any(" " in name for name in targets) and (" " in gaps or not any("\t" in gap for gap in gaps))


@seeded
@given(st.integers(2, 4), st.integers(0, 99), st.permutations(["G", "Y", "se G", "se Y", "N"]), st.booleans())
def test_named_columns_are_read_in_any_order_and_either_way_round(tmp_path_factory, length, seed, order, turned):
    frame = pd.DataFrame(np.random.default_rng(seed).uniform(1, 2, (length, 5)), columns=order)
    (frame.T if turned else frame).to_csv(path := tmp_path_factory.getbasetemp() / "named.csv")
    found = read_targets({"file": path, "value": ["G", "Y"], "se": ["se G", "se Y"]})
    assert found.names == tuple(f"{stem}[{place}]" for stem in "GY" for place in range(length))
    assert (found.values.tolist(), found.se.tolist()) == ([*frame.G, *frame.Y], [*frame["se G"], *frame["se Y"]])
    assert found.unused == ("N",)
