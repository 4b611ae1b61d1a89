"""What a run takes over from stored searches: its own, if they cannot be retraced, or those of another question.

Each stored start goes on from its own calls, rescored: from the last point up to which its path still descends within
today's limits. Drawn starts stay evidence for their own share of today's space, and new ones are drawn in the rest.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Mask
from talweg.calls.lanes import Track
from talweg.calls.ledger import NO_CALL
from talweg.calls.store import Records, Stored
from talweg.errors import InputError
from talweg.local.constants import ACROSS_JUMPS, FAR
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context
from talweg.search.evidence import TRACK, Examination
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.space.parameters import Parameters
from talweg.space.space import Space
from talweg.stages.scan.samples import Halton

_TRIAL_POINTS = 400  # that measure how much of the space an earlier question covered


class _Source(NamedTuple):
    stored: Stored
    space: Space
    unseen: Array  # rows of today's space that lie outside its own
    share: float  # of today's space that they stand for
    same_objective: bool


class Inheritance:
    def __init__(self, context: Context, polisher: Polisher) -> None:
        self._context, self._polisher = context, polisher
        self._leads: list[Track] = []
        self._source: _Source | None = None

    @property
    def pending(self) -> bool:
        return bool(self._source or self._leads)

    def adopt(self, records: Records) -> None:
        """Take over the run's own evidence. Of each line of descent that was cut short, the best goes on."""
        context, evidence = self._context, self._context.evidence
        tracks = [(track, counts) for track, counts in evidence.tracks_in(records) if context.value(track) < math.inf]
        evidence.count([track for track, counts in tracks if counts and track.done])
        evidence.restore_findings(records)
        context.candidates.use([track.start for track, _ in tracks])
        finished = {end.origin for end in evidence.ends}
        open_ones = sorted((track for track, _ in tracks if track.origin not in finished), key=context.value)
        if context.polishes:
            self._leads = list({track.origin: track for track in reversed(open_ones) if track.origin}.values())

    def choose(self, earlier: list[Stored]) -> None:
        """Inherit from the run that covers most of the space; among equals, the last with the same objective."""
        context = self._context
        earlier = [stored for stored in earlier if any(name.startswith(TRACK) for name in stored.evidence)]
        if not (earlier and context.dim and context.polishes):
            return
        rows = context.space.from_cube(next(context.job(Halton(_TRIAL_POINTS), _TRIAL_POINTS).search))
        rows = rows[context.space.allows(rows)]
        sources = [source for stored in reversed(earlier) if (source := self._measured(stored, rows))]
        self._source = min(sources, key=lambda source: (source.share, not source.same_objective), default=None)

    def _measured(self, stored: Stored, rows: Array) -> _Source | None:
        problem, run = self._context.problem, stored.run
        try:
            parameters = Parameters({name: run["parameters"][name] for name in problem.parameters.arguments})
            space = Space(parameters, run["settings"]["constraints"], problem.settings.fixed)
        except (InputError, KeyError):
            return None
        inside = _within(space, rows) & (run.get("feasible") in (None, problem.identity["feasible"]))
        share = 1 - inside.mean() if inside.size else 1.0
        return _Source(stored, space, rows[~inside], share, run.get("objective") == problem.identity["objective"])

    def take_over(self, share: int) -> None:
        """Queue the searches that must go on, best first: the optima that these find may end the others."""
        if self._source and not self._inherit(self._source, share):
            return
        for place, lead in enumerate(sorted(self._leads, key=self._context.value)):
            radius, alone = FAR if place else ACROSS_JUMPS, lead.best == lead.start
            job = self._polisher.add(Start(lead.best, lead.origin), radius, drawn=lead.drawn, alone=alone)
            job.start, job.path = lead.start or lead.best, [*lead.path, lead.best]
        self._source, self._leads = None, []

    def _inherit(self, source: _Source, share: int) -> bool:
        """Whether ``share`` was enough for the starts in the new part of the space."""
        context, evidence, scores = self._context, self._context.evidence, self._context.ledger.scores
        tracks = [track for track, counts in evidence.tracks_in(source.stored.evidence) if counts]
        for track in tracks:  # one that began outside today's limits counts from where it entered them
            inside = list(itertools.dropwhile(lambda entry: not entry, [track.start, *track.path, track.best]))
            track.start, track.path = next(iter(inside), NO_CALL), inside[1:-1]
        tracks = sorted((track for track in tracks if scores[track.start] < math.inf), key=lambda track: track.drawn)
        drawn = [track for track in tracks if track.drawn]
        # The new starts come first, so that none of the old counts without them.
        rows = source.unseen[: math.ceil(len(drawn) * source.share)]
        if share < len(rows):
            return False
        entries = context.working("polish", rows, EACH_POINT, share)
        self._leads = [Track(origin=context.candidates.at(entry).origin, start=entry, best=entry) for entry in entries]
        drawn = drawn[: len(drawn) - len(rows)]
        for rank, track in enumerate([*self._leads, *drawn], 1):
            track.drawn = rank
        best = min(tracks, key=context.value, default=None)
        for place, track in enumerate(tracks):
            if track in drawn or track is best:
                track.name, track.drawn = f"inherited {place}", track.drawn * (track in drawn)
                self._rescore(track, source)
        context.candidates.use([track.start for track in tracks])
        evidence.restore_findings(source.stored.evidence)
        self._polisher.was_rough = evidence.roughness > 0
        # Among kinks the best point may be a call of the checks, next to an end.
        if not (evidence.ends and Agreement(context).basins[0].ends):
            evidence.examination, evidence.estimate = Examination(), {}
        return True

    def _rescore(self, track: Track, source: _Source) -> None:
        """An end still is one if the objective is the same, and no limit of either question touches its path."""
        context, scores = self._context, self._context.ledger.scores
        steps = [track.start]
        for entry in (*track.path, track.best):
            if scores[entry] > scores[steps[-1]]:
                break
            steps.append(entry)
        else:
            row, limits = context.ledger.row(track.best), (source.space, context.space)
            touched = source.stored.run.get("feasible") or any(s.edges(row) or s.binding(row) for s in limits)
            same = source.stored.run.get("question") == context.problem.identity["question"]
            if track.done and source.same_objective and (same or not touched):
                context.evidence.count([track])
                return
        track.path, track.best = steps[1:], steps[-1]
        self._leads.append(track)


def _within(space: Space, rows: Array) -> Mask:
    return np.asarray(((rows >= space.lower) & (rows <= space.upper)).all(axis=1) & space.allows(rows))
