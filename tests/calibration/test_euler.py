"""The Euler-equation example, against statsmodels' GMM on statsmodels' own copy of the data."""

from pathlib import Path

import numpy as np
import pytest
from statsmodels.datasets import macrodata
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

from talweg.api import solve
from talweg.config import load_config

CONFIG = Path(__file__).parents[2] / "configs" / "euler.toml"


class Centred(NonlinearIVGMM):
    """statsmodels subtracts one mean from all conditions; Hall (2000) and talweg subtract each one's own."""

    def calc_weightmatrix(self, moms, *args, **options):
        return super().calc_weightmatrix(moms - moms.mean(axis=0), *args, **options)


@pytest.fixture(scope="module")
def result():
    return solve(load_config(CONFIG).problem)


@pytest.fixture(scope="module")
def reference():
    data = macrodata.load_pandas().data
    data["growth"] = (data.realcons / data["pop"]).pct_change()
    data["interest"] = (1 + data.tbilrate.shift() / 400) * data.cpi.shift() / data.cpi - 1
    net = data[["growth", "interest"]].dropna().to_numpy()
    instruments = np.c_[np.ones(len(net) - 2), 100 * net[:-2]]

    def discounted_return(params, gross):
        return params[0] * gross[:, 0] ** -params[1] * gross[:, 1]

    model = Centred(np.ones(len(instruments)), 1 + net[2:], instruments, discounted_return)
    return model.fit(
        [1, 1],
        maxiter=2,
        inv_weights=np.eye(3),
        weights_method="hac",
        wargs={"maxlag": 4},
        has_optimal_weights=False,
        optim_method="nm",
        optim_args={"xtol": 1e-10, "ftol": 1e-16, "disp": False},
    )


def test_the_config_reaches_its_stated_answer(result):
    assert result.params == pytest.approx({"beta": 1.002, "gamma": 0.925}, abs=5e-4)
    assert (result.inference.j_statistic, result.inference.j_degrees) == (pytest.approx(3.91, abs=5e-3), 1)
    assert result.verdict == "agree"


def test_estimates_errors_and_j_are_those_of_statsmodels(result, reference):
    assert result.x == pytest.approx(reference.params, rel=1e-5)
    assert list(result.inference.standard_errors["sandwich"].values()) == pytest.approx(reference.bse, rel=1e-4)
    assert result.inference.j_statistic == pytest.approx(reference.jtest()[0], rel=1e-4)
