"""A whole policy: its signals, and a rule for each control that it steers.

A `PolicyRun` is one batch of epidemics under it. Rules read only its `History` of reports and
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
from epiplan.model.model import NOISE_INPUT
from epiplan.observation.reports import CommonRandomNumbers
from epiplan.policies.rule import PolicyRule, Read, Series
from epiplan.policies.signals import Signal
from epiplan.problem import SAME_TIME


@dataclass(frozen=True, eq=False)
class Steered:
    """One control under a rule. It rests before the first of `times`, and from `until`."""

    place: int  # among the model's controls
    control: Control
    times: np.ndarray  # at which its periods begin
    until: float
    rule: PolicyRule
    baseline: np.ndarray | None  # places among the policy's numbers, one for each period
    origin: str  # where the rule is written
    earlier: tuple[float, ...] = ()  # the levels of the periods that ended by the start
    # The level of the first period, if that began before the start. The rule then does not set it.
    under_way: float | None = None


@dataclass(frozen=True)
class Pause:
    """A time at which a simulation pauses for the policy."""

    time: float
    reporting: tuple[int, ...]  # the signals whose period ends, or whose first begins
    acting: tuple[int, ...]  # the rules that set a level
    periods: tuple[int | None, ...]  # of each rule, the one in force from here; None is at rest


@dataclass(frozen=True, eq=False)
class Controller:
    """The signals and the rules of a policy, and the times at which they read and act."""

    signals: tuple[Signal, ...]
    controls: tuple[Steered, ...]
    numbers: np.ndarray  # thresholds, coefficients and baselines; see `PolicyRule.begin`
    start: float
    inputs: tuple[str, ...]  # the names of a sample's rows

    @property
    def seed_row(self) -> int | None:
        """The input from which an epidemic's noise follows, if there is one."""
        return self.inputs.index(NOISE_INPUT) if NOISE_INPUT in self.inputs else None

    @property
    def steered(self) -> list[int]:
        """The places of the steered controls among the model's."""
        return [x.place for x in self.controls]

    @property
    def watched(self) -> list[ca.SX]:
        """The expressions from which the signals' reports are made."""
        return [signal.watched for signal in self.signals]

    @property
    def stops(self) -> np.ndarray:
        """The times in the timetable."""
        return np.array([stop.time for stop in self.timetable])

    def begin(self, samples: np.ndarray) -> PolicyRun:
        """Start the policy in a batch of epidemics, shaped (inputs, epidemics)."""
        return PolicyRun(self, samples)

    def with_numbers(self, numbers: np.ndarray) -> Controller:
        """Return the same policy with other thresholds, coefficients and baselines."""
        other = replace(self, numbers=numbers)
        # A search does this thousands of times.
        vars(other).update(timetable=self.timetable, entries=self.entries)
        return other

    def random_numbers(self, samples: np.ndarray, signal: int, report: int) -> CommonRandomNumbers:
        """Return the random numbers behind one report in each epidemic."""
        seeds = np.zeros(samples.shape[1]) if self.seed_row is None else samples[self.seed_row]
        spec, number = self.signals[signal].spec, report + len(self.signals[signal].past.reports)
        return CommonRandomNumbers(
            spec.noise, spec.spread, seeds, number * len(self.signals) + signal
        )

    @cached_property
    def instant(self) -> float:
        """The length of time within which two times are one."""
        return SAME_TIME * (max(x.until for x in self.controls) - self.start)

    @cached_property
    def timetable(self) -> tuple[Pause, ...]:
        """Each time at which a signal is read, a rule acts or a window closes."""
        last = max(x.times[-1] for x in self.controls)
        ends = [np.append(self.start, signal.ends(last)) for signal in self.signals]
        acts = [x.times if x.under_way is None else x.times[1:] for x in self.controls]
        times = np.unique(np.concatenate([[self.start], *ends, *acts, *self._closings]))
        times = times[times >= self.start]
        times = times[np.diff(times, prepend=-np.inf) > self.instant]

        def among(lists: Sequence[np.ndarray], time: float) -> tuple[int, ...]:
            return tuple(k for k, x in enumerate(lists) if (abs(x - time) <= self.instant).any())

        return tuple(
            Pause(
                t, among(ends, t), among(acts, t), tuple(self.period(x, t) for x in self.controls)
            )
            for t in times.tolist()
        )

    @property
    def _closings(self) -> list[list[float]]:
        return [[x.until] for x in self.controls]

    def period(self, steered: Steered, time: float) -> int | None:
        """Return the number of the period in force from `time` on, or None if it is at rest."""
        begun = int(np.searchsorted(steered.times, time + self.instant))
        return begun - 1 if begun and time < steered.until - self.instant else None

    @cached_property
    def entries(self) -> list[list[list[int]]]:
        """By rule, period and read, the place in its series. A negative one lies in the past."""

        def entry(read: Read, time: float) -> int:
            if read.series is not Series.LEVELS:
                return self.signals[read.source].latest(time) - read.back
            source = self.controls[read.source]
            begun = int(np.searchsorted(source.times, time - self.instant))
            return max(begun, source.under_way is not None) - 1 - read.back

        return [[[entry(read, t) for read in x.rule.reads] for t in x.times] for x in self.controls]


def controller_of(model: Model) -> Controller:
    """Return the policy of a model that has one."""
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
        for index, steered in enumerate(policy.controls):
            if steered.under_way is not None:
                self.asked[index].append(np.full(count, steered.under_way))
                self.series[Series.LEVELS][index].append(self.asked[index][0])

    def report(self, signal: int, values: np.ndarray) -> None:
        """Add a signal's next report, which has a value for each epidemic."""
        totals = self.series[Series.TOTALS][signal]
        totals.append(self.entry(Series.TOTALS, signal, len(totals) - 1) + values)
        self.series[Series.REPORTS][signal].append(values)

    def entry(self, series: Series, source: int, place: int) -> np.ndarray:
        """Return one entry in each epidemic. Before all that is known it is 0, or rest."""
        if series is Series.COUNTS:
            earlier = len(self.policy.signals[source].past.reports)
            return np.full(self.count, max(earlier + place + 1, 0), float)
        if place >= 0:
            return self.series[series][source][place]
        if series is Series.LEVELS:
            steered = self.policy.controls[source]
            past = [steered.control.rest, *steered.earlier]
        else:
            past = [0.0, *self.policy.signals[source].past.reports]
        past = past[: max(len(past) + place + 1, 1)]
        return np.full(self.count, sum(past) if series is Series.TOTALS else past[-1], float)

    def act(self, stop: Pause) -> np.ndarray:
        """Return the levels from this stop on, shaped (rules, epidemics)."""
        for index in stop.acting:
            self._set(index, stop.time)
        levels = np.empty((len(stop.periods), self.count))
        for index, period in enumerate(stop.periods):
            rest = self.policy.controls[index].control.rest
            levels[index] = rest if period is None else self.series[Series.LEVELS][index][period]
        return levels

    def values(self, index: int, period: int) -> list[np.ndarray]:
        """Return what a rule reads at the start of one of its periods."""
        reads, places = self.policy.controls[index].rule.reads, self.policy.entries[index][period]
        return [self.entry(x.series, x.source, k) for x, k in zip(reads, places, strict=True)]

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
        before = levels[-1] if levels else control.before
        if control.max_change is not None and before is not None:
            level = np.clip(level, before - control.max_change, before + control.max_change)
        self.asked[index].append(asked)
        levels.append(level)


class PolicyRun:
    """A policy at work in simulated epidemics, whose readings it turns into reports."""

    def __init__(self, policy: Controller, samples: np.ndarray) -> None:
        self.policy, self.samples = policy, samples
        self.history = History(policy, samples.shape[1])
        self._before: dict[int, np.ndarray] = {}  # each signal's reading as its period began
        self._count: dict[int, np.ndarray | float] = {}  # each cumulative signal's last report

    def at(self, stop: int, readings: np.ndarray) -> np.ndarray:
        """Report what is watched at a stop, and return the levels that hold until the next."""
        moment = self.policy.timetable[stop]
        for index in moment.reporting:
            signal = self.policy.signals[index]
            reading = readings[index] * signal.share
            if not stop:
                self._resume(index, reading)
            elif signal.spec.kind == "level":
                self._report(index, reading)
            else:
                self._report(index, reading - self._before[index])
                self._before[index] = reading
        return self.history.act(moment)

    def noisy(self, signal: int, report: int, expected: np.ndarray) -> np.ndarray:
        """Return a report in each epidemic, from its true value there."""
        return self.policy.random_numbers(self.samples, signal, report).report(expected)

    def _resume(self, index: int, reading: np.ndarray) -> None:
        """Report the periods that ended before the start, and open the one that is under way."""
        signal, inputs = self.policy.signals[index], self.policy.inputs
        pending = [
            signal.share
            * (self.samples[inputs.index(x)] if isinstance(x, str) else x + 0 * reading)
            for x in signal.past.pending
        ]
        ended, reports = signal.ends(self.policy.start).size, signal.past.reports
        # The total of a rate is 0 at the start, as it was at the origin.
        self._count[index] = reports[-1] if reports else np.maximum(reading - sum(pending), 0)
        self._before[index] = reading - sum(pending[ended:])
        for amount in pending[:ended]:
            self._report(index, amount)

    def _report(self, index: int, amount: np.ndarray) -> None:
        report = self.noisy(index, len(self.history.series[Series.REPORTS][index]), amount)
        if self.policy.signals[index].spec.kind == "cumulative":
            report = self._count[index] = self._count[index] + report
        self.history.report(index, report)
