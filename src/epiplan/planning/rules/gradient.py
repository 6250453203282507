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
from epiplan.engine.codegen.builder import LANES
from epiplan.observation.reports import CommonRandomNumbers
from epiplan.policies.controller import Controller, PolicyRun
from epiplan.policies.formula import Formula
from epiplan.policies.rule import Series
from epiplan.simulation.closed_loop import ClosedLoop, Paths

KeptNoise = dict[
    tuple[int, int], CommonRandomNumbers
]  # by signal and report, for one set of samples


class RepeatedRun(PolicyRun):
    """On samples that are simulated many times, whose noise is drawn once."""

    def __init__(
        self, policy: Controller, samples: np.ndarray, noise: KeptNoise, *, smooth: bool
    ) -> None:
        super().__init__(policy, samples)
        self._noise, self._smooth = noise, smooth
        self._made: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def noisy(self, signal: int, report: int, expected: np.ndarray) -> np.ndarray:
        """Return a report with the noise that this sample always has, smoothed if asked."""
        key = signal, report
        if key not in self._noise:
            self._noise[key] = self.policy.random_numbers(self.samples, *key)
        if not self._smooth:
            return self._noise[key].report(expected)
        self._made[key] = expected, self._noise[key].smooth_report(expected)
        return self._made[key][1]

    def slope(self, signal: int, report: int) -> np.ndarray:
        """Return the derivative of a smoothed report by its expected value."""
        return self._noise[signal, report].slope(*self._made[signal, report])


def sweep_back(
    loop: ClosedLoop,
    mesh: Mesh,
    samples: np.ndarray,
    paths: Paths,
    seeds: np.ndarray,
    pull: Callable[[int, np.ndarray], np.ndarray | None],
) -> None:
    """Go back through a closed loop, for the derivative of each sum(seeds[k] * outputs).

    At each stop `pull` is given the derivatives by the levels, (controls, k, samples), and returns
    those by the readings. The kernel takes only the pairs of k and sample that have any seed.
    """
    stepper, endpoints, count = loop.stepper(mesh), loop.endpoints(mesh), seeds.shape[2]
    steered, (rows, columns) = list(loop.policy.steered), np.nonzero(seeds.any(axis=(1, 2)))
    if not rows.size:
        return
    # Whole blocks of lanes spare the stepper a copy of everything.
    rows, columns = (np.pad(x, (0, -x.size % LANES), "edge") for x in (rows, columns))
    pairs, order = rows * samples.shape[1] + columns, np.argsort(steered)
    inputs, chosen = samples.take(columns, axis=1), np.moveaxis(seeds[rows, ..., columns], 0, -1)
    costates, height = np.zeros((len(paths.states[0]), pairs.size)), loop.watching.outputs.numel()
    by_readings = None
    for stop, span in reversed(list(enumerate(loop.spans))):
        own = np.zeros((2 * (span.last - span.first), height, pairs.size))
        low, high = np.searchsorted(endpoints, [2 * span.first, 2 * span.last]).tolist()
        own[endpoints[low:high] - 2 * span.first, :count] = chosen[low:high]
        if by_readings is not None and by_readings.size:
            own[-1, count:] = by_readings.reshape(len(by_readings), -1).take(pairs, axis=1)
        states, controls = (
            x.take(columns, axis=1) for x in (paths.states[stop], paths.levels[stop][order])
        )
        costates, by_controls = stepper.retreat(
            states, inputs, controls, span.first, span.last, own, costates
        )
        by_levels = np.zeros((len(steered), len(seeds) * samples.shape[1]))
        for row, place in zip(by_levels, steered, strict=True):
            row[pairs] = by_controls[place]
        by_readings = pull(stop, by_levels.reshape(len(steered), len(seeds), -1))


class Pullback:
    """The rules' and the signals' part of the sweep. `by_numbers` is its result."""

    def __init__(self, run: RepeatedRun, rows: int) -> None:
        self._run, self._policy, self._history = run, run.policy, run.history
        self.by_numbers = np.zeros((rows, len(run.policy.numbers)))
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
        by_readings = np.zeros((len(self._left), *by_levels.shape[1:]))
        for index in moment.reporting if stop else ():
            by_readings[index] = self._through_report(index)
        return by_readings

    def _add(self, series: Series, source: int, entry: int, amount: np.ndarray | float) -> None:
        if entry >= 0:
            key = series, source, entry
            self._by[key] = self._by[key] + amount if key in self._by else amount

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
            self.by_numbers[:, steered.baseline[period]] += by_asked.sum(axis=1)
        values = history.values(index, period)
        by_reads, by_coefficients = formula.slopes(
            time, values, self._policy.numbers, history.count
        )
        amounts = by_asked @ by_coefficients.T
        if not np.isfinite(amounts).all():
            amounts = by_asked @ np.nan_to_num(by_coefficients, posinf=0, neginf=0).T
        self.by_numbers[:, formula.coefficients] += amounts
        entries = self._policy.entries[index][period]
        for read, entry, slope in zip(formula.reads, entries, by_reads, strict=True):
            self._add(read.series, read.source, entry, slope * by_asked)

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
