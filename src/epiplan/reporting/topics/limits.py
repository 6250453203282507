"""Whether each limit holds, and how likely it is to be broken."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import ChanceResult, Interval, PlainResult, Risk, Sides
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.problem import Element
from epiplan.reporting.blocks import (
    Alert,
    Block,
    Names,
    Note,
    Said,
    Section,
    Tile,
    Topic,
    few,
    figures,
    table,
)
from epiplan.reporting.charts.panel import Band, Line, Panel, nth_line
from epiplan.reporting.run import Cap, Run, families
from epiplan.reporting.views import by_group, limit_line

TONES = {Verdict.KEPT: "good", Verdict.NOT_CONFIRMED: "doubtful", Verdict.BROKEN: "bad"}
MOST_GROUPS = 4  # of one limit, that are told one by one
_MOST_TILES = 2
_RELATIONS = {"<=": "at most", ">=": "at least", "==": "exactly"}


def chance(risk: float, samples: int, allowed: float = np.nan) -> str:
    """Write a measured risk. It never looks like the allowed one, nor like a certainty."""
    if samples > 1 and risk in (0, 1):
        return f"{percent(risk)} ({'all' if risk else 'none'} of {samples:,} simulations)"
    return apart(risk, allowed)[0]


def allowed_risk(run: Run, name: str) -> float:
    """Return the risk that a limit allows, or NaN if it is no chance constraint."""
    return run.chances[name].allowed_risk if name in run.chances else np.nan


def limit_names(run: Run, reports: Mapping[str, Sides | Risk], verdict: Verdict) -> str:
    """List the limits that have this verdict. Many groups of one limit are named as one."""
    names = [name for name, report in reports.items() if report.verdict is verdict]
    names = list(families(names)) if len(names) > 3 else names
    return listed([run.words.quoted(name) for name in names], most=3)


def quantity_of(run: Run, name: str) -> str:
    """Return the key in whose unit a limit is measured: the output that it caps, or its own."""
    capped = [cap.variable for cap in run.caps if cap.constraint == name]
    return capped[0] if len(capped) == 1 and not run.words.unit(name) else name


def sides(run: Run, name: str, report: Sides) -> tuple[str, str]:
    """Write a limit's value and its bound. If it is broken, they never look the same."""
    write = partial(run.words.amount, quantity_of(run, name))
    if report.holds:
        return write(report.value, 4), write(report.bound, 4)
    return apart(report.value, report.bound, write, 4)


def _caps(run: Run, name: str) -> list[Cap]:
    """Return caps that say all that a limit does, each at one level, or none if there are none."""
    report, caps = run.outcome.constraints[name], [x for x in run.caps if x.constraint == name]
    parts = len(report.event_risks or ()) if isinstance(report, ChanceResult) else 1
    is_whole = len(caps) == max(parts, 1) and not any(np.ptp(cap.levels) for cap in caps)
    return caps if is_whole else []


def fixed_cap(run: Run, name: str) -> Cap | None:
    """Return a limit's cap, if it just holds one output under one level from start to end."""
    span, caps = run.problem.time, _caps(run, name)
    if len(caps) != 1 or caps[0].relation != "<=" or (caps[0].on_mean and run.is_uncertain):
        return None
    return caps[0] if np.allclose(caps[0].times[[0, -1]], (span.start, span.last)) else None


def _meaning(run: Run, name: str) -> str:
    """Return `Ia at most 0.006` where the limit is that simple, and else what was written."""
    words, span, require = run.words, run.problem.time, run.outcome.constraints[name].require
    if not (caps := _caps(run, name)):
        return require
    text = " and ".join(
        f"{words.name(x.variable)} {_RELATIONS[x.relation]} "
        f"{words.amount(x.variable, x.levels[0], 6)}"
        for x in caps
    )
    if caps[0].on_mean and run.is_uncertain:
        text += " on average"
    first, last = caps[0].times[[0, -1]]
    if first == last:
        return f"{text} {f'up to {words.when(last)}' if 'peak' in require else words.on(last)}"
    is_always = np.allclose((first, last), (span.start, span.last))
    return text if is_always else f"{text} from {words.during(first, last)}"


def is_implied(run: Run, name: str) -> bool:
    """Return whether the search added this limit, to keep a compartment from going below zero."""
    variable = Element.of(name).variable
    return variable.endswith(".nonnegative") and variable not in run.problem.constraints


def _standing(verdict: Verdict) -> str:
    return "holds" if verdict is Verdict.KEPT else f"is {verdict}"


def _interval(interval: Interval, allowed: float = np.nan) -> str:
    """Write an interval in brackets, after a space, unless its ends look the same."""
    low, high = (apart(end, allowed)[0] for end in interval)
    return f" (interval {low} to {high})" if low != high else ""


def _finding(run: Run, name: str) -> str:
    """Say what was measured of a limit."""
    report = run.outcome.constraints[name]
    moment = run.words.on(report.worst_time)
    if isinstance(report, PlainResult):
        value, bound = sides(run, name, report)
        extreme = "closest" if report.holds else "worst"
        return f"At its {extreme}, {moment}, it is {value} against a limit of {bound}."
    risk = chance(report.risk, report.samples, report.allowed_risk)
    if 0 < report.risk < 1:
        risk += _interval(report.risk_interval, report.allowed_risk)
    allowed = f"{percent(report.allowed_risk, 6)} is allowed"
    if report.risk == report.risk_ever:
        return f"The chance that it is ever broken is {risk}; {allowed}."
    given = "on a given day" if moment.startswith("on") else "at a given time"
    ever = chance(report.risk_ever, report.samples, report.allowed_risk)
    return (
        f"The chance that it is broken {given} is highest {moment}, at {risk}; {allowed}. "
        f"The chance that it is ever broken is {ever}."
    )


def _sentence(run: Run, name: str) -> str:
    verdict = run.outcome.constraints[name].verdict
    opening = f"{run.words.quoted(name)} ({_meaning(run, name)}) {_standing(verdict)}."
    if is_implied(run, name):
        opening += " It was added, as the plan would otherwise take from an empty compartment."
    if scenario := run.outcome.constraints[name].scenario:
        opening += f" It stands worst in the scenario {run.words.quoted(scenario)}."
    return f"{opening} {_finding(run, name)}"


def _tile(run: Run, name: str) -> Tile:
    report, quoted = run.outcome.constraints[name], run.words.quoted(name)
    tone = TONES[report.verdict]
    if isinstance(report, PlainResult):
        value, bound = sides(run, name, report)
        note = f"The limit is {bound}."
        return Tile(f"{quoted} {_standing(report.verdict)}", value, note, tone)
    risk, allowed = apart(report.risk, report.allowed_risk)
    note = f"{allowed} is allowed. The limit: {_meaning(run, name)}."
    if report.risk_ever > report.risk:
        note += f" This is for the worst time; at any time, it is {percent(report.risk_ever)}."
    return Tile(f"Risk of breaking {quoted}", risk, note, tone)


def _say(run: Run) -> Iterator[Said]:
    outcome, reports, sentences = run.outcome, run.outcome.constraints, []
    broken = limit_names(run, reports, Verdict.BROKEN)
    if broken and outcome.status is not Status.INFEASIBLE:
        yield Alert(f"This {run.subject} breaks {broken}.")
    doubtful = limit_names(run, reports, Verdict.NOT_CONFIRMED)
    if doubtful and outcome.status in (Status.DONE, Status.OPTIMAL):
        yield Alert(f"It is too close to call whether this {run.subject} keeps {doubtful}.")
    for family, names in families(run.worst_first).items():
        if len(names) < MOST_GROUPS:
            sentences += [_sentence(run, name) for name in names]
            continue
        count = sum(reports[name].verdict is Verdict.BROKEN for name in names)
        reach = f"is broken in {count} of" if count else "applies to"
        worst = _sentence(run, names[0])
        sentences.append(
            f"{run.words.quoted(family)} {reach} {len(names)} groups. In the worst, {worst}"
        )
    yield from (_tile(run, name) for name in run.worst_first[:_MOST_TILES])
    yield Section("The limits", few(sentences))


def _show(run: Run) -> Iterator[Section]:
    # A limit on an output's own value is already drawn on its trajectory.
    drawn = {cap.constraint for cap in run.caps if cap.variable in run.focus[:12]}
    others = list(families(name for name in run.parts("limits", "constraint") if name not in drawn))
    blocks = figures(risk([run], None) + (values([run], others) if others else [])) + _tables(run)
    reports = run.chances.values()
    if (count := max((x.samples for x in reports), default=1)) > 1:
        text = (
            f"Risks are counted over {count:,} simulated epidemics, and their intervals have a "
            "confidence of at least 95%."
        )
        if error := max(x.risk_numerical_error for x in reports):
            text += (
                " The intervals include numerical error, which can move a risk by "
                f"{number(100 * error, 2)} percentage points."
            )
        if worth := [x.effective_samples for x in reports if x.effective_samples]:
            text += (
                " The epidemics come from a table of draws, whose own sampling error is included: "
                f"they say as much as {number(min(worth), 2)} independent ones would."
            )
        blocks.append(Note(text))
    yield Section("Limits and risk", blocks)


def _tables(run: Run) -> list[Block]:
    words, reports, chances, plain = run.words, run.outcome.constraints, [], []
    shown = [name for names in families(run.worst_first).values() for name in names[:MOST_GROUPS]]
    for name in shown:
        report = reports[name]
        row = [words.opening(name), report.require, _standing(report.verdict).removeprefix("is ")]
        moment = words.when(report.worst_time)
        if isinstance(report, PlainResult):
            plain.append([*row, *sides(run, name, report), moment])
            continue
        allowed = report.allowed_risk
        worst = apart(report.risk, allowed)[0] + _interval(report.risk_interval, allowed)
        ever = apart(report.risk_ever, allowed)[0] + _interval(report.risk_ever_interval)
        chances.append([*row, percent(allowed, 6), worst, moment if report.risk else "", ever])
    head = ["Limit", "Requires", "Verdict"]
    blocks = table([*head, "Allowed", "Highest risk", "When", "Risk ever"], chances)
    blocks += table([*head, "Worst value", "Bound", "When"], plain)
    if len(shown) < len(reports):
        blocks.append(Note(f"These are the {MOST_GROUPS} worst groups.", "summary.json has all."))
    return blocks


def risk_panel(run: Run, name: str, detail: str = "") -> Panel:
    """Return an empty chart of a limit's risk over time."""
    title = f"Chance of breaking {run.words.quoted(name)}{detail}"
    return Panel(title, time=run.problem.time, percent="y")


def value_panel(run: Run, name: str, member: str) -> Panel:
    """Return an empty chart of a plain limit's value. `member` is one of its groups, or itself."""
    title = f"{run.words.opening(name)}: {_meaning(run, member)}"
    return replace(run.panel(quantity_of(run, member)), title=title)


def risk(runs: list[Run], names: Names) -> list[Panel]:
    """Draw each chance constraint's risk over time."""
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("risk", "constraint")
        for name, members in families(parts, names).items():
            part, risks = parts[members[0]], {member: parts[member]["risk"] for member in members}
            x = part["time"]
            if len(members) > 1 and len(runs) == 1 and x.size > 1:
                panels[name] = by_group(risk_panel(run, name, f", by {run.grouping}"), x, risks)
            else:
                detail = ", worst group" if len(members) > 1 else ""
                marks = panels.setdefault(name, risk_panel(run, name, detail)).marks
                worst = np.max([*risks.values()], axis=0)
                line = nth_line(index, x, worst, run.label or "measured")
                if len(members) == 1 and x.size > 1:
                    label = "" if run.label else "interval"
                    marks.append(Band(x, part["low"], part["high"], label, line.colour, 0.25))
                marks.append(_visible(line))
            if not panels[name].heat:
                for allowed in {allowed_risk(run, member) for member in members}:
                    panels[name].marks.append(limit_line(x, np.full(x.size, allowed), "allowed"))
    return list(panels.values())


def values(runs: list[Run], names: Names) -> list[Panel]:
    """Draw the two sides of each limit that is no chance constraint."""
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("limits", "constraint")
        for name, members in families(parts, names).items():
            x, sides = parts[members[0]]["time"], {k: parts[k]["value"] for k in members}
            panel = panels.setdefault(name, value_panel(run, name, members[0]))
            if len(members) > 1 and len(runs) == 1 and x.size > 1:
                panel.title = f"{run.words.opening(name)}, by {run.grouping}"
                by_group(panel, x, sides)
            else:
                label = run.label or "value"
                panel.marks += [_visible(nth_line(index, x, y, label)) for y in sides.values()]
            if not panel.heat:
                panel.marks += [limit_line(x, parts[member]["bound"]) for member in members]
    return list(panels.values())


def _visible(line: Line) -> Line:
    return line if np.ptp(line.x) else replace(line, marker="o", width=0)


TOPIC = Topic(say=_say, show=_show, overlays={"risk": risk, "limits": values})
