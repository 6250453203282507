"""What was read from a table, in plain words, for `check` and the report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epiplan import tables, uncertainty
from epiplan.expressions import listed
from epiplan.problem.entry import Entry
from epiplan.tables import Series

_MOST_DESCRIBED = 12  # columns of draws; a model with many groups can have hundreds


@dataclass(frozen=True, eq=False)
class Reading:
    """The sentences that say how one table was read."""

    key: str  # that of the problem which names the table, such as data.cases
    lines: tuple[str, ...]
    # For a series, its rows, and which of them are not used.
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    left_out: np.ndarray | None = None


def amount(value: float) -> str:
    """Return a number to four digits, or as a whole number with commas if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def source_of(series: Series) -> str:
    """Return the words for where a series came from: its file and its column."""
    if series.name == "values":
        return "`values`"
    if series.is_line_list:
        return f"{series.name} (a line list of {amount(series.values.sum())} cases)"
    return f"{series.name} ({series.column})" if series.column else series.name


def describe_draws(
    entry: Entry,
    draws: tables.Draws,
    sources: Mapping[str, str],
    weighting: tables.Weighting | None,
    unused: Sequence[str],
) -> Iterator[str]:
    """Yield the sentences on a table of draws. `sources` gives each input's column."""
    used = len(next(iter(draws.columns.values())))
    total = used + sum(draws.left_out.values())
    given = entry["file"].value
    files = given if isinstance(given, list) else [given]
    names = listed([x if isinstance(x, str) else "a DataFrame" for x in files], most=4)
    yield f"{used:,} of {total:,} rows are used, from {names}. Each is one draw."
    if draws.left_out:
        yield f"Left out: {listed([f'{n:,} ({reason})' for reason, n in draws.left_out.items()])}."
    if weighting and draws.weights is not None:
        kind = "log weights" if weighting.log else "weights"
        yield (
            f"Column {weighting.column!r} holds their {kind}; the "
            f"effective sample size is {uncertainty.effective_size(draws.weights):,.0f}."
        )
    for name, column in list(sources.items())[:_MOST_DESCRIBED]:
        values = draws.columns[column]
        low, high = uncertainty.Empirical(values, draws.weights).ppf([0.025, 0.975])
        mean = float(np.average(values, weights=draws.weights))
        origin = "" if name == column else f", from column {column!r},"
        yield (
            f"{name}{origin} has the mean {amount(mean)}"
            f", and 95% lies from {amount(low)} to {amount(high)}."
        )
    if others := list(sources)[_MOST_DESCRIBED:]:
        yield f"Also drawn: {listed(others, most=_MOST_DESCRIBED)}."
    if unused:
        yield f"Columns not used: {listed(unused, most=_MOST_DESCRIBED)}."
