"""``data_moments`` follows the design of the data, or refuses: against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from talweg import data_moments
from talweg.errors import InputError
from talweg.tables.targets import read_targets

pytestmark = pytest.mark.filterwarnings("ignore:data_moments")


def moments(data, function, replications=100, **design):
    return data_moments(data, function, replications=replications, workers=1, **design)


def mean(data):
    return {"mean": data["y"].to_numpy().mean()}


def degrees(units, replications):
    return pytest.approx(1 / (1 / units + 1 / (replications - 1)))


@pytest.fixture(scope="module")
def panel():
    """60 states of 5 people in 3 years."""
    state, number, year = np.indices((60, 5, 3)).reshape(3, -1)
    pay = (1 + np.random.default_rng(0).normal(size=(300, 3))).cumsum(axis=1).ravel()
    return pd.DataFrame({"state": state, "number": number, "person": 5 * state + number, "year": year, "pay": pay})


def growth(data, by="person"):
    changes = data.groupby(by, observed=True).pay.diff()
    return {"mean": changes.mean(), "sd": changes.std()}


@pytest.mark.parametrize(
    ("arrange", "function"),
    [
        (lambda d: d, growth),
        (lambda d: d.sort_values("year", kind="stable"), growth),
        (lambda d: d.assign(person="p" + d.person.astype(str)), growth),
        (lambda d: d.astype({"person": "category"}), growth),
        (lambda d: d.astype({"person": float}), growth),
        (lambda d: d.set_index(["person", "year"]), growth),
        (lambda d: d.set_index("person", drop=False), lambda d: growth(d, d.index)),
        (lambda d: d, lambda d: growth(d, ["state", "number"])),
        (lambda d: d, lambda d: growth(d.sort_values(["person", "year"]))),
        (lambda d: d, lambda d: growth(d[d.state % 60 == d.state])),
    ],
)
def test_people_in_a_state_that_is_drawn_twice_are_distinct(panel, arrange, function):
    changes = panel.assign(change=panel.groupby("person").pay.diff())
    expected = moments(changes, lambda d: [d.change.mean(), d.change.std()], 20, cluster="state")
    found = moments(arrange(panel), function, 20, cluster="state")
    assert found.replicates.to_numpy() == pytest.approx(expected.replicates.to_numpy())


def test_a_measurement_that_looks_like_an_identifier_keeps_its_values():
    data = pd.DataFrame({"y": np.arange(100), "id": np.arange(100)})
    found = moments(data, lambda d: [d.y.var(), d.groupby("id").y.mean().var()])
    assert found.se.to_numpy() == pytest.approx(((data.y - 49.5) ** 2).sem(), rel=0.2)


@pytest.mark.parametrize(
    "function", [lambda d: growth(d[d.person < 200]), lambda d: [d[d.state < 40].groupby("state").pay.mean().std()]]
)
def test_copies_that_cannot_be_kept_apart_are_refused(panel, function):
    with pytest.raises(InputError, match="joins the copies of a cluster"):
        moments(panel, function, cluster="state")


def test_rows_of_a_panel_that_the_function_groups_are_refused(panel):
    with pytest.raises(InputError, match=r"far from its values.*cluster"):
        moments(panel, lambda d: [d.groupby("person").pay.std().mean()])


def table(effects=1.0, depth=1):
    rng = np.random.default_rng(1)
    market, product, _ = np.indices((40, 40, depth)).reshape(3, -1)
    y = effects * (rng.normal(size=40)[market] + rng.normal(size=40)[product]) + rng.normal(size=market.size)
    return pd.DataFrame({"market": market, "product": product, "y": y})


@pytest.mark.parametrize("effects", [1.0, 0.15])
def test_two_way_clusters_agree_with_statsmodels(effects):
    data = table(effects)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data[["market", "product"]].to_numpy()}}
    found = moments(data, mean, 1000, two_way=("market", "product"))
    assert found.se["mean"] == pytest.approx(sm.OLS(data.y, np.ones(1600)).fit(**options).bse.iloc[0], rel=0.06)
    assert found.degrees == degrees(39, 1000)


def test_a_two_way_covariance_is_positive_in_any_units():
    data = table(0.0)
    one, other = (
        moments(
            data, lambda d, k=k: [k * d.y.mean(), 1.0, *np.sin(np.outer(range(1, 9), d.y)).mean(1)], two_way=[*data][:2]
        )
        for k in (1, 1e9)
    )
    assert np.linalg.eigvalsh(one.covariance).min() > -1e-15 and one.se.iloc[1] == 0
    assert other.se.to_numpy() == pytest.approx(one.se.to_numpy() * [1e9, *[1] * 9])


@pytest.mark.parametrize("depth", [1, 2])
def test_columns_that_cross_are_not_taken_for_one_cluster(depth):
    with pytest.raises(InputError, match=r"two_way=\['market', 'product'\]"):
        moments(table(depth=depth), mean, cluster=["market", "product"])


def test_clusters_may_be_numbered_afresh_within_a_column(panel):
    data = panel.assign(y=panel.pay + panel.state)
    assert moments(data, mean, cluster=["state", "number"]).se.equals(moments(data, mean, cluster="person").se)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"two_way": "market"}, "give two columns"),
        ({"two_way": ["market", "market"]}, "give two columns"),
        ({"two_way": ["market", "prodcut"]}, "did you mean 'product'"),
        ({"two_way": ["market", "product"], "block": 2}, "give it alone"),
        ({"strata": "market", "block": 21}, "half of the 40 rows of a stratum"),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(InputError, match=message):
        moments(table(), mean, **design)


def weighted(index):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": 5 + rng.normal(size=500)}, index=index)
    return data, pd.Series(rng.lognormal(size=500), data.index)


@pytest.mark.parametrize("index", [None, np.arange(500)[::-1] * 2, [f"h{i}" for i in range(500)]])
@pytest.mark.parametrize(
    "function",
    [
        lambda d, w: np.average(d.y, weights=w.loc[d.index]),
        lambda d, w: np.average(d.y, weights=w.reindex(d.index)),
        lambda d, w: np.average(d.y, weights=w.to_numpy()),
        lambda d, w: (d.y * w).sum() / w.sum(),
        lambda d, w: d.assign(w=w).pipe(lambda d: np.average(d.y, weights=d.w)),
    ],
)
def test_outside_weights_are_right_or_refused(index, function):
    data, weights = weighted(index)
    expected = moments(data.assign(w=weights), lambda d: [np.average(d.y, weights=d.w)], 20)
    try:
        found = moments(data, lambda d: [function(d, weights)], 20).se.iloc[0]
    except InputError as error:
        found = str(error)
    assert "column" in found if isinstance(found, str) else found == pytest.approx(expected.se.iloc[0])


def test_columns_align_inside_the_function_under_any_index():
    named, counted = (weighted(index)[0] for index in ([f"h{i}" for i in range(500)], None))
    one, other = (moments(data, lambda d: [(d.y[d.y > 5] * d.y).mean()], 20) for data in (named, counted))
    assert one.se.equals(other.se)


@pytest.mark.parametrize("generator", [lambda: np.random, np.random.default_rng])
def test_a_function_may_draw_random_numbers(generator):
    assert moments(weighted(None)[0], lambda d: [(d.y + generator().normal(size=len(d))).std()]).se.iloc[0] > 0


def quarters(rho=0.9):
    y = np.convolve(np.random.default_rng(3).normal(size=499), rho ** np.arange(100), "valid")
    return pd.DataFrame({"y": y}, pd.period_range("1920Q1", periods=400, freq="Q"))


DATINGS = [
    lambda d: d,
    lambda d: d.to_timestamp(),
    lambda d: d.sample(frac=1, random_state=0),
    lambda d: d.reset_index(names="when"),
    lambda d: d.reset_index(drop=True).assign(year=1920 + np.arange(400) / 4),
]


@pytest.mark.parametrize("dated", DATINGS)
@pytest.mark.parametrize("block", [None, 20])
def test_a_persistent_series_needs_long_blocks(dated, block):
    with pytest.raises(InputError, match=r"block: .*lag"):
        moments(dated(quarters()), mean, block=block)


def test_the_block_that_is_advised_gives_the_error_of_a_mean():
    with pytest.raises(InputError, match=r"block=\d+") as refusal:
        moments(quarters(), mean, block=20)
    block = int(str(refusal.value).partition("block=")[2].split()[0])
    found = moments(quarters(), mean, 1000, block=block)
    variance = sm.OLS(quarters().y, np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": block - 1}).bse.iloc[0] ** 2
    assert found.se["mean"] == pytest.approx(np.sqrt(variance / (1 - block / 400)), rel=0.12)
    assert found.degrees == pytest.approx(1.5 * (400 / block - 1), rel=0.03)


@pytest.mark.parametrize("block", [None, 20])
@pytest.mark.parametrize(
    ("dated", "function"),
    [
        (lambda d: d, lambda d: d.y.diff().std()),
        (lambda d: d, lambda d: d.sort_index().y.diff().std()),
        (lambda d: d.reset_index(drop=True), lambda d: d.y.autocorr()),
        (DATINGS[-1], lambda d: d.sort_values("year").y.diff().std()),
    ],
)
def test_lags_inside_the_function_are_refused(dated, function, block):
    with pytest.raises(InputError, match=r"(?=.*block)(?=.*lag)"):
        moments(dated(quarters()), lambda d: [function(d)], block=block)


@pytest.mark.parametrize("block", [1, 20])
def test_lags_as_columns_give_the_right_error(block):
    data = quarters().diff().dropna()
    found = moments(data, lambda d: [d.y.std(), d.y[d.index.year > 1950].mean()], 500, block=block)
    assert found.se.iloc[0] == pytest.approx(data.y.std() / np.sqrt(2 * 399), rel=0.2)


def test_a_survey_with_strata_of_any_sizes_has_the_linearised_errors():
    """The small strata hold most of the variance of one moment, and the large ones of the other."""
    rng = np.random.default_rng(4)
    counts = np.array([2] * 20 + [3] * 15 + [5] * 4 + [100] * 2)
    stratum = np.repeat(np.arange(len(counts)), counts)
    data = pd.DataFrame({"stratum": stratum, "psu": np.concatenate([np.arange(count) for count in counts])})
    data = data.iloc[np.repeat(data.index, rng.integers(2, 5, len(data)))].reset_index(drop=True)
    is_small = counts[data.stratum] < 100
    data["w"] = rng.uniform(1, 2, len(data))
    data["y"] = data.stratum % 3 + rng.normal(size=len(data)) * np.where(is_small, 9, 1)
    data["z"] = rng.normal(size=len(data)) * np.where(is_small, 1, 9)

    def means(d):
        return np.average(np.c_[d["y"], d["z"]], axis=0, weights=d["w"])

    scores = (data[["y", "z"]] - means(data)).mul(data.w / data.w.sum(), axis=0)
    totals = scores.groupby([data.stratum, data.psu]).sum()
    expected = np.sqrt(totals.groupby("stratum").var().mul(counts, axis=0).sum())
    found = moments(data, means, 3000, cluster="psu", strata="stratum")
    assert found.se.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.035)


def test_many_strata_with_one_unit_are_refused():
    data = pd.DataFrame({"y": np.arange(50.0), "stratum": np.minimum(np.arange(50), 10)})
    with pytest.raises(InputError, match="20% of the rows are in strata with one row"):
        moments(data, mean, strata="stratum")


def test_degrees_of_freedom_count_the_independent_units(panel):
    data = panel.assign(y=panel.pay, region=panel.state % 4, lumped=np.minimum(panel.state, 40))
    assert moments(data, mean).degrees == degrees(899, 100)
    assert moments(data, mean, cluster="state", strata="region").degrees == degrees(56, 100)
    assert moments(data, mean, cluster="lumped").degrees < 2  # one cluster holds a third of the rows


def test_the_bias_of_estimated_weights_is_that_of_the_units_influences(tmp_path):
    values = np.random.default_rng(5).normal(size=(200, 4)) ** 2 @ np.triu(np.ones((4, 4)))
    found = moments(pd.DataFrame(values), lambda d: d.to_numpy().mean(0), 4000)
    influences, covariance = (values - values.mean(0)) / 200, np.cov(values.T) / 200
    leverages = (influences @ np.linalg.inv(covariance) * influences).sum(1)
    bias = read_targets(found).bias
    assert bias["optimal"] == pytest.approx(-leverages @ influences, rel=0.2)
    assert bias["inverse_variance"] == pytest.approx(-(influences**3).sum(0) / np.diag(covariance), rel=0.2)
    saved = read_targets(found.save(tmp_path)[0])
    assert saved.unused == () and all((saved.bias[scheme] == bias[scheme]).all() for scheme in bias)
    some = saved.only([3, 0]).bias
    assert (some["inverse_variance"] == bias["inverse_variance"][[3, 0]]).all()
    assert (some["optimal"] == bias["optimal"][[3, 0]] / 2).all()
