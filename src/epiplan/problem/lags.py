"""`delay` and `incomplete`: distributions of a time, or what earlier vintages show of one.

From vintages, the share of a row's count that is in at each age comes from the chain ladder (Mack
1993, doi:10.2143/AST.23.2.2005092). With y(d, a) the row for time d as known a rows later,

    f(a) = sum of y(d, a + 1) / sum of y(d, a), over the d that have both
    share(a) = 1 / (f(a) f(a + 1) ... f(oldest))
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epiplan import expressions as ex
from epiplan import tables, uncertainty
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import read_quantity
from epiplan.problem.time import TimeSpan

_SETTLED_DAYS, _SETTLED_ROWS = 42, 6  # the age at which a row is final, with dates and without
_RECENT_ROWS = 120  # older ones show how reporting used to be
_WEEK = 7
_NEGLIGIBLE = 1e-3  # the chance of a negative time that is put down to a distribution's tail
_EXAMPLE = 'a distribution of a time, such as "Gamma(mean=5, std=3)", or one number'


def read_lag(entry: Entry, context: Context) -> uncertainty.Distribution | None:
    if not entry.given:
        return None
    if isinstance(entry.value, list):
        raise entry.expected(_EXAMPLE)
    if isinstance(entry.value, dict) and "file" in entry.value:
        entry = Entry({"as": "distribution", **entry.value}, entry.origin, entry.keys)
    lag = read_quantity(entry, context)
    if isinstance(lag, float):
        lag = uncertainty.Empirical([lag])
    elif isinstance(lag, ex.Expression) and isinstance(call := lag.root, ex.Call):
        positional = [_literal(entry, node) for node in call.operands]
        named = {key: _literal(entry, node) for key, node in call.keywords}
        with entry.blamed():
            lag = uncertainty.make_distribution(call.function, positional, named)
    if not isinstance(lag, uncertainty.Distribution):
        raise entry.expected(_EXAMPLE)
    if lag.ppf(_NEGLIGIBLE) < 0:
        raise entry.error("this time can be negative. Add low=0, or use Gamma or LogNormal.")
    return lag


def _literal(entry: Entry, node: ex.Node) -> Any:
    if isinstance(node, ex.Items):
        return [_literal(entry, item) for item in node.operands]
    if not isinstance(node, ex.Number):
        raise entry.error(
            "write this distribution's arguments as plain numbers. To estimate a delay, give the "
            "model a compartment for those who are waiting."
        )
    return node.value


def estimated_shares(
    series: tables.Series,
    step: float,
    skip: tuple[tuple[float, float], ...],
    time: TimeSpan,
    by_weekday: bool,
) -> np.ndarray:
    """The share of a row's final count that is in, from the newest row back. 1 if nothing shows."""
    assert series.vintages is not None
    if np.isnan(step):
        return np.ones(1)
    ages = round(_SETTLED_DAYS / time.unit_days / step) if time.start_date else _SETTLED_ROWS
    ages, dates = max(ages, 1), np.unique(series.vintages.times)[-_RECENT_ROWS:]
    for first, last in skip:
        dates = dates[(dates < first - time.slack) | (dates > last + time.slack)]
    triangle = np.full((dates.size, ages + 1), np.nan)
    for known in np.unique(series.vintages.known):
        times, values = series.vintages.at(known)
        newest = known if series.is_line_list else times[-1]
        age = np.round((newest - dates) / step).astype(int)
        rows = np.flatnonzero((age >= 0) & (age <= ages))
        at = np.searchsorted(times, dates[rows]).clip(max=times.size - 1)
        absent = 0 if series.is_line_list else np.nan
        triangle[rows, age[rows]] = np.where(times[at] == dates[rows], values[at], absent)
    # A row goes on to grow as did those of its own weekday, which met the weekend at the same ages.
    cycle = _WEEK if by_weekday else 1
    ladders = [_chain_ladder(triangle[age % cycle == k]) for k in range(cycle)]
    return np.array([ladders[k % cycle][k] for k in range(ages)])


def _chain_ladder(triangle: np.ndarray) -> np.ndarray:
    both = ~np.isnan(triangle[:, 1:] + triangle[:, :-1])
    # One case more on each side keeps a ratio of few cases near 1.
    later, earlier = (1 + x.sum(axis=0, where=both) for x in (triangle[:, 1:], triangle[:, :-1]))
    return 1 / np.cumprod((later / earlier)[::-1])[::-1]
