"""The whole job for a stochastic model's plan and decisions: search, verify, compare."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.expressions import listed
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent, stacked
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Infeasibility
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.planning.budget import Stop
from epiplan.planning.confirmation import MOST_VERIFICATIONS, lower_aims
from epiplan.planning.explain.alternatives import NO_ACTION
from epiplan.planning.explain.diagnosis import shortfall_of
from epiplan.planning.explain.status import doubts_about
from epiplan.planning.stochastic.guide import Guide
from epiplan.planning.stochastic.search import Found, Search
from epiplan.planning.stochastic.space import Space
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.verification.assessment import Assessment
from epiplan.verification.comparison import judged
from epiplan.verification.verify import slack, verify

WITHOUT_CHANCE = "ignoring chance"


def find_stochastic_plan(
    problem: Problem, progress: Progress = silent, *, brief: bool = False, stop: Stop | None = None
) -> tuple[Findings, Problem, Model]:
    """Also the problem with the decisions' values, and its model. `brief` is as in `find_plan`."""
    stop, marks = stop or Stop.after(problem.solver.time_limit), [time.perf_counter()]
    space = Space(problem)
    check_size(space.model)
    marks.append(time.perf_counter())
    guide = None
    if not space.decisions:
        progress("Planning for the mean rates")
        # With no chance limit, the planner has no reference sample to learn of chance from.
        guide = Guide.of(problem, stop, with_chance=bool(space.model.chance_constraints))
    search = Search(space, stop, progress)
    search.explore(guide)
    found = search.matched()
    marks.append(time.perf_counter())

    for attempt in range(1, MOST_VERIFICATIONS + 1):
        model, plan = found.choice.model, found.choice.plan
        accuracy, is_cut_short = Accuracy(model, problem.solver), stop.reached
        assessment, findings = verify(model, plan, accuracy, stream=attempt - 1, progress=progress)
        factors = lower_aims(assessment)
        if attempt == MOST_VERIFICATIONS or not factors or not found.is_feasible or stop.reached:
            break
        search.aims = {name: aim * factors.get(name, 1) for name, aim in search.aims.items()}
        safer = search.matched()
        if not safer.is_feasible or safer.choice.is_same(found.choice):
            break  # the same plan must not get another try
        found = safer
    findings.add(_status(found, assessment, findings.outcome, stop if is_cut_short else None))
    marks.append(time.perf_counter())

    decided = found.choice.problem
    findings.warnings[:0] = [*model.warnings, *_remarks(problem)]
    findings.tables["plan"] = plan_table(model, plan)
    if not brief:
        if model.controls:
            plans = {NO_ACTION: resting_plan(model)}
            if guide and (naive := Guide.of(problem, stop, with_chance=False)):
                plans[WITHOUT_CHANCE] = naive.plan(model.grid)
            verdicts = judged(model, plans, accuracy, 0)
            findings.add(Outcome(alternatives=verdicts))
            tables = [{"alternative": name} | plan_table(model, plans[name]) for name in verdicts]
            findings.tables["alternatives"] = stacked(tables)
        progress("Simulating the trajectories")
        findings.add(trajectories(model, plan, accuracy, decided.time.label, assessment.statistics))
    marks.append(time.perf_counter())
    numerics = Numerics(
        method="response surfaces",
        iterations=search.rounds,
        correction_rounds=search.matches,
        verifications=attempt,
    )
    seconds = dict(
        zip(("build", "solve", "verify", "analyse"), np.diff(marks).tolist(), strict=True)
    )
    decisions = {name: spec.current for name, spec in decided.decisions.items()}
    findings.add(Outcome(decisions=decisions or None, numerics=numerics, seconds=seconds))
    return findings, decided, model


def _status(
    found: Found, assessment: Assessment, outcome: Outcome, cut_short: Stop | None
) -> Outcome:
    problem = found.choice.problem
    label = problem.time.label
    if cut_short:
        keeps = "keeps" if outcome.verdict is Verdict.KEPT else "is not confirmed to keep"
        advice = "Run it again." if cut_short.interrupted else "Raise solver.time_limit."
        message = (
            f"The search stopped because {cut_short.reason}. The best plan so far {keeps} "
            f"the limits. {advice}"
        )
        return Outcome(status=Status.NOT_CONVERGED, message=message)
    broken = [name for name, x in outcome.constraints.items() if not x.holds]
    if found.is_feasible or not broken:
        doubts = " ".join(
            doubts_about(outcome, label, "Try another solver.seed, or ease the limit a little.")
        )
        return Outcome(
            status=Status.UNVERIFIED if doubts else Status.OPTIMAL, message=doubts or None
        )
    tolerance = slack(Accuracy(found.choice.model, problem.solver))
    closest = {name: shortfall_of(assessment, name, np.inf, tolerance, label) for name in broken}
    opening = f"No plan was found that keeps {listed([repr(str(name)) for name in broken])}."
    advice = "Allow stronger or earlier action, or ease the limit."
    message = " ".join([opening, *(sentence for _, sentence in closest.values()), advice])
    return Outcome(
        status=Status.INFEASIBLE,
        message=message,
        diagnosis=Infeasibility(message, tuple(broken), (), 1),
        constraints={k: replace(outcome.constraints[k], closest=x[0]) for k, x in closest.items()},
    )


def _remarks(problem: Problem) -> list[str]:
    remarks = [
        f"The {spec.method} formula is not used for '{name}': this model is searched on samples."
        for name, spec in problem.constraints.items()
        if spec.method != "auto"
    ]
    if problem.data and problem.fit:
        remarks.append(
            "This plan ignores [data]: it takes the priors as the uncertainty. Run `fit` first, "
            "and optimise its fitted.toml."
        )
    return remarks
