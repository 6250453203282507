"""Answers to the page's questions, each begun from the last, and the latest ones kept."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

import epiplan as ep
from epiplan.web.answers import Answer
from epiplan.web.questions import Offer, Question, leaves_a_choice
from epiplan.web.remedies import remedy, suspects
from epiplan.web.sliders import Slider, sliders_of
from epiplan.web.views import answer_view, draft_view, plan_columns, verified_view
from epiplan.web.worker import Job

_MOST_KEPT = 48  # answers; each holds its tables
_PROGRESS_SECONDS = 0.2  # between two messages


class Session:
    """All but `numbered` and `offer` is for the worker's thread."""

    def __init__(self, problem: ep.Problem) -> None:
        self.offer = Offer(problem, sliders_of(problem))
        self._kept: dict[Question, Answer] = {}  # the least recently used first
        self._numbers = itertools.count(1)
        self._start: ep.Result | None = None  # the latest optimum

    def numbered(self, number: int) -> Answer | None:
        return next((x for x in list(self._kept.values()) if x.number == number), None)

    def answer(self, question: Question, job: Job) -> None:
        if question == question.for_the_best:
            best = self._answer(question, job, with_drafts=True)
            job.emit(answer=answer_view(self.offer, best))
            if best.result.status == "infeasible":
                self._send_remedies(best, job)
            return
        tried = self._answer(question, job)
        if question.for_the_best not in self._kept:
            job.emit(answer=answer_view(self.offer, tried))
        best = self._answer(question.for_the_best, job)
        job.emit(answer=answer_view(self.offer, tried, best))

    def _answer(self, question: Question, job: Job, *, with_drafts: bool = False) -> Answer:
        if not (found := self._kept.get(question)):
            problem, option = self.offer.problem_for(question)
            if option:
                decided = self._decided(problem, question, job)
                result = ep.simulate(decided, option, progress=_progress(job))
            elif leaves_a_choice(problem):
                result = self._optimum(problem, question, job, with_drafts)
            else:
                result = ep.simulate(problem, progress=_progress(job))
            found = Answer(next(self._numbers), question, problem, result)
            self.offer.columns = self.offer.columns or plan_columns(result)
        others = [(k, x) for k, x in self._kept.items() if k != question]
        self._kept = dict([*others[1 - _MOST_KEPT :], (question, found)])
        if found.result.status == "optimal":
            self._start = found.result
        return found

    def _decided(self, problem: ep.Problem, question: Question, job: Job) -> ep.Problem:
        """What a plan or an option leaves to be decided is as in the best plan."""
        if not any(x.is_open for x in problem.decisions.values()):
            return problem
        best = self._answer(question.for_the_best, job).result
        return problem.decided(best.summary.get("decisions") or {})

    def _optimum(
        self, problem: ep.Problem, question: Question, job: Job, with_drafts: bool
    ) -> ep.Result:
        def send_draft(draft: Any) -> None:
            job.emit(draft=draft_view(draft))

        if with_drafts and hasattr(self._start, "policy"):
            self._send_last_rule(problem, question, job)
        try:
            result = ep.optimize(
                problem,
                start=self._start,
                progress=_progress(job),
                on_draft=send_draft if with_drafts else None,
                cancel=job.cancelled,
            )
        except ep.NoPlanError as error:
            return error.result
        if with_drafts and result.status == "optimal" and not problem.sections.get("policy"):
            job.emit(draft=verified_view(result))
        return result

    def _send_last_rule(self, problem: ep.Problem, question: Question, job: Job) -> None:
        """A new rule takes long to find, and what the last one would do is quick to measure."""
        plain = problem.set(options=None) if self.offer.options else problem
        try:
            result = ep.simulate(plain, self._start, progress=_progress(job))
        except ep.InputError:
            return  # the last rule does not fit this setting
        job.emit(meanwhile=answer_view(self.offer, Answer(0, question, problem, result)))

    def _send_remedies(self, infeasible: Answer, job: Job) -> None:
        question, sliders = infeasible.question, self.offer.sliders

        def tried(slider: Slider, value: float) -> ep.Result | None:
            try:
                result = self._answer(question.with_value(slider, value), job).result
            except ep.InputError:
                return None
            return result if result.status == "optimal" else None

        for slider in suspects(sliders, infeasible.result.summary["diagnosis"]):
            now = dict(question.values).get(slider, slider.value)
            value = remedy(slider, now, lambda x, s=slider: bool(tried(s, x)))  # type: ignore[misc]
            if value is not None and (result := tried(slider, value)):
                place = sliders.index(slider)
                job.emit(remedy={"slider": place, "value": value, "cost": result.objective})


def _progress(job: Job) -> Callable[[str], None]:
    last = 0.0

    def report(message: str) -> None:
        nonlocal last
        if job.cancelled.is_set() or time.monotonic() - last > _PROGRESS_SECONDS:
            last = time.monotonic()
            job.emit(progress=message)

    return report
