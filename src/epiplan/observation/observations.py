"""A series' rows as the amounts that the model is to match, each with its time or interval."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.observation.observed import Observed
from epiplan.problem import DataSpec, Problem
from epiplan.tables import looks_cumulative, repair_cumulative


@dataclass(frozen=True, eq=False)
class Observations:
    """Value k measures the observed quantity at `ends[k]`, less that at `begins[k]` unless NaN."""

    spec: DataSpec
    begins: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...]
    baseline: float = 0.0  # the part of a cumulative count that came before the first interval

    @property
    def name(self) -> str:
        return self.spec.name

    def as_reported(self, amounts: np.ndarray) -> np.ndarray:
        """Amounts like `values`, along the first axis, on the scale of the user's column."""
        if self.spec.kind != "cumulative":
            return amounts
        return self.baseline + (amounts if self.spec.noise == "relative" else amounts.cumsum(0))


def select(problem: Problem, spec: DataSpec, observed: Observed, earliest: float) -> Observations:
    """The rows within [time] and fit.during. The model begins at `earliest`."""
    return _Selection(problem, spec, observed, earliest).observations()


class _Selection:
    def __init__(self, problem: Problem, spec: DataSpec, observed: Observed, earliest: float):
        self.spec, self.observed, self.time = spec, observed, problem.time
        self.place = problem.place("data", spec.name)
        self.slack = 1e-9 * (self.time.end - self.time.start)
        self.earliest = earliest - self.slack
        self.during = problem.fit.during if problem.fit else None
        self.notes = list(observed.notes)

    def observations(self) -> Observations:
        spec, baseline = self.spec, 0.0
        if spec.kind == "cumulative":
            begins, ends, values, baseline = self.cumulative()
        elif spec.kind == "new":
            begins, ends, values = self.new()
        else:
            used = self.within(spec.times)
            ends, values = spec.times[used], spec.values[used]
            begins = np.full(ends.size, np.nan)
        self.warn_if_cumulative()
        kept = self.counts(ends, values)
        if not kept.any():
            raise InputError(
                f"{self.place}: no row is left to fit. An amount needs the time of the row before "
                "it, and both must lie within [time]. Give more rows, or start earlier."
            )
        if spec.noise in ("normal", "relative") and not values.any():
            raise InputError(f"{self.place}: every value is 0, which gives the noise no scale.")
        notes = tuple(f"data.{spec.name}: {note}" for note in self.notes)
        return Observations(spec, begins[kept], ends[kept], values[kept], notes, baseline)

    def within(self, times: np.ndarray) -> np.ndarray:
        first, last = self.during or (-np.inf, np.inf)
        wanted = (times >= first - self.slack) & (times <= last + self.slack)
        used = wanted & (times >= self.earliest) & (times <= self.time.end + self.slack)
        if not used.any():
            raise InputError(
                f"{self.place}: the rows run from {self.time.label(times[0])} to "
                f"{self.time.label(times[-1])}, and none lies within [time]"
                f"{' and fit.during' if self.during else ''}. Move the window to the data."
            )
        if outside := int((wanted & ~used).sum()):
            self.notes.append(f"{outside:,} row(s) lie outside [time] and are not used.")
        return used

    def new(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spec = self.spec
        # A blank row still closes an interval.
        rows = np.union1d(spec.times, self.time.to_times(spec.series.skipped))
        steps = np.diff(rows)
        usual = float(np.sort(steps)[(steps.size - 1) // 2]) if steps.size else np.nan
        alike = int((np.abs(steps - usual) < 0.12 * usual).sum())
        is_regular = spec.gaps == "missing" or 3 * alike >= 2 * steps.size
        lengths = np.r_[usual if is_regular else np.nan, steps][np.searchsorted(rows, spec.times)]
        used = self.within(spec.times)
        after_gap = used & (lengths > 1.5 * usual) & is_regular
        if spec.gaps == "missing":
            lengths[after_gap] = usual
        elif spec.gaps is None and after_gap.any():
            used &= ~after_gap
            self.notes.append(
                f"left out {after_gap.sum()} row(s) that follow a gap, the first at "
                f"{self.time.label(spec.times[after_gap][0])}. To use them, add gaps = "
                '"missing" if the gap\'s counts are lost, or "included" if the next row has them.'
            )
        begins = spec.times - lengths
        unplaced = used & ~(begins >= self.earliest)
        if (unplaced & (spec.times > self.earliest + 2 * self.slack)).any():
            self.notes.append(
                f"left out the row at {self.time.label(spec.times[unplaced][-1])}, whose interval "
                "has no known beginning within [time]."
            )
        used &= ~unplaced
        return begins[used], spec.times[used], spec.values[used]

    def cumulative(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        series = self.spec.series
        # Revisions long after the window are not its concern. One more row shows up a slip.
        last = min(self.time.end, self.during[1]) if self.during else self.time.end
        head = slice(np.searchsorted(self.spec.times, last + self.slack) + 1)
        series = replace(series, times=series.times[head], values=series.values[head])
        series = repair_cumulative(replace(series, rows=series.rows[head]))
        self.notes += series.notes[len(self.spec.series.notes) :]
        times = self.time.to_times(series.times)
        used = self.within(times)
        ends, totals = times[used], series.values[used]
        # What the model counts from 0 cannot account for cases before it began.
        began_before = times[0] <= self.earliest + 2 * self.slack or not used[0]
        origin, baseline = np.nan, 0.0
        if self.observed.starts_at_zero and began_before:
            origin, baseline, ends, totals = ends[0], totals[0], ends[1:], totals[1:]
        if self.spec.noise == "relative":
            return np.full(ends.size, origin), ends, totals - baseline, baseline
        # The errors of a running total accumulate; those of its increments are independent.
        return np.r_[origin, ends][:-1], ends, np.diff(np.r_[baseline, totals]), baseline

    def warn_if_cumulative(self) -> None:
        spec = self.spec
        is_meant = spec.kind == "cumulative" or (spec.kind == "level" and self.observed.never_falls)
        if not is_meant and looks_cumulative(spec.values):
            self.notes.append(
                f"the column only rises, as a cumulative count does, but it is compared with "
                f"{self.observed.description}, which can fall. If it is a running total, set "
                'kind = "cumulative" and observe the flow that it counts.'
            )

    def counts(self, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which values the noise model can have produced."""
        if self.spec.noise in ("normal", "relative"):
            return np.ones(values.size, bool)
        if (np.abs(values - values.round()) > 1e-6).any():
            advice = f'{self.spec.noise} noise is for counts. Use noise = "normal" for other data.'
            if values.max() <= 1:
                raise InputError(f"{self.place}: the values are fractions, and {advice}")
            self.notes.append(f"some values are not whole numbers, and {advice}")
        if (negative := values < 0).any():
            self.notes.append(
                f"left out {negative.sum()} negative count(s), the first at "
                f"{self.time.label(ends[negative][0])}."
            )
        return values >= 0
