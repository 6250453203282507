"""From a table of reports to the level to hold now, and to what the next report would change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.policies.controller import Controller, Steered
from epiplan.policies.rule import Series
from epiplan.policies.signals import Signal
from epiplan.policies.tiers import Tiers
from epiplan.problem import TimeSpan
from epiplan.tables import read_series

Act = Callable[[float, Mapping[str, np.ndarray]], dict[str, Any]]

# Under a formula, a change is a move by this share of the control's range.
_CHANGE = 1 / 16
# Next reports are tried up to this multiple of the largest so far, at so many values.
_REACH, _TRIED = 20.0, 4000
_INSTANT = 1e-6  # as a share of a signal's period


@dataclass(frozen=True)
class Change:
    """A value of the next report, and the level that it would set."""

    report: float
    is_above: bool  # those that change nothing
    level: float


@dataclass(frozen=True, kw_only=True)
class ControlAdvice:
    level: float
    since: float | None  # when its period began, unless it is at rest
    next_time: float | None  # when the level is next set
    signal: str | None = None  # the one whose next report `changes` are about
    changes: tuple[Change, ...] = ()  # of the next level, in order of the report
    is_stepped: bool = False  # each change holds for all reports beyond it, up to the next
    next_level: float | None = None  # if the next report is like the last


@dataclass(frozen=True)
class Advice:
    time: float
    controls: Mapping[str, ControlAdvice]
    warnings: tuple[str, ...]


def read_reports(
    source: Any, signals: list[Signal], span: TimeSpan
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each signal's column, and notes. A row names the end of its period, or a day of it."""
    found, notes = {}, []
    for signal in signals:
        series = read_series(source, column=str(signal.name))
        if series.dated and span.start_date is None:
            raise InputError(f"{series.name} has dates, but [time] has none. Add a `time` column.")
        times, every = span.to_times(series.times), signal.spec.every
        periods = (times - signal.start) / every
        from_start = signal.spec.kind == "new" and abs(periods[0]) <= _INSTANT
        kept = periods > (-_INSTANT if from_start else _INSTANT)
        if from_start:
            notes.append(f"Each row of {signal.name} is read as naming the start of its period.")
        if early := int((~kept).sum()):
            notes.append(f"{signal.name} has {early} row(s) from before the policy began: unused.")
        periods, values = periods[kept], series.values[kept]
        first = min(periods[0], 1) if periods.size else 0
        if (astray := np.abs(periods - first - np.arange(periods.size)) > _INSTANT).any():
            due = signal.start + every * (first + astray.argmax())
            raise InputError(
                f"{series.name}: {signal.name} needs a row every {every:g} from the start, and "
                f"where the one for {span.label(due)} should be, row "
                f"{series.rows[kept][astray.argmax()]} is for "
                f"{span.label(times[kept][astray.argmax()])}. The rule reads every report so far."
            )
        if signal.is_count and (values < 0).any():
            row = series.rows[kept][(values < 0).argmax()]
            raise InputError(f"{series.name}, row {row}: a count of {signal.name} is negative.")
        found[str(signal.name)] = values
        notes += series.notes
    return found, notes


def advise(
    act: Act,
    policy: Controller,
    reports: Mapping[str, np.ndarray],
    time: float | None,
    span: TimeSpan,
) -> Advice:
    """By default, for the first period that begins once the last report is known."""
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
    if not later.size:
        return ControlAdvice(level=level, since=since, next_time=None)
    then, name = float(later[0]), steered.control.name

    def continued(signal: Signal, value: np.ndarray | None = None) -> np.ndarray:
        """Each report that is due by then is `value`, or like the last."""
        past = reports[signal.name][: signal.known(time)]
        value = (past[-1:] if past.size else np.zeros(1)) if value is None else value
        due = np.repeat(value[:, None], signal.known(then) - signal.known(time), axis=1)
        return np.hstack([np.broadcast_to(past, (len(due), past.size)), due])

    alike = {str(x.name): continued(x) for x in policy.signals if x.name in reports}
    usual = float(np.ravel(act(then, alike)[name])[0])
    read = [policy.signals[x.source] for x in steered.rule.reads if x.series is not Series.LEVELS]
    signal = next((x for x in read if x.known(then) > x.known(time)), None)
    if signal is None:
        return ControlAdvice(level=level, since=since, next_time=then, next_level=usual)
    tried = _tried(policy, steered, signal, reports[signal.name])
    levels = act(then, alike | {str(signal.name): continued(signal, tried)})[name]
    return ControlAdvice(
        level=level,
        since=since,
        next_time=then,
        signal=str(signal.name),
        changes=_changes(steered, tried, levels, level),
        is_stepped=isinstance(steered.rule, Tiers),
        next_level=usual,
    )


def _tried(policy: Controller, steered: Steered, signal: Signal, past: np.ndarray) -> np.ndarray:
    """Values that the next report might take, with each side of every threshold."""
    largest, edges = np.abs(past).max(initial=0) or 1.0, np.empty(0)
    if isinstance(tiers := steered.rule, Tiers):
        edges = policy.numbers[np.append(tiers.up, tiers.down), 0]
        step = 1.0 if signal.is_count else 1e-9 * np.abs(edges).max()
        edges = np.concatenate([edges - step, edges, edges + step])
    values = np.r_[0, np.geomspace(1e-3, _REACH, _TRIED) * (largest + 10 * signal.is_count), edges]
    values = values[values >= (past[-1] if past.size and signal.spec.kind == "cumulative" else 0)]
    return np.unique(np.round(values) if signal.is_count else values)


def _changes(
    steered: Steered, tried: np.ndarray, levels: np.ndarray, now: float
) -> tuple[Change, ...]:
    """Outward from the report that changes least: to each tier, or to the first change."""
    is_tiers = isinstance(steered.rule, Tiers)
    least = 0.0 if is_tiers else _CHANGE * (steered.control.high - steered.control.low)
    centre, found = int(np.abs(levels - now).argmin()), []
    for side in (np.arange(centre, -1, -1), np.arange(centre, tried.size)):
        before = now
        for k in side.tolist():
            if abs(levels[k] - before) > least and k != centre:
                found.append(Change(float(tried[k]), k > centre, float(levels[k])))
                before = levels[k]
                if not is_tiers:
                    break
    return tuple(sorted(found, key=lambda change: change.report))
