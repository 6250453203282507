"""This module picks the rows of a series that a fit uses, and accounts for the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.observation import lags, weekdays
from epiplan.observation.likelihood import departures
from epiplan.observation.noise import NOISES
from epiplan.observation.observed import Observed, check_kind
from epiplan.observation.revisions import Completeness, Nowcast, learn_shares
from epiplan.observation.series import Observations, describe
from epiplan.problem import DataSpec, Problem
from epiplan.problem.context import Reading
from epiplan.tables import Vintages, repair_cumulative

_WHOLE = 1e-6  # A count is within this of a whole number.
_LEAST_SHARE = 0.01  # A row of which less has come in says too little to be worth its noise.
# Under a delay, a row is left out if this share of it may date from before the model begins. A
# lower share would cost more rows, and a higher one would bias the first of them.
_FROM_BEFORE = 0.05
_SMALL = 0.05  # Such rows stay if they are under this share of the largest, as in a new outbreak.
_FEWEST_FLOORS = 3  # Rounding can make two lowest measurements equal, but three suggest a limit.


def select(problem: Problem, spec: DataSpec, observed: Observed, earliest: float) -> Observations:
    """Return the rows of a series that a fit can use, in a model that begins at `earliest`.

    The result's `reading` gives the reason for every row that is left out.
    """
    return _Selection(problem, spec, observed, earliest).observations()


def within(times: np.ndarray, span: Sequence[float], slack: float) -> np.ndarray:
    """Return a mask of the times that lie in a span, or within `slack` of either end."""
    return (times >= span[0] - slack) & (times <= span[1] + slack)


class _Selection:
    """A selection starts with every row, and leaves rows out, each for a reason.

    Its arrays have an entry for every row, and the mask `used` marks those that remain. `reasons`
    are shown by `check`, and `notes` become warnings.
    """

    def __init__(self, problem: Problem, spec: DataSpec, observed: Observed, earliest: float):
        self.spec, self.observed, self.time = spec, observed, problem.time
        self.place, self.slack = problem.place("data", spec.name), problem.time.slack
        self.earliest, self.during = earliest, problem.fit.during if problem.fit else None
        self.notes = [*observed.notes, *check_kind(self.place, spec, observed)]
        self.reasons: list[str] = []
        self.week = weekdays.WEEK / self.time.unit_days
        self.others_show_cases = any(x.values.any() for x in problem.data.values() if x is not spec)

        # A blank row ends its period, unless the next row holds its count.
        there = ~np.isnan(spec.rows.values) | (spec.gaps != "included")
        self.rows = spec.rows.take(there)
        self.usual = self.rows.usual
        self.trials = None if spec.trials is None else spec.trials[there]
        periods = self.rows.periods(self.time, spec.gaps)
        self.ends, self.in_doubt = periods.ends, periods.in_doubt
        self.begins = periods.begins if spec.kind == "new" else np.full(self.ends.size, np.nan)
        self.values, self.baseline = self.rows.values.copy(), 0.0
        self.used = ~np.isnan(self.values)

    def observations(self) -> Observations:
        """Leave out every row that a fit cannot use, and return the rest."""
        spec, dates = self.spec, self.rows.dates
        for span in spec.skip:
            self.leave_out(within(dates, span, self.slack), "in `skip`")
        self.leave_out(np.isnan(self.ends), "whose period has no known end", warn=True)
        trusted = self.used
        if spec.kind == "cumulative":
            self.repair_total()
        began_before = self.keep_within()
        if spec.kind == "cumulative":
            self.take_increments(began_before)
        elif spec.kind == "new":
            self.keep_known_periods()
        self.keep_after_delay()
        self.keep_possible()
        series = self.with_reporting(trusted)
        shown = ~np.isnan(self.rows.values)
        remarks = (*self.reasons, *spec.series.remarks, *spec.series.notes)
        lines = (*describe(series, self.observed), *remarks)
        reading = Reading(
            f"data.{spec.name}", lines, dates[shown], self.rows.values[shown], ~self.used[shown]
        )
        notes = tuple(f"data.{spec.name}: {note}" for note in self.notes)
        return replace(series, notes=notes, reading=reading)

    def with_reporting(self, trusted: np.ndarray) -> Observations:
        """Return the remaining rows with their completeness, weekday pattern and nowcast."""
        spec, listed = self.spec, self.used
        found = self.completeness(trusted)
        self.leave_out(found.shares < _LEAST_SHARE, "of which next to nothing is in yet")
        used = self.used
        series = Observations(
            spec,
            self.time,
            self.begins[used],
            self.ends[used],
            self.values[used],
            found.shares[used],
            Completeness(found.shares[used], found.scatter[used]).doubts,
            np.zeros(used.sum()),
            trials=None if self.trials is None else self.trials[used],
            baseline=self.baseline,
        )
        # A fault would bend the weekday pattern, and a pattern hides faults, so each is done twice.
        for _ in range(2 if spec.weekday else 1):
            series = replace(series, pattern=self.pattern(series) if spec.weekday else None)
            series = replace(series, departures=_departures(series))
        if not found.scatter[listed].any():
            return series
        # The nowcast's trend is that of the count per unit of time, without the weekday pattern.
        begins, ends = self.begins[listed], self.ends[listed]
        nowcast = Nowcast(
            ends,
            self.values[listed],
            Completeness(found.shares[listed], found.scatter[listed]),
            exposure=replace(series, begins=begins, ends=ends, complete=ends - begins).scales,
            span=max(round(np.nan_to_num(self.week / self.usual)), 1),
            only_grows=spec.only_grows,
        )
        return replace(series, nowcast=nowcast)

    def leave_out(self, rows: np.ndarray, why: str, warn: bool = False, advice: str = "") -> None:
        """Leave out the rows of a mask, and record why."""
        if (dropped := self.used & rows).any():
            self.used = self.used & ~dropped
            first = self.time.label(self.rows.dates[dropped][0])
            text = f"left out {dropped.sum():,} row(s) {why}, the first at {first}.{advice}"
            self.reasons.append(text[0].upper() + text[1:])
            if warn:
                self.notes.append(text)
        if not self.used.any():
            raise InputError(
                f"{self.place}: no row is left to fit. {' '.join(self.reasons)} Give more rows, or "
                "start earlier."
            )

    def keep_within(self) -> bool:
        """Keep the rows within [time] and fit.during. Return whether the series began by then."""
        dates, ends, label = self.rows.dates, self.ends, self.time.label
        wanted = within(dates, self.during or (-np.inf, np.inf), self.slack)
        inside = within(ends, (self.earliest, self.time.end), self.slack)
        if not (self.used & wanted & inside).any():
            raise InputError(
                f"{self.place}: the rows run from {label(dates[self.used][0])} to "
                f"{label(dates[self.used][-1])}, and none lies within [time]"
                f"{' and fit.during' if self.during else ''}. Move the window to the data."
            )
        opening = int(self.used.argmax())
        self.leave_out(~wanted, "outside fit.during")
        self.leave_out(~inside, "that lie outside [time]", warn=True)
        return bool(ends[opening] <= self.earliest + self.slack or not self.used[opening])

    def keep_known_periods(self) -> None:
        """Leave out the new counts whose period is unknown, or begins before the model."""
        advice = (
            ' To use them, add gaps = "missing" if the gap\'s counts are lost, gaps = "included" '
            'if the next row has them, or absent = "zero" if there were none.'
        )
        self.leave_out(self.in_doubt, "that follow a gap", warn=True, advice=advice)
        self.leave_out(
            self.ends <= self.earliest + self.slack, "whose period ends as [time] starts"
        )
        unplaced = ~(self.begins >= self.earliest - self.slack)
        self.leave_out(unplaced, "whose period has no known beginning within [time]", warn=True)

    def repair_total(self) -> None:
        """Repair a running total that falls."""
        # Revisions long after the window are not its concern. One more row shows up a slip.
        last = min(self.time.end, self.during[1]) if self.during else self.time.end
        head = np.flatnonzero(self.used)
        head = head[: np.searchsorted(self.ends[head], last + self.slack) + 1]
        dates = self.rows.dates[head]
        if self.time.start_date:
            dates = np.array([self.time.to_date(x) for x in dates], "datetime64[s]")
        values, rows = self.values[head], self.rows.numbers[head]
        totals = replace(self.spec.series, times=dates, values=values, rows=rows, notes=())
        try:
            totals = repair_cumulative(replace(totals, skipped=dates[:0], skipped_rows=head[:0]))
        except InputError as fault:
            raise InputError(f"{self.place}: {fault}") from None
        self.notes += totals.notes
        self.reasons += totals.notes
        slips = np.isin(dates, totals.skipped)
        self.values[head[~slips]], self.used[head[slips]] = totals.values, False

    def take_increments(self, began_before: bool) -> None:
        """Turn a running total into its rises. `began_before` is what `keep_within` returned."""
        # What the model counts from 0 cannot account for cases before it began.
        origin, first = np.nan, int(self.used.argmax())
        if self.observed.starts_at_zero and began_before:
            origin, self.baseline = self.ends[first], self.values[first]
            self.leave_out(np.arange(self.used.size) == first, "as the baseline of the total")
        used = self.used
        if self.spec.noise == "relative":
            self.begins[used], self.values[used] = origin, self.values[used] - self.baseline
        else:
            # The errors of a running total accumulate; those of its increments are independent.
            self.begins[used] = np.r_[origin, self.ends[used][:-1]]
            self.values[used] = np.diff(self.values[used], prepend=self.baseline)

    def keep_after_delay(self) -> None:
        """Leave out the rows that report what happened before the model begins."""
        if self.spec.delay is None:
            return
        elapsed = np.fmin(self.begins, self.ends) - self.earliest + self.slack
        earlier = 1 - self.spec.delay.cdf(elapsed)
        mostly = self.used & (earlier > 0.5)
        if mostly.any() and self.values[mostly].max() > _SMALL * self.values[self.used].max():
            if self.spec.kind == "cumulative":
                self.baseline += self.values[self.used & (earlier > _FROM_BEFORE)].sum()
            why = "that, given the delay, report events from before [time]"
            advice = " Start earlier to use them."
            self.leave_out(earlier > _FROM_BEFORE, why, warn=True, advice=advice)

    def completeness(self, trusted: np.ndarray) -> Completeness:
        """Return how complete each row is. Only the `trusted` rows are read in earlier vintages."""
        spec, used, shares = self.spec, self.used, np.ones(self.ends.size)
        newest = self.ends[~np.isnan(self.rows.values + self.ends)][-1]
        if isinstance(spec.incomplete, Vintages):
            if not np.ptp(spec.incomplete.known):
                self.notes.append("there is one vintage, so no share is learnt for `incomplete`.")
            learnt = learn_shares(
                spec.incomplete,
                self.rows.dates[trusted],
                np.nan_to_num(self.usual, nan=self.week),
                self.week,
                by_weekday=spec.weekday,
                is_added=spec.revisions == "additions",
            )
            scatter = np.zeros(shares.size)
            shares[trusted], scatter[trusted] = learnt.shares, learnt.scatter
            return Completeness(shares, scatter)
        if isinstance(spec.incomplete, np.ndarray):
            ages = np.nan_to_num((newest - self.ends) / self.usual).round().astype(int)
            shares = np.r_[spec.incomplete, 1][ages.clip(0, spec.incomplete.size)]
        elif spec.incomplete is not None:
            now = newest if spec.as_of is None else spec.as_of
            if self.rows.label == "start" and spec.as_of is not None and self.time.start_date:
                now += 1 / self.time.unit_days  # a day dated by its start has passed by then
            shares[used] = lags.shares_in(self.begins[used], self.ends[used], now, spec.incomplete)
        return Completeness.given(shares)

    def keep_possible(self) -> None:
        """Leave out the values that the noise cannot have produced."""
        name, limit = self.spec.noise, self.spec.detection_limit
        is_count = name in NOISES and NOISES[name].is_count
        if limit:
            self.values = np.maximum(self.values, np.floor(limit) if is_count else limit)
        elif limit is None and name in ("normal", "log-normal") and self.spec.kind == "level":
            self.check_floor()
        values = self.values[self.used]
        if is_count and (np.abs(values - values.round()) > _WHOLE).any():
            advice = f'{name} noise is for counts. Use noise = "normal" for other data.'
            if values.max() <= 1:
                raise InputError(f"{self.place}: the values are fractions, and {advice}")
            self.notes.append(f"some values are not whole numbers, and {advice}")
        # Counts of 0 do bound an epidemic, if another series shows it.
        if not values.any() and not (is_count and self.others_show_cases):
            raise InputError(
                f"{self.place}: every value is 0, so there is nothing to fit. Check `column`, "
                "`where` and the window."
            )
        if is_count:
            self.leave_out(self.values < 0, "with a negative count", warn=True)
        if name == "log-normal":
            if limit is None and (values == 0).any():
                raise InputError(
                    f"{self.place}: log-normal noise cannot give 0, as at "
                    f"{self.time.label(self.rows.dates[self.used][values == 0][0])}. Give the "
                    "`detection_limit` that such rows were under, or detection_limit = 0 if they "
                    'are missing. For counts, use noise = "negative-binomial".'
                )
            why = "of 0 or less, which have no logarithm"
            self.leave_out(self.values <= 0, why, warn=limit is None)
        if self.trials is not None:
            self.leave_out(~(self.trials > 0), "with no tests")
            over = self.values > self.trials
            if 2 * (over & self.used).sum() > self.used.sum():
                first = int((over & self.used).argmax())
                raise InputError(
                    f"{self.place}: at {self.time.label(self.rows.dates[first])} there are "
                    f"{self.values[first]:g} positives out of {self.trials[first]:g} tests. "
                    "`column` counts the positives, and `trials` all the tests."
                )
            self.leave_out(over, "with more positives than tests", warn=True)

    def check_floor(self) -> None:
        """Refuse measurements whose lowest value alone repeats, as a detection limit makes it."""
        values, repeats = np.unique(self.values[self.used], return_counts=True)
        ties = (repeats[1:] - 1).sum()
        is_floor = repeats[0] >= _FEWEST_FLOORS * (1 + ties)
        if is_floor and values[0] > 0 and values.size > repeats[0] / 2:
            raise InputError(
                f"{self.place}: {repeats[0]} rows have the same lowest value, {values[0]:g}, as if "
                "they were too low to measure. Give the laboratory's `detection_limit`, or "
                "detection_limit = 0 if they are measurements."
            )

    def pattern(self, series: Observations) -> weekdays.WeekdayPattern:
        """Return the weekday pattern of the rows that are not suspect."""
        place = f"{self.place}.weekday"
        if self.time.start_date is None:
            raise InputError(f"{place}: weekdays need dates. Give the start and end of [time] so.")
        lengths = np.nan_to_num((series.ends - series.begins) * self.time.unit_days, nan=1)
        usual = self.rows.usual_at(series.ends[-1])
        if not np.allclose([*lengths, usual * self.time.unit_days], 1):
            raise InputError(
                f"{place}: a weekday pattern needs each row to be one day's, and some are not. "
                "Remove it, or `skip` those rows."
            )
        if np.ptp(series.days) + 1 < weekdays.FEWEST_WEEKS * weekdays.WEEK:
            raise InputError(
                f"{place}: {series.values.size} rows are too few to show a weekday pattern. Give "
                f"at least {weekdays.FEWEST_WEEKS} weeks, or remove it."
            )
        sound, completed = series.departures == 0, series.values / series.complete
        return weekdays.estimate_pattern(series.days[sound], completed[sound])


def _departures(series: Observations) -> np.ndarray:
    """Return the series' `departures`. Positives out of tests are judged by their odds."""
    if not series.spec.robust or series.spec.noise == "relative":
        return np.zeros(series.values.size)
    exposure = series.scales * np.nan_to_num(series.ends - series.begins, nan=1)
    if series.trials is not None:
        exposure = series.trials - series.values + 0.5
    return departures(series.values, exposure, series.doubts)
