"""Whether each limit holds, in sentences and in a table."""

from __future__ import annotations

import numpy as np

from epiplan.outcomes.constraints import ChanceResult, Interval, PlainResult
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.plans import Skipped
from epiplan.reporting.figures import Run, families
from epiplan.reporting.report.blocks import Block, Note, table
from epiplan.reporting.wording import on, sides, verdict, when

_MOST_GROUPS = 4


def chance(risk: float, samples: int) -> str:
    """A count of none, or of all, is not a certainty."""
    if samples > 1 and risk in (0, 1):
        return f"{percent(risk)} ({'all' if risk else 'none'} of {samples:,} simulations)"
    return percent(risk)


def limit_sentences(run: Run) -> list[str]:
    """A sentence for each limit, the worst first. Of many groups, only the worst is told."""
    reports, sentences = run.outcome.constraints, []
    for family, names in families(run.worst_first).items():
        if len(names) <= 3:
            sentences += [_sentence(run, name) for name in names]
            continue
        broken = sum(reports[name].verdict == "broken" for name in names)
        count = f"is broken in {broken} of" if broken else "applies to"
        worst = _sentence(run, names[0])
        sentences.append(f"“{family}” {count} {len(names)} groups. In the worst, {worst}")
    return sentences


def _sentence(run: Run, name: str) -> str:
    report, span = run.outcome.constraints[name], run.problem.time
    moment = on(span, report.worst_time)
    opening = f"“{name}” ({_meaning(run, name)}) {verdict(report)}."
    if run.is_implied(name):
        opening += " It was added, as the plan would otherwise take from an empty compartment."
    if isinstance(report, PlainResult):
        value, bound = sides(report)
        extreme = "closest" if report.holds else "worst"
        return f"{opening} At its {extreme}, {moment}, it is {value} against a limit of {bound}."
    risk, allowed = chance(report.risk, report.samples), percent(report.allowed_risk)
    if _is_whole_horizon(run, name) or not report.risk_ever:
        return f"{opening} The chance that it is ever broken is {risk}; {allowed} is allowed."
    ever = chance(report.risk_ever, report.samples)
    given = "on a given day" if moment.startswith("on") else "at a given time"
    return (
        f"{opening} The chance that it is broken {given} is highest {moment}, at {risk}; "
        f"{allowed} is allowed. The chance that it is ever broken is {ever}."
    )


def _is_whole_horizon(run: Run, name: str) -> bool:
    """Whether the risk is of one event: a peak, or something at a single time."""
    report, part = run.chances[name], run.parts("risk", "constraint").get(name)
    if part is None or report.risk != report.risk_ever:
        return False
    return part["time"].size == 1 or "peak(" in report.require.replace(" ", "")


def _meaning(run: Run, name: str) -> str:
    """`Ia at most 0.006` where the limit is that simple, and otherwise as it was written."""
    report = run.outcome.constraints[name]
    bounds = [bound for bound in run.bounds if bound.constraint == name]
    if isinstance(report, PlainResult) or len(bounds) != max(len(report.event_risks or ()), 1):
        return report.require
    if any(np.ptp(bound.levels) for bound in bounds):
        return report.require
    text = " and ".join(
        f"{b.variable} at {'most' if b.relation == '<=' else 'least'} {number(b.levels[0], 6)}"
        for b in bounds
    )
    span, (first, last) = run.problem.time, bounds[0].times[[0, -1]]
    if first == last:
        ending = f"up to {when(span, last)}" if "peak" in report.require else on(span, last)
        return f"{text} {ending}"
    whole = np.allclose((first, last), (span.start, span.last))
    return text if whole else f"{text} from {when(span, first)} to {when(span, last)}"


def after_the_end(run: Run) -> list[str]:
    """What `after` required, and what the look further ahead found."""
    span, found, sentences = run.problem.time, run.outcome.rebound, []
    resting = " with the controls at rest" * bool(run.problem.controls)
    if span.after and run.outcome.constraints:
        since = f",{resting} from {when(span, span.end)}" if resting else ""
        sentences.append(
            f"The limits that run to the end are judged until {when(span, span.last)}{since}."
        )
    if not found:
        return sentences
    if isinstance(found, Skipped):
        return [*sentences, f"The model could not be simulated further. {found.skipped}"]
    opening = f"Simulated on to {when(span, found.until)}{resting},"
    if not found.broken:
        return [*sentences, f"{opening} no limit that held is seen to break."]
    broken = found.broken
    in_order = families(sorted(broken, key=lambda name: broken[name].first_time))
    for k, (name, *groups) in enumerate(list(in_order.values())[:_MOST_GROUPS]):
        x = broken[name]
        if x.is_risk:
            size = f"Its risk reaches {chance(x.value, found.samples)}"
            bound = f"{percent(x.bound)} is allowed"
        else:
            size, bound = f"It reaches {number(x.value)}", f"the limit is {number(x.bound)}"
        others = f", the first of {len(groups) + 1} groups to do so" if groups else ""
        sentences.append(
            f"{'Also' if k else opening} “{name}” breaks {on(span, x.first_time)}{others}. "
            f"{size} {on(span, x.worst_time)}; {bound}."
        )
    after = f"after = {found.until - span.end:g}"
    remedy = f"To require the limits for that time too, set {after} in [time]."
    return [*sentences, f"{remedy} If no plan can keep them so long, move the end later."]


def limit_tables(run: Run) -> list[Block]:
    chances, plain = [], []
    reports = run.outcome.constraints
    shown = [name for names in families(run.worst_first).values() for name in names[:_MOST_GROUPS]]
    for name in shown:
        report = reports[name]
        row = [name, report.require, verdict(report).removeprefix("is ")]
        moment = when(run.problem.time, report.worst_time)
        if isinstance(report, ChanceResult):
            risk = _measured(report.risk, report.risk_interval)
            ever = _measured(report.risk_ever, report.risk_ever_interval)
            row += [percent(report.allowed_risk), risk, moment if report.risk else "", ever]
            chances.append(row)
        else:
            plain.append([*row, *sides(report), moment])
    head = ["Limit", "Requires", "Verdict"]
    risks = ["Allowed", "Highest risk", "When", "Risk ever"]
    blocks = table([*head, *risks], chances, "summary.json")
    blocks += table([*head, "Worst value", "Bound", "When"], plain, "summary.json")
    if len(shown) < len(reports):
        blocks.append(
            Note(f"These are the {_MOST_GROUPS} worst groups; summary.json has them all.")
        )
    return blocks


def _measured(risk: float, interval: Interval) -> str:
    low, high = map(percent, interval)
    return percent(risk) + (f" ({low} to {high})" if low != high else "")
