"""When a filter stops, and how each report builds up between its stops.

A report is a weighted sum of the observed quantity's values, or of its rises, at some stops. From
the first of those to the last it holds a *slot* of each particle, so a particle needs no history.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.observation import lags
from epiplan.observation.series import Observations

_SAME_TIME = 1e-9  # of the whole span
_LEAST_ROWS = 3
_NEGLIGIBLE = 1e-3  # of a report: its longest delays are cut short, to spare slots


@dataclass(frozen=True, eq=False)
class Report:
    """One period of a series, as weights on the filter's steps. The data need not hold it."""

    series: int
    begin: float  # NaN for a level
    slot: int
    first: int  # step
    weights: np.ndarray  # by step, from the first
    of_rises: bool

    @property
    def last(self) -> int:
        """The step at which the report is complete."""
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
    """The filter's times, and the reports that are open or due at each."""

    def __init__(self, posterior: Posterior, ahead: float, times: np.ndarray) -> None:
        self.times, self._slack = times, _SAME_TIME * np.ptp(times)
        found = []
        for k, series in enumerate(posterior.series):
            begins, ends = _periods(series.extended(posterior.last_time + ahead))
            rows = _rows(lags.weights(times, begins, ends, series.spec.delay))
            found += [
                (k, begin, *_weights(row, self.step_at(end), not np.isnan(begin)))
                for row, begin, end in zip(rows, begins, ends, strict=True)
            ]
        self.due: list[list[Report]] = [[] for _ in self.times]
        self._open: list[list[Report]] = [[] for _ in self.times]
        taken_until: list[int] = []  # by slot
        for index, begin, first, weights, of_rises in sorted(found, key=lambda x: x[2]):
            slot = next((k for k, x in enumerate(taken_until) if x < first), len(taken_until))
            report = Report(index, begin, slot, first, weights, of_rises)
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
