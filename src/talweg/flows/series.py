"""The runs of a schedule: each has a folder named by its start, and begins from what the last one found."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
from pathlib import Path
from typing import Any

from talweg.calls import journal
from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME, OUTAGE
from talweg.config import Config
from talweg.errors import InputError, RunError
from talweg.results import folder
from talweg.results.result import Result

_STAMP = re.compile(r"\d{8}T\d{6}Z(-\d+)?")
_TO_RESUME = (INTERRUPTED, OUT_OF_TIME, "unfinished")


def continue_series(config: Config) -> None:
    """Give the config a new folder, or that of the last run if it was cut short."""
    home = config.folder
    outs = sorted((path for path in home.glob("*") if _STAMP.fullmatch(path.name)), key=lambda path: path.name)
    if outs and _was_cut_short(outs[-1], config):
        out = outs.pop()
    else:
        stamp = f"{datetime.datetime.now(datetime.UTC):%Y%m%dT%H%M%SZ}"
        names = itertools.chain([stamp], (f"{stamp}-{number}" for number in itertools.count(1)))
        out = next(home / name for name in names if not (home / name).exists())
    config.amend(out=out, previous=None)
    for earlier in reversed(outs):
        if last := _ended(earlier):
            previous = {name: value for name, value in last.params.items() if _fits(config, name, value)}
            reuse = [earlier] if (earlier / journal.NAME).exists() else []
            config.amend(previous=previous or None, reuse=[*config.problem.settings.reuse, *reuse])
            break


def _was_cut_short(out: Path, config: Config) -> bool:
    """A specification that failed has ended: the next run must not wait for it."""
    try:
        with folder.locked(out):
            if not (result := _ended(out)):
                return (out / journal.NAME).exists()
            if config.posterior and (result.posterior.nfev if result.posterior else 0) < config.posterior[0]:
                return True
            return any(outcome.stopped in _TO_RESUME for outcome in result._specifications.values())
    except RunError:  # it is still going on
        return False


def _ended(out: Path) -> Result | None:
    """The result of a run that ended by itself."""
    with contextlib.suppress(InputError):
        if (result := folder.load(out)).stopped not in (*_TO_RESUME, OUTAGE):
            return result
    return None


def _fits(config: Config, name: str, value: Any) -> bool:
    """Whether today's parameters can take the value."""
    try:
        config.problem.parameters.row({name: value}, "previous")
    except InputError:
        return False
    return True
