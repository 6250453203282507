"""These topics say whether each limit holds, how likely it is to break, and what comes later."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import ChanceResult, Interval, PlainResult, Risk, Sides
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.plans import Rebound, Skipped
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.problem import Element
from epiplan.reporting.blocks import Alert, Note, Said, Section, Tile, Topic, few, figures, table
from epiplan.reporting.charts.panel import Band, Line, Panel, limit_line
from epiplan.reporting.drawing import by_group, overlaid
from epiplan.reporting.run import Cap, Names, Run, families

TONES = {Verdict.KEPT: "good", Verdict.NOT_CONFIRMED: "doubtful", Verdict.BROKEN: "bad"}
_MOST_GROUPS = 4  # Of a limit on this many groups or more, only the worst ones are shown.
_RELATIONS = {"<=": "at most", ">=": "at least", "==": "exactly"}


def chance(run: Run, name: str, report: Risk) -> str:
    """Write a limit's measured risk. It never looks like the allowed one, nor like a certainty."""
    return _share(report.risk, report.samples, run.allowed_risk(name))


def _share(risk: float, samples: int, allowed: float) -> str:
    if samples > 1 and risk in (0, 1):
        return f"{percent(risk)} ({'all' if risk else 'none'} of {samples:,} simulations)"
    return apart(risk, allowed)[0]


def limit_names(run: Run, reports: Mapping[str, Sides | Risk], verdict: Verdict) -> str:
    """List the limits that have this verdict. Many groups of one limit are named as one."""
    names = [name for name, report in reports.items() if report.verdict is verdict]
    names = list(families(names)) if len(names) > 3 else names
    return listed([run.words.quoted(name) for name in names], most=3)


def sides(run: Run, name: str, report: Sides) -> tuple[str, str]:
    """Write a limit's value and its bound. If it is broken, they never look the same."""
    write = partial(run.words.amount, run.quantity_of(name))
    if report.holds:
        return write(report.value, 4), write(report.bound, 4)
    return apart(report.value, report.bound, write, 4)


def _caps(run: Run, name: str) -> list[Cap]:
    """Return a limit's caps, if each has one level and together they say all that it requires."""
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


def _sentences(run: Run, name: str) -> str:
    """Say whether a limit holds, and what was measured of it."""
    words, report = run.words, run.outcome.constraints[name]
    text = f"{words.quoted(name)} ({_meaning(run, name)}) {_standing(report.verdict)}."
    if is_implied(run, name):
        text += " It was added, as the plan would otherwise take from an empty compartment."
    if report.scenario:
        text += f" It stands worst in the scenario {words.quoted(report.scenario)}."
    moment = words.on(report.worst_time)
    if isinstance(report, PlainResult):
        value, bound = sides(run, name, report)
        extreme = "closest" if report.holds else "worst"
        return f"{text} At its {extreme}, {moment}, it is {value} against a limit of {bound}."
    risk = chance(run, name, report)
    if 0 < report.risk < 1:
        risk += _interval(report.risk_interval, report.allowed_risk)
    risk += f"; {percent(report.allowed_risk, 6)} is allowed"
    if report.risk != report.risk_ever:
        given = "on a given day" if moment.startswith("on") else "at a given time"
        text += f" The chance that it is broken {given} is highest {moment}, at {risk}."
        risk = _share(report.risk_ever, report.samples, report.allowed_risk)
    return f"{text} The chance that it is ever broken is {risk}."


def _tile(run: Run, name: str) -> Tile:
    report, quoted = run.outcome.constraints[name], run.words.quoted(name)
    tone = TONES[report.verdict]
    if isinstance(report, PlainResult):
        value, bound = sides(run, name, report)
        return Tile(f"{quoted} {_standing(report.verdict)}", value, f"The limit is {bound}.", tone)
    risk, allowed = apart(report.risk, report.allowed_risk)
    note = f"{allowed} is allowed. The limit: {_meaning(run, name)}."
    if report.risk_ever > report.risk:
        note += f" This is for the worst time; at any time, it is {percent(report.risk_ever)}."
    return Tile(f"Risk of breaking {quoted}", risk, note, tone)


def _say(run: Run) -> Iterator[Said]:
    status, reports, sentences = run.outcome.status, run.outcome.constraints, []
    if status is not Status.INFEASIBLE and (names := limit_names(run, reports, Verdict.BROKEN)):
        yield Alert(f"This {run.subject} breaks {names}.")
    if status in GOOD_STATUSES and (names := limit_names(run, reports, Verdict.NOT_CONFIRMED)):
        yield Alert(f"It is too close to call whether this {run.subject} keeps {names}.")
    for family, members in families(run.worst_first).items():
        if len(members) < _MOST_GROUPS:
            sentences += [_sentences(run, name) for name in members]
            continue
        count = sum(reports[name].verdict is Verdict.BROKEN for name in members)
        reach = f"is broken in {count} of" if count else "applies to"
        opening = f"{run.words.quoted(family)} {reach} {len(members)} groups."
        sentences.append(f"{opening} In the worst, {_sentences(run, members[0])}")
    yield from (_tile(run, name) for name in run.worst_first[:2])
    yield Section("The limits", few(sentences))


def _show(run: Run) -> Iterator[Section]:
    words, reports, chances, plain = run.words, run.outcome.constraints, [], []
    shown = [name for names in families(run.worst_first).values() for name in names[:_MOST_GROUPS]]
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
    # A limit on an output's own value is already drawn on its trajectory.
    drawn = {cap.constraint for cap in run.caps if cap.variable in run.focus[:12]}
    others = list(families(name for name in run.parts("limits", "constraint") if name not in drawn))
    head = ["Limit", "Requires", "Verdict"]
    omitted = Note(f"These are the {_MOST_GROUPS} worst groups.", "summary.json has all.")
    yield Section(
        "Limits and risk",
        figures(risk(run) + (values(run, others) if others else [])),
        table([*head, "Allowed", "Highest risk", "When", "Risk ever"], chances),
        table([*head, "Worst value", "Bound", "When"], plain),
        omitted if len(shown) < len(reports) else None,
        note=" ".join(_method(run)),
    )


def _method(run: Run) -> Iterator[str]:
    """Say how the risks were measured."""
    reports = run.chances.values()
    if (count := max((x.samples for x in reports), default=1)) <= 1:
        return
    yield f"Risks are counted over {count:,} simulated epidemics,"
    yield "and their intervals have a confidence of at least 95%."
    if error := max(x.risk_numerical_error for x in reports):
        yield "The intervals include numerical error,"
        yield f"which can move a risk by {number(100 * error, 2)} percentage points."
    if sizes := [x.effective_samples for x in reports if x.effective_samples]:
        yield "The epidemics come from a table of draws, whose own sampling error is included:"
        yield f"they say as much as {number(min(sizes), 2)} independent ones would."


def _risk_panel(run: Run, name: str, detail: str = "") -> Panel:
    title = f"Chance of breaking {run.words.quoted(name)}{detail}"
    return Panel(title, time=run.problem.time, percent="y", key=name)


def _value_panel(run: Run, name: str, member: str) -> Panel:
    """Return an empty chart of a plain limit's value. `member` is one of its groups, or itself."""
    title = f"{run.words.opening(name)}: {_meaning(run, member)}"
    return replace(run.panel(run.quantity_of(member)), title=title, key=name)


def _measured(run: Run, x: np.ndarray, y: np.ndarray, label: str) -> Line:
    """Return a line, or a marker if the limit applies at only one time."""
    return run.line(x, y, label) if np.ptp(x) else run.line(x, y, label, marker="o", width=0)


def risk(run: Run, names: Names = None) -> list[Panel]:
    """Draw each chance constraint's risk over time."""
    parts, panels = run.parts("risk", "constraint"), []
    for name, members in families(parts, names).items():
        part, risks = parts[members[0]], {member: parts[member]["risk"] for member in members}
        x = part["time"]
        if len(members) > 1 and x.size > 1 and not run.is_overlaid:
            panel = by_group(_risk_panel(run, name, f", by {run.grouping}"), x, risks)
        else:
            panel = _risk_panel(run, name, ", worst group" if len(members) > 1 else "")
            line = _measured(run, x, np.max([*risks.values()], axis=0), "measured")
            if len(members) == 1 and x.size > 1:
                label = "" if run.label else "interval"
                panel.marks.append(Band(x, part["low"], part["high"], label, line.colour, 0.25))
            panel.marks.append(line)
        if not panel.heat:
            panel.marks += [limit_line(x, y, "allowed") for y in {*map(run.allowed_risk, members)}]
        panels.append(panel)
    return panels


def values(run: Run, names: Names = None) -> list[Panel]:
    """Draw the two sides of each limit that is no chance constraint."""
    parts, panels = run.parts("limits", "constraint"), []
    for name, members in families(parts, names).items():
        x, ys = parts[members[0]]["time"], {member: parts[member]["value"] for member in members}
        panel = _value_panel(run, name, members[0])
        if len(members) > 1 and x.size > 1 and not run.is_overlaid:
            panel.title = f"{run.words.opening(name)}, by {run.grouping}"
            by_group(panel, x, ys)
        else:
            panel.marks += [_measured(run, x, y, "value") for y in ys.values()]
        if not panel.heat:
            panel.marks += [limit_line(x, parts[member]["bound"]) for member in members]
        panels.append(panel)
    return panels


def _after_the_end(run: Run) -> Iterator[str]:
    """Say until when the limits are judged, and which ones break later."""
    words, span, found = run.words, run.problem.time, run.outcome.rebound
    resting = " with the controls at rest" if run.problem.controls else ""
    if span.after and run.outcome.constraints:
        since = f",{resting} from {words.when(span.end)}" if resting else ""
        yield f"The limits that run to the end are judged until {words.when(span.last)}{since}."
    if isinstance(found, Skipped):
        yield f"The model could not be simulated further. {found.skipped}"
    if not isinstance(found, Rebound):
        return
    opening, broken = f"Simulated on to {words.when(found.until)}{resting},", found.broken
    if not broken:
        yield f"{opening} no limit that held is seen to break."
        return
    in_order = families(sorted(broken, key=lambda name: broken[name].first_time))
    for name, *groups in list(in_order.values())[:_MOST_GROUPS]:
        x = broken[name]
        if x.is_risk:
            size = f"Its risk reaches {_share(x.value, found.samples, x.bound)}"
            bound = f"{percent(x.bound, 6)} is allowed"
        else:
            value, bound = apart(x.value, x.bound, partial(words.amount, run.quantity_of(name)))
            size, bound = f"It reaches {value}", f"the limit is {bound}"
        others = f", the first of {len(groups) + 1} groups to do so" if groups else ""
        breach = f"{words.quoted(name)} breaks {words.on(x.first_time)}{others}"
        yield f"{opening} {breach}. {size} {words.on(x.worst_time)}; {bound}."
        opening = "Also"
    yield (
        f"To require the limits for that time too, set after = {found.until - span.end:g} in "
        "[time]. If no plan can keep them so long, move the end later."
    )


def _show_rebound(run: Run) -> Iterator[Section]:
    if isinstance(found := run.outcome.rebound, Rebound):
        note = "In the shaded stretch any controls rest, and time series keep their last values."
        if found.samples > 1:
            note += f" It is a rough look, at {found.samples:,} simulated epidemics."
        yield Section("After the end", figures(rebound(run)), note=note)


def rebound(run: Run, names: Names = None) -> list[Panel]:
    """Draw each limit that breaks after the end, over its own window and on through that time."""
    found, later, panels = run.outcome.rebound, run.parts("rebound", "constraint"), []
    if not isinstance(found, Rebound):
        return []
    for members in families(found.broken, names).values():
        name = min(members, key=lambda member: found.broken[member].first_time)
        if found.broken[name].is_risk:
            panel, labels = _risk_panel(run, name), ("measured", "allowed")
            before = run.parts("risk", "constraint")[name]
            allowed = np.full(before["time"].size, run.allowed_risk(name))
            before = {**before, "value": before["risk"], "bound": allowed}
        else:
            panel, labels = _value_panel(run, name, name), ("value", "limit")
            before = run.parts("limits", "constraint")[name]
        x, y, bound = (np.append(before[k], later[name][k]) for k in ("time", "value", "bound"))
        panel.marks += [Line(x, y, labels[0]), limit_line(x, bound, labels[1])]
        panel.time = replace(run.problem.time, after=found.until - run.problem.time.end)
        panels.append(panel)
    return panels


TOPIC = Topic(say=_say, show=_show, overlays={"risk": overlaid(risk), "limits": overlaid(values)})
AFTER_THE_END = Topic(
    say=lambda run: [Section("After the end", _after_the_end(run))],
    show=_show_rebound,
    figures={"rebound": rebound},
)
