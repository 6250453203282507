"""This module gives the level to hold now, and says what the next report would change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplan.policies.controller import Controller, Steered
from epiplan.policies.rule import TableRule, Tiers
from epiplan.policies.signals import Signal
from epiplan.problem import TimeSpan

# Under a formula, a change is a move by this share of the control's range. A smaller one would say
# little more than "like the last", and a larger one would often be out of reach.
_CHANGE = 1 / 16
_ROUNDING = 1e-9  # Under tiers or a table, any move counts but one under this share.
# Next reports are tried at so many values, from a millionth to this multiple of the largest so far.
# Neighbours then differ by 0.4%.
_TRIED = 4000
_REACH = 20.0
# Each jump between two of those is then placed to within 32^-5 of their distance, which is finer
# than the six digits that are shown.
_PARTS = 32
_REFINEMENTS = 5


@dataclass(frozen=True)
class Change:
    """A Change is a value of the next report, with the level that it would set."""

    report: float
    is_above: bool  # This is true if it lies above the reports that would change nothing.
    level: float
    is_lowest: bool = False  # This is true if no report can be lower, as with a count of 0.


@dataclass(frozen=True, kw_only=True)
class ControlAdvice:
    """A ControlAdvice gives one control's level now, and what the next report would do to it."""

    level: float
    tier: str | None = None  # This is the level's name, if the rule's tiers have names.
    since: float | None  # Its period began at this time. A control at rest has none.
    next_time: float | None  # The level is next set at this time, if at all.
    signal: str | None = None  # `changes` are about the next report of this signal.
    changes: tuple[Change, ...] = ()  # They lead away from `next_level`, in order of the report.
    is_stepped: bool = False  # If so, each change holds for all reports beyond it, up to the next.
    next_level: float | None = None  # This will be set if the next report is like the last.


@dataclass(frozen=True)
class Advice:
    """An Advice says, for each control, what to do at one time."""

    time: float
    controls: Mapping[str, ControlAdvice]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Adviser:
    """An Adviser applies a policy to the reports so far, and to the reports that may come next."""

    act: Callable[[float, Mapping[str, np.ndarray]], dict[str, Any]]  # This is `Policy.act`.
    policy: Controller
    reports: Mapping[str, np.ndarray]

    def advice(self, time: float | None, span: TimeSpan) -> Advice:
        """Return the advice at `time`, by default the first period after the last report."""
        policy, reports = self.policy, self.reports
        counts = {x: reports[x.name].size for x in policy.signals if x.name in reports}
        if time is None:
            known = [x.start + x.delay + x.spec.every * count for x, count in counts.items()]
            latest = max(known, default=policy.start)
            starts = [t for x in policy.controls for t in x.times.tolist()]
            starts = [t for t in starts if t >= latest - policy.instant]
            usable = [t for t in starts if all(x.known(t) <= n for x, n in counts.items())]
            time = min(usable, default=latest)
        levels = self.act(time, reports)
        warnings = tuple(
            f"By {span.label(time)}, {missing} more of the reports of {signal.name} should be in. "
            "The rule is applied to late reports, and its risk was not verified for that."
            for signal, count in counts.items()
            if (missing := signal.known(time) - count) > 0
        )
        controls = {
            str(x.control.name): self._for_control(x, time, levels[x.control.name])
            for x in policy.controls
        }
        return Advice(time, controls, warnings)

    def _for_control(self, steered: Steered, time: float, level: float) -> ControlAdvice:
        policy, rule, control = self.policy, steered.rule, steered.control
        period = policy.period(steered, time)
        since = None if period is None else float(steered.times[period])
        tier = rule.name(level) if isinstance(rule, Tiers) else None
        advice = ControlAdvice(level=level, tier=tier, since=since, next_time=None)
        later = steered.times[steered.times > time + policy.instant]
        if not later.size:
            return advice
        then = float(later[0])

        def continued(signal: Signal, values: np.ndarray | None = None) -> np.ndarray:
            """Return a row of reports for each value, which all those due by then are to have."""
            past = self.reports[signal.name][: signal.known(time)]
            values = np.append(0.0, past)[-1:] if values is None else values
            due = np.repeat(values[:, None], signal.known(then) - signal.known(time), axis=1)
            return np.hstack([np.broadcast_to(past, (len(due), past.size)), due])

        alike = {str(x.name): continued(x) for x in policy.signals if x.name in self.reports}
        usual = float(np.ravel(self.act(then, alike)[control.name])[0])
        advice = replace(advice, next_time=then, next_level=usual)
        read = (policy.signals[k] for k in rule.signals)
        signal = next((x for x in read if x.known(then) > x.known(time)), None)
        if signal is None:
            return advice
        is_stepped, tried = isinstance(rule, Tiers | TableRule), self._tried(steered, signal)
        for _ in range(_REFINEMENTS + 1):
            values = np.unique(np.round(tried) if signal.is_count else tried)
            cases = alike | {str(signal.name): continued(signal, values)}
            levels = self.act(then, cases)[control.name]
            if not (is_stepped and (jumps := np.flatnonzero(np.diff(levels))).size):
                break
            finer = np.linspace(values[jumps], values[jumps + 1], _PARTS + 1)
            tried = np.append(values[0], finer)
        least = (_ROUNDING if is_stepped else _CHANGE) * (control.high - control.low)
        changes = _changes(values, levels, usual, least, every=is_stepped)
        return replace(advice, signal=str(signal.name), changes=changes, is_stepped=is_stepped)

    def _tried(self, steered: Steered, signal: Signal) -> np.ndarray:
        """Return values that the next report might take, from its lowest to past all thresholds."""
        rule, past, edges = steered.rule, self.reports[signal.name], np.empty(0, int)
        if isinstance(rule, Tiers | TableRule):
            edges = np.append(rule.up, rule.down) if isinstance(rule, Tiers) else rule.card.bands
        # To carry a mean of n reports past a threshold, one report may need to be n times as large.
        thresholds = len(rule.reads) * self.policy.numbers[edges, 0]
        largest = np.abs(np.append(past, thresholds)).max(initial=0) or 1
        if signal.is_count:  # A small count can grow by a large factor.
            largest += 10
        values = np.geomspace(1e-6, _REACH, _TRIED) * largest
        lowest = past[-1] if past.size and signal.spec.kind == "cumulative" else 0
        return np.append(lowest, values[values > lowest])


def _changes(
    tried: np.ndarray, levels: np.ndarray, usual: float, least: float, *, every: bool
) -> tuple[Change, ...]:
    """Return the moves of over `least`, going outward from a report that gives the `usual` level.

    Unless `every` move is wanted, only the first on each side is returned.
    """
    centre, found = int(np.abs(levels - usual).argmin()), []
    for side in (range(centre - 1, -1, -1), range(centre + 1, tried.size)):
        before = usual
        for k in side:
            if abs(levels[k] - before) > least:
                found.append(Change(float(tried[k]), k > centre, float(levels[k]), k == 0))
                before = levels[k]
                if not every:
                    break
    return tuple(sorted(found, key=lambda change: change.report))
