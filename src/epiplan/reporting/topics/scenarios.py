"""How the plan fares in each scenario, and under the standard stresses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from epiplan.analysis.scenarios import severity
from epiplan.expressions import listed
from epiplan.outcomes.constraints import Risk, Sides
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.plans import Alternative, StressOutcome
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import OBJECTIVE, capitalised
from epiplan.problem.scenarios import BASE
from epiplan.reporting.blocks import Block, Names, Note, Said, Section, Tile, Topic, figures, table
from epiplan.reporting.charts.panel import ALARM, BLUE, GUIDE_DASHES, INK, Band, Line, Panel
from epiplan.reporting.run import Run
from epiplan.reporting.topics.cost import BASE_ALONE, KEEPS, cost_name, difference, plan_name
from epiplan.reporting.topics.limits import TONES, allowed_risk, chance, limit_names, sides

_MOST_LIMITS = 2  # that have a column or a chart
_MOST_ROWS = 12
_MOST_COLUMNS = 6
_HALF_HEIGHT = 0.3  # of a bar, in rows


def _measured(run: Run, name: str, report: Sides | Risk | None) -> str:
    if isinstance(report, Risk):
        return chance(report.risk, 1, allowed_risk(run, name))
    return sides(run, name, report)[0] if report else ""


def _heading(run: Run, name: str) -> str:
    quoted = run.words.quoted(name)
    return f"Risk of breaking {quoted}" if name in run.chances else f"Worst value of {quoted}"


def _cost(run: Run, value: float | None) -> str:
    return "" if value is None else run.words.amount(OBJECTIVE, value, 4)


def _worst_limit(run: Run, case: Alternative) -> tuple[tuple[int, float], str]:
    """Return how badly the worst limit stands, and its name. Risks count against those allowed."""
    found = []
    for name, report in case.constraints.items():
        rank, size = severity(report)
        is_risk = isinstance(report, Risk)
        found.append(((rank, size / (allowed_risk(run, name) or 1) if is_risk else size), name))
    return max(found)


def _worst_stress(run: Run) -> StressOutcome | None:
    """Return the stress under which a limit stands worst or, with no limits, the objective."""
    stresses, sign = (run.outcome.stress or {}).values(), -1 if run.maximises else 1
    if not all(x.constraints for x in stresses):  # a limit that the search added is not stressed
        return max(stresses, key=lambda x: sign * (x.objective or 0), default=None)
    return max(stresses, key=lambda x: _worst_limit(run, x)[0], default=None)


def stress_sentence(run: Run) -> str:
    """Say what the worst stress does, for the first lines. Without stresses the text is empty."""
    if (worst := _worst_stress(run)) is None:
        return ""
    verb = "achieves" if run.maximises else "costs"
    effect = f"it {verb} {_cost(run, worst.objective)}"
    if worst.constraints:
        name = _worst_limit(run, worst)[1]
        report, quoted = worst.constraints[name], run.words.quoted(name)
        if isinstance(report, Risk):
            subject = (
                "the risk" if len(worst.constraints) == 1 else f"the risk of breaking {quoted}"
            )
            effect = f"{subject} is {chance(report.risk, report.samples, allowed_risk(run, name))}"
        elif report.holds:
            return "Every limit also holds under each of the standard stresses."
        else:
            effect = "it breaks {}, with {} against {}".format(quoted, *sides(run, name, report))
    return f"Under the worst stress, when {worst.condition}, {effect}."


def _what_if(run: Run, stress: StressOutcome) -> str:
    parts = [
        f"the risk of breaking {run.words.quoted(name)} is "
        f"{chance(x.risk, x.samples, allowed_risk(run, name))}"
        for name, x in stress.constraints.items()
        if isinstance(x, Risk)
    ][:3]
    plain = {name: x for name, x in stress.constraints.items() if not isinstance(x, Risk)}
    if broken := limit_names(run, plain, Verdict.BROKEN):
        values = [sides(run, name, x)[0] for name, x in plain.items() if not x.holds]
        parts.append(f"it breaks {broken}" + ("" if values[1:] else f", with {values[0]}"))
    elif plain and not parts:
        parts.append("the limits hold")
    own = run.outcome.scenarios[BASE] if run.outcome.scenarios else run.outcome
    is_same = difference(stress.objective, own.objective) == "the same"
    if stress.objective is not None and not (parts and is_same):
        verb = "achieves" if run.maximises else "costs"
        parts.append(f"it {verb} {run.words.amount(OBJECTIVE, stress.objective)}")
    return f"If {stress.condition}, {listed(parts)}."


def _say(run: Run) -> Iterator[Said]:
    outcome, scenarios = run.outcome, run.outcome.scenarios or {}
    limits = run.worst_first[:_MOST_LIMITS]
    rows = [
        [
            run.words.name(name),
            percent(x.weight) if x.plan_for else "not planned for",
            _cost(run, x.objective),
            _cost(run, x.best),
            *(_measured(run, k, x.constraints.get(k)) for k in limits),
            KEEPS[x.verdict] if x.constraints else "",
        ]
        for name, x in scenarios.items()
    ]
    head = ["Scenario", "Weight", cost_name(run), "Its own best"]
    head += [*(_heading(run, name) for name in limits), "Keeps the limits"]
    if rows:
        note = Note("What happens, R, and the time after the end are told for the first alone.")
        blocks: list[Block] = [*table(head, rows, most=_MOST_ROWS), *_price_of_safety(run), note]
        yield Section("The scenarios", blocks)

    stresses = {k: x for k, x in (outcome.stress or {}).items() if k not in scenarios}
    told: list[str | Note] = [_what_if(run, x) for x in stresses.values()]
    if outcome.command == "optimize" and any(
        x.verdict is Verdict.BROKEN for x in stresses.values()
    ):
        told.append(Note(cites="To plan for these as well, optimise stressed.toml."))
    yield Section("If things differ", told)
    if (worst := _worst_stress(run)) and worst.constraints:
        name = _worst_limit(run, worst)[1]
        value = _measured(run, name, worst.constraints[name])
        detail = f"{_heading(run, name)}, if {worst.condition}."
        yield Tile("Under the worst stress", value, detail, TONES[worst.verdict])


def _price_of_safety(run: Run) -> Iterator[str]:
    scenarios, alone = run.outcome.scenarios, (run.outcome.alternatives or {}).get(BASE_ALONE)
    if scenarios and alone and alone.objectives:
        own, other = scenarios[BASE].objective, alone.objectives[BASE]
        gap, verb = difference(own, other), "achieves" if run.maximises else "costs"
        yield (
            f"In the problem as written, this {run.subject} {verb} {_cost(run, own)}, and one made "
            f"for that alone {verb} {_cost(run, other)}."
            + (f" So serving every scenario {verb} {gap}." if gap else "")
        )


def _show(run: Run) -> Iterator[Section]:
    outcome, blocks = run.outcome, figures(bars(run, None))
    scenarios = [k for k, x in (outcome.scenarios or {}).items() if x.plan_for][:_MOST_COLUMNS]
    rows = [
        [capitalised(plan_name(run, name)), *(_cost(run, x.objectives.get(k)) for k in scenarios)]
        for name, x in (outcome.alternatives or {}).items()
        if x.objectives
    ]
    if rows and outcome.scenarios:
        own = [_cost(run, outcome.scenarios[k].objective) for k in scenarios]
        head = [f"{cost_name(run)} in", *map(run.words.name, scenarios)]
        blocks += table(head, [[f"This {run.subject}", *own], *rows])
    if blocks and outcome.stress:
        text = (
            f"Grey bars are worlds that the {run.subject} was not made for. A stress changes the "
            "problem as written in one way. Its size is a convention, and no forecast."
        )
        blocks.append(Note(text))
    yield Section("Scenarios and stresses" if outcome.scenarios else "Under stress", blocks)


def bars(run: Run, names: Names) -> list[Panel]:
    """Draw each limit, and then the objective, with a bar for each scenario and each stress."""
    outcome = run.outcome
    cases: Mapping[str, Alternative] = outcome.scenarios or {
        "as written": Alternative(outcome.objective, outcome.constraints)
    }
    planned = [k for k in cases if not outcome.scenarios or outcome.scenarios[k].plan_for]
    cases = dict([*cases.items()][:_MOST_ROWS]) | {
        k: x for k, x in (outcome.stress or {}).items() if k not in cases
    }
    if len(cases) == 1:
        return []

    def panel(title: str, values: list[float], bound: float | None, is_share: bool) -> Panel:
        found = Panel(title, percent="x" if is_share else "")
        found.rows = tuple(map(run.words.name, cases))[::-1]
        for row, (name, value) in enumerate(list(zip(cases, values, strict=True))[::-1]):
            ends = np.full(2, row - _HALF_HEIGHT), np.full(2, row + _HALF_HEIGHT)
            colour, opacity = (BLUE, 0.7) if name in planned else (INK, 0.3)
            found.marks.append(Band(np.array([0, value]), *ends, colour=colour, opacity=opacity))
        if bound is not None:
            across = np.full(2, bound), np.array([-0.5, len(cases) - 0.5])
            found.marks.append(Line(*across, "limit", ALARM, GUIDE_DASHES, width=1.3))
        return found

    panels = []
    for name in [k for k in run.worst_first if not names or k in names][:_MOST_LIMITS]:
        reports, own = [x.constraints.get(name) for x in cases.values()], outcome.constraints[name]
        values = [x.risk if isinstance(x, Risk) else x.value if x else 0.0 for x in reports]
        bound = own.bound if isinstance(own, Sides) else own.allowed_risk
        panels.append(panel(_heading(run, name), values, bound, isinstance(own, Risk)))
    costs = [x.objective for x in cases.values() if x.objective is not None]
    if len(costs) == len(cases) and difference(max(costs), min(costs)) != "the same" and not names:
        panels.append(panel(cost_name(run), costs, None, run.words.is_share(OBJECTIVE)))
    return panels


TOPIC = Topic(
    say=_say, show=_show, is_live=True, figures={"scenarios": bars}, files=("stressed.toml",)
)
