"""Calibrate and estimate models: scan, anneal, polish, and check that the results agree.

The names below are the whole public interface; every submodule but ``plots`` is private. They load on first
use, so that the command line and worker processes start quickly.
"""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from talweg.errors import Interrupted, RunError

if TYPE_CHECKING:
    from talweg import plots
    from talweg.api import calibrate, gmm, least_squares, maximize, minimize
    from talweg.flows.calibration import calibration_flow
    from talweg.flows.launch import run
    from talweg.objectives.targets.bootstrap import data_moments
    from talweg.reporting.side_by_side import table
    from talweg.results.folder import load
    from talweg.results.result import Result
    from talweg.stages.base import Stage, Task

# Prefect and MLflow report usage unless told not to, and a user's program may import them before talweg's flow does.
os.environ.setdefault("DO_NOT_TRACK", "true")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")

__version__ = "0.1.0"
__all__ = [
    "Interrupted",
    "Result",
    "RunError",
    "Stage",
    "Task",
    "calibrate",
    "calibration_flow",
    "data_moments",
    "gmm",
    "least_squares",
    "load",
    "maximize",
    "minimize",
    "plots",
    "run",
    "table",
]

_HOMES = {
    "flows.calibration": ("calibration_flow",),
    "flows.launch": ("run",),
    "api": ("calibrate", "gmm", "least_squares", "maximize", "minimize"),
    "objectives.targets.bootstrap": ("data_moments",),
    "reporting.side_by_side": ("table",),
    "results.folder": ("load",),
    "results.result": ("Result",),
    "stages.base": ("Stage", "Task"),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("talweg.plots")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"talweg.{module}"), name)
    raise AttributeError(f"module 'talweg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
