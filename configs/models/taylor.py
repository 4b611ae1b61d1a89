"""A Taylor rule with smoothing, for the US Treasury bill rate from 1983 to 2007, in percent a year.

The rate moves part of the way to a target, which answers to the past year's inflation and growth of output a head.
The shock is taken to be independent of both.
"""

from pathlib import Path

import numpy as np

DATA = np.genfromtxt(Path(__file__).parents[1] / "data" / "macro.csv", delimiter=",", names=True)
QUARTERS = np.arange(4 * (1983 - 1959), 4 * (2008 - 1959))


def yearly_change(series):
    return 100 * np.log(series[QUARTERS] / series[QUARTERS - 4])


RATE, LAST_RATE = DATA["rate"][QUARTERS], DATA["rate"][QUARTERS - 1]
INFLATION, GROWTH = yearly_change(DATA["prices"]), yearly_change(DATA["gdp"] / DATA["population"])


def minus_log_likelihood(rho, phi_pi, phi_y, neutral, sigma):
    """With its constant, which the marginal likelihood needs."""
    target = neutral + phi_pi * (INFLATION - 2) + phi_y * (GROWTH - 2)
    shocks = RATE - rho * LAST_RATE - (1 - rho) * target
    return np.sum(0.5 * (shocks / sigma) ** 2 + np.log(sigma * np.sqrt(2 * np.pi)))
