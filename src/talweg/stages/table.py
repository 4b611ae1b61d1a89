"""Every method by its name in a config."""

from __future__ import annotations

from talweg.stages.anneal.emulated import Emulated
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.anneal.sweep import Sweep
from talweg.stages.base import Stage
from talweg.stages.polish.auto import Auto
from talweg.stages.polish.brent import Brent
from talweg.stages.polish.descents import Bfgs, LeastSquares, Surrogate
from talweg.stages.polish.greedy import Greedy
from talweg.stages.polish.lbfgsb import Lbfgsb
from talweg.stages.polish.nelder_mead import NelderMead
from talweg.stages.scan.cmaes import Cmaes
from talweg.stages.scan.cuckoo import Cuckoo
from talweg.stages.scan.de import DifferentialEvolution
from talweg.stages.scan.ga import Genetic
from talweg.stages.scan.grid import Grid
from talweg.stages.scan.pso import Apso, Pso, Spso2007, Spso2011
from talweg.stages.scan.samples import Halton, LatinHypercube, Random, Sobol

# The first of each stage serves a table that names no method.
METHODS: dict[str, dict[str, type[Stage]]] = {
    "scan": {
        "halton": Halton,
        "sobol": Sobol,
        "lhs": LatinHypercube,
        "random": Random,
        "grid": Grid,
        "pso": Pso,
        "spso2007": Spso2007,
        "spso2011": Spso2011,
        "apso": Apso,
        "de": DifferentialEvolution,
        "ga": Genetic,
        "cuckoo": Cuckoo,
        "cmaes": Cmaes,
    },
    "anneal": {
        "metropolis": Metropolis,
        "sweep": Sweep,
        "emulated": Emulated,
    },
    "polish": {
        "auto": Auto,
        "bfgs": Bfgs,
        "lbfgsb": Lbfgsb,
        "least_squares": LeastSquares,
        "nelder_mead": NelderMead,
        "brent": Brent,
        "greedy": Greedy,
        "surrogate": Surrogate,
    },
}


def method_name(stage: Stage) -> str:
    names = (name for methods in METHODS.values() for name, kind in methods.items() if type(stage) is kind)
    return next(names, getattr(stage, "name", type(stage).__name__))
