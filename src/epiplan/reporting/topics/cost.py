"""This topic says what the plan costs, and what the alternatives would cost."""

from __future__ import annotations

from collections.abc import Iterator

from epiplan.outcomes.constraints import Risk
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import OBJECTIVE, capitalised
from epiplan.reporting.blocks import Said, Section, Tile, Topic, few, figures, table
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.drawing import compared
from epiplan.reporting.run import Names, Run
from epiplan.reporting.topics.limits import chance, limit_names

BASE_ALONE = "base alone"
KEEPS = {Verdict.KEPT: "yes", Verdict.NOT_CONFIRMED: "not confirmed", Verdict.BROKEN: "no"}
_NAMES = {
    BASE_ALONE: "the best for the problem as written",
    "no action": "doing nothing",
    "best constant": "the best constant plan",
    "mean parameters": "the plan made for average parameters",
    "followed": "what was followed",
    "policy": "the policy",
    "fixed plan": "the best fixed plan",
    "perfect information": "knowing each epidemic beforehand",
}
_OVER = {
    "mean": ", averaged over the scenarios",
    "worst": ", in the worst scenario",
    "regret": " beyond a scenario's own best, in the scenario where that regret is greatest",
}
_THE_SAME = 5e-4  # A smaller share of a cost hardly shows in its four digits.


def _is_regret(run: Run) -> bool:
    objective = run.problem.objective
    return bool(run.outcome.scenarios and objective and objective.over == "regret")


def verb_of(run: Run) -> str:
    """Return the verb that leads to the objective's value over all the scenarios."""
    return "risks a regret of" if _is_regret(run) else run.verb


def difference(own: float | None, other: float | None) -> str:
    """Return `12% less`, `3 times as much`, `the same`, or an empty text if there is no ratio."""
    if own is None or not other:
        return ""
    change = (own - other) / abs(other)
    if abs(change) < _THE_SAME:
        return "the same"
    if change > 2 and other > 0:
        return f"{number(own / other, 2)} times as much"
    size = percent(abs(change), 3 if abs(change) > 0.99 else 2)
    return f"{size} {'more' if change > 0 else 'less'}"


def compared_with(run: Run, name: str, cost: float | None) -> str:
    """Return `12% less than the best fixed plan`, given that plan's name and its cost."""
    gap = difference(run.outcome.objective, cost)
    return gap and f"{gap} {'than' if gap.endswith(('more', 'less')) else 'as'} {name}"


def plan_name(run: Run, name: str) -> str:
    """Return what an option, or an alternative that epiplan adds, is called in a sentence."""
    return run.words.quoted(name) if name in run.problem.options else _NAMES.get(name, name)


def nearest_rival(run: Run) -> tuple[str, float] | None:
    """Return the name and the cost of the best different plan that also keeps the limits."""
    rivals = [
        (plan_name(run, name), x.objective)
        for name, x in (run.outcome.alternatives or {}).items()
        if x.holds and name not in ("perfect information", "mean parameters")
        if x.objective and difference(run.outcome.objective, x.objective) != "the same"
    ]
    return (max if run.maximises else min)(rivals, key=lambda x: x[1]) if rivals else None


def _say(run: Run) -> Iterator[Said]:
    objective, outcome, words = run.problem.objective, run.outcome, run.words
    if objective is not None and outcome.objective is not None:
        name = "Greatest regret" if _is_regret(run) else run.cost_name
        over = _OVER[objective.over] if outcome.scenarios else ""
        measure = f"It is measured as {objective.expression.text}{over}."
        value, spread = run.cost(outcome.objective), ""
        if costs := outcome.policy and outcome.policy.cost:
            among = "epidemics of the problem as written" if over else "epidemics"
            spread = (
                f"In 90% of single {among} it is {words.between(OBJECTIVE, costs.q05, costs.q95)}."
            )
        note = spread if words.is_labelled(OBJECTIVE) else f"{measure} {spread}".strip()
        yield Tile(name, value, note)
        yield Section(f"What it {run.verb}", f"{name}: {value}. {measure}", spread)
    yield Section(
        "The alternatives", few([_alternative(run, *x) for x in _judged(run).items()], 12)
    )


def _judged(run: Run) -> dict[str, Alternative]:
    """Return the alternatives that have a cost or a limit to tell of."""
    found = (run.outcome.alternatives or {}).items()
    return {name: x for name, x in found if x.objective is not None or x.constraints}


def _alternative(run: Run, name: str, other: Alternative) -> str:
    own, value, verdict = run.outcome.objective, other.objective, other.verdict
    verb, joint = verb_of(run), " and "
    clauses = [] if value is None else [f"{verb} {run.cost(value)}"]
    if not other.holds:
        fails = "breaks" if verdict is Verdict.BROKEN else "is not confirmed to keep"
        clauses.append(f"{fails} {limit_names(run, other.constraints, verdict)}")
        failed = {k: x for k, x in other.constraints.items() if x.verdict is verdict}
        risks = {k: x for k, x in failed.items() if isinstance(x, Risk)}
        if risks == failed:
            worst = max(risks, key=lambda limit: risks[limit].risk)
            up_to = "up to " if len(risks) > 1 else ""
            clauses[-1] += f", with a risk of {up_to}{chance(run, worst, risks[worst])}"
        if own is None or value is None or (own > value) != run.maximises:
            joint = ", but "
    elif other.constraints:
        clauses.append("keeps the limits")
    text = f"{capitalised(plan_name(run, name))} {joint.join(clauses)}."
    gap = difference(own, value)
    return f"{text} This {run.subject} {verb} {gap}." if gap else text


def _show(run: Run) -> Iterator[Section]:
    outcome, rows = run.outcome, []
    if not outcome.alternatives:
        return
    own = {f"this {run.subject}": Alternative(outcome.objective, outcome.constraints)}
    for name, plan in (_judged(run) if outcome.comparison else own | _judged(run)).items():
        kept, highest, ever = KEEPS[plan.verdict] if plan.constraints else "", "", ""
        if risks := {k: x for k, x in plan.constraints.items() if isinstance(x, Risk)}:
            highest, _ = apart(*max((x.risk, run.allowed_risk(k)) for k, x in risks.items()))
            ever, _ = apart(*max((x.risk_ever, run.allowed_risk(k)) for k, x in risks.items()))
        title = capitalised(plan_name(run, name))
        rows.append([title, run.cost(plan.objective), kept, highest, ever])
    summary = table(["Plan", run.cost_name, "Keeps the limits", "Highest risk", "Risk ever"], rows)
    yield Section("Compared with the alternatives", summary, figures(alternatives(run), 3))


def alternatives(run: Run, names: Names = None) -> list[Panel]:
    """Draw each control under the plan and under its alternatives."""
    others = {run.words.name(k): x for k, x in run.parts("alternatives", "alternative").items()}
    own = "this rule, on average" if run.outcome.policy else "this plan"
    plans = others if run.outcome.comparison else {own: run.plan} | others
    return compared(run, plans, names) if others else []


TOPIC = Topic(say=_say, show=_show, is_live=True, figures={"alternatives": alternatives})
