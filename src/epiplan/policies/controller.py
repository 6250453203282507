"""A whole policy: its signals, and a rule for each control that it steers.

A `Run` is one batch of epidemics under it. Rules read only the run's `History` of reports and
levels, whether a simulation fills that in or a user does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import Control, Model
from epiplan.observation.reports import Luck
from epiplan.policies.rule import Read, Rule, Series
from epiplan.policies.signals import Signal
from epiplan.problem import SAME_TIME


@dataclass(frozen=True, eq=False)
class Steered:
    """One control under a rule. It rests before the first of `times`, and from `until`."""

    place: int  # among the model's controls
    control: Control
    times: np.ndarray  # at which its periods begin
    until: float
    rule: Rule
    baseline: np.ndarray | None  # places among the policy's numbers, one for each period
    origin: str  # where the rule is written


@dataclass(frozen=True)
class Stop:
    time: float
    reporting: tuple[int, ...]  # the signals whose period ends, or whose first begins
    acting: tuple[int, ...]  # the rules that set a level
    periods: tuple[int | None, ...]  # of each rule, the one in force from here; None is at rest


@dataclass(frozen=True, eq=False)
class Controller:
    signals: tuple[Signal, ...]
    controls: tuple[Steered, ...]
    numbers: np.ndarray  # thresholds, coefficients and baselines; see `Rule.begin`
    start: float
    seed_row: int | None  # the input from which an epidemic's noise follows

    @property
    def steered(self) -> list[int]:
        return [x.place for x in self.controls]

    @property
    def watched(self) -> list[ca.SX]:
        return [signal.watched for signal in self.signals]

    @property
    def stops(self) -> np.ndarray:
        return np.array([stop.time for stop in self.timetable])

    def begin(self, samples: np.ndarray) -> Run:
        return Run(self, samples)

    def with_numbers(self, numbers: np.ndarray) -> Controller:
        other = replace(self, numbers=numbers)
        # A search does this thousands of times.
        vars(other).update(timetable=self.timetable, entries=self.entries)
        return other

    def luck(self, samples: np.ndarray, signal: int, report: int) -> Luck:
        seeds = np.zeros(samples.shape[1]) if self.seed_row is None else samples[self.seed_row]
        spec = self.signals[signal].spec
        return Luck(spec.noise, spec.spread, seeds, report * len(self.signals) + signal)

    @cached_property
    def instant(self) -> float:
        return SAME_TIME * (max(x.until for x in self.controls) - self.start)

    @cached_property
    def timetable(self) -> tuple[Stop, ...]:
        last = max(x.times[-1] for x in self.controls)
        ends = [np.append(self.start, signal.ends(last)) for signal in self.signals]
        acts = [x.times for x in self.controls]
        times = np.unique(np.concatenate([[self.start], *ends, *acts, *self._closings]))
        times = times[np.diff(times, prepend=-np.inf) > self.instant]

        def among(lists: Sequence[np.ndarray], time: float) -> tuple[int, ...]:
            return tuple(k for k, x in enumerate(lists) if np.abs(x - time).min() <= self.instant)

        return tuple(
            Stop(t, among(ends, t), among(acts, t), tuple(self.period(x, t) for x in self.controls))
            for t in times.tolist()
        )

    @property
    def _closings(self) -> list[list[float]]:
        return [[x.until] for x in self.controls]

    def period(self, steered: Steered, time: float) -> int | None:
        """The one in force from a time on."""
        begun = int(np.searchsorted(steered.times, time + self.instant))
        return begun - 1 if begun and time < steered.until - self.instant else None

    @cached_property
    def entries(self) -> list[list[list[int]]]:
        """By rule, period and read: the place in its series. Below 0 is before the first."""

        def entry(read: Read, time: float) -> int:
            if read.series is not Series.LEVELS:
                return self.signals[read.source].known(time) - 1 - read.back
            times = self.controls[read.source].times
            return int(np.searchsorted(times, time - self.instant)) - 1 - read.back

        return [[[entry(read, t) for read in x.rule.reads] for t in x.times] for x in self.controls]


def controller_of(model: Model) -> Controller:
    assert isinstance(model.policy, Controller)
    return model.policy


class History:
    """The reports and the levels so far in each of `count` epidemics."""

    def __init__(self, policy: Controller, count: int) -> None:
        self.policy, self.count = policy, count
        self.series: dict[Series, list[list[np.ndarray]]] = {
            series: [[] for _ in (policy.controls if series is Series.LEVELS else policy.signals)]
            for series in Series
        }
        self.asked: list[list[np.ndarray]] = [[] for _ in policy.controls]  # before any cut
        self._decide = [x.rule.begin(policy.numbers, count) for x in policy.controls]

    def report(self, signal: int, values: np.ndarray) -> None:
        totals = self.series[Series.TOTALS][signal]
        self.series[Series.REPORTS][signal].append(values)
        totals.append(totals[-1] + values if totals else values)

    def act(self, stop: Stop) -> np.ndarray:
        """The levels from this stop on, shaped (rules, epidemics)."""
        for index in stop.acting:
            self._set(index, stop.time)
        levels = np.empty((len(stop.periods), self.count))
        for index, period in enumerate(stop.periods):
            rest = self.policy.controls[index].control.rest
            levels[index] = rest if period is None else self.series[Series.LEVELS][index][period]
        return levels

    def values(self, index: int, period: int) -> list[np.ndarray]:
        """What a rule reads at the start of one of its periods."""
        values, reads = [], self.policy.controls[index].rule.reads
        for read, entry in zip(reads, self.policy.entries[index][period], strict=True):
            if entry >= 0:
                values.append(self.series[read.series][read.source][entry])
            elif read.series is Series.LEVELS:
                values.append(np.full(self.count, self.policy.controls[read.source].control.rest))
            else:
                values.append(np.zeros(self.count))
        return values

    def _set(self, index: int, time: float) -> None:
        steered, levels = self.policy.controls[index], self.series[Series.LEVELS][index]
        control, values = steered.control, self.values(index, len(levels))
        asked = self._decide[index](time, values)
        if np.isnan(asked.max()) and np.isnan(asked[np.isfinite(values).all(axis=0)]).any():
            raise InputError(
                f"{steered.origin}: at time {time:g} this is not a number in some epidemics. A "
                "signal can be 0, as it is before its first report, so write log(1 + x) for "
                "log(x), and (1 + x) / (1 + y) for x / y."
            )
        if steered.baseline is not None:
            asked = asked + self.policy.numbers[steered.baseline[len(levels)]]
        level = np.minimum(np.maximum(asked, control.low), control.high)
        if control.max_change is not None and levels:
            level = np.clip(level, levels[-1] - control.max_change, levels[-1] + control.max_change)
        self.asked[index].append(asked)
        levels.append(level)


class Run:
    """A policy at work in simulated epidemics, whose readings it turns into reports."""

    def __init__(self, policy: Controller, samples: np.ndarray) -> None:
        self.policy, self.samples = policy, samples
        self.history = History(policy, samples.shape[1])
        self._before: dict[int, np.ndarray] = {}  # each signal's last reading

    def at(self, stop: int, readings: np.ndarray) -> np.ndarray:
        moment = self.policy.timetable[stop]
        for index in moment.reporting:
            reading = readings[index] * self.policy.signals[index].share
            if stop:
                self._report(index, reading)
            self._before[index] = reading
        return self.history.act(moment)

    def noisy(self, signal: int, report: int, expected: np.ndarray) -> np.ndarray:
        return self.policy.luck(self.samples, signal, report).report(expected)

    def _report(self, index: int, reading: np.ndarray) -> None:
        kind, before = self.policy.signals[index].spec.kind, self._before[index]
        earlier = self.history.series[Series.REPORTS][index]
        report = self.noisy(index, len(earlier), reading if kind == "level" else reading - before)
        if kind == "cumulative":
            report = report + (earlier[-1] if earlier else before)
        self.history.report(index, report)
