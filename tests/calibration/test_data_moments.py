"""Targets from microdata, against statsmodels and closed forms."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from talweg import calibrate, data_moments
from talweg.errors import InputError
from talweg.tables.matrices import read_matrix
from talweg.tables.targets import read_targets


@pytest.fixture(scope="module")
def survey():
    """80 villages of unequal size in 4 regions, with a shock to each village and a level for each region."""
    rng = np.random.default_rng(0)
    village = rng.permutation(np.repeat(np.arange(80), rng.integers(5, 15, 80)))
    y = 3.0 * (village % 4) + rng.normal(size=80)[village] + rng.normal(size=village.size)
    return pd.DataFrame({"village": village, "region": village % 4, "y": y, "z": y + rng.normal(size=y.size)})


def mean(data):
    return {"mean": data["y"].to_numpy().mean()}


def regression_se(y, **options):
    return sm.OLS(np.asarray(y), np.ones(len(y))).fit(**options).bse[0]


def test_rows_give_the_covariance_of_means(survey):
    found = data_moments(survey, lambda d: {"both": [d["y"].to_numpy().mean(), d["z"].to_numpy().mean()]}, workers=1)
    assert found.values.to_dict() == pytest.approx({"both[0]": survey.y.mean(), "both[1]": survey.z.mean()})
    assert found.covariance.to_numpy() == pytest.approx(survey[["y", "z"]].cov().to_numpy() / len(survey), rel=0.1)


def test_clusters_agree_with_statsmodels(survey):
    expected = regression_se(survey.y, cov_type="cluster", cov_kwds={"groups": survey.village})
    assert expected > 2 * regression_se(survey.y)
    assert data_moments(survey, mean, cluster="village", workers=1).se["mean"] == pytest.approx(expected, rel=0.05)


def test_blocks_agree_with_newey_west():
    y = np.convolve(np.random.default_rng(1).normal(size=1000), 0.7 ** np.arange(30), "valid")
    expected = regression_se(y, cov_type="HAC", cov_kwds={"maxlags": 19})
    assert expected > 2 * regression_se(y)
    found = data_moments(pd.DataFrame({"y": y}), mean, block=20, workers=1)
    assert found.se["mean"] == pytest.approx(expected, rel=0.05)


def test_two_clusters_a_stratum_give_the_design_variance():
    """Their numbers repeat in each stratum, as in many surveys."""
    rng = np.random.default_rng(2)
    y = 10 * rng.normal(size=(40, 1, 1)) + rng.normal(size=(40, 2, 1)) + rng.normal(size=(40, 2, 3))
    stratum, psu, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"stratum": stratum, "psu": psu, "y": y.ravel()})
    expected = np.sqrt((y.mean(axis=2).var(axis=1, ddof=1) / 2).sum()) / 40
    found = data_moments(data, mean, cluster="psu", strata="stratum", workers=1)
    assert found.se["mean"] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("index", [None, "village", ["region", "village"]])
def test_a_cluster_that_is_drawn_twice_counts_as_two(survey, index):
    data = survey.set_index(index) if index else survey

    def moments(d):
        return {"villages": d.groupby("village").ngroups} | mean(d)

    with pytest.warns(UserWarning, match="'villages' is the same in every resample"):
        assert (data_moments(data, moments, cluster="village", replications=20).replicates["villages"] == 80).all()


def test_a_function_that_reads_the_clusters_values_gets_them(survey):
    def by_number(d):
        return {"mean": d.y[d.village % 4 == 3].mean()}

    found = data_moments(survey, by_number, cluster="village", replications=20)
    assert found.replicates["mean"].between(8, 10).all()


def test_the_seed_decides_and_the_workers_do_not(survey):
    def imputed(d):
        return {"mean": d["y"].mean() + np.random.normal()}

    one, two, other = (
        data_moments(survey, imputed, replications=30, seed=s, workers=w) for s, w in ((1, 1), (1, 2), (2, 1))
    )
    assert one.replicates.equals(two.replicates) and one.values.equals(two.values)
    assert not one.replicates.equals(other.replicates)


def test_workers_run_the_function_as_it_is_after_an_edit(survey, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    errors = []
    for factor in (1, 100):
        (tmp_path / "edited.py").write_text(f"def moments(d):\n    return {{'mean': {factor} * d.y.mean()}}\n")
        importlib.invalidate_caches()
        errors.append(data_moments(survey, importlib.import_module("edited").moments, replications=20, workers=2).se)
        del sys.modules["edited"]
    assert errors[1]["mean"] == pytest.approx(100 * errors[0]["mean"])


@pytest.mark.parametrize("named", [True, False])
def test_the_saved_files_give_the_same_targets(survey, tmp_path, named):
    def moments(d):
        return (
            {"y, all": d.y.mean(), "P": d[["y", "z"]].cov().to_numpy(), 25: d.z.mean()}
            if named
            else [d.y.mean(), d.z.std()]
        )

    found = data_moments(survey, moments, replications=20)
    files = found.save(tmp_path)
    direct, saved = read_targets(found), read_targets(files[0])
    assert (saved.names, saved.named, saved.warnings) == (direct.names, named, ())
    assert (saved.values == direct.values).all() and (saved.se == direct.se).all()
    assert saved.degrees == direct.degrees == pytest.approx(1 / (1 / (len(survey) - 1) + 1 / 19))
    assert read_matrix(files[1], saved.names, "covariance") == pytest.approx(direct.covariance, rel=1e-14)


def test_a_calibration_takes_the_covariance_with_the_targets(survey):
    found = data_moments(survey, lambda d: d[["y", "z"]].mean(), cluster="village", replications=50)
    result = calibrate(lambda mu: {"z": mu, "y": mu}, {"mu": (0, 9)}, found, weights="optimal")
    precision = np.linalg.inv(found.covariance)
    assert result.params["mu"] == pytest.approx((precision @ found.values).sum() / precision.sum(), rel=1e-4)
    assert 0.999 < result.standard_errors["mu"] * precision.sum() ** 0.5 < 1.15  # wider, as the weights are estimated


def test_few_clusters_and_missing_moments_are_reported(survey):
    with pytest.warns(UserWarning, match="4 clusters are too few"):
        data_moments(survey, mean, cluster="region", replications=20)
    rare = survey.assign(kind=np.where(survey.village == 0, "rare", "common"))
    with pytest.warns(UserWarning, match=r"missing in some of the 50 resamples: 'rare' in \d+"):
        found = data_moments(rare, lambda d: d.groupby("kind").z.sum(), cluster="village", replications=50)
    assert found.se["rare"] == pytest.approx(found.replicates["rare"].std() * np.sqrt(80 / 79))


def test_an_array_that_loses_an_entry_is_missing_as_a_whole(survey):
    rare = survey.assign(kind=np.where(survey.village == 0, 0, 1 + survey.region))
    with pytest.warns(UserWarning, match="missing in some"):
        found = data_moments(
            rare, lambda d: {"m": d.groupby("kind").y.mean().to_numpy()}, cluster="village", replications=20
        )
    assert found.replicates.isna().nunique(axis=1).eq(1).all()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (mean, {"cluster": "vilage"}, "did you mean 'village'"),
        (mean, {"block": 10_000}, "more than half"),
        (mean, {"replications": 1}, "whole number from 2"),
        (mean, {"cluster": "village", "strata": "village"}, "nothing to resample"),
        (lambda d: None, {}, "returned None"),
        (lambda d: {"a": np.nan}, {}, "'a' is not finite in the data"),
        (lambda d: {"a": 1 / (not d.duplicated().any())}, {"replications": 5}, "ZeroDivisionError"),
    ],
)
def test_bad_input_is_refused(survey, function, options, message):
    with pytest.raises(InputError, match=message):
        data_moments(survey, function, **options)


@pytest.mark.parametrize(("cells", "expected"), [(("49", "30"), 30), (("49", ""), 49), (("inf", ""), np.inf)])
def test_degrees_of_freedom_may_be_written_by_hand(tmp_path, cells, expected):
    (file := tmp_path / "targets.csv").write_text("name,value,se,degrees\na,1,0.1,{}\nb,2,0.1,{}\n".format(*cells))
    found = read_targets(file)
    assert (found.degrees, found.unused, found.warnings) == (expected, (), ())


@pytest.mark.parametrize(("cell", "message"), [("0", "'b' has 0 degrees of freedom"), ("many", "degrees of 'b'")])
def test_bad_degrees_of_freedom_are_refused(tmp_path, cell, message):
    (file := tmp_path / "targets.csv").write_text(f"name,value,se,degrees\na,1,0.1,9\nb,2,0.1,{cell}\n")
    with pytest.raises(InputError, match=message):
        read_targets(file)
