"""The plain records of which a result is made."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BeforeValidator

if TYPE_CHECKING:
    import pandas as pd

_NUMPY, _SIMPLE = (np.ndarray, np.generic), (str, int, type(None))
Figure = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]  # JSON has no NaN


@dataclass(frozen=True)
class Optimum:
    """An end point of the search, and the number of independent starts that reached it."""

    params: dict[str, Any]
    fun: float
    hits: int


@dataclass(frozen=True)
class Check:
    """One test of the answer. The ``message`` says what ``figure`` is and, after a failure, what to do."""

    name: str
    passed: bool
    figure: Figure
    message: str


@dataclass(frozen=True)
class StageRun:
    """One stage of one round: its calls, and the best value that it reached."""

    name: str
    method: str
    nfev: int
    fun: Figure
    round: int


@dataclass(frozen=True)
class FailureGroup:
    """Calls that failed in the same way, with the first of them."""

    status: str
    message: str
    count: int
    params: dict[str, Any]
    traceback: str


@dataclass(frozen=True)
class MomentFit:
    """A moment at the estimate. ``se`` is the target's and ``model_se`` the model's; each is NaN if there is none."""

    name: str
    model: Figure
    target: Figure
    se: Figure
    model_se: Figure = math.nan
    targeted: bool = True  # False if it was not fitted, though it may have a target to be compared with
    exact: bool = False
    label: str = ""  # in LaTeX

    def __post_init__(self) -> None:
        if math.isnan(self.target):  # all that older results say
            object.__setattr__(self, "targeted", False)


@dataclass(frozen=True)
class Inference:
    """Everything is by parameter name, with NaN where ``notes`` says why there is no number."""

    method: str  # the kind of standard error that the result, the covariance and the intervals use
    standard_errors: dict[str, dict[str, Figure]]  # by kind: docs/inference.md lists them
    covariance: dict[str, dict[str, Figure]]
    intervals: dict[str, tuple[Figure, Figure]]  # 95%
    notes: dict[str, str]
    j_statistic: Figure = math.nan
    j_degrees: int = 0
    j_pvalue: Figure = math.nan
    sensitivity: dict[str, dict[str, Figure]] = field(default_factory=dict)  # d estimate / d target, by moment
    fixed_se: dict[str, float] = field(default_factory=dict)
    fixed_sensitivity: dict[str, dict[str, Figure]] = field(default_factory=dict)  # d estimate / d value under fixed
    profile_intervals: dict[str, tuple[Figure, Figure]] = field(default_factory=dict)  # 95%; NaN if an end is unknown
    caveat: str = ""  # what a reader of the standard errors must know
    degrees: dict[str, float] = field(default_factory=dict)  # of Student's t behind an interval; absent for the normal
    inverse_hessian: dict[str, dict[str, Figure]] = field(default_factory=dict)  # of the objective, as minimised
    fixed_covariance: dict[str, dict[str, float]] = field(default_factory=dict)  # empty if they are independent
    simulation: str = ""  # how its error is allowed for: by a ratio that was "given" or "assumed", or "redrawn"


@dataclass(frozen=True)
class Mode:
    """An optimum of the search, and the share of the posterior that lies nearest to it."""

    params: dict[str, Any]
    share: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each ``error`` is a Monte Carlo standard error."""

    draws: pd.DataFrame  # equally weighted, and each a point at which the model was called
    summary: pd.DataFrame  # a row for each parameter: mean, sd, 5%, 50% and 95%, and then "mean error" and so on
    log_marginal: float
    log_marginal_error: float
    reliable: bool
    message: str  # why; or what to do
    effective_draws: float
    modes: list[Mode]
    failing_share: Figure  # of the prior, where the model fails or a constraint does not hold
    failing_share_error: float
    nfev: int
    seed: int


def plain(value: Any) -> Any:
    """``value`` in JSON's own types."""
    if isinstance(value, _NUMPY):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, _SIMPLE):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return getattr(value, "__name__", type(value).__name__)
