"""This module gives the level to hold now, and says what the next report would change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplan.policies.controller import Controller, Steered
from epiplan.policies.rule import Series
from epiplan.policies.signals import Signal
from epiplan.policies.table import TableRule
from epiplan.policies.tiers import Tiers
from epiplan.problem import TimeSpan

Act = Callable[[float, Mapping[str, np.ndarray]], dict[str, Any]]

# Under a formula, a change is a move by this share of the control's range.
_CHANGE = 1 / 16
# Next reports are tried up to this multiple of the largest so far, at so many values.
_REACH = 20.0
_TRIED = 4000
# Each jump between two of those is then placed to within 32^-5 of their distance.
_PARTS = 32
_REFINEMENTS = 5


@dataclass(frozen=True)
class Change:
    """This is a value of the next report, and the level that it would set."""

    report: float
    is_above: bool  # whether it lies above the reports that would change nothing
    level: float


@dataclass(frozen=True, kw_only=True)
class ControlAdvice:
    """This is the level of one control now, and what the next report would do to it."""

    level: float
    tier: str | None = None  # its name, if the rule's tiers have names
    since: float | None  # when its period began, unless it is at rest
    next_time: float | None  # when the level is next set
    signal: str | None = None  # the one whose next report `changes` are about
    changes: tuple[Change, ...] = ()  # of the next level, in order of the report
    is_stepped: bool = False  # each change holds for all reports beyond it, up to the next
    next_level: float | None = None  # if the next report is like the last


@dataclass(frozen=True)
class Advice:
    """This is the advice for each control at one time."""

    time: float
    controls: Mapping[str, ControlAdvice]
    warnings: tuple[str, ...]


def advise(
    act: Act,
    policy: Controller,
    reports: Mapping[str, np.ndarray],
    time: float | None,
    span: TimeSpan,
) -> Advice:
    """Return the advice at `time`, by default the first period after the last report is known."""
    signals = [x for x in policy.signals if x.name in reports]
    if time is None:
        known = [x.start + x.delay + x.spec.every * reports[x.name].size for x in signals]
        latest = max(known, default=policy.start) - policy.instant
        starts = [t for x in policy.controls for t in x.times.tolist() if t >= latest]
        usable = [t for t in starts if all(x.known(t) <= reports[x.name].size for x in signals)]
        time = min(usable, default=latest + policy.instant)
    levels, warnings = act(time, reports), []
    for signal in signals:
        if (missing := signal.known(time) - reports[signal.name].size) > 0:
            warnings.append(
                f"By {span.label(time)}, {missing} more of the reports of {signal.name} should be "
                "in. The rule is applied to late reports, and its risk was not verified for that."
            )
    controls = {
        str(x.control.name): _control(act, policy, x, reports, time, levels[x.control.name])
        for x in policy.controls
    }
    return Advice(time, controls, tuple(warnings))


def _control(
    act: Act,
    policy: Controller,
    steered: Steered,
    reports: Mapping[str, np.ndarray],
    time: float,
    level: float,
) -> ControlAdvice:
    period, later = (
        policy.period(steered, time),
        steered.times[steered.times > time + policy.instant],
    )
    since = None if period is None else float(steered.times[period])
    tier = steered.rule.name(level) if isinstance(steered.rule, Tiers) else None
    now = ControlAdvice(level=level, tier=tier, since=since, next_time=None)
    if not later.size:
        return now
    then, name = float(later[0]), steered.control.name

    def continued(signal: Signal, value: np.ndarray | None = None) -> np.ndarray:
        """Return the reports with each one that is due by then as `value`, or like the last."""
        past = reports[signal.name][: signal.known(time)]
        value = (past[-1:] if past.size else np.zeros(1)) if value is None else value
        due = np.repeat(value[:, None], signal.known(then) - signal.known(time), axis=1)
        return np.hstack([np.broadcast_to(past, (len(due), past.size)), due])

    alike = {str(x.name): continued(x) for x in policy.signals if x.name in reports}
    usual = float(np.ravel(act(then, alike)[name])[0])
    read = [policy.signals[x.source] for x in steered.rule.reads if x.series is not Series.LEVELS]
    signal = next((x for x in read if x.known(then) > x.known(time)), None)
    if signal is None:
        return replace(now, next_time=then, next_level=usual)
    is_stepped = isinstance(steered.rule, Tiers | TableRule)
    tried = _tried(policy, steered, signal, reports[signal.name])
    for _ in range(_REFINEMENTS + 1):
        values = np.unique(np.round(tried) if signal.is_count else tried)
        levels = act(then, alike | {str(signal.name): continued(signal, values)})[name]
        if not (is_stepped and (jumps := np.flatnonzero(np.diff(levels))).size):
            break
        tried = np.linspace(values[jumps], values[jumps + 1], _PARTS + 1).ravel()
    least = None if is_stepped else _CHANGE * (steered.control.high - steered.control.low)
    return replace(
        now,
        next_time=then,
        signal=str(signal.name),
        changes=_changes(values, levels, usual if is_stepped else level, least),
        is_stepped=is_stepped,
        next_level=usual,
    )


def _tried(policy: Controller, steered: Steered, signal: Signal, past: np.ndarray) -> np.ndarray:
    """Return values that the next report might take, up to well past every threshold."""
    rule, edges = steered.rule, np.empty(0, int)
    if isinstance(rule, Tiers | TableRule):
        edges = np.append(rule.up, rule.down) if isinstance(rule, Tiers) else rule.card.bands
    # To carry a mean past a threshold, one report must pass it as many times as there are reports.
    largest = np.abs(np.append(past, len(rule.reads) * policy.numbers[edges, 0])).max(initial=0)
    values = np.r_[0, np.geomspace(1e-6, _REACH, _TRIED) * ((largest or 1) + 10 * signal.is_count)]
    return values[values >= (past[-1] if past.size and signal.spec.kind == "cumulative" else 0)]


def _changes(
    tried: np.ndarray, levels: np.ndarray, now: float, least: float | None
) -> tuple[Change, ...]:
    """Search outward from the report whose level is nearest to `now`.

    Without `least`, every change is returned. With it, only the first of that size on each side.
    """
    centre, found = int(np.abs(levels - now).argmin()), []
    for side in (np.arange(centre, -1, -1), np.arange(centre, tried.size)):
        before = now
        for k in side.tolist():
            if abs(levels[k] - before) > (least or 0) and k != centre:
                found.append(Change(float(tried[k]), k > centre, float(levels[k])))
                before = levels[k]
                if least is not None:
                    break
    return tuple(sorted(found, key=lambda change: change.report))
