"""What was read from a table of draws, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epiplan import tables, uncertainty
from epiplan.expressions import listed
from epiplan.problem.entry import Entry
from epiplan.problem.reading import amount

_MOST_DESCRIBED = 12  # columns; a model with many groups can have hundreds


def describe_draws(
    entry: Entry,
    draws: tables.Draws,
    sources: Mapping[str, str],
    weighting: tables.Weighting | None,
    unused: Sequence[str],
) -> Iterator[str]:
    used = len(next(iter(draws.columns.values())))
    total = used + sum(draws.left_out.values())
    given = entry["file"].value
    files = given if isinstance(given, list) else [given]
    names = listed([x if isinstance(x, str) else "a DataFrame" for x in files], most=4)
    yield f"{used:,} of {total:,} rows are used, from {names}. Each is one draw."
    if draws.left_out:
        yield f"Left out: {listed([f'{n:,} ({reason})' for reason, n in draws.left_out.items()])}."
    if weighting and draws.weights is not None:
        yield (
            f"Column {weighting.column!r} holds their {'log ' * weighting.log}weights; the "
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
