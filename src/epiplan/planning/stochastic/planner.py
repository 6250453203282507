"""The whole job for a stochastic model's plan and decisions: search, verify, compare."""

from __future__ import annotations

from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.expressions import listed
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent, stacked
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.stopwatch import Stopwatch
from epiplan.planning.budget import Stop
from epiplan.planning.confirmation import MOST_VERIFICATIONS, lower_aims
from epiplan.planning.explain.alternatives import NO_ACTION
from epiplan.planning.explain.diagnosis import shortfalls
from epiplan.planning.explain.status import (
    ignored_data,
    infeasible,
    optimal_unless_doubted,
    stopped_early,
    unused_formulas,
)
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
    stop, watch = stop or Stop.after(problem.solver.time_limit), Stopwatch()
    space = Space(problem)
    check_size(space.model)
    watch.lap("build")
    guide = None
    if not space.decisions:
        progress("Planning for the mean rates")
        # With no chance limit, the planner has no reference sample to learn of chance from.
        guide = Guide.of(problem, stop, with_chance=bool(space.model.chance_constraints))
    search = Search(space, stop, progress)
    search.explore(guide)
    found = search.matched()
    watch.lap("solve")

    for attempt in range(1, MOST_VERIFICATIONS + 1):
        model, plan = found.choice.model, found.choice.plan
        accuracy, is_cut_short = Accuracy(model, problem.solver), stop.reached
        assessment, findings = verify(model, plan, accuracy, attempt=attempt - 1, progress=progress)
        factors = lower_aims(assessment)
        if attempt == MOST_VERIFICATIONS or not factors or not found.is_feasible or stop.reached:
            break
        search.aims = {name: aim * factors.get(name, 1) for name, aim in search.aims.items()}
        safer = search.matched()
        if not safer.is_feasible or safer.choice.is_same(found.choice):
            break  # the same plan must not get another try
        found = safer
    findings.add(_status(found, assessment, findings.outcome, stop if is_cut_short else None))
    watch.lap("verify")

    decided = found.choice.problem
    findings.warnings[:0] = [
        *model.warnings,
        *unused_formulas(problem, "this model"),
        *ignored_data(problem, "plan"),
    ]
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
    watch.lap("analyse")
    numerics = Numerics(
        method="response surfaces",
        iterations=search.rounds,
        correction_rounds=search.matches,
        verifications=attempt,
    )
    decisions = {name: spec.current for name, spec in decided.decisions.items()}
    findings.add(Outcome(decisions=decisions or None, numerics=numerics, seconds=watch.seconds))
    return findings, decided, model


def _status(
    found: Found, assessment: Assessment, outcome: Outcome, cut_short: Stop | None
) -> Outcome:
    problem = found.choice.problem
    label = problem.time.label
    if cut_short:
        return stopped_early(cut_short, outcome, "plan")
    broken = [name for name, x in outcome.constraints.items() if x.verdict == "broken"]
    if found.is_feasible or not broken:
        advice = "Try another solver.seed, or ease the limit a little."
        return optimal_unless_doubted(outcome, label, advice)
    tolerance = slack(Accuracy(found.choice.model, problem.solver))
    closest, reached = shortfalls(assessment, broken, tolerance, label)
    opening = f"No plan was found that keeps {listed([repr(str(name)) for name in broken])}."
    advice = "Allow stronger or earlier action, or ease the limit."
    return infeasible(outcome, f"{opening} {reached} {advice}", closest)
