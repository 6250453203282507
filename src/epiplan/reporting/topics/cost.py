"""What the plan costs, and what the alternatives would cost."""

from __future__ import annotations

from collections.abc import Iterator

from epiplan.outcomes.constraints import Risk
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import OBJECTIVE, capitalised
from epiplan.reporting.blocks import Names, Said, Section, Tile, Topic, few, figures, table
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Run
from epiplan.reporting.topics.limits import allowed_risk, chance, limit_names
from epiplan.reporting.views import compared

BASE_ALONE = "base alone"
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
KEEPS = {Verdict.KEPT: "yes", Verdict.NOT_CONFIRMED: "not confirmed", Verdict.BROKEN: "no"}
_OVER = {
    "mean": ", averaged over the scenarios",
    "worst": ", in the worst scenario",
    "regret": " beyond a scenario's own best, in the scenario where that regret is greatest",
}
_THE_SAME = 5e-4  # a smaller share of a cost does not show in its four digits


def cost_name(run: Run) -> str:
    """Return the objective's name, as a heading."""
    if run.words.is_labelled(OBJECTIVE):
        return run.words.opening(OBJECTIVE)
    return "Objective" if run.maximises else "Cost"


def is_regret(run: Run) -> bool:
    """Return whether the objective is the greatest regret over several scenarios."""
    objective = run.problem.objective
    return bool(run.outcome.scenarios and objective and objective.over == "regret")


def verb_of(run: Run) -> str:
    """Return the verb that leads to the objective's value, such as `costs`."""
    return "risks a regret of" if is_regret(run) else "achieves" if run.maximises else "costs"


def difference(own: float | None, other: float | None) -> str:
    """Return `12% less`, `3 times as much` or `the same`; an empty text if there is no ratio."""
    if own is None or not other:
        return ""
    change = (own - other) / abs(other)
    if abs(change) < _THE_SAME:
        return "the same"
    if change > 2 and other > 0:
        return f"{number(own / other, 2)} times as much"
    size = percent(abs(change), 3 if abs(change) > 0.99 else 2)
    return f"{size} {'more' if change > 0 else 'less'}"


def compared_with(run: Run, other: float | None, name: str) -> str:
    """Return `12% less than the best fixed plan`, given that plan's cost and its name."""
    gap = difference(run.outcome.objective, other)
    return gap and f"{gap} {'than' if gap.endswith(('more', 'less')) else 'as'} {name}"


def plan_name(run: Run, name: str) -> str:
    """Return what an option, or an alternative that epiplan adds, is called in a sentence."""
    return f"“{run.words.name(name)}”" if name in run.problem.options else _NAMES.get(name, name)


def nearest_rival(run: Run) -> tuple[str, float] | None:
    """Return the name and the cost of the best different plan that also keeps the limits."""
    rivals = [
        (plan_name(run, name), x.objective)
        for name, x in (run.outcome.alternatives or {}).items()
        if x.verdict is Verdict.KEPT and name not in ("perfect information", "mean parameters")
        if x.objective and difference(run.outcome.objective, x.objective) != "the same"
    ]
    return (max if run.maximises else min)(rivals, key=lambda x: x[1]) if rivals else None


def _say(run: Run) -> Iterator[Said]:
    objective, outcome, words = run.problem.objective, run.outcome, run.words
    if objective is not None and outcome.objective is not None:
        value = words.amount(OBJECTIVE, outcome.objective, 4)
        name = "Greatest regret" if is_regret(run) else cost_name(run)
        over = _OVER[objective.over] if outcome.scenarios else ""
        measure = f"It is measured as {objective.expression.text}{over}."
        sentences = [f"{name}: {value}. {measure}"]
        if spread := outcome.policy and outcome.policy.cost:
            ends = words.between(OBJECTIVE, spread.q05, spread.q95)
            among = "epidemics of the problem as written" if over else "epidemics"
            sentences.append(f"In 90% of single {among} it is {ends}.")
        note = "" if words.is_labelled(OBJECTIVE) else measure
        yield Tile(name, value, " ".join([note, *sentences[1:]]).strip())
        yield Section("What it achieves" if run.maximises else "What it costs", sentences)
    others = [_alternative(run, *item) for item in _judged(run).items()]
    yield Section("The alternatives", few(others, 12))


def _judged(run: Run) -> dict[str, Alternative]:
    """Return the alternatives that have a cost or a limit to tell of."""
    found = (run.outcome.alternatives or {}).items()
    return {name: x for name, x in found if x.objective is not None or x.constraints}


def _alternative(run: Run, name: str, other: Alternative) -> str:
    own, value, verdict = run.outcome.objective, other.objective, other.verdict
    verb, told = verb_of(run), []
    if value is not None:
        told.append(f"{verb} {run.words.amount(OBJECTIVE, value, 4)}")
    joint = " and "
    if verdict is not Verdict.KEPT:
        fails = "breaks" if verdict is Verdict.BROKEN else "is not confirmed to keep"
        told.append(f"{fails} {limit_names(run, other.constraints, verdict)}")
        failed = {k: x for k, x in other.constraints.items() if x.verdict is verdict}
        risks = [(x.risk, x.samples, k) for k, x in failed.items() if isinstance(x, Risk)]
        if len(risks) == len(failed):
            risk, samples, limit = max(risks)
            shown = chance(risk, samples, allowed_risk(run, limit))
            told[-1] += f", with a risk of {'up to ' if len(risks) > 1 else ''}{shown}"
        if own is None or value is None or (own > value) != run.maximises:
            joint = ", but "
    elif other.constraints:
        told.append("keeps the limits")
    text = f"{capitalised(plan_name(run, name))} {joint.join(told) or 'was simulated'}."
    gap = difference(own, value)
    return f"{text} This {run.subject} {verb} {gap}." if gap else text


def _show(run: Run) -> Iterator[Section]:
    outcome, rows = run.outcome, []
    if not outcome.alternatives:
        return
    plans = {f"this {run.subject}": Alternative(outcome.objective, outcome.constraints)}
    for name, other in (_judged(run) if outcome.comparison else plans | _judged(run)).items():
        cost = "" if other.objective is None else run.words.amount(OBJECTIVE, other.objective, 4)
        kept = KEEPS[other.verdict] if other.constraints else ""
        rows.append([capitalised(plan_name(run, name)), cost, kept, "", ""])
        if risks := {k: x for k, x in other.constraints.items() if isinstance(x, Risk)}:
            worst = max((x.risk, allowed_risk(run, k)) for k, x in risks.items())
            ever = max((x.risk_ever, allowed_risk(run, k)) for k, x in risks.items())
            rows[-1][3:] = apart(*worst)[0], apart(*ever)[0]
    head = ["Plan", cost_name(run), "Keeps the limits", "Highest risk", "Risk ever"]
    blocks = table(head, rows) + figures(alternatives(run, None), 3)
    yield Section("Compared with the alternatives", blocks)


def alternatives(run: Run, names: Names) -> list[Panel]:
    """Draw each control under the plan and under its alternatives."""
    others = {run.words.name(k): x for k, x in run.parts("alternatives", "alternative").items()}
    own = "this rule, on average" if run.outcome.policy else "this plan"
    plans = others if run.outcome.comparison else {own: run.plan} | others
    return compared(run, plans, names) if others else []


TOPIC = Topic(say=_say, show=_show, is_live=True, figures={"alternatives": alternatives})
