"""This topic says how the plan fares in each scenario, and under the standard stresses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from epiplan.analysis.scenarios import severity
from epiplan.expressions import listed
from epiplan.outcomes.constraints import Risk, Sides
from epiplan.outcomes.formatting import apart, percent
from epiplan.outcomes.plans import Alternative, StressOutcome
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import OBJECTIVE, capitalised
from epiplan.problem.scenarios import BASE
from epiplan.reporting.blocks import Said, Section, Tile, Topic, figures, table
from epiplan.reporting.charts.panel import Panel, bar, limit_line
from epiplan.reporting.charts.style import BLUE, INK
from epiplan.reporting.run import Names, Run
from epiplan.reporting.topics.cost import BASE_ALONE, KEEPS, difference, plan_name
from epiplan.reporting.topics.limits import TONES, chance, limit_names, sides

_MOST_LIMITS = 2  # Each of these gets a column and a chart, and more would not fit across a page.
_MOST_ROWS = 12  # With the stresses, so many scenarios fill a chart.


def _measured(run: Run, name: str, report: Sides | Risk | None) -> str:
    if isinstance(report, Risk):
        return apart(report.risk, run.allowed_risk(name))[0]
    return sides(run, name, report)[0] if report else ""


def _heading(run: Run, name: str) -> str:
    quoted = run.words.quoted(name)
    return f"Risk of breaking {quoted}" if name in run.chances else f"Worst value of {quoted}"


def _worst_stress(run: Run) -> tuple[StressOutcome | None, str]:
    """Return the stress under which a limit stands worst, and that limit's name.

    Without limits, it is the stress with the worst objective, and the name is empty.
    """
    stresses = list((run.outcome.stress or {}).values())
    if not stresses or not all(x.constraints for x in stresses):
        sign = -1 if run.maximises else 1
        return max(stresses, key=lambda x: sign * (x.objective or 0), default=None), ""

    def badness(case: tuple[StressOutcome, str]) -> tuple[int, float]:
        stress, name = case
        rank, size = severity(stress.constraints[name])
        return rank, size / (run.allowed_risk(name) or 1) if name in run.chances else size

    return max(((x, name) for x in stresses for name in sorted(x.constraints)[::-1]), key=badness)


def stress_sentence(run: Run) -> str:
    """Say what the worst stress does, for the first lines. Without stresses the text is empty."""
    worst, name = _worst_stress(run)
    if worst is None:
        return ""
    report, quoted = worst.constraints.get(name), run.words.quoted(name)
    if report is None:
        effect = f"it {run.verb} {run.cost(worst.objective)}"
    elif isinstance(report, Risk):
        subject = "the risk" if len(worst.constraints) == 1 else f"the risk of breaking {quoted}"
        effect = f"{subject} is {chance(run, name, report)}"
    elif report.holds:
        return "Every limit also holds under each of the standard stresses."
    else:
        effect = f"it breaks {quoted}, with {' against '.join(sides(run, name, report))}"
    return f"Under the worst stress, when {worst.condition}, {effect}."


def _what_if(run: Run, stress: StressOutcome) -> str:
    parts = [
        f"the risk of breaking {run.words.quoted(name)} is {chance(run, name, x)}"
        for name, x in stress.constraints.items()
        if isinstance(x, Risk)
    ][:3]
    plain = {name: x for name, x in stress.constraints.items() if not isinstance(x, Risk)}
    if broken := limit_names(run, plain, Verdict.BROKEN):
        values = [sides(run, name, x)[0] for name, x in plain.items() if not x.holds]
        parts.append(f"it breaks {broken}" + (f", with {values[0]}" if len(values) == 1 else ""))
    elif plain and not parts:
        parts.append("the limits hold")
    own = run.outcome.scenarios[BASE] if run.outcome.scenarios else run.outcome
    is_same = difference(stress.objective, own.objective) == "the same"
    if stress.objective is not None and not (parts and is_same):
        parts.append(f"it {run.verb} {run.cost(stress.objective, 3)}")
    return f"If {stress.condition}, {listed(parts)}."


def _say(run: Run) -> Iterator[Said]:
    outcome, scenarios = run.outcome, run.outcome.scenarios or {}
    limits, rows = run.worst_first[:_MOST_LIMITS], []
    for name, x in scenarios.items():
        row = [run.words.name(name), percent(x.weight) if x.plan_for else "not planned for"]
        row += [run.cost(x.objective), run.cost(x.best)]
        row += [_measured(run, limit, x.constraints.get(limit)) for limit in limits]
        rows.append([*row, KEEPS[x.verdict] if x.constraints else ""])
    head = ["Scenario", "Weight", run.cost_name, "Its own best"]
    head += [*(_heading(run, name) for name in limits), "Keeps the limits"]
    note = "What happens, R, and the time after the end are told for the first alone."
    yield Section("The scenarios", table(head, rows, most=_MOST_ROWS), _price(run), note=note)

    stresses = [x for name, x in (outcome.stress or {}).items() if name not in scenarios]
    is_fragile = outcome.command == "optimize" and Verdict.BROKEN in {x.verdict for x in stresses}
    cites = "To plan for these as well, optimise stressed.toml." if is_fragile else ""
    yield Section("If things differ", [_what_if(run, x) for x in stresses], cites=cites)
    worst, name = _worst_stress(run)
    if worst and name:
        value = _measured(run, name, worst.constraints[name])
        detail = f"{_heading(run, name)}, if {worst.condition}."
        yield Tile("Under the worst stress", value, detail, TONES[worst.verdict])


def _price(run: Run) -> str:
    """Say what it costs, in the problem as written, to serve the other scenarios too."""
    scenarios, alone = run.outcome.scenarios, (run.outcome.alternatives or {}).get(BASE_ALONE)
    if not (scenarios and alone and alone.objectives):
        return ""
    own, other = scenarios[BASE].objective, alone.objectives[BASE]
    text = f"In the problem as written, this {run.subject} {run.verb} {run.cost(own)}, "
    text += f"and one made for that alone {run.verb} {run.cost(other)}."
    gap = difference(own, other)
    return f"{text} So serving every scenario {run.verb} {gap}." if gap else text


def _show(run: Run) -> Iterator[Section]:
    outcome, costs = run.outcome, None
    planned = [name for name, x in (outcome.scenarios or {}).items() if x.plan_for][:6]
    rows = [
        [capitalised(plan_name(run, name)), *(run.cost(x.objectives.get(k)) for k in planned)]
        for name, x in (outcome.alternatives or {}).items()
        if x.objectives
    ]
    if rows and outcome.scenarios:
        own = [f"This {run.subject}", *(run.cost(outcome.scenarios[k].objective) for k in planned)]
        costs = table([f"{run.cost_name} in", *map(run.words.name, planned)], [own, *rows])
    note = (
        f"Grey bars are worlds that the {run.subject} was not made for. A stress changes the "
        "problem as written in one way. Its size is a convention, and no forecast."
    )
    title = "Scenarios and stresses" if outcome.scenarios else "Under stress"
    yield Section(title, figures(bars(run)), costs, note=note if outcome.stress else "")


def bars(run: Run, names: Names = None) -> list[Panel]:
    """Draw each limit, and then the objective, with a bar for each scenario and each stress."""
    outcome, panels = run.outcome, []
    as_written = {"as written": Alternative(outcome.objective, outcome.constraints)}
    own: Mapping[str, Alternative] = outcome.scenarios or as_written
    planned = [k for k in own if not outcome.scenarios or outcome.scenarios[k].plan_for]
    stresses = {name: x for name, x in (outcome.stress or {}).items() if name not in own}
    cases = dict(reversed([*list(own.items())[:_MOST_ROWS], *stresses.items()]))  # Row 0 is lowest.
    if len(cases) == 1:
        return []

    def add_panel(title: str, values: list[float], is_share: bool) -> None:
        panel = Panel(
            title, percent="x" if is_share else "", rows=tuple(map(run.words.name, cases))
        )
        for row, name in enumerate(cases):
            colour, opacity = (BLUE, 0.7) if name in planned else (INK, 0.3)
            panel.marks.append(bar(row, values[row], colour, opacity))
        panels.append(panel)

    for name in [k for k in run.worst_first if not names or k in names][:_MOST_LIMITS]:
        reports, limit = (
            [x.constraints.get(name) for x in cases.values()],
            outcome.constraints[name],
        )
        values = [x.risk if isinstance(x, Risk) else x.value if x else 0.0 for x in reports]
        add_panel(_heading(run, name), values, name in run.chances)
        bound = limit.bound if isinstance(limit, Sides) else limit.allowed_risk
        panels[-1].marks.append(limit_line(bound, [-0.5, len(cases) - 0.5]))
    costs = [x.objective for x in cases.values() if x.objective is not None]
    if len(costs) == len(cases) and difference(max(costs), min(costs)) != "the same" and not names:
        add_panel(run.cost_name, costs, run.words.is_share(OBJECTIVE))
    return panels


TOPIC = Topic(
    say=_say, show=_show, is_live=True, figures={"scenarios": bars}, files=("stressed.toml",)
)
