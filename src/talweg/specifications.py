"""Runs a config's specifications in turn: where, with whose answers, and what became of each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from talweg import files
from talweg.calls import journal
from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME, OUTAGE, Stopper
from talweg.config import Config
from talweg.errors import InputError, Interrupted, RunError
from talweg.objectives.identity import digest
from talweg.ownership import OwnFiles
from talweg.reporting.outcomes import Outcome
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs.past import Shared

CUT_SHORT = (INTERRUPTED, OUT_OF_TIME)


class Run(AbstractContextManager[object], Protocol):
    """``with run: run.conclude()`` searches and saves."""

    stopper: Stopper
    saved: Result | None
    stopped: str  # why what is saved ended, or why its posterior was cut short

    def conclude(self) -> None: ...


class Specifications:
    """``home`` is the baseline's folder. Each specification has an outcome from the start, so none can vanish."""

    def __init__(self, config: Config, home: Path) -> None:
        self._config, self._home = config, home
        self._folders = _folders(list(config.specifications))
        self.outcomes = {name: Outcome() for name in config.specifications}
        self._firsts = {config.problem.model_id: home}  # by model
        self._errors: list[InputError | RunError] = []

    def run(self, start: Callable[[Config], Run], halted: Callable[[], str], note: Callable[[str], None]) -> None:
        """One that fails does not keep the others from running. ``halted`` gives a reason to start no more."""
        for place, name in enumerate(self.outcomes, 1):
            if reason := INTERRUPTED if self.cut_short == INTERRUPTED else halted():
                self.outcomes[name] = Outcome(stopped=reason)
                continue
            note(f"Specification {place} of {len(self.outcomes)}: {name}")
            self.outcomes[name] = self._attempt(name, start(self._placed(name)))
            folder.save_specifications(self.outcomes, self._home)

    def _attempt(self, name: str, run: Run) -> Outcome:
        try:
            with run:
                run.conclude()
            if run.saved and run.saved.stopped == OUTAGE:
                raise RunError(run.saved.warnings[-1])
        except Interrupted:
            return Outcome(stopped=INTERRUPTED)
        except (InputError, RunError) as error:
            if run.stopper.reason == OUT_OF_TIME:
                return Outcome(stopped=OUT_OF_TIME)
            self._errors.append(type(error)(f"specification {name!r}: {error}"))
            return self._outcome(name, run, self._config.specifications[name].problem.disclosure.text(str(error)))
        return self._outcome(name, run, "")

    def _outcome(self, name: str, run: Run, error: str) -> Outcome:
        if run.saved is None:
            return Outcome(stopped="failed", error=error)
        stopped = INTERRUPTED if run.stopper.reason == INTERRUPTED else run.stopped
        report = OwnFiles(self._home / self._folders[name]).path(files.REPORT)
        return Outcome(run.saved, report.relative_to(self._home).as_posix(), stopped, error)

    @property
    def cut_short(self) -> str:
        """Why some did not run to their end, if it was for a signal or the clock."""
        reasons = {outcome.stopped for outcome in self.outcomes.values()}
        return next((reason for reason in CUT_SHORT if reason in reasons), "")

    def failure(self, shown_home: Path) -> InputError | RunError | None:
        """One error for all that failed, of the first one's kind."""
        if not self._errors or self.cut_short == INTERRUPTED:
            return None
        return type(self._errors[0])("\n".join([*map(str, self._errors), f"The other results are in {shown_home}."]))

    def _placed(self, name: str) -> Config:
        """It shares the answers of the first run of its model, or else is guided by the baseline."""
        config, out = self._config.specifications[name], self._home / self._folders[name]
        first = self._firsts.setdefault(config.problem.model_id, out)
        source = first if first != out and _has_run(first) else self._home
        config.amend(out=out, reuse=[*map(Shared, filter(_has_run, [source])), *config.problem.settings.reuse])
        return config


def _has_run(out: Path) -> bool:
    return (out / journal.NAME).exists()


def _folders(names: list[str]) -> dict[str, str]:
    """Names that a file system would take for one get a mark each."""
    plain = {name: f"{files.SPECIFICATIONS}/{files.folder_name(name)}" for name in names}
    folded = [path.casefold() for path in plain.values()]
    return {
        name: path if folded.count(path.casefold()) == 1 else f"{path}-{digest(name)[:6]}"
        for name, path in plain.items()
    }
