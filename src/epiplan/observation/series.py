"""The amounts that the model is to match, and how each follows from the observed quantity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from epiplan.observation import lags
from epiplan.observation.weekdays import WEEK, WeekdayPattern
from epiplan.problem import DataSpec, TimeSpan
from epiplan.problem.reading import Reading

# Under a delay, the quantity is read this often in each row, which is within 0.2% at a growth of
# 30% a row; but never more often than this in all.
_READS_PER_ROW, _MOST_READS = 2, 4000
NEARLY_ALL = 0.995  # a row with this share of its count in is as good as complete
_RECENT_ROWS = 7  # whose tests tell how many are to come


@dataclass(frozen=True, eq=False)
class Observations:
    """Value k measures the observed quantity at `ends[k]`, less that at `begins[k]` unless NaN.

    Its expected value is that, after the delay, times `scales[k]`.
    """

    spec: DataSpec
    time: TimeSpan
    begins: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    complete: np.ndarray  # the share of each count that is in
    trials: np.ndarray | None = None
    pattern: WeekdayPattern | None = None
    baseline: float = 0.0  # the part of a cumulative count that came before the first interval
    notes: tuple[str, ...] = ()
    reading: Reading | None = None

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def dates(self) -> np.ndarray:
        """The times by which the user's table names these rows."""
        is_start = self.spec.rows.label == "start" and self.spec.kind == "new"
        return self.begins if is_start else self.ends

    @property
    def days(self) -> np.ndarray:
        """The rows' dates as whole numbers, with Mondays at the multiples of 7."""
        assert self.time.start_date is not None
        elapsed = np.floor(self.dates * self.time.unit_days + 1e-6).astype(int)
        return elapsed + self.time.start_date.weekday()

    @property
    def scales(self) -> np.ndarray:
        if self.trials is not None:  # the quantity is a share, and over a period its mean
            return self.trials / np.nan_to_num(self.ends - self.begins, nan=1)
        return self.complete * (self.pattern.factors[self.days % WEEK] if self.pattern else 1)

    @property
    def usual_trials(self) -> float:
        assert self.trials is not None
        return float(np.median(self.trials[-_RECENT_ROWS:]).round())

    def needed_times(self, earliest: float) -> np.ndarray:
        """Those at which `weights` needs the quantity, in a model that begins at `earliest`."""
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
        """The matrix that takes the quantity at `times` to each value's expected value."""
        matrix = lags.weights(times, self.begins, self.ends, self.spec.delay)
        return sparse.csr_array(matrix.multiply(self.scales[:, None]))

    def extended(self, until: float) -> Observations:
        """With the reports that are due by `until` as further rows: complete, and valued NaN."""
        usual, last = self.spec.rows.usual, self.ends[-1]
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
        """Amounts like `values`, along the first axis, on the scale of the user's column."""
        if self.spec.kind != "cumulative":
            return amounts
        return self.baseline + (amounts if self.spec.noise == "relative" else amounts.cumsum(0))
