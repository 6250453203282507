"""This module learns from past vintages how much of a recent row is in, and what it will come to.

A row whose final count is F reads y at age a, the time from its date to the vintage. About its
usual share c(a), which may be above 1, y scatters with heavy tails (Student's t) and the variance

    (s c F)^2 + (|1 - c| + q) c F.

The second term is the chance in counting. The first is how revisions differ from row to row.

`learn_shares` estimates c and s from *precedents*: earlier rows, as they read at the same age,
beside what they have come to. Recent precedents count for more, and the heavy tails discount an
outage. A precedent that is still young is first completed by its own share, so rows are taken from
the oldest on. That is the recursive form of the chain ladder (Mack 1993,
doi:10.2143/AST.23.2.2005092), with real ages in place of columns. A correction that is small beside
its scatter is then shrunk toward none: c becomes c^e, where e = z^2 / (z^2 + k) and z = log(c) / s.

`Nowcast` stretches this likelihood upward, where revisions run further, the more so the larger e
is. It multiplies that by a prior for log F: the trend of the rows before. The prior matters only
where y says little, at a small share or in a row that has not come in. No epidemic model enters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplan.tables import Vintages

# The numbers in this block were chosen on the first seasons of `benchmarks/nowcasts.py`. Spans of
# time are in periods, which are weeks, or rows if those are longer.
SETTLED = 8  # A row of this age is taken as final.
_OLD = 4  # From this age, a revision is taken for a change in what is counted.
_HALF_LIFE = 10  # A precedent's weight halves in this time.
_SAME_AGE = 0.1  # Two ages count as alike if they differ by this share of (the age + one row).
_OTHER_WEEKDAY = 0.1  # A vintage from another weekday has this weight, where weekdays matter.
_FREEDOM = 3  # Every t distribution here has this many degrees of freedom.
_LEAST_CHANCE = 0.02  # This is q.
_PRIOR_SCATTER = (0.05, 0.2)  # Before any precedent, s has a fixed part and a multiple of |1 - c|.
_PRIOR_WEIGHT = 1.0  # That prior counts as this many precedents.
_LEEWAY = 0.6  # c scatters about the share of the row before, by this part of what that row lacks.
_SHRINKAGE = 0.15  # This is k.
_UPWARD = 1.5  # Upward revisions scatter by this multiple of (1 + e) s.
_MOST_UPWARD = 0.15  # Their scatter exceeds s by no more than this.
_NOT_IN = 0.02  # A row that has not come in has this density in log y, whatever it will come to.
_DAMPING = 0.5  # The trend carries on this share of the latest growth.
_LEAST_CHANGE = 0.4  # log F scatters this much about the trend, however smooth the past was.
_TREND_PERIODS = 10  # The trend's errors in this many periods add to that scatter.

_ROUNDS = 8  # Further rounds of reweighting move a share by a small part of its error.
_NEARLY_ALL = 0.005  # A share that lacks less than this is shown as 100%, and taken as whole.
_LEAST_SHARE = 1e-4  # This keeps a share's logarithm finite.
_LARGEST_LOG = 40  # This bound on the logarithm of a count prevents overflow.
# The nowcast's density is summed at these quantiles of Student's t. More would only cost time.
_GRID = special.stdtrit(_FREEDOM, np.linspace(0.0005, 0.9995, 300))


@dataclass(frozen=True, eq=False)
class Completeness:
    """A Completeness says how much of each row has come in. Its arrays are shaped (rows,)."""

    shares: np.ndarray  # This is c, which is 1 for a settled row.
    scatter: np.ndarray  # This is s, which is 0 for a settled row.

    @classmethod
    def given(cls, shares: np.ndarray) -> Completeness:
        """Return shares that a user stated, with the scatter that holds before any precedent."""
        return cls(shares, np.where(abs(1 - shares) < _NEARLY_ALL, 0, _prior_scatter(shares)))

    @property
    def doubts(self) -> np.ndarray:
        """Return the relative variance that each row's noise gains from the doubt about its share.

        Rows of one vintage err together, so each carries enough that they count as one row.
        """
        variances = self.scatter**2
        return variances * variances.sum() / (variances.max() or 1)


def learn_shares(
    vintages: Vintages,
    dates: np.ndarray,
    step: float,
    week: float,
    *,
    by_weekday: bool = False,
    is_added: bool = False,
) -> Completeness:
    """Return the completeness of the rows at `dates` in the newest vintage.

    Only those rows serve as precedents. `step` is the time between rows, and `week` is the length
    of a week. If cases were added one by one, a row that a vintage lacks had none yet.
    """
    known, counts = vintages.triangle(dates, 0 if is_added else np.nan)
    counts = counts.clip(0) / counting_unit(counts[-1])
    ages, period = known[:, None] - dates, max(step, week)
    maturity = ages - ages[-1, -1]  # the age beyond that of the newest row
    settled = SETTLED * period
    if is_added:  # nothing is restated, so rows are settled at the age by which nearly all is in
        added = np.abs(np.diff(np.nan_to_num(counts), axis=0, prepend=np.nan_to_num(counts[:1])))
        settled = max(_quantile(maturity, 1 - _NEARLY_ALL, added, settled), step) - step / 2
        period = max(period, settled / SETTLED)
    else:
        counts = _restated(counts, maturity / period)
    since = known[-1] - known
    relevance = 0.5 ** (since / (_HALF_LIFE * period))
    if by_weekday:
        relevance *= np.where(np.isclose(since / week, np.round(since / week)), 1, _OTHER_WEEKDAY)
    seen_at = np.where(np.isnan(counts) | (since == 0)[:, None], np.inf, ages)
    shares, scatter = np.ones(dates.size), np.zeros(dates.size)
    for row in np.flatnonzero(maturity[-1] < settled):
        # Each earlier row is a precedent once, in the vintage in which its age was nearest.
        apart = np.abs(seen_at[:, :row] - ages[-1, row]) / (_SAME_AGE * (ages[-1, row] + step))
        nearest = apart.argmin(axis=0)
        weights = np.exp(-(apart.min(axis=0) ** 2)) * relevance[nearest]
        others = np.flatnonzero(weights > 0.01)
        earlier, finals = counts[nearest[others], others], counts[-1, others] / shares[others]
        weights, older = weights[others], shares[row - 1] if row else 1.0
        shares[row], own = _fit_share(earlier, finals, weights, older)
        scatter[row] = np.sqrt(own**2 + weights @ scatter[others] ** 2 / (weights.sum() or 1))
    return Completeness(shares ** _credibility(shares, scatter), scatter)


def _credibility(shares: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return e, the part of each correction that past revisions bear out."""
    squares = np.log(shares.clip(_LEAST_SHARE)) ** 2
    return squares / (squares + _SHRINKAGE * scatter**2 + np.finfo(float).tiny)


def _restated(counts: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return the triangle with each vintage at the level of the newest.

    A vintage that moves old rows has changed what is counted, as when a hospital joins. That
    happens once, and must not be taken for the way in which young rows grow.
    """
    is_old = (ages[:-1] >= _OLD) & (ages[:-1] < _OLD + SETTLED) & ~np.isnan(counts[:-1])
    before, after = (1 + x.sum(axis=1, where=is_old) for x in (counts[:-1], counts[1:]))
    return counts * np.r_[np.cumprod((after / before)[::-1])[::-1], 1][:, None]


def _fit_share(
    earlier: np.ndarray, finals: np.ndarray, weights: np.ndarray, older: float
) -> tuple[float, float]:
    """Return c and s from precedents that read `earlier` and have come to `finals`.

    The method is iteratively reweighted least squares, from the weighted median. The prior of c is
    centred on `older`, the share of the row before. The error of c is part of s.
    """
    ratios = (earlier + older) / (finals + 1)
    leeway = np.hypot(_PRIOR_SCATTER[0], _LEEWAY * (1 - older) / older)
    share = _quantile(ratios, 0.5, weights * np.sqrt(finals), older)
    variance = float(_prior_scatter(share)) ** 2
    for _ in range(_ROUNDS):
        expected = share * finals + 1
        misses = np.log((earlier + 1) / expected) ** 2
        variances = variance + (abs(1 - share) + _LEAST_CHANCE) / expected
        precisions = weights * (_FREEDOM + 1) / (_FREEDOM * variances + misses)
        pull = (_FREEDOM + 1) / (_FREEDOM * leeway**2 + np.log(share / older) ** 2) / share
        parts = variance / variances
        squares = _PRIOR_WEIGHT * _prior_scatter(share) ** 2
        squares += variance * (parts * precisions) @ misses
        variance = squares / (_PRIOR_WEIGHT + parts @ weights)
        exposure = precisions @ (finals / expected) + pull
        share = max((precisions @ (earlier / expected) + pull * older) / exposure, _LEAST_SHARE)
    return share, float(np.sqrt(variance + 1 / (share * exposure)))


@dataclass(frozen=True, eq=False)
class Nowcast:
    """A nowcast is the distribution of what each row of a series will come to."""

    times: np.ndarray
    values: np.ndarray  # These are the rows as they read in the newest vintage.
    completeness: Completeness
    exposure: np.ndarray  # The trend is that of the values divided by this, as by a weekday factor.
    span: int = 1  # A period has this many rows.
    only_grows: bool = False  # No row can end below what it reads.

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles, shaped (rows, levels). A settled row keeps its value."""
        unit, exposure = counting_unit(self.values), self.exposure
        counts = self.values.clip(0) / unit
        quantiles = np.repeat(self.values[:, None], levels.size, axis=1)
        for row in np.flatnonzero(self.completeness.scatter).tolist():
            past = slice(max(row, 1))  # the first row has only itself to go by
            trend = _trend(np.log1p(counts[past] / exposure[past] * exposure[row]), self.span)
            logs, density = self._posterior(row, counts[row], *trend)
            mass = np.r_[0, np.cumsum(np.diff(logs) * (density[1:] + density[:-1]))]
            finals = np.expm1(np.interp(np.r_[0.5, levels] * mass[-1], mass, logs))
            if self.only_grows:
                finals = np.maximum(finals, counts[row])
            counts[row], quantiles[row] = finals[0], finals[1:].round() * unit
        return quantiles

    def _posterior(
        self, row: int, count: float, centre: float, change: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return values of log(1 + F) for a row that reads `count`, and its density at them.

        The prior has the location `centre` and the scale `change`. The values lie close together
        wherever the likelihood or the prior is high.
        """
        share = max(self.completeness.shares[row], _LEAST_SHARE)
        chance = abs(1 - share) + _LEAST_CHANCE
        usual = self.completeness.scatter[row]
        credibility = _credibility(self.completeness.shares, self.completeness.scatter)[row]
        upward = min(_UPWARD * (1 + credibility) * usual, usual + _MOST_UPWARD)
        deviation = np.sqrt(upward**2 + chance / (count + 0.25))  # of log y
        likely = np.log1p((count + 0.25) / share) + deviation * _GRID
        logs = np.r_[likely, centre + change * _GRID]
        logs = np.unique(logs.clip(0, _LARGEST_LOG))
        expected = share * np.expm1(logs)
        scatter = np.where(expected > count, upward, usual)
        # The transform asinh(sqrt(k (y + 1/4))) gives y the deviation s / 2, whatever F is.
        k = scatter**2 / chance
        centres, seen = (np.arcsinh(np.sqrt(k * (y + 0.25))) for y in (expected, count))
        misses = centres - seen
        likelihood = _student(2 * misses / scatter) / np.sqrt(scatter**2 + chance / (count + 0.25))
        # Only the newest rows may be missing. Otherwise one such guess would justify the next.
        if row >= self.values.size - self.span or not self.values[row:].any():
            likelihood += _NOT_IN * (expected > count)
        return logs, likelihood * _student((logs - centre) / change)


def _trend(logs: np.ndarray, span: int) -> tuple[float, float]:
    """Return the next value by a damped trend, and the scale of that forecast's recent errors."""
    padded = np.r_[np.full(2 * span, logs[0]), logs][-(_TREND_PERIODS + 2) * span :]
    means = np.convolve(padded, np.ones(span) / span, "valid")
    growth = (means[span:] - means[:-span]) * (span + 1) / (2 * span)
    forecasts = means[span:] + _DAMPING * growth
    errors = np.abs(padded[2 * span :] - forecasts[:-1])
    variance = _LEAST_CHANGE**2 + errors.mean() ** 2 + np.exp(-forecasts[-1]) + 1 / logs.size**2
    return float(forecasts[-1]), float(np.sqrt(variance))


def _prior_scatter(shares: np.ndarray | float) -> np.ndarray:
    """Return s for rows with these shares, before any precedent."""
    return np.hypot(_PRIOR_SCATTER[0], _PRIOR_SCATTER[1] * (1 - shares))


def _quantile(values: np.ndarray, level: float, weights: np.ndarray, default: float) -> float:
    """Return a weighted quantile, or `default` if nothing has weight."""
    if not weights.any():
        return default
    # A replay calls this hundreds of times on a few values, where np.quantile is mostly overhead.
    order = values.argsort(axis=None)
    totals = weights.take(order).cumsum()
    return float(values.take(order[np.searchsorted(totals / totals[-1], level)]))


def _student(scores: np.ndarray) -> np.ndarray:
    """Return the density of Student's t, up to a constant."""
    return (1 + scores**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)


def counting_unit(values: np.ndarray) -> float:
    """Return 1 for counts. Other values get a unit so small that chance in counting vanishes."""
    return 1.0 if (values % 1 == 0).all() else 1e-4 * float(np.abs(values).mean())
