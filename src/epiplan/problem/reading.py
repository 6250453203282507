"""This module holds the account of what was read from a table, for `check` and the report."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from epiplan.tables import TableSeries


@dataclass(frozen=True, eq=False)
class Reading:
    """A reading holds the sentences that say how one table was read."""

    key: str  # that of the problem which names the table, such as data.cases
    lines: tuple[str, ...]
    # For a series, its rows, and which of them are not used.
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    left_out: np.ndarray | None = None


def amount(value: float) -> str:
    """Return a number to four digits, or as a whole number with commas if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def source_of(series: TableSeries) -> str:
    """Return the words for where a series came from: its file and its column."""
    if series.name == "values":
        return "`values`"
    if series.is_line_list:
        return f"{series.name} (a line list of {amount(series.values.sum())} cases)"
    return f"{series.name} ({series.column})" if series.column else series.name
