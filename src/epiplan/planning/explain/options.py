"""Named options beside the optimum, which is not called optimal if one of them beats it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from epiplan.analysis.options import JudgedOption, add_options, judge_options
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress
from epiplan.outcomes.formatting import number
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status
from epiplan.planning.planner import WarmStart
from epiplan.problem import Problem

# A share of the cost. The optimum aims a little inside its limits so that they can be confirmed,
# and an option that lies nearer to them may save this much without being another optimum.
_MARGIN = 0.005


def beside_options(
    problem: Problem,
    findings: Findings,
    model: Model,
    search_from: Callable[[WarmStart], tuple[Findings, Model]] | None,
    progress: Progress,
) -> Findings:
    """A search that can start from a plan is made again from an option that beats it."""
    options = judge_options(problem, findings, model, progress)
    if search_from and (name := _better_option(problem, findings.outcome, options)):
        progress(f"Searching again from the option '{name}'")
        columns = dict(options[name].table)
        again, model = search_from(WarmStart(columns.pop("time"), columns))
        if again.outcome.status is Status.OPTIMAL:
            again.finish()
            findings, options = again, judge_options(problem, again, model, progress)
    if name := _better_option(problem, findings.outcome, options):
        message = _beaten(problem, name, options[name])
        findings.outcome = replace(
            findings.outcome, status=Status.NOT_CONVERGED, message=message, diagnosis=None
        )
    add_options(findings, options)
    return findings


def _better_option(
    problem: Problem, outcome: Outcome, options: Mapping[str, JudgedOption]
) -> str | None:
    """The best of those that the controls allow, that keep the limits and that beat the plan."""
    if any(spec.method != "auto" for spec in problem.constraints.values()):
        return None  # a published formula may rule out plans that keep the risk
    sign = -1 if problem.objective and problem.objective.maximize else 1
    costs = {
        name: sign * x.verdict.objective
        for name, x in options.items()
        if x.is_allowed and x.verdict and x.verdict.holds and x.verdict.objective is not None
    }
    if outcome.status is not Status.INFEASIBLE and outcome.objective is not None:
        calming = outcome.calming.extra_cost if outcome.calming else 0
        bar = sign * outcome.objective - _MARGIN * abs(outcome.objective) - abs(calming)
        costs = {name: cost for name, cost in costs.items() if cost < bar}
    return min(costs, key=costs.__getitem__, default=None)


def _beaten(problem: Problem, name: str, option: JudgedOption) -> str:
    assert option.verdict is not None
    advice = "Follow the option, or narrow the bounds to the plans near it."
    if problem.policy:
        advice = "Follow the option, or give the rule other levels or another form."
    return (
        f"The option '{name}' keeps the limits, with an objective of "
        f"{number(option.verdict.objective, 5)}, and the search found nothing as good. {advice}"
    )
