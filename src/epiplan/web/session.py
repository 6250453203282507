"""A session answers the page's questions, starting each search from the last optimum."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import epiplan as ep
from epiplan.expressions import listed
from epiplan.model import build_model
from epiplan.outcomes.findings import plan_table
from epiplan.outcomes.verdict import Status
from epiplan.problem import Element
from epiplan.results.result import Draft
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan
from epiplan.web import views
from epiplan.web.questions import Offer, PageRequest, Question, advice_for, leaves_a_choice
from epiplan.web.sliders import Slider, SliderKind, remedy, suspects
from epiplan.web.views import Answer
from epiplan.web.worker import PageJob

_MOST_KEPT = 48  # Each kept answer is shown again at once, but holds its tables in memory.
_MOST_PINNED = 24  # This many more are kept, which is six pins for each of four tabs.
_PROGRESS_SECONDS = 0.2  # Messages that came more often could not be read.
_FLOW_SAMPLES = 64  # The flows' signs are checked in this many epidemics, which costs little.
_ROUNDING = 1e-6  # A flow that is this share of its largest size below zero is only rounded.


class Session:
    """A Session keeps the latest answers. Only the worker's thread may call `answer`."""

    def __init__(self, problem: ep.Problem) -> None:
        self.offer = Offer(problem)
        self._kept: dict[Question, Answer] = {}  # The least recently used comes first.
        self._pinned: list[Answer] = []
        self._start: ep.Result | None = None  # This is the latest optimum.

    def find(self, token: str, *, pins: bool = False) -> Answer | None:
        """Return the answer with this token, if it is kept. With `pins`, keep it for longer."""
        found = next((x for x in [*self._kept.values(), *self._pinned] if x.token == token), None)
        if found and pins:
            self._pinned = [*(x for x in self._pinned if x is not found), found][-_MOST_PINNED:]
        return found

    def answer(self, request: PageRequest, job: PageJob) -> None:
        """Send the events that answer a request."""
        question = request.question
        view = partial(views.answer_view, self.offer, width=request.width)
        if question != question.for_the_best:
            tried = self._answer(question, job)
            if question.for_the_best not in self._kept:
                job.emit(answer=view(tried))
            job.emit(answer=view(tried, best=self._answer(question.for_the_best, job)))
            return
        best = self._answer(question, job, view)
        job.emit(answer=view(best))
        if request.reports.strip() and best.signals:
            try:
                advice = advice_for(best.result.policy, best.signals, request.reports)
                job.emit(advice=views.advice_view(best, advice))
            except ep.InputError as error:
                job.emit(advice=views.refusal_view(error))
        if diagnosis := best.run.outcome.diagnosis:
            self._send_remedies(best, suspects(self.offer.sliders, diagnosis), job)

    def _answer(
        self, question: Question, job: PageJob, view: Callable[[Answer], views.View] | None = None
    ) -> Answer:
        """Return a kept answer or a new one. With `view`, the page is sent drafts meanwhile."""
        if found := self._kept.get(question):
            return self._keep(found)
        problem, option = self.offer.problem_for(question)
        if any(slider.kind is SliderKind.PARAMETER for slider, _ in question.values):
            self._refuse_backward_flows(problem)
        if question.stressed:
            usual = self._answer(Question(question.values), job)
            if usual.run.outcome.stress:
                stresses = usual.result.stressed.sections["scenarios"]
                own = problem.sections.get("scenarios", {})
                problem = problem.set({"scenarios": {**stresses, **own}})
        progress = _progress(job)
        if option:
            result = ep.simulate(self._decided(problem, question, job), option, progress=progress)
        elif not leaves_a_choice(problem):
            result = ep.simulate(problem, _only_plan(problem), progress=progress)
        else:
            if view and (last := self._with_last_rule(problem, job)):
                job.emit(meanwhile=view(Answer(question, problem, last)))
            result = _optimum(problem, job, self._start, with_drafts=bool(view))
            if result.status == Status.INFEASIBLE and self._start:
                # From an earlier optimum, the search gives up before it has found the closest plan.
                result = _optimum(problem, job, None)
        return self._keep(Answer(question, problem, result))

    def _keep(self, answer: Answer) -> Answer:
        """Keep an answer. The dict is replaced whole, because another thread reads it."""
        others = [(k, x) for k, x in self._kept.items() if k != answer.question]
        self._kept = dict([*others[1 - _MOST_KEPT :], (answer.question, answer)])
        if answer.result.status == Status.OPTIMAL:
            self._start = answer.result
        return answer

    def _refuse_backward_flows(self, problem: ep.Problem) -> None:
        """Refuse a setting, such as a rate below zero, that turns one of the file's flows round."""
        backward = _backward_flows(problem)
        if backward and (turned := sorted(backward - _backward_flows(self.offer.problem))):
            raise ep.InputError(
                f"With this setting, {listed([*map(self.offer.words.name, turned)], most=4)} would "
                "run backwards, so no answer would mean anything. Look for a rate below 0, or a "
                "share above 1."
            )

    def _decided(self, problem: ep.Problem, question: Question, job: PageJob) -> ep.Problem:
        """Take what a plan or an option leaves to be decided from the best plan."""
        if not any(x.is_open for x in problem.decisions.values()):
            return problem
        return problem.decided(self._answer(question.for_the_best, job).run.outcome.decisions or {})

    def _with_last_rule(self, problem: ep.Problem, job: PageJob) -> ep.Result | None:
        """Measure what the last rule would do, which is much quicker than finding a new one."""
        if not hasattr(self._start, "policy"):
            return None
        plain = problem.set(options=None) if self.offer.options else problem
        try:
            return ep.simulate(plain, self._start, progress=_progress(job))
        except ep.InputError:
            return None  # The last rule does not fit this setting.

    def _send_remedies(self, infeasible: Answer, sliders: list[Slider], job: PageJob) -> None:
        """Send a value of each slider at which there is a verified plan, if one is found."""

        def works(slider: Slider, value: float) -> bool:
            question = infeasible.question.with_value(slider, value)
            if question not in self._kept:
                try:
                    problem, _ = self.offer.problem_for(question)
                    result = _optimum(problem, job, self._start)
                except ep.InputError:
                    return False
                if result.status != Status.OPTIMAL:
                    return False  # It is not kept, as it may not be the closest plan.
                self._keep(Answer(question, problem, result))
            return self._kept[question].result.status == Status.OPTIMAL

        for slider in sliders:
            now = dict(infeasible.question.values).get(slider, slider.value)
            if (value := remedy(slider, now, partial(works, slider))) is not None:
                found = self._kept[infeasible.question.with_value(slider, value)]
                job.emit(remedy=views.remedy_view(self.offer, slider, now, found))


def _optimum(
    problem: ep.Problem, job: PageJob, start: ep.Result | None, *, with_drafts: bool = False
) -> ep.Result:
    """Return the best plan's result or, if there is none, the closest plan's."""

    def send(draft: Draft) -> None:
        job.emit(draft=views.draft_view(problem, draft))

    try:
        return ep.optimize(
            problem,
            start=start,
            progress=_progress(job),
            on_draft=send if with_drafts else None,
            cancel=job.cancelled,
        )
    except ep.NoPlanError as error:
        return error.result


def _only_plan(problem: ep.Problem) -> pd.DataFrame | None:
    """Return the plan of controls that have one level each, unless something else sets them."""
    model = build_model(problem)
    is_fixed = all(control.low == control.high for control in model.controls)
    if problem.policy or problem.feedback or not (model.controls and is_fixed):
        return None
    plan, middles = resting_plan(model), (model.grid[:-1] + model.grid[1:]) / 2
    for column, control in zip(plan.T, model.controls, strict=True):
        first, last = control.during or (-np.inf, np.inf)
        column[(first < middles) & (middles < last)] = control.low
    return pd.DataFrame(plan_table(model, plan))[: model.end_index]


def _backward_flows(problem: ep.Problem) -> set[str]:
    """Return the flows that are ever below zero, with no action, in a few epidemics."""
    model = build_model(problem)
    if not model.flows:
        return set()
    samples = pilot_samples(model)[:, :_FLOW_SAMPLES]
    simulator = Simulator(model, list(model.flows.values()), resting_plan(model), samples)
    rates = np.nan_to_num(simulator(samples))
    is_backward = rates.min(axis=(0, 2)) < -_ROUNDING * np.abs(rates).max(axis=(0, 2))
    return {Element.of(name).variable for name in np.array(list(model.flows))[is_backward]}


def _progress(job: PageJob) -> Callable[[str], None]:
    """Return a function that sends progress, and so also stops a job that was cancelled."""
    last = 0.0

    def report(message: str) -> None:
        nonlocal last
        if job.cancelled.is_set() or time.monotonic() - last > _PROGRESS_SECONDS:
            last = time.monotonic()
            job.emit(progress=message)

    return report
