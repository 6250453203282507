"""What the terminal and the report both say of a policy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from epiplan.expressions import listed
from epiplan.outcomes.constraints import Risk
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Verdict
from epiplan.policies.advice import Advice
from epiplan.policies.wording import length, rule_sentences
from epiplan.problem import TimeSpan
from epiplan.reporting.wording import on, when

TRENDS = ("falling", "steady", "rising", "doubling")
TRENDS_MEAN = (
    "Against the report before: falling is down by over a fifth, rising is up by over a quarter, "
    "and doubling is over twice as many."
)


@dataclass(frozen=True)
class RuleTable:
    control: str
    head: list[str]
    rows: list[list[str]]


def rule_tables(record: Record, *, ranges: bool) -> list[RuleTable]:
    """The level that a formula usually sets, by the latest report and its trend."""
    if "rule" not in record._tables:
        return []
    found = []
    for control, cells in record._tables["rule"].groupby("control", sort=False):
        signal, count = cells["signal"].iloc[0], int(cells["reports"].iloc[0])
        every = record.solved.signals[signal.partition("[")[0]].every
        head = f"{signal}, last {length(record.solved, count * every)}" if count > 1 else signal
        level = partial(_level, largest=float(cells["q90"].abs().max()))
        trends, rows = [x for x in TRENDS if x in set(cells["trend"])], []
        for (low, high), band in cells.groupby(["low", "high"]):
            texts = {
                x.trend: level(x.q50) + f" ({level(x.q10)} to {level(x.q90)})" * ranges
                for x in band.itertuples()
            }
            rows.append([_band(low, high), *(texts.get(trend, "-") for trend in trends)])
        found.append(RuleTable(str(control), [head, *trends], rows))
    return found


def rule_in_words(record: Record) -> list[str]:
    """For a formula, with the levels that it usually sets when reports are low and high."""
    sentences = [x for lines in rule_sentences(record.solved).values() for x in lines]
    for found in rule_tables(record, ranges=False)[:1]:
        ends = [(row[0], sorted({float(x) for x in row[1:] if x != "-"})) for row in found.rows]
        told = [
            " to ".join(dict.fromkeys(map(number, (levels[0], levels[-1]))))
            + f" when {found.head[0]} is {band}"
            for band, levels in (ends[0], ends[-1])
        ]
        if len(ends) > 1:
            sentences.append(f"Depending on the trend, it is usually {listed(told)}.")
    return sentences


def _level(value: float, largest: float) -> str:
    """To two digits of the largest level."""
    digits = 1 - math.floor(math.log10(largest)) if largest else 0
    return f"{round(value, digits) + 0.0:g}"


def _band(low: float, high: float) -> str:
    if not math.isfinite(low):
        return f"under {number(high)}" if math.isfinite(high) else "any"
    return f"{number(low)} to {number(high)}" if math.isfinite(high) else f"{number(low)} or more"


def cost_spread(record: Record) -> list[str]:
    found = record._outcome.policy
    if not (found and found.cost):
        return []
    low, high = number(found.cost.q05), number(found.cost.q95)
    return [f"In 90% of single epidemics it is between {low} and {high}."]


def worse_reports(record: Record) -> list[str]:
    found, sentences = record._outcome.policy, []
    for what, other in found.if_reports.items() if found else ():
        limits = other.constraints
        risks = [
            f"the risk of '{name}' is {percent(x.risk, 2)}"
            for name, x in limits.items()
            if isinstance(x, Risk)
        ]
        broken = [repr(k) for k, x in limits.items() if not isinstance(x, Risk) and not x.holds]
        parts = risks[:3] + [f"it breaks {listed(broken, most=3)}"] * bool(broken)
        if limits and not risks and other.verdict is Verdict.KEPT:
            parts = ["the limits hold"]
        if other.objective is not None:
            parts.append(f"the objective is {number(other.objective)}")
        if parts:
            sentences.append(f"If reports {what}, {listed(parts)}.")
    return sentences


def advice_lines(advice: Advice, span: TimeSpan) -> tuple[list[str], list[str]]:
    """What to do now, and what comes next."""
    now, then = [], []
    for name, x in advice.controls.items():
        until = "to the end" if x.next_time is None else f"until {when(span, x.next_time)}"
        since = "" if x.since is None else f"from {when(span, x.since)} "
        now.append(f"{name} at {number(x.level)}, {since}{until}")
        if x.next_time is None:
            continue
        opening = f"{name} is next set {on(span, x.next_time)}"
        if not x.changes:
            whatever = (
                f", whatever {x.signal} reports" if x.signal and x.next_level == x.level else ""
            )
            then.append(f"{opening}, to {number(x.next_level)}{whatever}.")
            continue
        then.append(f"{opening}: to {number(x.next_level)} if {x.signal} is the same again,")
        then += [
            f"  to {number(change.level)} if it is {number(change.report, 4)}"
            + (" or more" if change.is_above else " or less") * x.is_stepped
            for change in x.changes
        ]
    return now, then
