"""What a run takes over from stored searches: its own, if they cannot be retraced, or those of another question.

A search counts for a new question only as far as its path, rescored, still descends within the new limits. Where it
stops doing so it becomes a *lead*, which is polished unless it is plainly in a known basin. A part of the space that
the earlier question did not cover is owed starts of its own.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Mask
from talweg.calls.lanes import Job, Track, dealt
from talweg.calls.ledger import NO_CALL
from talweg.calls.store import Records, Stored
from talweg.errors import InputError
from talweg.search.basins import Basins
from talweg.search.candidates import EACH_POINT, Start
from talweg.search.context import Context, given
from talweg.search.evidence import TRACK, Examination
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.rules import RULES
from talweg.space.parameters import Parameters
from talweg.space.space import Space
from talweg.stages.base import Search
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
        self._ongoing: dict[Job, list[Track]] = {}  # each with the other leads that stood at its start
        self._source: _Source | None = None
        self._one_valley: tuple[Space, int] | None = None  # a space in which every search led to this entry
        self._rescored = False  # the leads of another question may end lower than all that is known

    @property
    def pending(self) -> bool:
        return bool(self._source or self._leads or self._ongoing)

    def adopt(self, records: Records) -> None:
        """Take over the run's own evidence. A line of descent that was cut short becomes a lead."""
        context, evidence = self._context, self._context.evidence
        tracks = [(track, counts) for track, counts in evidence.tracks_in(records) if context.value(track) < math.inf]
        evidence.count([track for track, counts in tracks if counts and track.done])
        evidence.restore_findings(records)
        evidence.owed = list(records.get("owed", {}).get("origins", ()))
        context.candidates.use([track.start for track, _ in tracks])
        finished = {end.origin for end in evidence.ends}
        open_ones = sorted((track for track, _ in tracks if track.origin not in finished), key=context.value)
        self._leads = list({track.origin: track for track in reversed(open_ones) if track.origin}.values())
        if tracks and all(end.best != context.best.entry for end in (*evidence.ends, *self._leads)):
            self._leads.append(Track(start=context.best.entry, best=context.best.entry))

    def choose(self, earlier: list[Stored]) -> None:
        """Inherit from the run that covers most of the space; among equals, the last with the same objective."""
        context = self._context
        earlier = [stored for stored in earlier if any(name.startswith(TRACK) for name in stored.evidence)]
        if not (earlier and context.dim) or context.problem.choices["polish"].skipped:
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

    def follow(self, share: int) -> None:
        """Polish the leads, best first, a few at a time: the optima that these find may draw the others."""
        context = self._context
        limit = context.spent + share
        if self._source:
            self._take_over(self._source, share)
        unchecked = not any(end.done for end in context.evidence.ends)
        lanes = 1
        while self.pending and (left := limit - context.spent) > 0:
            if context.stops_early and not self._rescored and Agreement(context).settled:
                break
            basins = Basins(context)
            for lead in self._leads:
                if lead.origin and (bottom := basins.drawing(lead.best)):
                    self._join([lead], bottom, converged=True)
            self._leads = sorted((lead for lead in self._leads if not lead.done), key=context.value)
            while self._leads and len(self._ongoing) < lanes:
                lead = self._leads.pop(0)
                led = lead.best != lead.start or not lead.origin
                job = self._polisher.maker(left, RULES.lead_radius if led else RULES.first_radius, led=led)(
                    Start(lead.best, lead.origin)
                )
                job.start, job.path = lead.start or lead.best, [*lead.path, lead.best]
                if self._one_valley:
                    job.search = self._until_inside(job, job.search, *self._one_valley)
                self._ongoing[job] = [other for other in self._leads if other.best == lead.best]
                self._leads = [other for other in self._leads if other.best != lead.best]
            context.run("polish", dealt(list(self._ongoing), left, lanes))
            for job in [job for job in self._ongoing if job.done]:
                self._join(self._ongoing.pop(job), job.best, converged=job.converged)
            lanes = context.width
            self._polisher.finish(limit - context.spent)
            if unchecked and context.unit and context.stops_early:  # the checks show the basin that may draw the others
                break

    def _until_inside(self, job: Job, search: Search, space: Space, bottom: int) -> Search:
        """A start in the new part of the space has nothing more to show once it has descended into the old one."""
        ledger, values = self._context.ledger, None
        try:
            while ledger.scores[job.best] < ledger.scores[bottom] or not _within(space, ledger.rows([job.best]))[0]:
                values = yield search.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        finally:
            search.close()
        job.best, job.joined = bottom, True
        return True

    def _join(self, leads: list[Track], end: int, *, converged: bool) -> None:
        for lead in leads:
            lead.best, lead.done, lead.converged, lead.joined = end, True, converged, True
        self._context.evidence.count(leads)

    def _take_over(self, source: _Source, share: int) -> None:
        context, evidence = self._context, self._context.evidence
        owed = math.ceil(RULES.least_starts * source.share)
        sample = given(source.unseen[: math.ceil(1.5 * owed)], EACH_POINT)
        context.spend("scan", [sample], share, 1)
        if not sample.done:
            return
        self._source, self._rescored = None, True
        entries = sorted(
            map(context.ledger.find, source.unseen[: len(sample.answer)]), key=context.ledger.scores.__getitem__
        )
        starts = [context.candidates.at(entry) for entry in entries[:owed] if context.ledger.scores[entry] < math.inf]
        self._leads = [Track(name=f"owed {origin}", origin=origin, start=entry, best=entry) for entry, origin in starts]
        evidence.owed = [origin for _, origin in starts if origin]
        evidence.note(self._leads, "scan")
        context.candidates.use([entry for entry, _ in starts])

        tracks = [track for track, counts in evidence.tracks_in(source.stored.evidence) if counts]
        for track in tracks:  # one that began outside today's limits counts from where it entered them
            inside = list(itertools.dropwhile(lambda entry: not entry, [track.start, *track.path, track.best]))
            track.start, track.path = next(iter(inside), NO_CALL), inside[1:-1]
        tracks = [track for track in tracks if track.done and context.ledger.scores[track.start] < math.inf]
        # The earlier starts stand only for their own share of today's space. The best one stays, as an optimum.
        keep = math.ceil(len(tracks) * (1 - source.share))
        best = min(tracks, key=context.value, default=None)
        for place, track in enumerate(tracks):
            if place < keep or track is best:
                track.name, track.origin = f"inherited {place}", track.origin if place < keep else None
                self._rescore(track, source)
        context.candidates.use([track.start for track in tracks])
        if evidence.ends:  # among kinks the best point may be a call of the checks, next to an end
            evidence.restore_findings(source.stored.evidence)
            agreement = Agreement(context)
            if (ends := agreement.basins[0].ends) and len(agreement.basins) == 1 and len(self._leads) == len(starts):
                proved = agreement.hits >= RULES.least_hits and not agreement.flat
                self._one_valley = (source.space, ends[0].best) if proved else None
            if ends:
                return
            evidence.examination, evidence.estimate = Examination(), {}
        if all(lead.best != context.best.entry for lead in self._leads):
            self._leads.append(Track(start=context.best.entry, best=context.best.entry))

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
            if same or (source.same_objective and not touched):
                context.evidence.count([track])
                return
        # Without a path there is nothing to show that its start leads here.
        origin = track.origin if track.start != track.best else None
        lead = dataclasses.replace(track, origin=origin, path=steps[1:], best=steps[-1], done=False, converged=False)
        if origin or all(other.best != lead.best for other in self._leads):
            self._leads.append(lead)
            context.evidence.note([lead], "scan")


def _within(space: Space, rows: Array) -> Mask:
    return np.asarray(((rows >= space.lower) & (rows <= space.upper)).all(axis=1) & space.allows(rows))
