"""Nevo's (2000) demand for cereal by one call of talweg.gmm, beside pyblp, whose data and inner loop it uses.

python benchmarks/demand.py [steps]
"""

import sys

import numpy as np
import pandas as pd
import pyblp

import talweg

pyblp.options.verbose = False
PROBLEM = pyblp.Problem(
    (pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("1 + prices + sugar + mushy")),
    pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
    pyblp.Formulation("0 + income + income_squared + age + child"),
    pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
)
Z, PRICES = PROBLEM.products.ZD, PROBLEM.products.X1  # both net of the products' fixed effects
WEIGHTS = np.linalg.inv(Z.T @ Z / len(Z))  # those of two-stage least squares
FITTED = Z @ np.linalg.lstsq(Z, PRICES)[0]
TWO_STAGE = FITTED.T / (FITTED.T @ PRICES)  # from mean utilities to the price coefficient
NO_SEARCH = pyblp.Optimization("return")

# Nevo's starting values: a row for each characteristic, and in PI a column for each demographic. Zeros stay zero.
SIGMA = np.array([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.2650, 0, -0.8091, 0]])
START = {"sigma": SIGMA, "pi": PI[PI != 0]}
REACH = np.array([10, 1000, 1, 10])  # wide for each characteristic: prices are near 0.1, and sugar is near 10
PI_REACH = REACH[PI.nonzero()[0]]
BOUNDS = {
    "price": {"bounds": (-1000, 1000), "concentrated": True},
    "sigma": {"bounds": (-REACH, REACH), "shape": 4},
    "pi": {"bounds": (-PI_REACH, PI_REACH), "shape": 9},
}


def conditions_and_slopes(price, sigma, pi):
    """pyblp inverts the shares, and solves for the price coefficient by two-stage least squares."""
    interactions = np.zeros_like(PI)
    interactions[PI != 0] = pi
    fit = PROBLEM.solve(np.diag(sigma), interactions, method="1s", optimization=NO_SEARCH, check_optimality="gradient")
    price = fit.beta.item() if price is None else price
    quality = fit.xi + (fit.beta - price) * PRICES
    # pyblp's slopes hold the price coefficient still, and talweg's are those with it solved for anew.
    slopes = fit.xi_by_theta_jacobian - PRICES @ (TWO_STAGE @ fit.xi_by_theta_jacobian)
    return {"value": Z * quality, "price": price}, Z.T @ slopes / len(Z)


def conditions(price, sigma, pi):
    return conditions_and_slopes(price, sigma, pi)[0]


def main(steps=1):
    print("| | Price coefficient | Standard error | Degrees of freedom | Calls to search | Calls to check |")
    print("|---|---|---|---|---|---|")
    bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})  # as in its tutorial
    peer = PROBLEM.solve(np.diag(SIGMA), PI, method=f"{steps}s", optimization=bfgs)
    estimate = f"{peer.beta.item():.2f} | {peer.beta_se.item():.2f} | {Z.shape[1] - peer.parameters.size}"
    print(f"| pyblp, with slopes | {estimate} | {peer.cumulative_objective_evaluations} | |")

    for name, model, jacobian in (("with", conditions_and_slopes, True), ("without", conditions, None)):
        result = talweg.gmm(model, BOUNDS, steps, weights=WEIGHTS, x0=START, search="local", jacobian=jacobian)
        error = result.inference.standard_errors["sandwich"]["price"]  # as pyblp's, with no small-sample correction
        estimate = f"{result.params['price']:.2f} | {error:.2f} | {result.inference.j_degrees}"
        checks = (result.history.stage == "check").sum()
        print(f"| talweg, {name} slopes | {estimate} | {result.nfev - checks:,} | {checks} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
