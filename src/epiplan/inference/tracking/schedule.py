"""This module says when a filter stops, and how each report builds up between its stops.

A report is a weighted sum of the observed quantity's values, or of its rises, at some stops. From
the first of those to the last it holds a *slot* of each particle, so a particle needs no history.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.observation import lags
from epiplan.observation.series import Observations

_SAME_TIME = 1e-9  # of the whole span: times that differ by less do so by rounding
_LEAST_ROWS = 3  # which are the fewest that show a rate of growth changing
_NEGLIGIBLE = 1e-3  # of a report: its longest delays are cut short, to spare slots


@dataclass(eq=False)
class Report:
    """A report weighs the filter's steps for one period of a series. The data need not hold it."""

    series: int
    begin: float  # NaN for a level
    first: int  # the step at which it opens
    weights: np.ndarray  # by step, from the first. They weigh a level's values, or else the rises
    slot: int = 0

    @property
    def last(self) -> int:
        """Return the step at which the report is complete."""
        return self.first + self.weights.size - 1


def stops_of(posterior: Posterior, ahead: float) -> np.ndarray:
    """Return the times at which a filter stops, up to `ahead` past the last observation."""
    grid, time, wish = posterior.model.grid, posterior.problem.time, posterior.spec.plan_from
    series = [x.extended(posterior.last_time + ahead) for x in posterior.series]
    times = [grid, *(x.needed_times(grid[0]) for x in series), *(_periods(x)[1] for x in series)]
    for signal in posterior.problem.signals.values():
        times.append(np.arange(signal.begins(time.origin), posterior.known_until, signal.every))
    found = np.concatenate([*times, [wish] if isinstance(wish, float) else []])
    found = np.union1d(found, np.arange(grid[-1], found.max(), time.step)).clip(grid[0])
    return found[np.diff(found, prepend=-np.inf) > _SAME_TIME * np.ptp(found)]


class ReportSchedule:
    """A schedule holds the filter's times, and the reports that are open or due at each."""

    def __init__(self, posterior: Posterior, ahead: float, times: np.ndarray) -> None:
        self.times, self._slack = times, _SAME_TIME * np.ptp(times)
        found = []
        for k, series in enumerate(posterior.series):
            begins, ends = _periods(series.extended(posterior.last_time + ahead))
            matrix = lags.weights(times, begins, ends, series.spec.delay)
            for (low, high), begin, end in zip(pairwise(matrix.indptr), begins, ends, strict=True):
                steps, weights = matrix.indices[low:high], matrix.data[low:high]
                found.append(_report(k, float(begin), self.step_at(end), steps, weights))
        self.due: list[list[Report]] = [[] for _ in self.times]
        self._open: list[list[Report]] = [[] for _ in self.times]
        taken_until: list[int] = []  # by slot
        for report in sorted(found, key=lambda x: x.first):
            free = (k for k, last in enumerate(taken_until) if last < report.first)
            report.slot = next(free, len(taken_until))
            taken_until[report.slot : report.slot + 1] = [report.last]
            self.due[report.last].append(report)
            for reports in self._open[report.first : report.last + 1]:
                reports.append(report)
        self.slots = len(taken_until)

    def step_at(self, time: float) -> int:
        """Return the first step at or after a time."""
        return int(np.searchsorted(self.times, time - self._slack))

    def accrue(self, step: int, sums: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Add to `sums` this step's share, from each series' quantity before and after it."""
        sums[[report.slot for report in self.due[step - 1]]] = 0
        for report in self._open[step]:
            amount = after[report.series] - (0 if np.isnan(report.begin) else before[report.series])
            sums[report.slot] += report.weights[step - report.first] * amount

    def layout(self, step: int) -> list[object]:
        """Return all that `accrue` does at a step, as plain values that can be compared."""
        return [
            (x.series, x.slot, x.last - step, f"{x.begin:.9g} {x.weights[step - x.first]:.9g}")
            for x in self._open[step]
        ]

    def rows(self, step: int, series: Sequence[Observations]) -> Iterator[tuple[Report, int]]:
        """Yield each report that is due at this step and that the series hold, with its row."""
        for report in self.due[step]:
            own, time = series[report.series], self.times[step]
            row = int(np.searchsorted(own.ends, time - self._slack))
            is_there = row < own.ends.size and own.ends[row] <= time + self._slack
            if is_there and not abs(own.begins[row] - report.begin) > self._slack:
                yield report, row


def _periods(series: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return when the rows begin and end, with regular periods in the gaps between them."""
    begins, ends, usual = series.begins, series.ends, series.spec.rows.usual
    if not series.spec.rows.is_regular or np.isnan(usual):
        return begins, ends
    opens = np.where(np.isnan(begins), ends - usual, begins)[1:]
    counts = np.floor((opens - ends[:-1]) / usual + 1e-6).astype(int).clip(0)
    added = [ends[k] + usual * np.arange(1, counts[k] + 1) for k in np.flatnonzero(counts)]
    gaps = np.concatenate([[], *added])
    order = np.argsort(np.r_[ends, gaps])
    length = np.nan if series.spec.kind == "level" else usual
    return np.r_[begins, gaps - length][order], np.r_[ends, gaps][order]


def _report(series: int, begin: float, last: int, steps: np.ndarray, weights: np.ndarray) -> Report:
    """Return the report that puts these weights on the quantity's values at these steps."""
    first = int(steps.min(initial=last))
    weights = np.bincount(steps - first, weights, last + 1 - first)
    if not np.isnan(begin):  # summed by parts, so that no large totals cancel
        weights = weights[::-1].cumsum()[::-1]
    shares = np.abs(weights).cumsum()
    skipped = min(int(np.sum(shares <= _NEGLIGIBLE * shares[-1])), weights.size - 1)
    weights[skipped] += weights[:skipped].sum()
    return Report(series, begin, first + skipped, weights[skipped:])


def check_rows(posterior: Posterior) -> None:
    """Refuse data that a filter cannot follow."""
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
