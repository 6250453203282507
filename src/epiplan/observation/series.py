"""This module holds the amounts that a model must match, and ties each to the observed quantity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from epiplan.observation import lags
from epiplan.observation.observed import Observed
from epiplan.observation.revisions import Nowcast
from epiplan.observation.weekdays import NAMES, WEEK, WeekdayPattern
from epiplan.problem import DataSpec, Element, TimeSpan
from epiplan.problem.context import Reading, amount, source_of

# Under a delay, the quantity is read twice a row. That is within 0.2% at a growth of 30% a row.
_READS_PER_ROW = 2
_MOST_READS = 4000  # This cap trades that accuracy for time in a very long series.
_RECENT_ROWS = 7  # Future rows have as many tests as these last ones, which are a week if daily.


@dataclass(frozen=True, eq=False)
class Observations:
    """Observations are the rows of one series that a fit uses. Each array is shaped (rows,).

    Value k measures the observed quantity at `ends[k]`, less that at `begins[k]` unless that is
    NaN. Its expected value is that amount, after the delay, times `scales[k]`.
    """

    spec: DataSpec
    time: TimeSpan
    begins: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    complete: np.ndarray  # This share of each count has come in.
    doubts: np.ndarray  # That share has this relative variance.
    departures: np.ndarray  # A suspect row is this far from its neighbours. Other rows have 0.
    trials: np.ndarray | None = None
    pattern: WeekdayPattern | None = None
    baseline: float = 0.0  # This part of a running total came before the first period.
    nowcast: Nowcast | None = None
    notes: tuple[str, ...] = ()  # These are warnings for the user.
    reading: Reading | None = None

    @property
    def name(self) -> Element:
        """Return the name of the [data] section, with the group if it has one."""
        return self.spec.name

    @property
    def dates(self) -> np.ndarray:
        """Return the times by which the user's table names these rows."""
        is_start = self.spec.rows.label == "start" and self.spec.kind == "new"
        return self.begins if is_start else self.ends

    @property
    def days(self) -> np.ndarray:
        """Return the rows' dates as whole numbers, with Mondays at the multiples of 7."""
        assert self.time.start_date is not None
        elapsed = np.floor(self.dates * self.time.unit_days + 1e-6).astype(int)
        return elapsed + self.time.start_date.weekday()

    @cached_property
    def scales(self) -> np.ndarray:
        """Return what multiplies each row's quantity: tests, or completeness and weekday factor."""
        if self.trials is not None:  # the quantity is a share, and over a period its mean
            return self.trials / np.nan_to_num(self.ends - self.begins, nan=1)
        return self.complete * (self.pattern.factors[self.days % WEEK] if self.pattern else 1)

    @property
    def usual_trials(self) -> float:
        """Return the number of tests that a future row is expected to have."""
        assert self.trials is not None
        return float(np.median(self.trials[-_RECENT_ROWS:]).round())

    def needed_times(self, earliest: float) -> np.ndarray:
        """Return the times at which `weights` needs the quantity, from `earliest` on."""
        times = np.r_[self.ends, self.begins[~np.isnan(self.begins)]]
        if self.spec.delay is not None:
            delays = lags.atoms(self.spec.delay)[0]
            if delays.size == 1:
                return (times - delays).clip(earliest)
            first = max(times.min() - delays[-1], earliest)
            step = np.fmin(self.time.step, self.spec.rows.usual) / _READS_PER_ROW
            step *= max(1, np.ceil((times.max() - first) / step / _MOST_READS))
            times = np.r_[times, np.arange(times.max(), first - step, -step)]
        return times.clip(earliest)

    def weights(self, times: np.ndarray) -> sparse.csr_array:
        """Return the matrix that takes the quantity at `times` to each value's expected value."""
        matrix = lags.weights(times, self.begins, self.ends, self.spec.delay)
        return sparse.csr_array(matrix.multiply(self.scales[:, None]))

    def extended(self, until: float) -> Observations:
        """Return the series with a complete row of NaN for each report due by `until`."""
        usual, last = self.spec.rows.usual_at(self.ends[-1]), self.ends[-1]
        count = 0 if np.isnan(usual) else max(int((until - last) / usual + 1e-6), 0)
        ends, trials = last + usual * np.arange(1, count + 1), self.trials
        if trials is not None:
            trials = np.r_[trials, np.full(count, self.usual_trials)]
        return replace(
            self,
            begins=np.r_[self.begins, ends - (np.nan if self.spec.kind == "level" else usual)],
            ends=np.r_[self.ends, ends],
            values=np.r_[self.values, np.full(count, np.nan)],
            complete=np.r_[self.complete, np.ones(count)],
            trials=trials,
        )

    def as_reported(self, amounts: np.ndarray) -> np.ndarray:
        """Return amounts shaped like `values` on the user's scale, which may be a running total."""
        if self.spec.kind != "cumulative":
            return amounts
        return self.baseline + (amounts if self.spec.noise == "relative" else amounts.cumsum(0))


def describe(series: Observations, observed: Observed) -> Iterator[str]:
    """Yield the sentences that `check` and the report show of a series."""
    spec, label, unit = series.spec, series.time.label, series.time.unit.removesuffix("s")
    rows, values = spec.rows, series.as_reported(series.values)
    known = "" if spec.as_of is None else f", as known at {label(spec.as_of)}"
    source = source_of(spec.series)
    yield f"{values.size:,} of {rows.dates.size:,} rows are used, from {source}{known}."
    if spec.kind == "new":
        lengths = series.ends - series.begins
        length = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (lengths.min(), lengths.max())))
        verb = "begin" if rows.label == "start" else "end"
        period = f"{unit} that {verb}s" if length == "1" else f"{unit}s that {verb}"
        yield (
            f"Each is a new count for the {length} {period} at its time: the first covers "
            f"{label(series.begins[0])} to {label(series.ends[0])}, and the last "
            f"{label(series.begins[-1])} to {label(series.ends[-1])}."
        )
    else:
        yield (
            f"Each is a {'level' if spec.kind == 'level' else 'running total'} at one time, from "
            f"{label(series.ends[0])} to {label(series.ends[-1])}."
        )
    total = "the rise" if spec.kind == "cumulative" else "their total"
    whole = values[-1] - series.baseline if spec.kind == "cumulative" else values.sum()
    first, last = amount(values[0]), amount(values[-1])
    yield f"The first is {first}, the last {last}, and {total} {amount(whole)}."
    delay = f", after a mean delay of {spec.delay.mean:.3g} {unit}s" if spec.delay else ""
    if series.trials is None:
        yield f"They are compared with {observed.description}{delay}."
    else:
        yield (
            f"They are the positives of {amount(series.trials.sum())} tests, and their share is "
            f"compared with {spec.observes.text.strip()}{delay}."
        )
    if rows.added:
        meaning = "missing" if np.isnan(rows.values).sum() > spec.series.skipped.size else "zero"
        yield f"{rows.added:,} times have no row, and are read as {meaning}."
    if series.nowcast:
        completeness = series.nowcast.completeness
        yield (
            f"The last {np.count_nonzero(completeness.scatter):,} row(s) may yet be revised. The "
            f"very last is read as {completeness.shares[-1]:.0%} of what it will be."
        )
    if spec.detection_limit:
        under = (series.values <= spec.detection_limit).sum()
        yield f"{under:,} row(s) say only that they were under {spec.detection_limit:g}."
    if series.pattern:
        pairs = zip(NAMES, series.pattern.factors, strict=True)
        yield (
            f"Beside the weekly mean: {', '.join(f'{day} {x:.2f}' for day, x in pairs)}, with "
            f"standard errors up to {series.pattern.errors.max():.2f}."
        )
