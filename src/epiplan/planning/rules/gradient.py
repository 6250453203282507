"""The derivative of simulated outputs by a policy's numbers, through the reports.

With the noise held fixed, a closed loop is a smooth map from the numbers to the outputs (the
pathwise derivative: Glasserman, Monte Carlo Methods in Financial Engineering, section 7.2). One
sweep backward over the stops gives the whole gradient. Each span's adjoint yields the derivative by
its levels. That passes through the rules to their numbers and to what they read, and through the
noise to the states from which earlier reports were made.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from epiplan.engine import Mesh
from epiplan.observation.reports import Luck
from epiplan.policies.controller import Controller, Run
from epiplan.policies.formula import Formula
from epiplan.policies.rule import Series
from epiplan.simulation.closed_loop import ClosedLoop, Paths

Lucks = dict[tuple[int, int], Luck]  # by signal and report, for one set of samples


class RepeatedRun(Run):
    """On samples that are simulated many times, whose noise is drawn once."""

    def __init__(
        self, policy: Controller, samples: np.ndarray, lucks: Lucks, *, smooth: bool
    ) -> None:
        super().__init__(policy, samples)
        self._lucks, self._smooth = lucks, smooth
        self._made: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def noisy(self, signal: int, report: int, expected: np.ndarray) -> np.ndarray:
        key = signal, report
        if key not in self._lucks:
            self._lucks[key] = self.policy.luck(self.samples, *key)
        if not self._smooth:
            return self._lucks[key].report(expected)
        self._made[key] = expected, self._lucks[key].smooth_report(expected)
        return self._made[key][1]

    def slope(self, signal: int, report: int) -> np.ndarray:
        return self._lucks[signal, report].slope(*self._made[signal, report])


def sweep_back(
    loop: ClosedLoop,
    mesh: Mesh,
    samples: np.ndarray,
    paths: Paths,
    seeds: np.ndarray,
    pull: Callable[[int, np.ndarray], np.ndarray | float],
) -> None:
    """For the derivative of sum(seeds * outputs), where every control is steered. At each stop,
    `pull` is given the derivative by the levels, and returns that by the readings."""
    stepper, endpoints, count = loop.stepper(mesh), loop.endpoints(mesh), seeds.shape[1]
    steered = list(loop.policy.steered)
    costates = np.zeros(paths.states[0].shape)
    by_readings: np.ndarray | float = 0.0
    for stop, span in reversed(list(enumerate(loop.spans))):
        shape = (2 * (span.last - span.first), loop.watching.outputs.numel(), samples.shape[1])
        own, inside = np.zeros(shape), (endpoints >= 2 * span.first) & (endpoints < 2 * span.last)
        own[endpoints[inside] - 2 * span.first, :count] = seeds[inside]
        own[-1, count:] = by_readings
        controls = paths.levels[stop][np.argsort(steered)]
        costates, by_controls = stepper.retreat(
            paths.states[stop], samples, controls, span.first, span.last, own, costates
        )
        by_readings = pull(stop, by_controls[steered])


class Pullback:
    """The rules' and the signals' part of the sweep. `by_numbers` is its result."""

    def __init__(self, run: RepeatedRun) -> None:
        self._run, self._policy, self._history = run, run.policy, run.history
        self.by_numbers = np.zeros(len(run.policy.numbers))
        # By series, source and entry. An entry is complete once the sweep has come back to it.
        self._by: dict[tuple[Series, int, int], np.ndarray | float] = defaultdict(float)
        self._left = [len(reports) for reports in run.history.series[Series.REPORTS]]
        self._later: list[np.ndarray | float] = [0.0 for _ in self._left]

    def __call__(self, stop: int, by_levels: np.ndarray) -> np.ndarray:
        moment = self._policy.timetable[stop]
        for index, period in enumerate(moment.periods):
            if period is not None:
                self._add(Series.LEVELS, index, period, by_levels[index])
        for index in moment.acting:
            self._through_rule(index, moment.periods[index] or 0, moment.time)
        by_readings = np.zeros((len(self._left), self._history.count))
        for index in moment.reporting if stop else ():
            by_readings[index] = self._through_report(index)
        return by_readings

    def _add(self, series: Series, source: int, entry: int, amount: np.ndarray | float) -> None:
        if entry >= 0:
            self._by[series, source, entry] = self._by[series, source, entry] + amount

    def _through_rule(self, index: int, period: int, time: float) -> None:
        steered, history = self._policy.controls[index], self._history
        control, formula = steered.control, steered.rule
        assert isinstance(formula, Formula)
        asked, level = history.asked[index][period], history.series[Series.LEVELS][index][period]
        by_level = self._by[Series.LEVELS, index, period]
        if control.max_change is not None:
            held_back = level != np.clip(asked, control.low, control.high)
            self._add(Series.LEVELS, index, period - 1, by_level * held_back)
        # An epidemic that broke down has no slope.
        by_asked = np.where((level == asked) & np.isfinite(by_level), by_level, 0)
        if steered.baseline is not None:
            self.by_numbers[steered.baseline[period]] += by_asked.sum()
        values = history.values(formula, time)
        by_reads, by_coefficients = formula.slopes(
            time, values, self._policy.numbers, history.count
        )
        amounts = by_coefficients @ by_asked
        if not np.isfinite(amounts).all():
            amounts = np.nan_to_num(by_coefficients, posinf=0, neginf=0) @ by_asked
        self.by_numbers[formula.coefficients] += amounts
        for read, slope in zip(formula.reads, by_reads, strict=True):
            self._add(read.series, read.source, self._policy.entry(read, time), slope * by_asked)

    def _through_report(self, index: int) -> np.ndarray:
        self._left[index] -= 1
        entry, kind = self._left[index], self._policy.signals[index].spec.kind
        by_total = self._by[Series.TOTALS, index, entry]
        self._add(Series.TOTALS, index, entry - 1, by_total)
        by_report = self._by[Series.REPORTS, index, entry] + by_total
        if kind == "cumulative":
            self._add(Series.REPORTS, index, entry - 1, by_report)
        by_expected = by_report * self._run.slope(index, entry)
        if kind == "level":
            return by_expected
        # This reading closes one period and opens the next.
        later, self._later[index] = self._later[index], by_expected
        return by_expected - later
