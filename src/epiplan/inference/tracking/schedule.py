"""When a filter stops, and how each report builds up between its stops.

A report is a weighted sum of the observed quantity's values, or of its rises, at some stops. From
the first of those to the last it holds a *slot* of each particle, so a particle needs no history.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.observation.likelihood import Independent
from epiplan.observation.observations import Observations

_SAME_TIME = 1e-9  # of the whole span
_LEAST_ROWS = 3


@dataclass(frozen=True, eq=False)
class Report:
    series: int
    row: int  # beyond the series' own, if it is still to come
    slot: int
    first: int  # step
    weights: np.ndarray  # by step, from the first
    of_rises: bool

    @property
    def last(self) -> int:
        return self.first + self.weights.size - 1


class Schedule:
    def __init__(self, posterior: Posterior, ahead: float, to_end: bool) -> None:
        self.posterior, grid = posterior, posterior.model.grid
        grid = grid if to_end else grid[grid <= posterior.last_time + ahead]
        _check(posterior)
        spans = [_spans(x, posterior.last_time + ahead) for x in posterior.series]
        wish, step = posterior.spec.plan_from, posterior.problem.time.step
        times = np.concatenate(
            [grid, *(x.ravel() for x in spans), [wish] * isinstance(wish, float)]
        )
        times = np.r_[times, np.arange(grid[-1], np.nanmax(times), step)]
        times = np.unique(times[~np.isnan(times)].clip(grid[0]))
        self._slack = _SAME_TIME * np.ptp(times)
        self.times = times[np.diff(times, prepend=-np.inf) > self._slack]
        self.last = self.step_at(posterior.last_time)

        found = []
        for series, (begins, ends) in enumerate(spans):
            for row, (begin, end) in enumerate(zip(begins, ends, strict=True)):
                last, of_rises = self.step_at(end), not np.isnan(begin)
                first = min(self.step_at(begin) + 1, last) if of_rises else last
                found.append((first, series, row, np.ones(last - first + 1), of_rises))
        self.due: list[list[Report]] = [[] for _ in self.times]
        self._open: list[list[Report]] = [[] for _ in self.times]
        taken_until: list[int] = []  # by slot
        for first, series, row, weights, of_rises in sorted(found, key=lambda x: x[0]):
            slot = next((k for k, x in enumerate(taken_until) if x < first), len(taken_until))
            report = Report(series, row, slot, first, weights, of_rises)
            taken_until[slot : slot + 1] = [report.last]
            self.due[report.last].append(report)
            for reports in self._open[first : report.last + 1]:
                reports.append(report)
        self.slots = len(taken_until)

    def step_at(self, time: float) -> int:
        return int(np.searchsorted(self.times, time - self._slack))

    def accrue(self, step: int, sums: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Adds to `sums` this step's share, from each series' quantity before and after it."""
        sums[[report.slot for report in self.due[step - 1]]] = 0
        for report in self._open[step]:
            amount = after[report.series] - report.of_rises * before[report.series]
            sums[report.slot] += report.weights[step - report.first] * amount

    def observed(self, step: int) -> Iterator[Report]:
        series = self.posterior.series
        return (x for x in self.due[step] if x.row < series[x.series].values.size)

    def has_data(self, step: int) -> bool:
        return any(self.observed(step))

    def log_likelihood(self, step: int, sums: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` are those of the posterior's unknowns."""
        total, levels = np.zeros(sums.shape[1]), list(self.posterior.levels(values))
        for report in self.observed(step):
            likelihood, level = levels[report.series]
            assert isinstance(likelihood, Independent)
            seen = likelihood.values[report.row]
            total += likelihood.noise.log_density(
                seen, sums[report.slot], likelihood.reported(level)
            )
        return total

    def sample(
        self, report: Report, sums: np.ndarray, values: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        likelihood, level = list(self.posterior.levels(values))[report.series]
        return likelihood.simulate(sums[report.slot], level, generator)

    def impossible(self, step: int) -> str:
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


def _spans(series: Observations, until: float) -> np.ndarray:
    """The begins and ends of the rows, and of those to come at the usual interval."""
    steps = np.diff(series.ends)
    usual = np.sort(steps)[(steps.size - 1) // 2] if steps.size else np.inf
    ends = series.ends[-1] + usual * np.arange(1, int((until - series.ends[-1]) / usual + 1e-6) + 1)
    begins = ends - (np.nan if series.spec.kind == "level" else usual)
    return np.array([np.r_[series.begins, begins], np.r_[series.ends, ends]])


def _check(posterior: Posterior) -> None:
    problem, name = posterior.problem, posterior.model.drifts[0].name
    for series in posterior.series:
        if series.spec.noise == "relative":
            raise InputError(
                f"{problem.place('data', series.name, 'noise')}: relative noise judges all rows "
                f'at once, so {name} cannot be followed row by row. Use "log-normal" or "normal".'
            )
    if (rows := sum(series.values.size for series in posterior.series)) < _LEAST_ROWS:
        raise InputError(
            f"{problem.place('data')}: {rows} row(s) are too few to follow {name} over time. Give "
            f"at least {_LEAST_ROWS}, or make {name} a distribution."
        )
    if not any(series.values.any() for series in posterior.series):
        raise InputError(
            f"{problem.place('data')}: every value is 0, so there is no epidemic to follow. Check "
            "`column` and `where`."
        )
