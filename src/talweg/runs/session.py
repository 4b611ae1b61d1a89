"""One run of a problem, from opening its folder to its result."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from talweg.calls import journal
from talweg.calls.caller import Caller, global_random_state, restore_global_random_state
from talweg.calls.evaluator import Evaluator, Strayed
from talweg.calls.history import stage_runs
from talweg.calls.journal import Journal, packed, unpacked
from talweg.calls.lanes import Job
from talweg.calls.pools import pool_for
from talweg.calls.stopping import INTERRUPTED, OUTAGE, OVERDRAWN, Stop, Stopper
from talweg.calls.store import Records, Stored
from talweg.calls.threads import limited
from talweg.errors import Interrupted, RunError
from talweg.files import REPORT
from talweg.kinds import check_answer
from talweg.ownership import OwnFiles
from talweg.problem import Problem
from talweg.records import StageRun, plain
from talweg.results import documents, folder
from talweg.results.result import Result
from talweg.runs import conclusion
from talweg.runs.past import Past
from talweg.runs.recorder import Plan, Recorder, run_record
from talweg.runs.steps import steps_of
from talweg.search.candidates import EACH_POINT
from talweg.search.context import Context
from talweg.search.inheritance import Inheritance
from talweg.search.loop import Loop
from talweg.search.optima import Agreement
from talweg.search.polisher import Polisher
from talweg.search.trial import require_a_value, try_out
from talweg.verdict.examiner import Examiner


class Status(NamedTuple):
    """A glance at a run, safe to take from another thread."""

    stage: str
    round: int
    calls: int
    failed: int
    best: float  # as the user sees it; NaN until a call succeeds
    expected: int | None = None  # the calls by which the run should stop by itself, if that can be told


class Step(NamedTuple):
    """One stage of one round. ``work`` must be called once, on the session's thread, before the next is taken."""

    stage: str
    round: int
    work: Callable[[], StageRun | None]


class Session:
    """``with Session(problem) as session``: then ``trial()``, ``search()``, and ``finish()`` or ``result()``.

    Once the run is stopped by a signal or the clock, the remaining steps do nothing, and the result
    is the best so far. ``notify`` gets notes for the user, such as that the run is resumed.
    Without ``verify``, stored answers are trusted unchecked. If ``apart``, even one worker is a process of its own.
    """

    def __init__(
        self,
        problem: Problem,
        notify: Callable[[str], None] = lambda note: None,
        *,
        verify: bool = True,
        apart: bool = False,
    ):
        self.problem, self._notify, self._verify = problem, notify, verify
        self.stopper, self._apart = Stopper(), apart
        self._ended, self._strayed = "finished", False
        self._recorder: Recorder | None = None
        self._steps, self._search = steps_of(problem), contextlib.ExitStack()  # which closes the search under way
        self._worked: list[Job] = []
        self._stage, self._calls, self._spent = "", 0, 0  # that is running; its own calls; all, after the last batch
        # Taken before any call, since a model may change the current folder, its data or its fixed arguments.
        self._out = problem.settings.out and problem.settings.out.absolute()
        self._facts = conclusion.Facts(problem)

    def __enter__(self) -> Self:
        problem, settings, out = self.problem, self.problem.settings, self._out
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.stopper.listening())
            stack.enter_context(self.stopper.within(settings.max_time))
            if out:
                stack.enter_context(folder.locked(out))
            caller = Caller(problem.objective, problem.disclosure, scalar=not problem.has_residuals)
            self._pool = pool = pool_for(caller, settings, self._notify, apart=self._apart)
            if pool:
                stack.callback(pool.close)
            else:
                caller.skip_idle_seeding()
            self.slots: int = getattr(pool, "slots", settings.workers) or 1  # calls that can run at once
            problem.widen(self.slots)
            stack.callback(restore_global_random_state, global_random_state())
            stack.enter_context(limited(settings.threads))  # as in a worker, so that sums round alike
            self.evaluator = evaluator = Evaluator(problem.space, caller, pool, self.stopper)
            try:
                self.past = past = Past(problem, out, evaluator.ask if self._verify else None, self._notify)
            except Stop:
                raise self._cut_short("the stored answers had been checked") from None
            self.ledger = evaluator.ledger = past.ledger
            goes_back = self._steps.resume(past)
            stored_width = past.own.run.get("settings", {}).get("width", problem.width)
            self._widened = problem.width > stored_width
            problem.widen(max(problem.width, stored_width))  # fewer workers retrace the same search
            self._facts.settings |= {"width": problem.width, "budget": problem.budget}
            self.resumed = evaluator.stored = len(self.ledger)  # calls that the journal held
            evaluator.draws, evaluator.holes, evaluator.budget = past.draws, past.own.damaged, problem.budget
            if out:
                evaluator.journal = stack.enter_context(contextlib.closing(Journal(out / journal.NAME)))
                self._recorder = Recorder(evaluator.journal, problem, past)
                evaluator.keep_inputs = self._recorder.keep_inputs
            stands = not goes_back and conclusion.stands(past.result, problem, self.ledger)
            self._final = past.result if stands else None
            stack.enter_context(self._search)
            self._resume(goes_back=goes_back)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    def release(self) -> None:
        """End the workers of a run that has its result."""
        if self._pool:
            self._pool.close()

    def _resume(self, *, goes_back: bool) -> None:
        """A replay goes through the earlier plans in turn, so a larger budget continues where the last one ended."""
        own, ledger, today = self.past.own, self.ledger, (self.problem.budget, self.problem.settings.stops_early)
        plans: list[Plan] = [(budget, early) for budget, early in own.run.get("plans", [today])]
        self._marker: int = own.run.get("adopted", 0)
        if len(ledger):
            self._notify(f"Resuming: {len(ledger):,} calls are answered from the journal")
        if ledger.reused:
            self._notify(f"Reusing {ledger.reused:,} answers of earlier runs")
        if goes_back:  # to the first step of GMM
            self._begin_anew(dict(own.evidence), reweighed=True)
        elif today[0] > len(ledger) and (today[0] < plans[-1][0] or self._widened):
            self._adopt()
        else:
            batches, records = own.adopted or (0, {})
            plans += [today] if today[0] > len(ledger) and plans[-1] != today else []
            marker = self._marker or own.calls(batches)
            self._begin(plans, own.calls(batches), marker, records, reweighed=marker == own.run.get("reweighed"))

    def _adopt(self) -> None:
        """Take over all stored calls and searches as they are, and go on from them."""
        assert self._recorder
        self._begin_anew(self._recorder.evidence)

    def _begin_anew(self, records: Records, *, reweighed: bool = False) -> None:
        marker = max(len(self.ledger), self._marker + 1)
        plan = self.problem.budget, self.problem.settings.stops_early
        if self._recorder and reweighed:
            self._recorder.reweigh(self.problem, marker)
        self._begin([plan], len(self.ledger), marker, records, reweighed=reweighed)

    def _next_step(self) -> bool:
        """Whether GMM has gone on to other weights."""
        with self.stopper.listening(), contextlib.suppress(Stop):
            if not self.stopper.reason and self._steps.advance(self.context):
                own = self.context.evidence.records() | {"stages": packed({"list": plain(self._stages)})}
                traces = self.context.traces
                self._begin_anew(self._recorder.evidence if self._recorder else own, reweighed=True)
                self.context.traces = traces
                return True
        return False

    def _begin(self, plans: list[Plan], adopted: int, marker: int, records: Records, *, reweighed: bool) -> None:
        """``records`` are those of the run's own searches so far; if ``reweighed``, under other weights."""
        problem, ledger = self.problem, self.ledger
        self._plans, self._marker, self._strayed = plans, marker, False
        self._search.close()
        ledger.unsettle()
        self.context = context = Context(problem, self.evaluator, adopted, marker)
        self._search.callback(context.close)
        context.budget, context.after_batch, context.after_polish = plans[0][0], self._after_batch, self._after_polish
        context.leads = self.past.leads
        self._take_in(adopted)
        stages = unpacked(records.get("stages", {})).get("list", ())
        self._stages = [StageRun(**documents.fields_of(StageRun, stage)) for stage in stages]
        self._stages = self._stages or list(stage_runs(ledger, self._facts.settings, adopted))
        context.round = 0 if problem.one_pass else max((stage.round for stage in self._stages), default=0)
        polisher = Polisher(context)
        inheritance, examiner = Inheritance(context, polisher), Examiner(context)
        if reweighed:
            inheritance.choose([Stored(run_record(problem, self.past.draws) | {"objective": None}, evidence=records)])
        elif records.keys() - {"stages"}:
            inheritance.adopt(records)
        else:
            inheritance.choose(self.past.forerunners)
        self.loop, self._examiner = Loop(context, polisher, inheritance, examiner), examiner
        if self._recorder:
            self._recorder.begin(plans, marker)

    def _take_in(self, adopted: int) -> None:
        """The reused answers and the adopted calls become candidates, as if the search had just made them."""
        ledger, candidates, scan = self.ledger, self.context.candidates, self.problem.choices["scan"].stage
        candidates.take_in(np.arange(1, ledger.reused + 1), None)
        origins = {"trial": EACH_POINT, "scan": "scan" if scan and not scan.independent else EACH_POINT}
        for first, stop, stage in ledger.spans():
            entries = ledger.settle_entries(np.arange(first, min(stop, ledger.reused + 1 + adopted)))
            candidates.take_in(entries, origins.get(stage), scanned=origins.get(stage) == "scan")
            if stage == "scan" and not scan:  # of the default search's scans, only the first is a sample
                origins.pop("scan", None)

    def status(self) -> Status:
        ledger = self.ledger
        best = self._shown(ledger.lowest)
        return Status(self.evaluator.stage, self.context.round, len(ledger), ledger.nfailed, best, self.loop.expected)

    def heading(self) -> str:
        """The stage, for a progress bar."""
        return f"round {self.context.round} {self.evaluator.stage}" if self.context.round else "trial and start-up"

    def _shown(self, score: float) -> float:
        """With the user's sign; NaN for a failure, or where a nonlinear constraint does not hold."""
        return self.ledger.sign * score if score < self.ledger.barrier else math.nan

    def trial(self, points: int = 4) -> None:
        while not (self._final or self.stopper.reason):
            self._work("trial", functools.partial(try_out, self.context, points))
            if not self._strayed:
                problem, answer = self.problem, self.ledger.answer(self.context.best.entry)
                check_answer(
                    problem.reading, problem.settings, problem.dependence, answer, problem.space.continuous.size
                )
                return
            self._adopt()

    def steps(self) -> Iterator[Step]:
        """The replay is the exact route while it holds. Once it strays, the search goes on from what is stored."""
        while not (self._final or self.stopper.reason):
            for stage, work in self._planned():
                yield Step(stage, self.context.round, functools.partial(self._work, stage, work))
                if self.stopper.reason or self._strayed:
                    break
            if self.stopper.reason or not (self._strayed or self.evaluator.unclaimed()):
                self._keep_evidence()
                if not self._next_step():
                    return
            else:
                self._adopt()
            self.trial()

    def _planned(self) -> Iterator[tuple[str, Callable[[], None]]]:
        for plan in self._plans:
            self.context.budget, self.context.stops_early = self._steps.share(self.context, plan)
            self._ended = yield from self.loop.stages()

    def search(self) -> None:
        for step in self.steps():
            step.work()

    def _work(self, stage: str, work: Callable[[], None]) -> StageRun | None:
        self._stage, self._worked, self._calls, self._spent = stage, [], 0, self.context.spent
        with self.stopper.listening(), contextlib.suppress(Stop):
            try:
                work()
            except Strayed:
                self._strayed = True
        summary = self._summary()
        self._stages += summary
        self._worked = []
        self._after_batch(())
        return next(iter(summary), None)

    def _summary(self) -> list[StageRun]:
        stage, context = self._stage, self.context
        if not self._worked or stage in ("trial", "check"):
            return []
        methods = " + ".join(dict.fromkeys(job.method for job in self._worked if job.method))
        fun = self._shown(min(map(context.value, self._worked)))
        return [StageRun(stage, methods, self._calls, fun, context.round)]

    @property
    def _recording(self) -> Recorder | None:
        """None while a replay lasts, since the journal then knows more than the search does."""
        return None if self._strayed or self.evaluator.unclaimed() or self.evaluator.outage else self._recorder

    def _after_polish(self, job: Job) -> None:
        if job.name and (recorder := self._recording):
            recorder.keep([self.context.evidence.record(job, counts=True)])

    def _after_batch(self, jobs: Sequence[Job]) -> None:
        if self.evaluator.stage == self._stage:
            self._worked += jobs
            self._calls += self.context.spent - self._spent
        self._spent = self.context.spent
        if len(self.ledger) > self.resumed:  # the end of a mere replay would store its passing states again
            self._keep_evidence()

    def _keep_evidence(self) -> None:
        if recorder := self._recording:
            recorder.keep(self.context.evidence.changes())
            if stages := [*self._stages, *self._summary()]:
                recorder.keep([("stages", packed({"list": plain(stages)}))])
            if len(self.ledger) > self.resumed:
                recorder.keep_inputs()

    def _cut_short(self, before: str) -> BaseException:
        if self.stopper.reason == INTERRUPTED:
            return Interrupted(f"interrupted before {before}")
        return RunError(f"max_time passed before {before}; allow more time")

    def result(self) -> Result:
        """The result as it stands. Raises if no call has succeeded."""
        if self._final:
            return self._final
        reason = self.stopper.reason
        if self.evaluator.unclaimed():  # the replay was cut short
            self._adopt()
        if self.context.lowest == math.inf and reason not in ("", OVERDRAWN):
            raise self._cut_short("any call had succeeded")
        require_a_value(self.context)
        result = conclusion.result_of(self.context, self._examiner, self._stages, reason or self._ended, self._facts)
        return conclusion.informed(result, self._steps.doubts(result), self.context, self.evaluator, self.past)

    def finish(self, result: Result | None = None) -> Result:
        """Save the result in the run folder, if there is one. Raises ``Interrupted`` after a signal."""
        result, out = result or self.result(), self.problem.settings.out
        if self._out and (result is not self._final or not OwnFiles(self._out).path(REPORT).exists()):
            folder.save(result, self._out)
        if result.stopped == INTERRUPTED:
            kept = f"the best so far is saved in {out}; the same call resumes" if out else "give out= to keep the calls"
            raise Interrupted(f"interrupted after {result.nfev:,} calls at {result.fun:.10g}; {kept}", result)
        self.raise_if_down(result)
        return result

    def raise_if_down(self, result: Result) -> None:
        """An outage is an error, unless the search was about to stop with its answer, and only checks are missing."""
        if result.stopped != OUTAGE or self._stage == "check":
            return
        agreement = Agreement(self.context)
        if not (agreement.confirmed or (self.context.stops_early and agreement.hits > 1)):
            kept = "Its answers are kept." if self._out else "Give out= to keep the answers of a run."
            raise RunError(f"{result.warnings[-1]} {kept}")
