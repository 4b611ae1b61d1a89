"""How a budget is cut into rounds, and when they stop."""

from __future__ import annotations

import functools
from collections.abc import Callable

from talweg.analysis.verdict.examiner import Examiner
from talweg.search.archive import Archive
from talweg.search.default.planner import Planner
from talweg.search.default.work import lanes_for
from talweg.search.textbook import Textbook

FIRST_ROUND = 20  # calls a parameter, for each local search that runs side by side
GROWTH = 1.5

Step = Callable[[str, int, Callable[[], None]], None]  # runs (stage, round, work)


class Rounds:
    """Each round is followed by the checks that its result calls for."""

    def __init__(self, archive: Archive, examiner: Examiner) -> None:
        self._archive, self._examiner = archive, examiner
        problem, settings = archive.problem, archive.problem.settings
        scan = problem.choices["scan"]
        textbook = settings.rounds == 1 or scan.skipped or scan.stage is not None
        self._count = settings.rounds or (1 if textbook else None)
        self._planner = Textbook(archive) if textbook else Planner(archive)
        archive.open_ended = not textbook
        self.number = 0

    def spend(self, step: Step) -> str:
        """Run rounds within the archive's budget, and then the final checks. Returns why they stopped."""
        reason = self._search(step) if self._archive.dim else "finished"
        step("check", self.number, functools.partial(self._examiner.examine, final=True))
        return reason

    def _search(self, step: Step) -> str:
        archive, examiner, done = self._archive, self._examiner, 0
        while done != self._count:
            if archive.problem.settings.stops_early and examiner.agreement().settled:
                return "confirmed"
            left = archive.left - examiner.reserve()
            if left <= 0:
                return "budget"
            self.number, done, before = self.number + 1, done + 1, archive.left
            for stage, work in self._planner.round(self._size(left, done)):
                if not archive.problem.choices[stage].skipped:
                    step(stage, self.number, work)
            if self._count != done and examiner.is_due():
                step("check", self.number, examiner.examine)
            if archive.left == before:
                break
        return "finished"

    def _size(self, left: int, done: int) -> int:
        if self._count:
            return round(left / sum(GROWTH**later for later in range(self._count - done + 1)))
        dim = self._archive.dim
        size = int(FIRST_ROUND * dim * max(2, lanes_for(self._archive.width, dim)) * GROWTH ** (self.number - 1))
        return left if left < 1.6 * size else size
