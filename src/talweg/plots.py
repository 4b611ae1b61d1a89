"""The report's figures: each function takes a ``Result`` and returns a matplotlib ``Figure``.

One that does not apply to the result raises ``ValueError`` and says why.
"""

from talweg.reporting.fit_plots import moments, sensitivity
from talweg.reporting.posterior_plot import posterior
from talweg.reporting.ridge_plot import ridge
from talweg.reporting.search_plots import annealing, optima, progress
from talweg.reporting.space_plots import landscape, profiles, scan, slices

__all__ = [
    "annealing",
    "landscape",
    "moments",
    "optima",
    "posterior",
    "profiles",
    "progress",
    "ridge",
    "scan",
    "sensitivity",
    "slices",
]
