"""What a run looks like in MLflow: its parameters, its curves and its final figures."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from talweg.calls.ledger import Ledger
from talweg.calls.stopping import INTERRUPTED
from talweg.problem import Problem
from talweg.records import plain
from talweg.reporting import notes, posterior, uncertainty
from talweg.reporting.entries import Entry, entries
from talweg.results.result import Result
from talweg.versions import versions

MAX_TEXT = 5000  # characters of a parameter or a tag
_MOST_TARGETS = 100  # that are each a parameter
_POINTS = 40  # of one curve, for each stretch of calls
_STATISTICS = {"mean": "mean", "sd": "sd", "5%": "q05", "50%": "q50", "95%": "q95"}  # no key may hold a %


class Point(NamedTuple):
    key: str
    value: float
    step: int


def safe_keys(names: Iterable[str]) -> dict[str, str]:
    """A key for each name that MLflow accepts; no two are alike, even where a database ignores case."""
    wanted = {
        name: re.sub(r"[^\w.\- ]", "_", re.sub(r"(\[[\d,]+)]$", r"\1", name))[:200].strip() or "_" for name in names
    }
    keys: dict[str, str] = {}
    taken = set()
    for name in sorted(wanted, key=lambda name: wanted[name] != name):  # a name that is valid keeps its key
        options = itertools.chain([wanted[name]], (f"{wanted[name]}_{number}" for number in itertools.count(2)))
        keys[name] = next(key for key in options if key.casefold() not in taken)
        taken.add(keys[name].casefold())
    return keys


def parameters(problem: Problem) -> dict[str, str]:
    """The settings, the bounds, the model's hash and the versions, each table key by key."""
    described: dict[str, Any] = problem.describe()
    described |= {"model_hash": problem.model_hash, "workers": problem.settings.workers}
    if len(described.get("targets") or ()) > _MOST_TARGETS:
        described["targets"] = f"{len(described['targets']):,} targets; see targets.json"
    described |= {"parameter": problem.parameters.describe(), "version": versions()}
    flat: dict[str, str] = {}
    for name, value in described.items():
        if isinstance(value, Mapping) and name != "previous":
            flat |= {f"{name}.{key}": _text(value[inner]) for inner, key in safe_keys(value).items()}
        else:
            flat[name] = _text(value)
    return flat


def documents(problem: Problem) -> dict[str, Any]:
    """What is too long for a parameter or was renamed, by the name of its file."""
    described, keys = plain(problem.describe()), safe_keys(problem.parameters.names)
    found = {"metric_keys.json": keys} if any(name != key for name, key in keys.items()) else {}
    if described.get("targets"):
        found["targets.json"] = {key: described.get(key) for key in ("targets", "weights", "simulation_ratio")}
    return found


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False))[:MAX_TEXT]


def figures(result: Result) -> dict[str, float]:
    """The columns by which runs are sorted. A check is 1 if it passed and 0 if not."""
    found = {"value": result.fun, "nfev": result.nfev, "nfailed": result.nfailed, "optima": len(result.optima)}
    found |= {"reused": result.reused, "best": result.fun}  # a noisy model's lowest answer is not its result
    for key, entry in _by_key(result).items():
        if isinstance(entry.value, int | float):
            found |= {f"estimate.{key}": entry.value, f"se.{key}": entry.se}
    if (test := notes.inference_of(result)).j_degrees:
        found |= {"j_statistic": test.j_statistic, "j_degrees": test.j_degrees, "j_pvalue": test.j_pvalue}
    for check in result.checks:
        found |= {f"check.{check.name}": check.passed, f"figure.{check.name}": check.figure}
    found |= {f"posterior.{key}": value for key, value in _of_posterior(result).items()}
    return {key: float(value) for key, value in found.items()}


def _by_key(result: Result) -> dict[str, Entry]:
    by_name = {entry.name: entry for entry in entries(result)}
    return {key: by_name[name] for name, key in safe_keys(by_name).items()}


def _of_posterior(result: Result) -> dict[str, float]:
    if not (sampled := result.posterior):
        return {}
    whole = ("log_marginal", "log_marginal_error", "reliable", "effective_draws", "failing_share", "nfev")
    found, keys = {name: getattr(sampled, name) for name in whole}, safe_keys(entry.name for entry in entries(result))
    found |= {f"mode_share.{rank}": mode.share for rank, mode in enumerate(sampled.modes, 1)}
    for column, statistic in _STATISTICS.items():
        found |= {f"{statistic}.{keys[str(name)]}": value for name, value in sampled.summary[column].items()}
    return found


def on_priors(result: Result) -> str:
    """For the run's description."""
    return notes.paragraph(
        notes.posterior_mode(result), posterior.verdict(result.posterior) if result.posterior else ""
    )


def tags(result: Result) -> dict[str, str]:
    """The verdict, the kind of standard errors, and the estimates that are not numbers."""
    others = {key: entry.value for key, entry in _by_key(result).items() if not isinstance(entry.value, int | float)}
    found = {f"estimate.{key}": _text(value) for key, value in others.items()}
    if kind := uncertainty.kind(result):
        found["se_kind"] = kind
    if notes.has_priors(result):
        found["estimate_kind"] = "posterior mode"
    if result.posterior:
        found["posterior"] = posterior.reliability(result.posterior)
    return found | {"verdict": result.verdict, "stopped": result.stopped}


def ending(result: Result) -> tuple[str, str]:
    """A word and a sentence on how a run ended."""
    return (INTERRUPTED, resumable(result)) if result.stopped == INTERRUPTED else (result.verdict, result.message)


def resumable(result: Result) -> str:
    return f"Stopped after {result.nfev:,} calls, which are saved; the next run resumes."


class Curves:
    """The best value against calls: ``best`` of all answers, and ``best.<stage>`` of a stage's own.

    The reused answers stand at step 0. It reads the ledger from another thread than the search's.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._sign, self._read = ledger, ledger.sign, 0
        self._best: dict[str, int] = {}  # each curve's entry, whose score changes with the weights of GMM's steps

    def _lowest(self, key: str) -> float:
        return self._ledger.scores[self._best.get(key, 0)]  # entry 0 is no call, and scores infinity

    def new_points(self) -> Iterator[Point]:
        """Some of the improvements since the last look, and where each curve now ends."""
        first, stop = self._read + 1, len(self._ledger.scores)
        self._read = stop - 1
        if first == 1:
            self._best["best"] = int(np.argmin(self._ledger.scores[: self._ledger.reused + 1]))
            if self._lowest("best") < self._ledger.barrier:
                yield Point("best", self._sign * self._lowest("best"), 0)
        for begins, ends, stage in self._ledger.spans():
            begins = max(begins, first)
            scores = np.array(self._ledger.scores[begins : min(ends, stop)])  # a view would stop the ledger growing
            for key in ("best", f"best.{stage}") if scores.size else ():
                lowest = np.minimum.accumulate(np.r_[self._lowest(key), scores])
                drops = np.flatnonzero(lowest[1:] < lowest[:-1])
                if drops.size:
                    self._best[key] = begins + int(drops[-1])
                for i in sorted({*drops[:: 1 + drops.size // _POINTS].tolist(), scores.size - 1}):
                    if lowest[i + 1] < self._ledger.barrier:
                        yield Point(key, self._sign * float(lowest[i + 1]), begins + i - self._ledger.reused)
