"""When a filter stops, and how each report builds up between its stops.

A report is a weighted sum of the observed quantity's values, or of its rises, at some stops. From
the first of those to the last it holds a *slot* of each particle, so a particle needs no history.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.observation.likelihood import Independent

_SAME_TIME = 1e-9  # of the whole span
_LEAST_ROWS = 3
_NEGLIGIBLE = 1e-3  # of a report: its longest delays are cut short, to spare slots


@dataclass(frozen=True, eq=False)
class Report:
    """One row of a series, as weights on the filter's steps."""

    series: int
    row: int  # beyond the series' own, if it is still to come
    slot: int
    first: int  # step
    weights: np.ndarray  # by step, from the first
    of_rises: bool

    @property
    def last(self) -> int:
        """The step at which the report is complete."""
        return self.first + self.weights.size - 1


class ReportSchedule:
    """The filter's times, and the reports that are open or due at each."""

    def __init__(self, posterior: Posterior, ahead: float) -> None:
        self.posterior, grid = posterior, posterior.model.grid
        _check(posterior)
        self.series = [x.extended(posterior.last_time + ahead) for x in posterior.series]
        wish, step = posterior.spec.plan_from, posterior.problem.time.step
        needed = [x.needed_times(grid[0]) for x in self.series]
        ends = [x.ends for x in self.series]
        for signal in posterior.problem.signals.values():
            first = signal.begins(posterior.problem.time.origin)
            ends.append(np.arange(first, posterior.known_until, signal.every))
        times = np.concatenate([grid, *needed, *ends, [wish] if isinstance(wish, float) else []])
        times = np.union1d(times, np.arange(grid[-1], times.max(), step)).clip(grid[0])
        self._slack = _SAME_TIME * np.ptp(times)
        self.times = times[np.diff(times, prepend=-np.inf) > self._slack]
        self.last = self.step_at(posterior.last_time)

        found = [
            (k, row, *_weights(values, self.step_at(x.ends[row]), not np.isnan(x.begins[row])))
            for k, x in enumerate(self.series)
            for row, values in enumerate(_rows(x.weights(self.times)))
        ]
        self.due: list[list[Report]] = [[] for _ in self.times]
        self._open: list[list[Report]] = [[] for _ in self.times]
        taken_until: list[int] = []  # by slot
        for series, row, first, weights, of_rises in sorted(found, key=lambda x: x[2]):
            slot = next((k for k, x in enumerate(taken_until) if x < first), len(taken_until))
            report = Report(series, row, slot, first, weights, of_rises)
            taken_until[slot : slot + 1] = [report.last]
            self.due[report.last].append(report)
            for reports in self._open[first : report.last + 1]:
                reports.append(report)
        self.slots = len(taken_until)

    def step_at(self, time: float) -> int:
        """Return the first step at or after a time."""
        return int(np.searchsorted(self.times, time - self._slack))

    def accrue(self, step: int, sums: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Add to `sums` this step's share, from each series' quantity before and after it."""
        sums[[report.slot for report in self.due[step - 1]]] = 0
        for report in self._open[step]:
            amount = after[report.series] - report.of_rises * before[report.series]
            sums[report.slot] += report.weights[step - report.first] * amount

    def observed(self, step: int) -> Iterator[Report]:
        """Return the reports that are complete at this step, and that the data hold."""
        series = self.posterior.series
        return (x for x in self.due[step] if x.row < series[x.series].values.size)

    def log_likelihood(self, step: int, sums: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return each particle's log likelihood at this step, given its unknowns' `values`."""
        total = np.zeros(sums.shape[1])
        for report in self.observed(step):
            likelihood, level = list(self.posterior.levels(values))[report.series]
            assert isinstance(likelihood, Independent)
            total += likelihood.row_log_likelihood(report.row, sums[report.slot], level)
        return total

    def impossible(self, step: int) -> str:
        """Return the message for a filter that collapsed at this step."""
        problem, series = self.posterior.problem, self.posterior.series
        when = problem.time.label(self.times[step])
        if not (reports := list(self.observed(step))):
            return (
                f"{problem.place('parameters')}: the model breaks down before {when} for nearly "
                "every value that the priors allow. Narrow them, or add log = true to a process."
            )
        rows = " and ".join(
            f"{series[x.series].values[x.row]:g} in {series[x.series].name}" for x in reports
        )
        return (
            f"{problem.place('data')}: the model cannot produce what was seen at {when}: {rows}. "
            "Check that row, and `skip` it if it is wrong. Otherwise check `observes`, the units "
            "and the initial values, or widen the process's std."
        )


def _rows(matrix: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for begin, end in pairwise(matrix.indptr):
        yield matrix.indices[begin:end], matrix.data[begin:end]


def _weights(
    row: tuple[np.ndarray, np.ndarray], last: int, of_rises: bool
) -> tuple[int, np.ndarray, bool]:
    """Return a report's first step and its weights, from those of the quantity's values."""
    first = int(row[0].min(initial=last))
    weights = np.bincount(row[0] - first, row[1], last + 1 - first)
    if of_rises:  # summed by parts, so that no large totals cancel
        weights = weights[::-1].cumsum()[::-1]
    shares = np.abs(weights).cumsum()
    skipped = min(int(np.sum(shares <= _NEGLIGIBLE * shares[-1])), weights.size - 1)
    weights[skipped] += weights[:skipped].sum()
    return first + skipped, weights[skipped:], of_rises


def _check(posterior: Posterior) -> None:
    problem, drifts = posterior.problem, posterior.model.drifts
    name = drifts[0].name if drifts else "the epidemic"
    for series in posterior.series:
        if series.spec.noise == "relative":
            raise InputError(
                f"{problem.place('data', series.name, 'noise')}: relative noise judges all rows "
                f'at once, so {name} cannot be followed row by row. Use "log-normal" or "normal".'
            )
    if (rows := sum(series.values.size for series in posterior.series)) < _LEAST_ROWS:
        raise InputError(
            f"{problem.place('data')}: {rows} row(s) are too few to follow {name} over time. Give "
            f"at least {_LEAST_ROWS}" + (f", or make {name} a distribution." if drifts else ".")
        )
    if not any(series.values.any() for series in posterior.series):
        raise InputError(
            f"{problem.place('data')}: every value is 0, so there is no epidemic to follow. Check "
            "`column` and `where`."
        )
