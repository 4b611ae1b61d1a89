"""Hansen and Singleton's (1982) Euler equation: E[beta * growth ** -gamma * return - 1 | what is known] = 0.

Growth is that of US consumption a head, and the return is the real one on three-month Treasury bills.
"""

from pathlib import Path

import numpy as np

DATA = np.genfromtxt(Path(__file__).parents[1] / "data" / "macro.csv", delimiter=",", names=True)
CONSUMPTION = DATA["consumption"] / DATA["population"]
GROWTH = CONSUMPTION[1:] / CONSUMPTION[:-1]
RETURN = (1 + DATA["rate"][:-1] / 400) * DATA["prices"][:-1] / DATA["prices"][1:]  # the rate is in percent a year

# Consumption is a quarter's average, so an error overlaps with the quarter before it, and the instruments are lagged
# twice (Hall, 1988). In net percent they are of like size, which suits the first step's equal weights.
INSTRUMENTS = {
    "constant": 1.0,
    "past_growth": 100 * (GROWTH[:-2] - 1),
    "past_return": 100 * (RETURN[:-2] - 1),
}


def conditions(beta, gamma):
    """A column for each instrument, with a row for each quarter."""
    errors = beta * GROWTH[2:] ** -gamma * RETURN[2:] - 1
    return {name: errors * instrument for name, instrument in INSTRUMENTS.items()}
