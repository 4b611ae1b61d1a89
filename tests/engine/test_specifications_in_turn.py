"""What becomes of each specification, with the bare engine in place of a tracked run."""

import pytest

import talweg
from talweg.config import load_config
from talweg.runs.session import Session
from talweg.specifications import Specifications


class Bare(Session):
    saved = None

    def conclude(self):
        self.trial()
        self.search()
        self.saved = self.result()
        self.stopped = self.saved.stopped
        self.raise_if_down(self.saved)


def outcomes(tmp_path, *objectives, halted=lambda: "", runs=None):
    tables = {f"s{place}": {"objective": objective} for place, objective in enumerate(objectives)}
    config = load_config(None, {"objective": bowl, "parameters": {"a": (0, 1), "b": (0, 1)}, "specifications": tables})
    specifications, runs = Specifications(config, tmp_path), [] if runs is None else runs
    specifications.run(lambda config: runs.append(Bare(config.problem)) or runs[-1], halted, lambda note: None)
    return specifications, [(o.stopped, bool(o.result), bool(o.error)) for o in specifications.outcomes.values()]


def bowl(a, b):
    return (a - 0.3) ** 2 + (b - 0.6) ** 2


def after(count, act):
    calls = []

    def objective(a, b):
        calls.append(a)
        return act() if len(calls) > count else bowl(a, b)

    return objective


@pytest.mark.parametrize("share", [0.2, 0.5, 0.7])
def test_a_model_that_dies_at_any_time_is_a_failure(tmp_path, share):
    calls = share * talweg.minimize(bowl, {"a": (0, 1), "b": (0, 1)}).nfev
    specifications, found = outcomes(tmp_path, after(calls, lambda: 1 / 0), bowl)
    assert found == [("outage", True, True), ("confirmed", True, False)]
    assert isinstance(specifications.failure(tmp_path), talweg.RunError)


@pytest.mark.parametrize("reason", ["max_time", "interrupted"])
@pytest.mark.parametrize("calls", [0, 8])
def test_those_that_are_cut_short_or_never_begin_are_no_failures(tmp_path, reason, calls):
    runs = []

    def stop():
        runs[-1].stopper.reason = reason
        raise ValueError

    def halted():
        return runs[-1].stopper.reason if runs else ""

    specifications, found = outcomes(tmp_path, after(calls, stop), bowl, halted=halted, runs=runs)
    assert found == [(reason, calls > 0, False), (reason, False, False)]
    assert (specifications.cut_short, specifications.failure(tmp_path), len(runs)) == (reason, None, 1)
